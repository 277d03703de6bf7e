"""The cross-validation by which a GP with controls is scored."""

import numpy as np
import torch

from gpytorch_sde import TimeSeries
from gpytorch_sde.fitting.affine_fits import AffineFitter
from gpytorch_sde.fitting.build import Builder
from gpytorch_sde.fitting.folds import fold_of, without_fold
from gpytorch_sde.fitting.forms import FormSearch
from gpytorch_sde.fitting.gp_fits import screened, train_gp
from gpytorch_sde.fitting.options import Given
from gpytorch_sde.fitting.problem import Problem
from gpytorch_sde.fitting.progress import Progress


def test_folds_are_thirds_of_each_record_in_turn_and_a_stranger_has_none():
    records = [TimeSeries(torch.arange(6.0) + start, torch.zeros(6)) for start in (0, 50, 7)]
    problem = Problem(records[:2], Progress(False, None), 1)
    folds = [fold_of(problem, record, record.times).tolist() for record in records]
    assert folds == [[0, 0, 1, 1, 2, 2], [1, 1, 2, 2, 0, 0], [-1] * 6]


def test_a_gp_forgets_what_only_the_fold_left_out_had_shown():
    """The response to the input saturates, and only the last third has inputs large enough to show it."""
    rng = np.random.default_rng(0)
    inputs = np.concatenate([rng.uniform(-0.5, 0.5, 20), rng.uniform(1.5, 4, 10)]).repeat(5)
    states = np.zeros(150)
    for row in range(1, 150):
        states[row] = 0.6 * states[row - 1] + 0.4 * np.tanh(inputs[row - 1]) + rng.normal(0, 0.02)
    records = [TimeSeries(np.arange(150.0), rng.normal(states, 0.01), inputs)]
    problem = Problem(records, Progress(False, None), 30)
    affine = FormSearch(AffineFitter(Builder(records, Given()), problem, torch.Generator().manual_seed(0))).run()[0]
    fit = train_gp(problem, *screened(problem, affine), -np.inf, True)

    def drift(model):
        return model.predict_drift([[1.0]], controls=[3.5])

    whole = drift(fit.open())
    first, second, third, none = (drift(without_fold(problem, fit, fold)) for fold in range(4))
    assert (none.mean - whole.mean).abs() < 0.1 * whole.stddev
    assert max(first.stddev, second.stddev) < 1.5 * whole.stddev and third.stddev > 5 * whole.stddev
