"""Connections that publish, and the event loop that they need."""

import asyncio
import math
import socket
import sys
from collections.abc import (
    AsyncIterator,
    Awaitable,
    Callable,
    Coroutine,
    Iterable,
    Iterator,
    Sequence,
)
from contextlib import asynccontextmanager, contextmanager
from typing import Any, Self, TypeAlias, TypeVar

import aiomqtt

from rigwatch.errors import InputError
from rigwatch.mqtt.broker import CONNECT_TIMEOUT_S, KEEPALIVE_S, Broker
from rigwatch.mqtt.heartbeat import Heartbeat
from rigwatch.mqtt.packets import PINGREQ, publish_packet

FIRST_REFUSAL_CODE = 0x80
NO_ANSWER = "the broker has stopped answering"
# With no pulse, a ping may be a second late, and a broker waits only half a keep-alive for it.
_COMMAND_KEEPALIVE_S = 10
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.05, 0.5
_MOST_IN_FLIGHT = 20

ResultT = TypeVar("ResultT")
Receipt: TypeAlias = "asyncio.Future[str | None]"  # with the reason, if the broker refuses


def run_async(main: Coroutine[Any, Any, ResultT]) -> ResultT:
    """Run on uvloop, or on Windows on the selector loop, which aiomqtt needs there."""
    if sys.platform == "win32":
        new_loop = asyncio.SelectorEventLoop
    else:
        from uvloop import new_event_loop as new_loop
    with asyncio.Runner(loop_factory=new_loop) as runner:
        return runner.run(main)


def retry_delays_s() -> Iterator[float]:
    delay_s = _FIRST_RETRY_S
    while True:
        yield delay_s
        delay_s = min(2 * delay_s, _LONGEST_RETRY_S)


class PublishRefused(aiomqtt.MqttError):
    """An MQTT 5 broker acknowledged a message with a refusal."""


