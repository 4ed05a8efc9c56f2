"""The health book as the running service uses it: written behind, and never in a stream's way."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import TypeVar

from rigwatch.errors import InputError
from rigwatch.journal._health_book import EVER, Changes, HealthBook
from rigwatch.pipeline._carried import Carried
from rigwatch.pipeline._days import Day
from rigwatch.pipeline._replacements import Replacement

log = logging.getLogger(__name__)

RECENT_DAYS = 30
_SAVE_EVERY_S = 1.0

FoundT = TypeVar("FoundT")


class HealthStore:
    def __init__(self, book: HealthBook, report: Callable[[str | None], None]) -> None:
        """`report` is told of a problem with the file, and with None of its end."""
        self.changes = Changes()
        self._book, self._report = book, report
        # These outlast a reload, whose new stream must not wait for the disk.
        self._carried: dict[str, dict[str, Carried]] = {}
        self._recent: dict[str, dict[str, dict[int, Day]]] = {}
        self._disk = asyncio.Lock()

    def carried(self, stream: str) -> dict[str, Carried]:
        if stream not in self._carried:
            self._carried[stream] = self._read(lambda: self._book.carried(stream)) or {}
        return self._carried[stream]

    def carry(self, stream: str, detector: str, state: Carried) -> None:
        self.carried(stream)[detector] = self.changes.carried[stream, detector] = state

    def recent_days(self, stream: str) -> dict[str, dict[int, Day]]:
        """By point. The stream adds to them."""
        if stream not in self._recent:
            found = self._read(lambda: self._book.newest_days(stream, RECENT_DAYS)) or {}
            self._recent[stream] = found
        return self._recent[stream]

    def days(self, stream: str, point: str, first: int, last: int = EVER) -> dict[int, Day]:
        """In order."""
        days = self._read(lambda: self._book.days(stream, point, first, last)) or {}
        days |= self.recent_days(stream).get(point, {})
        return {number: days[number] for number in sorted(days) if first <= number <= last}

    async def all_days(self, stream: str, point: str) -> dict[int, Day]:
        days = await asyncio.to_thread(self._book.days, stream, point)
        return days | self.recent_days(stream).get(point, {})

    def replacements(self, stream: str) -> list[Replacement]:
        return self._read(lambda: self._book.replacements(stream)) or []

    async def add_replacements(self, stream: str, replacements: list[Replacement]) -> None:
        async with self._disk:
            await asyncio.to_thread(self._book.add_replacements, stream, replacements)

    async def remove_replacements(self, stream: str, replacements: list[Replacement]) -> None:
        async with self._disk:
            await asyncio.to_thread(self._book.remove_replacements, stream, replacements)

    @asynccontextmanager
    async def saving(self, tasks: asyncio.TaskGroup) -> AsyncIterator[None]:
        writing = tasks.create_task(self._keep_saving())
        try:
            yield
        finally:
            writing.cancel()
            if problem := await self._save():  # the journal is shut by now
                log.warning("%s", problem)

    async def _keep_saving(self) -> None:
        while True:
            await asyncio.sleep(_SAVE_EVERY_S)
            if self.changes:
                self._report(await asyncio.shield(self._save()))

    async def _save(self) -> str | None:
        """Return the problem, if there is one."""
        async with self._disk:
            changes, self.changes = self.changes, Changes()
            if not changes:
                return None
            try:
                await asyncio.to_thread(self._book.save, changes)
            except InputError as error:
                newer = self.changes
                self.changes = Changes(
                    changes.parts | newer.parts,
                    changes.days | newer.days,
                    changes.carried | newer.carried,
                )
                return str(error)
            return None

    def _read(self, read: Callable[[], FoundT]) -> FoundT | None:
        try:
            return read()
        except InputError as error:
            self._report(str(error))
            return None
