"""Keeps a partition's record: what is written with the lease, and what may then go out."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import msgspec

from rigwatch.alarms.alarm_list import AlarmList
from rigwatch.alarms.event import Event
from rigwatch.cluster.record import Record
from rigwatch.dispatch.publisher import Publisher
from rigwatch.jetstream.lease import Lease, LeaseLost
from rigwatch.jetstream.store import UNAVAILABLE, Store
from rigwatch.journal.database import Entry
from rigwatch.safety.stop import Stop

_RENEWALS_PER_LEASE = 5
_RETRY_S = 0.05
_MOST_UNSENT = 500
_SAVE_S = 5.0


class PartitionStore:
    """It is also the partition's LatchStore."""

    def __init__(
        self,
        store: Store,
        partition: int,
        lease: Lease,
        publisher: Publisher,
        prefix: str,
        tell: Callable[[Event], None],
    ) -> None:
        self.record = Record.decode(lease.seen.record)
        self._store = store
        self._partition = partition
        self._lease = lease
        self._publisher = publisher
        self._prefix = prefix
        self._tell = tell
        self._untold: dict[int, Event] = {}
        self._saved_event = self.record.last_event
        self._handed_over = self.record.last_delivered
        self._changes = self._saved_changes = 0
        self._save_due, self._journal_due = asyncio.Event(), asyncio.Event()
        self._saved = asyncio.Condition()

    @property
    def is_clogged(self) -> bool:
        """Then the samples had better wait in JetStream, since the record's size is limited."""
        return len(self.record.outbox) > _MOST_UNSENT

    def streams(self) -> list[str]:
        return list(self.record.stops)

    def read(self, stream: str) -> Stop | None:
        return self.record.stops[stream][0] if stream in self.record.stops else None

    async def write(self, stream: str, stop: Stop | None) -> None:
        if stop is None:
            self.record.stops.pop(stream, None)
        else:
            self.record.stops[stream] = stop, time.time()
        self.note_change()
        await self.saved()

    def enter(self, alarm_list: AlarmList, event: Event) -> None:
        record, entry = self.record, Entry.of(event)
        entry.seq = record.last_event = record.last_event + 1
        record.outbox.append(entry)
        record.desks[alarm_list.stream] = alarm_list.state
        self._untold[entry.seq] = event
        self.note_change()

    def note_change(self) -> None:
        self._changes += 1
        self._save_due.set()

    async def saved(self) -> None:
        """Wait until JetStream has all that was entered. Raises TimeoutError, an OSError."""
        changes = self._changes
        try:
            async with asyncio.timeout(_SAVE_S), self._saved:
                await self._saved.wait_for(lambda: self._saved_changes >= changes)
        except TimeoutError:
            raise TimeoutError("JetStream has not stored it") from None

    async def keep_saving(self) -> None:
        """Renew the lease with each change, and regularly. It ends only by raising LeaseLost."""
        interval_s = self._store.config.lease_s / _RENEWALS_PER_LEASE
        while self._lease.is_held:
            self._send_saved()
            with suppress(TimeoutError):
                async with asyncio.timeout(interval_s):
                    await self._save_due.wait()
            self._save_due.clear()
            changes, last_event = self._changes, self.record.last_event
            if not self._lease.is_held:
                break
            try:
                await self._lease.renew(self.record.encode())
            except UNAVAILABLE:
                self._save_due.set()
                await asyncio.sleep(_RETRY_S)
                continue
            self._saved_changes, self._saved_event = changes, last_event
            async with self._saved:
                self._saved.notify_all()
        raise LeaseLost

    async def keep_journalling(self) -> None:
        """Pass saved events to the stream that every worker's journal follows."""
        record, store = self.record, self._store
        while await self._journal_due.wait():
            self._journal_due.clear()
            for entry in list(record.outbox):
                if not record.last_journalled < entry.seq <= self._saved_event:
                    continue
                # JetStream drops a second message with one id, such as the last owner's.
                headers = {"Nats-Msg-Id": f"{self._partition}-{entry.seq}-{entry.at_s}"}
                try:
                    await store.js.publish(
                        store.subject("events"), msgspec.json.encode(entry), headers=headers
                    )
                except UNAVAILABLE:
                    break  # the next renewal tries again
                record.last_journalled = entry.seq
                self._trim()

    def _send_saved(self) -> None:
        record = self.record
        for entry in record.outbox:
            if self._handed_over < entry.seq <= self._saved_event:
                self._handed_over = entry.seq
                if event := self._untold.pop(entry.seq, None):
                    self._tell(event)
                if entry.is_for_alarm_topic:
                    self._publisher.send_in_order(
                        f"{self._prefix}/{entry.stream}/alarm",
                        entry.message.encode(),
                        partial(self._note_delivery, entry.seq),
                    )
        if record.outbox:
            self._journal_due.set()
            self._trim()

    def _note_delivery(self, seq: int) -> None:
        self.record.last_delivered = seq
        self._trim()
        self._save_due.set()  # soon, since a next owner would send it again

    def _trim(self) -> None:
        record = self.record
        record.outbox = [
            entry
            for entry in record.outbox
            if entry.seq > min(record.last_journalled, self._handed_over)
            or (entry.is_for_alarm_topic and entry.seq > record.last_delivered)
        ]
