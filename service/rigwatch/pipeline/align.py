"""Puts time-stamped samples on a regular grid.

| A sample that is                          | is                                                 |
|-------------------------------------------|----------------------------------------------------|
| about one period after the last           | the next row; jitter and a drifting clock are fine |
| a few periods after                       | the next row, after rows of NaN                    |
| much later                                | held until the next one agrees, else a wild stamp  |
| not later, or already seen                | dropped as a duplicate or as late                  |
| earlier, with new readings that go on     | after a hole: the clock was set back (_set_back.py)|
| much earlier, on a run clock              | held until the next one agrees: a new run          |
| much earlier, on a date                   | late, unless the stream has fallen silent since    |

Values are never interpolated: a made-up sample would look like a fault to a predictor.
"""

from collections import Counter, deque
from dataclasses import dataclass

import numpy as np

from rigwatch.dsp.ring import MAX_BLOCK_ROWS
from rigwatch.pipeline._set_back import SetBack, Slot
from rigwatch.pipeline.seen import SeenRows
from rigwatch.samples import EARLIEST_EPOCH_S, Floats, Ints

_ON_TIME_PERIODS = 1e-3  # an error this small is rounding, and lets whole blocks skip the loop
_PHASE_MEMORY = 0.9  # the grid follows a drifting clock, yet not the jitter of one sample
_MOST_UNCONFIRMED_MISSING = 4
# A gap is filled up to so many of the model's rows, or so long: more than any detector can mend.
_MOST_FILLED_ROWS, _LONGEST_FILLED_S = 256, 0.5
_MOST_FILLERS = 5120  # at any rate, since making and scoring more would hold up other streams
_LATE_S = 1.0
_LATE_PERIODS = 5
_MOST_EARLY_PERIODS = 0.75
_LEAST_GAP_PERIODS = 0.25  # a shorter delay is no gap, however far the grid has drifted
_MOST_LATE_KEPT = 2 * MAX_BLOCK_ROWS
_FEW_ROWS = 32  # a loop over so many is quicker than NumPy


@dataclass(slots=True)
class Segment:
    """Consecutive rows of the grid."""

    times: Floats  # s; each sample keeps its own stamp
    values: Floats
    sources: Ints  # each row's position among all samples ever pushed; -1 for a filler
    new_run: bool = False
    skipped: int = 0  # rows missing before the first, when too many to fill
    unfiltered: Floats | None = None  # the same rows as they came, if `values` are not

    @property
    def readings(self) -> Floats:
        return self.values if self.unfiltered is None else self.unfiltered

    def part(self, start: int, stop: int) -> "Segment":
        rows = slice(start, stop)
        news = (self.new_run, self.skipped) if start == 0 else (False, 0)
        unfiltered = None if self.unfiltered is None else self.unfiltered[rows]
        return Segment(self.times[rows], self.values[rows], self.sources[rows], *news, unfiltered)


@dataclass(frozen=True, slots=True)
class _Sample:
    time_s: float
    values: Floats
    source: int


