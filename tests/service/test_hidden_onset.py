"""The shipped rig through Mosquitto, when the service never sees a fault begin."""

import time

import numpy as np
import pytest

from rigwatch.ingest.formats import encode_native
from rigwatch.simulate.rig import Options, Rig
from tests.support.model_site import RIG_CHANNELS, RIG_ENVELOPE, RIG_MODEL
from tests.support.processes import eventually

ROWS = 20


@pytest.fixture
def service(service_with, mosquitto):
    detectors = (f"{{ model = '{m}', action = 'stop' }}" for m in (RIG_MODEL, RIG_ENVELOPE))
    stream = f'topic = "daq"\ndetectors = [{", ".join(detectors)}]'
    return service_with(f'[broker]\nurl = "{mosquitto.url}"\n[streams.rig]\n{stream}').start()


def send(client, run):
    client.publish("daq", encode_native(run.select(RIG_CHANNELS).samples, 0.005))


@pytest.mark.alone
def test_a_rig_whose_generator_is_lost_in_a_dropout_is_saved(service, connect, mosquitto):
    """It obeys the stop alone. Its watchdog would have stopped it in the dropout."""
    client, rig = connect(mosquitto.port), Rig(Options(fault="generator-loss", fault_at_s=3.0))
    started_s = time.monotonic()
    while not client.on("/estop") and rig.struck_at_s is None:
        run = rig.advance(ROWS)
        time.sleep(max(started_s + rig.time_s - time.monotonic(), 0))
        if not 2.8 < rig.time_s < 4.6:
            send(client, run)
    rig.stop()
    rig.advance(800)
    assert rig.struck_at_s is None
    assert client.wait("rig/estop").json["detector"] == "envelope"
    alarm = client.wait("rig/alarm", detector="envelope").json
    assert "healthy runs" in alarm["sentence"]


@pytest.mark.parametrize("ending", ["terminate", "kill"])
@pytest.mark.long
def test_a_runs_levels_are_kept_on_disk(service, connect, mosquitto, tmp_path, ending):
    client, rig = connect(mosquitto.port), Rig(Options())
    send(client, rig.advance(200))
    eventually((tmp_path / "state" / "rig.run.json").exists)
    getattr(service.process, ending)()
    service.process.wait()
    service.start()
    moved = rig.advance(200)
    moved.column("Fz")[:] += np.float64(3)
    send(client, moved)
    stop = client.wait("rig/estop").json
    assert (stop["detector"], stop["channels"]) == ("envelope", ["Fz"])
