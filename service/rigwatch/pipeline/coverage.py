"""Whether what guards a rig is awake, and has judged its latest samples."""

from collections.abc import Iterator, Sequence

import numpy as np

from rigwatch.detect.base import Detector
from rigwatch.dsp.masks import any_true, has_nan
from rigwatch.pipeline.align import Segment
from rigwatch.pipeline.detector_runner import Verdict
from rigwatch.pipeline.stream import Pipeline, Step
from rigwatch.safety.facts import Finding
from rigwatch.safety.sight import Coverage
from rigwatch.samples import Bools, Floats

# The permit waits for the guards that wake this soon. Longer keeps a rig waiting after each start.
# Shorter lets it run while a fault that builds over a second is still taken for normal.
_AWAITED_S = 2.5
# Guards may take this many times their stated warm-up. After twice that, it is an alarm.
_PATIENCE = 1.5


class _DetectorSight:
    def __init__(self, detector: Detector, period_s: float, *, stops: bool) -> None:
        self.coverage = Coverage(period_s, detector.warm_up_s, None, detects_stops=stops)
        self.is_idle = False
        self.needs_onset = stops and detector.needs_unbroken_past
        self._guards, self._period_s = detector.guards, period_s
        waits_s = np.array([guard.wakes_after_s for guard in self._guards])
        self._is_awaited = (waits_s <= _AWAITED_S) & stops
        self._patience_s = _PATIENCE * waits_s[self._is_awaited].max(initial=0.0)
        self._asleep: Bools | None = np.ones(len(self._guards), dtype=bool)
        self._is_awaiting = any_true(self._is_awaited)
        self._waited_s = 0.0  # while the gate was open; time at idle pays it back

    @property
    def is_enough(self) -> bool:
        return self.coverage.is_enough and not self._is_awaiting

    @property
    def is_blind(self) -> bool:
        is_short = not (self.coverage.is_enough or self.coverage.is_warming_up)
        return is_short or (self._waited_s > self._patience_s and not self.is_idle)

    @property
    def is_lastingly_blind(self) -> bool:
        return self.coverage.is_lastingly_short or self._waited_s > 2 * self._patience_s

    @property
    def sleeping(self) -> list[str]:
        """What its sleeping guards watch for."""
        if not self._guards:
            return [] if self.coverage.has_answered else ["its faults"]
        flags = [] if self._asleep is None else self._asleep.tolist()
        return [
            guard.watches_for for guard, is_so in zip(self._guards, flags, strict=False) if is_so
        ]

    def add(self, segment: Segment, verdict: Verdict) -> bool:
        """Return whether it has lost sight of the rig, so that a fault may have begun unseen."""
        could_see, asleep, idle = self.is_enough, verdict.scores.asleep, verdict.idle
        has_lapsed = not _note(self.coverage, segment, verdict.scores.score, idle)
        self.is_idle = idle.item(-1)
        if asleep is not None and asleep.size:
            before = np.zeros_like(asleep[0]) if self._asleep is None else self._asleep
            falls = asleep & ~np.vstack([before, asleep[:-1]])
            has_lapsed |= any_true(falls[~np.logical_or.accumulate(idle)])
            self._asleep = asleep[-1]
            self._is_awaiting = any_true(self._asleep & self._is_awaited)
            open_rows = len(idle) - 2 * np.count_nonzero(idle)
            waited_s = min(self._waited_s + open_rows * self._period_s, 3 * self._patience_s)
            self._waited_s = max(waited_s, 0.0) * self._is_awaiting
        else:
            self._asleep, self._is_awaiting, self._waited_s = None, False, 0.0
        if segment.new_run:
            self._waited_s = 0.0
        return has_lapsed and could_see and self.needs_onset


