"""A Gauss-Markov process that is held at knots and has closed-form moments between them.

Within an interval the mean is a polynomial, and the deviation from it is the bridge of a linear SDE
``dx = J x dt + G dW``, whose matrix ``J`` is called the interval's reference.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.linalg import eye_like, inverse_root, log_diagonal_sum, symmetrize
from ..numerics.linear_sde import transitions
from ..numerics.quadrature import SigmaPoints, lagrange_basis
from .base import StateMoments
from .knots import Knots


class Bridge(NamedTuple):
    """The reference's transitions over whole intervals (``I x 1 x D x D``) and to ``Q`` points inside each."""

    flow: Tensor
    whiten: Tensor  # the inverse root of the noise over the whole interval
    flow_to: Tensor  # from the interval's start to the point
    noise_to: Tensor
    flow_from: Tensor  # from the point to the interval's end

    @classmethod
    def at_nodes(cls, knots: Knots, reference: Tensor, diffusion: Tensor) -> Bridge:
        fractions = torch.nn.functional.pad(knots.fractions, (0, 1), value=1.0)
        flow, noise = transitions(reference, diffusion, knots.width, fractions)
        inner = flow[:, :-1].contiguous()
        return cls(flow[:, -1:], inverse_root(noise[:, -1:]), inner, noise[:, :-1].contiguous(), inner.flip(1))

    @property
    def innovation(self) -> Tensor:
        """Maps an interval's two knots to its whitened noise (``I x D x 2D``)."""
        return torch.cat([-self.whiten @ self.flow, self.whiten], -1)[:, 0]

    def maps(self) -> tuple[Tensor, Tensor, Tensor]:
        """The gain of the whitened noise on the drift, and two ``D x 2D`` maps of the knots for each point.

        The first gives the expected state, and the second the expected departure from the reference
        drift, divided by the diffusion.
        """
        gain = (self.whiten @ self.flow_from).mT
        steering = gain @ self.innovation[:, None]
        state = self.noise_to @ steering
        state[..., : self.flow.size(-1)] += self.flow_to
        return gain, state, steering

    def moments(self, maps: tuple[Tensor, Tensor, Tensor], pair: Tensor) -> tuple[Tensor, Tensor]:
        """Given the knots' covariance (``I x 2D x 2D``): the state's, and its covariance with the steering."""
        gain, state, steering = maps
        explained = self.noise_to @ gain
        shared = (state.flatten(1, 2) @ pair).unflatten(1, state.shape[1:3]).mT
        covariance = self.noise_to - explained @ explained.mT + state @ shared
        return symmetrize(covariance), steering @ shared - gain @ explained.mT


@dataclass(frozen=True)
class Estimate:
    """Enough of a posterior to linearise the model around.

    :ivar values: The mean at ``knots.mean_times`` (``I x degree + 1 x D``).
    """

    knots: Knots
    values: Tensor
    knot_covariance: Tensor
    node_covariance: Tensor

    @cached_property
    def knot_mean(self) -> Tensor:
        return self.knots.at_knots(self.values)

    @cached_property
    def node_mean(self) -> Tensor:
        return self.knots.basis @ self.values

    @cached_property
    def node_rate(self) -> Tensor:
        return self.knots.slopes @ self.values / self.knots.width[:, None, None]

    @cached_property
    def sigma(self) -> SigmaPoints:
        return SigmaPoints(self.node_mean, self.node_covariance)

    def with_mean(self, values: Tensor) -> Estimate:
        """The same covariances around another mean."""
        moved = Estimate(self.knots, values, self.knot_covariance, self.node_covariance)
        moved.__dict__["sigma"] = self.sigma.shifted(moved.node_mean - self.node_mean)
        return moved

    @property
    def rows(self) -> tuple[Tensor, Tensor | None, Tensor, Tensor]:
        """The observed values, their known noise, and the state's mean and covariance there."""
        knots = self.knots
        return knots.values, knots.noise, self.knot_mean[knots.row_knot], self.knot_covariance[knots.row_knot]


@dataclass(frozen=True)
class GaussMarkov(Estimate):
    """The whole process.

    :ivar pair_covariance: The joint covariance of each interval's two knots (``I x 2D x 2D``).
    :ivar node_steering: Covariance of the state with the drift's departure from the reference (``I x Q x D x D``).
    :ivar bridge: The reference's transitions to the nodes.
    :ivar natural: The Jacobians, curvatures and observation precisions that the covariances were built from.
    """

    reference: Tensor
    diffusion: Tensor
    pair_covariance: Tensor
    node_steering: Tensor
    bridge: Bridge
    natural: tuple[Tensor, Tensor, Tensor]

    @cached_property
    def steering_root(self) -> Tensor:
        """Maps a node's unit cubature point to the drift's departure from the reference there."""
        return self.node_steering @ self.sigma.whiten.mT

    @cached_property
    def remainder(self) -> Tensor:
        """Per interval, the exact KL from the reference SDE less its quadrature at the nodes.

        Before a precise observation the integrand of this KL is nearly singular. The rest of the
        dynamics term is smooth, so a few nodes and this remainder give all of it.
        """
        dim = self.reference.size(-1)
        innovation = self.bridge.innovation
        change = torch.cat([eye_like(innovation)[:dim].expand_as(innovation), innovation], 1)
        root = torch.linalg.cholesky(change @ self.pair_covariance @ change.mT)[:, dim:]
        exact = 0.5 * (root.square().sum((-2, -1)) - dim) - log_diagonal_sum(root[..., dim:])
        whitened = self.steering_root.mT @ inverse_root(self.diffusion).mT
        return exact - 0.5 * (self.knots.weights * whitened.square().sum((-2, -1))).sum(-1)

    def _locate(self, times: Tensor, record: Tensor) -> tuple[Tensor, Tensor]:
        knots = self.knots
        index = knots.interval(times, record)
        return index, ((times - knots.timeline.times[knots.left[index]]) / knots.width[index]).clamp(0, 1)

    def _mean(self, index: Tensor, fraction: Tensor) -> tuple[Tensor, Tensor]:
        mean, slope = (torch.stack(lagrange_basis(self.knots.degree, fraction), 1) @ self.values[index]).unbind(1)
        return mean, slope / self.knots.width[index, None]

    def moments(self, times: Tensor, record: Tensor) -> StateMoments:
        index, fraction = self._locate(times, record)
        width, reference = self.knots.width[index], self.reference[index]
        one = fraction.new_ones(1)
        bridge = Bridge(
            self.bridge.flow[index],
            self.bridge.whiten[index],
            *transitions(reference, self.diffusion, fraction * width, one),
            transitions(reference, self.diffusion, (1 - fraction) * width, one)[0],
        )
        covariance, steering = (part[:, 0] for part in bridge.moments(bridge.maps(), self.pair_covariance[index]))
        growth = 2 * symmetrize(reference @ covariance + self.diffusion @ steering) + self.diffusion
        mean, rate = self._mean(index, fraction)
        return StateMoments(mean, covariance, rate, growth)

    def resample(self, knots: Knots) -> Estimate:
        """The process's moments at other knots of the same batch."""
        ends = self.moments(knots.timeline.times, knots.timeline.record)
        # The knots' covariances stand in for the nodes between them, which is close enough to linearise around.
        weights = knots.fractions[:, None, None]
        nodes = (1 - weights) * ends.covariance[knots.left, None] + weights * ends.covariance[knots.right, None]
        times = knots.mean_times
        values = self._mean(*self._locate(times.flatten(), knots.record.repeat_interleave(times.size(1))))[0]
        return Estimate(knots, values.unflatten(0, times.shape), ends.covariance, nodes)
