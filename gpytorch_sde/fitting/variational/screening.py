"""Choosing the GP's first kernel by what it would add to an affine fit.

From a poor kernel the output scales fall to zero before the lengthscales find what matters. Around the
affine fit the bound is quadratic in the weights, so one pass over the data scores a set of lengthscales
for all output scales at once.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...drift.gp_drift import default_lengthscale
from ...drift.inducing import cover, spread
from ...drift.strategies import inducing_points, variational_module
from ...marginals.gauss_markov import GaussMarkov
from ...marginals.sites import Sites, linearize, nodes_of
from ...models.gpsde import GPSDE
from ...numerics.linalg import eye_like, positive_part, symmetrize
from ..parameters import free_weights
from ..ranks import Shard
from .curvature import Reduced
from .regression import Design, Weights

_SHORT, _MEDIUM, _LONG = 0.6, 2.0, 10.0  # in standard deviations of an input
_VARIANCES = 10.0 ** torch.arange(-6, 6.1, 0.5, dtype=torch.float64)  # relative to the diffusion
_UNNOTICED = 0.25  # nats per state


class Kernel(NamedTuple):
    gain: float
    lengths: tuple[float, ...]
    variance: Tensor


@torch.no_grad()
def place_gp(model: GPSDE, points: Tensor, lengthscale: Tensor | None, variance: Tensor | float) -> None:
    """Start the default drift's GP afresh, with its inducing points spread over ``n x d`` inputs.

    :param lengthscale: By default two standard deviations of each input.
    """
    inducing, kernel = inducing_points(model.drift), model.drift.covar_module
    lengthscale = (default_lengthscale(points) if lengthscale is None else lengthscale).clamp_min(0.05)
    centre = points.mean(0)
    inducing.copy_(centre + lengthscale * cover((points - centre) / lengthscale, len(inducing)))
    kernel.base_kernel.lengthscale, kernel.outputscale = lengthscale, torch.as_tensor(variance).to(points)
    variational_module(model.drift).variational_mean.zero_()
    variational_module(model.drift).chol_variational_covar.copy_(eye_like(inducing.mT))


def _extent(points: Tensor) -> Tensor:
    """The size of the region that the points cover in each input, however long they rest in one part of it."""
    return spread(points).maximum((points.amax(0) - points.amin(0)) / 4)


def _score(
    model: GPSDE, shard: Shard, chunks: list[tuple[GaussMarkov, Sites]], points: Tensor, lengths: tuple[float, ...]
) -> Kernel:
    """The best output scales for these lengthscales. An output that gains nothing gets one that costs little."""
    unit = model.diffusion_module().diagonal()
    place_gp(model, points, _extent(points) * points.new_tensor(lengths), unit)
    system = model.system()
    weights = Weights(system.drift, free_weights(model))
    size, dim = weights.size, model.state_dim

    def statistics(chunk: tuple[GaussMarkov, Sites]) -> list[Tensor]:
        design = Design(system, weights, chunk[0], nodes_of(system, chunk[0]).prior(system))
        missed = design.weights.sum() - design.features[:, :size].square().sum(1) @ design.weights
        return [Reduced(system, design, chunk[1]).hessian(), *design.regression(), missed.expand(dim)]

    hessian, gram, projection, missed = shard.total(statistics, chunks)
    prior = weights.prior_precision
    own = (torch.arange(prior.size(-1), device=prior.device) < size).repeat(dim)
    # The affine weights move too, so whatever they can explain is no gain of the GP's.
    gradient = (projection - weights.prior_gradient()).flatten()
    cross = hessian[own][:, ~own]
    absorbed = torch.linalg.solve(hessian[~own][:, ~own] + prior.flatten()[~own].diag(), cross.mT).mT
    hessian = positive_part(symmetrize(hessian[own][:, own] - absorbed @ cross.mT))
    gradient, options = gradient[own] - absorbed @ gradient[~own], _VARIANCES.to(unit)
    blocks = gram[own][:, own].view(dim, size, dim, size).diagonal(dim1=0, dim2=2).permute(2, 0, 1)
    # What each output pays at each scale: its Occam factor, and the variance that the inducing points miss.
    costs = 0.5 * (options[:, None, None] * torch.linalg.eigvalsh(blocks).clamp_min(0)).log1p().sum(-1)
    costs = costs + 0.5 * options[:, None] * unit * system.precision.diagonal()[:dim] * missed

    def gains(choices: Tensor) -> Tensor:
        scale = options[choices].sqrt().repeat_interleave(size, -1)
        root = torch.linalg.cholesky(scale[:, :, None] * hessian * scale[:, None] + eye_like(hessian))
        fit = torch.linalg.solve_triangular(root, (scale * gradient)[..., None], upper=False)
        return 0.5 * fit.square().sum((-2, -1)) - costs.gather(0, choices).sum(-1)

    alone = []
    for block in range(dim):
        part = slice(block * size, (block + 1) * size)
        values, vectors = torch.linalg.eigh(hessian[part, part])
        alone.append(0.5 * ((gradient[part] @ vectors).square() / (values + 1 / options[:, None])).sum(-1))
    best, choice = (torch.stack(alone, -1) - costs).max(0)
    quiet = ((costs < _UNNOTICED).sum(0) - 1).clamp_min(0)
    choice = torch.maximum(choice, quiet)
    # Outputs may explain the same thing, so they join in order of merit for as long as they add to the gain.
    rank = best.argsort(descending=True).argsort()
    choices = torch.stack([choice.where(rank < count, quiet) for count in range(dim + 1)])
    gain, index = gains(choices).max(0)
    return Kernel(float(gain), lengths, options[choices[index]] * unit)


@torch.no_grad()
def screen_kernels(model: GPSDE, shard: Shard, paths: list[GaussMarkov], points: Tensor) -> float:
    """Give the default drift the most promising kernel, and return the gain in nats that it promises.

    :param paths: The posterior under the model's affine mean.
    :param points: The drift's inputs along them.
    """
    inputs, tried, system = points.size(-1), {}, model.system()
    chunks = [(path, linearize(replace(system, drift=system.drift.mean_only()), path)) for path in paths]

    def best_of(candidates: list[tuple[float, ...]]) -> Kernel:
        for lengths in candidates:
            if lengths not in tried:
                tried[lengths] = _score(model, shard, chunks, points, lengths)
        return max(tried.values(), key=lambda kernel: kernel.gain)

    def changed(lengths: tuple[float, ...], index: int, value: float) -> tuple[float, ...]:
        return (*lengths[:index], value, *lengths[index + 1 :])

    flat = (_LONG,) * inputs
    best = best_of(
        [(_MEDIUM,) * inputs, (2 * _MEDIUM,) * inputs, flat, *(changed(flat, i, 1.0) for i in range(inputs))]
    )
    if best.gain > 0.5:
        for index in range(inputs):
            options = [_SHORT, _LONG if best.lengths[index] >= _MEDIUM else _MEDIUM]
            if best.lengths[index] == _LONG:
                options = [_MEDIUM]
            best = best_of([changed(best.lengths, index, value) for value in options])
    else:
        best = tried[(_MEDIUM,) * inputs]
    place_gp(model, points, _extent(points) * points.new_tensor(best.lengths), best.variance)
    return best.gain
