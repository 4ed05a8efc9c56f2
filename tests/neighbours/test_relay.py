"""The relay as a process, between a real broker and a pymodbus server."""

import json
import signal
import threading
import time
from itertools import count

import pytest

from tests.support.command import command
from tests.support.io_module import BUTTON, CONTACT
from tests.support.processes import eventually

TEST_STOP = json.dumps({"stop": True, "id": "1", "detector": "test-stop"})


@pytest.fixture
def service(mosquitto, connect, cleanup):
    """Stands in for rigwatch: it sends permits whatever happens."""
    client, ended = connect(mosquitto.port, "none"), threading.Event()

    def permit():
        for number in count(1):
            client._client.publish("rigwatch/rig/permit", str(number))
            if ended.wait(0.05):
                return

    (thread := threading.Thread(target=permit)).start()
    cleanup.callback(thread.join)
    cleanup.callback(ended.set)
    return client


@pytest.fixture
def relay_of(run, mosquitto, service):
    def start(module, *options):
        options = ("--coil", CONTACT, "--broker", mosquitto.url, "--timeout", 1, *options)
        return run("relay", module.url, *options).wait_for("permits the rig to run. Press")

    return start


def started(relay, module):
    def press_enter():
        time.sleep(0.4)
        relay.type(b"\n")
        time.sleep(0.1)
        return module.is_closed

    return eventually(press_enter, "a start")


def test_a_stop_opens_the_contact_until_it_is_reset_and_started(relay_of, module_with, service):
    relay = relay_of(module := module_with(1))
    assert not module.is_closed
    started(relay, module)
    service.publish("rigwatch/rig/estop", '{"stop": true}', retain=True)
    eventually(lambda: not module.is_closed)
    relay.process.send_signal(signal.SIGUSR1)
    relay.wait_for("start is refused. The coil is off: rigwatch has stopped the rig")
    service.publish("rigwatch/rig/estop", '{"stop": false}', retain=True)
    relay.wait_for("permits the rig to run. Press", 2)
    assert not module.is_closed
    started(relay, module)
    service.publish("rigwatch/rig/mode", '{"mode": "shadow"}')
    relay.wait_for("not armed")


def test_the_first_test_stop_proves_the_modules_watchdog(relay_of, module_with, service):
    relay = relay_of(module := module_with(1))
    started(relay, module)
    service.publish("rigwatch/rig/estop", TEST_STOP)
    relay.wait_for("PASSED")
    assert not module.is_closed


def test_with_a_plain_payload_it_names_another_proof(relay_of, module_with):
    relay = relay_of(module := module_with(1), "--stop-payload", "1", "--obey", "rigwatch/rig/")
    started(relay, module)
    relay.wait_for("Prove the module's watchdog by ending this program")


def test_a_module_without_a_watchdog_fails_the_test_and_is_not_used(relay_of, module_with, service):
    relay = relay_of(module := module_with("inf"))
    started(relay, module)
    service.publish("rigwatch/rig/estop", TEST_STOP)
    relay.wait_for("FAILED: the I/O module kept the contact closed")
    service.publish("rigwatch/rig/estop", '{"stop": false}')
    time.sleep(1.5)
    relay.process.send_signal(signal.SIGUSR1)
    relay.wait_for("start is refused. FAILED")
    assert not module.is_closed


def test_a_contact_that_the_module_opened_stays_open(relay_of, module_with):
    relay = relay_of(module := module_with("inf"))
    started(relay, module)

    def open_it():
        module.set(CONTACT, False)
        time.sleep(0.3)
        return "switched the coil off by itself" in relay.log

    eventually(open_it)
    relay.wait_for("permits the rig to run. Press", 2)
    assert not module.is_closed


def test_a_stuck_button_starts_nothing_and_the_end_opens_the_contact(relay_of, module_with):
    (module := module_with("inf")).set(BUTTON, True)
    relay = relay_of(module, "--start-input", BUTTON)
    time.sleep(0.5)
    assert not module.is_closed
    eventually(module.press)
    relay.end()
    assert not module.is_closed


def test_a_coil_that_the_module_lacks_is_named(run, module_with, mosquitto):
    relay = run("relay", module_with().url, "--coil", 99, "--broker", mosquitto.url)
    relay.wait_for("refuses to write coil 99")


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [(["127.0.0.1:502"], "modbus://"), (["modbus://127.0.0.1:1", "--obey", "rig"], "rigwatch/rig")],
)
def test_bad_options(arguments, advice):
    assert advice in command("relay", *arguments, "--coil", 0).err
