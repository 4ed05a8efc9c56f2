"""Tells the log and the receivers of each event, once a stop has had time to leave."""

import asyncio
from collections.abc import Callable, Iterable
from pathlib import Path

from rigwatch.alarms.event import Event
from rigwatch.config import Config
from rigwatch.notify.notifier import Notifier
from rigwatch.notify.receiver import OnHealth
from rigwatch.notify.standing import Standing
from rigwatch.serve.eventlog import log_event

_DELAY_S = 0.02
_FLUSH_S = 1.0


class EventForwarder:
    def __init__(
        self,
        config: Config,
        folder: Path,
        site: str,
        standing: Callable[[], Iterable[Standing]],
        on_health: OnHealth,
    ) -> None:
        self._surroundings = folder, site, standing, on_health
        self._on_health = on_health
        self._receivers = config.webhooks, config.alertmanagers
        self._untold: list[Event] = []
        self._running: asyncio.Task[None] | None = None
        self.notifier = self.prepare(config)

    def prepare(self, config: Config) -> Notifier:
        """Read a config's secrets, or raise InputError. It changes nothing."""
        return Notifier(config.webhooks, config.alertmanagers, *self._surroundings)

    def start(self) -> None:
        self._running = asyncio.create_task(self.notifier.run())

    def tell(self, event: Event) -> None:
        if not self._untold:
            asyncio.get_running_loop().call_later(_DELAY_S, self._tell_all)
        self._untold.append(event)

    async def swap(self, config: Config, prepared: Notifier) -> None:
        if (receivers := (config.webhooks, config.alertmanagers)) == self._receivers:
            self.notifier.take_secrets_from(prepared)  # and keep what waits to be sent
            return
        old, running = self.notifier, self._running
        self.notifier, self._receivers = prepared, receivers
        self.start()
        await _retire(old, running)
        for receiver in {receiver for receiver, _ in old.counts}:
            if not prepared.counts.get((receiver, "failed")):
                self._on_health(receiver, None)

    async def close(self) -> None:
        self._tell_all()
        await _retire(self.notifier, self._running)

    def _tell_all(self) -> None:
        events, self._untold = self._untold, []
        for event in events:
            log_event(event)
            if not (event.alarm and event.alarm.is_wait_for_a_run):
                self.notifier.send(event)


async def _retire(notifier: Notifier, running: asyncio.Task[None] | None) -> None:
    if running:
        try:
            await notifier.flush(_FLUSH_S)
        finally:
            running.cancel()
            await asyncio.wait([running])
