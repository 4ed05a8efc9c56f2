import json
import threading

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.outside import program
from tests.support.processes import PATIENCE_S
from tests.support.signals import waves

MARKUP = "<img src=x onerror=alert(1)>"
# Without these, Chromium calls its maker's servers.
_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


class Daq:
    """Publishes known waves in real time, and one more channel whose name is markup."""

    def __init__(self, client):
        self.noise = {"Fx": 0.0, "Fy": 0.0, "My": 0.0, MARKUP: 0.0}  # a test raises one for a fault
        self.offset = dict.fromkeys(self.noise, 0.0)
        self.pause_s = 0.0  # a test sets it to halt the DAQ once, and its clock with it
        self.epoch_s = 0.0  # of its clock
        self.spike = dict.fromkeys(self.noise, 0.0)  # added to one sample
        self._client = client
        self._is_over = threading.Event()
        self._thread = threading.Thread(target=self._publish)
        self._thread.start()

    def close(self):
        self._is_over.set()
        self._thread.join()

    def _publish(self):
        recording = waves(1, duration_s=600)
        columns = {name: recording.column(name) for name in recording.channels}
        columns[MARKUP] = columns["Fx"]
        row, random = 0, np.random.default_rng(0)
        while not self._is_over.wait(0.1 + (paused_s := self.pause_s)):
            self.pause_s -= paused_s
            block = {
                name: (
                    values[row : row + 10] + random.normal(self.offset[name], self.noise[name], 10)
                ).tolist()
                for name, values in columns.items()
            }
            for name in block:
                block[name][5] += (spike := self.spike[name])
                self.spike[name] -= spike
            stamps = {"t": self.epoch_s + row / 100, "dt": 0.01}
            self._client.publish("basin/daq", json.dumps(stamps | block))
            row += 10


@pytest.fixture
def markup():
    return MARKUP


@pytest.fixture
def daq(mosquitto, connect, cleanup):
    daq = Daq(connect(mosquitto.port, "unused"))
    cleanup.callback(daq.close)
    return daq


@pytest.fixture
def start_rig(service_with, mosquitto, waves_model):
    """Starts a service in which a fault of Fy stops the rig, and one of MARKUP raises an alarm."""

    def start(more_config="", max_lag_s=30, stale_after_s=30):
        return service_with(f"""
            [broker]
            url = "{mosquitto.url}"
            [streams.rig]
            topic = "basin/daq"
            black_box = {{ after_s = 1 }}
            stale_after_s = {stale_after_s}  # a busy computer must not blind it
            permit_timeout_s = 20
            max_lag_s = {max_lag_s}
            detectors = [{{ model = '{waves_model}', action = "stop" }}]
            limits = [
                {{ channel = "Fy", min = -4, max = 4, action = "stop" }},
                {{ channel = "{MARKUP}", max = 50 }},
            ]
            {more_config}
        """).start()

    return start


# Not for the session: while Playwright is open its event loop is running, which async tests forbid.
@pytest.fixture(scope="module")
def browser():
    chromium = program("chromium", "chromium")
    expect.set_options(timeout=PATIENCE_S * 1000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=_FLAGS)


@pytest.fixture
def visit(browser):
    """Opens a service's page, and fails the test on a console error or a request elsewhere."""
    context = browser.new_context(viewport={"width": 1440, "height": 900})
    context.set_default_timeout(PATIENCE_S * 1000)
    faults = []

    def open_page(service, prefix="/", tolerated=()):
        """`tolerated` has parts of the lines that Chromium logs for requests meant to fail."""
        root = f"http://127.0.0.1:{service.port}/"
        home = root.removesuffix("/") + prefix

        def check_message(message):
            if message.type == "error" and not any(part in message.text for part in tolerated):
                faults.append(f"{message.text} at {message.location['url']}")

        def check_request(request):
            if not request.url.startswith(home):
                faults.append(f"a request to {request.url}")

        def strip_prefix(route):
            route.fulfill(response=route.fetch(url=route.request.url.replace(home, root)))

        page = context.new_page()
        page.on("console", check_message)
        page.on("pageerror", faults.append)
        page.on("request", check_request)
        if home != root:
            page.route(f"{home}**", strip_prefix)
        page.goto(home)
        return page

    yield open_page
    found = list(faults)
    for page in context.pages:
        page.unroute_all(behavior="ignoreErrors")
    context.close()
    assert not found


@pytest.fixture
def open_file(browser):
    """Opens a report, and fails the test on a console error or on any request."""
    context, faults = browser.new_context(viewport={"width": 1280, "height": 900}), []

    def open_page(path):
        page = context.new_page()
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", faults.append)
        page.on("request", lambda request: request.url == path.as_uri() or faults.append(request))
        page.goto(path.as_uri())
        return page

    yield open_page
    context.close()
    assert not faults
