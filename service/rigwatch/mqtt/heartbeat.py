"""Tells within a few tenths of a second that a connection carries nothing.

A frozen broker or a pulled cable closes no socket, and MQTT's keep-alive counts in whole seconds.
Beats are counted rather than timed, so that a pause of our own is not blamed on the broker.
"""

import asyncio
import time
from collections.abc import Callable

BEAT_S = 0.1
_DOUBTFUL_BEATS, _DEAD_BEATS = 3, 20


class Beats:
    """Whole periods of the steady clock, so that an idle service wakes once for all its timers."""

    def __init__(self, period_s: float) -> None:
        self._period_s = period_s
        self._beat = 0

    def next_in_s(self) -> float:
        now_s = time.monotonic()
        # Windows' coarse clock may still show a time before the beat that has just been served.
        self._beat = max(self._beat + 1, int(now_s / self._period_s) + 1)
        return self._beat * self._period_s - now_s + 0.002


class Heartbeat:
    def __init__(self) -> None:
        self.silent_beats = 0  # the connection's owner zeroes it whenever something arrives

    @property
    def is_prompt(self) -> bool:
        return self.silent_beats <= 1

    @property
    def is_steady(self) -> bool:
        return self.silent_beats <= _DOUBTFUL_BEATS

    async def until_dead(self, ping: Callable[[], None]) -> None:
        """Ping on every beat, answered or not, so that a long round trip is no silence."""
        self.silent_beats, beats = 0, Beats(BEAT_S)
        while self.silent_beats < _DEAD_BEATS:
            await asyncio.sleep(beats.next_in_s())
            self.silent_beats += 1
            ping()
