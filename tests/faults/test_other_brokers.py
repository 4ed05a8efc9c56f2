"""Brokers that announce limits, hang up, or lie far away; and `check --connect` on them."""

import asyncio
import re
from dataclasses import replace
from pathlib import Path

import aiomqtt
import pytest

from rigwatch.dispatch.publisher import Publisher
from rigwatch.mqtt import client as client_module
from rigwatch.mqtt.broker import parse_url
from tests.faults.plant import Service, stream_table
from tests.notify.parts import until
from tests.support.command import command
from tests.support.processes import Mosquitto, eventually, free_port
from tests.support.strict_broker import StrictBroker

on_nats = pytest.mark.parametrize("mosquitto", ["nats"], indirect=True)
only_mosquitto = pytest.mark.parametrize("mosquitto", ["mosquitto"], indirect=True)


@pytest.fixture
def strict(mosquitto, cleanup):
    def make(**limits):
        proxy = StrictBroker(mosquitto.port, **limits)
        cleanup.callback(proxy.close)
        return proxy

    return make


@pytest.fixture
def service_on(tmp_path, cleanup):
    def make(broker, tables, keys=""):
        service = Service(tmp_path, f'[broker]\nurl = "{broker.url}"\n{keys}\n{tables}')
        cleanup.callback(service.kill)
        return service

    return make


def many(count):
    return stream_table() + "".join(stream_table(f"s{n}") for n in range(count))


@only_mosquitto
@pytest.mark.parametrize(
    ("limits", "keys"), [({"in_flight": 10}, "version = 5"), ({"most_filters": 8}, "")]
)
def test_a_brokers_limits_are_kept(limits, keys, strict, service_on, rig):
    proxy = strict(delay_s=0.005, **limits)
    service_on(proxy, many(14), f'{keys}\nclient_id = "basin"').start()
    rig.wait("rig/estop", rig.pulse("load"), stop=True)
    assert proxy.hang_ups == 0
    assert all(b"basin-" in connect for connect in proxy.client_ids)


async def test_an_mqtt_5_broker_that_hangs_up_gives_its_reason(tmp_path, cleanup, caplog):
    broker = Mosquitto(tmp_path, "allow_anonymous true\nmax_packet_size 200")
    cleanup.callback(broker.kill)
    publisher = Publisher(replace(parse_url(broker.url)[0], version="5"), "test", None)
    publisher.retain("rigwatch/rig/estop", bytes(500), keep=True)
    running = asyncio.create_task(publisher.run())
    await until(lambda: "Cannot publish" in caplog.text)
    running.cancel()
    await asyncio.wait([running])
    assert "Packet too large" in caplog.text


async def test_a_stop_does_not_queue_behind_a_crowd_of_modes(strict):
    publisher = Publisher(parse_url(strict(delay_s=0.05).url)[0], "test", None)
    for number in range(700):
        publisher.retain_in_turn(f"rigwatch/s{number}/mode", b"armed")
    running = asyncio.create_task(publisher.run())
    while not (publisher.connected or running.done()):  # noqa: ASYNC110
        await asyncio.sleep(0.01)
    await asyncio.sleep(0.2)
    await asyncio.wait_for(publisher.retain("rigwatch/rig/estop", b"stop", keep=True).wait(), 20)
    assert len(publisher._unacknowledged) > 500
    running.cancel()
    await asyncio.wait([running])


@on_nats
def test_a_topic_that_the_broker_hangs_up_on_blocks_no_other_stop(
    mosquitto, service_on, connect, rig
):
    # Its own subscription is a wildcard, which NATS grants.
    bad = stream_table("bad", keys='estop.topic = "PLC 1/{asset}"').replace("daq/bad", "bad/+")
    service = service_on(mosquitto, stream_table() + bad).launch()
    rig.wait_for_permit()
    connect(mosquitto.port, "none").publish("bad/a", '{"t": 0, "load": 9, "heat": 0}')
    eventually(lambda: "hangs up on messages on PLC 1/a" in service.http("/readyz")[1], "the cause")
    rig.wait("rig/estop", rig.pulse("load"), stop=True)


