"""The standard loop, between ``initialize`` and ``calibrate``."""

import numpy as np
import pytest
import torch
from gpytorch.likelihoods import GaussianLikelihood
from own_parts import UsersGP, assert_same_state, make_model, points, spiral, state_of, train
from simulated import rms, simulate
from torch.testing import assert_close

from gpytorch_sde import GPSDE, GPDrift, SmoothingMarginal, TimeAwareMarginal, TimeSeries, calibrate, initialize


@pytest.fixture(scope="module")
def oscillator():
    """Positions near 500 at times in thousands, with the velocity hidden."""
    rng, times = np.random.default_rng(0), 0.3 * np.arange(20)
    starts = rng.normal(size=(2, 12))
    states = simulate(lambda x: np.array([x[1], -x[0] - 0.3 * x[1]]), starts, 0.15, times, rng)
    positions = 500 + 40 * states[:, 0].T
    return [TimeSeries(1000 * times, rng.normal(row, 2.0)) for row in positions], torch.tensor(positions)


def test_a_hand_built_model_is_started_in_the_datas_units_with_its_hidden_state(oscillator):
    records, positions = oscillator
    marginal = TimeAwareMarginal(1, 2, hidden_size=24, covariance="full")
    model = GPSDE(GPDrift(torch.randn(8, 2)), marginal, GaussianLikelihood())
    random = torch.get_rng_state()
    assert initialize(model, records, encoder_steps=120) is model and model.marginal is marginal
    assert torch.equal(torch.get_rng_state(), random)
    assert rms(model.smooth(records[0], refine=False).mean[:, 0] - positions[0]) < 0.3 * positions[0].std()
    futures = model.forecast([record[:12] for record in records], [record.times[12:] for record in records], seed=0)
    assert (
        rms(torch.stack([future.mean[:, 0] for future in futures]) - positions[:, 12:]) < 0.5 * positions[:, 12:].std()
    )
    assert torch.isfinite(torch.tensor(train(model, records[0], 2))).all()


def test_hidden_states_start_white_whatever_basis_the_emission_was_built_with(oscillator):
    emission = torch.nn.Linear(2, 1)
    with torch.no_grad():
        emission.weight.copy_(torch.tensor([[1.0, 0.001]]))
    model = GPSDE(GPDrift(torch.randn(8, 2)), SmoothingMarginal(1, 2), GaussianLikelihood(), emission=emission)
    initialize(model, oscillator[0])
    states = torch.cat([part.state_mean for part in model.smooth(oscillator[0])]) / model.scaling.states.scale
    assert_close(torch.linalg.eigvalsh(states.mT.cov()), torch.ones(2).double(), atol=0.5, rtol=0)


def test_what_is_fixed_stays_fixed_in_the_users_units():
    clean = spiral(30)
    series, drift = TimeSeries(7 * clean.times, 20 * clean.values), UsersGP(inducing=20 * points())
    drift.variational_strategy.base_variational_strategy.inducing_points.requires_grad_(False)
    start = torch.distributions.MultivariateNormal(torch.full((2,), 20.0), torch.eye(2))
    model = initialize(make_model(drift, diffusion=1.1, initial_distribution=start), series)
    assert_close(model.diffusion, 1.1 * torch.eye(2).double())
    assert_close(model.initial_distribution.mean, start.mean.double())
    assert_close(drift.variational_strategy.base_variational_strategy.inducing_points, 20 * points().double())
    assert rms(model.smooth(series).mean - series.values) < 1.5


def test_a_start_that_fails_leaves_the_model_as_it_was():
    model = make_model()
    state = state_of(model)
    with pytest.raises(ValueError, match="channel"):
        initialize(model, spiral(channels=1))
    assert_same_state(model, state)


def test_calibration_undoes_what_a_poor_encoder_did_to_the_drift_and_the_noise():
    rng, times = np.random.default_rng(0), 0.3 * np.arange(200)
    series = TimeSeries(times, rng.normal(simulate(lambda x: -x, 0.0, 1.0, times, rng), 0.2))
    drift = GPDrift(torch.linspace(-2, 2, 6))
    model = GPSDE(drift, TimeAwareMarginal(1, 1, hidden_size=4), GaussianLikelihood())
    model.likelihood.double()
    kernel, encoder = state_of(drift.covar_module), state_of(model.marginal)
    field = calibrate(model, series, steps=30).predict_drift([-0.8, 0.0, 0.8])
    assert ((field.mean[:, 0] - torch.tensor([0.8, 0.0, -0.8])).abs() < 2.5 * field.stddev[:, 0]).all()
    assert (field.stddev < 0.35).all() and model.diffusion.item() == pytest.approx(1, abs=0.2)
    assert model.diffusion.dtype == torch.float32 and model.likelihood.noise.dtype == torch.float64
    assert model.training
    assert_same_state(drift.covar_module, kernel)
    assert_same_state(model.marginal, encoder)


def test_calibration_without_steps_widens_the_drift_and_changes_nothing_else():
    clean = spiral(30)
    series = TimeSeries(clean.times, clean.values + 0.3 * torch.randn(30, 2))
    model = initialize(make_model(diffusion=0.15), series)
    before = model.predict_drift(clean.values)
    after = calibrate(model, series, steps=0).predict_drift(clean.values)
    assert_close(after.mean, before.mean)
    assert (after.stddev >= before.stddev).all() and (after.stddev / before.stddev).mean() > 1.3
    assert_close(calibrate(model, series, steps=0).predict_drift(clean.values).stddev, after.stddev)


def test_placeholder_inducing_points_give_the_same_start_in_any_unit():
    clean, results = spiral(30), []
    for unit in (1.0, 3000.0):
        drift = GPDrift(torch.randn(8, 2, generator=torch.Generator().manual_seed(0)))
        model = GPSDE(drift, TimeAwareMarginal(2, 2, hidden_size=4), GaussianLikelihood())
        initialize(model, TimeSeries(clean.times, unit * clean.values), encoder_steps=1)
        results.append(model.predict_drift(unit * clean.values).mean / unit)
    assert rms(results[0] - results[1]) < 0.02 * rms(results[0])
