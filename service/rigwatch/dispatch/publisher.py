"""The connection that only publishes. Each kind of message has a lane, so none holds up a stop."""

import asyncio
import logging
from collections import Counter, deque
from collections.abc import Callable
from contextlib import nullcontext

import aiomqtt
import msgspec

import rigwatch
from rigwatch.mqtt.broker import Broker
from rigwatch.mqtt.client import (
    Client,
    PublishRefused,
    Receipt,
    cause_of,
    new_client,
    raise_if_cancelled,
    retry_delays_s,
)

log = logging.getLogger(__name__)

_MOST_QUEUED_ALARMS = 50_000
_REFUSED_RETRY_S = 1.0
_FAREWELL_S, _FAREWELL_POLL_S = 1.0, 0.01
# A message that was the first unanswered one at so many hang-ups in a row waits for the others.
_HANG_UPS_TO_SUSPECT, _SUSPECTS_WAIT_S = 2, 2.0


def _status(state: str) -> bytes:
    return msgspec.json.encode({"status": state, "version": rigwatch.__version__})


class Publisher:
    def __init__(self, broker: Broker, client_id: str, status_topic: str | None) -> None:
        self.lost_alarms = 0
        self._broker = broker
        self._outage = "not connected to the broker"
        self._refused: set[str] = set()  # topics
        self._client_id = client_id
        self._status_topic = status_topic
        self._kept: dict[str, bytes] = {}  # retained messages to restore on every connect
        self._unacknowledged: dict[str, tuple[bytes, asyncio.Event]] = {}
        self._alarms: deque[tuple[str, bytes, Callable[[], None] | None]] = deque()
        self._latest: dict[str, bytes] = {}
        self._client: Client | None = None  # while connected
        self._in_flight: deque[tuple[str, bytes, asyncio.Event, Receipt | None]] = deque()
        self._casual: set[str] = set()  # retained topics that are no stop's
        self._unanswered: dict[Receipt, str] = {}  # topics, in the order of sending
        self._hang_ups: Counter[str] = Counter()
        self._retained_due, self._alarms_due = asyncio.Event(), asyncio.Event()

    @property
    def connected(self) -> bool:
        return self._client is not None

    @property
    def is_steady(self) -> bool:
        """Whether no answer is overdue. A permit written otherwise would only arrive stale."""
        return self._client is not None and self._client.heartbeat.is_prompt

    @property
    def problem(self) -> str | None:
        if not self.connected:
            return self._outage
        if self._refused:
            return f"the broker refuses messages on {', '.join(sorted(self._refused))}"
        if suspects := sorted(filter(self._is_suspect, self._hang_ups)):
            return (
                f"the broker hangs up on messages on {', '.join(suspects[:5])}. It must allow that "
                "topic, QoS 1 and retained messages"
            )
        return None

    def retain(self, topic: str, payload: bytes, *, keep: bool) -> asyncio.Event:
        """Publish at QoS 1 until acknowledged, which sets the event. A later call supersedes it.

        It is in the socket when this returns, if there is a connection. With `keep`, it is
        published again after every reconnect, in case the broker lost it.
        """
        if keep:
            self._kept[topic] = payload
        else:
            self._kept.pop(topic, None)
        earlier = self._unacknowledged.get(topic)
        if earlier and earlier[0] == payload:
            return earlier[1]
        acknowledged = asyncio.Event()
        self._unacknowledged[topic] = (payload, acknowledged)
        if self._client:
            self._start(self._client, topic, payload, acknowledged)
        return acknowledged

    def retain_in_turn(self, topic: str, payload: bytes) -> None:
        """Keep a retained message that leaves room in flight for the stops."""
        self._casual.add(topic)
        self.retain(topic, payload, keep=True)

    def resend(self, topic: str) -> None:
        """Publish a kept message once more, even if the last copy is still on its way."""
        if topic in self._kept:
            self._unacknowledged.pop(topic, None)
            self.retain(topic, self._kept[topic], keep=True)

    def send_in_order(
        self, topic: str, payload: bytes, on_sent: Callable[[], None] | None = None
    ) -> None:
        """Publish at QoS 1, after any outage. Past a long queue, the oldest is lost."""
        if len(self._alarms) >= _MOST_QUEUED_ALARMS:
            del self._alarms[1]  # the first may be in flight
            self.lost_alarms += 1
        self._alarms.append((topic, payload, on_sent))
        self._alarms_due.set()

    def send_now(self, topic: str, payload: bytes) -> None:
        """Publish at QoS 0, or not at all: it would be worthless later."""
        if self.connected:
            if not self._latest:
                asyncio.get_running_loop().call_soon(self._send_latest)
            self._latest[topic] = payload

    def withdraw(self, topic: str) -> None:
        """Take back a `send_now` that has not left yet."""
        self._latest.pop(topic, None)

    async def run(self) -> None:
        delays_s, last_problem = retry_delays_s(), ""
        topic = self._status_topic
        will = aiomqtt.Will(topic, _status("offline"), qos=1, retain=True) if topic else None
        while True:
            had_connected = False
            try:
                async with new_client(self._broker, self._client_id, will) as client:
                    if client.lacks:
                        raise aiomqtt.MqttError(f"the broker offers no {' or '.join(client.lacks)}")
                    delays_s, last_problem, had_connected = retry_delays_s(), "", True
                    await self._serve(client)
            except* aiomqtt.MqttError as errors:
                problem = cause_of(errors.exceptions[0])
                if not had_connected:  # an outage, which is no message's fault
                    self._hang_ups.clear()
                elif errors.exceptions[0].__cause__ is not None:  # and no mere silence
                    self._hang_ups.update([*self._unanswered.values()][:1])
                self._unanswered.clear()
                self._outage = f"cannot publish to {self._broker.url}: {problem}"
                if problem != last_problem:
                    log.error("Cannot publish to %s: %s. Retrying", self._broker.url, problem)
                last_problem = problem
            raise_if_cancelled()
            self._broker = self._broker.next_node
            await asyncio.sleep(next(delays_s))

    async def close(self) -> None:
        """Give what is queued a moment to leave, and say goodbye. `run` must still be running."""
        if self._status_topic:
            self.retain(self._status_topic, _status("offline"), keep=True)
        for _ in range(round(_FAREWELL_S / _FAREWELL_POLL_S)):
            if not self.connected or not (self._alarms or self._unacknowledged):
                return
            await asyncio.sleep(_FAREWELL_POLL_S)

    async def _serve(self, client: Client) -> None:
        if self._status_topic:
            self._kept.setdefault(self._status_topic, _status("online"))
        for topic, payload in reversed(list(self._kept.items())):  # the newest stop first
            self.retain(topic, payload, keep=True)
        for topic, (payload, acknowledged) in self._unacknowledged.items():
            self._start(client, topic, payload, acknowledged)
        self._alarms_due.set()
        self._client, self._outage = client, "not connected to the broker"
        try:
            async with asyncio.TaskGroup() as lanes:
                lanes.create_task(self._follow_retained(client, lanes))
                lanes.create_task(self._send_alarms(client))
                lanes.create_task(client.watch_pulse())
                async for _ in client.messages:  # yields nothing, and raises on a disconnect
                    pass
        finally:
            self._client = None
            self._latest.clear()
            self._in_flight.clear()

    def _is_suspect(self, topic: str) -> bool:
        return self._hang_ups[topic] >= _HANG_UPS_TO_SUSPECT

    def _start(self, client: Client, topic: str, payload: bytes, done: asyncio.Event) -> None:
        waits = topic in self._casual or self._is_suspect(topic)
        receipt = None if waits else self._publish(client, topic, payload)
        self._in_flight.append((topic, payload, done, receipt))
        self._retained_due.set()

    def _publish(self, client: Client, topic: str, payload: bytes) -> Receipt:
        is_stop = topic in self._kept and topic not in self._casual and topic != self._status_topic
        if is_stop and self._broker.is_embedded:  # it serves QoS 1 from a disk that may be full
            client.publish_unretained(topic, payload)
        receipt = client.publish_at_once(topic, payload, retain=True)
        self._unanswered[receipt] = topic
        return receipt

    async def _follow_retained(self, client: Client, lanes: asyncio.TaskGroup) -> None:
        turns = asyncio.Semaphore(max(1, client.most_in_flight // 2 - 1))

        async def follow(
            topic: str, payload: bytes, done: asyncio.Event, receipt: "Receipt | None"
        ) -> None:
            is_taken = receipt is not None and await self._is_taken(client, topic, receipt)
            wait_s = (
                _SUSPECTS_WAIT_S * self._is_suspect(topic) if receipt is None else _REFUSED_RETRY_S
            )
            while not is_taken:
                await asyncio.sleep(wait_s)
                async with turns if topic in self._casual else nullcontext():
                    if self._unacknowledged.get(topic) != (payload, done):
                        return
                    is_taken = await self._is_taken(
                        client, topic, self._publish(client, topic, payload)
                    )
                wait_s = _REFUSED_RETRY_S
            done.set()
            if self._unacknowledged.get(topic) == (payload, done):
                del self._unacknowledged[topic]

        while await self._retained_due.wait():
            self._retained_due.clear()
            while self._in_flight:
                lanes.create_task(follow(*self._in_flight.popleft()))

    async def _send_alarms(self, client: Client) -> None:
        while await self._alarms_due.wait():
            self._alarms_due.clear()
            while self._alarms:
                topic, payload, on_sent = self._alarms[0]
                receipt = client.publish_at_once(topic, payload, retain=False)
                if not await self._is_taken(client, topic, receipt):
                    self.lost_alarms += 1
                self._alarms.popleft()
                if on_sent:
                    on_sent()

    async def _is_taken(self, client: Client, topic: str, receipt: Receipt) -> bool:
        """Only MQTT 5 can tell of a refusal."""
        try:
            await client.acknowledgement(receipt)
        except PublishRefused as refusal:
            if topic not in self._refused:
                log.error("Cannot publish on '%s': %s", topic, refusal)
            self._refused.add(topic)
            self._unanswered.pop(receipt, None)
            return False
        self._unanswered.pop(receipt, None)
        self._refused.discard(topic)
        del self._hang_ups[topic]
        return True

    def _send_latest(self) -> None:
        latest, self._latest = self._latest, {}
        if self._client:
            self._client.publish_together(latest.items())
