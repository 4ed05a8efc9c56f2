"""What the bridge and the relay add, at the two ends of the way from a DAQ to a contact."""

import json
import select
import signal
import socket
import subprocess
import sys
import time
from itertools import count

import numpy as np

from benchmarks.quality.table import Table
from benchmarks.speed import rivals
from benchmarks.speed.trips import Trips
from rigwatch.mqtt.packets import publish_packet
from tests.support.processes import PATIENCE_S, free_port

_TRIPS, _QUICK_TRIPS, _ROUNDS = 500, 40, 5
_SAMPLE = json.dumps({"t": 12.005} | {f"F{n}": 0.123456 * n for n in range(8)}).encode()
_READ_COILS, _WRITE_COIL = 1, 5


def _start(stage, *arguments):
    command = [sys.executable, "-m", "rigwatch", *arguments, "--broker", stage.broker.url]
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    process = stage.enter_context(subprocess.Popen(command, **quiet))
    stage.callback(process.kill)
    return process


class _Bridge:
    def __init__(self, stage):
        self.latencies_s = []
        self._address, self._wire = ("127.0.0.1", free_port()), stage.wire()
        self._wire.subscribe("daq/bridged")
        self._daq = stage.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        _start(stage, "bridge", f"udp://:{self._address[1]}", "--topic", "daq/bridged")
        for _ in range(PATIENCE_S):
            self._daq.sendto(_SAMPLE, self._address)
            if select.select([self._wire.socket], [], [], 1)[0]:
                self._wire.receive()
                return
        raise SystemExit("The bridge did not start.")

    def run(self, trips):
        for _ in range(trips):
            time.sleep(0.001)
            sent_s = time.monotonic()
            self._daq.sendto(_SAMPLE, self._address)
            if self._wire.receive() != [_SAMPLE]:
                raise SystemExit("The bridge has changed a sample.")
            self.latencies_s.append(time.monotonic() - sent_s)


class _Relay:
    """Plays the service and, on a bare socket, the I/O module."""

    def __init__(self, stage):
        self.latencies_s = []
        self._wire, self._permits, self._is_on = stage.wire(), count(), False
        server = stage.enter_context(socket.create_server(("127.0.0.1", 0)))
        url = f"modbus://127.0.0.1:{server.getsockname()[1]}"
        # The long timeout spans the other contestants' turns.
        self._process = _start(stage, "relay", url, "--coil", "0", "--timeout", "10")
        server.settimeout(PATIENCE_S)
        self._server, self._module = server, stage.enter_context(server.accept()[0])
        self._stage = stage

    def run(self, trips):
        for _ in range(trips):
            self._wire.send(publish_packet("rigwatch/rig/estop", b'{"stop":false}'))
            deadline_s = time.monotonic() + PATIENCE_S
            while not self._is_on:
                if time.monotonic() > deadline_s:
                    raise SystemExit("The relay did not start the rig.")
                self._process.send_signal(signal.SIGUSR1)
                self._serve(0.01)
            self._serve(0.01)
            sent_s = time.monotonic()
            self._wire.send(publish_packet("rigwatch/rig/estop", b'{"stop":true}'))
            while self._is_on:
                heard_s = self._answer(PATIENCE_S)
            self.latencies_s.append(heard_s - sent_s)

    def _serve(self, duration_s):
        self._wire.send(publish_packet("rigwatch/rig/permit", b"%d" % next(self._permits)))
        until_s = time.monotonic() + duration_s
        while (left_s := until_s - time.monotonic()) > 0:
            self._answer(left_s)

    def _answer(self, wait_s):
        if not select.select([self._module], [], [], wait_s)[0]:
            return None
        request, heard_s = self._module.recv(12), time.monotonic()
        if not request:  # it gave up on us during another's turn
            self._module = self._stage.enter_context(self._server.accept()[0])
        elif request[7] == _WRITE_COIL:
            self._is_on = request[10] != 0
            self._module.send(request)
        else:
            self._module.send(request[:5] + bytes([4, request[6], _READ_COILS, 1, self._is_on]))
        return heard_s


def measure(stage):
    trips = _QUICK_TRIPS if stage.quick else _TRIPS
    stage.spawn(rivals.relay, "relay")
    bare, bridge, relay = Trips(stage, "relay"), _Bridge(stage), _Relay(stage)
    for _ in range(_ROUNDS):
        for contestant in (relay, bridge, bare):
            contestant.run(trips // _ROUNDS)
    bare_ms, bridge_ms, relay_ms = (
        1e3 * np.percentile(one.latencies_s, (50, 99)) for one in (bare, bridge, relay)
    )

    def row(name, times_ms):
        ratios = "p50 {:.2f}x; p99 {:.2f}x".format(*times_ms / bare_ms)
        return [name, *(f"{ms:.2f}" for ms in times_ms), "" if times_ms is bare_ms else ratios]

    method = (
        f"Each is timed {trips} times, in {_ROUNDS} turns. The bridge is timed from a UDP datagram "
        "with one JSON sample to its arrival from the broker. `rigwatch relay` is timed from the "
        "publication of a stop to the arrival of the Modbus request that opens the contact. The "
        "bare relay is the one of the section above. A real I/O module and its contact add their "
        "own time."
    )
    rows = [
        row("Bare relay", bare_ms),
        row("rigwatch bridge", bridge_ms),
        row("rigwatch relay", relay_ms),
        row("Both, added up", bridge_ms + relay_ms),
    ]
    header = ["", "p50, ms", "p99, ms", "Against the bare relay"]
    return [Table("The bridge and the relay", method, header, rows)]
