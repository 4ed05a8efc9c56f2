"""The embedded broker on a network, under many streams, frozen, damaged and on a full disk."""

import glob
import json
import os
import secrets
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import paho.mqtt.client as paho
import pytest
import trustme

from rigwatch.errors import InputError
from rigwatch.mqtt import nats_server
from rigwatch.mqtt.embedded import embedded_broker
from tests.faults.plant import Rig, Service, stream_table
from tests.support.command import command
from tests.support.outside import lacking, program
from tests.support.processes import PATIENCE_S, close_paho, eventually, free_port, is_listening

only_linux = pytest.mark.skipif(sys.platform != "linux", reason="finds processes in /proc")


@pytest.fixture
def embedded(tmp_path, cleanup):
    def start(tables=None, keys=""):
        port = free_port()
        service = Service(
            tmp_path, f"[broker]\nembedded_port = {port}\n{keys}\n{tables or stream_table()}"
        )
        service.broker_port = port
        cleanup.callback(service.kill)
        return service.start()

    return start


@pytest.fixture
def rig_of(cleanup):
    def connect(service):
        rig = Rig(service.broker_port)
        cleanup.callback(rig.close)
        rig.wait_for_permit()
        return rig

    return connect


def broker_pid(service):
    children = Path(f"/proc/{service.process.pid}/task").glob("*/children")
    [pid] = " ".join(path.read_text() for path in children).split()
    return int(pid)


def needs_root():
    if sys.platform != "linux" or os.geteuid():
        pytest.skip("needs root on Linux")


@pytest.mark.long
def test_a_thousand_streams_are_ready_and_the_last_one_stops(embedded, connect):
    service = embedded("".join(stream_table(f"s{n}", keys="qos = 1") for n in range(1000)))
    client = connect(service.broker_port, "rigwatch/+/estop")
    client.publish("daq/s999", json.dumps({"t": 0, "load": 9, "heat": 0}))
    client.wait("s999/estop", stop=True)


@only_linux
def test_a_frozen_broker_is_replaced(embedded, rig_of):
    service = embedded()
    rig, frozen = rig_of(service), broker_pid(service)
    os.kill(frozen, signal.SIGSTOP)
    eventually(lambda: "has stopped delivering" in service.log, "the freeze to be noticed")
    rig.wait_for_permit()
    assert broker_pid(service) != frozen
    rig.wait("rig/estop", rig.pulse("load"), stop=True)


@only_linux
@pytest.mark.long
def test_power_cuts_leave_no_consumers_behind_and_the_stop_stands(embedded, connect, tmp_path):
    service, counts = embedded(), []
    client = connect(service.broker_port, "none")
    client.publish("daq/rig", json.dumps({"t": 0, "load": 9, "heat": 0}))
    client.close()
    eventually(lambda: list(tmp_path.glob("state/*.latch.json")), "the latch")
    for _ in range(3):
        os.kill(broker_pid(service), signal.SIGKILL)
        service.kill()
        found = [path.read_text() for path in tmp_path.glob("state/broker/**/obs/*/meta.inf")]
        counts.append(sum("$MQTT.msgs" in consumer for consumer in found))
        service.start()
    assert counts[2] <= max(counts[0], 1)
    connect(service.broker_port).wait("rig/estop", stop=True)


def test_on_a_full_disk_a_qos_1_controller_gets_the_stop(
    embedded, rig_of, connect, tmp_path, cleanup
):
    needs_root()
    disk = tmp_path / "state"
    disk.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", disk]).returncode:
        pytest.skip("may not mount")
    cleanup.callback(subprocess.run, ["umount", "--lazy", disk])
    service = embedded()
    rig = rig_of(service)
    with pytest.raises(OSError, match="No space"):
        (disk / "filler").write_bytes(bytes(5_000_000))
    for _ in range(20):  # to use up what its files had in hand
        rig._client.publish("rigwatch/other", bytes(4000), qos=1)
    time.sleep(1)
    rig.wait("rig/estop", rig.pulse("load"), stop=True)

    (disk / "filler").unlink()
    eventually(lambda: "Subscribed" in service.log.partition("has stopped delivering")[2])
    service.ready()
    late = connect(service.broker_port).wait_for_retained("rig/estop", stop=True)
    assert late.json == service.state()["stop"]


