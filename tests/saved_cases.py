"""The records behind the fixtures of format 2 and later, and the questions that each saved model is asked."""

import numpy as np
import pandas as pd

from gpytorch_sde import TimeSeries


def _relaxing(seed, count, push=0.0):
    rng, x = np.random.default_rng(seed), [0.5]
    for step in (np.zeros(count) + push)[:-1]:
        x.append(0.8 * x[-1] + step + 0.2 * rng.normal())
    return np.array(x) + 0.05 * rng.normal(size=count)


def _plant():
    valve = 40 + np.repeat(np.random.default_rng(1).normal(0, 5, 20), 3)
    values = 300 + _relaxing(0, 60, 0.1 * (np.roll(valve, 1) - 40)) + 0.2 * valve
    return [TimeSeries(2.0 * np.arange(60), values, valve, value_names=["heat"], control_names=["valve"])]


def _doses():
    push = 2.0 * (np.arange(12) == 4)
    values = [np.exp(0.3 * _relaxing(k, 12, push) + 0.1 * k) for k in range(6)]
    return [TimeSeries(np.arange(12.0), own, impulses=[20.0], impulse_times=[4.5]) for own in values]


def _seasons():
    times = pd.date_range("2024-06-01", periods=80, freq="3h", tz="Europe/Paris")
    return [TimeSeries(times, 15 + _relaxing(2, 80, np.sin(np.arange(80) * np.pi / 4)))]


def _well():
    rng, x = np.random.default_rng(3), [1.0]
    for _ in range(1500):
        x.append(x[-1] + 0.02 * (x[-1] - x[-1] ** 3) + 0.1 * rng.normal())
    return [TimeSeries(np.arange(151) / 5, 10 + np.array(x[::10]) + 0.03 * rng.normal(size=151))]


def _pair():
    first, second = _relaxing(4, 80), _relaxing(5, 80)
    return [TimeSeries(np.arange(80.0), np.stack([first, 3 * first + second], -1))]


RECORDS = {"plant": _plant, "delayed": _plant, "doses": _doses, "seasons": _seasons, "well": _well, "encoder": _well}
NAMES = {2: list(RECORDS)}
RECORDS |= {"law": _doses, "formula": _well, "varying": _well, "shared": _pair}
NAMES[3] = list(RECORDS)


def answers(model, name):
    """The observed channel, smoothed and forecast, and the likelihood of the first record."""
    series = RECORDS[name]()[0]
    past, later = series[:-3], series.axis.decode(series.times[-3:])
    controls = None if series.controls is None else series.controls[-3:]
    smoothed, ahead = model.smooth(series), model.forecast(past, later, controls, seed=0, num_samples=2048)
    return {
        "smoothed": [smoothed.mean[::7, 0].tolist(), smoothed.stddev[::7, 0].tolist()],
        "forecast": [ahead.mean[:, 0].tolist(), ahead.stddev[:, 0].tolist()],
        "log_likelihood": float(model.filter(series).log_likelihood),
    }
