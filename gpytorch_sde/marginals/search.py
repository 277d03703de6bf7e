"""Finding the posterior of records about which nothing is known yet."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..data.batch import Rows
from ..likelihoods.conditional import is_location_family
from ..likelihoods.surrogates import Surrogate, running_median
from ..numerics import stacks
from ..numerics.failures import may_fail
from ..numerics.linalg import sum_by
from ..numerics.quadrature import SigmaPoints
from .gauss_markov import Estimate, GaussMarkov
from .inference import Inferred, constant, converge, descend, refine, require_room, respaced, settle
from .knots import Knots
from .prediction_pass import anchored
from .refinement import along_lines, corrected
from .sites import score
from .system import System

_WARM_UP = (1.0, 0.1, 1e-2, 1e-3, 1e-4)
_ANNEALING = (100.0, 10.0, 2.0, 1.0)  # factors on the diffusion's variance
_IMPLAUSIBLE = 10.0  # nats of the dynamics term per knot; a path that the model could take has about one
_SWEEPS = 3
_WHILE_WARMING_UP, _ONCE_CONVERGED = 2.5, 1.5  # the factors by which an interval may then be too long
_CENSORING_SWEEPS, _CENSORING_DAMPING, _CENSORING_TOLERANCE = 40, 0.25, 1e-4


def output_moments(system: System, rows: Rows, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The emission's mean and variance (``R x P``) under Gaussian states at the rows."""
    observations = system.observations
    if observations.linear:
        slope = observations.affine()[0]
        centre, variance = observations.emit(mean), (stacks.apply(slope, covariance) * slope[..., None]).sum(1)
    else:
        sigma = SigmaPoints(mean, covariance)
        centre = sigma.project(outputs := observations.emit(sigma.points))[0]
        variance = sigma.project((outputs - centre[:, None]).square())[0]
    return (centre + observations.offset(rows.regressors)).mT, variance.clamp_min(1e-300).mT


def first_stand_ins(system: System, surrogate: Surrogate, rows: Rows, record: Tensor) -> Rows:
    """Stand-ins from cavities that need no states: the neighbouring values, or else the emission's usual range."""
    observations, (centre, root) = system.observations, system.usual_range()
    values = rows.values.where(~rows.values.isnan(), rows.values.nanmedian(0).values.nan_to_num())
    if observations.gaussian or is_location_family(observations.likelihood, observations.to_likelihood(values[:3])):
        medians, roughness = running_median(rows.values, record)
        return surrogate.given(medians.nan_to_num(), (3 * roughness).square().expand_as(medians))
    mean, variance = output_moments(system, rows, centre[:, None], (root @ root.mT)[..., None])
    return surrogate.given(mean.expand_as(values), variance.clamp_min(1.0).expand_as(values))


def propagate_censoring(
    system: System,
    rows: Rows,
    record: Tensor,
    smooth: Callable[[Surrogate, Rows], tuple[Tensor, Tensor]],
    start: tuple[Tensor, Tensor] | None = None,
) -> None:
    """Call ``smooth`` with ever better stand-ins for the censored values, until they have settled.

    A variational Gaussian must keep nearly all its mass on one side of a limit, and so is too narrow. This has the
    moments of the censored Gaussian.

    :param smooth: Gives the states' means and covariances at the rows.
    :param start: A first guess at those.
    """
    surrogate, before = Surrogate(system.observations, rows), None
    if start is None:
        stand_ins = first_stand_ins(system, surrogate, rows, record)
    else:
        stand_ins = surrogate.given(*output_moments(system, rows, *start))
    for sweep in range(_CENSORING_SWEEPS):
        mean, variance = output_moments(system, rows, *smooth(surrogate, stand_ins))
        now = torch.stack([mean, variance.sqrt()])
        if before is not None and ((now - before).abs() < _CENSORING_TOLERANCE * now[1]).all():
            return
        stand_ins, before = surrogate.updated(stand_ins, mean, variance, _CENSORING_DAMPING if sweep else 0.0), now


def _wander(system: System) -> Tensor:
    """A diffusion under which the states cross their usual range in the time that the drift takes to turn them."""
    wander = torch.diag(system.drift.region()[1].square()) * stacks.spectral_radius(system.drift.typical_jacobian)
    wander[system.reader.state_dim :] = 0.0
    return wander


def _follow_the_data(system: System, knots: Knots, sharp: bool = False) -> GaussMarkov:
    """Start with a large diffusion, so that the states follow the data, and lower it to the model's."""
    centre, spread, _ = system.drift.region()
    vague = torch.diag(spread.square())
    wander = _wander(system)
    ratio = float((wander * system.precision).sum()) / system.size
    estimate = constant(knots, centre, vague / system.size)
    for level in _WARM_UP:
        if level * ratio > 3:
            loose = replace(system, diffusion=system.diffusion + level * wander)
            path = settle(loose, estimate, 1 if system.observations.linear else 3)
            estimate = respaced(loose, path, tolerated=_WHILE_WARMING_UP)
    return refine(system, settle(system, estimate), sharp=sharp)


def _annealed(system: System, knots: Knots) -> GaussMarkov:
    """Lower a large diffusion to the model's, and at each level take steps on the whole bound.

    This is slower than :func:`_follow_the_data`, but it knows the drift's bends when the states pass them between rows.
    """
    centre, spread, _ = system.drift.region()
    estimate = constant(knots, centre, torch.diag(spread.square()) / system.size)
    for factor in _ANNEALING:
        loose = replace(system, diffusion=factor * system.diffusion)
        path = refine(loose, settle(loose, estimate, 2), most=3, tolerated=_ONCE_CONVERGED)
        estimate = path = converge(loose, path, 3, 1e-2).path
    return path


