"""One detector at work on one stream."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rigwatch.alarms.alarm import Action, Alarm, Evidence
from rigwatch.alarms.tracker import Rule, Tracker
from rigwatch.detect.base import Scores
from rigwatch.detect.gate import Gate
from rigwatch.detect.manifest import parse_persistence
from rigwatch.detect.registry import make_detector
from rigwatch.dsp.masks import any_true
from rigwatch.dsp.running import Streak
from rigwatch.pipeline.align import Segment
from rigwatch.pipeline.settings import Model, StreamSettings
from rigwatch.samples import Bools, Floats

_LARGEST = 1e300  # stands in for an infinite blame
_MOST_BLAMED = 5
_LEAST_BLAME_SHARE = 0.05


@dataclass(slots=True)
class Verdict:
    scores: Scores
    alarmed: Bools  # [rows]
    idle: Bools  # [rows]: gated off, or settling after that
    transitions: list[Alarm]


class Gatekeeper:
    """Marks the rows on which the rig is idle or still settling."""

    def __init__(self, gate: str | None, channels: Sequence[str], settle_samples: int) -> None:
        self._gate = Gate.parse(gate) if gate else None
        self._column = channels.index(self._gate.channel) if self._gate else 0
        self._settle_samples = settle_samples
        self.restart()

    def restart(self) -> None:
        self._open_for = Streak(1)

    def idle(self, values: Floats) -> Bools:
        if self._gate is None or not len(values):
            return np.zeros(len(values), dtype=bool)
        closed = self._gate.is_closed(values[:, self._column])
        return self._open_for.count(~closed[:, None])[:, 0] <= self._settle_samples


class DetectorRunner:
    def __init__(
        self, stream: str, model: Model, channels: Sequence[str], settings: StreamSettings
    ) -> None:
        manifest = model.bundle.manifest
        self.name = model.name
        self.action = model.settings.action
        self.detector = make_detector(model.bundle)
        self.columns = [channels.index(name) for name in manifest.channel_names]
        self._reads_all = self.columns == [*range(len(channels))]
        self._names = manifest.channel_names
        self._stream = stream
        self._gatekeeper = Gatekeeper(
            settings.gate or manifest.gate,
            channels,
            round(settings.gate_settle_s * manifest.rate_hz),
        )
        clear_after_s, deadband = model.settings.off_delay_s, model.settings.deadband
        clear_after_s = self.detector.clear_after_s if clear_after_s is None else clear_after_s
        self._clear_samples = max(1, round(clear_after_s * manifest.rate_hz))
        persistence = parse_persistence(model.settings.persistence or manifest.persistence)
        self._tracker = Tracker(
            stream,
            Rule(
                self.name,
                self.action,
                self._clear_samples,
                persistence,
                self.detector.blames_at_peak,
                self.detector.clear_below if deadband is None else 1 - deadband,
                delay_samples=round(model.settings.on_delay_s * manifest.rate_hz),
                priority=model.settings.priority,
            ),
        )
        self._failure = self._side_tracker("failed", "alarm")
        self._notices: dict[str, Tracker] = {}

    @property
    def trackers(self) -> list[Tracker]:
        return [self._tracker, self._failure, *self._notices.values()]

    def restart(self) -> None:
        self.detector.restart()
        self._gatekeeper.restart()

    def idle(self, segment: Segment) -> Bools:
        """Take in rows, and return those that its gate keeps from it."""
        return self._gatekeeper.idle(segment.readings)

    def process(self, segment: Segment, idle: Bools | None = None) -> Verdict:
        if not len(segment.times):
            none = np.zeros(0, dtype=bool)
            return Verdict(
                Scores(np.zeros(0), np.zeros((0, len(self.columns))), {}), none, none, []
            )
        idle = self.idle(segment) if idle is None else idle
        values = segment.values if self._reads_all else segment.values.take(self.columns, axis=1)
        if any_true(idle):
            scores, failure = self._score(segment, np.where(idle[:, None], np.nan, values))
            scores = replace(scores, score=np.where(idle, np.nan, scores.score))
            # An idle rig has no fault, so its alarms run out.
            counted = np.where(idle, 0.0, scores.score)
        else:
            scores, failure = self._score(segment, values)
            counted = scores.score
        transitions, alarmed = self._tracker.update(
            segment.times, counted, partial(self.evidence, scores)
        )
        if failure or self._failure.alarm:
            failed = np.full(len(idle), float(bool(failure)))
            cause = Evidence(details={"error": failure})
            transitions += self._failure.update(segment.times, failed, lambda _: cause)[0]
        for name, holds in scores.notices.items():
            if name not in self._notices:
                self._notices[name] = self._side_tracker(name, "notice")
            if self._notices[name].is_at_rest and not any_true(holds):
                continue
            level = (holds & ~idle).astype(np.float64)
            transitions += self._notices[name].update(segment.times, level, lambda _: Evidence())[0]
        return Verdict(scores, alarmed, idle, transitions)

    def evidence(self, scores: Scores, row: int) -> Evidence:
        blame = [min(part, _LARGEST) if part > 0 else 0.0 for part in scores.blame[row].tolist()]
        worst = sorted(range(len(blame)), key=blame.__getitem__, reverse=True)[:_MOST_BLAMED]
        blamed = [i for i in worst if blame[i] > _LEAST_BLAME_SHARE * blame[worst[0]]]
        total = sum(blame)
        names, shares = [self._names[i] for i in blamed], [blame[i] / total for i in blamed]
        return Evidence(tuple(names), scores.details(row), tuple(shares))

    def _score(self, segment: Segment, values: Floats) -> tuple[Scores, str | None]:
        try:
            if segment.skipped:
                self.detector.skip(segment.skipped)
            return self.detector.score(segment.times, values), None
        except Exception as error:  # one broken detector must not blind the others
            self.detector.restart()
            unscored = Scores(np.full(len(values), math.nan), np.zeros(values.shape), {})
            return unscored, f"{type(error).__name__}: {error}"

    def _side_tracker(self, condition: str, action: Action) -> Tracker:
        return Tracker(self._stream, Rule(f"{self.name}/{condition}", action, self._clear_samples))
