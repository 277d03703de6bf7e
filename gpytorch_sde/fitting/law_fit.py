"""Fitting a user's equations, and a GP for what they miss.

The first steps have a large diffusion, under which the states follow the data and the parameters are fitted to their
slopes. The diffusion then falls to what the law leaves unexplained. So a poor start does not have to trace the whole
record at once, which is what traps a fit by simulation.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from ..drift.inducing import spread
from ..equations.equations import Equations
from ..marginals.gauss_markov import GaussMarkov
from ..models.gpsde import GPSDE
from ..models.scales import scale_likelihood
from ..numerics.failures import FAILURES, logger, may_fail
from ..parts.form import Candidate, Candidates
from .adoption import with_given_diffusion
from .build import NO_GP, Builder
from .noise import requested_noise
from .optimise import FAIR, TIGHT
from .problem import Fit, Problem, snapshot
from .variational.gp import rebuilt
from .variational.runs import carried_paths, inferred_paths, run_bound
from .variational.screening import place_gp, screen_kernels

_FIRST_NOISE, _FIRST_DIFFUSION = 0.1, 0.3  # standard deviations, of standardised values and per typical gap
_FIRST_STEPS = 6
_MOST_STARTS = 5
_SAME_OPTIMUM = 1.0  # nats


def fit_law(builder: Builder, model: GPSDE, problem: Problem, generator: torch.Generator) -> list[Fit]:
    """Return the candidates for a model from ``law_model``, the best first: the law alone, and with a GP."""
    given = builder.given
    fit = _best_start(builder, model, problem, generator)
    if given.diffusion is not None:
        fit.open()
        fit = with_given_diffusion(builder, problem, replace(fit, final=False), mean_only=True)
    found = [problem.keep(requested_noise(problem, fit, given.diffusion_kind))]
    if given.gp is not False:
        with may_fail("a GP for what the equations miss"):
            found += with_gp(problem, found[0], bool(given.gp))
    return sorted(found, key=lambda fit: (given.admits(fit.form), fit.score), reverse=True)


def candidates(fits: list[Fit]) -> Candidates:
    reasons = ["the equations are enough", "the equations miss something, which the GP supplies"]
    return Candidates(
        Candidate(
            fit.form,
            fit.model.state_dim,
            fit.evidence,
            None,
            not index,
            "less probable" if index else reasons[fit.form.gp],
        )
        for index, fit in enumerate(fits)
    )


def _best_start(builder: Builder, model: GPSDE, problem: Problem, generator: torch.Generator) -> Fit:
    """Fit from the user's start, and from starts scattered around it until two agree on the best optimum."""
    with torch.no_grad():
        _switch_off(model, None)
        if builder.in_data_units and model.scaling.user_likelihood:
            scale_likelihood(model, torch.full_like(model.scaling.values.scale, _FIRST_NOISE**2))
        elif not model.scaling.user_likelihood and model.likelihood.raw_task_noises.requires_grad:
            model.likelihood.task_noises = torch.full_like(model.scaling.values.scale, _FIRST_NOISE**2)
    first, found, failure = snapshot(model), list[Fit](), None
    scattered = isinstance(model.drift.mean_module, Equations)
    for attempt in range(_MOST_STARTS if scattered else 1):
        model.load_state_dict(first)
        if attempt:
            _scatter(model.drift.mean_module, generator)
        try:
            found.append(problem.keep(_from_here(builder, model, problem)))
        except FAILURES as error:
            logger.info("Gave up a start of the equations after a numerical failure: %s", error)
            failure = error
        found.sort(key=lambda fit: -fit.bound)
        if len(found) > 1 and found[0].bound - found[1].bound < _SAME_OPTIMUM + FAIR * problem.count(model):
            break
    if not found:
        raise failure or torch.linalg.LinAlgError("The equations gave no finite bound.")
    # Starts that end alike may be different solutions that no data tell apart. The user's own is then the one meant.
    return min(
        (fit for fit in found if fit.bound > found[0].bound - _SAME_OPTIMUM),
        key=lambda fit: fit.history[0]["seconds"] if fit.history else math.inf,
    )


