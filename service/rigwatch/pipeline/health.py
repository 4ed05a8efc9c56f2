"""Scores each sensor for flatline, clipping, dropout and values outside the trained range."""

from collections.abc import Collection, Sequence

import numpy as np

from rigwatch.detect.manifest import Channel
from rigwatch.dsp.masks import any_true
from rigwatch.dsp.running import LastValid, Streak
from rigwatch.pipeline.settings import HealthSettings
from rigwatch.pipeline.wrapping import points_anywhere
from rigwatch.samples import Bools, Floats

_FLAT_MARGIN = 10  # times the longest flat stretch in the healthy data
_LEAST_FLAT_SAMPLES = 25
_UNTRAINED_FLAT_SAMPLES, _UNTRAINED_FLAT_S = 100, 2.0
_CLIPPED_SAMPLES = 3
_NOISY_FLAT_SAMPLES = 2  # a channel that repeats no more than this shows clipping by itself
_UNDECLARED_CLIPPED_SAMPLES = 8
_DROPOUT_SAMPLES, _DROPOUT_S = 10, 1.0
_RANGE_MARGIN = 0.25  # of the trained span, on each side
_RANGE_TICKS = 3.5  # more, for a quantised channel


class SensorHealth:
    def __init__(
        self, channels: Sequence[Channel], settings: HealthSettings, rate_hz: float
    ) -> None:
        self._width = len(channels)
        self._flat_samples = np.array([flat_samples(c, settings, rate_hz) for c in channels])
        self._noisy = np.array(
            [0 < (c.longest_flat_samples or 0) <= _NOISY_FLAT_SAMPLES for c in channels], dtype=bool
        )
        # A sensor that has repeated itself fewer times than this is neither flat nor clipped.
        least_flat = np.where(self._noisy, _UNDECLARED_CLIPPED_SAMPLES, np.iinfo(np.int32).max)
        self._suspect_repeats = np.minimum(self._flat_samples, least_flat).astype(np.intp)[None] - 1
        self._has_rails = bool(settings.full_scale)
        rails = [settings.full_scale.get(c.name, (-np.inf, np.inf)) for c in channels]
        self._low_rail, self._high_rail = np.array(rails, dtype=np.float64).reshape(-1, 2).T
        dropout_s = settings.dropout_s or max(_DROPOUT_S, _DROPOUT_SAMPLES / rate_hz)
        self._dropout_samples = max(1, round(dropout_s * rate_hz))
        low = np.array([[np.nan if c.low is None else c.low for c in channels]])
        high = np.array([[np.nan if c.high is None else c.high for c in channels]])
        ticks = _RANGE_TICKS * np.array([[c.resolution or 0.0 for c in channels]])
        self._middle = np.where([*map(points_anywhere, channels)], np.nan, (low + high) / 2)
        self._reach = np.fmax(
            (high - low) * (0.5 + _RANGE_MARGIN) + ticks, 1e-9 * (1 + np.abs(self._middle))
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
        self._last_valid = LastValid(self._width)
        self._repeats, self._railed, self._absent = (Streak(self._width) for _ in range(3))
        self._lowest, self._highest = np.full((2, 1, self._width), np.nan)

    def score(self, values: Floats, idle: Bools, wanted: Collection[str]) -> dict[str, Floats]:
        """Return [rows, sensors] for each check that is `wanted`, or might reach 1.0."""
        missing = np.isnan(values)
        paused = missing if any_true(missing) else None
        repeated = values == self._last_valid.previous(values)
        offsets = np.abs(values - self._middle)
        if any_true(idle):
            repeated[idle], offsets[idle] = False, 0.0
        repeats = self._repeats.count(repeated, paused)
        may_be_stuck = any_true(repeats >= self._suspect_repeats)

        scores = {}
        if may_be_stuck or "flatline" in wanted:
            scores["flatline"] = (1 + repeats) / self._flat_samples
        railed = self._railed_scores(values, paused) if self._has_rails else None
        if may_be_stuck or "clipping" in wanted or (railed is not None and any_true(railed >= 1)):
            stuck = (1 + repeats) * (self._at_extreme(values) & self._noisy)
            clipping = stuck / _UNDECLARED_CLIPPED_SAMPLES
            scores["clipping"] = clipping if railed is None else np.maximum(railed, clipping)
        else:
            self._note_extremes(values)
        if paused is not None or "dropout" in wanted:
            # With every channel missing the stream has a gap, which is no sensor's fault.
            in_gap = None if paused is None else np.asarray(missing.all(axis=1))[:, None]
            scores["dropout"] = self._absent.count(missing, in_gap) / self._dropout_samples
        else:
            self._absent.reset()
        if "outside-range" in wanted or any_true(offsets >= self._reach):
            scores["outside-range"] = offsets / self._reach
        return scores

    def _railed_scores(self, values: Floats, paused: Bools | None) -> Floats:
        at_rail = (values <= self._low_rail) | (values >= self._high_rail)
        return self._railed.count(at_rail, paused) / _CLIPPED_SAMPLES

    def _at_extreme(self, values: Floats) -> Bools:
        """Take in rows, and return where each is the lowest or the highest so far, but not both."""
        lowest = np.fmin(np.fmin.accumulate(values), self._lowest)
        highest = np.fmax(np.fmax.accumulate(values), self._highest)
        self._lowest, self._highest = lowest[-1:].copy(), highest[-1:].copy()
        at_extreme: Bools = (values == lowest) ^ (values == highest)
        return at_extreme

    def _note_extremes(self, values: Floats) -> None:
        lowest = highest = values
        if len(values) > 1:
            by_sensor = np.ascontiguousarray(values.T)  # NumPy reduces along rows far quicker
            lowest, highest = np.fmin.reduce(by_sensor, axis=1), np.fmax.reduce(by_sensor, axis=1)
        self._lowest, self._highest = np.fmin(lowest, self._lowest), np.fmax(highest, self._highest)


def flat_samples(channel: Channel, settings: HealthSettings, rate_hz: float) -> float:
    if channel.longest_flat_samples == 0:
        return np.inf
    if settings.flatline_s is not None:
        return max(2, round(settings.flatline_s * rate_hz))
    if channel.longest_flat_samples is None:
        return max(_UNTRAINED_FLAT_SAMPLES, _UNTRAINED_FLAT_S * rate_hz)
    return max(_LEAST_FLAT_SAMPLES, _FLAT_MARGIN * channel.longest_flat_samples)
