"""Spreads the ticks of many streams over the tick's period.

All at once, their permits and scores would hold up a stop, first here and then in the broker.
"""

import asyncio
from collections.abc import Iterable, Mapping

from rigwatch.serve.live_stream import LiveStream, now

TICK_S = 0.1  # the permit's period
_STREAMS_AT_ONCE = 10


class PermitTimer:
    def __init__(self, streams: Mapping[str, LiveStream]) -> None:
        """`streams` may change at any time."""
        self._streams = streams
        self._timers: list[asyncio.TimerHandle] = []

    def start_round(self, is_connected: bool) -> None:
        names, loop = list(self._streams), asyncio.get_running_loop()
        self._tick(names[:_STREAMS_AT_ONCE], is_connected)
        self._timers = [
            loop.call_later(
                TICK_S * first / len(names),
                self._tick,
                names[first : first + _STREAMS_AT_ONCE],
                is_connected,
            )
            for first in range(_STREAMS_AT_ONCE, len(names), _STREAMS_AT_ONCE)
        ]

    def cancel(self) -> None:
        for timer in self._timers:
            timer.cancel()

    def _tick(self, names: Iterable[str], is_connected: bool) -> None:
        for name in names:
            if stream := self._streams.get(name):
                stream.tick(now(), is_connected)
