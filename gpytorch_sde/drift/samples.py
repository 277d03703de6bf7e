"""Whole drift functions drawn from the posterior."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .basis import DriftBasis

_FREQUENCIES = 8


def mirrored_normal(count: int, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Standard normal draws (``count x shape``) in pairs of opposite sign, which steadies their mean."""
    half = torch.randn(((count + 1) // 2, *shape), generator=generator, dtype=torch.float64, device=generator.device)
    return torch.cat([half, -half])[:count]


def _with_linear(x: Tensor, features: Tensor, width: int) -> list[Tensor]:
    """The GP's features, followed by the affine mean's if the response covers ``width`` weights that include them."""
    if width == features.size(-1):
        return [features]
    return [features, torch.nn.functional.pad(x, (0, 1), value=1.0).expand(len(features), -1, -1)]


def drift_moments(basis: DriftBasis, response: Tensor, states: Tensor, controls: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and variance (``... x D``) of the functions that :class:`DriftSamples` draws."""
    x = basis.inputs(states, controls)
    _, features, residual = basis.features(x)
    variance = (residual + (features @ basis.weight_root).square().sum(-1)).mT @ basis.mix.square()
    if response.numel():
        design = torch.cat(_with_linear(x, features, response.size(1)), -1)
        latent = design @ _scale_response(basis, response)
        variance = variance + torch.einsum("lnr,ld->ndr", latent, basis.output_mix).square().sum(-1)
    return basis.mean(states, controls), variance.reshape(states.shape)


def _scale_response(basis: DriftBasis, response: Tensor) -> Tensor:
    size = basis.weights.size(-1)
    scaled = response[:, :size] * basis.features.amplitude[:, None, None]
    return torch.cat([scaled, response[:, size:].double()], 1)


class DriftSamples:
    """``S`` fixed functions, in standardised units. Calling one twice at a point gives the same value.

    Each has its own draw of the weights. What the inducing points leave undetermined is a random Fourier
    series times the residual standard deviation: its variance is exact for every kernel, and its
    correlation between distant points is approximate.

    :param response: A root (``L x F x r``) of extra covariance of the weights, or an empty tensor.
    """

    def __init__(self, basis: DriftBasis, response: Tensor, count: int, generator: torch.Generator) -> None:
        self.basis = basis
        latents, size = basis.weights.shape
        amplitude = basis.features.amplitude[:, None]
        noise = mirrored_normal(count, (latents, size), generator)
        weights = amplitude * (basis.weights + torch.einsum("lmk,slk->slm", basis.weight_root, noise))
        if response.numel():
            noise = mirrored_normal(count, (response.size(-1),), generator)
            extra = torch.einsum("lfr,sr->slf", _scale_response(basis, response), noise)
            weights = extra + torch.nn.functional.pad(weights, (0, extra.size(-1) - size))
        self._width = weights.size(-1)
        fourier = amplitude * mirrored_normal(count, (latents, 2 * _FREQUENCIES), generator) / math.sqrt(_FREQUENCIES)
        self._weights = torch.cat([weights, fourier], -1)
        self._by_latent = self._weights.transpose(0, 1).contiguous()[:, :, None]
        inputs = basis.features.inducing.size(-1)
        frequencies = mirrored_normal(2 * _FREQUENCIES, (inputs,), generator).mT
        self._frequencies = frequencies / basis.features.lengthscale.mT
        self._phases = torch.full_like(frequencies[0], math.pi / 4)  # with mirrored frequencies: a sine and a cosine

    def __call__(self, states: Tensor, controls: Tensor) -> Tensor:
        """Function ``s`` at ``states[s]``, for states of shape ``S x ... x D``."""
        x = self.basis.inputs(states, controls)
        prior_mean, features, residual = self.basis.features(x)
        waves = (x @ self._frequencies + self._phases).cos() * (residual[..., None] + 1e-300).sqrt_()
        design = torch.cat([*_with_linear(x, features, self._width), waves.expand(len(features), -1, -1)], -1)
        design = design.unflatten(1, (len(self._weights), -1))
        if len(design) == 1:
            latents = design[0] @ self._weights.mT
        else:
            latents = torch.linalg.vecdot(design, self._by_latent).permute(1, 2, 0)
        return ((prior_mean + latents.flatten(0, 1)) @ self.basis.output_mix).reshape(states.shape)
