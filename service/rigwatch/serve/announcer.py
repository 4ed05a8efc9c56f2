"""Puts a stream's alarms and stops on its alarm list, each with its black box."""

import time
from collections import Counter
from collections.abc import Iterable, Sequence

from rigwatch.alarms.alarm import Alarm
from rigwatch.alarms.alarm_list import AlarmList, Attribution
from rigwatch.alarms.states import State
from rigwatch.ingest.feed import Batch
from rigwatch.pipeline.feed_monitor import FeedMonitor, Now
from rigwatch.safety.facts import Effect
from rigwatch.safety.rules import MODES, REFUSALS
from rigwatch.serve.recent_samples import RecentSamples


class Announcer:
    def __init__(self, alarm_list: AlarmList, monitor: FeedMonitor, recent: RecentSamples) -> None:
        self.alarm_counts: Counter[str] = Counter()
        self.stop_counts = Counter(dict.fromkeys(("stop", "shadow", "test"), 0))
        self._alarm_list = alarm_list
        self._monitor = monitor
        self._recent = recent

    def announce(
        self, alarms: Sequence[Alarm], stops: Iterable[Effect], moment: Now, batch: Batch | None
    ) -> None:
        """Each of the `stops` comes after the alarm that caused it."""
        recent, act = self._recent, Attribution(moment.epoch_s)
        by_cause = {stop.cause.id: stop for stop in stops if stop.cause}
        saves_alarms = recent.saves_alarms and MODES[self._alarm_list.mode].annunciates
        for alarm in (recent.described(alarm, batch) for alarm in alarms):
            stop = by_cause.pop(alarm.id, None) if alarm.active else None
            is_alarm = alarm.active and alarm.action != "notice"
            is_saved = (stop and recent.saves_stops) or (is_alarm and saves_alarms)
            black_box = recent.capture(alarm, moment, batch) if is_saved else None
            self.alarm_counts[alarm.detector] += alarm.active
            self._alarm_list.show(alarm, act, black_box, is_never_muted=self._is_never_muted(alarm))
            if stop:
                self._record(stop, alarm, act, black_box)
        for stop in by_cause.values():  # their causes were there before
            cause = stop.cause and recent.described(stop.cause, batch)
            saved = cause if recent.saves_stops else None
            self._record(stop, cause, act, recent.capture(saved, moment, batch) if saved else None)

    def announce_test(self, alarm: Alarm, act: Attribution, moment: Now) -> None:
        self.stop_counts["test"] += 1
        black_box = self._recent.capture(alarm, moment) if self._recent.saves_stops else None
        self._alarm_list.note("stopped", act, alarm, black_box)

    def announce_missed(self, moment: Now) -> None:
        """After an error, bring the list into line with the alarms that are active."""
        monitor, alarm_list = self._monitor, self._alarm_list
        alarms = [*monitor.pipeline.active_alarms, *monitor.faults.values()]
        active = {alarm.id: alarm for alarm in (*alarms, *alarm_list.own_alarms.values())}
        listed = {alarm.id: alarm for alarm in alarm_list.causes}
        self.end([alarm.cleared(alarm.peak_s) for i, alarm in listed.items() if i not in active])
        self.announce([alarm for i, alarm in active.items() if i not in listed], (), moment, None)

    def announce_suppressed(self, moment: Now) -> None:
        """Those that were raised while the stream was disarmed, and still stand."""
        points, is_loud = self._alarm_list.points, MODES[self._alarm_list.mode].annunciates
        for alarm in self._monitor.pipeline.active_alarms if is_loud else ():
            if alarm.point in points and points[alarm.point].status is State.SUPPRESSED:
                self._alarm_list.show(alarm, Attribution(moment.epoch_s))

    def end(self, cleared: Sequence[Alarm], why: str = "") -> None:
        for alarm in cleared:
            self._alarm_list.show(alarm, Attribution(time.time(), note=why))

    def _record(
        self, stop: Effect, cause: Alarm | None, act: Attribution, black_box: str | None
    ) -> None:
        self.stop_counts["stop" if stop.kind == "stopped" else "shadow"] += 1
        self._alarm_list.note(stop.kind, act, cause, black_box)

    def _is_never_muted(self, alarm: Alarm) -> bool:
        if alarm.point not in self._monitor.faults:
            return False
        # Nobody chose to disarm a stream whose arming channel has not been heard.
        is_unheard = not self._monitor.pipeline.knows_arming
        is_unchosen = is_unheard and self._alarm_list.commanded != "disarmed"
        return is_unchosen or REFUSALS[alarm.point].is_never_muted
