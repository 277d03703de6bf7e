"""Running the optimiser on the exact likelihood of an affine Gaussian model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...data.batch import Batch, Rows
from ...likelihoods.observations import ObservationModel
from ...likelihoods.surrogates import Surrogate
from ...marginals.exact import Grid
from ...models.gpsde import GPSDE
from ...models.units import spikes
from ..components import OSCILLATING
from ..optimise import maximize
from ..parameters import Coordinates, write_values
from ..problem import Fit, Problem, snapshot
from ..variational.bound import MOST_COLUMNS
from .likelihood import AffineLikelihood, AffinePoint, Chunk

_MOST_STATES = 14  # beyond which the filter's derivatives cost more than steps on the bound
_MOST_FREE_STATES = 8
_VAGUE_OUTPUT = 9.0  # the variance of a log rate or a probit about which nothing is known


class ExactStep(NamedTuple):
    """A step on the exact likelihood. The terms of its history entry are found only if it led to the final model."""

    objective: AffineLikelihood
    point: AffinePoint
    stage: str
    seconds: float

    def entry(self) -> dict[str, Any]:
        return {"stage": self.stage, "seconds": self.seconds, **self.objective.terms(self.point)}


def has_exact_likelihood(model: GPSDE) -> bool:
    """Whether a model with the default drift and noise is best fitted by the Kalman filter."""
    if type(model.emission) not in (torch.nn.Identity, torch.nn.Linear):
        return False
    assert model.form is not None
    learned = sum(parameter.numel() for parameter in model.emission.parameters() if parameter.requires_grad)
    many_channels = model.obs_dim > model.state_dim and learned > MOST_COLUMNS
    if (value_map := model.extensions.value_map) is not None and value_map.exponents.numel():
        return True  # whatever it costs, since the bound cannot learn a transform
    return model.state_dim <= _MOST_STATES and model.form.free <= _MOST_FREE_STATES and not many_channels


def is_exact(model: GPSDE) -> bool:
    """Whether the Kalman filter gives this very model's likelihood, and not only that of a stand-in."""
    if model.form is None or model.form.gp or model.scaling.user_drift or model.scaling.user_likelihood:
        return False
    return has_exact_likelihood(model) and model.diffusion_module.variation is None


def gaussian_rows(rows: Rows, record: Tensor, true: ObservationModel | None, in_data_units: bool) -> Rows:
    """Rows for the exact likelihood to find a start with.

    Under another likelihood a censored value is taken at its limit. If that adds noise, spikes are left out. If it
    does not, as for counts, each value becomes a Gaussian stand-in.

    :param true: The observation model with the user's likelihood, if that is not Gaussian.
    """
    if true is None:
        return rows
    rows = rows._replace(censored=None)
    if in_data_units:
        return rows._replace(values=rows.values.masked_fill(spikes(rows.values, record), torch.nan))
    if not true.independent:
        return rows._replace(values=rows.values / rows.values.nan_to_num().std(0).clamp_min(1e-12))
    return Surrogate(true, rows).given(torch.zeros_like(rows.values), torch.full_like(rows.values, _VAGUE_OUTPUT))


def exact_chunks(
    batches: Sequence[Batch], true: ObservationModel | None = None, in_data_units: bool = True
) -> list[Chunk]:
    chunks = []
    for batch in batches:
        index = batch.observed
        rows = gaussian_rows(batch.select(index), batch.rows.record[index], true, in_data_units)
        chunks.append(
            Chunk(batch, Grid(batch, index), rows, torch.cat([record.values for record in batch.series])[index])
        )
    return chunks


def run_exact(
    problem: Problem,
    model: GPSDE,
    chunks: Sequence[Chunk],
    iterations: int,
    tolerance: float,
    history: tuple[Any, ...] = (),
    stage: str = "linear",
    goal: float | None = None,
) -> Fit:
    """Maximise an affine Gaussian model's posterior density from where the model is, and leave it there.

    :param goal: A log-likelihood below which the fit is of no use.
    """
    coordinates = Coordinates(model, problem.span / model.scaling.time_unit, problem.several)
    objective, count = AffineLikelihood(model, coordinates, problem.shard, chunks), problem.count(model)
    objective.settle_stand_ins(coordinates.position)
    point, reason, steps = objective.at(coordinates.position), "converged", []

    def report(accepted: AffinePoint) -> None:
        nonlocal point
        point = accepted
        steps.append(ExactStep(objective, replace(point, filters=[]), stage, problem.progress.seconds))
        problem.progress.draw(stage, point.log_likelihood)

    try:
        if len(coordinates.position):
            goal = -math.inf if goal is None else goal + point.value - point.log_likelihood
            point, reason = maximize(objective, point, iterations, problem.tolerance(model, tolerance), report, goal)
    finally:
        write_values(model, {name: value[0] for name, value in coordinates.values(point.position[None]).items()})
    information = objective.information
    occam = 0.0 if information is None else coordinates.occam_factor(point.position, information, count)
    assert model.form is not None
    # An oscillation's frequency is picked from about as many as there are values.
    occam += math.log(count) * sum(component.kind in OSCILLATING for component in model.form.components)
    return Fit(model.form, model, snapshot(model), point.log_likelihood, occam, (*history, *steps), reason)
