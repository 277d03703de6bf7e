"""``fit_gpsde`` against the exact likelihood of linear systems, and against known nonlinear ones."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from exact_models import bound
from oracles import LinearSDE
from scipy.optimize import minimize

from gpytorch_sde import TimeSeries, fit_gpsde, score
from gpytorch_sde.fitting.linear import linear_paths
from gpytorch_sde.fitting.progress import Progress
from gpytorch_sde.fitting.screening import screen_kernels
from gpytorch_sde.fitting.workspace import Workspace
from gpytorch_sde.marginals.inference import ORDER
from gpytorch_sde.marginals.knots import Knots

STANDARD = torch.distributions.MultivariateNormal(torch.zeros(1), torch.eye(1))


def simulate(drift, start, diffusion, times, rng, controls=None):
    states = [np.array(start, dtype=float)]
    for index, gap in enumerate(np.diff(times)):
        x, steps = states[-1], int(np.ceil(gap / 0.01))
        for kick in rng.normal(0, np.sqrt(gap / steps), (steps, *x.shape)):
            x = x + gap / steps * (drift(x) if controls is None else drift(x, controls[index])) + diffusion * kick
        states.append(x)
    return np.array(states)


def fit(series, *arguments, **options):
    return fit_gpsde(series, *arguments, progress=False, **options)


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


def spring(count, seed=0, damping=0.6):
    rng = np.random.default_rng(seed)
    times, inputs = 0.4 * np.arange(count), np.repeat(rng.normal(size=count // 5), 5)
    states = simulate(lambda x, u: np.array([x[1], u - x[0] - damping * x[1]]), [0, 0], 0.03, times, rng, inputs)
    return times, rng.normal(states[:, 0], 0.05), inputs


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


def test_stable_keeps_the_forecast_of_a_system_under_feedback_bounded():
    rng = np.random.default_rng(0)
    values, inputs = [0.0], []
    for push in rng.normal(size=260):
        inputs.append(push - 0.5 * values[-1])
        values.append(1.05 * values[-1] + 0.5 * inputs[-1] + 0.05 * rng.normal())
    times, values, inputs = np.arange(260), np.array(values[:-1]), np.array(inputs)
    past = TimeSeries(times[:120], values[:120], inputs[:120])
    with pytest.warns(RuntimeWarning, match="diverged"):
        fit(past, num_inducing=4).forecast(past, times[120:], inputs[120:], num_samples=32, seed=0)
    future = fit(past, num_inducing=4, stable=True).forecast(past, times[120:], inputs[120:], seed=0)
    result = score(future, values[120:])
    assert result.rmse < 0.8 * values[120:].std()
    assert result.coverage > 0.85


def test_a_large_data_set_is_fitted_on_a_growing_subset_in_chunks():
    rng = np.random.default_rng(0)
    times = 0.2 * np.arange(40)
    paths = rng.normal(simulate(lambda x: -x, rng.normal(size=120), 0.5, times, rng), 0.1)
    model = fit([TimeSeries(times, path) for path in paths.T], num_inducing=4)
    assert model.history[-1]["stage"] == "gp, 4,800 rows"
    np.testing.assert_allclose(model.predict_drift([-0.5, 0.5]).mean[:, 0], [0.5, -0.5], atol=0.06)
    assert model.diffusion.item() == pytest.approx(0.5, rel=0.05)


def test_a_gp_gets_no_credit_for_what_the_affine_mean_can_explain():
    times, values, inputs = spring(100)
    records = [TimeSeries(times, values, inputs)]
    model = fit(records, 2, num_inducing=16)
    model.drift.mean_module.weights.data[:, 2] *= 0.9
    work = Workspace(model, records, Progress(model, False, None))
    paths = linear_paths(work, model, [Knots.of(batch, ORDER) for batch in work.batches])
    assert screen_kernels(model, work.share, paths, work.drift_inputs(paths)) < 2


def test_precise_irregular_data_with_a_hidden_state_keep_their_small_noise():
    rng = np.random.default_rng(0)
    records = []
    for start in rng.normal(size=(12, 2)):
        times = np.cumsum(rng.uniform(0.3, 1.2, 14))
        states = simulate(lambda x: np.array([x[1], -x[0]]), start, 0.003, times, rng)
        records.append(TimeSeries(times, rng.normal(states[:, 0], 0.003)))
    assert fit(records, 2, num_inducing=6).noise.sqrt().item() < 0.01
