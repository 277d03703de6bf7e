"""Turn the arguments of a ``TimeSeries`` into checked tensors, sorted by time."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .censoring import is_switch, read_limits, read_sides
from .dataframes import as_frame
from .impulses import add_simultaneous, read_impulses
from .labels import check_row_order
from .noise import read_noise
from .stamps import Stamps, check_timed, read_stamps
from .tables import as_table, first_index, observed_rows
from .time_axis import TimeAxis, axis_for

_OWN_CLOCKS = {"controls": "control_times", "impulses": "impulse_times"}


@dataclass
class Contents:
    """What a record holds. Each field becomes the ``TimeSeries`` attribute of the same name."""

    axis: TimeAxis
    times: Tensor
    values: Tensor
    noise: Tensor | None = None
    censored: Tensor | None = None
    control_times: Tensor | None = None
    controls: Tensor | None = None
    impulse_times: Tensor | None = None
    impulses: Tensor | None = None


@contextmanager
def naming_record(name: Any) -> Iterator[None]:
    """Put the record's name, if it has one, in front of any error about its input."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if name is not None:
            error.args = (f"Record {str(name)!r}: {error}",)
        raise


def read_record(
    times: Any,
    values: Any,
    controls: Any,
    control_times: Any,
    noise: Any,
    impulses: Any,
    impulse_times: Any,
    censored: Any,
) -> Contents:
    """Read the arguments of :class:`TimeSeries` that have these names."""
    stamps = read_stamps(times, "times")
    arguments = (values, times, controls, control_times, noise, impulses, impulse_times)
    device = next((data.device for data in arguments if isinstance(data, Tensor)), None)
    row_controls = controls if control_times is None else None
    row_impulses = impulses if impulse_times is None else None
    table, sides = _read_values(stamps, values, censored, device)
    check_row_order(
        times=times, values=values, controls=row_controls, noise=noise, impulses=row_impulses, censored=censored
    )
    device, observed = table.device, ~table.isnan()

    # A row is kept if it has a value or an impulse. Otherwise its controls decide, or without them its time.
    if row_controls is None:
        keep = observed.any(-1) | ~stamps.whole.isnan().to(device)
    else:
        row_controls = _table_at(stamps, row_controls, "controls", "times").to(device)
        keep = observed.any(-1) | ~row_controls.isnan().all(-1)
    needs_controls = keep
    if row_impulses is not None:
        row_impulses = _table_at(stamps, row_impulses, "impulses", "times").to(device)
        row_impulses = row_impulses.masked_fill(row_impulses.isnan(), 0.0)
        keep = keep | (row_impulses != 0).any(-1)
    check_timed(stamps, keep, "times")

    kept = stamps.select(keep)
    axis = axis_for(kept)
    encoded, order = axis.encode(kept).to(device).sort(stable=True)
    rows = keep.nonzero()[:, 0][order]
    record = Contents(axis, encoded, table[rows])
    record.noise = None if noise is None else read_noise(noise, observed)[rows]
    record.censored = None if sides is None else sides[rows]
    if row_controls is not None:
        sampled = needs_controls[rows]
        _set_controls(record, encoded[sampled], row_controls, rows[sampled], stamps)
    elif controls is not None:
        _set_timed_controls(record, control_times, controls)
    if row_impulses is not None:
        amounts = row_impulses[rows]
        given = (amounts != 0).any(-1)
        record.impulse_times, record.impulses = add_simultaneous(encoded[given], amounts[given])
    elif impulses is not None:
        when, amounts = read_impulses(axis, impulses, impulse_times)
        record.impulse_times, record.impulses = when.to(device), amounts.to(device)
    _check_controls_precede_impulses(record)
    return record


