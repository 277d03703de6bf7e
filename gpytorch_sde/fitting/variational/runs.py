"""Running the optimiser on the bound, and the paths that it starts from."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...data.batch import Batch
from ...marginals.gauss_markov import Estimate, GaussMarkov
from ...marginals.inference import ORDER, constant, pieces_needed, refine, require_room, settle
from ...marginals.knots import Knots
from ...marginals.search import first_path
from ...marginals.system import System
from ...models.gpsde import GPSDE
from ...numerics.linalg import eye_like
from ..optimise import TIGHT, maximize
from ..problem import Fit, Problem, written_out
from .bound import Bound, Point

_NUDGE = 1e-5  # of a standardised state, for a finite difference
_MOST_PIECES = 8  # of an interval, on average, before a carried path has been trained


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
    paths = problem.shard.together(lambda: [first_path(system, grid, start) for grid in grids])
    return paths if knots else problem.shard.together(lambda: [refine(system, path, budget=3) for path in paths])


@torch.no_grad()
def inferred_paths(problem: Problem, model: GPSDE) -> list[GaussMarkov]:
    """Paths under the whole drift, for records that have none yet."""
    system = model.system()
    return problem.shard.together(
        lambda: [first_path(system, Knots.of(batch, ORDER)) for batch in problem.batches(model)]
    )


@torch.no_grad()
def carried_paths(problem: Problem, source: GPSDE, paths: list[GaussMarkov], model: GPSDE) -> list[GaussMarkov]:
    """Paths for a model, from those of another whose states have the same meaning, perhaps in other units."""
    system, reader = model.system(), source.system().reader

    def converted(states: Tensor) -> Tensor:
        return system.reader.states_to_standard(reader.states_to_user(states.movedim(0, -1))).movedim(-1, 0)

    def stretched(mean: Tensor, covariance: Tensor) -> Tensor:
        slope = (converted(mean + _NUDGE) - converted(mean)) / _NUDGE
        return covariance * slope * slope[:, None]

    def carried(path: GaussMarkov, batch: Batch) -> GaussMarkov:
        knots, pieces = Knots.of(batch, ORDER), pieces_needed(path, ORDER)[1]
        old = path.resample(knots.split(pieces) if len(pieces) == len(knots.width) else knots)
        values = converted(old.values)
        estimate = Estimate(
            old.knots,
            values,
            values[:, 0] - converted(old.values[:, 0] - old.jump),
            stretched(old.knot_mean, old.knot_covariance),
            stretched(old.node_mean, old.node_covariance),
        )
        return refine(system, settle(system, estimate, 2), most=_MOST_PIECES, budget=_MOST_PIECES)

    return problem.shard.together(lambda: list(map(carried, paths, problem.batches(model))))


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
    objective = Bound(model, problem.shard, problem.log_jacobian(model), count, **options)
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
        point, reason = maximize(objective, point, steps, problem.tolerance(model, tolerance), report, goal)
    except KeyboardInterrupt:
        objective.restore(point)
        problem.keep(as_fit(point, "interrupted"))
        raise
    return as_fit(point, reason)
