"""Read a column of times of any kind without losing precision."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta, timezone, tzinfo
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from .dataframes import as_column, as_frame, is_pandas
from .tables import as_array, check_finite, first_index, is_missing, number_from_text, number_remedy, read_numbers, tidy
from .time_text import BILLION, Instant, duration_nanoseconds, instant_of, read_dates

Kind = Literal["number", "datetime", "timedelta"]

NANOSECONDS = {"s": BILLION, "ms": 10**6, "us": 1000, "ns": 1}


@dataclass(frozen=True)
class Stamps:
    """
    Times as they were given, before an origin is chosen.

    :param kind: ``"number"``, ``"datetime"`` or ``"timedelta"``.
    :param whole: The numbers themselves, or the whole seconds of clock times (float64, NaN if missing).
    :param nanoseconds: The fraction of a second of each clock time, in nanoseconds; None for numbers.
    :param zone: The time zone of datetimes, if they have one.
    :param unit: The resolution in which clock times came.
    :param name: The name of the time column.
    :param rows: Each stamp's row in the user's table, if the stamps are only a part of that table.
    """

    kind: Kind
    whole: Tensor
    nanoseconds: Tensor | None = None
    zone: tzinfo | None = None
    unit: str = "us"
    name: str = "time"
    rows: Tensor | None = None

    def select(self, rows: Tensor) -> Stamps:
        """The stamps of some rows."""
        rows = rows.to(self.whole.device)
        nanoseconds = None if self.nanoseconds is None else self.nanoseconds[rows]
        numbers = None if self.rows is None else self.rows[rows]
        return replace(self, whole=self.whole[rows], nanoseconds=nanoseconds, rows=numbers)

    def row_number(self, position: int | Tensor) -> int:
        """The row that errors name for the stamp at ``position``."""
        return int(position if self.rows is None else self.rows[int(position)])


def check_timed(stamps: Stamps, filled: Tensor, what: str) -> None:
    """Refuse a row that holds data, as ``filled`` says, but has no time."""
    if (index := first_index(filled & stamps.whole.isnan().to(filled.device))) is not None:
        row = stamps.row_number(index[0])
        raise ValueError(f"{what}: row {row} holds data but its time is missing; fill it in or remove the row.")


def _from_numpy_clock(array: np.ndarray, zone: tzinfo | None, what: str) -> Stamps:
    unit = np.datetime_data(array.dtype)[0]
    if array.dtype.kind == "m" and unit in ("Y", "M"):
        raise ValueError(f"{what}: durations in months or years have no fixed length; give days or numbers.")
    if unit not in NANOSECONDS:
        unit = "ns" if unit in ("ps", "fs", "as") else "s"
    ticks = array.astype(f"{array.dtype.kind}8[{unit}]").astype(np.int64)
    seconds, rest = np.divmod(ticks, BILLION // NANOSECONDS[unit])
    whole = torch.from_numpy(np.where(np.isnat(array), np.nan, seconds))
    kind: Kind = "datetime" if array.dtype.kind == "M" else "timedelta"
    return Stamps(kind, whole, torch.from_numpy(rest * NANOSECONDS[unit]), zone, unit)


def _cell_instant(cell: Any, what: str) -> Instant | None:
    if is_pandas(cell, "Period"):
        cell = cell.start_time
    if isinstance(cell, datetime):
        return instant_of(cell)
    if isinstance(cell, date):
        return instant_of(datetime(cell.year, cell.month, cell.day))
    if isinstance(cell, timedelta):
        return Instant(duration_nanoseconds(cell), "timedelta")
    if isinstance(cell, np.datetime64 | np.timedelta64):
        stamp = _from_numpy_clock(np.array([cell]), None, what)
        rest = 0 if stamp.nanoseconds is None else int(stamp.nanoseconds)
        return Instant(int(stamp.whole) * BILLION + rest, stamp.kind)
    return None


def _from_instants(instants: dict[int, Instant], cells: np.ndarray, what: str) -> Stamps:
    first_row = min(instants)
    first = instants[first_row]
    whole, rest = np.full(len(cells), np.nan), np.zeros(len(cells), dtype=np.int64)
    for row, cell in enumerate(cells):
        instant = instants.get(row)
        if instant is None and is_missing(cell):
            continue
        if instant is None or (instant.kind, instant.zone is None) != (first.kind, first.zone is None):
            raise ValueError(
                f"{what} mixes kinds of time: {cells[first_row]!r} in row {first_row} and {cell!r} in row "
                f"{row}; give all as numbers, as durations, as dates with a zone or as dates without one."
            )
        whole[row], rest[row] = divmod(instant.nanoseconds, BILLION)
    zone = first.zone if all(instant.zone == first.zone for instant in instants.values()) else timezone.utc
    kind: Kind = "datetime" if first.kind == "datetime" else "timedelta"
    unit = "ns" if (rest % 1000).any() else "us"
    return Stamps(kind, torch.from_numpy(whole), torch.from_numpy(rest), zone, unit)


def _from_cells(cells: np.ndarray, what: str, decimal: str | None) -> Stamps | None:
    """The clock times in an array of objects, or None if it holds none."""
    instants, texts = {}, {}
    for row, cell in enumerate(cells):
        if is_missing(cell):
            continue
        if isinstance(cell, str):
            if number_from_text(cell, decimal) is None and number_remedy(cell, decimal) is None:
                texts[row] = tidy(cell)
        elif (instant := _cell_instant(cell, what)) is not None:
            instants[row] = instant
    instants.update(read_dates(texts, what))
    return _from_instants(instants, cells, what) if instants else None


def _check_resolution(given: Tensor | np.ndarray, numbers: Tensor, what: str) -> None:
    """Refuse floats too coarse to have kept neighbouring times apart, and integers that float64 would merge."""
    present = numbers.detach()[~numbers.isnan()]
    if not len(present):
        return
    largest = present.abs().max().item()
    if isinstance(given, Tensor):
        epsilon = torch.finfo(given.dtype).eps if given.is_floating_point() else 0.0
    else:
        epsilon = float(np.finfo(given.dtype).eps) if given.dtype.kind == "f" else 0.0
    if epsilon > torch.finfo(torch.float64).eps:
        # Repeats beside steps of a single rounding unit come from rounding, not from replicates.
        gaps, step = present.sort().values.diff(), epsilon * largest
        crowded = (gaps[gaps > 0] <= step).any() if gaps.any() else step > 1
        if (gaps == 0).any() and crowded:
            raise ValueError(
                f"{what}: {given.dtype} cannot tell times near {largest:.9g} apart, and some have merged; "
                "build them in float64, or subtract the first time before converting."
            )
    elif not epsilon and largest >= 2**53:
        cells = [cell for cell in given.tolist() if not is_missing(cell)]
        distinct = {int(cell) if isinstance(cell, str) and cell.isdigit() else cell for cell in cells}
        if len(distinct) > len(present.unique()):
            raise ValueError(
                f"{what}: distinct times near {largest:.0f} would merge in float64; subtract the first time, "
                "or give them as datetimes."
            )


def read_stamps(times: Any, what: str, decimal: str | None = None) -> Stamps:
    """
    Read one time, a vector of times or a single column of them. Missing times stay, as NaN.

    :param what: What to call the times in errors.
    :param decimal: The decimal mark of numbers stored as text.
    """
    if isinstance(times, Stamps):
        return times
    if (frame := as_frame(times)) is not None and len(frame.columns) == 1:
        times = frame.column(0)
    if (column := as_column(times)) is None:
        return _read_column(times, None, what, decimal)
    stamps = _read_column(column.cells, column.zone, what, decimal)
    return stamps if column.name is None else replace(stamps, name=tidy(str(column.name)))


def _read_column(times: Any, zone: tzinfo | None, what: str, decimal: str | None) -> Stamps:
    if isinstance(times, list | tuple) and any(isinstance(time, Tensor) for time in times):
        times = read_numbers(times, what)
    given = times if isinstance(times, Tensor) else as_array(times, what)
    if given.ndim > 2 or (given.ndim == 2 and given.shape[1] != 1):
        raise ValueError(f"{what} must be one-dimensional, not of shape {tuple(given.shape)}; give one time per row.")
    given = given.reshape(-1)
    if given.dtype in (torch.bool, np.dtype(bool)):
        raise TypeError(f"{what} must be numbers, datetimes or timedeltas, not booleans.")
    if isinstance(given, np.ndarray):
        if given.dtype.kind in "mM":
            return _from_numpy_clock(given, zone, what)
        if given.dtype.kind in "OT" and (stamps := _from_cells(given, what, decimal)) is not None:
            return stamps
    numbers = read_numbers(given, what, decimal)
    check_finite(numbers, what)
    _check_resolution(given, numbers, what)
    return Stamps("number", numbers)
