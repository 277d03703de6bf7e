"""Candidates that give up evidence in the hope of forecasting better far ahead."""

from __future__ import annotations

import copy
import math
from dataclasses import replace

import torch

from ..models.gpsde import GPSDE
from ..models.units import NOISE_FLOOR
from .affine_fits import AffineFitter
from .build import Builder
from .problem import Fit, Problem
from .runs import FAIR, TIGHT, run_bound
from .starts import start_from

_STEPS, _FINER_STEPS = 40, 20


def slowest_decay(model: GPSDE) -> float:
    """The rate of the affine mean's most persistent mode, per typical gap. It is negative if that mode grows."""
    return -float(torch.linalg.eigvals(model.drift.mean_module.weights.detach()[:, : model.state_dim]).real.max())


def damped(fitter: AffineFitter, parent: Fit, rate: float) -> Fit:
    """An affine fit like the parent, all of whose modes decay at least at this rate."""
    model = fitter.build(replace(parent.form, min_decay=rate))
    start_from(model, parent.open(), fitter.span, torch.ones_like(model.scaling.values.scale))
    jacobian = model.drift.mean_module.weights.data[:, : model.state_dim]
    values, vectors = torch.linalg.eig(jacobian)
    jacobian -= torch.linalg.solve(vectors, vectors * (values.real + rate).clamp_min(0), left=False).real
    return fitter.run(model, _STEPS, TIGHT)


@torch.no_grad()
def scale_diffusion(model: GPSDE, factor: float) -> None:
    """Multiply the diffusion's variance."""
    module = model.diffusion_module
    module.raw_scale.add_(0.5 * math.log(factor))
    if module.raw_lower is not None:
        module.raw_lower.mul_(math.sqrt(factor))


def with_finer_noise(problem: Problem, coarse: Fit, floor: float) -> Fit:
    """A candidate with a GP and coarse noise, trained on under a lower floor for long enough to be compared."""
    likelihood = coarse.open().likelihood
    model = Builder.sharing(coarse.model, likelihood=copy.deepcopy(likelihood))
    model.form = replace(coarse.form, coarse_noise=floor)
    model.likelihood.raw_task_noises_constraint.lower_bound.fill_(max(floor**2, NOISE_FLOOR))
    model.likelihood.task_noises = likelihood.task_noises.detach()
    start = replace(coarse, model=model).edited()
    assert start.paths is not None
    return problem.keep(run_bound(problem, start, start.paths, "gp, finer noise", _FINER_STEPS, FAIR, first_step=0.1))
