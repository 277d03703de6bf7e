"""
``fit_gpsde`` on simulated plants of many kinds, beside a least-squares ARX.

Each has one input and one output. The first half of its record trains a model with the stated number of states, which
for some is too few. The second half is forecast from the input alone. Errors are relative to the output's spread.
"""

import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from baselines import arx
from common import append_result, coverage, hardware, make_parser, parse_args, print_table, rmse

from gpytorch_sde import TimeSeries, fit_gpsde

ROWS, SUBSTEPS = 700, 20


class Plant(NamedTuple):
    """``dx = drift(x, u) dt + diffusion dW``, whose last state is read at each unit of time.

    :ivar order: The number of states that the fit is given.
    :ivar noise: Relative to the output's spread, as is ``diffusion`` per root of time.
    :ivar hold: The rows for which the input stays the same.
    :ivar feedback: The gain from the last reading to the input.
    """

    drift: Callable[[np.ndarray, float], list[float]]
    states: int
    order: int
    noise: float
    diffusion: float = 0.0
    hold: int = 8
    feedback: float = 0.0
    sensor: Callable[[np.ndarray], np.ndarray] = np.asarray


def _lags(x: np.ndarray, u: float) -> list[float]:
    return list((np.r_[u, x[:-1]] - x) / np.linspace(1.5, 4, len(x)))


def _masses(x: np.ndarray, u: float) -> list[float]:
    speed, place = np.split(x, 2)
    springs = np.diff(np.r_[u, place])
    return [*(0.3 * (np.r_[springs[1:], 0] - springs) - 0.08 * speed), *speed]


def _tanks(x: np.ndarray, u: float) -> list[float]:
    outflow = np.sqrt(np.abs(x + 1)) * np.sign(x + 1)
    return list(0.15 * (np.r_[1 + 0.5 * np.tanh(u), outflow[:-1]] - outflow))


PLANTS = {
    "six lags": Plant(_lags, 6, 6, 0.02),
    "six lags as two": Plant(_lags, 6, 2, 0.005),
    "three masses": Plant(_masses, 6, 6, 0.03, hold=2),
    "two masses, disturbed": Plant(_masses, 4, 4, 0.05, 0.02, hold=3),
    "three tanks as two": Plant(_tanks, 3, 2, 0.005, hold=25),
    "saturating valve": Plant(lambda x, u: _lags(x, np.tanh(2 * u)), 3, 3, 0.02),
    "curved sensor": Plant(_lags, 2, 2, 0.01, sensor=np.exp),
    "stiffening spring": Plant(lambda x, u: [0.2 * (u - x[1] - x[1] ** 3 - x[0]), x[0]], 2, 2, 0.02, hold=4),
    "dry friction": Plant(lambda x, u: [0.1 * (u - x[1] - x[0] - 0.3 * np.tanh(30 * x[0])), 0.5 * x[0]], 2, 2, 0.01),
    "unstable, under feedback": Plant(
        lambda x, u: [u - x[0], 0.02 * x[1] + 0.2 * x[0]], 2, 2, 0.02, 0.02, feedback=0.6
    ),
}


def record(name: str, seed: int = 0) -> TimeSeries:
    plant, rng = PLANTS[name], np.random.default_rng(seed)
    inputs, x, outputs = np.repeat(rng.normal(0, 0.8, ROWS), plant.hold)[:ROWS], np.zeros(plant.states), np.zeros(ROWS)
    for row in range(ROWS):
        outputs[row], inputs[row] = x[-1], inputs[row] - plant.feedback * x[-1]
        for kick in rng.normal(0, plant.diffusion / SUBSTEPS**0.5, (SUBSTEPS, plant.states)):
            middle = x + np.array(plant.drift(x, inputs[row])) / (2 * SUBSTEPS)
            x = x + np.array(plant.drift(middle, inputs[row])) / SUBSTEPS + kick
    outputs = plant.sensor(outputs)
    return TimeSeries(np.arange(ROWS), rng.normal(outputs, plant.noise * outputs.std()), inputs)


def evaluate(name: str, seed: int = 0) -> dict:
    series, half = record(name, seed), ROWS // 2
    outputs, inputs = series.values[:, 0].numpy(), series.controls[:, 0].numpy()
    start = time.process_time()
    model = fit_gpsde(series[:half], PLANTS[name].order, seed=seed, progress=False)
    seconds = time.process_time() - start
    ahead = model.forecast(series[:half], series.times[half:], inputs[half:], num_samples=128, seed=0, progress=False)
    mean, baseline = ahead.mean[:, 0].numpy(), arx(inputs[:half, None], outputs[:half, None], inputs[half:, None]).mean
    return {
        "plant": name,
        "seed": seed,
        "error": rmse(outputs[half:], mean) / outputs.std(),
        "ARX": rmse(outputs[half:], baseline.ravel()) / outputs.std(),
        "coverage": coverage(outputs[half:], mean, ahead.variance[:, 0].numpy()),
        "seconds": seconds,
        "form": str(model.form),
    }


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--plants", nargs="+", default=list(PLANTS), choices=PLANTS, help="which plants")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0], help="of the data and of the fit")
    args = parse_args(parser)
    warnings.simplefilter("ignore")
    rows = []
    for seed in args.seeds:
        for name in args.plants:
            rows.append(evaluate(name, seed))
            append_result(args.out / "simulated_plants.jsonl", rows[-1])
    print_table(rows)
    print(hardware())


if __name__ == "__main__":
    main()
