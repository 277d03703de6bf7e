"""Write a record as a pandas data frame."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .dataframes import require_pandas
from .record import Record


def record_frame(series: Record) -> Any:
    """A record's values, noise, censoring, controls and impulses as columns. Inputs on their own clock add rows."""
    pandas = require_pandas()
    columns, table = _row_columns(series)
    clocks = [clock for clock in (series.control_times, series.impulse_times) if clock is not None]
    extra = torch.cat([series.times[:0], *clocks]).detach().unique()
    extra = extra[~torch.isin(extra, series.times)]
    times, order = torch.cat([series.times, extra]).sort(stable=True)
    blocks = [torch.cat([table, table.new_full((len(extra), table.shape[1]), torch.nan)])[order]]
    if series.controls is not None and series.control_times is not None:
        columns += series.control_names or [f"u{i}" for i in range(series.control_dim)]
        nearest = torch.searchsorted(series.control_times, times).clamp(max=len(series.controls) - 1)
        sampled = (series.control_times[nearest] == times).unsqueeze(-1)
        blocks.append(series.controls[nearest].where(sampled, torch.nan))
    if series.impulses is not None and series.impulse_times is not None:
        columns += series.impulse_names or [f"impulse{i}" for i in range(series.impulse_dim)]
        # Only the first of the rows that share a time gets the amount, or reading it back would multiply it.
        amounts = table.new_full((len(times), series.impulse_dim), torch.nan)
        amounts[torch.searchsorted(times, series.impulse_times)] = series.impulses
        blocks.append(amounts)
    index = pandas.Index(series.axis.decode(times), name=series.axis.name)
    return pandas.DataFrame(torch.cat(blocks, dim=-1).detach().cpu().numpy(), index=index, columns=columns)


def _row_columns(series: Record) -> tuple[list[str], Tensor]:
    """The names and contents of the columns that have an entry per row: values, known noise and censoring."""
    names = series.value_names or tuple(f"y{i}" for i in range(series.obs_dim))
    columns, blocks = list(names), [series.values]
    observed = ~series.values.isnan()
    if series.noise is not None:
        pairs = names if series.noise.dim() == 2 else [f"{a}_{b}" for a in names for b in names]
        columns += [f"{name}_noise" for name in pairs]
        known = observed if series.noise.dim() == 2 else observed.unsqueeze(-1) & observed.unsqueeze(-2)
        blocks.append(series.noise.where(known, torch.nan).flatten(1))
    if series.censored is not None:
        columns += [f"{name}_censored" for name in names]
        blocks.append(series.censored.double().where(observed, torch.nan))
    return columns, torch.cat(blocks, dim=-1)
