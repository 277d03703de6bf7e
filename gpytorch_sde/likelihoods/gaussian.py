"""Gaussian noise with missing values."""

from __future__ import annotations

import math

import torch
from gpytorch import likelihoods as gl
from torch import Tensor

from ..numerics import stacks
from ..numerics.linalg import eye_like

GAUSSIAN_LIKELIHOODS = (gl.GaussianLikelihood, gl.MultitaskGaussianLikelihood, gl.FixedNoiseGaussianLikelihood)


class WeightedNoise(gl.MultitaskGaussianLikelihood):
    """Noise whose learned variances are multiplied by the records' standardised ``noise``, not replaced by it."""


def is_gaussian(likelihood: gl.Likelihood) -> bool:
    """Whether this is one of GPyTorch's Gaussian likelihoods, with its distribution unchanged."""
    return any(isinstance(likelihood, k) and type(likelihood).forward is k.forward for k in GAUSSIAN_LIKELIHOODS)


def noise_of(likelihood: gl.Likelihood, obs_dim: int) -> Tensor:
    """The noise of a Gaussian likelihood: ``P`` variances, or a ``P x P`` covariance if it is correlated."""
    if isinstance(likelihood, gl.MultitaskGaussianLikelihood):
        shared = likelihood.noise if likelihood.has_global_noise else 0.0
        if likelihood.has_task_noise and likelihood.rank > 0:
            return likelihood.task_noise_covar + shared * eye_like(likelihood.task_noise_covar)
        noise = likelihood.task_noises + shared if likelihood.has_task_noise else likelihood.noise
    elif isinstance(likelihood, gl.FixedNoiseGaussianLikelihood):
        noise = likelihood.noise_covar.noise.reshape(-1)
        noise = noise + added_noise(likelihood, obs_dim) if len(noise) in (1, obs_dim) else noise
    else:
        noise = likelihood.noise.reshape(-1)
    if len(noise) not in (1, obs_dim):
        raise ValueError(
            f"The likelihood holds {len(noise)} noise variances, but there are {obs_dim} channels. Give it one "
            "per channel; noise that is known per observation goes in TimeSeries(..., noise=)."
        )
    return noise.expand(obs_dim)


def added_noise(likelihood: gl.Likelihood, obs_dim: int) -> Tensor:
    """The ``P`` variances that a ``FixedNoiseGaussianLikelihood`` learns on top of the known noise."""
    added = torch.as_tensor(likelihood.second_noise, device=likelihood.noise_covar.noise.device).reshape(-1)
    if len(added) not in (1, obs_dim):
        raise ValueError(
            f"The likelihood learns {len(added)} additional noises, but there are {obs_dim} channels. Give it "
            "that batch_shape, or none."
        )
    return added.expand(obs_dim)


class MaskedNoise:
    """Whitens residuals, with missing channels left out exactly.

    :param noise: Variances (``R x P``) or covariances (``R x P x P``).
    :param present: Which values were observed (``R x P``).
    :ivar log_normalizer: The logarithm of each row's Gaussian normalising constant (``R``).
    """

    def __init__(self, noise: Tensor, present: Tensor) -> None:
        self._correlated = noise.dim() == 3
        if self._correlated:
            masked = noise.where(present[:, :, None] & present[:, None], eye_like(noise))
            whiten = stacks.root_and_inverse(stacks.from_batch(masked))[1]
            self._whiten, log_scale = whiten * present.mT, -stacks.diagonal(whiten).log().sum(0)
        else:
            self._whiten = (noise.rsqrt() * present).mT.contiguous()[:, None]
            log_scale = 0.5 * (noise.log() * present).sum(-1)
        self.log_normalizer = log_scale + 0.5 * math.log(2 * math.pi) * present.sum(-1).to(noise)

    def __call__(self, columns: Tensor) -> Tensor:
        """Whiten a ``P x k x R`` stack."""
        return stacks.mm(self._whiten, columns) if self._correlated else self._whiten * columns
