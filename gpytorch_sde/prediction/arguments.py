"""Reading and checking what users pass to a model's methods."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data.impulses import read_impulses
from ..data.inputs import Known, Samples, joined, since
from ..data.labels import by_name, is_named_point, labels_of
from ..data.reader import Reader
from ..data.series import TimeSeries
from ..data.tables import check_finite, first_index, read_numbers
from ..data.time_axis import TimeAxis


class Plan(NamedTuple):
    """The inputs that a user gives for times to come, as they were passed."""

    controls: Any = None
    control_times: Any = None
    impulses: Any = None
    impulse_times: Any = None


def read_times(reader: Reader, axis: TimeAxis, times: Any, num_samples: int) -> Tensor:
    encoded = axis.encode(times).to(reader.device)
    if len(encoded) == 0 or num_samples < 1:
        raise ValueError(f"Got {len(encoded)} times and num_samples={num_samples}. Ask for at least one of each.")
    return encoded


def read_points(data: Any, size: int, what: str, names: Sequence[str] | None = None) -> Tensor:
    """Finite numbers of shape ``... x size``. With one column, that dimension may be left out of a list."""
    points = read_numbers(by_name(data, names, what), what)
    check_finite(points, what)
    if size == 1 and points.shape[-1:] != (1,) and points.dim() < 2:
        points = points[..., None]
    if points.shape[-1:] != (size,) or first_index(points.isnan()) is not None:
        raise ValueError(f"{what} has shape {tuple(points.shape)} or holds NaN. Give numbers of shape ... x {size}.")
    return points


def one_for_each(argument: Any, count: int, what: str, single_dims: int) -> list[Any]:
    """An argument for each of ``count`` records: the entries of a list with one for each, or else the same for all.

    :param single_dims: A list whose entries have fewer dimensions than this is one record's argument.
    """
    if not isinstance(argument, list | tuple) or not argument:
        return [argument] * count
    if all(entry is not None and _dimensions(entry) < single_dims for entry in argument):
        return [argument] * count
    if len(argument) != count:
        raise ValueError(
            f"{what} is a list of {len(argument)}, but there are {count} records. Give a list with an entry for each "
            "record, or one array for all."
        )
    return list(argument)


def _dimensions(entry: Any) -> int:
    if isinstance(entry, list | tuple | range):
        return 1 + (_dimensions(entry[0]) if len(entry) else 0)
    return getattr(entry, "ndim", 0)


def _given_controls(reader: Reader, known: Known, times: Tensor, plan: Plan, names: Sequence[str] | None) -> Samples:
    """The plan's controls, followed by the record's covariates if it leaves those out."""
    count, varying = reader.layout.control_dim, reader.layout.control_dim - known.covariates
    clock = times if plan.control_times is None else known.axis.encode(plan.control_times, "control_times").to(times)
    labels = labels_of(plan.controls)
    if names is not None and labels and varying and not set(names[varying:]) & set(labels):
        names = names[:varying]
    controls = read_numbers(by_name(plan.controls, names, "controls"), "controls")
    given = TimeSeries(
        clock, torch.zeros_like(clock), controls[None] if is_named_point(plan.controls, names) else controls
    )
    assert given.controls is not None and given.control_times is not None
    if given.control_dim == varying < count and known.controls is not None:
        covariates = known.controls[1][-1:, varying:].expand(len(given.controls), -1)
        return given.control_times, torch.cat([given.controls, covariates], -1)
    if given.control_dim != count:
        raise ValueError(f"controls has {given.control_dim} columns, but the model has {count} controls.")
    return given.control_times, given.controls


def _controls(
    reader: Reader, known: Known, times: Tensor, plan: Plan, names: Sequence[str] | None, lag: float
) -> Samples | None:
    count, axis = reader.layout.control_dim, known.axis
    if count == 0:
        if plan.controls is not None or plan.control_times is not None:
            raise ValueError("controls were given, but the model has none. Leave them out.")
        return None
    controls = None if known.controls is None else since(known.controls, known.start - reader.layout.lookback)
    constant = known.covariates == count and plan.controls is None
    if plan.controls is not None:
        given = _given_controls(reader, known, times, plan, names)
        if controls is None and given[0][0] > known.start:
            raise ValueError(f"The controls begin after {axis.show(known.start)}. Give one at that time or earlier.")
        controls = given if controls is None else joined(controls, given)
    elif plan.control_times is not None:
        raise ValueError("control_times was given without controls. Give both.")
    needed = times.max() - lag
    if controls is None or (controls[0][-1] < needed and not constant):
        state = "were not given" if controls is None else f"end at {axis.show(controls[0][-1])}"
        raise ValueError(
            f"The model needs its {count} controls up to {axis.show(needed)}, but they {state}. "
            "Pass controls= with a row for each time, or with control_times= that reach that far."
        )
    return controls


def _impulses(reader: Reader, known: Known, times: Tensor, plan: Plan) -> Samples | None:
    own = known.impulses
    if own is not None:
        own = own[0][own[0] >= known.start], own[1][own[0] >= known.start]
    if plan.impulses is None:
        if plan.impulse_times is not None:
            raise ValueError("impulse_times was given without impulses. Give both.")
        return own
    when = known.axis.decode(times) if plan.impulse_times is None else plan.impulse_times
    clock, amounts = (
        part.to(times.device) for part in read_impulses(known.axis, plan.impulses, when, reader.impulse_names)
    )
    if amounts.size(-1) != reader.layout.impulse_dim:
        raise ValueError(
            f"impulses has {amounts.size(-1)} kinds, but the model has {reader.layout.impulse_dim}. Give a column for "
            "each kind that its training records had."
        )
    if len(clock) and clock[0] < known.start:
        raise ValueError(
            f"The impulse at {known.axis.show(clock[0])} lies before {known.axis.show(known.start)}, where the "
            "paths begin. Put earlier impulses in the record."
        )
    if own is None or not len(clock):
        return own or (clock, amounts)
    if (twice := own[0][torch.isin(own[0], clock)]).numel():
        raise ValueError(
            f"The record already holds an impulse at {known.axis.show(twice[0])}, and it would count twice. Leave it "
            "out of impulses=."
        )
    return torch.cat([own[0], clock]), torch.cat([own[1], amounts])


def with_plan(
    reader: Reader,
    known: Known,
    times: Tensor,
    plan: Plan,
    control_names: Sequence[str] | None = None,
    states_only: bool = False,
) -> Known:
    """A record's own inputs from its ``start`` on, followed by the given ones, checked to reach all the ``times``.

    :param states_only: Whether no value is wanted at those times, so that only the drift needs the controls.
    """
    lags = reader.layout.lags
    lag = float(lags.min()) if states_only and lags is not None else reader.layout.least_lag
    controls = _controls(reader, known, times, plan, reader.control_names or control_names, lag)
    covariates = known.covariates if plan.controls is None or known.covariates < reader.layout.control_dim else 0
    return known._replace(controls=controls, covariates=covariates, impulses=_impulses(reader, known, times, plan))


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level={level} is not strictly between 0 and 1. For 95%, give 0.95.")
