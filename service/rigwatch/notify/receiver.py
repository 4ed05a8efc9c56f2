"""What webhooks and Alertmanagers share: attempts, back-off, counts and health."""

import asyncio
import random
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, TypeAlias, get_args

from rigwatch.alarms.event import Event
from rigwatch.notify.endpoint import Endpoint, Failure

if TYPE_CHECKING:
    from aiohttp import ClientSession

# "sent" and "failed" count requests. "dropped" counts events that were given up.
Result: TypeAlias = Literal["sent", "failed", "dropped"]
Counts: TypeAlias = Counter[tuple[str, Result]]
OnHealth: TypeAlias = Callable[[str, str | None], None]

FIRST_PAUSE_S = 0.5
LONGEST_PAUSE_S = 30.0
LONGEST_RETRY_AFTER_S = 300.0
FAILURES_BEFORE_ALARM = 3  # in a row, so that a receiver's restart is no alarm


class Receiver(ABC):
    def __init__(self, name: str, endpoint: Endpoint, counts: Counts, on_health: OnHealth) -> None:
        self.name = name
        self.idle = asyncio.Event()  # set while nothing waits to be sent
        self.idle.set()
        self._has_news = asyncio.Event()
        self.endpoint = endpoint
        self._counts = counts
        self._on_health = on_health
        self._failures_in_a_row = 0
        self._is_failing = False
        counts.update({(name, result): 0 for result in get_args(Result)})

    @abstractmethod
    def offer(self, event: Event) -> None:
        """Take an event if it concerns this receiver, without waiting."""

    @abstractmethod
    async def run(self, session: "ClientSession") -> None: ...

    def _note_date(self, its_time_s: float) -> None:  # noqa: B027 - most need no common clock
        """See the time of a reply, by the receiver's clock."""

    def _wake(self) -> None:
        self.idle.clear()
        self._has_news.set()

    async def _attempt(
        self, session: "ClientSession", body: bytes, *, tells_health: bool = True
    ) -> Failure | None:
        failure = await self.endpoint.post(session, body, self._note_date)
        self._counts[self.name, "failed" if failure else "sent"] += 1
        self._failures_in_a_row = self._failures_in_a_row + 1 if failure else 0
        if tells_health:
            if failure is None:
                self._report(None)
            elif not failure.may_pass or self._failures_in_a_row >= FAILURES_BEFORE_ALARM:
                self._report(failure.problem)
        return failure

    def _report(self, problem: str | None) -> None:
        if self._is_failing != (problem is not None):
            self._is_failing = problem is not None
            self._on_health(self.name, problem)

    def _pause_s(self, failure: Failure) -> float:
        doubled_s = min(
            FIRST_PAUSE_S * 2.0 ** min(self._failures_in_a_row - 1, 16), LONGEST_PAUSE_S
        )
        asked_s = min(failure.retry_after_s, LONGEST_RETRY_AFTER_S)
        return max(doubled_s * random.uniform(0.8, 1.0), asked_s)
