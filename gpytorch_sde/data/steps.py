"""Records cut into steps over which nothing happens but smooth motion."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..numerics.linalg import ragged_range
from ..numerics.memory import require_memory
from ..numerics.quadrature import monomial_fit
from ..numerics.stacks import sum_at
from .inputs import Inputs
from .timeline import Timeline, time_order

_ROUNDING = 1e-14  # of a time
_SAME_WIDTH = 1e-11  # relative


@dataclass(frozen=True)
class Steps:
    """``n`` steps of ``B`` records, laid end to end. A record's first step has no width, and marks its beginning.

    :ivar timeline: The time at which each step ends.
    :ivar width: The time since the step before (``n``).
    :ivar place: The step that ends at each of the times that were asked for.
    :ivar polynomial: The drift's inputs by powers of the fraction of the step (``degree + 1 x V x n``).
    :ivar kicks: The impulses that are given as each step begins (``J x n``).
    """

    timeline: Timeline
    width: Tensor
    place: Tensor
    polynomial: Tensor
    kicks: Tensor

    def __len__(self) -> int:
        return len(self.width)

    @cached_property
    def distinct(self) -> tuple[Tensor, Tensor]:
        """The distinct widths in rising order, and the index of each step's."""
        widths, order = self.width.sort()
        new = torch.cat([torch.ones_like(order[:1], dtype=torch.bool), widths.diff() > _SAME_WIDTH * widths[1:]])
        return widths[new], torch.empty_like(order).index_copy_(0, order, new.cumsum(0) - 1)

    @cached_property
    def signals(self) -> Tensor:
        """All that drives an affine SDE in each step: the coefficients of the inputs and of one, then the impulses."""
        constant = self.polynomial.new_zeros(len(self.polynomial), 1, len(self))
        constant[0] = 1.0
        return torch.cat([torch.cat([self.polynomial, constant], 1).flatten(0, 1), self.kicks])

    def in_lockstep(self) -> list[tuple[Tensor, Tensor]]:
        """For the first step of each record, the second and so on: the records that have one, and those steps."""
        records, place = ragged_range(self.timeline.counts)
        steps = place.argsort(stable=True)
        sizes = place.bincount().tolist()
        return list(zip(records[steps].split(sizes), steps.split(sizes), strict=True))

    @classmethod
    def through(
        cls, inputs: Inputs, begin: Tensor, times: Tensor, record: Tensor, separate: int = 0, longest: float = math.inf
    ) -> Steps:
        """Steps from each record's ``begin`` through the given times.

        :param times: In any order, and none before its record's ``begin``.
        :param separate: So many of the first times get a step each even if they are equal, in their order.
        :param longest: Wider steps are cut into equal ones.
        """
        end = begin.scatter_reduce(0, record, times, "amax")
        impulse_times, impulse_record, amounts = inputs.impulses
        due = (impulse_times >= begin[impulse_record]) & (impulse_times < end[impulse_record])
        break_times, break_record = inputs.breaks()
        inside = (break_times > begin[break_record]) & (break_times < end[break_record])
        everyone = torch.arange(len(begin), device=begin.device)
        clock = torch.cat([times, begin, break_times[inside], impulse_times[due]])
        owner = torch.cat([record, everyone, break_record[inside], impulse_record[due]])
        order = time_order(clock, owner)
        clock, owner = clock[order], owner[order]

        keep = order < separate
        keep[1:] |= (owner[1:] != owner[:-1]) | (clock.diff() > _ROUNDING * clock[1:].abs())
        keep[0] = True
        step = torch.empty_like(order).index_copy(0, order, keep.cumsum(0) - 1)
        clock, owner = clock[keep], owner[keep]
        width = clock.diff(prepend=clock[:1]).where(owner.diff(prepend=owner[:1]) == 0, 0.0)
        place, kicked = step[: len(times)], step[len(step) - int(due.sum()) :]

        if width.max() > (longest := min(longest, inputs.longest)):
            pieces = (width / longest).ceil().clamp_min(1)
            require_memory(
                400 * float(pieces.sum()),
                f"Following the shortest period in {float(pieces.sum()):,.0f} steps",
                "Check that the times and the periods are in one unit.",
            )
            whole, piece = ragged_range(pieces.long())
            last = pieces.long().cumsum(0) - 1
            width, owner = (width / pieces)[whole], owner[whole]
            clock, place, kicked = clock[whole] - (pieces[whole] - 1 - piece) * width, last[place], last[kicked]

        points, fit = monomial_fit(inputs.degree, clock)
        values = inputs(clock - (1 - points[:, None]) * width, owner.expand(len(points), -1))
        kicks = sum_at(kicked + 1, amounts[:, due], len(clock) + 1)[:, :-1]
        return cls(Timeline(clock, owner), width, place, (fit @ values).transpose(0, 1), kicks)
