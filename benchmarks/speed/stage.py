"""The processes of one study: Mosquitto, `rigwatch run`, and its rivals."""

import http.client
import multiprocessing
import os
import re
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack, closing, suppress
from functools import cached_property
from pathlib import Path

from tests.support.bare_mqtt import Wire
from tests.support.processes import PATIENCE_S, Mosquitto, free_port

PROCESSES = multiprocessing.get_context("spawn")
_SERIES = re.compile(r"^rigwatch_(\w+)(?:\{(.*)\})? (\S+)$", re.MULTILINE)


def machine():
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    usage = subprocess.run(["mosquitto", "-h"], capture_output=True, text=True).stdout
    return (
        f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else os.uname().machine}, "
        f"Python {sys.version.split()[0]}, Mosquitto {usage.split()[2]}"
    )


def cpu_s(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def share_of_core(pid, work):
    """The share of one core that a process uses while `work` runs."""
    before_s, started_s = cpu_s(pid), time.monotonic()
    work()
    return (cpu_s(pid) - before_s) / (time.monotonic() - started_s)


def memory_mb(pid, *, peak=False):
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.search(rf"{'VmHWM' if peak else 'VmRSS'}:\s*(\d+)", status)[1]) * 1024 / 1e6


class Stage(ExitStack):
    def __init__(self, folder, quick, soak_s):
        super().__init__()
        self.folder, self.quick, self.soak_s = folder, quick, soak_s
        self.failures = []  # wrong results, unlike slow ones

    @cached_property
    def broker(self):
        broker = Mosquitto(self.folder)
        self.callback(broker.kill)
        return broker

    def wire(self):
        return self.enter_context(closing(Wire(self.broker.port)))

    def service(self, name, streams):
        service = Service(self.folder / name, self.broker.url, streams)
        self.callback(service.close)
        service.start()
        return service

    def spawn(self, function, *arguments):
        """Run `function(port, is_ready, *arguments)` in a process, and wait until it is ready."""
        is_ready = PROCESSES.Event()
        process = PROCESSES.Process(target=function, args=(self.broker.port, is_ready, *arguments))
        process.start()
        self.callback(process.join)
        self.callback(process.kill)
        if not is_ready.wait(PATIENCE_S):
            raise SystemExit(f"{function.__name__} did not start.")
        return process


def stream_table(name, model, keys="", detector_keys='action = "stop"'):
    """The config of a stream whose samples come on daq/NAME."""
    return (
        f'[streams.{name}]\ntopic = "daq/{name}"\n{keys}\n'
        f"[[streams.{name}.detectors]]\nmodel = '{model}'\n{detector_keys}\n"
    )


class Api:
    """A kept-alive HTTP connection to the service."""

    def __init__(self, port):
        self._connection = http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE_S)

    def close(self):
        self._connection.close()

    def call(self, path, method="GET"):
        try:
            self._connection.request(method, path)
            response = self._connection.getresponse()
            body = response.read().decode()
        except OSError:
            self.close()
            raise
        if response.status != 200:
            raise ConnectionError(f"{method} {path} gave {response.status}: {body}")
        return body


class Service:
    def __init__(self, folder, broker_url, streams):
        folder.mkdir()
        self.port = free_port()
        self.api = Api(self.port)
        self._folder = folder
        (folder / "rigwatch.toml").write_text(
            f'[broker]\nurl = "{broker_url}"\n[http]\nlisten = "127.0.0.1:{self.port}"\n'
            f'[topics]\ninstance = "{folder.name}"\n{streams}'
        )

    def start(self):
        started_s, log_path = time.monotonic(), self._folder / "log"
        with log_path.open("wb") as log:
            command = [sys.executable, "-m", "rigwatch", "run", "rigwatch.toml"]
            self.process = subprocess.Popen(command, cwd=self._folder, stdout=log, stderr=log)
        while self.process.poll() is None and time.monotonic() < started_s + 3 * PATIENCE_S:
            with suppress(OSError):
                self.api.call("/readyz")
                self.ready_after_s = time.monotonic() - started_s
                return
            time.sleep(0.01)
        raise SystemExit(f"The service did not become ready:\n{log_path.read_text()}")

    def close(self):
        self.api.close()
        self.process.kill()
        self.process.wait()

    def metrics(self, stream=None):
        """Each metric's sum over its labels, for one stream or all."""
        totals = Counter()
        for name, labels, value in _SERIES.findall(self.api.call("/metrics")):
            if stream is None or f'stream="{stream}"' in labels:
                totals[name] += float(value)
        return totals

    def scored(self):
        """Samples that went through the detectors. They are counted as a batch is taken."""
        return int(self.metrics()["samples_total"])

    def wait_until_scored(self, count):
        deadline_s = time.monotonic() + PATIENCE_S
        while (scored := self.scored()) < count:
            if time.monotonic() > deadline_s:
                raise SystemExit(f"Only {scored} of {count} samples were scored.")
            time.sleep(0.02)

    def memory_mb(self, *, peak=False):
        return memory_mb(self.process.pid, peak=peak)

    def share_of_core(self, work):
        return share_of_core(self.process.pid, work)
