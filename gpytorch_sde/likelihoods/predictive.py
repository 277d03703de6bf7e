"""Predictive distributions of ``T x P`` observed values, each on its own, in the user's units."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from ..data.batch import Rows
from ..data.scaling import ValueMap
from ..numerics.draws import global_seed
from ..numerics.linalg import matvec
from ..numerics.quadrature import gauss_hermite
from ..numerics.tilting import find_peak, tilted_rule
from .observations import ObservationModel

_GUARD = 0.05  # weight of a moment-matched Gaussian, which gives the mixture tails beyond its last path
_ELEMENTS_AT_ONCE = 2**21
_HERMITE_POINTS = 12


class Law(Protocol):
    mean: Tensor
    variance: Tensor

    def log_prob(self, values: Tensor) -> Tensor: ...

    def quantile(self, level: float) -> Tensor: ...

    def expectation(self, function: Callable[[Tensor], Tensor]) -> Tensor: ...


def _normal_log_prob(values: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
    return -0.5 * ((values - mean) / scale).square() - scale.log() - 0.5 * math.log(2 * math.pi)


class GaussianMixture:
    """Gaussians of one variance around ``S`` emitted paths.

    Where that variance is small beside the gaps between paths, each component is widened and drawn toward the mean.
    That smooths the density and keeps its mean and variance.

    :param outputs: ``S x T x P``.
    :param variance: ``T x P``, or what broadcasts to it.
    :param typical: The paths that count for the mean and the variance, if not all do.
    """

    def __init__(self, outputs: Tensor, variance: Tensor, typical: Tensor | None = None) -> None:
        self._outputs, self._own = outputs, variance
        self._typical = outputs if typical is None else outputs[typical]
        self.mean, self._between = self._typical.mean(0), self._typical.var(0, correction=0)
        self.variance = self._between + variance

    @cached_property
    def _components(self) -> tuple[Tensor, Tensor]:
        silverman = 1.12 * len(self._outputs) ** -0.4
        share = (silverman - self._own / self._between.clamp_min(1e-300)).clamp(0, 1)
        centres = self.mean + (1 - share).sqrt() * (self._outputs - self.mean)
        return centres, (self._own + share * self._between).sqrt()

    def log_prob(self, values: Tensor) -> Tensor:
        """The log density of ``... x T x P`` values."""
        centres, scale = self._components
        mixture = _normal_log_prob(values.unsqueeze(-3), centres, scale).logsumexp(-3)
        guard = _normal_log_prob(values, self.mean, self.variance.sqrt())
        return torch.logaddexp(mixture + math.log((1 - _GUARD) / len(centres)), guard + math.log(_GUARD))

    def cdf(self, values: Tensor) -> Tensor:
        centres, scale = self._components
        guard = torch.special.ndtr((values - self.mean) / self.variance.sqrt())
        return (1 - _GUARD) * torch.special.ndtr((values - centres) / scale).mean(0) + _GUARD * guard

    def normal_score(self, values: Tensor) -> Tensor:
        """The standard normal value with the same quantile."""
        score = (values - self.mean) / self.variance.sqrt()
        if len(self._outputs) == 1:
            return score
        return torch.special.ndtri(self.cdf(values)).where(score.abs() < 7, score)

    def quantile(self, level: float) -> Tensor:
        centres, scale = self._components
        offset = torch.special.ndtri(scale.new_tensor(level))
        guard = self.mean + offset * self.variance.sqrt()
        low = torch.minimum(centres.amin(0) + offset * scale, guard)
        high = torch.maximum(centres.amax(0) + offset * scale, guard)
        for _ in range(30 if len(centres) > 1 else 0):
            middle = (low + high) / 2
            below = self.cdf(middle) < level
            low, high = middle.where(below, low), high.where(below, middle)
        return (low + high) / 2

    def expectation(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """The mean of a function that maps ``S x T x P`` values to ``... x S x T x P`` results."""
        points, weights = gauss_hermite(_HERMITE_POINTS if len(self._typical) > 1 else 4 * _HERMITE_POINTS, self.mean)
        deviation = self._own.sqrt()
        terms = (
            weight * function(self._typical + point * deviation) for point, weight in zip(points, weights, strict=True)
        )
        return sum(term.mean(-3) for term in terms)  # type: ignore[return-value]


def add_gaussian_noise(outputs: Tensor, noise: Tensor, generator: torch.Generator) -> Tensor:
    """``S x T x P`` outputs plus draws of noise with ``T x P`` variances or ``T x P x P`` covariances."""
    unit = torch.randn(outputs.shape, generator=generator, dtype=outputs.dtype, device=outputs.device)
    return outputs + (noise.sqrt() * unit if noise.dim() == 2 else matvec(torch.linalg.cholesky(noise), unit))


class LikelihoodMixture:
    """Any likelihood around ``S`` emitted paths (``S x T x P``, standardised).

    A likelihood that is narrow beside the gaps between paths would miss them all. So the density integrates it
    against a smooth mixture of the outputs.
    """

    def __init__(self, observations: ObservationModel, outputs: Tensor, seed: int, typical: Tensor | None) -> None:
        self._observations, self._outputs = observations, outputs
        self._typical = slice(None) if typical is None else typical
        conditional = observations.conditional(outputs)
        with global_seed(seed, outputs.device):  # torch.distributions takes no generator
            self.samples = self._to_user(conditional.sample().double())
        try:
            mean, variance = self._to_user(conditional.mean.double()), conditional.variance.double()
        except NotImplementedError:
            mean, variance = self.samples, torch.zeros_like(self.samples)
        if not observations.scaling.user_likelihood:
            variance = variance * observations.scaling.values.scale.square()
        mean, variance = mean[self._typical], variance[self._typical]
        self.mean, self.variance = mean.mean(0), mean.var(0, correction=0) + variance.mean(0)

    def _to_user(self, values: Tensor) -> Tensor:
        scaling = self._observations.scaling
        return values if scaling.user_likelihood else scaling.values.to_user(values)

    def _log_prob(self, outputs: Tensor, values: Tensor) -> Tensor:
        def log_likelihood(points: Tensor) -> Tensor:
            return self._observations.log_densities_anywhere(Rows(values), points)

        if not self._observations.independent:
            return log_likelihood(outputs).logsumexp(0) - math.log(len(outputs))
        prior = GaussianMixture(outputs, (1e-9 * (1 + outputs.abs().amax(0))).square())
        scale = prior.variance.sqrt()
        peak = find_peak(log_likelihood, prior.mean, scale)
        points, log_weights = tilted_rule(log_likelihood, prior.log_prob, peak, prior.mean, scale)
        log_mass = (prior.log_prob(points) + log_weights).log_softmax(0)  # the rule's error in the total mass cancels
        return (log_likelihood(points) + log_mass).logsumexp(0)

    def log_prob(self, values: Tensor) -> Tensor:
        units = self._observations.scaling.values
        step = max(_ELEMENTS_AT_ONCE // (256 * self._outputs[:, 0].numel()), 1)
        parts = map(self._log_prob, self._outputs.detach().split(step, 1), units.to_standard(values).split(step))
        log_prob = torch.cat(list(parts))
        if not self._observations.independent:
            return log_prob - units.scale.log().sum()
        return (log_prob - units.scale.log()).masked_fill(values.isnan(), torch.nan)

    def quantile(self, level: float) -> Tensor:
        return self.samples.kthvalue(math.ceil(level * len(self.samples)), 0).values

    def expectation(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        return function(self.samples[self._typical]).mean(-3)


class Transformed:
    """The law of values whose transform has the law ``base``."""

    def __init__(self, base: Law, transform: ValueMap) -> None:
        self._base, self._transform = base, transform
        centre = transform.inverse(base.mean)

        def powers(transformed: Tensor) -> Tensor:
            deviation = transform.inverse(transformed) - centre
            return torch.stack([deviation, deviation.square()])

        first, second = base.expectation(powers)
        self.mean, self.variance = centre + first, (second - first.square()).clamp_min(0)

    def log_prob(self, values: Tensor) -> Tensor:
        outside = self._transform.outside(values)
        transformed, log_slope, _ = self._transform.derivatives(values.masked_fill(outside, torch.nan))
        log_prob = self._base.log_prob(transformed)
        log_slope = log_slope if log_prob.shape == values.shape else log_slope.sum(-1, keepdim=True)
        return (log_prob + log_slope).masked_fill(outside[:, : log_prob.size(-1)], -torch.inf)

    def quantile(self, level: float) -> Tensor:
        return self._transform.inverse(self._base.quantile(level))

    def expectation(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        return self._base.expectation(lambda transformed: function(self._transform.inverse(transformed)))
