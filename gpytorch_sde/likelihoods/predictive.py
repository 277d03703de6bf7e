"""Predictive distributions of observed values, per time and channel, in the user's units."""

from __future__ import annotations

import math
from functools import cached_property

import torch
from torch import Tensor

from ..numerics.linalg import matvec
from .observations import Conditional

_GUARD = 0.05  # weight of a moment-matched Gaussian, which gives the mixture tails beyond its last path


class GaussianMixture:
    """Gaussian noise around ``S`` emitted paths, or around one Gaussian if ``spread`` is its variance.

    Where the noise is narrow beside the gaps between paths, each component is widened and drawn toward
    the mean. That smooths the density and keeps its mean and variance.

    :param outputs: ``S x T x P``.
    :param noise: ``P`` variances or a ``P x P`` covariance.
    """

    def __init__(self, outputs: Tensor, noise: Tensor, spread: Tensor | None = None) -> None:
        self._noise = noise if noise.dim() == 2 else torch.diag(noise)
        self._outputs, self._own = outputs, self._noise.diagonal() + (0.0 if spread is None else spread)
        self.mean = outputs.mean(0)
        self._between = outputs.var(0, correction=0)
        self.variance = self._between + self._own

    @cached_property
    def _components(self) -> tuple[Tensor, Tensor]:
        silverman = 1.12 * len(self._outputs) ** -0.4
        share = (silverman - self._own / self._between.clamp_min(1e-300)).clamp(0, 1)
        centres = self.mean + (1 - share).sqrt() * (self._outputs - self.mean)
        return centres, (self._own + share * self._between).sqrt()

    def log_prob(self, values: Tensor) -> Tensor:
        def normal(mean: Tensor, scale: Tensor) -> Tensor:
            return -0.5 * ((values - mean) / scale).square() - scale.log() - 0.5 * math.log(2 * math.pi)

        mixture = normal(*self._components).logsumexp(0) + math.log((1 - _GUARD) / len(self._outputs))
        return torch.logaddexp(mixture, normal(self.mean, self.variance.sqrt()) + math.log(_GUARD))

    def quantile(self, level: float) -> Tensor:
        centres, scale = self._components
        deviation = self.variance.sqrt()
        offset = torch.special.ndtri(scale.new_tensor(level))
        low = torch.minimum(centres.amin(0) + offset * scale, self.mean + offset * deviation)
        high = torch.maximum(centres.amax(0) + offset * scale, self.mean + offset * deviation)
        for _ in range(30 if len(centres) > 1 else 0):
            middle = (low + high) / 2
            mass = (1 - _GUARD) * torch.special.ndtr((middle - centres) / scale).mean(0)
            below = mass + _GUARD * torch.special.ndtr((middle - self.mean) / deviation) < level
            low, high = middle.where(below, low), high.where(below, middle)
        return (low + high) / 2

    def add_noise(self, outputs: Tensor, generator: torch.Generator) -> Tensor:
        unit = torch.randn(outputs.shape, generator=generator, dtype=outputs.dtype, device=outputs.device)
        return outputs + matvec(torch.linalg.cholesky(self._noise), unit)


class LikelihoodMixture:
    """Any likelihood around ``S`` emitted paths."""

    def __init__(self, conditional: Conditional, seed: int) -> None:
        self._conditional = conditional
        with torch.random.fork_rng(devices=[] if conditional.device.type == "cpu" else [conditional.device]):
            torch.manual_seed(seed)  # torch.distributions takes no generator
            self.samples = conditional.sample().double()
        try:
            mean, variance = conditional.mean.double(), conditional.variance.double()
        except NotImplementedError:
            mean, variance = self.samples, torch.zeros_like(self.samples)
        self.mean, self.variance = mean.mean(0), mean.var(0, correction=0) + variance.mean(0)

    def log_prob(self, values: Tensor) -> Tensor:
        log_prob = self._conditional.log_prob(values).double().logsumexp(0) - math.log(len(self.samples))
        return log_prob.masked_fill(values.isnan(), torch.nan) if self._conditional.independent else log_prob

    def quantile(self, level: float) -> Tensor:
        return self.samples.kthvalue(math.ceil(level * len(self.samples)), 0).values
