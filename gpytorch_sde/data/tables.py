"""Read numbers from tensors, arrays, lists, tables and text."""

from __future__ import annotations

import math
import re
import sys
from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .dataframes import as_column, as_frame

_MISSING_TEXT = frozenset({"", "nan", "nat", "na", "n/a", "#n/a", "<na>", "null", "none"})
_PLAIN_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.IGNORECASE)
# Keyed by the decimal mark. Digits are grouped in threes by the other mark, a space or an apostrophe.
_GROUPED_NUMBER = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([,'\u2019\s])\d{3}(\1\d{3})*(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([.'\u2019\s])\d{3}(\1\d{3})*(,\d*)?"),
}
_LIMIT = re.compile(r"(<=?|>=?|[\u2264\u2265])\s*(.*)", re.DOTALL)
# What laboratories write for a value outside an assay's range, once dots, slashes and case are removed.
_OUT_OF_RANGE = re.compile(
    r"nd|b?l?lo[dq]|b[dq]l|bl[dq]|a?u?loq|alq|aql|trace|(not|non|un)[ -]?(detect|quantif).*|(below|above)\b.*"
)


def tidy(text: str) -> str:
    """``text`` without invisible marks or surrounding space, and with ASCII minus signs."""
    return text.replace("\ufeff", "").replace("\u200b", "").replace("\u2212", "-").strip()


def is_missing(cell: Any) -> bool:
    """Whether one cell is any of the usual spellings of "no value"."""
    if isinstance(cell, str):
        return tidy(cell).lower() in _MISSING_TEXT
    if isinstance(cell, float | np.floating):
        return math.isnan(cell)
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return bool(np.isnat(cell))
    if cell is None or cell is np.ma.masked:
        return True
    pandas = sys.modules.get("pandas")
    return pandas is not None and (cell is pandas.NA or cell is pandas.NaT)


def number_from_text(text: str, decimal: str | None) -> float | None:
    """The number that ``text`` spells, or None. Digit groups are read only under a stated decimal mark."""
    text = tidy(text)
    if decimal is not None and (grouped := _GROUPED_NUMBER[decimal].fullmatch(text)):
        text = text.replace(grouped[1], "")
    if decimal == ",":
        if "." in text:
            return None
        text = text.replace(",", ".")
    return float(text) if _PLAIN_NUMBER.fullmatch(text) else None


def number_remedy(text: str, decimal: str | None) -> str | None:
    """Advice for text that would be a number under another decimal mark, or None for other text."""
    marks = [mark for mark in ",." if number_from_text(text, mark) is not None]
    if not marks:
        return None
    if decimal is not None:
        return f"is not a number under decimal={decimal!r}; write the whole table with one decimal mark"
    options = " or ".join(f"decimal={mark!r}" for mark in marks)
    return f"depends on the decimal mark; pass {options} to TimeSeries.from_frame, or convert it to a number"


def split_limit(text: str) -> tuple[int, str]:
    """The side of a limit (-1 for ``<0.5``, +1 for ``>100``, 0 for other text), and the text after its sign."""
    found = _LIMIT.fullmatch(tidy(text))
    if found is None:
        return 0, text
    return (-1 if found[1][0] in "<\u2264" else 1), found[2]


def _limit_remedy(text: str, decimal: str | None, limits_allowed: bool) -> str | None:
    """Advice for unreadable text that stands for a censored value, or None for other text."""
    side, limit = split_limit(text)
    if side and (number_from_text(limit, decimal) is not None or number_remedy(limit, decimal)):
        if limits_allowed:
            return number_remedy(limit, decimal)
        return "is not a number but a limit; pass censored=True, which reads limits among the observed values"
    if side or _OUT_OF_RANGE.fullmatch(re.sub(r"[./]", "", tidy(text).lower())):
        return (
            "is not a number, and does not say what the limit is; write the limit, as in '<0.5' or '>100', and "
            "pass censored=True"
        )
    return None


def place(index: tuple[int, ...]) -> str:
    """A cell's position in words, counted from 0."""
    return "".join(f" {word} {i}" for word, i in zip(("in row", "column", "entry"), index, strict=False))


def as_array(data: Any, what: str) -> np.ndarray:
    """``data`` as a rectangular NumPy array, with masked cells as None. Cells are not interpreted."""
    if isinstance(data, Mapping | set | frozenset):
        raise TypeError(f"{what} must be an array, tensor, list, column or table, not a {type(data).__name__}.")
    if (column := as_column(data)) is not None:
        return column.cells
    if (frame := as_frame(data)) is not None:
        return frame.to_numpy()
    if hasattr(data, "isna"):  # one of pandas' own arrays
        return data.to_numpy()
    if isinstance(data, np.ma.MaskedArray):
        if data.dtype.kind in "mM":
            return data.filled(data.dtype.type("NaT"))
        return np.where(np.ma.getmaskarray(data), np.array(None), data.data.astype(object))
    if isinstance(data, list | tuple):
        data = [as_array(row, what) if isinstance(row, np.ma.MaskedArray) else row for row in data]
    try:
        array = np.asarray(data)
    except ValueError:
        raise ValueError(f"{what} has rows of different lengths; fill the gaps with NaN.") from None
    # NumPy turns numbers that share a list with text into text.
    return np.asarray(data, dtype=object) if array.dtype.kind == "U" else array


