"""The records that a fit is working on, and the optimiser runs that it makes on them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data.series import TimeSeries
from ..marginals.gauss_markov import GaussMarkov
from ..marginals.inference import infer
from ..models.gpsde import GPSDE
from .lookahead import lookahead
from .newton import Newton
from .progress import Progress
from .ranks import Share, cut, informative_values, rows_to_infer
from .state import Snapshot, snapshot

ABANDONED = "abandoned"

_FIRST_ROWS = 2000  # a larger data set is first fitted on a subset of about this size
_GROWTH = 6
_SUBSET_WINDOW = 512
_STEPS_BETWEEN_REFINEMENTS = 10


def subsets(records: Sequence[TimeSeries]) -> list[list[TimeSeries]]:
    """Ever larger, evenly spread parts of the data, and last the whole."""
    whole = cut(records)
    rows = sum(map(rows_to_infer, whole))
    parts, size = [], _FIRST_ROWS
    while 2 * size < rows:
        pieces = cut(records, min(_SUBSET_WINDOW * size // _FIRST_ROWS, max(map(len, whole))))
        count = max(round(len(pieces) * size / rows), 1)
        parts.append([pieces[int((i + 0.5) * len(pieces) / count)] for i in range(count)])
        size *= _GROWTH
    return [*parts, whole]


class Result(NamedTuple):
    """Where a run ended, to compare with others and to return to."""

    model: GPSDE
    state: Snapshot
    paths: list[GaussMarkov]
    bound: float
    history: list[dict[str, Any]]
    reason: str


class Lookahead(NamedTuple):
    """How forecasts within the records fare: their mean CRPS, and their squared error over their variance."""

    error: float
    overconfidence: float


class Workspace:
    """Runs the optimiser on a set of records, for a model or for variants of it that share its history."""

    def __init__(self, model: GPSDE, records: list[TimeSeries], progress: Progress) -> None:
        self.model, self.progress = model, progress
        self.use(records)

    def use(self, records: list[TimeSeries]) -> None:
        self.newton: Newton | None = None
        self.records, self.share = records, Share(records)
        self.batches = [self.model._standardize(chunk) for chunk in self.share.chunks]
        self.count = sum(informative_values(record.values, self.model.state_dim) for record in records)

    def run(
        self,
        stage: str,
        newton: Newton,
        iterations: int,
        tolerance: float,
        worthwhile: Callable[[list[GaussMarkov]], bool] | None = None,
    ) -> Result:
        """Optimise, adding knots where the dynamics come to need them.

        :param worthwhile: Asked now and then whether to go on. If not, the result's reason is ``ABANDONED``.
        """
        self.newton, history = newton, self.model.history
        before, reason = len(history), "max_iterations"

        def report() -> None:
            history.append(self.progress.entry(stage, newton.point.terms))
            self.progress.draw(stage, len(history) - before, iterations, newton.point.bound)
            if newton.model is self.model and not (newton.mean_only or newton.inflation):
                self.progress.save()

        for _ in range(iterations):  # a round without a step counts too, so that knots cannot change for ever
            left = iterations - (len(history) - before)
            reason = newton.run(min(left, _STEPS_BETWEEN_REFINEMENTS), tolerance, report)
            stopped, bound = reason != "max_iterations", newton.point.bound
            if worthwhile is not None and not stopped and not worthwhile(newton.point.paths):
                reason = ABANDONED
                break
            moved = newton.refine() and abs(newton.point.bound - bound) > 5 * tolerance * self.count
            if (stopped and not moved) or len(history) - before >= iterations:
                break
        point = newton.point
        return Result(newton.model, snapshot(newton.model), point.paths, point.without_prior, list(history), reason)

    def return_to(self, result: Result) -> None:
        self.newton = None
        result.model.load_state_dict(result.state)
        self.model.history = list(result.history)

    @torch.no_grad()
    def infer(self, model: GPSDE) -> list[GaussMarkov]:
        """Paths for records that have none yet."""
        system = model._system()
        return self.share.together(lambda: [infer(system, batch, 2, 1e-3, hurry=True) for batch in self.batches])

    def drift_inputs(self, paths: list[GaussMarkov]) -> Tensor:
        """The states and controls along the paths of all ranks (``n x (D + U)``)."""
        return self.share.gather(torch.cat([torch.cat([p.node_mean, p.knots.controls], -1)[:, 0] for p in paths]))

    @torch.no_grad()
    def lookahead(self, paths: list[GaussMarkov], horizon: int) -> Lookahead:
        """Score the model as it now is, on the first chunk of each rank."""
        system = self.model._system()
        error, count, squares, variance = self.share.total(lambda path: lookahead(system, path, horizon), paths[:1])
        return Lookahead(float(error / count.clamp_min(1)), float(squares / variance.clamp_min(1e-300)))
