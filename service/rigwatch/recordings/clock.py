"""Which columns hold a file's time, and what they mean in seconds."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from rigwatch.dsp.rate import measured_rate_hz
from rigwatch.errors import InputError
from rigwatch.recordings import dates
from rigwatch.recordings._split_stamps import (
    SPREADSHEET_1970,
    SPREADSHEET_DAYS,
    example_stamp,
    holds_days,
    holds_times_of_day,
    is_day_digits,
    with_days,
)
from rigwatch.recordings.cells import parse_number
from rigwatch.recordings.dates import DAY_S, Stamps
from rigwatch.recordings.epochs import EPOCHS
from rigwatch.recordings.names import (
    TIME_UNITS_S,
    is_short_time_name,
    is_time_name,
    letters,
    time_unit_of,
)
from rigwatch.recordings.options import DEFAULT_OPTIONS, ReadOptions
from rigwatch.recordings.survey import UNNAMED
from rigwatch.recordings.table import Column, Table
from rigwatch.recordings.zones import utc_offsets
from rigwatch.samples import EARLIEST_EPOCH_S, Floats

_UTC = re.compile(r"(?:UTC|GMT)(?! ?[+-])", re.IGNORECASE)
_SECONDS_IN = {unit: size_s for unit, size_s in TIME_UNITS_S.items() if size_s > 1}
_DAYS_TO_1970 = {"excel": SPREADSHEET_1970, "matlab": 719529}
_DATE_RANGES = (
    *((unit, epoch.low, epoch.high, epoch.meaning) for unit, epoch in EPOCHS.items()),
    ("digits", 1.97e13, 2.1e13, "dates written as YYYYMMDDhhmmss"),
    ("minute digits", 1.97e11, 2.1e11, "dates written as YYYYMMDDhhmm"),
)
# A run's clock may well read this high, so these need more: a column that is called a date,
# or a step that is a usual logging interval if it is in days.
_LOGGING_INTERVALS_S = (1, 2, 5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1800, 3600)
_DAY_RANGES = (
    ("excel", *SPREADSHEET_DAYS, "days since 1900, as spreadsheets count"),
    ("matlab", 726834, 754000, "days since the year 0, as MATLAB counts"),
    ("day digits", 1.97e7, 2.1e7, "dates written as YYYYMMDD"),
)
_FASTEST_HZ = 5e5
_MILLISECOND_NAMES = ("ms", "msec", "millis", "millitm", "millisecond", "milliseconds")
_PART_NAMES = (
    ("year", "yyyy", "yy", "yr"),
    ("month", "mm", "mo"),
    ("day", "dd", "dy"),
    ("hour", "hh", "hr"),
    ("minute", "mm", "min", "mn"),
    ("second", "ss", "sec"),
)


@dataclass(frozen=True)
class Clock:
    """How to get times from each block of one file."""

    columns: tuple[int, ...]
    unit: str  # a time_unit; or "digits", "parts", "dates", "time of day" or "rows"
    date_order: str | None = None
    rate_hz: float = 1.0
    milliseconds: int | None = None  # a column that holds those of the dates

    @property
    def positions(self) -> tuple[int, ...]:
        return self.columns if self.milliseconds is None else (*self.columns, self.milliseconds)

    def read(self, block: Table, first_row: int = 0) -> Stamps:
        columns = [block.columns[position] for position in self.columns]
        if self.unit in ("dates", "time of day"):
            stamps = dates.parse_stamps(_spelt(columns), self.date_order)
            said_utc = any(_UTC.search(f"{column.name} {column.unit}") for column in columns)
            seconds = stamps.seconds
            if self.milliseconds is not None:
                seconds = seconds + np.nan_to_num(block.columns[self.milliseconds].numbers) / 1e3
            return Stamps(seconds, stamps.local & (not said_utc))
        if self.unit == "rows":
            seconds, local = (first_row + np.arange(block.rows)) / self.rate_hz, False
        elif self.unit == "parts":
            seconds = _from_parts([column.numbers for column in columns])
            local = columns[0].clock != "utc"
        else:
            with np.errstate(over="ignore", invalid="ignore"):
                seconds, local = _from_numbers(columns[0].numbers, self.unit)
            local |= columns[0].clock == "local"
        return Stamps(np.where(np.abs(seconds) < 1e19, seconds, np.nan), np.full(block.rows, local))


def find_clock(blocks: Iterable[Table], options: ReadOptions, notes: list[str]) -> Clock | None:
    """Return a file's clock, or None if it has none. `blocks` may be gone through twice."""
    block = next(iter(blocks))
    positions = _named_columns(block, options) if options.time_column else _likely_columns(block)
    is_told = options.time_column or options.rate_hz or block.rate_hz
    if not positions and not is_told and _is_unnamed_clock(block):
        positions = (0,)
        notes.append(
            "The first column rises evenly, so it was taken for the time, in "
            f"{options.time_unit or time_unit_of('', block.columns[0].unit) or 'seconds'}. If it "
            "is a channel, give the rate with --read rate_hz=HZ."
        )
    if not positions:
        rate_hz = options.rate_hz or block.rate_hz
        if rate_hz and not options.rate_hz:
            notes.append(f"The rate, {rate_hz:g} Hz, was taken from the file's header.")
        return Clock((), "rows", rate_hz=rate_hz) if rate_hz else None
    columns = [block.columns[position] for position in positions]
    if options.rate_hz:
        notes.append(
            f"The time comes from '{columns[0].name}', not from rate_hz. "
            "To count rows instead, add --read time_column=none."
        )
    if len(columns) > 2 and not (len(columns) == 4 and holds_times_of_day(columns[3])):
        return Clock(positions, "parts")
    if not any(map(example_stamp, columns)):
        return Clock(positions[:1], _numeric_unit(block.name, columns[0], options, notes))
    example = next(filter(dates.is_stamp, _spelt(columns)), "")
    milliseconds = None if options.time_column else _milliseconds(block, columns, notes)
    if not dates.has_date(example):
        return Clock(positions, "time of day", milliseconds=milliseconds)
    clock = Clock(positions, "dates", options.date_order, milliseconds=milliseconds)
    if options.date_order is None and dates.possible_orders(example):
        return replace(clock, date_order=_settle_order(blocks, clock, example, notes))
    return clock


