"""Columns that hold a date alone or a time of day alone, and the stamps that they make together."""

import re

import numpy as np

from rigwatch.recordings import dates
from rigwatch.recordings.dates import DAY_S
from rigwatch.recordings.names import letters
from rigwatch.recordings.table import Column, Texts

SPREADSHEET_DAYS, SPREADSHEET_1970 = (32874, 60000), 25569  # the first are 1990 and 2064
_MIDNIGHT = re.compile(
    r"[T ]+(?:0?0:00(?::00(?:[.,]0+)?)?(?:Z|\+00:?00)?|12:00(?::00)? ?AM)$", re.IGNORECASE
)


def example_stamp(column: Column) -> str:
    """Return one of a column's dates or times of day, or "" if it holds something else."""
    if column.texts is None:
        return ""
    words = column.texts[column.words]
    sample = words[:: max(len(words) // 20, 1)]
    stamps = [cell for cell in sample if dates.is_stamp(cell)]
    mostly_words = 2 * len(words) > np.isfinite(column.numbers).sum()
    return stamps[0] if stamps and mostly_words and 2 * len(stamps) >= len(sample) else ""


def holds_times_of_day(column: Column) -> bool:
    return bool(example := example_stamp(column)) and not dates.has_date(example)


def is_date_name(name: str) -> bool:
    return bool(re.search("date|datum|day", letters(name))) and "time" not in letters(name)


def holds_days(column: Column) -> bool:
    """Whether it holds dates alone. If it is called so, they may be stored as their midnights."""
    if column.clock in ("utc", "local"):
        return is_date_name(column.name) and not (column.numbers % DAY_S > 0).any()
    if not (example := example_stamp(column)):
        return is_day_digits(column) or _is_day_count(column)
    if dates.has_time(example) and is_date_name(column.name):
        return not any(map(dates.has_time, set(days_of(column))))
    return not dates.has_time(example)


def is_day_digits(column: Column) -> bool:
    in_range = (column.numbers > 1.97e7) & (column.numbers < 2.1e7)
    return letters(column.name) in ("date", "datum") and bool(in_range.any())


def _is_day_count(column: Column) -> bool:
    """As a spreadsheet saves a date that has lost its format."""
    numbers = column.numbers[~np.isnan(column.numbers)]
    fit = (
        (numbers > SPREADSHEET_DAYS[0])
        & (numbers < SPREADSHEET_DAYS[1])
        & (numbers == numbers.round())
    )
    return is_date_name(column.name) and len(numbers) > 0 and bool(fit.all())


def days_of(column: Column) -> Texts:
    if _is_day_count(column):
        column = Column("", "", (column.numbers - SPREADSHEET_1970) * DAY_S, clock="local")
    if column.clock in ("utc", "local"):
        days = (column.numbers // DAY_S).astype("timedelta64[D]") + np.datetime64("1970-01-01")
        return np.where(np.isnat(days), "", days.astype(str)).astype(object)
    labels = column.labels()
    spelt = {label: _MIDNIGHT.sub("", label) for label in set(labels)}
    return np.array([spelt[label] for label in labels], dtype=object)


def with_days(days: Column, hours: Column) -> Texts:
    """Each row's date and time of day in one text, or "" where it lacks either."""
    first, second = days_of(days), hours.labels()
    return np.where((first == "") | (second == ""), "", first + " " + second)