class Aligner:
    def __init__(self, rate_hz: float, width: int, decimation: int = 1) -> None:
        """`rate_hz` is that of the input, of which a model gets one row in `decimation`."""
        self.dropped: Counter[str] = Counter(
            dict.fromkeys(("duplicate", "late", "wild_time", "faster_than_rate"), 0)
        )
        self.lost_samples = 0  # those dropped that were no copy of another
        self.gaps = 0
        self.missing_samples = 0
        self.runs = 0
        self.pushed = 0  # samples
        self.set_back_s = 0.0  # the sum of the steps back that it has followed within runs
        self._period_s = 1 / rate_hz
        wanted_rows = max(_MOST_FILLED_ROWS * decimation, _LONGEST_FILLED_S * rate_hz)
        self._most_filled_rows = min(wanted_rows, _MOST_FILLERS)
        self._set_back = SetBack(self._period_s)
        self._late_s = max(_LATE_S, _LATE_PERIODS * self._period_s)
        self._seen = SeenRows()
        self._no_values = np.full(width, np.nan)
        self._is_run_due = False
        self._phase = 0.0  # periods by which the last sample was later than the grid
        self._last_s = self._run_start_s = self._before_jump_s = np.nan
        self._held: _Sample | None = None
        self._fell_silent = False
        self._segments: list[Segment] = []
        self._rows: list[_Sample] = []
        self._late: deque[_Sample] = deque(maxlen=_MOST_LATE_KEPT)
        self._early: deque[_Sample] = deque(maxlen=_MOST_LATE_KEPT)
        self._news = (False, 0)

    def note_message(self, length_s: float) -> None:
        """A clock is not taken to be set back on the word of one message."""
        self._set_back.message_s = length_s

    def note_silence(self) -> None:
        """The stream went stale, so its clock may have been set back."""
        self._fell_silent = True

    def begin_new_run(self) -> None:
        """The next sample begins one, whatever its stamp."""
        self._drop_held()
        self._set_back.clear()
        self._is_run_due, self._last_s = True, np.nan

    def push(self, times: Floats, values: Floats) -> list[Segment]:
        first = self.pushed
        self.pushed += len(times)
        is_plain = len(times) and self._held is None and not self._set_back.rows
        phase = self._phase_after(times) if is_plain else None
        if phase is not None:
            self._phase, self._last_s, self._fell_silent = phase, times.item(-1), False
            self._seen.add(times, values)
            return [Segment(times, values, np.arange(first, self.pushed))]
        for row, time_s in enumerate(times.tolist()):
            self._place(_Sample(time_s, values[row], first + row))
        self._close_segment()
        segments, self._segments = self._segments, []
        return segments

    def take_late(self) -> tuple[Floats, Floats] | None:
        """Return the times and values of the new samples that have lately been dropped as late."""
        return _taken(self._late) if self._late else None

    def take_early(self) -> tuple[Floats, Floats] | None:
        """The same for the live ones that came too soon after the last to have a row."""
        return _taken(self._early) if self._early else None

    def _phase_after(self, times: Floats) -> float | None:
        """The grid's phase after these stamps, if `_advance` would make each the next row."""
        period_s, phase, last_s = self._period_s, self._phase, self._last_s
        if len(times) > _FEW_ROWS:
            steps_s = times - np.concatenate([[last_s], times[:-1]])
            if (np.abs(steps_s / period_s - 1) < _ON_TIME_PERIODS).all():
                return phase * _PHASE_MEMORY ** len(times)
        for time_s in times.tolist():
            extra_periods = (time_s - last_s) / period_s - 1
            if not -_ON_TIME_PERIODS < extra_periods < _ON_TIME_PERIODS:
                phase += extra_periods
                is_gap = phase > 0.5 and extra_periods > _LEAST_GAP_PERIODS
                if is_gap or phase < -_MOST_EARLY_PERIODS or not -1 < extra_periods < 1:
                    return None
            phase *= _PHASE_MEMORY
            last_s = time_s
        return phase

    def _place(self, sample: _Sample) -> None:
        if not abs(sample.time_s) < 1e15:
            self._drop(sample, "wild_time")
        elif self._is_run_due or not self.runs:
            self._start_run(sample)
        elif self._set_back.rows and self._set_back.is_shown_by(sample.time_s, self._last_s):
            self._follow_set_back(sample)
        elif sample.time_s <= self._last_s:
            if reason := self._reason_to_drop(sample):
                self._drop(sample, reason)
                self._set_back.note_dropped(sample.time_s, self._slot_of(sample))
            else:
                self._hold_or_jump(sample)
        elif sample.time_s - self._last_s > (_MOST_UNCONFIRMED_MISSING + 1.5) * self._period_s:
            self._hold_or_jump(sample)
        else:
            self._drop_held()
            self._advance(sample)

    def _reason_to_drop(self, sample: _Sample) -> str | None:
        """Why a sample that is not later cannot be the start of a new run, if so."""
        behind_s = self._last_s - sample.time_s
        rewound = self._held is not None and self._held.time_s < sample.time_s
        at_start = sample.time_s <= self._run_start_s
        dated = sample.time_s > EARLIEST_EPOCH_S
        # A run clock back at its start is a new run, even one that repeats the last exactly.
        may_repeat = (self._fell_silent or (behind_s > self._late_s and not dated)) and (
            at_start or rewound
        )
        if may_repeat:
            return None
        if behind_s == 0 or self._was_seen(sample):
            return "duplicate"
        undoes_jump = sample.time_s > self._before_jump_s
        if behind_s <= self._late_s or (dated and not self._fell_silent and not undoes_jump):
            return "late"
        return None

    def _was_seen(self, sample: _Sample) -> bool:
        self._close_segment()
        return self._seen.holds(sample.time_s, sample.values, _ON_TIME_PERIODS * self._period_s)

    def _slot_of(self, sample: _Sample) -> Slot:
        self._close_segment()
        reach_s = 0.6 * self._period_s
        return self._seen.slot_of(sample.time_s, sample.values, self._no_values, reach_s)

    def _follow_set_back(self, sample: _Sample) -> None:
        """The run goes on, with a hole for the samples that it took to show the step."""
        self._drop_held()
        self._close_segment()
        self._seen.clear()
        missing = self._set_back.rows
        self._set_back.clear()
        last_s = sample.time_s - (missing + 1) * self._period_s  # as the new clock would have it
        self.set_back_s += self._last_s - last_s
        self._run_start_s -= self._last_s - last_s
        self._last_s, self._before_jump_s, self._phase = last_s, np.nan, 0.0
        self._note_gap(missing, sample.time_s)
        self._accept(sample)

    def _hold_or_jump(self, sample: _Sample) -> None:
        held = self._held
        if held is None or not self._confirms(held, sample):
            self._drop_held()
            self._held = _Sample(sample.time_s, sample.values.copy(), sample.source)
            return
        self._held = None
        if held.time_s > self._last_s:
            # A jump with no silence before it may be a whole message with a wild stamp.
            self._before_jump_s = np.nan if self._fell_silent else self._last_s
            self._advance(held)
        else:
            self._start_run(held)
        self._place(sample)

    def _confirms(self, held: _Sample, sample: _Sample) -> bool:
        step_s = sample.time_s - held.time_s
        return step_s > 0 if held.time_s > self._last_s else 0 < step_s <= self._late_s

    def _drop_held(self) -> None:
        if self._held is not None:
            self._drop(self._held, "wild_time" if self._held.time_s > self._last_s else "late")
            self._held = None

    def _drop(self, sample: _Sample, reason: str) -> None:
        self.dropped[reason] += 1
        if reason == "duplicate" and (sample.time_s < self._last_s or self._was_seen(sample)):
            return
        self.lost_samples += 1
        if reason == "wild_time":  # its readings may be true all the same
            sample = _Sample(self._last_s, sample.values, sample.source)
        if self.runs:
            (self._early if reason == "faster_than_rate" else self._late).append(sample)

    def _start_run(self, sample: _Sample) -> None:
        self._close_segment()
        self._seen.clear()
        self._news, self._is_run_due = (True, 0), False
        self.runs += 1
        self._run_start_s = sample.time_s
        self._before_jump_s = np.nan
        self._phase = 0.0
        self._accept(sample)

    def _advance(self, sample: _Sample) -> None:
        extra_periods = (sample.time_s - self._last_s) / self._period_s - 1
        if abs(extra_periods) < _ON_TIME_PERIODS:
            extra_periods = 0.0
        lateness = self._phase + extra_periods
        if lateness < -_MOST_EARLY_PERIODS:
            self._drop(sample, "faster_than_rate")
            return
        missing = max(round(lateness), 0) if extra_periods > _LEAST_GAP_PERIODS else 0
        self._phase = (lateness - missing) * _PHASE_MEMORY
        if missing:
            self._note_gap(missing, sample.time_s)
        self._accept(sample)

    def _note_gap(self, missing: int, until_s: float) -> None:
        self.gaps += 1
        self.missing_samples += missing
        if missing > self._most_filled_rows:
            self._close_segment()
            self._news = (False, missing)
            return
        step_s = (until_s - self._last_s) / (missing + 1)
        self._rows += [
            _Sample(self._last_s + step_s * count, self._no_values, -1)
            for count in range(1, missing + 1)
        ]

    def _accept(self, sample: _Sample) -> None:
        if self._set_back.rows:
            self._set_back.note_accepted(sample.time_s)
        self._rows.append(sample)
        self._last_s = sample.time_s
        self._fell_silent = False

    def _close_segment(self) -> None:
        if not self._rows:
            return
        times = np.array([row.time_s for row in self._rows])
        values = np.array([row.values for row in self._rows])
        sources = np.array([row.source for row in self._rows], dtype=np.intp)
        self._seen.add(times, values)
        self._segments.append(Segment(times, values, sources, *self._news))
        self._rows, self._news = [], (False, 0)


def _taken(samples: deque[_Sample]) -> tuple[Floats, Floats]:
    rows = np.array([s.time_s for s in samples]), np.array([s.values for s in samples])
    samples.clear()
    return rows
