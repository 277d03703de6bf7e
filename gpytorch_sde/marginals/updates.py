"""One step toward the best Gauss-Markov posterior: Newton for the mean, natural gradient for the covariance."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics import stacks
from ..numerics.failures import logger
from ..numerics.stacks import mm, mv, plus_transpose, positive_part, t
from ..numerics.tridiagonal import BlockTridiagonal, pairs
from .gauss_markov import Bridge, Estimate, GaussMarkov
from .knots import Knots
from .sites import Sites, linearize
from .system import System

_LONGEST_TURN = 8.0  # radians or e-foldings in one interval, beyond which a growing mode is lost to rounding


class MeanGradient(NamedTuple):
    """The cost's gradient in the mean: each interval's part (``D x degree + 1 x I``) and each knot's (``D x K``)."""

    along: Tensor
    at_knots: Tensor


def initial_precision(system: System, knots: Knots) -> Tensor:
    """``D x D x B``."""
    return stacks.from_batch(torch.cholesky_inverse(stacks.to_batch(system.initial(knots.batch)[1].detach())))


def factorize(system: System, knots: Knots, blocks: Tensor, data_precision: Tensor) -> BlockTridiagonal:
    """The precision of the knots, from each interval's ``2D x 2D`` part, the data's and the initial distribution's."""
    dim = system.size
    diagonal = knots.gather(blocks[:dim, :dim], blocks[dim:, dim:]).add_(data_precision)
    diagonal.index_add_(2, knots.timeline.first, initial_precision(system, knots))
    return BlockTridiagonal(diagonal, knots.by_left_knot(t(blocks[:dim, dim:])))


def mean_gradient(system: System, estimate: Estimate, sites: Sites) -> MeanGradient:
    knots, weights = estimate.knots, estimate.knots.weights.flatten()
    force = stacks.apply(system.local(knots.anchors).precision, estimate.node_rate - sites.drift) * weights
    push = weights * sites.gradient - mv(t(sites.jacobian), force)
    both = torch.cat([knots.by_interval(force) / knots.width, knots.by_interval(push)], 1)
    along = torch.cat([knots.slopes, knots.basis]).mT.expand(len(both), -1, -1).bmm(both)
    first = knots.timeline.first
    start = mv(initial_precision(system, knots), estimate.knot_mean[:, first] - system.initial(knots.batch)[0])
    return MeanGradient(along, sites.data_gradient.index_add(1, first, start))


class MeanHessian:
    """The factorised Gauss-Newton Hessian of the cost in the mean's values, made convex if it is not.

    The values inside each interval are eliminated, which leaves a block-tridiagonal system for the knots.
    """

    def __init__(self, system: System, knots: Knots, sites: Sites) -> None:
        self.knots, self.order = knots, [*range(1, knots.degree), 0, knots.degree]
        try:
            self._factorize(system, sites.jacobian, sites.curvature, sites.data_precision)
        except torch.linalg.LinAlgError:
            logger.debug("The cost is not convex in the mean, so its negative curvature is left out of a step.")
            self._factorize(system, sites.jacobian, positive_part(sites.curvature), positive_part(sites.data_precision))

    def _factorize(self, system: System, jacobian: Tensor, curvature: Tensor, data_precision: Tensor) -> None:
        knots, dim = self.knots, system.size
        size, inner = (knots.degree + 1) * dim, (knots.degree - 1) * dim
        basis, slopes = knots.basis[:, self.order], knots.slopes[:, self.order]
        # The Hessian is a sum over nodes of four products of a scalar matrix and a D x D one.
        precision = system.local(knots.anchors).precision
        coupling = stacks.apply(precision, jacobian)
        stiffness = (stacks.as_stack(precision) / knots.width)[:, :, None]
        bending = knots.by_interval(curvature + mm(t(jacobian), coupling)) * knots.width
        coupling = knots.by_interval(coupling)
        blocks = torch.cat([stiffness, coupling, t(coupling), bending], 2).flatten(0, 1)
        shares = knots.shares[:, None, None]
        terms = [
            shares * a[:, :, None] * b[:, None]
            for a, b in ((slopes, slopes), (slopes, -basis), (basis, -slopes), (basis, basis))
        ]
        products = torch.cat([terms[0].sum(0, keepdim=True), *terms[1:]]).flatten(1).mT
        hessian = (
            products.expand(len(blocks), -1, -1).bmm(blocks).view(dim, dim, knots.degree + 1, knots.degree + 1, -1)
        )
        hessian = hessian.permute(2, 0, 3, 1, 4).reshape(size, size, -1)

        self.whiten, self.coupling = stacks.whitened(hessian[:inner, :inner], hessian[:inner, inner:])
        outer = hessian[inner:, inner:] - mm(t(self.coupling), self.coupling)
        self.factor = factorize(system, knots, outer, data_precision)

    def step(self, gradient: MeanGradient) -> Tensor:
        """The Newton step for the mean's values (``D x degree + 1 x I``)."""
        knots, dim = self.knots, len(gradient.along)
        inner = mv(self.whiten, gradient.along[:, 1:-1].transpose(0, 1).flatten(0, 1))
        outer = mv(t(self.coupling), inner)
        at_knots = knots.gather(gradient.along[:, 0] - outer[:dim], gradient.along[:, -1] - outer[dim:])
        left, right = knots.ends(self.factor.solve((at_knots + gradient.at_knots)[:, None])[:, 0])
        between = mv(t(self.whiten), inner - mv(self.coupling, torch.cat([left, right])))
        return -torch.cat([left, between, right]).unflatten(0, (-1, dim)).transpose(0, 1).contiguous()


