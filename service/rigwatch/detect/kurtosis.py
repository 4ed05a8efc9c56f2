"""kurtosis: how heavy the tails of each channel are, over a sliding window.

Inside a band around 3, a magnetometer near the generator sees only noise: the turbine has stopped.
Outside its healthy band, a vibration has gained impacts or a tone.
docs/reference/detectors/kurtosis.md gives the method.
"""

from collections import deque
from collections.abc import Mapping
from typing import Literal

import numpy as np
from pydantic import Field, PositiveFloat

from rigwatch.detect.base import Details, Detector, Figure, Scores
from rigwatch.detect.bundle import Bundle
from rigwatch.detect.standing import Standing
from rigwatch.dsp.masks import has_nan
from rigwatch.dsp.moments import moment_window, on_one_anchor
from rigwatch.dsp.running import Hold
from rigwatch.samples import Floats
from rigwatch.validation import StrictModel

STATES = ("stopped", "idling", "operating")  # the reading `state` is a position in this
_STOPPED, _IDLING, _OPERATING = range(3)
_GAUSSIAN_VARIANCE = 24.0  # of the kurtosis of n Gaussian samples, times n
_FIGURE_WINDOWS = 10
_LEAST_RISE = 15.0  # spreads, on short data: even the kurtosis of noise has a long upper tail


class WindowSettings(StrictModel):
    hop_samples: int = Field(ge=1)
    hop_count: int = Field(ge=1)
    least_samples: int = Field(ge=4)  # a partly filled window is scored from this many on

    @property
    def samples(self) -> int:
        return self.hop_samples * self.hop_count


class InsideBand(StrictModel):
    """The band's lower edge is the threshold of `stillness`."""

    alarm: Literal["inside"] = "inside"
    high: float = Field(gt=1)
    # A window that spans a start or a stop sweeps through every state, so one must last to count.
    hold_hops: int = Field(ge=1)

    def edges(self, thresholds: Mapping[str, float], width: int) -> tuple[Floats, Floats]:
        return np.full(width, thresholds["stillness"]), np.full(width, self.high)

    def stillness(self, kurtosis: Floats, counts: Floats, full_count: int) -> Floats:
        """The kurtosis up to the band's top, and below 1 beyond it. In a partly filled window the
        band is narrower on both sides by the extra standard error."""
        doubt = np.sqrt(_GAUSSIAN_VARIANCE / counts) - np.sqrt(_GAUSSIAN_VARIANCE / full_count)
        highest = kurtosis + doubt
        lowest: Floats = np.maximum(kurtosis - doubt, 1.0)
        return np.where(highest > self.high, self.high / highest, lowest)


class OutsideBand(StrictModel):
    """A channel's band reaches the thresholds of `rise` and `fall` times its spreads."""

    alarm: Literal["outside"] = "outside"
    centres: list[float]
    spreads_above: list[PositiveFloat]
    spreads_below: list[PositiveFloat]

    def edges(self, thresholds: Mapping[str, float], width: int) -> tuple[Floats, Floats]:
        low = np.array(self.centres) - thresholds["fall"] * np.array(self.spreads_below)
        high = np.array(self.centres) + thresholds["rise"] * np.array(self.spreads_above)
        return np.maximum(low, 1.0), high

    def rise_and_fall(self, kurtosis: Floats, fill: Floats) -> tuple[Floats, Floats]:
        # One impact weighs more in a partly filled window by 1/fill; chance, by the root of that.
        rise = np.maximum(kurtosis - self.centres, 0.0) / self.spreads_above
        fall = np.maximum(self.centres - kurtosis, 0.0) / self.spreads_below
        return rise * fill, fall * np.sqrt(fill)


class Settings(StrictModel):
    window: WindowSettings
    band: InsideBand | OutsideBand = Field(discriminator="alarm")


