"""The rules of the stop, on real processes."""

import json

import pytest

from tests.support.processes import eventually, free_port, is_listening, rigwatch


def test_a_fault_latches_one_retained_stop_and_ends_the_permit(service, daq, connect, mosquitto):
    daq.send_until(lambda: len(daq.client.on("/permit")) >= 2, "permits")
    first, second = (int(message.payload) for message in daq.client.on("/permit")[:2])
    assert second == first + 1

    at_s = daq.trip()
    stop = daq.client.wait("rig/estop").json
    assert stop["stop"] is True
    assert stop["time"] == pytest.approx(at_s)
    assert (stop["detector"], stop["channels"][0]) == ("pca-lstm", "Fy")
    assert stop["score"] >= 1
    assert (
        daq.client.wait("rig/alarm", state="raised", detector="pca-lstm").json["id"] == stop["id"]
    )

    daq.send(300)
    daq.client.wait("rig/alarm", state="cleared", id=stop["id"])
    topics = [message.topic for message in daq.client.messages]
    assert "rigwatch/rig/permit" not in topics[topics.index("rigwatch/rig/estop") :]
    assert len(daq.client.on("/estop")) == 1
    late = connect(mosquitto.port).wait("rig/estop")
    assert late.retained
    assert late.json == stop


def test_only_a_reset_clears_the_stop_and_it_can_trip_again(service, daq, connect, mosquitto):
    daq.trip()
    first = daq.client.wait("rig/estop", stop=True).json
    result = rigwatch("reset", "--config", service.config)
    assert result.returncode == 0, result.stderr
    assert connect(mosquitto.port).wait("rig/estop").json == {"stop": False}

    service.kill()
    service.start()
    daq.send_until(lambda: service.state()["permit"], "the permit")
    at_s = daq.trip()
    second = eventually(lambda: service.state()["stop"])
    assert second["id"] != first["id"]
    assert second["time"] == pytest.approx(at_s)


def test_the_latch_outlives_both_the_service_and_the_broker(
    service, daq, connect, mosquitto, tmp_path
):
    daq.trip()
    stop = daq.client.wait("rig/estop").json
    latch = tmp_path / "state" / "rig.latch.json"
    eventually(lambda: latch.exists() and latch.stat().st_size)
    service.kill()
    mosquitto.kill()
    mosquitto.start()
    service.start()
    assert connect(mosquitto.port).wait("rig/estop").json == stop


def test_a_stop_that_never_reached_the_disk_is_taken_back_from_the_broker(
    service_on_mosquitto, daq
):
    stop = {
        "stop": True,
        "id": "a1",
        "time": 3.5,
        "detector": "pca-lstm",
        "score": 9.0,
        "channels": ["Fy"],
    }
    daq.client.publish("rigwatch/rig/estop", json.dumps(stop), retain=True)
    service = service_on_mosquitto().start()
    daq.send_until(lambda: len(daq.client.on("/score")) > 4, "scores")
    assert service.state()["stop"] == stop
    assert not daq.client.on("/permit")


def test_a_damaged_latch_file_counts_as_a_stop(service_on_mosquitto, daq, tmp_path):
    (tmp_path / "state").mkdir()
    (tmp_path / "state" / "rig.latch.json").write_text('{"format_ver')
    service_on_mosquitto().start()
    assert daq.client.wait("rig/estop", stop=True).json["detector"] == "unreadable-latch"


def test_a_stop_cleared_by_someone_else_is_put_back(service, daq):
    daq.trip()
    stop = daq.client.wait("rig/estop").json
    daq.client.publish("rigwatch/rig/estop", '{"stop": false}', retain=True)
    eventually(lambda: len(daq.client.on("/estop")) == 3)
    assert daq.client.on("/estop")[-1].json == stop


def test_after_a_broker_restart_it_listens_again_and_restores_the_stop(
    service, daq_at, connect, mosquitto
):
    def restart_broker():
        mosquitto.kill()
        eventually(lambda: service.http("/readyz")[0] == 503)
        mosquitto.start()
        eventually(lambda: service.http("/readyz")[0] == 200)

    restart_broker()
    daq = daq_at(mosquitto.port)
    daq.trip()
    stop = daq.client.wait("rig/estop").json
    restart_broker()
    assert connect(mosquitto.port).wait("rig/estop").json == stop


def test_a_stop_raised_with_no_broker_is_delivered_later(service_on_mosquitto, connect, mosquitto):
    mosquitto.kill()
    service = service_on_mosquitto('on_stale = "stop"\nstale_after_s = 0.2').start("/healthz")
    eventually(lambda: service.state()["stop"])
    mosquitto.start()
    assert connect(mosquitto.port).wait("rig/estop").json["detector"] == "stale"
    status, body = service.http("/api/v1/streams/rig/reset", "POST")
    assert status == 409
    assert "'stale' alarm is still active" in body


def test_a_reset_is_refused_while_the_broker_is_away(service, daq, mosquitto):
    daq.trip()
    daq.client.wait("rig/estop")
    mosquitto.kill()
    eventually(lambda: service.metric("rigwatch_broker_connected", connection="dispatch") == 0)
    result = rigwatch("reset", "rig", "--url", f"http://127.0.0.1:{service.port}")
    assert result.returncode == 2
    assert "broker is out of reach" in result.stderr
    assert service.state()["stop"]


def test_a_web_page_cannot_reset_the_stop(service, daq):
    daq.trip()
    daq.client.wait("rig/estop")
    for headers in ({"Origin": "http://site.example"}, {"Host": "site.example"}):
        assert service.http("/api/v1/streams/rig/reset", "POST", headers)[0] == 403
    assert service.state()["stop"]


def test_a_plc_gets_its_own_topic_and_payloads(service_on_mosquitto, daq, connect, mosquitto):
    keys = 'estop = { topic = "plc/halt", stop_payload = "1", clear_payload = "0" }'
    service, plc = service_on_mosquitto(keys).start(), connect(mosquitto.port, "plc/#")
    daq.trip()
    plc.wait("plc/halt")
    assert service.http("/api/v1/streams/rig/reset", "POST")[0] == 200
    eventually(lambda: len(plc.messages) == 2)
    assert [message.payload for message in plc.messages] == [b"1", b"0"]


def test_the_embedded_broker_serves_a_stop_and_dies_with_the_service(
    service_with, stream_config, daq_at, connect
):
    port = free_port()
    service = service_with(f"[broker]\nembedded_port = {port}\n{stream_config()}").start()
    daq = daq_at(port)
    daq.trip()
    stop = daq.client.wait("rig/estop").json
    daq.client.close()
    # A stop is sent before it is saved, and this broker would take it along if it died sooner.
    latch = service.config.parent / "state" / "rig.latch.json"
    eventually(lambda: latch.exists() and latch.stat().st_size)
    service.kill()
    eventually(lambda: not is_listening(port), "the broker to exit")
    service.start()
    assert connect(port).wait("rig/estop").json == stop
