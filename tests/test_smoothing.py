import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from exact_models import bound, exact_model, linear_model
from known_models import duffing, known_model
from oracles import OSCILLATOR, TIMES, VALUES, LinearSDE

from gpytorch_sde import SDEMatchingELBO, SmoothingMarginal, TimeSeries, collate
from gpytorch_sde.drift.strategies import variational_module
from gpytorch_sde.marginals import Marginal, StatePosterior

SERIES = TimeSeries(TIMES, VALUES)


def test_the_bound_is_the_exact_evidence_of_the_oscillator():
    assert OSCILLATOR.log_evidence(TIMES, VALUES) == pytest.approx(0.4169116, abs=1e-7)
    assert bound(linear_model(OSCILLATOR), SERIES).item() == pytest.approx(0.4169116, abs=1e-5)


def test_smoothed_moments_are_exact_at_and_between_observations():
    query = np.concatenate([[1.0], TIMES, np.linspace(0, 3, 23)])
    smoothed = linear_model(OSCILLATOR).smooth(SERIES, query)
    mean, covariance = OSCILLATOR.posterior(TIMES, VALUES, query)
    np.testing.assert_allclose(smoothed.state_mean[0], [-0.4649723, -1.2129839], atol=1e-5)
    np.testing.assert_allclose(smoothed.state_mean, mean, atol=1e-5)
    np.testing.assert_allclose(smoothed.state_covariance, covariance, atol=1e-8)
    np.testing.assert_allclose(smoothed.variance[:, 0], covariance[:, 0, 0] + OSCILLATOR.noise, atol=1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_random_linear_systems_with_gaps_replicates_and_precise_data(seed):
    rng = np.random.default_rng(seed)
    dim, channels = rng.integers(1, 5), rng.integers(1, 4)
    turn, decay = rng.normal(size=(2, dim, dim))
    diffusion = np.tril(0.2 * rng.normal(size=(dim, dim)), -1) + np.diag(rng.uniform(0.3, 1, dim))
    matrix = turn - turn.T - 0.3 * decay @ decay.T - 0.1 * np.eye(dim)
    sde = LinearSDE(matrix, diffusion, rng.normal(size=(channels, dim)), 10.0 ** rng.uniform(-5, -1))
    times = np.cumsum(rng.permutation([1e-4, 1e-2, 0.0, 0.3, 1.0, 4.0, 0.2]))
    times -= times[0]
    values = np.sin(times)[:, None] * sde.emission.sum(1)
    values[1:, 1:][rng.random((6, channels - 1)) < 0.4] = np.nan
    model, series = linear_model(sde), TimeSeries(times, values)
    assert bound(model, series).item() == pytest.approx(sde.log_evidence(times, values), abs=1e-4)
    np.testing.assert_allclose(model.smooth(series).state_mean, sde.posterior(times, values, times)[0], atol=2e-5)


def test_one_observation_is_a_bayes_update():
    model, series = linear_model(OSCILLATOR), TimeSeries([5.0], [0.8])
    np.testing.assert_allclose(model.smooth(series).state_mean, [[0.8 / 1.01, 0]], atol=1e-6)
    assert bound(model, series).item() == pytest.approx(OSCILLATOR.log_evidence(np.zeros(1), [0.8]), abs=1e-5)


def test_before_the_start_the_initial_distribution_holds_at_the_earliest_time():
    query = np.array([-1.0, -0.4])
    expected = OSCILLATOR.posterior(TIMES + 1, VALUES, query + 1)[0]
    np.testing.assert_allclose(linear_model(OSCILLATOR).smooth(SERIES, query).state_mean, expected, atol=1e-5)


def test_time_derivatives_equal_finite_differences():
    posterior = linear_model(OSCILLATOR)(collate(SERIES)).posterior
    times, record, step = torch.tensor([0.1, 0.77, 2.9], dtype=torch.float64), torch.zeros(3).long(), 1e-6
    before, at, after = (posterior.moments(times + shift, record) for shift in (-step, 0, step))
    torch.testing.assert_close(at.mean_rate, (after.mean - before.mean) / (2 * step), atol=1e-6, rtol=0)
    torch.testing.assert_close(
        at.covariance_rate, (after.covariance - before.covariance) / (2 * step), atol=1e-6, rtol=0
    )


def test_the_gradient_in_the_standard_loop_is_that_of_the_evidence():
    model = linear_model(OSCILLATOR, learn_diffusion=True)
    model.diffusion_module.floor.zero_()
    bound(model, SERIES).backward()
    step = 1e-6
    for index in range(2):
        scaled = OSCILLATOR.diffusion * np.exp(step * np.eye(2)[index])
        change = replace(OSCILLATOR, diffusion=scaled).log_evidence(TIMES, VALUES) - OSCILLATOR.log_evidence(
            TIMES, VALUES
        )
        assert model.diffusion_module.raw_scale.grad[index].item() == pytest.approx(change / step, abs=1e-4)


def double_well(**options):
    return exact_model(lambda x: x - x**3, 1, 0.7, 0.04, **options)


WELL = TimeSeries([0, 0.5, 1.5, 2.0, 3.5, 4.0], [0.9, 1.2, 0.3, -0.6, -1.1, -0.8])


def particle_evidence(series, count=40_000, step=0.01):
    rng = np.random.default_rng(0)
    x, total, times = rng.normal(size=count), 0.0, series.times.numpy()
    for gap, value in zip(np.diff(times, prepend=0), series.values[:, 0].numpy(), strict=True):
        for _ in range(round(gap / step)):
            x = x + step * (x - x**3) + 0.7 * math.sqrt(step) * rng.normal(size=count)
        weights = np.exp(-0.5 * (value - x) ** 2 / 0.04) / math.sqrt(2 * math.pi * 0.04)
        total += math.log(weights.mean())
        x = rng.choice(x, count, p=weights / weights.sum())
    return total


def test_with_a_nonlinear_drift_the_bound_is_a_little_under_a_particle_filter():
    gap = particle_evidence(WELL) - bound(double_well(), WELL).item()
    assert 0 < gap < 1


def test_the_closed_form_remainder_agrees_with_brute_force_quadrature():
    class Plain(StatePosterior):
        def __init__(self, inner):
            self.moments_of = inner.moments

        def moments(self, times, record):
            return self.moments_of(times, record)

    class Hiding(Marginal):
        def forward(self, batch, system):
            return Plain(SmoothingMarginal()(batch, system))

    model, batch = double_well(marginal=Hiding()), collate(WELL)
    brute = 6 * SDEMatchingELBO(model.likelihood, model, 6, num_times=20_000)(model(batch), batch.values)
    assert bound(double_well(), WELL).item() == pytest.approx(brute.item(), abs=2e-3)


def test_a_batch_equals_its_records_one_at_a_time():
    model, records = (double_well(), [WELL, TimeSeries([3.0], [-1.0]), TimeSeries([10, 10.1, 17], [0.1, 0.2, 1.0])])
    alone = sum(bound(model, record).item() for record in records)
    assert bound(model, records).item() == pytest.approx(alone, abs=1e-4)  # what the iterations leave


def long_record(rows):
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.uniform(0.1, 0.5, rows))
    values = np.sin(2 * times) + 0.1 * rng.normal(size=rows)
    values[100:140] = np.nan
    return TimeSeries(times - times[0], values)