def test_tls_is_optional_and_rigwatch_trusts_its_own_certificate(embedded, connect, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        tmp_path / "own.pem"
    )
    service = embedded(keys='cert_file = "own.pem"')
    client = connect(
        service.broker_port, prepare=lambda paho: paho.tls_set(str(tmp_path / "ca.pem"))
    )
    client.publish("daq/rig", json.dumps({"t": 0, "load": 9, "heat": 0}))
    client.wait("rig/estop", stop=True)


@pytest.fixture
def two_computers(cleanup):
    """Each is the start of a command that runs on it. They are at 10.0.0.1 and 10.0.0.2."""
    needs_root()
    ip, names = program("ip", "iproute2"), [f"rigwatch-{secrets.token_hex(3)}" for _ in range(2)]
    for name in names:
        if subprocess.run([ip, "netns", "add", name]).returncode:
            pytest.skip("may not make a network namespace")
        cleanup.callback(subprocess.run, [ip, "netns", "delete", name])
    link = f"-n {names[0]} link add lab type veth peer name lab netns {names[1]}"
    steps = ["address add 10.0.0.{}/24 dev lab", "link set lab up", "link set lo up"]
    for line in [link, *(f"-n {n} {s.format(at)}" for at, n in enumerate(names, 1) for s in steps)]:
        subprocess.run([ip, *line.split()], check=True)
    return [[ip, "netns", "exec", name] for name in names]


def test_a_rig_on_another_computer_is_stopped_and_cannot_clear_that(
    two_computers, tmp_path, cleanup
):
    (pc, plc), rigwatch = two_computers, [sys.executable, "-m", "rigwatch"]
    models = Path(__file__).parents[2] / "models"
    (tmp_path / "rig.toml").write_text(
        '[streams.rig]\ntopic = "basin/daq"\n'
        f'detectors = [{{ model = "{models / "rig"}", action = "stop" }}]\n'
        '[streams.crane]\ntopic = "basin/crane"\nrate_hz = 1\nestop.topic = "plc/v1.0/halt"\n'
        'limits = [{ channel = "x", max = 1, action = "stop" }]\n'
    )
    log = cleanup.enter_context((tmp_path / "log").open("w"))
    run = [*pc, *rigwatch, "run", tmp_path / "rig.toml", "--broker-listen", "0.0.0.0:1883"]
    service = cleanup.enter_context(subprocess.Popen(run, stderr=log))
    cleanup.callback(service.kill)
    eventually(lambda: "Subscribed" in (tmp_path / "log").read_text(), "the service")
    files = {path.stem: path for path in tmp_path.glob("state/broker/*.password")}
    assert {path.stat().st_mode & 0o777 for path in files.values()} == {0o600}
    passwords = {login: path.read_text().strip() for login, path in files.items()}
    assert not any(word in (tmp_path / "log").read_text() for word in passwords.values())

    def on_plc(*arguments, **options):
        return subprocess.run(
            [*plc, *arguments], capture_output=True, text=True, timeout=2 * PATIENCE_S, **options
        )

    def mqtt(tool, login, *arguments):
        user = ["-u", login, "-P", passwords[login]] if login else []
        return on_plc(
            program(f"mosquitto_{tool}", "mosquitto-clients"), "-h", "10.0.0.1", *user, *arguments
        )

    simulate = "simulate rig --topic basin/daq --fault generator-loss --duration 12 --broker"
    done = on_plc(
        *rigwatch,
        *simulate.split(),
        "mqtt://daq@10.0.0.1",
        env=os.environ | {"RIGWATCH_MQTT_PASSWORD": passwords["daq"]},
    )
    assert "was stopped" in done.stdout, done.stderr
    assert "struck" not in done.stdout

    assert mqtt("pub", None, "-t", "basin/crane", "-m", "{}").returncode
    listen = [program("mosquitto_sub", "mosquitto-clients"), "-h", "10.0.0.1", "-u", "controller"]
    listen += ["-P", passwords["controller"], "-t", "#", "-v", "-q", "1"]
    heard = cleanup.enter_context((tmp_path / "heard").open("w"))
    listener = cleanup.enter_context(subprocess.Popen([*plc, *listen], stdout=heard))
    cleanup.callback(listener.kill)
    eventually(lambda: "rigwatch/rig/estop" in (tmp_path / "heard").read_text(), "the listener")
    assert not mqtt("pub", "daq", "-t", "basin/crane", "-m", '{"x": 9}').returncode
    eventually(lambda: "v1.0/halt" in (tmp_path / "heard").read_text(), "the crane's stop")
    own = ["rigwatch/rig/estop", "rigwatch/rig/permit", "rigwatch/rig/cmd", "plc/v1.0/halt"]
    for login in ("daq", "controller"):
        for topic in own:
            mqtt("pub", login, "-t", topic, "-m", "forged", "-r")
    will = ["--will-topic", own[0], "--will-payload", "forged", "--will-retain"]
    dying = [*listen[:4], "daq", "-P", passwords["daq"], "-t", "none", *will]
    on_plc("timeout", "--signal", "KILL", "0.5", *dying)
    mqtt("pub", "controller", "-t", "basin/daq", "-m", "forged")
    mqtt("pub", "daq", "-t", "basin/last", "-m", "allowed")
    eventually(lambda: "allowed" in (tmp_path / "heard").read_text(), "the last message")
    assert "forged" not in (tmp_path / "heard").read_text()
    for topic in (own[0], own[-1]):
        assert json.loads(mqtt("sub", "daq", "-t", topic, "-C", "1").stdout)["stop"]


