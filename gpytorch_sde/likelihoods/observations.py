"""From states to observations: the emission and the likelihood together."""

from __future__ import annotations

import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood
from torch import Tensor
from torch.distributions import Distribution

from ..data.scaling import Scaling
from ..numerics.linalg import matvec, symmetrize
from ..numerics.quadrature import SigmaPoints, gauss_hermite
from .gaussian import MaskedNoise, is_gaussian, noise_of

_HERMITE_POINTS = 12


class ObservationModel:
    """An emission and a likelihood at their present parameters, in standardised units and float64.

    Missing values are masked per element before any arithmetic, so that gradients stay finite.

    :param dtype: The type that the two modules compute in.
    """

    def __init__(self, emission: torch.nn.Module, likelihood: Likelihood, scaling: Scaling, dtype: torch.dtype) -> None:
        self.emission, self.likelihood, self.scaling, self.dtype = emission, likelihood, scaling, dtype
        self.obs_dim = len(scaling.values.scale)
        self.gaussian = is_gaussian(likelihood)
        self.linear = type(emission) in (torch.nn.Identity, torch.nn.Linear)
        self._user_emission, self._user_likelihood = (bool(scaling.user_emission), bool(scaling.user_likelihood))

    def emit(self, states: Tensor) -> Tensor:
        """The emission (``... x P``) of states (``... x D``)."""
        x = self.scaling.states.to_user(states) if self._user_emission else states
        if isinstance(self.emission, torch.nn.Linear) and self.linear:
            bias = None if self.emission.bias is None else self.emission.bias.to(x)
            output = torch.nn.functional.linear(x, self.emission.weight.to(x), bias)
        elif self.linear:
            output = x
        else:
            output = self.emission(x.reshape(-1, x.size(-1)).to(self.dtype)).reshape(*x.shape[:-1], self.obs_dim)
        output = output.double()
        return self.scaling.values.to_standard(output) if self._user_emission else output

    @property
    def matrix(self) -> Tensor:
        """The slope of a linear emission (``P x D``)."""
        scale = self.scaling.states.scale
        output = self.emit(torch.cat([torch.zeros_like(scale)[None], torch.diag(torch.ones_like(scale))]))
        return (output[1:] - output[0]).mT

    def noise(self, known: Tensor | None, rows: int) -> Tensor:
        """Gaussian noise per row: the ``known`` noise if there is any, else the likelihood's."""
        scale = self.scaling.values.scale if self._user_likelihood else torch.ones_like(self.scaling.values.scale)
        if known is None:
            noise = noise_of(self.likelihood, self.obs_dim).double()
            return (noise / (scale.square() if noise.dim() == 1 else scale.outer(scale))).expand(rows, *noise.shape)
        if not isinstance(self.likelihood, FixedNoiseGaussianLikelihood):
            return known.double()
        extra = self.likelihood.second_noise / scale.square()
        return known + (extra if known.dim() == 2 else torch.diag(extra))

    def conditional(self, outputs: Tensor) -> Conditional:
        """The likelihood given emitted ``outputs`` (``... x n x P``)."""
        outputs = self.scaling.values.to_user(outputs) if self._user_likelihood else outputs
        return Conditional(self.likelihood, outputs.to(self.dtype))

    def _log_prob(self, outputs: Tensor, values: Tensor) -> Tensor:
        """Log density of standardised ``values`` (``R x P``) given ``outputs`` (``k x R x P``), as ``k x R``."""
        present = ~values.isnan()
        log_scale = self.scaling.values.scale.log() * self._user_likelihood
        values = self.scaling.values.to_user(values) if self._user_likelihood else values
        return self.conditional(outputs).log_prob(values).sum(-1).double() + (present * log_scale).sum(-1)

    def whitened(self, values: Tensor, noise: Tensor | None, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """For Gaussian noise: the whitened expected residual (``R x P``) and its Jacobian (``R x P x D``)."""
        whiten = MaskedNoise(self.noise(noise, len(values)), ~values.isnan())
        if self.linear:
            output, slope = self.emit(mean), self.matrix
        else:
            sigma = SigmaPoints(mean, covariance)
            output, slope = sigma.linearize(self.emit(sigma.points))
        return whiten((output - values.nan_to_num())[..., None])[..., 0], whiten(slope)

    def log_prob(self, values: Tensor, noise: Tensor | None, states: Tensor) -> Tensor:
        """Log density of each row of ``values`` (``R x P``) at ``k`` states each (``R x k x D``), as ``R x k``."""
        outputs = self.emit(states)
        if not self.gaussian:
            return self._log_prob(outputs.transpose(0, 1), values).mT
        whiten = MaskedNoise(self.noise(noise, len(values)), ~values.isnan())
        residual = whiten(outputs.mT - values.nan_to_num()[..., None])
        return -0.5 * residual.square().sum(-2) - whiten.log_normalizer[:, None]

    def expected_log_prob(self, values: Tensor, noise: Tensor | None, mean: Tensor, covariance: Tensor) -> Tensor:
        """Expected log density of each row (``R``) under Gaussian states (``R x D`` and ``R x D x D``)."""
        if self.linear and self.gaussian:
            whiten = MaskedNoise(self.noise(noise, len(values)), ~values.isnan())
            residual, slope = whiten((self.emit(mean) - values.nan_to_num())[..., None]), whiten(self.matrix)
            squares = residual.square().sum((-2, -1)) + (slope @ covariance * slope).sum((-2, -1))
            return -0.5 * squares - whiten.log_normalizer
        if self.linear and self.conditional(self.emit(mean[:1])).independent:
            points, weights = gauss_hermite(_HERMITE_POINTS, mean)
            matrix = self.matrix
            deviation = (matrix @ covariance * matrix).sum(-1).clamp_min(1e-30).sqrt()
            return weights @ self._log_prob(self.emit(mean) + points[:, None, None] * deviation, values)
        sigma = SigmaPoints(mean, covariance)
        return self.log_prob(values, noise, sigma.points) @ sigma.weights

    def sites(self, values: Tensor, noise: Tensor | None, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """Gradient (``R x D``) and curvature (``R x D x D``) of the negative expected log density in the mean."""
        if self.linear and self.gaussian:
            with torch.no_grad():
                residual, slope = self.whitened(values, noise, mean, covariance)
                return matvec(slope.mT, residual), slope.mT @ slope
        with torch.enable_grad():
            moments = mean.detach().requires_grad_(), covariance.detach().requires_grad_()
            gradient, spread = torch.autograd.grad(-self.expected_log_prob(values, noise, *moments).sum(), moments)
        return gradient, 2 * symmetrize(spread)


class Conditional:
    """What a likelihood returns for ``... x n x P`` outputs, with the channels last whatever its batch shape."""

    def __init__(self, likelihood: Likelihood, outputs: Tensor) -> None:
        channels = outputs.size(-1)
        self._flip = channels > 1 and any(p.shape == (channels, 1) for p in likelihood.parameters())
        self._dtype, self.device = outputs.dtype, outputs.device
        try:
            self.distribution: Distribution = likelihood.forward(self._arrange(outputs))
        except ValueError as error:
            if "to satisfy the constraint" not in str(error):
                raise
            # torch refuses a parameter that has overflowed. To a fit, that is a step to take back.
            raise torch.linalg.LinAlgError(f"The likelihood is not defined here. {str(error)[:300]}") from error
        self.independent = not self.distribution.event_shape

    def _arrange(self, tensor: Tensor) -> Tensor:
        return tensor.mT if self._flip else tensor

    @property
    def shape(self) -> torch.Size:
        shape = self.distribution.batch_shape + self.distribution.event_shape
        return self._arrange(torch.empty(shape, device="meta")).shape

    def impossible(self, values: Tensor) -> Tensor:
        """Which observed values lie outside the support, such as a negative count."""
        try:
            support = self.distribution.support
        except NotImplementedError:
            support = None
        if support is None or not self.independent:
            return torch.zeros_like(values, dtype=torch.bool)
        return ~self._arrange(support.check(self._arrange(values))) & ~values.isnan()

    @property
    def mean(self) -> Tensor:
        return self._arrange(self.distribution.mean)

    @property
    def variance(self) -> Tensor:
        return self._arrange(self.distribution.variance)

    def sample(self) -> Tensor:
        return self._arrange(self.distribution.sample())

    def log_prob(self, values: Tensor) -> Tensor:
        """Log density per channel, zero where missing; or in one column if the channels are not independent."""
        present = ~values.isnan()
        if not self.independent:
            if not present.all():
                raise ValueError(
                    "The likelihood gives one joint density for all channels, so a row cannot be partly missing. "
                    "Return a distribution with one density per channel, or leave those rows out."
                )
            return self.distribution.log_prob(values.to(self._dtype))[..., None]
        # Any observed value lies in the support, so it can stand in for the missing ones.
        filled = values.where(present, values[present][:1] if present.any() else 1.0).to(self._dtype)
        return self._arrange(self.distribution.log_prob(self._arrange(filled))).where(present, 0.0)
