"""One real stream called `rig`, from its messages to its stop, in the world of model_world.py."""

import asyncio
import sys
import time
from collections import deque
from contextlib import suppress
from pathlib import Path

import pytest

from rigwatch.alarms.alarm_list import AlarmList, AlarmListState, Attribution
from rigwatch.errors import InputError
from rigwatch.ingest.feed import Message
from rigwatch.serve._run_keeper import RunLog
from rigwatch.serve._run_store import RunStore
from rigwatch.serve.commands import Command, execute
from rigwatch.serve.dependencies import StreamDependencies
from rigwatch.serve.permit_timer import TICK_S
from rigwatch.serve.stream_plan import plan_streams
from rigwatch.serve.stream_set import StreamSet
from tests.support.model_world import PERMIT_TOPIC, STOP_TOPIC, Clock, Disk, Link, Loop


class RunBook(dict):
    """As much of the journal as runs need. It holds them by number."""

    def new_run_number(self):
        return len(self) + 1

    def keep_run(self, run):
        self[run.number] = run.model_copy(deep=True)


class ModelService:
    def __init__(self, config, on_event, on_stop_topic, on_permit, bundles=None):
        self.clock, self.disk, self.link = Clock(), Disk(), Link(on_stop_topic, on_permit)
        self.is_broker_prompt = True
        self.swallows_stops = False  # as MQTT 3.1.1 does with a topic that its rules deny
        self.commands = []  # (verb, task)
        self.sampled_s = self._ticked_s = 0.0
        self.stored_samples = deque(maxlen=40)  # what a cluster would rebuild the stream from
        self._bundles = bundles
        self._on_event = on_event
        self._stored_alarms = AlarmListState().model_dump_json()
        self._runs = RunStore()  # as on a disk, since it outlives a kill
        self.run_book = RunBook()
        self._is_taking_over = False
        self._tasks = []
        self._loop = Loop(self.clock)
        self._patches = pytest.MonkeyPatch()
        for name, module in list(sys.modules.items()):
            if name.startswith("rigwatch.") and vars(module).get("time") is time:
                self._patches.setattr(module, "time", self.clock)
        self.start(config)

    @property
    def stream(self):
        return self.streams.streams["rig"]

    def close(self):
        if self._loop.is_closed():
            return
        try:
            self.kill()
        finally:
            self._loop.close()
            self._patches.undo()

    def do(self, action, *arguments):
        """Call it in the event loop, and let all that follows from it happen."""

        async def step():
            action(*arguments)
            await self._settle()

        self._loop.run_until_complete(step())
        for task in [task for task in self._tasks if task.done()]:
            self._tasks.remove(task)
            with suppress(InputError):
                task.result()

    def start(self, config):
        self._open(config)
        self.do(self.reconnect)

    def take_over(self, config):
        """As a cluster's next owner does, after `kill`."""
        self._is_taking_over = True
        self._open(config)
        self.stream.is_rebuilding = True
        for message in list(self.stored_samples):
            self.do(self.streams.router.deliver, message._replace(steady_s=self.clock.steady_s))
            self.sampled_s = self.clock.steady_s
        self._is_taking_over = False
        self.do(self.stream.resume)
        self.do(self.reconnect)

    def kill(self):
        self.streams.router.close()
        tasks, self._tasks, self.commands = self._tasks, [], []
        self.link.lose_process()
        self.do(lambda: [task.cancel() for task in tasks])

    def reload(self, config):
        def swap():
            self.streams.swap(config, plan_streams(config, Path(), self._bundles))
            self._listen()

        self.do(swap)

    def disconnect(self):
        self.link.drop()
        for is_urgent in (True, False):
            self.streams.router.note_outage(is_urgent=is_urgent)

    def reconnect(self):
        self.link.reconnect()
        if self.link.retained:
            self.deliver(STOP_TOPIC, self.link.retained, retained=True)

    def pass_on(self):
        """The broker takes one message, and sends it back."""
        payload = self.link.take_one()
        if not self.swallows_stops:
            self.publish_on_stop_topic(payload)

    def publish_on_stop_topic(self, payload):
        self.link.retained = payload
        self.deliver(STOP_TOPIC, payload)

    def deliver(self, topic, payload, retained=False):
        message = Message(topic, payload, retained, self.clock.monotonic(), self.clock.time())
        if self.link.connected:
            self.streams.router.deliver(message)
            if not topic.startswith("rigwatch/"):
                self.sampled_s = message.steady_s
                self.stored_samples.append(message)

    def command(self, verb, **fields):
        """Return its task, which may need time to pass."""
        command, stream = Command(command=verb, **fields), self.stream

        def ask():
            self.commands.append(
                (verb, self._spawn(execute(command, "test", stream.alarm_list, stream)))
            )

        self.do(ask)
        return self.commands[-1][1]

    def advance(self, duration_s, messages=()):
        """Let time pass, deliver (topic, payload)s, and tick if that is due."""
        self.clock.steady_s += float(duration_s)
        if messages:
            self.do(lambda: [self.deliver(*message) for message in messages])
        if self.clock.steady_s >= self._ticked_s + TICK_S - 1e-3:
            self._ticked_s = self.clock.steady_s
            self.do(self.streams.tick, self.link.connected)

    def _open(self, config):
        dependencies = StreamDependencies(
            self.link,
            self.disk,
            self._open_alarm_list,
            None,
            lambda _: None,
            self._spawn,
            is_in_charge=lambda: not self._is_taking_over,
            is_reachable=lambda _: self.link.connected,
            runs=self._runs,
            run_log=RunLog(self.run_book, None),
        )
        self.link.lose_process()
        self.streams = StreamSet(config, plan_streams(config, Path(), self._bundles), dependencies)
        self.do(self.streams.start)
        self._listen()

    def _listen(self):
        self.streams.router.set_listeners(
            self.streams.stop_listeners, self.streams.permit_listeners
        )

    async def _settle(self):
        for _ in range(6 if self._tasks else 1):
            await asyncio.sleep(0)
        while not self.streams.router.is_idle:  # noqa: ASYNC110
            await asyncio.sleep(0)
        while self.link.permits:
            self.deliver(PERMIT_TOPIC, self.link.permits.popleft())
        if self.is_broker_prompt and self.link.in_flight:
            self.pass_on()
            await self._settle()

    def _spawn(self, job):
        self._tasks.append(self._loop.create_task(job))
        return self._tasks[-1]

    def _open_alarm_list(self, name):
        alarm_list = AlarmList(
            name, AlarmListState.model_validate_json(self._stored_alarms), self._record
        )
        if not self._is_taking_over:
            alarm_list.forget_causes(Attribution(self.clock.time()))
        return alarm_list

    def _record(self, alarm_list, event):
        self._stored_alarms = alarm_list.state.model_dump_json()
        self._on_event(alarm_list, event)
