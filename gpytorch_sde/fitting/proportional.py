"""Observation noise that grows with the level, as a weight for each value.

Taken as constant, such noise is too small where the values are large. A search would choose terms to follow it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..data.series import TimeSeries
from ..likelihoods.gaussian import WeightedNoise
from ..models.gpsde import GPSDE
from ..parts.form import CHOICE_PRICE
from .build import default_likelihood

_WINDOW = 4  # values, whose divided difference is zero on any parabola
_ADDITIVE_SHARES = [10 ** (power / 2) for power in range(-8, 0)]


def _contrasts(times: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Return each window's divided difference, scaled to the size of one value's noise, and the window's mean."""
    times, values = (own[~values.isnan()] for own in (times, values))
    if len(values) < _WINDOW:
        return values[:0], values[:0]
    times, values = times.unfold(0, _WINDOW, 1), values.unfold(0, _WINDOW, 1)
    gaps = times[:, :, None] - times[:, None] + torch.eye(_WINDOW).to(times)
    contrasts = (torch.nn.functional.normalize(1 / gaps.prod(-1), dim=-1, eps=0.0) * values).sum(-1)
    return contrasts[contrasts.isfinite()], values.mean(-1)[contrasts.isfinite()]


def _additive_share(contrasts: Tensor, levels: Tensor) -> float:
    """Return the likeliest ``s`` in a variance that goes with ``s + (1 - s) level^2``. It is one without evidence."""
    shares = contrasts.new_tensor([1.0, *_ADDITIVE_SHARES])
    shapes = shares[:, None] + (1 - shares[:, None]) * levels.square() / levels.square().mean()
    variances = shapes * (contrasts.square() / shapes).mean(-1, keepdim=True)
    scores = -variances.log().sum(-1) / 2 / (_WINDOW - 1)  # The windows overlap.
    scores[0] += CHOICE_PRICE
    return float(shares[scores.nan_to_num(-math.inf, -math.inf).argmax()])


def _levels(values: Tensor) -> Tensor:
    """Return the mean of each of a channel's values and its two neighbours."""
    present = ~values.isnan()
    if not present.any():
        return values
    means = torch.nn.functional.avg_pool1d(values[present][None], 3, 1, 1, count_include_pad=False)[0]
    return values.masked_scatter(present, means)


def weighted(model: GPSDE, records: Sequence[TimeSeries]) -> tuple[list[TimeSeries], WeightedNoise] | None:
    """Return the records with weights and a likelihood that reads them, or None if no channel's noise seems to grow.

    The evidence is the roughness of the values themselves, since a fit may have taken such noise for dynamics.
    """
    weights, variances, scale = [], [], model.scaling.values.scale
    for channel in range(model.obs_dim):
        pairs = [_contrasts(record.times, record.values[:, channel]) for record in records]
        contrasts, means = map(torch.cat, zip(*pairs, strict=True))
        share = _additive_share(contrasts, means)
        squares = torch.cat([_levels(record.values[:, channel]) for record in records]).square()
        weights.append((share + (1 - share) * squares / squares.nanmean()).nan_to_num(1.0))
        shapes = share + (1 - share) * means.square() / squares.nanmean()
        variances.append((contrasts.square() / shapes).mean() if share < 1 else model.noise[channel])
    if all((own == 1).all() for own in weights):
        return None
    twins = [record._twin() for record in records]
    for twin, own in zip(twins, torch.stack(weights, -1).split(list(map(len, records))), strict=True):
        twin.noise = own * scale.square()
    likelihood = default_likelihood(model.obs_dim, WeightedNoise).to(scale)
    likelihood.raw_task_noises.data.copy_((torch.stack(variances) / scale.square()).log())
    return twins, likelihood


def unweight(model: GPSDE) -> bool:
    """Give a model the default likelihood with the average variances, if it has weighted noise. Tell if it had."""
    if not isinstance(own := model.likelihood, WeightedNoise):
        return False
    model.likelihood = default_likelihood(model.obs_dim).to(model.response).train(own.training)
    model.likelihood.load_state_dict(own.state_dict())
    return True
