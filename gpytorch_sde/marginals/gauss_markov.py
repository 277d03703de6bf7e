"""A Gauss-Markov process that is held at knots and has closed-form moments between them.

Within an interval the mean is a polynomial, and the deviation from it is the bridge of a linear SDE
``dx = J x dt + G dW``, whose matrix ``J`` is called the interval's reference. All tensors are stacks.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.batch import Rows
from ..numerics import stacks
from ..numerics.linear_sde import transitions
from ..numerics.quadrature import SigmaPoints, lagrange_basis
from ..numerics.stacks import mm, plus_transpose, t, take
from .knots import Knots
from .local_diffusion import LocalDiffusion


class Bridge(NamedTuple):
    """The reference's motion over ``I`` intervals, and at ``Q`` points inside each, given the interval's two knots.

    :ivar innovation: Maps the two knots to the interval's whitened noise (``D x 2D x I``).
    :ivar carry: Maps a push at each point to its share in that whitened noise (``D x D x Q x I``).
    :ivar noise: The covariance of the noise from the interval's start to each point (``D x D x Q x I``).
    :ivar explained: The covariance of that noise with the whitened noise (``D x D x Q x I``).
    :ivar state: Maps the two knots to the expected state at each point (``D x 2D x Q x I``).
    """

    innovation: Tensor
    carry: Tensor
    noise: Tensor
    explained: Tensor
    state: Tensor

    @classmethod
    def between(cls, innovation: Tensor, flow_to: Tensor, noise_to: Tensor, flow_from: Tensor) -> Bridge:
        """From the transitions between the interval's start and each point, and from there to its end."""
        dim = len(innovation)
        carry = mm(innovation[:, dim:, None], flow_from)
        explained = mm(noise_to, t(carry))
        state = mm(explained, innovation[:, :, None])
        state[:, :dim] += flow_to
        return cls(innovation, carry, noise_to, explained, state)

    @classmethod
    def at_nodes(cls, knots: Knots, reference: Tensor, diffusion: Tensor) -> Bridge:
        fractions = torch.nn.functional.pad(knots.fractions, (0, 1), value=1.0)
        flow, noise = transitions(reference, diffusion, knots.width, fractions)
        whiten, whitened_flow = stacks.whitened(noise[:, :, -1], flow[:, :, -1])
        inner = flow[:, :, :-1]
        return cls.between(torch.cat([-whitened_flow, whiten], 1), inner, noise[:, :, :-1], inner.flip(2))

    def moments(self, pair: Tensor) -> tuple[Tensor, Tensor]:
        """Given the knots' covariance (``2D x 2D x I``): the state's, and its covariance with the steering.

        The steering is the posterior drift's departure from the reference, divided by the diffusion.
        """
        shared = mm(pair[:, :, None], t(self.state))
        covariance = self.noise - mm(self.explained, t(self.explained)) + mm(self.state, shared)
        surplus = mm(self.innovation[:, :, None], shared) - t(self.explained)
        return 0.5 * plus_transpose(covariance), mm(t(self.carry), surplus)


