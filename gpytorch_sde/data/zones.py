"""Time zones: their names, and what their clocks show."""

from __future__ import annotations

import sys
from datetime import datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

from torch import Tensor

_OFFSET_BUCKET = 900  # seconds; clocks change only at whole quarters of an hour


def whole_zone(zone: tzinfo | None) -> tzinfo | None:
    """The zone itself, where pytz gives each timestamp one that stands for its season."""
    name = getattr(zone, "zone", None)
    return sys.modules["pytz"].timezone(name) if name and hasattr(zone, "localize") else zone


def zone_name(zone: tzinfo) -> str | None:
    """A name such as ``Europe/Paris``, a fixed offset such as ``+10:00``, or None for a zone that has neither."""
    if (offset := zone.utcoffset(None)) is not None:
        hours, minutes = divmod(abs(int(offset.total_seconds())) // 60, 60)
        return f"{'-' if offset < timedelta() else '+'}{hours:02}:{minutes:02}"
    return getattr(zone, "key", None) or getattr(zone, "zone", None)


def is_fixed_offset(name: str | None) -> bool:
    return name is not None and name[0] in "+-"


def zone_called(name: str) -> tzinfo:
    """The inverse of :func:`zone_name`."""
    zone = datetime.strptime(name, "%z").tzinfo if is_fixed_offset(name) else ZoneInfo(name)
    assert zone is not None
    return zone


def wall_clock(seconds: Tensor, zone: tzinfo) -> Tensor:
    """Seconds since 1970 in UTC, as the clocks of a time zone show them."""
    buckets, index = (seconds / _OFFSET_BUCKET).floor().unique(return_inverse=True)
    epoch = datetime.fromtimestamp(0, zone)
    local = (
        zone.fromutc(epoch.replace(1970, 1, 1, 0, 0) + timedelta(seconds=_OFFSET_BUCKET * b)) for b in buckets.tolist()
    )
    return seconds + seconds.new_tensor([(time.utcoffset() or timedelta()).total_seconds() for time in local])[index]
