"""Dates as counts since some epoch. Files and feeds tell them by their size in the same way."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from rigwatch.errors import InputError


@dataclass(frozen=True)
class Epoch:
    per_second: float
    to_1970_s: float
    low: float  # its count from about 1990 to 2060. No run's clock reads this high
    high: float
    meaning: str


LABVIEW_TO_1970_S = 2_082_844_800
EPOCHS = {  # the first that fits holds
    "labview": Epoch(1, LABVIEW_TO_1970_S, 3e9, 4.3e9, "seconds since 1904, as LabVIEW counts"),
    "ms": Epoch(1e3, 0, 6e11, 3e12, "milliseconds since 1970"),
    "us": Epoch(1e6, 0, 6e14, 3e15, "microseconds since 1970"),
    "filetime": Epoch(
        1e7, 11_644_473_600, 1.23e17, 1.45e17, "100 ns since 1601, as Windows counts"
    ),
    "ticks": Epoch(1e7, 62_135_596_800, 6.33e17, 6.5e17, "100 ns since the year 1, as .NET counts"),
    "ns": Epoch(1e9, 0, 6e17, 3e18, "nanoseconds since 1970"),
}

_SINCE = re.compile(
    r"\s*(?P<unit>[a-z]+?)s?\s+since\s+(?P<year>\d{1,4})-(?P<month>\d\d?)-(?P<day>\d\d?)"
    r"(?:[ T]+(?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(?:Z|UTC|GMT)?\s*(?:(?P<sign>[+-]?)(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?\s*",
    re.IGNORECASE,
)
_UNITS_S = {"day": 86400.0, "d": 86400.0, "hour": 3600.0, "hr": 3600.0, "h": 3600.0}
_UNITS_S |= {"minute": 60.0, "min": 60.0, "second": 1.0, "sec": 1.0, "s": 1.0}
_UNITS_S |= {"millisecond": 1e-3, "m": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9}
_JULIAN_YEAR_1_S = 2 * 86400.0  # CF's standard calendar is the Julian one before 1582


def epoch_by_size(count: float) -> str | None:
    return next((name for name, e in EPOCHS.items() if e.low < count < e.high), None)


def counted_since(unit: str, calendar: str = "") -> tuple[float, float] | None:
    """For a unit such as `hours since 2024-01-31`: its length, and its origin in epoch time, s."""
    found = _SINCE.fullmatch(unit[:100])
    if found is None:
        return None
    calendar = calendar.casefold() or "standard"
    size_s = _UNITS_S.get(found["unit"].casefold())
    try:
        start = datetime(*(int(found[key]) for key in ("year", "month", "day")), tzinfo=UTC)  # type: ignore[misc,arg-type]
    except ValueError:
        size_s = None
    is_julian = start.year < 1583 and calendar != "proleptic_gregorian" if size_s else False
    if (
        not size_s
        or not calendar.endswith(("standard", "gregorian"))
        or (is_julian and start.year > 1)
    ):
        raise InputError(
            f"A time in '{unit}' by the {calendar} calendar gives no real dates. Save it in "
            "seconds, hours or days since a date after 1582, by the standard calendar."
        )
    parts = (float(found[key] or 0) for key in ("hour", "minute", "second"))
    clock_s = sum(part * size for part, size in zip(parts, (3600, 60, 1), strict=True))
    offset = timedelta(hours=int(found["hours"] or 0), minutes=int(found["minutes"] or 0))
    offset_s = offset.total_seconds() * (-1 if found["sign"] == "-" else 1)
    return size_s, start.timestamp() + clock_s - offset_s - _JULIAN_YEAR_1_S * is_julian
