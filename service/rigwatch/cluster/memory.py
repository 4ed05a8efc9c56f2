"""Carries over what detectors remember from before their windows, such as a running scale.

A snapshot belongs to one place in the stored samples. A new owner fills the windows up to that
place, puts the snapshot in, and goes on from there. The last two are kept, since the newer one may
be ahead of the partition's record, or too near it for the alarms' delays to be counted right.
"""

import logging
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Literal

import msgspec
from nats.js.errors import KeyNotFoundError

from rigwatch.detect.base import Detector
from rigwatch.jetstream.store import UNAVAILABLE, Store, patiently
from rigwatch.serve.live_stream import LiveStream
from rigwatch.serve.stream_plan import StreamPlan

log = logging.getLogger(__name__)

_PERIOD_S, _SETTLED_S = 4.0, 2.0


class Snapshot(msgspec.Struct):
    seq: int
    at_s: float  # when that message was stored
    graphs: list[str]  # the hashes of the models that it is of
    memories: dict[str, list[list[float]]]
    format_version: Literal[1] = 1

    def recall(self, streams: Mapping[str, LiveStream]) -> None:
        for key, detector in _detectors(streams):
            if key in self.memories:
                detector.recall(self.memories[key])


class Memory:
    def __init__(self, store: Store, plan: StreamPlan, partition: int) -> None:
        table = plan.name
        self._graphs = [watch.detector.manifest.graph_sha256 for watch in plan.pipeline.watches]
        self._client, self._bucket = store.client, store.state
        self._keys = [f"memory.{partition}.{table}.{slot}" for slot in range(2)]  # the next first
        self._due_s = -math.inf
        self._has_warned = False

    async def load(self, seq: int, at_s: float) -> Snapshot | None:
        """Return the best one to reach this place from."""
        stored = [(key, await patiently(partial(self._get, key))) for key in self._keys]
        usable = sorted(
            ((k, s) for k, s in stored if s and s.seq <= seq and s.graphs == self._graphs),
            key=lambda p: p[1].at_s,
        )
        if not usable:
            return None
        self._keys.sort(key=lambda key: key == usable[-1][0])
        self._due_s = usable[-1][1].at_s + _PERIOD_S
        return next((s for _, s in usable[::-1] if at_s - s.at_s >= _SETTLED_S), usable[0][1])

    async def note(self, seq: int, at_s: float, streams: Mapping[str, LiveStream]) -> None:
        """Call it when all up to this place has been scored, and nothing after."""
        if at_s < self._due_s:
            return
        self._due_s = at_s + _PERIOD_S
        memories = {key: found for key, d in _detectors(streams) if (found := d.memory())}
        stored = msgspec.msgpack.encode(Snapshot(seq, at_s, self._graphs, memories))
        if len(stored) > self._client.max_payload:
            if not self._has_warned:
                log.warning(
                    "The state of a partition's detectors is too large for one NATS message, so "
                    "they will start afresh if another worker takes over. Raise max_payload in "
                    "NATS's config"
                )
            stored, self._has_warned = b"", True
        # Any owner's snapshot of a place is the same, so this needs no fence.
        with suppress(*UNAVAILABLE):
            await self._bucket.put(self._keys[0], stored)
            self._keys.reverse()

    async def _get(self, key: str) -> Snapshot | None:
        with suppress(KeyNotFoundError, msgspec.DecodeError):
            return msgspec.msgpack.decode((await self._bucket.get(key)).value or b"", type=Snapshot)
        return None


def _detectors(streams: Mapping[str, LiveStream]) -> Iterator[tuple[str, Detector]]:
    for name, stream in streams.items():
        for watch in stream.monitor.pipeline.watches:
            yield f"{name}/{watch.name}", watch.detector
