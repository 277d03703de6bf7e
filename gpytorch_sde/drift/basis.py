"""Any ``ApproximateGP`` as plain tensors, free of GPyTorch's caches and call overhead."""

from __future__ import annotations

from typing import Any

import torch
from gpytorch import variational as gv
from gpytorch.models import ApproximateGP
from torch import Tensor

from ..data.scaling import Scaling
from ..numerics.forms import linear_and_quadratic
from ..numerics.linalg import eye_like, invert_lower, log_diagonal_sum, matvec
from ..numerics.quadrature import SigmaPoints
from .features import Features, MeanOnlyFeatures, OpaqueFeatures, SquaredExponentialFeatures
from .gp_drift import GPDrift, without_caches
from .inducing import spread
from .means import AffineMean

_WRAPPERS = (gv.IndependentMultitaskVariationalStrategy, gv.LMCVariationalStrategy)
_STRATEGIES = (gv.VariationalStrategy, gv.UnwhitenedVariationalStrategy)
_DISTRIBUTIONS = (
    gv.CholeskyVariationalDistribution,
    gv.MeanFieldVariationalDistribution,
    gv.NaturalVariationalDistribution,
    gv.TrilNaturalVariationalDistribution,
)


def base_strategy(drift: ApproximateGP) -> Any:
    """The strategy that holds the inducing points, under any multitask wrapper."""
    strategy = drift.variational_strategy
    return strategy.base_variational_strategy if isinstance(strategy, _WRAPPERS) else strategy


def inducing_points(drift: ApproximateGP) -> Tensor:
    return base_strategy(drift).inducing_points


def variational_module(drift: ApproximateGP) -> Any:
    """The module that holds a Gaussian q(u), or None if it is of another kind."""
    return next((module for module in base_strategy(drift).children() if type(module) in _DISTRIBUTIONS), None)