def _is_unnamed_clock(block: Table) -> bool:
    """Small whole numbers may count rows, or any unit, so they are left for the user to name."""
    column = block.columns[0]
    numbers, has_unit = column.numbers, time_unit_of("", column.unit) is not None
    if len(block.columns) < 2 or len(numbers) < 4 or not np.isfinite(numbers).all():
        return False
    is_counted = (numbers == np.round(numbers)).all() and numbers[0] < EARLIEST_EPOCH_S
    if not has_unit and (column.name != UNNAMED.format(1) or is_counted):
        return False
    with np.errstate(all="ignore"):
        steps = np.diff(numbers)
        # Rounding makes the steps uneven, but only many rows tell that from a slow rise.
        is_even = np.abs(steps / np.median(steps) - 1) < (0.35 if len(steps) > 20 else 0.02)
    return bool((steps > 0).all() and is_even.mean() > 0.85)


def _milliseconds(block: Table, stamps: list[Column], notes: list[str]) -> int | None:
    named = (at for at, name in enumerate(block.names) if letters(name) in _MILLISECOND_NAMES)
    if (at := next(named, None)) is None:
        return None
    numbers, seconds = block.columns[at].numbers, dates.parse_stamps(_spelt(stamps), None).seconds
    is_part = (np.isin(numbers, np.arange(1000)) | np.isnan(numbers)).all()
    shared = np.diff(seconds) == 0
    if not is_part or (seconds % 1 > 0).any() or (np.diff(numbers)[shared] < 0).any():
        return None
    if not shared.any():  # then it may as well be a duration that was measured
        return None
    notes.append(f"'{block.names[at]}' was read as the milliseconds of the time.")
    return at


def _named_columns(block: Table, options: ReadOptions) -> tuple[int, ...]:
    wanted = options.time_column or ""
    if block.find(wanted) is not None:
        return (block.index(wanted),)
    if wanted.casefold() == "none":
        return ()
    return tuple(block.index(name.strip()) for name in wanted.split(",")[: len(_PART_NAMES)])


def _likely_columns(block: Table) -> tuple[int, ...]:
    if parts := _part_columns(block):
        return parts
    columns = dict(enumerate(block.columns))
    examples = {at: cell for at, column in columns.items() if (cell := example_stamp(column))}
    hours = [at for at, cell in examples.items() if not dates.has_date(cell)]
    days = [at for at, column in columns.items() if hours and holds_days(column)]
    stamped = [at for at, column in columns.items() if at in examples or column.clock]
    if any(at not in (*days, *hours) for at in stamped):  # whole stamps come before midnights
        days = [
            at for at in days if not (columns[at].clock or dates.has_time(examples.get(at, "")))
        ]
    if days and hours:
        return days[0], hours[0]
    stamped.sort(key=lambda at: not is_time_name(columns[at].name))
    counting = [at for at, column in columns.items() if at not in stamped and _counts_time(column)]
    counting.sort(key=lambda at: (not is_time_name(columns[at].name), is_day_digits(columns[at])))
    if (
        stamped and counting and _is_fine_clock(columns[counting[0]])
    ):  # the finer of the two, such as a run's clock beside whole seconds
        both = sorted([stamped[0], counting[0]])
        return (max(both, key=lambda at: len(set(columns[at].labels()))),)
    return tuple((stamped or counting)[:1])


