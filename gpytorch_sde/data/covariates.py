"""Read covariates: the columns of a long table that are constant within each subject."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .columns import check_one_spelling, describe_column, label_text, plain_label, read_column
from .dataframes import Column, Frame
from .tables import is_missing, number_from_text, number_remedy

_TRUTH = {"false": 0.0, "true": 1.0}


def read_covariates(
    frame: Frame, positions: list[int], codes: np.ndarray, subjects: list[str], decimal: str | None
) -> tuple[Tensor, list[str]]:
    """
    The covariates of ``S`` subjects as ``C`` numbers each. Text and categories give an indicator per later level.

    :param positions: The positions of the covariates' columns.
    :param codes: Each row's position in ``subjects``, or -1 for a blank row.
    :return: ``S x C`` numbers, and their ``C`` names.
    """
    columns, names = [], []
    for position in positions:
        name = str(plain_label(frame.columns[position]))
        numbers, levels = _read_covariate(frame, position, decimal)
        constants = _per_subject(numbers, codes, subjects, frame.column(position))
        if levels is None:
            columns.append(constants)
            names.append(name)
            continue
        if len(levels) == 1:
            raise ValueError(
                f"{describe_column(frame, position)} has the one level {levels[0]!r}, so it gives no indicator; leave "
                "it out of covariates, or make it a pandas Categorical that lists all of its levels."
            )
        for code, level in enumerate(levels[1:], start=1):
            columns.append((constants == code).astype(np.float64))
            names.append(f"{name}={level}")
    return torch.from_numpy(np.stack(columns, axis=-1)), names


def _read_covariate(frame: Frame, position: int, decimal: str | None) -> tuple[np.ndarray, list[str] | None]:
    """A number per row (NaN if missing) and None; or, for text and categories, each row's level and the levels."""
    column = frame.column(position)
    if column.levels is not None:
        declared = (label_text(level) for level in column.levels if not is_missing(level))
        levels = list(dict.fromkeys(declared))
    elif _holds_words(column, decimal):
        levels = sorted({label_text(cell) for cell in column.cells if not is_missing(cell)})
        if all(level.lower() in _TRUTH for level in levels):
            return np.array(
                [np.nan if is_missing(cell) else _TRUTH[label_text(cell).lower()] for cell in column.cells]
            ), None
        check_one_spelling(levels, describe_column(frame, position))
    else:
        return read_column(frame, position, decimal).numpy(), None
    code_of = {level: float(code) for code, level in enumerate(levels)}
    return np.array([np.nan if is_missing(cell) else code_of[label_text(cell)] for cell in column.entries()]), levels


def _holds_words(column: Column, decimal: str | None) -> bool:
    """Whether a column is text with no number in it. One number makes it numeric, and any word in it a mistake."""
    cells = [cell for cell in column.cells if not is_missing(cell)]
    for cell in cells:
        if not isinstance(cell, str) or number_from_text(cell, decimal) is not None or number_remedy(cell, decimal):
            return False
    return bool(cells)


def _per_subject(numbers: np.ndarray, codes: np.ndarray, subjects: list[str], column: Column) -> np.ndarray:
    """The one number that each subject has among the rows of ``column``, which ``numbers`` were read from."""
    filled = np.flatnonzero(~np.isnan(numbers) & (codes >= 0))
    present, first = np.unique(codes[filled], return_index=True)
    if len(present) < len(subjects):
        lacking = subjects[np.setdiff1d(np.arange(len(subjects)), present)[0]]
        raise ValueError(
            f"Record {lacking!r}: the covariate {column.name!r} is missing in all of its rows; fill it in on at "
            "least one, or leave out the covariate or the subject."
        )
    first_rows = filled[first]
    differing = filled[numbers[filled] != numbers[first_rows[codes[filled]]]]
    if len(differing):
        row = differing[0]
        earlier = first_rows[codes[row]]
        raise ValueError(
            f"Record {subjects[codes[row]]!r}: the covariate {column.name!r} is {column.cells[earlier]} in row "
            f"{earlier} but {column.cells[row]} in row {row}; list a column that varies in a subject under controls."
        )
    return numbers[first_rows]
