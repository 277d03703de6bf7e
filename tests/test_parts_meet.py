"""Where two parts meet, or the data have ties, an answer is right or a message names the cause."""

import datetime as dt

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import optimize, stats

from gpytorch_sde import GPSDE, GPDrift, SmoothingMarginal, TimeSeries, fit_gpsde, fixed_points, sample_drift
from gpytorch_sde.data.periods import read_period
from gpytorch_sde.fitting import MisfitWarning
from gpytorch_sde.fitting.ranks import digest_of
from gpytorch_sde.likelihoods import PoissonLikelihood
from gpytorch_sde.models import DataWarning

pytestmark = pytest.mark.filterwarnings("error::gpytorch_sde.models.DataWarning")


def fit(records, *arguments, **options):
    return fit_gpsde(
        records, *arguments, progress=False, num_inducing=4, max_iterations=options.pop("steps", 30), **options
    )


def relaxing(count, push=0.0, seed=0, decay=0.8, kick=0.3):
    rng, x = np.random.default_rng(seed), [0.0]
    for step in (np.zeros(count) + push)[:-1]:
        x.append(decay * x[-1] + step + kick * rng.normal())
    return np.array(x)


def noise(count, size, seed=1):
    return np.random.default_rng(seed).normal(0, size, count)


CLOCK = pd.date_range("2024-03-27", periods=130, freq="h", tz="Europe/Paris")  # The clocks change at row 98.


@pytest.mark.parametrize("zone", ["UTC", dt.timezone(dt.timedelta(hours=9))])
def test_an_instant_has_one_phase_however_it_is_written(zone, tmp_path):
    values = np.sin(2 * np.pi * CLOCK.hour.to_numpy() / 24) + noise(130, 0.05)
    fit(TimeSeries(CLOCK[:90], values[:90]), periods="day").save(tmp_path / "model.pt")
    past = TimeSeries(CLOCK[:90].tz_convert(zone), values[:90])
    ahead = GPSDE.load(tmp_path / "model.pt").forecast(past, CLOCK[105:].tz_convert(zone), seed=0)
    assert np.abs(ahead.mean[:, 0].numpy() - values[105:]).mean() < 0.07


@pytest.mark.parametrize("period", [pd.Timedelta(hours=12.42), "12.42 hours", np.timedelta64(44712, "s"), 44712.0])
def test_a_tide_does_not_follow_the_clocks(period):
    tide = np.sin(2 * np.pi * np.arange(130) / 12.42)
    past = TimeSeries(CLOCK[:90], tide[:90] + noise(90, 0.02))
    assert_allclose(fit(past, periods=[period]).forecast(past, CLOCK[105:], seed=0).mean[:, 0], tide[105:], atol=0.05)


def test_an_offset_is_read_by_what_it_adds_or_is_refused():
    offsets = pd.offsets
    months = [offsets.YearBegin(), offsets.YearEnd(2), offsets.QuarterBegin(), pd.DateOffset(years=1, months=6)]
    assert [read_period(offset, "periods").months for offset in months] == [12, 24, 3, 18]
    days = [offsets.Week(weekday=2), offsets.Day(3), offsets.Hour(6)]
    assert [read_period(offset, "periods").length / 86400 for offset in days] == [7, 3, 0.25]
    for offset in (offsets.BusinessDay(), offsets.SemiMonthEnd()):
        with pytest.raises(ValueError, match="not a length of time"):
            read_period(offset, "periods")


@pytest.mark.parametrize("argument", ["horizon", "delay", "periods"])
def test_a_numpy_timedelta_is_a_length_of_clock_time(argument):
    values, controls, length = relaxing(40), noise(40, 1.0), {argument: np.timedelta64(7, "D")}
    dated = TimeSeries(np.datetime64("2024-01-01") + np.arange(40), values, controls)
    models = [fit(dated, steps=1, **own) for own in (length, {argument: dt.timedelta(days=7)})]
    assert models[0].filter(dated).log_likelihood == models[1].filter(dated).log_likelihood
    with pytest.raises(ValueError, match="plain numbers"):
        fit(TimeSeries(np.arange(40), values, controls), **length)


def test_a_list_of_timestamps_keeps_its_zone():
    pytz = pytest.importorskip("pytz")
    stamps = [pytz.timezone("Europe/Paris").localize(dt.datetime(2024, month, 1)) for month in (1, 7)]
    assert str(TimeSeries(stamps, [1, 2]).axis.zone) == "Europe/Paris"


