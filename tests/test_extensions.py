"""Transforms, record effects and censored values, against exact answers."""

import numpy as np
import pytest
import torch
from exact_models import bound
from numpy.testing import assert_allclose
from plants import BOTH_ALGORITHMS, Plant, Schedule, affine_model, assert_forecast, normal, state_bound
from scipy import integrate, special, stats

from gpytorch_sde import TimeSeries, backtest, fixed_points

GROWTH, VOLATILITY, LEVELS = 0.15, 0.4, [0.025, 0.25, 0.5, 0.9, 0.975]
STANDARD = {"initial_distribution": normal([0], [[1]])}


def geometric_brownian_motion(declared=True):
    return affine_model([[0, GROWTH - VOLATILITY**2 / 2]], VOLATILITY, 1e-8, declared, transform="log", **STANDARD)


def lognormal(start, time):
    return stats.lognorm(VOLATILITY * np.sqrt(time), scale=start * np.exp((GROWTH - VOLATILITY**2 / 2) * time))


@pytest.mark.parametrize(**BOTH_ALGORITHMS)
def test_geometric_brownian_motion_has_lognormal_forecasts(declared):
    model, leads = geometric_brownian_motion(declared), np.array([0.5, 2.0, 4.0])
    series, law = TimeSeries([0, 1], [2.0, 3.0]), lognormal(3.0, leads[:, None])
    options, values = {"num_samples": 20000, "seed": 0}, law.ppf([[0.3], [0.5], [0.8]])
    for prediction in (
        model.forecast(series, 1 + leads, **options),
        model.smooth(series, 1 + leads, **options),
        model.track(series).forecast(1 + leads, **options),
    ):
        assert_allclose(prediction.quantile(LEVELS), [law.ppf(level) for level in LEVELS], rtol=0.04)
        assert_allclose(prediction.log_prob(values), law.logpdf(values), atol=0.04)
        for mean in (prediction.mean, prediction.state_mean, prediction.samples.mean(0), prediction.states.mean(0)):
            assert_allclose(mean, law.mean(), rtol=0.02)
        assert_allclose(prediction.stddev, law.std(), rtol=0.08)
    assert prediction.log_prob([1.0, -1.0, 0.0])[1:].isneginf().all()


def test_geometric_brownian_motion_has_its_ito_drift_and_diffusion():
    model, x = geometric_brownian_motion(), np.array([[0.01], [1.0], [30.0]])
    assert_allclose(model.predict_drift(x).mean, GROWTH * x, rtol=1e-6)
    assert_allclose(model.predict_diffusion(x)[..., 0], VOLATILITY * x, rtol=1e-6)


def test_a_likelihood_behind_a_transform_is_in_the_users_units():
    times, values = np.array([0, 1, 1.5, 4]), np.array([2.0, 3.0, 2.5, 7.0])
    model, law = geometric_brownian_motion(), lognormal(values[:-1], np.diff(times))
    filtered = model.filter(series := TimeSeries(times, values))
    densities = np.r_[stats.lognorm(1).logpdf(2.0), law.logpdf(values[1:])]
    assert_allclose(filtered.log_densities, densities, atol=1e-5)
    assert_allclose(filtered.mean[1:, 0], law.mean(), rtol=1e-5)
    assert_allclose(filtered.stddev[1:, 0], law.std(), rtol=1e-5)
    assert_allclose(filtered.residuals[1:, 0], stats.norm.ppf(law.cdf(values[1:])), atol=1e-5)
    assert model.track(series[:3]).update(4, 7.0).log_likelihood.item() == pytest.approx(densities[3], abs=1e-5)
    assert state_bound(model, [series]) == pytest.approx(densities.sum(), abs=1e-3)
    scores = backtest(model, series, 1, num_origins=2, num_samples=20000).scores
    assert scores.nll == pytest.approx(-densities[2:].mean(), abs=0.04)


