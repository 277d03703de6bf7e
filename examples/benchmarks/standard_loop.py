"""
GPyTorch's standard loop, between ``initialize`` and ``calibrate``, beside ``fit_gpsde`` on three simulated systems.

A hidden state is learned only up to a change of basis. So Duffing's drift is compared in the position and its rate of
change, which every model defines, as an acceleration. The intervals of states are scored on the observed ones.
"""

import itertools
import time
from typing import Any

import gpytorch
import numpy as np
import systems
import torch
from common import append_result, coverage, hardware, make_parser, parse_args, print_table, rmse
from torch.utils.data import DataLoader

from gpytorch_sde import (
    GPSDE,
    GPDrift,
    SDEMatchingELBO,
    TimeAwareMarginal,
    TimeSeries,
    calibrate,
    collate,
    fit_gpsde,
    initialize,
    sample_drift,
)
from gpytorch_sde.models import Prediction

SYSTEMS = {
    "double well": systems.double_well,
    "Van der Pol": systems.van_der_pol,
    "forced Duffing": systems.forced_duffing,
}
WINDOW, BATCH, STEPS = 24, 16, 500
DRAWS = 200


def in_the_loop(series: TimeSeries, state_dim: int, steps: int, seed: int) -> GPSDE:
    """The README's loop, on overlapping windows of one long record."""
    torch.manual_seed(seed)
    drift = GPDrift(torch.randn(32, state_dim + series.control_dim), state_dim)
    likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(series.obs_dim, has_global_noise=False)
    marginal = TimeAwareMarginal(series.obs_dim, state_dim, hidden_size=32, window=WINDOW, covariance="full")
    model = initialize(GPSDE(drift, marginal, likelihood), series, seed=seed)

    windows = [series[start : start + WINDOW] for start in range(len(series) - WINDOW + 1)]
    loader = DataLoader(windows, BATCH, shuffle=True, collate_fn=collate)
    mll = SDEMatchingELBO(likelihood, model, len(series), num_records=round(len(series) / WINDOW))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.001)
    for batch in itertools.islice(itertools.chain.from_iterable(itertools.repeat(loader)), steps):
        optimizer.zero_grad()
        loss = -mll(model(batch), batch.values)
        loss.backward()
        optimizer.step()
    return calibrate(model, series)


def accelerations(model: GPSDE, smoothed: Prediction, data: systems.Simulation) -> np.ndarray:
    """For draws of the drift, the position's acceleration at the true positions and velocities (``draws x n``)."""
    design = np.pad(smoothed.state_mean.numpy(), ((0, 0), (0, 1)), constant_values=1)
    position = np.linalg.lstsq(design, smoothed.mean.numpy()[:, 0], rcond=None)[0]
    results = []
    for drift in sample_drift(model, DRAWS, seed=0):
        rates = drift(design[:, :-1], data.controls).numpy() @ position[:-1]
        velocity = np.linalg.lstsq(np.hstack([design, data.controls]), rates, rcond=None)[0][:-1]
        basis = np.stack([position, velocity])
        states = np.linalg.solve(basis[:, :-1], (data.states - basis[:, -1]).T).T
        results.append(drift(states, data.controls).numpy() @ velocity[:-1])
    return np.array(results)


def evaluate(model: GPSDE, series: TimeSeries, data: systems.Simulation) -> dict[str, Any]:
    """The drift's error over its size, and the coverage of 95% intervals, along the record."""
    smoothed, channels = model.smooth(series, progress=False), series.obs_dim
    if channels < model.state_dim:
        truth, draws = data.drift(data.states, data.controls)[:, 1], accelerations(model, smoothed, data)
        mean, variance = draws.mean(0), draws.var(0)
    else:
        truth, drift = data.drift(data.states), model.predict_drift(data.states)
        mean, variance = drift.mean.numpy(), drift.variance.numpy()
    signal = smoothed.variance.numpy() - model.noise.numpy()
    return {
        "drift error": rmse(truth, mean) / float(np.sqrt(np.mean(truth**2))),
        "drift coverage": coverage(truth, mean, variance),
        "state coverage": coverage(data.states[:, :channels], smoothed.mean.numpy(), signal),
    }


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--systems", nargs="+", default=list(SYSTEMS), choices=SYSTEMS, help="which systems")
    parser.add_argument("--steps", type=int, default=STEPS, help="steps of Adam")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0], help="of the data and of training")
    args = parse_args(parser)
    rows = []
    for seed, name in itertools.product(args.seeds, args.systems):
        data = SYSTEMS[name](seed)
        series, dim = TimeSeries(data.times, data.values, data.controls), data.states.shape[1]
        for route in ("fit_gpsde", "standard loop"):
            start = time.perf_counter()
            if route == "fit_gpsde":
                model = fit_gpsde(series, dim, seed=seed, progress=False)
            else:
                model = in_the_loop(series, dim, args.steps, seed)
            seconds = time.perf_counter() - start
            rows.append({"system": name, "seed": seed, "route": route, **evaluate(model, series, data)})
            rows[-1]["seconds"] = seconds
            append_result(args.out / "standard_loop.jsonl", rows[-1])
    print_table(rows)
    print(hardware())


if __name__ == "__main__":
    main()
