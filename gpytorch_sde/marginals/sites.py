"""The objective at a Gauss-Markov posterior, and its local quadratic picture."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..drift.basis import POINTS_AT_ONCE
from ..drift.features import Evaluation
from ..numerics import stacks
from ..numerics.linalg import sum_by
from .bound import Nodes, dynamics_kl, initial_kl
from .gauss_markov import Estimate, GaussMarkov
from .system import System


class Sites(NamedTuple):
    """The model linearised around a posterior, at the ``n`` nodes and the ``K`` knots.

    :ivar drift: The expected drift (``D x n``).
    :ivar jacobian: Its expected Jacobian (``D x D x n``).
    :ivar gradient: The gradient in the mean of the cost that this linearisation leaves out, which is the drift's
        nonlinearity and the GP's variance (``D x n``).
    :ivar curvature: That cost's Hessian (``D x D x n``).
    :ivar data_gradient: The gradient of the observations' cost (``D x K``).
    :ivar data_precision: Its Hessian (``D x D x K``).
    """

    drift: Tensor
    jacobian: Tensor
    gradient: Tensor
    curvature: Tensor
    data_gradient: Tensor
    data_precision: Tensor


class Costs(NamedTuple):
    """The terms of the negative bound that belong to records (``B`` each)."""

    observation: Tensor
    initial: Tensor
    dynamics: Tensor

    @property
    def total(self) -> Tensor:
        return self.observation + self.initial + self.dynamics


def data_sites(system: System, estimate: Estimate) -> list[Tensor]:
    knots = estimate.knots
    parts = system.observations.at(knots.rows).sites(*estimate.at_rows)
    return [system.data_weight * stacks.sum_at(knots.row_knot, part, len(knots)) for part in parts]


@torch.no_grad()
def linearize(system: System, estimate: Estimate, previous: Sites | None = None) -> Sites:
    """Sites from the drift's mean alone. Gradient and curvature are those of ``previous``, or zero."""
    sigma = estimate.sigma
    drift, jacobian = sigma.linearize(system.drift.mean(sigma.points, estimate.knots.inputs[:, None]))
    rest = (torch.zeros_like(drift), torch.zeros_like(jacobian)) if previous is None else previous[2:4]
    return Sites(drift, jacobian, *rest, *data_sites(system, estimate))


def nodes_of(system: System, path: GaussMarkov) -> Nodes:
    """The path's nodes, as functions of the model's parameters at fixed marginals.

    The posterior drift holds the term ``A grad(log q) / 2``, and the mean holds the impulses' jumps.
    """
    knots, sigma = path.knots.differentiable(), path.sigma
    states, drift = sigma.points, path.posterior_drift
    if (diffusion := system.local(knots.anchors).covariance).requires_grad:
        drift = drift - 0.5 * stacks.apply(diffusion - path.diffusion, sigma.spread(stacks.t(sigma.whiten)))
    if (jumps := system.impulse_gain @ knots.kicks).requires_grad:
        change = (jumps - jumps.detach())[:, None]
        states = states + (change * (1 - knots.fractions[:, None])).flatten(1)[:, None]
        drift = drift - (change / knots.width).expand(-1, len(knots.fractions), -1).flatten(1)[:, None]
    return Nodes(states, drift, knots.inputs, sigma.weights[:, None] * knots.weights.flatten())


def record_costs(system: System, path: GaussMarkov, dynamics: Tensor) -> Costs:
    """All terms for each record, given each node's share of the dynamics term."""
    knots, count, first = path.knots, len(path.knots.batch), path.knots.timeline.first
    observation = system.observations.at(knots.rows).expected_log_prob(*path.at_rows)
    return Costs(
        -system.data_weight * sum_by(knots.row_record, observation, count),
        initial_kl(system, knots.batch, path.knot_mean[:, first], path.knot_covariance[..., first]),
        sum_by(knots.record, knots.by_interval(dynamics).sum(0) + path.remainder, count),
    )


@torch.no_grad()
def sites_from(system: System, path: GaussMarkov, nodes: Nodes, drift: Tensor, gradient: Tensor) -> Sites:
    """Sites from the drift's mean at the nodes' states, and the dynamics term's gradient in those states."""
    expected, jacobian = path.sigma.linearize(drift)
    force = stacks.apply(system.local(path.knots.anchors).precision, nodes.drift - drift)
    left_out = gradient / nodes.weights + stacks.mm(stacks.t(jacobian), force)
    return Sites(expected, jacobian, *path.sigma.pull_back(left_out), *data_sites(system, path))


def _dynamics(system: System, nodes: Nodes, precision: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    with torch.enable_grad():
        nodes = nodes._replace(states=nodes.states.detach().requires_grad_())
        prior: Evaluation = nodes.prior(system)
        cost, drift = dynamics_kl(system, nodes, precision, prior)
        if not cost.requires_grad:  # a drift that is the same everywhere
            return cost, drift, torch.zeros_like(drift)
        (gradient,) = torch.autograd.grad(cost.sum(), nodes.states, materialize_grads=True)
    return cost.detach(), drift.detach(), gradient


@torch.no_grad()
def score(system: System, path: GaussMarkov) -> tuple[Costs, Sites]:
    """Evaluate the objective, and linearise around the path."""
    nodes = Nodes(*(part.detach() for part in nodes_of(system, path)))
    local, size, results = system.local(path.knots.anchors), POINTS_AT_ONCE // len(nodes.weights), []
    at_nodes = local.precision.repeat(1, 1, len(path.knots.fractions)) if local.varies else None
    for first in range(0, nodes.weights.size(-1), size):
        piece = slice(first, first + size)
        precision = local.precision if at_nodes is None else at_nodes[..., piece]
        results.append(_dynamics(system, Nodes(*(part[..., piece] for part in nodes)), precision))
    cost, drift, gradient = (torch.cat(parts, -1) for parts in zip(*results, strict=True))
    return record_costs(system, path, cost), sites_from(system, path, nodes, drift, gradient)
