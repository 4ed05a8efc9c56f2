"""The disk is full: a limit on the size of files makes every write of the service fail."""

import signal
import time

import pytest

from tests.faults.plant import LONG, repeats, stream_table
from tests.support.outside import lacking
from tests.support.processes import eventually

pytestmark = pytest.mark.alone

resource = pytest.importorskip("resource")

UNSAVED = {"journal-not-saved", "black-box-not-saved"}


def set_disk(service, *, full):
    if not hasattr(resource, "prlimit"):
        lacking("needs Linux's prlimit")
    most = resource.getrlimit(resource.RLIMIT_FSIZE)[1]
    resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (0 if full else most, most))


@pytest.mark.long
def test_the_stop_goes_out_and_is_saved_once_there_is_room(
    watching, mosquitto, rig, record_property
):
    service = watching(stream_table(keys="black_box.after_s = 0")).start()
    rig.wait_for_permit()
    set_disk(service, full=True)
    for _ in repeats(20):
        record_property("disk full: stop after, s", rig.stops_on_time())
        eventually(lambda: "latch-not-saved" in service.active("rig"), "the latch's alarm")
        service.reset()
        assert not list(service.journal.parent.glob("*.latch.json")), "it would stop again"
        rig.wait_for_permit()
    rig.stops_on_time()
    stop = service.state()["stop"]
    for point in UNSAVED:
        rig.wait("_service/alarm", point=point, state="raised")

    set_disk(service, full=False)
    rig.wait("_service/alarm", point="journal-not-saved", state="cleared")
    eventually(lambda: "latch-not-saved" not in service.active("rig"), "the latch to be saved")
    stopped = [
        event["id"] for event in service.get("events?limit=1000") if event["state"] == "stopped"
    ]
    assert stopped[::-1] == [message.json["id"] for message in rig.on("rig/estop", stop=True)]
    service.kill()
    mosquitto.kill()
    mosquitto.start()
    assert service.start().state()["stop"] == stop


@pytest.mark.parametrize("ending", ["SIGKILL", "SIGTERM"] if LONG else ["SIGKILL"])
@pytest.mark.long
def test_a_start_on_a_full_disk_forgets_nothing(ending, watching, relay, rig):
    service = watching(stream_table(keys='mode = "shadow"'), via=relay).start()
    assert service.post("streams/rig/arm") == 200
    rig.wait_for_permit()
    relay.cut("out")
    rig.pulse("heat")
    eventually(lambda: service.get("events")[0]["state"] == "cleared", "the journal")
    service.process.send_signal(signal.Signals[ending])
    service.process.wait()
    relay.mend_and_forget()

    set_disk(service.launch(), full=True)
    assert service.ready().state()["mode"] == "armed"
    rig.wait("rig/alarm", point="limit:heat", state="raised")
    rig.wait("_service/alarm", point="journal-not-saved", state="raised")
    rig.wait_for_permit()
    rig.stops_on_time()

    freed_s = time.monotonic()
    set_disk(service, full=False)
    rig.wait("_service/alarm", freed_s, point="journal-not-saved", state="cleared")
    states = [event["state"] for event in service.get("events")]
    assert (states.count("started"), states.count("stopped")) == (2, 1)
