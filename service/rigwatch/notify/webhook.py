"""A webhook: one POST for each event, in order, at least once."""

import asyncio
import json
import time
from collections import deque
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

from rigwatch.alarms.alarm import PRIORITIES, Priority, point_name
from rigwatch.alarms.event import SERVICE, Event
from rigwatch.notify.endpoint import Endpoint
from rigwatch.notify.receiver import Counts, OnHealth, Receiver
from rigwatch.notify.settings import WebhookConfig
from rigwatch.notify.wording import adaptive_card, chat_line, chat_message

if TYPE_CHECKING:
    from aiohttp import ClientSession

MOST_QUEUED = 1000
FAILURE_ALARM = "notification-failed"


@dataclass(frozen=True, slots=True)
class _Queued:
    number: int
    event: Event
    give_up_s: float  # monotonic time


class Webhook(Receiver):
    def __init__(
        self,
        config: WebhookConfig,
        folder: Path,
        instance: str,
        counts: Counts,
        on_health: OnHealth,
    ) -> None:
        super().__init__(config.name, Endpoint.resolve(config, folder), counts, on_health)
        self._config = config
        self._instance = instance
        self._numbers = count()
        self._queues: dict[Priority, deque[_Queued]] = {level: deque() for level in PRIORITIES}

    def offer(self, event: Event) -> None:
        priority = _priority(event)
        if event.kind not in self._config.events or not self._config.wants(event.stream, priority):
            return
        if (event.stream, event.point) == (SERVICE, point_name(FAILURE_ALARM, self.name)):
            return
        give_up_s = time.monotonic() + self._config.retry_for_s
        self._queues[priority or "high"].append(_Queued(next(self._numbers), event, give_up_s))
        if sum(map(len, self._queues.values())) > MOST_QUEUED:
            # The oldest of the least urgent goes, so a flood of notices cannot push out a stop.
            next(queue for queue in reversed(self._queues.values()) if queue).popleft()
            self._counts[self.name, "dropped"] += 1
        self._wake()

    async def run(self, session: "ClientSession") -> None:
        while True:
            await self._has_news.wait()
            while waiting := [queue for queue in self._queues.values() if queue]:
                oldest = min(waiting, key=lambda queue: queue[0].number).popleft()
                if not await self._deliver(session, oldest):
                    self._counts[self.name, "dropped"] += 1
            self._has_news.clear()
            self.idle.set()

    async def _deliver(self, session: "ClientSession", queued: _Queued) -> bool:
        event = queued.event
        body = self._body(event)
        # Or two unsteady receivers would tell each other of their failures for ever.
        tells_health = not (event.stream == SERVICE and event.point.startswith(FAILURE_ALARM))
        while failure := await self._attempt(session, body, tells_health=tells_health):
            if not failure.may_pass or time.monotonic() >= queued.give_up_s:
                if tells_health:
                    self._report(failure.problem)
                return False
            await asyncio.sleep(self._pause_s(failure))
        return True

    def _body(self, event: Event) -> bytes:
        if self._config.body == "teams":
            return json.dumps(adaptive_card(chat_message(event, self._instance))).encode()
        words = chat_line if self._config.body == "event" else chat_message
        message = {"text": words(event, self._instance)}
        if self._config.body == "event":
            # Through text and back, which turns NaN and infinity into null at any depth.
            text = json.dumps(event.as_message(), default=float)
            message |= json.loads(text, parse_constant=lambda _: None)
            message["instance"] = self._instance
        return json.dumps(message).encode()


def _priority(event: Event) -> Priority | None:
    if event.kind in ("stopped", "reset"):
        return "critical"
    return event.alarm.priority if event.alarm else None
