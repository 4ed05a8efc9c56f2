"""What a stream's samples have shown, queued to be decided on and then announced, in order.

An item leaves the queue only once it is decided, so that an error on the way loses no stop.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from rigwatch.pipeline.stream import Step
from rigwatch.safety.facts import Effect


@dataclass(slots=True)
class News:
    step: Step | None  # None for a stop that went out while its step was still being scored
    effects: list[Effect] = field(default_factory=list)


class NewsQueue:
    def __init__(self) -> None:
        self._queue: deque[News] = deque()
        self.is_waiting = False  # whether there may be any

    def add_steps(self, steps: Iterable[Step]) -> None:
        self._queue += map(News, steps)
        self.is_waiting = True

    def add_decided(self, effects: list[Effect]) -> None:
        if effects:
            self._queue.append(News(None, effects))
            self.is_waiting = True

    def decided(self, decide: Callable[[Step], list[Effect]]) -> Iterator[News]:
        """The caller announces each before the next is decided, which may change the mode."""
        queue = self._queue
        while queue:
            news = queue[0]
            if news.step:
                news.effects += decide(news.step)
            queue.popleft()
            # A stop is announced after the alarm that caused it, unless an error has lost that.
            if news.step is None and (owner := self._showing(news.effects[0])):
                owner.effects += news.effects
            else:
                yield news
        self.is_waiting = False

    def _showing(self, effect: Effect) -> News | None:
        return next((n for n in self._queue if n.step and effect.cause in n.step.transitions), None)
