"""Filters, trackers, lists of records and joint paths, against Kalman and particle filters and dense Gaussians."""

import pickle

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from exact_models import exact_model
from known_models import double_well, known_model
from numpy.testing import assert_allclose
from plants import BOTH_ALGORITHMS, Plant, Schedule, affine_model, assert_forecast, normal
from scipy import special, stats

from gpytorch_sde import TimeSeries
from gpytorch_sde.likelihoods import PoissonLikelihood
from gpytorch_sde.models import DivergenceWarning

SPRING = [[0, 1], [-2, -0.6]], [[0.3, 0], [0.1, 0.5]], [[1, 0], [0.5, -1], [0, 2]], 0.04
FORCED, FREE = Plant(*SPRING, gain=[[0], [1.5]]), Plant(*SPRING)
STEPS = Schedule(np.array([0, 1.3, 4.1, 9, 60]), np.array([[1], [-1], [0.5], [2], [2]]))


def gappy(plant, schedule, rows=24, seed=0):
    """Times and values with a long gap, a repeated time, missing channels and an empty row."""
    rng = np.random.default_rng(seed)
    gaps = rng.exponential(0.4, rows)
    gaps[[0, 3, 5]] = 0, 0, 4
    values = plant.draw(schedule, gaps.cumsum(), rng)
    values[:, 1:][rng.random((rows, 2)) < 0.3] = np.nan
    values[2, 0] = values[6] = np.nan
    return gaps.cumsum(), values


def stack(parts):
    return torch.stack(parts, -1) if isinstance(parts[0], torch.Tensor) else np.stack(parts, -1)


def limit_cycle(x):
    a, b = x[..., 0], x[..., 1]
    growth = 1 - a * a - b * b
    return stack([growth * a - 2 * b, growth * b + 2 * a])


def lorenz(x):
    """Lorenz's system, centred, in units of 8 and ten times slower."""
    a, b, c = 8 * x[..., 0], 8 * x[..., 1], 8 * x[..., 2] + 24
    return stack([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c]) / 80


def heun(drift, x, gap, diffusion, rng):
    count = int(np.ceil(gap / 0.05))
    for _ in range(count):
        noise, slope = diffusion * (gap / count) ** 0.5 * rng.standard_normal(x.shape), drift(x)
        x = x + noise + gap / count * (slope + drift(x + noise + gap / count * slope)) / 2
    return x


def simulated(drift, dim, diffusion, times, rng, paths=1):
    """``paths x N x D`` states that start from ``N(0, I)``."""
    states = [rng.normal(size=(paths, dim))]
    for gap in np.diff(times):
        states.append(heun(drift, states[-1], gap, diffusion, rng))
    return np.stack(states, 1)


def bootstrap(drift, dim, diffusion, times, values, log_density, rng, count=4000):
    """Each row's log density by a bootstrap particle filter that starts from ``N(0, I)``."""
    x, terms = rng.normal(size=(count, dim)).clip(-4, 4), []
    for gap, value in zip(np.diff(times, prepend=times[0]), values, strict=True):
        x = heun(drift, x, gap, diffusion, rng)
        weights = log_density(value, x[:, 0])
        terms.append(special.logsumexp(weights) - np.log(count))
        x = x[np.searchsorted(special.softmax(weights).cumsum(), (np.arange(count) + rng.random()) / count)]
    return np.array(terms)


def assert_white(residuals):
    """``B x N`` residuals have the mean, variance, tails and autocorrelation of white noise, to 3.5 standard errors."""
    residuals = np.asarray(residuals)
    error = 3.5 / residuals.size**0.5
    assert abs(residuals.mean()) < error
    assert abs(residuals.var() - 1) < 2**0.5 * error
    assert abs((residuals[:, 1:] * residuals[:, :-1]).mean()) < error
    assert stats.kstest(residuals.ravel(), "norm").pvalue > 1e-3


