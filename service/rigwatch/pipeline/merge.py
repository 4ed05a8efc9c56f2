"""Makes rows of the reports of several sources, or of tags that come apart. No I/O, no clock.

A row is opened by a report from a source at the stream's rate, so it follows the senders' clocks
and no one of them is indispensable. Stamps within a quarter period of that report join it, and the
row takes the last of them as its time. Every other cell is its channel's latest earlier reading,
unless that is too old. Where nothing was reported there is a gap, not a made-up row.

If every source reports on change only, rows fall on a fixed grid instead, and go on in silence
for as long as a reading holds.
"""

import heapq
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import count as counter
from typing import NamedTuple

import numpy as np

from rigwatch.pipeline.reports import (
    MOST_QUEUED,
    TAG_AGE_S,
    Cadence,
    Queued,
    Report,
    ReportQueue,
    Track,
)
from rigwatch.recordings._sources import FULL_RATE_AGE, MOMENT, SLOW_AGE
from rigwatch.samples import Floats

_TAG_AGE_PERIODS = 3
_LEAST_WAIT_S, _LONGEST_WAIT_S = 0.1, 30.0
_MOST_FILLED_ROWS = 10_000
# In periods:
_NEXT_ROW, _TAKE_OVER = 0.5, 1.25  # opened by a channel of the last row's window, or by another
# In steps of a source:
_LIVE_FOR = 2.5
_EARLY = 0.05  # how much before it is due a slow source is waited for


class Part(NamedTuple):
    """Readings of some of the stream's columns."""

    times: Floats
    columns: tuple[int, ...]
    values: Floats


