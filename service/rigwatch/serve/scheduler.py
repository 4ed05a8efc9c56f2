"""Decides whose samples are scored next, so that little ever runs in front of a stop.

| A stream that                  | has its turn                                           |
|--------------------------------|--------------------------------------------------------|
| can stop a rig, and keeps up   | as soon as its message has been read                   |
| can stop a rig, and is behind  | in rotation, with most of each pass of the event loop  |
| only alarms                    | in rotation, with the rest                             |

The sockets are polled between passes. A turn scores what has arrived, and never waits for more.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from rigwatch.ingest.message_queue import MessageQueue

log = logging.getLogger(__name__)

_URGENT_S, _OTHER_S = 0.002, 0.0004  # of a pass, and so of a turn
_UNHURRIED_S = 0.02  # a turn that can hold up no other stream's stop


class Consumer(Protocol):
    def process(self, arrived_s: float) -> None:
        """Take the rows that the feed has ready."""


@dataclass(slots=True)
class _Seat:
    inbox: MessageQueue
    consumer: Consumer
    is_urgent: bool
    due_s: float | None = None  # when its first unscored message arrived; None if not in a queue
    is_open: bool = True


class Scheduler:
    def __init__(self, reply: Callable[[str, bytes], None]) -> None:
        self._reply = reply
        self._seats: dict[MessageQueue, _Seat] = {}
        self._urgent_count = 0
        self._fresh: deque[_Seat] = deque()
        self._behind: deque[_Seat] = deque()
        self._others: deque[_Seat] = deque()
        self._is_pass_due = self._is_hurry_due = False

    @property
    def is_idle(self) -> bool:
        is_decoding = any(inbox.is_decoding for inbox in self._seats)
        return not (self._fresh or self._behind or self._others or is_decoding)

    def add(self, inbox: MessageQueue, consumer: Consumer, *, is_urgent: bool) -> None:
        self._seats[inbox] = _Seat(inbox, consumer, is_urgent)
        self._urgent_count += is_urgent

    def remove(self, inbox: MessageQueue) -> None:
        seat = self._seats.pop(inbox)
        seat.is_open = False
        self._urgent_count -= seat.is_urgent

    def close(self) -> None:
        for inbox in list(self._seats):
            self.remove(inbox)

    def wake(self, inbox: MessageQueue) -> None:
        seat = self._seats.get(inbox)
        if seat is not None and seat.due_s is None:
            seat.due_s = time.monotonic()
            (self._fresh if seat.is_urgent else self._others).append(seat)
            if not self._is_hurry_due:
                self._ask_for_pass()

    def expect_hurry(self) -> None:
        self._is_hurry_due = True

    def hurry(self) -> None:
        """A connection has been read to its end, so urgent streams need not wait for a pass.

        Nor need the others, where there is no stop for them to hold up.
        """
        self._is_hurry_due = False
        if self._urgent_count:
            self._serve(self._fresh, _URGENT_S)
        else:
            self._serve(self._others, _URGENT_S)
        if self._fresh or self._behind or self._others:
            self._ask_for_pass()

    def _ask_for_pass(self) -> None:
        if not self._is_pass_due:
            self._is_pass_due = True
            asyncio.get_running_loop().call_soon(self._pass)

    def _pass(self) -> None:
        self._serve(self._fresh, _URGENT_S)
        self._serve(self._behind, _URGENT_S)
        self._serve(self._others, _OTHER_S if self._urgent_count else _URGENT_S)
        self._is_pass_due = False
        if self._fresh or self._behind or self._others:
            self._ask_for_pass()

    def _serve(self, queue: deque[_Seat], share_s: float) -> None:
        if not queue:
            return
        now_s = time.monotonic()
        until_s = now_s + share_s
        for _ in range(len(queue)):
            seat, started_s = queue.popleft(), now_s
            if not seat.is_open:
                continue
            if queue and queue is self._fresh and seat.inbox.has_backlog:
                self._behind.append(seat)
                continue
            turn_s = share_s if self._urgent_count > seat.is_urgent else _UNHURRIED_S
            self._take_turn(seat, turn_s)
            now_s = time.monotonic()
            is_waiting = seat.inbox.is_waiting
            if is_waiting or now_s - started_s > turn_s:
                seat.inbox.pace(now_s - started_s, turn_s)
            if is_waiting:
                (self._behind if seat.is_urgent else self._others).append(seat)
                self._ask_for_pass()
            else:
                seat.due_s = None
            if now_s > until_s:
                return

    def _take_turn(self, seat: _Seat, turn_s: float) -> None:
        inbox, feed = seat.inbox, seat.inbox.feed
        assert seat.due_s is not None
        try:
            inbox.drain(turn_s / 2)
            if not inbox.is_decoding:
                seat.consumer.process(seat.due_s)
                while feed.replies:
                    self._reply(*feed.replies.pop(0))
        except Exception:  # if it lasts the stream goes stale, and the others go on
            log.exception("%s: a block could not be processed", feed.stream)
