"""One process on one MQTT broker: its connections and its streams."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from pathlib import Path
from typing import Any

from rigwatch.alarms.alarm_list import AlarmList, AlarmListState, Attribution
from rigwatch.config import Config
from rigwatch.dispatch.latch_file import LatchFiles
from rigwatch.errors import InputError
from rigwatch.journal._health_book import HealthBook
from rigwatch.mqtt._refusals import RefusedClients
from rigwatch.mqtt.broker import Broker
from rigwatch.recordings.names import listed
from rigwatch.serve._first_feed import LISTEN_S, found_keys, is_ripe
from rigwatch.serve._health_store import HealthStore
from rigwatch.serve._kernels import load_kernels
from rigwatch.serve._run_store import RunStore
from rigwatch.serve.dependencies import StreamDependencies
from rigwatch.serve.own_broker import check_fits_own_broker, own_filters, running_own_broker
from rigwatch.serve.remote import RemoteCommands
from rigwatch.serve.service_base import ServiceBase
from rigwatch.serve.state_folder import claimed_state
from rigwatch.serve.stop_owners import check_stops_are_kept
from rigwatch.serve.stream_plan import StreamPlan, plan_streams, warn_of_streams_that_cannot_stop
from rigwatch.serve.stream_set import StreamSet
from rigwatch.serve.subscriptions import Subscriptions
from rigwatch.timetext import rate_text

log = logging.getLogger(__name__)


class Service(ServiceBase):
    def __init__(
        self,
        config: Config,
        folder: Path,
        reread: Callable[[], Config] | None,
        plans: Mapping[str, StreamPlan],
        broker: Broker,
        refused: RefusedClients | None = None,
    ) -> None:
        super().__init__(config, folder, reread, broker)
        self._refused = refused or RefusedClients()
        self._health = HealthStore(
            HealthBook(self.state), partial(self.set_health, "health-not-saved")
        )
        dependencies = StreamDependencies(
            self.publisher,
            LatchFiles(self.state),
            self._open_alarm_list,
            self.black_boxes,
            self.trip_latency.observe,
            self.background.spawn,
            is_reachable=lambda is_urgent: self.subscriber.is_steady(is_urgent),
            runs=RunStore(self.state),
            run_log=self.run_log,
            health=self._health,
        )
        self._found_keys: dict[str, dict[str, Any]] = {}
        self._guarded = own_filters(config)
        self._remote = RemoteCommands(config.topics.prefix, self, self.publisher)
        self._streams = StreamSet(config, plans, dependencies)
        self.router = self._streams.router
        self.subscriber: Subscriptions = Subscriptions(broker, self.client_id, self.router)
        self._streams.start()
        self._listen()

    @property
    def stream_sets(self) -> Sequence[StreamSet]:
        return (self._streams,)

    @property
    def connections(self) -> Mapping[str, bool]:
        return {"ingest": self.subscriber.connected, "dispatch": self.publisher.connected}

    @property
    def problems(self) -> list[str]:
        problems = [self.subscriber.problem, self.publisher.problem, *self._streams.problems]
        return list(dict.fromkeys(filter(None, problems)))

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with (
            asyncio.TaskGroup() as tasks,
            self._health.saving(tasks),
            self.keeping_house(tasks),
        ):
            listening = tasks.create_task(self.subscriber.run())
            surveying = tasks.create_task(self._survey_feeds())
            try:
                yield
            finally:
                surveying.cancel()
                listening.cancel()
                await asyncio.wait([listening])
                async with self._reloading:
                    await self._streams.finish()

    def _tick_streams(self) -> None:
        is_connected = self.subscriber.connected and self.publisher.connected
        self._streams.tick(is_connected, self.alarming_count)
        self.self_checks.check_refusals(self._refused.problems, time.time())

    async def _adopt(self, config: Config) -> list[str]:
        plans = await asyncio.to_thread(plan_streams, config, self.folder, None, self._found_keys)
        check_fits_own_broker(config, plans)
        if config.broker.needs_logins and (new := own_filters(config) - self._guarded):
            raise InputError(
                f"The embedded broker learns only at its start that no DAQ may write '{min(new)}', "
                "so a new stop topic needs a restart."
            )
        if changed := await self._streams.swap_gently(config, plans):
            self._listen()
            warn_of_streams_that_cannot_stop({n: plans[n] for n in changed if n in plans})
        return changed

    async def _survey_feeds(self) -> None:
        while True:
            await asyncio.sleep(LISTEN_S / 10)
            for name, plan in list(self._streams.plans.items()):
                if plan.overheard and is_ripe(plan.overheard, time.monotonic()):
                    async with self._reloading:
                        await self._survey_feed(name, plan)

    async def _survey_feed(self, name: str, plan: StreamPlan) -> None:
        if self._streams.plans.get(name) is not plan or not (overheard := plan.overheard):
            return
        problem = None
        try:
            stream = self.config.streams[name]
            if keys := await asyncio.to_thread(found_keys, stream, list(overheard.messages)):
                self._found_keys[name] = keys
                await self._adopt(self.config)
                rate, channels = rate_text(keys["rate_hz"]), listed(keys["channels"])
                log.info("%s: the feed is sampled %s, and has %s", name, rate, channels)
            else:
                await asyncio.sleep(LISTEN_S)
        except Exception as error:  # whatever a sender has made of its messages
            self._found_keys.pop(name, None)
            problem = str(error).removesuffix(".")
        if problem or overheard.is_full:
            overheard.clear()
        self.set_health("feed-not-understood", problem, name)

    def _listen(self) -> None:
        listeners = self._streams.stop_listeners
        if self.config.commands.mqtt:
            listeners.append((self._remote.topic, self._remote.receive))
        self.router.set_listeners(listeners, self._streams.permit_listeners)
        self.subscriber.refilter()

    def _open_alarm_list(self, stream: str) -> AlarmList:
        alarm_list = AlarmList(
            stream, self.journal.desks.get(stream, AlarmListState()), self.record
        )
        act = Attribution(time.time(), note="rigwatch was restarted")
        alarm_list.forget_causes(act, spared=self._health.carried(stream))
        return alarm_list


@asynccontextmanager
async def running_service(
    config: Config, folder: Path, reread: Callable[[], Config] | None = None
) -> AsyncIterator[Service]:
    """Run the service without HTTP. Paths in the config are relative to `folder`."""
    load_kernels(folder / config.state.dir)
    plans = plan_streams(config, folder)
    for warning in check_fits_own_broker(config, plans):
        log.warning("%s", warning)
    async with AsyncExitStack() as stack:
        state = stack.enter_context(claimed_state(config, folder))
        advice = (
            "Start with the stream as it was, and reset it. Or, once its rig is safe, delete its "
            f".latch.json in {state.resolve()}."
        )
        check_stops_are_kept(LatchFiles(state).streams(), None, config, plans, advice)
        warn_of_streams_that_cannot_stop(plans)
        refused = RefusedClients()
        if config.broker.url is None:
            broker = await stack.enter_async_context(running_own_broker(config, folder, refused))
        else:
            broker = config.broker.resolve(folder)
        service = Service(config, folder, reread, plans, broker, refused)
        try:
            async with service.running():
                yield service
        except ExceptionGroup as group:
            raise group.exceptions[0] from None