@pytest.mark.parametrize("options", [{"feedthrough": True}, {"feedthrough": [[2.0]], "linear_mean": [[-0.223, 0.223]]}])
def test_feedthrough_leaves_the_states_where_they_are(options):
    push = np.repeat(noise(30, 1.0, seed=2), 4)
    x = 10 + relaxing(120, 0.2 * push, kick=0.02)
    series = TimeSeries(np.arange(120), x + 2 * (10 + push) + noise(120, 0.02), 10 + push)
    assert_allclose(fit(series, **options).smooth(series).state_mean[:, 0], x, atol=0.2)


def test_an_offset_leaves_the_log_rate():
    rate, effort = 1 + relaxing(80, kick=0.2), np.log(np.resize([2, 5, 20], 80))
    series = TimeSeries(np.arange(80), np.random.default_rng(0).poisson(np.exp(rate + effort)), effort)
    model = fit(series, likelihood=PoissonLikelihood(), feedthrough=[[1.0]], steps=3)
    assert abs((model.smooth(series).state_mean[:, 0].numpy() - rate).mean()) < 0.1


def test_without_a_time_the_drift_is_its_average_over_the_cycle():
    drift = GPDrift(torch.randn(12, 3).double() + 0.5, 1)
    next(drift.variational_parameters()).data.normal_()
    model = GPSDE(drift, SmoothingMarginal(), gpytorch.likelihoods.GaussianLikelihood(), periods=[24])
    hours, [draw] = np.arange(0, 24, 0.5), sample_drift(model, seed=0)
    over_cycle = model.drift_distribution(np.full((48, 1), 0.3), time=hours)
    assert float(model.predict_drift([0.3]).mean) == pytest.approx(float(over_cycle.mean.mean()), abs=1e-6)
    assert float(model.predict_drift([0.3]).variance) == pytest.approx(
        float(over_cycle.covariance_matrix.mean()), rel=0.1
    )
    assert float(draw([0.3])) == pytest.approx(float(draw([[0.3]], time=hours).mean()), abs=1e-3)


@pytest.mark.parametrize("interpolation", ["hold", "linear", "cubic"])
def test_a_slice_has_its_records_controls(interpolation):
    series = TimeSeries(np.arange(41), relaxing(41), [0, 10, 2, 8, 0], control_times=[0, 10, 20, 30, 40])
    model = fit(series, interpolation=interpolation, steps=1)
    whole, piece = (model.system().read(own) for own in (series, series[33:]))
    times, record = torch.tensor([0.0, 1.5, 4.0]).double(), torch.zeros(3).long()
    assert_allclose(piece.controls(times, record), whole.controls(times + 33, record), atol=1e-12)


def test_a_forecast_does_not_ask_for_covariates_again():
    rows = [(w, t, w, t % 2, w / 70 + own) for w in (55, 70, 95) for t, own in enumerate(relaxing(8, seed=w))]
    table = pd.DataFrame(rows, columns=["id", "hour", "weight", "lamp", "level"])
    for controls, short, full in (
        (None, None, [[55.0]]),
        ("lamp", [1.0], [[1.0, 55.0]]),
        ("lamp", {"lamp": [1.0]}, [[1.0, 55.0]]),
    ):
        records = TimeSeries.from_long_frame(table, "id", "hour", "level", controls, covariates="weight")
        model = fit(records, steps=1)
        for past in (records[0], records[0][2:]):
            found, expected = (
                model.forecast(past, [12.0], plan, control_times=plan and [12.0], seed=0) for plan in (short, full)
            )
            assert_allclose(found.mean, expected.mean, rtol=1e-9)


def test_a_dose_that_only_precedes_the_values_draws_a_warning():
    hours = np.array([0.5, 1, 2, 4, 6, 8])
    records = [
        TimeSeries(hours, 5 * np.exp(-0.2 * hours) + noise(6, 0.1, k), impulses=100, impulse_times=[0])
        for k in range(6)
    ]
    with pytest.warns(DataWarning, match="initial_distribution="):
        fit(records)
    empty = torch.distributions.MultivariateNormal(torch.zeros(1), 1e-4 * torch.eye(1))
    assert float(fit(records, initial_distribution=empty).impulse_gain) == pytest.approx(0.05, rel=0.05)


