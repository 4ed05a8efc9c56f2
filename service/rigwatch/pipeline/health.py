"""Scores each sensor for flatline, clipping, dropout and values outside the trained range."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from rigwatch._compiled import Flags, Matrices, Matrix, Vector, as_flags, as_rows, kernel
from rigwatch.detect.manifest import Channel
from rigwatch.dsp._loops import higher_known, lower_known
from rigwatch.pipeline.settings import HealthSettings
from rigwatch.pipeline.wrapping import points_anywhere
from rigwatch.samples import Bools, Floats

_CHECKS = ("flatline", "clipping", "dropout", "outside-range")
_FLAT_MARGIN = 10  # times the longest flat stretch in the healthy data
_LEAST_FLAT_SAMPLES = 25
_UNTRAINED_FLAT_SAMPLES, _UNTRAINED_FLAT_S = 100, 2.0
_CLIPPED_SAMPLES = 3
_NOISY_FLAT_SAMPLES = 2  # a channel that repeats no more than this shows clipping by itself
_UNDECLARED_CLIPPED_SAMPLES = 8
_DROPOUT_SAMPLES, _DROPOUT_S = 10, 1.0
_RANGE_MARGIN = 0.25  # of the trained span, on each side
_RANGE_TICKS = 3.5  # more, for a quantised channel


class _Sensors(NamedTuple):
    flat_samples: Vector
    is_noisy: Flags
    rails: Matrix  # [sensors, low and high]
    dropout_samples: float
    middle: Vector
    reach: Vector


class _Counts(NamedTuple):
    last: Vector  # reading
    lowest: Vector
    highest: Vector
    # Rows in a row on which each was:
    repeated: Vector
    railed: Vector
    absent: Vector


class SensorHealth:
    def __init__(
        self, channels: Sequence[Channel], settings: HealthSettings, rate_hz: float
    ) -> None:
        self._width = len(channels)
        self._flat_samples = np.array([flat_samples(c, settings, rate_hz) for c in channels], float)
        is_noisy = [0 < (c.longest_flat_samples or 0) <= _NOISY_FLAT_SAMPLES for c in channels]
        rails = [settings.full_scale.get(c.name, (-np.inf, np.inf)) for c in channels]
        dropout_s = settings.dropout_s or max(_DROPOUT_S, _DROPOUT_SAMPLES / rate_hz)
        self._dropout_samples = max(1, round(dropout_s * rate_hz))
        low = np.array([np.nan if c.low is None else c.low for c in channels], float)
        high = np.array([np.nan if c.high is None else c.high for c in channels], float)
        ticks = _RANGE_TICKS * np.array([c.resolution or 0.0 for c in channels])
        middle = np.where([*map(points_anywhere, channels)], np.nan, (low + high) / 2)
        self._sensors = _Sensors(
            self._flat_samples,
            np.array(is_noisy, bool),
            np.array(rails, float).reshape(-1, 2),
            float(self._dropout_samples),
            middle,
            np.fmax((high - low) * (0.5 + _RANGE_MARGIN) + ticks, 1e-9 * (1 + np.abs(middle))),
        )
        self.restart()

    @property
    def longest_count_samples(self) -> float:
        """The most that it needs to see of a fault before it says so."""
        finite = self._flat_samples[np.isfinite(self._flat_samples)]
        return float(finite.max(initial=self._dropout_samples))

    def is_suspect(self, check: str, scores: Floats) -> Bools:
        """Where a check's count has begun: the value is missing, or repeats."""
        suspect: Bools = scores > (1 / self._flat_samples if check == "flatline" else 0)
        return suspect

    def restart(self) -> None:
        self._counts = _Counts(*(np.full(self._width, first) for first in [np.nan] * 3 + [0.0] * 3))

    def score(self, values: Floats, idle: Bools, wanted: Collection[str]) -> dict[str, Floats]:
        """Return [rows, sensors] for each check that is `wanted`, or reaches 1.0."""
        rows = as_rows(values, self._width)
        scores = np.empty((len(_CHECKS), len(rows), self._width))
        reached = check_sensors.run(self._sensors, self._counts, rows, as_flags(idle, rows), scores)
        if not (reached or wanted):
            return {}
        checks = enumerate(_CHECKS)
        return {check: scores[at] for at, check in checks if reached >> at & 1 or check in wanted}


@kernel
def check_sensors(
    sensors: _Sensors, counts: _Counts, rows: Matrix, idle: Flags, scores: Matrices
) -> int:
    """Write [checks, rows, sensors], and return a bit for each check that reaches 1.0.

    flatline      = equal readings in a row / those allowed
    clipping      = readings in a row at a rail / 3, or a noisy sensor's at its extreme so far / 8
    dropout       = missing readings in a row / those allowed
    outside-range = distance from the middle of the trained range / its reach
    """
    reached = 0
    for row in range(len(rows)):
        # With every channel missing the stream has a gap, which is no sensor's fault.
        is_gap = True
        for at in range(rows.shape[1]):
            is_gap &= math.isnan(rows[row, at])
        for at in range(rows.shape[1]):
            value = rows[row, at]
            if math.isnan(value):
                counts.absent[at] += not is_gap
            else:
                is_repeated = value == counts.last[at] and not idle[row]
                is_railed = value <= sensors.rails[at, 0] or value >= sensors.rails[at, 1]
                counts.repeated[at] = (counts.repeated[at] + 1) * is_repeated
                counts.railed[at] = (counts.railed[at] + 1) * is_railed
                counts.last[at], counts.absent[at] = value, 0.0
                counts.lowest[at] = lower_known(counts.lowest[at], value)
                counts.highest[at] = higher_known(counts.highest[at], value)
            is_extreme = (value == counts.lowest[at]) != (value == counts.highest[at])
            stuck = (1 + counts.repeated[at]) * (is_extreme and sensors.is_noisy[at])
            offset = 0.0 if idle[row] else abs(value - sensors.middle[at])
            flat = (1 + counts.repeated[at]) / sensors.flat_samples[at]
            clipped = max(counts.railed[at] / _CLIPPED_SAMPLES, stuck / _UNDECLARED_CLIPPED_SAMPLES)
            absent = counts.absent[at] / sensors.dropout_samples
            outside = offset / sensors.reach[at]
            scores[0, row, at], scores[1, row, at] = flat, clipped
            scores[2, row, at], scores[3, row, at] = absent, outside
            reached |= (flat >= 1) + 2 * (clipped >= 1) + 4 * (absent >= 1) + 8 * (outside >= 1)
    return reached


def flat_samples(channel: Channel, settings: HealthSettings, rate_hz: float) -> float:
    if channel.longest_flat_samples == 0:
        return np.inf
    if settings.flatline_s is not None:
        return max(2, round(settings.flatline_s * rate_hz))
    if channel.longest_flat_samples is None:
        return max(_UNTRAINED_FLAT_SAMPLES, _UNTRAINED_FLAT_S * rate_hz)
    return max(_LEAST_FLAT_SAMPLES, _FLAT_MARGIN * channel.longest_flat_samples)
