"""Any supported file as a recording, whole or in pieces, or as a plain table."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from rigwatch.errors import InputError
from rigwatch.recordings.clock import find_clock
from rigwatch.recordings.formats import Blocks
from rigwatch.recordings.formats.preamble import zone_in
from rigwatch.recordings.names import distinct, listed
from rigwatch.recordings.options import DEFAULT_OPTIONS, ReadOptions
from rigwatch.recordings.plan import Plan, Rows
from rigwatch.recordings.recording import Recording
from rigwatch.recordings.survey import Survey
from rigwatch.recordings.table import Table, join_columns

_BLOCKS_HELD = 3  # a file of no more blocks than this is parsed only once
_KEPT_BY_THE_SERVICE = re.compile(r"\d{8}T\d{6}Z-[\w-]+-[0-9a-f]{8}\.csv|.+\.run")


class NoTimeError(InputError):
    """A file holds numbers but says nothing of their time. `table` is what it holds."""

    def __init__(self, table: Table) -> None:
        super().__init__(
            f"{table.name} holds no time series: none of its columns ({listed(table.names)}) is "
            "known as the time. If its rows are samples, give their rate with --read rate_hz=HZ, "
            "or name the time with --read time_column=NAME."
        )
        self.table = table

    def __reduce__(self) -> tuple[type["NoTimeError"], tuple[Table]]:
        return NoTimeError, (self.table,)


def read_recording(path: Path, options: ReadOptions = DEFAULT_OPTIONS) -> Recording:
    """Read a whole file. docs/reference/files.md says what is understood."""
    options = _options_for(path, options)
    source = Blocks(path, options)
    blocks = list(source)
    return _whole(plan_of(blocks, options, source.notes), blocks)


def recording_of(table: Table, options: ReadOptions = DEFAULT_OPTIONS) -> Recording:
    """Take columns in memory as those of a file."""
    source = Blocks(Path(table.name), options, lambda *_: iter([table]))
    blocks = list(source)
    return _whole(plan_of(blocks, options, source.notes), blocks)


def read_pieces(
    path: Path, options: ReadOptions = DEFAULT_OPTIONS, rows: int = 100_000
) -> Iterator[Recording]:
    """Yield what `read_recording` returns, at most `rows` at a time. Each piece has all notes.

    A large file is gone through twice, in bounded memory, unless its rows have to be sorted.
    """
    options = _options_for(path, options)
    source = Blocks(path, options)
    start = list(islice(source, _BLOCKS_HELD + 1))
    blocks: Iterable[Table] = start if len(start) <= _BLOCKS_HELD else source
    del start
    plan = plan_of(blocks, options, source.notes)
    if not plan.in_order:
        yield from _cut(_whole(plan, blocks), rows)
        return
    waiting: list[Rows] = []
    for part in plan.rows(blocks):
        waiting.append(part)
        if sum(len(held.times) for held in waiting) > rows:
            joined = Rows.join(waiting)
            ready = plan.whole_rows(joined)
            waiting = [joined.take(slice(ready, None))]
            if ready:
                yield from _cut(plan.recording(joined.take(slice(ready))), rows)
    if len((rest := Rows.join(waiting)).times):
        yield from _cut(plan.recording(rest), rows)


def read_table(path: Path, options: ReadOptions = DEFAULT_OPTIONS) -> Table:
    """Read named columns of numbers or text, in the file's order. No time is needed."""
    source = Blocks(path, options)
    return _table(list(source), options, source.notes)


def _options_for(path: Path, options: ReadOptions) -> ReadOptions:
    """A black box or a run holds what was scored, so no number in it is a code for missing."""
    if options.missing is None and _KEPT_BY_THE_SERVICE.fullmatch(Path(path).name):
        return options.model_copy(update={"missing": (), "stamps": "keep", "extras": "keep"})
    return options


def plan_of(blocks: Iterable[Table], options: ReadOptions, notes: list[str]) -> Plan:
    clock = find_clock(blocks, options, notes)
    if clock is not None:
        first = next(iter(blocks))
        headings = (first.columns[at].unit for at in clock.columns)
        zone = first.zone or next(filter(None, map(zone_in, headings)), None)
        if zone and not options.timezone and clock.read(first).local.any():
            options = options.model_copy(update={"timezone": zone})
            notes.append(f"Dates were read in the time zone that the header names, {zone}.")
        return Plan(blocks, clock, options, notes)
    table = _table(list(blocks), options, notes)
    if not any(np.isfinite(column.numbers).any() for column in table.numeric):
        raise InputError(f"{table.name} holds no time series: it has no column of numbers.")
    raise NoTimeError(table)


def _whole(plan: Plan, blocks: Iterable[Table]) -> Recording:
    return plan.recording(plan.put_in_order(Rows.join(list(plan.rows(blocks)))), is_whole=True)


def _cut(recording: Recording, rows: int) -> Iterator[Recording]:
    for start in range(0, len(recording.times), rows):
        yield recording.rows(slice(start, start + rows))


def _table(blocks: list[Table], options: ReadOptions, notes: list[str]) -> Table:
    survey = Survey(blocks[0], options)
    for block in blocks:
        survey.add(block)
    columns, numeric = [], []
    for at, name in enumerate(distinct(blocks[0].names)):
        if survey.is_row_index(at) or survey.is_filler(at):
            continue
        column = join_columns([block.columns[at] for block in blocks], as_text=survey.is_text(at))
        columns.append(replace(column, name=name, numbers=survey.clean(at, column.numbers)))
        if column.texts is None:
            numeric.append(at)
    return Table(blocks[0].name, tuple(columns), (*notes, *survey.notes(numeric)))
