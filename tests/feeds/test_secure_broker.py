"""TLS, logins and access rules, on a real Mosquitto."""

import json
import logging
import signal
import subprocess
from contextlib import ExitStack
from pathlib import Path

import aiohttp
import pytest

from rigwatch.errors import InputError
from rigwatch.mqtt.broker import PASSWORD_VARIABLE, BrokerConfig
from rigwatch.mqtt.client import connected
from rigwatch.safety.rules import PATIENCE_S, LatchState
from rigwatch.validation import validated
from rigwatch.web.app import listening_socket, serving_http
from tests.feeds.conftest import until
from tests.support.outside import lacking, program
from tests.support.processes import Mosquitto

PASSWORD = "c0rrect h#rse"
VERSIONS = pytest.mark.parametrize("version", ["3.1.1", "5"])
STREAM = (
    '[streams.rig]\ntopic = "basin/daq"\nrate_hz = 10\n'
    'limits = [{ channel = "x", max = 1, action = "stop" }]\n'
)
ACCESS = """\
user watcher
topic readwrite basin/#
topic readwrite rigwatch/#
user mute
topic readwrite basin/#
topic read rigwatch/#
topic write rigwatch/_status/#
user outsider
topic read other/#
"""


class Site:
    """A broker that wants TLS, a client certificate and a password."""

    def __init__(self, folder, stack):
        try:
            import trustme
        except ImportError:
            lacking("needs trustme: pip install trustme")
        self.folder = folder
        authority = trustme.CA()
        authority.cert_pem.write_to_path(folder / "ca.pem")
        trustme.CA().cert_pem.write_to_path(folder / "other-ca.pem")
        for name, host in (("server", "127.0.0.1"), ("client", "rigwatch.example")):
            issued = authority.issue_cert(host)
            issued.cert_chain_pems[0].write_to_path(folder / f"{name}.pem")
            issued.private_key_pem.write_to_path(folder / f"{name}.key")
        (folder / "access").write_text(ACCESS)
        (folder / "secret").write_bytes(f"{PASSWORD}\r\n".encode("utf-8-sig"))
        (folder / "wrong").write_text(f"not {PASSWORD}")
        (folder / "users").write_text(
            "".join(f"{u}:{PASSWORD}\n" for u in ("watcher", "mute", "outsider"))
        )
        hashing = [program("mosquitto_passwd", "mosquitto"), "-U", folder / "users"]
        subprocess.run(hashing, check=True, capture_output=True)
        settings = (
            f"cafile {folder}/ca.pem\ncertfile {folder}/server.pem\nkeyfile {folder}/server.key\n"
            f"require_certificate true\npassword_file {folder}/users\nacl_file {folder}/access"
        )
        self.broker = Mosquitto(folder, settings)
        stack.callback(self.broker.kill)

    def keys(self, **changes):
        keys = {
            "url": f"mqtts://127.0.0.1:{self.broker.port}",
            "username": "watcher",
            "password_file": "secret",
            "ca_file": "ca.pem",
            "cert_file": "client.pem",
            "key_file": "client.key",
            **changes,
        }
        return {k: str(self.folder / v) if "file" in k else v for k, v in keys.items() if v}

    def table(self, **changes):
        pairs = self.keys(**changes).items()
        return "[broker]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in pairs)

    def client(self):
        return connected(BrokerConfig(**self.keys()).resolve(self.folder))


@pytest.fixture(scope="module")
def shared_site(tmp_path_factory):
    with ExitStack() as stack:
        yield Site(tmp_path_factory.mktemp("site"), stack)


@pytest.fixture
def site(shared_site, caplog, monkeypatch):
    shared_site.broker.kill()  # and with it the stops of earlier tests
    shared_site.broker.start()
    monkeypatch.setattr("rigwatch.ingest.subscriber.CONNECT_TIMEOUT_S", 1.5)
    caplog.set_level(logging.DEBUG)
    yield shared_site
    assert not [r for r in caplog.get_records("call") if PASSWORD in r.getMessage()]