@pytest.mark.parametrize(**BOTH_ALGORITHMS)
def test_a_linear_filter_is_the_kalman_filter(declared):
    times, values = gappy(FORCED, STEPS)
    filtered = FORCED.model(declared).filter(STEPS.record(times, values))
    mean, variance, densities = FORCED.kalman(STEPS, times, values)
    assert_allclose(filtered.mean, mean, atol=1e-8, rtol=0)
    assert_allclose(filtered.variance, variance, rtol=1e-8)
    assert_allclose(filtered.residuals, (values - mean) / variance**0.5, atol=1e-8, rtol=0)
    assert_allclose(filtered.log_densities, densities, atol=1e-8, rtol=0)
    assert filtered.log_likelihood == pytest.approx(densities.sum(), abs=1e-8)


NONLINEAR = {"double well": (double_well, 1, 0.7, 0.8), "limit cycle": (limit_cycle, 2, 0.3, 0.5)}


@pytest.mark.parametrize("name", NONLINEAR)
def test_a_nonlinear_filter_has_a_particle_filters_likelihood_and_white_residuals(name):
    (drift, dim, diffusion, gap), rng = NONLINEAR[name], np.random.default_rng(0)
    times = rng.uniform(0.2 * gap, 1.8 * gap, 80).cumsum()
    values = simulated(drift, dim, diffusion, times, rng, 3)[..., 0] + 0.25 * rng.normal(size=(3, 80))
    model = exact_model(drift, dim, diffusion, 0.25**2, emission=np.eye(1, dim))
    results = model.filter([TimeSeries(times, own) for own in values])
    terms = bootstrap(drift, dim, diffusion, times, values[0], lambda y, x: stats.norm.logpdf(y, x, 0.25), rng)
    assert results[0].log_densities.mean() == pytest.approx(terms.mean(), abs=0.02)
    assert_white([result.residuals[:, 0].numpy() for result in results])


def student():
    likelihood = gpytorch.likelihoods.StudentTLikelihood().double()
    likelihood.noise, likelihood.deg_free = 0.09, 3.0
    return likelihood


