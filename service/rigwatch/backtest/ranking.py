"""The worst moments of a replay, whether or not they reached the threshold."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from rigwatch.alarms.alarm import Alarm, Evidence, alarm_id
from rigwatch.backtest.replay import Replay, Trace
from rigwatch.samples import Ints


def worst_events(result: Replay, count: int) -> list[Alarm]:
    """Return up to `count` events, worst first. Overlapping windows count as one event."""
    found = [
        event
        for name, trace in result.traces.items()
        for asset, own in trace.by_subject.items()
        for event in islice(_worst_first(result, name, asset, own), count)
    ]
    return sorted(found, key=lambda event: -event.peak)[:count]


def _worst_first(result: Replay, name: str, asset: str, trace: Trace) -> Iterator[Alarm]:
    times, span_s = result.recording.times, trace.detector.span_s
    score = np.nan_to_num(trace.score, nan=-np.inf)
    alarms = [alarm for alarm in result.events if (alarm.detector, alarm.subject) == (name, asset)]
    order = np.argsort(times, kind="stable")
    sorted_times = times[order]
    taken = np.isneginf(score)

    def rows_within(start_s: float, end_s: float) -> Ints:
        first = np.searchsorted(sorted_times, start_s, side="left")
        return order[first : np.searchsorted(sorted_times, end_s, side="right")]

    for row in np.argsort(-score, kind="stable").tolist():
        if taken[row]:
            continue
        peak_s = float(times[row])
        near = rows_within(peak_s - span_s, peak_s + span_s)
        near = near[np.abs(times[near] - peak_s) < span_s]
        taken[near] = True
        if (score[near] > score[row]).any():
            continue  # the flank of a worse event, and so is all that lies lower beside it
        identity = alarm_id(name, peak_s, *[asset] * bool(asset))
        event = Alarm(identity, "", name, "notice", peak_s, 0.0, peak_s, Evidence(), peak_s, asset)
        # A peak inside an alarm stands for all of it.
        if alarm := next((a for a in alarms if a.start_s <= peak_s <= _end_s(a)), None):
            event = alarm
            taken[rows_within(alarm.start_s - span_s, _end_s(alarm) + span_s)] = True
        yield replace(event, peak=float(score[row]), peak_s=peak_s, evidence=trace.evidence(row))


def _end_s(alarm: Alarm) -> float:
    return alarm.start_s if alarm.end_s is None else alarm.end_s
