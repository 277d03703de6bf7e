"""Names of columns, given or taken from pandas objects."""

from __future__ import annotations

from typing import Any

from .tables import is_pandas


def column_names(given: Any, data: Any, count: int, what: str) -> tuple[str, ...] | None:
    """The names given, or else those that ``data`` carries, checked against its ``count`` columns."""
    if given is None and is_pandas(data, "DataFrame") and not is_pandas(data.columns, "RangeIndex"):
        given = data.columns
    elif given is None and is_pandas(data, "Series", "Index") and data.name is not None:
        given = [data.name]
    if given is None:
        return None
    names = (given,) if isinstance(given, str) else tuple(str(name) for name in given)
    if len(names) != count or len(set(names)) != count:
        raise ValueError(f"{what} is {list(names)}, but must name each of the {count} columns once.")
    return names


def check_row_order(**arguments: Any) -> None:
    """Refuse pandas arguments that list the same rows in different orders: rows are paired by position."""
    indexes = [(what, data.index) for what, data in arguments.items() if is_pandas(data, "Series", "DataFrame")]
    for what, index in indexes[1:]:
        first_what, first = indexes[0]
        if len(index) == len(first) and not index.equals(first) and set(index) == set(first):
            raise ValueError(
                f"{first_what} and {what} have the same pandas index in different orders; sort both by "
                "index, or pass arrays to pair the rows by position."
            )
