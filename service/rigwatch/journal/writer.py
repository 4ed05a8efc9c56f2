"""Keeps the journal up to date from a thread, so that a slow or full disk holds nothing up."""

import asyncio
import sqlite3
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path

from rigwatch.alarms.alarm_list import AlarmListState
from rigwatch.journal._runs import Run, RunVerdict
from rigwatch.journal.database import Database, Entry, RunRow
from rigwatch.journal.protection import Stretch
from rigwatch.journal.settings import JournalConfig
from rigwatch.recordings.names import listed
from rigwatch.timetext import DAY_S

_DELIVERED = "delivered"
_HEAD_START_S = 0.02  # for a stop, and to gather the events of one trip in one commit
_RETRY_S = 1.0
_PRUNE_EVERY_S = 60.0
_MOST_PENDING = 50_000
_MOST_AT_ONCE = 1000
_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_AFTER_DAMAGE = "Check that each stream is armed as it should be, and which alarms are shelved"


class Journal:
    def __init__(
        self, path: Path, config: JournalConfig, on_health: Callable[[str | None], None]
    ) -> None:
        """Only a journal from a later release is an error: the rig is watched without one too."""
        self.path = path
        self.config = config
        self.desks: dict[str, AlarmListState] = {}
        self.marks: dict[str, int] = {}
        self.undelivered: list[Entry] = []  # left by the last process
        self.damage: str | None = None
        self.last_seq = 0
        self.lost_events = 0
        self.runs_saved = 0  # how often, so that a page knows when to read them again
        self._on_health = on_health
        self._database: Database | None = None
        self._thread = ThreadPoolExecutor(1, "rigwatch-journal")
        self._pending: deque[Entry] = deque()
        self._changed_desks: dict[str, AlarmListState] = {}
        self._stretches: deque[Stretch] = deque(maxlen=_MOST_PENDING)
        self._runs: dict[int, RunRow] = {}
        self._run_verdicts: dict[int, RunVerdict] = {}
        self._last_run = self._inherited_run = 0
        self._delivered: Entry | None = None
        self._due = asyncio.Event()
        self._is_closing = False
        # Age is counted from here, so that a clock that leaps ahead deletes nothing.
        self._epoch_offset_s = time.time() - time.monotonic()
        self._prune_due_s = 0.0
        self._load()

    @property
    def pending_count(self) -> int:
        return len(self._pending)

    def append(self, entry: Entry) -> None:
        if len(self._pending) < _MOST_PENDING:
            self._pending.append(entry)
        else:
            self.lost_events += 1
        self._due.set()

    def keep_desk(self, stream: str, state: AlarmListState) -> None:
        self.desks[stream] = self._changed_desks[stream] = state
        self._due.set()

    def keep_protection(self, stretches: list[Stretch]) -> None:
        self._stretches += stretches
        self._due.set()

    def new_run_number(self) -> int:
        self._last_run += 1
        return self._last_run

    def keep_run(self, run: Run) -> None:
        self._runs[run.number] = run.number, run.stream, run.updated_at, run.model_dump_json()
        self._due.set()

    def mark_run(self, number: int, verdict: RunVerdict) -> None:
        self._run_verdicts[number] = verdict
        self._due.set()

    def note_delivery(self, entry: Entry) -> None:
        """The broker has this entry and all before it, so a restart need not send them."""
        self._delivered = entry
        self._due.set()

    async def saved(self) -> None:
        """Wait until desks and runs are on disk, but not for a failing disk: that is an alarm."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_RETRY_S):
                while self._changed_desks or self._runs or self._run_verdicts:  # noqa: ASYNC110
                    await asyncio.sleep(_HEAD_START_S / 2)

    async def run(self) -> None:
        """Return after `close`, and one last attempt to save."""
        try:
            while not self._is_closing:
                with suppress(TimeoutError):
                    async with asyncio.timeout(_PRUNE_EVERY_S):
                        await self._due.wait()
                await asyncio.sleep(_HEAD_START_S)
                self._due.clear()
                if not await self._save_all() and not self._is_closing:
                    await asyncio.sleep(_RETRY_S)
                    self._due.set()
            await self._save_all()
        finally:
            self._thread.submit(self._disconnect)
            self._thread.shutdown(wait=False)

    def close(self) -> None:
        self._is_closing = True
        self._due.set()

    async def _save_all(self) -> bool:
        while True:
            entries = list(islice(self._pending, _MOST_AT_ONCE))
            is_last = len(entries) == len(self._pending)
            # These speak of all that was appended, so they go with the last of it.
            desks, marks = (dict(self._changed_desks), dict(self.marks)) if is_last else ({}, {})
            stretches = list(self._stretches)
            try:
                await asyncio.get_running_loop().run_in_executor(
                    self._thread, self._save, entries, desks, marks, self._delivered, stretches
                )
                await self._save_runs()
            except (sqlite3.Error, OSError) as error:
                self._on_health(f"Cannot write {self.path}: {error}")
                return False
            finally:
                while self._pending and self._pending[0].seq:
                    self.last_seq = self._pending.popleft().seq
            for stretch in stretches:
                if self._stretches and self._stretches[0] is stretch:
                    self._stretches.popleft()
            for stream, state in desks.items():
                if self._changed_desks[stream] is state:
                    del self._changed_desks[stream]
            if is_last:
                self._on_health(None)
                return True

    async def _save_runs(self) -> None:
        runs, verdicts = dict(self._runs), dict(self._run_verdicts)
        if not (database := self._database) or not (runs or verdicts or self._inherited_run):
            return

        def save() -> None:
            database.save_runs([*runs.values()], verdicts)
            if self._inherited_run:
                database.end_open_runs(self._inherited_run)

        await asyncio.get_running_loop().run_in_executor(self._thread, save)
        self._runs = {n: row for n, row in self._runs.items() if runs.get(n) is not row}
        self._run_verdicts = {n: v for n, v in self._run_verdicts.items() if verdicts.get(n) != v}
        self._inherited_run, self.runs_saved = 0, self.runs_saved + 1

    def _save(
        self,
        entries: list[Entry],
        desks: dict[str, AlarmListState],
        marks: dict[str, int],
        delivered: Entry | None,
        stretches: list[Stretch],
    ) -> None:
        try:
            if (database := self._database) is None:
                database = self._database = Database(self.path)
                # It may have been locked at the start.
                self._last_run = max(database.last_run_number(), self._last_run)
            database.save(entries, desks, marks)
            if delivered and delivered.seq:
                database.save([], {}, {_DELIVERED: delivered.seq})
            if stretches:
                database.save_protection(stretches)
            if time.monotonic() > self._prune_due_s:
                self._prune_due_s = time.monotonic() + _PRUNE_EVERY_S
                now_s = min(time.time(), time.monotonic() + self._epoch_offset_s)
                database.prune(now_s - self.config.keep_days * DAY_S, self.config.max_events)
        except sqlite3.Error:
            self._disconnect()  # the next attempt starts afresh
            raise

    def _disconnect(self) -> None:
        if self._database:
            self._database.close()
            self._database = None

    def _load(self) -> None:
        has_content = self.path.is_file() and self.path.stat().st_size > 0
        try:
            try:
                self._database = Database(self.path)
                self._read(self._database)
            except sqlite3.OperationalError:  # such as a full disk
                self._disconnect()
                with closing(Database(self.path, is_alone=True)) as database:
                    self._read(database)
        except sqlite3.Error as error:
            self._disconnect()
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT)
            if code & 0xFF in _DAMAGED:
                self._set_aside()
            elif has_content:
                self.damage = f"Cannot read {self.path}: {error}. {_AFTER_DAMAGE}"

    def _read(self, database: Database) -> None:
        self.desks, self.marks = database.desks(), database.marks()
        self.undelivered = list(database.for_alarm_topic(self.marks.pop(_DELIVERED, 0)))
        self.last_seq = database.last_seq()
        self._last_run = self._inherited_run = database.last_run_number()
        # The clock may have been ahead from the start, so the time since the last event is not
        # counted either.
        if (newest_s := database.newest_s()) is not None:
            self._epoch_offset_s = min(self._epoch_offset_s, newest_s - time.monotonic())
        if database.unreadable_desks:
            self.damage = (
                f"The stored alarms of {listed(database.unreadable_desks)} cannot be read. Check "
                "the mode of each, and which alarms are shelved"
            )

    def _set_aside(self) -> None:
        kept = self.path.with_name(f"damaged-{time.time():.0f}-{self.path.name}")
        for suffix in ("-wal", "-shm", ""):
            with suppress(OSError):
                Path(f"{self.path}{suffix}").rename(f"{kept}{suffix}")
        self.desks, self.marks = {}, {}
        self.damage = f"The journal was damaged, and is kept as {kept}. {_AFTER_DAMAGE}"
