"""Choosing the GP's first kernel by what it would add to an affine fit.

From a poor kernel the output scales fall to zero before the lengthscales find what matters. Around the
affine fit the bound is quadratic in the weights, so one pass over the data scores a set of lengthscales
for all output scales at once.
"""

from __future__ import annotations

import math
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
from ..parameters import free_weights, states_are_hidden
from ..problem import Problem, snapshot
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
    lengthscale = (default_lengthscale(points) if lengthscale is None else lengthscale).maximum(
        0.05 * _input_units(model, points)
    )
    centre = points.mean(0)
    inducing.copy_(centre + lengthscale * cover((points - centre) / lengthscale, len(inducing)))
    kernel.base_kernel.lengthscale, kernel.outputscale = lengthscale, torch.as_tensor(variance).to(points)
    variational_module(model.drift).variational_mean.zero_()
    variational_module(model.drift).chol_variational_covar.copy_(eye_like(inducing.mT))


def _input_units(model: GPSDE, points: Tensor) -> Tensor:
    """Return one standardised unit of each input, in the units of the drift's module."""
    scale = model.system().drift.wiring.scale
    return torch.ones_like(points[0]) if scale is None else scale[: points.size(-1)]


def _diffusion(model: GPSDE) -> Tensor:
    """Return each state's typical variance rate, in the units of the squared output of the drift's module."""
    system = model.system()
    return system.diffusion.diagonal()[: model.state_dim] * system.drift.wiring.unit.square()


def _extent(points: Tensor) -> Tensor:
    """The size of the region that the points cover in each input, however long they rest in one part of it."""
    return spread(points).maximum((points.amax(0) - points.amin(0)) / 4)


class _Regression(NamedTuple):
    """The bound near an affine fit, as a quadratic in the GP's whitened weights at an output scale of the diffusion.

    :ivar absorbed: How the affine weights follow the GP's, negated (``LM x L (F - M)``).
    :ivar blocks: Each output's Hessian at fixed states (``L x M x M``).
    :ivar missed: The integral of the variance that the inducing points miss (``L``).
    """

    hessian: Tensor
    gradient: Tensor
    absorbed: Tensor
    blocks: Tensor
    missed: Tensor


def _regression(
    model: GPSDE, shard: Shard, chunks: list[tuple[GaussMarkov, Sites]], points: Tensor, lengths: tuple[float, ...]
) -> _Regression:
    """Place the GP with these lengthscales, and find what it would add. The affine weights move with it."""
    place_gp(model, points, _extent(points) * points.new_tensor(lengths), _diffusion(model))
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
    gradient = (projection - weights.prior_gradient()).flatten()
    cross = hessian[own][:, ~own]
    absorbed = torch.linalg.solve(hessian[~own][:, ~own] + prior.flatten()[~own].diag(), cross.mT).mT
    hessian = positive_part(symmetrize(hessian[own][:, own] - absorbed @ cross.mT))
    blocks = gram[own][:, own].view(dim, size, dim, size).diagonal(dim1=0, dim2=2).permute(2, 0, 1)
    return _Regression(hessian, gradient[own] - absorbed @ gradient[~own], absorbed, blocks, missed)


def _chunks(model: GPSDE, paths: list[GaussMarkov]) -> list[tuple[GaussMarkov, Sites]]:
    system = model.system()
    return [(path, linearize(replace(system, drift=system.drift.mean_only()), path)) for path in paths]


@torch.no_grad()
def curvature_doubt(model: GPSDE, problem: Problem, paths: list[GaussMarkov]) -> Tensor | None:
    """Return a root (``L x F x c``) of the weights' spread around an affine law, under a GP that the data still allow.

    Finding no curvature is not finding a line. This is the weights' second moment about zero, averaged over the
    posterior of each output's amplitude, whose prior is flat in its logarithm, and which is zero at even odds. The
    result is None unless the law is that of observed, free states.
    """
    form = model.form
    if form is None or form.gp or form.gp_ruled_out or form.components or form.predictor or model.scaling.user_drift:
        return None
    if states_are_hidden(model):
        return None
    saved, points, dim = snapshot(model.drift), problem.drift_inputs(model, paths), model.state_dim
    unit, options = model.diffusion_module().diagonal(), _VARIANCES.to(points)
    fit = _regression(model, problem.shard, _chunks(model, paths), points, (2 * _MEDIUM,) * points.size(-1))
    model.drift.covar_module.raw_outputscale.copy_(saved["covar_module.raw_outputscale"])
    size, roots = fit.blocks.size(-1), []
    for output in range(dim):
        part = slice(output * size, (output + 1) * size)
        values, vectors = torch.linalg.eigh(fit.hessian[part, part])
        values, gradient = values.clamp_min(0), fit.gradient[part] @ vectors
        variances = 1 / (values + 1 / options[:, None])
        means = gradient * variances
        evidence = (gradient * means - (options[:, None] * values).log1p()).sum(-1) / 2
        posterior = torch.nn.functional.pad(evidence - math.log(len(options)), (0, 1)).softmax(0)[:-1]
        moments, axes = torch.linalg.eigh((posterior @ variances).diag() + (means.mT * posterior) @ means)
        roots.append(vectors @ axes * moments.clamp_min(0).sqrt())
    root = torch.block_diag(*roots)
    own = root.view(dim, size, -1) * unit.sqrt()[:, None, None]
    return torch.cat([own, -(fit.absorbed.mT @ root).view(dim, -1, root.size(-1))], 1)


def _score(
    model: GPSDE, shard: Shard, chunks: list[tuple[GaussMarkov, Sites]], points: Tensor, lengths: tuple[float, ...]
) -> Kernel:
    """The best output scales for these lengthscales. An output that gains nothing gets one that costs little."""
    hessian, gradient, _, blocks, missed = _regression(model, shard, chunks, points, lengths)
    unit, (dim, size, _), options = _diffusion(model), blocks.shape, _VARIANCES.to(points)
    system = model.system()
    # What each output pays at each scale: its Occam factor, and the variance that the inducing points miss.
    costs = 0.5 * (options[:, None, None] * torch.linalg.eigvalsh(blocks).clamp_min(0)).log1p().sum(-1)
    costs = costs + 0.5 * options[:, None] * (system.diffusion.diagonal() * system.precision.diagonal())[:dim] * missed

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
    inputs, tried, chunks = points.size(-1), {}, _chunks(model, paths)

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
