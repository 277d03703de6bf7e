"""Candidates that give up evidence in the hope of forecasting better far ahead."""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from ..models.gpsde import GPSDE
from .affine_fits import AffineFitter
from .build import NOISE_FLOOR
from .gp_fits import rebuilt
from .problem import Fit, Problem
from .runs import LOOSE, TIGHT, trained_on
from .starts import start_from

_TRUSTING_STEPS = 20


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
    return fitter.run(model, 2 * _TRUSTING_STEPS, TIGHT)


@torch.no_grad()
def scale_diffusion(model: GPSDE, factor: float) -> None:
    """Multiply the diffusion's variance."""
    module = model.diffusion_module
    module.raw_scale += 0.5 * math.log(factor)
    if module.raw_lower is not None:
        module.raw_lower *= math.sqrt(factor)


def with_fine_noise(problem: Problem, coarse: Fit) -> Fit:
    """A candidate with a GP and coarse noise, trained on without the floor under that noise."""
    model = coarse.open()
    likelihood, model.form = model.likelihood, replace(coarse.form, noise="separate")
    noise = likelihood.task_noises.detach()
    likelihood.raw_task_noises_constraint.lower_bound.fill_(NOISE_FLOOR)
    likelihood.task_noises = noise
    return problem.keep(trained_on(problem, coarse.edited(), "gp, free noise", None, TIGHT))


def trusting(problem: Problem, fit: Fit, factor: float) -> Fit:
    """A fit that is trained on with its diffusion's variance divided by a factor, and held there.

    As the diffusion goes to zero the bound becomes the error of a simulation, although none is run.
    """
    model = fit.open()
    model.form = replace(fit.form, trust=fit.form.trust * factor)
    scale_diffusion(model, 1 / factor)
    start = fit.edited(paths=rebuilt(problem, model, fit.paths) if fit.form.gp and fit.paths else None)
    return trained_on(problem, start, "trusting", _TRUSTING_STEPS, LOOSE, list(model.diffusion_module.parameters()))
