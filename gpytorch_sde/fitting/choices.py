"""The choices that a fit makes against the bound, which favours the next observation and the larger model."""

from __future__ import annotations

from contextlib import suppress

import torch

from ..marginals.gauss_markov import GaussMarkov
from . import edits
from .curvature import Reduced
from .gp_stage import GP_GAIN, TOLERANCE, GPStage
from .newton import FAILURES
from .regression import prior_precision
from .setup import NOISE_FLOOR
from .state import snapshot
from .workspace import ABANDONED, Result

HORIZON, LONG_HORIZON = 100, 400  # typical gaps
_CLEARLY_WORSE = 1.05
_CLEARLY_BETTER = 0.8  # a few long forecasts of the training data are easy to overfit
_DECAYS = (1.0, 3.0, 8.0, 20.0, 50.0)  # e-foldings per long horizon


@torch.no_grad()
def _occam_factors(stage: GPStage, linear: Result) -> list[float]:
    """For each control, the log evidence that its weights cost by being free, in Laplace's approximation."""
    stage.work.return_to(linear)
    system, dim = stage.linear._system(mean_only=True), stage.model.state_dim
    prior = prior_precision(system.drift)
    [hessian] = stage.work.share.total(lambda path: [Reduced.of_weights(system, path).hessian()], linear.paths)
    blocks = hessian.view(*prior.shape, *prior.shape).diagonal(dim1=1, dim2=3).permute(2, 0, 1)
    ratios = torch.linalg.eigvalsh(blocks / prior[0, :, None, None]).clamp_min(0)
    return (0.5 * ratios.log1p().sum(-1))[dim:-1].tolist()


def drop_idle_controls(stage: GPStage, linear: Result) -> Result:
    """Set a control's weights in the affine mean to zero if the evidence is higher without them.

    A chance gain into a lightly damped mode would else ring through every forecast.
    """
    work = stage.work
    for control, price in enumerate(_occam_factors(stage, linear)):
        work.return_to(linear)
        edits.pin_control(stage.loose, control)
        with suppress(*FAILURES):
            without = stage.refit_linear(linear.paths, iterations=2)
            if without.bound > linear.bound - 4 * price:
                without = stage.refit_linear(without.paths, patience=4)
                linear = without if without.bound > linear.bound - price else linear
    return linear


def release_noise(stage: GPStage, coarse: Result, linear: Result | None) -> Result:
    """Take the floor from under the noise, and keep the outcome unless it forecasts clearly worse.

    :param coarse: The fit under the floor, which the model holds.
    :param linear: The affine fit that it came from, if there was one.
    """
    work, model = stage.work, stage.model
    if edits.noise_floor(model) < 2 * NOISE_FLOOR:
        return coarse
    values = torch.cat([record.values for record in work.records])
    varying = (values - values.nanmean(0)).abs().nan_to_num().amax(0) > 1e-6 * model.scaling.values.scale
    if (model.likelihood.task_noises[varying] > 1.5 * edits.noise_floor(model)).all():
        edits.set_noise_floor(model, NOISE_FLOOR)
        return coarse._replace(state=snapshot(model))
    with suppress(*FAILURES):
        limit = _CLEARLY_WORSE * work.lookahead(coarse.paths, HORIZON).error

        def still_good(paths: list[GaussMarkov]) -> bool:
            return work.lookahead(paths, HORIZON).error <= limit

        if linear is not None and stage.linear is model and coarse.bound < linear.bound + GP_GAIN:
            work.return_to(linear)  # a nonlinearity that was lost in the coarse noise may show now
            edits.set_noise_floor(model, NOISE_FLOOR)
            fine = stage.with_gp(stage.refit_linear(linear.paths))
        else:
            decay = edits.slowest_decay(model) if stage.linear is stage.loose else 0.0
            edits.set_noise_floor(model, NOISE_FLOOR)
            newton = stage.newton(model, coarse.paths)
            fine = work.run("gp, free noise", newton, stage.max_iterations, TOLERANCE, still_good)
            fine = fine if fine.reason == ABANDONED else stage.kept_stable(fine, decay)
        if fine.reason != ABANDONED and still_good(fine.paths):
            return fine
    work.return_to(coarse)
    return coarse


def best_damped(stage: GPStage, linear: Result) -> Result:
    """Of ever more damped affine fits, and the best of them with a GP, the one that forecasts best far ahead."""
    work, scored = stage.work, []
    work.return_to(linear)
    own = edits.slowest_decay(stage.model)
    for decay in dict.fromkeys(max(rate / LONG_HORIZON, own) for rate in _DECAYS):
        work.return_to(linear)
        with suppress(*FAILURES):
            edits.stabilize(stage.model, decay)
            damped = stage.refit_linear(linear.paths)
            result = stage.without_gp(damped)
            scored.append((work.lookahead(result.paths, LONG_HORIZON).error, result, damped))
    if not scored:
        raise torch.linalg.LinAlgError("No stable affine fit gave a finite bound.")
    error, best, damped = min(scored, key=lambda entry: entry[0])
    with suppress(*FAILURES):
        result = stage.with_gp(damped, rotate=False)
        if work.lookahead(result.paths, LONG_HORIZON).error < _CLEARLY_BETTER * error:
            best = result
    work.return_to(best)
    return best
