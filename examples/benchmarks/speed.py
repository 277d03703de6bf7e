"""
The time of smoothing, forecasting, tracking and fitting, beside statsmodels and jax-sysid.

To compare with an earlier release, put that first on ``PYTHONPATH``.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import peers
import systems
from common import append_result, hardware, make_parser, parse_args, print_table, rmse
from datasets import load_sysid, load_two_tanks

from gpytorch_sde import GPSDE, TimeSeries, fit_gpsde

Row = dict[str, Any]

ROWS, FITTED_ROWS = 10_000, 800
SYSTEMS = {"linear": systems.damped_oscillator, "limit cycle": systems.van_der_pol}


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    """The least of up to three times that a call takes, as far as they fit in ten seconds, and its result."""
    spans: list[float] = []
    while len(spans) < 3 and sum(spans) < 10:
        start = time.perf_counter()
        result = work(*arguments, **options)
        spans.append(time.perf_counter() - start)
    return min(spans), result


@cache
def fitted(system: str) -> tuple[TimeSeries, GPSDE]:
    """A long irregular record of two states, and the model of its first rows."""
    data = SYSTEMS[system](count=ROWS)
    series = TimeSeries(data.times, data.values)
    return series, fit_gpsde(series[:FITTED_ROWS], progress=False)


def smooth(_: Path) -> Iterator[Row]:
    for system in SYSTEMS:
        series, model = fitted(system)
        seconds, own = timed(model.smooth, series)
        yield {"work": f"smooth {ROWS:,} rows, {system}", "seconds": seconds}
        if system == "linear":
            *columns, constant = model.predict_drift([[1.0, 0.0], [0.0, 1.0], [0.0, 0.0]]).mean.numpy()
            drift = np.stack([*(column - constant for column in columns), constant], -1)
            arrays = series.times.numpy(), series.values.numpy(), drift, model.diffusion.numpy(), model.noise.numpy()
            seconds, means = timed(peers.statsmodels_smoother, *arrays)
            difference = rmse(means[50:], own.state_mean.numpy()[50:])  # the two start from other distributions
            yield {"work": "the same by statsmodels", "seconds": seconds, "rmse": difference}


def forecast(_: Path) -> Iterator[Row]:
    """Records of 30 rows, ten rows ahead."""
    for system in SYSTEMS:
        series, model = fitted(system)
        records = [series[start : start + 30] for start in range(0, 4000, 40)]
        times = [series.times[start + 30 : start + 40] for start in range(0, 4000, 40)]
        seconds, _ = timed(model.forecast, records, times)
        yield {"work": f"forecast {len(records)} records, {system}", "seconds": seconds}


def steps(data_dir: Path) -> Iterator[Row]:
    """From the history of fits with four states: a step with a GP, and all that comes before any GP."""
    fitted("linear")  # loads what torch loads lazily
    for name, stage in (("actuator", "gp"), ("dryer", "linear"), ("gas_furnace", "linear")):
        half = load_sysid(name, data_dir)
        model = fit_gpsde(TimeSeries(half.times, half.outputs, half.inputs), state_dim=4, progress=False)
        clock = [entry["seconds"] for entry in model.history if entry["stage"] == stage]
        if stage == "gp":
            yield {"work": f"a step with a GP, {name}", "seconds": float(np.median(np.diff(clock)))}
        else:
            yield {"work": f"all affine fits, {name}", "seconds": clock[-1]}


def update(_: Path) -> Iterator[Row]:
    """The median time of 100 updates, of trackers that have read few rows and many."""
    data = systems.damped_oscillator(count=100_100)
    for system, read in (("linear", 100), ("linear", 100_000), ("limit cycle", 100), ("limit cycle", ROWS - 100)):
        series, model = fitted(system)
        series = TimeSeries(data.times, data.values) if system == "linear" else series
        tracker, clock = model.track(series[:read]), [time.perf_counter()]
        for row in range(read, read + 100):
            tracker.update(float(series.times[row]), series.values[row])
            clock.append(time.perf_counter())
        yield {"work": f"an update at row {read:,}, {system}", "seconds": float(np.median(np.diff(clock)))}


def fits(data_dir: Path) -> Iterator[Row]:
    """Actuator with four states, and many short records of a nonlinear system."""
    fitted("linear")
    half, panel = load_sysid("actuator", data_dir), systems.panel("Brusselator", records=150)
    seconds, _ = timed(fit_gpsde, TimeSeries(half.times, half.outputs, half.inputs), state_dim=4, progress=False)
    yield {"work": "fit actuator", "seconds": seconds}
    seconds, _ = timed(fit_gpsde, list(map(TimeSeries, panel.times, panel.values)), progress=False)
    yield {"work": "fit 150 short records of a Brusselator", "seconds": seconds}


def fit(data_dir: Path) -> Iterator[Row]:
    """Two tanks with two states, and the error of forecasting its second half from the input."""
    fitted("linear")
    data = load_two_tanks(data_dir)
    [(times, inputs, outputs)], read = data.tests.values(), data.warm_up
    train = TimeSeries(data.train.times, data.train.outputs, data.train.inputs)
    seconds, model = timed(fit_gpsde, train, state_dim=2, progress=False)
    past = TimeSeries(times[:read], outputs[:read], inputs[:read])
    future = model.forecast(past, times[read:], inputs[read:], seed=0)
    yield {"work": "fit two tanks", "seconds": seconds, "rmse": rmse(outputs[read:], future.mean.numpy())}
    for name, seconds, error in peers.jax_sysid_fits(data, states=2):
        yield {"work": f"the same by {name}", "seconds": seconds, "rmse": error}


PARTS = {part.__name__: part for part in (smooth, forecast, steps, update, fits, fit)}


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--parts", nargs="+", default=list(PARTS), choices=PARTS, help='"fit" needs jax-sysid')
    args = parse_args(parser)
    warnings.simplefilter("ignore", UserWarning)
    rows = []
    for part in args.parts:
        for row in PARTS[part](args.data_dir):
            rows.append(row)
            append_result(args.out / "speed.jsonl", row)
    print_table(rows)
    print(hardware())


if __name__ == "__main__":
    main()
