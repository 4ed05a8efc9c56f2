"""A stream's scores, thinned out for the score topic and for Prometheus."""

import math
from collections import deque
from collections.abc import Iterable

import msgspec
import numpy as np

from rigwatch.detect._columns import last_values
from rigwatch.dsp.masks import highest
from rigwatch.pipeline.stream import Step

_INTERVAL_S = 0.18  # two ticks
_PEAK_S, _PEAK_PARTS = 60.0, 6  # longer than a scrape interval, so that no peak falls between two


class Scoreboard:
    def __init__(self, detectors: Iterable[str], assets: Iterable[str] = ()) -> None:
        self.latest = dict.fromkeys(detectors, math.nan)  # the peaks of the last message
        self.assets = dict.fromkeys(assets, math.nan)  # of a fleet: each one's newest score
        self._peaks = dict(self.latest)
        self._newest: Step | None = None
        self._sent_s = -math.inf
        self._parts: deque[tuple[float, dict[str, float]]] = deque(maxlen=_PEAK_PARTS + 1)

    def add(self, step: Step) -> None:
        self._newest = step
        for name, verdict in step.verdicts.items():
            peak = highest(verdict.scores.score)
            if peak > self._peaks[name] or math.isnan(self._peaks[name]):
                self._peaks[name] = peak

    def blank(self) -> None:
        """The stream has gone silent."""
        self.latest = dict.fromkeys(self.latest, math.nan)
        self.assets = dict.fromkeys(self.assets, math.nan)

    def message(self, now_s: float) -> bytes | None:
        """Return the score topic's payload, if one is due."""
        newest = self._newest
        if newest is None or now_s - self._sent_s < _INTERVAL_S:
            return None
        self._newest, self._sent_s = None, now_s
        self.latest, self._peaks = self._peaks, dict.fromkeys(self._peaks, math.nan)
        self._remember(now_s)
        self.assets = _by_asset(newest) or dict.fromkeys(self.assets, math.nan)
        return msgspec.json.encode(
            {
                "time": newest.segment.times.item(-1),
                "scores": self.latest,  # NaN is sent as null
                "readings": {
                    name: last_values(verdict.scores.statistics)
                    for name, verdict in newest.verdicts.items()
                },
            }
        )

    def recent_peak(self, detector: str, now_s: float) -> float:
        """The highest score of about the last minute, or the latest if that is older."""
        peaks = [part[detector] for ends_s, part in self._parts if ends_s > now_s - _PEAK_S]
        peaks.append(self.latest[detector])
        return max((peak for peak in peaks if not math.isnan(peak)), default=math.nan)

    def _remember(self, now_s: float) -> None:
        if not self._parts or now_s > self._parts[-1][0]:
            self._parts.append((now_s + _PEAK_S / _PEAK_PARTS, dict(self.latest)))
        part = self._parts[-1][1]
        for name, peak in self.latest.items():
            if peak > part[name] or math.isnan(part[name]):
                part[name] = peak


def _by_asset(step: Step) -> dict[str, float]:
    """The worst detector's."""
    scores: dict[str, float] = {}
    for verdict in step.verdicts.values():
        for asset, part in (verdict.scores.parts or {}).items():
            scores[asset] = float(np.fmax(part.score[-1], scores.get(asset, math.nan)))
    return scores
