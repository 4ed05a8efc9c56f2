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
from typing import NamedTuple

import numpy as np

from rigwatch.samples import Floats

LONGEST_STEP_S = 0.05  # single samples further apart than this are left to the time grid
_ROUNDING_STEPS, _ROUNDING_S = 1e-3, 1e-6
_SMALL_STEPS = 0.2  # the time grid takes this much jitter as it comes
_LONGEST_STALL_S = 0.5
_HOLD_S = 0.035  # of stamps; two ticks of Windows' clock
_FOLLOW_S, _LEVEL_S = 0.5, 0.15  # the time constants of the times, and of their usual offset
_JITTER_MESSAGES, _JITTER_MARGIN = 32, 3.0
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
        self._stray_s = math.nan  # the last stamp, if it went back
        self._held: list[_Message] = []
        self._stamps: OrderedDict[int, float | None] = OrderedDict()  # by the hash of the values

    def push(self, times: Floats, values: Floats) -> list[Rows]:
        """Take the rows of one message, or of several of one row each. Return those now placed."""
        count, first_s = len(times), times.item(0)
        if count == 1:
            return self._take(_Message(first_s, self._period_s, (times, values)))
        steps_s = times[1:] - times[:-1]
        step_s = (times.item(-1) - first_s) / (count - 1)
        is_even = step_s > 0 and np.abs(steps_s - step_s).max() <= _rounding_s(step_s)
        if is_even and (count > 2 or abs(step_s - self._period_s) <= _rounding_s(step_s)):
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

    def _take(self, message: _Message) -> list[Rows]:
        last = self._last
        if last is None or (self._is_exact and self._is_counted(message, last)):
            self._last, self._next_s = message, message.stamp_s + message.length_s
            return [message.rows]
        if len(message.rows[0]) == 1 and self._period_s > LONGEST_STEP_S:
            return [message.rows]
        if self._is_exact:
            self._is_exact = False
            self._is_copy(last)
        if self._is_copy(message):
            self.duplicates += len(message.rows[0])
            return []
        apart_s, stray_s, self._stray_s = message.stamp_s - last.stamp_s, self._stray_s, math.nan
        if apart_s < -self._tolerance_s(message):
            held, self._held = self._held, []
            placed = [self._as_stamped(each) for each in held]
            if not 0 < message.stamp_s - stray_s < _LONGEST_STALL_S + message.length_s:
                self._stray_s = message.stamp_s
                return [*placed, message.rows]
            self._last = message  # two in a row agree, so the clock has gone back
            return [*placed, self._as_stamped(message)]
        self._last = message
        misfits_s = abs(apart_s - last.length_s) - abs(apart_s - message.length_s)
        self._ends_s += (misfits_s - self._ends_s) / _JITTER_MESSAGES
        if self._ends_s > _rounding_s(message.step_s):
            message = message._replace(stamp_s=message.stamp_s - message.length_s)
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
        waiting = [*self._held, message]
        late_s = self._lateness_s(waiting)
        if late_s[-1] <= self._tolerance_s(message):
            self._held = []
            return [self._joined(each) for each in waiting]
        first = waiting[0]
        if late_s[0] > _LONGEST_STALL_S:
            placed = self._as_stamped(first)
        elif message.stamp_s - first.stamp_s > _HOLD_S and late_s[-1] > late_s[0] / 2:
            # Whole messages are lost, and of those that waited the least late has the least jitter.
            lost = max(round(min(late_s) / first.length_s), 1)
            self._next_s += lost * first.length_s
            placed = self._joined(first)
        else:
            self._held = waiting
            return []
        self._held = []
        return [placed, *(rows for each in waiting[1:] for rows in self._place(each))]

    def _lateness_s(self, messages: list[_Message]) -> list[float]:
        due_s, late_s = self._next_s + self._level_s, []
        for message in messages:
            late_s.append(message.stamp_s - due_s)
            due_s += message.length_s
        return late_s

    def _as_stamped(self, message: _Message) -> Rows:
        times, values = message.rows
        self._next_s, self._level_s = message.stamp_s + message.length_s, 0.0
        return times + (message.stamp_s - times.item(0)), values

    def _joined(self, message: _Message) -> Rows:
        step_s, length_s, values = message.step_s, message.length_s, message.rows[1]
        # A stall must teach it little, or it would come to take a lost message for jitter.
        most_s = 1.5 * self._tolerance_s(message)
        late_s = min(message.stamp_s - self._next_s - self._level_s, most_s)
        off_s = late_s + self._level_s
        self._jitter_s += (min(abs(late_s), most_s) - self._jitter_s) / _JITTER_MESSAGES
        if max(abs(off_s), self._jitter_s) <= _SMALL_STEPS * step_s:
            return self._as_stamped(message)
        shift_s = max(off_s * min(length_s / _FOLLOW_S, 0.25), -0.9 * length_s)
        self._level_s += late_s * min(length_s / _LEVEL_S, 0.25)
        times = (
            self._next_s - step_s + np.arange(1, len(values) + 1) * (step_s + shift_s / len(values))
        )
        self._next_s += length_s + shift_s
        return times, values


def _rounding_s(step_s: float) -> float:
    return max(_ROUNDING_STEPS * step_s, _ROUNDING_S)
