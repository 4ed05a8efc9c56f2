"""Diagnoses the latest window of a stream, five times a window."""

from dataclasses import dataclass, field

import numpy as np

from rigwatch.detect.base import Details, Detector, Figure, Scores
from rigwatch.detect.bundle import Bundle
from rigwatch.detect.mooring.diagnosis import (
    CHECKED_FEATURES,
    CLASSES,
    COEFFICIENTS,
    Diagnosis,
    Settings,
    class_of,
    diagnose,
)
from rigwatch.detect.mooring.features import (
    CONTEXT_CHANNELS,
    MOTIONS,
    bridged,
    features_of,
    spectra,
)
from rigwatch.detect.standing import Standing
from rigwatch.dsp.ring import LookBack
from rigwatch.errors import InputError
from rigwatch.samples import Floats, Ints

READINGS = (
    "misfit",
    *(f"{name}{part}" for part in ("", "_low", "_high", "_class") for name in COEFFICIENTS),
)
NOTICES = ("no-context", "unfamiliar-weather")

_WIDTH = len(MOTIONS) + len(CONTEXT_CHANNELS)
_CONTEXT_MARGIN = 0.05  # of the trained range, or of its top if that is more
_LARGEST_VALUE = 1e12  # keeps the square of a broken sensor's value finite
_MOST_PLOTTED_WINDOWS = 300


@dataclass(frozen=True)
class _Verdict:
    score: float = np.nan
    readings: Floats = field(default_factory=lambda: np.full(len(READINGS), np.nan))
    blame: Floats = field(default_factory=lambda: np.zeros(_WIDTH))
    details: Details = field(default_factory=dict)
    notice: str | None = None


