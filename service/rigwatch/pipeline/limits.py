"""Plain limits. They judge every sample as it came, before any filter."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from rigwatch.alarms.alarm import Alarm, Evidence
from rigwatch.alarms.tracker import Rule, Tracker, usual_clear_samples
from rigwatch.detect.manifest import Channel, parse_persistence
from rigwatch.dsp.masks import any_true
from rigwatch.dsp.running import LastValid
from rigwatch.pipeline.align import Segment
from rigwatch.pipeline.settings import Limit
from rigwatch.pipeline.wrapping import ANGLE_KINDS, TURN_DEG, folded
from rigwatch.samples import Bools, Floats

_IN_DEADBAND = 0.5  # the score of a reading that is allowed, but too near its limit to end an alarm
_LATE_ADVICE = "The limit was broken by a sample that came too late to stop the rig. Inspect it"


class Limits:
    def __init__(
        self,
        stream: str,
        channels: Sequence[str],
        limits: Sequence[Limit],
        rate_hz: float,
        inputs: Sequence[Channel] = (),
    ) -> None:
        """`rate_hz` is that of the input."""
        known = {channel.name: channel for channel in inputs}
        self._checks = [
            _LimitCheck(
                stream,
                subject,
                limit,
                channels.index(limit.channel),
                rate_hz,
                known.get(limit.channel),
            )
            for subject, limit in zip(_subjects(limits), limits, strict=True)
            if limit.action != "off"
        ]
        self.trackers = [t for check in self._checks for t in (check.tracker, check.late_tracker)]

    def restart(self) -> None:
        for check in self._checks:
            check.restart()

    def process(self, segment: Segment) -> tuple[list[Alarm], Bools | None]:
        """Return the transitions, and the rows on which more than a notice was active, if any."""
        transitions: list[Alarm] = []
        alarmed = None
        for check in self._checks:
            evidence = partial(check.evidence, segment.values)
            if check.is_due(segment):
                changes, active = check.tracker.update(
                    segment.times, check.score(segment), evidence
                )
                transitions += changes
                if check.tracker.rule.action != "notice":
                    alarmed = active if alarmed is None else alarmed | active
            if check.late_tracker.alarm:
                quiet = np.zeros(len(segment.times))
                transitions += check.late_tracker.update(segment.times, quiet, evidence)[0]
        return transitions, alarmed

    def process_late(self, times: Floats, values: Floats) -> list[Alarm]:
        """Judge samples that came too late for the time grid. They alarm, and stop nothing."""
        transitions: list[Alarm] = []
        for check in self._checks:
            score = check.bounds_score(values[:, check.column])
            evidence = partial(check.evidence, values, problem=_LATE_ADVICE)
            broken = np.where(score >= 1, score, np.nan)
            transitions += check.late_tracker.update(times, broken, evidence)[0]
        return transitions


def _subjects(limits: Sequence[Limit]) -> Iterator[str]:
    """A limit goes by its channel, and a second one on that channel by `channel#2`."""
    seen: Counter[str] = Counter()
    for limit in limits:
        seen[limit.channel] += 1
        yield limit.channel + (f"#{seen[limit.channel]}" if seen[limit.channel] > 1 else "")


class _LimitCheck:
    def __init__(
        self,
        stream: str,
        subject: str,
        limit: Limit,
        column: int,
        rate_hz: float,
        channel: Channel | None,
    ) -> None:
        self.column = column
        off_delay_s, usual_samples = limit.off_delay_s, usual_clear_samples(rate_hz)
        rule = Rule(
            "limit",
            limit.action,
            usual_samples if off_delay_s is None else max(1, round(off_delay_s * rate_hz)),
            parse_persistence(limit.persistence),
            clear_below=_IN_DEADBAND if limit.deadband else 1.0,
            subject=subject,
            delay_samples=round(limit.on_delay_s * rate_hz),
            priority=limit.priority,
        )
        self.tracker = Tracker(stream, rule)
        late = Rule("late-limit", limit.action, usual_samples, subject=subject)
        is_stop = limit.action == "stop"
        self.late_tracker = Tracker(stream, replace(late, action="alarm") if is_stop else late)
        self._limit, self._unit = limit, channel.unit if channel else ""
        kind, self._turn = (channel.kind, channel.period) if channel else ("plain", None)
        self._is_counter = kind == "counter"
        self._sector_middle: float | None = None  # of an angle's limits, which may span its seam
        if kind in ANGLE_KINDS:
            self._turn = self._turn or TURN_DEG
            if limit.min is not None and limit.max is not None:
                self._sector_middle = (limit.min + limit.max) / 2
        self.restart()

    def restart(self) -> None:
        self._last_reading = LastValid(2)

    def is_due(self, segment: Segment) -> bool:
        """Whether its score could change anything."""
        limit, values = self._limit, segment.values[:, self.column]
        return (
            limit.max_rate_per_s is not None
            or not self.tracker.is_at_rest
            or (limit.max is not None and any_true(values > limit.max))
            or (limit.min is not None and any_true(values < limit.min))
        )

    def bounds_score(self, values: Floats) -> Floats:
        """Over 1.0 beyond a limit, by the excess relative to that limit's size."""
        values = self._in_sector(values)
        parts = [
            1 + sign * (values - bound) / (abs(bound) or 1.0)
            for bound, sign in ((self._limit.max, 1), (self._limit.min, -1))
            if bound is not None
        ]
        # A reading exactly at its limit is still allowed.
        score: Floats = np.nextafter(reduce(np.fmax, parts or [np.nan * values]), 0)
        return score

    def score(self, segment: Segment) -> Floats:
        limit, values = self._limit, segment.values[:, self.column]
        score = self.bounds_score(values)
        if limit.max_rate_per_s is not None:
            # A missing value takes its stamp with it.
            readings = np.array([segment.times + 0 * values, values]).T
            steps = readings - self._last_reading.previous(readings)
            if self._turn:
                is_angle = np.abs(values) <= self._turn
                steps[is_angle, 1] = folded(steps[is_angle, 1], 0.0, self._turn)
            elif self._is_counter:
                steps[:, 1] = steps[:, 1].clip(min=0)
            steps[steps[:, 0] <= 0, 0] = np.nan  # stamps that do not advance give no rate
            rates = np.abs(steps[:, 1] / steps[:, 0]) / limit.max_rate_per_s
            score = np.fmax(score, np.nextafter(rates, 0))
        if limit.deadband:
            high = np.inf if limit.max is None else limit.max - limit.deadband
            low = -np.inf if limit.min is None else limit.min + limit.deadband
            allowed, values = score < 1, self._in_sector(values)
            score[allowed] = _IN_DEADBAND * ((values > high) | (values < low))[allowed]
        return score

    def _in_sector(self, values: Floats) -> Floats:
        middle = self._sector_middle
        return values if middle is None or not self._turn else folded(values, middle, self._turn)

    def evidence(self, values: Floats, row: int, **details: str) -> Evidence:
        value = values.item(row, self.column)
        known: dict[str, str | float] = {} if math.isnan(value) else {"value": value}
        limit, reading = self._limit, self._in_sector(np.array([value])).item()
        bound = limit.max if limit.max is not None and reading > limit.max else None
        bound = limit.min if limit.min is not None and reading < limit.min else bound
        return Evidence((limit.channel,), {**known, **details}, unit=self._unit, bound=bound)
