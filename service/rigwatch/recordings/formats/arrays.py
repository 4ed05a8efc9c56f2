"""Files of named arrays (TDMS, HDF5, MATLAB): which arrays share a clock, and their blocks."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigwatch.errors import InputError, suggest
from rigwatch.recordings.cells import parse_cells
from rigwatch.recordings.names import (
    counted,
    fold,
    is_time_name,
    letters,
    listed,
    split_heading,
    split_headings,
)
from rigwatch.recordings.options import ReadOptions
from rigwatch.recordings.table import ClockKind, Column, Table
from rigwatch.samples import EARLIEST_EPOCH_S

BLOCK_CELLS = 1_000_000
MOST_COLUMNS = 20_000
_RATE_NAMES = ("fs", "rate", "ratehz", "samplerate", "samplingrate", "samplingfrequency")
_STEP_NAMES = ("dt", "wfincrement", "sampleinterval", "interval")
_TIME_WORD = re.compile(r"(?:^|[ _.])(?:time|t)(?=$|[ _.])", re.IGNORECASE)


def block_rows(columns: int) -> int:
    return max(BLOCK_CELLS // max(columns, 1), 1)


@dataclass(frozen=True)
class Series:
    """One channel in a file, not yet read."""

    group: str
    name: str
    unit: str
    length: int
    read: Callable[[slice], NDArray[Any]]  # asked for each block of rows in turn
    step_s: float | None = None
    start_s: float = 0.0
    clock: ClockKind | None = None  # set where the format says that this is a time


@contextmanager
def library_errors(path: Path, kind: str) -> Iterator[None]:
    """Format libraries meet a damaged file with all sorts of exceptions."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as {kind} ({str(error)[:200] or type(error).__name__}). "
            "It may be damaged, or still being written."
        ) from error


def to_column(name: str, unit: str, values: NDArray[Any], dates: ClockKind = "utc") -> Column:
    """Return an array of numbers, dates, durations or text as a column."""
    if values.dtype.kind in "Mm":
        origin = np.datetime64(0, "s") if values.dtype.kind == "M" else np.timedelta64(0, "s")
        clock = dates if values.dtype.kind == "M" else "run"
        return Column(name, "s", (values - origin) / np.timedelta64(1, "s"), clock=clock)
    if values.dtype.kind in "biuf":
        with np.errstate(invalid="ignore"):
            return Column(name, unit, values.astype(np.float64))
    return Column(name, unit, *parse_cells([as_text(cell) for cell in values.tolist()]))


def as_text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace")
    return "" if value is None else str(value)


def declared_step_s(attributes: Mapping[str, Any]) -> float | None:
    known = {letters(key): value for key, value in attributes.items()}
    for key in _RATE_NAMES + _STEP_NAMES:
        value = np.ravel(known.get(key, ()))
        if (
            value.size == 1
            and value.dtype.kind in "iuf"
            and 1e-12 < (number := float(value[0])) < 1e12
        ):
            return 1 / number if key in _RATE_NAMES else number
    return None


def series_blocks(
    path: Path,
    found: Sequence[Series],
    options: ReadOptions,
    notes: list[str],
    part: slice | None = None,
) -> Iterator[Table]:
    """Yield the largest set of series on one clock, or the set that `group` picks.

    `part` is for a file that is being written, and ends where all the series have got to.
    """
    chosen = _choose(path, [series for series in found if series.length], options, notes)
    groups_of: dict[str, set[str]] = {}
    for series in chosen:
        groups_of.setdefault(series.name, set()).add(series.group)
    headings = split_headings(
        [f"{s.group}/{s.name}" if len(groups_of[s.name]) > 1 else s.name for s in chosen]
    )
    first = min(chosen, key=lambda series: series.start_s)
    lags = [round((s.start_s - first.start_s) / s.step_s) if s.step_s else 0 for s in chosen]
    ends = [lag + series.length for lag, series in zip(lags, chosen, strict=True)]
    first_row, length, _ = part.indices(min(ends)) if part else (0, max(ends), 1)
    for start in range(first_row, length, block_rows(len(chosen))):
        end = min(start + block_rows(len(chosen)), length)
        columns = []
        for series, lag, (name, unit) in zip(chosen, lags, headings, strict=True):
            rows = slice(*(min(max(row - lag, 0), series.length) for row in (start, end)))
            column = to_column(name, series.unit or unit, series.read(rows))
            column = replace(column, clock=series.clock or column.clock)
            columns.append(_padded(column, min(max(lag, start), end) - start, end - start))
        # LabVIEW gives a step of 1 s to any array that is not a waveform.
        has_own_time = any(column.clock or _is_time(column.name) for column in columns)
        if first.step_s and not has_own_time:
            times = first.start_s + first.step_s * np.arange(start, end)
            clock: ClockKind = "utc" if first.start_s > EARLIEST_EPOCH_S else "run"
            columns.insert(0, Column("time", "s", times, clock=clock))
        yield Table(str(path), tuple(columns))