def _read_values(
    stamps: Stamps, values: Any, censored: Any, device: torch.device | None
) -> tuple[Tensor, Tensor | None]:
    """The ``N x P`` values in the order given, and their sides if any may be censored."""
    if is_switch(censored):
        values, censored = read_limits(values, "values") if censored else (values, None)
    elif (frame := as_frame(values)) is not None and (sides := as_frame(censored)) is not None:
        same_columns = len(set(sides.columns)) == len(sides.columns) and set(sides.columns) == set(frame.columns)
        if same_columns:
            censored = sides.select([sides.columns.index(label) for label in frame.columns])
    table = _table_at(stamps, values, "values", "times").to(device)
    if table.isnan().all():
        raise ValueError("values holds no observation; a record needs at least one value that is not NaN.")
    return table, None if censored is None else read_sides(censored, ~table.isnan())


def _table_at(stamps: Stamps, data: Any, what: str, clock: str) -> Tensor:
    """``data`` as a table with one row for each stamp. ``what`` and ``clock`` name the two in errors."""
    table = as_table(data, what, allow_missing=True)
    count = len(stamps.whole)
    if len(table) != count:
        remedy = "give one row per time"
        if table.shape[1] == count:
            remedy += " (is it transposed?)"
        elif clock == "times" and what in _OWN_CLOCKS:
            remedy += f", or pass {_OWN_CLOCKS[what]}="
        raise ValueError(f"{what} has shape {tuple(table.shape)}, but {clock} has length {count}; {remedy}.")
    if not table.shape[1]:
        raise ValueError(f"{what} has no columns; give at least one.")
    return table


def _set_timed_controls(record: Contents, control_times: Any, controls: Any) -> None:
    """Read controls that come with their own times."""
    check_row_order(control_times=control_times, controls=controls)
    device = record.values.device
    stamps = read_stamps(control_times, "control_times")
    table = _table_at(stamps, controls, "controls", "control_times").to(device)
    timed = ~stamps.whole.isnan().to(device)
    check_timed(stamps, ~table.isnan().all(-1), "control_times")
    times, order = record.axis.encode(stamps.select(timed), "control_times").to(device).sort(stable=True)
    first = record.times[observed_rows(record.values)[0]]
    if not len(times) or times[0] > first:
        raise ValueError(
            f"the controls must start at or before the first observation, at {record.axis.show(first)}; add a "
            "control at that time, or remove the observations that precede the controls."
        )
    _set_controls(record, times, table, timed.nonzero()[:, 0][order], stamps)


def _set_controls(record: Contents, times: Tensor, table: Tensor, rows: Tensor, stamps: Stamps) -> None:
    """Keep one control per distinct time. ``rows`` of ``table``, and of ``stamps``, lie at the sorted ``times``."""
    controls = table[rows]
    if (index := first_index(controls.isnan())) is not None:
        raise ValueError(
            f"controls: the entry in row {stamps.row_number(rows[index[0]])} column {index[1]}, at time "
            f"{record.axis.show(times[index[0]])}, is missing (NaN); fill it in (DataFrame.ffill holds the "
            "last value), or give the controls their own clock with control_times=."
        )
    repeated = times.diff() == 0
    if (index := first_index(repeated & (controls.diff(dim=0) != 0).any(-1))) is not None:
        i = index[0]
        raise ValueError(
            f"controls: rows {stamps.row_number(rows[i])} and {stamps.row_number(rows[i + 1])} share the time "
            f"{record.axis.show(times[i])} but have conflicting controls {controls[i].tolist()} and "
            f"{controls[i + 1].tolist()}; give one control per time, and make one TimeSeries per record."
        )
    distinct = torch.cat([repeated.new_ones(1), ~repeated])
    record.control_times, record.controls = times[distinct], controls[distinct]


def _check_controls_precede_impulses(record: Contents) -> None:
    if record.control_times is None or record.impulse_times is None or not len(record.impulse_times):
        return
    control, impulse = record.control_times[0], record.impulse_times[0]
    if control > impulse:
        raise ValueError(
            f"the controls must start at or before the first impulse, at {record.axis.show(impulse)}, but start at "
            f"{record.axis.show(control)}; give the controls at that time too, in a row or with control_times=."
        )
