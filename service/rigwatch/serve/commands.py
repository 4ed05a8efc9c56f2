"""What an operator can ask of a stream, whichever way it arrives."""

import asyncio
import time
from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

from pydantic import Field

from rigwatch.alarms.alarm import Action
from rigwatch.alarms.alarm_list import AlarmList, Attribution
from rigwatch.alarms.causes import leaders
from rigwatch.alarms.event import Verdict
from rigwatch.alarms.point import Point
from rigwatch.alarms.states import AWAITING_ACKNOWLEDGEMENT, TRANSITIONS, Trigger
from rigwatch.errors import InputError, NotFound, Refused, suggest
from rigwatch.journal.verdicts import event_to_mark
from rigwatch.journal.writer import Journal
from rigwatch.safety.rules import REFUSALS, Mode
from rigwatch.serve.live_stream import LiveStream
from rigwatch.timetext import DAY_S, duration_text
from rigwatch.validation import StrictModel

Verb: TypeAlias = Literal[
    "reset",
    "test-stop",
    "arm",
    "shadow",
    "disarm",
    "ack",
    "shelve",
    "unshelve",
    "out-of-service",
    "in-service",
]
_LONGEST_SHELF_S = 7 * DAY_S
_MODES: dict[Verb, tuple[Mode, str]] = {
    "arm": ("armed", "is armed"),
    "shadow": ("shadow", "is in shadow mode: it records what would have stopped the rig"),
    "disarm": ("disarmed", "is DISARMED: it raises no alarm and will not stop the rig"),
}
_TRIGGERS: dict[Verb, tuple[Trigger, str]] = {
    "ack": (Trigger.ACKNOWLEDGE, "acknowledged"),
    "shelve": (Trigger.SHELVE, "shelved"),
    "unshelve": (Trigger.UNSHELVE, "off the shelf"),
    "out-of-service": (Trigger.REMOVE, "out of service"),
    "in-service": (Trigger.RESTORE, "back in service"),
}


class Signed(StrictModel):
    by: str = Field("", max_length=200)
    note: str = Field("", max_length=1000)

    def act(self, origin: str) -> Attribution:
        """The name is the sender's own word. Where it came from is ours."""
        return Attribution(time.time(), f"{self.by} ({origin})" if self.by else origin, self.note)


class Command(Signed):
    command: Verb
    alarm: str | None = Field(None, max_length=1000)  # a point, or the id of its latest alarm
    duration_s: float | None = Field(None, gt=0)
    verdict: Verdict | None = None  # with "ack"


async def execute(
    command: Command,
    origin: str,
    alarm_list: AlarmList,
    stream: LiveStream | None,
    journal: Journal | None = None,
) -> dict[str, Any]:
    """Return the answer, or raise an InputError. The service's own alarm list has no stream."""
    act = command.act(origin)
    try:
        if command.verdict:
            answer = await _mark(command, command.verdict, act, alarm_list, journal)
        elif command.command in _TRIGGERS:
            answer = _operate(command, act, alarm_list, stream)
        elif stream is None:
            raise InputError(f"'{alarm_list.stream}' is not a stream, and has only alarms.")
        else:
            answer = await _steer(command.command, act, stream)
    except Refused as refusal:
        alarm_list.note(
            "refused", Attribution(time.time(), act.by, f"{command.command}: {refusal}")
        )
        raise
    return {"stream": alarm_list.stream, **answer}


async def _mark(
    command: Command,
    verdict: Verdict,
    act: Attribution,
    alarm_list: AlarmList,
    journal: Journal | None,
) -> dict[str, Any]:
    """It acknowledges too, if that is still needed. A verdict often comes after an inspection."""
    wanted = command.alarm
    if command.command != "ack" or wanted is None:
        raise InputError("A verdict goes with 'ack', and needs the 'alarm' that it is on.")
    points = alarm_list.points.values()
    listed = [(p.name, alarm.id) for p in points for alarm in (p.subject, p.alarm) if alarm]
    found = next((pair for pair in listed if wanted in pair), None)
    if found is None and journal:
        await journal.saved()
        event = await asyncio.to_thread(event_to_mark, journal.path, alarm_list.stream, wanted)
        found = (event["point"], event["id"]) if event else None
    if found is None:
        raise NotFound(
            f"'{alarm_list.stream}' has raised no alarm '{wanted}'. 'rigwatch journal' lists them."
        )
    name, point = found[0], alarm_list.points.get(found[0])
    if found in listed and point:  # the verdict also answers the alarms that came with it
        follows = leaders(points, alarm_list.gone)
        for one in [*(p for p in points if follows.get(p.name) == name), point]:
            if one.status in AWAITING_ACKNOWLEDGEMENT:
                alarm_list.operate(one.name, Trigger.ACKNOWLEDGE, act)
    alarm_list.mark(*found, verdict, act)
    use = "learn it as healthy" if verdict == "false" else "check that new models catch it too"
    message = f"{alarm_list.stream}: {name} is marked {verdict}. 'rigwatch learn' will {use}."
    return {"points": [name], "id": found[1], "verdict": verdict, "message": message}


