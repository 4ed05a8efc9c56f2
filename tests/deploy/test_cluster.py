"""The shipped cluster: three real nodes and two workers, and what each user may do there."""

import json
import re
import socket
import subprocess
import sys
import time
from urllib.parse import urlencode

import pytest

from tests.deploy.cluster import HOME, NODES, WORKERS, ClusterStack
from tests.deploy.stack import ROOT
from tests.support.outside import program
from tests.support.processes import PATIENCE_S, Mosquitto, eventually

pytestmark = pytest.mark.xdist_group("cluster-stack")


def is_healthy(stack, name):
    assert stack.processes[name].poll() is None, stack.log(name)
    probe = stack.localised(name, stack.services[name]["healthcheck"]["test"][-1])
    if subprocess.run([sys.executable, "-c", probe], capture_output=True).returncode:
        time.sleep(0.3)
        return False
    return True


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    stack = ClusterStack(tmp_path_factory.mktemp("cluster"))
    try:
        for name in (*NODES, "alertmanager", "prometheus", *WORKERS):
            stack.start(name)
        for name in (*NODES, *WORKERS):
            eventually(lambda name=name: is_healthy(stack, name), name)
        yield stack
    finally:
        stack.kill()


@pytest.fixture
def log_in(stack, connect):
    def open_client(user, topic, node="nats-0"):
        password = stack.secret(f"nats_{user}")
        return connect(stack.ports[node], topic, lambda c: c.username_pw_set(user, password))

    return open_client


def overspeed():
    steady = {"dc_link": [1000] * 3, "power": [2000] * 3, "reactive": [100] * 3}
    return json.dumps({"t": time.time() - 10, "dt": 5, "speed": [1100, 1100, 1500], **steady})


def ask_worker(stack, name, path):
    token = {"Authorization": f"Bearer {stack.secret('http_token')}"}
    return stack.get(name, f"/api/v1/{path}", token)


def test_a_gateways_samples_stop_its_turbine_and_everybody_is_told(stack, log_in):
    viewer = log_in("viewer", "rigwatch/#", "nats-1")
    gateway = log_in("gateway", "rigwatch/+/estop", "nats-2")
    gateway.publish("farm/T1/converter", overspeed())
    gateway.wait("farm-T1/estop", stop=True)
    viewer.wait("farm-T1/alarm")
    for name in WORKERS:
        assert stack.get(name, "/api/v1/streams") is None
        eventually(
            lambda name=name: ask_worker(stack, name, "streams")["farm-T1"]["state"] == "stopped"
        )
    eventually(lambda: "RigwatchStop" in str(stack.get("alertmanager", "/api/v2/alerts")))


@pytest.mark.parametrize("topic", ["spBv1.0/farm/DCMD/node/device", "spBv1.0/STATE/scada"])
def test_a_gateway_may_subscribe_to_what_sparkplug_requires(stack, log_in, topic):
    assert log_in("gateway", topic).granted == [1]


def test_others_write_nothing_of_rigwatchs_and_read_nothing_of_the_servers(stack, log_in):
    witness = log_in("viewer", "rigwatch/#")
    samples = log_in("viewer", "farm/#")
    inner = ["$JS/#", "$KV/#", "$O/#", "$MQTT/#", "$MQTT/msgs/#", "$MQTT/sub/#", "_INBOX/#", "#"]
    outsiders = [log_in(user, topic) for user in ("gateway", "viewer") for topic in inner]
    refused = {
        "rigwatch/farm-T2/estop": "rigwatch.farm-T2.estop",
        "rigwatch/farm-T2/permit": "rigwatch.farm-T2.permit",
        "rigwatch/farm-T2/command": "rigwatch.farm-T2.command",
        "$JS/API/INFO": "$JS.API.INFO",
        "$KV/rigwatch-state/test": "$KV.rigwatch-state.test",
        "$O/rigwatch-bundles/M/test": "$O.rigwatch-bundles.M.test",
    }
    for user in ("gateway", "viewer"):
        client = log_in(user, "rigwatch/none/estop")
        for topic in refused:
            client.publish(topic, "forged", retain=True)
    client.publish("farm/T2/other", "forged")
    log_in("gateway", "rigwatch/none/estop").publish("farm/T2/last", "allowed")
    log_in("worker", "rigwatch/none").publish("rigwatch/farm-T2/last", "allowed", retain=True)
    latecomer = log_in("viewer", "rigwatch/farm-T2/+")
    for client in (witness, samples, latecomer):
        client.wait("T2/last")
        assert not [message for message in client.messages if message.payload == b"forged"]
    for subject in refused.values():
        assert stack.log("nats-0").count(f'Publish Violation - Subject "{subject}"') == 2
    assert not [message.topic for client in outsiders for message in client.messages]


