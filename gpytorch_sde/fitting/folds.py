"""Cross-validating a GP at almost no cost.

Known inputs often take few values, and a GP can then learn each stretch of a record by heart. Forecasts of the training
data do not show that. Given the states' paths the drift's weights have a closed form, so they can be solved for again
without the stretch that is to be forecast.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..data.series import TimeSeries
from ..marginals.gauss_markov import GaussMarkov
from ..marginals.sites import nodes_of
from ..models.gpsde import GPSDE
from .parameters import free_weights
from .problem import Fit, Problem
from .regression import Design, Weights

FOLDS = 3


def fold_of(problem: Problem, series: TimeSeries, times: Tensor) -> Tensor:
    """The fold of some times of a record, or -1 if the problem holds at most pieces of it.

    Folds are equal stretches of each record, in an order that differs from one record to the next.
    """
    if series not in problem.positions:
        return torch.full_like(times, -1, dtype=torch.long)
    place = FOLDS * (times - series.start) / max(series.end - series.start, 1e-300)
    return (place.long().clamp(0, FOLDS - 1) + problem.positions[series]) % FOLDS


@torch.no_grad()
def without_fold(problem: Problem, fit: Fit, fold: int) -> GPSDE:
    """The candidate's model, with the weights that its drift has if this fold is left out."""
    model = fit.open()
    system = model.system()
    weights = Weights(system.drift, free_weights(model))

    def statistics(path: GaussMarkov) -> list[Tensor]:
        knots, design = path.knots, Design(system, weights, path, nodes_of(system, path).prior(system))
        kept = torch.ones_like(knots.node_times)
        for index, series in enumerate(knots.batch.series):
            own = knots.node_record == index
            times = series.start + knots.batch.inputs.unit * knots.node_times[own]
            kept[own] = (fold_of(problem, series, times) != fold).to(kept)
        design.weights = design.weights * kept.repeat(len(path.sigma.weights))
        return design.regression()

    assert fit.paths is not None
    weights.solve(*problem.share.total(statistics, fit.paths))
    return model
