"""The states before a record's start."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import Normal

from ..data.inputs import Inputs, Known
from ..data.series import TimeSeries
from ..data.steps import Steps
from ..marginals.system import System
from ..numerics import stacks
from ..numerics.draws import mirrored_normal
from ..numerics.kalman import Smoothed
from ..numerics.quadrature import SigmaPoints
from .integrator import Drift, Integrator
from .simulation import drift_draws

_RADIANS = 0.5  # of the drift's average Jacobian, between two weightings of the paths
_MOST_WEIGHTINGS = 200
_SETTLING = 15.0  # radians, for a process to find the states that it keeps to
_KERNELS, _BANDWIDTH = 256, 0.7  # the latter relative to Scott's rule
_ELSEWHERE = 0.003  # the weight of the usual range beside those states
_DIFFERENCE = 1e-4
_LOOSENESS = 10.0  # of the integrator
_REACH = 2.0  # standard deviations of the usual range
_PLAUSIBLE = 2.0  # spreads of the data plus the initial distribution's


def has_linear_drift(system: System) -> bool:
    """Whether the diffusion is constant, and the drift affine and certain over the states' usual range."""
    if system.affine or system.variation is not None:
        return system.linear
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
        f"No plausible path from {series.axis.show(series.start)} to the start of the record was found, so the "
        "initial distribution stands in for the times before it. Ask for times closer to the start.",
        RuntimeWarning,
        stacklevel=4,
    )
    mean, covariance, gain = (part.clone() for part in chain)
    mean[:, :count], gain[..., :count] = system.initial_mean[:, None], 0.0
    covariance[..., :count] = (system.initial_root @ system.initial_root.mT)[..., None]
    return Smoothed(mean, covariance, gain)


class _StationaryDensity:
    """Where a process is found that has run for a while: kernels on its paths, and a little of the usual range.

    :param states: ``S x N``.
    """

    def __init__(self, system: System, states: Tensor) -> None:
        centre, root = system.usual_range()
        self.centres, self.broad = states, Normal(centre[:, None], root.diagonal()[:, None], validate_args=False)
        spread = states.std(-1, keepdim=True, correction=0) + 1e-3 * self.broad.scale
        self.width = _BANDWIDTH * spread * states.size(-1) ** (-1 / (len(states) + 4))

    def log_density(self, x: Tensor) -> Tensor:
        """At ``S x n`` states."""
        distances = torch.cdist((x / self.width).mT, (self.centres / self.width).mT)
        normalizer = ((2 * math.pi) ** 0.5 * self.width).log().sum() + math.log(self.centres.size(-1))
        kernels = (-0.5 * distances.square()).logsumexp(-1) - normalizer
        return torch.logaddexp(kernels, self.broad.log_prob(x).sum(0) + math.log(_ELSEWHERE))

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        chosen = torch.arange(count, device=self.centres.device) % self.centres.size(-1)
        return self.centres[:, chosen] + self.width * mirrored_normal((len(self.centres),), count, generator)


def _integrator(system: System, drift: Drift, steps: Steps, generator: torch.Generator) -> Integrator:
    def noise(x: Tensor) -> Tensor:
        return mirrored_normal((2 * len(x), 1), x.size(-1), generator)

    return Integrator(system, drift, steps, noise, _LOOSENESS)


def _settled(system: System, inputs: Inputs, duration: float, generator: torch.Generator) -> Tensor:
    """States (``S x N``) that began among the data and followed the mean drift, under average inputs."""
    centre, spread, average = system.drift.region()
    one = torch.ones_like(centre[:1], dtype=torch.long)
    steps = Steps.through(inputs, centre.new_zeros(1), centre.new_tensor([duration]), 0 * one)
    low, high = ((centre + side * 2 * _REACH * spread)[:, None, None] for side in (-1, 1))
    integrator = _integrator(
        system, lambda x, _: system.drift.mean(x.clamp(low, high), average[:, None, None]), steps, generator
    )
    states = (centre[:, None] + spread[:, None] * mirrored_normal((system.size,), _KERNELS, generator))[:, None]
    for step in range(1, len(steps)):
        states = integrator.advance(states, step * one)
    return states.nan_to_num().clamp(low, high)[:, 0]


