import subprocess
import sys

import numpy as np
import pytest
import torch
from exact_models import exact_model, linear_model
from oracles import OSCILLATOR, TIMES, VALUES, LinearSDE
from scipy.integrate import solve_ivp
from scipy.stats import norm

from gpytorch_sde import GPDrift, TimeSeries
from gpytorch_sde.drift.samples import DriftSamples
from gpytorch_sde.models import DivergenceWarning
from gpytorch_sde.prediction.integrator import Scheme

SERIES = TimeSeries(TIMES, VALUES)


@pytest.mark.parametrize(
    "matrix", [OSCILLATOR.matrix, [[0, 60], [-60, -0.02]], [[-3000, 3000], [0, -1]]], ids=["plain", "fast", "stiff"]
)
def test_linear_forecasts_have_the_exact_moments(matrix):
    sde = LinearSDE(np.array(matrix, dtype=float), OSCILLATOR.diffusion, OSCILLATOR.emission, OSCILLATOR.noise)
    times, values, count = TIMES[:2] / 10, VALUES[:2], 20_000
    query = np.array([4.0, 0.03, 0.5, 0.5, 11.0])
    forecast = linear_model(sde).forecast(TimeSeries(times, values), query, num_samples=count, seed=0)
    mean, covariance = sde.posterior(times, values, query)
    scale = np.sqrt(covariance[:, :1, 0] + sde.noise)
    error = 4 / (count / 2) ** 0.5  # the paths come in mirrored pairs
    np.testing.assert_allclose(forecast.state_mean, mean, atol=2e-5)
    np.testing.assert_allclose(forecast.stddev, scale, rtol=error)
    np.testing.assert_allclose(forecast.samples.std(0), scale, rtol=error)
    np.testing.assert_allclose((forecast.quantile(0.1).numpy() - mean[:, :1]) / scale, norm.ppf(0.1), atol=2 * error)
    np.testing.assert_allclose(forecast.log_prob(mean[:, :1] + scale), norm.logpdf(scale, 0, scale), atol=3 * error)


def test_the_step_is_of_fourth_order():
    def drift(x, _):
        return torch.stack([x[:, 1], -4 * x[:, 0] - x[:, 0] ** 3], -1)

    start, jacobian = torch.tensor([[1.0, 0.0]]).double(), torch.tensor([[0, 1.0], [-4, 0]]).double()
    exact = solve_ivp(lambda _, x: drift(torch.tensor(x)[None], None)[0], (0, 1), start[0], rtol=1e-12, atol=1e-12).y[
        :, -1
    ]
    errors = []
    for count in (16, 32):
        scheme, x = Scheme.of(jacobian, torch.eye(2).double(), torch.tensor([1 / count]).double()), start[..., None]
        for _ in range(count):
            x = scheme.step(lambda x, _: drift(x[..., 0], None)[..., None] - jacobian @ x, x, 0 * x, 0 * x)[0]
        errors.append(np.linalg.norm(x.flatten().numpy() - exact))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize("damping", [1.0, 20.0], ids=["limit cycle", "stiff relaxation"])
def test_a_nonlinear_path_follows_an_ode_solver_between_distant_times(damping):
    def drift(x):
        return torch.stack([x[..., 1], damping * (1 - x[..., 0] ** 2) * x[..., 1] - x[..., 0]], -1)

    times = [0.0, 5.0, 12.0, 25.0]
    exact = solve_ivp(lambda _, x: drift(torch.tensor(x)), (0, 25), [2.0, 0], "LSODA", times, rtol=1e-9, atol=1e-9).y.T
    paths = exact_model(drift, 2, 1e-8, 0.01).simulate([2.0, 0.0], times, num_samples=2, seed=0)
    np.testing.assert_allclose(paths.state_mean, exact, atol=0.01)


def test_a_double_well_reaches_its_stationary_law():
    states = (
        exact_model(lambda x: x - x**3, 1, 0.8, 0.01).simulate([1.0], [0, 8], num_samples=6000, seed=0).states[:, 1, 0]
    )
    x = np.linspace(-4, 4, 2001)
    density = np.exp((x**2 - x**4 / 2) / 0.8**2)
    assert states.square().mean().item() == pytest.approx(density @ x**2 / density.sum(), rel=0.04)


