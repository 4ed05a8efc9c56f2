"""The streams that one MQTT publisher speaks for: opens them, ticks them, and swaps them."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Iterator, Mapping
from functools import partial

from rigwatch.alarms.alarm_list import Attribution
from rigwatch.config import ASSET_FIELD, Config
from rigwatch.dispatch.status_topics import StatusTopics
from rigwatch.errors import InputError
from rigwatch.ingest.feed import Message
from rigwatch.ingest.message_queue import MessageQueue
from rigwatch.pipeline.feed_monitor import FeedMonitor
from rigwatch.serve.assets import Assets, is_label, label_of
from rigwatch.serve.dependencies import StreamDependencies
from rigwatch.serve.live_stream import LiveStream, now
from rigwatch.serve.permit_timer import PermitTimer
from rigwatch.serve.router import Handler, Router
from rigwatch.serve.stop_delivery import StopDelivery
from rigwatch.serve.stop_owners import check_stops_are_kept, stop_topic
from rigwatch.serve.stream_plan import StreamPlan, changed_tables

log = logging.getLogger(__name__)

_SLICE_S = 0.002  # of a reload's work, between two passes of the event loop
_FINISH_S = 3.0  # for streams that end to score what they hold; the rest is counted as dropped


class StreamSet:
    def __init__(
        self, config: Config, plans: Mapping[str, StreamPlan], dependencies: StreamDependencies
    ) -> None:
        self.streams: dict[str, LiveStream] = {}  # grows as assets appear
        self._ticking: dict[str, LiveStream] = {}  # all but those that a reload is at work on
        self._swapping: set[str] = set()  # their tables
        self.router = Router(
            plans, self._add, dependencies.publisher.send_now, dependencies.is_reachable
        )
        self.config = config
        self.plans = dict(plans)
        self._dependencies = dependencies
        self._timer = PermitTimer(self._ticking)
        self._origins: dict[str, tuple[str, str | None]] = {}  # each stream's table and asset

    def start(self) -> None:
        self.router.start()
        for assets in self.router.assets.values():
            self._open_latched(assets)

    @property
    def stop_listeners(self) -> list[tuple[str, Handler]]:
        """Subscribe to these first, so that a retained stop is seen before any sample."""
        return [
            self._assets_listener(name)
            if plan.is_per_asset
            else (self.config.estop_topic(name), partial(self.observe_stop, name))
            for name, plan in self.plans.items()
        ]

    @property
    def permit_listeners(self) -> list[tuple[str, Handler]]:
        """A stream that can stop a rig listens for permits that are not its own."""
        listeners: list[tuple[str, Handler]] = []
        for table, plan in self.plans.items():
            listed = [f"{table}-{label_of(asset)}" for asset in plan.config.assets]
            names = listed or ["+" if plan.is_per_asset else table]
            hear = partial(self._hear_permit, table)
            topics = (f"{self.config.topics.prefix}/{name}/permit" for name in names)
            listeners += [(topic, hear) for topic in topics if plan.can_stop]
        return listeners

    @property
    def problems(self) -> list[str]:
        return [
            f"the stop of '{name}' has not come back from the broker"
            for name, stream in self.streams.items()
            if stream.delivery.is_undelivered
        ]

    def streams_of(self, table: str) -> list[LiveStream]:
        return [self.streams[name] for name, (own, _) in self._origins.items() if own == table]

    def observe_stop(self, name: str, message: Message) -> None:
        if stream := self.streams.get(name):
            stream.delivery.observe(message.payload, message.retained)

    def tick(self, is_connected: bool, alarming_count: int = 0) -> None:
        self._timer.start_round(is_connected, alarming_count)
        self.router.tick(now().steady_s)

    def close(self) -> None:
        self._timer.cancel()
        self.router.close()
        for stream in self.streams.values():
            stream.close()

    async def finish(self) -> None:
        """Score what has arrived, since no more will."""
        self._timer.cancel()
        self._ticking.clear()
        self.router.scheduler.close()
        await _in_slices(self._finishing(list(self.streams), time.monotonic() + _FINISH_S))

    def swap(self, config: Config, plans: Mapping[str, StreamPlan]) -> list[str]:
        """Replace the tables that differ, and return their names. A refusal changes nothing."""
        changed = self._checked_changes(config, plans)
        for _ in self._swapped(config, plans, changed):
            pass
        return changed

    async def swap_gently(self, config: Config, plans: Mapping[str, StreamPlan]) -> list[str]:
        """The same, a little at a time, so that the other streams go on."""
        changed = self._checked_changes(config, plans)
        await _in_slices(self._swapped(config, plans, changed))
        return changed

    def _checked_changes(self, config: Config, plans: Mapping[str, StreamPlan]) -> list[str]:
        changed = changed_tables(self.plans, plans)
        leaving = [name for name, (table, _) in self._origins.items() if table in changed]
        stopped = [name for name in leaving if self.streams[name].delivery.stop]
        check_stops_are_kept(stopped, self.config, config, plans)
        if clash := next((n for n in plans if n not in self.plans and n in self.streams), None):
            raise InputError(f"An asset's stream is called '{clash}' already. Choose another name.")
        return changed

    def _swapped(
        self, config: Config, plans: Mapping[str, StreamPlan], changed: list[str]
    ) -> Iterator[None]:
        leaving: dict[str, dict[str, str | None]] = {table: {} for table in changed}
        for name, (table, label) in self._origins.items():
            if table in leaving:
                leaving[table][name] = label
                self._ticking.pop(name, None)
        old, self.config, self._swapping = self.plans, config, set(changed)
        self.plans = {name: plan if name in leaving else old[name] for name, plan in plans.items()}
        self.router.begin_replacing(self.plans)
        until_s = time.monotonic() + _FINISH_S
        rigs = {name for name, plan in plans.items() if plan.can_stop and not plan.is_per_asset}
        # A rig must not wait behind a farm, and the tables that go free their streams' names.
        for table in sorted(changed, key=lambda table: (table not in rigs, table in plans)):
            yield from self._finishing(list(leaving[table]), until_s)
            staying = []
            for name, label in leaving[table].items():
                self.streams[name].retire("The stream was reloaded")
                if not _has_stream(plans, table, label):
                    self._remove(name)
                elif label is not None:
                    staying.append(label)
                yield
            if table in plans:
                yield from self.router.opening(table, staying)
            self._swapping.remove(table)
            self._ticking |= {n: self.streams[n] for n, o in self._origins.items() if o[0] == table}

    def _finishing(self, names: list[str], until_s: float) -> Iterator[None]:
        """In turns, so that one that is far behind takes no other's time."""
        busy = deque(self.streams[name] for name in names)
        while busy:
            if not (stream := busy.popleft()).finish_some(until_s):
                busy.append(stream)
            yield

    def _remove(self, name: str) -> None:
        act = Attribution(time.time(), note="The stream was removed")
        self.streams[name].alarm_list.forget_causes(act)
        del self.streams[name], self._origins[name]
        topics = StatusTopics(self._dependencies.publisher, f"{self.config.topics.prefix}/{name}")
        topics.publish_mode("disarmed", can_stop=False)

    def _add(self, plan: StreamPlan, label: str | None, inbox: MessageQueue) -> LiveStream:
        name, merger = inbox.feed.stream, inbox.feed.merger
        pipeline = plan.pipeline if label is None else plan.new_pipeline(name)
        monitor = FeedMonitor(pipeline, plan.config, now(), merger.quiet_s if merger else 0.0)
        wire = stop_topic(self.config, plan.name, label)
        retired = self.streams.get(name)
        alarm_list = retired.alarm_list if retired else self._dependencies.open_alarm_list(name)
        delivery = retired.delivery if retired else None
        if delivery is None or delivery.wire != wire:
            delivery = StopDelivery(wire, alarm_list, self._dependencies)
        topic_base = f"{self.config.topics.prefix}/{name}"
        stream = LiveStream(
            inbox,
            monitor,
            plan.config,
            alarm_list,
            delivery,
            topic_base,
            self._dependencies,
            plan.runs,
        )
        self.streams[name], self._origins[name] = stream, (plan.name, label)
        if plan.name not in self._swapping:
            self._ticking[name] = stream
        if label is not None and not retired:
            log.info("%s: watching the asset %s", name, label)
        # The samples that waited may have tripped after the reload was accepted.
        if retired and retired.delivery is not delivery and retired.delivery.stop:
            delivery.trip(retired.delivery.stop)
        if stop := delivery.stop:
            log.warning("%s: still stopped by %s; it needs a reset", name, stop.detector)
        if alarm_list.commanded != "armed":
            log.warning(
                "%s: its mode is %s, so it will not stop the rig", name, alarm_list.commanded
            )
        return stream

    def _hear_permit(self, table: str, message: Message) -> None:
        name = message.topic.split("/")[-2]
        if name in self.streams and self._origins[name][0] == table and not message.retained:
            self.streams[name].hear_permit(message.payload)

    def _open_latched(self, assets: Assets) -> None:
        """A stopped asset may well be silent, so its stream cannot wait for its data."""
        start = f"{assets.plan.name}-"
        for name in self._dependencies.latches.streams():
            if name.startswith(start) and is_label(label := name.removeprefix(start)):
                assets.open(label)

    def _assets_listener(self, name: str) -> tuple[str, Handler]:
        wire = stop_topic(self.config, name, ASSET_FIELD)
        levels = wire.topic.split("/")
        at = max(at for at, level in enumerate(levels) if level.endswith(ASSET_FIELD))
        start = levels[at].removesuffix(ASSET_FIELD)

        def observe(message: Message) -> None:
            level = message.topic.split("/")[at]
            label = level.removeprefix(start)
            if not level.startswith(start) or not is_label(label):
                return
            # After a reload the broker sends its retained stops again.
            assets = None if name in self._swapping else self.router.assets.get(name)
            is_ours = self._dependencies.owns(f"{name}-{label}")
            if assets and is_ours and not assets.is_full and wire.decode(message.payload):
                assets.open(label)
            if self._origins.get(f"{name}-{label}") == (name, label):
                self.observe_stop(f"{name}-{label}", message)

        return "/".join([*levels[:at], "+", *levels[at + 1 :]]), observe


async def _in_slices(steps: Iterator[None]) -> None:
    """A cancellation is put off until the caller next waits, so that nothing is left half done."""
    due_s = time.monotonic() + _SLICE_S
    try:
        for _ in steps:
            if time.monotonic() > due_s:
                await asyncio.sleep(0)
                due_s = time.monotonic() + _SLICE_S
    except asyncio.CancelledError:
        for _ in steps:
            pass
        if task := asyncio.current_task():
            task.uncancel()
            task.cancel()


def _has_stream(plans: Mapping[str, StreamPlan], table: str, label: str | None) -> bool:
    plan = plans.get(table)
    if plan is None or plan.is_per_asset != (label is not None):
        return False
    return not plan.config.assets or label in {label_of(a) for a in plan.config.assets}
