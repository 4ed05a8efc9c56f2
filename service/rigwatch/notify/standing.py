"""What is firing right now."""

from collections.abc import Iterator
from dataclasses import dataclass

from rigwatch.alarms.alarm import Alarm, Priority
from rigwatch.alarms.alarm_list import AlarmList
from rigwatch.alarms.states import ANNUNCIATED
from rigwatch.safety.stop import Stop

STOP_POINT = "stop"


@dataclass(frozen=True, slots=True)
class Standing:
    """An annunciated alarm, or a latched stop (its point is STOP_POINT)."""

    stream: str
    point: str
    priority: Priority
    since_s: float  # epoch time, whatever the samples' clock
    alarm: Alarm | None = None
    stop: Stop | None = None


def standing_of(
    alarm_list: AlarmList, stop: Stop | None, stopped_at_s: float
) -> Iterator[Standing]:
    for point in alarm_list.points.values():
        if point.status in ANNUNCIATED and not (point.alarm and point.alarm.is_wait_for_a_run):
            yield Standing(
                alarm_list.stream, point.name, point.priority, point.since_s, point.alarm
            )
    if stop:
        yield Standing(alarm_list.stream, STOP_POINT, "critical", stopped_at_s, stop=stop)
