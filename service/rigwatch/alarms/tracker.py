"""Turns one series of scores into alarms.

    quiet  -- k of the last n scored samples reach 1.0 -->  active   (raised)
    active -- `clear_samples` fall below `clear_below` -->  quiet    (cleared)
    active -- the run ends                             -->  quiet    (cleared)

With an on-delay, the score must also have stayed out of the quiet band for `delay_samples` since it
reached 1.0. `clear_samples` is the off-delay, and the band from `clear_below` to 1.0 the deadband.
A deadband is for a fault near the threshold: with `deadband_peak`, it narrows as the peak grows.
A sample that was not scored is no evidence either way, and changes nothing.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rigwatch.alarms.alarm import (
    Action,
    Alarm,
    Evidence,
    Priority,
    alarm_id,
    point_name,
    usual_priority,
)
from rigwatch.dsp.masks import highest
from rigwatch.samples import EARLIEST_EPOCH_S, Bools, Floats


def usual_clear_samples(rate_hz: float) -> int:
    return max(5, round(rate_hz))


def always(evidence: Evidence, row: int) -> Evidence:
    """For an alarm that says the same on every row."""
    return evidence


@dataclass(frozen=True, slots=True)
class Rule:
    detector: str
    action: Action
    clear_samples: int
    persistence: tuple[int, int] = (1, 1)
    evidence_at_peak: bool = False
    clear_below: float = 1.0
    subject: str = ""  # tells apart alarms of one detector, such as one for each channel
    delay_samples: int = 0
    priority: Priority | None = None  # default: by the action
    deadband_peak: float = math.inf  # an alarm that peaked this high ends anywhere below 1.0
    size_at_peak: bool = False  # the evidence follows the fault that raised it, as that grows

    @property
    def point(self) -> str:
        return point_name(self.detector, self.subject)


class Tracker:
    def __init__(self, stream: str, rule: Rule, astir: "set[Tracker] | None" = None) -> None:
        """It keeps itself in `astir` while it is not at rest, so that many need not be asked."""
        self.rule = rule
        self.alarm: Alarm | None = None
        # Whether scores below 1.0 would change nothing, and so need not be shown to it.
        self.is_at_rest = True
        self._astir = set() if astir is None else astir
        self._stream = stream
        self._run = 0
        self._recent = 0  # a bit for each of the last n - 1 scored samples that reached 1.0
        self._quiet_samples = 0
        self._pending_samples = 0  # of the on-delay
        self._is_expected = False
        self._last_s = 0.0

    def update(
        self, times: Floats, score: Floats, evidence: Callable[[int], Evidence]
    ) -> tuple[list[Alarm], Bools]:
        """Return the transitions in a block, and the rows on which the alarm was active."""
        active = np.zeros(len(score), bool)
        transitions: list[Alarm] = []
        if self.is_at_rest and not highest(score) >= 1:
            return transitions, active
        active[:] = self.alarm is not None
        peak_rows: list[int] = []
        for row, value in enumerate(score.tolist()):
            if math.isnan(value):
                continue
            persists = self._persists(value)
            was_expected, self._is_expected = self._is_expected and value >= 1, False
            if self.alarm is None:
                if self._outlasts_delay(persists, value) or was_expected:
                    transitions.append(self._raise(times.item(row), value, evidence(row)))
                    active[row:] = True
                continue
            if value > self.alarm.peak:
                self.alarm = replace(self.alarm, peak=value, peak_s=times.item(row))
                peak_rows.append(row)
            level = min(max(self.rule.clear_below, self.alarm.peak / self.rule.deadband_peak), 1.0)
            self._quiet_samples = self._quiet_samples + 1 if value < level else 0
            if self._quiet_samples >= self.rule.clear_samples:
                ended = self._at_peak(self.alarm, peak_rows, evidence)
                transitions.append(ended.cleared(times.item(row)))
                self.alarm, peak_rows = None, []
                active[row + 1 :] = False
        self.alarm = self.alarm and self._at_peak(self.alarm, peak_rows, evidence)
        self._last_s = times.item(-1)
        self._note_rest()
        return transitions, active

    def end_run(self) -> list[Alarm]:
        """Clear the alarm at the last sample seen, since no more evidence will come."""
        cleared = [self.alarm.cleared(self._last_s)] if self.alarm else []
        self.alarm = None
        self._recent = self._pending_samples = 0
        self._is_expected = False
        self._note_rest()
        self._run += 1
        return cleared

    def clear(self) -> list[Alarm]:
        """The same while the data goes on. A cause that lasts has served its delays already."""
        is_lasting = self.alarm is not None and not self._quiet_samples
        cleared = self.end_run()
        if is_lasting:
            self.expect_cause()
        return cleared

    def expect_cause(self) -> None:
        """If the next scored sample reaches 1.0, raise the alarm on it."""
        self._is_expected = True
        self._note_rest()

    def adopt(self, alarm: Alarm | None) -> None:
        """Go on from what another process had announced, whatever was made of the data here."""
        if alarm is None or self.alarm is None or alarm.id != self.alarm.id:
            self._quiet_samples = self._quiet_samples if self.alarm else 0
            self.alarm = alarm
            self._last_s = max(self._last_s, alarm.peak_s) if alarm else self._last_s
            self._note_rest()

    def _at_peak(self, alarm: Alarm, rows: list[int], evidence: Callable[[int], Evidence]) -> Alarm:
        """Only once a block, since a runaway has a new peak on every row."""
        if self.rule.evidence_at_peak or self.rule.size_at_peak:
            for seen in map(evidence, reversed(rows)):
                # A stopped rig runs down, which may score higher than the cause of the stop.
                if self.rule.evidence_at_peak or alarm.evidence.is_same_fault(seen):
                    return replace(alarm, evidence=seen)
        return alarm

    def _note_rest(self) -> None:
        self.is_at_rest = not (
            self.alarm or self._pending_samples or self._recent or self._is_expected
        )
        (self._astir.discard if self.is_at_rest else self._astir.add)(self)

    def _outlasts_delay(self, persists: bool, score: float) -> bool:
        holds = persists or (self._pending_samples > 0 and score >= self.rule.clear_below)
        self._pending_samples = self._pending_samples + 1 if holds else 0
        return persists and self._pending_samples > self.rule.delay_samples

    def _persists(self, score: float) -> bool:
        needed, among = self.rule.persistence
        highs = self._recent << 1 | (score >= 1)
        self._recent = highs & ((1 << among - 1) - 1)
        return score >= 1 and highs.bit_count() >= needed

    def _raise(self, time_s: float, score: float, evidence: Evidence) -> Alarm:
        rule = self.rule
        # A run's clock gives the same time again in the next run. A date does not.
        run = 0 if time_s > EARLIEST_EPOCH_S else self._run
        identity = alarm_id(self._stream, rule.detector, rule.subject, run, round(time_s, 4))
        self._quiet_samples = self._pending_samples = 0
        self.alarm = Alarm(
            identity,
            self._stream,
            rule.detector,
            rule.action,
            time_s,
            score,
            time_s,
            evidence,
            subject=rule.subject,
            priority=rule.priority or usual_priority(rule.action),
        )
        return self.alarm
