"""One line of the alarm list."""

from dataclasses import dataclass
from typing import Any

from rigwatch.alarms.alarm import Action, Alarm, Priority
from rigwatch.alarms.event import Verdict
from rigwatch.alarms.states import State

_NO_ALARM: dict[str, Any] = {
    **dict.fromkeys(("id", "detector", "start", "end", "peak", "sentence", "advice")),
    "marks_onset": False,
    "channels": [],
    "details": {},
}


@dataclass(frozen=True, slots=True)
class Point:
    name: str
    status: State = State.NORMAL
    alarm: Alarm | None = None  # the latest
    since_s: float = 0.0  # epoch time of its last change
    count: int = 0  # times raised since it was last normal
    by: str = ""
    note: str = ""
    shelved_until_s: float | None = None  # epoch time
    stop: Alarm | None = None  # its alarm that stopped the rig, which later ones only follow
    verdict: tuple[str, Verdict] | None = None  # with the id that it is on
    raised_s: float | None = None  # epoch time at which its subject began

    @property
    def subject(self) -> Alarm | None:
        """The alarm that its row tells of, and that a verdict on the row is about."""
        is_earlier = self.stop and self.alarm and self.stop.id != self.alarm.id
        return self.stop if is_earlier else self.alarm

    @property
    def onset_s(self) -> float:
        """A point that was shelved before any alarm, or stored long ago, has only its change."""
        return self.since_s if self.raised_s is None else self.raised_s

    @property
    def active(self) -> bool:
        """Whether its cause is present."""
        return self.alarm is not None and self.alarm.active

    @property
    def action(self) -> Action:
        return self.alarm.action if self.alarm else "alarm"

    @property
    def priority(self) -> Priority:
        return self.alarm.priority if self.alarm else "low"

    def as_message(self, stream: str) -> dict[str, Any]:
        latest = self.alarm.as_message() if self.alarm else _NO_ALARM
        subject, (marked, verdict) = self.subject, self.verdict or (None, None)
        return {
            "stream": stream,
            "point": self.name,
            "status": self.status.value,
            "active": self.active,
            "priority": self.priority,
            "action": self.action,
            "since": self.since_s,
            "raised_at": self.onset_s,
            "count": self.count,
            "by": self.by or None,
            "note": self.note or None,
            "shelved_until": self.shelved_until_s,
            **{key: latest[key] for key in _NO_ALARM},
            "stopped_by": subject.as_message() if subject and subject is not self.alarm else None,
            "verdict": verdict if subject and subject.id == marked else None,
        }