def build(system: System, estimate: Estimate, natural: tuple[Tensor, Tensor, Tensor]) -> GaussMarkov:
    """The process with the estimate's mean whose covariances are best for the given linearisation."""
    knots = estimate.knots
    reference = (knots.shares[:, None] * knots.by_interval(natural[0])).sum(2)
    try:
        return _build(system, estimate, natural, reference)
    except torch.linalg.LinAlgError:
        logger.debug("The Jacobian is too large or uneven within an interval, so the covariances use a tamed average.")
        reference = reference * (_LONGEST_TURN / (stacks.spectral_radius(reference) * knots.width)).clamp_max(1.0)
        return _build(system, estimate, (reference.repeat(1, 1, len(knots.fractions)), *natural[1:]), reference)


def _build(
    system: System, estimate: Estimate, natural: tuple[Tensor, Tensor, Tensor], reference: Tensor
) -> GaussMarkov:
    knots, local = estimate.knots, system.local(estimate.knots.anchors)
    diffusion = local.covariance.detach()
    jacobian, curvature, data_precision = natural
    bridge = Bridge.at_nodes(knots, reference, diffusion)
    # The Jacobian's variation within an interval, and the curvature, act on the bridge's expected state.
    variation = knots.by_interval(jacobian) - reference[:, :, None]
    tilt = mm(t(variation), stacks.apply(local.precision, variation))
    steered = mm(t(mm(bridge.carry, variation)), bridge.innovation[:, :, None])
    weighted = (knots.weights * bridge.state).permute(1, 0, 2, 3).flatten(1, 2)
    base = mm(t(bridge.innovation), bridge.innovation)

    def covariances(curvature: Tensor, data_precision: Tensor) -> tuple[Tensor, Tensor]:
        half = mm(0.5 * (tilt + knots.by_interval(curvature)), bridge.state) - steered
        blocks = base + plus_transpose(mm(weighted, half.transpose(1, 2).flatten(0, 1)))
        return factorize(system, knots, blocks, data_precision).inverse_blocks()

    try:
        diagonal, lower = covariances(curvature, data_precision)
    except torch.linalg.LinAlgError:
        logger.debug("The cost is not convex in the states, so their covariance leaves out its negative curvature.")
        natural = jacobian, positive_part(curvature), positive_part(data_precision)
        diagonal, lower = covariances(*natural[1:])
    opening, closing = knots.ends(diagonal)
    pair = pairs(opening, knots.ends(torch.nn.functional.pad(lower, (0, 1)))[0], closing)
    covariance, steering = (part.flatten(2) for part in bridge.moments(pair))
    steering = stacks.apply(diffusion, steering)
    return GaussMarkov(
        knots,
        estimate.values,
        estimate.jump,
        diagonal,
        covariance,
        reference,
        diffusion,
        pair,
        steering,
        bridge,
        natural,
    )


def natural_parameters(sites: Sites) -> tuple[Tensor, Tensor, Tensor]:
    """The sites that decide the covariances."""
    return sites.jacobian, sites.curvature, sites.data_precision


def with_jumps(system: System, estimate: Estimate) -> Estimate:
    """The estimate with the jumps of this system's impulses."""
    if not estimate.knots.kicks.numel():
        return estimate
    return estimate.moved(torch.zeros_like(estimate.values), system.impulse_gain @ estimate.knots.kicks)


@torch.no_grad()
def advance(
    system: System, path: GaussMarkov, size: Tensor, old: tuple[System, Sites], passes: int, once: Tensor | None = None
) -> GaussMarkov:
    """A damped step toward the posterior of the linearised model, which follows a change of the model in full.

    :param size: The step size per record (``B``). At zero, with the model unchanged, the path stays as it is.
    :param old: The model that ``path`` was built for, and its sites at ``path``.
    :param passes: Newton steps for the mean. With a small diffusion the second-order error of one step
        costs more than the step gains, and a second one with the same Hessian removes it.
    :param once: Records that get only the first pass (``B``).
    """
    knots, (before, previous) = path.knots, old
    damped = bool((size < 1).any())
    interval, knot = (1 - size)[knots.record], (1 - size)[knots.timeline.record]
    pending = mean_gradient(before, path, previous) if damped else None
    estimate = path if system is before else with_jumps(system, path)
    first = sites = previous if system is before else linearize(system, estimate, previous)
    hessian = MeanHessian(system, knots, sites)
    for index in range(1 if once is not None and once.all() else passes):
        if index:
            gradient = previous.gradient + mv(previous.curvature, estimate.node_mean - path.node_mean)
            sites = linearize(system, estimate, previous._replace(gradient=gradient))
        along, at_knots = mean_gradient(system, estimate, sites._replace(jacobian=first.jacobian))
        if pending is not None:
            along, at_knots = along - interval * pending.along, at_knots - knot * pending.at_knots
        step = hessian.step(MeanGradient(along, at_knots))
        estimate = estimate.moved(step.masked_fill(once[knots.record], 0.0) if index and once is not None else step)
    natural = natural_parameters(sites)
    if damped and once is not None:
        jacobian = first.jacobian.where(once[knots.node_record], sites.jacobian)
        natural = (
            jacobian,
            sites.curvature,
            first.data_precision.where(once[knots.timeline.record], sites.data_precision),
        )
    if damped:
        node = interval.repeat(len(knots.fractions))
        lagging = zip(natural, (node, node, knot), path.natural, natural_parameters(previous), strict=True)
        jacobian, curvature, data_precision = (target + lag * (used - former) for target, lag, used, former in lagging)
        natural = jacobian, curvature, data_precision
    return build(system, estimate, natural)
