"""One line of the journal: something that happened, or that somebody did."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from rigwatch.alarms.alarm import Alarm
from rigwatch.alarms.states import State

# Alarms about rigwatch itself go under this name, which no stream can have.
SERVICE = "_service"

Verdict: TypeAlias = Literal["false", "real"]
Kind: TypeAlias = Literal[
    # Of an alarm's point
    "raised",
    "cleared",
    "acknowledged",
    "shelved",
    "unshelved",
    "out-of-service",
    "in-service",
    "marked",
    # Of a stream
    "stopped",
    "would-stop",
    "reset",
    "baseline",
    "armed",
    "shadow",
    "disarmed",
    "refused",
    "run-marked",
    "setup-changed",
    "replaced",
    # Of the service
    "started",
    "reloaded",
    "shut-down",
]


@dataclass(frozen=True, slots=True)
class Event:
    at_s: float  # epoch time
    stream: str
    kind: Kind
    point: str = ""
    status: State | None = None  # of the point, afterwards
    alarm: Alarm | None = None  # the point's latest, or the one that stopped the rig
    by: str = ""  # empty for rigwatch itself
    note: str = ""
    is_muted: bool = False  # for the journal alone: its point is shelved, say
    black_box: str | None = None
    verdict: tuple[str, Verdict] | None = None  # with the id of the alarm that it is on

    @property
    def is_for_alarm_topic(self) -> bool:
        return self.status is not None and not self.is_muted

    def as_message(self) -> dict[str, Any]:
        """The form that MQTT, webhooks and the API share."""
        return {
            **(self.alarm.as_message() if self.alarm else {}),
            "stream": self.stream,
            "state": self.kind,
            "point": self.point or None,
            "status": self.status and self.status.value,
            "at": self.at_s,
            "by": self.by or None,
            "note": self.note or None,
            "black_box": self.black_box,
            **(dict(zip(("id", "verdict"), self.verdict, strict=True)) if self.verdict else {}),
        }