def test_windows_give_the_whole_records_answer():
    series = long_record(400)
    query = np.random.default_rng(1).uniform(0, series.end, 300)
    whole, cut = (
        linear_model(OSCILLATOR, marginal=SmoothingMarginal(window=w)).smooth(series, query) for w in (None, 96)
    )
    torch.testing.assert_close(cut.state_mean, whole.state_mean, atol=1e-4, rtol=0)


@pytest.mark.parametrize("diffusion", [0.6, 1e-3], ids=["forgetful", "long memory"])
def test_a_forecast_reads_as_far_back_as_it_needs(diffusion):
    sde = replace(OSCILLATOR, matrix=np.array([[0, 1], [-4, -0.01]]), diffusion=diffusion * np.eye(2))
    series = long_record(400)
    mean, covariance = sde.posterior(series.times.numpy(), series.values.numpy(), np.array([series.end]))
    forecast = linear_model(sde).forecast(series, [series.end], seed=0)
    np.testing.assert_allclose(forecast.state_mean, mean, atol=0.01 * covariance[0, 0, 0] ** 0.5)


def test_an_implausible_past_is_replaced_by_the_initial_distribution_with_a_warning():
    model = exact_model(lambda x: -x, 1, 1e-3, 1e-4)
    model.initial_distribution = torch.distributions.MultivariateNormal(torch.zeros(1), 0.25 * torch.eye(1))
    with pytest.warns(RuntimeWarning, match="No plausible path"):
        past = model.smooth(TimeSeries([0.0], [1.0]), [-3.0, -1.0])
    np.testing.assert_allclose(past.state_stddev, 0.5)


def test_a_gp_too_small_to_matter_is_left_out_and_the_other_is_kept():
    model = known_model(duffing, 2, stddev=torch.tensor([1e-4, 0.3]), lengthscale=torch.tensor([[[3.0]], [[0.7]]]))
    variational_module(model.drift).variational_mean.data.normal_()
    full, states = model.system(), torch.randn(2, 50).double()
    lean = full.lean().drift
    assert len(lean.features(states).cross) == 1
    expected = full.drift.mean_and_trace(full.drift.features(states), full.precision)
    torch.testing.assert_close(lean.mean_and_trace(lean.features(states), full.precision), expected, rtol=0, atol=1e-4)
    model.drift.covar_module.outputscale = torch.tensor([1e-4, 0.1])
    assert len(model.system().lean().drift.features(states).cross) == 2
