"""The whole farm as any worker shows it. What a worker does not own, it asks the owner for."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from rigwatch.alarms.alarm_list import AlarmList
from rigwatch.cluster.balancer import PartitionBalancer
from rigwatch.cluster.calls import Calls
from rigwatch.cluster.partition import Partition
from rigwatch.cluster.record import Record, partition_of
from rigwatch.errors import InputError, NotFound, Refused, suggest
from rigwatch.jetstream.store import Store
from rigwatch.notify.standing import Standing, standing_of
from rigwatch.safety.stop import Stop
from rigwatch.serve.commands import Command, execute
from rigwatch.serve.live_stream import LiveStream
from rigwatch.serve.service_base import ServiceBase
from rigwatch.serve.views import overview_of, point_views, signals_view, unwatched_view

_VIEW_S, _COMMAND_S = 1.0, 15.0
_CHUNK_BYTES = 256 * 2**10  # well below NATS's limit on a message


def desk_name(worker: str) -> str:
    """Of a worker's own alarms. Its id is its name and a number for this process."""
    return f"_worker-{worker.rpartition('_')[0]}"


class ClusterApi:
    def __init__(
        self, store: Store, worker: str, balancer: PartitionBalancer, service: ServiceBase
    ) -> None:
        methods: dict[str, Callable[..., Awaitable[Any]]] = {
            "overview": self._own_overview,
            "signals": self._own_signals,
            "command": self._own_command,
            "black-box": self._own_chunk,
        }
        self.calls = Calls(store, worker, methods, service.background)
        self._balancer = balancer
        self._service = service
        self._decoded = lru_cache(len(balancer.leases))(Record.decode)

    async def overview(self) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        balancer = self._balancer
        workers = {*balancer.workers, *filter(None, (lease.owner for lease in balancer.leases))}
        answers = await asyncio.gather(
            *(self.calls.call(worker, _VIEW_S, "overview") for worker in workers),
            return_exceptions=True,
        )
        views: dict[str, Any] = {}
        points: list[dict[str, Any]] = []
        for answer in answers:
            if not isinstance(answer, BaseException):
                points += [point for point in answer[1] if point["stream"] not in views]
                views = answer[0] | views
        for alarm_list, stop, _ in self.stored():
            if alarm_list.stream not in views:
                views[alarm_list.stream] = unwatched_view(alarm_list, stop) | {"worker": None}
                points += point_views(alarm_list)
        return dict(sorted(views.items())), points

    async def signals(self, name: str, points: int, channels: list[str]) -> dict[str, Any]:
        plot: dict[str, Any] = await self._ask_owner(name, _VIEW_S, "signals", points, channels)
        return plot

    async def command(self, name: str, command: Command, origin: str) -> dict[str, Any]:
        fields = command.model_dump()
        answer: dict[str, Any] = await self._ask_owner(name, _COMMAND_S, "command", fields, origin)
        return answer

    async def black_box(self, name: str, suffix: str) -> bytes | None:
        """It is on the disk of the worker that owned the stream at the time."""
        for worker in self._balancer.workers:
            with suppress(InputError):
                whole = bytearray()
                while chunk := await self.calls.call(
                    worker, _VIEW_S, "black-box", name, suffix, len(whole)
                ):
                    whole += chunk
                return bytes(whole)
        return None

    def standing(self) -> Iterator[Standing]:
        """Every worker tells Alertmanager of the whole farm, so a takeover resolves nothing."""
        for alarm_list, stop, since_s in self.stored():
            yield from standing_of(alarm_list, stop, since_s)

    def stored(self) -> Iterator[tuple[AlarmList, Stop | None, float]]:
        """Each stream as its partition's record has it, with its stop and that stop's time."""
        tables = self._service.config.streams
        patterns = tuple(f"{table}-" for table in tables)
        for lease in self._balancer.leases:
            with suppress(InputError):
                record = self._decoded(lease.seen.record)
                for stream, state in record.desks.items():
                    stop, since_s = record.stops.get(stream, (None, 0.0))
                    # A record keeps a removed table's streams, in case another worker has it yet.
                    if stop or stream in tables or stream.startswith(patterns):
                        yield AlarmList(stream, state, lambda *_: None), stop, since_s

    async def _ask_owner(self, name: str, timeout_s: float, method: str, *arguments: object) -> Any:
        balancer = self._balancer
        owner = next((worker for worker in balancer.workers if desk_name(worker) == name), None)
        owner = owner or balancer.leases[partition_of(name, len(balancer.leases))].owner
        try:
            if owner is None:
                raise NotFound
            return await self.calls.call(owner, timeout_s, method, name, *arguments)
        except NotFound as error:
            if str(error):
                raise
        names = list((await self.overview())[0])
        if name in names:
            raise Refused(f"No worker has '{name}' just now. Try again in a few seconds.")
        raise NotFound(f"There is no stream '{name}'. {suggest(name, names)}")

    def _own_stream(self, name: str) -> tuple[Partition, LiveStream]:
        """Raise NotFound with no words: the caller knows better what there is."""
        partition = self._balancer.owned.get(partition_of(name, len(self._balancer.leases)))
        stream = self._service.streams.get(name)
        if partition is None or stream is None or not partition.is_in_charge:
            raise NotFound
        return partition, stream

    async def _own_overview(self) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        service = self._service
        shards = [s for p in self._balancer.owned.values() if p.is_in_charge for s in p.shards]
        streams = {name: s for shard in shards for name, s in shard.group.streams.items()}
        views, points = await overview_of(streams, service.alarm_list)
        return {name: view | {"worker": service.instance} for name, view in views.items()}, points

    async def _own_signals(self, name: str, points: int, channels: list[str]) -> dict[str, Any]:
        return await signals_view(self._own_stream(name)[1], points, channels)

    async def _own_command(self, name: str, fields: dict[str, Any], origin: str) -> dict[str, Any]:
        command, journal = Command.model_validate(fields), self._service.journal
        if name == self._service.alarm_list.stream:
            return await execute(command, origin, self._service.alarm_list, None, journal)
        partition, stream = self._own_stream(name)
        answer = await execute(command, origin, stream.alarm_list, stream, journal)
        try:
            await partition.saved()
        except OSError:
            raise Refused(
                "The cluster could not store this command, so it may be lost. Check the state of "
                f"'{name}', and repeat the command if need be."
            ) from None
        return answer

    async def _own_chunk(self, name: str, suffix: str, offset: int) -> bytes:
        path = await asyncio.to_thread(self._service.black_boxes.find, name, suffix)
        if path is None:
            raise NotFound
        return await asyncio.to_thread(_chunk, path, offset)


def _chunk(path: Path, offset: int) -> bytes:
    with path.open("rb") as file:
        file.seek(offset)
        return file.read(_CHUNK_BYTES)
