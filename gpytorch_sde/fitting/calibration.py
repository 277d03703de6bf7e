"""Widening the drift's posterior for the states being uncertain too.

The mean-field q(u) treats the states as known. The inverse of the Schur complement, the linear response of
the weights, does not.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..marginals.gauss_markov import GaussMarkov
from ..marginals.sites import linearize, nodes_of
from ..marginals.system import System
from ..models.gpsde import GPSDE
from ..numerics.draws import mirrored_normal
from ..numerics.failures import may_fail
from ..numerics.linalg import positive_part, symmetrize
from ..numerics.modules import statistics_held
from .linear.likelihood import AffineLikelihood
from .linear.runs import exact_chunks
from .parameters import Coordinates, structure_of
from .problem import Problem
from .ranks import Shard
from .variational.curvature import Reduced, hidden_directions, null_space
from .variational.regression import Design, Weights

_MEAN_ALONE = 0.1
_CHECKED_DRAWS, _HALVINGS = 8, 12
_SLACK = 3.0  # nats, beyond twice what a Gaussian posterior would lose


def _directions(model: GPSDE, weights: Weights) -> Tensor:
    """The changes of all ``L F`` weights that the model's form allows (``LF x k``)."""
    latents, width = weights.prior_precision.shape
    if weights.affine is None or model.form is None or model.scaling.user_drift:
        return torch.eye(latents * width).to(weights.prior_precision)
    affine = structure_of(model, idle_controls=False).weights.directions().to(weights.prior_precision)
    if model.form.min_decay:
        affine = affine[~affine[:, :, : model.state_dim].flatten(1).any(-1)]
    own = torch.eye(latents * weights.size).to(affine).view(latents * weights.size, latents, weights.size)
    pad = torch.nn.functional.pad
    return torch.cat([pad(own, (0, width - weights.size)), pad(affine, (weights.size, 0))]).flatten(1).mT


def _total_root(model: GPSDE, system: System, weights: Weights, shard: Shard, paths: list[GaussMarkov]) -> Tensor:
    """A root of the weights' whole posterior covariance."""
    structured = model.form is not None and (model.form.components or model.form.min_decay)
    hidden = hidden_directions(system)[:, : 0 if structured else None]

    dim, size = model.state_dim, system.size
    effects = torch.eye(size).to(hidden)[:, dim:]

    def basis_changes(reduced: Reduced) -> Tensor:
        """A record's effects are inferred under the mean, so a draw that shifts or rescales them would count twice.

        What is said of a typical record adds ``effect_error`` instead.
        """
        shifts = reduced.basis_change(effects).view(size - dim, size + 1, reduced.cross.size(1))[:, dim:]
        return torch.cat([reduced.basis_change(hidden), shifts.flatten(0, 1)])

    def statistics(path: GaussMarkov) -> list[Tensor]:
        design = Design(system, weights, path, nodes_of(system, path).prior(system))
        reduced = Reduced(system, design, linearize(system, path))
        return [reduced.hessian() + design.slope_gram * bool(weights.size), basis_changes(reduced)]

    hessian, moves = shard.total(statistics, paths)
    hessian, (latents, width) = positive_part(symmetrize(hessian)), weights.prior_precision.shape
    if weights.size:
        # The affine mean and the GP can cancel where the data lie. Elsewhere the mean is alone, and such draws
        # diverge, so the mean keeps a part of the precision that it would have without the GP.
        linear = (torch.arange(width, device=hessian.device) >= weights.size).repeat(latents)
        hessian = hessian + _MEAN_ALONE * hessian * linear.outer(linear)
    directions, prior = _directions(model, weights), weights.prior_hessian()
    values, vectors = torch.linalg.eigh(directions.mT @ (hessian + prior) @ directions)
    root = directions @ (vectors / values.clamp_min(torch.linalg.eigvalsh(prior)[0].clamp_min(1e-12)).sqrt())
    # Changing the basis of the hidden states changes no forecast, but a draw along the tangent of such a
    # change does, at second order. So draws are confined to weights that keep the basis.
    return root @ null_space(moves @ root) if len(moves) else root


