"""Finds, in the samples before a sudden alarm, the change to tell the operator of."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rigwatch.alarms.alarm import Alarm, Change
from rigwatch.dsp.ring import LookBack
from rigwatch.samples import Floats

_LOOK_BACK_S, _MOST_ROWS = 10.0, 50_000
# Filters and persistence delay an alarm, so its cause may lie a few of its time scales back.
_SPAN_FACTORS = (1, 2, 4, 8)
_LEAST_GAIN, _PLAIN_TO_SEE, _USUAL_SPANS = 1.5, 1.5, 32


def rows_to_look_back(rate_hz: float) -> int:
    return min(max(round(_LOOK_BACK_S * rate_hz), _USUAL_SPANS), _MOST_ROWS)


def with_change(alarm: Alarm, times: Floats, readings: Floats, rate_hz: float) -> Alarm:
    """`readings` are those of the channel that is most to blame, as they came."""
    scale_s = alarm.evidence.details.get("time_scale_s")
    found = np.flatnonzero(times == alarm.start_s)
    if not isinstance(scale_s, float) or not len(found):
        return alarm
    rows = slice(max(found[-1] + 1 - rows_to_look_back(rate_hz), 0), found[-1] + 1)
    known = np.isfinite(readings[rows])
    change = _change(times[rows][known], readings[rows][known], max(round(scale_s * rate_hz), 1))
    return replace(alarm, evidence=replace(alarm.evidence, change=change))


def _change(times: Floats, readings: Floats, scale_rows: int) -> Change | None:
    """Over the span in which it moved furthest for its habit. A longer one must do clearly more."""
    span, best = min(scale_rows, len(readings) - 1), 0.0
    if span < 1:
        return None
    for rows in (factor * scale_rows for factor in _SPAN_FACTORS):
        if 2 * rows < len(readings):
            moves = np.abs(readings[rows:] - readings[:-rows])[-_USUAL_SPANS * rows :]
            surprise = moves[-1] / (float(np.quantile(moves[:-rows], 0.9)) or 1e-200)
            if surprise > _LEAST_GAIN * best:
                span, best = rows, surprise
    within, span_s = readings[-span - 1 :], float(times[-1] - times[-span - 1])
    low, high = float(within.min()), float(within.max())
    if low == high or span_s <= 0:
        return None
    if abs(within[-1] - within[0]) < (high - low) / 2:
        return Change(low, high, span_s, is_swing=True)
    return Change(float(within[0]), float(within[-1]), span_s, is_slight=0 < best < _PLAIN_TO_SEE)


class LatestSamples:
    """For a stream that keeps none of its own."""

    def __init__(self, channels: Sequence[str], rate_hz: float) -> None:
        self._channels, self._rate_hz = channels, rate_hz
        self._past = LookBack(rows_to_look_back(rate_hz), 1 + len(channels))
        self._rows = self._past.past
        self._changes: dict[str, Change | None] = {}  # of active alarms, by id

    def add(self, times: Floats, values: Floats) -> None:
        self._rows = self._past.push(np.concatenate([times[:, None], values], axis=1))

    def with_change(self, alarm: Alarm) -> Alarm:
        if not alarm.active:
            change = self._changes.pop(alarm.id, None)
            return replace(alarm, evidence=replace(alarm.evidence, change=change))
        if alarm.marks_onset:
            readings = self._rows[:, 1 + self._channels.index(alarm.evidence.channels[0])]
            alarm = with_change(alarm, self._rows[:, 0], readings, self._rate_hz)
            self._changes[alarm.id] = alarm.evidence.change
        return alarm
