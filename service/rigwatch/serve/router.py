"""Routes each message to its streams.

The service and `rigwatch record` share it, so that a recording holds what would be scored.
"""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial

from rigwatch.errors import suggest
from rigwatch.ingest.feed import SILENCE_ADVICE, Feed, Message
from rigwatch.ingest.formats.limits import MAX_TOPIC_LENGTH
from rigwatch.ingest.message_queue import MessageQueue
from rigwatch.ingest.tally import Tally
from rigwatch.mqtt.topics import FilterIndex, matches
from rigwatch.serve.assets import Assets, label_of
from rigwatch.serve.scheduler import Consumer, Scheduler
from rigwatch.serve.stream_plan import StreamPlan

log = logging.getLogger(__name__)

_MOST_ROUTES_CACHED = 16_384
_FIRST_ASSET_S = 10.0
_MOST_UNKNOWN_ASSETS = 10

Handler = Callable[[Message], None]


class Router:
    def __init__(
        self,
        plans: Mapping[str, StreamPlan],
        make_consumer: Callable[[StreamPlan, str | None, MessageQueue], Consumer],
        reply: Callable[[str, bytes], None],
        is_steady: Callable[[bool], bool] = lambda _: True,
    ) -> None:
        """`make_consumer` gets a stream's plan, the label of its asset if any, and its inbox."""
        self.assets: dict[str, Assets] = {}
        self.scheduler = Scheduler(reply)
        # Whether messages get through just now, to a stream that can stop a rig or to another.
        self.is_steady = is_steady
        self._listeners: list[tuple[str, Handler]] = []
        self._casual: dict[str, Handler] = {}
        self._plans = plans
        self._make_consumer = make_consumer
        self._worker = ThreadPoolExecutor(1, "rigwatch-decode")
        self._inboxes: dict[
            str, MessageQueue
        ] = {}  # by name in lower case, as some disks keep files
        self._handlers = lru_cache(_MOST_ROUTES_CACHED)(self._route)
        self.first_asset_due_s = time.monotonic() + _FIRST_ASSET_S  # or it warns
        self._own: dict[str, MessageQueue] = {}
        self._held: dict[str, deque[Message]] = {}  # for each table that is being replaced
        self._reroute()

    def start(self) -> None:
        """Open the streams that are known beforehand."""
        for name in sorted(self._plans, key=lambda name: self._plans[name].is_per_asset):
            for _ in self.opening(name):
                pass

    def replace(self, plans: Mapping[str, StreamPlan]) -> None:
        """Close the streams of each plan that is not among these, and open the new ones."""
        self.begin_replacing(plans)
        self.start()

    def begin_replacing(self, plans: Mapping[str, StreamPlan]) -> None:
        """Close the old streams' inboxes. A new plan's messages are held until it is opened."""
        for name, plan in self._plans.items():
            if plans.get(name) is plan:
                continue
            if plan.is_per_asset:
                closed = list(self.assets.pop(name).inboxes.values())
            else:
                closed = [self._own.pop(name)]
            for inbox in closed:
                del self._inboxes[inbox.feed.stream.lower()]
                self.scheduler.remove(inbox)
        self._held = {n: deque() for n, plan in plans.items() if self._plans.get(n) is not plan}
        for name, held in self._held.items():
            if name in self._plans and (overheard := self._plans[name].overheard):
                held += overheard.messages
        self._plans = plans
        self._reroute()

    def opening(self, name: str, labels: Iterable[str] = ()) -> Iterator[None]:
        """Open a table's streams, and hand them what was held. It yields after each small step."""
        plan = self._plans[name]
        if plan.is_per_asset:
            if name not in self.assets:
                self.assets[name] = Assets(plan, self._open)
            for label in (*map(label_of, plan.config.assets), *labels):
                self.assets[name].open(label)
                yield
        elif name not in self._own:
            self._own[name] = self._add(plan, None, plan.feed)
        while held := self._held.get(name):
            message = held.popleft()
            for handler in self._route_within(name, plan, message.topic):
                handler(message)
            yield
        if self._held.pop(name, None) is not None:
            self._handlers.cache_clear()

    def set_listeners(
        self, listeners: list[tuple[str, Handler]], casual: Sequence[tuple[str, Handler]] = ()
    ) -> None:
        """Others' topic filters, each with what to call. The `casual` ones need only QoS 0."""
        self._listeners = [*listeners, *casual]
        self._casual = dict(casual)
        self._reroute()

    def close(self) -> None:
        self.scheduler.close()
        self._worker.shutdown(cancel_futures=True)

    @property
    def filters(self) -> list[tuple[str, int]]:
        """Each filter with its QoS, in the order in which to subscribe."""
        return self.lane_filters(is_urgent=True) + self.lane_filters(is_urgent=False)

    def lane_filters(self, *, is_urgent: bool) -> list[tuple[str, int]]:
        """Those of the listeners and the streams that can stop a rig, or those of the others."""
        plans = [plan for plan in self._plans.values() if plan.can_stop == is_urgent]
        filters = [(t, 1) for t, _ in self._listeners if is_urgent and t not in self._casual]
        sources = [source for plan in plans for source in plan.feed.sources]
        filters += [(topic, s.qos) for s in sources for topic in s.decoder.extra_topics()]
        filters += [(source.topic, source.qos) for source in sources]
        # A fleet's whole wildcard, so that an asset which its bundle does not know is noticed.
        fleets = [plan.config for plan in plans if plan.fleet]
        filters += [(s.topic, s.qos) for config in fleets for s in config.all_sources]
        return filters + [(topic, 0) for topic in self._casual if is_urgent]

    def deliver(self, message: Message) -> None:
        self.deliver_by_lane(True, message)
        self.deliver_by_lane(False, message)

    def deliver_by_lane(self, is_urgent: bool, message: Message) -> None:
        """A topic that both lanes want comes once on each."""
        route = self._handlers if len(message.topic) <= MAX_TOPIC_LENGTH else self._route
        for handler in route(message.topic)[is_urgent]:
            handler(message)

    def note_outage(self, *, is_urgent: bool) -> None:
        """A lane's connection was lost."""
        for name, plan in self._plans.items():
            if plan.can_stop == is_urgent and name not in self._held:
                assets = self.assets.get(name)
                for inbox in assets.inboxes.values() if assets else [self._own[name]]:
                    inbox.note_outage(time.monotonic())

    def tick(self, now_s: float) -> None:
        """Give a turn to the streams whose rows may have waited long enough for a source."""
        for inbox in self._inboxes.values():
            if not inbox.is_decoding:
                inbox.feed.check(now_s)
                if inbox.feed.needs_turns:
                    self.scheduler.wake(inbox)
        if now_s > self.first_asset_due_s:
            self.first_asset_due_s = float("inf")
            for name, assets in self.assets.items():
                if not assets.inboxes:
                    log.warning("%s: no asset has sent samples yet. %s", name, SILENCE_ADVICE)

    def hand_over_gathered(self) -> None:
        for inbox in self._inboxes.values():
            inbox.hand_over_gathered()

    @property
    def is_idle(self) -> bool:
        return self.scheduler.is_idle

    def _open(self, plan: StreamPlan, label: str | None) -> MessageQueue | None:
        name = f"{plan.name}-{label}"
        if name.lower() in self._inboxes:
            return None
        return self._add(plan, label, plan.new_feed(name))

    def _add(self, plan: StreamPlan, label: str | None, feed: Feed) -> MessageQueue:
        is_urgent, most_per_s = plan.can_stop, plan.config.max_messages_per_s
        inbox = MessageQueue(
            feed, most_per_s, self.scheduler.wake, self._worker, lambda: self.is_steady(is_urgent)
        )
        self.scheduler.add(inbox, self._make_consumer(plan, label, inbox), is_urgent=is_urgent)
        self._inboxes[feed.stream.lower()] = inbox
        return inbox

    def _reroute(self) -> None:
        self.most_message_bytes = max(plan.most_message_bytes for plan in self._plans.values())
        self._listeners_by_topic = FilterIndex(self._listeners)
        self._plans_by_topic = FilterIndex(
            (wanted, name) for name, plan in self._plans.items() for wanted in plan.filters
        )
        self._handlers.cache_clear()

    def _route(self, topic: str) -> tuple[list[Handler], list[Handler]]:
        """Return the handlers of the other lane, and of the urgent one."""
        lanes: tuple[list[Handler], list[Handler]] = [], self._listeners_by_topic.find(topic)
        for name in dict.fromkeys(self._plans_by_topic.find(topic)):
            plan = self._plans[name]
            if name in self._held:
                lanes[plan.can_stop].append(self._held[name].append)
            else:
                lanes[plan.can_stop].extend(self._route_within(name, plan, topic))
        return lanes

    def _route_within(self, name: str, plan: StreamPlan, topic: str) -> Iterator[Handler]:
        if len(topic) > MAX_TOPIC_LENGTH:
            tally = self.assets[name].tally if plan.is_per_asset else plan.feed.tally
            what = f"a message whose topic is over {MAX_TOPIC_LENGTH} characters long"
            yield partial(_refuse, tally, "too_large", what)
            return
        if plan.overheard:
            yield plan.overheard.add
            return
        levels = topic.split("/")
        found = [
            (index, source)
            for index, source in enumerate(plan.feed.sources)
            if any(matches(wanted, topic) for wanted in source.filters)
        ]
        for index, source in found:
            if not plan.is_per_asset:
                yield partial(self._own[name].put, index)
            elif (places := plan.asset_levels[index]) and matches(source.topic, topic):
                asset = "/".join(levels[at] for at in places)
                yield partial(self.assets[name].receive, asset, index)
            else:
                yield partial(self.assets[name].share, index)
        for keys in plan.config.all_sources if plan.fleet and not found else ():
            if keys.asset_levels and matches(keys.topic, topic):
                asset = "/".join(levels[at] for at in keys.asset_levels)
                problem = f"the fleet has no asset {asset!r}. {suggest(asset, plan.fleet)}"
                what = f"a message on {topic!r}: {problem}"
                yield partial(_refuse_asset, plan.feed.tally, asset, what)


def _refuse(tally: Tally, reason: str, what: str, _: Message) -> None:
    tally.count(reason, 1, what)


def _refuse_asset(tally: Tally, asset: str, what: str, message: Message) -> None:
    _refuse(tally, "refused_asset", what, message)
    if len(tally.unknown_assets) < _MOST_UNKNOWN_ASSETS and not message.retained:
        tally.unknown_assets[label_of(asset)] = None
