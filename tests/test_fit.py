"""``fit_gpsde`` against the exact likelihood of linear systems, and against known nonlinear ones."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from exact_models import bound
from oracles import LinearSDE
from scipy.optimize import minimize
from simulated import fit, simulate, spring

from gpytorch_sde import TimeSeries, score
from gpytorch_sde.fitting.problem import Problem
from gpytorch_sde.fitting.progress import Progress
from gpytorch_sde.fitting.variational.runs import affine_paths
from gpytorch_sde.fitting.variational.screening import screen_kernels

STANDARD = torch.distributions.MultivariateNormal(torch.zeros(1), torch.eye(1))


def test_diffusion_and_noise_reach_the_exact_maximum_likelihood():
    rng = np.random.default_rng(0)
    times = np.concatenate([[0], np.cumsum(rng.exponential(0.3, 149))])
    values = rng.normal(simulate(lambda x: -x, [0.5], 0.8, times, rng), 0.2)
    sde = LinearSDE(-np.eye(1), np.eye(1), np.eye(1), 1.0)

    def cost(logs):
        return -replace(sde, diffusion=np.exp(logs[:1, None]), noise=np.exp(2 * logs[1])).log_evidence(times, values)

    best = minimize(cost, np.log([0.8, 0.2]), method="Nelder-Mead", options={"xatol": 0.01, "fatol": 0.01})
    model = fit(TimeSeries(times, values), linear_mean=[[-1.0]], initial_distribution=STANDARD, num_inducing=4)
    found = np.log([model.diffusion.item(), model.noise.sqrt().item()])
    assert cost(found) < best.fun + 0.1


@pytest.fixture(scope="module")
def double_well():
    rng = np.random.default_rng(1)
    times = np.cumsum(rng.exponential(0.25, 600))
    series = TimeSeries(times, rng.normal(simulate(lambda x: x - x**3, [1.0], 0.7, times, rng), 0.15))
    return series, fit(series, num_inducing=12)


def test_a_double_wells_drift_diffusion_and_noise_are_recovered(double_well):
    _, model = double_well
    x = torch.linspace(-1.4, 1.4, 29).double()
    drift = model.predict_drift(x)
    error = drift.mean[:, 0] - (x - x**3)
    assert error.square().mean().sqrt() < 0.2
    assert (error.abs() < 2 * drift.stddev[:, 0]).all()
    assert model.diffusion.item() == pytest.approx(0.7, rel=0.2)
    assert model.noise.sqrt().item() == pytest.approx(0.15, rel=0.2)
    assert (model.stop_reason, model.training) == ("converged", False)


def test_the_history_rises_and_ends_at_the_objectives_value(double_well):
    series, model = double_well
    for _, entries in itertools.groupby(model.history, lambda entry: entry["stage"]):
        assert (np.diff([entry["bound"] for entry in entries]) > -0.05).all()
    assert model.history[-1]["bound"] == pytest.approx(bound(model, series).item(), abs=0.5)


def test_hidden_velocity_is_found_and_forecasts_are_calibrated():
    times, values, inputs = spring(400)
    past = TimeSeries(times[:150], values[:150], inputs[:150])
    model = fit(past, 2, num_inducing=8)
    rates = np.linalg.eigvals(model.drift.mean_module.weights.detach()[:, :2]) / 0.4
    np.testing.assert_allclose(np.sort_complex(rates), np.sort_complex(np.roots([1, 0.6, 1])), atol=0.05)
    result = score(model.forecast(past, times[150:], inputs[150:], seed=0), values[150:])
    assert result.rmse < 0.09
    assert 0.88 < result.coverage < 1


def test_calibration_gives_the_exact_likelihoods_standard_error():
    rng = np.random.default_rng(2)
    times = 0.5 * np.arange(200)
    values = rng.normal(simulate(lambda x: -0.3 * x, [0.0], 0.3, times, rng), 0.4)
    model = fit(TimeSeries(times, values), diffusion=0.3, noise=0.16, initial_distribution=STANDARD, num_inducing=4)
    slope, unit = model.drift.mean_module.weights[0, 0].item() / 0.5, np.eye(1)
    evidence = [
        LinearSDE((slope + h) * unit, 0.3 * unit, unit, 0.16).log_evidence(times, values) for h in (-0.01, 0, 0.01)
    ]
    exact = 0.01 / np.sqrt(-np.diff(evidence, 2).item())
    assert model.response[0, -2].norm().item() / 0.5 == pytest.approx(exact, rel=0.35)


def test_a_control_without_effect_gets_no_gain_but_keeps_its_uncertainty():
    times, values, inputs = spring(100)
    controls = np.stack([inputs, np.random.default_rng(5).normal(size=100)], -1)
    model = fit(TimeSeries(times, values, controls), 2, num_inducing=8)
    drift = model.predict_drift([0.0, 0.0], [[0, 0], [1, 0], [0, 1], [0, 30]])
    useful, idle = (drift.mean[1:3] - drift.mean[0]).norm(dim=-1)
    assert idle < 0.01 * useful
    assert drift.stddev[3].norm() > 3 * drift.stddev[0].norm()


def test_a_large_data_set_is_fitted_on_a_growing_subset_in_chunks():
    rng = np.random.default_rng(0)
    times = 0.2 * np.arange(40)
    paths = rng.normal(simulate(lambda x: -x, rng.normal(size=120), 0.5, times, rng), 0.1)
    model = fit([TimeSeries(times, path) for path in paths.T], num_inducing=4)
    assert model.history[-2]["stage"] == "linear, 4,800 rows"
    np.testing.assert_allclose(model.predict_drift([-0.5, 0.5]).mean[:, 0], [0.5, -0.5], atol=0.06)
    assert model.diffusion.item() == pytest.approx(0.5, rel=0.05)


def test_a_gp_gets_no_credit_for_what_the_affine_mean_can_explain():
    times, values, inputs = spring(100)
    records = [TimeSeries(times, values, inputs)]
    model = fit(records, 2, num_inducing=16)
    model.drift.mean_module.weights.data[:, 2] *= 0.9
    problem = Problem(records, Progress(False, None), 1)
    paths = affine_paths(problem, model)
    assert screen_kernels(model, problem.shard, paths, problem.drift_inputs(model, paths)) < 2


def test_precise_irregular_data_with_a_hidden_state_keep_their_small_noise():
    rng = np.random.default_rng(0)
    records = []
    for start in rng.normal(size=(12, 2)):
        times = np.cumsum(rng.uniform(0.3, 1.2, 14))
        states = simulate(lambda x: np.array([x[1], -x[0]]), start, 0.003, times, rng)
        records.append(TimeSeries(times, rng.normal(states[:, 0], 0.003)))
    assert fit(records, 2, num_inducing=6).noise.sqrt().item() < 0.01


def test_rows_at_rest_do_not_spoil_the_law_that_a_transient_shows():
    times = np.arange(700.0)
    states = 2 / (1 + 30 * np.exp(-0.35 * times))
    model = fit(TimeSeries(times, np.random.default_rng(1).normal(states, 0.012)), num_inducing=12)
    truth = (0.35 * states * (1 - states / 2))[:25]
    error = model.predict_drift(states[:25, None]).mean[:, 0].numpy() - truth
    assert np.linalg.norm(error) < 0.08 * np.linalg.norm(truth) and model.diffusion.item() < 0.01


def test_rates_that_lie_orders_of_magnitude_apart_are_both_found():
    times = np.geomspace(0.002, 40, 50)
    states = np.c_[np.exp(-100 * times), np.exp(-0.1 * times) - np.exp(-100 * times)]
    model = fit(TimeSeries(times, np.random.default_rng(1).normal(states, 0.01)))
    corners = model.predict_drift([[1.0, 0.0], [0.0, 1.0], [0.0, 0.0]]).mean
    rates = -torch.linalg.eigvals(corners[:2] - corners[2]).real.sort().values
    assert rates.tolist() == pytest.approx([100, 0.1], rel=0.15)
