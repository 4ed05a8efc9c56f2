"""What a stream needs from the process that runs it: the service, or a cluster's worker."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any

from rigwatch.alarms.alarm_list import AlarmList
from rigwatch.dispatch.latch import LatchStore
from rigwatch.dispatch.publisher import Publisher
from rigwatch.journal.black_boxes import BlackBoxes

log = logging.getLogger(__name__)

Chore = Coroutine[Any, Any, None]


@dataclass(frozen=True)
class Host:
    publisher: Publisher
    latches: LatchStore
    open_alarm_list: Callable[[str], AlarmList]  # by the stream's name, as it was last stored
    black_boxes: BlackBoxes
    time_trip: Callable[[float], None]  # takes a stop's latency, s
    spawn: Callable[[Chore], None]
    owns: Callable[[str], bool] = lambda _: True  # whether a stream of that name belongs here
    is_in_charge: Callable[[], bool] = lambda: True  # no other process can be
    # Whether messages get through just now, to a stream that can stop a rig or to another.
    is_reachable: Callable[[bool], bool] = lambda _: True


class Chores:
    """Tasks that nobody waits for, until the end."""

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[None]] = set()

    def __len__(self) -> int:
        return len(self._tasks)

    def spawn(self, chore: Chore) -> None:
        task = asyncio.create_task(chore)
        self._tasks.add(task)
        task.add_done_callback(self._ended)

    async def finish(self, patience_s: float) -> None:
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=patience_s)
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _ended(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("A background task failed", exc_info=error)
