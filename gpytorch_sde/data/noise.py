"""Read the known observation noise of a record."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .tables import first_index, place, read_numbers


def read_noise(noise: Any, observed: Tensor) -> Tensor:
    """
    Expand the known noise of ``N`` rows of ``P`` channels to one entry per row, and check it where there is a value.

    :param noise: Variances (a scalar, ``P``, ``N`` or ``N x P``) or covariances (``N x P x P``).
    :param observed: ``N x P``, true where there is a value.
    :return: ``N x P`` or ``N x P x P``, with unit variance and no correlation where nothing is observed.
    """
    rows, channels = observed.shape
    given = read_numbers(noise, "noise").to(observed.device)
    shape = tuple(given.shape)
    if shape in ((rows, channels, channels), (1, channels, channels)):
        return _covariances(given, observed)
    if shape == (rows,):
        if rows == channels > 1:
            raise ValueError(
                f"noise of length {rows} is ambiguous for {rows} rows of {channels} channels; give it shape "
                f"(1, {channels}) for a variance per channel, or ({rows}, 1) for one per row."
            )
        given = given.unsqueeze(-1)
    elif shape not in ((), (1,), (channels,), (1, 1), (1, channels), (rows, 1), (rows, channels)):
        raise ValueError(
            f"noise has shape {shape}, but values has shape {(rows, channels)}; give variances as a scalar "
            f"or with shape ({channels},), ({rows},) or {(rows, channels)}, or covariances with shape "
            f"{(rows, channels, channels)} or {(1, channels, channels)}."
        )
    variances = torch.where(observed, given, 1.0)
    if (index := first_index(~(variances.isfinite() & (variances > 0)))) is not None:
        raise ValueError(
            f"noise: the variance{place(index)} is {variances[index].item()}; it must be positive and finite "
            "wherever a value is observed."
        )
    return variances


def mean_variance(noise: Tensor, values: Tensor) -> Tensor:
    """The known noise variance of each of the ``P`` channels, averaged over its observations; NaN if it has none."""
    variances = noise if noise.dim() == 2 else noise.diagonal(dim1=1, dim2=2)
    return variances.where(~values.isnan(), torch.nan).nanmean(0)


def _covariances(given: Tensor, observed: Tensor) -> Tensor:
    """Check covariances over the observed channels, and put the identity in place of the rest."""
    identity = torch.eye(observed.shape[-1], dtype=given.dtype, device=given.device)
    covariances = torch.where(observed.unsqueeze(-1) & observed.unsqueeze(-2), given, identity)
    # Correlations make the check independent of each channel's unit.
    scale = covariances.detach().diagonal(dim1=-2, dim2=-1).sqrt()
    correlations = covariances.detach() / (scale.unsqueeze(-1) * scale.unsqueeze(-2))
    symmetric = ((correlations - correlations.mT).abs() <= 1e-5).flatten(-2).all(-1)
    definite = torch.linalg.cholesky_ex(correlations.nan_to_num(0.0, 0.0, 0.0)).info == 0
    if (index := first_index(~(symmetric & definite))) is not None:
        raise ValueError(
            f"noise: the covariance{place(index)} is {covariances[index].tolist()}; it must be finite, "
            "symmetric and positive definite over the observed channels."
        )
    return (covariances + covariances.mT) / 2
