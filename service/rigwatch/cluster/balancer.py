"""Takes and gives up partitions, so that each has an owner and each worker about its share."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress

from rigwatch.cluster.partition import Partition
from rigwatch.errors import InputError
from rigwatch.jetstream.lease import Lease, LeaseLost
from rigwatch.jetstream.store import UNAVAILABLE, Store
from rigwatch.jetstream.tasks import end

log = logging.getLogger(__name__)

_LOOKS_PER_LEASE = 10
_ORPHAN_S = 1.0  # after which a free partition is taken even beyond one's share
_STEADY_S = 1.0  # for which the workers must stay the same before any partition is given up
_FAILED_S = 5.0  # before a partition that failed here is tried again


class PartitionBalancer:
    def __init__(
        self,
        store: Store,
        worker: str,
        open_partition: Callable[[int, Lease], Partition],
        on_failure: Callable[[int, str | None], None],
    ) -> None:
        self.leases = [Lease(store, number, worker) for number in range(store.config.partitions)]
        self.owned: dict[int, Partition] = {}
        self.workers = [worker]
        self._store = store
        self._worker = worker
        self._open_partition = open_partition
        self._on_failure = on_failure
        self._tenures: dict[int, asyncio.Task[None]] = {}
        self._free_since_s: dict[int, float] = {}
        self._workers_changed_s = time.monotonic()
        self._is_leaving = False

    @property
    def unowned(self) -> dict[int, float]:
        """For how long each partition without an owner has had none, s."""
        now_s = time.monotonic()
        return {number: now_s - since_s for number, since_s in self._free_since_s.items()}

    async def run(self) -> None:
        while True:
            await asyncio.sleep(self._store.config.lease_s / _LOOKS_PER_LEASE)
            others = [n for n in range(len(self.leases)) if n not in self._tenures]
            answered = await asyncio.gather(*(self._look(number) for number in others))
            self._share_out([n for n, is_seen in zip(others, answered, strict=True) if is_seen])

    async def leave(self) -> None:
        """Hand every partition over, so that nobody has to wait for a lease to expire."""
        self._is_leaving = True
        with suppress(*UNAVAILABLE):
            await self._store.js.purge_stream(self._presence, subject=self._presence_subject)
        self.hand_over_all()
        if self._tenures:
            await asyncio.wait(self._tenures.values(), timeout=self._store.config.lease_s + 3)
        await end(self._tenures.values())

    def hand_over_all(self) -> None:
        for partition in self.owned.values():
            partition.is_leaving.set()

    @property
    def _presence(self) -> str:
        return f"KV_{self._store.config.name}-workers"

    @property
    def _presence_subject(self) -> str:
        return f"$KV.{self._store.config.name}-workers.{self._worker}"

    async def keep_present(self) -> None:
        while not self._is_leaving:
            with suppress(*UNAVAILABLE):
                await self._store.workers.put(self._worker, b"present")
                info = await self._store.js.stream_info(self._presence, subjects_filter=">")
                present = {subject.rpartition(".")[2] for subject in info.state.subjects or ()}
                if (workers := sorted({*present, self._worker})) != self.workers:
                    self.workers, self._workers_changed_s = workers, time.monotonic()
            await asyncio.sleep(self._store.config.lease_s / 5)

    async def _look(self, number: int) -> bool:
        lease, is_seen = self.leases[number], False
        with suppress(*UNAVAILABLE):
            await lease.look()
            is_seen = True
        if lease.owner in (None, self._worker):
            self._free_since_s.setdefault(number, time.monotonic())
        else:
            self._free_since_s.pop(number, None)
        return is_seen

    def _share_out(self, seen: list[int]) -> None:
        whole, rest = divmod(len(self.leases), len(self.workers))
        share, unowned = whole + (self.workers.index(self._worker) < rest), self.unowned
        for number in seen:
            is_wanted = len(self._tenures) < share or unowned.get(number, 0.0) > _ORPHAN_S
            if number in unowned and is_wanted and not self._is_leaving:
                self._tenures[number] = asyncio.create_task(self._hold(number))
        staying = [p for p in self.owned.values() if not p.is_leaving.is_set()]
        if time.monotonic() - self._workers_changed_s > _STEADY_S:
            for partition in staying[share:]:
                partition.is_leaving.set()

    async def _hold(self, number: int) -> None:
        lease = self.leases[number]
        try:
            await lease.claim()
            partition = self.owned[number] = self._open_partition(number, lease)
            self._free_since_s.pop(number, None)
            self._on_failure(number, None)
            log.info("Took over partition %d", number)
            if self._is_leaving:
                partition.is_leaving.set()
            await partition.run()
            log.info("Handed over partition %d", number)
        except (LeaseLost, *UNAVAILABLE):
            if number in self.owned:
                log.warning("Lost the lease of partition %d", number)
        except Exception as error:  # the other partitions go on, and another worker may do better
            if not isinstance(error, InputError):
                log.exception("Partition %d failed", number)
            self._on_failure(number, str(error) or type(error).__name__)
            self.owned.pop(number, None)
            lease.abandon()
            await asyncio.sleep(_FAILED_S)
        finally:
            lease.abandon()
            self.owned.pop(number, None)
            del self._tenures[number]