@pytest.mark.parametrize("interpolation", ["hold", "linear", "cubic"])
def test_controls_are_integrated_as_they_are_interpolated(interpolation):
    model = exact_model(lambda x: x[:, 1:], 1, 1e-8, 1e-8, controls=1, interpolation=interpolation)
    clock = np.arange(6.0)
    record = TimeSeries([0.0], [0.0], controls=[0.0])
    end = model.forecast(record, [5.0], controls=clock[1:], control_times=clock[1:], num_samples=2).mean.item()
    assert end == pytest.approx(10.0 if interpolation == "hold" else 12.5, abs=1e-4)


def test_each_path_keeps_one_drift_function():
    model = exact_model(lambda x: 0 * x, 1, 1e-6, 1e-8)
    model.drift.covar_module.outputscale, model.drift.covar_module.base_kernel.lengthscale = 0.01, 1e4
    # A drift drawn anew at each step would spread the paths as the root of time.
    spread = model.simulate([0.0], np.arange(11.0), num_samples=4000, seed=0).state_stddev[:, 0]
    np.testing.assert_allclose(spread[1:], 0.1 * np.arange(1, 11), rtol=0.07)


def test_drawn_functions_have_gpytorchs_posterior_moments():
    model = exact_model(lambda x: x, 2, 0.1, 0.1)
    model.drift = GPDrift(torch.randn(12, 2).double())
    distribution = model.drift.variational_strategy.base_variational_strategy._variational_distribution
    distribution.variational_mean.data.normal_()
    distribution.chol_variational_covar.data.mul_(0.5)
    x, count = torch.tensor([[0.1, 0.2], [0.6, -0.3], [9.0, 9.0]]).double(), 40_000
    with torch.no_grad():
        expected = model.drift.eval()(x)
        samples = DriftSamples(model.system().drift, model.response, count, torch.Generator().manual_seed(0))
        draws = samples(x.T[..., None].expand(2, 3, count), torch.zeros(0, 1, 1)).permute(2, 1, 0)
    torch.testing.assert_close(draws.mean(0), expected.mean)
    torch.testing.assert_close(draws.var(0), expected.variance, rtol=0.05, atol=0)
    torch.testing.assert_close(draws[:, :2].flatten(1).T.cov(), expected.covariance_matrix[:4, :4], rtol=0, atol=0.02)


def test_diverging_paths_are_reported_and_stay_finite():
    with pytest.warns(DivergenceWarning, match="of 32 paths diverged"):
        paths = exact_model(lambda x: x**3 - x, 1, 0.1, 0.01).simulate([1.0], [0, 8], num_samples=32, seed=0)
    assert 8 < paths.diverged.sum() < 24
    assert paths.states.isfinite().all()
    assert paths.states[~paths.diverged, -1].abs().max() < 0.5


def test_a_seed_fixes_the_forecast_and_spares_the_global_state():
    model, before = linear_model(OSCILLATOR), torch.get_rng_state()
    first, again, other = (model.forecast(SERIES, [4.0], num_samples=8, seed=seed).samples for seed in (1, 1, 2))
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_requests_beyond_a_memory_cap_are_refused_with_their_size():
    script = """
import resource, numpy as np, pytest
from exact_models import linear_model
from oracles import OSCILLATOR, TIMES, VALUES
from gpytorch_sde import SmoothingMarginal, TimeSeries, fit_gpsde
model, series = linear_model(OSCILLATOR, marginal=SmoothingMarginal(window=None)), TimeSeries(TIMES, VALUES)
model.forecast(series, [4.0])
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 10**9, resource.RLIM_INFINITY))
with pytest.raises(MemoryError, match=r"10,000 paths at 5,000 times needs about \\d.\\d GB.*Lower num_samples"):
    model.forecast(series, 4 + np.arange(5000), num_samples=10_000)
with pytest.raises(MemoryError, match="2000 inducing points needs about.*Lower state_dim"):
    fit_gpsde(series, state_dim=4, num_inducing=2000)
with pytest.raises(MemoryError, match="intervals.*window"):
    model.smooth(TimeSeries(np.arange(400_000), np.zeros(400_000)))
assert model.forecast(series, [4.0]).mean.isfinite().all()
"""
    subprocess.run([sys.executable, "-c", f"import sys; sys.path[:0] = {sys.path!r}\n{script}"], check=True)
