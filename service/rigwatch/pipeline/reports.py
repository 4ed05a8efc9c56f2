"""Puts the reports of a stream's sources on one clock, in order of time.

| A report that is                          | is                                                  |
|-------------------------------------------|-----------------------------------------------------|
| near its source's clock, or the stream's  | queued                                              |
| a little earlier than its channel's last  | dropped as a duplicate or as late                   |
| far from both clocks                      | a stray: set aside, and dropped unless followed     |

Strays are followed, as a gap or a new run, once a second message agrees and no source is left on
the old clock. So neither one wild stamp nor one source with a wrong clock moves the stream.
"""

import heapq
import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from rigwatch.samples import EARLIEST_EPOCH_S

MOST_QUEUED = 250_000  # reports; more than one message can hold
TAG_AGE_S = 60.0
_REACH_PERIODS = 5.5
_LATE_S = 1.0
_SILENCE_S = 2.0
_SLOW_PERIODS = 1.5
_STEPS_KEPT = 4
_LATEST_KEPT, _MOST_LOST_KEPT = 64, 8192


@dataclass(frozen=True)
class Cadence:
    """How a source reports, as far as its config says."""

    period_s: float | None = None  # default: learnt from its stamps
    max_age_s: float | None = None  # default: by its period
    by_exception: bool = False  # its tags may come apart, and not all of them each period
    on_change: bool = False  # its silence means that nothing has changed


class Report(NamedTuple):
    time_s: float
    number: int  # in order of arrival, which settles ties
    columns: tuple[int, ...]
    values: Sequence[float]
    message: int
    arrived_s: float


@dataclass(eq=False)
class Track:
    """What is known of one source."""

    cadence: Cadence
    clock_s: float = -math.inf  # its newest stamp
    heard_s: float = -math.inf  # when that arrived
    steps_s: deque[float] = field(default_factory=lambda: deque(maxlen=_STEPS_KEPT))
    block_s: float = 0.0  # the stamps that its last message spanned
    pause_s: float = 0.0  # how long such a message takes to come
    stamps_s: dict[int, float] = field(default_factory=dict)  # the newest of each column
    strays: deque[Report] = field(default_factory=deque)
    latest: deque[Report] = field(default_factory=lambda: deque(maxlen=_LATEST_KEPT))

    def step_s(self, period_s: float) -> float:
        """The time between its reports if it is slower than the stream, else `period_s`."""
        if self.cadence.period_s or self.cadence.by_exception or not self.steps_s:
            return self.cadence.period_s or period_s
        step_s = min(self.steps_s)
        # The first few steps may be long because samples were lost.
        least_periods = _SLOW_PERIODS if len(self.steps_s) == _STEPS_KEPT else _REACH_PERIODS
        return step_s if step_s > least_periods * period_s else period_s

    def restart(self) -> None:
        self.clock_s = -math.inf
        self.stamps_s.clear()


class Queued(NamedTuple):
    report: Report
    track: Track
    step_s: float


