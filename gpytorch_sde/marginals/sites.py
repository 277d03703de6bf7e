"""The objective at a Gauss-Markov posterior, and its local quadratic picture."""

from __future__ import annotations

from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..numerics.linalg import gaussian_kl, sum_by
from .gauss_markov import Estimate, GaussMarkov
from .system import System


class Sites(NamedTuple):
    """The model linearised around a posterior: at the nodes (``I x Q x ...``) and at the knots (``K x ...``)."""

    drift: Tensor  # expected value
    jacobian: Tensor  # expected Jacobian
    pull: Tensor  # gradient of what the linearisation leaves out: nonlinearity and the GP's variance
    curvature: Tensor  # its Hessian
    data_gradient: Tensor
    data_precision: Tensor
    unexplained: Tensor | None = None  # the integral of the covariance of what it leaves out (D x D)


class Costs(NamedTuple):
    """The terms of the negative bound that belong to records (``B`` each)."""

    observation: Tensor
    initial: Tensor
    dynamics: Tensor

    @property
    def total(self) -> Tensor:
        return self.observation + self.initial + self.dynamics


def _data_sites(system: System, estimate: Estimate) -> list[Tensor]:
    knots = estimate.knots
    parts = system.observations.sites(*estimate.rows)
    return [system.data_weight * sum_by(knots.row_knot, part, len(knots)) for part in parts]


@torch.no_grad()
def linearize(system: System, estimate: Estimate, previous: Sites | None = None) -> Sites:
    """Sites from the drift's mean alone. Pull and curvature are those of ``previous``, or zero."""
    sigma = estimate.sigma
    drift, jacobian = sigma.linearize(system.drift.mean(sigma.points, estimate.knots.controls[:, :, None]))
    rest = (torch.zeros_like(drift), torch.zeros_like(jacobian)) if previous is None else previous[2:4]
    return Sites(drift, jacobian, *rest, *_data_sites(system, estimate))


def posterior_drift(path: GaussMarkov) -> Tensor:
    """The posterior SDE's drift at the cubature points (``I x Q x C x D``)."""
    sigma = path.sigma
    return path.node_rate[:, :, None] + sigma.spread(path.reference[:, None] @ sigma.root + path.steering_root)


def score(system: System, path: GaussMarkov, backward: bool = False) -> tuple[Costs, Sites]:
    """Evaluate the objective, and linearise around the path.

    :param backward: Also accumulate the gradient of the total cost in the model's parameters.
    """
    knots, sigma, count = path.knots, path.sigma, len(path.knots.batch)
    target = posterior_drift(path)
    with torch.enable_grad():
        points = sigma.points.detach().requires_grad_()
        precision = system.precision.requires_grad_()
        precision.retain_grad()
        drift, trace = system.drift.mean_and_trace(points, knots.controls[:, :, None], precision)
        mismatch = target - drift
        force = mismatch @ system.precision
        weights = knots.weights[..., None] * sigma.weights
        dynamics = 0.5 * (weights * (torch.linalg.vecdot(force, mismatch) + trace)).sum((-2, -1))
        first = knots.timeline.first
        costs = Costs(
            -system.data_weight * sum_by(knots.row_record, system.observations.expected_log_prob(*path.rows), count),
            gaussian_kl(path.knot_mean[first], path.knot_covariance[first], system.initial_mean, system.initial_root),
            sum_by(knots.record, dynamics + path.remainder, count),
        )
        force = force.detach()
        if backward:
            # At fixed marginals the posterior drift holds the term A grad(log q) / 2, which moves with A.
            coupling = (knots.weights[..., None, None] * (sigma.slope(force) @ sigma.whiten)).sum((0, 1))
            (costs.total.sum() - 0.5 * (coupling * system.diffusion).sum()).backward(retain_graph=True)
            gradient = cast(Tensor, points.grad)
        else:
            (gradient,) = torch.autograd.grad(dynamics.sum(), points, materialize_grads=True)
    with torch.no_grad():
        expected, jacobian = sigma.linearize(drift)
        pull, curvature = sigma.pull_back(gradient / weights[..., None] + force @ jacobian)
        sites = Sites(expected, jacobian, pull, curvature, *_data_sites(system, path))
        half_covariance = precision.grad  # of the GP, integrated
        if half_covariance is not None:
            rest = (drift - expected[:, :, None] - sigma.spread(jacobian @ sigma.root)).flatten(0, -2)
            unexplained = 2 * half_covariance + (rest.mT * weights.flatten()) @ rest
            sites = sites._replace(unexplained=unexplained)
    return Costs(*(cost.detach() for cost in costs)), sites
