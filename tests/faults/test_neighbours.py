"""The cases that need a real broker, a real folder or a second process."""

import json
import subprocess
import sys
import time

import pytest

from rigwatch.ingest.formats import DEFAULT_MESSAGE_BYTES
from tests.faults.plant import DEADLINE_S, Service, stream_table
from tests.support.processes import eventually, free_port, rigwatch

STOPPED = '{"format_version": 1, "stop": {"id": "a1", "detector": "limit"}}'


def test_two_services_with_one_stream_name_stop_the_rig(
    rig, watching, mosquitto, tmp_path, cleanup
):
    watching().start()
    rig.wait_for_permit()
    (folder := tmp_path / "second").mkdir()
    second = Service(folder, f'[broker]\nurl = "{mosquitto.url}"\n{stream_table()}')
    cleanup.callback(second.kill)
    second.start()
    assert rig.wait("rig/estop", stop=True).json["detector"] == "foreign-permit"
    rig.wait("rig/alarm", point="foreign-permit", state="raised")


def test_a_second_service_on_one_state_folder_ends_with_status_2(watching, tmp_path):
    service = watching().start()
    other = tmp_path / "other.toml"
    other.write_text(service.config.read_text().replace(str(service.port), str(free_port())))
    result = rigwatch("run", other)
    assert result.returncode == 2
    assert "uses the state folder" in result.stderr
    assert f"kept in {(tmp_path / 'state').resolve()}" in service.log


def test_a_latch_that_no_stream_owns_is_not_passed_over(watching, tmp_path):
    (tmp_path / "state").mkdir()
    (tmp_path / "state" / "rig.latch.json").write_text(STOPPED)
    result = rigwatch("run", watching(stream_table("renamed")).config)
    assert result.returncode == 2
    assert "'rig' is stopped" in result.stderr
    assert ".latch.json" in result.stderr


def test_a_run_from_another_folder_finds_the_stop(
    mosquitto, connect, waves_model, tmp_path, cleanup
):
    def run_in(name):
        (tmp_path / name).mkdir()
        options = ["--model", waves_model, "--topic", "daq", "--broker", mosquitto.url, "--stop"]
        command = [sys.executable, "-m", "rigwatch", "run", *map(str, options)]
        command += ["--listen", f"127.0.0.1:{free_port()}"]
        process = subprocess.Popen(command, cwd=tmp_path / name, stderr=subprocess.DEVNULL)
        cleanup.callback(lambda: (process.kill(), process.wait()))
        return process

    client, first = connect(mosquitto.port), run_in("first")
    client.wait("rig/mode")
    first.kill()
    first.wait()
    (tmp_path / "first" / "state" / "rig.latch.json").write_text(STOPPED)
    run_in("second")
    assert client.wait("rig/estop", stop=True).json["id"] == "a1"


@pytest.mark.alone
def test_a_huge_message_on_another_stop_topic_costs_no_permit(rig, watching, connect, mosquitto):
    client = connect(mosquitto.port, "nothing")
    rig.unsubscribe_from_all_but("rigwatch/rig/#")
    client.publish("rigwatch/other/estop", json.dumps([[]] * 8_000_000), retain=True)
    service = watching(stream_table() + stream_table("other")).start()
    rig.wait_for_permit()
    since_s = time.monotonic()
    for size in (3_000_000, 8 * DEFAULT_MESSAGE_BYTES):
        client.publish("rigwatch/other/estop", b'{"stop": [' + b"{}," * (size // 3) + b"0]}")
    time.sleep(1)
    assert rig.longest_wait_for_permit_s(since_s) < DEADLINE_S
    assert service.metric("process_resident_memory_bytes") < 250e6
    assert service.state("other")["stop"] is None


def test_a_black_box_replays_to_its_trip_whatever_the_number(rig, watching, tmp_path):
    table = stream_table(keys="missing = []").replace("max = 1,", "min = -1, max = 1,", 1)
    service = watching(table).start()
    rig.wait_for_permit()
    rig.overrides = {"load": -9999}
    stop = rig.wait("rig/estop", stop=True).json
    rig.overrides = {}
    [box] = eventually(lambda: [*(tmp_path / "state" / "black-boxes").glob("*.csv")])
    eventually(lambda: "-9999" in box.read_text())
    [event] = json.loads(rigwatch("replay", service.config, box, "--json").stdout)["events"]
    assert event["start"] == stop["time"]


def test_the_api_the_metrics_and_the_command_say_why_there_is_no_permit(watching):
    service = watching(stream_table(keys='mode = "disarmed"') + stream_table("b", action="alarm"))
    service.start()
    eventually(lambda: len(service.state()["refusals"]) == 2)
    assert [refusal["name"] for refusal in service.state()["refusals"]] == ["disarmed", "stale"]
    assert service.metric("rigwatch_permit_refused", stream="rig", reason="disarmed") == 1
    assert service.metric("rigwatch_warning", stream="b", warning="cannot-stop") == 1
    shown = " ".join(rigwatch("alarms", "--config", service.config).stdout.split())
    assert "rig has no permit: disarmed. The stream is disarmed (the config). Arm it." in shown
    assert "Test it with 'rigwatch test-stop'" in shown
    assert "It only raises alarms" in shown
    assert "It only raises alarms" in service.log
