"""One stream's queue of messages, with the limits that keep it from starving the others."""

import asyncio
import logging
import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, wait
from itertools import islice

from rigwatch.ingest.feed import MOST_ROWS_AT_ONCE, Feed, Message

log = logging.getLogger(__name__)

MAX_QUEUED_MESSAGES = 100_000
MAX_QUEUED_BYTES = 64 * 2**20
LARGE_MESSAGE_BYTES = 16 * 2**10  # decoded off the event loop
_OUTAGE = -1  # in the queue, in place of a source
_FIRST_ROWS_AT_ONCE = 256
_LEAST_ROWS_AT_ONCE = 32  # with fewer, a turn is hardly shorter
# Of a turn. Where a batch's fixed cost alone fills it, a longer turn must still get more done.
_LEAST_ROWS_PER_S = 40_000


class MessageQueue:
    def __init__(
        self,
        feed: Feed,
        max_messages_per_s: int,
        wake: Callable[["MessageQueue"], None],
        worker: Executor,
        is_reachable: Callable[[], bool] = lambda: True,
    ) -> None:
        """`wake` is called whenever there is something for `drain` to do."""
        self.feed, feed.most_rows = feed, _FIRST_ROWS_AT_ONCE
        self.is_reachable = is_reachable  # whether a message sent now would arrive
        self.is_decoding = False  # in the worker, which has the feed to itself meanwhile
        self.is_gathering = False  # a few messages then wait to be handed over together
        self._max_messages_per_s = max_messages_per_s
        self._wake = wake
        self._worker = worker
        self._queue: deque[tuple[int, Message]] = deque()
        self._bytes = 0
        self._just_decoded = self._is_closing = False
        self._decoding: Future[None] | None = None
        self._second_ends_s = -math.inf
        self._allowance = 0

    def put(self, source: int, message: Message) -> None:
        if message.steady_s >= self._second_ends_s:
            self._second_ends_s, self._allowance = message.steady_s + 1, self._max_messages_per_s
        self._allowance -= 1
        if self._allowance < 0:
            self.feed.tally.count("over_rate", 1, "messages")
            return
        queue = self._queue
        queue.append((source, message))
        self._bytes += len(message.payload)
        while len(queue) > (1 if self._bytes > MAX_QUEUED_BYTES else MAX_QUEUED_MESSAGES):
            self._bytes -= len(queue.popleft()[1].payload)
            self.feed.tally.count("overload", 1, "the oldest waiting messages")
        if not self.is_gathering or self.has_backlog:
            self._wake(self)

    def hand_over_gathered(self) -> None:
        if self._queue:
            self._wake(self)

    def note_outage(self, now_s: float) -> None:
        """Tell the feed, after the messages that came before."""
        self._queue.append((_OUTAGE, Message("", b"", False, now_s, 0.0)))
        self._wake(self)

    def replace_feed(self, feed: Feed) -> None:
        """A stream that was opened ahead of its asset's first message gets its real feed."""
        self.feed, feed.most_rows = feed, _FIRST_ROWS_AT_ONCE
        self._wake(self)

    def close(self) -> None:
        """No more will come. From now on `drain` does all its work before it returns."""
        if self.is_decoding and self._decoding:
            wait([self._decoding])
        self.is_decoding, self._is_closing = False, True

    def give_up(self) -> None:
        """Count what still waits as dropped."""
        if count := len(self._queue) + bool(self.feed.has_more):
            self.feed.tally.count("overload", count, "the messages that still waited at its end")
        self._queue.clear()

    def drain(self, turn_s: float) -> None:
        """Hand messages to the feed, in order, until it has a batch or the time is up."""
        feed, queue = self.feed, self._queue
        just_decoded, self._just_decoded = self._just_decoded, False
        if self.is_decoding or just_decoded or not queue:
            return  # what has been decoded is scored first
        if len(queue[0][1].payload) > LARGE_MESSAGE_BYTES:
            if feed.has_more:
                return
            if self._is_closing:
                feed.receive(*self._pop())
            else:
                self.is_decoding = True
                self._decoding = self._worker.submit(feed.receive, *self._pop())
                asyncio.wrap_future(self._decoding).add_done_callback(self._decoded)
            return
        if feed.merger and feed.has_more:
            return
        until_s = time.monotonic() + turn_s
        while (room := feed.most_rows - feed.rows_waiting) > 0:
            if queue[0][0] == _OUTAGE:
                queue.popleft()
                feed.note_outage()
            elif len(queue) == 1 or not self._hand_over_run(room):
                feed.receive(*self._pop())
            # A large one waits for the next turn, so that what came before it is scored first.
            if not queue or len(queue[0][1].payload) > LARGE_MESSAGE_BYTES:
                return
            if time.monotonic() > until_s:
                return

    def pace(self, took_s: float, turn_s: float) -> None:
        """Size the next batch by how long this turn took, against how long a turn may take."""
        if took_s > turn_s or self.is_waiting:
            rows = self.feed.most_rows * min(max(turn_s / max(took_s, 1e-6), 0.25), 2)
            least = max(_LEAST_ROWS_AT_ONCE, round(turn_s * _LEAST_ROWS_PER_S))
            self.feed.most_rows = min(max(int(rows), least), MOST_ROWS_AT_ONCE)

    @property
    def is_waiting(self) -> bool:
        """Whether it needs another turn."""
        return not self.is_decoding and (bool(self._queue) or self.feed.has_more)

    @property
    def has_backlog(self) -> bool:
        return len(self._queue) > _LEAST_ROWS_AT_ONCE or self._bytes > LARGE_MESSAGE_BYTES

    def _hand_over_run(self, most: int) -> bool:
        source, first = self._queue[0]
        taken = self.feed.receive_run(source, first, self._run(source, first.topic, most))
        pop = self._queue.popleft
        self._bytes -= sum([len(pop()[1].payload) for _ in range(taken)])
        return taken > 0

    def _run(self, source: int, topic: str, most: int) -> Iterator[bytes]:
        """The payloads at the head of the queue that are live, small and of one topic."""
        for its_source, (its_topic, payload, retained, _, _) in islice(self._queue, most):
            is_alike = its_source == source and its_topic == topic
            if not is_alike or retained or len(payload) > LARGE_MESSAGE_BYTES:
                return
            yield payload

    def _pop(self) -> tuple[int, Message]:
        item = self._queue.popleft()
        self._bytes -= len(item[1].payload)
        return item

    def _decoded(self, decoding: "asyncio.Future[None]") -> None:
        self.is_decoding, self._just_decoded = False, True
        if not decoding.cancelled() and (error := decoding.exception()):
            log.error("%s: a message could not be decoded", self.feed.stream, exc_info=error)
        self._wake(self)
