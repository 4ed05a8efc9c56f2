"""The simulated rig on MQTT, wired as a real one should be: to the stop and to the permit."""

import asyncio
import time
from collections import deque
from dataclasses import dataclass, field

import aiomqtt

from rigwatch.backtest.inject import LABEL
from rigwatch.dispatch.latch import StopTopic
from rigwatch.ingest.formats import encode_native
from rigwatch.mqtt.broker import Broker
from rigwatch.mqtt.client import connected
from rigwatch.recordings import Recording
from rigwatch.simulate.rig import CHANNELS, Rig

_WATCHDOG_S = 1.0
_FIRST_PERMIT_S = 5.0
_WIND_DOWN_S = 3.0
_MOST_CATCH_UP_S = 0.05
_KEPT_MESSAGES = 1000
_SENT_CHANNELS = [name for name in CHANNELS if name != LABEL]


@dataclass
class LiveRig:
    rig: Rig
    topic: str
    obeys: str  # the prefix and stream whose estop and permit topics it follows
    stopped_by: str | None = None
    stop_payload: bytes = b""
    round_trip_s: float | None = None  # from sending the sample that tripped to receiving the stop
    latest: Recording | None = None
    permitted_at_s: float | None = None  # on the rig's clock
    # For the last messages: the stamp of the first sample, and when it was sent.
    _sent: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=_KEPT_MESSAGES))

    async def run(self, broker: Broker, speed: float = 1.0) -> None:
        """Run until the time is up, a blade strikes, or the rig has wound down after a stop."""
        async with connected(broker) as listener, connected(broker) as sender:
            await listener.subscribe([(f"{self.obeys}/estop", 1), (f"{self.obeys}/permit", 0)])
            tasks = [
                asyncio.create_task(self._listen(listener)),
                asyncio.create_task(self._turn(sender, speed)),
            ]
            try:
                finished, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                finished.pop().result()
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)

    async def _listen(self, client: aiomqtt.Client) -> None:
        estop = StopTopic(f"{self.obeys}/estop")
        async for message in client.messages:
            if message.topic.value != estop.topic:
                if not message.retain:
                    self.permitted_at_s = self.rig.time_s
            elif self.stopped_by is None and (stop := estop.decode(message.payload)):
                sent = [
                    s for stamp_s, s in self._sent if stop.time is not None and stamp_s <= stop.time
                ]
                self.round_trip_s = time.monotonic() - sent[-1] if sent else None
                self.stop_payload = message.payload
                self._stop("the stop topic")

    async def _turn(self, client: aiomqtt.Client, speed: float) -> None:
        rig, rate_hz = self.rig, self.rig.options.rate_hz
        started_s, sent = time.monotonic(), 0
        while not self._is_over:
            due = int((time.monotonic() - started_s) * speed * rate_hz) - sent
            if due < 1:
                await asyncio.sleep(max(0.5 / rate_hz / speed, 0.001))
                continue
            self.latest = rig.advance(min(due, max(1, round(_MOST_CATCH_UP_S * speed * rate_hz))))
            sent += len(self.latest.times)
            self._sent.append((self.latest.times.item(0), time.monotonic()))
            await client.publish(
                self.topic, encode_native(self.latest.select(_SENT_CHANNELS).samples, 1 / rate_hz)
            )
            last_permit_s = (
                _FIRST_PERMIT_S - _WATCHDOG_S
                if self.permitted_at_s is None
                else self.permitted_at_s
            )
            if rig.time_s - last_permit_s > _WATCHDOG_S * max(speed, 1.0):
                self._stop("its watchdog, because no permit came")

    def _stop(self, cause: str) -> None:
        self.stopped_by = self.stopped_by or cause
        self.rig.stop()

    @property
    def _is_over(self) -> bool:
        rig = self.rig
        end_s = (
            rig.options.duration_s if rig.stopped_at_s is None else rig.stopped_at_s + _WIND_DOWN_S
        )
        return rig.struck_at_s is not None or rig.time_s >= end_s