def cell_number(cell: Any, index: tuple[int, ...], what: str, decimal: str | None, *, limits: bool = False) -> float:
    """The number in the cell at ``index``, or NaN if it is missing. With ``limits``, ``<0.5`` gives 0.5."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if is_missing(cell):
        return math.nan
    if isinstance(cell, Real | Decimal | np.bool_) and not isinstance(cell, np.timedelta64):
        return float(cell)
    remedy = None
    if isinstance(cell, str):
        text = split_limit(cell)[1] if limits else cell
        if (number := number_from_text(text, decimal)) is not None:
            return number
        remedy = number_remedy(cell, decimal) or _limit_remedy(cell, decimal, limits)
    remedy = remedy or "is not a number; correct it, or replace it with NaN if the value is missing"
    raise ValueError(f"{what}: {cell!r}{place(index)} {remedy}.")


def holds_tensor(data: Any) -> bool:
    """Whether ``data`` is a tensor, or nested lists with a tensor among them."""
    if isinstance(data, list | tuple):
        return any(holds_tensor(item) for item in data)
    return isinstance(data, Tensor)


def read_numbers(data: Any, what: str, decimal: str | None = None) -> Tensor:
    """A float64 copy of ``data`` in its own shape, with NaN for missing cells."""
    if isinstance(data, Tensor):
        if data.is_complex():
            raise TypeError(f"{what} is complex; give the real and imaginary parts as two columns.")
        return data.to(torch.float64, copy=True)
    if holds_tensor(data):
        rows = [read_numbers(row, what, decimal) for row in data]
        if len({row.shape for row in rows}) > 1:
            raise ValueError(f"{what} has rows of different lengths; fill the gaps with NaN.")
        device = next(row.device for row, item in zip(rows, data, strict=True) if holds_tensor(item))
        return torch.stack([row.to(device) for row in rows])
    array = as_array(data, what)
    if array.dtype.kind in "biuf":
        return torch.from_numpy(np.array(array, dtype=np.float64, order="C"))
    if array.dtype.kind not in "OSUT":
        hint = ", or name it with time= if it holds the times" if array.dtype.kind in "Mm" else ""
        raise TypeError(f"{what} must hold real numbers, not {array.dtype}; convert it first{hint}.")
    cells = [cell_number(cell, index, what, decimal) for index, cell in np.ndenumerate(array)]
    return torch.tensor(cells, dtype=torch.float64).reshape(array.shape)


def observed_rows(values: Tensor) -> Tensor:
    """Indices of the rows that hold at least one value."""
    return (~values.isnan()).any(-1).nonzero()[:, 0]


def first_index(flags: Tensor) -> tuple[int, ...] | None:
    """The position of the first true entry, or None. Under ``torch.vmap``, which hides values, it is always None."""
    try:
        found = bool(flags.any())
    except RuntimeError as error:
        if "vmap" not in str(error):
            raise
        return None
    return tuple(flags.nonzero()[0].tolist()) if found else None


def check_finite(numbers: Tensor, what: str) -> None:
    """Refuse infinities. NaN passes."""
    if (index := first_index(numbers.isinf())) is not None:
        raise ValueError(f"{what}: {numbers[index].item()}{place(index)} is infinite; correct it or remove the row.")


def as_table(data: Any, what: str, *, allow_missing: bool) -> Tensor:
    """
    Copy numbers into a float64 table. A tensor keeps its device and its autograd graph.

    :param data: A tensor, array, list or pandas object of ``n`` rows and ``d`` columns, or a vector of ``n``.
        Cells may be numbers as text.
    :param what: What to call the data in errors.
    :param allow_missing: Whether missing cells become NaN rather than an error.
    :return: An ``n x d`` tensor; a vector becomes one column, and a single number one cell.
    """
    table = read_numbers(data, what)
    if table.dim() > 2:
        raise ValueError(
            f"{what} must have shape n or n x d, not {tuple(table.shape)}; make one TimeSeries per record."
        )
    if table.dim() < 2:
        table = table.reshape(-1, 1)
    check_finite(table, what)
    if not allow_missing and (index := first_index(table.isnan())) is not None:
        raise ValueError(f"{what}: the entry{place(index)} is missing (NaN); fill it in.")
    return table


def check_count(count: Any, what: str, least: int = 1) -> None:
    if isinstance(count, bool) or not hasattr(count, "__index__") or count < least:
        kind = "a positive whole number" if least else "a whole number"
        raise ValueError(f"{what}={count!r} is not {kind}. Use at least {least}, or leave it out.")


def as_list(value: Any) -> list[Any]:
    """The entries of a sequence or an array, or a single value as a list of one."""
    if isinstance(value, str) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0:
        return [value]
    return list(value)