def _is_fine_clock(column: Column) -> bool:
    """Whether a column could refine a date, unlike a machine's count of operating hours."""
    never_back = not (column.numbers[1:] < column.numbers[:-1]).any()
    return never_back and time_unit_of(column.name, column.unit) not in _SECONDS_IN


def _part_columns(block: Table) -> tuple[int, ...]:
    """Return the columns of year, month, day and so on, if they stand side by side."""
    names = [letters(name) for name in block.names]
    timed = [at for at, name in enumerate(block.names) if is_time_name(name)]
    has_time_of_day = len(timed) == 1 and holds_times_of_day(block.columns[timed[0]])
    for start in range(len(names)):
        count = 0
        for name, spellings in zip(names[start : start + 6], _PART_NAMES, strict=False):
            if name not in spellings:
                break
            count += 1
        if count >= 3 and (not timed or has_time_of_day):
            parts = tuple(range(start, start + count))
            has_minutes = count >= 5
            return (*parts[:3], timed[0]) if timed and not has_minutes else parts
    return ()


def _counts_time(column: Column) -> bool:
    numbers = column.numbers[np.isfinite(column.numbers)]
    if is_time_name(column.name):
        return len(numbers) > 0 or column.texts is not None
    if column.unit and column.name.casefold().startswith(("time ", "zeit ")):
        return time_unit_of(column.name, column.unit) == "s"  # "Time 1 - default sample rate"
    if not is_short_time_name(column.name) or not len(numbers):
        return False
    if column.unit:
        return time_unit_of(column.name, column.unit) is not None
    rises, falls = (numbers[1:] > numbers[:-1]).sum(), (numbers[1:] < numbers[:-1]).sum()
    if column.name == "T":  # a temperature too may rise all the time, but not evenly
        with np.errstate(all="ignore"):
            steps = np.diff(numbers)
            return bool(rises and np.mean(np.abs(steps / np.median(steps) - 1) < 0.01) > 0.9)
    return bool(min(rises, falls) <= 0.2 * max(rises, falls))


def _spelt(columns: list[Column]) -> list[str]:
    if len(columns) == 4:  # the year, the month, the day and the time of day
        midnights_s = _from_parts([column.numbers for column in columns[:3]])
        columns = [Column("", "", midnights_s, clock="local"), columns[3]]
    return list(columns[0].labels() if len(columns) == 1 else with_days(*columns))


def _numeric_unit(file: str, column: Column, options: ReadOptions, notes: list[str]) -> str:
    numbers = column.numbers[np.isfinite(column.numbers)]
    if column.words.sum() > len(numbers) and not len(numbers):
        raise InputError(
            f"{file}: the time column '{column.name}' holds '{column.labels()[column.words][0]}', "
            "which is neither a number nor a known way to write a date. Save dates like "
            "2024-01-31 13:45:00, or name another column with --read time_column=NAME."
        )
    if options.time_unit:
        return options.time_unit
    if column.clock or not len(numbers):
        return "s"
    declared = time_unit_of(column.name, column.unit)
    typical = np.quantile(numbers, 0.5, method="lower")
    step = _typical_step(numbers)
    in_days = any(word in column.name.casefold() for word in ("date", "datum")) or any(
        math.isclose(step * DAY_S, usual_s, rel_tol=0.002) for usual_s in _LOGGING_INTERVALS_S
    )
    # A DAQ's rate is a plain number, so it shows the unit where only days make it one.
    per_unit = measured_rate_hz(numbers) or 1.0
    in_days |= per_unit > _FASTEST_HZ or (
        per_unit > DAY_S / 10 and _is_plain(per_unit / DAY_S) and not _is_plain(per_unit)
    )
    for unit, low, high, meaning in _DATE_RANGES + (_DAY_RANGES if in_days else ()):
        if low < typical < high and (declared is None or (declared, unit) == ("s", "labview")):
            notes.append(f"'{column.name}' was read as {meaning}. If not, add --read time_unit=s.")
            return unit
    if declared is None and typical < 6e8:
        doubts = [unit for unit, low, high, _ in _DAY_RANGES[:2] if low < typical < high]
        if doubts or step > 1:
            notes.append(
                f"'{column.name}' names no unit and was read as seconds. If that is wrong, "
                f"add one such as --read time_unit={'ms' if step > 1 else doubts[0]}."
            )
    return declared or "s"


def dates_by_size(numbers: Floats) -> tuple[Clock, str] | None:
    """The clock that reads these numbers as dates, if all have the size of one kind of date."""
    for unit, low, high, meaning in _DATE_RANGES + _DAY_RANGES:
        if len(numbers) and ((low < numbers) & (numbers < high)).all():
            return Clock((0,), unit), meaning
    return None


