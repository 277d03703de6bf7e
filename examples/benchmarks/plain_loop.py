"""
GPyTorch's standard loop with no call around it: Adam from scratch, at one rate, on simulated records.

Where every state is seen, the drift's error is relative to its size at the true states, and the smoothed states of
new records are compared with the truth. Where one is hidden, the second half of each new record is forecast from the
first, and the error is relative to the channel's standard deviation.

``--timing`` instead times a step at several sizes, and ``--paper`` runs the paper's five sets with four states.
"""

import argparse
import copy
import itertools
import time
from typing import Any

import gpytorch
import numpy as np
import systems
import torch
from common import append_result, coverage, hardware, make_parser, parse_args, print_table, rmse
from datasets import SYSID, load_sysid
from gpytorch import variational
from torch.utils.data import DataLoader

from gpytorch_sde import (
    GPSDE,
    GPDrift,
    SDEMatchingELBO,
    SmoothingMarginal,
    TimeAwareMarginal,
    TimeSeries,
    collate,
    select_inducing_points,
)

MARGINALS = {
    "refined": lambda channels, states: TimeAwareMarginal(channels, states, refine=True),
    "smoothing": SmoothingMarginal,
    "converged": lambda channels, states: SmoothingMarginal(tolerance=0.99e-3),
    "paper": TimeAwareMarginal,
}
SYSTEMS = ["Brusselator", "FitzHugh-Nagumo", "toggle switch", "double well", "pendulum", "reactor"]
NEW_RECORDS = 32


class TextbookGP(gpytorch.models.ApproximateGP):
    """Independent sparse GPs, with all of GPyTorch's defaults."""

    def __init__(self, inducing_points: torch.Tensor, num_tasks: int) -> None:
        shape = torch.Size([num_tasks])
        distribution = variational.CholeskyVariationalDistribution(len(inducing_points), batch_shape=shape)
        strategy = variational.VariationalStrategy(self, inducing_points, distribution)
        super().__init__(variational.IndependentMultitaskVariationalStrategy(strategy, num_tasks))
        self.mean_module = gpytorch.means.ConstantMean(batch_shape=shape)
        self.covar_module = gpytorch.kernels.ScaleKernel(
            gpytorch.kernels.RBFKernel(batch_shape=shape), batch_shape=shape
        )

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


DRIFTS = {"GPDrift": GPDrift, "textbook": TextbookGP}


def as_records(data: systems.Panel) -> list[TimeSeries]:
    controls = [None] * len(data.times) if data.controls is None else data.controls
    return list(map(TimeSeries, data.times, data.values, controls))


def build(records: list[TimeSeries], state_dim: int, drift: str, marginal: str) -> GPSDE:
    channels, inputs = records[0].obs_dim, state_dim + records[0].control_dim
    points = select_inducing_points(records, 32).float() if channels == state_dim else torch.randn(32, inputs)
    likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(channels)
    return GPSDE(DRIFTS[drift](points, state_dim), MARGINALS[marginal](channels, state_dim), likelihood)


def train(model: GPSDE, records: list[TimeSeries], steps: int, rate: float, batch_size: int) -> float:
    """The standard loop. Returns the seconds per step."""
    loader = DataLoader(records, batch_size, shuffle=True, collate_fn=collate)
    mll = SDEMatchingELBO(model.likelihood, model, num_data=sum(map(len, records)))
    optimizer = torch.optim.Adam(model.parameters(), lr=rate)
    start = time.perf_counter()
    for batch in itertools.islice(itertools.chain.from_iterable(itertools.repeat(loader)), steps):
        optimizer.zero_grad()
        loss = -mll(model(batch), batch.values)
        loss.backward()
        optimizer.step()
    return (time.perf_counter() - start) / steps


def score_law(model: GPSDE, data: systems.Panel) -> dict[str, Any]:
    truth, smoothed = data.drift(data.states), model.smooth(as_records(data), progress=False)
    mean = np.stack([result.state_mean.numpy() for result in smoothed])
    variance = np.stack([result.state_stddev.square().numpy() for result in smoothed])
    return {
        "drift error": rmse(truth, model.predict_drift(data.states).mean.numpy()) / float(np.sqrt(np.mean(truth**2))),
        "state error / noise": rmse(data.states, mean) / rmse(data.states, data.values),
        "state coverage": coverage(data.states, mean, variance),
    }


