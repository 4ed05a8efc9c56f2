"""ASAM MDF, versions 2 to 4, through asammdf."""

import logging
import re
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rigwatch.errors import missing_extra
from rigwatch.recordings.formats.arrays import Series, library_errors, series_blocks
from rigwatch.recordings.names import listed
from rigwatch.recordings.options import ReadOptions
from rigwatch.recordings.table import Table
from rigwatch.samples import Floats

HEADER = re.compile(rb"(?:MDF     |UnFinMF )[2-4]\.")
_BY_TIME = 1  # a group may also be sampled by angle or by distance


def read_blocks(path: Path, options: ReadOptions, notes: list[str]) -> Iterator[Table]:
    try:
        with warnings.catch_warnings(action="ignore"):
            from asammdf import MDF
    except ImportError:
        raise missing_extra(f"Reading {path}, an MDF file,", "mdf") from None

    logging.getLogger("asammdf").setLevel(logging.CRITICAL)  # it logs what it then raises
    with path.open("rb") as stream, library_errors(path, "MDF"), MDF(stream) as file:
        found: list[Series] = []
        others: list[str] = []
        for number in range(len(file.groups)):
            found += _group_series(file, number, others)
        if others:
            notes.append(f"Left out, as they are not one number at each time: {listed(others)}.")
        notes.append(f"The time counts from the measurement's start, {file.header.start_time}.")
        yield from series_blocks(path, found, options, notes)


def _group_series(file: Any, number: int, others: list[str]) -> list[Series]:
    group, master = file.groups[number], file.masters_db.get(number)
    rows = group.channel_group.cycles_nr
    is_timed = (
        master is not None and getattr(group.channels[master], "sync_type", _BY_TIME) == _BY_TIME
    )
    name, found = f"group {number + 1}", []
    for index, channel in enumerate(group.channels if rows else ()):
        if index == master:
            continue
        first = _signal(file, number, index, slice(0, 1))
        if is_timed and first.samples.ndim == 1 and first.samples.dtype.kind in "biuf":
            read = partial(_values, file, number, index)
            found.append(Series(name, channel.name, first.unit, rows, read))
        else:
            others.append(channel.name)
    clock = Series(name, "time", "s", rows, partial(_times, file, number), clock="run")
    return [clock, *found] if found else []


def _signal(file: Any, number: int, index: int, rows: slice) -> Any:
    """A state keeps its number, though the file has a word for it."""
    raw = file.get(
        group=number,
        index=index,
        raw=True,
        ignore_invalidation_bits=True,
        record_offset=rows.start,
        record_count=rows.stop - rows.start,
    )
    return raw.physical(ignore_value2text_conversions=True)


def _values(file: Any, number: int, index: int, rows: slice) -> Floats:
    signal = _signal(file, number, index, rows)
    values: Floats = signal.samples.astype(np.float64)
    if signal.invalidation_bits is not None:
        values[np.asarray(signal.invalidation_bits, bool)] = np.nan
    return values


def _times(file: Any, number: int, rows: slice) -> Floats:
    count = rows.stop - rows.start
    return np.asarray(file.get_master(number, record_offset=rows.start, record_count=count))
