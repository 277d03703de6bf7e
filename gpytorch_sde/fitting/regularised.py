"""Candidates that give up evidence for the long run: those with a floor under their noise, and damped ones."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace

import torch

from ..models.units import NOISE_FLOOR
from ..numerics.failures import may_fail
from .build import Builder
from .diagnosis import errors_have_memory
from .linear.fitter import AffineFitter
from .linear.starts import start_from
from .optimise import FAIR, TIGHT
from .problem import Fit, Problem
from .variational.runs import run_bound

_NOISE_SHARES = (0.1, 0.3)  # of a channel's standard deviation
_DECAYS = (2.0, 6.0, 18.0, 54.0)  # e-foldings per horizon
_FASTEST_DECAY = 0.5  # per typical gap
_STEPS_TO_COMPARE = 10


def noise_floors(fitter: AffineFitter, parent: Fit, long_run_error: float) -> list[float]:
    """Return the floors that are worth a fit: those well above the candidate's noise.

    None is, if the candidate forecasts better than the floor and its own one-step errors do not refute it.
    With more channels than states, the lowest floor is always tried. It keeps the states from serving one channel.
    """
    model = parent.open()
    if not model.likelihood.raw_task_noises.requires_grad:
        return []
    if model.obs_dim > model.state_dim:
        return list(_NOISE_SHARES[:1])
    noise = float(model.likelihood.task_noises.detach().min().sqrt())
    floors = [share for share in _NOISE_SHARES if 2 * noise < share]
    return floors if floors and (long_run_error > floors[0] or errors_have_memory(fitter, parent)) else []


def with_free_noise(problem: Problem, floored: Fit) -> Fit:
    """A candidate with a GP and a noise floor, trained on without the floor for long enough to be compared."""
    likelihood = floored.open().likelihood
    model = Builder.sharing(floored.model, likelihood=copy.deepcopy(likelihood))
    model.form = replace(floored.form, coarse_noise=0.0)
    model.likelihood.raw_task_noises_constraint.lower_bound.fill_(NOISE_FLOOR)
    model.likelihood.task_noises = likelihood.task_noises.detach()
    start = replace(floored, model=model).edited()
    assert start.paths is not None
    return problem.keep(
        run_bound(problem, start, start.paths, "gp, free noise", _STEPS_TO_COMPARE, FAIR, first_step=0.1)
    )


def slowest_decay(fit: Fit) -> float:
    """Return the rate at which the slowest mode of a candidate's affine mean decays, per typical gap."""
    model = fit.open()
    return -float(torch.linalg.eigvals(model.drift.mean_module.weights.detach()[:, : model.state_dim]).real.max())


def damped_fits(fitter: AffineFitter, parent: Fit, horizon: float) -> Iterator[Fit]:
    """Ever more damped affine fits, if the parent remembers its past for as long as the horizon, or must be stable."""
    model = parent.open()
    ladder = sorted({min(decay * model.scaling.time_unit / horizon, _FASTEST_DECAY) for decay in _DECAYS})
    if slowest_decay(parent) >= ladder[0]:
        ladder = ladder[:1] if fitter.builder.given.stable else []
    for rate in ladder:
        with may_fail(f"damping at {rate:.2g}"):
            yield _damped(fitter, parent, rate)


def _damped(fitter: AffineFitter, parent: Fit, rate: float) -> Fit:
    """An affine fit like the parent, all of whose modes decay at least at this rate."""
    model = fitter.build(replace(parent.form, min_decay=rate))
    start_from(model, parent.open(), fitter.span, torch.ones_like(model.scaling.values.scale))
    jacobian = model.drift.mean_module.weights.data[:, : model.state_dim]
    values, vectors = torch.linalg.eig(jacobian)
    jacobian -= torch.linalg.solve(vectors, vectors * (values.real + rate).clamp_min(0), left=False).real
    return fitter.run(model, tolerance=TIGHT)
