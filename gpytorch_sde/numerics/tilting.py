"""One-dimensional integrals of a likelihood against a prior, however narrow the one or far out in the other."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

LogDensity = Callable[[Tensor], Tensor]  # elementwise, from k x ... points

_ZOOMS = 14
_MODE_FALL = 8.0  # nats, which for a Gaussian is four standard deviations
_FARTHEST = 1e9  # prior standard deviations
_PRIOR_POINTS, _PEAK_POINTS, _MODE_POINTS = 129, 97, 33


class Peak(NamedTuple):
    """Where a function of one variable is largest, and how far from there its logarithm has fallen by a half."""

    location: Tensor
    width: Tensor


def _column(low: float, high: float, count: int, like: Tensor) -> Tensor:
    return torch.linspace(low, high, count, dtype=like.dtype, device=like.device).view(-1, *[1] * like.dim())


def _around_best(points: Tensor, values: Tensor, fall: float = 0.0) -> tuple[Tensor, Tensor]:
    """The points just before and after the best one, or around all whose values are within ``fall`` of its value."""
    best, first = values.nan_to_num(-torch.inf, neginf=-torch.inf).max(0, keepdim=True)
    last = first
    if fall:
        near = (values >= best - fall).byte()
        first, last = near.argmax(0, keepdim=True), len(points) - 1 - near.flip(0).argmax(0, keepdim=True)
    before, after = (first - 1).clamp_min(0), (last + 1).clamp_max(len(points) - 1)
    return points.gather(0, before)[0], points.gather(0, after)[0]


@torch.no_grad()
def find_peak(function: LogDensity, centre: Tensor, scale: Tensor) -> Peak:
    """The peak of a function with one maximum, by zooming in from a grid that spreads out around ``centre``."""
    reach = float(torch.tensor(_FARTHEST).asinh())
    points = centre + scale * _column(-reach, reach, 45, centre).sinh()
    for _ in range(_ZOOMS):
        low, high = _around_best(points, function(points))
        points = low + (high - low) * _column(0, 1, 13, centre)
    location = points[6]
    distances = scale * 10 ** _column(-9, 3, 49, centre)
    fall = function(location[None]) - torch.minimum(function(location - distances), function(location + distances))
    return Peak(location, distances.gather(0, (fall < 0.5).sum(0, keepdim=True).clamp_max(48))[0])


@torch.no_grad()
def tilted_rule(
    log_likelihood: LogDensity, log_prior: LogDensity, peak: Peak, centre: Tensor, scale: Tensor
) -> tuple[Tensor, Tensor]:
    """Sorted points (``k x ...``) and the logarithms of their trapezoid weights, for likelihood times prior.

    The points are dense where the prior lies, around the likelihood's ``peak``, and around the mode of their
    product, which is near neither when the two disagree.

    :param centre: The prior's mean, and ``scale`` its standard deviation.
    """
    reach = ((8 * scale + (centre - peak.location).abs()) / peak.width).asinh()
    grids = [
        centre + scale * 3 * _column(-2.0, 2.0, _PRIOR_POINTS, centre).sinh(),
        peak.location + peak.width * (reach * _column(-1, 1, _PEAK_POINTS, centre)).sinh(),
    ]
    points = torch.cat(grids).sort(0).values
    low, high = _around_best(points, log_likelihood(points) + log_prior(points), _MODE_FALL)
    points = torch.cat([points, low + (high - low) * _column(0, 1, _MODE_POINTS, centre)]).sort(0).values
    padded = torch.cat([points[:1], points, points[-1:]])
    return points, (0.5 * (padded[2:] - padded[:-2])).log()
