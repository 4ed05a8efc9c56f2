"""`rigwatch worker`: a service whose streams come and go with its partitions."""

import asyncio
import logging
import secrets
import time
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec
from nats.js.errors import KeyNotFoundError

from rigwatch.alarms.alarm_list import Attribution
from rigwatch.cluster.api import ClusterApi, desk_name
from rigwatch.cluster.balancer import PartitionBalancer
from rigwatch.cluster.discovery import AssetDiscovery
from rigwatch.cluster.partition import Farm, Partition
from rigwatch.cluster.planning import cluster_broker, plan_farm
from rigwatch.cluster.record import Record
from rigwatch.config import Config
from rigwatch.dispatch.publisher import Publisher
from rigwatch.errors import InputError, NotFound, Refused
from rigwatch.jetstream.bundles import SharedBundles
from rigwatch.jetstream.lease import Lease
from rigwatch.jetstream.reader import Reader
from rigwatch.jetstream.store import UNAVAILABLE, Store, opened_store, patiently
from rigwatch.jetstream.tasks import end
from rigwatch.journal.database import Entry
from rigwatch.notify.standing import Standing, standing_of
from rigwatch.serve._kernels import load_kernels
from rigwatch.serve.commands import Command
from rigwatch.serve.service_base import ServiceBase, instance_name
from rigwatch.serve.state_folder import claimed_state
from rigwatch.serve.stop_owners import check_stops_are_kept
from rigwatch.serve.stream_plan import changed_tables, warn_of_streams_that_cannot_stop
from rigwatch.serve.stream_set import StreamSet

log = logging.getLogger(__name__)

_DISCOVERY_S = 0.5
_UNOWNED_S = 10.0
_MIRRORED, _RELOAD = "mirrored", "reload"
_MOST_UNSAVED = 10_000