@pytest.mark.parametrize("login", [[], ["-u", "gateway", "-P", "wrong"]])
def test_mqtt_needs_a_password(stack, login):
    address = ["-h", "127.0.0.1", "-p", str(stack.ports["nats-0"])]
    command = [program("mosquitto_pub", "mosquitto-clients"), *address, "-t", "a", "-n", *login]
    assert "not authorised" in subprocess.run(command, capture_output=True, text=True).stderr


@pytest.mark.parametrize(
    ("port", "user"), [("4222", None), ("4222", "gateway"), ("4222", "viewer"), ("6222", None)]
)
def test_only_workers_speak_nats_and_only_nodes_join(stack, port, user):
    login = {"user": user, "pass": stack.secret(f"nats_{user}")} if user else {}
    with socket.create_connection(("127.0.0.1", stack.inner_ports["nats-0", port])) as connection:
        connection.settimeout(PATIENCE_S)
        connection.sendall(f"CONNECT {json.dumps(login)}\r\nPING\r\n".encode())
        with connection.makefile() as lines:
            answer = next(line for line in lines if not line.startswith("INFO"))
    assert "Authorization Violation" in answer


def test_a_sites_mosquitto_bridges_samples_in(stack, tmp_path, cleanup, connect, log_in):
    bridge = stack.localised("nats-0", (ROOT / HOME / "bridge.conf").read_text())
    bridge = bridge.replace("GATEWAY_PASSWORD", stack.secret("nats_gateway"))
    site = Mosquitto(tmp_path, f"allow_anonymous true\n{bridge}")
    cleanup.callback(site.kill)
    state = connect(site.port, "$SYS/broker/connection/+/state")
    eventually(lambda: b"1" in [message.payload for message in state.messages], "the bridge")
    controller = log_in("gateway", "rigwatch/farm-T3/estop")
    connect(site.port).publish("farm/T3/converter", overspeed())
    controller.wait("farm-T3/estop", stop=True)


def test_prometheus_has_the_series_of_the_clusters_rules_from_every_worker(stack):
    rules = (ROOT / "deploy/prometheus/cluster-rules.yml").read_text()

    def count(series):
        answer = stack.get("prometheus", f"/api/v1/query?{urlencode({'query': series})}")
        return answer and len(answer["data"]["result"])

    for series in re.findall(r"rigwatch_\w+", rules):
        eventually(lambda series=series: count(series) == len(WORKERS), series)


def test_the_workers_were_refused_nothing_and_no_log_has_a_secret(stack):
    """It ends the workers, so it comes last."""
    for name in WORKERS:
        stack.processes[name].terminate()
        assert stack.processes[name].wait(PATIENCE_S) == 0
    logs = "".join(map(stack.log, (*NODES, *WORKERS)))
    # A refusal over NATS is told to the worker. Over MQTT, the node logs it with the client's id.
    assert not re.findall(
        r'(?i)permissions violation.*|"(?:rigwatch|worker)[^"]*" - \w+ Violation.*', logs
    )
    assert not [name for name in stack.compose["secrets"] if stack.secret(name) in logs]
