"""Stand-ins for time, the broker and the disk, which a test moves one step at a time."""

import asyncio
import errno
from collections import deque

from rigwatch.safety.stop import Stop

STOP_TOPIC, PERMIT_TOPIC = "rigwatch/rig/estop", "rigwatch/rig/permit"
EPOCH_S = 1_750_000_000


class Clock:
    """Takes the place of the `time` module. No two readings are equal."""

    def __init__(self):
        self.steady_s = 1000.0

    def monotonic(self):
        self.steady_s += 1e-7
        return self.steady_s

    def time(self):
        return EPOCH_S + self.monotonic()


class Loop(asyncio.SelectorEventLoop):
    def __init__(self, clock):
        super().__init__()
        self.time = clock.monotonic


class Link:
    """The publisher's interface, and a broker that takes each message when it is told to."""

    def __init__(self, on_stop_topic, on_permit):
        self.connected = True
        self.retained = None  # the broker's, on the stop topic
        self.mode = None  # the broker's, on the mode topic
        self.in_flight = deque()  # (payload, its acknowledgement)
        self.permits = deque()  # on their way back
        self.on_request = lambda _topic: None
        self._kept = self._unacknowledged = None
        self._on_stop_topic, self._on_permit = on_stop_topic, on_permit

    @property
    def is_steady(self):
        return self.connected

    def retain_in_turn(self, topic, payload):
        self.retain(topic, payload, keep=True)

    def retain(self, topic, payload, *, keep):
        if topic != STOP_TOPIC:
            self.mode = payload
            return asyncio.Event()
        self._on_stop_topic(payload)
        self._kept = payload if keep else None
        if not self._unacknowledged or self._unacknowledged[0] != payload:
            self._unacknowledged = payload, asyncio.Event()
            if self.connected:
                self.in_flight.append(self._unacknowledged)
        return self._unacknowledged[1]

    def resend(self, topic):
        if self._kept:
            self._unacknowledged = None
            self.retain(topic, self._kept, keep=True)

    def send_now(self, topic, payload):
        if topic == PERMIT_TOPIC:
            self.permits.append(payload)
            self._on_permit()
        elif not topic.startswith("rigwatch/"):
            self.on_request(topic)

    def withdraw(self, _topic):
        """Nothing waits here."""

    def take_one(self):
        message = self.in_flight.popleft()
        message[1].set()
        if message is self._unacknowledged:
            self._unacknowledged = None
        return message[0]

    def drop(self):
        self.connected = False
        self.in_flight.clear()
        self.permits.clear()

    def reconnect(self):
        if self._kept:
            self.retain(STOP_TOPIC, self._kept, keep=True)
        self.connected = True
        if self._unacknowledged:
            self.in_flight.append(self._unacknowledged)

    def lose_process(self):
        self.drop()
        self._kept = self._unacknowledged = None


class Disk:
    """A latch store. When it is full, a stop leaves an empty file behind."""

    def __init__(self):
        self.is_full = False
        self.stop = None

    def streams(self):
        return ["rig"] if self.stop else []

    def read(self, _stream):
        return self.stop

    async def write(self, _stream, stop):
        await asyncio.sleep(0)
        if stop and self.is_full:
            self.stop = Stop(id="unreadable-latch", detector="unreadable-latch")
            raise OSError(errno.ENOSPC, "No space left on device")
        self.stop = stop