@dataclass(frozen=True)
class Estimate:
    """Enough of a posterior to linearise the model around.

    :ivar values: The mean at ``knots.lobatto`` of each interval (``D x degree + 1 x I``).
    :ivar jump: How far impulses move the state between the knot that opens each interval and its first value.
    :ivar knot_covariance: ``D x D x K``.
    :ivar node_covariance: ``D x D x n``.
    """

    knots: Knots
    values: Tensor
    jump: Tensor
    knot_covariance: Tensor
    node_covariance: Tensor

    def _along(self, matrix: Tensor) -> Tensor:
        return matrix.expand(len(self.values), -1, -1).bmm(self.values)

    @cached_property
    def knot_mean(self) -> Tensor:
        """``D x K``, just before any impulse."""
        knots = self.knots
        mean = torch.nn.functional.pad(knots.by_left_knot(self.values[:, 0] - self.jump), (0, 1))
        last = knots.timeline.last
        return mean.index_copy_(1, last, self.values[:, -1, last - 1 - knots.timeline.record[last]])

    @cached_property
    def node_mean(self) -> Tensor:
        return self._along(self.knots.basis).flatten(1)

    @cached_property
    def node_rate(self) -> Tensor:
        return (self._along(self.knots.slopes) / self.knots.width).flatten(1)

    @cached_property
    def sigma(self) -> SigmaPoints:
        return SigmaPoints(self.node_mean, self.node_covariance)

    @cached_property
    def at_rows(self) -> tuple[Tensor, Tensor]:
        """The state's mean and covariance at the observed rows."""
        return take(self.knot_mean, self.knots.row_knot), take(self.knot_covariance, self.knots.row_knot)

    def moved(self, step: Tensor, jump: Tensor | None = None) -> Estimate:
        """The same covariances around another mean.

        :param step: A change of ``values`` that is continuous at the knots.
        :param jump: Other jumps. Their difference from the old ones fades along each interval.
        """
        values = self.values + step
        if jump is not None and self.knots.kicks.numel():
            values = values + (jump - self.jump)[:, None] * (1 - self.knots.lobatto[:, None])
        other = Estimate(
            self.knots, values, self.jump if jump is None else jump, self.knot_covariance, self.node_covariance
        )
        other.__dict__["sigma"] = self.sigma.shifted(other.node_mean - self.node_mean)
        return other


