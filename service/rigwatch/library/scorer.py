"""Scores a stream as it comes, with no broker."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rigwatch.alarms.onset import LatestSamples
from rigwatch.detect.manifest import Channel
from rigwatch.dsp.masks import is_between
from rigwatch.errors import InputError
from rigwatch.library.results import Event
from rigwatch.pipeline.stream import Pipeline, Step
from rigwatch.recordings._units import conversion
from rigwatch.recordings.dates import parse_stamps
from rigwatch.recordings.frames import table_of
from rigwatch.recordings.table import Table
from rigwatch.samples import Bools, Floats


@dataclass(frozen=True)
class Block:
    """The rows that became due. After a gap, they include one that is not scored for each lost."""

    times: Floats
    scores: Floats  # the worst detector's; NaN is "not scored"
    alarmed: Bools
    raised: list[Event]
    cleared: list[Event]
    notices: list[Event]  # raised or cleared

    @property
    def stop(self) -> bool:
        """Whether the service would stop the rig now. Nothing here latches."""
        return any(event.action == "stop" for event in self.raised)


class Scorer:
    """The result does not depend on how the samples are cut into blocks."""

    def __init__(self, pipeline: Pipeline, rename: Mapping[str, str] | None = None) -> None:
        self._pipeline, self._rename = pipeline, rename or {}
        self._latest = LatestSamples(pipeline.channels, pipeline.input_rate_hz)
        self.channels: tuple[str, ...] = pipeline.channels

    def push(self, times: ArrayLike, values: Any) -> Block:
        """Score the next samples. `times` are seconds, or dates.

        `values` is an array of rows by `channels`, or a DataFrame or dict with those columns.
        """
        stamps = _seconds(times)
        rows = self._rows(values, len(stamps))
        steps = self._pipeline.push(stamps, rows)
        self._latest.add(stamps, rows)
        events = [
            Event.of(self._latest.with_change(alarm))
            for step in steps
            for alarm in step.transitions
            if step.is_armed or not alarm.active
        ]
        parts = [*map(_results, steps)] or [(stamps[:0], stamps[:0], np.zeros(0, bool))]
        due, scores, alarmed = (
            parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        )
        block = Block(due, scores, alarmed, [], [], [])
        for event in events:
            is_notice, is_raised = event.action == "notice", event.end is None
            (block.notices if is_notice else block.raised if is_raised else block.cleared).append(
                event
            )
        return block

    def _rows(self, values: Any, count: int) -> Floats:
        shape = (count, len(self.channels))
        is_named = hasattr(values, "keys") or hasattr(values, "columns")
        if is_named and hasattr(values, "to_frame") and not hasattr(values, "columns"):
            is_named = values.index.dtype.kind not in "Mmiuf"  # a Series is a row, or a channel
        if is_named:
            if not hasattr(values, "columns"):
                values = {name: np.atleast_1d(column) for name, column in values.items()}
            table = table_of(values, "The block")
            if self._rename:
                named = (replace(c, name=self._rename.get(c.name, c.name)) for c in table.columns)
                table = replace(table, columns=tuple(named))
            values = np.column_stack(
                [
                    np.full(table.rows, np.nan)
                    if channel.role != "signal" and table.find(channel.name) is None
                    else _in_unit(table, channel)
                    for channel in self._pipeline.inputs
                ]
            )
        rows = _numbers(values, "values")
        if rows.ndim == 1 and 1 in shape and rows.size == count * shape[1]:
            return rows.reshape(shape)
        if rows.shape != shape:
            raise InputError(
                f"The values have the shape {rows.shape}, and not {shape}: a row for each time, "
                f"with {', '.join(self.channels)}."
            )
        return rows


def _results(step: Step) -> tuple[Floats, Floats, Bools]:
    """Each in an array of its own, which the caller may change."""
    scores = None
    for verdict in step.verdicts.values():
        own = verdict.scores.score
        scores = own.copy() if scores is None else np.fmax(scores, own)
    times = step.segment.times.copy()
    alarmed = step.alarmed if step.is_armed else np.zeros(len(times), bool)
    return times, times * np.nan if scores is None else scores, alarmed


def _in_unit(table: Table, channel: Channel) -> Floats:
    column = table.columns[table.index(channel.name)]
    if channel.kind == "state":
        return column.with_words_coded()
    numbers, unit = table.numbers(channel.name), column.unit
    found = conversion(unit, channel.unit) if unit != channel.unit else None
    return numbers * found.factor + found.offset if found else numbers


def _seconds(times: ArrayLike) -> Floats:
    given = np.array(times, copy=None, ndmin=1, subok=True)
    if given.dtype.kind in "MmO" and given.ndim == 1:
        has_own_type = hasattr(times, "dtype") and np.ndim(times)
        column = table_of({"time": times if has_own_type else given}, "The times").columns[0]
        given = (
            parse_stamps(list(column.labels()), None).seconds
            if column.words.any()
            else column.numbers
        )
    stamps = _numbers(given, "times")
    if stamps.ndim != 1 or not is_between(stamps, -math.inf, math.inf):
        raise InputError("The times must be a row of seconds, with none missing.")
    return stamps


def _numbers(given: ArrayLike, what: str) -> Floats:
    try:
        if isinstance(given, np.ma.MaskedArray):
            given = np.ma.filled(given.astype(np.float64), np.nan)
        return np.array(given, dtype=np.float64)  # a copy, since the caller may reuse its buffer
    except (TypeError, ValueError) as error:
        raise InputError(f"The {what} are not all numbers: {error}.") from None
