"""The states before a record's start."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace

import torch
from torch import Tensor

from ..data.inputs import Known
from ..data.reader import show
from ..data.series import TimeSeries
from ..data.steps import Steps
from ..marginals.system import System
from ..numerics import stacks
from ..numerics.draws import mirrored_normal
from ..numerics.kalman import Smoothed
from ..numerics.quadrature import SigmaPoints
from .integrator import Integrator
from .simulation import drift_draws

_RADIANS = 0.5  # of the drift's average Jacobian, between two weightings of the paths
_MOST_WEIGHTINGS = 200
_DIFFERENCE = 1e-4
_PLAUSIBLE = 2.0  # spreads of the data plus the initial distribution's


def has_linear_drift(system: System) -> bool:
    """Whether the drift is affine and certain over the states' usual range, by construction or by its values."""
    if system.affine:
        return True
    centre, root = system.usual_range()
    sigma = SigmaPoints(centre[:, None], (root @ root.mT)[..., None])
    points = torch.cat([sigma.points, sigma.points.roll(1, 1).lerp(sigma.points, 0.3)], 1)
    prior = system.drift.features(system.drift.columns(points, system.drift.region()[2][:, None, None]))
    mean, trace = system.drift.mean_and_trace(prior, system.precision)
    rest = mean - system.drift.typical_jacobian @ points[..., 0]
    return bool((system.whiten @ (rest - rest[:, :1])).square().sum(0).max() + trace.max() < 1e-9)


def started_earlier(series: TimeSeries, time: float) -> TimeSeries:
    """The record with its start, where the initial distribution holds, moved back to an encoded time."""
    earlier = series._twin()
    earlier.start = time
    return earlier


def with_plausible_past(system: System, series: TimeSeries, chain: Smoothed, count: int) -> Smoothed:
    """A linear model's chain, whose first ``count`` steps precede the record's start and whose next step is that start.

    If they lie far from where the model lets records start, the initial distribution stands in for them.
    """
    spread = system.drift.region()[1] + system.initial_root.norm(dim=-1)
    distance = (chain.mean[:, : count + 1].mT - system.initial_mean).abs()
    if (distance < _PLAUSIBLE * spread + distance[-1]).all():
        return chain
    warnings.warn(
        f"No plausible path from {show(series.axis, series.start)} to the start of the record was found, so the "
        "initial distribution stands in for the times before it. Ask for times closer to the start.",
        RuntimeWarning,
        stacklevel=4,
    )
    mean, covariance, gain = (part.clone() for part in chain)
    mean[:, :count], gain[..., :count] = system.initial_mean[:, None], 0.0
    covariance[..., :count] = (system.initial_root @ system.initial_root.mT)[..., None]
    return Smoothed(mean, covariance, gain)


def backward_paths(
    system: System, series: TimeSeries, states: Tensor, times: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Paths back from ``states`` (``S x N``) at a record's start, for a process that was in its usual range.

    By Bayes' rule the past is the SDE with the drift reversed, weighted by the density of the states' usual range and
    by ``exp(-integral of div f)``. Paths are resampled by those weights as they go.

    :param times: Encoded, rising and before the start.
    :return: The paths (``S x T x N``), and the mean and covariance at each time, before later resampling thins them.
    """
    count, inputs = states.size(-1), system.reader.inputs([Known(series.axis, series.start, series.origin, None, None)])
    leads = ((series.start - times) / inputs.unit).flip(0)
    longest = max(
        _RADIANS / float(stacks.spectral_radius(system.drift.typical_jacobian)), float(leads[-1]) / _MOST_WEIGHTINGS
    )
    zero = torch.zeros_like(leads, dtype=torch.long)
    steps = Steps.through(inputs, leads.new_zeros(1), leads, zero, longest=longest)
    clock = inputs(steps.width / 2 - steps.timeline.times, steps.timeline.record)
    steps = replace(steps, polynomial=clock[None])
    draws = drift_draws(system, count, generator)
    integrator = Integrator(
        system, lambda x, v: -draws(x, v), steps, lambda x: mirrored_normal((2 * len(x), 1), count, generator)
    )
    integrator.jacobian = -integrator.jacobian
    centre, root = system.usual_range()
    nudges = _DIFFERENCE * torch.nn.functional.pad(root, (0, 1))[..., None]

    def log_density(x: Tensor) -> Tensor:
        return -0.5 * ((x - centre[:, None]) / root.diagonal()[:, None]).square().sum(0)

    history, moments = [states], [(states.mean(-1), states.cov(correction=0).view(len(states), -1))]
    for step in range(1, len(steps)):
        before = history[-1]
        moved = integrator.advance(before[:, None], zero[:1] + step)[:, 0]
        drift = draws((before + moved)[:, None].nan_to_num() / 2 + nudges, clock[:, step, None, None])
        divergence = (stacks.diagonal(drift[:, :-1] - drift[:, -1:]) / (_DIFFERENCE * root.diagonal()[:, None])).sum(0)
        log_weights = (log_density(moved) - log_density(before) - divergence * steps.width[step]).nan_to_num(-math.inf)
        if log_weights.softmax(0).square().sum() < 0.1:
            levels = (torch.arange(count).to(moved) + 0.5) / count
            chosen = torch.searchsorted(log_weights.softmax(0).cumsum(0), levels).clamp_max(count - 1)
            history = [past[:, chosen] for past in (*history, moved)]
        else:  # So few paths remain plausible that the record says nothing of this time.
            history.append(centre[:, None] + root @ mirrored_normal((len(root),), count, generator))
        moments.append((history[-1].mean(-1), history[-1].cov(correction=0).view(len(states), -1)))
    place = steps.place.flip(0)
    mean, covariance = (torch.stack(parts, -1)[..., place] for parts in zip(*moments, strict=True))
    return torch.stack(history, 1)[:, place], mean, covariance
