"""Names of columns, given or taken from a table."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .dataframes import as_column, as_frame, is_pandas
from .stamps import read_stamps
from .tables import read_numbers, tidy


def column_names(given: Any, data: Any, count: int, what: str) -> tuple[str, ...] | None:
    """The names given, or else those that ``data`` carries, checked against its ``count`` columns."""
    if given is None and (frame := as_frame(data)) is not None and not frame.numbered:
        given = frame.columns
    elif given is None and (column := as_column(data)) is not None and column.name is not None:
        given = [column.name]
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


def by_name(data: Any, names: Sequence[str] | None, what: str, *, others: Iterable[str] | None = None) -> Any:
    """
    Put labelled data in the order of ``U`` names. Labels that are not among the names are ignored.

    =============================== ==========================================================
    ``data``                        Result
    =============================== ==========================================================
    ``DataFrame``                   Its columns of those names; itself if they are only numbered
    ``Series`` indexed by labels    One point: the ``Series`` of those ``U`` entries
    ``Series`` over rows            Itself
    Dict of numbers, or of columns  A tensor of ``U`` numbers, or of ``n x U`` for ``n`` rows
    Anything else                   Itself, as is everything when ``names`` is None
    =============================== ==========================================================

    :param what: What to call the data in errors.
    :param others: Names that belong to something else. A column with such a name is refused in place of the
        only one of ``names``.
    """
    if names is None:
        return data
    if isinstance(data, Mapping):
        entries = list(data.values())
        return _join([entries[i] for i in _positions(data, names, what, "entries")], names, what)
    if (frame := as_frame(data)) is not None:
        if frame.numbered and not set(names) <= set(map(str, frame.columns)):
            return data
        return frame.select(_positions(frame.columns, names, what, "columns"))
    if is_named_point(data, names):
        return data.iloc[_positions(data.index, names, what, "entries")]
    if (column := as_column(data)) is not None and len(names) == 1 and isinstance(column.name, str):
        name = tidy(column.name)
        if name != tidy(names[0]) and name in map(tidy, others or ()):
            raise ValueError(f"{what} is the column {column.name!r}, but should be {names[0]!r}; pass that column.")
    return data


def labels_of(data: Any) -> list[str]:
    """The labels that :func:`by_name` would look among, if there are any."""
    if (frame := as_frame(data)) is not None:
        return [tidy(str(label)) for label in frame.columns]
    labels = data if isinstance(data, Mapping) else data.index if is_pandas(data, "Series") else ()
    return [tidy(label) for label in labels if isinstance(label, str)]


def is_named_point(data: Any, names: Sequence[str] | None) -> bool:
    """Whether :func:`by_name` reads ``data`` as one point, with a number per name, and not as rows."""
    if names is None:
        return False
    if isinstance(data, Mapping):
        return all(_is_scalar(entry) for label, entry in data.items() if _is_among(label, names))
    if not is_pandas(data, "Series") or not len(data) or not all(isinstance(label, str) for label in data.index):
        return False
    if any(_is_among(label, names) for label in data.index):
        return True
    # Rows may be labelled with text too, such as dates that were never parsed.
    return not _is_among(data.name, names) and not _are_times(data.index)


def _is_scalar(entry: Any) -> bool:
    return not isinstance(entry, list | tuple) and np.ndim(entry) == 0


def _is_among(label: Any, names: Sequence[str]) -> bool:
    return tidy(str(label)) in map(tidy, names)


def _are_times(labels: Any) -> bool:
    try:
        read_stamps(labels, "the index")
    except ValueError:
        return False
    return True


def _positions(labels: Iterable[Any], names: Sequence[str], what: str, noun: str) -> list[int]:
    """Where each name is among the labels. Space around a label does not count."""
    texts = [str(label) for label in labels]
    positions, missing = [], []
    for name in names:
        found = [i for i, text in enumerate(texts) if text == name]
        found = found or [i for i, text in enumerate(texts) if tidy(text) == tidy(name)]
        if len(found) > 1:
            raise ValueError(f"{what} has {len(found)} {noun} called {name!r}; keep one.")
        if not found:
            missing.append(name)
        positions += found
    if missing:
        raise ValueError(f"{what} lacks the {noun} {missing}; it has {texts[:20]}. Rename them, or pass an array.")
    return positions


def _join(entries: list[Any], names: Sequence[str], what: str) -> Tensor:
    """A dict's entries side by side. A number among columns is repeated down the rows."""
    labelled = {f"{what}[{name!r}]": entry for name, entry in zip(names, entries, strict=True)}
    check_row_order(**labelled)
    columns = [read_numbers(entry, label) for label, entry in labelled.items()]
    if not columns:
        return torch.zeros(0, dtype=torch.float64)
    if len({column.shape for column in columns if column.dim()}) > 1:
        shapes = {name: tuple(column.shape) for name, column in zip(names, columns, strict=True)}
        raise ValueError(f"{what} has entries of the shapes {shapes}; give them all the same length.")
    device = next((entry.device for entry in entries if isinstance(entry, Tensor)), columns[0].device)
    return torch.stack(torch.broadcast_tensors(*(column.to(device) for column in columns)), dim=-1)
