"""Whether a rig has settled since a detector's alarm. Its falling quiet does not show that."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from rigwatch.alarms.alarm import Alarm, Evidence
from rigwatch.pipeline.stream import Pipeline
from rigwatch.samples import Floats

_LOOK_BACK_S, _MOST_ROWS = 10.0, 20_000
_LATEST_S, _LEAST_LATEST_ROWS = 0.5, 2
_MARGIN = 0.1  # of the earlier readings' span, or of half the trained one if that is less
_MOST_SILENCE_S = 3.0  # after which the last samples say nothing of the rig


class Settling:
    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._detectors = {watch.name for watch in pipeline.watches if watch.action == "stop"}
        self._latest: Alarm | None = None

    def add(self, transitions: Iterable[Alarm]) -> None:
        for alarm in transitions:
            if alarm.detector in self._detectors:
                self._latest = alarm

    def unsettled(
        self, values: Callable[[int], Floats], newest_s: float, *, is_fresh: bool, silence_s: float
    ) -> Alarm | None:
        """Return a stopping detector's alarm if it is active, or the rig still moves since.

        `values` gives so many of the latest samples.
        """
        pipeline, latest = self._pipeline, self._latest
        for tracker in pipeline.stopping_trackers if is_fresh else ():
            if tracker.alarm and tracker.alarm.detector in self._detectors:
                return tracker.alarm
        if latest is None or silence_s > _MOST_SILENCE_S:
            return None
        # Sooner than that, a mere step would count as moving.
        is_young = newest_s - latest.start_s < 2 * _LATEST_S
        if is_young or newest_s - (latest.end_s or newest_s) > _LOOK_BACK_S:
            return None
        rows = min(round(_LOOK_BACK_S * pipeline.input_rate_hz), _MOST_ROWS)
        moving = self._moving_channels(values(rows))
        return replace(latest, end_s=newest_s, evidence=Evidence(moving)) if moving else None

    def _moving_channels(self, values: Floats) -> tuple[str, ...]:
        """Those whose latest readings go well beyond all the earlier ones, up or down."""
        pipeline = self._pipeline
        count = max(round(_LATEST_S * pipeline.input_rate_hz), _LEAST_LATEST_ROWS)
        if len(values) <= count:
            return ()
        earlier, latest = values[:-count], values[-count:]
        low, high = np.fmin.reduce(earlier), np.fmax.reduce(earlier)
        beyond = np.fmax(np.fmax.reduce(latest) - high, low - np.fmin.reduce(latest))
        moving = []
        for column in pipeline.stopping_signals:
            channel = pipeline.inputs[column]
            trained_span = (channel.high or 0.0) - (channel.low or 0.0)
            if beyond[column] > _MARGIN * min(high[column] - low[column], trained_span / 2):
                moving.append(channel.name)
        return tuple(moving)
