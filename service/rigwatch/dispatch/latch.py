"""A stream's stop on the wire and in a store."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import msgspec
from pydantic import ValidationError

from rigwatch.safety.stop import Stop

_MOST_PAYLOAD_BYTES = 16 * 2**10  # far more than any stop needs, and quick to parse


class LatchStore(Protocol):
    """Where stops outlive the process."""

    def streams(self) -> list[str]:
        """Those that are stopped."""

    def read(self, stream: str) -> Stop | None: ...

    async def write(self, stream: str, stop: Stop | None) -> None:
        """Raises OSError."""


@dataclass(frozen=True)
class StopTopic:
    topic: str
    stop_payload: str | None = None  # default: JSON
    clear_payload: str | None = None

    def encode(self, stop: Stop | None) -> bytes:
        if stop is None:
            return (self.clear_payload or '{"stop":false}').encode()
        return (self.stop_payload or stop.model_dump_json()).encode()

    def decode(self, payload: bytes, *, retained: bool = True) -> Stop | None:
        """Return the stop that a message on this topic stands for, if it is one."""
        origin = "retained" if retained else "another-client"
        unexplained = Stop(id=origin, detector=origin)
        if self.stop_payload is not None:
            return unexplained if payload == self.stop_payload.encode() else None
        if len(payload) > _MOST_PAYLOAD_BYTES:
            return None
        with suppress(ValidationError):
            stop = Stop.model_validate_json(payload)
            return stop if stop.stop else None
        with suppress(msgspec.DecodeError, RecursionError, ValueError):
            if msgspec.json.decode(payload, type=dict).get("stop") is True:
                return unexplained
        return None
