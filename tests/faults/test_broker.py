"""The broker dies, freezes or is cut off. The relay shows what the service writes meanwhile."""

import signal
import time

import pytest

from tests.faults.plant import DEADLINE_S, LONG, repeats
from tests.support.processes import eventually

pytestmark = [
    pytest.mark.alone,
    pytest.mark.parametrize("mosquitto", ["mosquitto", "nats"], indirect=True),
]

FAULTS = ["killed", "frozen", "cut-in", "cut-out", *(["cut"] if LONG else [])]
MOST_STALE_PERMITS = 2  # written before the silence could be told from a slow answer


class Outage:
    def __init__(self, fault, mosquitto, relay):
        self._fault, self._mosquitto, self._relay = fault, mosquitto, relay

    def begin(self):
        if self._fault == "killed":
            self._mosquitto.kill()
        elif self._fault == "frozen":
            self._mosquitto.process.send_signal(signal.SIGSTOP)
        else:
            self._relay.cut(*self._fault.split("-")[1:] or ("in", "out"))

    def end(self, *, loses_held):
        if self._fault == "killed":
            self._mosquitto.start()
        elif self._fault == "frozen":
            self._mosquitto.process.send_signal(signal.SIGCONT)
        elif loses_held:
            self._relay.mend_and_forget()
        else:
            self._relay.mend()


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.long
def test_the_permit_ceases_and_a_stop_caught_in_the_outage_arrives(
    fault, watching, mosquitto, relay, rig, connect, record_property
):
    service, outage = watching(via=relay).start(), Outage(fault, mosquitto, relay)
    for turn in repeats(5):
        rig.wait_for_permit()
        time.sleep(0.02 * turn)  # to another phase of the tick
        outage.begin()
        began_s = time.monotonic()
        time.sleep(3.0 if turn % 2 else 0.9)  # the service gives a connection up after 2 s
        ceased_s, written = relay.permit_s - began_s, relay.permit
        assert written >= int(rig.on("rig/permit")[-1].payload)
        assert ceased_s < DEADLINE_S
        ended_s = time.monotonic()
        outage.end(loses_held=False)
        eventually(lambda last=written: int(rig.on("rig/permit")[-1].payload) > last, "a permit")
        stale = sum(int(m.payload) <= written for m in rig.on("rig/permit", ended_s))
        assert stale <= MOST_STALE_PERMITS

        relay.before_stop = outage.begin
        tripped_s = rig.pulse("load")
        eventually(lambda: relay.before_stop is None, "the stop to be written")
        written, stop = relay.permit, service.state()["stop"]
        if LONG:
            eventually(lambda: service.http("/readyz")[0] == 503, "the outage to be noticed")
        assert fault == "cut-in" or not rig.on("rig/estop", tripped_s)
        ended_s = time.monotonic()
        outage.end(loses_held=True)
        arrived = rig.wait("rig/estop", tripped_s)
        late = connect(mosquitto.port)
        assert arrived.json == late.wait_for_retained("rig/estop", stop=True).json == stop
        assert relay.permit == written
        late.close()

        record_property(f"{fault}: last permit written after, s", max(ceased_s, 0.0))
        record_property(f"{fault}: stale permits", stale)
        record_property(f"{fault}: stop after the outage, s", max(arrived.at_s - ended_s, 0.0))
        if LONG:
            eventually(lambda: service.post("streams/rig/reset") == 200, "the reset")


@pytest.mark.long
def test_a_long_outage_is_an_alarm_and_an_empty_broker_gets_the_stop_back(
    watching, mosquitto, rig, connect
):
    service = watching().start()
    rig.stops_on_time()
    stop = service.state()["stop"]
    mosquitto.kill()
    eventually(lambda: "connection-lost" in service.active(), "the alarm")
    assert service.post("streams/rig/reset") == 409
    mosquitto.start()
    eventually(lambda: not service.active(), "the alarm to clear")
    assert connect(mosquitto.port).wait_for_retained("rig/estop").json == stop
