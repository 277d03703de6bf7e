"""
``find_formula`` with no option, on simulated laws whose terms are known.

Flows have 300 irregular rows, 20 to their strongest period, and noise of 5% of each state's spread. The other laws have
process noise, or are nothing but noise. A formula's false terms are counted beside those that it expects, which is the
sum of one less each term's probability.
"""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import sympy
from common import append_result, hardware, make_parser, parse_args, print_table
from scipy.integrate import odeint

from gpytorch_sde import TimeSeries, find_formula, fit_gpsde

ROWS, ROWS_A_PERIOD, NOISE, SUBSTEPS, GAP = 300, 20, 0.05, 20, 0.2
SYMBOLS = sympy.symbols("x y z")

# Each flow's rates, and a start in its attractor's basin (Sprott 2003, Chaos and Time-Series Analysis).
FLOWS = {
    "Lorenz": ("10*(y - x), x*(28 - z) - y, x*y - 8*z/3", (1, 1, 20)),
    "Rössler": ("-y - z, x + 0.2*y, 0.2 + z*(x - 5.7)", (5, 0, 0)),
    "Chen": ("35*(y - x), -7*x - x*z + 28*y, x*y - 3*z", (-10, 0, 37)),
    "Halvorsen": ("-1.27*x - 4*y - 4*z - y**2, -1.27*y - 4*z - 4*x - z**2, -1.27*z - 4*x - 4*y - x**2", (-5, 0, 0)),
    "Rucklidge": ("-2*x + 6.7*y - y*z, x, -z + y**2", (1, 0, 4.5)),
    "Burke-Shaw": ("-10*(x + y), -y - 10*x*z, 10*x*y + 4.272", (0.6, 0, 0)),
    "Shimizu-Morioka": ("y, x - 0.85*y - x*z, -0.5*z + x**2", (0.1, 0.1, 0.1)),
    "Nosé-Hoover": ("y, -x + y*z, 1 - y**2", (0, 5, 0)),
    "Moore-Spiegel": ("y, z, -z - (-14 + 20*x**2)*y - 6*x", (0.1, 0, 0)),
    "Sprott B": ("y*z, x - y, 1 - x*y", (0.05, 0.05, 0.05)),
    "Sprott F": ("y + z, -x + 0.5*y, x**2 - z", (0.05, 0.05, 0.05)),
    "Sprott K": ("x*y - z, x - y, x + 0.3*z", (0.05, 0.05, 0.05)),
}
# Each law's rates, and its diffusion. White noise has neither.
NOISY = {
    "relaxation": ("-x,", 1.0),
    "double well": ("x - x**3,", 0.7),
    "rotation": ("-0.3*x - y, x - 0.3*y", 0.5),
    "Van der Pol": ("y, (1 - x**2)*y - x", 0.3),
    "Sprott B, shaken": ("y*z, x - y, 1 - x*y", 0.2),
    "random walk": ("0,", 1.0),
    "two random walks": ("0, 0", 1.0),
    "white noise": ("0, 0", 0.0),
}


def law(text: str) -> tuple[Any, set[tuple[str, str]]]:
    """A function from a state to its rates, and each state's monomials."""
    rates = sympy.sympify(f"[{text}]")
    symbols = SYMBOLS[: len(rates)]
    terms = {
        (str(symbol), str(term))
        for symbol, rate in zip(symbols, rates, strict=True)
        for term, coefficient in sympy.expand(rate).as_coefficients_dict().items()
        if coefficient
    }
    function = sympy.lambdify(symbols, rates)
    return lambda x: np.array(function(*x), dtype=float), terms


def flow(name: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    drift, grid = law(FLOWS[name][0])[0], np.arange(0, 200, 0.01)
    path = odeint(lambda x, _: drift(x), FLOWS[name][1], grid)[len(grid) // 4 :]
    power = (np.abs(np.fft.rfft(np.diff(path, axis=0) / path.std(0), axis=0)) ** 2).sum(1)
    period = 1 / np.fft.rfftfreq(len(path) - 1, 0.01)[1:][power[1:].argmax()]
    times = np.sort(rng.uniform(0, period * ROWS / ROWS_A_PERIOD, ROWS))
    states = odeint(lambda x, _: drift(x), rng.choice(path), times, rtol=1e-10, atol=1e-10)
    return times, rng.normal(states, NOISE * states.std(0))


def noisy(name: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    (text, diffusion), states = NOISY[name], []
    drift, gaps = law(text)[0], rng.exponential(GAP, ROWS)
    x = np.ones(len(sympy.sympify(f"[{text}]")))
    for step in gaps / SUBSTEPS:
        for kick in rng.normal(0, diffusion * step**0.5, (SUBSTEPS, len(x))):
            x = x + step / 2 * (drift(x) + drift(x + step * drift(x) + kick)) + kick
        states.append(x)
    return gaps.cumsum(), rng.normal(states, NOISE * np.std(states, 0) if diffusion else 1.0)


def run(name: str, seed: int) -> dict[str, Any]:
    times, values = (flow if name in FLOWS else noisy)(name, np.random.default_rng(seed))
    series = TimeSeries(times, values, value_names=list("xyz"[: values.shape[1]]))
    truth, start = law((FLOWS | NOISY)[name][0])[1], time.process_time()
    model = fit_gpsde(series, progress=False)
    middle = time.process_time()
    formula = find_formula(model, series, progress=False)
    found = {(term.state, term.term) for term in formula.terms}
    return {
        "law": name,
        "seed": seed,
        "exact": found == truth and formula.is_enough,
        "missed": len(truth - found),
        "false": len(found - truth),
        "expected false": sum(1 - term.probability for term in formula.terms),
        "fit seconds": middle - start,
        "formula seconds": time.process_time() - middle,
        "formula": str(formula),
    }


def sums(groups: dict[str, list[dict[str, Any]]]) -> Iterator[dict[str, Any]]:
    for name, rows in groups.items():
        if rows:
            columns = [key for key in rows[0] if key not in ("law", "seed", "formula")]
            yield {"law": name, "runs": len(rows), **{key: sum(row[key] for row in rows) for key in columns}}


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--laws", nargs="+", default=[*FLOWS, *NOISY], choices=[*FLOWS, *NOISY], help="which laws")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2, 3, 4], help="of the data")
    args = parse_args(parser)
    warnings.simplefilter("ignore")
    rows = []
    for seed in args.seeds:
        for name in args.laws:
            rows.append(run(name, seed))
            append_result(args.out / "formulas.jsonl", rows[-1])
    groups = {name: [name] for name in args.laws} | {"all flows": list(FLOWS), "all others": list(NOISY)}
    print_table(sums({key: [row for row in rows if row["law"] in names] for key, names in groups.items()}))
    print(hardware())


if __name__ == "__main__":
    main()
