"""Read the time column of a data frame."""

from __future__ import annotations

from datetime import datetime

import numpy as np

from .dataframes import Column
from .stamps import Stamps, read_stamps
from .tables import is_missing, tidy

_COMPACT_DATES = {6: "%Y%m", 8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def read_time_column(column: Column, decimal: str | None, time_format: str | None) -> Stamps:
    """The times in a column or an index. The options are those of :meth:`TimeSeries.from_frame`."""
    what = "the index" if column.name is None else f"column {column.name!r}"
    if time_format == "number":
        stamps = read_stamps(column, what, decimal)
        if stamps.kind != "number":
            raise ValueError(f"{what} holds {stamps.kind}s; leave out time_format='number'.")
    elif time_format is not None:
        dates = _formatted_dates(column, time_format, what)
        stamps = read_stamps(Column(column.name, np.array(dates, dtype=object), dates.copy), what)
    else:
        stamps = read_stamps(column, what, decimal)
        _check_not_compact_dates(stamps, what)
    return stamps


def _check_not_compact_dates(stamps: Stamps, what: str) -> None:
    """Refuse whole numbers such as 20240131 and 20240201, whose difference is not the time between them."""
    numbers = stamps.whole[~stamps.whole.isnan()].unique()
    if stamps.kind != "number" or len(numbers) < 2 or numbers.frac().any():
        return
    first, last = str(int(numbers[0])), str(int(numbers[-1]))
    form = _COMPACT_DATES.get(len(first))
    if form is None or len(last) != len(first) or not "1800" <= first[:4] <= last[:4] <= "2100":
        return
    try:
        texts = [str(number) for number in numbers.long().tolist()]
        if any(datetime.strptime(text, form).strftime(form) != text for text in texts):
            return
    except ValueError:
        return
    raise ValueError(
        f"{what}: {first} is ambiguous, as every time here is both a number and a date; pass "
        f"time_format={form!r} or time_format='number'."
    )


def _formatted_dates(column: Column, time_format: str, what: str) -> list[datetime | None]:
    # Not pandas.to_datetime: under any format it reads "now" as the present, and it refuses mixed UTC offsets.
    dates: list[datetime | None] = []
    for row, cell in enumerate(column.entries()):
        if is_missing(cell):
            dates.append(None)
            continue
        text = str(int(cell)) if isinstance(cell, float) and cell.is_integer() else tidy(str(cell))
        try:
            dates.append(cell if isinstance(cell, datetime) else datetime.strptime(text, time_format))
        except ValueError:
            raise ValueError(
                f"{what}: {text!r} in row {row} does not match time_format={time_format!r}; correct either."
            ) from None
    return dates
