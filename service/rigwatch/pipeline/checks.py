"""The checks of a stream's sensors.

Each channel has its own alarm, so that one broken sensor does not hide the next. A feed that is
frozen as a whole has one alarm, and so has an asset of a fleet that is silent or frozen.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import TypeAlias

import numpy as np

from rigwatch.alarms.alarm import Alarm, Evidence, Priority
from rigwatch.alarms.tracker import Rule, Tracker, always, usual_clear_samples
from rigwatch.detect.manifest import Channel
from rigwatch.dsp.masks import any_true
from rigwatch.pipeline.align import Segment
from rigwatch.pipeline.health import SensorHealth, flat_samples
from rigwatch.pipeline.settings import StreamSettings
from rigwatch.pipeline.stillness import Stillness
from rigwatch.recordings.fleet import columns_by_asset
from rigwatch.safety.facts import Refusal
from rigwatch.samples import Bools, Floats

_RANGE_CLEAR_FACTOR = 10  # longer than a wave, so that each crest is not a notice of its own
_SUSPECT_STILLNESS = 0.25  # still twice as long as ever in health
_FROZEN = Evidence(details={"problem": Refusal("frozen").text})
_ASSET_PROBLEMS = {"dropout": "No data from {}", "flatline": "Every value of {} is frozen"}

_Due: TypeAlias = tuple[Tracker, Floats, Callable[[int], Evidence]]


@lru_cache(maxsize=4096)
def _rule_of(rule: Rule, sensor: str, priority: Priority | None) -> Rule:
    """A farm's streams share theirs."""
    return replace(rule, subject=sensor, priority=priority)


