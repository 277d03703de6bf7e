"""Noticing values that Gaussian noise cannot have produced."""

from __future__ import annotations

import warnings

import torch
from torch import Tensor

from ..data.batch import Batch, Rows
from ..data.reader import DataWarning, describe_value
from ..marginals.search import output_moments
from ..marginals.system import System

_GROSS = 12.0  # standard deviations
_FEWEST_ROWS = 8
_RARE = 0.05  # of the values; more than that are a wrong model, and not outliers


def gross_outlier(batch: Batch, errors: Tensor, rescale: bool = False) -> str | None:
    """A message on the largest of the ``R x P`` standardised errors of a batch's observed rows, if it is very large.

    :param rescale: Judge by the spread of the other errors, since the model was fitted to the outlier too.
    """
    if len(errors) < _FEWEST_ROWS:
        return None
    spread = errors.nanquantile(0.75, 0) / 1.15 if len(errors) < 2**20 else errors.nanmedian(0).values / 0.67
    errors = (errors / spread.clamp_min(1e-3 if rescale else 1.0)).nan_to_num()
    if errors.max() <= _GROSS or (errors > _GROSS).sum() > max(_RARE * errors.numel(), 3):
        return None
    place, channel = divmod(int(errors.argmax()), errors.size(-1))
    row = int(batch.observed[place])
    record = int(batch.rows.record[row])
    where = describe_value(batch.series[record], record, row - int(batch.rows.first[record]), channel)
    return (
        f"{where}, which is {float(errors.max()):.3g} standard deviations from what its neighbours predict. Gaussian "
        "noise lets one such outlier spoil the result. Set it to NaN if it is a mistake, or fit with "
        "likelihood=gpytorch.likelihoods.StudentTLikelihood()."
    )


def warn_of_outliers(system: System, batch: Batch, rows: Rows, mean: Tensor, covariance: Tensor) -> None:
    """Warn of the value that lies farthest from what all the others predict for it, if that is very far.

    :param mean: The smoothed states at the observed rows, and ``covariance`` their covariances.
    """
    if not (system.observations.gaussian and system.observations.linear):
        return
    noise = system.observations.noise(rows.noise, len(rows.values))
    noise = noise if noise.dim() == 2 else noise.diagonal(dim1=1, dim2=2)
    centre, variance = output_moments(system, rows, mean, covariance)
    # Where the variance nearly equals the noise, only an exact posterior knows their difference.
    least = 1e-9 if system.linear else 0.05
    errors = ((rows.values - centre) / (noise - variance).maximum(least * noise).sqrt()).abs()
    if rows.censored is not None:
        errors = errors.where(rows.censored == 0, torch.nan)
    if (message := gross_outlier(batch, errors)) is not None:
        warnings.warn(message, DataWarning, stacklevel=2)