@torch.no_grad()
def set_response(model: GPSDE, shard: Shard, paths: list[GaussMarkov]) -> None:
    """Give the model a root (``L x F x r``) of the covariance that its drift's weights have beyond that of q(u)."""
    model.response = model.response.new_zeros(0, 0, 0)
    for error in model.extensions.constant_errors:
        [records] = shard.total(lambda path: [(~path.knots.batch.continues).sum()], paths)
        error.fill_(max(float(records), 1.0) ** -0.5)
    if not all(parameter.requires_grad for parameter in model.drift.variational_parameters()):
        return
    training = model.training
    try:
        with statistics_held(model.eval()):
            system = model.system()
            system = replace(system, drift=system.drift.mean_only() if system.affine else system.drift.correlated())
            weights = Weights(system.drift, every=True)
            if not weights.prior_precision.numel():
                return
            root = _total_root(model, system, weights, shard, paths)
    finally:
        model.train(training)
    latents, width = weights.prior_precision.shape
    if weights.size:
        own = torch.block_diag(*torch.nn.functional.pad(system.drift.weight_root, (0, 0, 0, width - weights.size)))
        # The excess over q(u) is taken in units of the total, where clipping it treats all directions alike.
        left, singular, right = torch.linalg.svd(torch.cat([root, own], -1), full_matrices=False)
        first, second = right[:, : root.size(-1)], right[:, root.size(-1) :]
        values, vectors = torch.linalg.eigh(first @ first.mT - second @ second.mT)
        root = (left * singular) @ (vectors[:, values > 1e-3] * values[values > 1e-3].sqrt())
    # Rounding decides which root this is, and must not decide a seeded forecast. So take its principal axes.
    axes, lengths, _ = torch.linalg.svd(root, full_matrices=False)
    response = (axes * lengths.copysign(axes.sum(0))).reshape(latents, width, len(lengths)) * root.any(-1).view(
        latents, width, 1
    )
    unused = 0 if weights.size else system.drift.features.inducing.size(-2)
    model.response = torch.nn.functional.pad(response, (0, 0, unused, 0)).to(model.response)


@torch.no_grad()
def confine_response(problem: Problem, model: GPSDE) -> None:
    """Narrow an affine model's widest directions until draws from its response fit the data as well as they should.

    Where weights are barely determined, the likelihood's ridge is curved, and a Gaussian around its top runs off it.
    """
    if not model.response.numel():
        return
    coordinates = Coordinates(model, problem.span / model.scaling.time_unit, problem.several)
    objective = AffineLikelihood(model, coordinates, problem.shard, exact_chunks(problem.batches(model)))
    objective.settle_stand_ins(coordinates.position)
    values = coordinates.values(coordinates.position[None])
    axes = model.response[:, -values["weights"].size(-1) :]
    generator = torch.Generator(axes.device).manual_seed(0)
    draws, lengths = mirrored_normal((axes.size(-1),), _CHECKED_DRAWS, generator), axes.norm(dim=(0, 1))

    def log_likelihood(change: Tensor | float) -> float:
        with may_fail("the likelihood of a draw of the drift"):
            return float(objective.filtered(values | {"weights": values["weights"] + change})[0].nan_to_num(-math.inf))
        return -math.inf

    top, shrink = log_likelihood(0.0), torch.ones_like(lengths)
    for halving in range(_HALVINGS):
        steps = (shrink[:, None] * draws).mT
        if all(top - log_likelihood(axes @ step) < step.square().sum() + _SLACK for step in steps):
            break
        shrink = (lengths.max() / 2 ** (halving + 1) / lengths).clamp_max(1.0)
    model.response = model.response * shrink
