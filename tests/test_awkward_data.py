"""Degenerate and damaged data give the right answer or a warning, and a sound fit draws none."""

import warnings

import numpy as np
import pytest
import systems
import torch
from gpytorch.likelihoods import StudentTLikelihood
from simulated import fit, relaxation, rms, simulate, spring, uneven_times
from torch.testing import assert_close

from gpytorch_sde import TimeSeries
from gpytorch_sde.fitting import MisfitWarning
from gpytorch_sde.marginals import ConvergenceWarning
from gpytorch_sde.models import DataWarning


@pytest.fixture(scope="module")
def sensor():
    rng = np.random.default_rng(3)
    times = uneven_times(110, rng)
    states = relaxation(times, 0.25, 1.0, rng, 15.0)
    return times, states, rng.normal(states, 0.4)


def ahead(model, series):
    future = model.forecast(series, [series.end + 2], num_samples=4096, seed=0)
    return future.mean[0], future.stddev[0]


@pytest.mark.parametrize("level", [0.0, -4.2])
def test_a_stuck_sensor_leaves_the_other_channel_as_it_is_alone(sensor, level):
    times, _, values = sensor
    alone, both = TimeSeries(times, values), TimeSeries(times, np.stack([np.full_like(values, level), values], -1))
    expected, found = ahead(fit(alone), alone), ahead(fit(both), both)
    assert_close([part[1:] for part in found], list(expected), rtol=0.06, atol=0)
    assert abs(found[0][0] - level) < 1e-4 and found[1][0] < 1e-4


@pytest.mark.parametrize("states", [None, 1])
def test_a_copy_in_other_units_is_told_of_and_changes_nothing(sensor, states):
    times, _, values = sensor
    alone, both = TimeSeries(times, values), TimeSeries(times, np.stack([values, 273.15 - 3 * values], -1))
    with pytest.warns(DataWarning, match=r"channels \[1\] only repeat"):
        model = fit(both, states)
    single = fit(alone)
    assert_close(model.noise, single.noise * torch.tensor([1.0, 9.0]), rtol=0.05, atol=0)
    expected = single.smooth(alone).mean
    assert_close(model.smooth(both).mean, torch.cat([expected, 273.15 - 3 * expected], -1), rtol=0, atol=0.06)


@pytest.mark.parametrize("width", [0.1, 1e-3, 1e-6])
def test_a_pulse_of_any_width_counts_by_its_area(width):
    rng = np.random.default_rng(0)
    starts, amounts = 10.0 * np.arange(7), rng.uniform(1, 4, 7)
    times = (starts[:, None] + np.array([0.4, 1.5, 3, 5, 7, 9.5])).ravel()
    level = (amounts * np.exp(-0.3 * (times[:, None] - starts)) * (times[:, None] > starts)).sum(-1)
    clock, rates = (starts[:, None] + [0, width]).ravel(), (amounts[:, None] * [1 / width, 0]).ravel()
    past = TimeSeries(times[:-6], rng.normal(level[:-6], 0.04), rates[:-2], control_times=clock[:-2])
    plan = {"controls": np.r_[0, rates[-2:], 0], "control_times": np.r_[past.end, clock[-2:], 80]}
    assert rms(fit(past).forecast(past, times[-6:], seed=0, **plan).mean[:, 0] - torch.tensor(level[-6:])) < 0.1


@pytest.mark.parametrize(("row", "value"), [(40, 150.0), (109, 150.0), (109, -3e7)])
def test_a_spike_is_named_and_the_remedy_works(sensor, row, value):
    times, states, values = sensor
    series = TimeSeries(times, np.where(np.arange(110) == row, value, values))
    with pytest.warns(DataWarning, match=rf"row {row}\b.*StudentTLikelihood"):
        fit(series, num_inducing=6, max_iterations=1)
    model = fit(series, likelihood=StudentTLikelihood(), max_iterations=15)
    assert rms(model.smooth(series).state_mean[:, 0] - torch.tensor(states)) < 0.4
    assert abs(model.forecast(series, [series.end + 2], seed=0).quantile(0.5).item() - states[-1]) < 1.5


@pytest.mark.parametrize(("turn", "low"), [(360.0, 0.0), (2 * np.pi, -np.pi)])
def test_an_angle_that_wraps_is_told_of(sensor, turn, low):
    times, _, values = sensor
    with pytest.warns(DataWarning, match="full turn.*unwrap"):
        fit(TimeSeries(times, low + (turn / 40 * (values - 15)) % turn), max_iterations=3)


def test_a_missing_state_is_told_of():
    with pytest.warns(MisfitWarning, match="lacks a state. Try state_dim=2") as caught:
        fit(TimeSeries(*spring(200)))
    assert len(caught) == 1


def test_noise_that_grows_with_the_level_is_told_of():
    rng = np.random.default_rng(0)
    times = uneven_times(300, rng)
    with pytest.warns(MisfitWarning, match="transform='log'"):
        fit(
            TimeSeries(times, np.exp(rng.normal(relaxation(times, 0.05, 0.7, rng), 0.05))),
            diffusion="constant",
            max_iterations=5,
        )


def test_a_delay_is_told_of():
    rng = np.random.default_rng(0)
    times, inputs = np.arange(200.0), np.repeat(rng.normal(size=50), 4)
    values = rng.normal(relaxation(times, 0.5, 0.03, rng, np.roll(inputs, 7)), 0.05)
    with pytest.warns(MisfitWarning, match="about 7 later.*delay='learn'"):
        fit(TimeSeries(times, values, inputs), max_iterations=5)


def test_a_fit_that_runs_out_of_steps_far_from_its_optimum_says_so():
    rng = np.random.default_rng(0)
    times = 0.2 * np.arange(300)
    states = simulate(lambda x: np.array([x[1], 2 * (1 - x[0] ** 2) * x[1] - x[0]]), [2, 0], 0.05, times, rng)
    with pytest.warns(ConvergenceWarning, match="Raise max_iterations"), warnings.catch_warnings():
        warnings.simplefilter("ignore", MisfitWarning)
        fit(TimeSeries(times, rng.normal(states, 0.02)), num_inducing=12, max_iterations=2)


@pytest.mark.parametrize("seed", range(3))
def test_a_correct_model_draws_no_warning(seed):
    rng = np.random.default_rng(seed)
    times = uneven_times(400, rng)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        level = fit(TimeSeries(times, rng.normal(relaxation(times, 0.2, 1.0, rng, 5.0), 0.2)))
        driven = fit(TimeSeries(*spring(200, seed)), 2)
    assert not level.form.gp and not driven.form.gp and not driven.form.predictor


def test_the_bursts_of_a_nonlinear_flow_are_drift_and_neither_noise_nor_outliers():
    data = systems.chaotic_flow("rossler")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = fit(TimeSeries(data.times, data.values))
    truth = data.drift(data.states)
    assert str(model.form) == "3 states, GP"
    assert np.std(model.predict_drift(data.states).mean.numpy() - truth) < 0.02 * truth.std()
    assert DataWarning not in [warning.category for warning in caught]