@pytest.mark.parametrize(
    ("keys", "stream_keys", "said"),
    [
        ("", 'estop.topic = "PLC 1/halt"', "cannot carry the topic 'PLC 1/halt'"),
        ('embedded_host = "lab-pc"', "", "is not an IP address"),
        ('embedded_host = "0.0.0.0"', 'estop.topic = "daq/rig"', "Only rigwatch may write"),
    ],
)
def test_check_refuses_what_it_cannot_do(tmp_path, keys, stream_keys, said):
    (tmp_path / "rig.toml").write_text(f"[broker]\n{keys}\n{stream_table(keys=stream_keys)}")
    done = command("check", tmp_path / "rig.toml")
    assert (done.status, said in done.err) == (2, True)


def test_check_warns_of_spaces_in_sparkplug_names(tmp_path):
    table = stream_table(keys='format = "sparkplug"').replace("daq/rig", "spBv1.0/g/DDATA/n/d")
    (tmp_path / "rig.toml").write_text(table)
    assert "has a space" in command("check", tmp_path / "rig.toml").err


async def test_a_port_that_answers_is_taken_even_if_it_can_be_bound(tmp_path, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as other:
        create_server = socket.create_server
        monkeypatch.setattr(
            socket, "create_server", lambda *_, **__: create_server(("127.0.0.1", 0))
        )
        with pytest.raises(InputError, match="is taken"):
            async with embedded_broker(tmp_path, other.getsockname()[1]):
                pass


async def test_a_store_that_it_cannot_open_is_set_aside(tmp_path):
    (tmp_path / "store").write_text("not a folder")
    async with embedded_broker(tmp_path, 0) as broker:
        assert is_listening(broker.port)
    assert (tmp_path / "damaged").read_text() == "not a folder"


def test_without_linuxs_death_signal_it_ends_with_rigwatch_too(tmp_path, cleanup):
    port = free_port()
    script = f"""
import asyncio, pathlib
from rigwatch.mqtt import embedded, nats_server
nats_server._HAS_DEATH_SIGNAL = False
async def main():
    async with embedded.embedded_broker(pathlib.Path("broker"), {port}):
        await asyncio.sleep(60)
asyncio.run(main())
"""
    parent = cleanup.enter_context(subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path))
    cleanup.callback(parent.kill)
    eventually(lambda: is_listening(port), "the broker")
    parent.kill()
    eventually(lambda: not is_listening(port), "the broker to exit")


def test_the_pinned_server_goes_first_and_another_must_be_recent(tmp_path, monkeypatch):
    if os.name != "posix":
        lacking("needs a shell")
    other = tmp_path / "nats-server"
    other.write_text("#!/bin/sh\necho nats-server: v2.1.9\n")
    other.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert nats_server.nats_server_path() != str(other)
    monkeypatch.setattr(nats_server.metadata, "files", lambda _: None)
    with pytest.raises(InputError, match="or later"):
        nats_server.nats_server_path()
    other.write_text("#!/bin/sh\necho nats-server: v2.14.0\n")
    assert nats_server.nats_server_path() == str(other)


