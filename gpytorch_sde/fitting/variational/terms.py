"""The bound near a fit, as a quadratic in the coefficients of any terms that could replace the drift's mean.

Each term of each state is a column of the Gauss-Newton system, from which the states are eliminated. So one pass over
the data scores every subset of terms, with no derivative of the data and no simulated path.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...equations.library import Library
from ...marginals.gauss_markov import GaussMarkov
from ...marginals.sites import linearize, nodes_of, score
from ...marginals.system import System
from ...models.gpsde import GPSDE
from ...numerics import stacks
from ...numerics.linalg import eye_like, symmetrize
from ...numerics.subsets import COLLINEAR
from ..ranks import Shard
from .curvature import Columns, Reduced
from .regression import Design, Weights

_LEAST_INFORMED = 0.1  # the mean path's share of the information along a direction
_STEEPER = 3.0  # the prior's standard deviation of a formula's Jacobian, over the size of the present one


def _pushes(system: System, library: Library, path: GaussMarkov) -> Tensor:
    """Return what each term adds to the standardised drift of its state, at the cubature points (``D x K x C x n``)."""
    reader, knots, scaling, known = system.reader, path.knots, system.reader.scaling, path.knots.batch.inputs
    states = reader.states_to_user(path.sigma.points.movedim(0, -1))
    controls = scaling.controls.to_user(knots.inputs[: reader.layout.control_dim].mT)
    start = known.start - known.origin if reader.clock_time else known.start
    times = (start[knots.node_record] + known.unit * knots.node_times) / scaling.rate_unit
    terms = library(torch.cat([states, controls.expand(len(states), -1, -1)], -1).movedim(-1, 0), times)
    slope = torch.ones_like(states) / scaling.drift_unit
    if reader.state_transform is not None:
        slope = slope * reader.state_transform.derivatives(states)[1].exp()
    return slope.movedim(-1, 0)[:, None] * terms


class _Sums(NamedTuple):
    """What one pass over the data gathers. The columns are a kept GP's weights, the terms, and the present drift.

    :ivar by_mean: The part of the gradient that comes from the mean path.
    :ivar by_spread: The part that comes from the states' spread about that path.
    :ivar spread_gram: The information in that spread, were it known. It has no columns for the weights.
    :ivar slope_gram: The integral of the products of the terms' slopes (``D x K x K``).
    :ivar steepness: The integral of the present drift's squared Jacobian.
    """

    hessian: Tensor
    by_mean: Tensor
    by_spread: Tensor
    spread_gram: Tensor
    slope_gram: Tensor
    steepness: Tensor
    duration: Tensor


def _sums(system: System, weights: Weights, library: Library, keep_gp: bool, path: GaussMarkov) -> _Sums:
    sigma, durations, eye = path.sigma, path.knots.weights.flatten(), eye_like(system.diffusion)
    pushes = _pushes(system, library, path)
    present = (system.drift.mean_only() if keep_gp else system.drift).mean(sigma.points, path.knots.inputs[:, None])
    design = Design(system, weights, path, nodes_of(system, path).prior(system))

    def columns(of_terms: Tensor, of_present: Tensor) -> Tensor:
        own = torch.einsum("dk...,sd->sdk...", of_terms.unflatten(0, pushes.shape[:2]), eye)
        return torch.cat([own.flatten(1, 2), of_present[:, None]], 1)

    def pull(mismatch: Tensor) -> Tensor:
        force = stacks.apply(design.precision, mismatch.flatten(1))
        on_terms = pushes.flatten(2) @ (force * design.weights)[..., None]
        on_present = (present.flatten(1) * force * design.weights).sum()
        return torch.cat([design.project(force).flatten(), on_terms.flatten(), on_present[None]])

    means, tilts = map(columns, sigma.project(pushes.flatten(0, 1)), sigma.project(present))
    # A GP that the terms replace takes its variance with it.
    sites = linearize(system, path) if system.drift.features.size and not keep_gp else score(system, path)[1]
    reduced = Reduced(system, design, sites, Columns(drift=means))
    mismatch = path.posterior_drift - design.drift.view_as(present)
    average = sigma.project(mismatch)[0][:, None].expand_as(mismatch)
    tilts = (stacks.apply(system.whiten, tilts) * durations.sqrt()).flatten(2)
    slopes = (sigma.linearize(pushes.flatten(0, 1))[1] * durations.sqrt()).view(*pushes.shape[:2], -1)
    return _Sums(
        reduced.hessian(),
        pull(average) - reduced.gradient_change(),
        pull(mismatch - average),
        (tilts @ tilts.mT).sum(0),
        slopes @ slopes.mT,
        sites.jacobian.square().sum((0, 1)) @ durations,
        durations.sum(),
    )


def _trusted_gradient(sums: _Sums) -> Tensor:
    """Return the gradient, with the spread's part only along directions that the mean path informs.

    The Hessian has no part for the spread. Along a direction that the mean path hardly sees, a Newton step would divide
    the spread's pull by next to nothing.
    """
    own = slice(-len(sums.spread_gram), None)
    informed = symmetrize(sums.hessian[own, own])
    total = informed + sums.spread_gram
    scale = total.diagonal().clamp_min(torch.finfo(total.dtype).tiny).rsqrt()
    values, vectors = torch.linalg.eigh(total * scale.outer(scale))
    whiten = scale[:, None] * vectors[:, values > COLLINEAR] / values[values > COLLINEAR].sqrt()
    shares, axes = torch.linalg.eigh(symmetrize(whiten.mT @ informed @ whiten))
    axes = whiten @ axes[:, shares > _LEAST_INFORMED]
    by_spread = sums.by_spread.clone()
    by_spread[own] = total @ (axes @ (axes.mT @ by_spread[own]))
    return sums.by_mean + by_spread


@torch.no_grad()
def term_quadratic(
    model: GPSDE, shard: Shard, paths: list[GaussMarkov], library: Library, keep_gp: bool
) -> tuple[Tensor, Tensor]:
    """Return ``H`` and ``g`` of the log-likelihood ``g' a - a' H a / 2`` of the library's ``D K`` coefficients.

    The quadratic holds only for drifts that are about as steep as the present one, so ``H`` includes a wide prior on
    the Jacobian.

    :param keep_gp: Whether the terms replace only the drift's mean. The GP's weights are then integrated out.
    """
    system = model.system()
    if system.affine or (model.form is not None and not model.form.gp):
        system = replace(system, drift=system.drift.mean_only())
    weights = Weights(system.drift, every=True)
    weights.size, weights.affine = weights.size * keep_gp, None
    sums = _Sums(*shard.total(lambda path: list(_sums(system, weights, library, keep_gp, path)), paths))
    # The last column is the present drift, whose coefficient goes from one to zero.
    hessian, gradient = symmetrize(sums.hessian[:-1, :-1]), _trusted_gradient(sums)[:-1] + sums.hessian[:-1, -1]
    size = weights.get().numel()
    cross = hessian[:size, size:]
    follow = torch.linalg.solve(hessian[:size, :size] + weights.prior_hessian(), cross).mT
    pull = gradient[:size] - weights.prior_gradient().flatten()
    prior = torch.block_diag(*sums.slope_gram) / (sums.steepness + 1 / sums.duration) / _STEEPER**2
    return hessian[size:, size:] - follow @ cross + prior, gradient[size:] - follow @ pull


@torch.no_grad()
def noise_costs(model: GPSDE, shard: Shard, paths: list[GaussMarkov]) -> Tensor:
    """Return the nats that each state's mean path pays for departing from the drift's mean (``D``)."""
    system = model.system()
    system = replace(system, drift=system.drift.mean_only())

    def costs(path: GaussMarkov) -> list[Tensor]:
        mismatch = path.node_rate - linearize(system, path).drift
        whitened = stacks.apply(system.local(path.knots.anchors).whiten, mismatch)
        return [whitened.square() @ path.knots.weights.flatten() / 2]

    return shard.total(costs, paths)[0]