def test_a_proportion_behind_the_logit():
    model, x = affine_model([[-1, 0.5]], 0.8, 0.04, transform="logit", **STANDARD), np.array([[0.05], [0.5], [0.8]])

    def drift(x):
        return x * (1 - x) * (0.5 - special.logit(x) + 0.8**2 / 2 * (1 - 2 * x))

    assert_allclose(model.predict_drift(x).mean, drift(x), rtol=1e-6)
    assert_allclose(model.predict_diffusion(x)[..., 0], 0.8 * x * (1 - x), rtol=1e-6)
    [point] = fixed_points(model, num_samples=4)
    assert point.stable and abs(drift(point.location.item())) < 1e-7
    prediction = model.forecast(TimeSeries([0.0], [0.1]), [50.0], num_samples=20000, seed=0)
    law = stats.norm(0.5, (0.32 + 0.04) ** 0.5)
    assert_allclose(prediction.quantile(LEVELS).ravel(), special.expit(law.ppf(LEVELS)), atol=0.005)
    assert prediction.log_prob([0.7]).item() == pytest.approx(law.logpdf(special.logit(0.7)) - np.log(0.21), abs=0.03)


def test_each_channel_has_its_own_transform():
    plant, times = Plant([[-1, 1], [0, -0.5]], 0.4 * np.eye(2), np.eye(2), 0.04), np.arange(6.0)
    values = plant.draw(Schedule(), times, np.random.default_rng(0))
    values[2, 1] = np.nan
    start = normal([0, 0], np.eye(2))
    model = affine_model(np.c_[plant.matrix, [0, 0]], 0.4, 0.04, transform=[None, "log"], initial_distribution=start)
    series = TimeSeries(times, np.c_[values[:, 0], np.exp(values[:, 1])])
    mean, stddev = plant.predictive(Schedule(), times, values, times)
    expected = np.c_[mean[:, 0], np.exp(mean[:, 1] + stddev[:, 1] ** 2 / 2)]
    assert_allclose(model.smooth(series).mean, expected, atol=1e-6)
    densities = plant.kalman(Schedule(), times, values)[2] - np.nan_to_num(values[:, 1])
    assert_allclose(model.filter(series).log_densities, densities, atol=1e-6)


def test_a_learned_transform_gives_a_density_and_its_quantiles():
    model, series = affine_model([[-1, 0]], 0.8, 0.04, transform="learn"), TimeSeries([0, 1, 2, 3], [0.3, 2, 5, 1.0])
    model.extensions.transform.exponents.data.copy_(torch.linspace(0.2, 0.7, 5))
    grid = np.geomspace(1e-3, 60, 2000)
    prediction = model.smooth(series, np.full(2000, 1.5))
    cdf = integrate.cumulative_trapezoid(prediction.log_prob(grid).exp()[:, 0], grid, initial=0)
    assert_allclose(np.interp(prediction.quantile(LEVELS)[:, 0, 0], grid, cdf), LEVELS, atol=1e-4)


