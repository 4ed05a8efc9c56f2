"""What the interlock is told, and what it answers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

from rigwatch.safety.rules import REFUSALS, Do, Mode
from rigwatch.safety.stop import Stop

if TYPE_CHECKING:
    from rigwatch.alarms.alarm import Alarm


class Finding(NamedTuple):
    """One of the REFUSALS that holds for a feed."""

    is_lasting: bool  # enough for an alarm
    note: str = ""
    channels: tuple[str, ...] = ()
    details: Mapping[str, str | float | None] = {}

    def text(self, name: str) -> str:
        return Refusal(name, self.note).text


class Refusal(NamedTuple):
    name: str
    note: str = ""

    @property
    def text(self) -> str:
        reason = REFUSALS[self.name]
        return f"{reason.what}{self.note and f' ({self.note})'}. {reason.advice}"


class Facts(NamedTuple):
    """None has a default, so that nothing is taken to be well by leaving it out."""

    now_s: float  # on a steady clock
    causes: "tuple[Alarm, ...]"  # the active alarms whose action is "stop"
    is_held_off: bool  # the `arm_when` condition is not known to hold
    is_in_charge: bool
    is_connected: bool  # so that what is published can come back
    has_output_link: bool
    has_input_link: bool
    findings: Mapping[str, Finding]


@dataclass(frozen=True)
class Policy:
    """What a stream's config says."""

    mode: Mode
    arm_when: str | None
    can_stop: bool
    waivers: frozenset[str]  # those of the REFUSALS' `waived_by` keys that are set


class Arming(NamedTuple):
    """All but `held_off_by` outlives the process."""

    configured: Mode = "armed"
    commanded: Mode = "armed"
    commanded_by: str = ""
    held_off_by: str | None = None  # the `arm_when` condition

    @property
    def mode(self) -> Mode:
        return "disarmed" if self.held_off_by else self.commanded

    @property
    def mode_by(self) -> str | None:
        return (self.commanded != "disarmed" and self.held_off_by) or self.commanded_by or None


@dataclass(frozen=True)
class Start:
    """A start, a reload or a takeover."""

    policy: Policy


@dataclass(frozen=True)
class Look:
    """The facts may have changed."""

    is_tick: bool  # a permit is due


@dataclass(frozen=True)
class Heard:
    """A message on the stop topic."""

    kind: Literal["stop", "all-clear", "other"]
    stop: Stop | None = None
    is_own: bool = False  # the payload of the stop that is latched


@dataclass(frozen=True)
class Taken:
    """The broker has acknowledged the latest all-clear."""


@dataclass(frozen=True)
class Trip:
    """A stop in any mode, as for a test."""

    stop: Stop


@dataclass(frozen=True)
class Command:
    verb: Mode | Literal["reset"]
    by: str
    # A detector sees change, so its alarm may end before the fault does. This is such an alarm
    # if it is active, or if the rig has not settled since.
    unsettled: "Alarm | None"


Event: TypeAlias = Start | Look | Heard | Taken | Trip | Command


class Effect(NamedTuple):
    do: Do
    stop: Stop | None = None  # the one that is latched
    # What to journal, what led to it, and who. FORGET_CAUSES has the mode that was left.
    kind: Mode | Literal["stopped", "would-stop"] = "stopped"
    cause: "Alarm | None" = None
    by: str = ""
