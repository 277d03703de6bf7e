"""Ties and gaps in the data that mislead a fit. Each check gives a message with the cause and the remedy."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..data.reader import label
from ..data.series import TimeSeries
from ..data.tables import observed_rows
from ..models.gpsde import GPSDE
from ..models.units import adds_noise
from ..parts.base import Task
from ..parts.listing import PARTS

_FEWEST_VALUES = 30
_RARE_TIES = 0.05  # of neighbouring rows at distinct times
_MANY_TIES = 0.5


def _repeats(record: TimeSeries) -> tuple[Tensor, Tensor]:
    """Which rows have the values of an earlier row at their time, and which those of the row before at another."""
    table = torch.cat([record.times[:, None], record.values.nan_to_num(torch.inf)], -1)
    measured = (
        ~record.values.isnan() if record.censored is None else ~record.values.isnan() & (record.censored == 0)
    ).any(-1)
    tied = torch.zeros_like(measured)
    tied[1:] = (table[1:, 1:] == table[:-1, 1:]).all(-1) & (record.times.diff() > 0)
    if not (record.times.diff() == 0).any():
        return torch.zeros_like(measured), tied & measured
    rows, group = torch.arange(len(table), device=table.device), table.unique(dim=0, return_inverse=True)[1]
    first = torch.full_like(rows, len(rows)).scatter_reduce(0, group, rows, "amin")
    return (first[group] != rows) & measured, tied & measured


def without_repeated_rows(records: list[TimeSeries]) -> tuple[list[TimeSeries], list[str]]:
    """The fit's own copies of the records with rows that appear twice blanked out, and a message if there are any.

    Two measurements that agree to the last digit say that there is no noise. Where values are so coarse that they often
    agree at distinct times too, the rows may be true replicates, and are kept.
    """
    repeated, tied = zip(*map(_repeats, records), strict=True)
    count, rows = sum(int(own.sum()) for own in repeated), sum(map(len, records))
    replicates = sum(int((record.times.diff() == 0).sum()) for record in records)
    chance = sum(int(own.sum()) for own in tied) / rows
    if not count or chance > _RARE_TIES or count < 10 * chance * replicates:
        return records, []
    for record, own in zip(records, repeated, strict=True):
        record.values[own] = torch.nan
    index = next(index for index, own in enumerate(repeated) if own.any())
    record, row = records[index], int(repeated[index].nonzero()[0])
    return records, [
        f"{label(record, index)}: row {row}, at {record.axis.show(record.times[row])}, is a duplicate of an earlier "
        f"one, in its time and its values. The fit read each of the {count} duplicates once, since repeated values "
        "would say that there is no noise. Remove them, as with DataFrame.drop_duplicates."
    ]


def _channels(records: Sequence[TimeSeries], model: GPSDE) -> Iterator[tuple[str, Tensor, Tensor]]:
    """For each channel that varies: its name, its measured values, and their changes within records."""
    for channel in range(model.obs_dim):
        columns = []
        for record in records:
            column = record.values[:, channel]
            columns.append(column[~column.isnan() & (record.censored is None or record.censored[:, channel] == 0)])
        values = torch.cat(columns)
        if len(values) >= _FEWEST_VALUES and values.min() < values.max():
            name = f"Channel {model.value_names[channel]!r}" if model.value_names else f"Channel {channel}"
            yield name, values, torch.cat([column.diff() for column in columns])


def _rounded(name: str, values: Tensor, changes: Tensor) -> str | None:
    """Values on a grid so coarse that most of them repeat the one before, and then move by one step."""
    levels = values.unique()
    step, still = levels.diff().min(), float((changes == 0).double().mean())
    places = (levels - levels[0]) / step
    if not still > _MANY_TIES or (places - places.round()).abs().max() > 0.01 or not changes.any():
        return None
    if changes[changes != 0].abs().median() > 1.5 * step:
        return None
    return (
        f"{name} is rounded to steps of {step:.3g}, and {still:.0%} of its values repeat the one before. Rounding "
        "errors that last are no noise, so the fit takes the steps for equilibria and its error bars are too narrow. "
        "Keep only the rows at which the reading changes, with the value halfway between the two readings; or average "
        "over times that are long enough for it to move."
    )


def _piled_up(name: str, values: Tensor) -> str | None:
    """Most values at the lowest or the highest of all."""
    for limit in values.aminmax():
        if (share := float((values == limit).double().mean())) > _MANY_TIES:
            what = "zeros" if limit == 0 else "ties"
            return (
                f"{name} is exactly {limit:.6g} in {share:.0%} of its rows. No noise and no transform can make "
                f"so many {what}, so forecasts and their bands will be off. If that is a limit, mark those rows with "
                "censored=. If they are counts, add them up over longer times, or give a likelihood that allows them."
            )
    return None


def _too_many_zeros(name: str, values: Tensor) -> str | None:
    """Counts with one peak at zero and another further up, which no smooth rate explains."""
    if (values < 0).any() or values.frac().any():
        return None
    levels, counts = values.unique(return_counts=True)
    zeros, ones, peak = (values == 0).sum(), (values == 1).sum(), counts[levels > 1].max() if values.max() > 1 else 0
    if zeros < _MANY_TIES * len(values) or peak - ones < 2 * (peak + ones + 1) ** 0.5:
        return None
    return (
        f"{name} has {zeros / len(values):.0%} zeros, although its other counts are seldom small. A rate that varies "
        "smoothly cannot make such zeros, so forecasts will be too wide and their means off. Add the counts up over "
        "longer times, or give a zero-inflated likelihood."
    )


def data_warnings(task: Task, model: GPSDE, resumed: bool) -> list[str]:
    """What these records hold that the fitted model cannot be right about, at most once for each kind."""
    records = task.records
    found = [] if resumed else [kind.doubt(task) for kind in PARTS]
    if len(records) > 1 and all(len(record.times[observed_rows(record.values)].unique()) == 1 for record in records):
        found.append(
            "Every record has values at one time only, so nothing shows how the state moves, and the drift is its "
            "prior. If the rows belong to one system, make one TimeSeries of them; in a long table, check subject=."
        )
    additive = adds_noise(model.likelihood, torch.cat([record.values for record in records]))
    ties = (
        _rounded(name, values, changes) or _piled_up(name, values) if additive else _too_many_zeros(name, values)
        for name, values, changes in _channels(records, model)
    )
    return [message for message in [*found, next(filter(None, ties), None)] if message]