class ReportQueue:
    def __init__(
        self,
        period_s: float,
        cadences: Sequence[Cadence],
        count: Callable[[str, int], None],
        end_run: Callable[[], None],
    ) -> None:
        """`end_run` must empty the heap. It is called before the clock is set back."""
        self.tracks = [Track(cadence) for cadence in cadences]
        self.heap: list[Queued] = []
        self.clock_s = -math.inf  # the newest stamp of any source
        self.clock_at_s = -math.inf  # when that arrived
        self.heard_s = -math.inf  # when the last report was queued
        self.done_s = -math.inf  # rows have been made up to here
        self.lost_count = 0  # of the reports that were dropped, and were no copy of another
        self.lost: deque[Report] = deque(maxlen=_MOST_LOST_KEPT)  # for the caller to clear
        self._period_s = period_s
        self._reach_s = _REACH_PERIODS * period_s
        self._late_s = max(_LATE_S, self._reach_s)
        self._count = count
        self._end_run = end_run
        self._last_message = -1  # that had a report queued

    def add(self, track: Track, reports: Sequence[Report]) -> None:
        """Take one message's reports, oldest first."""
        now_s = reports[0].arrived_s
        self._recall_strays(track, self._horizon_s(now_s))
        horizon_s = self._horizon_s(now_s)
        for report in reports:
            self._admit(track, report, horizon_s)

    def review(self, now_s: float, wait_s: float) -> None:
        """Queue, follow or drop the strays whose case has become clear."""
        for track in self.tracks:
            self._recall_strays(track, self._horizon_s(now_s))
            while track.strays and self._should_follow(track, now_s, wait_s):
                self._follow(track)
            while track.strays and track.strays[0].arrived_s + wait_s < self.heard_s:
                self._drop_stray(track)

    def drop(self, track: Track, report: Report, reason: str) -> None:
        self._count(reason, 1)
        # A gateway may send an unchanged tag again under its old stamp, with any others.
        is_copy = all(track.stamps_s.get(column) == report.time_s for column in report.columns)
        is_copy = is_copy or any(
            (other.time_s, other.columns) == (report.time_s, report.columns)
            and other.number != report.number
            for other in track.latest
        )
        if not is_copy:
            self.lost_count += 1
            self.lost.append(report)

    def _horizon_s(self, now_s: float) -> float:
        """The latest stamp that needs no second opinion."""
        if self.clock_s == -math.inf:
            return math.inf
        return self.clock_s + self._reach_s + max(now_s - self.clock_at_s, 0.0)

    def _fits(self, track: Track, report: Report, horizon_s: float) -> bool:
        time_s = report.time_s
        if time_s <= track.clock_s:
            stamps_s = track.stamps_s
            is_news = any(stamps_s.get(column, -math.inf) < time_s for column in report.columns)
            return is_news and track.clock_s - time_s <= self._late_s + track.block_s
        if time_s <= track.clock_s + self._reach_s + track.step_s(self._period_s):
            return True
        age_s = track.cadence.max_age_s or (TAG_AGE_S if track.cadence.by_exception else 0.0)
        earliest_s = min(self.done_s, self.clock_s) - max(self._late_s, age_s)
        if self.done_s == -math.inf and self.heap:
            earliest_s = self.heap[0].report.time_s - max(self._late_s + track.block_s, age_s)
        return earliest_s <= time_s <= max(horizon_s, self._horizon_s(report.arrived_s))

    def _admit(self, track: Track, report: Report, horizon_s: float) -> None:
        if self._fits(track, report, horizon_s):
            self._queue(track, report)
            return
        is_recent = 0 <= track.clock_s - report.time_s <= self._late_s + track.block_s
        if is_recent and report.arrived_s - self.heard_s < _SILENCE_S:
            self.drop(track, report, "duplicate" if report.time_s == track.clock_s else "late")
            return
        strays = track.strays
        if strays and report.time_s < strays[-1].time_s - track.block_s:
            while strays:
                self._drop_stray(track)
        strays.append(report)
        if len(strays) * len(self.tracks) > MOST_QUEUED:
            self._drop_stray(track)

    def _queue(self, track: Track, report: Report) -> None:
        time_s = report.time_s
        if time_s > track.clock_s:
            while track.strays:
                self._drop_stray(track)
            if track.clock_s > -math.inf:
                track.steps_s.append(time_s - track.clock_s)
            track.clock_s = time_s
        if time_s > self.clock_s:
            self.clock_s, self.clock_at_s = time_s, report.arrived_s
        for column in report.columns:
            track.stamps_s[column] = time_s
        track.heard_s = report.arrived_s
        track.latest.append(report)
        self.heard_s = max(self.heard_s, report.arrived_s)
        self._last_message = max(self._last_message, report.message)
        heapq.heappush(self.heap, Queued(report, track, track.step_s(self._period_s)))

    def _drop_stray(self, track: Track) -> None:
        report = track.strays.popleft()
        is_late = 0 <= track.clock_s - report.time_s <= self._late_s
        self.drop(track, report, "late" if is_late else "wild_time")

    def _recall_strays(self, track: Track, horizon_s: float) -> None:
        """The other sources, or time itself, may have caught up with them."""
        if track.strays and self._fits(track, track.strays[0], horizon_s):
            self._readmit(track, horizon_s)

    def _readmit(self, track: Track, horizon_s: float = -math.inf) -> None:
        strays, track.strays = track.strays, deque()
        for report in strays:
            self._admit(track, report, horizon_s)

    def _should_follow(self, track: Track, now_s: float, wait_s: float) -> bool:
        first, last = track.strays[0], track.strays[-1]
        if last.message <= max(first.message, self._last_message) or last.time_s <= first.time_s:
            return False
        quiet_s = now_s - self.heard_s
        if EARLIEST_EPOCH_S < first.time_s <= self.clock_s:  # more likely a backlog than a run
            return quiet_s >= max(wait_s, _SILENCE_S)
        stay = [t for t in self.tracks if not t.strays and t.clock_s > -math.inf]
        return not stay or quiet_s >= wait_s + 2 * self._period_s + max(t.pause_s for t in stay)

    def _follow(self, track: Track) -> None:
        first = track.strays.popleft()
        rest, track.strays = track.strays, deque()
        if first.time_s <= self.clock_s:
            self._end_run()
            self.clock_s = self.done_s = -math.inf
            for other in self.tracks:
                other.restart()
        self._queue(track, first)
        track.strays = rest
        for other in (track, *self.tracks):
            self._readmit(other)
