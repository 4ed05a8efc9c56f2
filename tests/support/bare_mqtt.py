"""MQTT 3.1.1 on a bare socket, so that the measuring side adds next to nothing."""

import socket
import time

from rigwatch.mqtt.packets import PUBLISH, encode_length, read_length

_CONNECT = b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00"  # clean, no keep-alive, no client id
_SUBSCRIBE = b"\x82"
_WAKE_S = 0.001


class Wire:
    def __init__(self, port):
        self.socket = socket.create_connection(("127.0.0.1", port))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.send = self.socket.sendall
        self._data = b""
        try:
            self.send(_CONNECT)
            if self.socket.recv(4, socket.MSG_WAITALL) != b"\x20\x02\x00\x00":
                raise ConnectionError("the broker refuses the connection")
        except OSError:
            self.close()
            raise

    def close(self):
        self.socket.close()

    def subscribe(self, topic):
        body = b"\x00\x01" + len(topic).to_bytes(2) + topic.encode() + b"\x00"
        self.send(_SUBSCRIBE + encode_length(len(body)) + body)
        self.socket.recv(5, socket.MSG_WAITALL)

    def receive(self):
        """Wait for bytes, and return the payloads of the messages that they complete."""
        data = self.socket.recv(2**16)
        if not data:
            raise ConnectionError("the broker has closed the connection")
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        self._data += data
        payloads = []
        while len(self._data) > 4:
            length, start = read_length(self._data, 1)
            if start + length > len(self._data):
                break
            if self._data[0] & 0xF0 == PUBLISH:
                topic_bytes = int.from_bytes(self._data[start : start + 2])
                payloads.append(self._data[start + 2 + topic_bytes : start + length])
            self._data = self._data[start + length :]
        return payloads

    def pace(self, packets, messages_per_s, count):
        """Send `packets(n)` on schedule, whatever the receiver does. Return the end's due time."""
        started_s, sent = time.monotonic(), 0
        while sent < count:
            time.sleep(max(started_s + (sent + 1) / messages_per_s - time.monotonic(), _WAKE_S))
            due = min(int((time.monotonic() - started_s) * messages_per_s), count)
            if due > sent:
                self.send(packets(due - sent))
                sent = due
        return started_s + count / messages_per_s