def backward_paths(
    system: System, series: TimeSeries, states: Tensor, times: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Paths back from ``states`` (``S x N``) at a record's start, for a process that had been running for a while.

    By Bayes' rule the past is the SDE with the drift reversed, weighted by the density of such a process's states and
    by ``exp(-integral of div f)``. Paths are resampled by those weights as they go.

    :param times: Encoded, rising and before the start.
    :return: The paths (``S x T x N``), and the mean and covariance at each time, before later resampling thins them.
    """
    count, inputs = states.size(-1), system.reader.inputs([Known(series.axis, series.start, series.origin, None, None)])
    leads = ((series.start - times) / inputs.unit).flip(0)
    radian = 1 / max(float(stacks.spectral_radius(system.drift.typical_jacobian)), 1e-300)
    density = _StationaryDensity(
        system, _settled(system, inputs, _SETTLING * min(radian, 100 * float(leads[-1])), generator)
    )
    zero = torch.zeros_like(leads, dtype=torch.long)
    longest = max(_RADIANS * radian, float(leads[-1]) / _MOST_WEIGHTINGS)
    steps = Steps.through(inputs, leads.new_zeros(1), leads, zero, longest=longest)
    clock = inputs(steps.width / 2 - steps.timeline.times, steps.timeline.record)
    draws, (centre, root) = drift_draws(system, count, generator), system.usual_range()
    reach = _REACH * root.diagonal()
    low = (centre - reach).minimum(states.amin(-1) - reach / 2)[:, None, None]
    high = (centre + reach).maximum(states.amax(-1) + reach / 2)[:, None, None]

    def drift_at(x: Tensor, inputs: Tensor) -> Tensor:
        """Constant beyond the plausible states, since a stable drift explodes when it is reversed."""
        return draws(x.clamp(low, high), inputs)

    integrator = _integrator(system, lambda x, v: -drift_at(x, v), replace(steps, polynomial=clock[None]), generator)
    integrator.jacobian = -integrator.jacobian
    nudges = _DIFFERENCE * torch.nn.functional.pad(root, (0, 1))[..., None]

    history, moments = [states], [(states.mean(-1), states.cov(correction=0).view(len(states), -1))]
    log_density = density.log_density(states)
    for step in range(1, len(steps)):
        before = history[-1]
        moved = integrator.advance(before[:, None], zero[:1] + step)[:, 0]
        drift = drift_at((before + moved)[:, None].nan_to_num() / 2 + nudges, clock[:, step, None, None])
        divergence = (stacks.diagonal(drift[:, :-1] - drift[:, -1:]) / (_DIFFERENCE * root.diagonal()[:, None])).sum(0)
        arrived = density.log_density(moved.nan_to_num()).where(moved.isfinite().all(0), -math.inf)
        weights = (arrived - log_density - divergence * steps.width[step]).nan_to_num(-math.inf).softmax(0)
        if weights.square().sum() < max(0.1, 2 / count):
            levels = (torch.arange(count).to(moved) + 0.5) / count
            chosen = torch.searchsorted(weights.cumsum(0), levels).clamp_max(count - 1)
            history, log_density = [past[:, chosen] for past in (*history, moved)], arrived[chosen]
        else:  # So few paths remain plausible that the record says nothing of this time.
            history.append(density.draw(count, generator))
            log_density = density.log_density(history[-1])
        moments.append((history[-1].mean(-1), history[-1].cov(correction=0).view(len(states), -1)))
    place = steps.place.flip(0)
    mean, covariance = (torch.stack(parts, -1)[..., place] for parts in zip(*moments, strict=True))
    return torch.stack(history, 1)[:, place], mean, covariance
