"""The posterior of all parameters, the table of them, and the doubts that reach the answers."""

import gpytorch
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from simulated import fit, relaxation, spring, uneven_times

from gpytorch_sde import GPSDE, GPDrift, SmoothingMarginal, TimeSeries, calibrate, fixed_points
from gpytorch_sde.models import DataWarning


def relaxing(rows, seed=0, noise=0.4):
    rng = np.random.default_rng(seed)
    times = uneven_times(rows, rng)
    return TimeSeries(times, rng.normal(relaxation(times, 0.2, 0.7, rng), noise))


def dense_covariance(series, rate, intercept, diffusion, noise):
    """The inverse Hessian of a dense Gaussian's negative log density, in the table's order and units."""
    lags = (series.times[:, None] - series.times).abs()

    def cost(q):
        covariance = q[2] ** 2 / (-2 * q[0]) * torch.exp(q[0] * lags) + q[3] * torch.eye(len(lags))
        return -torch.distributions.MultivariateNormal((-q[1] / q[0]).expand(len(lags)), covariance).log_prob(
            series.values[:, 0]
        )

    return torch.autograd.functional.hessian(cost, torch.tensor([rate, intercept, diffusion, noise]).double()).inverse()


def test_errors_and_correlations_are_those_of_a_dense_gaussian_and_are_saved(tmp_path):
    series = relaxing(400)
    fit(series).save(tmp_path / "model.pt")
    table = GPSDE.load(tmp_path / "model.pt").estimates()
    frame = table.to_frame()
    assert list(frame.index) == table.labels == ["slope", "intercept", "diffusion", "noise"]
    exact = dense_covariance(series, *frame["value"])
    assert_allclose(frame["stddev"], exact.diagonal().sqrt(), rtol=0.15)
    scale = exact.diagonal().sqrt().outer(exact.diagonal().sqrt())
    assert_allclose(table.covariance / scale, exact / scale, atol=0.25)
    assert (frame["lower"] < frame["value"]).all() and "95% interval" in repr(table)


def test_a_variance_near_zero_gets_a_skewed_interval_and_the_states_keep_that_doubt():
    series = relaxing(60, noise=0.01)
    model = fit(series)
    noise = model.estimates()["noise"]
    assert noise.lower == 0 and noise.value < 0.02 and 10 * noise.value < noise.upper < 0.5
    smoothed = model.smooth(series, num_samples=2000)
    assert smoothed.state_stddev.median() > 1.5 * model.noise.sqrt()
    assert_allclose(smoothed.states.std(0), smoothed.state_stddev, rtol=0.1)


def test_each_path_of_a_forecast_has_its_own_diffusion():
    model = fit(relaxing(25), noise=0.16)
    changes = model.simulate([0.0], 1e-3 * np.arange(200), num_samples=2000, seed=0).states.diff(dim=1)[..., 0]
    logs, estimate = (changes.std(1) / 1e-3**0.5).log(), model.estimates()["diffusion"]
    own = (logs.var() - 1 / (2 * 199)).sqrt()  # less the sampling error of each path's figure
    assert own.item() == pytest.approx((estimate.stddev / estimate.value).item(), rel=0.25)


def test_a_line_is_certain_only_if_the_user_says_so():
    series, states = relaxing(200), [0.0, 2.0, 6.0]
    open_, certain, curved = (fit(series, gp=gp) for gp in (None, False, True))
    assert curved.form.gp and not open_.form.gp
    assert_allclose(open_.predict_drift(states).mean, certain.predict_drift(states).mean, atol=1e-9)
    near, _, far = (open_.predict_drift(states).stddev / certain.predict_drift(states).stddev)[:, 0]
    assert 1 < near < 2 < far


def test_an_equilibrium_and_its_time_scale_have_intervals():
    model = fit(relaxing(400), gp=False)
    [point], slope = fixed_points(model, num_samples=2000), model.estimates()["slope"]
    assert_allclose(point.time_scale_interval[:, 0], [-1 / slope.lower.item(), -1 / slope.upper.item()], rtol=0.1)
    assert_allclose((point.upper - point.lower) / 2, 1.96 * point.stddev, rtol=0.2)


def test_calibrate_gives_a_users_mean_and_likelihood_their_errors():
    series = relaxing(200)
    drift = GPDrift(torch.linspace(-2, 2, 6).double(), mean_module=gpytorch.means.LinearMean(1, torch.Size([1])))
    drift.covar_module.outputscale = 1e-8
    drift.mean_module.weights.data.fill_(-0.2)
    model = GPSDE(drift, SmoothingMarginal(), gpytorch.likelihoods.GaussianLikelihood())
    with pytest.raises(ValueError, match="calibrate"):
        model.estimates()
    table, own = calibrate(model, series, steps=30).estimates(), fit(series, gp=False)
    for name, other in (("weights", "slope"), ("noise", "noise")):
        assert table[name].stddev.item() == pytest.approx(own.estimates()[other].stddev.item(), rel=0.25)
    assert_allclose(model.predict_drift([2.0]).stddev, own.predict_drift([2.0]).stddev, rtol=0.25)


def test_a_likelihood_that_is_not_gaussian_has_errors_too():
    table = fit(relaxing(120), likelihood=gpytorch.likelihoods.LaplaceLikelihood(), gp=False).estimates()
    noise = table["likelihood.noise"]
    assert 0.1 < noise.stddev / noise.value < 1 and noise.lower < 0.08 < noise.upper


def test_a_learned_delay_has_an_error_that_covers_it():
    rng, times = np.random.default_rng(0), np.arange(120.0)
    inputs, fine = np.repeat(rng.normal(size=30), 4), [0.0]
    for step in range(1190):
        fine.append(0.95 * fine[-1] + 0.05 * inputs[max(step - 23, 0) // 10] + 0.01 * rng.normal())
    delay = fit(TimeSeries(times, rng.normal(fine[::10], 0.05), inputs), delay="learn", gp=False).estimates()["delay"]
    assert abs(delay.value - 2.3) < 3 * delay.stddev < 0.4


def test_too_few_rows_and_a_control_under_feedback_are_named():
    rng = np.random.default_rng(0)
    with pytest.warns(DataWarning, match="too few rows for the 20 parameters"):
        fit(TimeSeries(np.arange(6.0), rng.normal(size=(6, 4))), gp=False)
    series = relaxing(100)
    with pytest.warns(DataWarning, match="control 'valve' only repeats the state"):
        fit(TimeSeries(series.times, series.values, 1 - 0.4 * series.values, control_names=["valve"]), gp=False)


def test_an_emission_that_only_fixes_the_basis_of_hidden_states_widens_no_forecast():
    times, positions, forces = spring(30)
    series = TimeSeries(times, np.log1p(np.exp(2 * positions)), forces)
    emission = torch.nn.Sequential(torch.nn.Linear(2, 1), torch.nn.Softplus())
    model = fit(series[:25], 2, emission=emission, gp=False, max_iterations=1, horizon=2)
    assert not [name for name in model.estimates() if name.startswith("emission")]
    assert model.forecast(series[:25], times[25:], forces[25:], seed=0).stddev.max() < 2 * series.values.std()
