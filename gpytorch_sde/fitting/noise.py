"""Candidates whose shocks are shared among the states, or whose diffusion depends on them.

A drift bends to explain any noise that its model lacks. So each kind of noise is tried under the leader's drift and
under the best affine one, but only if the leader's one-step errors ask for it.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..drift.inducing import spread
from ..numerics.failures import may_fail
from ..numerics.linalg import eye_like, log_diagonal_sum
from ..parts.diffusion import Diffusion
from ..parts.form import CHOICE_PRICE
from ..parts.variation import DiffusionGP, variance_factor
from .build import Builder
from .completion import with_gps
from .diagnosis import one_step_errors
from .linear.fitter import AffineFitter
from .linear.residuals import Residuals
from .optimise import FAIR
from .problem import Fit, Problem
from .unmodelled import unmodelled, wall
from .variational.runs import affine_paths, run_bound

_LENGTHSCALES = (0.7, 1.5, 4.0)  # in standard deviations of an input
_AMPLITUDES = (0.03, 0.3, 1.0, 3.0, 10.0)  # of a state's variance over that at the centre of the data
_SCORING_STEPS = 5
_LARGEST_ERROR = 4.0  # standard deviations, so that a few jumps do not pass for a level of noise


class Proposal(NamedTuple):
    """A GP for the diffusion, the gain in nats that it promises, and the Occam factor of its weights.

    :ivar sensor_gain: What the same errors would gain if it were the observation noise that varied. A fast state with a
        varying diffusion can imitate that, at the price of the law, so the diffusion must promise at least half as
        much.
    """

    variation: DiffusionGP
    gain: float
    occam: float
    sensor_gain: float = 0.0


def noise_candidates(fitter: AffineFitter, leader: Fit, affine: Fit) -> list[Fit]:
    """Return the candidates with other noises than the leader's that the user or its errors ask for.

    :param affine: The best affine candidate, which may be the leader.
    """
    given, problem, insists = fitter.builder.given, fitter.problem, fitter.builder.given.diffusion_kind == "gp"
    observed = type(leader.model.emission) is torch.nn.Identity and not (
        leader.form.components or leader.form.predictor
    )
    if not insists and not (observed and given.diffusion is None and given.diffusion_kind is None):
        return []
    residuals = one_step_errors(fitter, leader) if observed else None
    if not insists and (residuals is None or not _driven_by_noise(problem, leader)):
        return []
    proposal, shared = _proposal(problem, leader, residuals), 0.0 if residuals is None else _correlation_gain(residuals)
    varies = insists or proposal.gain > max(2 * CHOICE_PRICE, proposal.sensor_gain / 2)
    parents, found = [leader], list[Fit]()
    if leader.form.gp and affine.final and replace(leader.form, gp=False) == affine.form:
        # A GP that gained less than the noise promises was shaped by that noise, and had better start again.
        parents = [affine] if leader.evidence - affine.evidence < proposal.gain + shared else [leader, affine]
    for parent in parents:
        best = parent
        with may_fail(f"another noise for {parent.form}"):
            if shared > CHOICE_PRICE:
                found.append(_with_shared_shocks(fitter, parent))
                best = max(parent, found[-1], key=lambda fit: fit.score)
            if varies:
                found.append(_with_variation(problem, best, proposal))
                best = found[-1] if insists or found[-1].score > best.score else best
        if best is not parent and not (best.form.gp or best.form.components) and given.weighs_long_run:
            errors = one_step_errors(fitter, best)
            if errors is not None and unmodelled(best.model, errors, [wall]):
                continue  # Where the noise vanishes at a limit, a GP would gain only by imitating that wall.
            scores = [fit.score for fit in (leader, *found) if given.admits(fit.form)]
            found += with_gps(problem, [best], max(scores, default=-math.inf), True)
    if insists and not any(fit.form.varying_diffusion for fit in found):
        raise torch.linalg.LinAlgError("No varying diffusion gave a finite bound.")
    return found


def _driven_by_noise(problem: Problem, fit: Fit) -> bool:
    """Tell whether the diffusion alone would carry some state over two of its standard deviations within the records.

    A diffusion that matters less than that has no shape to find. What it seems to have is the sensor's or the drift's.
    """
    model = fit.open()
    duration = sum(record.end - record.start for record in problem.records) / model.scaling.time_unit
    return bool((duration * model.diffusion_module().diagonal()).max() > 2**2)


def _correlation_gain(residuals: Residuals) -> float:
    """Return what a correlation among the channels' errors adds to their log-likelihood, less its Occam factor."""
    scores = residuals.scores.clamp(-_LARGEST_ERROR, _LARGEST_ERROR)
    scores, count = scores.nan_to_num(), max(int((~scores.isnan()).sum(0).min()), 1)
    unit, pairs = torch.nn.functional.normalize(scores, dim=0), math.comb(scores.size(1), 2)
    correlation = (unit.mT @ unit).fill_diagonal_(1.0)
    return float(-count * correlation.logdet().nan_to_num() - pairs * math.log(count)) / 2