class SensorChecks:
    def __init__(
        self,
        stream: str,
        channels: Sequence[str],
        sensors: Sequence[Channel],
        settings: StreamSettings,
        rate_hz: float,
        decimation: int = 1,
    ) -> None:
        self._channels = channels
        self._sensor_columns = [channels.index(sensor.name) for sensor in sensors]
        self._units = [sensor.unit for sensor in sensors]
        self._all_are_sensors = self._sensor_columns == [*range(len(channels))]
        self._health = SensorHealth(sensors, settings.health, rate_hz)
        clear_samples = usual_clear_samples(rate_hz)
        rules = [
            Rule("flatline", settings.health.flatline, clear_samples),
            Rule("clipping", settings.health.clipping, clear_samples),
            Rule("dropout", settings.health.dropout, clear_samples),
            Rule(
                "outside-range", settings.health.outside_range, clear_samples * _RANGE_CLEAR_FACTOR
            ),
        ]
        priorities = {"alarm": settings.health.priority}
        self._astir: set[Tracker] = set()
        self._sensor_trackers = {
            rule.detector: [
                Tracker(
                    stream, _rule_of(rule, sensor.name, priorities.get(rule.action)), self._astir
                )
                for sensor in sensors
            ]
            for rule in rules
            if rule.action != "off"
        }
        by_asset = columns_by_asset([sensor.name for sensor in sensors])
        self._assets = {asset: own for asset, own in by_asset.items() if len(own) > 1}
        self._asset_trackers = {
            check: [
                Tracker(stream, replace(trackers[0].rule, subject=asset), self._astir)
                for asset in self._assets
            ]
            for check, trackers in self._sensor_trackers.items()
            if check in _ASSET_PROBLEMS and self._assets
        }
        groups = (*self._sensor_trackers.values(), *self._asset_trackers.values())
        self.trackers = [tracker for trackers in groups for tracker in trackers]
        self._stillness: Stillness | None = None
        if sensors and not settings.may_stand_still:
            self._stillness = Stillness(sensors, settings.health, rate_hz, decimation)
        self._frozen: Tracker | None = None
        self._still_scores: Floats | None = None
        self._is_ahead = False
        self._may_flatline = [flat_samples(s, settings.health, rate_hz) < math.inf for s in sensors]
        is_lone = self._may_flatline == [True]
        if self._stillness and not is_lone and (action := settings.frozen_action) != "off":
            rule = Rule("frozen", action, clear_samples, priority=priorities.get(action))
            self._frozen = Tracker(stream, rule)
            self.trackers.append(self._frozen)
        self.longest_count_samples = self._health.longest_count_samples

    @property
    def is_frozen(self) -> bool:
        return self._stillness is not None and self._stillness.is_frozen

    def restart(self) -> None:
        self._health.restart()
        if self._stillness:
            self._stillness.restart()

    def frozen_rows(self, segment: Segment, idle: Bools) -> Bools | None:
        """Take in rows ahead of `process`, and return those that are no readings, if any."""
        self._is_ahead, self._still_scores = True, None
        if self._stillness and len(idle):
            self._still_scores = self._stillness.score(self._of_sensors(segment.readings), idle)
        if self._frozen is None or self._still_scores is None:
            return None
        return self._still_scores >= _SUSPECT_STILLNESS

    def process(self, segment: Segment, idle: Bools) -> tuple[list[Alarm], Bools]:
        """Return the transitions, and the rows on which more than a notice was active."""
        if not self._is_ahead:
            self.frozen_rows(segment, idle)
        self._is_ahead = False
        transitions: list[Alarm] = []
        alarmed = np.zeros(len(idle), bool)
        if not (self._sensor_columns and len(idle)):
            return transitions, alarmed
        values = self._of_sensors(segment.values)
        stillness, frozen = self._still_scores, self._frozen
        due = self._due(segment.values, values, idle, stillness)
        if frozen and (stillness is not None or frozen.alarm):
            score = np.zeros(len(idle)) if stillness is None else stillness
            due.append((frozen, score, partial(always, _FROZEN)))
        for tracker, score, evidence in due:
            changes, active = tracker.update(segment.times, score, evidence)
            transitions += changes
            if tracker.rule.action != "notice":
                alarmed |= active
        return transitions, alarmed

    def _of_sensors(self, values: Floats) -> Floats:
        return values if self._all_are_sensors else values.take(self._sensor_columns, axis=1)

    def _due(
        self, all_values: Floats, values: Floats, idle: Bools, stillness: Floats | None
    ) -> list[_Due]:
        """The trackers that have something to see."""
        astir = {tracker.rule.detector for tracker in self._astir} if self._astir else ()
        due: list[_Due] = []
        for check, scores in self._health.score(values, idle, astir).items():
            if self._frozen and stillness is not None and self._is_left_to_frozen(check):
                scores = np.where(stillness[:, None] > 0, np.nan, scores)
            if check in self._asset_trackers:
                due += self._assets_due(check, scores)
            highest = (np.fmax.reduce(scores) if len(scores) > 1 else scores[0]).tolist()
            due += [
                (tracker, scores[:, sensor], partial(self._evidence, all_values, sensor))
                for sensor, tracker in enumerate(self._sensor_trackers.get(check, ()))
                if highest[sensor] >= 1 or not tracker.is_at_rest
            ]
        return due

    def _assets_due(self, check: str, scores: Floats) -> Iterator[_Due]:
        """Take the rows on which all of an asset's sensors fail out of `scores`, as the asset's."""
        suspect = self._health.is_suspect(check, scores)
        for tracker, own in zip(self._asset_trackers[check], self._assets.values(), strict=True):
            # A sensor that may stand still for any time has no say.
            own = [sensor for sensor in own if check == "dropout" or self._may_flatline[sensor]]
            together = np.asarray(suspect[:, own].all(axis=1)) & (len(own) > 1)
            if not (any_true(together) or tracker.alarm):
                continue
            # Silent is when the last has been missing long enough; frozen, when the first is flat.
            pick = np.fmin if check == "dropout" else np.fmax
            score = np.where(together, pick.reduce(scores[:, own], axis=1), 0.0)
            scores[:, own] = np.where(together[:, None], np.nan, scores[:, own])
            names = tuple(self._channels[self._sensor_columns[sensor]] for sensor in own)
            asset = tracker.rule.subject
            details = {"turbine": asset, "problem": _ASSET_PROBLEMS[check].format(asset)}
            yield tracker, score, partial(always, Evidence(names, details))

    def _is_left_to_frozen(self, check: str) -> bool:
        """A stop for clipping must not become a mere alarm for freezing."""
        is_stop = any(t.rule.action == "stop" for t in self._sensor_trackers.get(check, ())[:1])
        return check == "flatline" or (check == "clipping" and not is_stop)

    def _evidence(self, values: Floats, sensor: int, row: int) -> Evidence:
        column = self._sensor_columns[sensor]
        value = values.item(row, column)
        details = {} if math.isnan(value) else {"value": value}
        return Evidence((self._channels[column],), details, unit=self._units[sensor])
