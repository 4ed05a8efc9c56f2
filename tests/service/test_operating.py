"""The operator's commands, against the real service."""

import json
import signal

import pytest

from tests.support.command import command
from tests.support.processes import eventually

QUIET = "stale_after_s = 600\n"
LIMIT = 'limits = [{ channel = "Fy", max = 3 }]\n'


def operate(service, *arguments):
    return command(*arguments, "--config", service.config)


def statuses(service):
    return {p["point"]: p["status"] for p in operate(service, "alarms", "--json").json}


def journalled(service, state):
    events = json.loads(service.http("/api/v1/events")[1])
    return [event for event in events if event["state"] == state]


def test_an_alarm_is_acknowledged_and_the_journal_says_by_whom(service_on_mosquitto, daq):
    service = service_on_mosquitto(QUIET).start()
    daq.trip()
    stop = daq.client.wait("rig/estop").json
    assert "rig is STOPPED by pca-lstm" in operate(service, "alarms").out
    assert service.metric("rigwatch_alarm_state", point="pca-lstm", state="unacknowledged") == 1
    assert eventually(lambda: service.metric("rigwatch_score_peak") >= stop["score"])
    assert eventually(lambda: service.metric("rigwatch_trip_latency_seconds_count") == 1)

    assert operate(service, "ack", stop["id"][:8], "--by", "desk 2", "--note", "seen").status == 0
    message = daq.client.wait("rig/alarm", state="acknowledged").json
    assert (message["id"], message["by"]) == (stop["id"], "desk 2 (127.0.0.1)")
    assert statuses(service)["pca-lstm"] == "acknowledged"
    assert service.state()["stop"] == stop
    (event,) = eventually(lambda: journalled(service, "acknowledged"))
    assert (event["by"], event["note"]) == ("desk 2 (127.0.0.1)", "seen")
    assert '"desk 2 (127.0.0.1)","seen"' in service.http("/api/v1/events.csv?stream=rig")[1]
    assert "cannot be acknowledged" in operate(service, "ack", "pca-lstm").err
    assert "Did you mean 'pca-lstm'?" in operate(service, "ack", "pca-lsmt").err


def test_a_shelf_mutes_an_alarm_outlasts_a_restart_and_never_mutes_a_stop(
    service_on_mosquitto, daq
):
    service = service_on_mosquitto(QUIET + LIMIT).start()
    assert "shelved for 2 h" in operate(service, "shelve", "limit:Fy", "--for", "2h").out
    for refused in (["pca-lstm"], ["pca-lstm", "--out-of-service"]):
        assert "nothing mutes a stop" in operate(service, "shelve", *refused).err
    assert "at most 7 days" in operate(service, "shelve", "stale", "--for", "8d").err
    eventually(lambda: journalled(service, "refused"))
    service.kill()
    service.start()

    daq.trip()
    daq.send(60)
    daq.client.wait("rig/estop", stop=True)
    eventually(lambda: [e for e in journalled(service, "raised") if e["muted"]])
    assert not [m for m in daq.client.on("/alarm") if m.json.get("detector") == "limit"]
    assert operate(service, "shelve", "limit:Fy", "--for", "0.2s").status == 0
    daq.client.wait("rig/alarm", state="unshelved", status="unacknowledged", detector="limit")


def test_a_disarmed_stream_shows_it_and_stops_nothing_until_armed(service_on_mosquitto, daq):
    service = service_on_mosquitto(QUIET + LIMIT.replace("3 }", '3, action = "stop" }')).start()
    assert "DISARMED" in operate(service, "disarm", "--by", "set-up").out
    service.kill()
    service.start()
    daq.client.wait("rig/mode", mode="disarmed")
    daq.trip()
    daq.send_until(lambda: statuses(service).get("limit:Fy") == "suppressed", "the limit")
    state = service.state()
    assert (state["state"], state["mode_by"]) == ("disarmed", "set-up (127.0.0.1)")
    assert service.metric("rigwatch_mode", mode="disarmed") == 1
    assert not daq.client.on("/estop") + daq.client.on("/permit") + daq.client.on("/alarm")

    operate(service, "arm")
    daq.send_until(lambda: daq.client.on("/estop"), "the lasting cause to trip")
    assert daq.client.on("/estop")[0].json["detector"] == "limit"


def test_a_reset_is_refused_while_its_cause_lasts_even_when_disarmed(service_on_mosquitto, daq):
    keys = 'permit_timeout_s = 600\nlimits = [{ channel = "My", max = 0, action = "stop" }]'
    service = service_on_mosquitto(QUIET + keys).start()
    daq.send()
    daq.client.wait("rig/estop")
    operate(service, "disarm")
    assert "The 'limit' alarm on My is still active" in operate(service, "reset").err
    assert service.state()["stop"]


