"""Read dates from text, when the text allows only one reading."""

from __future__ import annotations

import re
from datetime import datetime, timedelta, timezone, tzinfo
from typing import NamedTuple

from .zones import whole_zone

BILLION = 10**9

_ISO = re.compile(
    r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)(?P<clock>[T\s].*)?|"
    r"(?P<month_only>\d{4}-\d\d)"
)
_DAY_AND_MONTH = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})([T\s,].*)?")
_NAMED_MONTH = re.compile(r"(?:(\d\d?)\.?[-\s]+([a-z]{3,})\.?|([a-z]{3,})\.?\s+(\d\d?)),?[-\s]+(\d{4})(.*)", re.I)
_CLOCK = re.compile(
    r"[T\s,]+(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?\s*([ap]m)?\s*(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?", re.I
)
_DURATION = re.compile(r"(-?\d+) days?(?:,? \+?(\d\d?):(\d\d):(\d\d)(?:\.(\d{1,9}))?)?")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)


class Instant(NamedTuple):
    """One clock time: nanoseconds since 1970 (in UTC if zoned), or the length of a duration."""

    nanoseconds: int
    kind: str = "datetime"
    zone: tzinfo | None = None


def duration_nanoseconds(duration: timedelta) -> int:
    """The exact length of a Python or pandas duration."""
    seconds = duration.days * 86400 + duration.seconds
    return seconds * BILLION + duration.microseconds * 1000 + getattr(duration, "nanoseconds", 0)


def instant_of(moment: datetime) -> Instant:
    """A Python datetime or pandas timestamp as an :class:`Instant`."""
    clock = moment.hour * 3600 + moment.minute * 60 + moment.second
    seconds = (moment.toordinal() - datetime(1970, 1, 1).toordinal()) * 86400 + clock
    nanoseconds = seconds * BILLION + moment.microsecond * 1000 + getattr(moment, "nanosecond", 0)
    offset = moment.utcoffset()
    if offset is None:
        return Instant(nanoseconds)
    return Instant(nanoseconds - duration_nanoseconds(offset), zone=whole_zone(moment.tzinfo))


def _fraction(digits: str | None) -> int:
    """The nanoseconds that the digits after a decimal mark stand for."""
    return int((digits or "").ljust(9, "0"))


def _zone(text: str | None) -> tzinfo | None:
    if text is None:
        return None
    if text[0] not in "+-":
        return timezone.utc
    offset = timedelta(hours=int(text[1:3]), minutes=int(text[3:].lstrip(":") or 0))
    return timezone(-offset if text[0] == "-" else offset)


def _instant(year: str, month: str | int, day: str | int, clock: str | None) -> Instant | None:
    """The instant with these fields, or None if the calendar or the clock has no such thing."""
    parts = _CLOCK.fullmatch(clock or " 0:00")
    if parts is None:
        return None
    hour, half = int(parts[1]), parts[5]
    if half:
        if not 1 <= hour <= 12:
            return None
        if hour == 12:
            hour = 0
        if half.lower() == "pm":
            hour += 12
    try:
        moment = datetime(
            int(year), int(month), int(day), hour, int(parts[2]), int(parts[3] or 0), tzinfo=_zone(parts[6])
        )
    except ValueError:
        return None
    whole = instant_of(moment)
    return whole._replace(nanoseconds=whole.nanoseconds + _fraction(parts[4]))


def _reading(text: str, day_first: bool) -> Instant | None:
    """The date or duration that ``text`` spells, or None. ``day_first`` decides forms such as 01/02/2024."""
    if found := _ISO.fullmatch(text):
        if found["month_only"]:
            return _instant(text[:4], text[5:], 1, None)
        return _instant(found["year"], found["month"], found["day"], found["clock"])
    if found := _DAY_AND_MONTH.fullmatch(text):
        day, month = (found[1], found[3]) if day_first else (found[3], found[1])
        return _instant(found[4], month, day, found[5])
    if found := _NAMED_MONTH.fullmatch(text):
        word = (found[2] or found[3]).lower()
        number = next((i + 1 for i, name in enumerate(_MONTHS) if name.startswith(word)), 0)
        return _instant(found[5], number, found[1] or found[4], found[6])
    if found := _DURATION.fullmatch(text):
        days, hours, minutes, seconds = (int(part or 0) for part in found.groups()[:4])
        seconds += 86400 * days + 3600 * hours + 60 * minutes
        return Instant(seconds * BILLION + _fraction(found[5]), "timedelta")
    return None


def read_dates(texts: dict[int, str], what: str) -> dict[int, Instant]:
    """
    Read a column of dates or durations. Day and month order is settled by the whole column, never by row.

    :param texts: The text of each row that has any, by row number.
    :param what: What to call the column in errors.
    """
    day_first = {row: _reading(text, True) for row, text in texts.items()}
    month_first = {
        row: _reading(text, False) if _DAY_AND_MONTH.fullmatch(text) else day_first[row] for row, text in texts.items()
    }
    for row, text in texts.items():
        if day_first[row] is None and month_first[row] is None:
            raise ValueError(
                f"{what}: {text!r} in row {row} is neither a number nor a date with one reading; correct it, "
                "pass time_format= (such as '%d/%m/%y %H:%M') to TimeSeries.from_frame, or convert the "
                "column with pandas.to_datetime or pandas.to_timedelta."
            )
    complete = [reading for reading in (day_first, month_first) if None not in reading.values()]
    if not complete:
        rows = [next(row for row in texts if reading[row] is None) for reading in (month_first, day_first)]
        raise ValueError(
            f"{what}: {texts[rows[0]]!r} in row {rows[0]} has the day first but {texts[rows[1]]!r} in row "
            f"{rows[1]} has the month first; write all dates one way."
        )
    if complete[0] != complete[-1]:
        row = next(row for row in texts if day_first[row] != month_first[row])
        raise ValueError(
            f"{what}: {texts[row]!r} in row {row} is ambiguous, as the day or the month may come first; pass "
            "time_format= (such as '%d/%m/%Y' or '%m/%d/%Y') to TimeSeries.from_frame, or write YYYY-MM-DD."
        )
    return {row: instant for row, instant in complete[0].items() if instant is not None}
