"""Lays a sender's messages end to end, where their stamps wander about the true times.

A PC that stamps what it reads from a DAQ is early or late by milliseconds, though no sample is
missing. Taken at their word, such stamps would cut rows out of a smooth signal or put holes in.

| A message whose stamp is                  | is                                                   |
|-------------------------------------------|------------------------------------------------------|
| a whole number of steps on, as all so far | left as it is: the sender counts, and a gap is true  |
| within the jitter, or early               | joined to the last; the times drift to the stamps    |
| later than that                           | held: joined if the next catch up, else after a gap  |
| earlier than the last, or far later       | left as it is, for the time grid to judge            |
"""

import math
from collections import OrderedDict
from statistics import fmean
from typing import NamedTuple

import numpy as np

from rigwatch.samples import Floats

LONGEST_STEP_S = 0.05  # single samples further apart than this are left to the time grid
_ROUNDING_STEPS, _ROUNDING_S = 1e-3, 1e-6
_SMALL_STEPS = 0.2  # the time grid takes this much jitter as it comes
_LONGEST_STALL_S = 0.5
_TICK_S = 1 / 64  # of Windows' clock
_LEAST_HOLD_S = 2 * _TICK_S  # by the stamps
_FOLLOW_S, _LEVEL_S = 0.5, 0.08  # the time constants of the times, and of their usual offset
_JITTER_MESSAGES, _JITTER_MARGIN = 32, 2.5
_MOST_SLEW, _FAR_OFF_S = 0.06, 0.1
_ROUND_UP = 0.4  # a drifting clock makes a stamp seem later than it is
_REMEMBERED_MESSAGES = 128

Rows = tuple[Floats, Floats]  # times and values


class _Message(NamedTuple):
    stamp_s: float  # of its first row, as far as is known
    step_s: float
    rows: Rows

    @property
    def length_s(self) -> float:
        return len(self.rows[0]) * self.step_s


