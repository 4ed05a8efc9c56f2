"""Publishes recordings as native JSON, at a multiple of real time."""

import asyncio
import heapq
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import aiomqtt
import numpy as np

from rigwatch.ingest.formats import encode_native
from rigwatch.recordings import Recording
from rigwatch.words import word_code

_MESSAGE_WALL_S = 0.02
_MOST_VALUES_A_MESSAGE = 4096


def _messages(
    topic: str, pieces: Iterable[Recording], speed: float
) -> Iterator[tuple[float, str, bytes]]:
    return ((time_s, topic, payload) for time_s, payload in payloads_of(pieces, speed))


def payloads_of(pieces: Iterable[Recording], speed: float) -> Iterator[tuple[float, bytes]]:
    """Each after the time of its last sample. At speed 0 they are as long as they may be."""
    for piece in pieces:
        period_s = 1 / (piece.rate_hz or 1.0)
        word_of = {word_code(word): word for word in piece.words}
        most_rows = max(1, _MOST_VALUES_A_MESSAGE // len(piece.channels))
        rows = (
            min(max(1, int(_MESSAGE_WALL_S * speed / period_s)), most_rows) if speed else most_rows
        )
        # A clock that restarts ends a message, so that no block runs backwards.
        restarts = np.flatnonzero(np.diff(piece.times) <= 0) + 1
        for first, stop in zip([0, *restarts], [*restarts, len(piece.times)], strict=True):
            for start in range(first, stop, rows):
                block = piece.rows(slice(start, min(start + rows, stop)))
                words = {n: [*map(word_of.get, c.tolist())] for n, c in block.states.items()}
                yield float(block.times[-1]), encode_native(block.samples, period_s, words)


def starting_now(pieces: Iterable[Recording]) -> Iterator[Recording]:
    """Shift all stamps alike, from when the first is asked for. A restarted clock goes on."""
    next_s = None
    for piece in pieces:
        period_s = 1 / (piece.rate_hz or 1.0)
        steps = np.diff(piece.times, prepend=piece.times[0])
        elapsed_s = np.cumsum(np.where(steps < 0, period_s, steps))
        times = (time.time() if next_s is None else next_s) + elapsed_s
        next_s = times[-1] + period_s
        yield replace(piece, times=times)


async def play(
    client: aiomqtt.Client, feeds: Mapping[str, Iterable[Recording]], speed: float
) -> int:
    """Publish each topic's pieces, merged in order of time. Speed 0 waits only for the broker."""
    merged = heapq.merge(
        *(_messages(topic, pieces, speed) for topic, pieces in feeds.items()), key=lambda m: m[0]
    )
    due_s, last_s, count = time.monotonic(), None, 0
    for time_s, topic, payload in merged:
        if speed and last_s is not None:
            due_s += max(time_s - last_s, 0.0) / speed
            await asyncio.sleep(due_s - time.monotonic())
        last_s = time_s
        await client.publish(topic, payload, qos=1)
        count += 1
    return count
