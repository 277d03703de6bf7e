"""``fit_gpsde`` on cascaded tanks, Silverbox, motion capture, an ice core and two drug trials."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from baselines import fit_compartments
from common import append_result, hardware, make_parser, parse_args, print_table, scores
from datasets import (
    Experiments,
    Subject,
    load_mocap,
    load_ngrip,
    load_phenobarb,
    load_remifentanil,
    load_silverbox,
    load_tanks,
)
from one_compartment import fit_one_compartment

from gpytorch_sde import GPSDE, TimeSeries, fit_gpsde, fixed_points, score

Rows = Iterator[dict[str, Any]]


def timed_fit(series: Any, **options: Any) -> tuple[GPSDE, float]:
    start = time.perf_counter()
    model = fit_gpsde(series, progress=False, **options)
    return model, time.perf_counter() - start


def open_loop(name: str, data: Experiments, paths: int, **options: Any) -> Rows:
    model, seconds = timed_fit(TimeSeries(data.train.times, data.train.outputs, data.train.inputs), **options)
    read = data.warm_up
    for test, (times, inputs, outputs) in data.tests.items():
        past = TimeSeries(times[:read], outputs[:read], inputs[:read])
        future = model.forecast(past, times[read:], inputs[read:], num_samples=paths, seed=0)
        result = scores(outputs[read:], future.mean.numpy(), future.variance.numpy())
        yield {"case": f"{name}, {test}", **result, "seconds": seconds}


def tanks(data_dir: Path) -> Rows:
    """Two tanks, so two states."""
    return open_loop("tanks", load_tanks(data_dir), 512, state_dim=2)


def silverbox(data_dir: Path) -> Rows:
    """An electronic Duffing oscillator, so two states. Its input is band-limited."""
    return open_loop("silverbox", load_silverbox(data_dir), 32, state_dim=2, interpolation="cubic")


def mocap(data_dir: Path) -> Rows:
    """Five states, as in Hegde et al. 2022."""
    data = load_mocap(data_dir)
    model, seconds = timed_fit([TimeSeries(data.times, walk) for walk in data.train], state_dim=5)
    for split, walks in (("validation", data.validation), ("test", data.test)):
        futures = [
            model.forecast(TimeSeries(data.times[:1], walk[:1]), data.times, num_samples=256, seed=0) for walk in walks
        ]
        result = scores(walks, np.stack([f.mean for f in futures]), np.stack([f.variance for f in futures]))
        yield {
            "case": f"mocap, {split}",
            "mse": result["rmse"] ** 2,
            "coverage": result["coverage"],
            "seconds": seconds,
        }


def ngrip(data_dir: Path) -> Rows:
    model, seconds = timed_fit(TimeSeries(*load_ngrip(data_dir)))
    for point in fixed_points(model):
        kind = "stable" if point.stable else "unstable"
        yield {
            "case": f"ngrip, {kind}",
            "location": float(point.location),
            "probability": point.probability,
            "seconds": seconds,
        }


def remifentanil(_: Path) -> Rows:
    """Each held-out subject's curve from its first three concentrations and the infusion plan."""
    data = load_remifentanil()

    def record(subject: Subject, rows: int | None = None) -> TimeSeries:
        return TimeSeries(subject.times[:rows], subject.conc[:rows], subject.rate[:rows])

    model, seconds = timed_fit([record(subject) for subject in data.train], state_dim="auto")
    read = [(subject, subject.rows_through(3)) for subject in data.test]
    futures = model.forecast(
        [record(subject, rows) for subject, rows in read],
        [subject.times[rows:] for subject, rows in read],
        [subject.rate[rows:] for subject, rows in read],
        seed=0,
    )
    result = score(futures, [subject.conc[rows:] for subject, rows in read])
    row = {"rmse": result.rmse, "nll": result.nll, "coverage": result.coverage}
    yield {"case": "remifentanil", **row, "seconds": seconds, "form": str(model.form)}


def phenobarb(_: Path) -> Rows:
    """Each concentration of the held-out infants from the earlier ones and the doses, without covariates."""
    data = load_phenobarb()
    train, test = (
        [
            TimeSeries(infant.times, infant.conc, impulses=infant.doses, impulse_times=infant.dose_times)
            for infant in part
        ]
        for part in data
    )
    model, seconds = timed_fit(train, state_dim="auto")
    filtered = model.filter(test)
    yield {
        "case": "phenobarb",
        "nll": -np.concatenate([each.log_densities for each in filtered]).mean(),
        "coverage": (np.abs(np.concatenate([each.residuals for each in filtered])) < 1.96).mean(),
        "seconds": seconds,
        "form": str(model.form),
    }
    baseline = fit_one_compartment(data.train)
    densities = np.concatenate([baseline.log_predictive(infant) for infant in data.test])
    yield {"case": "phenobarb, one compartment", "nll": -densities.mean()}


def compartments(_: Path) -> Rows:
    """The pooled linear compartment model for remifentanil, with constant and with proportional noise."""
    data = load_remifentanil()
    truth = np.concatenate([subject.conc[subject.rows_through(3) :] for subject in data.test])
    for noise in ("constant", "proportional"):
        baseline = fit_compartments(data.train, proportional=noise == "proportional")
        mean, variance = map(np.concatenate, zip(*(baseline.forecast(subject) for subject in data.test), strict=True))
        yield {"case": f"compartments, {noise} noise", **scores(truth, mean, variance)}


CASES = {case.__name__: case for case in (tanks, ngrip, phenobarb, remifentanil, compartments, mocap, silverbox)}


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    args = parse_args(parser)
    rows = []
    for name in args.cases:
        for row in CASES[name](args.data_dir):
            rows.append(row)
            append_result(args.out / "real_data.jsonl", row)
    print_table(rows)
    print(hardware())


if __name__ == "__main__":
    main()