LIKELIHOODS = {
    "poisson": (PoissonLikelihood, lambda x: stats.poisson(np.exp(x))),
    "student": (student, lambda x: stats.t(3, x, 0.3)),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_other_likelihoods_are_filtered_as_by_particles(name):
    (likelihood, law), rng, times = LIKELIHOODS[name], np.random.default_rng(1), 0.3 * np.arange(30)
    values = law(simulated(lambda x: 1 - x, 1, 0.8, times, rng, 4)[..., 0]).rvs(random_state=rng)
    results = affine_model([[-1, 1]], 0.8, likelihood()).filter([TimeSeries(times, own) for own in values])

    def log_density(y, x):
        return stats.poisson.logpmf(y, np.exp(x)) if name == "poisson" else stats.t.logpdf(y, 3, x, 0.3)

    terms = bootstrap(lambda x: 1 - x, 1, 0.8, times, values[0], log_density, rng)
    assert results[0].log_densities.mean() == pytest.approx(terms.mean(), abs=0.02)
    assert_white([result.residuals[:, 0].numpy() for result in results])


def test_known_noise_and_dates_reach_the_filter_and_its_frame():
    times, values = gappy(FREE, Schedule())
    dates = pd.Timestamp("2024-05-01", tz="UTC") + pd.to_timedelta(times, "s")
    model = Plant(*SPRING[:3], 9.0).model()
    frame = model.filter(TimeSeries(dates, values, noise=0.04, value_names=["a", "b", "c"])).to_frame()
    mean, variance, _ = FREE.kalman(Schedule(), times, values)
    assert (frame.index == dates).all()
    assert_allclose(frame[["b", "b_stddev"]], np.c_[mean[:, 1], variance[:, 1] ** 0.5], atol=1e-7)


def test_known_covariances_reach_the_filter_the_tracker_and_forecasts():
    (times, values), model = gappy(FREE, Schedule(), 8), Plant(*SPRING[:3], 9.0).model()
    series = TimeSeries(times, values, noise=np.tile(0.04 * np.eye(3), (8, 1, 1)))
    densities = FREE.kalman(Schedule(), times, values)[2]
    assert_allclose(model.filter(series).log_densities, densities, atol=1e-8)
    row = model.track(series[:7]).update(times[7], values[7], noise=0.04 * np.eye(3))
    assert_allclose(row.log_densities, densities[7:], atol=1e-8)
    prediction = model.forecast(series, query := times[-1] + np.arange(2), num_samples=4000, seed=0)
    assert_forecast(prediction, *FREE.predictive(Schedule(), times, values, query))


@pytest.mark.parametrize(**BOTH_ALGORITHMS)
def test_a_list_of_records_gives_what_each_gives_alone(declared):
    model, data = FORCED.model(declared), [gappy(FORCED, STEPS, rows, rows) for rows in (9, 20, 12)]
    records = [STEPS.record(*own) for own in data]
    ahead = [times[-1] + np.arange(1, 3 + k) for k, (times, _) in enumerate(data)]
    lists = model.filter(records), model.smooth(records), model.forecast(records, ahead, num_samples=4000, seed=0)
    for record, own, query, filtered, smoothed, forecast in zip(records, data, ahead, *lists, strict=True):
        assert_allclose(filtered.log_densities, model.filter(record).log_densities, atol=1e-8)
        alone = model.smooth(record)
        assert_allclose(smoothed.mean, alone.mean, atol=1e-5)
        assert_allclose(smoothed.stddev, alone.stddev, atol=1e-5)
        assert_forecast(forecast, *FORCED.predictive(STEPS, *own, query))
    assert [len(own.mean) for own in model.forecast(records, [40.0, 41.0, 42.0], num_samples=8)] == [3, 3, 3]
    with pytest.raises(ValueError, match="list of 2, but there are 3 records"):
        model.forecast(records, ahead[:2])


def test_nonlinear_records_do_not_disturb_each_other():
    model, rng = known_model(double_well, 1), np.random.default_rng(0)
    records = [TimeSeries(np.linspace(0, 8, n), side + 0.1 * rng.normal(size=n)) for n, side in ((5, 1), (12, -1))]
    lists = model.smooth(records), model.filter(records), model.forecast(records, [9.0], num_samples=4000, seed=0)
    for record, *results in zip(records, *lists, strict=True):
        alone = model.smooth(record), model.filter(record), model.forecast(record, [9.0], num_samples=4000, seed=1)
        for result, expected in zip(results, alone, strict=True):
            assert_allclose((result.mean - expected.mean) / expected.stddev, 0, atol=0.1)
            assert_allclose(result.stddev, expected.stddev, rtol=0.1)


@pytest.mark.parametrize(**BOTH_ALGORITHMS)
def test_a_tracker_continues_the_kalman_filter(declared):
    times, values = gappy(FORCED, STEPS)
    tracker = FORCED.model(declared).track(STEPS.record(times[:3], values[:3]))
    rows = [tracker.update(*row) for row in zip(times[3:], values[3:], strict=True)]
    for name, expected in zip(("mean", "variance", "log_densities"), FORCED.kalman(STEPS, times, values), strict=True):
        assert_allclose(torch.cat([getattr(row, name) for row in rows]), expected[3:], atol=1e-8)
    assert tracker.time == times[-1]
    query = times[-1] + np.array([0, 0.5, 3])
    assert_forecast(tracker.forecast(query, num_samples=4000, seed=0), *FORCED.predictive(STEPS, times, values, query))


def test_a_nonlinear_tracker_agrees_with_the_filter():
    rng, times = np.random.default_rng(2), 0.3 * np.arange(72)
    values = simulated(double_well, 1, 0.7, times, rng)[0] + 0.25 * rng.normal(size=(72, 1))
    model, series = exact_model(double_well, 1, 0.7, 0.25**2), TimeSeries(times, values)
    tracker, filtered = model.track(series[:67]), model.filter(series)
    rows = [tracker.update(*row) for row in zip(times[67:], values[67:], strict=True)]
    assert_allclose(torch.cat([row.residuals for row in rows]), filtered.residuals[67:], atol=0.1)
    ahead, expected = (
        tracker.forecast([22.5], num_samples=4000, seed=0),
        model.forecast(series, [22.5], num_samples=4000, seed=0),
    )
    assert_allclose(ahead.mean, expected.mean, atol=0.1 * float(expected.stddev))
    assert_allclose(ahead.stddev, expected.stddev, rtol=0.1)


def test_a_tracker_does_not_grow_and_survives_bad_rows():
    model = FORCED.model()
    tracker, sizes = model.track(TimeSeries([0.0], [[0, 0, 0]], [1.0])), []
    for row in range(1, 51):
        tracker.update(row, [0.1, 0.2, np.nan], controls=np.sin(row))
        if row in (35, 50):
            sizes.append(len(pickle.dumps(tracker)))
    assert sizes[1] == pytest.approx(sizes[0], abs=64)
    before = tracker.forecast([51.0], [0.0], seed=0).mean
    for arguments, message in (
        ((49, [0, 0, 0], 0), "at or after the last row"),
        ((51, [0, 0], 0), "each of the 3 channels"),
        ((51, [0, 0, 0]), "needs its 1 controls"),
        ((51, [0, np.inf, 0], 0), "inf"),
    ):
        with pytest.raises(ValueError, match=message):
            tracker.update(*arguments)
    model.diffusion = 5.0
    assert torch.equal(tracker.forecast([51.0], [0.0], seed=0).mean, before)


@pytest.mark.parametrize(("declared", "window"), [(True, None), (False, None), (False, 32)])
def test_smoothed_states_are_joint_paths(declared, window):
    plant = Plant(*SPRING[:2], [[1, 0]], 0.04)
    times = np.linspace(0, 36, 48)
    values, model = plant.draw(Schedule(), times, np.random.default_rng(0)), plant.model(declared)
    query, model.marginal.window = np.r_[36.3, np.arange(14, 22, 0.35)[::-1], 5.0, 5.0, 35.9, 36.6], window
    paths = model.smooth(TimeSeries(times, values), query, num_samples=10000).states.flatten(1).numpy()
    mean, covariance = plant.posterior(Schedule(), times, values, query)
    covariance = covariance.reshape(mean.size, -1)
    stddev = covariance.diagonal() ** 0.5
    assert_allclose((paths.mean(0) - mean.ravel()) / stddev, 0, atol=0.01)
    assert_allclose((np.cov(paths.T) - covariance) / np.outer(stddev, stddev), 0, atol=0.08)


@pytest.mark.parametrize(**BOTH_ALGORITHMS)
def test_a_linear_models_past_starts_from_its_initial_distribution(declared):
    (times, values), query = gappy(FREE, Schedule(), 8), np.array([0, 1, 1.9, 3])
    prediction = FREE.model(declared).smooth(TimeSeries(times + 2, values), query)
    mean, stddev = FREE.predictive(Schedule(), times + 2, values, query)
    assert_allclose(prediction.mean, mean, atol=1e-4)
    assert_allclose(prediction.stddev, stddev, atol=1e-4)


@pytest.mark.parametrize(("drift", "dim", "diffusion", "lead"), [(double_well, 1, 0.7, 1.5), (lorenz, 3, 0.1, 4.0)])
def test_a_nonlinear_models_past_is_calibrated(drift, dim, diffusion, lead):
    rng, times = np.random.default_rng(0), np.r_[0, 35 - lead * np.array([1, 0.5, 0.15]), 35 + 0.25 * np.arange(3)]
    states = simulated(drift, dim, diffusion, times, rng, 12)
    records = [TimeSeries(times[4:], own[4:] + 0.1 * rng.normal(size=(3, dim))) for own in states]
    results = exact_model(drift, dim, diffusion, 0.01).smooth(records, times[1:4])
    errors = (np.stack([own.state_mean for own in results]) - states[:, 1:4]) / np.stack(
        [own.state_stddev for own in results]
    )
    # A record's errors move together, so over twelve records the coverage has a standard error of 0.05.
    assert (abs(errors) < 1.96).mean() > 0.83
    assert 0.5 < (errors**2).mean() ** 0.5 < 1.5
    assert np.stack([own.state_stddev[0] for own in results]).mean() < states[:, 1].std(0).mean()


def test_a_past_before_the_controls_is_refused():
    with pytest.raises(ValueError, match="the controls begin at"):
        FORCED.model().smooth(STEPS.record(*gappy(FORCED, STEPS)), [-1.0])


def test_an_affine_model_answers_for_a_far_time_in_closed_form():
    model, series = affine_model([[-0.5, 1]], 0.6, 0.04), TimeSeries([0, 1, 2], [1.0, 3.0, 2.5])
    stationary = np.array([[2.0]]), np.array([[0.4**0.5]])
    assert_forecast(model.forecast(series, [1e12], num_samples=4000, seed=0), *stationary)
    assert_forecast(model.smooth(series, [1e12], num_samples=4000), *stationary)
    assert_forecast(model.track(series).forecast([1e12], num_samples=4000, seed=0), *stationary)
    for filtered in (model.track(series).update(1e12, 2.0), model.filter(TimeSeries([0, 1, 2, 1e12], [1, 3, 2.5, 2]))):
        assert_allclose(np.stack([filtered.mean[-1], filtered.stddev[-1]]), np.ravel(stationary)[:, None], rtol=1e-8)


def test_a_far_time_leaves_near_ones_apart():
    model, series, near = affine_model([[-1, 0]], 0.5, 0.01), TimeSeries([0.0], [2.0]), np.array([0.001, 0.01, 0.25])
    prediction = model.forecast(series, np.r_[near, 1e15], seed=0)
    assert_allclose(prediction.mean[:3, 0], 2 / 1.01 * np.exp(-near), rtol=1e-6)


def test_a_nonlinear_model_refuses_a_far_time():
    model, series = known_model(double_well, 1), TimeSeries([0, 1, 2], [1.0, 0.9, 1.1])
    for call in (
        lambda: model.forecast(series, [1e12]),
        lambda: model.smooth(series, [1e12]),
        lambda: model.smooth(series, [-1e12]),
        lambda: model.smooth(TimeSeries([0, 1, 2, 1e12], [1, 0.9, 1.1, 1])),
        lambda: model.simulate([1.0], [0, 1e12]),
        lambda: model.track(series).forecast([1e12]),
        lambda: model.track(series).update(1e12, 1.0),
        lambda: model.filter(TimeSeries([0, 1e12], [1.0, 1.0])),
    ):
        with pytest.raises(ValueError, match="limit is 100,000"):
            call()


def test_the_filter_recovers_from_a_gross_outlier():
    model, times = exact_model(double_well, 1, 0.3, 0.01), np.arange(8) / 4
    with pytest.warns(DivergenceWarning, match="outlier"):
        filtered = model.filter(TimeSeries(times, [1, 1, 1e3, 1, 1, 1, 1, 1]))
    assert filtered.residuals[2] > 1e3 and filtered.log_densities.isfinite().all()
    assert_allclose(filtered.mean[-2:], model.filter(TimeSeries(times, np.ones(8))).mean[-2:], atol=0.01)


def test_a_few_stray_paths_do_not_ruin_the_mean():
    model = exact_model(lambda x: x**2 - x, 1, 0.45, 0.01, initial_distribution=normal([0], [[0.01]]))
    with pytest.warns(DivergenceWarning):
        prediction = model.forecast(TimeSeries([0.0], [0.0]), [2.0, 4.0], num_samples=1000, seed=0)
    assert 0 < prediction.diverged.sum() < 100
    assert prediction.states[:, -1].mean() > 2
    staying = prediction.states.abs().amax((1, 2)) < 10
    assert_allclose(prediction.mean, prediction.states[staying].mean(0), atol=0.03)
    assert prediction.stddev.max() < 1
    assert prediction.quantile(0.999)[-1] > 10