class DriftBasis:
    """The drift's posterior at its present parameters, in standardised units and float64.

    ``L`` independent latent functions, each linear in ``M`` whitened weights (see :mod:`.features`), are
    mixed into the ``D`` outputs. Build a new basis whenever a parameter changes.

    :param mean_only: Leave the GP out and keep its mean function, for the first stage of a fit.
    :param opaque: Take the posterior as GPyTorch gives it, with no weights to solve for.
    :ivar weights: The posterior mean of the whitened weights (``L x M``).
    :ivar weight_root: A triangular root of their posterior covariance (``L x M x M``).
    """

    def __init__(self, drift: ApproximateGP, scaling: Scaling, mean_only: bool = False, opaque: bool = False) -> None:
        self.drift, self.strategy = drift, base_strategy(drift)
        inducing, state_dim = inducing_points(drift), len(scaling.states.scale)
        plain_call = type(drift).__call__ in (ApproximateGP.__call__, GPDrift.__call__)
        if plain_call and isinstance(drift.variational_strategy, gv.LMCVariationalStrategy):
            self.output_mix = drift.variational_strategy.lmc_coefficients.double().reshape(-1, state_dim)
        else:
            self.output_mix = torch.eye(state_dim, dtype=torch.float64, device=inducing.device)
        self.input_shift = self.input_scale = None
        if scaling.user_drift:
            self.input_shift = torch.cat([scaling.states.shift, scaling.controls.shift])
            self.input_scale = torch.cat([scaling.states.scale, scaling.controls.scale])
            self.output_mix = self.output_mix / scaling.drift_unit

        latents = len(self.output_mix)
        self.distribution = variational_module(drift)
        self.features: Features
        one_per_latent = self.distribution is not None and self.distribution.shape()[:-1].numel() == latents
        if plain_call and type(self.strategy) in _STRATEGIES and one_per_latent and not opaque:
            fast = SquaredExponentialFeatures.describes(drift, inducing)
            kind = SquaredExponentialFeatures if fast else Features
            self.features = kind(drift, inducing, latents, self.strategy.jitter_val)
        else:
            without_caches(drift)
            self.features = OpaqueFeatures(self.strategy if plain_call else drift, inducing, latents)
            self.distribution = None
        if mean_only and isinstance(self.features, SquaredExponentialFeatures):
            self.features, self.distribution = MeanOnlyFeatures(self.features), None
        self.mix = self.features.amplitude[:, None] * self.output_mix
        self.weights, self.weight_root = self._read()

    @property
    def affine(self) -> AffineMean | None:
        """The drift's mean, if it is linear in weights that are learned and so belongs to the basis."""
        mean = getattr(self.drift, "mean_module", None)
        direct = type(self.drift).forward is GPDrift.forward and not isinstance(self.features, OpaqueFeatures)
        return mean if direct and type(mean) is AffineMean and mean.weights.requires_grad else None

    def _read(self) -> tuple[Tensor, Tensor]:
        latents, size = len(self.mix), self.features.whiten.size(-1)
        if self.distribution is None:
            return self.mix.new_zeros(latents, 0), self.mix.new_zeros(latents, 0, 0)
        posterior = self.distribution()
        mean = posterior.mean.double().reshape(-1, size).expand(latents, size)
        root = posterior.lazy_covariance_matrix.cholesky().to_dense().double().reshape(-1, size, size)
        if isinstance(self.strategy, gv.UnwhitenedVariationalStrategy):
            whiten = self.features.whiten.mT / self.features.amplitude[:, None, None]
            return matvec(whiten, mean - self._inducing_mean()), whiten @ root
        return mean, root.expand(latents, size, size)

    def _inducing_mean(self) -> Tensor:
        mean = self.drift.forward(self.features.inducing).mean.double()
        return mean.reshape(-1, mean.size(-1))

    @torch.no_grad()
    def store(self, weights: Tensor, precision: Tensor | None = None) -> None:
        """Write the whitened weights into the drift's own variational distribution.

        :param precision: Their precision (``L x M x M``), or None to keep the covariance. A mean-field
            distribution gets the closest diagonal.
        """
        module = self.distribution
        if module is None:
            return
        colour = eye_like(self.weight_root)
        mean, root = weights, self.weight_root
        if isinstance(self.strategy, gv.UnwhitenedVariationalStrategy):
            colour = self.features.root * self.features.amplitude[:, None, None]
            mean = matvec(colour, weights) + self._inducing_mean()
        if precision is None:
            root = colour @ root
        elif isinstance(module, gv.MeanFieldVariationalDistribution):
            whiten = invert_lower(colour)
            root = torch.diag_embed((whiten.mT @ precision @ whiten).diagonal(dim1=-2, dim2=-1).rsqrt())
        else:  # The reversed Cholesky factor of a precision inverts to a lower root of the covariance.
            root = colour @ invert_lower(torch.linalg.cholesky(precision.flip(-2, -1)).flip(-2, -1).mT)

        if isinstance(module, gv.CholeskyVariationalDistribution):
            values = [mean, root]
        elif isinstance(module, gv.MeanFieldVariationalDistribution):
            values = [mean, root.diagonal(dim1=-2, dim2=-1)]
        else:
            inverse = invert_lower(root)
            natural = (
                inverse if isinstance(module, gv.TrilNaturalVariationalDistribution) else -0.5 * inverse.mT @ inverse
            )
            values = [matvec(inverse.mT @ inverse, mean), natural]
        for parameter, value in zip(module.parameters(), values, strict=True):
            parameter.copy_(value.reshape(parameter.shape))
        self.weights, self.weight_root = self._read()

    def kl_divergence(self) -> Tensor:
        """KL from q(u) to p(u), summed over outputs."""
        if isinstance(self.features, OpaqueFeatures):
            self.features.posterior(self.features.inducing.flatten(0, -2)[:1])  # refreshes GPyTorch's caches
            return self.drift.variational_strategy.kl_divergence().sum().double()
        weights, root = self.weights, self.weight_root
        squares = weights.square().sum() + root.square().sum() - weights.numel()
        return 0.5 * squares - log_diagonal_sum(root.abs()).sum()

    def region(self) -> tuple[Tensor, Tensor]:
        """Centre and spread of the inducing points (``D + U`` each, standardised): where the data lie."""
        points = self.features.inducing.detach().double().flatten(0, -2)
        if self.input_shift is not None and self.input_scale is not None:
            points = (points - self.input_shift) / self.input_scale
        return points.mean(0), spread(points)

    def typical_jacobian(self) -> Tensor:
        """The posterior mean's average Jacobian (``D x D``) over :meth:`region`."""
        dim = self.mix.size(-1)
        centre, scale = self.region()
        with torch.no_grad():
            sigma = SigmaPoints(centre[:dim], torch.diag(scale[:dim] ** 2 / dim))
            return sigma.linearize(self.mean(sigma.points, centre[dim:]))[1]

    def inputs(self, states: Tensor, controls: Tensor) -> Tensor:
        """Standardised states (``... x D``) and controls that broadcast to them, as the GP's ``n x d`` inputs."""
        x = torch.cat([states.double(), controls.double().expand(*states.shape[:-1], -1)], -1).flatten(0, -2)
        if self.input_shift is None or self.input_scale is None:
            return x
        return self.input_shift + self.input_scale * x

    def mean(self, states: Tensor, controls: Tensor) -> Tensor:
        """The posterior mean (``... x D``)."""
        latents = self.features.mean(self.inputs(states, controls), self.weights)
        return (latents @ self.output_mix).reshape(states.shape)

    def mean_and_trace(self, states: Tensor, controls: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean (``... x D``), and the trace of ``precision`` times the covariance (``...``)."""
        prior_mean, cross, variance = self.features.covariances(self.inputs(states, controls))
        groups, whiten = len(cross), self.features.whiten
        cost = (self.mix @ precision * self.mix).sum(-1)
        # Each latent's posterior variance is its prior variance less a quadratic form in the features.
        shrink = cost[:, None, None] * (self.weight_root @ self.weight_root.mT - eye_like(whiten))
        shrink = shrink.unflatten(0, (groups, -1)).sum(1)
        weights = self.weights.unflatten(0, (groups, -1)).mT
        latents, change = linear_and_quadratic(cross, whiten.expand(groups, -1, -1), weights, shrink)
        mean = prior_mean @ self.output_mix + latents.transpose(0, 1).flatten(1) @ self.mix
        trace = change.sum(0) + cost.unflatten(0, (len(variance), -1)).sum(1) @ variance
        return mean.reshape(states.shape), trace.reshape(states.shape[:-1])

    def design(self, x: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
        """All features that the drift is linear in (``G x n x F``), and each latent's factor on them (``L x F``).

        They are the GP's features followed by those of an affine mean.
        """
        factor = self.features.amplitude[:, None].expand(-1, features.size(-1))
        if self.affine is None:
            return features, factor
        linear = torch.cat([x, torch.ones_like(x[:, :1])], -1)
        factor = torch.cat([factor, factor.new_ones(len(factor), linear.size(-1))], -1)
        return torch.cat([features, linear.expand(len(features), -1, -1)], -1), factor
