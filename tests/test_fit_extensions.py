"""``fit_gpsde`` recovers transforms, impulses, delays, cycles, record effects and censored levels."""

import numpy as np
import pandas as pd
import pytest
import torch
from own_parts import UsersGP
from simulated import fit, relaxation, rms, simulate, uneven_times
from torch.testing import assert_close

from gpytorch_sde import GPSDE, TimeSeries, sample_drift, score

PROCESSES = {
    "square root": (lambda x: 1 - x, lambda x: 0.7 * np.sqrt(np.abs(x)), 1.0),
    "Wright-Fisher": (lambda x: 0.5 - x, lambda x: 0.8 * np.sqrt(np.abs(x * (1 - x))), 0.5),
}


@pytest.mark.parametrize("name", PROCESSES)
def test_a_learned_transform_recovers_a_diffusion_that_depends_on_the_state(name):
    (drift, diffusion, start), rng = PROCESSES[name], np.random.default_rng(0)
    times = np.cumsum(rng.exponential(0.1, 1000))
    states = simulate(drift, start, diffusion, times, rng)
    model = fit(TimeSeries(times, states), transform="learn", num_inducing=8, max_iterations=10)
    levels = np.quantile(states, np.linspace(0.1, 0.9, 9))
    assert_close(model.predict_diffusion(levels[:, None])[:, 0, 0], torch.tensor(diffusion(levels)), rtol=0.15, atol=0)


def test_a_logarithm_keeps_the_limits_of_a_positive_quantity_positive_and_honest():
    rng = np.random.default_rng(1)
    times = uneven_times(500, rng)
    values = np.exp(rng.normal(relaxation(times, 0.3, 1.0, rng), 0.1))
    past = TimeSeries(times[:250], values[:250])
    future = fit(past, transform="log").forecast(past, times[250:], seed=0)
    assert future.quantile(0.025).min() > 0 and 0.9 < score(future, values[250:]).coverage < 0.99


def dosed(rng, count=8, rate=0.3):
    starts, amounts = 10.0 * np.arange(count), rng.uniform(50, 200, count)
    times = (starts[:, None] + np.array([0.4, 1.5, 3, 5, 7, 9.5])).ravel()
    level = 0.02 * (amounts * np.exp(-rate * (times[:, None] - starts)) * (times[:, None] > starts)).sum(-1)
    return times, level, {"impulses": amounts, "impulse_times": starts}


@pytest.mark.parametrize("own", [False, True])
def test_the_gain_of_a_dose_is_learned_and_forecasts_take_new_ones(own):
    rng = np.random.default_rng(0)
    times, level, doses = dosed(rng)
    past = TimeSeries(times[:-6], rng.normal(level[:-6], 0.03), **{key: part[:-1] for key, part in doses.items()})
    drift = UsersGP(None, latents=1, inducing=torch.linspace(0, 4, 5)) if own else None
    model = fit(past, drift=drift, max_iterations=25)
    assert model.impulse_gain.item() == pytest.approx(0.02, rel=0.05)
    future = model.forecast(past, times[-6:], seed=0, **{key: part[-1:] for key, part in doses.items()})
    assert rms(future.mean[:, 0] - torch.tensor(level[-6:])) < 0.1


def plant(delay=0.0, direct=0.0):
    """A first-order lag that is sampled once in four steps of its simulation."""
    rng, fine = np.random.default_rng(0), np.arange(0, 200, 0.25)
    inputs = np.repeat(rng.normal(size=50), 16)
    late = np.r_[np.full(int(4 * delay), inputs[0]), inputs][: len(fine)]
    values = rng.normal(relaxation(fine, 0.3, 0.02, rng, late) + direct * inputs, 0.05)
    return fine[::4], values[::4], inputs[::4]


