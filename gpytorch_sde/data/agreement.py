"""What records must have in common to be modelled together."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .record import Record

_REMEDIES = {
    "the number of observed channels": "fill a channel that a record lacks with NaN",
    "the number of kinds of impulse": "give amounts of 0 for a kind that a record lacks",
}


def check_agreement(records: Sequence[Record]) -> None:
    """Refuse records that cannot describe the same system."""
    seen: dict[str, tuple[str, Any]] = {}
    for i, record in enumerate(records):
        label = f"{i}" if record.name is None else f"{i} ({record.name!r})"
        for aspect, own in _form(record).items():
            if own is None:
                continue
            first_label, first = seen.setdefault(aspect, (label, own))
            if own == first:
                continue
            remedy = _REMEDIES.get(aspect, "give all records the same form")
            if isinstance(own, tuple) and set(own) == set(first):
                remedy = "put the columns in the same order"
            raise ValueError(
                f"Record {label} disagrees with record {first_label} in {aspect}: {own} against {first}; {remedy}."
            )


def _form(record: Record) -> dict[str, Any]:
    """The aspects that records must share. An aspect that is None agrees with anything."""
    noise = "none"
    if record.noise is not None:
        noise = "variances" if record.noise.dim() == 2 else "covariances"
    return {
        "the number of observed channels": record.obs_dim,
        "the number of controls": record.control_dim,
        "the number of kinds of impulse": None if record.impulses is None else record.impulse_dim,
        "value names": record.value_names,
        "control names": record.control_names,
        "impulse names": record.impulse_names,
        "known noise": noise,
        "the kind of time": "numbers" if record.axis.kind == "number" else "clock time",
    }
