"""Keeps one Alertmanager up to date. alerts.py decides what it is told."""

import asyncio
import json
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rigwatch.alarms.event import Event
from rigwatch.notify.alerts import AlertBook
from rigwatch.notify.endpoint import Endpoint
from rigwatch.notify.receiver import Counts, OnHealth, Receiver
from rigwatch.notify.settings import AlertmanagerConfig
from rigwatch.notify.standing import STOP_POINT, Standing
from rigwatch.safety.stop import Stop

if TYPE_CHECKING:
    from aiohttp import ClientSession

API_PATH = "/api/v2/alerts"
SHORTEST_INTERVAL_S = 0.25  # a flood of events shares requests
ALERTS_A_TURN = 50
_SAME_CLOCK_S = 3.0  # a reply's date has whole seconds


class Alertmanager(Receiver):
    def __init__(
        self,
        config: AlertmanagerConfig,
        folder: Path,
        instance: str,
        standing: Callable[[], Iterable[Standing]],
        counts: Counts,
        on_health: OnHealth,
    ) -> None:
        super().__init__(config.name, Endpoint.resolve(config, folder, API_PATH), counts, on_health)
        self._config = config
        self._standing = standing
        self._book = AlertBook(instance, config.resend_s, config.hold_s)
        self._has_new_clock = False

    def offer(self, event: Event) -> None:
        if event.kind in ("shelved", "out-of-service"):
            self._book.release(event.stream, event.point)
        elif (raised := _raised_by(event)) and self._config.wants(raised.stream, raised.priority):
            self._book.fire(raised)
        self._wake()

    def _note_date(self, its_time_s: float) -> None:
        """It takes an alert that ends in its own past as resolved, and tells nobody."""
        ahead_s = its_time_s - time.time()
        if abs(ahead_s - self._book.ahead_s) > _SAME_CLOCK_S:
            self._book.ahead_s, self._has_new_clock = ahead_s, True

    async def run(self, session: "ClientSession") -> None:
        while True:
            self._has_news.clear()
            wanted = (
                one for one in self._standing() if self._config.wants(one.stream, one.priority)
            )
            # An empty list is sent too: a wrong URL then shows before the first alarm needs it.
            body = await _encoded(self._book.request(wanted, time.time()))
            if failure := await self._attempt(session, body):
                resend_s = self._config.resend_s
                pause_s = min(self._pause_s(failure), resend_s) if failure.may_pass else resend_s
                await asyncio.sleep(pause_s)
                continue
            if self._has_new_clock:  # those times were wrong for it, so they go again
                self._has_new_clock = False
                await asyncio.sleep(SHORTEST_INTERVAL_S)
                continue
            self._book.accepted(time.time())
            if not self._has_news.is_set():
                self.idle.set()
            await asyncio.sleep(SHORTEST_INTERVAL_S)
            with suppress(TimeoutError):
                async with asyncio.timeout(self._book.next_request_in_s(time.time())):
                    await self._has_news.wait()


async def _encoded(alerts: Iterator[dict[str, Any]]) -> bytes:
    """A JSON array, made in turns so that a fleet's worth of alerts cannot hold up a stop."""
    parts = []
    while some := list(islice(alerts, ALERTS_A_TURN)):
        parts.append(json.dumps(some)[1:-1])
        await asyncio.sleep(0)
    return f"[{','.join(parts)}]".encode()


def _raised_by(event: Event) -> Standing | None:
    alarm = event.alarm
    if event.kind == "stopped":
        stop = Stop.caused_by(alarm) if alarm else None
        return Standing(event.stream, STOP_POINT, "critical", event.at_s, alarm, stop)
    if event.kind == "raised" and alarm:
        return Standing(event.stream, event.point, alarm.priority, event.at_s, alarm)
    return None