class MooringDetector(Detector):
    blames_at_peak = True

    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle)
        self._settings = self.read_settings(Settings)
        if len(self.manifest.channels) != _WIDTH:
            raise InputError(
                "A mooring model reads six motions, Hs, Tp and wind, but this one's manifest "
                f"lists {len(self.manifest.channels)} channels. Restore it or retrain."
            )
        context = self.manifest.channels[len(MOTIONS) :]
        low = np.array([-np.inf if c.low is None else c.low for c in context])
        high = np.array([np.inf if c.high is None else c.high for c in context])
        margin = _CONTEXT_MARGIN * np.maximum(high - low, np.abs(high))
        self._familiar = (low - margin, high + margin)
        self._history = LookBack(self._settings.window_samples - 1, _WIDTH)
        self.restart()

    @property
    def warm_up_s(self) -> float:
        return self._settings.window_samples / self.manifest.rate_hz

    @property
    def clear_after_s(self) -> float:
        return self.warm_up_s

    @property
    def hop_samples(self) -> int:
        return self._settings.hop_samples

    def restart(self) -> None:
        self._history.clear()
        self._row_count = 0
        self._latest, self._standing = _Verdict(), Standing()

    def score(self, times: Floats, values: Floats) -> Scores:
        length, hop = self._settings.window_samples, self._settings.hop_samples
        history = self._history.push(values)
        due = np.arange((length - 1 - self._row_count) % hop, len(values), hop)
        self._row_count += len(values)
        verdicts = [self._latest, *(self._judge(history[row : row + length]) for row in due)]
        self._latest = verdicts[-1]
        count = len(values)
        return self._standing.scores(count, len(due) > 0, lambda: _spread(verdicts, due, count))

    def _judge(self, window: Floats) -> _Verdict:
        by_channel = np.ascontiguousarray(window.T).clip(-_LARGEST_VALUE, _LARGEST_VALUE)
        motions, weather = by_channel[: len(MOTIONS)], by_channel[len(MOTIONS) :]
        if np.isnan(motions).all():
            return _Verdict()
        known = ~np.isnan(weather)
        if not known.any(axis=1).all():
            return _Verdict(notice="no-context")
        if (complete := bridged(motions.T)) is None:
            return _Verdict()
        context = np.where(known, weather, 0.0).sum(axis=1) / known.sum(axis=1)
        if ((context < self._familiar[0]) | (context > self._familiar[1])).any():
            return _Verdict(notice="unfamiliar-weather")
        features = features_of(complete, self.manifest.rate_hz, self._settings.split_hz)
        return self._verdict(diagnose(self.graph, self._settings, features[None], context[None]))

    def _verdict(self, found: Diagnosis) -> _Verdict:
        misfit = float(found.misfit[0])
        by_misfit = misfit / self.manifest.thresholds["misfit"]
        if by_misfit >= 1:
            worst = np.abs(found.residuals[0]).argmax()
            direction = "high" if found.residuals[0, worst] > 0 else "low"
            unexplained: Details = {
                "diagnosis": "unexplained: a lost line, a bad sensor or another platform",
                "worst_feature": f"{CHECKED_FEATURES[worst]} too {direction}",
                "misfit": misfit,
            }
            readings = np.array([misfit, *[np.nan] * (len(READINGS) - 1)])
            return _Verdict(by_misfit, readings, _blame(found.residuals[0]), unexplained)

        estimate, low, high = found.estimate[0], found.low[0], found.high[0]
        classes = class_of(estimate)
        by_damage = estimate / self._settings.alarm_levels
        named = [name for name, ratio in zip(COEFFICIENTS, by_damage, strict=True) if ratio >= 1]
        details: dict[str, str | float | None] = {
            "diagnosis": " and ".join(named).replace("_", " ") or "below the alarm class"
        }
        for index, name in enumerate(COEFFICIENTS):
            details[name] = round(float(estimate[index]), 3)
            details[f"{name}_class"] = CLASSES[classes[index]]
            details[f"{name}_interval"] = f"{low[index]:.2f} to {high[index]:.2f}"
        if found.line[0] >= 0:
            details["anchor_line"] = self._settings.lines[found.line[0]]
        return _Verdict(
            max(by_misfit, float(by_damage.max())),
            np.concatenate([[misfit], estimate, low, high, classes + 1]),
            _blame(found.changes[0]),
            details,
        )

    def figures(self, times: Floats, values: Floats, row: int) -> list[Figure]:
        length = self._settings.window_samples
        if row < length - 1:
            return []
        step = max(self._settings.hop_samples, len(times) // _MOST_PLOTTED_WINDOWS)
        ends = np.arange(length - 1 + (row - length + 1) % step, len(times), step)
        verdicts = [self._judge(values[end + 1 - length : end + 1]) for end in ends]
        series = dict(zip(READINGS, np.array([v.readings for v in verdicts]).T, strict=True))
        hours = (times[ends] - times[row]) / 3600

        def over_time(
            title: str, y_label: str, lines: dict[str, Floats], level: float, log_y: bool = False
        ) -> Figure:
            lines = lines | {"alarm level": np.full(len(ends), level)}
            paired = {label: (hours, line) for label, line in lines.items()}
            return Figure(title, "Hours from the event", y_label, paired, log_y=log_y)

        figures = [
            over_time(
                name.replace("_", " ").capitalize(),
                "Coefficient",
                {
                    "estimate": series[name],
                    "90% interval, low": series[f"{name}_low"],
                    "90% interval, high": series[f"{name}_high"],
                },
                level,
            )
            for name, level in zip(COEFFICIENTS, self._settings.alarm_levels, strict=True)
        ]
        misfit = over_time(
            "What the estimated damage does not explain",
            "Standard deviations",
            {"misfit": series["misfit"]},
            self.manifest.thresholds["misfit"],
            log_y=True,
        )
        return [*figures, misfit, *self._spectra_figure(values, row)]

    def _spectra_figure(self, values: Floats, row: int) -> list[Figure]:
        length = self._settings.window_samples
        column = int(self._judge(values[row + 1 - length : row + 1]).blame.argmax())
        lines = {}
        for label, start in (("start of the run", 0), ("at the event", row + 1 - length)):
            motions = bridged(values[start : start + length, : len(MOTIONS)])
            if motions is not None and np.ptp(motions[column]) > 0:
                frequencies_hz, power = spectra(motions[column], self.manifest.rate_hz)
                lines[label] = (frequencies_hz[1:], power[1:])
        channel = self.manifest.channels[column]
        title, y_label = f"Spectrum of {channel.name}", f"{channel.unit or '1'}²/Hz"
        return [Figure(title, "Frequency (Hz)", y_label, lines, log_y=True)] if lines else []


def _spread(verdicts: list[_Verdict], due: Ints, row_count: int) -> Scores:
    """The first verdict is from before the block, and the others are made on the rows `due`."""
    held = np.searchsorted(due, np.arange(row_count), side="right")
    readings = np.array([verdict.readings for verdict in verdicts])[held]
    return Scores(
        np.array([verdict.score for verdict in verdicts])[held],
        np.array([verdict.blame for verdict in verdicts])[held],
        dict(zip(READINGS, readings.T, strict=True)),
        {name: np.array([v.notice == name for v in verdicts])[held] for name in NOTICES},
        lambda row: verdicts[held[row]].details,
    )


def _blame(deviations: Floats) -> Floats:
    by_motion = np.square(deviations).reshape(len(MOTIONS), -1).max(axis=1)
    return np.concatenate([by_motion, np.zeros(len(CONTEXT_CHANNELS))])
