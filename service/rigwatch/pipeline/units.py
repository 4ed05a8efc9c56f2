"""Tells a feed in other units than the training from a rig at another operating point."""

import math
from collections.abc import Sequence

import numpy as np

from rigwatch.detect.manifest import Channel
from rigwatch.samples import Floats

_WINDOW_S, _LEAST_ROWS = 0.2, 8
_RANGE_MARGIN = 0.25  # of the trained span, on each side
_RPM, _DEGREES = 30 / math.pi, 180 / math.pi
_PREFIXES = {1e3: "", 1e-3: "", 1e6: "", 1e-6: ""}
# By the trained unit: what a reading in another usual unit must be multiplied by.
_FACTORS: dict[str, dict[float, str]] = {
    "rpm": {_RPM: "rad/s", 60.0: "Hz", 1 / 6: "deg/s"},
    "rad/s": {1 / _RPM: "rpm", math.tau: "Hz"},
    "deg": {_DEGREES: "rad"},
    "rad": {1 / _DEGREES: "deg"},
    "g": {1 / 9.80665: "m/s2"},
    "m/s2": {9.80665: "g"},
    "m": {1e-3: "mm", 1e-2: "cm"},
    "mm": {1e3: "m"},
    "bar": {1e-5: "Pa", 1e-2: "kPa"},
    "pa": {1e5: "bar", 1e3: "kPa"},
    "n": {1e3: "kN"},
    "nm": {1e3: "kNm", 1e-3: "Nmm"},
    "": dict.fromkeys((_RPM, 1 / _RPM, _DEGREES, 1 / _DEGREES), ""),
}


class UnitCheck:
    """A unit scales a channel's noise with its level, and leaves the other channels alone.

    A channel that has once read right is not looked at again in that run: should its unit change,
    the detectors see a step.
    """

    def __init__(self, channels: Sequence[Channel], columns: Sequence[int], rate_hz: float) -> None:
        pairs = zip(columns, channels, strict=True)
        self._channels = {
            column: _Trained(channel, channel.low, channel.high)
            for column, channel in pairs
            if channel.low is not None and channel.high is not None and channel.low < channel.high
        }
        self._window_rows = max(_LEAST_ROWS, round(_WINDOW_S * rate_hz))
        self.restart()

    def restart(self) -> None:
        self.factors: dict[int, float] = {}  # of the columns that seem wrong
        self._unproven = set(self._channels)
        self._window: list[Floats] = []
        self._rows = 0

    @property
    def is_looking(self) -> bool:
        return bool(self._unproven)

    @property
    def channels(self) -> tuple[str, ...]:
        return tuple(self._channels[column].name for column in self.factors)

    @property
    def text(self) -> str:
        return "; ".join(self._channels[c].text(factor) for c, factor in self.factors.items())

    def push(self, values: Floats) -> None:
        self._window.append(values)
        self._rows += len(values)
        if self._rows >= self._window_rows:
            window = np.concatenate(self._window)[-self._window_rows :]
            self._window, self._rows = [], 0
            if not np.isnan(window[:, list(self._channels)]).any():
                self._judge(window)

    def _judge(self, window: Floats) -> None:
        lows, highs = window.min(axis=0).tolist(), window.max(axis=0).tolist()
        steps = np.abs(np.diff(window, axis=0)).mean(axis=0).tolist()
        found, is_explained = {}, True
        for column, trained in self._channels.items():
            seen = lows[column], highs[column]
            if column in self.factors and trained.fits(*seen, self.factors[column]):
                found[column] = self.factors[column]
            elif column in self._unproven and (factor := trained.factor(*seen, steps[column])):
                found[column] = factor
            elif trained.is_proven_by(*seen):
                self._unproven.discard(column)
            else:
                is_explained &= trained.fits(*seen, 1.0)
        # Another operating point takes channels out of range by no usual factor.
        self.factors = found if is_explained or self.factors else {}


class _Trained:
    def __init__(self, channel: Channel, low: float, high: float) -> None:
        self.name, self._unit, self._quietest = channel.name, channel.unit, channel.quietest_step
        margin = _RANGE_MARGIN * (high - low)
        # A channel that kept clear of zero is taken to keep half as clear.
        self._low = max(low - margin, low * 0.7) if low > 0 else low - margin
        self._high = min(high + margin, high * 0.7) if high < 0 else high + margin
        self._usual = _FACTORS.get(channel.unit.casefold().replace("^", "").replace("²", "2"), {})

    def fits(self, low: float, high: float, factor: float) -> bool:
        return self._low <= low * factor and high * factor <= self._high

    def is_proven_by(self, low: float, high: float) -> bool:
        larger = (factor for factor in (*self._usual, *_PREFIXES) if factor > 1)
        return self.fits(low, high, 1.0) and not any(self.fits(low, high, f) for f in larger)

    def factor(self, low: float, high: float, step: float) -> float | None:
        """The factor that would put these readings right, if they seem to need one."""
        is_outside = not self.fits(low, high, 1.0)
        quietest = self._quietest
        likely = []
        for factor in {**self._usual, **_PREFIXES}:
            if not self.fits(low, high, factor) or low == high == 0:
                continue
            if not quietest or not step:
                is_likely = is_outside and (factor > 1 or self._is_far(low, high, factor))
            elif factor < 1:
                is_likely = is_outside and step > quietest / factor / 3
                is_likely &= self._is_far(low, high, factor)
            elif is_outside:
                is_likely = quietest / factor / 3 < step < 0.7 * quietest
            else:  # calm water is quieter than waves too, so only a usual mistake is believed
                is_usual = bool(self._usual.get(factor)) or factor in _PREFIXES
                is_likely = is_usual and 1 / 3 < step * factor / quietest < 3
            if is_likely:
                likely.append(factor)
        middle = (self._low + self._high) / 2
        return min(likely, key=lambda f: abs(f * (low + high) / 2 - middle), default=None)

    def _is_far(self, low: float, high: float, factor: float) -> bool:
        """Whether the readings are too large to be a hard run in the right units."""
        return max(-low, high) > min(factor**-0.5, 4) * max(-self._low, self._high)

    def text(self, factor: float) -> str:
        size = (
            f"{factor:.4g} times too small" if factor > 1 else f"{1 / factor:.4g} times too large"
        )
        other = self._usual.get(factor)
        return f"{self.name} reads {size}" + (f", as {other} for {self._unit}" if other else "")