def _with_shared_shocks(fitter: AffineFitter, parent: Fit) -> Fit:
    form, problem = replace(parent.form, correlated=True), fitter.problem
    if fitter.final and not form.gp:
        return fitter.fresh(form)
    return _with_full_matrix(problem, parent)


def _with_full_matrix(problem: Problem, parent: Fit) -> Fit:
    root, form = torch.linalg.cholesky(parent.open().diffusion_module().detach()), replace(parent.form, correlated=True)
    occam = math.comb(len(root), 2) * math.log(problem.count(parent.model)) / 2
    return _trained(problem, replace(parent, form=form, occam=parent.occam + occam), Diffusion(root, len(root), True))


def requested_noise(problem: Problem, fit: Fit, kind: str | None) -> Fit:
    """Return the candidate with a varying diffusion if the user asked for one, and else as it is."""
    return _with_variation(problem, fit, _proposal(problem, fit, None)) if kind == "gp" else fit


def _with_variation(problem: Problem, parent: Fit, proposal: Proposal) -> Fit:
    module, variation = copy.deepcopy(parent.open().diffusion_module), copy.deepcopy(proposal.variation)
    module.variation = variation
    start = replace(parent, form=replace(parent.form, varying_diffusion=True), occam=parent.occam + proposal.occam)
    fit = _trained(problem, start, module)
    return replace(fit, occam=fit.occam + float(variation.weights.detach().square().sum()) / 2)


def _trained(problem: Problem, start: Fit, diffusion: Diffusion) -> Fit:
    """Put another diffusion in a candidate whose model is open, and train that on the bound."""
    paths = start.paths or affine_paths(problem, start.model)
    model = Builder.sharing(start.model, diffusion_module=diffusion)
    model.form = start.form
    start = replace(start, model=model).edited()
    options = {"mean_only": not start.form.gp, "first_step": 0.1}
    return problem.keep(run_bound(problem, start, paths, "noise", None, FAIR / 2, **options))


