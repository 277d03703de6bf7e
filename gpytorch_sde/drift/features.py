"""The prior of a sparse GP as whitened features, read from an ``ApproximateGP``.

Each class maps ``n x d`` inputs to the prior mean of the ``L`` latent functions (``n x L``), their features
(``G x n x M``) and the variance that the features leave out (``G x n``). ``G`` is ``L``, or 1 when the
latents share their features. Latent ``l`` is ``mean + amplitude[l] * (features @ weights[l] + residual)``.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.means import ZeroMean
from gpytorch.models import ApproximateGP
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from ..numerics.linalg import eye_like, invert_lower
from .gp_drift import GPDrift
from .inducing import spread
from .means import AffineMean

_OPAQUE_CHUNK = 512  # some strategies build an n x n covariance


class Features:
    """Features of any prior, through the model's own ``forward``. This covers deep kernels."""

    def __init__(self, drift: ApproximateGP, inducing: Tensor, num_latents: int, jitter: float) -> None:
        self.drift, self.inducing, self.num_latents = drift, inducing, num_latents
        self.amplitude = inducing.new_ones(num_latents, dtype=torch.float64)
        covariance = self._prior(inducing).covariance_matrix.double()
        self._factorize(covariance + jitter * eye_like(covariance))

    @property
    def lengthscale(self) -> Tensor:
        """The distance over which the residual changes (``G x 1 x d``, or what broadcasts to it)."""
        return spread(self.inducing.detach().double())[None, None]

    def _factorize(self, covariance: Tensor) -> None:
        self.root = psd_safe_cholesky(covariance.reshape(-1, *covariance.shape[-2:]))
        self.whiten = invert_lower(self.root).mT

    def _prior(self, x: Tensor) -> MultivariateNormal:
        return self.drift.forward(x.expand(*self.inducing.shape[:-2], *x.shape[-2:]))

    def _columns(self, mean: Tensor, like: Tensor) -> Tensor:
        return mean.reshape(-1, mean.size(-1)).mT.expand(-1, self.num_latents).to(like)

    def covariances(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The prior mean, the covariance with the inducing points, and the prior variance."""
        size = self.inducing.size(-2)
        inputs = x.to(self.inducing).expand(*self.inducing.shape[:-2], *x.shape)
        prior = self._prior(torch.cat([self.inducing, inputs], -2))
        covariance = prior.lazy_covariance_matrix
        cross = covariance[..., size:, :size].to_dense().reshape(-1, len(x), size)
        variance = covariance[..., size:, size:].diagonal(dim1=-2, dim2=-1).reshape(-1, len(x))
        return self._columns(prior.mean[..., size:], x), cross.to(x), variance.to(x)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        mean, cross, variance = self.covariances(x)
        features = cross @ self.whiten
        return mean, features, (variance - torch.linalg.vector_norm(features, dim=-1).square()).clamp_min(0)

    def mean(self, x: Tensor, weights: Tensor) -> Tensor:
        """The latents (``n x L``) at the given weights (``L x M``), with the residual at zero."""
        mean, cross, _ = self.covariances(x)
        return mean + combine(cross, (self.whiten @ weights[..., None])[..., 0]) * self.amplitude


def combine(features: Tensor, weights: Tensor) -> Tensor:
    """Features (``G x n x M``) times weights (``L x M``), as ``n x L``."""
    return features[0] @ weights.mT if len(features) == 1 else (features @ weights[..., None])[..., 0].mT


class SquaredExponentialFeatures(Features):
    """The same for a scaled RBF kernel, in float64 and from plain tensors, which is several times faster."""

    def __init__(self, drift: ApproximateGP, inducing: Tensor, num_latents: int, jitter: float) -> None:
        self.drift, self.inducing, self.num_latents = drift, inducing, num_latents
        outputscale = drift.covar_module.outputscale.double().reshape(-1)
        self.amplitude = outputscale.sqrt().expand(num_latents)
        lengthscale = drift.covar_module.base_kernel.lengthscale.double()
        self._lengthscale = lengthscale.reshape(-1, 1, lengthscale.size(-1))
        self._centre = inducing.detach().double().flatten(0, -2).mean(0)
        scaled = (inducing.double() - self._centre) / self._lengthscale
        halved = -0.5 * scaled.square().sum(-1, keepdim=True)
        self._anchors = torch.cat([scaled, halved, torch.ones_like(halved)], -1).mT
        correlation = self._correlation(inducing.double())
        nugget = drift.jitter.double() if isinstance(drift, GPDrift) else jitter / outputscale[:, None, None]
        self._factorize(correlation + nugget * eye_like(correlation))

    @property
    def lengthscale(self) -> Tensor:
        return self._lengthscale

    @staticmethod
    def describes(drift: ApproximateGP, inducing: Tensor) -> bool:
        """Whether ``forward`` does nothing but apply ``mean_module`` and a scaled RBF ``covar_module``."""
        kernel: Any = getattr(drift, "covar_module", None)
        if type(kernel) is not ScaleKernel or type(kernel.base_kernel) is not RBFKernel:
            return False
        if kernel.active_dims is not None or not hasattr(drift, "mean_module"):
            return False
        if type(drift).forward is GPDrift.forward:
            return True
        with torch.no_grad():
            probe = 1.5 * inducing + 0.25
            prior = drift.forward(probe)
            lazy = prior.lazy_covariance_matrix
            if getattr(lazy, "kernel", None) is not kernel or lazy.x1.shape[-2:] != probe.shape[-2:]:
                return False
            return bool((lazy.x1 == probe).all() and (prior.mean == drift.mean_module(probe)).all())

    def _correlation(self, x: Tensor) -> Tensor:
        scaled = (x - self._centre) / self._lengthscale
        halved = -0.5 * scaled.square().sum(-1, keepdim=True)
        return (torch.cat([scaled, torch.ones_like(halved), halved], -1) @ self._anchors).exp_()

    def _prior_mean(self, x: Tensor) -> Tensor:
        module = self.drift.mean_module
        if type(module) is AffineMean:
            weights = module.weights.to(x)
            return torch.addmm(weights[:, -1], x, weights[:, :-1].mT)
        if type(module) is ZeroMean:
            return x.new_zeros(len(x), self.num_latents)
        return self._columns(module(x.to(self.inducing).expand(*self.inducing.shape[:-2], *x.shape)), x)

    def covariances(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self._prior_mean(x), self._correlation(x), x.new_ones(1, 1)


class OpaqueFeatures(Features):
    """No features: the posterior of a strategy that is not understood, as a mean and a residual."""

    def __init__(self, posterior: Callable[[Tensor], MultivariateNormal], inducing: Tensor, num_latents: int) -> None:
        self.posterior, self.inducing, self.num_latents = posterior, inducing, num_latents
        self.amplitude = inducing.new_ones(num_latents, dtype=torch.float64)
        self.whiten = self.amplitude.new_zeros(1, 0, 0)

    def covariances(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        means, variances = [], []
        for chunk in x.to(self.inducing).split(_OPAQUE_CHUNK):
            output = self.posterior(chunk)
            multitask = isinstance(output, MultitaskMultivariateNormal)
            means.append(output.mean if multitask else self._columns(output.mean, x))
            variances.append(output.variance if multitask else self._columns(output.variance, x))
        features = x.new_zeros(self.num_latents, len(x), 0)
        return torch.cat(means).to(x), features, torch.cat(variances).mT.to(x)


class MeanOnlyFeatures(Features):
    """The mean of other features alone, as if the GP had no variance."""

    def __init__(self, full: SquaredExponentialFeatures) -> None:
        self.full, self.inducing, self.num_latents = full, full.inducing, full.num_latents
        self.amplitude = torch.ones_like(full.amplitude)
        self.whiten = self.amplitude.new_zeros(1, 0, 0)

    def covariances(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.full._prior_mean(x), x.new_zeros(1, len(x), 0), x.new_zeros(1, 1)
