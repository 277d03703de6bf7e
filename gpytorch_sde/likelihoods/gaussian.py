"""Gaussian noise with missing values."""

from __future__ import annotations

import math

import torch
from gpytorch import likelihoods as gl
from torch import Tensor

from ..numerics.linalg import eye_like, inverse_root, log_diagonal_sum

GAUSSIAN_LIKELIHOODS = (gl.GaussianLikelihood, gl.MultitaskGaussianLikelihood, gl.FixedNoiseGaussianLikelihood)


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
    else:
        noise = likelihood.noise.reshape(-1)
    if len(noise) not in (1, obs_dim):
        raise ValueError(
            f"The likelihood holds {len(noise)} noise variances, but there are {obs_dim} channels. Give it one "
            "per channel; noise that is known per observation goes in TimeSeries(..., noise=)."
        )
    return noise.expand(obs_dim)


class MaskedNoise:
    """Whitens residuals, with missing channels left out exactly.

    :param noise: Variances (``R x P``) or covariances (``R x P x P``).
    :param present: Which values were observed (``R x P``).
    """

    def __init__(self, noise: Tensor, present: Tensor) -> None:
        if noise.dim() == 2:
            self._whiten = (noise.rsqrt() * present)[..., None]
            log_scale = 0.5 * (noise.log() * present).sum(-1)
        else:
            whiten = inverse_root(noise.where(present[:, :, None] & present[:, None], eye_like(noise)))
            self._whiten = whiten * present[:, None]
            log_scale = -log_diagonal_sum(whiten)
        self.log_normalizer = log_scale + 0.5 * math.log(2 * math.pi) * present.sum(-1).to(noise)

    def __call__(self, columns: Tensor) -> Tensor:
        """Whiten ``R x P x k`` columns."""
        return self._whiten * columns if self._whiten.size(-1) == 1 else torch.matmul(self._whiten, columns)
