"""How long each stream was protected, and why not for the rest."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

# Any other state is the name of a refusal.
PROTECTED, WATCHED, SHADOW = "protected", "watched", "shadow"
BETWEEN_RUNS = "between-runs"
UNDECIDED = ""  # a silence in a run. It was the run's end, unless samples come again soon
_SOONEST_S, _LATEST_S = 1.0, 30.0  # between two records, with a change and without
LONGEST_TICK_S = 1.0  # a process that was held up for longer protected nothing meanwhile


class Stretch(NamedTuple):
    """A stream spent `seconds` in a state between two epoch times."""

    stream: str
    state: str
    since_s: float
    until_s: float
    seconds: float


class ProtectionTally:
    """A steady stream needs one record, which grows. One that flickers needs few."""

    def __init__(self, steady_s: float) -> None:
        self._since_s = self._ticked_s = steady_s
        self._seconds: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        self._states: dict[str, str] = {}
        self._open: dict[str, Stretch] = {}
        self._undecided_s: dict[str, float] = {}
        self._has_changed = False

    def add(self, states: Iterable[tuple[str, str]], steady_s: float) -> bool:
        """Count the time since the last call. Return whether it is time to `take`."""
        step_s, self._ticked_s = steady_s - self._ticked_s, steady_s
        for stream, state in states if step_s <= LONGEST_TICK_S else ():
            if state == UNDECIDED:
                self._undecided_s[stream] = self._undecided_s.get(stream, 0.0) + step_s
                continue
            if self._undecided_s and (silent_s := self._undecided_s.pop(stream, 0.0)):
                self._seconds[stream][state if state == BETWEEN_RUNS else "stale"] += silent_s
            self._seconds[stream][state] += step_s
            if self._states.get(stream) != state:
                self._states[stream], self._has_changed = state, True
        return steady_s - self._since_s >= (_SOONEST_S if self._has_changed else _LATEST_S)

    def take(self, epoch_s: float) -> list[Stretch]:
        """A record with the stream, state and start of an earlier one replaces it."""
        since_s, stretches, still_open = epoch_s - (self._ticked_s - self._since_s), [], {}
        for stream, seconds in self._seconds.items():
            own = [Stretch(stream, state, since_s, epoch_s, s) for state, s in seconds.items()]
            if len(own) == 1 and epoch_s - since_s - own[0].seconds < LONGEST_TICK_S:
                last = self._open.get(stream)
                if last and last.state == own[0].state and abs(last.until_s - since_s) < _SOONEST_S:
                    own = [last._replace(until_s=epoch_s, seconds=last.seconds + own[0].seconds)]
                still_open[stream] = own[0]
            stretches += own
        self._seconds.clear()
        self._since_s, self._open, self._has_changed = self._ticked_s, still_open, False
        return stretches