def test_subjects_return_to_levels_of_their_own():
    days = np.arange(12.0)
    law = stats.multivariate_normal(np.full(12, 120.0), 144 + 9 * np.exp(-0.4 * abs(days[:, None] - days)) + np.eye(12))
    records = [TimeSeries(days, row) for row in law.rvs(25, random_state=0)]
    model = fit(records, record_effects=1)
    # The true law gives 3.6. Doubt about the rate gives the forecast long tails, so its middle is compared.
    ahead = model.forecast(records[0], [71.0], seed=0)
    assert float(ahead.quantile(0.841) - ahead.quantile(0.159)) / 2 == pytest.approx(3.6, rel=0.25)


def test_the_state_of_a_conserved_sum_follows_the_others():
    a, b = 2 + relaxing(60) + noise(60, 0.05), 30 + 5 * relaxing(60, seed=3) + noise(60, 0.3, 4)
    series = TimeSeries(np.arange(60), np.c_[a, b, 100 - a - b])
    with pytest.warns(DataWarning, match="only repeat"):
        model = fit(series)
    past, ahead, [point] = model.smooth(series), model.forecast(series, [61, 62], seed=0), fixed_points(model)
    for states in (past.state_mean, past.states, ahead.states, point.location):
        assert_allclose(states.sum(-1), 100, rtol=1e-6)
    joint = model.drift_distribution([[1.0, 28.0, 71.0]])
    assert joint.stddev.min() > 1e-3 and joint.rsample(torch.Size([5])).sum(-1).abs().max() < 1e-3
    assert model.diffusion.sum(0).abs().max() < 1e-6 and len(point.eigenvalues) == 2


def test_a_censored_fit_is_near_the_exact_maximum_likelihood():
    z, grid = relaxing(200, kick=0.6, seed=5) + noise(200, 0.3), np.linspace(-5, 5, 161)

    def cost(p):
        """By a filter on a grid, of the level and the logarithms of the rate, the diffusion and the noise."""
        rate, g, error = np.exp(p[1:])
        decay, spread, total = np.exp(-rate), g / np.sqrt(2 * rate), 0.0
        move = stats.norm.pdf(grid[:, None], p[0] + decay * (grid - p[0]), spread * np.sqrt(1 - decay**2)) / 16
        belief = stats.norm.pdf(grid, p[0], spread) / 16
        for row in np.where(z[:, None] < 0, stats.norm.cdf(0, grid, error), stats.norm.pdf(z[:, None], grid, error)):
            total, belief = total + np.log(belief @ row), move @ (belief * row) / (belief @ row)
        return -total

    best = np.exp(optimize.minimize(cost, [0, -1.5, -0.4, -1.2], tol=1e-3).x)
    model = fit(TimeSeries(np.arange(200), z.clip(0), censored=-1 * (z < 0)))
    assert [float(model.diffusion), float(model.noise.sqrt())] == pytest.approx(best[2:], rel=0.1)


def test_a_learned_transform_does_not_depend_on_the_unit():
    metres = 0.02 * np.exp(0.09 * np.arange(40) + np.cumsum(noise(40, 0.03)))
    records = [TimeSeries(np.arange(40), factor * metres) for factor in (1, 100)]
    small, large = (fit(own, transform="learn").forecast(own, [50], seed=0).quantile(0.9) for own in records)
    assert 0.5 < metres.max() < 1 < small and float(100 * small) == pytest.approx(float(large), rel=0.02)


def test_a_transform_is_learned_among_many_channels():
    values = 5 + np.outer(relaxing(30, kick=0.6), np.linspace(0.5, 1, 21)) + noise((30, 21), 0.2)
    model = fit(TimeSeries(np.arange(30), values), 1, transform=["learn"] + [None] * 20, steps=1)
    assert model.extensions.transform.exponents.abs().max() > 0.05


def test_a_forecast_has_a_gradient_in_each_of_equal_controls():
    push = noise(60, 1.0)
    series = TimeSeries(np.arange(60), relaxing(60, push, kick=0.05), push)
    model, plan = fit(series), torch.zeros(4, dtype=torch.float64, requires_grad=True)
    model.forecast(series, [62], plan, control_times=[59, 60, 61, 62], seed=0).mean.sum().backward()
    assert_allclose(plan.grad, [0.64, 0.8, 1, 0], atol=0.03)


