"""Exact transitions of the linear SDE ``dx = J x dt + G dW``."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .linalg import eye_like, spectral_radius, symmetrize

_SERIES_RADIUS = 2.0


def transitions(jacobian: Tensor, diffusion: Tensor, duration: Tensor, fractions: Tensor) -> tuple[Tensor, Tensor]:
    """Transition matrices and noise covariances over several fractions of each duration.

    One Taylor series serves all fractions. Long durations are halved until it converges quickly and are
    then doubled back, which stays accurate for stiff systems, where Van Loan's block exponential overflows.

    :param jacobian: ``J`` (``n x D x D``).
    :param diffusion: ``G G'`` (``D x D``).
    :param duration: ``n``.
    :param fractions: ``F`` numbers in [0, 1].
    :return: Two tensors of ``n x F x D x D``.
    """
    count, dim = len(jacobian), jacobian.size(-1)
    generator = jacobian * duration[:, None, None]
    radius = float(spectral_radius(generator.detach()).max()) if count else 0.0
    if not math.isfinite(radius):
        raise torch.linalg.LinAlgError("The drift's Jacobian is not finite.")
    doublings = math.ceil(math.log2(max(radius / _SERIES_RADIUS, 1.0)))
    generator, radius = generator / 2**doublings, radius / 2**doublings
    # A chain of D integrators has radius zero and needs 2 D terms.
    order = 2 * dim + 3
    while (2 * radius) ** order / math.factorial(order) > 1e-13:
        order += 1

    noise = diffusion * (duration / 2**doublings)[:, None, None]
    terms = [torch.cat([eye_like(jacobian).expand(count, dim, dim), noise], -1)]
    for _ in range(order):
        term = generator @ terms[-1]
        term[..., dim:] = term[..., dim:] + term[..., dim:].mT
        terms.append(term)
    stacked = torch.stack(terms)
    steps = torch.arange(1, order + 2, dtype=fractions.dtype, device=fractions.device)
    weights = (fractions[:, None] / steps).cumprod(-1)
    shifted = torch.cat([torch.ones_like(weights[:, :1]), weights[:, :-1]], -1)
    both = (torch.cat([shifted, weights]) @ stacked.flatten(1)).reshape(2, len(fractions), count, dim, 2 * dim)
    flow = both[0, ..., :dim].transpose(0, 1).contiguous()
    covariance = both[1, ..., dim:].transpose(0, 1).contiguous()
    for _ in range(doublings):
        covariance = symmetrize(covariance + flow @ covariance @ flow.mT)
        flow = flow @ flow
    return flow, covariance
