"""The prior of a sparse GP as whitened features, read from an ``ApproximateGP``.

Each class here maps ``d x n`` inputs to an :class:`Evaluation` of ``L`` latent functions. Latent ``l`` is
``mean + amplitude[l] * (weights[l] @ features + residual)``, with ``M`` weights that are standard normal a priori.
``G`` is ``L``, or 1 when the latents share their features.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.means import ZeroMean
from gpytorch.models import ApproximateGP
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from ..data.tables import first_index
from ..numerics.linalg import eye_like, invert_lower, symmetric_root
from .gp_drift import GPDrift
from .inducing import spread
from .means import AffineMean

Process = Callable[..., MultivariateNormal]

_CHUNK = 512  # inputs per call of a strategy, some of which build an n x n covariance
_DISTANCES = 10 ** torch.linspace(-2.5, 2.5, 21, dtype=torch.float64)  # in spreads of the inducing points


@dataclass
class Evaluation:
    """A prior at ``n`` inputs.

    :ivar inputs: ``d x n``.
    :ivar mean: ``L x n``.
    :ivar cross: The covariance of the inducing points with the inputs (``G x M x n``).
    :ivar variance: ``G x n``, or what broadcasts to it.
    :ivar whiten: The inverse of a root of the inducing points' covariance (``G x M x M``).
    """

    inputs: Tensor
    mean: Tensor
    cross: Tensor
    variance: Tensor
    whiten: Tensor

    @cached_property
    def features(self) -> Tensor:
        """``G x M x n``."""
        return self.whiten @ self.cross

    @property
    def residual(self) -> Tensor:
        """The variance that the features leave out (``G x n``)."""
        return (self.variance - self.features.square().sum(1)).clamp_min(0)

    def combine(self, weights: Tensor) -> Tensor:
        """The features times ``L x M`` weights (``L x n``), without whitening each input's."""
        coefficients = weights.unflatten(0, (len(self.cross), -1)) @ self.whiten
        return (coefficients @ self.cross).flatten(0, 1)


def _featureless(inputs: Tensor, mean: Tensor, variance: Tensor) -> Evaluation:
    groups = len(variance)
    return Evaluation(inputs, mean, mean.new_zeros(groups, 0, mean.size(-1)), variance, mean.new_zeros(groups, 0, 0))


def is_scaled_rbf(kernel: Any) -> bool:
    """Whether a kernel is exactly a ``ScaleKernel`` of an ``RBFKernel`` on all inputs, with one batch dimension."""
    if type(kernel) is not ScaleKernel or type(kernel.base_kernel) is not RBFKernel:
        return False
    return len(kernel.batch_shape) < 2 and all(
        part.active_dims is None and not (part._forward_hooks or part._forward_pre_hooks or "forward" in vars(part))
        for part in (kernel, kernel.base_kernel)
    )


def _rbf_behind(covariance: Any) -> ScaleKernel | None:
    """The kernel of a covariance that is a scaled RBF kernel on one set of points and nothing else, or None."""
    if type(covariance) is not LazyEvaluatedKernelTensor or not is_scaled_rbf(covariance.kernel):
        return None
    plain = covariance.x1 is covariance.x2 and covariance.x1.dim() < 4 and not covariance.params
    return covariance.kernel if plain else None


class _Correlation:
    """``exp(-|x - z|^2 / 2)`` in units of the lengthscales, as one product, for ``G x M x d`` anchors ``z``."""

    def __init__(self, anchors: Tensor, lengthscale: Tensor) -> None:
        self.lengthscale = lengthscale.double().reshape(-1, lengthscale.size(-1), 1)
        anchors = anchors.double().reshape(-1, *anchors.shape[-2:]).mT
        self.centre = anchors.detach().mean((0, 2))[:, None]
        scaled = (anchors - self.centre) / self.lengthscale
        squares = scaled.square().sum(1, keepdim=True)
        self.anchors = torch.cat([scaled, -0.5 * squares, torch.full_like(squares, -0.5)], 1).mT / math.log(2)
        self.among_anchors = self(anchors)

    def __call__(self, x: Tensor) -> Tensor:
        scaled = (x - self.centre) / self.lengthscale
        squares = scaled.square().sum(1, keepdim=True)
        return (self.anchors @ torch.cat([scaled, torch.ones_like(squares), squares], 1)).exp2_()


