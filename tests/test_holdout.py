"""The cross-validation by which a GP with controls is scored."""

import numpy as np
import pytest
import torch

from gpytorch_sde import TimeSeries
from gpytorch_sde.fitting.build import Builder
from gpytorch_sde.fitting.holdout import Score, _fold_draws, fold_of, without_fold
from gpytorch_sde.fitting.linear.fitter import AffineFitter
from gpytorch_sde.fitting.linear.forms import FormSearch
from gpytorch_sde.fitting.options import FitArguments
from gpytorch_sde.fitting.problem import Problem
from gpytorch_sde.fitting.progress import Progress
from gpytorch_sde.fitting.variational.gp import screened, train_gp


def test_folds_are_thirds_of_each_record_in_turn_or_whole_records_if_there_are_enough():
    records = [TimeSeries(torch.arange(6.0) + start, torch.zeros(6)) for start in (0, 50, 7)]
    problem = Problem(records[:2], Progress(False, None), 1)
    assert [fold_of(problem, own, own.times).tolist() for own in records[:2]] == [
        [0, 0, 1, 1, 2, 2],
        [1, 1, 2, 2, 0, 0],
    ]
    problem = Problem(records, Progress(False, None), 1)
    assert [fold_of(problem, own, own.times).tolist() for own in records] == [[0] * 6, [1] * 6, [2] * 6]


def test_a_score_beats_another_only_by_a_paired_standard_error():
    errors, noise = torch.tensor([1.0, 5.0, 9.0, 2.0]), torch.tensor([1.0, -1.0, 1.0, -1.0])
    leader = Score(errors, 1.0, 1.0)
    steady, erratic = Score(errors - 0.1 + 0.01 * noise, 1.0, 1.0), Score(errors - 0.3 + noise, 1.0, 1.0)
    assert steady.beats(leader) and not erratic.beats(leader) and leader.beats(erratic, margin=-1)


def test_a_gp_forgets_what_only_the_fold_left_out_had_shown():
    """The response to the input saturates, and only the last third has inputs large enough to show it."""
    rng = np.random.default_rng(0)
    inputs = np.concatenate([rng.uniform(-0.5, 0.5, 20), rng.uniform(1.5, 4, 10)]).repeat(5)
    states = np.zeros(150)
    for row in range(1, 150):
        states[row] = 0.6 * states[row - 1] + 0.4 * np.tanh(inputs[row - 1]) + rng.normal(0, 0.02)
    records = [TimeSeries(np.arange(150.0), rng.normal(states, 0.01), inputs)]
    problem = Problem(records, Progress(False, None), 30)
    affine = FormSearch(
        AffineFitter(Builder(records, FitArguments()), problem, torch.Generator().manual_seed(0))
    ).run()[0]
    fit = train_gp(problem, screened(problem, affine)[0], -np.inf, True)

    def drift(model):
        return model.predict_drift([[1.0]], controls=[3.5])

    whole = drift(fit.open())
    first, second, third, none = (drift(without_fold(problem, fit, fold)) for fold in range(4))
    assert (none.mean - whole.mean).abs() < 0.1 * whole.stddev
    assert max(first.stddev, second.stddev) < 1.5 * whole.stddev and third.stddev > 5 * whole.stddev

    # All folds are simulated at once, and each must keep its own drift.
    draws = _fold_draws(problem, fit, torch.Generator().manual_seed(0))
    states, inputs = torch.full((1, 1, 48), 1.0).double(), torch.full((1, 1, 1), 1.5).double()
    means = draws(states, inputs).view(3, 16).mean(-1)
    for fold, mean in enumerate(means):
        expected = without_fold(problem, fit, fold).system().drift.mean(states[..., :1], inputs)
        assert mean.item() == pytest.approx(expected.item(), abs=1e-9)
