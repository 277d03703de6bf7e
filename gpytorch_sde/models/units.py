"""The units in which a model computes, from its training data."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from ..data.batch import collate, time_unit_of
from ..data.scaling import ValueMap, moments
from ..data.series import TimeSeries
from ..drift.inducing import spread
from ..drift.strategies import inducing_points
from ..likelihoods.conditional import is_location_family
from ..likelihoods.gaussian import is_gaussian
from ..likelihoods.surrogates import running_median

if TYPE_CHECKING:
    from .gpsde import GPSDE

NOISE_FLOOR = 1e-8  # of a channel's variance

_SPIKE = 8.0  # robust standard deviations of the change from one value to the next
_STUCK = 1e-6  # the unit of a channel that never changes, relative to its value
_COPY = 2e-3  # what a copy's sources may leave of the variance of its changes


def spikes(values: Tensor, record: Tensor) -> Tensor:
    """Which of ``R x P`` values lie far from the median of their neighbours."""
    medians, roughness = running_median(values, record)
    return (values - medians).abs() > _SPIKE * roughness


def find_copies(values: Tensor, record: Tensor) -> Tensor | None:
    """Each standardised channel as an affine function of the earlier ones that it merely repeats, noise and all.

    A constant repeats none, and every other channel is itself. The result is ``P x (P + 1)``, or None without copies.
    """
    count, complete = values.size(-1), ~values.isnan().any(-1)
    table, within = values[complete], record[complete].diff() == 0
    copies, sources = torch.eye(count, count + 1).to(values), list[int]()
    if count == 1 or within.sum() < max(2 * count, 8):
        return None
    for channel in range(count):
        design = torch.nn.functional.pad(table[:, sources], (0, 1), value=1.0)
        coefficients = torch.linalg.pinv(design) @ table[:, channel]
        rest, changes = table[:, channel] - design @ coefficients, table[:, channel].diff()[within]
        exact = rest.square().mean() < 1e-14
        rounded = (
            rest.square().mean() < _COPY * changes.square().mean()
            and rest.diff().square().mean() > rest.square().mean()
        )
        if exact or rounded:
            copies[channel] = 0.0
            copies[channel, [*sources, count]] = coefficients * (coefficients.abs() > 1e-7)
        else:
            sources.append(channel)
    return copies if 0 < len(sources) < count else None


class DataScales:
    """What a set of records says about units.

    :ivar time_unit: The typical gap between observations.
    """

    def __init__(self, records: Sequence[TimeSeries]) -> None:
        self.records, self.batch = records, collate(records)
        self.times, self.record = (
            part[self.batch.observed] for part in (self.batch.rows.times, self.batch.rows.record)
        )
        self.values = self.batch.values[self.batch.observed]
        self.time_unit = time_unit_of(records)

    def value_units(self, transform: ValueMap | None, robust: bool) -> tuple[Tensor, Tensor, Tensor | None]:
        """The shift and the scale of the transformed values, and :func:`find_copies` of them.

        :param robust: Leave out spikes, which a likelihood with heavy tails will take for noise.
        """
        values = self.values if transform is None else transform(self.values).detach()
        if robust:
            values = values.masked_fill(spikes(values, self.record), torch.nan)
        shift, scale = moments(values, _STUCK if values.size(-1) > 1 else 1.0)
        return shift, scale, find_copies((values - shift) / scale, self.record)

    @cached_property
    def control_units(self) -> tuple[Tensor, Tensor]:
        """The shift and the scale of the controls' averages over a typical gap, so that a pulse counts by its area."""
        path = self.batch.control_path
        assert path is not None
        line = path.samples
        held = (line.times.roll(-1) - line.times).index_put((line.last,), line.times.new_tensor(self.time_unit))
        weights = held.clamp_max(20 * self.time_unit)[:, None]
        shift = (weights * path.values).sum(0) / weights.sum()
        cell = (line.times / self.time_unit + 1e-6).floor()
        new = torch.cat([cell.new_ones(1, dtype=torch.bool), (cell.diff() != 0) | (line.record.diff() != 0)])
        area, length = (
            part.new_zeros(int(new.sum()), part.size(-1)).index_add(0, new.cumsum(0) - 1, part)
            for part in (weights * (path.values - shift), weights)
        )
        # Samples that are held for longer than a gap count in full, and shorter ones as their cell's average.
        long = held[:, None] >= self.time_unit
        own = (weights * long * (path.values - shift).square()).sum(0)
        scale = (torch.maximum(own, (area.square() / length.clamp_min(self.time_unit)).sum(0)) / weights.sum()).sqrt()
        size = shift.abs().where(shift != 0, 1.0)
        return shift, scale.where(scale > 1e-13 * shift.abs(), size)


def adds_noise(likelihood: Likelihood | None, values: Tensor) -> bool:
    """Whether the likelihood adds noise to the emission. One for counts, say, takes a log rate instead."""
    if likelihood is None or is_gaussian(likelihood):
        return True
    rows = values.where(~values.isnan(), values.nanmedian(0).values.nan_to_num())
    return is_location_family(likelihood, rows[:: 1 + len(rows) // 8])


def set_input_units(model: GPSDE, scales: DataScales) -> None:
    """Set the units of time and of the controls."""
    model.scaling.time.set(0.0, scales.time_unit)
    if model.control_dim:
        model.scaling.controls.set(*scales.control_units)


def pin_states(model: GPSDE, in_data_units: bool) -> None:
    """Give the states the origin that the equations say they have, once no part may centre its inputs any longer.

    The origin of the values takes up the difference, which leaves the model the same one. A likelihood that adds no
    noise has no such origin, so there this must come before any training.
    """
    scaling = model.scaling
    added = model.extensions.pin_states(scaling)
    if in_data_units:
        scaling.values.shift -= scaling.values.scale * added
        if type(model.emission) is torch.nn.Identity:
            scaling.states.shift -= scaling.values.scale * added


def set_state_units(model: GPSDE, users_drift: Any) -> None:
    """Units in which the states are of about unit size, as far as the given parts and the values' units tell."""
    scaling = model.scaling
    if users_drift is not None:
        points = inducing_points(users_drift).detach().flatten(0, -2)[:, : model.state_dim]
        scaling.states.set(points.mean(0), spread(points))
    if type(model.emission) is torch.nn.Identity:
        scaling.states.set(scaling.values.shift, scaling.values.scale)
    elif scaling.user_emission and (observations := model.system().observations).linear:
        matrix, offset = observations.affine()
        matrix = matrix[:, : model.state_dim]
        gain = matrix.norm(dim=0)
        seen = gain > 0
        scale = 1 / gain.where(seen, 1.0 if users_drift is not None else gain[seen].log().mean().exp())
        shift = -scale * (torch.linalg.pinv(matrix * scale) @ offset[:, 0])
        scaling.states.set(scaling.states.to_user(shift), scaling.states.scale * scale)
