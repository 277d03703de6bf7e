"""Time to a given error, and peak memory: ``fit_gpsde``, the paper's route and a neural SDE, in turn."""

import multiprocessing
import time
from pathlib import Path

import neural_sde
import paper_lorenz
import paper_sysid
import torch
from common import append_result, hardware, make_parser, parse_args, peak_memory_mb, print_table, rmse
from datasets import load_sysid
from systems import lorenz

from gpytorch_sde import GPSDE, TimeSeries, fit_gpsde

Curve = list[tuple[float, float]]  # seconds of training, and the error then

# Each budget is a whole fit of its own: steps per stage, and for Lorenz the number of records too.
_ACTUATOR_BUDGETS = (3, None)
_LORENZ_BUDGETS = ((64, 10), (128, None), (None, None))


def fast_route(problem: str, data_dir: Path, _: float) -> Curve:
    curve = []
    if problem == "lorenz":
        data = lorenz()
        records = [TimeSeries(data.times, values) for values in data.values]
        for count, steps in _LORENZ_BUDGETS:
            start = time.perf_counter()
            model = fit_gpsde(
                records[:count], diffusion=data.diffusion, noise=data.noise_std**2, max_iterations=steps, progress=False
            )
            curve.append(
                (time.perf_counter() - start, data.drift_rmse(model.predict_drift(data.test_states).mean.numpy()))
            )
        return curve
    half = load_sysid(problem, data_dir)
    series = TimeSeries(half.times, half.outputs, half.inputs)
    for steps in _ACTUATOR_BUDGETS:
        start = time.perf_counter()
        model = fit_gpsde(series, state_dim=4, max_iterations=steps, progress=False)
        seconds = time.perf_counter() - start
        future = model.forecast(series, half.test_times, half.test_inputs, num_samples=256, seed=0)
        curve.append((seconds, rmse(half.test_outputs, future.mean.numpy())))
    return curve


def paper_route(problem: str, data_dir: Path, _: float) -> Curve:
    if problem != "lorenz":
        half, start = load_sysid(problem, data_dir), time.perf_counter()
        model = paper_sysid.train(half)
        return [(time.perf_counter() - start, rmse(half.test_outputs, paper_sysid.forecast(model, half)[0].mean))]
    data, curve = lorenz(), []
    start = time.perf_counter()

    def record(step: int, model: GPSDE) -> None:
        if (step + 1) % (paper_lorenz.STEPS // 10) == 0:
            seconds = time.perf_counter() - start
            curve.append((seconds, data.drift_rmse(model.predict_drift(data.test_states).mean.numpy())))

    paper_lorenz.train(data, callback=record)
    return curve


def torchsde_model(problem: str, data_dir: Path, seconds: float) -> Curve:
    return neural_sde.train_lorenz(seconds) if problem == "lorenz" else neural_sde.train_actuator(data_dir, seconds)


METHODS = {"torchsde": torchsde_model, "paper's route": paper_route, "fit_gpsde": fast_route}


def measure(method: str, problem: str, data_dir: Path, seconds: float, threads: int) -> tuple[Curve, float]:
    torch.set_num_threads(threads)
    return METHODS[method](problem, data_dir, seconds), peak_memory_mb()


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--seconds", type=float, default=120, help="the neural SDE's training time")
    parser.add_argument("--problems", nargs="+", default=["lorenz", "actuator"], choices=["lorenz", "actuator"])
    args = parse_args(parser)
    rows = []
    for problem in args.problems:
        for method in METHODS:
            with multiprocessing.get_context("spawn").Pool(1) as pool:  # a process each, for its peak memory
                curve, memory = pool.apply(measure, (method, problem, args.data_dir, args.seconds, args.threads))
            if method == "torchsde":
                target = curve[-1][1]
            reached = min((seconds for seconds, error in curve if error <= target), default=float("nan"))
            rows.append(
                {
                    "problem": problem,
                    "method": method,
                    "seconds": curve[-1][0],
                    "error": curve[-1][1],
                    "best error": min(error for _, error in curve),
                    "seconds to torchsde's last error": reached,
                    "peak MB": memory,
                }
            )
            append_result(args.out / "neural_race.jsonl", {**rows[-1], "curve": curve})
    print_table(rows)
    print(hardware())


if __name__ == "__main__":
    main()