def test_values_outside_a_transforms_range_are_explained():
    model, series = geometric_brownian_motion(), TimeSeries([0, 1], [1.0, 2.0])
    logit = affine_model([[-1, 0]], 0.8, 0.04, transform="logit")
    for call, message in (
        (lambda: model.filter(TimeSeries([0, 1], [1.0, -2.0])), r"value -2 at 1.0 \(row 1\).*above 0"),
        (lambda: model.smooth(TimeSeries([0, 1], [1.0, 0.0])), "detection limit"),
        (lambda: bound(model, [TimeSeries([0, 1], [1.0, -2.0])]), "above 0"),
        (lambda: model.track(series).update(2, -1.0), "above 0"),
        (lambda: model.predict_drift([-1.0]), "above 0"),
        (lambda: model.predict_diffusion([-1.0]), "above 0"),
        (lambda: model.simulate([0.0], [0, 1]), "above 0"),
        (lambda: logit.forecast(series, [2.0]), "between 0 and 1"),
        (lambda: affine_model([[-1, 0]], 0.8, 0.04, transform="sqrt"), "is unknown"),
        (lambda: model.record_effects(series), "no record effects"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def mixed_model(declared, in_the_drift):
    """An Ornstein-Uhlenbeck process with a random level, and the same as a plant whose second state is constant."""
    weights, plant = [[-0.8, 0]], Plant([[-0.8, 0], [0, 0]], np.diag([0.3, 0]), [[1, 1.5]], 0.04)
    if in_the_drift:
        weights, plant = [[-0.8, 1.2, 0]], Plant([[-0.8, 1.2], [0, 0]], np.diag([0.3, 0]), [[1, 0]], 0.04)
    model = affine_model(weights, 0.3, 0.04, declared, record_effects=1, **STANDARD)
    model.extensions.record_effects.gain.weights.data.fill_(plant.emission[0, 1])
    return model, plant


@pytest.mark.parametrize("in_the_drift", [False, True])
@pytest.mark.parametrize(**BOTH_ALGORITHMS)
def test_record_effects_are_those_of_a_linear_mixed_model(declared, in_the_drift):
    (model, plant), rng, free = mixed_model(declared, in_the_drift), np.random.default_rng(0), Schedule()
    clocks = [np.r_[0, rng.random(rows).cumsum()] for rows in (0, 3, 9)]
    data = [(times, plant.draw(free, times, rng)) for times in clocks]
    records = [TimeSeries(*own) for own in data]
    evidence = [plant.kalman(free, *own)[2].sum() for own in data]
    assert_allclose([own.log_likelihood for own in model.filter(records)], evidence, atol=1e-6)
    assert state_bound(model, records) == pytest.approx(sum(evidence), abs=1e-3)
    effects, exact = model.record_effects(records), [plant.posterior(free, *own, [0.0]) for own in data]
    assert_allclose(effects.mean[:, 0], [mean[0, 1] for mean, _ in exact], atol=1e-4)
    # The variational smoother holds a record with one time on a tiny interval, which costs it digits.
    errors = effects.variance[:, 0] / torch.tensor([covariance[0, 1, 0, 1] for _, covariance in exact]) - 1
    assert (errors.abs() < torch.tensor([5e-3, 1e-5, 1e-5])).all()
    query, options = np.array([8.0, 14.0]), {"num_samples": 4000, "seed": 0}
    for prediction in (
        model.forecast(records[1], query, **options),
        model.track(records[1]).forecast(query, **options),
    ):
        assert prediction.states.shape == (4000, 2, 1)
        assert_forecast(prediction, *plant.predictive(free, *data[1], query))


def test_a_random_intercept_has_the_textbook_likelihood():
    (model, _), times, values = mixed_model(True, False), np.array([0, 0.7, 2, 2.1]), np.array([2.0, 1.4, 1.7, 1.9])
    model.initial_distribution = normal([0], [[0.3**2 / 1.6]])
    covariance = 1.5**2 + 0.3**2 / 1.6 * np.exp(-0.8 * abs(times - times[:, None])) + 0.04 * np.eye(4)
    series = TimeSeries(times, values)
    assert model.filter(series).log_likelihood.item() == pytest.approx(
        stats.multivariate_normal(cov=covariance).logpdf(values), abs=1e-6
    )
    blup = 1.5 * np.linalg.solve(covariance, values).sum()
    assert model.record_effects(series).mean.item() == pytest.approx(blup, abs=1e-6)


@pytest.mark.parametrize(**BOTH_ALGORITHMS)
def test_the_effects_of_a_long_record_come_from_all_of_it(declared):
    (model, plant), times = mixed_model(declared, True), np.arange(220.0)
    values, model.marginal.window = plant.draw(Schedule(), times, np.random.default_rng(0)), 64
    series, (mean, covariance) = TimeSeries(times, values), plant.posterior(Schedule(), times, values, [0.0])
    effects = model.record_effects(series)
    assert effects.stddev.item() == pytest.approx(covariance[0, 1, 0, 1] ** 0.5, rel=0.01)
    assert effects.mean.item() == pytest.approx(mean[0, 1], abs=1e-3)


def test_effects_move_the_equilibrium_and_new_records_draw_their_own():
    model, _ = mixed_model(True, True)
    [point] = fixed_points(model, num_samples=4, effects=[0.5])
    assert point.location.item() == pytest.approx(0.75)
    prediction = model.simulate([0.0], [0, 50], num_samples=4000, seed=0)
    assert prediction.state_stddev[1].item() == pytest.approx((1.5**2 + 0.3**2 / 1.6) ** 0.5, rel=0.05)


def censored_moments(limit, side, noise):
    """The probability that a standard normal state plus noise lies beyond a limit, and the state's moments if so."""
    scale = (1 + noise) ** 0.5
    law = stats.truncnorm(*((-np.inf, limit / scale) if side < 0 else (limit / scale, np.inf)), scale=scale)
    variance = noise / scale**2 + law.var() / scale**4
    return stats.norm.cdf(-side * limit / scale), law.mean() / scale**2, variance


@pytest.mark.parametrize(
    ("declared", "limit", "side", "noise"), [(True, 1.0, -1, 1e-4), (True, 2.5, 1, 0.25), (False, -0.5, -1, 0.04)]
)
def test_a_censored_value_gives_a_censored_gaussians_moments(declared, limit, side, noise):
    model = affine_model([[-1, 0]], 2**0.5, noise, declared, **STANDARD)
    probability, mean, variance = censored_moments(limit, side, noise)
    series, decay = TimeSeries([0, 0.5], [limit, np.nan], censored=[side, 0]), np.exp(-0.5)
    smoothed, filtered = model.smooth(series, [0.0]), model.filter(series)
    assert_allclose([smoothed.state_mean.item(), smoothed.state_covariance.item()], [mean, variance], atol=2e-3)
    assert filtered.log_likelihood.item() == pytest.approx(np.log(probability), abs=2e-3)
    assert side * filtered.residuals[0, 0] >= side * limit / (1 + noise) ** 0.5
    ahead = decay * mean, 1 + decay**2 * (variance - 1) + noise
    for later in (filtered, model.track(series).update(0.5, 0.0)):
        assert_allclose([later.mean[-1, 0], later.variance[-1, 0]], ahead, atol=2e-3)
    assert_forecast(model.forecast(series, [0.5], num_samples=4000, seed=0), ahead[0], ahead[1] ** 0.5)
    assert state_bound(model, [series]) < np.log(probability)


def test_a_run_of_censored_values_is_smoothed_as_by_rejection_sampling():
    plant, times, rng = Plant([[-0.5]], [[1]], [[1]], 0.04), np.arange(5) / 2, np.random.default_rng(0)
    logs, sides = np.array([[0.2], [-0.3], [-0.3], [-0.3], [0.1]]), np.array([0, -1, -1, -1, 0])
    mean, covariance = plant.posterior(Schedule(), times[sides == 0], logs[sides == 0], times)
    states = rng.multivariate_normal(mean[:, 0], covariance[:, 0, :, 0], 400_000)
    kept = states[((states + 0.2 * rng.normal(size=states.shape))[:, 1:4] < -0.3).all(-1)]
    model = affine_model([[-0.5, 0]], 1.0, 0.04, transform="log", **STANDARD)
    series = TimeSeries(times, np.exp(logs), censored=sides)
    found = model.smooth(series, num_samples=20000).states.log()[..., 0]
    assert_allclose(found.mean(0), kept.mean(0), atol=0.02)
    assert_allclose(found.std(0), kept.std(0), rtol=0.06)
    measured = plant.kalman(Schedule(), times[sides == 0], logs[sides == 0])[2].sum() - logs[sides == 0].sum()
    expected = measured + np.log(len(kept) / len(states))
    assert model.filter(series).log_likelihood.item() == pytest.approx(expected, abs=0.1)
    assert backtest(model, series, 2, num_origins=1).scores.count == 1
