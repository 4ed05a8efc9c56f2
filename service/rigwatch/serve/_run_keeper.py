"""Cuts a live stream into test runs, and keeps the record and the samples of each.

A run begins with the first sample that is not gated off or disarmed. It ends with a silence, a new
clock, a new name, the gate's closing or a disarming. Samples only wait in a list here, and are gone
through now and then, so that none of this is in front of a stop.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from rigwatch._experience import DEFAULT_SETUP, Experience
from rigwatch.alarms.alarm import Alarm
from rigwatch.alarms.alarm_list import AlarmList
from rigwatch.ingest.feed import Batch
from rigwatch.journal._run_files import RunFiles
from rigwatch.journal._runs import RunStop
from rigwatch.journal.protection import BETWEEN_RUNS, UNDECIDED
from rigwatch.journal.writer import Journal
from rigwatch.pipeline.feed_monitor import FeedMonitor, Now
from rigwatch.pipeline.stream import Step
from rigwatch.serve._open_run import OpenRun

_GATE_CLOSED_S = 2.0  # ends a run. Less cuts a run whose gate flickers, and more joins two runs
# How often the waiting samples are gone through: where the page may have to warn, and elsewhere
_PROMPT_S, _USUAL_S = 0.2, 2.0
_MOST_WAITING_ROWS = 2048


@dataclass(frozen=True)
class RunLog:
    """Where the runs of a process go."""

    journal: Journal
    files: RunFiles


@dataclass(frozen=True)
class RunPlan:
    """What a stream's config and site say of its runs."""

    keep_mb: float = 0.0
    setup: str = DEFAULT_SETUP
    setups: tuple[str, ...] = (DEFAULT_SETUP,)
    experiences: Mapping[str, Experience] = field(default_factory=dict)  # by set-up
    found_keys: Mapping[str, Any] = field(default_factory=dict)  # of a feed that was not described
    awaits_feed: bool = False  # to find them in


class RunKeeper:
    def __init__(
        self,
        monitor: FeedMonitor,
        alarm_list: AlarmList,
        plan: RunPlan,
        log: RunLog,
        clock: Callable[[], Now],
    ) -> None:
        self.plan = plan
        self.open: OpenRun | None = None
        self._monitor, self._alarm_list, self._log, self._clock = monitor, alarm_list, log, clock
        self._aligner = monitor.pipeline.grid.aligner
        self._name = ""
        self._waiting: list[tuple[Batch, list[Step], int]] = []  # with the aligner's count after it
        self._waiting_rows = 0
        self._stops: list[RunStop] = []
        self._due_s = -math.inf
        self._is_disarmed = False
        is_watchful = plan.experiences and (
            len(plan.experiences) > 1 or any(one.drives for one in plan.experiences.values())
        )
        self._every_s = _PROMPT_S if is_watchful or plan.keep_mb else _USUAL_S

    @property
    def warnings(self) -> dict[str, str]:
        return self.open.warnings if self.open else {}

    def add(self, batch: Batch, steps: list[Step]) -> None:
        self._waiting.append((batch, steps, self._aligner.pushed))
        self._waiting_rows += len(batch.times)
        if self._waiting_rows > _MOST_WAITING_ROWS:
            self.catch_up()

    def note_stop(self, cause: Alarm, *, is_held_back: bool) -> None:
        """It may come ahead of the samples that caused it."""
        self._stops.append(
            RunStop(
                id=cause.id, detector=cause.point, time=cause.start_s, is_held_back=is_held_back
            )
        )
        self._due_s = -math.inf

    def rename(self, name: str) -> None:
        """A run that was under way before its first name came only takes that name."""
        self.catch_up()
        if self._name:
            self.end("a new name")
        elif self.open:
            self.open.run.name = name
        self._name = name

    def tick(self, moment: Now, protection: str) -> str:
        """Return how the stream's time counts just now, which is `protection` while it runs."""
        monitor = self._monitor
        is_disarmed = self._alarm_list.commanded == "disarmed"
        if self._waiting and (moment.steady_s >= self._due_s or is_disarmed != self._is_disarmed):
            self.catch_up()
        self._is_disarmed = is_disarmed
        if self.open and (is_disarmed or "stale" in monitor.faults):
            self.end("disarming" if is_disarmed else "silence")
        is_fresh = monitor.is_fresh(moment)
        if self.open:
            self.open.count_time(moment, protection if is_fresh else None)
        if is_fresh:
            return BETWEEN_RUNS if monitor.is_idle or not monitor.pipeline.is_armed else protection
        if monitor.silence_is_a_wait(is_stopped=protection == "stopped"):
            return UNDECIDED if self.open else BETWEEN_RUNS
        return protection

    def end(self, why: str) -> None:
        self.catch_up()
        self._end(why)

    def catch_up(self) -> None:
        """Go through the samples that wait."""
        waiting, self._waiting, self._waiting_rows = self._waiting, [], 0
        moment = self._clock()
        steps = [step for _, own, _ in waiting for step in own if len(step.idle)]
        if steps and not self._is_disarmed:
            idle = np.concatenate([step.idle for step in steps])
            is_even = all(step.is_armed and not step.segment.new_run for step in steps)
            if self.open and is_even and not idle.any():
                self.open.add_samples([batch for batch, _, _ in waiting])
                self.open.add_steps(steps)
            elif self.open or not idle.all():
                for batch, own, pushed in waiting:
                    self._cut_up(batch, own, pushed - len(batch.times))
        if self.open:
            self.open.run.stops += self._stops
            self.open.update(moment)
        self._stops = []
        self._due_s = moment.steady_s + (self._every_s if self.open else _PROMPT_S)

    def _cut_up(self, batch: Batch, steps: list[Step], first_source: int) -> None:
        taken = 0  # rows of the batch
        for step in steps:
            segment, is_off = step.segment, step.idle | (not step.is_armed)
            edges = (np.flatnonzero(np.diff(is_off)) + 1).tolist()
            for start, stop in pairwise([0, *edges, len(is_off)] if len(is_off) else []):
                row = max(segment.sources.item(start) - first_source, taken)
                self._add_rows(batch.part(taken, row))
                taken = row
                if segment.new_run and not start:
                    self._end("a new clock")
                if not is_off[start]:
                    self.open = self.open or self._begin(segment.times.item(start))
                    self.open.add_steps([step], slice(start, stop))
                elif not step.is_armed:
                    self._end("disarming")
                elif self.open and segment.times[stop - 1] > self.open.last_s + _GATE_CLOSED_S:
                    self._end("the gate")
                if self.open and self._stops and step.transitions:
                    own = {a.id for a in step.transitions if a.start_s <= segment.times[stop - 1]}
                    self.open.run.stops += [one for one in self._stops if one.id in own]
                    self._stops = [one for one in self._stops if one.id not in own]
        self._add_rows(batch.part(taken, None))

    def _add_rows(self, batch: Batch) -> None:
        if self.open and len(batch.times):
            self.open.add_samples([batch])

    def _begin(self, first_s: float) -> OpenRun:
        is_shadow = self._alarm_list.commanded == "shadow"
        return OpenRun(
            self._monitor, self.plan, self._log, self._name, is_shadow, first_s, self._clock()
        )

    def _end(self, why: str) -> None:
        if run := self.open:
            self.open, run.run.ended_by = None, why
            run.update(self._clock())
