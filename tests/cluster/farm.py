"""A simulated farm's gateway, and a control room that listens."""

import json
import threading
import time
from collections import defaultdict
from contextlib import suppress

import numpy as np
import paho.mqtt.client as paho

from rigwatch.mqtt.packets import publish_packet
from tests.support.bare_mqtt import Wire
from tests.support.processes import close_paho, eventually
from tests.support.signals import waves

RATE_HZ = 10.0
CHANNELS = ("Fx", "Fy", "My")
_FAULTS_FROM_ROW, _FAULT_EVERY_ROWS, _OVERLOAD_ROWS = 80, 200, 60


def table(model):
    return (
        f'[streams.farm]\ntopic = "farm/+/loads"\nmax_assets = 1000\n'
        "health.outside_range = 'off'\n"
        f"detectors = [{{ model = '{model}' }}]\nlimits = [{{ channel = \"My\", max = 30 }}]\n"
    )


class Gateway(threading.Thread):
    """Sends each turbine's sample ten times a second, to whichever node is up.

    Each turbine has a spike, or an overload of 6 s, every 20 s, so some fall in any takeover.
    """

    def __init__(self, cluster, turbines, has_faults=True):
        super().__init__(daemon=True)
        self.turbines = [f"T{number:03}" for number in range(turbines)]
        self.rows_sent = 0
        self._cluster, self._has_faults = cluster, has_faults
        self._healthy = waves(1, duration_s=900, rate_hz=RATE_HZ).values.round(4)
        self._epoch_s = round(time.time())
        self._ending = threading.Event()

    def finish(self):
        self._ending.set()
        self.join()

    def run(self):
        started_s, wire = time.monotonic(), None
        while not self._ending.wait(
            max(started_s + self.rows_sent / RATE_HZ - time.monotonic(), 0)
        ):
            packets = self.next_packets()
            try:
                wire = wire or Wire(self._cluster.live_nodes[0].mqtt_port)
                wire.send(packets)
            except OSError:
                with suppress(AttributeError):
                    wire.close()
                wire = None
        if wire:
            wire.close()

    def next_packets(self):
        row, time_s = self.rows_sent, self._epoch_s + self.rows_sent / RATE_HZ
        self.rows_sent += 1
        values = np.tile(self._healthy[row], (len(self.turbines), 1))
        if self._has_faults and row >= _FAULTS_FROM_ROW:
            numbers = np.arange(len(self.turbines))
            since = (row - _FAULTS_FROM_ROW - numbers) % _FAULT_EVERY_ROWS
            is_due = since <= row - _FAULTS_FROM_ROW
            values[is_due & (since == 0) & (numbers % 4 != 0), 1] += 8
            values[is_due & (since < _OVERLOAD_ROWS) & (numbers % 4 == 0), 2] += 30
        return b"".join(
            publish_packet(
                f"farm/{turbine}/loads",
                b'{"t":%.1f,"Fx":%.4f,"Fy":%.4f,"My":%.4f}' % (time_s, *own),
            )
            for turbine, own in zip(self.turbines, values.tolist(), strict=True)
        )


class ControlRoom:
    """Hears every alarm, and some streams' permits, on one node."""

    def __init__(self, node, permits_of):
        self.alarms, self.permits_s = [], defaultdict(list)
        topics = [("rigwatch/+/alarm", 0), *((f"rigwatch/{s}/permit", 0) for s in permits_of)]
        self._streams, subscribed = permits_of, threading.Event()
        self._client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self._client.on_connect = lambda client, *_: client.subscribe(topics)
        self._client.on_subscribe = lambda *_: subscribed.set()
        self._client.on_message = self._hear
        self._client.connect("127.0.0.1", node.mqtt_port)
        self._client.loop_start()
        assert subscribed.wait(60)

    def close(self):
        close_paho(self._client)

    def has_permits_since(self, since_s):
        return all(self.permits_s[s] and self.permits_s[s][-1] > since_s for s in self._streams)

    def silence_after(self, blow):
        """Return the longest gap that `blow()` leaves in any stream's permit, s."""
        since_s = time.monotonic()
        blow()
        eventually(lambda: self.has_permits_since(since_s + 2), "the permits to return")
        series = ([since_s, *(s for s in self.permits_s[n] if s > since_s)] for n in self._streams)
        return max(float(np.diff(moments).max()) for moments in series)

    def _hear(self, _client, _data, message):
        if message.topic.endswith("/alarm"):
            self.alarms.append(json.loads(message.payload))
        else:
            self.permits_s[message.topic.split("/")[1]].append(time.monotonic())
