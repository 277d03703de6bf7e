"""Data as it really is, through fit_gpsde, smooth and forecast."""

from functools import cache

import pandas as pd
import pytest
import torch
from own_parts import MARGINALS, make_marginal, normal, quick_fit, spiral
from torch.testing import assert_close

from gpytorch_sde import TimeSeries, fit_gpsde

RECORD = spiral(14, controls=True)
CLEAN = pd.DataFrame(
    {
        "t": [0, 3, 6, 10, 12, 15, 18, 22, 24, 27, 30, 33, 37, 39],
        "a": (100 * RECORD.values[:, 0]).round(),
        "b": (100 * RECORD.values[:, 1]).round(),
        "u": (10 * RECORD.controls[:, 0]).round(),
    }
).astype(float)
PAST, FUTURE = pd.Series([1.0, 20.0, 39.0]), pd.Series([41.0, 45.0])


def same(x):
    return x


def datetimes(seconds):
    return pd.Timestamp("2031-03-30 00:59:40", tz="UTC").tz_convert("Europe/Paris") + pd.to_timedelta(seconds, unit="s")


def with_empty_rows(frame):
    return pd.concat([frame[:5], pd.DataFrame(index=[98, 99], columns=frame.columns, dtype=float), frame[5:]])


# A change of the times, one of the table, and the factors on the channels and on the control.
FORMS = {
    "unix_time": (lambda t: t + 1.7e9, same, (1, 1, 1)),
    "another_time_unit": (lambda t: t / 3600, same, (1, 1, 1)),
    "negative_origin": (lambda t: t - 1000, same, (1, 1, 1)),
    "datetimes": (datetimes, same, (1, 1, 1)),
    "timedeltas": (lambda t: pd.to_timedelta(t, unit="D"), same, (1, 1, 1)),
    "scaled_channels": (same, same, (1e-6, 1e6, 1e6)),
    "integers": (same, lambda frame: frame.astype({"t": int, "a": "Int64", "b": "Float64"}), (1, 1, 1)),
    "text": (same, lambda frame: frame.astype(str), (1, 1, 1)),
    "any_order": (same, lambda frame: frame.sample(frac=1, random_state=0), (1, 1, 1)),
    "empty_rows": (same, with_empty_rows, (1, 1, 1)),
}


def fit(series, marginal, **options):
    torch.manual_seed(0)
    first = series[0] if isinstance(series, list) else series
    marginal = make_marginal(marginal, first.obs_dim, options.get("state_dim", first.obs_dim))
    return quick_fit(series, marginal=marginal, **options)


@cache
def answer(marginal, clock=same, table=same, factors=(1, 1, 1)):
    a, b, u = factors
    frame = table(CLEAN.assign(t=clock(CLEAN.t), a=a * CLEAN.a, b=b * CLEAN.b, u=u * CLEAN.u))
    series = TimeSeries.from_frame(frame, time="t", values=["a", "b"], controls=["u"])
    model = fit(series, marginal)
    past = model.smooth(series, clock(PAST))
    future = model.forecast(series, clock(FUTURE), [3 * u, -2 * u], num_samples=16, seed=0)
    assert list(future.to_frame().index) == list(clock(FUTURE))
    numbers = torch.cat([past.mean, past.stddev, future.mean, future.stddev]) / torch.tensor([a, b]).double()
    return model, series, numbers


@pytest.mark.parametrize("marginal", MARGINALS)
@pytest.mark.parametrize("form", FORMS)
def test_another_form_gives_the_same_answer(form, marginal):
    assert_close(answer(marginal, *FORMS[form])[2], answer(marginal)[2], rtol=1e-3, atol=1e-2)


def test_the_drift_and_the_diffusion_follow_the_unit_of_time():
    seconds, hours = answer("smoothing")[0], answer("smoothing", *FORMS["another_time_unit"])[0]
    drifts = [model.predict_drift([50.0, -20.0], [1.0]).mean for model in (seconds, hours)]
    assert_close((drifts[1], hours.diffusion), (3600 * drifts[0], 60 * seconds.diffusion), rtol=1e-3, atol=0)


def changed(column, rows, value, series=RECORD):
    values = series.values.clone()
    values[rows, column] = value
    return TimeSeries(series.times, values, series.controls)


def uneven():
    times = torch.tensor([0, 1e-3, 2e-3, 1, 2, 2.001, 12, 13, 13.001, 14]).double()
    return TimeSeries(times, (0.3 * times).sin() + 0.02 * normal(10))


