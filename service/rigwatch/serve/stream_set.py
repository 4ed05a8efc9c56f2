"""The streams that one MQTT publisher speaks for: opens them, ticks them, and swaps them."""

import logging
from collections.abc import Mapping
from functools import partial

from rigwatch.alarms.alarm_list import AlarmList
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


class StreamSet:
    def __init__(
        self, config: Config, plans: Mapping[str, StreamPlan], dependencies: StreamDependencies
    ) -> None:
        self.streams: dict[str, LiveStream] = {}  # grows as assets appear
        self.router = Router(
            plans, self._add, dependencies.publisher.send_now, dependencies.is_reachable
        )
        self.config = config
        self.plans = dict(plans)
        self._dependencies = dependencies
        self._timer = PermitTimer(self.streams)
        self._origins: dict[str, tuple[str, str | None]] = {}  # each stream's table and asset
        self._retired: dict[str, tuple[AlarmList, StopDelivery]] = {}

    def start(self) -> None:
        self.router.start()
        for assets in self.router.assets.values():
            self._open_latched(assets)

    @property
    def stop_listeners(self) -> list[tuple[str, Handler]]:
        """Subscribe to these first, so that a retained stop is seen before any sample."""
        return [
            self._assets_listener(self.router.assets[name])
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

    def observe_stop(self, name: str, message: Message) -> None:
        self.streams[name].delivery.observe(message.payload, message.retained)

    def tick(self, is_connected: bool, alarming_count: int = 0) -> None:
        self._timer.start_round(is_connected, alarming_count)
        self.router.tick(now().steady_s)

    def close(self) -> None:
        self._timer.cancel()
        self.router.close()
        for stream in self.streams.values():
            stream.close()

    def swap(self, config: Config, plans: Mapping[str, StreamPlan]) -> list[str]:
        """Replace the tables that differ, and return their names. A refusal changes nothing."""
        old = self.plans
        changed = changed_tables(old, plans)
        leaving = {name: origin for name, origin in self._origins.items() if origin[0] in changed}
        staying = {name: origin for name, origin in leaving.items() if _has_stream(plans, *origin)}
        stopped = [name for name in leaving if self.streams[name].delivery.stop]
        check_stops_are_kept(stopped, self.config, config, plans)
        if clash := next((n for n in plans if n not in old and n in self.streams), None):
            raise InputError(f"An asset's stream is called '{clash}' already. Choose another name.")

        self.config = config
        for name in leaving:
            stream = self.streams.pop(name)
            del self._origins[name]
            stream.retire("The stream was reloaded")
            self._retired[name] = stream.alarm_list, stream.delivery
            if name not in staying:
                topics = StatusTopics(
                    self._dependencies.publisher, f"{config.topics.prefix}/{name}"
                )
                topics.publish_mode("disarmed", can_stop=False)
        self.plans = {name: plan if name in changed else old[name] for name, plan in plans.items()}
        self.router.replace(self.plans)
        for table, label in staying.values():
            if label is not None:
                self.router.assets[table].open(label)
        self._retired.clear()
        return changed

    def _add(self, plan: StreamPlan, label: str | None, inbox: MessageQueue) -> LiveStream:
        name, merger = inbox.feed.stream, inbox.feed.merger
        pipeline = plan.pipeline if label is None else plan.new_pipeline(name)
        monitor = FeedMonitor(pipeline, plan.config, now(), merger.quiet_s if merger else 0.0)
        wire = stop_topic(self.config, plan.name, label)
        alarm_list, delivery = self._retired.get(name) or (
            self._dependencies.open_alarm_list(name),
            None,
        )
        if delivery is None or delivery.wire != wire:
            delivery = StopDelivery(wire, alarm_list, self._dependencies)
        topic_base = f"{self.config.topics.prefix}/{name}"
        stream = LiveStream(
            inbox, monitor, plan.config, alarm_list, delivery, topic_base, self._dependencies
        )
        self.streams[name], self._origins[name] = stream, (plan.name, label)
        if label is not None:
            log.info("%s: watching the asset %s", name, label)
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

    def _assets_listener(self, assets: Assets) -> tuple[str, Handler]:
        name = assets.plan.name
        wire = stop_topic(self.config, name, ASSET_FIELD)
        levels = wire.topic.split("/")
        at = max(at for at, level in enumerate(levels) if level.endswith(ASSET_FIELD))
        start = levels[at].removesuffix(ASSET_FIELD)

        def observe(message: Message) -> None:
            level = message.topic.split("/")[at]
            label = level.removeprefix(start)
            if not level.startswith(start) or not is_label(label):
                return
            is_ours = self._dependencies.owns(f"{name}-{label}") and not assets.is_full
            if is_ours and wire.decode(message.payload):
                assets.open(label)
            if label in assets.inboxes:
                self.observe_stop(f"{name}-{label}", message)

        return "/".join([*levels[:at], "+", *levels[at + 1 :]]), observe


def _has_stream(plans: Mapping[str, StreamPlan], table: str, label: str | None) -> bool:
    plan = plans.get(table)
    if plan is None or plan.is_per_asset != (label is not None):
        return False
    return not plan.config.assets or label in {label_of(a) for a in plan.config.assets}
