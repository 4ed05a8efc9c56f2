"""A DAQ and its link: turns the simulated rig's samples into messages, with a clock and mishaps."""

from typing import NamedTuple

import msgspec
import numpy as np

from rigwatch.simulate.rig import Options, Rig
from tests.support.model_site import RIG_CHANNELS

CLOCKS = ("counted", "jitter", "windows", "stalls", "at-end", "fast", "fast-counted")
# Each with the least and the most size that is tried, and what that size is.
MISHAPS = {
    "outage": (0.03, 1.0, "s of messages are lost"),
    "loss": (0.002, 0.3, "of the messages are lost from then on"),
    "delay": (0.05, 1.5, "s of messages come late, all at once"),
    "lateness": (0.05, 3.0, "s late from then on"),
    "creep": (0.02, 0.5, "s later with each second"),
    "freezing": (0.02, 3.0, "s of repeated values"),
    "missing": (0.02, 3.0, "s without one channel"),
    "clock-back": (0.02, 2.0, "s step of the clock"),
    "clock-ahead": (0.02, 2.0, "s step of the clock"),
    "wrong-rate": (0.02, 0.5, "too fast a clock from then on"),
    "second-sender": (0.01, 2.0, "s behind or ahead"),
}
_WINDOWS_TICK_S = 1 / 64


class Mishap(NamedTuple):
    at_s: float
    kind: str
    size: float = 0.0


class Daq:
    def __init__(self, plan, origin_s):
        self._plan, self._origin_s = plan, origin_s
        self._random = random = np.random.default_rng([plan.seed, 1])
        self._missing = random.choice(RIG_CHANNELS)
        self._other_side = random.choice([-1, 1])
        self._other = Rig(Options(seed=plan.seed + 10**6, rate_hz=plan.rate_hz))
        self._count, self._frozen = 0, None
        self._stalled_until_s = self._arrived_s = 0.0

    def messages(self, times, values):
        """Yield (when it arrives, topic, payload) for one read of the DAQ."""
        random, taken_s = self._random, times.item(-1)
        stamp_s, sent_s = self._stamp(times)
        self._count += len(times)
        columns = dict(zip(RIG_CHANNELS, values.T.tolist(), strict=False))
        frozen, is_lost, due_s = None, False, sent_s + random.exponential(0.001)
        for at_s, kind, size in self._plan.mishaps:
            if (since_s := taken_s - at_s) < 0:
                continue
            match kind:
                case "outage":
                    is_lost |= since_s < size
                case "loss":
                    is_lost |= random.random() < size
                case "delay":
                    due_s = max(due_s, at_s + size)
                case "lateness":
                    due_s += size
                case "creep":
                    due_s += size * since_s
                case "freezing" if since_s < size:
                    frozen = self._frozen or {name: c[0] for name, c in columns.items()}
                    columns = {
                        name: [frozen[name]] * len(times) for name in columns & frozen.keys()
                    }
                case "missing" if since_s < size:
                    columns.pop(self._missing, None)
                case "clock-back" | "clock-ahead":
                    stamp_s += size if kind == "clock-ahead" else -size
                case "wrong-rate":
                    stamp_s += size * since_s
                case "second-sender":
                    ghost = self._other.advance(len(times)).values.T.tolist()
                    ghost_s = times.item(0) + self._other_side * size
                    yield self._message(
                        taken_s + 0.002, ghost_s, dict(zip(RIG_CHANNELS, ghost, strict=False))
                    )
        self._frozen, self._arrived_s = frozen, max(self._arrived_s, due_s)
        if not is_lost:
            yield self._message(self._arrived_s, stamp_s, columns)

    def _message(self, arrival_s, stamp_s, columns):
        stamps = {"t": float(self._origin_s + stamp_s), "dt": 1 / self._plan.rate_hz}
        return float(arrival_s), "daq", msgspec.json.encode(stamps | columns)

    def _stamp(self, times):
        """Return a message's stamp, and when it is sent."""
        random, first_s, last_s = self._random, times.item(0), times.item(-1)
        match self._plan.clock:
            case "stalls":
                if random.random() < 0.5 * (last_s - first_s + 1 / self._plan.rate_hz):
                    until_s = last_s + random.uniform(0.02, 0.15)
                    self._stalled_until_s = max(self._stalled_until_s, until_s)
                sent_s = max(last_s + random.exponential(0.0003), self._stalled_until_s)
                return first_s + sent_s - last_s, sent_s
            case "fast-counted":
                return self._count / self._plan.rate_hz, last_s
            case "jitter":
                return first_s + random.normal(0, 0.002), last_s
            case "windows":
                return last_s // _WINDOWS_TICK_S * _WINDOWS_TICK_S, last_s
            case "at-end":
                return last_s + abs(random.normal(0, 0.001)), last_s
            case "fast":
                return first_s + random.normal(0, 0.0005), last_s
        return first_s, last_s
