"""Takes a stream's slow detectors, and their alarms, through a restart and a reload."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rigwatch.alarms.alarm_list import AlarmList, Attribution
from rigwatch.dsp.ring import RingBuffer
from rigwatch.pipeline._carried import Carried, model_key
from rigwatch.pipeline.detector_runner import DetectorRunner
from rigwatch.pipeline.stream import Pipeline, Step
from rigwatch.serve._health_store import HealthStore

_KEEP_S = 5.0  # sooner loses less to a kill, and wears the disk more
# Beyond these its windows are not kept, since they refill soon or are too much to write so often.
_FASTEST_KEPT_HZ, _MOST_KEPT_CELLS = 1.0, 250_000


class CarryOver:
    def __init__(self, pipeline: Pipeline, alarm_list: AlarmList, store: HealthStore) -> None:
        self._stream, self._store = pipeline.stream, store
        self._tails = {watch: _Tail(watch) for watch in pipeline.slow_watches}
        self._kept_s = -math.inf
        stored = store.carried(self._stream)
        pipeline.carried = {
            watch.name: state
            for watch in self._tails
            if (state := stored.get(watch.name)) and state.suits(watch.detector)
        }
        trackers = {
            tracker.rule.point: tracker
            for watch in self._tails
            for tracker in watch.scoring_trackers
            if watch.name in pipeline.carried
        }
        for alarm in (alarm for alarm in alarm_list.causes if alarm.detector in stored):
            if tracker := trackers.get(alarm.point):
                tracker.adopt(replace(alarm, action=tracker.rule.action))
            else:
                act = Attribution(time.time(), note="Its model was changed")
                alarm_list.show(alarm.cleared(alarm.peak_s), act)
        for watch, tail in self._tails.items():
            if state := pipeline.carried.get(watch.name):
                tail.begin_with(state)

    def add(self, steps: Sequence[Step]) -> None:
        for tail in self._tails.values():
            for step in steps:
                tail.add(step)

    def tick(self, now_s: float) -> None:
        if now_s > self._kept_s + _KEEP_S and self.keep():
            self._kept_s = now_s

    def keep(self) -> bool:
        """Return whether there was anything new."""
        fresh = {watch: tail for watch, tail in self._tails.items() if tail.has_news}
        for watch, tail in fresh.items():
            self._store.carry(self._stream, watch.name, tail.take())
        return bool(fresh)


class _Tail:
    """The newest rows that a detector was given."""

    def __init__(self, watch: DetectorRunner) -> None:
        manifest, self._watch = watch.detector.manifest, watch
        self.model = model_key(manifest)
        self.has_news = False
        self._width = 1 + len(manifest.channels)
        rows = math.ceil(max(watch.detector.reach_s, watch.detector.span_s) * manifest.rate_hz)
        is_kept = manifest.rate_hz <= _FASTEST_KEPT_HZ and 0 < rows * self._width < _MOST_KEPT_CELLS
        self._ring = RingBuffer(rows, self._width) if is_kept else None
        self._last_s = math.nan

    def begin_with(self, state: Carried) -> None:
        if self._ring and state.model == self.model:
            self._ring.extend(np.frombuffer(state.rows, "<f8").reshape(-1, self._width))

    def add(self, step: Step) -> None:
        segment = step.segment
        if not len(segment.times):
            return
        self._last_s, self.has_news = segment.times.item(-1), True
        if self._ring:
            idle = step.verdicts[self._watch.name].idle[:, None]
            values = np.where(idle, np.nan, segment.values[:, self._watch.columns])
            self._ring.extend(np.column_stack([segment.times, values]))

    def take(self) -> Carried:
        self.has_news = False
        rows = self._ring.newest(self._ring.capacity) if self._ring else np.zeros((0, 1))
        rows = rows[rows[:, 0] <= self._last_s]  # not of an earlier run, and not empty
        detector, stored = self._watch.detector, rows.astype("<f8").tobytes()
        return Carried(self.model, self._last_s, stored, detector.memory(), detector.wear())