class Worker(ServiceBase):
    def __init__(self, farm: Farm, folder: Path, reread: Callable[[], Config]) -> None:
        config, store = farm.config, farm.store
        self._id = f"{instance_name(config)}_{secrets.token_hex(4)}"
        super().__init__(
            config,
            folder,
            reread,
            farm.broker,
            alarm_list=desk_name(self._id),
            site=store.config.name,
        )
        self._farm = farm
        self._balancer = PartitionBalancer(
            store,
            self._id,
            lambda number, lease: Partition(number, lease, self._farm, self),
            lambda number, problem: self.set_health("partition-failed", problem, str(number)),
        )
        self._api = ClusterApi(store, self._id, self._balancer, self)
        self._reload_revision: int | None = None
        self._is_following = False  # another worker's reload

    @property
    def stream_sets(self) -> Sequence[StreamSet]:
        return [shard.group for p in self._balancer.owned.values() for shard in p.shards]

    @property
    def publishers(self) -> Sequence[Publisher]:
        return [self.publisher, *(p.publisher for p in self._balancer.owned.values())]

    @property
    def connections(self) -> Mapping[str, bool]:
        return {
            "ingest": self._farm.store.client.is_connected,
            "dispatch": self.publisher.connected,
        }

    @property
    def problems(self) -> list[str]:
        problems = [self.publisher.problem]
        if not self._farm.store.client.is_connected:
            problems.append("not connected to NATS")
        problems += [problem for p in self._balancer.owned.values() for problem in p.problems]
        return list(dict.fromkeys(filter(None, problems)))

    @property
    def gauges(self) -> Mapping[str, tuple[str, float]]:
        balancer = self._balancer
        return {
            "partitions_owned": ("By this worker.", len(balancer.owned)),
            "partitions_unowned": ("That no worker has.", len(balancer.unowned)),
            "workers": ("That this one sees, itself among them.", len(balancer.workers)),
        }

    async def overview(self) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        return await self._api.overview()

    async def signals(self, name: str, points: int, channels: list[str]) -> dict[str, Any]:
        return await self._api.signals(name, points, channels)

    async def command(self, name: str, command: Command, origin: str) -> dict[str, Any]:
        return await self._api.command(name, command, origin)

    async def black_box(self, name: str, suffix: str) -> Path | bytes:
        try:
            return await super().black_box(name, suffix)
        except NotFound:
            if elsewhere := await self._api.black_box(name, suffix):
                return elsewhere
            raise

    def standing(self) -> Iterator[Standing]:
        yield from standing_of(self.alarm_list, None, 0.0)
        yield from self._api.standing()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        balancer = self._balancer
        await self._api.calls.listen()
        async with asyncio.TaskGroup() as tasks:
            duties = balancer.run(), balancer.keep_present(), self._survey(), self._mirror_events()
            running = [tasks.create_task(duty) for duty in duties]
            try:
                async with self.keeping_house(tasks):
                    try:
                        yield
                    finally:
                        await balancer.leave()
            finally:
                await end(running)

    def _tick_streams(self) -> None:
        alarming_count = self.alarming_count
        for partition in self._balancer.owned.values():
            partition.tick(alarming_count)
        unowned = [str(n) for n, for_s in self._balancer.unowned.items() if for_s > _UNOWNED_S]
        problem = f"No worker watches partition {', '.join(unowned)}" if unowned else None
        self.set_health("partition-unowned", problem)

    async def _adopt(self, config: Config) -> list[str]:
        farm = self._farm
        shared = SharedBundles(farm.store, self.folder)
        bundles = await shared.fetch(config.model_paths, prefer_own=not self._is_following)
        plans = await asyncio.to_thread(plan_farm, config, self.folder, bundles)
        stopped = [alarm_list.stream for alarm_list, stop, _ in self._api.stored() if stop]
        check_stops_are_kept(stopped, farm.config, config, plans)
        await farm.store.capture(topic for plan in plans.values() for topic in plan.filters)
        if not self._is_following:
            await shared.publish(bundles)
            revision = await patiently(lambda: farm.store.state.put(_RELOAD, self._id.encode()))
            self._reload_revision = revision
        if changed := changed_tables(farm.plans, plans):
            warn_of_streams_that_cannot_stop({n: plans[n] for n in changed if n in plans})
            discovery = AssetDiscovery(farm.store)
            await patiently(lambda: discovery.take(plans))
            self._farm = replace(farm, config=config, plans=plans, discovery=discovery)
            self._balancer.hand_over_all()  # and each is rebuilt by whoever takes it next
        return changed

    async def _survey(self) -> None:
        """Look for new assets, and for a reload on another worker."""
        while True:
            farm = self._farm
            with suppress(*UNAVAILABLE):
                await farm.discovery.take(farm.plans)
            with suppress(*UNAVAILABLE):
                revision = await _reload_revision(farm)
                if self._reload_revision not in (None, revision) and not self.is_reloading:
                    self.background.spawn(self._follow_reload())
                if not self.is_reloading:
                    self._reload_revision = revision
            await asyncio.sleep(_DISCOVERY_S)

    async def _follow_reload(self) -> None:
        self._is_following = True
        try:
            with suppress(Refused):  # it has raised an alarm
                await self.reload(Attribution(time.time(), "another worker"))
        finally:
            self._is_following = False

    async def _mirror_events(self) -> None:
        """Each worker's journal has the events of the whole farm."""
        store, journal = self._farm.store, self.journal
        info = await patiently(lambda: store.js.stream_info(store.events_stream))
        mark = f"{_MIRRORED} {store.config.name} {info.created}"  # a new stream counts from 1 again
        subjects, after_seq = [store.subject("events")], journal.marks.get(mark, 0)
        async with Reader(store, store.events_stream, subjects, after_seq=after_seq) as reader:
            while True:
                for message in await reader.next():
                    entry = msgspec.json.decode(message.payload, type=Entry)
                    entry.seq, entry.is_for_alarm_topic = 0, False  # its partition has sent it
                    journal.append(entry)
                    journal.marks[mark] = message.seq
                while journal.pending_count > _MOST_UNSAVED:  # noqa: ASYNC110
                    await asyncio.sleep(_DISCOVERY_S)


async def _stopped_streams(store: Store) -> list[str]:
    stopped: list[str] = []
    for number in range(store.config.partitions):
        lease = Lease(store, number, "")
        await patiently(lease.look)
        with suppress(InputError):  # whoever takes that partition says so
            stopped += Record.decode(lease.seen.record).stops
    return stopped


async def _reload_revision(farm: Farm) -> int:
    try:
        return (await farm.store.state.get(_RELOAD)).revision or 0
    except KeyNotFoundError:
        return 0


@asynccontextmanager
async def running_worker(
    config: Config, folder: Path, reread: Callable[[], Config]
) -> AsyncIterator[Worker]:
    cluster, broker = cluster_broker(config, folder)
    load_kernels(folder / config.state.dir)
    async with AsyncExitStack() as stack:
        store = await stack.enter_async_context(opened_store(cluster, folder))
        stack.enter_context(claimed_state(config, folder))
        bundles = await SharedBundles(store, folder).fetch(config.model_paths, prefer_own=False)
        plans = await asyncio.to_thread(plan_farm, config, folder, bundles)
        advice = "Start a worker with the stream as it was, reset it, and then reload."
        check_stops_are_kept(await _stopped_streams(store), None, config, plans, advice)
        warn_of_streams_that_cannot_stop(plans)
        await store.capture(topic for plan in plans.values() for topic in plan.filters)
        discovery = AssetDiscovery(store)
        await patiently(lambda: discovery.take(plans))
        worker = Worker(Farm(config, plans, store, discovery, broker), folder, reread)
        try:
            async with worker.running():
                yield worker
        except ExceptionGroup as group:
            raise group.exceptions[0] from None
