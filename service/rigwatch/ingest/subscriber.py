"""The connection that only subscribes. It does so on every connect, and checks the reply."""

import asyncio
import logging
import secrets
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any, TypeAlias

import gmqtt
from gmqtt.mqtt.constants import MQTTv50, MQTTv311
from gmqtt.mqtt.handler import MQTTConnectError

from rigwatch.errors import InputError
from rigwatch.ingest.feed import Message
from rigwatch.ingest.formats.limits import MAX_MESSAGE_BYTES
from rigwatch.ingest.reader import Reader
from rigwatch.mqtt.broker import CONNECT_TIMEOUT_S, KEEPALIVE_S, Broker, Version
from rigwatch.mqtt.client import FIRST_REFUSAL_CODE, NO_ANSWER, refused_subscription, retry_delays_s
from rigwatch.mqtt.heartbeat import Heartbeat
from rigwatch.mqtt.packets import PINGREQ
from rigwatch.mqtt.topics import without_overlap

log = logging.getLogger(__name__)
# gmqtt would repeat a refused login at every attempt. Errors in our own handlers still show.
_GMQTT_LOG = logging.getLogger("gmqtt.rigwatch")
_GMQTT_LOG.addFilter(lambda record: record.exc_info is not None)

OnMessage: TypeAlias = Callable[[Message], None]
Filters: TypeAlias = Iterable[tuple[str, int]]
_FILTERS_AT_ONCE = 8  # some brokers take no more in one SUBSCRIBE
_WRONG_VERSION = 1  # in a CONNACK
_NOT_YET = "not connected to the broker"


class _OneShotClient(gmqtt.Client):  # type: ignore[misc]
    def __init__(self, client_id: str, version: Version) -> None:
        super().__init__(client_id, clean_session=True, logger=_GMQTT_LOG)
        self.asked_version = MQTTv50 if version == "5" else MQTTv311

    async def reconnect(self, delay: bool = False) -> None:
        """Never do. gmqtt would resume a session, and with it a backlog of old samples."""
        if self._connection_state.protocol_version != self.asked_version:
            # It has met a refusal of MQTT 5, and would wait for ever to try 3.1.1.
            self._package_handler._error = MQTTConnectError(_WRONG_VERSION)
            self._connack_received.set()