class Client(aiomqtt.Client):
    """Adds what aiomqtt 2 leaves out.

    That is writing without a pass of the event loop, a pulse, refused messages, and cleaning up
    after a failed login.
    """

    def __init__(self, broker: Broker, **options: Any) -> None:
        super().__init__(broker.host, broker.port, **options)
        self._broker = broker
        self._refusals: dict[int, str] = {}
        self._receipts: dict[int, Receipt] = {}
        self.heartbeat = Heartbeat()
        self.most_in_flight = _MOST_IN_FLIGHT  # or what an MQTT 5 broker announces
        self.lacks: list[str] = []  # by its own word
        self._client._max_inflight_messages = _MOST_IN_FLIGHT
        handle_pingresp = self._client._handle_pingresp

        def note_pingresp() -> Any:
            self.heartbeat.silent_beats = 0
            return handle_pingresp()

        self._client._handle_pingresp = note_pingresp  # type: ignore[method-assign]

    @property
    def is_full(self) -> bool:
        """Whether earlier messages still wait for room in the socket."""
        if self._client.want_write():  # perhaps only a ping, which waits for a pass of the loop
            self._flush()
        return self._client.want_write()

    def publish_at_once(self, topic: str, payload: bytes, *, retain: bool) -> Receipt:
        """Publish at QoS 1. It is in the socket on return, unless that is full or broken."""
        sent = self._write(lambda: self._client.publish(topic, payload, 1, retain))
        receipt = self._receipts[sent.mid] = self._loop.create_future()
        return receipt

    async def acknowledgement(self, receipt: Receipt) -> None:
        if reason := await self._wait_for(receipt, timeout=None):
            raise _refused(reason)

    async def _wait_for(self, fut: Awaitable[ResultT], timeout: float | None) -> ResultT:  # noqa: ASYNC109
        """aiomqtt's uses `wait_for`, which on Python 3.11 loses a cancellation that comes
        together with the answer. The task then outlives a shutdown."""
        timeout = self.timeout if timeout is None else timeout
        try:
            async with asyncio.timeout(None if timeout == math.inf else timeout):
                return await fut
        except TimeoutError:
            raise aiomqtt.MqttError("Operation timed out") from None

    def publish_unretained(self, topic: str, payload: bytes) -> None:
        """Publish at QoS 0, even behind a full socket."""
        self._write(lambda: self._client.publish(topic, payload))

    def publish_together(self, messages: Iterable[tuple[str, bytes]]) -> None:
        """Publish at QoS 0 in one write, or not at all if the socket is full."""
        is_5 = self._broker.version == "5"
        self._write_packets(
            b"".join([publish_packet(*message, has_properties=is_5) for message in messages])
        )

    async def watch_pulse(self) -> None:
        """Raise MqttError once the broker has fallen silent."""
        await self.heartbeat.until_dead(lambda: self._write_packets(PINGREQ))
        silence = aiomqtt.MqttError(NO_ANSWER)
        self._end(silence)
        raise silence

    def _write_packets(self, packets: bytes) -> None:
        # Under no packet type, so that paho sends the bytes and keeps no account of them.
        if packets and not self.is_full:
            self._write(lambda: self._client._packet_queue(0, packets, 0, 0))

    def _write(self, enqueue: Callable[[], ResultT]) -> ResultT:
        paho = self._client
        awaits_room, paho._registered_write = paho._registered_write, True
        try:
            return enqueue()
        finally:
            paho._registered_write = awaits_room
            self._flush()

    def _flush(self) -> None:
        try:
            self._client.loop_write()
        except Exception as error:  # as in aiomqtt: whatever it is, the connection is over
            self._end(error)

    def _end(self, error: Exception) -> None:
        self._client._sock_close()
        if not self._disconnected.done():
            self._disconnected.set_exception(error)
            self._disconnected.exception()  # or asyncio would log it as never retrieved

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        def await_room() -> None:
            # A write of ours may have emptied the queue since, and the loop would then spin.
            if client._registered_write and sock.fileno() >= 0:
                self._loop.add_writer(sock.fileno(), self._flush)

        self._loop.call_soon_threadsafe(await_room)

    async def __aenter__(self) -> Self:
        try:
            return await super().__aenter__()
        except aiomqtt.MqttError as error:
            self._client._sock_close()
            if self._disconnected.done():
                self._disconnected.exception()  # or asyncio would log it as never retrieved
            is_refusal = isinstance(error, aiomqtt.MqttCodeError)
            cause = str(error).partition("] ")[2] if is_refusal else str(error)
            raise aiomqtt.MqttError(self._broker.explain(cause, is_refusal)) from None

    def _on_connect(
        self, client: Any, userdata: Any, flags: Any, reason_code: Any, properties: Any = None
    ) -> None:
        self.most_in_flight = min(getattr(properties, "ReceiveMaximum", 65535), _MOST_IN_FLIGHT)
        client._max_inflight_messages = self.most_in_flight
        offers = {"MaximumQoS": "QoS 1", "RetainAvailable": "retained messages"}
        self.lacks = [what for key, what in offers.items() if not getattr(properties, key, 1)]
        super()._on_connect(client, userdata, flags, reason_code, properties)

    def _on_disconnect(self, *arguments: Any, **options: Any) -> None:
        if not self._connected.cancelled():  # by a timeout, after which aiomqtt's would raise
            super()._on_disconnect(*arguments, **options)

    def _on_publish(
        self, client: Any, userdata: Any, mid: int, reason_code: Any, properties: Any
    ) -> None:
        reason = str(reason_code) if reason_code.is_failure else None
        if receipt := self._receipts.pop(mid, None):
            if not receipt.done():
                receipt.set_result(reason)
        elif reason:
            self._refusals[mid] = reason
        super()._on_publish(client, userdata, mid, reason_code, properties)

    @contextmanager
    def _pending_call(self, mid: int, value: Any, pending_dict: dict[int, Any]) -> Iterator[None]:
        with super()._pending_call(mid, value, pending_dict):
            yield
        if reason := self._refusals.pop(mid, None):
            raise _refused(reason)

    async def subscribe(self, /, topic: Any, *arguments: Any, **options: Any) -> Any:
        codes = await super().subscribe(topic, *arguments, **options)
        if any(getattr(code, "value", code) >= FIRST_REFUSAL_CODE for code in codes):
            topics = [topic] if isinstance(topic, str) else [name for name, _ in topic]
            raise aiomqtt.MqttError(refused_subscription(topics))
        return codes


def cause_of(error: BaseException) -> str:
    """With the reason for which an MQTT 5 broker has hung up."""
    code = getattr(error.__cause__, "rc", None)
    if getattr(code, "value", 0) > FIRST_REFUSAL_CODE:
        return f"the broker has closed the connection ({code})"
    return "the connection was lost" if "message iteration" in str(error) else str(error)


def _refused(reason: str) -> PublishRefused:
    return PublishRefused(f"the broker refuses it ({reason}). Check its access rules")


def refused_subscription(topics: Sequence[str]) -> str:
    return f"the broker refuses the subscription to {', '.join(topics)}. Check its access rules"


def new_client(
    broker: Broker,
    identifier: str | None = None,
    will: aiomqtt.Will | None = None,
    keepalive_s: int = KEEPALIVE_S,
) -> Client:
    versions = aiomqtt.ProtocolVersion
    return Client(
        broker,
        identifier=identifier,
        will=will,
        protocol=versions.V5 if broker.version == "5" else versions.V311,
        username=broker.username,
        password=broker.password,
        tls_context=broker.tls,
        keepalive=keepalive_s,
        timeout=CONNECT_TIMEOUT_S,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )


@asynccontextmanager
async def connected(broker: Broker) -> AsyncIterator[aiomqtt.Client]:
    """One connection for a command that does not reconnect."""
    try:
        async with new_client(broker, keepalive_s=_COMMAND_KEEPALIVE_S) as client:
            yield client
    except PublishRefused as refusal:
        raise InputError(f"Cannot publish at {broker.url}: {refusal}.") from None
    except aiomqtt.MqttError as error:
        raise InputError(f"No connection to the broker at {broker.url}: {error}.") from None


def raise_if_cancelled() -> None:
    """A failed goodbye to the broker must not turn a cancellation into another attempt."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError
