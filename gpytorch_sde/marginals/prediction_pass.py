"""What the earlier rows alone say of the states, under a drift that is linearised along a smoothed path."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..numerics import stacks
from ..numerics.kalman import Chain, Kalman
from ..numerics.quadrature import SigmaPoints
from .gauss_markov import GaussMarkov
from .local_diffusion import Anchors
from .sites import data_sites
from .system import System
from .updates import build


def linearized_transitions(system: System, path: GaussMarkov) -> tuple[Tensor, Tensor, Tensor]:
    """Return the flow, the shift and the noise of a :class:`Chain` over the path's knots.

    The path's own pull on each interval, which the data cause, is taken out: what is left is where the drift leads.
    """
    knots, dim, bridge = path.knots, system.size, path.bridge
    colour = stacks.from_batch(torch.linalg.inv(stacks.to_batch(bridge.innovation[:, dim:])))
    flow, (opening, closing) = -stacks.mm(colour, bridge.innovation[:, :dim]), knots.ends(path.knot_mean)
    push = path.node_rate - path.sigma.project(system.drift.mean(path.sigma.points, knots.inputs[:, None]))[0]
    pushed = stacks.mv(colour, stacks.mv(bridge.carry, knots.weights * knots.by_interval(push)).sum(1))
    mean, root = system.initial(knots.batch)

    def by_knot(stack: Tensor, start: Tensor | float) -> Tensor:
        stack = torch.nn.functional.pad(knots.by_left_knot(stack), (1, 0))
        stack[..., knots.timeline.first] = start
        return stack

    return (
        by_knot(flow, 0.0),
        by_knot(closing - pushed - stacks.mv(flow, opening), mean),
        by_knot(stacks.mm(colour, stacks.t(colour)), stacks.mm(root, stacks.t(root))),
    )


def _as_observations(system: System, path: GaussMarkov) -> tuple[Tensor, Tensor]:
    """Return the slope and the values of unit Gaussian observations that have the data's sites at the knots."""
    gradient, precision = data_sites(system, path)
    values, vectors = torch.linalg.eigh(stacks.to_batch(precision))
    scale, axes = values.clamp_min(0).sqrt().mT, stacks.t(stacks.from_batch(vectors))
    pull = (stacks.mv(axes, gradient) / scale).where(scale > 1e-6 * scale.amax(0), 0.0)
    return scale[:, None] * axes, scale * stacks.mv(axes, path.knot_mean) - pull


@torch.no_grad()
def anchored(system: System, path: GaussMarkov) -> GaussMarkov:
    """Return the path under a diffusion that varies, taken at the states predicted for the middle of each interval."""
    if system.variation is None:
        return path
    knots, dim = path.knots, system.reader.state_dim
    kalman = Kalman(Chain(*linearized_transitions(system, path), *_as_observations(system, path)))
    mean = knots.ends(kalman.mean)[0] + path.jump + knots.ends(kalman.predicted_mean)[1]
    covariance = knots.ends(kalman.covariance)[0] + knots.ends(kalman.predicted_covariance)[1]
    sigma = SigmaPoints(mean[:dim] / 2, covariance[:dim, :dim] / 2)
    controls = knots.shares @ knots.by_interval(knots.inputs[: system.reader.layout.control_dim])
    points = torch.cat([sigma.points, controls[:, None].expand(-1, len(sigma.weights), -1)])
    return build(system, replace(path, knots=knots.with_anchors(Anchors(points, sigma.weights))), path.natural)
