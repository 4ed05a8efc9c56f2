import asyncio
import logging
import time
import tomllib
from contextlib import asynccontextmanager

import numpy as np
import pytest

from rigwatch.cli import main
from rigwatch.config import Config
from rigwatch.ingest.feed import Message
from rigwatch.mqtt.broker import PASSWORD_VARIABLE, USERNAME_VARIABLE
from rigwatch.mqtt.topics import matches
from rigwatch.pipeline.feed_monitor import FeedMonitor, Now
from rigwatch.serve.service import running_service
from rigwatch.serve.stream_plan import plan_streams
from rigwatch.validation import validated
from tests.support.processes import PATIENCE_S
from tests.support.wire import EPOCH_S


@pytest.fixture(autouse=True)
def _plain_surroundings(monkeypatch, caplog):
    monkeypatch.delenv(USERNAME_VARIABLE, raising=False)
    monkeypatch.delenv(PASSWORD_VARIABLE, raising=False)
    caplog.set_level(logging.INFO, "rigwatch")


class Bench:
    """One stream's real plan, feed, monitor and pipeline, on a clock that the test turns."""

    def __init__(self, folder, **keys):
        config = validated(Config, {"streams": {"rig": keys}}, "test")
        self.plan = plan_streams(config, folder)["rig"]
        self.feed, self.time_s = self.plan.feed, 0.0
        quiet_s = self.feed.merger.quiet_s if self.feed.merger else 0.0
        self.monitor = FeedMonitor(self.plan.pipeline, self.plan.config, self.now, quiet_s)
        self.alarms, self._batches, self._routes = [], [], {}

    @property
    def now(self):
        return Now(self.time_s, EPOCH_S + self.time_s)

    def put(self, topic, payload, retained=False):
        if topic not in self._routes:
            self._routes[topic] = [
                index
                for index, source in enumerate(self.feed.sources)
                if any(matches(wanted, topic) for wanted in source.filters)
            ]
        payload = payload.encode() if isinstance(payload, str) else payload
        for index in self._routes[topic]:
            self.feed.receive(index, Message(topic, payload, retained, *self.now))

    def send(self, topic, payload, at_s=None):
        if at_s is not None:
            self.wait_until(at_s)
        self.put(topic, payload)
        self.score()

    def score(self):
        while batch := self.feed.take(self.time_s):
            if merger := self.feed.merger:
                self.monitor.note_merging(merger.heard_s, merger.wait_s)
            self._batches.append(batch)
            steps = self.monitor.push(*batch, self.now)
            self.alarms += [alarm for step in steps for alarm in step.transitions if alarm.active]

    def wait_until(self, time_s):
        """Tick ten times a second, as the service does."""
        while (tick_s := (int(self.time_s * 10 + 1e-6) + 1) / 10) <= time_s:
            self.time_s = tick_s
            self.score()
            self.feed.check(tick_s)
            self.alarms += [alarm for alarm in self.monitor.tick(self.now) if alarm.active]
        self.time_s = time_s

    @property
    def permits(self):
        return self.monitor.permits(self.now)

    @property
    def raised(self):
        return [alarm.detector for alarm in self.alarms]

    @property
    def times(self):
        return np.concatenate([batch.times for batch in self._batches])

    def column(self, channel):
        values = np.concatenate([batch.values for batch in self._batches])
        return values[:, self.feed.channels.index(channel)]


@pytest.fixture
def bench_of(tmp_path):
    return lambda **keys: Bench(tmp_path, **keys)


def deliver(service, topic, payload):
    """Hand a message to the service as its connection would."""
    service.router.deliver(Message(topic, payload, False, time.monotonic(), time.time()))


@pytest.fixture
def command(capsys):
    """Runs the command line in this process. Returns its status, output and error output."""

    def run(*arguments):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        return (ended.value.code, *capsys.readouterr())

    return run


async def until(condition, what="the condition"):
    deadline_s = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline_s, f"gave up waiting for {what}"
        await asyncio.sleep(0.01)
    return result


@pytest.fixture
def serving(tmp_path):
    """Runs the service in this process, from the text of a config."""

    @asynccontextmanager
    async def run(text, broker=None, ready=True):
        text = f'[broker]\nurl = "{broker.url}"\n{text}' if broker else text
        config = validated(Config, tomllib.loads(text), "test")
        async with running_service(config, tmp_path) as service:
            await until(lambda: service.is_ready or not ready, "the service")
            yield service

    return run
