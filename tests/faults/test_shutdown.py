"""SIGTERM ends the service, whatever it is in the middle of."""

import os
import subprocess
import sys
from contextlib import suppress

import pytest

from tests.faults.plant import repeats
from tests.support.processes import eventually

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs SIGTERM")
_ORDERLY_S = 20  # sooner than the service gives up and exits with 1


@pytest.mark.long
def test_it_ends_while_alarms_are_going_out(watching, mosquitto, connect):
    client = connect(mosquitto.port)
    service = watching(
        '[streams.farm]\ntopic = "farm"\nrate_hz = 10\n'
        'limits = [{ channel = "x", max = 1, off_delay_s = 0.1 }]'
    )
    for _ in range(3 * len(repeats(10))):
        service.start()
        client.messages.clear()
        client.publish("farm", f'{{"t": 0, "dt": 0.1, "x": {[9, 0] * 5000}}}')
        client.wait("farm/alarm")
        service.process.terminate()
        assert service.process.wait(_ORDERLY_S) == 0


def test_it_ends_while_nobody_reads_its_log(watching, cleanup):
    reading, writing = os.pipe()
    for end in (reading, writing):
        cleanup.callback(os.close, end)
    os.set_blocking(writing, False)
    with suppress(BlockingIOError):
        while os.write(writing, b"x"):
            pass
    os.set_blocking(writing, True)
    service = watching()
    service.process = subprocess.Popen(service.command, stderr=writing)
    eventually(lambda: service.http("/readyz")[0] == 200, "the service")
    service.process.terminate()
    assert service.process.wait(_ORDERLY_S) == 0
