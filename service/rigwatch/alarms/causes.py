"""Which alarms only follow from another, so that one cause is one row for the operator."""

from collections.abc import Collection

from rigwatch.alarms.alarm import Alarm
from rigwatch.alarms.point import Point
from rigwatch.alarms.states import ANNUNCIATED, AWAITING_ACKNOWLEDGEMENT
from rigwatch.safety.rules import REFUSALS

_AFTERMATH_S = 30.0  # of a stop or a sudden fault, on the samples' clock
_LISTED = ANNUNCIATED | AWAITING_ACKNOWLEDGEMENT


def is_range_notice(alarm: Alarm) -> bool:
    return alarm.detector == "outside-range" and alarm.action == "notice"


def leaders(points: Collection[Point], gone: Collection[Point] = ()) -> dict[str, str]:
    """The point that each follower is listed under. One that needs an answer is never hidden
    under one that has had it. The followers of a point that is `gone` stay together."""
    of_rig = [
        (point, point.alarm)
        for point in points
        if point.alarm and point.status in _LISTED and _is_of_the_rig(point.alarm)
    ]
    of_rig.sort(key=lambda p: (p[1].action == "notice", p[1].start_s, p[1].action != "stop"))
    heads: list[tuple[Point, Alarm]] = []
    found = {}
    for point, alarm in of_rig:
        waits = point.status in AWAITING_ACKNOWLEDGEMENT
        for head, cause in heads:
            if _follows(alarm, cause) and (not waits or head.status in AWAITING_ACKNOWLEDGEMENT):
                found[point.name] = head.name
                break
        else:
            heads.append((point, alarm))
            heads += [
                (point, old.alarm)
                for old in gone
                if old.alarm
                and _is_of_the_rig(old.alarm)
                and 0 <= point.onset_s - old.onset_s <= _AFTERMATH_S
                and _follows(alarm, old.alarm)
            ]
    return found


def _is_of_the_rig(alarm: Alarm) -> bool:
    return bool(alarm.evidence.channels) and alarm.detector not in REFUSALS


def _follows(alarm: Alarm, cause: Alarm) -> bool:
    if _asset(alarm) != _asset(cause):
        return False
    if is_range_notice(alarm):
        return True
    if alarm.action == "stop" != cause.action:
        return False
    is_sudden = cause.action == "stop" or cause.marks_onset
    return is_sudden and 0 <= alarm.start_s - cause.start_s <= _AFTERMATH_S


def _asset(alarm: Alarm) -> str:
    return alarm.evidence.channels[0].rpartition("/")[0]
