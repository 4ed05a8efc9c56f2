"""Real processes on loopback: Mosquitto, the service, and a client that listens and publishes."""

import getpass
import json
import os
import random
import re
import shutil
import socket
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from contextlib import suppress
from dataclasses import dataclass
from itertools import cycle, islice
from typing import ClassVar
from weakref import WeakSet

import paho.mqtt.client as paho
from prometheus_client.parser import text_string_to_metric_families

from rigwatch.mqtt.nats_server import STORE, nats_server_path, server_config
from tests.support.outside import program

PATIENCE_S = 40  # only ever waited out by a test that fails

# Below the ports that the system hands out, and apart for each worker. A port of the system's
# choosing may be chosen again before the test has used it.
_FIRST_PORT = 10_000 + 2000 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 11)
_PORTS = cycle(random.sample(range(_FIRST_PORT, _FIRST_PORT + 2000), 2000))


def free_port():
    for port in islice(_PORTS, 2000):
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise OSError("No port is free.")


def eventually(condition, what="the condition"):
    deadline_s = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline_s, f"gave up waiting for {what}"
        time.sleep(0.02)
    return result


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def rigwatch(*arguments, cwd=None):
    command = [sys.executable, "-m", "rigwatch", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, encoding="utf-8", cwd=cwd, timeout=300)


class Mosquitto:
    """A broker with no persistence, so that a restart loses its retained messages."""

    def __init__(self, folder, settings="allow_anonymous true"):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._config = folder / f"mosquitto-{self.port}.conf"
        self._config.write_text(
            f"user {getpass.getuser()}\nlistener {self.port} 127.0.0.1\n{settings}\n"
        )
        self.start()

    def start(self):
        command = [program("mosquitto", "mosquitto"), "-c", str(self._config)]
        self.process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        eventually(lambda: is_listening(self.port), "Mosquitto")

    def kill(self):
        self.process.kill()
        self.process.wait()


class Nats:
    """The embedded broker's server and config, with the handles of a Mosquitto."""

    def __init__(self, folder):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._folder = folder / f"nats-{self.port}"
        self._folder.mkdir()
        (self._folder / "nats.conf").write_text(server_config("127.0.0.1", self.port))
        self.start()

    def start(self):
        shutil.rmtree(self._folder / STORE, ignore_errors=True)
        command = [nats_server_path(), "--config", "nats.conf"]
        self.process = subprocess.Popen(command, cwd=self._folder, stderr=subprocess.DEVNULL)
        eventually(lambda: is_listening(self.port), "nats-server")

    kill = Mosquitto.kill


class ServiceProcess:
    made: ClassVar = WeakSet()

    def __init__(self, folder, config_text):
        self.made.add(self)
        self.port = free_port()
        self.config = folder / "rigwatch.toml"
        self.config.write_text(f'[http]\nlisten = "127.0.0.1:{self.port}"\n{config_text}')
        self._log_path = folder / "rigwatch.log"
        self.process = None

    @property
    def command(self):
        return [sys.executable, "-m", "rigwatch", "run", str(self.config)]

    def launch(self):
        with self._log_path.open("ab") as log:
            self.process = subprocess.Popen(self.command, stdout=log, stderr=log)

    def start(self, wait_for="/readyz"):
        self.launch()
        eventually(
            lambda: self.process.poll() is not None or self.http(wait_for)[0] == 200, wait_for
        )
        assert self.process.poll() is None, self.log
        return self

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    @property
    def log(self):
        return self._log_path.read_text()

    def evidence(self):
        """For a test that has failed: the end of its log, and what it has dropped."""
        status, metrics = self.http("/metrics", patience_s=2)
        drops = re.findall(r"(?m)^rigwatch_dropped_total.* [1-9].*$", metrics)
        counts = "\n".join(drops or ["nothing" if status == 200 else "it does not answer"])
        log = self.log if self._log_path.exists() else ""
        return f"{log[-20_000:]}\nDropped:\n{counts}"

    def http(self, path, method="GET", headers=None, body=None, patience_s=PATIENCE_S):
        """Return the status and the body; status 0 if nothing listens."""
        request = urllib.request.Request(
            f"http://127.0.0.1:{self.port}{path}", body, headers or {}, method=method
        )
        try:
            response = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                request, timeout=patience_s
            )
        except urllib.error.HTTPError as error:
            response = error
        except OSError:
            return 0, ""
        with response:
            return response.status, response.read().decode()

    def state(self, stream="rig"):
        return json.loads(self.http("/api/v1/streams")[1])[stream]

    def metric(self, name, **labels):
        for family in text_string_to_metric_families(self.http("/metrics")[1]):
            for sample in family.samples:
                if sample.name == name and labels.items() <= sample.labels.items():
                    return sample.value
        return None


@dataclass(frozen=True)
class Message:
    topic: str
    payload: bytes
    retained: bool

    @property
    def json(self):
        return json.loads(self.payload)


def close_paho(client):
    """paho leaves its pair of wake-up sockets to the collector, which may warn in a later test."""
    client.disconnect()
    client.loop_stop()
    client._reset_sockets()


class Client:
    def __init__(self, port, topic="rigwatch/#", prepare=None):
        self.messages, self._topic = [], topic
        subscribed = threading.Event()
        self._client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self._client.on_connect = lambda client, *_: client.subscribe(topic, qos=1)

        def on_subscribe(_client, _data, _id, codes, _properties):
            self.granted = [code.value for code in codes]
            subscribed.set()

        self._client.on_subscribe = on_subscribe
        self._client.on_message = lambda _client, _data, m: self.messages.append(
            Message(m.topic, m.payload, m.retain)
        )
        if prepare:
            prepare(self._client)
        self._client.connect("127.0.0.1", port)
        self._client.loop_start()
        assert subscribed.wait(PATIENCE_S)

    def close(self):
        close_paho(self._client)

    def publish(self, topic, payload, retain=False):
        self._client.publish(topic, payload, qos=1, retain=retain).wait_for_publish(PATIENCE_S)

    def on(self, suffix):
        return [message for message in self.messages if message.topic.endswith(suffix)]

    def wait(self, suffix, **fields):
        """Return the first message on a topic whose JSON has these fields."""

        def found():
            return [m for m in self.on(suffix) if not fields or fields.items() <= m.json.items()]

        return eventually(found, f"{suffix} with {fields}")[0]

    def wait_for_retained(self, suffix, **fields):
        """NATS stores one a moment after it has passed it on, and a subscriber may fall between."""

        def found():
            kept = [m for m in self.on(suffix) if m.retained and fields.items() <= m.json.items()]
            if not kept:
                time.sleep(0.1)
                self._client.subscribe(self._topic, qos=1)
            return kept

        return eventually(found, f"a retained {suffix} with {fields}")[0]
