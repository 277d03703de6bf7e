"""Read impulses: instant doses or kicks of ``J`` kinds at ``K`` times."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .labels import by_name, check_row_order, is_named_point
from .stamps import check_timed, read_stamps
from .tables import as_table, first_index, place, read_numbers
from .time_axis import TimeAxis


def read_impulses(
    axis: TimeAxis, amounts: Any, times: Any, names: Sequence[str] | None = None
) -> tuple[Tensor, Tensor]:
    """
    Read impulses of ``J`` kinds that are given with their own times. Amounts at one time add up.

    :param axis: The time axis of the record that they belong to.
    :param amounts: One amount per time, or a row of ``J`` per time. A scalar, or a dict or ``Series`` from
        ``names`` to scalars, is given at every time.
    :param times: Any number of times of the axis's kind, in any order.
    :param names: The names of the kinds, by which labelled amounts are put in order.
    :return: The ``K`` distinct times, encoded and increasing, and the ``K x J`` amounts with their autograd graph.
    """
    if amounts is None or times is None:
        raise ValueError("impulses and impulse_times go together; pass both the amounts and their times.")
    check_row_order(impulse_times=times, impulses=amounts)
    stamps = read_stamps(times, "impulse_times")
    numbers = read_numbers(by_name(amounts, names, "impulses"), "impulses")
    if is_named_point(amounts, names):
        numbers = numbers.expand(len(stamps.whole), -1)
    table = _amount_table(numbers, len(stamps.whole), names)
    timed = ~stamps.whole.isnan().to(table.device)
    check_timed(stamps, ~table.isnan().all(-1), "impulse_times")
    if (index := first_index(table.isnan() & timed.unsqueeze(-1))) is not None:
        raise ValueError(f"impulses: the amount{place(index)} is missing (NaN); fill it in, with 0 if none was given.")
    encoded = axis.encode(stamps.select(timed), "impulse_times").to(table.device)
    return add_simultaneous(encoded, table[timed])


def add_simultaneous(times: Tensor, amounts: Tensor) -> tuple[Tensor, Tensor]:
    """Sort ``n`` times with their ``n x J`` amounts, and add up the amounts that share a time."""
    times, order = times.sort(stable=True)
    distinct = torch.ones_like(times, dtype=torch.bool)
    distinct[1:] = times.diff() != 0
    totals = amounts.new_zeros(int(distinct.sum()), amounts.shape[1])
    return times[distinct], totals.index_add(0, distinct.cumsum(0) - 1, amounts[order])


def _amount_table(amounts: Tensor, count: int, names: Sequence[str] | None) -> Tensor:
    """The amounts as a table with a row for each of ``count`` times, and a column per name if there are names."""
    if amounts.dim() == 0:
        amounts = amounts.expand(count)
    if amounts.shape == (0,) and names:
        amounts = amounts.reshape(0, len(names))
    table = as_table(amounts, "impulses", allow_missing=True)
    if len(table) != count:
        raise ValueError(
            f"impulses has shape {tuple(table.shape)}, but impulse_times has length {count}; give one row per "
            "time and one column per kind, or a single number for all times."
        )
    if not table.shape[1]:
        raise ValueError("impulses has no columns; give at least one.")
    if names is not None and table.shape[1] != len(names):
        raise ValueError(
            f"impulses has shape {tuple(table.shape)}, but the kinds are {list(names)}; give one column per kind."
        )
    return table
