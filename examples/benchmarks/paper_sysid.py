"""The paper's table of five system-identification sets, in GPyTorch's standard loop with its settings."""

import itertools
import math
import time
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from baselines import Moments, arx, training_mean
from common import append_result, hardware, make_parser, parse_args, print_table, rmse, scores
from datasets import SYSID, SysId, load_sysid
from gpytorch.likelihoods import GaussianLikelihood
from torch.utils.data import DataLoader

from gpytorch_sde import GPSDE, GPDrift, SDEMatchingELBO, TimeAwareMarginal, TimeSeries, collate, initialize

STATES, INDUCING, NOISE_STD = 4, 32, 0.05  # the paper's
DIFFUSION, WINDOW, BATCH, STEPS = 0.08, 24, 20, 600  # chosen on the tail of the training half


def standardize(values: np.ndarray, training: np.ndarray) -> np.ndarray:
    return (values - np.nanmean(training)) / np.nanstd(training)


def as_series(data: SysId) -> TimeSeries:
    """The standardised training half."""
    return TimeSeries(data.times, *(standardize(part, part) for part in (data.outputs, data.inputs)))


def build() -> GPSDE:
    """The paper's model. Long lengthscales keep a zero-mean drift pulling back paths that leave the data."""
    drift = GPDrift(torch.randn(INDUCING, STATES + 1), STATES)
    drift.covar_module.outputscale = 6.0
    drift.covar_module.base_kernel.lengthscale = torch.tensor([40.0] * STATES + [15.0])
    drift.covar_module.requires_grad_(False)
    likelihood = GaussianLikelihood().requires_grad_(False)
    likelihood.noise = NOISE_STD**2
    marginal = TimeAwareMarginal(1, STATES, hidden_size=32, window=WINDOW)
    return GPSDE(drift, marginal, likelihood, diffusion=DIFFUSION)


def train(data: SysId, steps: int = STEPS, seed: int = 0, warm_start: bool = True) -> GPSDE:
    """
    Train one model of the standardised training half. Use it through :func:`forecast`.

    :param steps: Steps of the standard loop. The warm start takes half as many again, of the encoder alone.
    :param seed: Seeds torch's global generator, which the loader and the objective draw from.
    :param warm_start: Whether to start with ``initialize``.
    """
    torch.manual_seed(seed)
    series = as_series(data)
    windows = [series[start : start + WINDOW] for start in range(len(series) - WINDOW + 1)]
    model = build()
    if warm_start:
        initialize(model, series, encoder_steps=steps // 2, seed=seed)

    # The windows overlap, so they are weighted to count each row once.
    mll = SDEMatchingELBO(model.likelihood, model, len(series), num_records=round(len(series) / WINDOW))
    parameters = list(model.parameters())
    rest = [parameter for name, parameter in model.named_parameters() if not name.startswith("marginal.")]
    groups = [{"params": model.marginal.parameters()}, {"params": rest, "lr": 5e-4 if warm_start else 0.01}]
    optimizer = torch.optim.Adam(
        [{**group, "standardize": False} for group in groups], 0.01, betas=(0.9, 0.99), fused=True
    )
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min(1, (step + 1) / 30) * (1 + math.cos(math.pi * step / steps)) / 2
    )
    loader = DataLoader(windows, BATCH, shuffle=True, collate_fn=collate, drop_last=True)
    for batch in itertools.islice(itertools.chain.from_iterable(itertools.repeat(loader)), steps):
        optimizer.zero_grad()
        loss = -mll(model(batch), batch.values)
        loss.backward()
        torch.nn.utils.clip_grad_norm_(parameters, 1.0, foreach=True)
        optimizer.step()
        schedule.step()
    return model.eval()


def forecast(model: GPSDE, data: SysId, seed: int = 0) -> tuple[Moments, np.ndarray]:
    """The open-loop forecast of the test half in raw units: its moments, and its median."""
    inputs = standardize(data.test_inputs, data.inputs)
    future = model.forecast(as_series(data), data.test_times, inputs, num_samples=256, seed=seed)
    center, scale = np.nanmean(data.outputs), np.nanstd(data.outputs)
    mean, stddev, median = (scale * part.numpy() for part in (future.mean, future.stddev, future.quantile(0.5)))
    return Moments(center + mean, stddev**2), center + median


def validation_split(data: SysId) -> SysId:
    """Put the last quarter of the training half in the place of the test half."""
    cut = int(0.75 * len(data.times))
    return SysId(*(part[:cut] for part in data[:3]), *(part[cut:] for part in data[:3]))


def evaluate(data: SysId, steps: int, seed: int, warm_start: bool) -> dict[str, float]:
    """The scores and the training time of one model, and the RMSE of the two baselines."""
    start, cpu_start = time.perf_counter(), time.process_time()
    model = train(data, steps, seed, warm_start)
    cost = {"seconds": time.perf_counter() - start, "cpu_seconds": time.process_time() - cpu_start}
    (moments, median), targets = forecast(model, data, seed), data.test_outputs
    return {
        **scores(targets, *moments),
        "median_rmse": rmse(targets, median),
        "mean_baseline": rmse(targets, training_mean(data.outputs, len(targets)).mean),
        "arx": rmse(targets, arx(data.inputs, data.outputs, data.test_inputs).mean),
        **cost,
    }


def summarize(results: dict[tuple[str, float], list[dict[str, float]]]) -> Iterable[dict[str, Any]]:
    """Means over seeds, and the standard deviation of the RMSE."""
    for (name, removed), runs in sorted(results.items()):
        means = {key: np.mean([run[key] for run in runs]) for key in runs[0]}
        spread = np.std([run["rmse"] for run in runs])
        yield {"set": name, "removed": f"{removed:.0%}", "rmse": means["rmse"], "rmse_sd": spread, **means}


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--sets", nargs="+", choices=SYSID, default=SYSID, help="data sets")
    parser.add_argument("--removed", nargs="+", type=float, default=[0.0, 0.3, 0.6], help="outputs removed")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2], help="one fit for each")
    parser.add_argument("--steps", type=int, default=STEPS, help="steps of the standard loop")
    parser.add_argument("--cold", action="store_true", help="leave out the warm start")
    parser.add_argument("--validate", action="store_true", help="score the tail of the training half")
    args = parse_args(parser)
    options = {"steps": args.steps, "cold": args.cold, "validate": args.validate}
    results: dict[tuple[str, float], list[dict[str, float]]] = {}
    for seed, removed, name in itertools.product(args.seeds, args.removed, args.sets):
        data = load_sysid(name, args.data_dir, removed, seed)
        run = evaluate(validation_split(data) if args.validate else data, args.steps, seed, not args.cold)
        results.setdefault((name, removed), []).append(run)
        row = {"set": name, "removed": removed, "seed": seed, **options, **run}
        append_result(args.out / "paper_sysid.jsonl", row)
        print(f"{name}, {removed:.0%} removed, seed {seed}: RMSE {run['rmse']:.3g}", flush=True)
    print(hardware())
    print_table(summarize(results))


if __name__ == "__main__":
    main()
