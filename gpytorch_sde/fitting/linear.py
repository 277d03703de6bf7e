"""The first stage of a fit: an affine drift, from as many starts as it takes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..marginals.gauss_markov import GaussMarkov
from ..marginals.inference import ORDER, constant, require_room, restart
from ..marginals.knots import Knots
from ..marginals.system import System
from ..models.gpsde import GPSDE
from ..numerics.linalg import eye_like
from .newton import FAILURES, Newton
from .starts import starts, states_are_hidden
from .state import snapshot
from .workspace import Result, Workspace

_ITERATIONS = 15
_TOLERANCE = 1e-3
_SAME_OPTIMUM = 0.02  # nats per observed value
_STARTS_FOR_A_NONLINEAR_EMISSION = 12


@torch.no_grad()
def linear_path(system: System, knots: Knots) -> GaussMarkov:
    """The posterior under an affine drift. Unless that is exact at once, the data are let in gradually."""
    estimate = constant(knots, 0 * system.initial_mean, eye_like(system.diffusion))
    if not (system.observations.linear and system.observations.gaussian):
        for weight in (0.0, 0.01, 0.1, 1.0):
            estimate = restart(replace(system, data_weight=weight), estimate)
    return restart(system, estimate)


@torch.no_grad()
def linear_paths(work: Workspace, model: GPSDE, grids: list[Knots]) -> list[GaussMarkov]:
    system = model._system(mean_only=True)
    return work.share.together(lambda: [linear_path(system, knots) for knots in grids])


def fit_linear(
    work: Workspace,
    model: GPSDE,
    grids: list[Knots],
    held: list[Tensor],
    iterations: int = _ITERATIONS,
    patience: int = 1,
) -> Result:
    """Fit the affine mean, the noises and the emission from where they are.

    :param patience: The fewest steps over which convergence is judged.
    """
    newton = Newton(model, work.share, linear_paths(work, model, grids), held, mean_only=True)
    newton.patience = max(newton.patience, patience)
    return work.run("linear", newton, iterations, _TOLERANCE)


class LinearSearch:
    """Yields affine fits, the best first. It tries starts until two agree, and further ones only if asked."""

    def __init__(self, work: Workspace, model: GPSDE, held: list[Tensor], generator: torch.Generator) -> None:
        self.work, self.model, self.held, self.generator = work, model, held, generator
        self.found: list[Result] = []
        self.failure: Exception | None = None
        self.succeeded = False

    def _attempt(self, start: Callable[[], None], grids: list[Knots]) -> None:
        self.work.model.history = []
        try:
            with torch.no_grad():
                start()
            self.found.append(fit_linear(self.work, self.model, grids, self.held))
            self.succeeded = True
            self.found.sort(key=lambda result: -result.bound)
        except FAILURES as error:
            self.failure = error

    def __iter__(self) -> Iterator[Result]:
        work, model, found = self.work, self.model, self.found
        grids, fresh = [Knots.of(batch, ORDER) for batch in work.batches], snapshot(model)
        require_room(work.model._system(), max(map(len, grids)), ORDER)
        least = 2 if states_are_hidden(model) else 1
        least = least if model._observations().linear else _STARTS_FOR_A_NONLINEAR_EMISSION
        for start in starts(model, work.model._standardize(work.records), self.generator):
            model.load_state_dict(fresh)
            self._attempt(start, grids)
            if len(found) >= least and (least == 1 or found[0].bound - found[1].bound < _SAME_OPTIMUM * work.count):
                least = 1
                yield found.pop(0)
        if self.failure is not None and not self.succeeded:
            raise self.failure
        while found:
            yield found.pop(0)
