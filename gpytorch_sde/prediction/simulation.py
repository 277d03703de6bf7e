"""Paths from known starting states, each under its own draw of the drift."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.inputs import Inputs, Known
from ..data.steps import Steps
from ..data.timeline import end_to_end
from ..drift.basis import POINTS_AT_ONCE
from ..drift.samples import DriftSamples
from ..marginals.exact import Dynamics
from ..marginals.system import System
from ..numerics import stacks
from ..numerics.draws import mirrored_normal
from ..numerics.memory import require_memory
from ..numerics.progress import progress_bar
from . import doubt
from .integrator import FARTHEST, Integrator, time_scale

Advance = Callable[[Tensor, Tensor, Tensor | None], Tensor]

_DIVERGED = 200.0  # in units of the states' typical spread
_UNEVEN = 1.2  # the widest step of records that move together, over their mean one
_BETWEEN_TICKS = 256  # time scales, after which a long gap shows progress
_MATRICES_AT_ONCE = 2**21  # elements


class DivergenceWarning(RuntimeWarning):
    """Some simulated paths ran far away from the region of the data."""


class Paths(NamedTuple):
    """``N`` standardised paths at ``T`` times (``S x T x N``), and when each diverged, or NaN (``N``).

    :ivar parameter_draws: The standard normal draws behind each path's parameters (``k x N``).
    """

    states: Tensor
    diverged: Tensor
    parameter_draws: Tensor


def require_room_for_paths(paths: int, times: int, width: int) -> None:
    require_memory(
        8 * 4 * paths * times * width,
        f"{paths:,} paths at {times:,} times",
        "Lower num_samples, or ask for fewer times.",
    )


class AffineMotion:
    """Exact steps of any length, for paths that each have an affine drift of their own."""

    def __init__(self, system: System, draws: DriftSamples, steps: Steps, generator: torch.Generator) -> None:
        self.steps, self.generator, self.dynamics = steps, generator, Dynamics.of(system)
        if (drifts := draws.linear_maps()) is not None:
            self.dynamics = Dynamics(drifts, *(part.expand(len(drifts), -1, -1) for part in self.dynamics[1:]))
        if len(draws.parameter_draws):
            count, scales = draws.parameter_draws.size(-1), doubt.path_noise_scales(system, draws.parameter_draws)
            drift, diffusion, _ = (part.expand(count, -1, -1) for part in self.dynamics)
            diffusion = diffusion if scales is None else diffusion * scales.mT[:, None] * scales.mT[..., None]
            gains = stacks.to_batch(doubt.path_impulse_gains(system, draws.parameter_draws))
            self.dynamics = Dynamics(drift, diffusion, gains.expand(count, -1, -1))
        rates = torch.linalg.eigvals(self.dynamics.drift[..., : system.size])
        self.growing = rates.real.amax(-1) > 1e-6 * rates.abs().max()
        gaps = steps.distinct[0]
        self._all = self._matrices(gaps) if len(gaps) * self.dynamics.drift.numel() < _MATRICES_AT_ONCE else None

    def _matrices(self, gaps: Tensor) -> Tensor:
        """What multiplies the state, the noise and the signals (``S x ... x g x N``)."""
        flow, noise, response = self.dynamics.over(gaps, len(self.steps.polynomial) - 1)
        unit = stacks.identity(noise)
        root = stacks.lower_triangle(
            stacks.t(stacks.eliminate_(noise * (1 + 1e-12 * unit) + 1e-200 * unit, len(noise)))
        )
        return torch.cat([flow, root, response], 1).transpose(2, 3).contiguous()

    def __call__(self, states: Tensor, index: Tensor, frozen: Tensor | None) -> Tensor:
        if self._all is None:
            widths, place = self.steps.width[index].unique(return_inverse=True)
            matrices = self._matrices(widths)[:, :, place]
        else:
            matrices = self._all.index_select(2, self.steps.distinct[1][index])
        noise = mirrored_normal(states.shape[:2], states.size(-1), self.generator)
        signals = self.steps.signals[:, index, None].expand(-1, -1, states.size(-1))
        return stacks.mv(matrices, torch.cat([states, noise, signals]))


def _run(
    system: System,
    advance: Advance,
    steps: Steps,
    states: Tensor,
    may_diverge: Tensor | bool,
    tick: Callable[[int], object],
) -> tuple[Tensor, Tensor]:
    """The paths at the times that were asked for (``S x T x N``), and when each diverged (``B x N``).

    A path that diverges stays where it left the bounds.
    """
    bound = _DIVERGED * (system.drift.region()[1][:, None, None] + states.detach().abs().amax(-1, keepdim=True))
    diverged, stopped = torch.full_like(states[0].detach(), torch.nan), False
    wanted = torch.zeros_like(steps.timeline.record, dtype=torch.bool).index_fill(0, steps.place, True)
    active, kept, kept_steps = torch.arange(states.size(1), device=states.device), [], []
    for number, (records, index) in enumerate(steps.in_lockstep()):
        if len(records) < len(active):
            states, bound = (part[:, torch.searchsorted(active, records)] for part in (states, bound))
            active = records
        if number:
            frozen = ~diverged[records].isnan() if stopped else None
            moved = advance(states, index, frozen)
            lost = ~(moved.detach().abs() < bound).all(0) & may_diverge
            if stopped or lost.any():
                moved = moved.where(~moved.isnan(), bound.copysign(states.detach()))
                moved, stopped = moved.where(~lost, moved.clamp(-bound, bound)), True
                moved = moved if frozen is None else states.where(frozen, moved)
                earlier = diverged[records]
                diverged[records] = earlier.where(~(lost & earlier.isnan()), steps.timeline.times[index, None])
            states = moved
        if (keep := wanted[index]).any():
            kept.append(states[:, keep])
            kept_steps.append(index[keep])
        tick(len(index))
    position = torch.empty_like(steps.timeline.record).index_copy(
        0, (at := torch.cat(kept_steps)), torch.arange(len(at)).to(at)
    )
    return torch.cat(kept, 1)[:, position[steps.place]], diverged


def even_steps(
    inputs: Inputs, begin: Tensor, times: Tensor, record: Tensor, separate: int = 0, longest: float = math.inf
) -> Steps:
    """:meth:`Steps.through`, with like widths if several records are to move together."""
    steps = Steps.through(inputs, begin, times, record, separate, longest)
    widths = steps.width[steps.width > 0]
    if len(begin) > 1 and len(widths) and widths.max() > (longest := _UNEVEN * float(widths.mean())):
        return Steps.through(inputs, begin, times, record, separate, longest)
    return steps


def require_reachable(system: System, known: Known, times: Tensor, in_closed_form: bool = True) -> None:
    """Refuse a gap that could only be crossed in a great many steps.

    :param in_closed_form: Whether an affine drift will be moved in exact steps of any length.
    """
    longest, exact = system.reader.layout.longest, system.linear and in_closed_form
    if exact and longest == torch.inf:
        return
    clock = [times.new_tensor([known.start]), times, *([] if known.controls is None else [known.controls[0]])]
    clock = torch.cat(clock).clamp(known.start, float(times.max())).unique()
    scale = longest if exact else system.reader.scaling.time_unit * time_scale(system)
    if len(clock) > 1 and (gaps := clock.diff()).max() > FARTHEST * scale:
        raise ValueError(
            f"The time {known.axis.show(clock[gaps.argmax() + 1])} lies {float(gaps.max()) / scale:.3g} of the "
            f"model's time scales ({scale:.3g} each) after the one before it, and the limit is {FARTHEST:,}. Check its "
            "unit. Else ask for times in between, or cut a record in two at such a gap."
        )


def simulate_batches(
    system: System,
    draws: DriftSamples,
    records: Sequence[Known],
    states: Tensor,
    times: Sequence[Tensor],
    generator: torch.Generator,
    looseness: float = 1.0,
    progress: bool = False,
) -> Iterator[tuple[list[Paths], bool]]:
    """The paths of a few records at a time, and whether the integrator had to cut corners on them."""

    def noise(x: Tensor) -> Tensor:
        return mirrored_normal((2 * len(x), x.size(1)), x.size(2), generator)

    size = max((16 if system.linear else 1) * POINTS_AT_ONCE // states.size(-1), 1)
    with progress_bar("simulating", len(records), progress, bar_format="{l_bar}{bar}| {elapsed}<{remaining}") as bar:
        for first in range(0, len(records), size):
            group, asked = records[first : first + size], times[first : first + size]
            inputs = system.reader.inputs(group)
            clock, record = end_to_end(asked, inputs.start)
            arguments = inputs, torch.zeros_like(inputs.start), clock / inputs.unit, record
            if system.linear:
                steps = Steps.through(*arguments)
            else:
                steps = even_steps(*arguments, longest=_BETWEEN_TICKS * time_scale(system))
            advance: Advance
            if system.linear:
                advance, integrator = AffineMotion(system, draws, steps, generator), None
            else:
                advance = (integrator := Integrator(system, draws, steps, noise, looseness)).advance
                if len(draws.parameter_draws):
                    integrator.noise_scales = doubt.path_noise_scales(system, draws.parameter_draws)
                    integrator.impulse_gains = doubt.path_impulse_gains(system, draws.parameter_draws)
            share = len(group) / len(steps)
            paths, diverged = _run(
                system,
                advance,
                steps,
                states[:, first : first + size],
                getattr(advance, "growing", True),
                lambda count, share=share: bar.update(share * count),  # type: ignore[misc]
            )
            diverged = inputs.start[:, None] + inputs.unit * diverged
            parts = zip(paths.split([len(own) for own in asked], 1), diverged, strict=True)
            yield (
                [Paths(*part, draws.parameter_draws) for part in parts],
                integrator is not None and integrator.inaccurate,
            )


def drift_draws(system: System, count: int, generator: torch.Generator) -> DriftSamples:
    drift = system.drift.mean_only() if system.affine else system.lean().drift
    return DriftSamples(drift, system.response, count, generator, parameters=system.sensitivity.size)


def simulate_paths(
    system: System,
    records: Sequence[Known],
    states: Tensor,
    times: Sequence[Tensor],
    generator: torch.Generator,
    progress: bool,
) -> list[Paths]:
    """Paths of each record, from its ``states`` (``S x B x N``) at its ``start`` to its encoded ``times``.

    Path ``n`` has the same drift in all records, and its own noise in each.
    """
    results: list[Paths] = []
    draws, inaccurate = drift_draws(system, states.size(-1), generator), False
    for group, rough in simulate_batches(system, draws, records, states, times, generator, progress=progress):
        results, inaccurate = results + group, inaccurate or rough
    diverged = torch.stack([paths.diverged for paths in results])
    if (lost := ~diverged.isnan()).any():
        record = int(lost.any(-1).nonzero()[0])
        first = records[record].axis.show(diverged[record][lost[record]].min())
        warnings.warn(
            f"{int(lost.sum())} of {lost.numel()} paths diverged, the first at {first}. They are marked in .diverged. "
            "If they are more than a tenth, they dominate .mean and .stddev from there on: read quantiles instead, "
            "forecast less far, or fit with stable=True.",
            DivergenceWarning,
            stacklevel=3,
        )
    elif inaccurate:
        warnings.warn(
            "The drift changes too fast for the shortest step that a forecast takes, so the paths are approximate. "
            "Fit fewer states, or data that are sampled more densely.",
            RuntimeWarning,
            stacklevel=3,
        )
    return results
