import logging
import signal
import subprocess
import sys
import threading
import time
from itertools import count
from pathlib import Path

import pytest
from pymodbus import ModbusException
from pymodbus.client import ModbusTcpClient

from tests.support.io_module import BUTTON, CONTACT
from tests.support.processes import PATIENCE_S, eventually, free_port, is_listening

ROOT = Path(__file__).parents[2]
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)


class Program:
    def __init__(self, command, log_path, **options):
        self._command, self._log_path, self._options = list(map(str, command)), log_path, options
        self.start()

    def start(self):
        with self._log_path.open("wb") as log:
            self.process = subprocess.Popen(
                self._command, stdin=subprocess.PIPE, stdout=log, stderr=log, **self._options
            )

    @property
    def log(self):
        return self._log_path.read_text()

    def wait_for(self, text, times=1):
        eventually(lambda: self.log.count(text) >= times or self.process.poll() is not None, text)
        assert self.log.count(text) >= times, self.log
        return self

    def type(self, data):
        self.process.stdin.write(data)
        self.process.stdin.flush()

    def end(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(10) == 0, self.log
        return self.log

    def kill(self):
        with self.process:
            self.process.kill()


@pytest.fixture
def launch(tmp_path, cleanup):
    numbers = count()

    def start(*command, **options):
        program = Program(command, tmp_path / f"program-{next(numbers)}.log", **options)
        cleanup.callback(lambda: print(program.log[-3000:]))  # shown if the test fails
        cleanup.callback(program.kill)
        return program

    return start


@pytest.fixture
def run(launch):
    return lambda *arguments: launch(sys.executable, "-m", "rigwatch", *arguments)


class Module:
    """The I/O module, and what a person at the rig sees and does."""

    def __init__(self, launch, watchdog_s):
        self.port = free_port()
        self.url = f"modbus://127.0.0.1:{self.port}"
        command = (sys.executable, "-m", "tests.support.io_module", self.port, watchdog_s)
        self.program = launch(*command, cwd=ROOT)
        eventually(lambda: is_listening(self.port), "the I/O module")
        self.client = ModbusTcpClient("127.0.0.1", port=self.port, timeout=0.3, retries=0)
        self._lock = threading.Lock()

    @property
    def is_closed(self):
        """A module that does not answer has lost its power, which opens the contact."""
        with self._lock:
            try:
                return self.client.read_coils(CONTACT).bits[0]
            except (ModbusException, OSError):
                self.client.close()
                return False

    def set(self, address, is_on):
        with ModbusTcpClient("127.0.0.1", port=self.port, timeout=PATIENCE_S) as client:
            client.write_coil(address, is_on)

    def press(self):
        """Return whether that has started the rig."""
        for is_down in (True, False):
            self.set(BUTTON, is_down)
            time.sleep(0.25)
        return self.is_closed


@pytest.fixture
def module_with(launch, cleanup):
    def start(watchdog_s=0.5):
        module = Module(launch, watchdog_s)
        cleanup.callback(module.client.close)
        return module

    return start
