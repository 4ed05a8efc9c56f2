"""What the service says about its input and about itself."""

import signal

from rigwatch.ingest.formats import DEFAULT_MESSAGE_BYTES
from tests.support.processes import eventually, rigwatch


def test_bad_messages_are_counted_and_the_stream_goes_on(service, daq):
    daq.send(200)
    for payload in (b"{", b"\xff\xfe", b"[1, 2]", b"online", b" " * (DEFAULT_MESSAGE_BYTES + 1)):
        daq.client.publish("basin/daq", payload)
    at_s = daq.spoil()
    daq.send(20)
    assert abs(daq.client.wait("rig/estop").json["time"] - at_s) < 1e-6
    assert service.metric("rigwatch_dropped_total", reason="malformed") == 4
    assert service.metric("rigwatch_dropped_total", reason="too_large") == 1
    assert service.metric("rigwatch_samples_total", stream="rig") == 220
    assert "Traceback" not in service.log


def test_retained_samples_are_never_live(service_on_mosquitto, daq):
    daq.row = 200
    daq.spoil()
    daq.row = 0
    daq.client.publish("basin/daq", daq.block(300), retain=True)
    service = service_on_mosquitto().start()
    eventually(lambda: service.metric("rigwatch_dropped_total", reason="retained") == 1)
    assert service.metric("rigwatch_samples_total") == 0
    assert service.state()["stop"] is None


def test_silence_raises_an_alarm_that_clears_when_data_returns(service_on_mosquitto, daq):
    service = service_on_mosquitto("stale_after_s = 0.5").start()
    daq.send_until(lambda: service.state()["permit"], "the permit")
    alarm = eventually(lambda: [a for a in service.state()["alarms"] if a["detector"] == "stale"])[
        0
    ]
    assert not service.state()["permit"]
    daq.send_until(lambda: service.state()["permit"], "the permit")
    daq.client.wait("rig/alarm", id=alarm["id"], state="cleared")
    assert not daq.client.on("/estop")


def test_scores_are_null_until_it_has_warmed_up(service, daq):
    daq.send(5)
    assert daq.client.wait("rig/score").json["scores"] == {"pca-lstm": None}
    daq.send(300)
    eventually(lambda: len(daq.client.on("/score")) == 2)
    assert 0 < daq.client.on("/score")[1].json["scores"]["pca-lstm"] < 1


def test_a_misnamed_channel_is_named_with_the_nearest_one(service, daq):
    daq.client.publish("basin/daq", daq.block(400).replace(b'"Fy"', b'"F_y"'))
    assert daq.client.wait("rig/alarm", detector="not-scored").json["channels"] == ["Fy"]
    eventually(lambda: "no channel 'Fy'. Did you mean 'F_y'?" in service.log)
    assert not daq.client.on("/permit")


def test_status_is_online_then_offline_after_a_clean_stop_or_a_crash(service, daq):
    def statuses():
        return [m.json["status"] for m in daq.client.messages if "/_status/" in m.topic]

    eventually(lambda: statuses() == ["online"])
    service.process.send_signal(signal.SIGTERM)
    assert service.process.wait(30) == 0
    eventually(lambda: statuses() == ["online", "offline"])
    assert "Traceback" not in service.log
    service.start()
    eventually(lambda: len(statuses()) == 3)
    service.kill()
    eventually(lambda: statuses() == ["online", "offline", "online", "offline"])


def test_a_second_service_on_the_same_address_says_so_and_disturbs_nothing(service, daq):
    result = rigwatch("run", service.config)
    assert result.returncode == 2
    assert "Is rigwatch running already?" in result.stderr
    assert "Traceback" not in result.stderr
    assert [m.json["status"] for m in daq.client.messages if "/_status/" in m.topic] == ["online"]


def test_the_simulated_rig_halts_when_no_permit_comes(mosquitto):
    result = rigwatch("simulate", "--topic", "daq", "--broker", mosquitto.url, "--speed", 4)
    assert "by its watchdog, because no permit came" in result.stdout
