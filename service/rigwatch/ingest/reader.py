"""Reads messages straight off a connection that gmqtt has opened, and leaves it the rest.

That spares each message a pass of the event loop, and most of gmqtt's time.
"""

import asyncio
import logging
import socket
import time
from collections.abc import Callable

from rigwatch.ingest.feed import Message
from rigwatch.ingest.formats.limits import MAX_MESSAGE_BYTES
from rigwatch.mqtt.heartbeat import Heartbeat
from rigwatch.mqtt.packets import (
    PINGRESP,
    PUBACK_HEADER,
    PUBLISH,
    QOS_FLAGS,
    RETAIN_FLAG,
    BrokenPacketError,
    read_length,
)

log = logging.getLogger(__name__)

_QUICKACK = getattr(socket, "TCP_QUICKACK", None)  # Linux only
_MOST_HEADER_BYTES = 2**17  # a topic takes up to half of it


class _BorrowedSocket(socket.socket):
    """The event loop's, which would otherwise make a new object for each option that is set."""

    def __del__(self) -> None:
        self.detach()


class Reader(asyncio.Protocol):
    def __init__(
        self,
        transport: asyncio.Transport,
        *,
        on_message: Callable[[Message], None],
        after_reading: Callable[[], None],
        heartbeat: Heartbeat,
        has_properties: bool,
        most_at_once: int,
        most_bytes: Callable[[], int] = lambda: MAX_MESSAGE_BYTES,
        before_reading: Callable[[], None] = lambda: None,
    ) -> None:
        """Take over `transport`. After `most_at_once` messages, the event loop gets a pass.

        A payload well over `most_bytes` is passed on cut short, but still too long to be used.
        """
        self._transport = transport
        self._session: asyncio.Protocol = transport.get_protocol()  # type: ignore[assignment]
        found = transport.get_extra_info("socket")
        self._socket = _BorrowedSocket(fileno=found.fileno()) if _QUICKACK and found else None
        self._on_message = on_message
        self._before_reading, self._after_reading = before_reading, after_reading
        self._heartbeat = heartbeat
        self._has_properties = has_properties
        self._most_at_once = most_at_once
        self._data, self._at = b"", 0
        self._later: list[bytes] = []  # what has arrived since
        self._missing_bytes = 0  # of the packet at the end of the data
        self._most_bytes = most_bytes
        self._surplus_bytes = 0  # of a packet that was cut short, still to be thrown away
        self._is_paused = False
        transport.set_protocol(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._socket = None
        self._session.connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self._heartbeat.silent_beats = 0
        if self._surplus_bytes:
            surplus = min(self._surplus_bytes, len(data))
            data, self._surplus_bytes = data[surplus:], self._surplus_bytes - surplus
        self._later.append(data)
        self._missing_bytes -= len(data)
        if self._missing_bytes <= 0 and not self._is_paused and data:
            self._read()
        if _QUICKACK and self._socket:
            # With Nagle's algorithm on, as in a stock Mosquitto, the next sample waits for our ACK,
            # and Linux holds that back for 40 ms once we have sent anything, even a ping.
            try:
                self._socket.setsockopt(socket.IPPROTO_TCP, _QUICKACK, 1)
            except OSError:
                self._socket = None

    def _read(self) -> None:
        if self._later:
            if self._at < len(self._data):
                self._later.insert(0, self._data[self._at :])
            self._data, self._at, self._later = b"".join(self._later), 0, []
        self._before_reading()
        try:
            has_more = self._read_packets()
        except BrokenPacketError:
            log.error("The broker sent something that is not MQTT")
            self._transport.abort()
            return
        finally:
            self._after_reading()
        if self._transport.is_closing():
            return
        if has_more:
            self._transport.pause_reading()
            asyncio.get_running_loop().call_soon(self._read)
        elif self._is_paused:
            self._transport.resume_reading()
        self._is_paused = has_more

    def _read_packets(self) -> bool:
        """Return whether it stopped before the data ran out."""
        data, at, size = self._data, self._at, len(self._data)
        steady_s, epoch_s = time.monotonic(), time.time()
        acknowledgements = []
        has_more, self._missing_bytes = False, 0
        for _ in range(self._most_at_once):
            if at + 2 > size:
                break
            flags, length, start = data[at], data[at + 1], at + 2
            if length > 0x7F:
                if start < size and data[start] < 0x80:
                    length, start = length & 0x7F | data[start] << 7, start + 1
                else:
                    try:
                        length, start = read_length(data, at + 1)
                    except IndexError:
                        break
            end = start + length
            if end > size:
                kept_end = min(end, start + _MOST_HEADER_BYTES + self._most_bytes())
                if kept_end > size:
                    self._missing_bytes = kept_end - size
                    break
                end, self._surplus_bytes = size, end - size
            if flags & 0xF0 != PUBLISH:
                if flags != PINGRESP:
                    self._session.data_received(data[at:end])
                at = end
                continue
            at = end
            try:
                payload_at = topic_end = start + 2 + (data[start] << 8 | data[start + 1])
                if flags & QOS_FLAGS:  # 1, since no subscription asks for more
                    payload_at += 2
                    acknowledgements.append(PUBACK_HEADER + data[topic_end:payload_at])
                if self._has_properties:
                    payload_at = sum(read_length(data, payload_at))
                if payload_at > end and self._surplus_bytes:
                    continue
                if payload_at > end:
                    raise BrokenPacketError
                topic = data[start + 2 : topic_end].decode()
            except IndexError:
                raise BrokenPacketError from None
            except UnicodeDecodeError:
                continue  # no stream has such a topic
            retained = flags & RETAIN_FLAG != 0
            try:
                self._on_message(Message(topic, data[payload_at:end], retained, steady_s, epoch_s))
            except Exception:  # the other streams go on
                log.exception("A message on %r could not be handled", topic)
        else:
            has_more = at < size
        self._data, self._at = (data, at) if at < size else (b"", 0)
        if acknowledgements and not self._transport.is_closing():
            self._transport.write(b"".join(acknowledgements))
        return has_more
