"""The table that sums up a run of the corpus."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from corpus_cases import FAMILIES, VARIANTS

Row = Mapping[str, Any]


def _seconds(row: Row) -> float:
    return row["fit_seconds"] + row["forecast_seconds"]


def _cost(row: Row) -> float:
    return _seconds(row) / row["rows"]


def _succeeded(rows: Sequence[Row]) -> list[Row]:
    return [row for row in rows if "error" not in row]


def _statistics(rows: Sequence[Row], family: Sequence[Row]) -> dict[str, Any]:
    """Over the runs that succeeded. The others are only counted."""
    done = _succeeded(rows)
    counts = {"runs": len(rows), "failed": len(rows) - len(done)}
    if not done:
        return counts
    worst, dearest = max(done, key=lambda row: row["ratio"]), max(done, key=_cost)
    targets = [row["targets"] for row in done]
    statistics = {
        **counts,
        "geometric mean": float(np.exp(np.mean(np.log([row["ratio"] for row in done])))),
        "worst": worst["ratio"],
        "worst case": worst["case"],
        "coverage": float(np.average([row["coverage"] for row in done], weights=targets)),
        "coverage by run": float(np.mean([row["coverage"] for row in done])),
        "seconds": sum(map(_seconds, done)),
        "worst cost": _cost(dearest) / float(np.median([_cost(row) for row in _succeeded(family)])),
        "dearest case": dearest["case"],
    }
    if worst["family"] == "panels":
        statistics["below zero"] = float(np.average([row["below_zero"] for row in done], weights=targets))
    return statistics


def summarise(rows: Sequence[Row]) -> list[dict[str, Any]]:
    """
    A line for each family's core cases, for each of its splits, and for each of their variants.

    The core cases are among the development cases. A run is one case, variant and seed. ``coverage`` pools all
    targets, so that long records count for more, and ``coverage by run`` weighs the runs equally. ``worst cost``
    is the most seconds of fit and forecasts per training row, over the median of the family's runs.
    """
    lines = []
    for name in FAMILIES:
        family = [row for row in rows if row["family"] == name]
        subsets = {"core": [row for row in family if row["core"]]}
        for split in ("development", "held_out"):
            subsets[split] = [row for row in family if row["split"] == split]
        for subset, members in subsets.items():
            variants = [variant for variant in VARIANTS if any(row["variant"] == variant for row in members)]
            groups = {variant: [row for row in members if row["variant"] == variant] for variant in variants}
            if len(groups) > 1:
                groups = {"all": members, **groups}
            for variant, group in groups.items():
                lines.append({"family": name, "cases": subset, "variant": variant, **_statistics(group, family)})
    return lines
