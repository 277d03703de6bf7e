"""Read which values are only limits: -1 for "at most this", +1 for "at least this", 0 for measured."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .tables import as_array, cell_number, first_index, holds_tensor, place, read_numbers, split_limit

_MEANING = "-1 where the truth is at most the value, +1 where it is at least the value, and 0 where it was measured"


def is_switch(censored: Any) -> bool:
    """Whether ``censored`` is True or False, which says whether to read limits from text, and not the sides."""
    return isinstance(censored, bool | np.bool_)


def read_limits(data: Any, what: str, decimal: str | None = None) -> tuple[Tensor, Tensor]:
    """The numbers in ``data``, where text such as ``<0.5`` counts as its limit, and the side of each."""
    cells = None if holds_tensor(data) else as_array(data, what)
    if cells is None or cells.dtype.kind not in "OSUT":
        numbers = read_numbers(data, what, decimal)
        return numbers, torch.zeros_like(numbers, dtype=torch.int8)
    limits, sides = np.empty(cells.shape), np.zeros(cells.shape, dtype=np.int8)
    for index, cell in np.ndenumerate(cells):
        if isinstance(cell, bytes):
            cell = cell.decode(errors="replace")
        limits[index] = cell_number(cell, index, what, decimal, limits=True)
        if isinstance(cell, str) and not np.isnan(limits[index]):
            sides[index] = split_limit(cell)[0]
    return torch.from_numpy(limits), torch.from_numpy(sides)


def read_sides(censored: Any, observed: Tensor, what: str = "censored", decimal: str | None = None) -> Tensor:
    """
    Check the sides of ``N`` rows of ``P`` channels.

    :param censored: ``N x P`` sides, or ``N`` for one channel.
    :param observed: ``N x P``, true where there is a value.
    :return: ``N x P`` int8, with 0 where the value is missing.
    """
    if _holds_boolean(censored, what):
        raise TypeError(f"{what} holds booleans, which do not say on which side the truth lies; give {_MEANING}.")
    given = read_numbers(censored, what, decimal).detach().to(observed.device)
    sides = given.reshape(-1, 1) if given.dim() < 2 else given
    if sides.shape != observed.shape:
        raise ValueError(
            f"{what} has shape {tuple(given.shape)}, but values has shape {tuple(observed.shape)}; give a side "
            "for every value, with 0 for those that were measured."
        )
    sides = sides.masked_fill(sides.isnan() & ~observed, 0.0)
    if (index := first_index((sides != 0) & (sides.abs() != 1))) is not None:
        raise ValueError(f"{what}: the side{place(index[: given.dim()])} is {sides[index].item():g}; give {_MEANING}.")
    if (index := first_index((sides != 0) & ~observed)) is not None:
        raise ValueError(
            f"{what}: the side{place(index[: given.dim()])} is {sides[index].item():+g}, but the value there is "
            "missing; give the limit as the value, or set the side to 0."
        )
    return sides.to(torch.int8)


def _holds_boolean(data: Any, what: str) -> bool:
    if isinstance(data, Tensor):
        return data.dtype == torch.bool
    if isinstance(data, list | tuple):
        return any(_holds_boolean(item, what) for item in data if type(item) not in (int, float))
    cells = as_array(data, what)
    if cells.dtype.kind == "O":
        return any(is_switch(cell) for cell in cells.flat)
    return cells.dtype.kind == "b"
