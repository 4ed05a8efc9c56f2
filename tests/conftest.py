import os
from contextlib import ExitStack

import pytest
from hypothesis import settings

from rigwatch.detect.bundle import save_bundle
from rigwatch.serve._kernels import load_kernels
from tests.support.command import command
from tests.support.outside import dataset
from tests.support.processes import Client, Mosquitto, ServiceProcess
from tests.support.signals import trained, waves

# Tests run side by side, and the processes that they start inherit this.
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_sessionstart(session):
    """Once, or every process that a test starts would compile them, and be late."""
    if not hasattr(session.config, "workerinput"):
        load_kernels()


def pytest_make_parametrize_id(val, argname):
    """Parallel workers must agree on ids, and a file's bytes may hold the time they were made."""
    return argname if isinstance(val, bytes) else None


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """A live test that fails shows what its services had to say."""
    report = yield
    own = getattr(item, "funcargs", {}).get("tmp_path")
    for service in list(ServiceProcess.made) if report.failed else ():
        if service.process and (service.process.poll() is None or own in service.config.parents):
            report.sections.append((f"rigwatch with {service.config}", service.evidence()))
    return report


@pytest.fixture(autouse=True, scope="session")
def _own_user_state(tmp_path_factory):
    """`run --model` notes there where it keeps its stops."""
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("user-state"))


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def mosquitto(tmp_path, cleanup):
    broker = Mosquitto(tmp_path)
    cleanup.callback(broker.kill)
    return broker


@pytest.fixture
def connect(cleanup):
    """Opens a client that hears rigwatch's topics, or others."""

    def open_client(port, *arguments, **options):
        client = Client(port, *arguments, **options)
        cleanup.callback(client.close)
        return client

    return open_client


@pytest.fixture
def service_with(tmp_path, cleanup):
    """Makes a service, not yet started, from the text of a config."""

    def make(config_text):
        service = ServiceProcess(tmp_path, config_text)
        cleanup.callback(service.kill)
        return service

    return make


@pytest.fixture(scope="session")
def waves_bundle():
    """pca-lstm, trained on tests.support.signals.waves."""
    return trained("pca-lstm", [waves(0)], preset="linear")


@pytest.fixture(scope="session")
def waves_model(waves_bundle, tmp_path_factory):
    folder = tmp_path_factory.mktemp("models") / "waves"
    save_bundle(waves_bundle, folder)
    return folder


@pytest.fixture(scope="session")
def flume_site(tmp_path_factory):
    """Takes over a minute to make, so its tests share one worker: xdist_group("flume")."""
    folder = tmp_path_factory.mktemp("flume")
    done = command("init", dataset("flume/train"), "-o", folder)
    assert done.status == 0, done.err
    return folder
