"""
``fit_gpsde`` on a corpus of real series, panels and input-output records, each beside a baseline.

Series are scored by CRPS against ARIMA, which takes irregular rows as if they were evenly spaced. Panels are scored
by RMSE against a mean curve, input-output records by RMSE against ARX, and motion capture by MSE against the
training mean. A ratio under 1 is a win. Results are appended to corpus.jsonl. The baselines' scores are kept in
corpus_baselines.jsonl: delete it after changing a baseline, a protocol or a case's data.
"""

import argparse
import json
import math
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from common import append_result, hardware, make_parser, parse_args, print_table
from corpus_cases import CASES, FAMILIES, QUICK, VARIANTS, Case, select
from corpus_summary import summarise
from corpus_tasks import Task

from gpytorch_sde import GPSDE, fit_gpsde


def baseline_score(case: Case, variant: str, seed: int, task: Task, out: Path) -> float:
    """The baseline's score on a task, computed once and then read from the results directory."""
    path = out / "corpus_baselines.jsonl"
    # Dense data, and so its baseline, is the same for every seed.
    key = {"case": case.name, "variant": variant, "seed": None if variant == "dense" else seed}
    if path.exists():
        for entry in map(json.loads, path.read_text(encoding="utf-8").splitlines()):
            if key.items() <= entry.items():
                return entry["score"]
    score = task.baseline()
    if not 0 < score < math.inf:
        raise ArithmeticError(f"The baseline's score is {score}.")
    append_result(path, {**key, "score": score})
    return score


def describe(model: GPSDE) -> str:
    """The number of states, and the model's form if its version has one."""
    if hasattr(model, "form"):
        return f"state_dim={model.state_dim}, {model.form}"
    return f"state_dim={model.state_dim}"


def fit_and_score(task: Task, seed: int, state_dim: int | None = None) -> dict[str, Any]:
    """Fit under the task's options, with ``state_dim`` in place of ``"auto"`` if given, and score the forecasts."""
    options = dict(task.options)
    if state_dim is not None and options["state_dim"] == "auto":
        options["state_dim"] = state_dim
    torch.manual_seed(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.perf_counter()
        model = fit_gpsde(task.train, seed=seed, progress=False, **options)
        seconds = time.perf_counter() - start
        outcome = task.score(model, seed)
    if not math.isfinite(outcome.score):
        raise ArithmeticError(f"The score is {outcome.score}.")
    messages = dict.fromkeys(f"{warning.category.__name__}: {warning.message}" for warning in caught)
    return {**outcome._asdict(), "fit_seconds": seconds, "model": describe(model), "warnings": list(messages)}


def run(case: Case, variant: str, seed: int, args: argparse.Namespace) -> dict[str, Any]:
    """One row of results. If anything raises, the row holds what was known by then, and an ``error``."""
    row: dict[str, Any] = {"case": case.name, "family": case.family, "split": case.split, "core": case.core}
    row.update(variant=variant, seed=seed)
    try:
        task = case.load(variant, seed, args.data_dir)
        if args.auto:
            task = replace(task, options={**task.options, "state_dim": "auto"})
        row.update(metric=task.metric, rows=task.rows, baseline=baseline_score(case, variant, seed, task, args.out))
        if not args.baselines_only:
            row.update(fit_and_score(task, seed, args.state_dim))
            row["ratio"] = row["score"] / row["baseline"]
    except Exception as error:
        row["error"] = f"{type(error).__name__}: {error}"
    return row


def show(row: dict[str, Any]) -> str:
    """A row as one line of text."""
    label = f"{row['case']:<16}{row['family']:<8}{row['split']:<12}{row['variant']:<11}seed {row['seed']}"
    if "error" in row:
        return f"{label}  FAILED {row['error']}"
    if "score" not in row:
        return f"{label}  baseline {row['metric']} {row['baseline']:.4g}"
    parts = [
        f"ratio {row['ratio']:.2f}",
        f"{row['metric']} {row['score']:.4g} / {row['baseline']:.4g}",
        f"coverage {row['coverage']:.0%}",
    ]
    if row["family"] == "panels":
        parts.append(f"below zero {row['below_zero']:.0%}")
    parts += [f"{row['rows']} rows", f"{row['fit_seconds']:.1f} + {row['forecast_seconds']:.1f} s", row["model"]]
    if row["warnings"]:
        parts.append(f"warnings: {len(row['warnings'])}")
    return "  ".join([label, *parts])


def plan(args: argparse.Namespace) -> Iterator[tuple[Case, str, int]]:
    """The case, variant and seed of each run. Seeds go last to change, so that a run cut short has met every case."""
    names, seeds = args.cases, args.seeds
    if args.quick:
        names, seeds = names or QUICK, seeds[:1]
    for seed in seeds:
        for case in select(args.split, args.families, names):
            for variant in case.variants:
                if args.quick and case.family == "records" and variant != "dense":
                    continue
                if variant in args.variants:
                    yield case, variant, seed


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--split", default="all", choices=["development", "held_out", "all"], help="which cases")
    parser.add_argument("--families", nargs="+", default=FAMILIES, choices=FAMILIES, help="which families")
    parser.add_argument("--cases", nargs="+", choices=CASES, metavar="CASE", help="silverbox runs only if named")
    parser.add_argument("--variants", nargs="+", default=list(VARIANTS), choices=VARIANTS, help="the rows removed")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2], help="of the removal, fit and forecasts")
    parser.add_argument("--quick", action="store_true", help="one seed, and a few development cases of each family")
    parser.add_argument("--state-dim", type=int, help='the number of states where the protocol says "auto"')
    parser.add_argument("--auto", action="store_true", help='"auto" where the protocol has a number of states')
    parser.add_argument("--baselines-only", action="store_true", help="compute the baselines' scores, and fit nothing")
    args = parse_args(parser)
    runs = list(plan(args))
    if not runs:
        parser.error("no case is in all of --split, --families, --cases and --variants; widen one of them")

    rows = []
    for case, variant, seed in runs:
        rows.append(run(case, variant, seed, args))
        print(show(rows[-1]), flush=True)
        if not args.baselines_only:
            append_result(args.out / "corpus.jsonl", rows[-1])
    if not args.baselines_only:
        print_table(summarise(rows))
        print(hardware())


if __name__ == "__main__":
    main()
