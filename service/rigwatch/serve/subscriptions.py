"""The service's two receiving connections.

Streams that can stop a rig have one to themselves, since the broker delivers in order: on a shared
one, their samples would queue behind any other stream's flood.
"""

import asyncio
from collections import Counter
from functools import partial

from rigwatch.ingest.subscriber import Subscriber
from rigwatch.mqtt.broker import Broker
from rigwatch.serve.router import Router

_OTHER_MESSAGES_AT_ONCE = 128
_MOST_STOP_FILTERS = 16  # NATS has room for 63 filters at QoS 1


class Subscriptions:
    def __init__(self, broker: Broker, client_id: str, router: Router) -> None:
        self._router = router
        self._urgent = Subscriber(
            broker,
            f"{client_id}-in",
            self._urgent_filters(),
            partial(router.deliver_by_lane, True),
            before_reading=router.scheduler.expect_hurry,
            after_reading=router.scheduler.hurry,
            most_bytes=lambda: router.most_message_bytes,
            on_outage=partial(router.note_outage, is_urgent=True),
        )
        self._other = Subscriber(
            broker,
            f"{client_id}-bg",
            router.lane_filters(is_urgent=False),
            partial(router.deliver_by_lane, False),
            before_reading=router.scheduler.expect_hurry,
            after_reading=router.scheduler.hurry,
            most_at_once=_OTHER_MESSAGES_AT_ONCE,
            most_bytes=lambda: router.most_message_bytes,
            on_outage=partial(router.note_outage, is_urgent=False),
        )

    @property
    def connected(self) -> bool:
        return self._urgent.connected and (self._other.connected or not self._other.is_needed)

    @property
    def problem(self) -> str | None:
        return self._urgent.problem or (self._other.problem if self._other.is_needed else None)

    def is_steady(self, is_urgent: bool) -> bool:
        """Whether a stream's samples, and what is said on its stop topic, are getting through."""
        return self._urgent.is_steady and (is_urgent or self._other.is_steady)

    def refilter(self) -> None:
        self._urgent.refilter(self._urgent_filters())
        self._other.refilter(self._router.lane_filters(is_urgent=False))

    def _urgent_filters(self) -> list[tuple[str, int]]:
        """Many streams' own stop topics share one wildcard."""
        filters = self._router.lane_filters(is_urgent=True)
        stops = (topic.rsplit("/", 2) for topic, qos in filters if qos and topic.endswith("/estop"))
        prefixes = Counter(levels[0] for levels in stops if len(levels) == 3)
        return [
            (f"{p}/+/estop", 1) for p, n in prefixes.items() if n > _MOST_STOP_FILTERS
        ] + filters

    async def run(self) -> None:
        async with asyncio.TaskGroup() as connections:
            connections.create_task(self._urgent.run())
            connections.create_task(self._other.run())