class Controller:
    """Keeps its session, and subscribes only when the broker says that it has none."""

    def __init__(self, port):
        self.heard, self.is_ready = [], False
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2, "plc", clean_session=False)
        self.client.on_connect = self._on_connect
        self.client.on_subscribe = lambda *_: setattr(self, "is_ready", True)
        self.client.on_message = lambda *details: self.heard.append(details[2].payload)
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        eventually(lambda: self.is_ready, "the controller's session")

    def _on_connect(self, client, _data, flags, *_):
        self.is_ready = flags.session_present
        if not flags.session_present:
            client.subscribe("rigwatch/rig/alarm", qos=1)


async def test_a_controller_that_was_away_hears_the_broker_again(tmp_path, connect):
    """Also one whose subscriptions an earlier release has let expire."""
    port, address = free_port(), "127.0.0.1"
    earlier = json.loads(nats_server.server_config(address, port))
    earlier["mqtt"]["consumer_inactive_threshold"] = "1s"
    server = nats_server.NatsServer(tmp_path, json.dumps(earlier), (address, port))

    def subscriptions():
        # Unlike Path.glob, this passes over a folder that the running server has just removed.
        pattern = f"{nats_server.STORE}/jetstream/*/streams/$MQTT_msgs/obs/*"
        return glob.glob(pattern, root_dir=tmp_path)  # noqa: PTH207

    await server.start()
    try:
        controller = Controller(port)
        was_stored = bool(subscriptions())
        close_paho(controller.client)
        assert was_stored
        (sender := connect(port, "none")).publish("rigwatch/rig/estop", "stop", retain=True)
        sender.close()
        eventually(lambda: not subscriptions(), "the expiry")
    finally:
        server.stop()
    for payload in (b"after the upgrade", b"after another absence"):
        async with embedded_broker(tmp_path, port):
            controller, sender = Controller(port), connect(port, "rigwatch/rig/estop")
            try:
                sender.publish("rigwatch/rig/alarm", payload)
                eventually(lambda: payload in controller.heard, "the alarm")  # noqa: B023
                assert sender.wait("estop").retained
            finally:
                close_paho(controller.client)
                sender.close()
        # Only now that the server has stopped do its files hold still.
        stored = [path.read_text() for path in tmp_path.glob("**/$MQTT_msgs/obs/*/meta.inf")]
        assert {"inactive_threshold" in one for one in stored} == {False}


def test_a_client_that_is_refused_is_named_with_the_cure(embedded):
    service = embedded()
    cures = {
        ("plc1.lab.local", paho.MQTTv311): "its client id 'plc1.lab.local' has a dot",
        ("Rig PLC", paho.MQTTv311): "its client id 'Rig PLC' has a dot, a space",
        ("old", paho.MQTTv31): "it speaks MQTT 3.1.",
        ("new", paho.MQTTv5): "it speaks MQTT 5.",
    }
    for (name, version), cure in cures.items():
        client = paho.Client(paho.CallbackAPIVersion.VERSION2, name, protocol=version)
        client.connect("127.0.0.1", service.broker_port)
        eventually(lambda cure=cure: cure in service.log, cure)
        client._reset_sockets()

    def shown():
        alarms = json.loads(service.http("/api/v1/overview")[1])["alarms"]
        return [alarm for alarm in alarms if alarm["detector"] == "client-refused"]

    eventually(lambda: len(shown()) == len(cures), "an alarm for each")
    assert all("the client at 127.0.0.1" in one["sentence"] for one in shown())
    assert sum("Set it to MQTT 3.1.1" in one["advice"] for one in shown()) == 2


def test_record_says_that_the_broker_refuses_mqtt_5(embedded, tmp_path):
    url = f"mqtt://127.0.0.1:{embedded().broker_port}"
    (config := tmp_path / "five.toml").write_text(
        f'[broker]\nurl = "{url}"\nversion = "5"\n{stream_table()}'
    )
    done = command("record", config, "-o", tmp_path / "run.csv", "--duration", "1")
    assert 'refuses MQTT 5. Set [broker] version = "3.1.1"' in done.err
