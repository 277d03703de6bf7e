"""Find the columns of a data frame by name, and read their numbers."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .dataframes import Column, Frame
from .tables import check_finite, read_numbers, tidy


def plain_label(label: Any) -> Any:
    """A column's label without the space around it."""
    return tidy(label) if isinstance(label, str) else label


def label_list(labels: Any, frame: Frame) -> list[Any]:
    """None, one label or several as a list. A tuple is one label if ``frame`` has such a column."""
    if labels is None:
        return []
    if isinstance(labels, tuple) and labels in list(frame.columns):
        return [labels]
    return list(labels) if isinstance(labels, Iterable) and not isinstance(labels, str | bytes) else [labels]


def find_column(frame: Frame, label: Any, role: str) -> int:
    """The position of the column that the argument ``role`` names. Space around a header does not count."""
    if not isinstance(label, Hashable):
        raise TypeError(f"{role} takes a column name, not a {type(label).__name__}.")
    columns = list(frame.columns)
    found = [i for i, column in enumerate(columns) if column == label]
    found = found or [i for i, column in enumerate(columns) if plain_label(column) == plain_label(label)]
    if len(found) == 1:
        return found[0]
    if found:
        raise ValueError(f"{role}: the frame has {len(found)} columns called {label!r}; rename them.")
    texts = {str(column).lower(): column for column in columns}
    close = difflib.get_close_matches(str(label).lower(), texts, n=1)
    if len(columns) == 1 and any(mark in str(columns[0]) for mark in ";\t|, "):
        remedy = "If it came from a file, check sep= and skiprows= in pandas.read_csv."
    elif close:
        remedy = f"Did you mean {texts[close[0]]!r}?"
    else:
        remedy = "Name one of them; if they are not the file's header, check skiprows= in pandas.read_csv."
    raise ValueError(f"{role}: unknown column {label!r}; the frame has {columns[:20]}. {remedy}")


def find_columns(frame: Frame, labels: Any, role: str) -> list[int]:
    """The positions of the columns that the argument ``role`` names: none, one or several."""
    return [find_column(frame, label, role) for label in label_list(labels, frame)]


def column_or_level(frame: Frame, label: Any, role: str) -> tuple[Column, list[int]]:
    """The column or index level called ``label``, and a list of the column's position (empty for a level)."""
    levels = () if frame.index is None else frame.index.names
    if isinstance(label, str) and label in levels and label not in frame.columns:
        return frame.level(label), []
    position = find_column(frame, label, role)
    return frame.column(position), [position]


def describe_column(frame: Frame, position: int) -> str:
    """What errors call a column."""
    return f"column {frame.columns[position]!r}"


def read_column(frame: Frame, position: int, decimal: str | None) -> Tensor:
    """The numbers in a column: finite, or NaN where missing."""
    what = describe_column(frame, position)
    numbers = read_numbers(frame.column(position), what, decimal)
    check_finite(numbers, what)
    return numbers


def read_columns(frame: Frame, positions: list[int], decimal: str | None) -> Tensor:
    """The numbers in one or more columns, side by side."""
    return torch.stack([read_column(frame, position, decimal) for position in positions], dim=-1)


def label_text(cell: Any) -> str:
    """A subject's label or a covariate's level as text, without differences that cannot be seen."""
    # One blank row is enough to turn a column of whole numbers into floats.
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    return unicodedata.normalize("NFC", tidy(str(cell).replace("\0", "")))


def check_one_spelling(labels: list[str], what: str) -> None:
    """Refuse distinct labels that differ only in case, in the width of their letters or in a final full stop."""
    spellings: dict[str, str] = {}
    for label in labels:
        first = spellings.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), label)
        if first != label:
            raise ValueError(
                f"{what} has both {first!r} and {label!r}, which look like two spellings of one label; spell them "
                "one way, or make the column a pandas Categorical if they are distinct."
            )