async def _steer(verb: Verb, act: Attribution, stream: LiveStream) -> dict[str, Any]:
    name = stream.name
    if verb == "reset":
        was_stopped, lag_s = stream.delivery.stop is not None, stream.take_baseline(act)
        try:
            await stream.reset(act)
        except Refused as refusal:
            raise Refused(f"'{name}' stays stopped. {refusal}") from None
        message = (
            f"The stop of '{name}' is cleared." if was_stopped else f"'{name}' was not stopped."
        )
        if lag_s is not None:
            message += (
                f" Its lag of {duration_text(lag_s)} is now taken for a pause of the sender's "
                "clock. If the link is slow instead, a stop will come that much late."
            )
        return {"was_stopped": was_stopped, "message": message}
    if verb == "test-stop":
        round_trip_s = await stream.test_stop(act)
        message = (
            f"The test stop was delivered on '{stream.delivery.wire.topic}' in "
            f"{duration_text(round_trip_s)}. Check that the rig has stopped, then reset. If you "
            "use 'rigwatch relay', its output says whether the I/O module's watchdog works."
        )
        return {"round_trip_s": round_trip_s, "message": message}
    mode, text = _MODES[verb]
    if mode == "armed" and stream.awaits_models and not stream.can_stop:
        raise Refused(
            f"'{name}' has no models yet, so there is nothing to arm. Mark its good runs, and "
            "then run 'rigwatch learn'."
        )
    try:
        await stream.settle(mode)
        stream.set_mode(mode, act)
    except Refused as refusal:
        raise Refused(
            f"'{name}' stays {stream.alarm_list.mode}, and UNGUARDED. {refusal}"
        ) from None
    if stream.alarm_list.mode != mode:
        text = f"stays disarmed until {stream.interlock.arming.held_off_by}, and then {text}"
    elif mode == "armed" and not stream.can_stop:
        text = 'raises alarms, and stops nothing, since nothing in its config has action = "stop"'
    elif mode == "disarmed" and not stream.can_stop:
        text = "has its alarms OFF: a fault will only be written to the journal"
    return {"mode": stream.alarm_list.mode, "message": f"'{name}' {text}."}


def _operate(
    command: Command, act: Attribution, alarm_list: AlarmList, stream: LiveStream | None
) -> dict[str, Any]:
    trigger, text = _TRIGGERS[command.command]
    actions = stream.point_actions if stream else {}
    if command.alarm is not None:
        names = _find_points(command.alarm, trigger, alarm_list, stream)
    elif trigger is Trigger.ACKNOWLEDGE:
        names = [p.name for p in alarm_list.points.values() if p.status in AWAITING_ACKNOWLEDGEMENT]
    else:
        raise InputError(f"Say which 'alarm' to {command.command}.")
    is_muting = trigger in (Trigger.SHELVE, Trigger.REMOVE)
    if is_muting and (why := why_never_muted(names[0], actions, alarm_list)):
        raise Refused(why)
    until_s = None
    if trigger is Trigger.SHELVE:
        if command.duration_s is None or command.duration_s > _LONGEST_SHELF_S:
            raise InputError(
                f"Shelving needs a duration of at most {duration_text(_LONGEST_SHELF_S)}. For "
                "longer, take the alarm out of service."
            )
        until_s = act.at_s + command.duration_s
        text += f" for {duration_text(command.duration_s)}"
    for name in names:
        alarm_list.operate(name, trigger, act, until_s)
    message = f"{alarm_list.stream}: {', '.join(names) or 'nothing needed to be'} {text}."
    return {"points": names, "message": message}


def why_never_muted(name: str, actions: Mapping[str, Action], alarm_list: AlarmList) -> str | None:
    """`actions` are those of the stream's config, whatever its mode."""
    if actions.get(name) == "stop":
        advice = (
            ""
            if alarm_list.mode == "disarmed"
            else f" To work on the rig, disarm '{alarm_list.stream}'."
        )
        return f"'{name}' is set to stop the rig, and nothing mutes a stop.{advice}"
    if actions and name in REFUSALS and REFUSALS[name].is_never_muted:
        return f"'{name}' means that the rig is unguarded, so it cannot be muted."
    return None


def _find_points(
    wanted: str, trigger: Trigger, alarm_list: AlarmList, stream: LiveStream | None
) -> list[str]:
    """The name of a fleet's detector or turbine stands for each of its alarms that fits."""
    names = list(dict.fromkeys([*alarm_list.points, *(stream.point_actions if stream else ())]))
    if wanted in names:
        return [wanted]
    for point in alarm_list.points.values():
        if any(alarm and alarm.id == wanted for alarm in (point.alarm, point.subject)):
            return [point.name]
    for watch in stream.monitor.pipeline.watches if stream else ():
        points = [tracker.rule.point for tracker in watch.scoring_trackers]
        if own := [name for name in points if name.startswith((f"{wanted}:", f"{wanted}/"))]:
            states = {name: (alarm_list.points.get(name) or Point(name)).status for name in own}
            return [name for name in own if trigger in TRANSITIONS[states[name]]] or own[:1]
    raise NotFound(f"'{alarm_list.stream}' has no alarm '{wanted}'. {suggest(wanted, names)}")
