"""Split a long table, with a column that says whose row each is, into one record per subject."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .columns import check_one_spelling, column_or_level, find_columns, label_text
from .covariates import read_covariates
from .dataframes import Column, Frame
from .frame import FrameOptions, frame_arguments, read_frame
from .noise import read_noise
from .tables import first_index, is_missing

_PER_ROW = ("values", "controls", "noise", "impulses", "censored")


def subject_arguments(
    data: Any, subject: Any, covariates: Any, options: FrameOptions
) -> tuple[list[dict[str, Any]], int]:
    """
    The arguments of :class:`TimeSeries` for each subject, and how many of their last controls are covariates.

    Each column is read whole before it is split, so that all subjects share one reading of dates and numbers.
    """
    frame = read_frame(data, "from_long_frame")
    labels, at_subject = column_or_level(frame, subject, "subject")
    codes, names = _subject_codes(labels)
    if labels.levels is None:
        check_one_spelling(names, f"column {subject!r}")
    at_covariates = find_columns(frame, covariates, "covariates")
    table = frame_arguments(frame, options, at_subject + at_covariates, codes)
    _check_labelled(frame, table, at_covariates, codes, subject)
    observed = ~table["values"].isnan()
    _check_observed(observed, codes, names, subject)
    if table["noise"] is not None:
        table["noise"] = read_noise(table["noise"], observed)
    constant_names: list[str] = []
    if at_covariates:
        constants, constant_names = read_covariates(frame, at_covariates, codes, names, options.decimal)
        _append_controls(table, constants[torch.from_numpy(codes)], constant_names)

    stamps = replace(table["times"], rows=torch.arange(len(frame)))
    # The first group holds the blank rows, whose code is -1.
    groups = torch.from_numpy(codes).argsort(stable=True).split(np.bincount(codes + 1).tolist())[1:]
    records = []
    for name, rows in zip(names, groups, strict=True):
        own = {key: table[key][rows] for key in _PER_ROW if table.get(key) is not None}
        records.append({**table, **own, "times": stamps.select(rows), "name": name})
    return records, len(constant_names)


def _subject_codes(labels: Column) -> tuple[np.ndarray, list[str]]:
    """Each row's subject as a position in the list of names (-1 if it has no label), and that list."""
    entries, names = labels.entries(), dict[str, int]()
    codes = {
        label: -1 if is_missing(label) else names.setdefault(label_text(label), len(names))
        for label in dict.fromkeys(entries)
    }
    return np.array([codes[label] for label in entries], dtype=np.int64), list(names)


def _check_labelled(
    frame: Frame, table: dict[str, Any], at_covariates: list[int], codes: np.ndarray, subject: Any
) -> None:
    """Refuse a row without a subject, unless it is blank in every column that is read."""
    unlabelled = torch.from_numpy(codes < 0)
    if not unlabelled.any():
        return
    filled = ~table["times"].whole.isnan()
    for key in ("values", "controls", "impulses"):
        if key in table:
            filled |= ~table[key].isnan().all(-1).cpu()
    for position in at_covariates:
        filled |= torch.tensor([not is_missing(cell) for cell in frame.column(position).cells])
    if (index := first_index(filled & unlabelled)) is not None:
        raise ValueError(
            f"column {subject!r}: row {index[0]} holds data but no subject; fill it in (Series.ffill repeats a "
            "label that is written only on a subject's first row), or remove the row."
        )


def _check_observed(observed: Tensor, codes: np.ndarray, names: list[str], subject: Any) -> None:
    if not names:
        raise ValueError(f"column {subject!r} names no subject; pass a table with at least one observation.")
    seen = set(codes[observed.any(-1).cpu().numpy()].tolist())
    empty = [name for code, name in enumerate(names) if code not in seen]
    if empty:
        others = f" (nor have {len(empty) - 1} more: {empty[1:11]})" if len(empty) > 1 else ""
        raise ValueError(
            f"Record {empty[0]!r}: this subject has no observation{others}; a record needs at least one value, so "
            f"remove the rows of such subjects in column {subject!r}."
        )


def _append_controls(table: dict[str, Any], constants: Tensor, names: list[str]) -> None:
    """Add the covariates of each row to the table's controls, in the rows that are samples of the controls."""
    controls = table.get("controls")
    if controls is None:
        sampled = ~table["times"].whole.isnan()
        controls = constants[:, :0]
    else:
        sampled = ~controls.isnan().all(-1)
    table["controls"] = torch.cat([controls, constants.where(sampled.unsqueeze(-1), torch.nan)], dim=-1)
    table["control_names"] = [str(name) for name in table.get("control_names", [])] + names
    for name in names:
        if table["control_names"].count(name) > 1:
            raise ValueError(f"{name!r} is listed twice among the controls and covariates; list it once.")
