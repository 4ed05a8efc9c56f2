"""A stream's last samples and scores, for the operator page and the black box."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rigwatch.alarms.alarm import Alarm
from rigwatch.alarms.onset import rows_to_look_back, with_change
from rigwatch.ingest.feed import Batch
from rigwatch.journal.black_boxes import black_box_name
from rigwatch.journal.settings import BlackBoxConfig
from rigwatch.journal.traces import Traces
from rigwatch.pipeline.feed_monitor import Now
from rigwatch.pipeline.stream import Pipeline, Step
from rigwatch.samples import Floats
from rigwatch.serve._subject_traces import SubjectTraces
from rigwatch.serve.dependencies import StreamDependencies

_SHOWN_S, _LEAST_SHOWN_ROWS = 30.0, 300
_MOST_LOOSE_PARTS = 100
_MOST_CELLS = 8_000_000  # 64 MB


class _Ring:
    """Rows whose columns come in parts, such as times and values."""

    def __init__(self, capacity: int, *shapes: tuple[int, ...]) -> None:
        self.count = 0  # of rows ever written
        self._capacity = capacity
        self._stores = [np.empty((capacity, *shape)) for shape in shapes]

    def extend(self, parts: Sequence[Floats]) -> None:
        start = self.count % self._capacity
        stop = start + len(parts[0])
        if stop > self._capacity:
            room = self._capacity - start
            self.extend([part[:room] for part in parts])
            self.extend([part[room:] for part in parts])
            return
        for at, store in enumerate(self._stores):
            store[start:stop] = parts[at]
        self.count += stop - start

    def newest(self, count: int, column: int | None = None) -> Floats:
        """Return a copy, oldest first. `column` picks one of a part that has several."""
        count, end = min(count, self.count, self._capacity), self.count % self._capacity
        stores = [s if column is None or s.ndim == 1 else s[:, column] for s in self._stores]
        spans = [slice(end - count, None)] * (count > end) + [slice(max(end - count, 0), end)]
        return np.concatenate([np.column_stack([s[span] for s in stores]) for span in spans])


@dataclass
class _Capture:
    name: str
    alarm: Alarm
    ends_s: float  # on the steady clock, should the data cease
    rows_due: int
    samples: list[Floats]
    scores: list[Floats]
    joined: int = 1  # how many of the first parts of each need no more joining

    def join_parts(self) -> None:
        """A little at a time, since thousands of single rows at once would hold up a stop."""
        if min(len(self.samples), len(self.scores)) > self.joined + _MOST_LOOSE_PARTS:
            for parts in (self.samples, self.scores):
                parts[self.joined :] = [np.concatenate(parts[self.joined :])]
            self.joined += 1


class RecentSamples:
    def __init__(
        self,
        pipeline: Pipeline,
        config: BlackBoxConfig,
        can_stop: bool,
        dependencies: StreamDependencies,
    ) -> None:
        self.saves_stops = config.on != "off"
        self.saves_alarms = config.on == "alarm"
        self._pipeline = pipeline
        self._after_s = config.after_s
        self._dependencies = dependencies
        self._capture: _Capture | None = None
        self._detectors = tuple(watch.name for watch in pipeline.watches)
        has_subjects = any(w.components or w.detector.assets for w in pipeline.watches)
        self.subjects = SubjectTraces(pipeline) if has_subjects else None
        width, rate_hz = 1 + len(pipeline.channels), pipeline.input_rate_hz
        self._shown_rows = max(round(_SHOWN_S * rate_hz), _LEAST_SHOWN_ROWS)
        before_s = config.before_s or max(_SHOWN_S, pipeline.reach_s, 2 * pipeline.full_warm_up_s)
        is_used = self.saves_alarms or (self.saves_stops and can_stop)
        self._before_rows = max(1, round((before_s if is_used else _SHOWN_S) * rate_hz))
        capacity = min(max(self._shown_rows, self._before_rows), _MOST_CELLS // width)
        self._samples = _Ring(capacity, (), (width - 1,))
        self._scores = _Ring(
            1 + capacity // pipeline.decimation, *[()] * (1 + len(self._detectors))
        )

    @property
    def shown(self) -> Traces:
        """Safe in a thread: a row that is overwritten meanwhile is out of order, and not drawn."""
        return self._traces(*self._newest(self._shown_rows))

    def newest_values(self, count: int) -> Floats:
        return self._samples.newest(count)[:, 1:]

    def described(self, alarm: Alarm, batch: Batch | None) -> Alarm:
        """With the change that led to it, if it is sudden. `batch` is yet to be added."""
        if not (alarm.active and alarm.marks_onset):
            return alarm
        pipeline = self._pipeline
        column = pipeline.channels.index(alarm.evidence.channels[0])
        count = rows_to_look_back(pipeline.input_rate_hz)
        rows = self._samples.newest(count, column)
        if batch is not None:
            rows = np.vstack([rows, np.column_stack([batch.times, batch.values[:, column]])])
        return with_change(alarm, rows[:, 0], rows[:, 1], pipeline.input_rate_hz)

    def add(self, batch: Batch, steps: list[Step]) -> None:
        self._samples.extend((batch.times, batch.values))
        if self.subjects:
            self.subjects.add(steps)
        capture = self._capture
        for step in steps:
            columns = [step.segment.times]
            for verdict in step.verdicts.values():
                columns.append(verdict.scores.score)
            self._scores.extend(columns)
            if capture:
                capture.scores.append(np.column_stack(columns))
        if capture:
            capture.samples.append(np.column_stack([batch.times, batch.values]))
            capture.join_parts()
            capture.rows_due -= len(batch.times)
            if capture.rows_due <= 0:
                self.finish()

    def capture(self, alarm: Alarm, moment: Now, batch: Batch | None = None) -> str | None:
        """Begin a black box, and return its name. `batch` tripped, and is yet to be added."""
        rows_after = round(self._after_s * self._pipeline.input_rate_hz)
        if capture := self._capture:
            if capture.rows_due > rows_after / 2:
                return capture.name  # one event that raises several alarms
            self.finish()
        if batch is None and not self._samples.count:
            return None
        samples, scores = self._newest(self._before_rows)
        if batch is not None:
            rows_after += len(batch.times)
        name, ends_s = black_box_name(alarm, moment.epoch_s), moment.steady_s + self._after_s
        self._capture = _Capture(name, alarm, ends_s, rows_after, [samples], [scores])
        # What is known so far is saved now, in case the power goes with the rig.
        self._dependencies.spawn(self._save_start(self._capture))
        return name

    def tick(self, now_s: float) -> None:
        if self._capture and now_s >= self._capture.ends_s:
            self.finish()

    def finish(self) -> None:
        if capture := self._capture:
            self._capture = None
            self._dependencies.spawn(self._save(capture, is_complete=True))

    async def _save_start(self, capture: _Capture) -> None:
        if capture is self._capture:
            await self._save(capture, is_complete=False)

    async def _save(self, capture: _Capture, *, is_complete: bool) -> None:
        traces = self._traces(np.concatenate(capture.samples), np.concatenate(capture.scores))
        await self._dependencies.black_boxes.save(
            capture.name, capture.alarm, self._in_phase(traces), is_complete=is_complete
        )

    def _in_phase(self, traces: Traces) -> Traces:
        """Start on a row that decimation kept, so that a replay keeps the same rows."""
        if self._pipeline.decimation == 1:
            return traces
        first_rows = traces.samples[: 2 * self._pipeline.decimation, 0]
        start = int(np.isin(first_rows, traces.scores[:8, 0]).argmax())
        return replace(traces, samples=traces.samples[start:])

    def _newest(self, rows: int) -> tuple[Floats, Floats]:
        return self._samples.newest(rows), self._scores.newest(
            1 + rows // self._pipeline.decimation
        )

    def _traces(self, samples: Floats, scores: Floats) -> Traces:
        units = tuple(channel.unit for channel in self._pipeline.inputs)
        return Traces(self._pipeline.channels, units, samples, self._detectors, scores)
