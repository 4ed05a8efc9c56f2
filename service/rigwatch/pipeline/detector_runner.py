"""One detector at work on one stream."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rigwatch.alarms.alarm import Action, Alarm, Evidence
from rigwatch.alarms.tracker import Rule, Tracker, always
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
# An alarm whose score peaked this high needs no deadband. Lower lets it chatter, and higher keeps
# it up long after a large fault has gone.
_DEADBAND_PEAK = 3.0
_MOST_BLAMED = 5
_LEAST_BLAME_SHARE = 0.05


@dataclass(slots=True)
class Verdict:
    scores: Scores
    alarmed: Bools  # [rows]
    idle: Bools  # [rows]: gated off, or settling after that
    transitions: list[Alarm]
    alarmed_assets: dict[str, Bools] | None = None  # of a fleet
    alarmed_subjects: dict[str, Bools] | None = None  # where it has more than one alarm


class Gatekeeper:
    """Marks the rows on which the rig is idle or still settling."""

    def __init__(self, gate: str | None, channels: Sequence[str], settle_samples: int) -> None:
        self._gate = Gate.parse(gate) if gate else None
        self.column = channels.index(self._gate.channel) if self._gate else None
        self._settle_samples = settle_samples
        self.restart()

    def restart(self) -> None:
        self._open_for = Streak(1)

    def idle(self, values: Floats) -> Bools:
        if self._gate is None or not len(values):
            return np.zeros(len(values), bool)
        closed = self._gate.is_closed(values[:, self.column])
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
        self.gate_column = self._gatekeeper.column
        clear_after_s, deadband = model.settings.off_delay_s, model.settings.deadband
        clear_after_s = self.detector.clear_after_s if clear_after_s is None else clear_after_s
        self._clear_samples = max(1, round(clear_after_s * manifest.rate_hz))
        persistence = parse_persistence(model.settings.persistence or manifest.persistence)
        rule = Rule(
            self.name,
            self.action,
            self._clear_samples,
            persistence,
            self.detector.blames_at_peak,
            self.detector.clear_below if deadband is None else 1 - deadband,
            delay_samples=round(model.settings.on_delay_s * manifest.rate_hz),
            size_at_peak=self.detector.sizes_at_peak,
            priority=model.settings.priority,
            deadband_peak=_DEADBAND_PEAK if deadband is None else math.inf,
        )
        self.components = {one.subject: one for one in self.detector.components}
        self._trackers = {
            subject: Tracker(stream, replace(rule, subject=subject))
            for subject in self.components or self.detector.assets or ("",)
        }
        self._failure = self._side_tracker("failed", "alarm")
        self._notices: dict[str, Tracker] = {}

    @property
    def trackers(self) -> list[Tracker]:
        return [*self._trackers.values(), self._failure, *self._notices.values()]

    @property
    def scoring_trackers(self) -> list[Tracker]:
        """Those that follow its scores."""
        return [*self._trackers.values()]

    def restart(self) -> None:
        self.detector.restart()
        self._gatekeeper.restart()

    def prepare(self) -> None:
        try:
            self.detector.prepare()
        except Exception:  # the next sample then meets the same error, and reports it
            return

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
        gated = idle if any_true(idle) else None
        if gated is not None:
            scores, failure = self._score(segment, np.where(idle[:, None], np.nan, values))
            scores = replace(scores, score=np.where(idle, np.nan, scores.score))
        else:
            scores, failure = self._score(segment, values)
        if "" in self._trackers:
            transitions, alarmed = self._track("", segment.times, scores, gated)
            by_asset = by_subject = None
        else:
            transitions, by_subject = [], {}
            # A detector that failed has no parts, and has scored none.
            parts = scores.components or scores.parts or {}
            for subject in self._trackers:
                part = parts.get(subject, scores)
                changes, by_subject[subject] = self._track(subject, segment.times, part, gated)
                transitions += changes
            alarmed = np.logical_or.reduce([*by_subject.values()])
            by_asset = self._by_asset(by_subject)
            scores = _as_guard(scores) if self.action == "stop" else scores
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
            whose = partial(always, Evidence(details=self._whose(name.partition(":")[2])))
            transitions += self._notices[name].update(segment.times, level, whose)[0]
        return Verdict(scores, alarmed, idle, transitions, by_asset, by_subject)

    def evidence(self, scores: Scores, row: int) -> Evidence:
        blame = [min(part, _LARGEST) if part > 0 else 0.0 for part in scores.blame[row].tolist()]
        worst = sorted(range(len(blame)), key=blame.__getitem__, reverse=True)[:_MOST_BLAMED]
        blamed = [i for i in worst if blame[i] > _LEAST_BLAME_SHARE * blame[worst[0]]]
        total = sum(blame)
        columns = scores.columns or range(len(blame))
        names = [self._names[columns[i]] for i in blamed]
        shares = [blame[i] / total for i in blamed]
        unit = self.detector.manifest.channels[columns[blamed[0]]].unit if blamed else ""
        return Evidence(tuple(names), scores.details(row), tuple(shares), unit)

    def _whose(self, subject: str) -> dict[str, str]:
        asset, part = found[:2] if (found := self.components.get(subject)) else (subject, "")
        return {key: name for key, name in {"turbine": asset, "part": part}.items() if name}

    def _by_asset(self, by_subject: dict[str, Bools]) -> dict[str, Bools] | None:
        if not self.components:
            return by_subject
        found: dict[str, Bools] = {}
        for subject, alarmed in by_subject.items():
            if asset := self.components[subject].asset:
                found[asset] = alarmed | found.get(asset, alarmed)
        return found or None

    def _track(
        self, subject: str, times: Floats, scores: Scores, gated: Bools | None
    ) -> tuple[list[Alarm], Bools]:
        counted = scores.score
        for idle in (gated, scores.idle):
            if idle is not None:  # an idle rig has no fault, so its alarms run out
                counted = np.where(idle, 0.0, counted)
        return self._trackers[subject].update(times, counted, partial(self.evidence, scores))

    def _score(self, segment: Segment, values: Floats) -> tuple[Scores, str | None]:
        try:
            if segment.skipped:
                self.detector.skip(segment.skipped)
            return self.detector.score(segment.times, values), None
        except Exception as error:  # one broken detector must not blind the others
            self.detector.restart()
            unscored = Scores(np.full(len(values), math.nan), np.zeros(values.shape), {})
            unscored.asleep = np.ones((len(values), len(self.detector.guards)), dtype=bool)
            return unscored, f"{type(error).__name__}: {error}"

    def _side_tracker(self, condition: str, action: Action) -> Tracker:
        name, _, subject = condition.partition(":")
        rule = Rule(f"{self.name}/{name}", action, self._clear_samples, subject=subject)
        return Tracker(self._stream, rule)


def _as_guard(scores: Scores) -> Scores:
    """A fleet that shares one stop is protected only while every running asset is scored."""
    unscored = np.zeros(len(scores.score), dtype=bool)
    for part in (scores.parts or {}).values():
        unscored |= np.isnan(part.score) if part.idle is None else np.isnan(part.score) & ~part.idle
    return replace(scores, score=np.where(unscored & ~(scores.score >= 1), np.nan, scores.score))
