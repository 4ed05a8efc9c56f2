"""Gathers the readings of one message, and turns them into timed, ordered samples."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np

from rigwatch.ingest.decoder import Decoded, MalformedMessageError
from rigwatch.ingest.formats.limits import check_records, check_shape
from rigwatch.ingest.formats.memory import ChannelNames
from rigwatch.ingest.formats.scalars import to_numbers
from rigwatch.ingest.formats.stamps import as_stamp
from rigwatch.ingest.formats.timeline import Timeline
from rigwatch.samples import Floats, Samples


@dataclass(slots=True)
class _Row:
    source: Hashable
    time_s: float | None
    readings: dict[str, float]


@dataclass(slots=True)
class _Moment:
    """The rows of tags that share a stamp. A tag's nth reading goes in the nth row."""

    rows: list[_Row] = field(default_factory=list)
    counts: dict[str, int] = field(default_factory=dict)


@dataclass(slots=True)
class _Block:
    source: Hashable
    first_s: float | None
    step_s: float | None
    columns: dict[str, Floats]


class Batch:
    def __init__(
        self, timeline: Timeline, names: ChannelNames, topic: str, arrival_s: float, retained: bool
    ) -> None:
        self.arrival_s = arrival_s
        self.retained = retained
        self.source: Hashable = topic  # what is added next is paced with this source's samples
        self.is_paced = not retained  # an old message must not move the pacers
        self.result = Decoded([])
        self._timeline = timeline
        self._names = names
        self._number = names.texts.number
        self._rows: list[_Row] = []
        self._moments: dict[tuple[Hashable, float | None], _Moment] = {}
        self._blocks: list[_Block] = []
        self._row_count = 0
        self._value_count = 0
        self._error: MalformedMessageError | None = None

    def skip(self, reason: str, count: int = 1) -> None:
        if count:
            self.result.skipped[reason] = self.result.skipped.get(reason, 0) + count

    def reject(self, error: MalformedMessageError) -> None:
        """Leave one part out. If no part is usable, the message fails with the first error."""
        if error.reason.startswith("too_"):
            raise error
        self._error = self._error or error
        self.skip(error.reason)

    def add_tag(self, stamp: object, name: str, value: object, dt_s: object = None) -> None:
        """Add one tag's reading or, if it is a list, its waveform from `stamp` on."""
        try:
            time_s = self._timeline.stamps.seconds(stamp, self.arrival_s)
            if isinstance(value, list | np.ndarray):
                self._add_waveform(time_s, dt_s, name, value)
                return
        except MalformedMessageError as error:
            self.reject(error)
            return
        moment = self._moments.get((self.source, time_s))
        if moment is None:
            moment = self._moments[self.source, time_s] = _Moment()
        index = moment.counts.get(name, 0)
        moment.counts[name] = index + 1
        if index == len(moment.rows):
            moment.rows.append(self._new_row(time_s, {}))
        moment.rows[index].readings[name] = self._number(name, value)

    def add_row(self, stamp: object, readings: Mapping[str, object]) -> None:
        try:
            time_s = self._timeline.stamps.seconds(stamp, self.arrival_s)
        except MalformedMessageError as error:
            self.reject(error)
            return
        if readings:
            self._new_row(
                time_s, {name: self._number(name, value) for name, value in readings.items()}
            )

    def add_record(self, stamp: object, dt_s: object, readings: Mapping[str, Any]) -> None:
        """Add a sample or, if any reading is a list, a block in which a lone value holds."""
        lengths = {len(part) for part in (stamp, *readings.values()) if isinstance(part, list)}
        if not lengths:
            self.add_row(stamp, readings)
            return
        if len(lengths) > 1:
            raise MalformedMessageError(
                f"The lists of a block must be equally long, but they hold from {min(lengths)} "
                f"to {max(lengths)} values."
            )
        rows = lengths.pop()
        check_shape(rows, len(readings))
        values = np.empty((rows, len(readings)))
        for column, (name, part) in enumerate(readings.items()):
            read = self._numbers if isinstance(part, list) else self._number
            values[:, column] = read(name, part)
        if isinstance(stamp, list):
            self._add_stamped_rows(stamp, dt_s, tuple(readings), values)
        else:
            self.add_block(stamp, dt_s, tuple(readings), values)

    def add_block(
        self, stamp: object, dt_s: object, channels: tuple[str, ...], values: Floats
    ) -> None:
        """Add evenly spaced rows, of which the first was taken at `stamp`."""
        if values.size:
            self._count(*values.shape)
            first_s = self._timeline.stamps.seconds(stamp, self.arrival_s)
            step_s = self._timeline.step_s(dt_s, len(values))
            self._emit_block(self.source, first_s, step_s, channels, values)

    def finish(self) -> Decoded:
        for block in self._blocks:
            values = np.column_stack(list(block.columns.values()))
            self._emit_block(
                block.source, block.first_s, block.step_s, tuple(block.columns), values
            )
        if self._rows:
            self._emit_rows()
        if self._error and not self.result.samples:
            raise self._error
        if self._timeline.is_too_fast:
            self._timeline.is_too_fast = False
            self.skip("faster_than_rate")
        if not self.retained:
            self.result.advice = self._timeline.stamps.take_advice()
        self.result.samples.sort(key=lambda samples: samples.times[0])
        return self.result

    def _numbers(self, name: str, readings: list[Any]) -> Floats:
        if str not in set(map(type, readings)):
            return to_numbers(readings)
        return np.array([self._number(name, reading) for reading in readings])

    def _new_row(self, time_s: float | None, readings: dict[str, float]) -> _Row:
        self._count(1, len(readings))
        check_records(len(self._rows) + 1)
        row = _Row(self.source, time_s, readings)
        self._rows.append(row)
        return row

    def _count(self, rows: int, channels: int) -> None:
        self._row_count += rows
        self._value_count += rows * channels
        check_shape(rows, channels)
        check_shape(self._row_count, self._value_count // self._row_count)

    def _add_stamped_rows(
        self, stamps: list[object], dt_s: object, channels: tuple[str, ...], values: Floats
    ) -> None:
        if not values.size:
            return
        check_records(len(stamps))
        timeline, times = self._timeline, {}
        for row, stamp in enumerate(stamps):
            try:
                time_s = timeline.stamps.seconds(as_stamp(stamp), self.arrival_s)
            except MalformedMessageError as error:
                self.reject(error)
                continue
            if time_s is None:  # the config says to go by arrival
                self.add_block(None, dt_s, channels, values)
                return
            if self.is_paced:
                time_s = timeline.place_row(self.source, time_s, channels, values[row])
            times[row] = time_s
        if times:
            self._count(*values.shape)
            rows = sorted(times, key=times.__getitem__)
            ordered = np.array([times[row] for row in rows])
            self.result.samples.append(Samples(ordered, self._names.shared(channels), values[rows]))

    def _add_waveform(
        self, first_s: float | None, dt_s: object, name: str, readings: list[Any] | Floats
    ) -> None:
        rows = len(readings)
        if not rows:
            return
        check_shape(rows, 1)
        step_s = self._timeline.step_s(dt_s, rows)
        last = self._blocks[-1] if self._blocks else None
        if (
            last is None
            or (last.source, last.first_s, last.step_s) != (self.source, first_s, step_s)
            or name in last.columns
            or len(next(iter(last.columns.values()))) != rows
        ):
            self._count(rows, 1)
            last = _Block(self.source, first_s, step_s, {})
            self._blocks.append(last)
        else:
            self._value_count += rows
            check_shape(self._row_count, self._value_count // self._row_count)
        last.columns[name] = (
            self._numbers(name, readings) if isinstance(readings, list) else readings
        )

    def _emit_block(
        self,
        source: Hashable,
        first_s: float | None,
        step_s: float | None,
        channels: tuple[str, ...],
        values: Floats,
    ) -> None:
        channels, rows = self._names.shared(channels), len(values)
        source = (source, hash(channels))
        if step_s is None or not self.is_paced:
            step_s = step_s or 0.0
            first_s = self.arrival_s - (rows - 1) * step_s if first_s is None else first_s
        elif first_s is None:
            first_s = self._timeline.place_unstamped(source, self.arrival_s, step_s, channels, rows)
        else:
            first_s = self._timeline.place_block(source, first_s, step_s, values)
        self.result.samples.append(Samples(first_s + np.arange(rows) * step_s, channels, values))

    def _emit_rows(self) -> None:
        """Emit the rows oldest first, joining those that complete one another."""
        merged: list[tuple[float, dict[str, float]]] = []
        for time_s, readings in sorted(self._timed_rows(), key=lambda row: row[0]):
            if merged and time_s == merged[-1][0] and merged[-1][1].keys().isdisjoint(readings):
                merged[-1][1].update(readings)
            else:
                merged.append((time_s, readings))
        for channels, group in groupby(merged, key=lambda row: tuple(row[1])):
            times, rows = zip(*group, strict=True)
            values = np.array([list(row.values()) for row in rows])
            self.result.samples.append(
                Samples(np.array(times), self._names.shared(channels), values)
            )

    def _timed_rows(self) -> list[tuple[float, dict[str, float]]]:
        timeline, period_s = self._timeline, self._timeline.period_s
        timed, unstamped = [], []
        for row in self._rows:
            if row.time_s is None:
                unstamped.append(row)
            elif self.is_paced:
                values = [*row.readings.values()]
                time_s = timeline.place_row(row.source, row.time_s, row.readings, values)
                timed.append((time_s, row.readings))
            else:
                timed.append((row.time_s, row.readings))
        if not unstamped:
            return timed
        if timed or period_s is None or not self.is_paced:
            # A bad tag often comes unstamped among stamped ones, and belongs on their clock.
            time_s = max((time_s for time_s, _ in timed), default=self.arrival_s)
            return timed + [(time_s, row.readings) for row in unstamped]
        later = Counter(row.source for row in unstamped)
        for row in unstamped:
            later[row.source] -= 1
            time_s = timeline.place_unstamped(
                row.source, self.arrival_s, period_s, row.readings, later=later[row.source]
            )
            timed.append((time_s, row.readings))
        return timed
