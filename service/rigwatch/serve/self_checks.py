"""Notices what an operator might not: a clock that steps, a frozen page, a lost connection."""

import math
from collections import deque
from collections.abc import Mapping

from rigwatch.alarms.alarm_list import AlarmList
from rigwatch.pipeline.feed_monitor import Now
from rigwatch.timetext import duration_text

_LEAST_STEP_S = 1.0
_STEP_SHOWN_S = 10.0
_STALLED_S, _GONE_S = 10.0, 70.0
_MOST_VIEWERS = 100
_LOST_S = 2.0  # so that a broker's restart is no alarm


class SelfChecks:
    def __init__(self, alarm_list: AlarmList, moment: Now) -> None:
        self._alarm_list = alarm_list
        self._epoch_offset_s = moment.epoch_s - moment.steady_s
        self._stepped_s = -math.inf
        self._lost_s = math.inf  # since when a connection has been down
        self._refused: set[str] = set()
        self._viewers: dict[str, tuple[float, str]] = {}  # when each last polled, and from where
        self._left: deque[str] = deque(maxlen=_MOST_VIEWERS)  # a last poll may follow a goodbye

    def note_viewer(self, viewer: str, address: str, now_s: float) -> None:
        has_room = viewer in self._viewers or len(self._viewers) < _MOST_VIEWERS
        if has_room and viewer not in self._left:
            self._viewers[viewer] = now_s, address

    def forget_viewer(self, viewer: str) -> None:
        self._viewers.pop(viewer, None)
        self._left.append(viewer)

    def tick(self, moment: Now) -> float:
        """Return the seconds by which the wall clock has just stepped, or 0."""
        self._check_viewers(moment)
        offset_s = moment.epoch_s - moment.steady_s
        step_s, self._epoch_offset_s = offset_s - self._epoch_offset_s, offset_s
        if abs(step_s) >= _LEAST_STEP_S:
            way = "forward" if step_s > 0 else "back"
            problem = f"This computer's clock stepped {way} by {duration_text(abs(step_s))}"
            self._alarm_list.set_health("clock-step", problem, moment.epoch_s)
            self._stepped_s = moment.steady_s
            return step_s
        if moment.steady_s - self._stepped_s > _STEP_SHOWN_S:
            self._alarm_list.set_health("clock-step", None, moment.epoch_s)
        return 0.0

    def check_connections(self, connections: Mapping[str, bool], moment: Now) -> None:
        """The broker cannot carry this alarm, but a webhook and the page can."""
        down = ", ".join(name for name, is_up in connections.items() if not is_up)
        self._lost_s = min(self._lost_s, moment.steady_s) if down else math.inf
        is_lost = moment.steady_s - self._lost_s > _LOST_S
        problem = f"These connections are down: {down}" if is_lost else None
        self._alarm_list.set_health("connection-lost", problem, moment.epoch_s)

    def check_refusals(self, problems: Mapping[str, str], at_s: float) -> None:
        """`problems` are those of the clients that the embedded broker has lately refused."""
        for client in {*self._refused, *problems}:
            self._alarm_list.set_health("client-refused", problems.get(client), at_s, client)
        self._refused = set(problems)

    def _check_viewers(self, moment: Now) -> None:
        problem = None
        for viewer, (polled_s, address) in list(self._viewers.items()):
            if moment.steady_s - polled_s > _GONE_S:
                del self._viewers[viewer]
            elif moment.steady_s - polled_s > _STALLED_S:
                problem = f"The operator page at {address} has stopped updating"
        self._alarm_list.set_health("page-stalled", problem, moment.epoch_s, action="notice")