class GuardCoverage:
    """Of the pipeline's guards, or of all its detectors if none can stop the rig."""

    def __init__(self, pipeline: Pipeline, timeout_s: float | None) -> None:
        self.is_idle = False
        self.lapse_count = 0  # of the times that a stopping detector has lost sight of the rig
        period_s, stopping = 1 / pipeline.rate_hz, pipeline.guards.detectors
        self._detectors = {
            watch.name: _DetectorSight(watch.detector, period_s, stops=bool(stopping))
            for watch in stopping or pipeline.watches
        }
        self.needs_onsets = any(sight.needs_onset for sight in self._detectors.values())
        self._pipeline = pipeline
        self._limits, self._switches = (Coverage(period_s, 0.0, timeout_s) for _ in range(2))
        self._was_idle = False  # and not all have woken since
        self._newest: Floats | None = None

    @property
    def sleeping_guards(self) -> dict[str, list[str]]:
        """For each running detector that is not wholly awake, what it cannot see yet."""
        running = {name: s.sleeping for name, s in self._detectors.items() if not s.is_idle}
        return {name: sleeping for name, sleeping in running.items() if sleeping}

    def add(self, step: Step) -> None:
        segment, pipeline, sights = step.segment, self._pipeline, self._detectors
        for name, sight in sights.items():
            self.lapse_count += sight.add(segment, step.verdicts[name])
        self._newest = readings = segment.readings
        if columns := pipeline.guarded_columns:
            _note(self._limits, segment, _sums(readings, columns))
        if columns := pipeline.guards.switches:
            _note(self._switches, segment, _sums(readings, columns))
        self.is_idle = step.idle.item(-1)
        if len(sights) < len(step.verdicts):  # the rig is idle if its guards are
            self.is_idle = all(sight.is_idle for sight in sights.values())
        if self.is_idle or self._was_idle:
            self._was_idle = self.is_idle or not self._is_awake

    def findings(self) -> Iterator[tuple[str, Finding]]:
        if self._newest is None:
            return
        pipeline, limits, switches = self._pipeline, self._limits, self._switches
        lacks_limits = bool(pipeline.guarded_columns) and not limits.is_enough
        blind, is_awake = [], True
        for sight in self._detectors.values():
            if not sight.is_enough:
                blind += [sight.is_lastingly_blind] if sight.is_blind else []
                is_awake &= sight.is_idle
        # In a gap every channel is missing, which is `not-scored`.
        if pipeline.guards.switches and not switches.is_enough and not lacks_limits:
            columns = pipeline.guards.switches
            yield "channel-missing", self._finding(switches.is_lastingly_short, columns)
        elif lacks_limits and (self.is_idle or not pipeline.is_armed):
            columns = pipeline.guarded_columns
            yield "channel-missing", self._finding(limits.is_lastingly_short, columns)
        elif lacks_limits:
            blind.append(limits.is_lastingly_short)
        if blind:
            yield "not-scored", self._finding(any(blind), range(len(pipeline.channels)))
        elif self._was_idle:
            yield "idle", Finding(False)
        elif not is_awake:
            yield "warming-up", Finding(False)

    @property
    def _is_awake(self) -> bool:
        return all(sight.is_enough or sight.is_idle for sight in self._detectors.values())

    def _finding(self, is_lasting: bool, columns: Sequence[int]) -> Finding:
        assert self._newest is not None
        is_missing = np.isnan(self._newest[-1]).tolist()
        names = tuple(self._pipeline.channels[column] for column in columns if is_missing[column])
        return Finding(is_lasting, ", ".join(names), names)


def _sums(readings: Floats, columns: Sequence[int]) -> Floats:
    """NaN on the rows that miss one of these columns."""
    return readings[:, columns[0]] if len(columns) == 1 else readings.take(columns, 1).sum(axis=1)


def _note(coverage: Coverage, segment: Segment, answers: Floats, idle: Bools | None = None) -> bool:
    """Pass on each stretch of rows that were answered, unanswered or idle.

    Return whether they were enough all the while, or until the gate closed.
    """
    was_enough = not (segment.new_run or segment.skipped)
    if segment.new_run:
        coverage.restart()
    elif segment.skipped:
        coverage.note_gap(segment.skipped)
    if not (has_nan(answers) or (idle is not None and any_true(idle))):
        coverage.note_rows(len(answers), are_answered=True)
        return was_enough
    kinds = np.isnan(answers)
    codes = kinds.astype(np.intp) if idle is None else np.where(idle, 2, kinds)
    starts, has_closed = [0, *(np.flatnonzero(np.diff(codes)) + 1).tolist()], False
    for start, stop in zip(starts, [*starts[1:], len(codes)], strict=True):
        if codes[start] == 2:
            coverage.note_idle(stop - start)
            has_closed = True
        else:
            coverage.note_rows(stop - start, are_answered=not codes[start])
            was_enough &= has_closed or coverage.is_enough
    return was_enough