def _is_plain(rate_hz: float) -> bool:
    return any(math.isclose(x, float(f"{x:.3g}"), rel_tol=3e-4) for x in (rate_hz, 1 / rate_hz))


def _typical_step(numbers: Floats) -> float:
    with np.errstate(over="ignore"):
        steps = np.abs(np.diff(numbers))
    return float(np.quantile(steps[steps > 0], 0.5, method="lower")) if steps.any() else 1.0


def _from_numbers(numbers: Floats, unit: str) -> tuple[Floats, bool]:
    """Return the seconds, and whether they are dates by a local clock."""
    if unit == "s":
        return numbers, False
    if epoch := EPOCHS.get(unit):
        return numbers / epoch.per_second - epoch.to_1970_s, False
    if unit in _SECONDS_IN:
        return numbers * _SECONDS_IN[unit], False
    if unit in _DAYS_TO_1970:  # days as a float are good to some tens of microseconds
        return np.round((numbers - _DAYS_TO_1970[unit]) * DAY_S, 4), True
    digits = numbers * {"day digits": 1e6, "minute digits": 100}.get(unit, 1)
    parts = [digits // 10**power % 100 for power in (8, 6, 4, 2)]
    return _from_parts([digits // 1e10, *parts, digits % 100]), True


def _from_parts(parts: list[Floats]) -> Floats:
    parts = [np.where((part >= 0) & (part < 1e4), part, np.nan) for part in parts]
    year, month, day = (np.nan_to_num(part).astype(np.int64) for part in parts[:3])
    seconds = dates.midnight_s(dates.full_year(year), month, day)
    for part, size_s in zip(parts[3:], (3600, 60, 1), strict=False):
        seconds = seconds + part * size_s
    return np.where(np.isnan(parts[0]), np.nan, seconds)


def _settle_order(blocks: Iterable[Table], clock: Clock, example: str, notes: list[str]) -> str:
    """Return the one order of day and month that the file's dates allow."""
    orders = list(dates.possible_orders(example))
    midnights = dict.fromkeys(orders, 0)  # times that the clock ran on into the next day
    last_s = dict.fromkeys(orders, math.nan)
    differ, file = False, ""
    for block in blocks:
        file = block.name
        times = {order: replace(clock, date_order=order).read(block).seconds for order in orders}
        valid = {order: np.isfinite(times[order]).sum() for order in orders}
        orders = [order for order in orders if valid[order] == max(valid.values())]
        if len(orders) == 1:
            return orders[0]
        for order in orders:
            differ |= not np.array_equal(times[order], times[orders[0]], equal_nan=True)
            run_s = np.append(last_s[order], times[order])
            midnights[order] += (
                (np.abs(np.diff(run_s)) < DAY_S) & (np.diff(run_s // DAY_S) != 0)
            ).sum()
            last_s[order] = run_s[-1]
    unbroken = [order for order in orders if midnights[order]]
    if not differ:
        return orders[0]
    if len(unbroken) == 1:
        order, reason = unbroken[0], "only then does the clock run on through midnight"
    elif "." in example[:3]:
        order, reason = "dmy", ("dates with dots usually have the day first")
    else:
        raise InputError(f"{file}: {_ambiguous(example, orders)}")
    notes.append(f"Dates like '{example}' were read with date_order={order}: {reason}.")
    return order


def _ambiguous(example: str, orders: Iterable[str]) -> str:
    choices = " or ".join(f"--read date_order={order}" for order in orders)
    return f"the date '{example}' could have the day or the month first. Add {choices}."


def parse_time(text: str, options: ReadOptions = DEFAULT_OPTIONS) -> float:
    """Return seconds, a date or a time of day on the scale of `Recording.times`."""
    text = text.strip()
    number = parse_number(text, options.decimal or ("," if "." not in text else "."))
    if number is not None and math.isfinite(number) and text[-1].isdigit():
        return number
    orders = (options.date_order,) if options.date_order else dates.possible_orders(text)
    readings = [dates.parse_stamps([text], order) for order in orders or ("dmy",)]
    readings = [stamps for stamps in readings if np.isfinite(stamps.seconds[0])]
    if not readings:
        raise InputError(
            f"'{text}' is not a time. Give seconds, as 72.5, or a date, as 2024-01-31T13:45:00."
        )
    if len({stamps.seconds[0] for stamps in readings}) > 1 and "." not in text[:3]:
        raise InputError(f"Write it like 2024-01-31: {_ambiguous(text, orders)}")
    seconds, local = readings[0].seconds, readings[0].local[0]
    return float(seconds[0] - (utc_offsets(seconds, options.zone)[0][0] if local else 0))