AWKWARD = {
    "replicates": lambda: [TimeSeries(RECORD.times.repeat(2), RECORD.values.repeat(2, 1) + 0.03 * normal(28, 2))],
    "a_record_of_one_observation": lambda: [RECORD[:1], RECORD],
    "one_observation_in_all": lambda: [RECORD[:1]],
    "one_time_in_all": lambda: [TimeSeries([2.0, 2.0], [1.0, 1.1])],
    "constant_channel": lambda: [changed(1, slice(None), 7.0)],
    "constant_control": lambda: [TimeSeries(RECORD.times, RECORD.values, torch.full((14,), 3.0))],
    "absent_channel": lambda: [changed(1, slice(None), torch.nan), spiral(10, seed=1, controls=True)],
    "first_row_of_controls_only": lambda: [changed(slice(None), 0, torch.nan)],
    "uneven_gaps": lambda: [uneven()],
    "three_observations": lambda: [RECORD[:3]],
}


@pytest.mark.parametrize("marginal", MARGINALS)
@pytest.mark.parametrize(("case", "hidden"), [*((case, 0) for case in AWKWARD), ("a_record_of_one_observation", 1)])
def test_awkward_data_works(case, hidden, marginal):
    records = AWKWARD[case]()
    series = records[0]
    model = fit(records, marginal, state_dim=series.obs_dim + hidden)
    past = model.smooth(series)
    controls = None if series.controls is None else series.controls[-1:]
    future = model.forecast(series, series.times[-1:] + 0.3, controls, num_samples=16, seed=0)
    for result in (past, future):
        assert result.mean.isfinite().all() and result.stddev.isfinite().all() and (result.stddev > 0).all()
    assert not future.diverged.any()
    if marginal == "smoothing":
        assert ((past.mean - series.values).nan_to_num().abs() < 4 * past.stddev).all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"series": [RECORD, spiral(5, channels=1, controls=True)]}, ValueError, "channel"),
        ({"series": [RECORD, spiral(5)]}, ValueError, "control"),
        ({"series": []}, ValueError, "record"),
        ({"series": CLEAN}, TypeError, "TimeSeries"),
        ({"diffusion": 0.0}, ValueError, "not positive definite"),
        ({"diffusion": [[1.0, 2.0], [2.0, 1.0]]}, ValueError, "not positive definite"),
        ({"diffusion": [1.0, 1.0, 1.0]}, ValueError, "diffusion has shape"),
        ({"noise": [1.0, -1.0]}, ValueError, "not a positive variance"),
        ({"linear_mean": torch.eye(2)}, ValueError, "linear_mean has shape"),
        ({"emission": torch.eye(3)}, ValueError, "emission gives 3"),
        ({"emission": torch.eye(2), "state_dim": 3}, ValueError, "disagree"),
        ({"state_dim": 1.5}, ValueError, "whole number"),
        ({"num_inducing": 2.5}, ValueError, "whole number"),
        ({"max_iterations": 2.5}, ValueError, "whole number"),
        ({"interpolation": "spline"}, ValueError, "spline"),
        ({"marginal": "smooth"}, ValueError, "unknown"),
        ({"state_dims": 2}, TypeError, "state_dims"),
    ],
)
def test_a_bad_request_is_refused_before_any_training(options, error, message, capsys):
    with pytest.raises(error, match=message):
        fit_gpsde(**{"series": RECORD, **options})
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [38.0, 41.0], "controls": [0.0, 0.0]}, "before the end"),
        ({"times": FUTURE}, "controls up to 45"),
        ({"times": FUTURE, "controls": [0.0]}, "controls"),
        ({"times": FUTURE, "controls": [0.0, 0.0], "control_times": [40.0, 42.0]}, "end at 42"),
        ({"times": FUTURE, "controls": [0.0, float("nan")]}, "controls"),
        ({"times": FUTURE, "controls": [[0.0, 1.0]] * 2}, "2 columns"),
        ({"times": FUTURE, "controls": pd.DataFrame({"v": [0.0, 1.0]})}, "lacks the columns"),
        ({"times": [41.0, float("inf")], "controls": [0.0, 0.0]}, "inf"),
        ({"times": [41.0, float("nan")], "controls": [0.0, 0.0]}, "missing|NaN"),
        ({"times": datetimes(FUTURE), "controls": [0.0, 0.0]}, "datetime"),
    ],
)
def test_a_bad_forecast_is_refused(arguments, message):
    model, series, _ = answer("smoothing")
    with pytest.raises((ValueError, TypeError), match=message):
        model.forecast(series, **arguments)


def test_a_record_of_another_form_is_refused():
    model = answer("smoothing")[0]
    for frame, values, message in (
        (CLEAN, ["b", "a"], "value names"),
        (CLEAN, ["a"], "channels"),
        (CLEAN.assign(t=datetimes(CLEAN.t)), ["a", "b"], "clock times"),
    ):
        with pytest.raises(ValueError, match=message):
            model.smooth(TimeSeries.from_frame(frame, time="t", values=values, controls=["u"]))
