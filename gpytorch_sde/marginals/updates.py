"""One step toward the best Gauss-Markov posterior: Newton for the mean, natural gradient for the covariance."""

from __future__ import annotations

import torch
from torch import Tensor

from ..numerics.linalg import matvec, positive_part, symmetrize
from ..numerics.tridiagonal import BlockTridiagonal
from .gauss_markov import Bridge, Estimate, GaussMarkov
from .knots import Knots
from .sites import Sites, linearize
from .system import System


def factorize(system: System, knots: Knots, pairs: Tensor, data_precision: Tensor) -> BlockTridiagonal:
    """The precision of the knots, from each interval's part, the data's and the initial distribution's."""
    diagonal, lower = knots.assemble(pairs)
    diagonal[knots.timeline.first] += torch.cholesky_inverse(system.initial_root)
    return BlockTridiagonal(diagonal + data_precision, lower)


def mean_gradient(system: System, estimate: Estimate, sites: Sites) -> tuple[Tensor, Tensor]:
    """The cost's gradient in the mean: each interval's part (``I x degree + 1 x D``) and each knot's."""
    knots, weights = estimate.knots, estimate.knots.weights[..., None]
    force = weights * (estimate.node_rate - sites.drift) @ system.precision
    push = weights * sites.pull - matvec(sites.jacobian.mT, force)
    at_knots, first = sites.data_gradient.clone(), knots.timeline.first
    at_knots[first] += (estimate.knot_mean[first] - system.initial_mean) @ torch.cholesky_inverse(system.initial_root)
    return knots.slopes.mT @ force / knots.width[:, None, None] + knots.basis.mT @ push, at_knots


def _convex(sites: Sites) -> Sites:
    return sites._replace(curvature=positive_part(sites.curvature), data_precision=positive_part(sites.data_precision))


def mean_step(system: System, knots: Knots, sites: Sites, gradient: tuple[Tensor, Tensor]) -> Tensor:
    """The Newton step for the mean's values, with the Hessian made convex if it is not."""
    try:
        return _mean_step(system, knots, sites, gradient)
    except torch.linalg.LinAlgError:
        return _mean_step(system, knots, _convex(sites), gradient)


def _mean_step(system: System, knots: Knots, sites: Sites, gradient: tuple[Tensor, Tensor]) -> Tensor:
    dim, degree, count = sites.drift.size(-1), knots.degree, len(knots.width)
    order = [0, degree, *range(1, degree)]  # the two knots first, then the inner values, which are eliminated
    basis, slopes = knots.basis[:, order], knots.slopes[:, order]
    # The Hessian is a sum over nodes of four products of a scalar matrix and a D x D one.
    weights, inverse_width = knots.weights[..., None, None], 1 / knots.width[:, None, None, None]
    coupling = -weights * inverse_width * (sites.jacobian.mT @ system.precision)
    stiffness = weights * inverse_width.square() * system.precision
    blocks = [stiffness, coupling, coupling.mT, weights * sites.curvature - coupling @ sites.jacobian / inverse_width]
    scalars = [(slopes, slopes), (basis, slopes), (slopes, basis), (basis, basis)]
    products = torch.cat([(a[:, :, None] * b[:, None]).flatten(1) for a, b in scalars])
    hessian = (products.mT @ torch.cat(blocks, 1).flatten(2)).reshape(count, degree + 1, degree + 1, dim, dim)
    hessian = hessian.transpose(2, 3).reshape(count, (degree + 1) * dim, -1)
    augmented = torch.cat([hessian[..., : 2 * dim], gradient[0][:, order].reshape(count, -1, 1)], -1)

    root = torch.linalg.cholesky(hessian[:, 2 * dim :, 2 * dim :])
    inner = torch.linalg.solve_triangular(root, augmented[:, 2 * dim :], upper=False)
    outer = augmented[:, : 2 * dim] - inner[..., :-1].mT @ inner
    factor = factorize(system, knots, outer[..., :-1], sites.data_precision)
    step = -factor.solve(knots.gather(outer[..., -1:]) + gradient[1][..., None])
    left, right = step[knots.left], step[knots.right]
    between = inner[..., -1:] + inner[..., :-1] @ torch.cat([left, right], 1)
    between = -torch.linalg.solve_triangular(root.mT, between, upper=True)
    return torch.cat([left, between, right], 1).reshape(count, degree + 1, dim)


