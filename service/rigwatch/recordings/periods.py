"""A table of start and end times: what to leave out of training, or the faults to measure on."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

import numpy as np

from rigwatch.errors import InputError
from rigwatch.recordings._split_stamps import (
    days_of,
    holds_days,
    holds_times_of_day,
    is_date_name,
    with_days,
)
from rigwatch.recordings.assets import is_asset_name
from rigwatch.recordings.cells import parse_number
from rigwatch.recordings.clock import dates_by_size, parse_time
from rigwatch.recordings.dates import is_stamp, parse_stamps, possible_orders
from rigwatch.recordings.formats import Blocks
from rigwatch.recordings.names import TIME_UNITS_S, find_name, letters, listed, time_unit_of
from rigwatch.recordings.options import DEFAULT_OPTIONS, ReadOptions
from rigwatch.recordings.recording import Recording
from rigwatch.recordings.table import Column, Table, join_columns
from rigwatch.recordings.zones import utc_offsets
from rigwatch.samples import EARLIEST_EPOCH_S, Bools

_STARTS = ("start", "begin", "from", "timeon")
_ENDS = ("end", "stop", "until", "finish", "to", "timeoff")
_AROUND = ("", "time", "timestamp", "date", "datetime", "event", "fault", "utc", "s", "at")
_FILES = ("file", "filename", "recording", "path")
_DATE_OR_TIME = re.compile("date|datum|day|time|zeit|hour")


@dataclass(frozen=True)
class Period:
    start_s: float  # both ends are in it, and either may be infinite
    end_s: float
    file: str = ""  # empty: every file
    asset: str = ""  # empty: every asset

    def is_in(self, name: str) -> bool:
        """Whether it is meant for this file, which may be named without folders or its ending."""
        wanted, own = (PurePosixPath(n.replace("\\", "/").casefold()) for n in (self.file, name))
        for path in (own, own.parent / own.name.partition(".")[0], own.parent / own.stem):
            if path.parts[len(path.parts) - len(wanted.parts) :] == wanted.parts:
                return True
        return False

    def rows(self, recording: Recording, first_s: float) -> Bools:
        """In a dated file that starts at `first_s`, plain seconds count from there."""
        start_s, end_s = (
            first_s + t if t < EARLIEST_EPOCH_S < first_s else t for t in (self.start_s, self.end_s)
        )
        return (recording.times >= start_s) & (recording.times <= end_s)

    def columns(self, recording: Recording) -> list[int]:
        """A recording whose channels name no asset is taken to be of the one that is meant."""
        owners = [name.partition("/")[0] if "/" in name else "" for name in recording.channels]
        known = [owner for owner in dict.fromkeys(owners) if owner]
        if not self.asset or not known:
            return list(range(len(owners)))
        found = find_name(self.asset, known)
        return [
            at for at, owner in enumerate(owners) if found is not None and owner == known[found]
        ]


@dataclass(frozen=True)
class Periods:
    name: str
    periods: tuple[Period, ...]
    notes: tuple[str, ...] = ()
    # Where cells were taken for dates: what they mean to a recording that has none.
    undated: tuple[Period, ...] = ()

    def on_clock_of(self, recording: Recording) -> tuple[Period, ...]:
        is_dated = (recording.times[:1] > EARLIEST_EPOCH_S).all()
        return self.periods if is_dated else self.undated or self.periods

    def of(self, recording: Recording) -> list[Period]:
        return [period for period in self.on_clock_of(recording) if period.is_in(recording.name)]

    def blanked(self, recording: Recording, first_s: float) -> tuple[Recording, Bools]:
        """Return the recording without its values in the periods, and the rows that lost some."""
        values, hit = recording.values.copy(), np.zeros(len(recording.times), dtype=bool)
        for period in self.of(recording):
            rows, columns = period.rows(recording, first_s), period.columns(recording)
            values[np.ix_(np.flatnonzero(rows), np.array(columns, np.intp))] = np.nan
            hit |= rows & bool(columns)
        return replace(recording, values=values), hit


def read_periods(path: Path, options: ReadOptions = DEFAULT_OPTIONS) -> Periods:
    """Only the time zone, the order of dates and the asset are taken from `options`."""
    table = table_of_times(path, options)
    named = [_time_column(table, names) for names in (_STARTS, _ENDS)]
    times = [_whole_times(table, column) for column in named]
    dated, meaning = _as_dates(table, times)
    periods = _periods(table, dated, options)
    if all(map(holds_times_of_day, named)):
        with suppress(InputError):  # then they cross midnight, so they are no times within a run
            return Periods(table.name, periods, (), _periods(table, named, options))
    if not meaning:
        return Periods(table.name, periods)
    note = (
        f"In recordings with dates, the numbers of {table.name} stand for {meaning}. If they are "
        "seconds, name its columns 'start [s]' and 'end [s]'."
    )
    return Periods(table.name, periods, (note,), _periods(table, times, options))


def _periods(table: Table, times: Sequence[Column], options: ReadOptions) -> tuple[Period, ...]:
    start, end = times
    files = next((c for c in table.columns if letters(c.name) in _FILES), None)
    assets = next((c for c in table.columns if is_asset_name(c.name)), None)
    labels = ([""] * table.rows if c is None else c.labels() for c in (start, end, files, assets))
    rows = zip(_times_in(table, times, options), *labels, strict=True)
    periods = []
    for line, ((first_s, last_s), first, last, file, asset) in enumerate(rows, start=1):
        if not first and not last:
            continue
        start_s, end_s = (
            -np.inf if first_s is None else first_s,
            np.inf if last_s is None else last_s,
        )
        if end_s < start_s:
            raise InputError(
                f"{table.name}, row {line}: the end {last} is before the start {first}. Swap "
                "them, or if it ends on the next day, give the end its own date."
            )
        if not (asset and options.asset) or find_name(asset, [options.asset]) is not None:
            periods.append(Period(start_s, end_s, file, asset))
    return tuple(periods)


def _as_dates(table: Table, columns: Sequence[Column]) -> tuple[Sequence[Column], str]:
    """A spreadsheet saves a date that has lost its format as a number of days."""
    numbers = np.concatenate([column.numbers for column in columns])
    found = dates_by_size(numbers[~np.isnan(numbers)])
    if not found or any(c.clock or time_unit_of(c.name, c.unit) for c in columns):
        return columns, ""
    dated = []
    for column in columns:
        stamps = found[0].read(Table(table.name, (column,)))
        texts = np.where(np.isnan(stamps.seconds), column.labels(), "")
        dated.append(
            Column(column.name, "", stamps.seconds, texts, "local" if stamps.local.any() else "utc")
        )
    return dated, found[1]


def table_of_times(path: Path, options: ReadOptions) -> Table:
    """Cell by cell: a word among numbers must be an error here, and not a missing value."""
    blocks = list(Blocks(path, _of_dates(options)))
    columns = zip(*(block.columns for block in blocks), strict=True)
    return Table(blocks[0].name, tuple(join_columns(parts, as_text=True) for parts in columns))


def has_periods(table: Table) -> bool:
    return all(_found_column(table, stems) for stems in (_STARTS, _ENDS))


def times_in(
    table: Table, columns: Sequence[Column], options: ReadOptions
) -> Iterator[list[float | None]]:
    """Row by row, with None for an empty cell."""
    return _times_in(table, _as_dates(table, [_whole_times(table, c) for c in columns])[0], options)


def _times_in(
    table: Table, columns: Sequence[Column], options: ReadOptions
) -> Iterator[list[float | None]]:
    dates = _of_dates(options)
    dates = dates.model_copy(update={"date_order": dates.date_order or _date_order(*columns)})
    for line, texts in enumerate(zip(*(c.labels() for c in columns), strict=True), start=1):
        try:
            pairs = zip(texts, columns, strict=True)
            times = [_time_s(text, column, dates) if text else None for text, column in pairs]
        except InputError as error:
            raise InputError(f"{table.name}, row {line}: {error}") from None
        yield times


def _of_dates(options: ReadOptions) -> ReadOptions:
    return ReadOptions.model_validate(options.model_dump(include={"timezone", "date_order"}))


def _found_column(table: Table, stems: tuple[str, ...]) -> Column | None:
    for stem in stems:
        names = {f"{before}{stem}{after}" for before in _AROUND for after in _AROUND}
        if found := next((c for c in table.columns if letters(c.name) in names), None):
            return found
    return None


def _time_column(table: Table, stems: tuple[str, ...]) -> Column:
    if found := _found_column(table, stems):
        return found
    raise InputError(
        f"{table.name} has no '{stems[0]}' column, only {listed(table.names)}. Give it a heading "
        f"row such as start,end."
    )


def _whole_times(table: Table, column: Column) -> Column:
    """Join a date and a time of day that stand in two columns, as `end date` and `end time` do."""

    def stem(one: Column) -> str:
        return _DATE_OR_TIME.sub("", letters(one.name))

    def days_among(columns: Iterable[Column]) -> list[Column]:
        dated = (_as_dates(table, [c])[0][0] if is_date_name(c.name) else c for c in columns)
        return [*filter(holds_days, dated)]

    alike = [one for one in table.columns if stem(one) == stem(column)]
    days, hours, is_own_day = days_among(alike), [*filter(holds_times_of_day, alike)], True
    if holds_times_of_day(column) or not any(column.labels()):
        hours = [column]
        if not days:  # then a plain `date` serves the start and the end
            days, is_own_day = days_among(one for one in table.columns if not stem(one)), False
    else:
        days = days_among([column])
    if not days or not hours:
        return column
    texts = with_days(days[0], hours[0])
    if (undated := (texts == "") & (hours[0].labels() != "")).any():
        raise InputError(
            f"{table.name}, row {undated.argmax() + 1}: the time has no date. Give it one."
        )
    if is_own_day:  # a date with no time stands for its midnight
        texts = np.where(texts == "", days_of(days[0]), texts)
    return Column(column.name, "", np.full(table.rows, np.nan), texts)


def _date_order(*columns: Column) -> str | None:
    """One date such as 31/01 settles the order for the whole table."""
    texts = [text for column in columns for text in column.labels() if possible_orders(text)]
    orders = possible_orders(texts[0]) if texts else ()
    fitting = [order for order in orders if np.isfinite(parse_stamps(texts, order).seconds).all()]
    return fitting[0] if len(fitting) == 1 else None


def _time_s(text: str, column: Column, options: ReadOptions) -> float:
    if column.clock == "local" and parse_number(text, ".") is not None:  # a spreadsheet's date
        return float(text) - float(utc_offsets(np.array([float(text)]), options.zone)[0][0])
    unit = None if is_stamp(text) else time_unit_of(column.name, column.unit)
    return parse_time(text, options) * TIME_UNITS_S[unit or "s"]
