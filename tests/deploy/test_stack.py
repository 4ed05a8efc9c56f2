"""The shipped configs on real Mosquitto, Prometheus and Alertmanager, after a simulated trip."""

import json
import re
import shlex
import socket
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from urllib.parse import urlencode

import pytest

from tests.deploy.stack import ROOT, SERVICES, Stack
from tests.support.outside import program
from tests.support.processes import PATIENCE_S, eventually, rigwatch

pytestmark = pytest.mark.xdist_group("stack")

UNIT = (ROOT / "deploy/systemd/rigwatch.service").read_text()


class Manager:
    """Hears what a service tells systemd."""

    def __init__(self, cleanup):
        # pytest's own folders can be too long a path for a socket.
        self.path = f"{cleanup.enter_context(tempfile.TemporaryDirectory())}/notify"
        self.heard = []
        self._socket = cleanup.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        self._socket.bind(self.path)
        cleanup.enter_context(ThreadPoolExecutor(1)).submit(self._listen)
        cleanup.callback(self._socket.shutdown, socket.SHUT_RD)

    def _listen(self):
        while state := self._socket.recv(4096):
            self.heard += state.decode().split("\n")


@pytest.fixture(scope="module")
def manager():
    with ExitStack() as cleanup:
        yield Manager(cleanup)


@pytest.fixture(scope="module")
def stack(tmp_path_factory, manager):
    stack = Stack(tmp_path_factory.mktemp("stack"))
    try:
        for name in ("prometheus", "alertmanager", "mosquitto"):
            stack.start(name)
            stack.wait_for(name)
        systemd = {"NOTIFY_SOCKET": manager.path, "WATCHDOG_USEC": "1000000"}
        stack.start("rigwatch", environment=systemd)
        stack.wait_for("rigwatch")
        probe = stack.localised("rigwatch", SERVICES["rigwatch"]["healthcheck"]["test"][-1])
        eventually(lambda: "READY=1" in manager.heard, "readiness")
        eventually(lambda: subprocess.run([sys.executable, "-c", probe]).returncode == 0, "health")
        stack.start("simulator", "--fault-at=2")
        assert stack.processes["simulator"].wait(PATIENCE_S) == 0, stack.log("simulator")
        yield stack
    finally:
        stack.kill()


def query(stack, expression):
    answer = stack.get("prometheus", f"/api/v1/query?{urlencode({'query': expression})}")
    assert answer, f"Prometheus refuses {expression}"
    return answer["data"]["result"]


def alerts(stack, name):
    found = stack.get("alertmanager", "/api/v2/alerts") or []
    return [alert for alert in found if alert["labels"]["alertname"] == name]


def test_the_trip_stops_the_rig_and_reaches_alertmanager(stack):
    assert "by the stop topic" in stack.log("simulator")
    assert "struck" not in stack.log("simulator")
    [stop] = eventually(lambda: alerts(stack, "RigwatchStop"), "the stop's alert")
    assert (stop["labels"]["stream"], stop["status"]["state"]) == ("rig", "active")
    assert stop["annotations"]["summary"] == "rig was stopped by pca-lstm"


def test_only_rigwatch_writes_the_stop_and_the_permit(stack, connect):
    def log_in(user, topic):
        password = stack.secret(f"mqtt_{user}")
        port = stack.ports["mosquitto"]
        return connect(port, topic, lambda client: client.username_pw_set(user, password))

    witness = log_in("viewer", "#")
    for user in ("rig", "viewer"):
        other = log_in(user, "basin/none")
        for topic in ("estop", "permit", "command"):
            other.publish(f"rigwatch/rig/{topic}", "forged", retain=True)
    log_in("rig", "basin/none").publish("basin/allowed", "last")
    witness.wait("basin/allowed")
    assert not [message for message in witness.messages if message.payload == b"forged"]
    assert log_in("rig", "rigwatch/rig/estop").wait("estop", stop=True).retained


@pytest.mark.parametrize("login", [[], ["-u", "rigwatch", "-P", "wrong"]])
def test_the_broker_needs_a_password(stack, login):
    address = ["-h", "127.0.0.1", "-p", str(stack.ports["mosquitto"])]
    command = [program("mosquitto_pub", "mosquitto-clients"), *address, "-t", "a", "-n", *login]
    assert "not authorised" in subprocess.run(command, capture_output=True, text=True).stderr


def test_the_api_needs_the_token_and_answers_to_its_name_in_compose(stack):
    host = {"Host": "rigwatch:9464"}
    token = {"Authorization": f"Bearer {stack.secret('http_token')}"}
    assert stack.get("rigwatch", "/api/v1/streams", host) is None
    assert stack.get("rigwatch", "/api/v1/streams", host | token)["rig"]["state"] == "stopped"


def test_every_dashboard_query_has_data(stack):
    dashboard = json.loads((ROOT / "deploy/grafana/dashboards/rigwatch.json").read_text())
    [variable] = dashboard["templating"]["list"]
    metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable["query"]).groups()
    expressions = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
    # Those of a farm's parts are in tests/scada/test_operation.py.
    expressions = [one for one in expressions if not re.search("rigwatch_(part|energy)_", one)]
    for expression in [f'{metric}{{{label}="rig"}}', *expressions]:
        filled = expression.replace("$stream", "rig").replace("$__rate_interval", "1m")
        eventually(lambda filled=filled: has_numbers(query(stack, filled)), filled)


def has_numbers(result):
    return any(series["value"][1] != "NaN" for series in result)


def test_the_rules_read_series_that_exist(stack):
    rules = (ROOT / "deploy/prometheus/rules.yml").read_text()
    for selector in set(re.findall(r"rigwatch_\w+(?:\{.*?})?", rules)):
        if not selector.startswith("rigwatch_warning"):  # a sound stack has none
            eventually(lambda selector=selector: query(stack, selector), selector)


def test_prometheus_sees_the_stop_too_and_alertmanager_mutes_the_copy(stack):
    [copy] = eventually(lambda: alerts(stack, "RigwatchStopLatched"), "Prometheus's alert")
    [stop] = alerts(stack, "RigwatchStop")
    assert copy["status"]["inhibitedBy"] == [stop["fingerprint"]]


def test_the_service_does_what_its_unit_expects(stack, manager):
    """It ends the service, so it comes last."""
    _, *reload = shlex.split(re.search("^ExecReload=(.*)", UNIT, re.M)[1])
    reloaded = rigwatch(*(stack.localised("rigwatch", word) for word in reload))
    assert reloaded.returncode == 0, reloaded.stderr
    assert manager.heard.count("WATCHDOG=1") > 3
    stack.processes["rigwatch"].terminate()
    assert stack.processes["rigwatch"].wait(PATIENCE_S) == 0
    eventually(lambda: "STOPPING=1" in manager.heard, "the farewell")
    for secret in SERVICES["rigwatch"]["secrets"]:
        assert stack.secret(secret) not in stack.log("rigwatch")
