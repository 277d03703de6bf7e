"""Choosing inducing points."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..data.batch import collate
from ..data.series import TimeSeries
from ..data.tables import as_table

_MAX_CANDIDATES = 4096


def select_inducing_points(data: Tensor | TimeSeries | Sequence[TimeSeries], num_inducing: int = 32) -> Tensor:
    """Spread inducing points over the region that the data cover. The choice is deterministic.

    :param data: ``n`` inputs of the drift, of ``D`` states and ``U`` controls (``n x (D + U)``), or records
        whose values are the states.
    :param num_inducing: How many to return. If the data hold fewer distinct points, the rest fill the
        surrounding box, which is positive where the data are.
    :return: ``num_inducing x (D + U)``.
    """
    if num_inducing < 1:
        raise ValueError(f"num_inducing={num_inducing} is too few. Use at least 1.")
    if isinstance(data, TimeSeries) or (isinstance(data, Sequence) and isinstance(data[0], TimeSeries)):
        batch = collate(data)
        points = torch.cat([batch.values, batch.controls(batch.rows.times, batch.rows.record)], -1)[batch.observed]
        points = points.where(~points.isnan(), points.nanmean(0).nan_to_num())
    else:
        points = as_table(data, "data", allow_missing=False).detach()
    centre, scale = points.mean(0), spread(points)
    lowest = points.amin(0)
    floor = ((lowest / 2 - centre) / scale).where(lowest > 0, -torch.inf)
    inducing = centre + scale * cover((points - centre) / scale, num_inducing, floor.clamp_min(-2.0))
    return inducing.to(data.dtype) if isinstance(data, Tensor) and data.is_floating_point() else inducing


def cover(points: Tensor, num_inducing: int, low: Tensor | float = -2.0) -> Tensor:
    """Points that lie close to all of the given ones, which are centred and of about unit scale.

    Too few are filled up from the box between ``low`` and 2.
    """
    points = points[:: 1 + len(points) // _MAX_CANDIDATES]
    if len((points @ torch.arange(2, 2 + points.size(-1)).to(points).sqrt()).unique()) < num_inducing:
        box = torch.quasirandom.SobolEngine(points.size(-1)).draw(4 * num_inducing).to(points)
        points = torch.cat([points, low + (2 - low) * box]).unique(dim=0)

    # Farthest-point selection reaches the edges; two steps of k-means then move it off single outliers.
    chosen = [points.square().sum(-1).argmin()]
    distance = torch.full_like(points[:, 0], torch.inf)
    while len(chosen) < num_inducing:
        distance = torch.minimum(distance, (points - points[chosen[-1]]).square().sum(-1))
        chosen.append(distance.argmax())
    inducing = points[torch.stack(chosen)]
    for _ in range(2):
        nearest = torch.cdist(points, inducing).argmin(-1)
        counts = torch.bincount(nearest, minlength=num_inducing)
        inducing = inducing.index_add(0, nearest, points) / (counts + 1)[:, None]
    return inducing


def spread(points: Tensor) -> Tensor:
    """The standard deviation of each column, or one where the column is constant."""
    deviation = points.flatten(0, -2).std(0, correction=0)
    return deviation.where(deviation > 1e-12 * points.flatten(0, -2).abs().amax(0), 1.0)
