"""The data frames and columns of pandas, Polars and Arrow, in one form.

narwhals reads them. Only what pandas alone has is read from it directly: an index, periods, and labels that repeat.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass
from datetime import tzinfo
from types import ModuleType
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np

from .zones import zone_called


def is_pandas(data: Any, *classes: str) -> bool:
    """Whether ``data`` is an instance of one of the named pandas classes. Never imports pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, tuple(getattr(pandas, name) for name in classes))


def require_pandas() -> ModuleType:
    """The pandas module, or an error that says how to get it."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("Data frames need pandas; install it with `pip install pandas`.") from error
    return pandas


@dataclass(frozen=True)
class Column:
    """One column of any library.

    :ivar cells: Its entries, with dates of a time zone in UTC.
    :ivar entries: Gives them as Python's or the library's own objects, which is how they are printed.
    :ivar zone: That time zone, or None.
    :ivar levels: The levels that a categorical column declares, or None.
    """

    name: Any
    cells: np.ndarray
    entries: Callable[[], list[Any]]
    zone: tzinfo | None = None
    levels: list[Any] | None = None


def as_column(data: Any) -> Column | None:
    """A series, an index or an Arrow array as a column. Anything else gives None."""
    if isinstance(data, Column):
        return data
    if is_pandas(data, "Series", "Index"):
        return _from_pandas(data)
    arrow = sys.modules.get("pyarrow")
    if arrow is not None and isinstance(data, arrow.Array):
        data = arrow.chunked_array([data])
    return _from_narwhals(nw.from_native(data, series_only=True)) if nw.dependencies.is_into_series(data) else None


def _from_pandas(data: Any) -> Column:
    cells, zone = data, getattr(data.dtype, "tz", None)
    if is_pandas(data.dtype, "PeriodDtype"):
        cells = data.array.to_timestamp()
    elif zone is not None:
        cells = data.array.tz_convert(None)
    levels = list(data.dtype.categories) if is_pandas(data.dtype, "CategoricalDtype") else None
    return Column(data.name, cells.to_numpy(), data.tolist, zone, levels)


def _from_narwhals(series: Any) -> Column:
    cells, zone, levels = series, getattr(series.dtype, "time_zone", None), None
    if zone is not None:
        cells = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    elif series.dtype in (nw.Enum, nw.Categorical):
        cells = series.cast(nw.String)
        if series.dtype == nw.Enum or not series.implementation.is_polars():  # Polars shares the others' levels.
            levels = series.cat.get_categories().to_list()
    return Column(series.name or None, cells.to_numpy(), series.to_list, zone and zone_called(zone), levels)


class Frame:
    """A table of any library, whose columns are taken by their positions.

    :ivar columns: Their labels.
    :ivar index: The pandas index, or None for a table of another library.
    :ivar numbered: Whether the labels are only those that pandas gives to columns without names.
    """

    def __init__(self, table: Any) -> None:
        self._table, self.columns = table, list(table.columns)
        self.index = table.index if is_pandas(table, "DataFrame") else None
        self.numbered = is_pandas(table.columns, "RangeIndex")

    def __len__(self) -> int:
        return len(self._table)

    def column(self, position: int) -> Column:
        if self.index is None:
            return _from_narwhals(self._table.get_column(self.columns[position]))
        return _from_pandas(self._table.iloc[:, position])

    def level(self, label: Any = 0) -> Column:
        """A level of the pandas index."""
        assert self.index is not None
        return _from_pandas(self.index.get_level_values(label))

    def select(self, positions: list[int]) -> Any:
        """The library's own table of these columns."""
        if self.index is None:
            return self._table.select([self.columns[position] for position in positions]).to_native()
        return self._table.iloc[:, positions]

    def to_numpy(self) -> np.ndarray:
        if self.index is not None or not self.columns:
            return self._table.to_numpy()
        columns = [self.column(position).cells for position in range(len(self.columns))]
        alike = len({"f" if cells.dtype.kind in "biuf" else cells.dtype.kind for cells in columns}) == 1
        return np.stack(columns if alike else [cells.astype(object) for cells in columns], -1)


def as_frame(data: Any) -> Frame | None:
    """A table as a frame. Anything else gives None."""
    if is_pandas(data, "DataFrame"):
        return Frame(data)
    if nw.dependencies.is_polars_lazyframe(data):
        raise TypeError("A Polars LazyFrame holds no data yet. Call .collect() on it first.")
    arrow = sys.modules.get("pyarrow")
    if arrow is not None and isinstance(data, arrow.RecordBatch):
        data = arrow.Table.from_batches([data])
    return Frame(nw.from_native(data, eager_only=True)) if nw.dependencies.is_into_dataframe(data) else None
