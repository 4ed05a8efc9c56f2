"""Which assets have sent anything, from the subjects that JetStream holds."""

import json
import time
from collections.abc import Mapping
from dataclasses import dataclass, field

from rigwatch.cluster.record import partition_of
from rigwatch.jetstream.store import Store
from rigwatch.jetstream.subjects import topic_of
from rigwatch.mqtt.topics import matches
from rigwatch.serve.assets import label_of
from rigwatch.serve.stream_plan import StreamPlan

_RECOUNT_S = 10.0  # one subject may come as another ages out


@dataclass(frozen=True)
class Count:
    seq: int  # it covers the messages up to this one
    at_s: float  # epoch time
    assets: Mapping[tuple[str, int], list[str]] = field(default_factory=dict)  # by table, partition


class AssetDiscovery:
    def __init__(self, store: Store) -> None:
        self.latest = Count(0, time.time())
        self._store = store
        self._plans: Mapping[str, StreamPlan] = {}
        self._found: dict[str, list[tuple[str, int, str]]] = {}  # by subject
        self._due_s = 0.0

    async def take(self, plans: Mapping[str, StreamPlan]) -> None:
        js, stream = self._store.js, self._store.samples_stream
        if plans is not self._plans:
            self._plans, self._found, self._due_s = plans, {}, 0.0
        if time.monotonic() < self._due_s:
            # nats-py leaves the number of subjects out of its StreamInfo.
            reply = await self._store.client.request(f"$JS.API.STREAM.INFO.{stream}", timeout=1)
            if json.loads(reply.data).get("state", {}).get("num_subjects", 0) == len(self._found):
                return
        state = (await js.stream_info(stream, subjects_filter=">")).state
        self._due_s = time.monotonic() + _RECOUNT_S
        self._found = {s: self._found.get(s) or self._assets_on(s) for s in state.subjects or ()}
        assets: dict[tuple[str, int], list[str]] = {}
        for table, partition, asset in sorted({a for found in self._found.values() for a in found}):
            assets.setdefault((table, partition), []).append(asset)
        self.latest = Count(state.last_seq, time.time(), assets)

    def _assets_on(self, subject: str) -> list[tuple[str, int, str]]:
        topic, found = topic_of(subject), []
        levels = topic.split("/")
        if {"*", ">"} & set(levels):  # as a filter, it would take in other assets
            return []
        for table, plan in self._plans.items():
            for source, places in zip(plan.feed.sources, plan.asset_levels, strict=False):
                if plan.is_per_asset and places and matches(source.topic, topic):
                    asset = "/".join(levels[at] for at in places)
                    stream = f"{table}-{label_of(asset)}"
                    found.append(
                        (table, partition_of(stream, self._store.config.partitions), asset)
                    )
        return found
