"""The bridge's connection to the broker. What cannot go out at once is dropped, and counted."""

import asyncio
import logging
import math
import secrets
import time
from collections import Counter

import aiomqtt

from rigwatch.mqtt.broker import Broker
from rigwatch.mqtt.client import Client, cause_of, new_client, raise_if_cancelled, retry_delays_s
from rigwatch.recordings.names import counted
from rigwatch.serve.signals import first_to_end

log = logging.getLogger(__name__)

# The service takes samples that are a little late, and these are well beyond that.
PAUSE_S = 0.5
_DRAIN_S = 0.2  # after a pause, for what has queued up meanwhile to be read
_LOOK_EVERY_S, _REPORT_EVERY_S = 0.1, 10.0


class Outlet:
    def __init__(self, broker: Broker, topic: str) -> None:
        self.sent = 0
        self.dropped = Counter[str]()  # by the reason, in words
        self.has_tried = asyncio.Event()
        self._broker, self._topic = broker, topic
        self._client: Client | None = None
        self._awake_s, self._stale_until_s = time.monotonic(), -math.inf
        self._reported = Counter[str]()

    @property
    def summary(self) -> str:
        drops = f" {_drop_text(self.dropped)}." if self.dropped else " None was dropped."
        return f"Published {counted(self.sent, 'message')} on {self._topic}.{drops}"

    def is_catching_up(self, *, has_more: bool = False) -> bool:
        """Whether what is read now has waited through a pause of this process."""
        now_s = time.monotonic()
        if now_s - self._awake_s > PAUSE_S or (has_more and now_s < self._stale_until_s):
            self._stale_until_s = now_s + _DRAIN_S
        self._awake_s = now_s
        return now_s < self._stale_until_s

    def send(self, payload: bytes, *, is_old: bool = False) -> None:
        client = self._client
        if is_old:
            self.dropped["they had waited too long to be live"] += 1
        elif client is None or not client.heartbeat.is_steady:
            self.dropped["the broker was out of reach"] += 1
        elif client.is_full:
            self.dropped["the network to the broker was too slow"] += 1
        else:
            client.publish_together([(self._topic, payload)])
            self.sent += 1

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._stay_connected())
            reported_s = -math.inf
            while True:
                await asyncio.sleep(_LOOK_EVERY_S)
                self.is_catching_up()
                new = self.dropped - self._reported
                if new and time.monotonic() > reported_s + _REPORT_EVERY_S:
                    reported_s, self._reported = time.monotonic(), self.dropped.copy()
                    log.warning("%s", _drop_text(new))

    async def _stay_connected(self) -> None:
        name, said = f"rigwatch-bridge-{secrets.token_hex(4)}", ""
        delays_s = retry_delays_s()
        while True:
            try:
                async with new_client(self._broker, name) as client:
                    self._client, said, delays_s = client, "", retry_delays_s()
                    log.info("Publishing on '%s' at %s", self._topic, self._broker.url)
                    self.has_tried.set()
                    await first_to_end(client.watch_pulse(), anext(client.messages))
            except aiomqtt.MqttError as error:
                if said != (said := cause_of(error)):
                    log.error("Cannot publish at %s: %s. Trying again", self._broker.url, said)
            self._client = None
            self.has_tried.set()
            raise_if_cancelled()
            await asyncio.sleep(next(delays_s))


def _drop_text(dropped: Counter[str]) -> str:
    return "Dropped " + "; ".join(f"{count:,} because {why}" for why, count in dropped.items())