@on_nats
def test_many_streams_share_one_filter_for_their_stops(mosquitto, service_on, rig):
    service_on(mosquitto, many(80)).start()
    rig.wait("rig/estop", rig.pulse("load"), stop=True)


def test_the_private_names_of_aiomqtt_that_are_used_exist():
    used = ["_client", "_loop", "_connected", "_disconnected", "_wait_for", "_pending_call"]
    used += ["_on_connect", "_on_disconnect", "_on_publish", "_on_socket_register_write"]
    ours, theirs = (Path(module.__file__).read_text() for module in (client_module, aiomqtt.client))
    for name in used:
        assert re.search(rf"(?:self\.|def ){name}\b", ours)
        assert re.search(rf"(?:self\.{name}\b.* = |def {name}\()", theirs), name


def checked(tmp_path, url, tables=None, keys="", duration_s=0.5):
    (tmp_path / "site.toml").write_text(
        f'[broker]\nurl = "{url}"\n{keys}\n{tables or stream_table()}'
    )
    done = command("check", tmp_path / "site.toml", "--connect", "--duration", duration_s)
    failures = [line for line in done.out.splitlines() if line.startswith("FAILED")]
    assert done.status == bool(failures), done.err
    return done.out, " ".join(failures)


def test_a_sound_site_passes_and_nothing_trips_or_stays(tmp_path, mosquitto, rig, connect):
    rig.overrides["load"] = 9.0
    said, failures = checked(tmp_path, mosquitto.url)
    assert not failures
    assert all(part in said for part in ("QoS 1 works", "Retained", "round trip", "at 100 Hz"))
    assert all("/_check/" in message.topic for message in rig.heard)
    late = connect(mosquitto.port)
    late.publish("rigwatch/last", "")
    assert [message.topic for message in eventually(lambda: late.messages)] == ["rigwatch/last"]


@pytest.mark.parametrize(
    ("old", "new", "clock", "said"),
    [
        ("daq/rig", "daq/other", None, "no sample came on 'daq/other'"),
        ('"heat"', '"heet"', None, "no channel 'heet'"),
        ("rate_hz = 100", "rate_hz = 50", None, "comes at 100 Hz, not 50 Hz"),
        ("", "", lambda run_s: 1.7e9 + run_s, "behind this computer's clock. Synchronise"),
        ("rate_hz", 'format = "kepware"\nrate_hz', None, "skipped as malformed"),
    ],
)
def test_a_fault_of_the_feed_is_named(old, new, clock, said, tmp_path, mosquitto, rig):
    rig.clocks["rig"] = clock or rig.clocks["rig"]
    assert said in checked(tmp_path, mosquitto.url, stream_table().replace(old, new))[1]


@pytest.mark.parametrize(
    ("settings", "keys", "said"),
    [
        ("allow_anonymous false", "", "refuses the login"),
        ("allow_anonymous true\nretain_available false", "version = 5", "no retained messages"),
        ("allow_anonymous true\nmax_qos 0", "version = 5", "no QoS 1"),
        ("allow_anonymous true\nacl_file {acl}", "", "Let this user write and read"),
    ],
)
def test_a_fault_of_the_broker_is_named(settings, keys, said, tmp_path, cleanup):
    (tmp_path / "acl").write_text("topic readwrite daq/#\n")
    broker = Mosquitto(tmp_path, settings.format(acl=tmp_path / "acl"))
    cleanup.callback(broker.kill)
    assert said in checked(tmp_path, broker.url, keys=keys, duration_s=0)[1]


def test_a_broker_that_hangs_up_on_retained_messages_is_named(tmp_path, strict):
    assert (
        "Turn retained messages on" in checked(tmp_path, strict(retains=False).url, duration_s=0)[1]
    )


def test_a_long_round_trip_is_named(tmp_path, strict):
    assert "too slow" in checked(tmp_path, strict(delay_s=0.06).url, duration_s=0)[1]


def test_check_starts_the_embedded_broker_for_the_while(tmp_path):
    (tmp_path / "site.toml").write_text(
        f"[broker]\nembedded_port = {free_port()}\n{stream_table()}"
    )
    done = command("check", tmp_path / "site.toml", "--connect", "--duration", 0)
    assert "Retained messages work" in done.out
    assert "no sample came" in done.out
