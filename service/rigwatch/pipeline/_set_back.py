"""Tells a sender's clock that was set back from samples that merely came late.

Both are dropped at first. But a late sample belongs in a hole and a copy repeats a row, whereas
after a step new readings come for times that have one already, and nothing newer comes between.
"""

import math
from typing import Literal, TypeAlias

# What the grid has at a dropped sample's time: the same reading, another, or none.
Slot: TypeAlias = Literal["same", "other", "empty"]

# How many new readings for old times prove that the clock was set back. They are lost, so more
# makes a hole too long to mend. Less takes a second sender's first message for a step.
_PROOF_S, _PROOF_MESSAGES, _LEAST_PROOF_ROWS = 0.15, 1.5, 2
_JITTER_S = 0.05  # between two messages' stamps
_DOUBT_S = 5.0  # after a second sender has shown itself


class SetBack:
    def __init__(self, period_s: float) -> None:
        self.message_s = 0.0  # the usual length of a message, where that is known
        self.rows = 0  # dropped one after the other, with nothing accepted in between
        self._period_s = period_s
        self._others = self._copies = 0
        self._first_s = self._last_s = math.nan
        self._doubt_until_s = -math.inf

    def note_dropped(self, time_s: float, slot: Slot) -> None:
        if not self._follows(time_s):
            self.clear()
            self._first_s = time_s
        self.rows, self._last_s = self.rows + 1, time_s
        self._others += slot == "other"
        self._copies += slot == "same"

    def note_accepted(self, time_s: float) -> None:
        if self._has_proof:
            self._doubt_until_s = time_s + _DOUBT_S
        self.clear()

    def clear(self) -> None:
        self.rows = self._others = self._copies = 0

    def is_shown_by(self, time_s: float, newest_s: float) -> bool:
        """Whether this sample goes on from the dropped ones, on a clock that was set back."""
        is_doubted = self._doubt_until_s - _DOUBT_S <= newest_s < self._doubt_until_s
        if is_doubted or not (self._has_proof and self._follows(time_s)):
            return False
        if time_s > newest_s:  # they have caught up, and leaving them out would splice the signal
            return time_s - self._last_s < 1.5 * self._period_s
        return self._others * self._period_s >= max(_PROOF_S, _PROOF_MESSAGES * self.message_s)

    @property
    def _has_proof(self) -> bool:
        return self._others >= _LEAST_PROOF_ROWS and self._others > self._copies

    def _follows(self, time_s: float) -> bool:
        """A clock that stands still has not been set back."""
        due_s = self._first_s + self.rows * self._period_s
        return bool(self.rows) and abs(time_s - due_s) < max(_JITTER_S, self._period_s / 2)