def score_forecasts(model: GPSDE, data: systems.Panel) -> dict[str, Any]:
    half = data.times.shape[1] // 2
    past = [record[:half] for record in as_records(data)]
    ahead = model.forecast(past, list(data.times[:, half:]), list(data.controls[:, half:]), seed=0, progress=False)
    mean, variance = (np.stack([getattr(result, name).numpy() for result in ahead]) for name in ("mean", "variance"))
    return {
        "forecast error": rmse(data.values[:, half:], mean) / float(data.values.std()),
        "forecast coverage": coverage(data.values[:, half:], mean, variance),
    }


def time_steps() -> list[dict[str, Any]]:
    """Milliseconds per step on the Brusselator, after 30 steps of training, and the memory that a step keeps."""
    records, rows = as_records(systems.panel("Brusselator", records=256)), []
    model = build(records, 2, "GPDrift", "refined")
    train(model, records, 30, 0.03, 16)
    for size in (16, 64, 256):
        rows.append({"rows per step": size * len(records[0])})
        for name in ("refined", "smoothing", "converged"):
            twin = copy.deepcopy(model)
            twin.marginal = twin.marginal if name == "refined" else MARGINALS[name](2, 2)
            rows[-1][name] = 1e3 * train(twin, records, 512 // size, 0.003, size)
        kept: list[int] = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t, kept=kept: kept.append(t.nbytes) or t, lambda t: t):
            train(copy.deepcopy(model), records, 1, 0.003, size)
        rows[-1]["MB saved for backward"] = sum(kept) / 1e6
    return rows


def paper_set(name: str, args: argparse.Namespace, seed: int) -> dict[str, Any]:
    """The open-loop forecast's RMSE, after training on windows of the first half in its raw units."""
    data = load_sysid(name, args.data_dir, 0.0, seed)
    series = TimeSeries(data.times, data.outputs, data.inputs)
    windows = series.windows(28)
    torch.manual_seed(seed)
    model = build(windows, 4, "GPDrift", "refined")
    train(model, windows, args.steps, args.rate, args.batch)
    future = model.forecast(series, data.test_times, data.test_inputs, num_samples=256, seed=seed, progress=False)
    return {
        "set": name,
        "seed": seed,
        "rmse": rmse(data.test_outputs, future.mean.numpy()),
        "training mean": rmse(data.test_outputs, np.full_like(data.test_outputs, data.outputs.mean())),
    }


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--systems", nargs="+", default=SYSTEMS, choices=systems.PANELS)
    parser.add_argument("--drifts", nargs="+", default=list(DRIFTS), choices=DRIFTS)
    parser.add_argument("--marginals", nargs="+", default=["refined"], choices=MARGINALS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2], help="of the data and of training")
    parser.add_argument("--steps", type=int, default=600, help="steps of Adam")
    parser.add_argument("--rate", type=float, default=0.03, help="its learning rate")
    parser.add_argument("--batch", type=int, default=16, help="records per step")
    parser.add_argument("--timing", action="store_true", help="time a step")
    parser.add_argument("--paper", action="store_true", help="run the paper's five sets")
    args = parse_args(parser)
    print(hardware())
    if args.timing:
        return print_table(time_steps())

    rows = []
    if args.paper:
        for seed, name in itertools.product(args.seeds, SYSID):
            rows.append(paper_set(name, args, seed))
            append_result(args.out / "plain_loop_paper.jsonl", rows[-1])
        return print_table(rows)
    for seed, name, drift, marginal in itertools.product(args.seeds, args.systems, args.drifts, args.marginals):
        data, new = systems.panel(name, seed), systems.panel(name, seed + 1000, NEW_RECORDS)
        torch.manual_seed(seed)
        model = build(as_records(data), data.states.shape[-1], drift, marginal)
        seconds = train(model, as_records(data), args.steps, args.rate, args.batch)
        scores = score_law(model, new) if data.controls is None else score_forecasts(model, new)
        rows.append({"system": name, "drift": drift, "marginal": marginal, "seed": seed, **scores, "step": seconds})
        append_result(args.out / "plain_loop.jsonl", rows[-1])
    for kind in ("drift error", "forecast error"):
        if chosen := [row for row in rows if kind in row]:
            print_table(chosen)


if __name__ == "__main__":
    main()