class Kurtosis(Detector):
    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle)
        settings = self.read_settings(Settings)
        self._shape, self._band = settings.window, settings.band
        self._width = len(self.manifest.channels)
        self._window = moment_window(self._width, self._shape.hop_samples, self._shape.hop_count)
        self._hold_hops = self._band.hold_hops if isinstance(self._band, InsideBand) else 1
        self.restart()

    @property
    def short_data_floors(self) -> dict[str, float]:
        return {"rise": _LEAST_RISE, "fall": 0.0} if isinstance(self._band, OutsideBand) else {}

    @property
    def hop_samples(self) -> int:
        return self._shape.hop_samples

    @property
    def warm_up_s(self) -> float:
        hops = -(-self._shape.least_samples // self.hop_samples) + self._hold_hops - 1
        return hops * self.hop_samples / self.manifest.rate_hz

    @property
    def clear_after_s(self) -> float:
        hops = self._hold_hops + max(2, self._shape.hop_count // 10)
        return hops * self.hop_samples / self.manifest.rate_hz

    @property
    def span_s(self) -> float:
        return self._shape.samples / self.manifest.rate_hz

    def restart(self) -> None:
        self._window.clear()
        self._recent: deque[float] = deque(maxlen=self._hold_hops)
        self._state = np.nan
        self._standing = Standing()
        self._held = Hold(2 + 2 * self._width)

    def skip(self, row_count: int) -> None:
        if row_count >= self._shape.samples:
            self.restart()
        else:
            self._window.skip(row_count)

    def score(self, times: Floats, values: Floats) -> Scores:
        due = {row: self._evaluate() for row in self._window.push(values)}
        has_news = bool(due) or has_nan(values)
        return self._standing.scores(len(values), has_news, lambda: self._spread(due, values))

    def _spread(self, due: dict[int, Floats], values: Floats) -> Scores:
        results = np.reshape(list(due.values()), (len(due), 2 + 2 * self._width))
        held = self._held.spread(np.array(list(due), dtype=np.intp), results, len(values))
        held[np.isnan(values).all(axis=1)] = np.nan
        kurtosis, blame = held[:, 2 : -self._width], held[:, -self._width :]
        leading = kurtosis[np.arange(len(values)), blame.argmax(axis=1)]

        inside = isinstance(self._band, InsideBand)
        names = ("stillness", "state") if inside else ("rise", "fall")
        statistics = {names[0]: held[:, 0], names[1]: held[:, 1], "kurtosis": leading}
        if self._width > 1:
            for name, series in zip(self.manifest.channel_names, kurtosis.T, strict=True):
                statistics[f"kurtosis_{name}"] = series
        score = np.maximum.reduce(
            [statistics[name] / threshold for name, threshold in self.manifest.thresholds.items()]
        )

        def details(row: int) -> Details:
            state = held[row, 1]
            named = STATES[int(state)] if inside and not np.isnan(state) else None
            return {"state": named, "kurtosis": float(leading[row])}

        notices = {"idling": held[:, 1] == _IDLING} if inside else {}
        return Scores(score, blame, statistics, notices, details)

    def figures(self, times: Floats, values: Floats, row: int) -> list[Figure]:
        reach = _FIGURE_WINDOWS * self._shape.samples
        first = max(row - reach, 0) // self.hop_samples * self.hop_samples
        window = moment_window(self._width, self.hop_samples, self._shape.hop_count)
        due = {
            first + end: self._measure(window.newest())[0]
            for end in window.push(values[first : row + reach])
        }
        if not due:
            return []
        rows, series = np.array(list(due)), np.array(list(due.values()))
        low, high = self._band.edges(self.manifest.thresholds, self._width)
        at_row = series[max(int(np.searchsorted(rows, row, side="right")) - 1, 0)]
        column = int(np.nan_to_num(np.abs(2 * at_row - low - high) / (high - low)).argmax())
        name, elapsed_s = self.manifest.channel_names[column], times[rows] - times[row]
        ends_s = elapsed_s[[0, -1]]
        lines = {
            name: (elapsed_s, series[:, column]),
            "top of the band": (ends_s, np.full(2, high[column])),
            "bottom of the band": (ends_s, np.full(2, low[column])),
        }
        title = f"Kurtosis of {name}; the alarm is {self._band.alarm} the band"
        return [Figure(title, f"Time from row {row + 1} [s]", "Kurtosis", lines)]

    def _measure(self, hops: Floats) -> tuple[Floats, Floats]:
        """Each channel's kurtosis and sample count; NaN if it is flat or has too few samples."""
        counts = hops[..., 1].sum(axis=0)
        kurtosis = self.graph.run(hops=on_one_anchor(hops)[None])["kurtosis"][0]
        known = (counts >= self._shape.least_samples) & (kurtosis > 0)
        return np.where(known, kurtosis, np.nan), np.where(known, counts, np.nan)

    def _evaluate(self) -> Floats:
        """Return the band's two statistics, then each channel's kurtosis and its blame."""
        kurtosis, counts = self._measure(self._window.newest())
        if isinstance(self._band, InsideBand):
            stillness = self._band.stillness(kurtosis, counts, self._shape.samples)
            # One channel that sees the generator is proof enough that it turns.
            pair = self._settle(float(np.fmin.reduce(stillness)))
            blame = stillness
        else:
            rise, fall = self._band.rise_and_fall(kurtosis, counts / self._shape.samples)
            pair = np.fmax.reduce(rise), np.fmax.reduce(fall)
            thresholds = self.manifest.thresholds
            blame = np.square(np.maximum(rise / thresholds["rise"], fall / thresholds["fall"]))
        return np.concatenate([pair, kurtosis, np.fmax(blame, 0.0)])

    def _settle(self, stillness: float) -> tuple[float, float]:
        """Return the stillness that has lasted, and the last state that did."""
        self._recent.append(stillness)
        recent = np.array(self._recent)
        if len(recent) < self._hold_hops or np.isnan(recent).any():
            return np.nan, np.nan
        in_band = recent >= self.manifest.thresholds["stillness"]
        states = np.where(in_band, _STOPPED, np.where(recent < 1, _IDLING, _OPERATING))
        if (states == states[0]).all():
            self._state = float(states[0])
        return float(recent.min()), self._state


DETECTOR = Kurtosis
