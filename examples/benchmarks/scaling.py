"""How time and memory grow with the data and the model, and what a step of the loop and a forecast cost."""

import multiprocessing
import time
from collections.abc import Callable, Iterator
from typing import Any

import gpytorch
import numpy as np
import torch
from common import append_result, hardware, make_parser, parse_args, peak_memory_mb, print_table

from gpytorch_sde import (
    GPSDE,
    GPDrift,
    SDEMatchingELBO,
    SmoothingMarginal,
    TimeAwareMarginal,
    TimeSeries,
    collate,
    fit_gpsde,
)
from gpytorch_sde.drift import AffineMean
from gpytorch_sde.drift.gp_drift import squared_exponential
from gpytorch_sde.fitting.optimise import take_step
from gpytorch_sde.fitting.problem import Problem
from gpytorch_sde.fitting.progress import Progress
from gpytorch_sde.fitting.ranks import cut
from gpytorch_sde.fitting.variational.bound import Bound
from gpytorch_sde.fitting.variational.runs import inferred_paths

Row = dict[str, Any]


def records(count: int, rows: int, dim: int) -> list[TimeSeries]:
    """Noisy oscillations at irregular times."""
    rng = np.random.default_rng(0)
    times = rng.uniform(0.5, 1.5, (count, rows)).cumsum(1)
    values = np.sin(0.3 * times[..., None] + np.arange(dim) * np.pi / 2) + 0.1 * rng.normal(size=(count, rows, dim))
    return [TimeSeries(*pair) for pair in zip(times, values, strict=True)]


def build(marginal: str, dim: int, inducing: int = 32, shared: bool = True) -> GPSDE:
    torch.manual_seed(0)
    points, mean = torch.randn(inducing, dim, dtype=torch.float64), AffineMean(dim, dim)
    mean.weights.data[:, :dim] = 0.3 * (torch.ones(dim - 1).diag(1) - torch.ones(dim - 1).diag(-1)) - 0.05 * torch.eye(
        dim
    )
    drift = GPDrift(points, mean_module=mean, covar_module=squared_exponential(points, dim, shared))
    drift.covar_module.outputscale = 1e-3
    likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(dim, has_global_noise=False)
    likelihood.task_noises = torch.full((dim,), 0.01)
    return GPSDE(
        drift, SmoothingMarginal() if marginal == "smoothing" else TimeAwareMarginal(dim, dim), likelihood, 0.1
    )


def median_seconds(work: Callable[[], Any], repeats: int) -> float:
    """CPU time, which for one thread is the time on an idle machine."""
    spans = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        spans.append(time.process_time() - start)
    return float(np.median(spans))


def loop_step(model: GPSDE, data: list[TimeSeries]) -> Callable[[], None]:
    batch = collate(data)
    mll = SDEMatchingELBO(model.likelihood, model, len(batch.values))
    return lambda: (-mll(model(batch), batch.values)).backward()


def fit_step(model: GPSDE, data: list[TimeSeries]) -> Callable[[], None]:
    problem = Problem(cut(data), Progress(False, None), 1)
    bound = Bound(model.double(), problem.shard, 0.0, problem.count(model), first_step=0.01)
    points = [bound.start(inferred_paths(problem, model))]

    def step() -> None:
        points[0] = take_step(bound, points[0])[0] or points[0]

    return step


def iteration(marginal: str, count: int, rows: int, dim: int = 2, inducing: int = 32) -> Row:
    """One pass over all the data: a second-order step of the fit, or a full-batch step of the standard loop."""
    data, model = records(count, rows, dim), build(marginal, dim, inducing)
    seconds = median_seconds((fit_step if marginal == "smoothing" else loop_step)(model, data), 3)
    return {
        "marginal": marginal,
        "records": count,
        "rows": rows,
        "states": dim,
        "inducing": inducing,
        "seconds": seconds,
    }


def million(rows: int) -> Row:
    [series], model = records(1, rows, 2), build("smoothing", 2)
    return {"case": f"smooth {rows:,} observations", "seconds": median_seconds(lambda: model.smooth(series), 1)}


def step_overhead(count: int) -> Row:
    """A step of the standard loop, against ``VariationalELBO`` on as many points plus the encoder alone."""
    data, model = records(count, 9, 3), build("time_aware", 3, shared=False)
    batch = collate(data)
    x, plain = batch.values, gpytorch.mlls.VariationalELBO(model.likelihood, model.drift, len(batch.values))
    times = torch.cat([batch.rows.times, batch.rows.times + 0.3]), batch.rows.record.repeat(2)
    seconds = {
        "step": median_seconds(loop_step(model, data), 15),
        "VariationalELBO": median_seconds(lambda: (-plain(model.drift(x), x)).backward(), 15),
        "encoder": median_seconds(lambda: sum(p.sum() for p in model.marginal(batch).moments(*times)).backward(), 15),
    }
    ratio = (seconds["step"] - seconds["encoder"]) / seconds["VariationalELBO"]
    return {"case": f"step on {len(x):,} points", **{f"{k} ms": 1e3 * v for k, v in seconds.items()}, "ratio": ratio}


def forecast(shared: bool) -> Row:
    """256 paths of four states over 500 steps."""
    model, grid = build("smoothing", 4, shared=shared).eval(), torch.arange(501.0).double()
    seconds = median_seconds(lambda: model.simulate(torch.zeros(4), grid, num_samples=256, seed=0), 3)
    return {"case": "forecast, " + ("shared lengthscales" if shared else "a kernel per state"), "seconds": seconds}


def in_own_process(function: Callable[..., Row], arguments: tuple[Any, ...], threads: int) -> Row:
    torch.set_num_threads(threads)
    fit_gpsde(records(1, 20, 1), max_iterations=1, progress=False)  # loads what torch loads lazily
    before = peak_memory_mb()
    return {**function(*arguments), "peak MB": peak_memory_mb(), "added MB": peak_memory_mb() - before}


def jobs(parts: list[str], rows: int) -> Iterator[tuple[Callable[..., Row], tuple[Any, ...]]]:
    if "data" in parts:
        for marginal in ("smoothing", "time_aware"):
            for shape in ((1, 10**4), (1, 10**5), (10**3, 10), (10**4, 10)):
                yield iteration, (marginal, *shape)
    if "model" in parts:
        for size in ((2, 32), (4, 32), (8, 32), (16, 32), (4, 64), (4, 128)):
            yield iteration, ("smoothing", 1, 500, *size)
    if "overhead" in parts:
        yield from ((step_overhead, (16,)), (step_overhead, (128,)), (forecast, (True,)), (forecast, (False,)))
    if "million" in parts:
        yield million, (rows,)


def main() -> None:
    parts = ["overhead", "model", "data", "million"]
    parser = make_parser(__doc__)
    parser.add_argument("--parts", nargs="+", default=parts, choices=parts)
    parser.add_argument("--rows", type=int, default=10**6, help="the length of the longest record")
    args = parse_args(parser)
    rows = []
    for function, arguments in jobs(args.parts, args.rows):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            rows.append(pool.apply(in_own_process, (function, arguments, args.threads)))
        append_result(args.out / "scaling.jsonl", rows[-1])
    print_table(rows)
    print(hardware())


if __name__ == "__main__":
    main()
