"""What is firing right now."""

from collections.abc import Iterator
from dataclasses import dataclass

from rigwatch.alarms.alarm import Alarm, Priority
from rigwatch.alarms.desk import Desk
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


def standing_of(desk: Desk, stop: Stop | None, stopped_at_s: float) -> Iterator[Standing]:
    for point in desk.points.values():
        if point.status in ANNUNCIATED:
            yield Standing(desk.stream, point.name, point.priority, point.since_s, point.alarm)
    if stop:
        yield Standing(desk.stream, STOP_POINT, "critical", stopped_at_s, stop=stop)
