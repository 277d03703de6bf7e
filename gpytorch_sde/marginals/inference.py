"""Finding the best Gauss-Markov posterior of a batch under a fixed model."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..data.batch import Batch
from ..numerics.linalg import spectral_radius
from ..numerics.memory import require_memory
from .gauss_markov import Estimate, GaussMarkov
from .knots import Knots, Order
from .sites import linearize, score
from .system import System
from .updates import advance, solve

ORDER = Order(degree=3, nodes=3, resolution=1.5)  # of sixth order, and the cheapest that is accurate

_WARM_UP = (1.0, 0.1, 1e-2, 1e-3, 1e-4)
_MAX_PIECES = 4096
_SLACK = 0.2  # so that a small change of the dynamics does not split the knots again
_WORTH_COARSENING = 0.75
_LONG_RECORD = 1e5  # knots
_SMALLEST_STEP = 0.01


def require_room(system: System, intervals: int, order: Order) -> None:
    """Refuse knots whose working tensors cannot fit in memory."""
    dim, features = len(system.diffusion), system.drift.features.whiten
    per_node = (
        60 * dim**2 + 6 * order.degree * dim**2 + 5 * max(2 * dim, 7) * (len(features) * features.size(-1) + 3 * dim)
    )
    require_memory(
        8 * intervals * order.nodes * per_node,
        f"Inferring {dim} states over {intervals:,} intervals with {features.size(-1)} inducing points",
        "Lower state_dim, the number of inducing points, the batch size or the marginal's window.",
    )


def constant(knots: Knots, mean: Tensor, covariance: Tensor) -> Estimate:
    """The same Gaussian at all times."""
    count, nodes = knots.weights.shape
    return Estimate(
        knots,
        mean.expand(count, knots.degree + 1, -1),
        covariance.expand(len(knots), -1, -1),
        covariance.expand(count, nodes, -1, -1),
    )


def restart(system: System, estimate: Estimate) -> GaussMarkov:
    return solve(system, estimate, linearize(system, estimate))


def _pieces(path: GaussMarkov, order: Order, most: int) -> tuple[Knots, Tensor, Tensor]:
    """The path's knots before any were added, how many pieces each of their intervals has, and how many it needs."""
    knots = path.knots
    base = knots.base or knots
    owner = base.interval(knots.node_times[:, 0], knots.record)
    rate = torch.zeros_like(base.width).scatter_reduce(0, owner, spectral_radius(path.reference), "amax")
    have = owner.bincount()
    need = (rate * base.width / order.resolution - _SLACK).ceil().clamp_min(1).minimum(most * have).long()
    return base, have, need


@torch.no_grad()
def refine(system: System, path: GaussMarkov, most: int = _MAX_PIECES, shortest: float = 0.0) -> GaussMarkov:
    """Subdivide the intervals in which the dynamics are too fast, and undo that where they no longer are.

    :param most: The largest factor by which an interval's pieces may grow.
    :param shortest: No interval is split into pieces much shorter than this.
    """
    base, have, need = _pieces(path, path.knots.order, most)
    if shortest:
        need = need.minimum((base.width / shortest).round().clamp_min(1).long())
    if (need <= have).all() and need.sum() > _WORTH_COARSENING * have.sum():
        return path
    require_room(system, int(need.sum()), base.order)
    return restart(system, path.resample(base.split(need)))


@torch.no_grad()
def converge(
    system: System, path: GaussMarkov, iterations: int, tolerance: Tensor | float
) -> tuple[GaussMarkov, Tensor]:
    """Improve every record until it gains less than ``tolerance`` per knot. Returns the records' costs too.

    Each record has its own step size, so its result does not depend on the others in the batch.
    """
    costs, sites = score(system, path)
    cost, slack = costs.total, tolerance * path.knots.timeline.counts
    size = torch.ones_like(cost)
    for _ in range(iterations):
        while True:
            try:
                trial = advance(system, path, size, (system, sites), passes=2)
                costs, trial_sites = score(system, trial)
                gain = (cost - costs.total).nan_to_num(-torch.inf)
            except torch.linalg.LinAlgError:
                gain = torch.full_like(cost, -torch.inf)
            worse = (gain < -slack) & (size > 0)
            if not worse.any():
                break
            size = torch.where(worse, 0.3 * size, size)
            size = size.where(size > _SMALLEST_STEP, 0.0)
            if not size.any():
                return path, cost
        path, sites, cost = trial, trial_sites, costs.total
        size = (1.5 * size).clamp_max(1.0).where(gain > slack, 0.0)
        if not size.any():
            break
    return path, cost


def _warm_up(stages: list[System], estimate: Estimate, hurry: bool) -> GaussMarkov:
    for system in stages[:-1]:
        path = refine(system, restart(system, estimate))
        exact_data = system.observations.linear and system.observations.gaussian
        estimate = restart(system, path) if hurry and exact_data else converge(system, path, 2, 1e-2)[0]
    return refine(stages[-1], restart(stages[-1], estimate))


@torch.no_grad()
def polish(system: System, path: GaussMarkov, order: Order, iterations: int, tolerance: float) -> GaussMarkov:
    """Converge again with a finer representation of the path, and the more tightly the shorter a record is."""
    base, _, need = _pieces(path, order, _MAX_PIECES)
    require_room(system, int(need.sum()), order)
    knots = Knots(base.batch, base.timeline, order).split(need)
    return converge(
        system, restart(system, path.resample(knots)), iterations, tolerance * knots.timeline.counts / _LONG_RECORD
    )[0]


@torch.no_grad()
def infer(system: System, batch: Batch, iterations: int, tolerance: float, hurry: bool = False) -> GaussMarkov:
    """The posterior of records about which nothing is known yet.

    It starts with a large diffusion, so that the states follow the data, and lowers it. A nonlinear
    emission can map several states to one value, so there a second start lets the states follow the
    dynamics and raises the weight of the data; each record keeps the better of the two.

    :param hurry: Take the steps of the warm-up without checking that they help.
    """
    knots, dim = Knots.of(batch, ORDER), len(system.diffusion)
    require_room(system, len(knots), ORDER)
    centre, scale = (part[:dim] for part in system.drift.region())
    vague = torch.diag(scale.square())
    wander = vague * spectral_radius(system.drift.typical_jacobian())
    ratio = float((wander * system.precision).sum()) / dim
    stages = [replace(system, diffusion=system.diffusion + level * wander) for level in _WARM_UP if level * ratio > 3]

    def run(stages: list[System], start: Estimate) -> tuple[GaussMarkov, Tensor]:
        path, cost = converge(system, _warm_up([*stages, system], start, hurry), iterations, tolerance)
        finer = refine(system, path)
        return (path, cost) if finer is path else converge(system, finer, iterations, tolerance)

    path, cost = run(stages, constant(knots, centre, vague / dim))
    if system.observations.linear:
        return path
    stages = [replace(system, data_weight=level / 10) for level in reversed(_WARM_UP)]
    other, other_cost = run(stages, constant(knots, system.initial_mean, vague / 100))
    better = other_cost < cost
    if better.all() or not better.any():
        return other if better.all() else path
    first, second = path.resample(path.knots), other.resample(path.knots)
    interval, knot = better[path.knots.record, None, None], better[path.knots.timeline.record, None, None]
    merged = Estimate(
        path.knots,
        second.values.where(interval, first.values),
        second.knot_covariance.where(knot, first.knot_covariance),
        second.node_covariance.where(interval[..., None], first.node_covariance),
    )
    return run([], merged)[0]
