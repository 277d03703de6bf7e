"""Improving a Gauss-Markov posterior under a fixed model. Each record's step is kept only if its cost falls."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any, NamedTuple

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
_NEGLIGIBLE_ERROR = 0.01  # of the mean between knots, in posterior standard deviations
_MOST_FOR_ACCURACY = 4.0  # pieces of one interval at a time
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
    mismatch = stacks.apply(system.local(knots.anchors).whiten, estimate.node_rate - sites.drift)
    dynamics = 0.5 * knots.weights.flatten() * mismatch.square().sum(0)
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
def descend(system: System, estimate: Estimate, steps: int) -> tuple[Estimate, Sites]:
    """Gauss-Newton steps for the mean under the drift's mean alone, and the linearisation where they end."""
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
    return estimate, sites


@torch.no_grad()
def settle(system: System, estimate: Estimate, steps: int = 1) -> GaussMarkov:
    """:func:`descend`, and then the best covariances there. For a linear Gaussian model one step is exact."""
    estimate, sites = descend(system, estimate, steps)
    return build(system, estimate, natural_parameters(sites))


def _roughness(path: GaussMarkov) -> Tensor:
    """Each interval's width over the one at which the cubic mean's error would be negligible.

    The first Legendre coefficient that a cubic lacks is about ``J h / 14`` times its last, so it grows as ``h^4``.
    """
    knots = path.knots
    third = stacks.mv(path.values, path.values.new_tensor([-4.0, 8.0, -8.0, 4.0])[:, None] / 15)
    middle = knots.by_interval(path.sigma.whiten)[:, :, len(knots.fractions) // 2]
    error = stacks.mv(middle, stacks.mv(path.reference, third)).abs().amax(0) * knots.width / 14
    return (error / _NEGLIGIBLE_ERROR).pow(0.25).clamp_max(_MOST_FOR_ACCURACY)


def pieces_needed(path: GaussMarkov, order: Order, sharp: bool = False) -> tuple[Knots, Tensor, Tensor]:
    """The path's knots before any were added, how many pieces each of their intervals has, and how many it needs.

    :param sharp: Also ask that the mean be accurate between the knots, which the bound's value hardly needs.
    """
    knots = path.knots
    base = knots.base or knots
    density, have = stacks.spectral_radius(path.reference) / order.resolution, torch.ones_like(base.left)
    if sharp:
        density = density.maximum(_roughness(path) / knots.width)
    if base is not knots:
        owner = base.interval(knots.node_times[: len(knots.width)], knots.record)
        density, have = torch.zeros_like(base.width).scatter_reduce(0, owner, density, "amax"), owner.bincount()
    return base, have, density * base.width


def whole_pieces(need: Tensor, have: Tensor, most: int = _MAX_PIECES) -> Tensor:
    """The pieces to split into, which are at most ``most`` times as many as there are."""
    return (need - _SLACK).ceil().clamp_min(1).minimum(most * have).long()


def respaced(
    system: System,
    path: GaussMarkov,
    most: int = _MAX_PIECES,
    budget: float = torch.inf,
    sharp: bool = False,
    tolerated: float = 1.0,
) -> Estimate:
    """The path on knots that suit its dynamics, which is the path itself if its own do.

    :param most: The largest factor by which an interval's pieces may grow.
    :param budget: The most pieces that the intervals may have on average.
    :param tolerated: The factor by which an interval may be too long before any is split.
    """
    base, have, need = pieces_needed(path, path.knots.order, sharp)
    pieces = whole_pieces(need, have, most)
    if pieces.sum() > budget * len(pieces):
        pieces = pieces.minimum((budget * base.width / base.width.mean()).round().clamp_min(1).long())
    if pieces.sum() > _WORTH_COARSENING * have.sum():
        if ((pieces <= have) | (need <= tolerated * have)).all():
            return path
        pieces = pieces.maximum(have)  # Else the knots would be traded back and forth for ever.
    require_room(system, int(pieces.sum()), base.order)
    return path.resample(base.split(pieces).with_rows(path.knots.rows))


@torch.no_grad()
def refine(system: System, path: GaussMarkov, **options: Any) -> GaussMarkov:
    """The posterior on the knots that :func:`respaced` finds with these options."""
    estimate = respaced(system, path, **options)
    return path if estimate is path else settle(system, estimate)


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
        gain = torch.full_like(cost, -torch.inf)
        with may_fail("a step of the smoother"):
            trial = advance(system, path, size, (system, sites), passes=2, once=size < SHORT_STEP)
            costs, trial_sites = score(system, trial)
            gain = (cost - costs.total).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        last_gain = (gain.abs() / counts).where(size > 0, last_gain)
        kept = gain >= -0.1 * slack
        if kept.any():
            path, sites = (_by_record(kept, path.knots, *pair) for pair in ((trial, path), (trial_sites, sites)))
            cost = costs.total.where(kept, cost)
        size = (1.5 * size).clamp_max(1.0).where(gain > slack * size, 0.0).where(kept, 0.3 * size)
        size = size.where(size > _SMALLEST_STEP, 0.0)
        if not size.any():
            break
    return Inferred(path, cost, last_gain)


def _by_record(chosen: Tensor, knots: Knots, first: Any, second: Any) -> Any:
    """Merge two paths or sites on the same knots, with the chosen records (``B``) taken from the first."""
    if chosen.all() or first is second:
        return first
    if isinstance(first, Tensor):
        owners = (knots.record, knots.timeline.record, knots.node_record)
        return first.where(chosen[next(own for own in owners if len(own) == first.size(-1))], second)
    if isinstance(first, GaussMarkov):
        names = [field.name for field in fields(first) if field.name not in ("knots", "diffusion")]
        return replace(first, **{n: _by_record(chosen, knots, getattr(first, n), getattr(second, n)) for n in names})
    parts = [_by_record(chosen, knots, *pair) for pair in zip(first, second, strict=True)]
    return type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)
