"""Improving a Gauss-Markov posterior under a fixed model. Each record's step is kept only if its cost falls."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics import stacks
from ..numerics.failures import may_fail
from ..numerics.linalg import sum_by
from ..numerics.memory import require_memory
from .gauss_markov import Estimate, GaussMarkov
from .knots import Knots, Order
from .sites import Sites, linearize, score
from .system import System
from .updates import MeanHessian, advance, build, mean_gradient, natural_parameters, with_jumps

ORDER = Order(degree=3, nodes=3, resolution=1.5)  # of sixth order at the knots, and the cheapest that is accurate

_MAX_PIECES = 4096
_SLACK = 0.2  # so that a small change of the dynamics does not split the knots again
_WORTH_COARSENING = 0.75
_SMALLEST_STEP = 5e-4
SHORT_STEP = 0.2  # The second pass is not damped, so it can spoil a step however short that is.
_HALVINGS = 8


class Inferred(NamedTuple):
    """A posterior, each record's cost under it, and what each gained per knot in its last step."""

    path: GaussMarkov
    cost: Tensor
    last_gain: Tensor


def require_room(system: System, intervals: int, order: Order) -> None:
    """Refuse knots whose working tensors cannot fit in memory."""
    dim, size = system.size, system.drift.features.size
    per_node = 60 * dim**2 + 6 * order.degree * dim**2 + 5 * max(2 * dim, 7) * (size + 3 * dim)
    require_memory(
        8 * intervals * order.nodes * per_node,
        f"Inferring {dim} states over {intervals:,} intervals with {size} inducing points",
        "Lower state_dim, the number of inducing points, the batch size or the marginal's window.",
    )


def constant(knots: Knots, mean: Tensor, covariance: Tensor) -> Estimate:
    """The same Gaussian at all times."""
    count = len(knots.width)
    return Estimate(
        knots,
        mean.detach()[:, None, None].repeat(1, knots.degree + 1, count),
        mean.new_zeros(len(mean), count),
        covariance[..., None].expand(-1, -1, len(knots)),
        covariance[..., None].expand(-1, -1, knots.weights.numel()),
    )


def _mean_cost(system: System, estimate: Estimate, sites: Sites) -> Tensor:
    """The part of each record's cost that :func:`~.sites.linearize` sees and that depends on the mean."""
    knots, count = estimate.knots, len(estimate.knots.batch)
    dynamics = 0.5 * knots.weights.flatten() * (system.whiten @ (estimate.node_rate - sites.drift)).square().sum(0)
    data = system.data_weight * system.observations.at(knots.rows).expected_log_prob(*estimate.at_rows)
    mean, root = system.initial(knots.batch)
    offset = (estimate.knot_mean[:, knots.timeline.first] - mean).mT[..., None]
    start = torch.linalg.solve_triangular(stacks.to_batch(root), offset, upper=False)
    return (
        sum_by(knots.node_record, dynamics, count)
        - sum_by(knots.row_record, data, count)
        + 0.5 * start.square().sum((1, 2))
    )


@torch.no_grad()
def settle(system: System, estimate: Estimate, steps: int = 1) -> GaussMarkov:
    """Gauss-Newton steps for the mean under the drift's mean alone, then the covariances for where they end.

    For a linear Gaussian model one step is exact.
    """
    estimate = with_jumps(system, estimate)
    knots, sites = estimate.knots, linearize(system, estimate)
    cost = _mean_cost(system, estimate, sites) if steps else None
    for _ in range(steps):
        step = MeanHessian(system, knots, sites).step(mean_gradient(system, estimate, sites))
        size = torch.ones_like(knots.batch.span)
        for halving in range(_HALVINGS + 1):
            trial = estimate.moved(step * size[knots.record])
            trial_cost = torch.full_like(size, torch.inf)
            with may_fail("a step of the smoother"):
                trial_sites = linearize(system, trial)
                trial_cost = _mean_cost(system, trial, trial_sites)
            assert cost is not None
            worse = ~(trial_cost <= cost + 1e-9 * cost.abs()) & (size > 0)
            if not worse.any():
                break
            size = size.where(~worse, size / 3 if halving < _HALVINGS - 1 else 0.0)
        if not trial_cost.isfinite().all():
            raise torch.linalg.LinAlgError("The model is not finite at the states that the smoother starts from.")
        estimate, sites, cost = trial, trial_sites, trial_cost
    return build(system, estimate, natural_parameters(sites))


def pieces_needed(path: GaussMarkov, order: Order, most: int = _MAX_PIECES) -> tuple[Knots, Tensor, Tensor]:
    """The path's knots before any were added, how many pieces each of their intervals has, and how many it needs."""
    knots = path.knots
    base = knots.base or knots
    rate, have = stacks.spectral_radius(path.reference), torch.ones_like(base.left)
    if base is not knots:
        owner = base.interval(knots.node_times[: len(knots.width)], knots.record)
        rate, have = torch.zeros_like(base.width).scatter_reduce(0, owner, rate, "amax"), owner.bincount()
    need = (rate * base.width / order.resolution - _SLACK).ceil().clamp_min(1).minimum(most * have).long()
    return base, have, need


@torch.no_grad()
def refine(system: System, path: GaussMarkov, most: int = _MAX_PIECES, budget: float = torch.inf) -> GaussMarkov:
    """Subdivide the intervals in which the dynamics are too fast, and undo that where they no longer are.

    :param most: The largest factor by which an interval's pieces may grow.
    :param budget: The most pieces that the intervals may have on average.
    """
    base, have, need = pieces_needed(path, path.knots.order, most)
    if need.sum() > budget * len(need):
        need = need.minimum((budget * base.width / base.width.mean()).round().clamp_min(1).long())
    if (need <= have).all() and need.sum() > _WORTH_COARSENING * have.sum():
        return path
    require_room(system, int(need.sum()), base.order)
    return settle(system, path.resample(base.split(need).with_rows(path.knots.rows)))


@torch.no_grad()
def converge(
    system: System, path: GaussMarkov, iterations: int, tolerance: Tensor | float, only: Tensor | None = None
) -> Inferred:
    """Improve every record until a step gains less than ``tolerance`` per knot.

    Each record has its own step size, so its result does not depend on the others in the batch.

    :param only: The records to improve (``B``), if not all.
    """
    costs, sites = score(system, path)
    if not costs.total.isfinite().all():
        raise torch.linalg.LinAlgError("The bound is not finite at the states that the smoother starts from.")
    counts = path.knots.timeline.counts
    cost, slack = costs.total, tolerance * counts
    size, last_gain = torch.ones_like(cost) if only is None else only.to(cost), torch.zeros_like(cost)
    for _ in range(iterations):
        while True:
            gain = torch.full_like(cost, -torch.inf)
            with may_fail("a step of the smoother"):
                trial = advance(system, path, size, (system, sites), passes=2, once=size < SHORT_STEP)
                costs, trial_sites = score(system, trial)
                gain = (cost - costs.total).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
            last_gain = (gain.abs() / counts).where(size > 0, last_gain)
            worse = (gain < -0.1 * slack) & (size > 0)
            if not worse.any():
                break
            size = torch.where(worse, 0.3 * size, size)
            size = size.where(size > _SMALLEST_STEP, 0.0)
            if not size.any():
                return Inferred(path, cost, last_gain)
        path, sites, cost = trial, trial_sites, costs.total
        size = (1.5 * size).clamp_max(1.0).where(gain > slack * size, 0.0)
        if not size.any():
            break
    return Inferred(path, cost, last_gain)