@VERSIONS
async def test_a_stop_goes_out_over_tls(site, serving, version, monkeypatch):
    monkeypatch.setenv("SITE_PASSWORD", PASSWORD)
    table = site.table(version=version, password_file=None, password_env="SITE_PASSWORD")
    async with serving(table + STREAM) as service, site.client() as rig:
        await rig.subscribe("rigwatch/rig/estop", qos=1)
        await rig.publish("basin/daq", '{"t": 1.5, "x": 2}')
        assert json.loads((await anext(rig.messages)).payload)["time"] == 1.5
        assert PASSWORD not in repr(service.broker)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"password_file": "wrong"}, "refuses the login of 'watcher'"),
        ({"password_file": "wrong", "version": "5"}, "refuses the login of 'watcher'"),
        ({"password_file": None, "username": None}, "refuses the login without a user name"),
        ({"ca_file": "other-ca.pem"}, "certificate is not trusted"),
        ({"ca_file": None}, "certificate is not trusted"),
        ({"cert_file": None, "key_file": None}, "whether it needs [broker] cert_file"),
    ],
)
async def test_a_failed_login_is_loud_on_both_connections(site, serving, caplog, changes, message):
    async with serving(site.table(**changes) + STREAM, ready=False) as service:
        await until(lambda: message in service.subscriber.problem, service.subscriber)
        await until(lambda: message in service.publisher.problem, service.publisher)
        assert not service.is_ready
        assert all(message in problem for problem in service.problems)
    errors = [
        r.getMessage() for r in caplog.records if r.levelno >= logging.ERROR and r.name != "mqtt"
    ]
    assert sum(message in error for error in errors) == 2


async def test_a_certificate_for_another_host_is_refused(site, serving):
    table = site.table(url=f"mqtts://localhost:{site.broker.port}")
    async with serving(table + STREAM, ready=False) as service:
        await until(lambda: all("Hostname mismatch" in problem for problem in service.problems))


@VERSIONS
async def test_a_stop_that_the_broker_swallows_is_loud(site, serving, caplog, monkeypatch, version):
    monkeypatch.setitem(PATIENCE_S, LatchState.SENT, 0.3)
    table = site.table(username="mute", version=version)
    async with serving(table + STREAM, ready=False) as service, site.client() as rig:
        await until(lambda: all(service.connections.values()))
        await rig.publish("basin/daq", '{"t": 1.5, "x": 2}')
        await until(lambda: service.streams["rig"].delivery.is_undelivered)
        await until(lambda: version != "5" or "Cannot publish on" in caplog.text)
        assert "the stop of 'rig' has not come back from the broker" in service.problems
        assert "THE RIG MAY NOT HAVE BEEN STOPPED" in caplog.text
        assert ("Cannot publish on 'rigwatch/rig/estop'" in caplog.text) == (version == "5")

        (site.folder / "access").write_text(f"{ACCESS}user mute\ntopic write rigwatch/#\n")
        await rig.subscribe("rigwatch/rig/estop", qos=1)
        site.broker.process.send_signal(signal.SIGHUP)
        try:
            assert json.loads((await anext(rig.messages)).payload)["time"] == 1.5
        finally:
            (site.folder / "access").write_text(ACCESS)
        await until(lambda: service.is_ready, "the service to recover")


@pytest.fixture
def config_for(site, tmp_path):
    def write(**changes):
        (tmp_path / "site.toml").write_text(site.table(**changes) + STREAM)
        return tmp_path / "site.toml"

    return write


@pytest.fixture
def one_shots(tmp_path):
    (tmp_path / "run.csv").write_text("time,x\n0,0\n0.1,0\n")
    return {
        "publish": [tmp_path / "run.csv", "--speed", 0],
        "simulate": ["rig", "--duration", 0.2],
        "sniff": ["--duration", 0.1],
        "record": ["--duration", 0.1, "-o", tmp_path / "out.csv"],
    }


@pytest.mark.parametrize("name", ["publish", "simulate", "sniff", "record"])
def test_commands_log_in_or_say_why_not(command, config_for, one_shots, name):
    arguments = [name, *one_shots[name], "--topic", "basin/daq", "--broker"]
    status, _, errors = command(*arguments, config_for(password_file="wrong"))
    assert status == 2
    assert errors.count("refuses the login of 'watcher'") == 1
    assert PASSWORD not in errors

    status, _, errors = command(*arguments, config_for(version="5"))
    # Those that listen hear nothing, as they would if Mosquitto's acl_file denied the topic.
    assert (status, "access rules" in errors) == (
        (0, False) if name in ("publish", "simulate") else (2, True)
    )


