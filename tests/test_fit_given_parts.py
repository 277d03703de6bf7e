"""What the user gives a fit means the same in any units, and from any start."""

import threading

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.likelihoods import GaussianLikelihood, LaplaceLikelihood, StudentTLikelihood
from own_parts import ROTATION, UsersGP, assert_same_state, linear_path, normal, points, spiral, state_of
from simulated import fit, relaxation, rms
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from gpytorch_sde import GPDrift, TimeAwareMarginal, TimeSeries
from gpytorch_sde.fitting import ranks

TIMES, STATES = linear_path(60, diffusion=0.3)
VALUES = STATES + 0.05 * normal(60, 2, seed=1)
TRUTH = STATES @ ROTATION.mT
DRIFTS = {"default": lambda z: None, "tutorial": lambda z: UsersGP(inducing=z), "built_in": GPDrift}


def drift_in_first_units(drift, likelihood, times, pace, shift, scale):
    series = TimeSeries(times, shift + scale * VALUES)
    own = DRIFTS[drift](shift + scale * points().double())
    model = fit(series, drift=own, likelihood=likelihood(), max_iterations=8)
    return model.predict_drift(shift + scale * STATES).mean * pace / scale


@pytest.mark.filterwarnings("ignore::gpytorch_sde.marginals.ConvergenceWarning")
@pytest.mark.parametrize(
    ("drift", "likelihood"),
    [("default", LaplaceLikelihood), ("tutorial", GaussianLikelihood), ("built_in", StudentTLikelihood)],
)
def test_other_units_of_time_and_value_give_the_same_fit(drift, likelihood):
    plain = drift_in_first_units(drift, likelihood, TIMES, 1.0, 0.0, 1.0)
    assert rms(plain - TRUTH) < 0.3 * rms(TRUTH)
    dates = pd.date_range("2031-03-01", periods=60, freq="3D")
    for units in ((dates, 864000.0, 5000.0, 200.0), (TIMES / 1000, 1e-3, 0.0, 1e-4)):
        assert rms(drift_in_first_units(drift, likelihood, *units) - plain) < 0.05 * rms(TRUTH)


def test_a_kernel_may_read_some_of_the_inputs():
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(active_dims=[1]))
    model = fit(
        TimeSeries(TIMES, 100 * VALUES), drift=UsersGP(kernel=kernel, inducing=100 * points()), max_iterations=8
    )
    assert rms(model.predict_drift(100 * STATES).mean[:, 0] / 100 - TRUTH[:, 0]) < 0.4 * rms(TRUTH[:, 0])


class WithPhysics(UsersGP):
    def __init__(self, start):
        super().__init__()
        self.turning = torch.nn.Parameter(torch.tensor(start))

    def forward(self, x):
        turn = self.turning * torch.stack([-x[0, :, 1], x[1, :, 0]])
        return gpytorch.distributions.MultivariateNormal(turn, self.covar_module(x))


@pytest.mark.parametrize("start", [0.0, 1e-4, 30.0])
def test_a_parameter_of_a_users_forward_reaches_its_value_from_any_start(start):
    drift = WithPhysics(start)
    fit(TimeSeries(TIMES, VALUES), drift=drift, max_iterations=20)
    assert drift.turning.item() == pytest.approx(1.0, abs=0.15)


@pytest.mark.parametrize("likelihood", [StudentTLikelihood, LaplaceLikelihood])
def test_a_fit_with_heavy_tails_smooths_dense_data_better_than_they_are(likelihood):
    times, states = linear_path(120, diffusion=0.05, step=0.05)
    values = states + 0.02 * torch.distributions.StudentT(3.0).sample(states.shape)
    series = TimeSeries(times, values)
    model = fit(series, likelihood=likelihood(), num_inducing=6, max_iterations=12)
    assert rms(model.smooth(series).state_mean - states) < 0.5 * rms(values - states)


@pytest.mark.parametrize("options", [{}, {"marginal": "time_aware", "max_iterations": 75}])
def test_a_given_initial_distribution_holds_at_the_records_start_alone(options, monkeypatch):
    monkeypatch.setattr(ranks.cut, "__defaults__", (25,))
    rng = np.random.default_rng(0)
    times = 0.25 * np.arange(300)
    series = TimeSeries(times, rng.normal(relaxation(times, 1.0, 0.3, rng, start=2.5), 0.04))
    start = MultivariateNormal(torch.tensor([2.5]), torch.tensor([[1e-4]]))
    model = fit(series, initial_distribution=start, num_inducing=5, **options)
    assert model.predict_drift([0.5]).mean.item() == pytest.approx(-0.5, abs=0.25)
    assert model.noise.sqrt() < 0.15


def test_a_given_bandwidth_is_in_the_users_unit_of_time():
    marginal = TimeAwareMarginal(2, 2, hidden_size=8, bandwidth=45.0)
    model = fit(TimeSeries(100 * TIMES, VALUES), marginal=marginal, num_inducing=4, max_iterations=2)
    assert marginal.bandwidth.item() * model.scaling.time_unit == pytest.approx(45.0)


def test_a_fit_under_inference_mode_is_the_same_fit():
    expected = fit(spiral(), num_inducing=4)
    with torch.inference_mode():
        model = fit(spiral(), num_inducing=4)
        assert_close(model.smooth(spiral()).mean, expected.smooth(spiral()).mean)
    assert_same_state(model, state_of(expected))


@pytest.mark.parametrize("marginal", ["smoothing", "time_aware"])
def test_fits_in_threads_agree_and_leave_the_global_random_state_alone(marginal):
    models, state = [], torch.get_rng_state()

    def work():
        models.append(fit(spiral(12), marginal=marginal, num_inducing=4, max_iterations=3))

    work()
    threads = [threading.Thread(target=work) for _ in range(2)]
    for action in ("start", "join"):
        for thread in threads:
            getattr(thread, action)()
    assert torch.equal(torch.get_rng_state(), state) and len(models) == 3
    for model in models[1:]:
        assert_same_state(model, state_of(models[0]))