@torch.no_grad()
def _scatter(law: Equations, generator: torch.Generator) -> None:
    """Move each learned parameter by a random factor, of about two."""
    for name in law.parameter_names:
        if (raw := getattr(law, f"raw_{name}")).requires_grad:
            step = 0.7 * torch.randn((), generator=generator, device=generator.device).to(raw)
            raw.copy_(raw + step if hasattr(law, f"raw_{name}_constraint") else raw * step.exp())


def _from_here(builder: Builder, model: GPSDE, problem: Problem) -> Fit:
    """Take a few steps with the noises held, fit the units to the states that they find, and go on to the optimum."""
    assert model.form is not None
    start = Fit(model.form, model, {}, 0.0, 0.0, (), "", final=builder.given.diffusion is None)
    held = [*model.diffusion_module.parameters(), *model.likelihood.parameters()]
    fit = run_bound(
        problem, start, inferred_paths(problem, model), "first steps", _FIRST_STEPS, FAIR, mean_only=True, held=held
    )
    assert fit.paths is not None
    return _to_the_optimum(problem, fit, _recentred(problem, model, fit.paths), -math.inf)


def fit_from(problem: Problem, start: Fit, source: Fit, goal: float) -> Fit:
    """Fit a law that starts close to the source, from the source's paths, unless its bound will not reach the goal."""
    assert source.paths is not None
    _switch_off(start.model, None)
    return _to_the_optimum(problem, start, carried_paths(problem, source.model, source.paths, start.model), goal)


def _to_the_optimum(problem: Problem, start: Fit, paths: list[GaussMarkov], goal: float) -> Fit:
    fit = run_bound(problem, start, paths, "equations", 2 * problem.iterations, TIGHT, goal, mean_only=True)
    assert fit.paths is not None
    _switch_off(start.model, problem.drift_inputs(start.model, fit.paths))
    return fit.edited()


@torch.no_grad()
def _recentred(problem: Problem, model: GPSDE, paths: list[GaussMarkov]) -> list[GaussMarkov]:
    """Give hidden states the units of their paths, and return the paths in those units."""
    points, states = problem.drift_inputs(model, paths), model.scaling.states
    _switch_off(model, points)
    if type(model.emission) is torch.nn.Identity or not model.initial_module.mean.requires_grad:
        return paths
    own = points[:, : model.state_dim]
    scale = spread(own).maximum(1e-3 * states.scale)
    for gain in model.extensions.gains("jump"):
        gain.weights.mul_((states.scale / scale)[:, None])
    states.set(own.mean(0), scale)
    model.initial_module.set(torch.zeros_like(scale), torch.eye(len(scale)).to(scale))
    _switch_off(model, points)
    return inferred_paths(problem, model)


@torch.no_grad()
def _switch_off(model: GPSDE, points: torch.Tensor | None) -> None:
    """Give the GP no amplitude, and let its inducing points mark where the states lie."""
    variance = NO_GP * model.scaling.drift_unit.square()
    if points is None:
        model.drift.covar_module.outputscale = variance
    else:
        place_gp(model, points, None, variance)


def with_gp(problem: Problem, law: Fit, insists: bool) -> list[Fit]:
    """Return the law's fit with a GP, if that may score higher or the user insists.

    The GP's prior has no mean and charges for all that it explains, and the parameters are free. So it takes only what
    they cannot.
    """
    model = law.open()
    assert law.paths is not None
    gain = screen_kernels(model, problem.shard, law.paths, problem.drift_inputs(model, law.paths))
    model.form = form = replace(law.form, gp=True)
    hope = 1.5 * gain * (1 + 10 * gain / problem.count(model))
    if not insists and hope + form.log_prior < law.form.log_prior:
        return []
    goal = -math.inf if insists else law.score - form.log_prior + law.occam
    return [problem.keep(run_bound(problem, law.edited(), rebuilt(problem, model, law.paths), "gp", None, FAIR, goal))]