@dataclass(frozen=True)
class GaussMarkov(Estimate):
    """The whole process.

    :ivar reference: ``D x D x I``.
    :ivar diffusion: ``D x D``, or a stack with one for each interval.
    :ivar pair_covariance: The joint covariance of each interval's two knots (``2D x 2D x I``).
    :ivar node_steering: Covariance of the drift's departure from the reference with the state (``D x D x n``).
    :ivar bridge: The reference's motion at the nodes.
    :ivar natural: The Jacobians, curvatures and observation precisions that the covariances were built from.
    """

    reference: Tensor
    diffusion: Tensor
    pair_covariance: Tensor
    node_steering: Tensor
    bridge: Bridge
    natural: tuple[Tensor, Tensor, Tensor]

    @cached_property
    def _steering_root(self) -> Tensor:
        """Maps a node's unit cubature point to the drift's departure from the reference there."""
        return mm(self.node_steering, t(self.sigma.whiten))

    @cached_property
    def posterior_drift(self) -> Tensor:
        """The posterior SDE's drift at the cubature points (``D x C x n``)."""
        linear = mm(self.reference[:, :, None], self.knots.by_interval(self.sigma.root)).flatten(2)
        return self.node_rate[:, None] + self.sigma.spread(linear + self._steering_root)

    @cached_property
    def remainder(self) -> Tensor:
        """Per interval, the exact KL from the reference SDE less its quadrature at the nodes.

        Before a precise observation the integrand of this KL is nearly singular. The rest of the
        dynamics term is smooth, so a few nodes and this remainder give all of it.
        """
        dim, innovation = len(self.reference), self.bridge.innovation
        cross = mm(self.pair_covariance, t(innovation))
        noise = mm(innovation, cross)
        joint = torch.cat(
            [torch.cat([self.pair_covariance[:dim, :dim], cross[:dim]], 1), torch.cat([t(cross[:dim]), noise], 1)]
        )
        given_start = stacks.diagonal(stacks.eliminate_(joint, 2 * dim))[dim:]
        exact = (0.5 * (stacks.diagonal(noise) - 1) - given_start.log()).sum(0)
        squares = stacks.apply(LocalDiffusion(self.diffusion).whiten, self._steering_root).square().sum((0, 1))
        return exact - 0.5 * (self.knots.weights * self.knots.by_interval(squares)).sum(0)

    def _fraction(self, times: Tensor, index: Tensor) -> Tensor:
        knots = self.knots
        return ((times - knots.timeline.times[knots.left[index]]) / knots.width[index]).clamp(0, 1)

    def _mean(self, index: Tensor, fraction: Tensor) -> tuple[Tensor, Tensor]:
        values, (basis, slopes) = take(self.values, index), lagrange_basis(self.knots.degree, fraction)
        return (values * basis.mT).sum(1), (values * slopes.mT).sum(1) / self.knots.width[index]

    def _diffusion(self, index: Tensor) -> Tensor:
        return self.diffusion if self.diffusion.dim() == 2 else take(self.diffusion, index)

    def _transition(self, index: Tensor, fraction: Tensor) -> tuple[Tensor, Tensor]:
        durations = fraction * self.knots.width[index]
        return transitions(take(self.reference, index), self._diffusion(index), durations, fraction.new_ones(1))

    def _bridge(self, index: Tensor, fraction: Tensor) -> Bridge:
        innovation, (flow_from, _) = take(self.bridge.innovation, index), self._transition(index, 1 - fraction)
        return Bridge.between(innovation, *self._transition(index, fraction), flow_from)

    def moments(self, times: Tensor, record: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The mean and covariance at any times, just before any impulse there, and their time derivatives."""
        index = self.knots.interval(times, record)
        fraction = self._fraction(times, index)
        covariance, steering = (
            part[:, :, 0] for part in self._bridge(index, fraction).moments(take(self.pair_covariance, index))
        )
        growth = mm(take(self.reference, index), covariance) + stacks.apply(self._diffusion(index), steering)
        mean, rate = self._mean(index, fraction)
        mean = mean - take(self.jump, index) * (fraction < 1e-9)
        return mean, covariance, rate, plus_transpose(growth) + stacks.as_stack(self._diffusion(index))

    def chain(self, times: Tensor, record: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """At sorted times that include every knot: the mean, the covariance, and that of each with the next."""
        knots, dim = self.knots, len(self.reference)
        if len(times) == len(knots):
            cross = torch.nn.functional.pad(knots.by_left_knot(self.pair_covariance[:dim, dim:]), (0, 1))
            return self.knot_mean, self.knot_covariance, cross
        index = knots.interval(times, record)
        here, following = self._fraction(times, index), self._fraction(times.roll(-1), index)
        within = record.roll(-1) == record
        within[-1] = False
        following = following.where(within, here)
        first, second, pair = (
            self._bridge(index, here),
            self._bridge(index, following),
            take(self.pair_covariance, index),
        )
        cross = mm(first.noise, t(self._transition(index, following - here)[0])) - mm(
            first.explained, t(second.explained)
        )
        cross = cross + mm(mm(first.state, pair[:, :, None]), t(second.state))
        mean = self._mean(index, here)[0] - take(self.jump, index) * (here < 1e-9)
        return mean, first.moments(pair)[0][:, :, 0], cross[:, :, 0] * within

    def resample(self, knots: Knots) -> Estimate:
        """The process's moments at other knots of the same batch."""
        line = knots.timeline
        nearest = self.knots.nearest(line.times, line.record)
        covariance, new = take(self.knot_covariance, nearest), self.knots.timeline.times[nearest] != line.times
        if new.any():
            covariance[..., new] = self.moments(line.times[new], line.record[new])[1]
        # The knots' covariances stand in for the nodes between them, which is close enough to linearise around.
        nodes = knots.interpolate(covariance, knots.fractions).flatten(2)
        record = knots.record.repeat(knots.degree + 1)
        index = self.knots.interval(knots.times_at(knots.lobatto.clamp(1e-3, 1 - 1e-3)).flatten(), record)
        values = self._mean(index, self._fraction(knots.times_at(knots.lobatto).flatten(), index))[0]
        jump = take(self.jump, index[: len(knots.width)]) * knots.kicks.any(0)
        if (anchors := self.knots.anchors) is not None:
            knots = knots.with_anchors(anchors._replace(points=take(anchors.points, index[: len(knots.width)])))
        return Estimate(knots, values.unflatten(1, (knots.degree + 1, -1)), jump, covariance, nodes)

    def with_rows(self, rows: Rows) -> GaussMarkov:
        """The same process, with other values at the observed rows."""
        return replace(self, knots=self.knots.with_rows(rows))
