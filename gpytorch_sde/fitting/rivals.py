"""Candidates that give up evidence in the hope of forecasting better far ahead."""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from ..models.gpsde import GPSDE
from .affine_fits import AffineFitter
from .build import NOISE_FLOOR
from .problem import Fit, Problem
from .runs import TIGHT, trained_on
from .starts import start_from

_STEPS = 40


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


def with_fine_noise(problem: Problem, coarse: Fit) -> Fit:
    """A candidate with a GP and coarse noise, trained on without the floor under that noise."""
    model = coarse.open()
    likelihood, model.form = model.likelihood, replace(coarse.form, coarse_noise=False)
    noise = likelihood.task_noises.detach()
    likelihood.raw_task_noises_constraint.lower_bound.fill_(NOISE_FLOOR)
    likelihood.task_noises = noise
    return problem.keep(trained_on(problem, coarse.edited(), "gp, free noise", TIGHT))