def _rows(values: Tensor) -> Tensor:
    """A process's mean or variance with one row for each batch entry."""
    return values.reshape(-1, values.size(-1)).double()


class Features:
    """Any prior, through the model's own ``forward``.

    Like GPyTorch, it passes the inducing points and the inputs in one call, since ``forward`` may scale its batch.

    :param jitter: Added to the inducing points' variances.
    :param symmetric: Whiten by the symmetric root of their covariance, and not by its Cholesky factor.
    """

    def __init__(
        self, forward: Process, inducing: Tensor, latents: int, jitter: float, symmetric: bool = False
    ) -> None:
        self.forward, self.inducing, self.latents = forward, inducing, latents
        self.jitter, self.symmetric, self.size = jitter, symmetric, inducing.size(-2)
        self.amplitude = inducing.new_ones(latents, dtype=torch.float64)

    def _call(self, x: Tensor) -> MultivariateNormal:
        return self.forward(x.to(self.inducing).expand(*self.inducing.shape[:-2], *x.shape))

    def _joint(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The mean at the inducing points and the inputs, and the blocks ``K_zz``, ``K_zx`` and ``diag(K_xx)``."""
        size = self.size
        inputs = x.mT.to(self.inducing).expand(*self.inducing.shape[:-2], -1, -1)
        prior = self.forward(torch.cat([self.inducing, inputs], -2))
        mean, covariance = _rows(prior.mean).expand(self.latents, -1), prior.lazy_covariance_matrix
        if (kernel := _rbf_behind(covariance)) is not None:
            correlation = _Correlation(covariance.x1[..., :size, :], kernel.base_kernel.lengthscale)
            scale = kernel.outputscale.double().reshape(-1, 1, 1)
            cross = correlation(covariance.x1[..., size:, :].mT.double())
            return mean, scale * correlation.among_anchors, scale * cross, scale[:, 0]
        among, cross = (
            block.to_dense().double().reshape(-1, *block.shape[-2:])
            for block in (covariance[..., :size, :size], covariance[..., :size, size:])
        )
        return mean, among, cross, _rows(covariance[..., size:, size:].diagonal(dim1=-2, dim2=-1))

    def _whiten(self, covariance: Tensor) -> Tensor:
        covariance = covariance + self.jitter * eye_like(covariance)
        if self.symmetric:
            return torch.linalg.inv(symmetric_root(covariance))
        root, failed = torch.linalg.cholesky_ex(covariance)  # GPyTorch's own check cannot run under torch.vmap.
        return invert_lower(root if first_index(failed != 0) is None else psd_safe_cholesky(covariance))

    def at_inducing_points(self, beside: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The prior mean there (``L x M``), and the whitening matrix, from a call that also holds ``beside``."""
        mean, among, _, _ = self._joint(self.inducing.flatten(0, -2)[:1].mT if beside is None else beside)
        return mean[:, : self.size], self._whiten(among)

    def __call__(self, x: Tensor) -> Evaluation:
        mean, among, cross, variance = self._joint(x)
        return Evaluation(x, mean[:, self.size :], cross, variance, self._whiten(among).expand(len(cross), -1, -1))

    def covariance(self, x: Tensor) -> Tensor:
        """The covariance among the inputs, whose diagonal is their ``Evaluation.variance`` (``G x n x n``)."""
        inputs = x.mT.to(self.inducing).expand(*self.inducing.shape[:-2], -1, -1)
        covariance = self.forward(torch.cat([self.inducing, inputs], -2)).lazy_covariance_matrix
        if (kernel := _rbf_behind(covariance)) is not None:
            correlation = _Correlation(covariance.x1[..., self.size :, :], kernel.base_kernel.lengthscale)
            return kernel.outputscale.double().reshape(-1, 1, 1) * correlation.among_anchors
        return covariance[..., self.size :, self.size :].to_dense().double().reshape(-1, x.size(-1), x.size(-1))

    def prior_mean(self, x: Tensor) -> Tensor:
        """The mean alone (``L x n``)."""
        return _rows(self._call(x.mT).mean).expand(self.latents, -1)

    @property
    def lengthscale(self) -> Tensor:
        """For each input, the distance at which the prior correlation falls to ``exp(-1/2)`` (``G x d x 1``)."""
        points = self.inducing.detach().double().flatten(0, -2)
        distances = spread(points)[:, None] * _DISTANCES.to(points)
        offsets = (eye_like(points)[:, None] * distances[..., None]).flatten(0, 1)
        with torch.no_grad():
            covariance = self._prior_covariance(points.mean(0) + torch.nn.functional.pad(offsets, (0, 0, 1, 0)))
        deviation = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
        correlation = (covariance[:, 0, 1:] / (deviation[:, :1] * deviation[:, 1:])).unflatten(1, distances.shape)
        near = (correlation > 0.8).long().cumprod(-1).sum(-1, keepdim=True).clamp_max(distances.size(1) - 1)
        fall = -2 * correlation.gather(-1, near).nan_to_num(1.0).clamp(1e-3, 1 - 1e-9).log()
        return distances.expand_as(correlation).gather(-1, near) / fall.sqrt()

    def _prior_covariance(self, points: Tensor) -> Tensor:
        return self._call(points).covariance_matrix.double().reshape(-1, len(points), len(points))


class SquaredExponentialFeatures(Features):
    """A :class:`GPDrift` with a scaled RBF kernel, from plain tensors, which is several times faster."""

    def __init__(self, drift: GPDrift, inducing: Tensor, latents: int) -> None:
        super().__init__(drift.forward, inducing, latents, float(drift.jitter))
        self.mean_module, kernel = drift.mean_module, drift.covar_module
        self._anchors, self._lengthscale = inducing, kernel.base_kernel.lengthscale
        self.amplitude = kernel.outputscale.double().reshape(-1).sqrt().expand(latents)
        self._grad_enabled = torch.is_grad_enabled()

    @staticmethod
    def describes(drift: ApproximateGP) -> bool:
        return has_plain_forward(drift) and is_scaled_rbf(drift.covar_module)

    def only(self, latent: int) -> SquaredExponentialFeatures:
        """The features of one latent, which the others share at no amplitude."""
        other = copy.copy(self)
        vars(other).pop("_factorized", None)
        other.amplitude = self.amplitude * eye_like(self.amplitude)[latent]
        other._anchors, other._lengthscale = (
            part.reshape(-1, *part.shape[-2:]).expand(self.latents, -1, -1)[latent]
            for part in (self._anchors, self._lengthscale)
        )
        return other

    @cached_property
    def _factorized(self) -> tuple[_Correlation, Tensor]:
        with torch.set_grad_enabled(self._grad_enabled):
            correlation = _Correlation(self._anchors, self._lengthscale)
            return correlation, self._whiten(correlation.among_anchors)

    @property
    def lengthscale(self) -> Tensor:
        return self._factorized[0].lengthscale

    def covariance(self, x: Tensor) -> Tensor:
        correlation = _Correlation(x.mT, self._lengthscale).among_anchors
        return correlation.expand(len(self._factorized[1]), -1, -1)

    def prior_mean(self, x: Tensor) -> Tensor:
        module = self.mean_module
        if type(module) is AffineMean:
            weights = module.weights.to(x)
            return torch.addmm(weights[:, -1:], weights[:, :-1], x)
        if type(module) is ZeroMean:
            return x.new_zeros(self.latents, x.size(-1))
        inputs = x.mT.to(self.inducing).expand(*self.inducing.shape[:-2], -1, -1)
        return _rows(module(inputs)).expand(self.latents, -1)

    def __call__(self, x: Tensor) -> Evaluation:
        correlation, whiten = self._factorized
        return Evaluation(x, self.prior_mean(x), correlation(x), x.new_ones(1, 1), whiten)


def has_plain_forward(drift: ApproximateGP) -> bool:
    """Whether ``forward`` is that of :class:`GPDrift`, which only applies ``mean_module`` and ``covar_module``."""
    return type(drift).forward is GPDrift.forward and "forward" not in vars(drift)


class MeanOnlyFeatures(Features):
    """The mean of other features alone, as if the GP had no variance."""

    def __init__(self, full: Features) -> None:
        super().__init__(full.forward, full.inducing, full.latents, 0.0)
        self.full, self.size = full, 0

    def prior_mean(self, x: Tensor) -> Tensor:
        return self.full.prior_mean(x)

    def __call__(self, x: Tensor) -> Evaluation:
        return _featureless(x, self.prior_mean(x), x.new_zeros(1, 1))


class OpaqueFeatures(Features):
    """The posterior of a strategy that is not understood, in the place of a prior.

    :param prior: The true prior, which tells how far correlations reach.
    :param anchors: ``M x d`` points. The features are those of the posterior's own covariance with them, so standard
        normal weights give it its correlations. With none, it is a mean and a variance, which is all that the bound
        needs and all that GPyTorch computes while it trains.
    """

    def __init__(self, posterior: Process, prior: Process, inducing: Tensor, latents: int, anchors: Tensor) -> None:
        super().__init__(posterior, inducing, latents, 0.0)
        self.prior, self.anchors, self.size = prior, anchors, len(anchors)

    def _by_latent(self, values: Tensor, output: MultivariateNormal) -> Tensor:
        multitask = isinstance(output, MultitaskMultivariateNormal)
        return values.mT.double() if multitask else _rows(values).expand(self.latents, -1)

    def _covariance(self, output: MultivariateNormal) -> Tensor:
        """Each latent's own covariance (``L x n x n``)."""
        if isinstance(output, MultitaskMultivariateNormal):
            return torch.stack([output[..., latent].covariance_matrix for latent in range(self.latents)]).double()
        covariance = output.covariance_matrix.double()
        return covariance.reshape(-1, *covariance.shape[-2:]).expand(self.latents, -1, -1)

    def _prior_covariance(self, points: Tensor) -> Tensor:
        return self._covariance(self.prior(points.to(self.inducing)))

    def _whiten(self, covariance: Tensor) -> Tensor:
        nugget = 1e-6 * covariance.diagonal(dim1=-2, dim2=-1).mean(-1)[:, None, None]
        return super()._whiten(covariance + nugget * eye_like(covariance))

    def prior_precision(self) -> Tensor:
        """The precision (``L x M x M``) that the true prior gives the weights of these features."""
        root = torch.linalg.inv(self(self.anchors[:1].mT.double()).whiten)
        whitened = self._whiten(self._prior_covariance(self.anchors)) @ root
        return whitened.mT @ whitened

    def covariance(self, x: Tensor) -> Tensor:
        return self._covariance(self.forward(x.mT.to(self.inducing)))

    def prior_mean(self, x: Tensor) -> Tensor:
        return self(x).mean

    def __call__(self, x: Tensor) -> Evaluation:
        means, variances, crosses, size = [], [], [], self.size
        for chunk in x.mT.to(self.inducing).split(_CHUNK):
            output = self.forward(torch.cat([self.anchors, chunk]))
            means.append(self._by_latent(output.mean, output)[:, size:])
            with gpytorch.settings.min_variance(0.0, 0.0):  # the floor is absolute, and a drift has any units
                variances.append(self._by_latent(output.variance, output)[:, size:])
            if size:
                covariance = self._covariance(output)
                crosses.append(covariance[:, :size, size:])
        mean, variance = torch.cat(means, -1), torch.cat(variances, -1)
        if not size:
            return _featureless(x, mean, variance)
        return Evaluation(x, mean, torch.cat(crosses, -1), variance, self._whiten(covariance[:, :size, :size]))
