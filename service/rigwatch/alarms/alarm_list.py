"""A stream's alarms as its operator sees them: the state of each point. No I/O, and no clock.

The interlock owns the mode. The list keeps a copy, to store with its points and to know what to
mute. Alarms about rigwatch's own health are never muted.
"""

from collections import deque
from collections.abc import Callable, Container, Iterator
from dataclasses import replace
from typing import Literal, NamedTuple

from pydantic import BaseModel, ConfigDict

from rigwatch.alarms.alarm import Action, Alarm, Evidence, point_name
from rigwatch.alarms.event import Event, Kind, Verdict
from rigwatch.alarms.point import Point
from rigwatch.alarms.states import ANNUNCIATED, TRANSITIONS, State, Trigger
from rigwatch.errors import Refused
from rigwatch.safety.facts import Arming
from rigwatch.safety.rules import MODES, Mode

_DONE: dict[Trigger, Kind] = {
    Trigger.ACKNOWLEDGE: "acknowledged",
    Trigger.SHELVE: "shelved",
    Trigger.UNSHELVE: "unshelved",
    Trigger.REMOVE: "out-of-service",
    Trigger.RESTORE: "in-service",
}
_FOUND_AGAIN_S = 60.0  # time enough to warm up. Longer would join a new fault to an old one
_MOST_GONE = 16
_DONE_TEXT = {Trigger.REMOVE: "taken out of service", Trigger.RESTORE: "returned to service"}


class Attribution(NamedTuple):
    """When something is done, by whom, and why."""

    at_s: float  # epoch time
    by: str = ""  # empty for rigwatch itself
    note: str = ""


class AlarmListState(BaseModel):
    """What outlives the process."""

    model_config = ConfigDict(frozen=True, ser_json_inf_nan="constants")

    format_version: Literal[1] = 1
    configured: Mode = "armed"
    commanded: Mode = "armed"
    commanded_by: str = ""
    points: tuple[Point, ...] = ()


