"""The computer's wall clock steps, under streams with every kind of time stamp."""

import mmap
import time
from pathlib import Path

import pytest

from tests.faults.plant import DEADLINE_S, LONG, stream_table
from tests.support.processes import eventually

pytestmark = [pytest.mark.alone, pytest.mark.long]
HOUR_S = 3600.0
STEPS_S = [5.0, -5.0, HOUR_S, -HOUR_S, 9000 * HOUR_S, -9000 * HOUR_S] if LONG else [HOUR_S, -HOUR_S]
UNMOVED = ("run-time", "own-clock", "arrival")  # their senders know nothing of the step


@pytest.fixture
def offset_s(tmp_path):
    """Item 0 is how far the service's wall clock is ahead."""
    (tmp_path / "offset").write_bytes(bytes(8))
    with (tmp_path / "offset").open("r+b") as file:
        return memoryview(mmap.mmap(file.fileno(), 0)).cast("d")


@pytest.mark.parametrize("step_s", STEPS_S)
def test_a_step_is_an_alarm_and_blinds_no_stream(
    step_s, offset_s, watching, rig, waves_model, tmp_path, record_property
):
    rig.clocks = {
        "run-time": lambda run_s: run_s,
        "own-clock": lambda run_s: rig.started_epoch_s + run_s,
        "arrival": None,
        "same-clock": lambda run_s: rig.started_epoch_s + run_s + offset_s[0],
    }
    service = watching("".join(stream_table(name, waves_model) for name in rig.clocks))
    service.launcher = (Path(__file__).with_name("stepped_clock.py"), tmp_path / "offset")
    service.start()
    for name in rig.clocks:
        rig.wait_for_permit(name)
    assert service.post("streams/run-time/shelve", alarm="limit:heat", duration_s=600) == 200

    # A sender that stalled before its first permit has left a true gap among arrival times.
    gaps = {name: service.metric("rigwatch_gaps_total", stream=name) for name in UNMOVED}
    offset_s[0], stepped_s = step_s, time.monotonic()
    alarm = rig.wait("_service/alarm", point="clock-step", state="raised").json
    assert ("forward" if step_s > 0 else "back") in alarm["details"]["problem"]
    time.sleep(2 * DEADLINE_S)
    for name in UNMOVED:
        assert rig.longest_wait_for_permit_s(stepped_s, name) < DEADLINE_S, name
        assert service.metric("rigwatch_gaps_total", stream=name) == gaps[name], name
    record_property("clock step: stop after, s", rig.stops_on_time(*rig.clocks))
    for name in rig.clocks:
        service.reset(name)
    for name in rig.clocks:
        rig.wait_for_permit(name)
        assert {m.json["point"] for m in rig.on(f"{name}/alarm", state="raised")} == {"limit:load"}

    def shelf_left_s():
        (shelf,) = (point for point in service.get("alarms") if point["status"] == "shelved")
        return shelf["shelved_until"] - service.get("overview")["at"]

    assert 500 < shelf_left_s() < 600
    if LONG:
        assert service.post("streams/run-time/ack") == 200
        eventually(lambda: not service.active(), "the alarm to clear")
        service.kill()
        service.start()
        assert 500 < shelf_left_s() < 600
