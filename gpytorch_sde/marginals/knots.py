"""The times at which the smoother holds its posterior."""

from __future__ import annotations

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.batch import Batch, Rows
from ..data.timeline import Timeline, time_order
from ..numerics.linalg import ragged_range
from ..numerics.quadrature import gauss_legendre, lagrange_basis, lobatto_points
from ..numerics.stacks import sum_at, take
from .local_diffusion import Anchors

# As fractions of a record's mean gap.
_COINCIDENT = 1e-6  # an observation this close to the knot before shares it
_COINCIDENT_BREAKS = 1e-10  # the same for two breaks of the controls, between which a whole pulse may lie
_LONGEST = 2.0  # no interval starts out longer

_LONE_INTERVAL = 1e-4  # of a record with one time; over less, the diffusion of a record effect is lost to rounding


class Order(NamedTuple):
    """How finely the path between knots is represented.

    :ivar degree: The degree of the mean within an interval.
    :ivar nodes: Gauss points per interval. With as many as the degree, the mean is a collocation solution.
    :ivar resolution: The most radians that the fastest mode should turn in one interval.
    """

    degree: int
    nodes: int
    resolution: float


class Knots:
    """``K`` knots of a batch, the ``I`` intervals between them, and ``Q`` quadrature nodes in each interval.

    The ``n = Q I`` nodes are ordered by their place in the interval, and then by interval.

    :ivar left: The knot that opens each interval; the next knot closes it.
    :ivar weights: The nodes' quadrature weights (``Q x I``).
    :ivar inputs: The drift's inputs at the nodes (``V x n``).
    :ivar kicks: The impulses that are given as each interval opens (``J x I``).
    :ivar rows: The observed rows, whose knots are ``row_knot``.
    :ivar anchors: Where each interval takes a diffusion that varies, or None to take the typical one.
    :ivar base: The knots that these were split from, or None.
    """

    def __init__(self, batch: Batch, timeline: Timeline, order: Order, rows: Rows | None = None) -> None:
        self.batch, self.timeline, self.order, self.degree = batch, timeline, order, order.degree
        times, record = timeline.times, timeline.record
        self.base: Knots | None = None
        self.anchors: Anchors | None = None
        self.left = (record[1:] == record[:-1]).nonzero()[:, 0]
        self.right, self.record = self.left + 1, record[self.left]
        self.width = times[self.right] - times[self.left]
        self.fractions, self.shares = gauss_legendre(order.nodes, times)
        self.weights = self.shares[:, None] * self.width
        self.basis, self.slopes = lagrange_basis(order.degree, self.fractions)
        self.node_times = self.times_at(self.fractions).flatten()
        self.node_record = self.record.repeat(order.nodes)
        self.inputs = batch.inputs(self.node_times, self.node_record)

        self.rows = batch.select(batch.observed) if rows is None else rows
        self.row_record = batch.rows.record[batch.observed]
        self.row_knot = self.nearest(batch.rows.times[batch.observed], self.row_record)
        self.kicks = self._kicks()

    def _kicks(self) -> Tensor:
        times, record, amounts = self.batch.inputs.impulses
        due = (times >= 0) & (times < self.batch.span[record])
        return sum_at(self.nearest(times[due], record[due]), amounts[:, due], len(self))[:, self.left]

    def differentiable(self) -> Knots:
        """The same knots, whose inputs and kicks pass gradients on to whatever made the controls and the impulses."""
        knots, inputs = copy.copy(self), self.batch.inputs
        if inputs.path is not None and inputs.path.values.requires_grad:
            knots.inputs = inputs(self.node_times, self.node_record)
        if inputs.impulses[2].requires_grad:
            knots.kicks = self._kicks()
        return knots

    def __len__(self) -> int:
        return len(self.timeline)

    def nearest(self, times: Tensor, record: Tensor) -> Tensor:
        """The knot that is nearest to each time."""
        knots = self.timeline.times
        before = self.timeline.locate(times, record)
        after = torch.minimum(before + 1, self.timeline.last[record])
        return after.where(knots[after] - times < times - knots[before], before)

    @classmethod
    def of(cls, batch: Batch, order: Order) -> Knots:
        """Knots at each record's start, its observations, its impulses and the breaks of its controls."""
        rows, everyone = batch.observed, torch.arange(len(batch), device=batch.span.device)
        end = batch.span.where(batch.span > 0, _LONE_INTERVAL)  # every record gets an interval
        breaks = batch.inputs.breaks()
        parts = [breaks, (0 * end, everyone), (end, everyone), (batch.rows.times[rows], batch.rows.record[rows])]
        times, record = (torch.cat(part) for part in zip(*parts, batch.inputs.impulses[:2], strict=True))
        inside = ((times >= 0) & (times <= end[record])).nonzero()[:, 0]
        index = inside[time_order(times[inside], record[inside])]
        times, record, is_break = times[index], record[index], index < len(breaks[0])

        mean_gap = (end / record.bincount())[record]
        since_break = times - times[torch.arange(len(times)).to(index).where(is_break, 0).cummax(0).values.roll(1)]
        ends_pulse = is_break & (since_break < _COINCIDENT * mean_gap) & (since_break > _COINCIDENT_BREAKS * mean_gap)
        keep = torch.ones_like(is_break)
        keep[1:] = (
            (record.diff() != 0) | (times.diff() > _COINCIDENT * mean_gap[1:]) | (ends_pulse[1:] & (times.diff() > 0))
        )
        knots = cls(batch, Timeline(times[keep], record[keep]), order)
        longest = (_LONGEST * end / (knots.timeline.counts - 1)).clamp_max(2 * batch.inputs.longest)
        knots = knots.split((knots.width / longest[knots.record] - 1e-3).ceil().long().clamp_min(1))
        knots.base = None
        return knots

    def times_at(self, fractions: Tensor) -> Tensor:
        """The times at ``F`` fractions of each interval (``F x I``)."""
        return self.timeline.times[self.left] + fractions[:, None] * self.width

    @property
    def lobatto(self) -> Tensor:
        """The fractions of an interval at which the mean path is held."""
        return lobatto_points(self.degree, self.width)

    def with_order(self, order: Order) -> Knots:
        return self if order == self.order else Knots(self.batch, self.timeline, order, self.rows)

    def with_rows(self, rows: Rows) -> Knots:
        """The same knots with other values at the observed rows."""
        knots = copy.copy(self)
        knots.rows = rows
        return knots

    def with_anchors(self, anchors: Anchors) -> Knots:
        knots = copy.copy(self)
        knots.anchors = anchors
        return knots

    def split(self, pieces: Tensor) -> Knots:
        """Divide each interval into the given number of equal ones."""
        if (pieces == 1).all():
            return self
        counts = torch.ones_like(self.timeline.record).index_copy(0, self.left, pieces)
        step = torch.zeros_like(self.timeline.times).index_copy(0, self.left, self.width / pieces)
        knot, place = ragged_range(counts)
        times = self.timeline.times[knot] + place * step[knot]
        knots = Knots(self.batch, Timeline(times, self.timeline.record[knot]), self.order, self.rows)
        knots.base = self
        return knots

    def interval(self, times: Tensor, record: Tensor) -> Tensor:
        """The interval that holds each time."""
        return torch.minimum(self.timeline.locate(times, record), self.timeline.last[record] - 1) - record

    def by_interval(self, at_nodes: Tensor) -> Tensor:
        """A ``... x n`` stack as ``... x Q x I``."""
        return at_nodes.unflatten(-1, self.weights.shape)

    def ends(self, at_knots: Tensor) -> tuple[Tensor, Tensor]:
        """From a stack over the knots, the entries that open each interval and those that close it."""
        if len(self.batch) == 1:
            return at_knots[..., :-1], at_knots[..., 1:]
        return take(at_knots, self.left), take(at_knots, self.right)

    def interpolate(self, at_knots: Tensor, fractions: Tensor) -> Tensor:
        """A stack over the knots, along straight lines at ``F`` fractions of each interval (``... x F x I``)."""
        opening, closing = (part.unsqueeze(-2) for part in self.ends(at_knots))
        return opening.lerp(closing, fractions[:, None])

    def by_left_knot(self, stack: Tensor) -> Tensor:
        """A stack over the intervals as one over all knots but the last, with zeros between records."""
        return stack if len(self.batch) == 1 else sum_at(self.left, stack, len(self) - 1)

    def gather(self, opening: Tensor, closing: Tensor) -> Tensor:
        """Add each interval's terms for its two knots into one term per knot."""
        total = torch.nn.functional.pad(self.by_left_knot(opening), (0, 1))
        total[..., 1:] += self.by_left_knot(closing)
        return total
