"""The bounded state that a decoder keeps from one message to the next."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar

from rigwatch.ingest.decoder import MalformedMessageError
from rigwatch.ingest.formats.limits import MAX_KNOWN_NAMES, MAX_SOURCES, check_name, check_shape
from rigwatch.ingest.formats.texts import TextReader

KeyT = TypeVar("KeyT")
ValueT = TypeVar("ValueT")

_RECENT_MESSAGES = 64
# A name changes hands after this many of its longest pauses, within these bounds.
_HANDOVER_PAUSES = 3
_HANDOVER_S = (1.0, 60.0)


def remembered(memory: dict[KeyT, ValueT], key: KeyT, make: Callable[[], ValueT]) -> ValueT:
    """Return the state kept under `key`. Past MAX_SOURCES, the longest unused is forgotten."""
    value = memory.pop(key, None)
    if value is None:
        value = make()
        if len(memory) >= MAX_SOURCES:
            del memory[next(iter(memory))]
    memory[key] = value
    return value


def check_known_names(count: int) -> None:
    if count > MAX_KNOWN_NAMES:
        raise MalformedMessageError(
            f"The topic declares {count:,} names; the limit is {MAX_KNOWN_NAMES:,}. "
            "Subscribe to less of it.",
            "too_many_channels",
        )


class ChannelNames:
    """Hands out the same tuple for the same names, so that callers can compare by identity."""

    def __init__(self) -> None:
        self._known: dict[tuple[str, ...], tuple[str, ...]] = {}
        self._name_count = 0
        self.texts = TextReader()

    def shared(self, channels: tuple[str, ...]) -> tuple[str, ...]:
        known = self._known.get(channels)
        if known is None:
            check_shape(1, len(channels))
            check_name(max(channels, key=len, default=""))
            self._name_count += len(channels)
            if self._name_count > MAX_KNOWN_NAMES:
                self._known, self._name_count = {}, len(channels)
            known = self._known[channels] = channels
        return known


class SequenceTracker:
    """Follows a sender's message counter."""

    def __init__(self, modulus: int, longest_gap: int) -> None:
        self._modulus = modulus
        self._longest_gap = longest_gap  # a longer jump is a restart
        self._expected: int | None = None
        self._recent: dict[int, int] = {}

    def restart(self) -> None:
        self._expected = None
        self._recent.clear()

    def is_duplicate(self, number: int, payload: bytes) -> bool:
        number %= self._modulus
        return number != self._expected and self._recent.get(number) == hash(payload)

    def count_missed(self, number: int, payload: bytes) -> int:
        """Take the next message, and return how many were lost before it."""
        number %= self._modulus
        missed = 0 if self._expected is None else (number - self._expected) % self._modulus
        self._expected = (number + 1) % self._modulus
        self._recent.pop(number, None)
        self._recent[number] = hash(payload)
        if len(self._recent) > _RECENT_MESSAGES:
            del self._recent[next(iter(self._recent))]
        return missed if missed <= self._longest_gap else 0


@dataclass(slots=True)
class _Claim:
    owner: Hashable
    owner_heard_s: float
    anyone_heard_s: float
    longest_pause_s: float = 0.0


class NameOwners:
    """Keeps two machines' readings of the same name from being woven into one channel."""

    def __init__(self) -> None:
        self._claims: dict[str, _Claim] = {}

    def claim(self, name: str, source: Hashable, arrival_s: float) -> bool:
        """Give a name to the first source that reports it, until that one falls silent."""
        claim = self._claims.get(name)
        if claim is None:
            if len(self._claims) >= MAX_KNOWN_NAMES:
                self._claims.clear()
            self._claims[name] = _Claim(source, arrival_s, arrival_s)
            return True
        if arrival_s - claim.anyone_heard_s > claim.longest_pause_s:
            claim.longest_pause_s = arrival_s - claim.anyone_heard_s
        claim.anyone_heard_s = arrival_s
        if claim.owner != source:
            soonest_s, latest_s = _HANDOVER_S
            wait_s = min(max(_HANDOVER_PAUSES * claim.longest_pause_s, soonest_s), latest_s)
            if abs(arrival_s - claim.owner_heard_s) < wait_s:
                return False
        claim.owner, claim.owner_heard_s = source, arrival_s
        return True

    def release(self, is_gone: Callable[[Any], bool]) -> list[str]:
        """Free the names of the sources that are gone, and return them."""
        names = [name for name, claim in self._claims.items() if is_gone(claim.owner)]
        for name in names:
            del self._claims[name]
        return names