class Joiner:
    def __init__(self, period_s: float) -> None:
        self.duplicates = 0  # rows that it has dropped; for the caller to count and zero
        self._period_s = period_s
        self._is_exact, self._has_slipped = True, False
        self._last: _Message | None = None  # as it was stamped
        self._next_s = math.nan  # the time of the next row, if none is lost
        self._level_s = self._jitter_s = 0.0  # of the stamps, about the times
        self._ends_s = 0.0  # over 0 if the stamps fit the messages' ends better than their starts
        self._stray: _Message | None = None  # the last, if its stamp went back
        self._first_s = 0.0  # the length of the message that the times started from
        self._has_varied = False  # the length of its messages
        self._held: list[tuple[_Message, float]] = []  # each with how late it is, s
        self._held_s = 0.0  # the length of all but the last of those
        self._stamps: OrderedDict[int, float | None] = OrderedDict()  # by the hash of the values

    def push(self, times: Floats, values: Floats) -> list[Rows]:
        """Take the rows of one message, or of several of one row each. Return those now placed."""
        count, first_s = len(times), times.item(0)
        if count == 1 and self._is_exact and abs(first_s - self._next_s) < _ROUNDING_S:
            self._last = _Message(first_s, self._period_s, (times, values))
            self._next_s = first_s + self._period_s
            return [(times, values)]
        if count == 1:
            return self._take(_Message(first_s, self._period_s, (times, values)))
        step_s = (times.item(-1) - first_s) / (count - 1)
        # Two rows have no step to be compared with but the stream's.
        off_s = (
            np.abs(times[1:] - times[:-1] - step_s).max() if count > 2 else step_s - self._period_s
        )
        if step_s > 0 and abs(off_s) <= _rounding_s(step_s):
            return self._take(_Message(first_s, step_s, (times, values)))
        if self._period_s > LONGEST_STEP_S:
            return [(times, values)]
        return [
            rows
            for row, time_s in enumerate(times.tolist())
            for rows in self._take(
                _Message(time_s, self._period_s, (times[row : row + 1], values[row : row + 1]))
            )
        ]

    @property
    def patience_s(self) -> float | None:
        """If it holds messages, how long a silence means that the next ones are not coming."""
        return _LEAST_HOLD_S + 2 * self._held[-1][0].length_s if self._held else None

    def release(self) -> list[Rows]:
        """Place what it holds, as after a loss."""
        placed: list[Rows] = []
        while self._held:
            self._next_s += self._lost_s()
            placed += self._after(self._joined(self._held[0][0]))
        return placed

    def _take(self, message: _Message) -> list[Rows]:
        last = self._last
        if last is None or (self._is_exact and self._is_counted(message, last)):
            self._last, self._next_s = message, message.stamp_s + message.length_s
            return [message.rows]
        if len(message.rows[0]) == 1 and self._period_s > LONGEST_STEP_S:
            return [message.rows]
        if self._is_exact:
            self._is_exact, self._first_s = False, last.length_s
            self._is_copy(last)
        if self._is_copy(message):
            self.duplicates += len(message.rows[0])
            return []
        stray, self._stray = self._stray, None
        if stray and _misfit_s(stray, message) < min(_misfit_s(last, message), _LONGEST_STALL_S):
            # Two in a row agree, so the clock has gone back, and this one follows the other.
            last, self._first_s = stray, stray.length_s
            self._as_stamped(stray)
        apart_s = message.stamp_s - last.stamp_s
        if apart_s < -max(self._tolerance_s(message), _TICK_S):
            held, self._held, self._stray = self._held, [], message
            return [*(self._as_stamped(each) for each, _ in held), message.rows]
        self._last = message
        self._has_varied |= len(message.rows[0]) != len(last.rows[0])
        misfits_s = abs(apart_s - last.length_s) - abs(apart_s - message.length_s)
        self._ends_s += (misfits_s - self._ends_s) / _JITTER_MESSAGES
        if self._ends_s > _rounding_s(message.step_s):
            message = message._replace(stamp_s=message.stamp_s - message.length_s + self._first_s)
        return self._place(message)

    def _is_counted(self, message: _Message, last: _Message) -> bool:
        """Whether a stamp can be that of a sender which counts its samples."""
        step_s, off_s = message.step_s, message.stamp_s - self._next_s
        if abs(off_s) <= _rounding_s(step_s) or abs(off_s) > _LONGEST_STALL_S + last.length_s:
            return True
        if abs(math.remainder(off_s, step_s)) > _rounding_s(step_s):
            return False
        if off_s > 0 or message.stamp_s < last.stamp_s:
            return True
        row = round((message.stamp_s - last.stamp_s) / last.step_s)
        sent = last.rows[1][row : row + 1]
        if np.array_equal(sent, message.rows[1][:1], equal_nan=True):
            return True  # they overlap
        # One stamp that is used twice is a slip. A coarse clock does it again.
        is_slip = message.stamp_s == last.stamp_s and not self._has_slipped
        self._has_slipped = True
        return is_slip

    def _is_copy(self, message: _Message) -> bool:
        """Values that have come under two stamps are a steady signal's, and never a copy."""
        stamps, content = self._stamps, hash(message.rows[1].tobytes())
        if content not in stamps:
            stamps[content] = message.stamp_s
            if len(stamps) > _REMEMBERED_MESSAGES:
                stamps.popitem(last=False)
            return False
        if stamps[content] != message.stamp_s:
            stamps[content] = None
        return stamps[content] is not None

    def _tolerance_s(self, message: _Message) -> float:
        """Less than half a message cannot be a lost one."""
        return max(message.length_s / 2, _JITTER_MARGIN * self._jitter_s)

    def _place(self, message: _Message) -> list[Rows]:
        held, tolerance_s = self._held, self._tolerance_s(message)
        self._held_s = self._held_s + held[-1][0].length_s if held else 0.0
        late_s = message.stamp_s - self._next_s - self._level_s - self._held_s
        held.append((message, late_s))
        if late_s <= (tolerance_s if len(held) == 1 else tolerance_s / 2):
            self._held = []
            return [self._joined(each, is_held=each is not message) for each, _ in held]
        first, first_late_s = held[0]
        if first_late_s > _LONGEST_STALL_S:
            return self._after(self._as_stamped(first))
        if not self._is_loss(tolerance_s):
            return []
        self._next_s += self._lost_s()
        return self._after(self._joined(first))

    def _after(self, first: Rows) -> list[Rows]:
        """The first held message is placed, so the others are judged anew."""
        others, self._held = self._held[1:], []
        return [first, *(rows for each, _ in others for rows in self._place(each))]

    def _is_loss(self, tolerance_s: float) -> bool:
        """After a stall the stamps catch up. After a loss they stay as late, while time passes."""
        last, last_late_s = self._held[-1]
        if last.stamp_s - self._held[0][0].stamp_s > _LONGEST_STALL_S + last.length_s:
            return True
        later_s = last_late_s
        for earlier, late_s in reversed(self._held[:-1]):
            if late_s - later_s > max(0.75 * last.length_s, 2 * tolerance_s - last.length_s):
                return False
            if (passed_s := last.stamp_s - earlier.stamp_s) > _LEAST_HOLD_S:
                is_steady = abs(late_s - last_late_s) < min(2 * tolerance_s, passed_s / 2)
                return is_steady and len(self._held) > 2
            later_s = late_s
        return False

    def _lost_s(self) -> float:
        """Whole messages, if they are all of one length."""
        (first, _), late_s = self._held[0], [late_s for _, late_s in self._held]
        least_s = min(late_s)
        usual_s = fmean(s for s in late_s if s <= least_s + self._tolerance_s(first))
        unit_s = first.step_s if self._has_varied else first.length_s
        return math.floor(usual_s / unit_s + _ROUND_UP) * unit_s

    def _as_stamped(self, message: _Message) -> Rows:
        times, values = message.rows
        self._next_s, self._level_s = message.stamp_s + message.length_s, 0.0
        return times + (message.stamp_s - times.item(0)), values

    def _joined(self, message: _Message, *, is_held: bool = False) -> Rows:
        step_s, length_s, values = message.step_s, message.length_s, message.rows[1]
        # A stall must teach it little, or it would come to take a lost message for jitter.
        most_s = 1.5 * self._tolerance_s(message)
        late_s = min(message.stamp_s - self._next_s - self._level_s, most_s)
        self._jitter_s += (min(abs(late_s), most_s) - self._jitter_s) / _JITTER_MESSAGES
        late_s *= not is_held
        off_s = late_s + self._level_s
        if not is_held and max(abs(off_s), self._jitter_s) <= _SMALL_STEPS * step_s:
            return self._as_stamped(message)
        # Far off, the sender's rate is wrong, and the times must show that. A clock that was set
        # back by a message or so is no such case.
        most_s = length_s * (
            _MOST_SLEW if -1.5 * length_s - _FAR_OFF_S < off_s < _FAR_OFF_S else 0.9
        )
        shift_s = min(max(off_s * min(length_s / _FOLLOW_S, 0.25), -most_s), most_s)
        self._level_s += late_s * min(length_s / _LEVEL_S, 0.25)
        times = (
            self._next_s - step_s + np.arange(1, len(values) + 1) * (step_s + shift_s / len(values))
        )
        self._next_s += length_s + shift_s
        return times, values


def _misfit_s(earlier: _Message, later: _Message) -> float:
    return abs(later.stamp_s - earlier.stamp_s - earlier.length_s)


def _rounding_s(step_s: float) -> float:
    return max(_ROUNDING_STEPS * step_s, _ROUNDING_S)
