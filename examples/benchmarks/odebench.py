"""
The 61 systems of ODEBench (d'Ascoli et al. 2024) that have up to three states.

Half of the rows of each system's first solution are kept, with 5% multiplicative noise. A method's drift is integrated
from both true starts, and scores if the variance-weighted R^2 is over 0.9. Coverage is that of the drift's 95%
intervals along each true path. PySINDy (``pip install pysindy``) gets the best of 18 settings on the training rows.
"""

import itertools
import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import sympy
from common import append_result, coverage, hardware, make_parser, parse_args, print_table
from downloads import fetch
from scipy.integrate import odeint

import gpytorch_sde
from gpytorch_sde import TimeSeries, find_formula, fit_gpsde

Drift = Callable[[np.ndarray], np.ndarray]
PATHS = ("seen", "other")


class Case(NamedTuple):
    """A system's true drift, its two solutions at the same times, and the noisy rows of the first."""

    number: int
    drift: Drift
    times: np.ndarray
    solutions: list[np.ndarray]
    series: TimeSeries


def vectorised(law: Callable[..., list]) -> Drift:
    return lambda x: np.stack(np.broadcast_arrays(*law(*x.T), x[:, 0])[:-1], -1)


def cases(data_dir: Path) -> list[Case]:
    found = []
    for entry in json.loads(fetch("odebench/strogatz_extended.json", data_dir).read_text(encoding="utf-8")):
        if entry["dim"] <= 3:
            law = sympy.lambdify(sympy.symbols(f"x_:{entry['dim']}"), sympy.sympify(entry["substituted"][0]))
            times, rng = np.array(entry["solutions"][0][0]["t"]), np.random.default_rng(entry["id"])
            solutions = [np.array(solution["y"]).T for solution in entry["solutions"][0]]
            rows = np.sort(rng.choice(len(times), len(times) // 2, replace=False))
            values = solutions[0][rows] * (1 + 0.05 * rng.normal(size=solutions[0][rows].shape))
            found.append(Case(entry["id"], vectorised(law), times, solutions, TimeSeries(times[rows], values)))
    return found


def solution(drift: Drift, times: np.ndarray, start: np.ndarray) -> np.ndarray:
    return odeint(lambda x, _: drift(np.clip(x, -1e6, 1e6)[None])[0], start, times, rtol=1e-5, atol=1e-7, mxstep=200)


def r_squared(drift: Drift, times: np.ndarray, truth: np.ndarray) -> float:
    """Of the path that a drift takes from the true start."""
    path = solution(drift, times, truth[0])
    return float(np.nan_to_num(1 - np.square(path - truth).sum() / np.square(truth - truth.mean(0)).sum(), nan=-np.inf))


def scores(case: Case, drift: Drift) -> dict[str, float]:
    return {name: r_squared(drift, case.times, truth) for name, truth in zip(PATHS, case.solutions, strict=True)}


def mean_drift(model: gpytorch_sde.GPSDE) -> Drift:
    function = gpytorch_sde.as_torchsde(model).drift
    return lambda x: function(x).numpy()


def ours(case: Case) -> dict[str, Any]:
    start = time.process_time()
    model = fit_gpsde(case.series, progress=False)
    row: dict[str, Any] = {"form": str(model.form), "fit seconds": time.process_time() - start}
    for name, truth in zip(PATHS, case.solutions, strict=True):
        drift = model.predict_drift(truth)
        row[f"coverage {name}"] = coverage(case.drift(truth), drift.mean.numpy(), drift.variance.numpy())
    start = time.process_time()
    formula = find_formula(model, case.series, progress=False)
    row |= {"formula": str(formula).split("\n\n")[0], "formula seconds": time.process_time() - start}
    for method, fitted in (("GP", model), ("formula", formula.model)):
        row |= {f"{method} {name}": score for name, score in scores(case, mean_drift(fitted)).items()}
    return row


def sindy(case: Case) -> dict[str, Any]:
    """The scores of the setting whose path from the true start comes closest to the training rows."""
    import pysindy

    times, values, start = case.series.times.numpy(), case.series.values.numpy(), time.process_time()
    fits: list[tuple[float, Drift]] = []
    for reach in (0.15, 0.4, 1.0):  # of a local cubic, which unlike the default smoother reads the irregular times
        smoother = pysindy.SINDyDerivative(kind="savitzky_golay", left=reach, right=reach, order=3)
        rates = smoother(values, times)
        for degree, threshold in itertools.product((1, 2, 3), (0.002, 0.1)):
            model = pysindy.SINDy(pysindy.STLSQ(threshold=threshold), pysindy.PolynomialLibrary(degree))
            model.fit(values, t=times, x_dot=rates)
            names = model.get_feature_names()
            symbols = sympy.symbols(f"x:{values.shape[1]}")
            terms = [sympy.sympify(name.replace(" ", "*").replace("^", "**")) for name in names]
            drift = vectorised(sympy.lambdify(symbols, list(model.coefficients() @ np.array(terms))))
            path = solution(drift, case.times, case.solutions[0][0])[np.searchsorted(case.times, times)]
            fits.append((np.nan_to_num(np.square(path - values).sum(), nan=np.inf), drift))
    best = min(fits, key=lambda fit: fit[0])[1]
    row = {f"PySINDy {name}": score for name, score in scores(case, best).items()}
    return row | {"PySINDy seconds": time.process_time() - start}


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--systems", nargs="+", type=int, help="their numbers, if not all")
    parser.add_argument("--no-pysindy", action="store_true", help="leave out the peer")
    args = parse_args(parser)
    warnings.simplefilter("ignore")
    rows = []
    for case in cases(args.data_dir):
        if args.systems is None or case.number in args.systems:
            rows.append({"system": case.number, **ours(case), **({} if args.no_pysindy else sindy(case))})
            append_result(args.out / "odebench.jsonl", rows[-1])
    columns = {key: np.array([row[key] for row in rows]) for key, value in rows[0].items() if isinstance(value, float)}
    shares = {key: own if key.startswith("coverage") or "seconds" in key else own > 0.9 for key, own in columns.items()}
    print_table({"mean over the systems": key, "value": own.mean()} for key, own in shares.items())
    print(hardware())


if __name__ == "__main__":
    main()
