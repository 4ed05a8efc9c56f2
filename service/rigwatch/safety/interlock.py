"""One stream's mode, latch and permit. It takes events and facts, and returns what to do.

Besides the tables of rules.py there is one state rule, applied at every step: an armed stream with
an active stop cause is stopped. So a stop does not depend on anyone's noticing an alarm begin.
"""

import math
from typing import TYPE_CHECKING

from rigwatch.errors import Refused
from rigwatch.safety.facts import (
    Arming,
    Command,
    Effect,
    Event,
    Facts,
    Heard,
    Look,
    Policy,
    Refusal,
    Start,
    Taken,
    Trip,
)
from rigwatch.safety.rules import (
    LATCH,
    MODES,
    PATIENCE_S,
    REFUSALS,
    STATES,
    Do,
    LatchState,
    Mode,
    Trigger,
)
from rigwatch.safety.stop import Stop

if TYPE_CHECKING:
    from rigwatch.alarms.alarm import Alarm

_RANKS = {name: rank for rank, name in enumerate(REFUSALS)}
_PERMIT = Effect(Do.SEND_PERMIT)


class Interlock:
    def __init__(self, arming: Arming, stop: Stop | None) -> None:
        """Restore what was stored. The first step must be a Start."""
        self.arming = arming
        self.stop = stop
        self.latch = LatchState.SENT if stop else LatchState.CLEAR
        self.policy = Policy(arming.configured, None, False, frozenset())
        self._due_s = math.inf  # of the latch's TIMEOUT
        self._is_topic_proven = False
        self._published_mode: tuple[Mode, bool] | None = None
        self._recorded: dict[str, str] = {}  # the last cause of each point that would have stopped

    def step(self, event: Event, facts: Facts) -> list[Effect]:
        """Return the effects, in the order in which to carry them out.

        A command that has an `objection` raises Refused, and changes nothing.
        """
        if isinstance(event, Command) and (objection := self.objection(event, facts)):
            raise Refused(objection)
        effects = [] if isinstance(event, Look) else self._take(event, facts)
        effects += self._follow_condition(facts.is_held_off)
        if facts.causes and not any(effect.do is Do.FORGET_CAUSES for effect in effects):
            effects += self._act_on_causes(facts)
        if not facts.is_connected and Trigger.RESET in LATCH[self.latch]:
            self._wait(facts.now_s)  # the stop cannot come back meanwhile
        elif facts.now_s > self._due_s:
            effects += self._fire(Trigger.TIMEOUT, facts)
        if self._published_mode != (mode := (self.arming.mode, self.policy.can_stop)):
            self._published_mode = mode
            effects.append(Effect(Do.PUBLISH_MODE))
        if isinstance(event, Look) and event.is_tick and not self.refusals(facts):
            effects.append(_PERMIT)
        return effects

    def refusals(self, facts: Facts) -> list[Refusal]:
        """Why there is no permit, in the order of REFUSALS. An empty list is a permit."""
        reasons, waivers = self.reasons(facts), self.policy.waivers
        return reasons and [r for r in reasons if REFUSALS[r.name].waived_by not in waivers]

    def state(self, facts: Facts) -> str:
        """The stream's state in one word. A waiver does not change it."""
        states = {REFUSALS[name].state for name, _ in self.reasons(facts)}
        if any(finding.is_lasting for finding in facts.findings.values()):
            states.add("blind")
        return next((state for state in STATES if state in states), "ok")

    @property
    def warnings(self) -> list[str]:
        """Names from WARNINGS."""
        if not self.policy.can_stop:
            return ["cannot-stop"]
        return [] if self._is_topic_proven else ["stop-topic-unproven"]

    def objection(self, command: Command, facts: Facts) -> str | None:
        """Why a command would be refused now."""
        if command.verb != "reset":
            is_arming = command.verb == "armed" != self.arming.commanded and not facts.is_held_off
            # With any other cause it is armed, and stops.
            is_unsure = all(_is_from(cause, command.unsettled) for cause in facts.causes)
            if is_arming and is_unsure and command.unsettled and not self.stop:
                return _lasting_text(command.unsettled)
            return None
        if self.stop is None:
            return None
        if Trigger.RESET not in LATCH[self.latch]:
            return "Another reset is under way."
        for cause in (*facts.causes, command.unsettled):
            if cause and (self.arming.mode == "armed" or cause.detector == self.stop.detector):
                return _lasting_text(cause)
        if not facts.is_connected:
            return "The broker is out of reach, so the rig cannot be told. Restore it first."
        return None

    def _take(self, event: Start | Heard | Taken | Trip | Command, facts: Facts) -> list[Effect]:
        if isinstance(event, Start):
            return self._start(event.policy, facts)
        if isinstance(event, Heard):
            return self._hear(event, facts)
        if isinstance(event, Taken):
            return self._fire(Trigger.TAKEN, facts)
        if isinstance(event, Trip):
            return self._fire(Trigger.TRIP, facts, event.stop)
        if event.verb == "reset":
            return self._fire(Trigger.RESET, facts)
        before, effects = self.arming.mode, self._command(event.verb, event.by)
        is_stricter = before != self.arming.mode != "disarmed" and before != "armed"
        # What set-up raised must trip nothing. An alarm that may be real must.
        if is_stricter and not (event.unsettled and event.verb == "armed"):
            effects.append(Effect(Do.FORGET_CAUSES, kind=before))
        return effects

    def _start(self, policy: Policy, facts: Facts) -> list[Effect]:
        """A command outlasts a restart or a reload, but not a new mode in the config."""
        self.policy, effects = policy, []
        if self.latch is LatchState.SENT:
            self._wait(facts.now_s)
            effects.append(Effect(Do.PUBLISH_STOP, self.stop))
        if policy.mode != self.arming.configured:
            self.arming = self.arming._replace(configured=policy.mode)
            effects += self._command(policy.mode, "the config")
        return effects

    def _command(self, mode: Mode, by: str) -> list[Effect]:
        self.arming = self.arming._replace(commanded=mode, commanded_by=by)
        return [Effect(Do.RECORD, kind=mode, by=by)]

    def _follow_condition(self, is_held_off: bool) -> list[Effect]:
        before, condition = self.arming, self.policy.arm_when if is_held_off else None
        if condition == before.held_off_by:
            return []
        self.arming = before._replace(held_off_by=condition)
        if self.arming.mode == before.mode:
            return []
        by = self.policy.arm_when or "the config"
        return [Effect(Do.RECORD, kind=self.arming.mode, by=by)]

    def _act_on_causes(self, facts: Facts) -> list[Effect]:
        """The state rule."""
        outcome = MODES[self.arming.mode].on_cause
        if outcome is None:
            return []
        if outcome == "stopped":
            first = facts.causes[0]
            return self._fire(Trigger.TRIP, facts, Stop.caused_by(first), first)
        new = [cause for cause in facts.causes if self._recorded.get(cause.point) != cause.id]
        self._recorded |= {cause.point: cause.id for cause in new}
        return [Effect(Do.RECORD, kind=outcome, cause=cause) for cause in new]

    def _hear(self, heard: Heard, facts: Facts) -> list[Effect]:
        self._is_topic_proven |= heard.is_own or heard.kind == "all-clear"
        if heard.is_own:
            return self._fire(Trigger.OWN_STOP, facts)
        if heard.kind == "stop":
            return self._fire(Trigger.FOREIGN_STOP, facts, heard.stop)
        return self._fire(Trigger.ALL_CLEAR if heard.kind == "all-clear" else Trigger.OTHER, facts)

    def _fire(
        self, trigger: Trigger, facts: Facts, stop: Stop | None = None, cause: "Alarm | None" = None
    ) -> list[Effect]:
        if trigger not in LATCH[self.latch]:
            return []
        self.latch, actions = LATCH[self.latch][trigger]
        self.stop = None if self.latch is LatchState.CLEAR else stop or self.stop
        self._wait(facts.now_s)
        return [Effect(action, self.stop, cause=cause) for action in actions]

    def _wait(self, now_s: float) -> None:
        self._due_s = now_s + PATIENCE_S.get(self.latch, math.inf)

    def reasons(self, facts: Facts) -> list[Refusal]:
        """Why the rig is not protected, whether or not the config waives it for the permit."""
        reasons = [Refusal(name, finding.note) for name, finding in facts.findings.items()]
        if self.stop:
            reasons.append(Refusal("stopped", self.stop.detector))
        if facts.causes and self.arming.mode == "armed":
            reasons.append(Refusal("stop-cause-active", facts.causes[0].point))
        if self.arming.mode == "disarmed":
            reasons.append(Refusal("disarmed", self.arming.mode_by or ""))
        if not facts.is_in_charge:
            reasons.append(Refusal("not-in-charge"))
        if not facts.has_output_link:
            reasons.append(Refusal("output-link"))
        if not facts.has_input_link:
            reasons.append(Refusal("input-link"))
        return reasons and sorted(reasons, key=lambda reason: _RANKS[reason.name])


def _is_from(cause: "Alarm", alarm: "Alarm | None") -> bool:
    return alarm is not None and cause.detector == alarm.detector


def _lasting_text(cause: "Alarm") -> str:
    channels = ", ".join(cause.evidence.channels)
    if cause.active:
        return (
            f"The '{cause.detector}' alarm{channels and f' on {channels}'} is still active. "
            "Mend its cause first."
        )
    if not channels:
        return (
            f"rigwatch has only just started, and cannot tell yet whether the rig has settled "
            f"since the '{cause.detector}' alarm. Try again in a few seconds."
        )
    return (
        f"The rig has not settled since the '{cause.detector}' alarm: {channels} still moving. "
        "Wait until it is steady or at rest."
    )
