"""Whether a rig has settled. A detector sees change, so its being quiet does not show that."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from rigwatch.alarms.alarm import Alarm, Evidence
from rigwatch.pipeline.stream import Pipeline
from rigwatch.safety.stop import Stop
from rigwatch.samples import Floats

_LOOK_BACK_S, _MOST_ROWS = 10.0, 20_000
_LATEST_S, _LEAST_LATEST_ROWS = 0.5, 2
_MARGIN = 0.1  # of the earlier readings' span, or of half the trained one if that is less
_NOISE_MARGIN = 1.5  # times their median second difference: about 2.5 standard deviations of noise
_MOST_SILENCE_S = 3.0  # after which the last samples say nothing of the rig
_FIRST_SAMPLE_S = 1.5  # after which a feed is taken to be off; a command waits a little longer


class Settling:
    def __init__(self, pipeline: Pipeline, stop: Stop | None = None) -> None:
        """`stop` was latched before this pipeline began, so it has not seen what led to it."""
        self._pipeline = pipeline
        self._detectors = {watch.name for watch in pipeline.guards.detectors}
        self._latest: Alarm | None = None
        self._is_inherited = False
        self._rows = min(round(_LOOK_BACK_S * pipeline.input_rate_hz), _MOST_ROWS)
        self._latest_rows = max(round(_LATEST_S * pipeline.input_rate_hz), _LEAST_LATEST_ROWS)
        if stop and stop.detector in self._detectors:
            cause = Alarm.of_service(pipeline.stream, stop.detector, "stop", 0.0, Evidence())
            self._latest = replace(cause, id=stop.id, evidence=Evidence(stop.channels))
            self._is_inherited = True

    def add(self, transitions: Iterable[Alarm]) -> None:
        for alarm in transitions:
            if alarm.detector in self._detectors:
                self._latest, self._is_inherited = alarm, False

    def unsettled(
        self,
        values: Callable[[int], Floats],
        newest_s: float,
        *,
        is_fresh: bool,
        silence_s: float,
        age_s: float = math.inf,
    ) -> Alarm | None:
        """Return a stopping detector's alarm if it is active, or the rig still moves since.

        `values` gives so many of the latest samples, and `age_s` is that of the pipeline.
        """
        latest = self._latest
        for tracker in self._pipeline.stopping_trackers if is_fresh else ():
            if tracker.alarm and tracker.alarm.detector in self._detectors:
                return tracker.alarm
        is_heard = silence_s <= _MOST_SILENCE_S or age_s < _FIRST_SAMPLE_S
        if latest is None or not is_heard:
            return None
        if self._is_inherited:
            return self._still_moving(latest, values(self._rows)) if age_s < _LOOK_BACK_S else None
        # Sooner than that, a mere step would count as moving.
        is_young = newest_s - latest.start_s < 2 * _LATEST_S
        if is_young or newest_s - (latest.end_s or newest_s) > _LOOK_BACK_S:
            return None
        moving = tuple(name for name, _ in self._moving(values(self._rows)))
        return replace(latest, end_s=newest_s, evidence=Evidence(moving)) if moving else None

    def running_away(self, values: Callable[[int], Floats]) -> tuple[str, ...]:
        """The channels that are beyond their trained range, and still going further."""
        return tuple(name for name, is_outside in self._moving(values(self._rows)) if is_outside)

    def _still_moving(self, cause: Alarm, values: Floats) -> Alarm | None:
        """With so short a past any slow swing is on the move, so only the suspects count."""
        if len(values) < 2 * self._latest_rows:
            return replace(cause, end_s=0.0, evidence=Evidence())
        moving = tuple(
            name
            for name, is_outside in self._moving(values)
            if is_outside or name in cause.evidence.channels
        )
        return replace(cause, end_s=0.0, evidence=Evidence(moving)) if moving else None

    def _moving(self, values: Floats) -> Iterator[tuple[str, bool]]:
        """The channels whose latest readings go well beyond all the earlier ones, up or down, and
        whether they leave the trained range that way."""
        if len(values) <= self._latest_rows:
            return
        for column in self._pipeline.guards.signals:
            channel = self._pipeline.inputs[column]
            earlier, latest = np.split(values[:, column], [-self._latest_rows])
            low, high = np.fmin.reduce(earlier), np.fmax.reduce(earlier)
            lowest, highest = np.fmin.reduce(latest), np.fmax.reduce(latest)
            trained_low, trained_high = channel.low or 0.0, channel.high or 0.0
            margin = _MARGIN * min(high - low, (trained_high - trained_low) / 2)
            margin = max(margin, _NOISE_MARGIN * _roughness(earlier[-2 * self._latest_rows :]))
            rises, falls = highest > high + margin, lowest < low - margin
            if rises or falls:
                is_outside = (rises and highest > trained_high) or (falls and lowest < trained_low)
                yield channel.name, bool(is_outside)


def _roughness(readings: Floats) -> float:
    bends = np.abs(np.diff(readings[~np.isnan(readings)], 2))
    return float(np.median(bends)) if len(bends) else -math.inf
