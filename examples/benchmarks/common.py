"""What the benchmark scripts share: options, result files, tables, scores and a description of the run."""

import argparse
import json
import os
import platform
import resource
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.stats import norm


def make_parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with the options of every benchmark. Add your own, then call :func:`parse_args`."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--data-dir", type=Path, default=Path("data"), help="where data files are kept")
    parser.add_argument("--out", type=Path, default=Path("results"), help="where results are written")
    parser.add_argument("--threads", type=int, default=1, help="threads that torch may use")
    return parser


def parse_args(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Read the command line, set torch's thread count and create the results directory."""
    args = parser.parse_args()
    if args.threads < 1:
        parser.error(f"--threads must be at least 1, got {args.threads}")
    torch.set_num_threads(args.threads)
    args.out.mkdir(parents=True, exist_ok=True)
    return args


def append_result(path: Path, row: Mapping[str, Any]) -> None:
    """Append one JSON line, so that an interrupted run keeps what it has. Arrays and tensors become lists."""
    line = json.dumps(dict(row), default=_plain)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a", encoding="utf-8") as file:
        file.write(line + "\n")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | torch.Tensor):
        return value.tolist()
    raise TypeError(f"Cannot write {value!r} as JSON. Convert it to a number, a string or a list.")


def print_table(rows: Iterable[Mapping[str, Any]]) -> None:
    """Print rows as a Markdown table with a column for each key, and floats to three significant digits."""
    rows = list(rows)
    header = list(dict.fromkeys(key for row in rows for key in row))
    lines = [header, *([_cell(row.get(key, "")) for key in header] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        print("| " + " | ".join(map(str.ljust, line, widths)) + " |", flush=True)


def print_means(rows: Iterable[Mapping[str, Any]], by: tuple[str, ...]) -> None:
    """Print the mean over seeds of every other column, for each combination of the ``by`` columns."""
    groups: dict[tuple[Any, ...], list[Mapping[str, Any]]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in by), []).append(row)
    print_table(
        {
            key: value if key in by else np.mean([row[key] for row in group])
            for key, value in group[0].items()
            if key != "seed"
        }
        for _, group in sorted(groups.items())
    )


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if abs(float(value)) >= 99.95 else f"{value:#.3g}"
    return str(value).replace("|", r"\|")


def hardware() -> str:
    """One line on the processor, the threads in use and the versions, to quote beside a timing."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return (
        f"{next(names, platform.processor() or platform.machine())}, {torch.get_num_threads()} of {cores} "
        f"cores, {platform.system()}, Python {platform.python_version()}, torch {torch.__version__}"
    )


def peak_memory_mb() -> float:
    """The most resident memory this process has held, in MiB. To compare methods, give each a process."""
    status = Path("/proc/self/status")
    # On Linux getrusage carries a parent's peak over into its children, and VmHWM does not.
    for line in status.read_text().splitlines() if status.exists() else []:
        if line.startswith("VmHWM:"):
            return int(line.split()[1]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _at_observed(targets: np.ndarray, *predictions: np.ndarray) -> list[np.ndarray]:
    """The entries whose target is not NaN. A NaN prediction is kept, and so makes the score NaN."""
    arrays = [np.asarray(array, dtype=np.float64) for array in (targets, *predictions)]
    if len({array.shape for array in arrays}) > 1:
        raise ValueError(f"Targets and predictions need one shape, got {[array.shape for array in arrays]}.")
    return [array[~np.isnan(arrays[0])] for array in arrays]


def rmse(targets: np.ndarray, mean: np.ndarray) -> float:
    """The root mean squared error over the targets that are not NaN."""
    targets, mean = _at_observed(targets, mean)
    return float(np.sqrt(np.mean((targets - mean) ** 2)))


def nll(targets: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> float:
    """The mean Gaussian negative log density of the targets that are not NaN."""
    targets, mean, variance = _at_observed(targets, mean, variance)
    return float(-np.mean(norm.logpdf(targets, mean, np.sqrt(variance))))


def coverage(targets: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> float:
    """The fraction of the targets that are not NaN which lie in their central 95% Gaussian interval."""
    targets, mean, variance = _at_observed(targets, mean, variance)
    return float(np.mean(np.heaviside(norm.ppf(0.975) * np.sqrt(variance) - np.abs(targets - mean), 1)))


def scores(targets: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> dict[str, float]:
    """The ``rmse``, ``nll`` and ``coverage`` of one Gaussian forecast."""
    return {
        "rmse": rmse(targets, mean),
        "nll": nll(targets, mean, variance),
        "coverage": coverage(targets, mean, variance),
    }