class AlarmList:
    def __init__(
        self, stream: str, state: AlarmListState, record: Callable[["AlarmList", Event], None]
    ) -> None:
        """`record` is called with each event, once the alarm list has changed for it."""
        self.stream = stream
        self.points = {point.name: point for point in state.points}  # those that are not normal
        self.arming = Arming(state.configured, state.commanded, state.commanded_by)
        self.own_alarms: dict[str, Alarm] = {}
        self._never_muted: set[str] = set()  # the points whose latest alarm is
        self._stop: Alarm | None = None  # the cause of the stop that is latched
        self._forgotten: dict[str, tuple[float, float]] = {}  # by point: when, and its onset
        self.gone: deque[Point] = deque(maxlen=_MOST_GONE)  # those that have lately left the list
        self._record = record

    @property
    def mode(self) -> Mode:
        return self.arming.mode

    @property
    def mode_by(self) -> str | None:
        return self.arming.mode_by

    @property
    def commanded(self) -> Mode:
        return self.arming.commanded

    @property
    def state(self) -> AlarmListState:
        return AlarmListState.model_construct(
            configured=self.arming.configured,
            commanded=self.commanded,
            commanded_by=self.arming.commanded_by,
            points=tuple(self.points.values()),
        )

    @property
    def causes(self) -> list[Alarm]:
        """The active alarms, annunciated or not."""
        return [point.alarm for point in self.points.values() if point.alarm and point.active]

    def note(
        self, kind: Kind, act: Attribution, alarm: Alarm | None = None, black_box: str | None = None
    ) -> None:
        """Record something that changes no point."""
        point = alarm.point if alarm else ""
        if kind in ("stopped", "reset"):
            self._stop = alarm if kind == "stopped" else None
            if self._stop and point in self.points:
                self.points[point] = replace(self.points[point], stop=alarm)
        event = Event(act.at_s, self.stream, kind, point, None, alarm, act.by, act.note)
        self._record(self, replace(event, black_box=black_box))

    def note_latched(self, stop_id: str) -> None:
        """A stop has outlasted the process."""
        stops = (point.stop for point in self.points.values())
        self._stop = self._stop or next((s for s in stops if s and s.id == stop_id), None)

    def mark(self, point: str, alarm_id: str, verdict: Verdict, act: Attribution) -> None:
        """Record what an operator made of an alarm, which may have left the list long ago."""
        listed = self.points.get(point)
        if listed and listed.subject and listed.subject.id == alarm_id:
            self.points[point] = replace(listed, verdict=(alarm_id, verdict))
        event = Event(act.at_s, self.stream, "marked", point, by=act.by, note=act.note)
        self._record(self, replace(event, verdict=(alarm_id, verdict)))

    def show(
        self,
        alarm: Alarm,
        act: Attribution,
        black_box: str | None = None,
        *,
        is_never_muted: bool = False,
    ) -> None:
        """Take an alarm that was raised or cleared."""
        point = self.points.get(alarm.point) or Point(alarm.point)
        if not alarm.active:
            if point.alarm is None or not point.active:
                return
            alarm, trigger = _as_shown(alarm, point.alarm), Trigger.CLEAR
        else:
            if alarm.action == "stop" and MODES[self.mode].on_cause != "stopped":
                alarm = replace(alarm, action="alarm")  # so that no reader takes it for a stop
            (self._never_muted.add if is_never_muted else self._never_muted.discard)(point.name)
            trigger = self._raising(alarm)
            is_stopped_by_it = self._stop is not None and self._stop.point == point.name
            is_known = is_stopped_by_it or (
                point.active and point.alarm and point.alarm.id == alarm.id
            )
            point = replace(
                point,
                stop=self._stop if is_stopped_by_it else None,
                raised_s=(is_known and point.raised_s) or self._onset_s(point.name, act.at_s),
            )
        status = TRANSITIONS[point.status].get(trigger, point.status)
        has_ended = status is State.RETURNED and not alarm.active
        if has_ended and (alarm.detector, alarm.priority) == ("stale", "low"):
            status = State.NORMAL  # an expected silence that has ended leaves nothing to answer
        is_muted = (status if alarm.active else point.status) not in ANNUNCIATED
        point = replace(point, alarm=alarm, count=point.count + alarm.active)
        if status != point.status:
            point = replace(
                point, status=status, since_s=act.at_s, by="", note="", shelved_until_s=None
            )
        self._change(point, "raised" if alarm.active else "cleared", act, is_muted, black_box)

    def follow(self, alarm: Alarm) -> None:
        """Take an active alarm's newest peak, which is no event."""
        point = self.points.get(alarm.point)
        if point and (shown := point.alarm) and shown.id == alarm.id and shown.peak < alarm.peak:
            self.points[point.name] = replace(point, alarm=_as_shown(alarm, shown))

    def operate(
        self, name: str, trigger: Trigger, act: Attribution, until_s: float | None = None
    ) -> None:
        """Do what an operator asks of a point, or raise Refused."""
        point = self.points.get(name) or Point(name)
        status = TRANSITIONS[point.status].get(trigger)
        if status is None:
            done = _DONE_TEXT.get(trigger, _DONE[trigger])
            raise Refused(f"'{name}' is {point.status}, so it cannot be {done}.")
        if status is State.NORMAL and point.alarm and point.active:
            status = TRANSITIONS[status][self._raising(point.alarm)]
        point = replace(
            point,
            status=status,
            since_s=act.at_s,
            by=act.by,
            note=act.note,
            shelved_until_s=until_s,
        )
        self._change(point, _DONE[trigger], act)

    def expire_shelves(self, at_s: float) -> None:
        for point in list(self._shelved()):
            if (point.shelved_until_s or 0.0) <= at_s:
                self.operate(point.name, Trigger.UNSHELVE, Attribution(at_s, note="Its time is up"))

    def shift_shelves(self, step_s: float) -> None:
        """Keep each shelf's length when the wall clock steps."""
        for point in list(self._shelved()):
            until_s = (point.shelved_until_s or 0.0) + step_s
            self.points[point.name] = replace(point, shelved_until_s=until_s)

    def forget_causes(self, act: Attribution, spared: Container[str] = ()) -> None:
        """Whatever saw them is gone, but for the `spared` detectors. Those that last will be
        raised again."""
        self.own_alarms.clear()
        for alarm in (alarm for alarm in self.causes if alarm.detector not in spared):
            self._forgotten[alarm.point] = act.at_s, self.points[alarm.point].onset_s
            self.show(alarm.cleared(alarm.peak_s), act)

    def set_health(
        self,
        name: str,
        problem: str | None,
        at_s: float,
        subject: str = "",
        action: Action = "alarm",
    ) -> bool:
        """Raise or clear an alarm about rigwatch itself. Return whether that is news."""
        point = point_name(name, subject)
        if (problem is None) == (point not in self.own_alarms):
            return False
        if problem is None:
            self.show(self.own_alarms.pop(point).cleared(at_s), Attribution(at_s))
        else:
            evidence = Evidence(details={"problem": problem})
            alarm = Alarm.of_service(self.stream, name, action, at_s, evidence, subject)
            self.own_alarms[point] = alarm
            self.show(alarm, Attribution(at_s), is_never_muted=True)
        return True

    def _onset_s(self, name: str, at_s: float) -> float:
        """A cause that is found again just after a restart has lasted all along."""
        forgotten_s, onset_s = self._forgotten.pop(name, (at_s, at_s))
        return onset_s if at_s - forgotten_s < _FOUND_AGAIN_S else at_s

    def _raising(self, alarm: Alarm) -> Trigger:
        if alarm.action == "stop":
            return Trigger.TRIP
        if not MODES[self.mode].annunciates and alarm.point not in self._never_muted:
            return Trigger.SUPPRESS
        return Trigger.INFORM if alarm.action == "notice" else Trigger.RAISE

    def _shelved(self) -> Iterator[Point]:
        return (point for point in self.points.values() if point.status is State.SHELVED)

    def _change(
        self,
        point: Point,
        kind: Kind,
        act: Attribution,
        is_muted: bool = False,
        black_box: str | None = None,
    ) -> None:
        if point.status is State.NORMAL:
            self.points.pop(point.name, None)
            self.gone.append(point)
        else:
            self.points[point.name] = point
        event = Event(act.at_s, self.stream, kind, point.name, point.status, point.alarm)
        self._record(
            self, replace(event, by=act.by, note=act.note, is_muted=is_muted, black_box=black_box)
        )


def _as_shown(alarm: Alarm, shown: Alarm) -> Alarm:
    """News of an alarm keeps what was added to it when it was raised."""
    evidence = replace(alarm.evidence, change=shown.evidence.change)
    return replace(alarm, action=shown.action, evidence=evidence)