def test_publish_reports_a_refusal_under_mqtt_5(command, config_for, one_shots):
    config = config_for(username="outsider", version="5")
    status, _, errors = command(
        "publish", *one_shots["publish"], "--topic", "basin/daq", "--broker", config
    )
    assert status == 2
    assert "the broker refuses it (Not authorized)" in errors


@pytest.fixture
def refusing_broker(tmp_path, cleanup):
    """Unlike acl_file, the dynamic security plugin says no to a subscription."""
    folders = [Path("/usr/lib"), *Path("/usr/lib").glob("*-linux-*"), Path("/usr/local/lib")]
    plugins = [path for f in folders for path in f.glob("mosquitto_dynamic_security.so")]
    if not plugins:
        lacking("needs Mosquitto's dynamic security plugin; on Debian: apt-get install mosquitto")
    rules = {"defaultACLAccess": {"publishClientSend": True, "subscribe": False}}
    (tmp_path / "rules.json").write_text(json.dumps(rules))
    settings = (
        f"allow_anonymous true\nplugin {plugins[0]}\nplugin_opt_config_file {tmp_path}/rules.json"
    )
    broker = Mosquitto(tmp_path, settings)
    cleanup.callback(broker.kill)
    return broker


@VERSIONS
async def test_a_refused_subscription_is_loud(refusing_broker, serving, caplog, version):
    async with serving(f'version = "{version}"\n{STREAM}', refusing_broker, ready=False) as service:
        await until(lambda: service.subscriber.connected)
        with listening_socket("127.0.0.1:0") as listener:
            async with serving_http(service, listener) as url, aiohttp.ClientSession() as http:
                answer = await http.get(f"{url}/readyz")
                assert answer.status == 503
                assert "subscription to rigwatch/rig/estop, basin/daq" in await answer.text()
    assert "refuses the subscription" in caplog.text


@pytest.mark.parametrize("name", ["simulate", "sniff", "record"])
def test_a_refused_subscription_ends_a_command(refusing_broker, command, one_shots, name):
    arguments = [*one_shots[name], "--topic", "basin/daq", "--broker", refusing_broker.url]
    status, _, errors = command(name, *arguments)
    assert (status, errors.count("refuses the subscription")) == (2, 1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"url": f"mqtts://watcher:{PASSWORD}@127.0.0.1"}, "would show in logs"),
        ({"url": f"watcher:{PASSWORD}@127.0.0.1"}, "would show in logs"),
        ({"password": PASSWORD}, "Did you mean 'password_env'"),
        ({"password_env": PASSWORD, "password_file": None}, "is not set"),
        ({"password_file": PASSWORD}, "cannot be read"),
        ({"username": None}, "needs a user"),
        ({"url": "mqtt://127.0.0.1"}, "start the url with mqtts://"),
        ({"url": None}, "does nothing for the embedded broker"),
        ({"ca_file": "access"}, "holds no certificate"),
        ({"ca_file": "absent.pem"}, "does not exist"),
        ({"key_file": "server.key"}, "not a certificate and its private key"),
    ],
)
def test_wrong_broker_keys_are_explained_without_the_password(shared_site, changes, message):
    with pytest.raises(InputError, match=message) as caught:
        validated(BrokerConfig, shared_site.keys(**changes), "test").resolve(Path())
    assert PASSWORD not in str(caught.value)


def test_a_url_may_name_the_user_whose_password_is_in_the_environment(monkeypatch):
    monkeypatch.setenv(PASSWORD_VARIABLE, PASSWORD)
    broker = BrokerConfig(url="mqtts://lab%40site@127.0.0.1", version=5).resolve(Path())
    assert (broker.username, broker.password, broker.version) == ("lab@site", PASSWORD, "5")
    assert broker.url == "mqtts://127.0.0.1:8883"
    assert BrokerConfig(url="127.0.0.1").resolve(Path()).password is None