class Merger:
    def __init__(
        self,
        rate_hz: float,
        width: int,
        cadences: Sequence[Cadence],
        count: Callable[[str, int], None],
        max_wait_s: float | None = None,
    ) -> None:
        """`count` is told how many reports were left out, and why."""
        self._period_s = 1 / rate_hz
        self._window_s = MOMENT * self._period_s
        self._width = width
        self._count = count
        self._max_wait_s = max_wait_s
        self._queue = ReportQueue(self._period_s, cadences, count, self._end_run)
        self._on_grid = all(cadence.on_change for cadence in cadences)
        self._numbers = counter()
        self._first_heard_s, self._looked_s = math.inf, 0.0
        self._rows: list[list[float]] = []  # each with its time in front
        self._restart()

    def _restart(self) -> None:
        self._values = [math.nan] * self._width
        self._stamps_s = [-math.inf] * self._width
        self._expiries_s = [-math.inf] * self._width
        self._opened_s = self._overdue_s = -math.inf
        self._in_phase: set[int] = set()
        self._came_late: set[int] = set()  # columns whose reading is in no row yet
        self._has_full_rate = False
        self._origin_s, self._tick = math.nan, 0
        self._deadlines: deque[tuple[float, float]] = deque()  # (when, stamps up to which)

    @property
    def heard_s(self) -> float:
        """When the last usable report arrived."""
        return self._queue.heard_s

    @property
    def wait_s(self) -> float:
        """How long a row waits for a late source."""
        if self._max_wait_s is not None:
            return self._max_wait_s
        least_s = min(max(_LEAST_WAIT_S, self._period_s / 2), _LONGEST_WAIT_S)
        return least_s + max(track.pause_s for track in self._queue.tracks)

    @property
    def quiet_s(self) -> float:
        """How long all the sources may be silent when all is well."""
        ages_s = (self._max_age_s(t.cadence, self._period_s) for t in self._queue.tracks)
        return max(ages_s) if self._on_grid else 0.0

    @property
    def message_rows(self) -> int:
        """How many rows the sources' messages bring at a time."""
        return 1 + round(max(track.block_s for track in self._queue.tracks) / self._period_s)

    @property
    def backlog(self) -> int:
        return len(self._queue.heap)

    @property
    def lost_count(self) -> int:
        """Of the reports that did not fit their own source's clock, and were no copies."""
        return self._queue.lost_count

    def take_lost(self) -> list[Part]:
        """Return the reports that have lately got into no row."""
        lost = [
            Part(np.array([r.time_s]), r.columns, np.array([r.values])) for r in self._queue.lost
        ]
        self._queue.lost.clear()
        return lost

    def end_holds(self) -> None:
        """Reports may have been missed, so no reading is known to hold any more."""
        self._end_run()

    def add(self, source: int, parts: Sequence[Part], now_s: float) -> None:
        """Take what one message held. `now_s` is on any steady clock."""
        track = self._queue.tracks[source]
        if track.cadence.by_exception and len(parts) > 1:
            parts = self._with_unchanged_tags_renewed(track, parts)
        reports = sorted(self._reports(parts, now_s))
        self._first_heard_s = min(self._first_heard_s, now_s)
        clock_s, heard_s = track.clock_s, track.heard_s
        span_s = reports[-1].time_s - reports[0].time_s
        if clock_s == -math.inf:
            track.block_s = span_s
        self._queue.add(track, reports)
        if track.clock_s > clock_s:
            track.block_s = max(min(span_s, track.clock_s - reports[0].time_s), 0.0)
            # A recording that is played fast brings long blocks in quick succession.
            track.pause_s = min(track.block_s, now_s - heard_s, _LONGEST_WAIT_S)
        if track.strays:
            self._queue.review(now_s, self.wait_s)

    def take(self, now_s: float, most_rows: int = MOST_QUEUED) -> tuple[Floats, Floats] | None:
        """Return the times and values of the rows that are complete, or have waited enough."""
        if self._first_heard_s == math.inf:
            return None
        wait_s = self.wait_s
        self._queue.review(now_s, wait_s)
        live = [track for track in self._queue.tracks if self._is_live(track, now_s, wait_s)]
        self._note_deadlines(live, now_s, wait_s)
        starting = now_s < self._first_heard_s + wait_s and self._lacks_channels()
        settled_s = min((self._settled_s(track, starting) for track in live), default=-math.inf)
        self._make_rows(max(settled_s - self._window_s, self._overdue_s), most_rows)
        return self._rows_made()

    def finish(self) -> tuple[Floats, Floats] | None:
        """Return all the rest, since nothing more will come."""
        self._end_run()
        return self._rows_made()

    def _rows_made(self) -> tuple[Floats, Floats] | None:
        if not self._rows:
            return None
        rows, self._rows = np.array(self._rows), []
        return rows[:, 0], rows[:, 1:]

    def _reports(self, parts: Sequence[Part], now_s: float) -> Iterator[Report]:
        message = next(self._numbers)
        for times, columns, values in parts:
            for time_s, row in zip(times.tolist(), values.tolist(), strict=True):
                yield Report(time_s, next(self._numbers), columns, row, message, now_s)

    def _with_unchanged_tags_renewed(self, track: Track, parts: Sequence[Part]) -> list[Part]:
        """A gateway may stamp a tag with its last change. Sent among news, it still holds now."""
        newest_s = max(float(part.times[-1]) for part in parts)
        old_s = max(track.clock_s, newest_s - self._max_age_s(track.cadence, self._period_s))
        renewed: list[Part] = []
        later: set[int] = set()
        for part in reversed(parts):
            is_old = len(part.times) == 1 and part.times[0] <= old_s < newest_s
            is_last = later.isdisjoint(part.columns)
            renewed.append(
                part._replace(times=np.array([newest_s])) if is_old and is_last else part
            )
            later.update(part.columns)
        return renewed[::-1]

    def _max_age_s(self, cadence: Cadence, step_s: float) -> float:
        if cadence.max_age_s is not None:
            return max(cadence.max_age_s, FULL_RATE_AGE * self._period_s)
        if cadence.by_exception:
            return max(TAG_AGE_S, _TAG_AGE_PERIODS * step_s)
        return SLOW_AGE * step_s if step_s > self._period_s else FULL_RATE_AGE * step_s

    def _is_live(self, track: Track, now_s: float, wait_s: float) -> bool:
        if track.cadence.on_change:
            return True
        usual_s = max(track.step_s(self._period_s), track.pause_s)
        return now_s - max(track.heard_s, self._first_heard_s) <= _LIVE_FOR * usual_s + wait_s

    def _lacks_channels(self) -> bool:
        return len({c for track in self._queue.tracks for c in track.stamps_s}) < self._width

    def _settled_s(self, track: Track, starting: bool) -> float:
        """The stamp up to which nothing more is expected of a source."""
        moved_on_s = track.clock_s - track.block_s
        if starting or not track.stamps_s:
            return moved_on_s
        step_s = track.step_s(self._period_s)
        early_s = max(self._window_s, _EARLY * step_s)
        return max(moved_on_s, min(track.stamps_s.values()) + step_s - early_s)

    def _note_deadlines(self, live: Sequence[Track], now_s: float, wait_s: float) -> None:
        """The wait starts once most sources have got there, so one that is ahead rushes nobody."""
        queue, period_s = self._queue, self._period_s
        if self._on_grid:
            # After a late message the grid slows down rather than halts, so that it is soon scored.
            slowed_s = self._overdue_s + (now_s - self._looked_s) / 2
            self._overdue_s = max(queue.clock_s + now_s - queue.clock_at_s - wait_s, slowed_s)
            self._looked_s = now_s
            return
        clocks_s = [
            track.clock_s
            for track in live
            if track.stamps_s and not track.cadence.on_change and track.step_s(period_s) == period_s
        ]
        if clocks_s and len(clocks_s) % 2 == 0:
            clocks_s.append(clocks_s[0])  # the first source breaks a tie
        reached_s = sorted(clocks_s)[len(clocks_s) // 2] if clocks_s else queue.clock_s
        deadlines = self._deadlines
        if reached_s > max(queue.done_s, deadlines[-1][1] if deadlines else self._overdue_s):
            deadlines.append((now_s + wait_s, reached_s))
        while deadlines and (deadlines[0][0] <= now_s or deadlines[0][1] <= queue.done_s):
            self._overdue_s = deadlines.popleft()[1]

    def _end_run(self) -> None:
        self._make_rows(
            self._queue.clock_s + self._on_grid * (self._period_s - self._window_s), math.inf
        )
        self._queue.heap.clear()
        self._restart()

    def _make_rows(self, until_s: float, most_rows: float) -> None:
        """Make the rows that open up to `until_s`, and more while the queue is over its limit."""
        heap = self._queue.heap
        while len(self._rows) < most_rows or len(heap) > MOST_QUEUED:
            limit_s = math.inf if len(heap) > MOST_QUEUED else until_s
            opens_s = self._next_tick_s(limit_s) if self._on_grid else self._next_opening_s(limit_s)
            if opens_s is None:
                return
            self._make_row(opens_s)

    def _next_opening_s(self, until_s: float) -> float | None:
        heap, period_s = self._queue.heap, self._period_s
        while heap and heap[0].report.time_s <= until_s:
            report, track, step_s = heap[0]
            periods = (report.time_s - self._opened_s) / period_s
            is_slow = step_s > period_s and len(self._queue.tracks) > 1
            if not track.cadence.on_change and not (is_slow and self._has_full_rate):
                in_phase = not self._in_phase.isdisjoint(report.columns)
                if periods >= (_NEXT_ROW if in_phase else _TAKE_OVER) - 1e-3:
                    self._has_full_rate |= in_phase and not is_slow
                    return report.time_s
            self._apply(heapq.heappop(heap))
        return None

    def _next_tick_s(self, until_s: float) -> float | None:
        heap, period_s = self._queue.heap, self._period_s
        next_s = heap[0].report.time_s if heap else math.inf
        if math.isnan(self._origin_s):
            if next_s > until_s or not heap:
                return None
            self._origin_s = next_s
        tick, tick_s = self._tick, self._origin_s + self._tick * period_s
        is_far = bool(heap) and next_s - tick_s > _MOST_FILLED_ROWS * period_s
        if is_far or tick_s > max(self._expiries_s):
            if not heap:
                return None
            tick = max(tick, math.ceil((next_s - self._origin_s) / period_s - MOMENT))
            tick_s = self._origin_s + tick * period_s
        if tick_s > until_s:
            return None
        self._tick = tick + 1
        return tick_s

    def _make_row(self, opens_s: float) -> None:
        heap, time_s = self._queue.heap, opens_s
        self._in_phase = set()
        while heap and heap[0].report.time_s <= opens_s + self._window_s:
            queued = heapq.heappop(heap)
            self._apply(queued)
            time_s = max(time_s, queued.report.time_s)
            self._in_phase.update(queued.report.columns)
        self._opened_s, self._queue.done_s = opens_s, time_s
        self._came_late.clear()
        cells = zip(self._values, self._expiries_s, strict=True)
        self._rows.append(
            [time_s, *[v if opens_s <= until_s else math.nan for v, until_s in cells]]
        )

    def _apply(self, queued: Queued) -> None:
        report, track, step_s = queued
        expiry_s = report.time_s + self._max_age_s(track.cadence, step_s)
        if report.time_s <= self._queue.done_s:
            # It is still of use if it holds until the next row, but then hides any late one before.
            is_expired = expiry_s < self._opened_s + self._period_s
            if is_expired or not self._came_late.isdisjoint(report.columns):
                self._count("late", 1)
                self._queue.lost.append(report)
            self._came_late.update(report.columns)
        for column, value in zip(report.columns, report.values, strict=True):
            if report.time_s >= self._stamps_s[column]:
                self._values[column] = value
                self._stamps_s[column], self._expiries_s[column] = report.time_s, expiry_s
