"""A rig that sends samples in real time and listens for its stop, and the service that watches."""

import gc
import json
import os
import subprocess
import sys
import threading
import time
from collections import deque
from dataclasses import dataclass

import paho.mqtt.client as paho

from tests.support.processes import ServiceProcess, close_paho, eventually
from tests.support.signals import waves

LONG = bool(os.environ.get("RIGWATCH_LONG_FAULTS"))
DEADLINE_S = 0.5  # for a stop to arrive, and for a permit to cease
RATE_HZ = 100


def repeats(long_count):
    return range(long_count if LONG else 1)


def stream_table(name="rig", model=None, keys="", action="stop", on_delay_s=0):
    """A pulse on `load` takes `action`, and one on `heat` is an alarm."""
    own = f"model = '{model}', action = '{action}', on_delay_s = {on_delay_s}"
    detector = f"detectors = [{{ {own} }}]" if model else ""
    return f"""
[streams.{name}]
topic = "daq/{name}"
rate_hz = {RATE_HZ}
limits = [
  {{ channel = "load", max = 1, off_delay_s = 0.02, action = "{action}" }},
  {{ channel = "heat", max = 1, off_delay_s = 0.02 }},
]
{detector}
{keys}
"""


@dataclass(frozen=True)
class Heard:
    at_s: float
    topic: str
    payload: bytes

    @property
    def json(self):
        return json.loads(self.payload)


class Rig:
    def __init__(self, port, login=None):
        self.heard = []
        self.clocks = {"rig": lambda run_s: run_s}  # each stream's stamps; None leaves them out
        self.overrides = {}  # readings that stand in for the true ones
        self.is_subscribed = False
        self._pulses = deque()
        self._waves = waves(1, duration_s=600)
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.reconnect_delay_set(0.05, 0.05)
        client.on_connect = lambda *_: client.subscribe("rigwatch/#", qos=1)
        client.on_subscribe = lambda *_: setattr(self, "is_subscribed", True)
        client.on_disconnect = lambda *_: setattr(self, "is_subscribed", False)
        client.on_message = lambda _client, _data, message: self.heard.append(
            Heard(time.monotonic(), message.topic, message.payload)
        )
        if login:
            client.username_pw_set(*login)
        client.connect("127.0.0.1", port)
        client.loop_start()
        eventually(lambda: self.is_subscribed, "the rig's subscription")
        gc.freeze()  # a search of all that earlier tests have left would stall the sender
        self.started_epoch_s = time.time()
        self._closing = threading.Event()
        self._daq = threading.Thread(target=self._acquire)
        self._daq.start()

    def close(self):
        self._closing.set()
        self._daq.join()
        gc.unfreeze()
        close_paho(self._client)

    def unsubscribe_from_all_but(self, topic):
        self._client.unsubscribe("rigwatch/#")
        self._client.subscribe(topic, qos=1)

    def pulse(self, channel):
        """Put one sample over the limit, and return when it was sent."""
        sent_s = []
        self._pulses.append((channel, sent_s))
        while not sent_s:
            time.sleep(0.0005)
        return sent_s[0]

    def on(self, topic, since_s=0.0, **fields):
        found = [m for m in self.heard if m.at_s > since_s and m.topic == f"rigwatch/{topic}"]
        return [m for m in found if not fields or fields.items() <= m.json.items()]

    def wait(self, topic, since_s=0.0, **fields):
        return eventually(lambda: self.on(topic, since_s, **fields), f"{topic} with {fields}")[0]

    def wait_for_permit(self, stream="rig"):
        self.wait(f"{stream}/permit", time.monotonic())

    def longest_wait_for_permit_s(self, since_s, stream="rig"):
        times = [since_s, *(m.at_s for m in self.on(f"{stream}/permit", since_s)), time.monotonic()]
        return max(map(float.__sub__, times[1:], times))

    def stops_on_time(self, *streams):
        """Trip, hold the stop to its deadline, and return how long it took."""
        sent_s = self.pulse("load")
        stops = [self.wait(f"{name}/estop", sent_s, stop=True) for name in streams or ["rig"]]
        took_s = max(stop.at_s for stop in stops) - sent_s
        assert took_s < DEADLINE_S
        return took_s

    def _acquire(self):
        started_s = time.monotonic()
        for row, values in enumerate(self._waves.values.tolist()):
            if self._closing.wait(started_s + row / RATE_HZ - time.monotonic()):
                return
            sample = dict(zip(self._waves.channels, values, strict=True), load=0.0, heat=0.0)
            if self._pulses:
                channel, sent_s = self._pulses.popleft()
                sample[channel] = 9.0
                sent_s.append(time.monotonic())
            for stream, clock in list(self.clocks.items()):
                stamp = {"t": clock(row / RATE_HZ)} if clock else {}
                self._client.publish(f"daq/{stream}", json.dumps(stamp | sample | self.overrides))


class Service(ServiceProcess):
    launcher = ("-m", "rigwatch")

    def launch(self):
        with self._log_path.open("ab") as log:
            command = [sys.executable, *self.launcher, "run", str(self.config)]
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        return self

    def start(self):
        return self.launch().ready()

    def ready(self):
        def is_ready():
            assert self.process.poll() is None, self.log
            return self.http("/readyz")[0] == 200

        eventually(is_ready, "the service")
        return self

    def get(self, route):
        status, body = self.http(f"/api/v1/{route}")
        assert status == 200, body
        return json.loads(body)

    def post(self, route, **fields):
        """Return the status."""
        return self.http(f"/api/v1/{route}", "POST", body=json.dumps(fields).encode())[0]

    def active(self, stream="_service"):
        return {p["point"] for p in self.get("alarms") if p["stream"] == stream and p["active"]}

    def reset(self, stream="rig"):
        assert self.post(f"streams/{stream}/reset") == 200

    @property
    def journal(self):
        return self.config.parent / "state" / "journal.sqlite3"