class Subscriber:
    def __init__(
        self,
        broker: Broker,
        client_id: str,
        filters: Filters,
        on_message: OnMessage,
        *,
        after_reading: Callable[[], None] = lambda: None,
        most_at_once: int = 4096,
        most_bytes: Callable[[], int] = lambda: MAX_MESSAGE_BYTES,
        on_outage: Callable[[], None] = lambda: None,
        before_reading: Callable[[], None] = lambda: None,
    ) -> None:
        """`filters` gives each topic filter with its QoS, in the order in which to subscribe.

        `after_reading` is called when all that has arrived, or `most_at_once`, has been passed on.
        `most_bytes` gives the size of the longest payload that is wanted whole.
        """
        self.connected = False
        self.problem: str | None = _NOT_YET
        self.has_tried = asyncio.Event()  # set when the first attempt has an outcome
        self.logs_first_attempt = True
        self._broker = broker
        self._client_id = client_id
        self._filters = without_overlap(filters)
        self._heartbeat = Heartbeat()
        self._read = partial(
            Reader,
            on_message=on_message,
            before_reading=before_reading,
            after_reading=after_reading,
            heartbeat=self._heartbeat,
            has_properties=broker.version == "5",
            most_at_once=most_at_once,
            most_bytes=most_bytes,
        )
        self._on_outage = on_outage
        self._logged: str | None = None
        self._refiltered = asyncio.Event()

    @property
    def is_needed(self) -> bool:
        """Without filters, it stays away from the broker."""
        return bool(self._filters)

    @property
    def is_steady(self) -> bool:
        return self.connected and self._heartbeat.is_steady

    def refilter(self, filters: Filters) -> None:
        """Change the subscriptions. Those that stay lose nothing, and get retained messages."""
        self._filters = without_overlap(filters)
        self._refiltered.set()

    async def run(self) -> None:
        delays_s = retry_delays_s()
        while True:
            while not self.is_needed:
                self._refiltered.clear()
                await self._refiltered.wait()
            try:
                await self._listen()
                if not self.is_needed:
                    continue
                delays_s = retry_delays_s()
                problem = "the connection was lost" if self._heartbeat.is_steady else NO_ANSWER
            except MQTTConnectError as error:
                problem = self._broker.explain(error.message.rpartition(": ")[2], True)
            except OSError as error:
                problem = self._broker.explain(str(error), False)
            self._note(problem)
            self._broker = self._broker.next_node
            await asyncio.sleep(next(delays_s))

    def _note(self, problem: str | None) -> None:
        if problem is None:
            log.info("Subscribed at %s", self._broker.url)
        elif problem != self._logged and (self.has_tried.is_set() or self.logs_first_attempt):
            log.error("Cannot receive from %s: %s", self._broker.url, problem)
        self.problem = problem and f"cannot receive from {self._broker.url}: {problem}"
        self._logged = problem
        self.has_tried.set()

    async def _listen(self) -> None:
        """Return when a connection that was established is lost, or no longer needed."""
        client = _OneShotClient(self._client_id, self._broker.version)
        broker = self._broker
        if broker.username is not None:
            client.set_auth_credentials(broker.username, broker.password)
        lost = asyncio.Event()
        granted: asyncio.Queue[tuple[int, Sequence[int]]] = asyncio.Queue()

        def on_disconnect(*_: object) -> None:
            lost.set()
            self._refiltered.set()

        client.on_disconnect = on_disconnect
        client.on_subscribe = lambda _client, mid, codes, _: granted.put_nowait((mid, codes))
        beating: asyncio.Task[None] | None = None
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT_S):
                await client.connect(
                    broker.host,
                    broker.port,
                    ssl=broker.tls or False,
                    keepalive=KEEPALIVE_S,
                    version=client.asked_version,
                )
            beating = asyncio.create_task(self._keep_alive(self._take_over(client)))
            subscribed: dict[str, int] = {}
            while self.is_needed and not lost.is_set():
                self._refiltered.clear()
                dropped, subscribed = subscribed.keys() - self._filters.keys(), self._filters
                # The embedded broker keeps files for each QoS 1 filter, and has room for few.
                most_qos = 0 if broker.is_embedded else 1
                wanted = [gmqtt.Subscription(f, min(q, most_qos)) for f, q in subscribed.items()]
                mids = [client.subscribe(some) for some in _in_turns(wanted)]
                for gone in _in_turns(sorted(dropped)):
                    client.unsubscribe(gone)
                replies: dict[int, Sequence[int]] = {}
                for _ in mids:
                    async with asyncio.timeout(CONNECT_TIMEOUT_S):
                        replies.update([await granted.get()])
                self._check(subscribed, [code for mid in mids for code in replies.get(mid, ())])
                await self._refiltered.wait()
        finally:
            if self.connected:
                self._on_outage()
            self.connected, self.problem = False, self.problem or _NOT_YET
            if beating:
                beating.cancel()
            with suppress(OSError):
                async with asyncio.timeout(0.5):
                    await client.disconnect()

    def _take_over(self, client: gmqtt.Client) -> asyncio.Transport:
        """From here on gmqtt sees no message, so it cannot judge the connection's health either."""
        client._connection.keepalive = 0
        transport: asyncio.Transport = client._connection._transport
        if transport.is_closing():
            raise ConnectionResetError("the connection was reset")
        self._read(transport)
        return transport

    async def _keep_alive(self, transport: asyncio.Transport) -> None:
        def ping() -> None:
            if not transport.is_closing():
                transport.write(PINGREQ)

        await self._heartbeat.until_dead(ping)
        transport.abort()

    def _check(self, filters: Iterable[str], codes: Sequence[int]) -> None:
        pairs = zip(filters, codes, strict=False)
        refused = [topic for topic, code in pairs if code >= FIRST_REFUSAL_CODE]
        self.connected = True
        self._note(refused_subscription(refused) if refused else None)


def _in_turns(items: list[Any]) -> list[list[Any]]:
    return [items[at : at + _FILTERS_AT_ONCE] for at in range(0, len(items), _FILTERS_AT_ONCE)]


@asynccontextmanager
async def listening(broker: Broker, filters: Filters, on_message: OnMessage) -> AsyncIterator[None]:
    """Subscribe for a command. A failure at the start is an InputError; later it reconnects."""
    subscriber = Subscriber(broker, f"rigwatch-{secrets.token_hex(4)}-in", filters, on_message)
    subscriber.logs_first_attempt = False
    running = asyncio.create_task(subscriber.run())
    running.add_done_callback(lambda _: subscriber.has_tried.set())
    try:
        await subscriber.has_tried.wait()
        if subscriber.problem:
            raise InputError(f"{subscriber.problem[0].upper()}{subscriber.problem[1:]}.")
        yield
    finally:
        running.cancel()
        with suppress(asyncio.CancelledError):
            await running