def build(system: System, knots: Knots, values: Tensor, natural: tuple[Tensor, Tensor, Tensor]) -> GaussMarkov:
    """The process with the given mean whose covariances are best for the given linearisation."""
    jacobian, curvature, data_precision = natural
    reference = ((knots.weights / knots.width[:, None])[..., None, None] * jacobian).sum(1)
    bridge = Bridge.at_nodes(knots, reference, system.diffusion)
    maps = bridge.maps()
    _, state, steering = maps
    innovation, variation = bridge.innovation, jacobian - reference[:, None]
    weighted = (knots.weights[..., None, None] * state).flatten(1, 2).mT
    tilt = variation.mT @ system.precision @ variation
    base = innovation.mT @ innovation - 2 * symmetrize(weighted @ (variation.mT @ steering).flatten(1, 2))

    def covariances(curvature: Tensor, data_precision: Tensor) -> tuple[Tensor, Tensor]:
        pairs = base + weighted @ ((tilt + curvature) @ state).flatten(1, 2)
        return factorize(system, knots, pairs, data_precision).inverse_blocks()

    try:
        diagonal, lower = covariances(curvature, data_precision)
    except torch.linalg.LinAlgError:
        natural = jacobian, positive_part(curvature), positive_part(data_precision)
        diagonal, lower = covariances(*natural[1:])
    lower = lower[knots.left]
    pair = torch.cat(
        [torch.cat([diagonal[knots.left], lower.mT], -1), torch.cat([lower, diagonal[knots.right]], -1)], 1
    )
    covariance, steering = bridge.moments(maps, pair)
    diffusion = system.diffusion.detach()
    return GaussMarkov(
        knots, values, diagonal, covariance, reference, diffusion, pair, diffusion @ steering, bridge, natural
    )


def _natural(sites: Sites) -> tuple[Tensor, Tensor, Tensor]:
    return sites.jacobian, sites.curvature, sites.data_precision


@torch.no_grad()
def solve(system: System, estimate: Estimate, sites: Sites) -> GaussMarkov:
    """The posterior of the model as ``sites`` linearise it. For a linear Gaussian model this is exact."""
    step = mean_step(system, estimate.knots, sites, mean_gradient(system, estimate, sites))
    return build(system, estimate.knots, estimate.values + step, _natural(sites))


@torch.no_grad()
def advance(system: System, path: GaussMarkov, size: Tensor, old: tuple[System, Sites], passes: int) -> GaussMarkov:
    """A damped :func:`solve`, which follows a change of the model in full.

    :param size: The step size per record (``B``). At zero, with the model unchanged, the path stays as it is.
    :param old: The model that ``path`` was built for, and its sites at ``path``.
    :param passes: Newton steps for the mean. With a small diffusion the second-order error of one step
        costs more than the step gains, and a second one removes it.
    """
    knots, (before, previous) = path.knots, old
    interval, knot = (1 - size)[knots.record, None, None], (1 - size)[knots.timeline.record, None]
    pending = mean_gradient(before, path, previous)
    estimate: Estimate = path
    sites = previous if system is before else linearize(system, path, previous)
    for index in range(passes):
        if index:
            moved = matvec(previous.curvature, estimate.node_mean - path.node_mean)
            sites = linearize(system, estimate, previous._replace(pull=previous.pull + moved))
        along, at_knots = mean_gradient(system, estimate, sites)
        step = mean_step(system, knots, sites, (along - interval * pending[0], at_knots - knot * pending[1]))
        estimate = path.with_mean(estimate.values + step)
    jacobian, curvature, data_precision = (
        target + lag[..., None] * (used - former)
        for target, lag, used, former in zip(
            _natural(sites), (interval, interval, knot), path.natural, _natural(previous), strict=True
        )
    )
    return build(system, knots, estimate.values, (jacobian, curvature, data_precision))