@torch.no_grad()
def _proposal(problem: Problem, fit: Fit, residuals: Residuals | None) -> Proposal:
    """Choose each state's kernel by a regression of its squared errors on the predicted states and the controls.

    Without errors that belong to states, the kernel is the default one.
    """
    model = fit.open()
    dim, size = model.state_dim, model.state_dim + model.control_dim
    variation = DiffusionGP(dim, size).to(model.response)
    if residuals is None:
        points, wiring = (
            problem.drift_inputs(model, fit.paths or affine_paths(problem, model)),
            model.system().drift.wiring,
        )
        variation.place(
            points[:, :size]
            if wiring.shift is None or wiring.scale is None
            else (points[:, :size] - wiring.shift[:size]) / wiring.scale[:size]
        )
        return Proposal(variation, 0.0, 0.0)
    gaps = torch.nn.functional.pad(residuals.times.diff() * (residuals.record.diff() == 0), (1, 0))
    controls = residuals.batch.inputs(residuals.times - gaps / 2, residuals.record)[: model.control_dim]
    points = torch.cat([residuals.mean.mT, controls])
    variation.place(points.mT)
    shares = (model.diffusion_module().diagonal() * gaps[:, None] / residuals.stddev.square()).clamp_max(1.0)
    # Each lengthscale is tried on all inputs, and on each input alone.
    reads = torch.cat([torch.ones_like(points[:, :1].mT), eye_like(points.mT)])[: size + (size > 1)]
    lengths = (spread(points.mT) * points.new_tensor(_LENGTHSCALES)[:, None, None] / reads.clamp_min(1e-3)).flatten(
        0, 1
    )
    features, amplitudes = variation.features(points, lengths), points.new_tensor(_AMPLITUDES)
    gain = occam = sensor_gain = 0.0
    for state, (scores, share) in enumerate(zip(residuals.scores.mT, shares.mT, strict=True)):
        squares = scores.nan_to_num().square().clamp_max(_LARGEST_ERROR**2)
        gains, costs, weights = _variance_regression(features, amplitudes, squares, share * ~scores.isnan())
        kernel, amplitude = divmod(int((gains - costs).argmax()), len(amplitudes))
        if gains[kernel, amplitude] - costs[kernel, amplitude] < CHOICE_PRICE:  # This state's noise may be constant.
            kernel, amplitude = len(reads), 0
        else:
            sensor = _variance_regression(features, amplitudes, squares, (1 - share) * (share > 0) * ~scores.isnan())
            sensor_gain += float((sensor[0] - sensor[1]).max().nan_to_num())
        variation.lengthscale[state], variation.amplitude[state] = lengths[kernel], amplitudes[amplitude]
        variation.weights[state] = weights[kernel, amplitude]
        gain, occam = gain + float((gains - costs)[kernel, amplitude]), occam + float(costs[kernel, amplitude])
    return Proposal(variation, gain, occam, sensor_gain)


def _variance_regression(features: Tensor, amplitudes: Tensor, squares: Tensor, shares: Tensor) -> list[Tensor]:
    r"""Fit ``z^2 ~ (1 - b + b exp(c) variance_factor(a w' phi)) chi^2`` by Fisher scoring, for a standard normal ``w``.

    :param features: ``phi`` for ``L`` kernels (``L x M x n``), each of which is fitted with all ``A`` amplitudes.
    :param squares: The ``n`` squared errors ``z^2``.
    :param shares: ``b``, the diffusion's share in each error's variance.
    :return: The gain in log posterior over a constant and the Occam factor (``L x A``), and ``w`` (``L x A x M``).
    """
    design = torch.nn.functional.pad(amplitudes[:, None, None] * features[:, None], (0, 0, 0, 1), value=1.0)
    weights, steps = torch.zeros_like(design[..., 0]), []
    for _ in range(_SCORING_STEPS):
        with torch.enable_grad():
            g = (weights[..., None, :-1] @ design[..., :-1, :])[..., 0, :].requires_grad_()
            variance = shares * weights[..., -1:].exp() * variance_factor(g)
            (slope,) = torch.autograd.grad(variance.sum(), g)
        ratio = 1 - shares + variance.detach()
        jacobian = (
            torch.cat([design[..., :-1, :] * slope[..., None, :], variance.detach()[..., None, :]], -2)
            / ratio[..., None, :]
        )
        root = torch.linalg.cholesky(jacobian @ jacobian.mT / 2 + eye_like(weights))
        gains = ((squares - ratio.log() - squares / ratio).sum(-1) - weights.square().sum(-1)) / 2
        gradient = jacobian @ (squares / ratio - 1).clamp_max(_LARGEST_ERROR**2)[..., None] / 2 - weights[..., None]
        steps.append(torch.cat([gains[..., None], log_diagonal_sum(root)[..., None], weights[..., :-1]], -1))
        weights = weights + torch.cholesky_solve(gradient, root)[..., 0]
    # Scoring may overshoot, so each regression keeps its best step.
    tried = torch.stack(steps)
    best = tried.take_along_dim(tried[..., :1].nan_to_num(-math.inf).argmax(0, keepdim=True), 0)[0]
    gains, costs = best[..., 0], best[..., 1]
    return [gains - gains[:, 0].min(), costs - costs[:, 0].min(), best[..., 2:]]