def test_a_digest_tells_records_apart_by_all_that_a_fit_reads():
    def record(times=CLOCK[:3], controls=(1, 2, 3)):
        return [TimeSeries(times, [1, 2, 3], controls)]

    others = [
        record(CLOCK[1:4]),
        record(CLOCK[:3].tz_convert("UTC")),
        record(CLOCK[[0, 1, 3]]),
        record(controls=(3, 2, 1)),
    ]
    assert digest_of(record()) == digest_of(record())
    assert len({digest_of(own) for own in [record(), *others]}) == 5


def test_a_channel_that_was_stuck_is_not_ignored_in_silence():
    first, later = (TimeSeries(np.arange(40), np.c_[relaxing(40), own]) for own in (np.zeros(40), noise(40, 1.0)))
    model = fit(first)
    with pytest.raises(ValueError, match="never changed"):
        fit_gpsde([first, later], model=model)
    with pytest.warns(DataWarning, match="never changed"):
        model.smooth(later)


def test_copied_rows_are_read_once_and_true_replicates_twice():
    values, rows = relaxing(60) + noise(60, 0.3), np.r_[np.arange(60), np.arange(0, 60, 10)]
    with pytest.warns(DataWarning, match="6 duplicates"):
        model = fit(TimeSeries(rows, values[rows]))
    assert float(model.noise) == pytest.approx(float(fit(TimeSeries(np.arange(60), values)).noise), rel=1e-3)
    fit(TimeSeries(rows, (2 * values[rows]).round()), steps=1)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("values", "options", "cause"),
    [
        (0.5 * relaxing(120, decay=0.98, kick=0.15).round(), {}, "rounded to steps of 0.5"),
        ((relaxing(120) - 0.2).clip(0), {}, "exactly 0 in"),
        ((relaxing(120) + 7.3).clip(None, 7), {}, "exactly 7 in"),
        (np.resize([0, 0, 7, 0, 0, 0, 8, 0, 7], 120), {"likelihood": PoissonLikelihood()}, "zero-inflated"),
    ],
)
def test_ties_draw_a_warning_that_names_them(values, options, cause):
    with pytest.warns(DataWarning, match=cause):
        fit(TimeSeries(np.arange(120), values), steps=1, **options)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_rare_counts_draw_no_warning_and_single_rows_do():
    counts = np.random.default_rng(0).poisson(np.exp(relaxing(120) - 1.5))
    fit(TimeSeries(np.arange(120), counts), likelihood=PoissonLikelihood(), steps=1)
    with pytest.warns(DataWarning, match="one time only"):
        fit([TimeSeries([time], [value]) for time, value in enumerate(noise(12, 1.0))], steps=1)


@pytest.mark.filterwarnings("error::gpytorch_sde.fitting.MisfitWarning")
def test_stated_noise_that_is_too_small_is_named_and_can_be_topped_up():
    values = relaxing(200, decay=0.97, kick=0.1) + noise(200, 0.2)
    fit(TimeSeries(np.arange(200), values, noise=0.04))
    with pytest.warns(MisfitWarning, match="learn_additional_noise"):
        fit(series := TimeSeries(np.arange(200), values, noise=0.0025))
    likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(
        torch.full((200,), 0.0025), learn_additional_noise=True
    )
    assert float(fit(series, likelihood=likelihood).noise) == pytest.approx(0.04, rel=0.3)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_horizon_acts_or_says_that_it_does_not():
    series = TimeSeries(np.arange(40), relaxing(40))
    with pytest.warns(UserWarning, match="horizon= has no effect"):
        fit(series, linear_mean=[[-0.2]], horizon=5, steps=1)


def test_a_long_horizon_damps_a_plant_under_feedback_with_a_given_likelihood():
    rng, states, inputs = np.random.default_rng(0), [0.0], []
    for push in rng.normal(size=120):
        inputs.append(push - 0.5 * states[-1])
        states.append(1.05 * states[-1] + 0.5 * inputs[-1] + 0.05 * rng.normal())
    series = TimeSeries(np.arange(120), states[:-1], inputs)
    assert fit(series, horizon=100, steps=5, likelihood=gpytorch.likelihoods.GaussianLikelihood()).form.min_decay > 0


def test_stable_turns_growth_into_decay():
    series = TimeSeries(np.arange(60), np.exp(0.04 * np.arange(60)) + noise(60, 0.02))
    slopes = [float(fit(series, stable=stable).predict_drift([1e3, 2e3]).mean.diff(dim=0)) for stable in (False, True)]
    assert slopes[0] > 0 > slopes[1]