def _padded(column: Column, first_row: int, rows: int) -> Column:
    """Channels may start at different times, and a logger that is stopped leaves some shorter."""
    lacking = (first_row, rows - first_row - len(column.numbers))
    if not any(lacking):
        return column
    numbers = np.pad(column.numbers, lacking, constant_values=np.nan)
    texts = None if column.texts is None else np.pad(column.texts, lacking, constant_values="")
    return Column(column.name, column.unit, numbers, texts, column.clock)


def _choose(
    path: Path, found: list[Series], options: ReadOptions, notes: list[str]
) -> list[Series]:
    if not found:
        raise InputError(f"{path} holds no time series: it has no arrays of numbers.")
    if len(found) > MOST_COLUMNS:
        raise InputError(f"{path} has over {MOST_COLUMNS} channels. Export those that you need.")
    wanted = fold(options.group or "").strip("/")
    in_group = [series for series in found if fold(series.group) == wanted]
    sets = candidates = _sets_on_one_clock(in_group if options.group and in_group else found)
    if options.group and not in_group:
        candidates = [
            members
            for members in candidates
            if any(wanted in (fold(s.name), fold(f"{s.group}/{s.name}")) for s in members)
        ]
        if not candidates:
            names = dict.fromkeys(series.group or series.name for series in found)
            raise InputError(
                f"{path} has no group '{options.group}'. {suggest(options.group, names)}"
            )
    chosen = max(candidates, key=lambda members: sum(series.length for series in members))
    if others := [_describe(members) for members in sets if members is not chosen]:
        notes.append(
            f"Read {_describe(chosen)}. Left out, since they are sampled at other times: "
            f"{listed(others, 5)}. To read those instead, add --read group=NAME with a group or "
            "one of its channels."
        )
    # One time vector may stand outside the groups that it serves.
    clocks = [s for s in found if _is_time(s.name) and s.length == chosen[0].length]
    has_clock = any(_is_time(series.name) for series in chosen)
    if len(clocks) == 1 and not chosen[0].step_s and not has_clock:
        return clocks + chosen
    return chosen


def _is_time(heading: str) -> bool:
    name = split_heading(heading)[0].rpartition("/")[2]
    return (
        name == "t" or is_time_name(name) or bool(re.match(r"(?:time|zeit) +\d+ - ", name.lower()))
    )


def _sets_on_one_clock(found: list[Series]) -> list[list[Series]]:
    """Each set has one time vector at most, however many its members came with."""
    own_clocks = _own_clocks(found)
    clock_ids = {id(clock) for clock in own_clocks.values()}
    keys = {id(clock): _clock_key(clock) for clock in own_clocks.values()}
    ends_s: dict[float, list[float]] = {}
    sets: dict[tuple[object, ...], list[Series]] = {}
    key: tuple[object, ...]
    by_start = sorted((s for s in found if id(s) not in clock_ids), key=lambda s: s.start_s)
    for series in by_start:
        if clock := own_clocks.get(id(series)):
            key = keys[id(clock)]
            sets.setdefault(key, [replace(clock, name="time", start_s=series.start_s)])
        elif series.step_s:  # those that overlap in time
            ends = ends_s.setdefault(series.step_s, [])
            ends += [-np.inf] * (not ends or series.start_s >= ends[-1])
            ends[-1] = max(ends[-1], series.start_s + series.length * series.step_s)
            key = (series.step_s, len(ends), "stepped")
        else:
            key = (series.length,)
        sets.setdefault(key, []).append(series)
    places = {id(series): place for place, series in enumerate(found)}
    return [sorted(own, key=lambda s: places.get(id(s), -1)) for own in sets.values()]


def _own_clocks(found: list[Series]) -> dict[int, Series]:
    """By the id of a series: the time vector that is named after it, or else that of its group."""
    named = {
        (s.group, letters(_TIME_WORD.sub("", s.name)), s.length): s
        for s in found
        if _TIME_WORD.search(s.name) and not _is_time(s.name)
    }
    counts = Counter(series.length for series in found if _is_time(series.name))
    of_group = {
        (s.group, s.length): s for s in found[::-1] if _is_time(s.name) and counts[s.length] > 1
    }
    clocks = {}
    for series in found:
        clock = named.get((series.group, letters(series.name), series.length))
        if not _TIME_WORD.search(series.name) and not _is_time(series.name):
            clock = clock or of_group.get((series.group, series.length))
        if clock:
            clocks[id(series)] = clock
    return clocks


def _clock_key(clock: Series) -> tuple[object, ...]:
    rows = (0, clock.length // 2, clock.length - 1)
    return clock.length, *(repr(clock.read(slice(row, row + 1)).tolist()) for row in rows)


def _describe(members: list[Series]) -> str:
    members = [series for series in members if series.name != "time"] or members
    first = members[0]
    pace = f"at {1 / first.step_s:.6g} Hz" if first.step_s else f"of {counted(first.length, 'row')}"
    example = f"{first.group}/{first.name}".lstrip("/")
    return f"{counted(len(members), 'channel')} {pace} ('{example}')"
