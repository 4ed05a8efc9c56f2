"""A proxy that holds rigwatch to the limits of other brokers, or puts a long way in between."""

import asyncio
import threading
from contextlib import suppress

from rigwatch.mqtt.packets import encode_length, read_length

CONNECT, CONNACK, PUBLISH, PUBACK, SUBSCRIBE = 1, 2, 3, 4, 8
RECEIVE_MAXIMUM = b"\x21"


class StrictBroker:
    def __init__(self, port, *, in_flight=None, most_filters=None, retains=True, delay_s=0.0):
        """`in_flight` needs MQTT 5, and `most_filters` 3.1.1. `delay_s` is each way."""
        self.client_ids, self.hang_ups = [], 0
        self._port, self._in_flight, self._most_filters = port, in_flight, most_filters
        self._retains, self._delay_s = retains, delay_s
        started = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve(started)))
        self._thread.start()
        started.wait()

    def close(self):
        self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join()

    async def _serve(self, started):
        self._loop, self._closing = asyncio.get_running_loop(), asyncio.Event()
        server = await asyncio.start_server(self._link, "127.0.0.1", 0)
        self.url = f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        started.set()
        await self._closing.wait()
        server.close()

    async def _link(self, near_reader, near):
        far_reader, far = await asyncio.open_connection("127.0.0.1", self._port)
        unanswered = [0]
        with suppress(OSError, EOFError, asyncio.CancelledError):
            await asyncio.gather(
                self._carry(near_reader, far, lambda *p: self._from_client(*p, unanswered)),
                self._carry(far_reader, near, lambda *p: self._from_broker(*p, unanswered)),
            )
        for end in (near, far):
            end.transport.abort()

    async def _carry(self, reader, writer, judge):
        while True:
            header = await reader.readexactly(2)
            while header[-1] & 0x80:
                header += await reader.readexactly(1)
            body = judge(header[0], await reader.readexactly(read_length(header, 1)[0]))
            packet = header[:1] + encode_length(len(body)) + body
            if self._delay_s:
                self._loop.call_later(self._delay_s, self._write, writer, packet)
            else:
                self._write(writer, packet)

    @staticmethod
    def _write(writer, packet):
        if not writer.is_closing():
            writer.write(packet)

    def _from_client(self, first, body, unanswered):
        kind, is_allowed = first >> 4, True
        if kind == CONNECT:
            self.client_ids.append(body[10:])
            is_allowed = self._retains or not body[7] & 0x20
        elif kind == PUBLISH:
            unanswered[0] += bool(first & 0x06)
            is_allowed = unanswered[0] <= (self._in_flight or 65535) and (
                self._retains or not first & 1
            )
        elif kind == SUBSCRIBE and self._most_filters:
            at, count = 2, 0
            while at < len(body):
                at, count = at + 3 + int.from_bytes(body[at : at + 2]), count + 1
            is_allowed = count <= self._most_filters
        if not is_allowed:
            self.hang_ups += 1
            raise ConnectionResetError
        return body

    def _from_broker(self, first, body, unanswered):
        unanswered[0] -= first >> 4 == PUBACK
        if first >> 4 == CONNACK and self._in_flight:
            return body[:2] + b"\x03" + RECEIVE_MAXIMUM + self._in_flight.to_bytes(2)
        return body
