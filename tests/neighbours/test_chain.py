"""From the simulated rig's UDP to the contact that it obeys, with a real process at every link."""

import json
import os
import signal
import socket
import sys
import threading
import time
from contextlib import suppress
from itertools import count
from pathlib import Path

import pytest

from rigwatch.ingest.formats import encode_native
from rigwatch.simulate.rig import CHANNELS, Options, Rig
from tests.support.io_module import BUTTON, CONTACT
from tests.support.processes import eventually, free_port

MODELS = Path(__file__).parents[2] / "models"
# The permit's 0.35 s and the relay's 0.5 s, with room for a busy computer.
DEADLINE_S = 1.3


class WiredRig:
    """It turns in real time, and stops when a contact that was closed opens."""

    def __init__(self, port, module):
        self._port, self._module = port, module
        self.rig, self.opened_s = Rig(Options()), None
        self._ended = threading.Event()
        self._threads = [threading.Thread(target=job) for job in (self._turn, self._obey)]
        for thread in self._threads:
            thread.start()

    def close(self):
        self._ended.set()
        for thread in self._threads:
            thread.join()

    def _turn(self):
        rig = None
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            while not self._ended.wait(0.01):
                if rig is not self.rig:
                    rig, started_s, sent = self.rig, time.monotonic(), 0
                due = min(int((time.monotonic() - started_s) * rig.options.rate_hz) - sent, 40)
                if due and rig.struck_at_s is None:
                    samples, sent = rig.advance(due).select(CHANNELS[:-1]).samples, sent + due
                    payload = encode_native(samples, 1 / rig.options.rate_hz)
                    sender.sendto(payload, ("127.0.0.1", self._port))

    def _obey(self):
        was_closed = False
        while not self._ended.wait(0.01):
            is_closed = self._module.is_closed
            if was_closed and not is_closed:
                self.rig.stop()
                self.opened_s = time.monotonic()
            was_closed = is_closed


@pytest.mark.alone
@pytest.mark.skipif(sys.platform != "linux", reason="finds the broker's process in /proc")
@pytest.mark.long
def test_the_rig_is_saved_and_stops_when_any_link_fails(run, module_with, service_with, cleanup):
    broker_port, udp_port, module = free_port(), free_port(), module_with()
    guards = ", ".join(
        f"{{ model = '{MODELS / m}', action = 'stop' }}" for m in ("rig", "rig-envelope")
    )
    service = service_with(
        f"[broker]\nembedded_port = {broker_port}\n"
        f'[streams.rig]\ntopic = "lab/daq"\ndetectors = [{guards}]\n'
    ).start()
    url = ("--broker", f"mqtt://127.0.0.1:{broker_port}")
    bridge = run("bridge", f"udp://127.0.0.1:{udp_port}", "--topic", "lab/daq", *url)
    relay = run("relay", module.url, "--coil", CONTACT, "--start-input", BUTTON, *url)
    wired = WiredRig(udp_port, module)
    cleanup.callback(wired.close)

    seeds = count(1)  # a run that repeated the last one would be dropped as a copy

    def post(verb):
        return service.http(f"/api/v1/streams/rig/{verb}", "POST")[0] == 200

    def has_permit():
        status, body = service.http("/api/v1/overview")
        view = json.loads(body)["streams"]["rig"] if status == 200 else None
        if view and view["stop"]:
            post("reset")
        return view and not view["refusals"]

    def start_run(**options):
        wired.rig, wired.opened_s = Rig(Options(seed=next(seeds), **options)), None
        time.sleep(0.3)
        eventually(has_permit, "the permit")
        time.sleep(0.3)
        assert not module.is_closed, "the rig has started by itself"
        eventually(lambda: has_permit() and module.press(), "the start")

    def broker_pid():
        children = Path(f"/proc/{service.process.pid}/task").glob("*/children")
        return int(" ".join(path.read_text() for path in children))

    start_run(fault="generator-fade", fault_at_s=15)
    eventually(lambda: wired.opened_s, "the stop")
    assert service.state()["state"] == "stopped"
    eventually(lambda: wired.rig.time_s > wired.rig.stopped_at_s + 4 or wired.rig.struck_at_s)
    assert (wired.rig.stopped_at_s > 15, wired.rig.struck_at_s) == (True, None)

    start_run()
    assert post("test-stop")
    relay.wait_for("PASSED")

    assert "Dropped" not in bridge.log

    links = {"bridge": bridge, "relay": relay, "service": service, "broker": None}
    for name, link in links.items():
        for blow in (signal.SIGSTOP, signal.SIGKILL):
            start_run()
            pid = link.process.pid if link else broker_pid()
            assert wired.opened_s is None
            struck_s = time.monotonic()
            os.kill(pid, blow)
            took_s = eventually(lambda: wired.opened_s, f"a stop after {name}") - struck_s
            assert took_s < DEADLINE_S, f"{name}, {blow.name}"
            if blow == signal.SIGSTOP:
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGCONT)
            elif link:  # the service restarts the broker
                link.kill()
                link.start()

    # A module that has been away must not find the relay still writing "on".
    start_run()
    module.program.process.send_signal(signal.SIGSTOP)
    eventually(lambda: wired.opened_s and "did not answer" in relay.log, "the module to be missed")
    module.program.process.send_signal(signal.SIGCONT)
    start_run()
    module.program.kill()
    eventually(lambda: wired.opened_s, "a stop without the module")
