"""What a rigwatch process has besides its streams, be it the service or a cluster's worker."""

import asyncio
import re
import secrets
import socket
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial
from pathlib import Path
from typing import Any

from prometheus_client import Histogram

from rigwatch._setups import keep_choice, setup_in_use, with_setup
from rigwatch.alarms.alarm_list import AlarmList, AlarmListState, Attribution
from rigwatch.alarms.event import SERVICE, Event
from rigwatch.config import Config
from rigwatch.dispatch.publisher import Publisher
from rigwatch.errors import InputError, NotFound, Refused, suggest
from rigwatch.journal._run_files import RunFiles
from rigwatch.journal.black_boxes import FOLDER as BLACK_BOXES
from rigwatch.journal.black_boxes import BlackBoxes
from rigwatch.journal.database import FILE_NAME, Entry, read_runs
from rigwatch.journal.protection import ProtectionTally
from rigwatch.journal.writer import Journal
from rigwatch.mqtt.broker import Broker
from rigwatch.mqtt.heartbeat import Beats
from rigwatch.notify.standing import Standing, standing_of
from rigwatch.serve._run_keeper import RunLog
from rigwatch.serve.background import BackgroundTasks
from rigwatch.serve.commands import Command, execute
from rigwatch.serve.event_forwarder import EventForwarder
from rigwatch.serve.live_stream import LiveStream, now
from rigwatch.serve.permit_timer import TICK_S
from rigwatch.serve.self_checks import SelfChecks
from rigwatch.serve.state_folder import prepared_state
from rigwatch.serve.stream_set import StreamSet
from rigwatch.serve.views import overview_of, signals_view

_SHUTDOWN_S = 3.0
_FIXED_TABLES = ("broker", "http", "state", "topics", "commands", "cluster")
_LASTING_VERBS = ("arm", "shadow", "disarm", "shelve", "unshelve", "out-of-service", "in-service")
_LATENCY_BUCKETS_S = (0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1, 5)


