"""Running the optimiser on a model, by its exact likelihood where it has one and by the bound elsewhere."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data.batch import Batch, Rows
from ..likelihoods.observations import ObservationModel
from ..likelihoods.surrogates import Surrogate
from ..marginals.exact import Grid
from ..marginals.gauss_markov import GaussMarkov
from ..marginals.inference import ORDER, constant, refine, require_room, settle
from ..marginals.knots import Knots
from ..marginals.search import first_path
from ..marginals.system import System
from ..models.gpsde import GPSDE
from ..models.units import spikes
from ..numerics.linalg import eye_like
from .affine import AffineLikelihood, AffinePoint, Chunk
from .components import OSCILLATING
from .optimise import maximize
from .parameters import Coordinates, write_values
from .problem import Fit, Problem, Snapshot, snapshot
from .variational import MOST_COLUMNS, Bound, Point

# Gains per step and per observed value, in nats.
TIGHT, FAIR, LOOSE = 1e-4, 4e-4, 1e-3

_FEWEST_VALUES = 200  # for tolerances: a hundredth of a nat matters to no data set
_MOST_STATES = 14  # beyond which the filter's derivatives cost more than steps on the bound
_MOST_FREE_STATES = 8
_VAGUE_OUTPUT = 9.0  # the variance of a log rate or a probit about which nothing is known


class ExactStep(NamedTuple):
    """A step on the exact likelihood. The terms of its history entry are found only if it led to the final model."""

    objective: AffineLikelihood
    point: AffinePoint
    stage: str
    seconds: float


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
    return has_exact_likelihood(model)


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
    objective, count = AffineLikelihood(model, coordinates, problem.share, chunks), problem.count(model)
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
            point, reason = maximize(objective, point, iterations, tolerance * max(count, _FEWEST_VALUES), report, goal)
    finally:
        write_values(model, {name: value[0] for name, value in coordinates.values(point.position[None]).items()})
    information = objective.information
    occam = 0.0 if information is None else coordinates.occam_factor(point.position, information, count)
    assert model.form is not None
    # An oscillation's frequency is picked from about as many as there are values.
    occam += math.log(count) * sum(component.kind in OSCILLATING for component in model.form.components)
    return Fit(model.form, model, snapshot(model), point.log_likelihood, occam, (*history, *steps), reason)


@torch.no_grad()
def affine_paths(problem: Problem, model: GPSDE, knots: Sequence[Knots] | None = None) -> list[GaussMarkov]:
    """The posterior under the drift's mean alone, on the given knots or on those that its dynamics need."""
    system = model.system()
    system = replace(system, drift=system.drift.mean_only())
    grids = knots or [Knots.of(batch, ORDER) for batch in problem.batches(model)]

    def start(system: System, knots: Knots) -> GaussMarkov:
        estimate = constant(knots, 0 * system.initial_mean, eye_like(system.diffusion))
        if not system.observations.linear:  # The data are let in by degrees.
            for weight in (0.0, 0.01, 0.1):
                estimate = settle(replace(system, data_weight=weight), estimate)
        return settle(system, estimate)

    require_room(model.system(), max(map(len, grids)), ORDER)
    paths = problem.share.together(lambda: [first_path(system, grid, start) for grid in grids])
    return paths if knots else problem.share.together(lambda: [refine(system, path, budget=3) for path in paths])


@torch.no_grad()
def inferred_paths(problem: Problem, model: GPSDE) -> list[GaussMarkov]:
    """Paths under the whole drift, for records that have none yet."""
    system = model.system()
    return problem.share.together(
        lambda: [first_path(system, Knots.of(batch, ORDER)) for batch in problem.batches(model)]
    )


def schwarz_penalty(model: GPSDE, count: int) -> float:
    """What an affine model's parameters cost in evidence, where their information is not at hand."""
    dim, channels = model.state_dim, model.obs_dim
    free = dim * (model.drift.mean_module.weights.size(-1) + 1) + channels
    if isinstance(model.emission, torch.nn.Linear):
        free += dim * (channels - dim) + channels + dim * (dim - 3) // 2
    return 0.5 * math.log(count) * free


def run_bound(
    problem: Problem,
    start: Fit,
    paths: list[GaussMarkov],
    stage: str,
    iterations: int | None = None,
    tolerance: float = TIGHT,
    goal: float = -math.inf,
    **options: Any,
) -> Fit:
    """Maximise the bound from where the model is, which is ``start`` opened and perhaps edited, and leave it there.

    :param goal: A bound below which the fit is of no use.
    :param options: For :class:`~.variational.Bound`.
    """
    model, progress, count = start.model, problem.progress, problem.count(start.model)
    objective = Bound(model, problem.share, problem.log_jacobian(model), count, **options)
    history, point = list(start.history), objective.start(paths)
    whole = start.final and not options.get("inflation") and (start.form.gp or options.get("mean_only", False))

    def as_fit(point: Point, reason: str) -> Fit:
        bound = point.value - point.terms["log_prior"]
        return start.edited(bound=bound, history=tuple(history), reason=reason, paths=point.paths)

    def report(accepted: Point) -> None:
        nonlocal point
        point = accepted
        history.append(progress.entry(stage, point.terms))
        if whole and progress.checkpoint_is_due:
            model.history = written_out(history)
            progress.save(model)
        progress.draw(stage, point.value)

    try:
        steps = problem.iterations if iterations is None else iterations
        steps = steps if stage == "linear" else min(steps, problem.iterations)
        goal += point.terms["log_prior"]
        point, reason = maximize(objective, point, steps, tolerance * max(count, _FEWEST_VALUES), report, goal)
    except KeyboardInterrupt:
        objective.restore(point)
        problem.keep(as_fit(point, "interrupted"))
        raise
    return as_fit(point, reason)


def trained_on(problem: Problem, start: Fit, stage: str, tolerance: float) -> Fit:
    """Optimise a model that has all its parts, by whichever objective suits it, from its paths or from new ones."""
    model = start.model
    if is_exact(model):
        chunks = exact_chunks(problem.batches(model))
        fit = run_exact(problem, model, chunks, problem.iterations, TIGHT, start.history, stage)
        return replace(fit, occam=start.occam)
    paths = start.paths or (inferred_paths(problem, model) if start.form.gp else affine_paths(problem, model))
    return run_bound(problem, start, paths, stage, None, tolerance, mean_only=not start.form.gp, first_step=0.1)


def written_out(history: Sequence[Any]) -> list[dict[str, Any]]:
    """A candidate's history as the model keeps it, with the bound's terms for the exact steps too."""
    return [
        {"stage": entry.stage, "seconds": entry.seconds, **entry.objective.terms(entry.point)}
        if isinstance(entry, ExactStep)
        else entry
        for entry in history
    ]


def copy_shared_values(source: Snapshot, target: GPSDE, prefixes: tuple[str, ...]) -> None:
    """Give the target's learned parameters under these prefixes the source's values, where both have them alike."""
    for name, parameter in target.named_parameters():
        if (
            name.startswith(prefixes)
            and parameter.requires_grad
            and name in source
            and source[name].shape == parameter.shape
        ):
            parameter.data.copy_(source[name])
