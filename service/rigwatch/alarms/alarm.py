"""What an alarm says."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias, get_args

from rigwatch.alarms.wording import words_of

# A notice is no fault of the rig. "off" is only ever a setting: such a check is not run.
Action: TypeAlias = Literal["stop", "alarm", "notice", "off"]
Priority: TypeAlias = Literal["critical", "high", "medium", "low"]
PRIORITIES: tuple[Priority, ...] = get_args(Priority)  # the most urgent first
_USUAL_PRIORITY: dict[Action, Priority] = {"stop": "critical", "alarm": "high"}


def usual_priority(action: Action) -> Priority:
    return _USUAL_PRIORITY.get(action, "low")


def point_name(detector: str, subject: str) -> str:
    """Name one thing that can be wrong, such as `pca-lstm` or `flatline:Fx`."""
    return f"{detector}:{subject}" if subject else detector


@dataclass(frozen=True, slots=True)
class Change:
    """How a channel moved up to a sudden alarm, in its own unit."""

    before: float
    after: float
    span_s: float
    is_swing: bool = False  # the two are then its lowest and its highest
    is_slight: bool = False  # a healthy rig moves as far, though more smoothly


@dataclass(frozen=True, slots=True)
class Evidence:
    channels: tuple[str, ...] = ()  # most to blame first
    details: Mapping[str, str | float | None] = field(default_factory=dict)
    shares: tuple[float, ...] = ()  # of the blame, for each channel, where a detector weighs it
    # These only serve the alarm's sentence, and are of the first channel.
    unit: str = field(default="", compare=False)
    bound: float | None = field(default=None, compare=False)  # the limit that it broke
    change: Change | None = field(default=None, compare=False)

    def is_same_fault(self, later: "Evidence") -> bool:
        """Whether it blames the same channel in the same way, and differs only in its sizes."""

        def kind(evidence: Evidence) -> object:
            details = evidence.details
            words = [value for value in details.values() if isinstance(value, str)]
            offset, gain = details.get("offset"), details.get("gain")
            sides = isinstance(offset, float) and offset > 0, isinstance(gain, float) and gain > 1
            return evidence.channels[:1], evidence.bound, words, sides

        return kind(self) == kind(later)

    @property
    def details_text(self) -> str:
        return ", ".join(
            # A problem is a sentence, and needs no name.
            f"{name} " * (name != "problem") + (value if isinstance(value, str) else f"{value:.4g}")
            for name, value in self.details.items()
            if value is not None
        )


@dataclass(frozen=True, slots=True)
class Alarm:
    """One event, as known when it was raised (no `end_s`) or when it cleared."""

    id: str
    stream: str
    detector: str
    action: Action
    start_s: float
    peak: float  # the highest score so far; 1.0 is the threshold
    peak_s: float
    evidence: Evidence
    end_s: float | None = None
    subject: str = ""  # tells apart alarms of one detector, such as one for each channel
    priority: Priority = "high"

    @classmethod
    def of_service(
        cls,
        stream: str,
        name: str,
        action: Action,
        at_s: float,
        evidence: Evidence,
        subject: str = "",
    ) -> "Alarm":
        """An alarm that comes from rigwatch's own state, not from a score. `at_s` is epoch time."""
        identity, priority = alarm_id(stream, name, subject, at_s), usual_priority(action)
        return cls(
            identity, stream, name, action, at_s, 1.0, at_s, evidence, None, subject, priority
        )

    @property
    def point(self) -> str:
        return point_name(self.detector, self.subject)

    @property
    def active(self) -> bool:
        return self.end_s is None

    @property
    def marks_onset(self) -> bool:
        """Whether it tells only that a fault began, so that its end says nothing of the fault."""
        return "time_scale_s" in self.evidence.details and bool(self.evidence.channels)

    @property
    def is_wait_for_a_run(self) -> bool:
        return self.detector == "stale" and self.action == "notice"

    @property
    def sentence(self) -> str:
        return words_of(self)[0]

    def cleared(self, time_s: float) -> "Alarm":
        return replace(self, end_s=time_s)

    def as_message(self) -> dict[str, Any]:
        sentence, advice = words_of(self)
        return {
            "id": self.id,
            "stream": self.stream,
            "detector": self.detector,
            "point": self.point,
            "action": self.action,
            "priority": self.priority,
            "state": "raised" if self.active else "cleared",
            "time": self.start_s if self.end_s is None else self.end_s,
            "start": self.start_s,
            "end": self.end_s,
            "peak": self.peak,
            "channels": list(self.evidence.channels),
            "details": dict(self.evidence.details),
            "sentence": sentence,
            "advice": advice,
            "marks_onset": self.marks_onset,
        }


def alarm_id(*facts: object) -> str:
    """Derive an id from what happened, so that the same data gives the same id anywhere."""
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