def test_a_channel_arms_the_stream(service_with, mosquitto, connect):
    service = service_with(
        f'[broker]\nurl = "{mosquitto.url}"\n[streams.rig]\ntopic = "daq"\nrate_hz = 10\n{QUIET}'
        'arm_when = "run = 1"\nlimits = [{ channel = "x", max = 1, action = "stop" }]'
    ).start()
    client = connect(mosquitto.port)
    client.publish("daq", '{"t": 0, "dt": 0.1, "run": [0, 0, 0], "x": [0, 5, 0]}')
    client.wait("rig/mode", mode="disarmed")
    assert "stays disarmed until run = 1" in operate(service, "arm").out
    client.publish("daq", '{"t": 0.3, "dt": 0.1, "run": [0, 1, 1, 0], "x": [5, 0, 5, 5]}')
    assert client.wait("rig/estop").json["time"] == pytest.approx(0.5)


def test_shadow_mode_records_what_would_have_stopped_and_keeps_the_permit(
    service_on_mosquitto, daq
):
    service = service_on_mosquitto('mode = "shadow"').start()
    at_s = daq.trip()
    assert daq.client.wait("rig/alarm", detector="pca-lstm").json["action"] == "alarm"
    (event,) = eventually(lambda: journalled(service, "would-stop"))
    assert event["start"] == pytest.approx(at_s)
    assert event["black_box"]
    daq.send_until(lambda: service.state()["permit"], "the permit")
    assert service.metric("rigwatch_stops_total", kind="shadow") == 1
    assert not daq.client.on("/estop")


def test_a_test_stop_latches_in_any_mode(service_on_mosquitto, daq):
    service = service_on_mosquitto('mode = "disarmed"').start()
    assert "was delivered on 'rigwatch/rig/estop'" in operate(service, "test-stop").out
    assert daq.client.wait("rig/estop", stop=True).json["detector"] == "test-stop"
    assert "stopped already" in operate(service, "test-stop").err
    assert "is cleared" in operate(service, "reset").out
    daq.client.wait("rig/estop", stop=False)


@pytest.mark.parametrize("faster", [1, 3])
def test_a_replay_of_the_black_box_trips_on_the_same_sample(
    service_on_mosquitto, daq, tmp_path, faster
):
    keys = f"rate_hz = {100 * faster}\nblack_box = {{ before_s = 20.004, after_s = 1 }}"
    service = service_on_mosquitto(QUIET + keys).start()
    daq.speed_up(faster)
    daq.send(3001 * faster)
    daq.trip()
    daq.send(300 * faster)
    stop = daq.client.wait("rig/estop").json
    name = eventually(lambda: journalled(service, "stopped"))[0]["black_box"]
    eventually(lambda: '"complete":true' in service.http(f"/api/v1/black-boxes/{name}")[1])

    plot = json.loads(service.http(f"/api/v1/black-boxes/{name}")[1])
    assert plot["signals"][0]["name"] == "Fy"
    assert plot["times"][0] <= stop["time"] - 20 < stop["time"] + 0.9 <= plot["times"][-1]
    saved = tmp_path / "box.csv"
    saved.write_text(service.http(f"/api/v1/black-boxes/{name}.csv")[1])
    (event,) = command("replay", service.config, saved, "--json").json[0]["events"]
    assert (event["start"], event["id"]) == (stop["time"], stop["id"])
    assert event["channels"] == stop["channels"]
    assert service.http("/api/v1/black-boxes/..%2Frig.latch")[0] == 404


def test_alarms_from_a_broker_outage_arrive_in_order_after_a_restart(
    service_on_mosquitto, mosquitto, connect
):
    mosquitto.kill()
    service = service_on_mosquitto("stale_after_s = 0.1").start("/healthz")
    eventually(lambda: "stale" in statuses(service))
    operate(service, "ack", "--all")
    operate(service, "shelve", "stale", "--out-of-service")
    eventually(lambda: journalled(service, "out-of-service"))
    service.kill()
    mosquitto.start()
    client = connect(mosquitto.port)
    service.start()
    expected = ["raised", "acknowledged", "out-of-service"]
    eventually(lambda: len(client.on("rig/alarm")) == 3)
    assert [message.json["state"] for message in client.on("rig/alarm")] == expected

    service.process.send_signal(signal.SIGTERM)
    assert service.process.wait(30) == 0
    service.start()
    operate(service, "unshelve", "stale")
    client.wait("rig/alarm", state="in-service")
    assert [message.json["state"] for message in client.on("rig/alarm")] == [
        *expected,
        "in-service",
    ]


@pytest.mark.parametrize("allowed", [True, False])
def test_mqtt_commands_are_opt_in_and_never_retained(
    service_with, stream_config, mosquitto, daq, allowed
):
    daq.client.publish("rigwatch/rig/command", '{"command": "disarm"}', retain=True)
    service = service_with(
        f'[broker]\nurl = "{mosquitto.url}"\n[commands]\nmqtt = {str(allowed).lower()}\n'
        + stream_config()
    ).start()
    daq.client.publish("rigwatch/rig/command", '{"command": "shadwo", "id": 1}')
    daq.client.publish("rigwatch/rig/command", '{"command": "shadow", "id": 2, "by": "panel"}')
    daq.send()
    daq.client.wait("rig/score")
    if allowed:
        assert "Did you mean 'shadow'?" in daq.client.wait("rig/reply", id=1).json["error"]
        assert daq.client.wait("rig/reply", id=2).json["mode"] == "shadow"
    assert service.state()["mode_by"] == ("panel (MQTT)" if allowed else None)
    assert not journalled(service, "disarmed")