class ServiceBase(ABC):
    def __init__(
        self,
        config: Config,
        folder: Path,
        reread: Callable[[], Config] | None,
        broker: Broker,
        *,
        alarm_list: str = SERVICE,
        site: str | None = None,
    ) -> None:
        """`alarm_list` names its own alarms, and `site` its notifications, if not its instance."""
        self.config = config
        self.folder = folder
        self.broker = broker
        self.state = prepared_state(config, folder)
        self.instance = instance_name(config)
        # The embedded broker is ours alone, and would keep each id that a power cut leaves behind.
        unique = "rigwatch" if broker.is_embedded else f"rigwatch-{secrets.token_hex(4)}"
        self.client_id = config.broker.client_id or unique
        status_topic = f"{config.topics.prefix}/_status/{self.instance}"
        self.publisher = Publisher(broker, f"{self.client_id}-out", status_topic)
        self.background = BackgroundTasks()
        self.forwarder = EventForwarder(
            config,
            folder,
            site or self.instance,
            self.standing,
            lambda receiver, problem: self.set_health("notification-failed", problem, receiver),
        )
        self.journal = Journal(
            self.state / FILE_NAME, config.journal, partial(self.set_health, "journal-not-saved")
        )
        self.black_boxes = BlackBoxes(
            self.state / BLACK_BOXES,
            config.black_box,
            partial(self.set_health, "black-box-not-saved"),
        )
        self.run_log = RunLog(
            self.journal,
            RunFiles(
                self.state,
                lambda: {r.file or "" for r in read_runs(self.journal.path) if r.verdict},
                partial(self.set_health, "run-not-saved"),
            ),
        )
        self.alarm_list = AlarmList(
            alarm_list, self.journal.desks.get(alarm_list, AlarmListState()), self.record
        )
        self.self_checks = SelfChecks(self.alarm_list, now())
        self.trip_latency = Histogram(
            "rigwatch_trip_latency_seconds",
            "From a faulty message's arrival to the stop's acknowledgement.",
            buckets=_LATENCY_BUCKETS_S,
            registry=None,
        )
        self.last_reload_succeeded, self.reloaded_at_s = True, time.time()
        self._reread = reread
        self._protection = ProtectionTally(time.monotonic())
        self._reloading = asyncio.Lock()
        for entry in self.journal.undelivered:
            self._send(entry)
        self.journal.undelivered.clear()

    @property
    @abstractmethod
    def stream_sets(self) -> Sequence[StreamSet]:
        """Those that this process runs."""

    @property
    @abstractmethod
    def connections(self) -> Mapping[str, bool]:
        """Whether each is up, by name."""

    @property
    @abstractmethod
    def problems(self) -> list[str]:
        """Why it is not ready."""

    @abstractmethod
    def _tick_streams(self) -> None: ...

    @abstractmethod
    async def _adopt(self, config: Config) -> list[str]:
        """Run the streams of a new config, and return those that changed. Or change nothing."""

    @property
    def is_ready(self) -> bool:
        return not self.problems

    @property
    def is_reloading(self) -> bool:
        return self._reloading.locked()

    @property
    def publishers(self) -> Sequence[Publisher]:
        return (self.publisher,)

    @property
    def gauges(self) -> Mapping[str, tuple[str, float]]:
        """Metrics that only its kind of service has, each with its meaning."""
        return {}

    @property
    def streams(self) -> Mapping[str, LiveStream]:
        return {name: s for group in self.stream_sets for name, s in group.streams.items()}

    @property
    def alarming_count(self) -> int:
        """Of the streams that cannot stop a rig."""
        return sum(not s.can_stop for group in self.stream_sets for s in group.streams.values())

    def unchanging(self) -> AbstractAsyncContextManager[None]:
        """Within it, no reload replaces a stream."""
        return self._reloading

    def stream(self, name: str) -> LiveStream:
        streams = self.streams
        if name not in streams:
            raise NotFound(f"There is no stream '{name}'. {suggest(name, streams)}")
        return streams[name]

    async def overview(self) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """Return each stream's view, and every point that is not normal."""
        return await overview_of(self.streams, self.alarm_list)

    async def signals(self, name: str, points: int, channels: list[str]) -> dict[str, Any]:
        return await signals_view(self.stream(name), points, channels)

    async def black_box(self, name: str, suffix: str) -> Path | bytes:
        if path := await asyncio.to_thread(self.black_boxes.find, name, suffix):
            return path
        raise NotFound(f"The black box '{name}' is not written yet, or was deleted to save space.")

    async def command(self, name: str, command: Command, origin: str) -> dict[str, Any]:
        stream = None if name == SERVICE else self.stream(name)
        answer = await execute(
            command, origin, stream.alarm_list if stream else self.alarm_list, stream, self.journal
        )
        if command.command in _LASTING_VERBS or command.verdict:
            await self.journal.saved()  # or a kill could undo an `arm` that was answered
        return answer

    async def reload(self, act: Attribution) -> dict[str, Any]:
        """Do all that can fail, then swap."""
        async with self._reloading:
            try:
                changed = await self._reload()
            except Exception as error:  # whatever is wrong with the new files, the old ones run on
                self.last_reload_succeeded = False
                self.alarm_list.note(
                    "refused", Attribution(time.time(), act.by, f"reload: {error}")
                )
                self.set_health("reload-failed", None)  # so that it tells of this attempt
                self.set_health("reload-failed", str(error))
                raise Refused(f"The running config is kept. {error}") from None
        self.last_reload_succeeded, self.reloaded_at_s = True, time.time()
        self.set_health("reload-failed", None)
        summary = f"Changed: {', '.join(changed)}." if changed else "No stream has changed."
        self.alarm_list.note(
            "reloaded", Attribution(time.time(), act.by, f"{summary} {act.note}".strip())
        )
        return {"changed": changed, "message": f"Reloaded. {summary}"}

    async def use_setup(self, name: str, setup: str, act: Attribution) -> dict[str, Any]:
        """It reloads too, since `learn` may only just have added the set-up to the config."""
        async with self._reloading:
            config = await asyncio.to_thread(self._reread) if self._reread else self.config
            with_setup(config.streams[config.choose_stream(name)], setup)
            if config.cluster:
                raise Refused("A cluster cannot switch set-ups. Change the config's detectors.")
            streams = [s for group in self.stream_sets for s in group.streams_of(name)]
            for keeper in (stream.runs for stream in streams if stream.runs):
                keeper.catch_up()
                if keeper.open:
                    raise Refused(
                        f"A run is under way on '{name}', and new models would have to warm up in "
                        "the middle of it. Wait for its end, or disarm the stream first."
                    )
            before = await asyncio.to_thread(setup_in_use, self.config, self.folder, name)
            await asyncio.to_thread(keep_choice, config, self.folder, name, setup)
            try:
                await self._reload()
            except Exception as error:  # as for any reload
                await asyncio.to_thread(keep_choice, config, self.folder, name, before)
                raise Refused(f"'{name}' stays with the set-up '{before}'. {error}") from None
        note = f"From '{before}' to '{setup}'. {act.note}".strip()
        for stream in streams:
            stream.alarm_list.note("setup-changed", Attribution(time.time(), act.by, note))
        message = (
            f"'{name}' now uses the set-up '{setup}'. Its mode, stop and limits are as before."
        )
        return {"stream": name, "setup": setup, "message": message}

    def standing(self) -> Iterator[Standing]:
        yield from standing_of(self.alarm_list, None, 0.0)
        for stream in self.streams.values():
            yield from standing_of(stream.alarm_list, stream.delivery.stop, stream.delivery.since_s)

    def record(self, alarm_list: AlarmList, event: Event) -> None:
        """Store an event, and see that it goes out."""
        entry = Entry.of(event)
        self.journal.append(entry)
        self.journal.keep_desk(alarm_list.stream, alarm_list.state)
        if entry.is_for_alarm_topic:
            self._send(entry)
        self.forwarder.tell(event)

    def set_health(self, name: str, problem: str | None, subject: str = "") -> None:
        self.alarm_list.set_health(name, problem, time.time(), subject)

    @asynccontextmanager
    async def keeping_house(self, tasks: asyncio.TaskGroup) -> AsyncIterator[None]:
        """Run all but the streams' input, and at the end let it finish."""
        publishing = tasks.create_task(self.publisher.run())
        writing, ticking = tasks.create_task(self.journal.run()), tasks.create_task(self._tick())
        self.forwarder.start()
        self.alarm_list.forget_causes(Attribution(time.time(), note="rigwatch was restarted"))
        self.alarm_list.note("started", Attribution(time.time()))
        if self.journal.damage:
            self.set_health("journal-damaged", self.journal.damage)
            self.set_health("journal-damaged", None)  # it stays listed until acknowledged
        try:
            yield
        finally:
            ticking.cancel()
            self.journal.keep_protection(self._protection.take(time.time()))
            self.black_boxes.is_hurried = True
            for group in self.stream_sets:
                group.close()
            await self.background.finish(_SHUTDOWN_S)
            self.black_boxes.close()
            await self.run_log.files.close(_SHUTDOWN_S)
            self.alarm_list.note("shut-down", Attribution(time.time()))
            await asyncio.gather(self.forwarder.close(), self.publisher.close())
            publishing.cancel()
            self.journal.close()
            await asyncio.wait([writing], timeout=_SHUTDOWN_S)
            writing.cancel()

    async def _tick(self) -> None:
        beats = Beats(TICK_S)
        while True:
            await asyncio.sleep(beats.next_in_s())
            if step_s := self.self_checks.tick(now()):
                for alarm_list in (
                    self.alarm_list,
                    *(stream.alarm_list for stream in self.streams.values()),
                ):
                    alarm_list.shift_shelves(step_s)
                    if alarm_list.points:
                        self.journal.keep_desk(alarm_list.stream, alarm_list.state)
            self.self_checks.check_connections(self.connections, now())
            self.alarm_list.expire_shelves(time.time())
            self._tick_streams()
            states = ((name, stream.protection) for name, stream in self.streams.items())
            if self._protection.add(states, time.monotonic()):
                self.journal.keep_protection(self._protection.take(time.time()))

    async def _reload(self) -> list[str]:
        old = self.config  # if it was given as options, only its bundles can have changed
        config = await asyncio.to_thread(self._reread) if self._reread else old
        before, after = (table.model_dump(include=set(_FIXED_TABLES)) for table in (old, config))
        if fixed := next((table for table in _FIXED_TABLES if before[table] != after[table]), None):
            raise InputError(f"A change to [{fixed}] needs a restart.")
        notifier = await asyncio.to_thread(self.forwarder.prepare, config)
        changed = await self._adopt(config)

        self.config, self.journal.config = config, config.journal
        self.black_boxes.config = config.black_box
        await self.forwarder.swap(config, notifier)
        return changed

    def _send(self, entry: Entry) -> None:
        self.publisher.send_in_order(
            f"{self.config.topics.prefix}/{entry.stream}/alarm",
            entry.message.encode(),
            partial(self.journal.note_delivery, entry),
        )


def instance_name(config: Config) -> str:
    return config.topics.instance or re.sub(r"[^A-Za-z0-9_-]", "-", socket.gethostname())