def _follow_the_dynamics(system: System, knots: Knots) -> GaussMarkov:
    """Start without the data and let them in by degrees. A nonlinear emission can map several states to one value."""
    estimate = constant(knots, system.initial_mean, torch.diag(system.drift.region()[1].square()) / 100)
    for level in reversed(_WARM_UP):
        faint = replace(system, data_weight=level / 10)
        estimate = refine(faint, settle(faint, estimate, 3))
    return refine(system, settle(system, estimate, 2))


@torch.no_grad()
def first_path(
    system: System, knots: Knots, start: Callable[[System, Knots], GaussMarkov] = _follow_the_data
) -> GaussMarkov:
    """A posterior to start from. Values that are not Gaussian enter through stand-ins, whose cost is convex."""
    require_room(system, len(knots), knots.order)
    rows, observations = knots.rows, system.observations
    if (observations.gaussian and rows.censored is None) or not observations.independent:
        return start(system, knots)
    surrogate = Surrogate(observations, rows)
    gaussian, stand_ins = (
        replace(system, observations=surrogate.observations),
        first_stand_ins(system, surrogate, rows, knots.row_record),
    )
    path = start(gaussian, knots.with_rows(stand_ins))
    for _ in range(_SWEEPS):
        stand_ins = surrogate.updated(stand_ins, *output_moments(system, rows, *path.at_rows))
        path = settle(gaussian, path.with_rows(stand_ins))
    return path.with_rows(rows)


def _plausible(system: System, knots: Knots, path: GaussMarkov) -> GaussMarkov:
    """For each record the path, or an annealed one if the model could not have taken it and that is better."""
    turns = sum_by(path.knots.record, stacks.spectral_radius(path.reference) * path.knots.width, len(knots.batch))
    sparse = turns > knots.row_record.bincount()  # Under a radian from row to row, the data show the way.
    if not sparse.any():
        return path
    path = converge(system, path, _SWEEPS, 1e-2).path
    cost = score(system, path)[0]
    if (implausible := sparse & (cost.dynamics > _IMPLAUSIBLE * knots.timeline.counts)).any():
        with may_fail("an annealed start of the smoother"):
            annealed = first_path(system, knots, _annealed)
            return _merged(system, path, annealed, implausible & (score(system, annealed)[0].total < cost.total))
    return path


def _merged(system: System, first: GaussMarkov, second: GaussMarkov, chosen: Tensor) -> GaussMarkov:
    """The first path, with the chosen records (``B``) taken from the second."""
    if chosen.all() or not chosen.any():
        return second if chosen.all() else first
    knots = first.knots
    kept, other = first.resample(knots), second.resample(knots)
    merged = Estimate(
        kept.knots,
        other.values.where(chosen[knots.record], kept.values),
        kept.jump,
        other.knot_covariance.where(chosen[knots.timeline.record], kept.knot_covariance),
        other.node_covariance.where(chosen[knots.node_record], kept.node_covariance),
    )
    return settle(system, merged)


def _converged(system: System, path: GaussMarkov, iterations: int, tolerance: float) -> Inferred:
    """Take half of the steps at most, fit the knots to the path that they led to, and take the rest."""
    result = converge(system, anchored(system, path), (iterations + 1) // 2, tolerance)
    finer = refine(system, anchored(system, result.path), sharp=True, tolerated=_ONCE_CONVERGED)
    if finer is result.path and (result.last_gain <= tolerance).all():
        return result
    return converge(system, finer, max(iterations // 2, 1), tolerance)


def _better(system: System, first: Inferred, second: Inferred, iterations: int, tolerance: float) -> Inferred:
    """For each record, the posterior with the lower cost."""
    better = second.cost < first.cost
    if better.all() or not better.any():
        return second if better.all() else first
    return _converged(system, _merged(system, first.path, second.path, better), iterations, tolerance)


@torch.no_grad()
def infer(system: System, knots: Knots, iterations: int, tolerance: float, guess: Estimate | None = None) -> Inferred:
    """The best posterior of each record, from as many starts as the model calls for.

    :param guess: A further start, such as an encoder's answer.
    """
    start = first_path(system, knots, partial(_follow_the_data, sharp=True))
    best = _converged(system, _plausible(system, knots, start), iterations, tolerance)
    others: list[Callable[[], GaussMarkov]] = []
    if not system.observations.linear:
        others.append(lambda: first_path(system, knots, _follow_the_dynamics))
    if guess is not None:
        others.append(lambda: refine(system, settle(system, guess, 2)))
    for other in others:
        with may_fail("a second start of the smoother"):
            best = _better(system, best, _converged(system, other(), iterations, tolerance), iterations, tolerance)
    return best


def _in_few_passes(system: System, knots: Knots) -> GaussMarkov:
    """Follow the data in one pass under a large diffusion, and correct that path as a network's would be."""
    centre = system.drift.region()[0][:, None].expand(-1, len(knots))
    loose = replace(system, diffusion=system.diffusion + _wander(system))
    return corrected(system, descend(loose, along_lines(system, knots, centre), 1)[0])


def rough_posterior(system: System, knots: Knots) -> GaussMarkov:
    """A posterior that is good enough for one step of training, at a fraction of the cost of :func:`infer`."""
    with may_fail("a rough posterior"):
        return first_path(system, knots, _in_few_passes)
    return first_path(system, knots)