@pytest.mark.parametrize(
    ("truth", "options"),
    [
        ({"direct": 0.8}, {"feedthrough": True}),
        ({"delay": 4.75}, {"delay": "learn"}),
        ({"delay": 4.75}, {"delay": 4.75}),
        ({"delay": 4.75}, {"state_dim": "auto", "feedthrough": False, "num_inducing": 8}),
    ],
)
def test_feedthrough_and_dead_time_are_recovered(truth, options, tmp_path):
    times, values, inputs = plant(**truth)
    past = TimeSeries(times[:150], values[:150], inputs[:150])
    fit(past, **options).save(tmp_path / "model.pt")
    model = GPSDE.load(tmp_path / "model.pt")
    assert model.delay.item() == pytest.approx(truth.get("delay", 0.0), abs=0.25)
    assert model.feedthrough.item() == pytest.approx(truth.get("direct", 0.0), abs=0.05)
    result = score(model.forecast(past, times[150:], inputs[150:], seed=0), values[150:])
    assert result.rmse < 0.08 and result.coverage > 0.85


def test_a_known_period_follows_the_calendar():
    rng, dates = np.random.default_rng(0), pd.date_range("2001-01-01", periods=120, freq="MS")
    shape = 2 * np.sin(2 * np.pi * np.arange(120) / 12) + np.cos(4 * np.pi * np.arange(120) / 12)
    values = rng.normal(shape + relaxation(np.arange(120.0), 1.0, 0.1, rng), 0.1)
    past = TimeSeries(dates[:84], values[:84])
    model = fit(past, periods=["year"])
    assert model.form.harmonics == 2
    assert score(model.forecast(past, dates[84:], seed=0), values[84:]).rmse < 0.2


def test_subjects_keep_their_own_levels_and_share_a_rate():
    rng = np.random.default_rng(0)
    levels, records = rng.normal(0, 2, 21), []
    for level in levels:
        times = uneven_times(18, rng, 0.5)
        records.append(TimeSeries(times, rng.normal(relaxation(times, 1.0, 0.5, rng, level), 0.1)))
    model = fit(records[:-1], record_effects=1)
    slope = model.predict_drift([0.0, 1.0]).mean.diff(dim=0).item()
    assert -1 / slope == pytest.approx(1.0, rel=0.25)
    new = model.forecast(records[-1], [records[-1].end + 10], seed=0)
    assert abs(new.mean.item() - levels[-1]) < 0.6 and 0.45 < new.stddev.item() < 0.7


def test_values_under_a_detection_limit_do_not_bias_the_level():
    rng, times, limit = np.random.default_rng(0), np.arange(0.0, 20, 2), -0.5
    table = rng.normal(rng.normal(2, 0.2, (16, 1)) - 0.25 * times, 0.3)
    records = [TimeSeries(times, np.maximum(row, limit), censored=-(row < limit).astype(int)) for row in table]
    assert fit(records).simulate([2.0], [0, 16], seed=0).state_mean[-1].item() == pytest.approx(-2.0, abs=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "log"}, r"\(row 8\).*needs values above 0"),
        ({"delay": 500}, "no control would ever act"),
        ({"record_effects": 1}, "only one"),
        ({"impulse_gain": [[1.0]]}, "no record has impulses"),
        ({"state_dim": "best"}, "or 'auto'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(TimeSeries(*plant()), **options)


def test_the_encoder_refuses_impulses_by_name():
    times, level, doses = dosed(np.random.default_rng(0), 3)
    with pytest.raises(ValueError, match="impulses"):
        fit(TimeSeries(times, level, **doses), marginal="time_aware", max_iterations=1)


def test_the_typical_records_drift_has_the_standard_error_of_the_populations_mean():
    rng, times = np.random.default_rng(0), np.linspace(0, 2, 9)
    rates = rng.normal(6, 1.5, 16)
    subjects = [TimeSeries(times, rng.normal(rng.normal(140, 5) + rate * times, 0.1)) for rate in rates]
    model = fit(subjects, record_effects=1)
    drift = model.predict_drift([146.0])
    assert drift.stddev.item() == pytest.approx(rates.std() / 4, rel=0.25)
    draws = torch.cat([draw([146.0]) for draw in sample_drift(model, 200, seed=0)])
    assert draws.std().item() == pytest.approx(drift.stddev.item(), rel=0.2)
