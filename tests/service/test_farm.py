"""A farm so large that the streams which only alarm gather their samples."""

import json
import threading
import time
from itertools import pairwise
from statistics import median

import pytest

from rigwatch.mqtt.packets import publish_packet
from tests.support.bare_mqtt import Wire
from tests.support.processes import eventually

TURBINES = [f"T{number}" for number in range(200)]
LIMIT = 'rate_hz = 10\nlimits = [{ channel = "x", max = 1, action = "%s" }]\n'
PROMPT = {  # streams that never gather
    "rig": LIMIT % "stop",
    "opted-out": LIMIT % "alarm" + "max_gather_s = 0\n",
    "watched": LIMIT % "alarm" + "permit_timeout_s = 0.5\n",
}
FARM = LIMIT % "alarm" + "max_gather_s = 2\n"
STREAMS = f'[streams.farm]\ntopic = "farm/+"\nmax_assets = 200\n{FARM}' + "".join(
    f'[streams.{name}]\ntopic = "{name}"\n{keys}' for name, keys in PROMPT.items()
)


class Gateway(threading.Thread):
    def __init__(self, port):
        super().__init__(daemon=True)
        self.topics = [*PROMPT, *(f"farm/{name}" for name in TURBINES)]
        self.row, self.faults = 0, {}  # the row of each topic's fault
        self._wire, self._ending = Wire(port), threading.Event()

    def run(self):
        started_s = time.monotonic()
        while not self._ending.wait(max(started_s + self.row / 10 - time.monotonic(), 0)):
            self._wire.send(b"".join(map(self._packet, self.topics)))
            self.row += 1

    def finish(self):
        self._ending.set()
        self.join()
        self._wire.close()

    def _packet(self, topic):
        x = 5 if self.faults.get(topic) == self.row else self.row % 7 / 10
        return publish_packet(topic, json.dumps({"t": self.row / 10, "x": x}).encode())


def usual_stride_rows(client):
    """From one score message to the next."""
    eventually(lambda: len(client.on("/score")) >= 6, "some scores")
    times_s = [message.json["time"] for message in client.on("/score")]
    return round(10 * median(later - earlier for earlier, later in pairwise(times_s)))


@pytest.mark.alone
@pytest.mark.long
def test_gathering_loses_no_sample_permit_or_alarm_and_a_rig_never_waits(
    service_with, mosquitto, connect, cleanup
):
    service = service_with(f'[broker]\nurl = "{mosquitto.url}"\n{STREAMS}').start()
    gateway = Gateway(mosquitto.port)
    gateway.start()
    cleanup.callback(gateway.finish)
    eventually(lambda: service.metric("rigwatch_permit", stream="farm-T199"), "the last one")
    alarms = connect(mosquitto.port, "rigwatch/+/alarm")
    turbine, rig, *others = (
        connect(mosquitto.port, f"rigwatch/{name}/#") for name in ("farm-T7", *PROMPT)
    )
    assert usual_stride_rows(turbine) == 6
    waits_s = [service.metric("rigwatch_gather_seconds", stream=s) for s in ("farm-T7", "rig")]
    assert waits_s == pytest.approx([0.6, 0])
    assert len(turbine.on("/permit")) > 4 * len(turbine.on("/score"))
    assert [usual_stride_rows(client) for client in (rig, *others)] == [2, 2, 2]

    row = gateway.row + 3
    gateway.faults = {"farm/T7": row, "rig": row}
    assert rig.wait("/estop", stop=True).json["time"] == row / 10
    assert turbine.wait("/alarm", point="limit:x").json["time"] == row / 10

    gateway.topics = [topic for topic in gateway.topics if topic != "farm/T7"]
    turbine.wait("/alarm", point="stale")
    turbine.messages.clear()
    assert service.metric("rigwatch_permit", stream="farm-T7") == 0
    gateway.finish()
    eventually(lambda: service.metric("rigwatch_samples_total", stream="farm-T8") == gateway.row)
    assert not turbine.on("/permit")
    before_the_end = [m.json for m in alarms.messages if m.json["point"] != "stale"]
    assert {alarm["stream"] for alarm in before_the_end} == {"farm-T7", "rig"}
