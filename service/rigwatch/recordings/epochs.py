"""Dates as counts since some epoch. Files and feeds tell them by their size in the same way."""

import re
import warnings
from dataclasses import dataclass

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

_SINCE = re.compile(r"\s*(?P<unit>[a-zµ]+?)s?\s+since\s+(?P<origin>\d.*)", re.IGNORECASE)
# cftime passes over what it cannot parse, such as the offset -6:00, so it is given a tidy date.
_ORIGIN = re.compile(
    r"(?P<year>\d{1,4})(?:-(?P<month>\d\d?)(?:-(?P<day>\d\d?))?)?"
    r"(?:[ T]+(?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(?:Z|UTC|GMT)?\s*(?:(?P<sign>[+-]|(?<= ))(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?\s*",
    re.IGNORECASE,
)
_UNITS_S = {
    spelling: size_s
    for spellings, size_s in (
        ("week", 604800.0),
        ("day d", 86400.0),
        ("hour hr h", 3600.0),
        ("minute min", 60.0),
        ("second sec s", 1.0),
        ("millisecond millisec msec m", 1e-3),
        ("microsecond microsec usec u µ", 1e-6),
        ("nanosecond nanosec nsec n", 1e-9),
    )
    for spelling in spellings.split()
}
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian", "julian")


def epoch_by_size(count: float) -> str | None:
    return next((name for name, e in EPOCHS.items() if e.low < count < e.high), None)


def counted_since(unit: str, calendar: str = "") -> tuple[float, float] | None:
    """For a unit such as `hours since 2024-01-31`: its length, and its origin in epoch time, s."""
    found = _SINCE.fullmatch(unit[:100])
    if found is None:
        return None
    calendar = calendar.casefold() or "standard"
    size_s, origin = _UNITS_S.get(found["unit"].casefold()), _ORIGIN.fullmatch(found["origin"])
    day_s = _day_start_s(origin, calendar) if origin and calendar in _REAL_CALENDARS else None
    if not size_s or not origin or day_s is None:
        raise InputError(
            f"A time in '{unit}' by the {calendar} calendar gives no real dates. Save it in "
            "seconds, hours or days since a date such as 2024-01-31, by the standard calendar."
        )
    parts = (float(origin[key] or 0) for key in ("hour", "minute", "second"))
    clock_s = sum(part * size for part, size in zip(parts, (3600, 60, 1), strict=True))
    offset_s = 3600 * int(origin["hours"] or 0) + 60 * int(origin["minutes"] or 0)
    return size_s, day_s + clock_s - (-offset_s if origin["sign"] == "-" else offset_s)


def _day_start_s(origin: re.Match[str], calendar: str) -> float | None:
    with warnings.catch_warnings(action="ignore"):
        import cftime

        try:
            year, month, day = (int(origin[key] or 1) for key in ("year", "month", "day"))
            days = cftime.datetime(year, month, day, calendar=calendar).toordinal()
        except ValueError:
            return None
        return 86400.0 * int(days - cftime.datetime(1970, 1, 1, calendar="standard").toordinal())
