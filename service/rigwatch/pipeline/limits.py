"""Plain limits. They judge every sample as it came, before any filter."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from rigwatch.alarms.alarm import Alarm, Evidence
from rigwatch.alarms.tracker import Rule, Tracker, usual_clear_samples
from rigwatch.detect.manifest import Channel, parse_persistence
from rigwatch.pipeline._limit_scores import IN_DEADBAND, LimitScores, Terms
from rigwatch.pipeline.align import Segment
from rigwatch.pipeline.settings import Limit
from rigwatch.pipeline.wrapping import ANGLE_KINDS, TURN_DEG, folded
from rigwatch.samples import Bools, Floats

_LATE_ADVICE = (
    "The limit was broken by a sample that came too late to stop the rig. Inspect the rig"
)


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
        self._astir: set[Tracker] = set()
        self._checks = [
            _LimitCheck(
                stream,
                subject,
                limit,
                channels.index(limit.channel),
                rate_hz,
                known.get(limit.channel),
                self._astir,
            )
            for subject, limit in zip(_subjects(limits), limits, strict=True)
            if limit.action != "off"
        ]
        self.trackers = [t for check in self._checks for t in (check.tracker, check.late_tracker)]
        self._scores = LimitScores([check.terms for check in self._checks], len(channels))

    def restart(self) -> None:
        self._scores.restart()

    def process(self, segment: Segment) -> tuple[list[Alarm], Bools | None]:
        """Return the transitions, and the rows on which more than a notice was active, if any."""
        if not self._checks:
            return [], None
        scores, is_broken = self._scores.of_live(segment.times, segment.values)
        if not (is_broken or self._astir):
            return [], None
        transitions: list[Alarm] = []
        alarmed = None
        for check, score in zip(self._checks, scores, strict=True):
            evidence = partial(check.evidence, segment.values)
            changes, active = check.tracker.update(segment.times, score, evidence)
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
        for check, score in zip(self._checks, self._scores.of_late(times, values), strict=True):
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
        astir: set[Tracker],
    ) -> None:
        self.column = column
        off_delay_s, usual_samples = limit.off_delay_s, usual_clear_samples(rate_hz)
        rule = Rule(
            "limit",
            limit.action,
            usual_samples if off_delay_s is None else max(1, round(off_delay_s * rate_hz)),
            parse_persistence(limit.persistence),
            size_at_peak=True,
            clear_below=IN_DEADBAND if limit.deadband else 1.0,
            subject=subject,
            delay_samples=round(limit.on_delay_s * rate_hz),
            priority=limit.priority,
        )
        self.tracker = Tracker(stream, rule, astir)
        late = Rule("late-limit", limit.action, usual_samples, subject=subject)
        is_stop = limit.action == "stop"
        late = replace(late, action="alarm") if is_stop else late
        self.late_tracker = Tracker(stream, late, astir)
        self._limit, self._unit = limit, channel.unit if channel else ""
        kind, self._turn = (channel.kind, channel.period) if channel else ("plain", None)
        self._sector_middle: float | None = None  # of an angle's limits, which may span its seam
        if kind in ANGLE_KINDS:
            self._turn = self._turn or TURN_DEG
            if limit.min is not None and limit.max is not None:
                self._sector_middle = (limit.min + limit.max) / 2
        self.terms = Terms(
            column=column,
            low=limit.min,
            high=limit.max,
            most_rate_per_s=limit.max_rate_per_s,
            deadband=limit.deadband,
            turn=self._turn,
            sector_middle=self._sector_middle,
            is_counter=kind == "counter",
        )

    def evidence(self, values: Floats, row: int, **details: str) -> Evidence:
        value = values.item(row, self.column)
        known: dict[str, str | float] = {} if math.isnan(value) else {"value": value}
        limit, reading = self._limit, value
        if self._sector_middle is not None and self._turn:
            reading = folded(np.array([value]), self._sector_middle, self._turn).item()
        bound = limit.max if limit.max is not None and reading > limit.max else None
        bound = limit.min if limit.min is not None and reading < limit.min else bound
        return Evidence((limit.channel,), {**known, **details}, unit=self._unit, bound=bound)
