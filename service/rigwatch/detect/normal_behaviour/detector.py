"""Predicts each response from the conditions, and scores its smoothed error."""

from dataclasses import dataclass

import numpy as np

from rigwatch.detect.base import Details, Detector, Figure, Scores
from rigwatch.detect.bundle import Bundle
from rigwatch.detect.manifest import Channel
from rigwatch.detect.normal_behaviour.errors import (
    SmoothedErrors,
    Spells,
    error_sizes,
    judged_errors,
)
from rigwatch.detect.normal_behaviour.features import Features
from rigwatch.detect.normal_behaviour.settings import Settings
from rigwatch.dsp.running import Streak
from rigwatch.samples import Bools, Floats
from rigwatch.timetext import duration_text

_LARGEST_READING = 1e100
_WORKING_SHARE = 0.15  # of the rated load: conditions in which a healthy machine would not stand
_SMOOTHINGS_BEFORE, _SMOOTHINGS_AFTER, _CURVE_SMOOTHINGS = 12, 4, 60


@dataclass(frozen=True)
class Prediction:
    """Each is [rows, responses], but for the flags."""

    measured: Floats
    expected: Floats
    errors: Floats  # NaN where not judged
    known: Bools
    running: Bools


class NormalBehaviour(Detector):
    blames_at_peak = True
    clear_below = 0.7

    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle)
        self._settings = settings = self.read_settings(Settings)
        self._columns = [response.column for response in settings.responses]
        self._channels = [self.manifest.channels[column] for column in self._columns]
        self._tolerances = np.array([response.tolerance for response in settings.responses])
        self.restart()

    @property
    def warm_up_s(self) -> float:
        return self._settings.warm_up_samples / self.manifest.rate_hz

    @property
    def span_s(self) -> float:
        return self._settings.smoothing_samples / self.manifest.rate_hz

    @property
    def clear_after_s(self) -> float:
        return max(5 / self.manifest.rate_hz, self.span_s / 6)

    def restart(self) -> None:
        self._smoothed = SmoothedErrors(self._settings.smoothing_samples, len(self._columns))
        self._spells = Spells(len(self._columns))
        self.skip(0)

    def skip(self, row_count: int) -> None:
        """Wear outlasts a gap, so only the weather is forgotten."""
        self._features, self._standing = Features(self._settings), Streak(1)

    def memory(self) -> list[list[float]]:
        means = [mean.memory() for mean in self._features.means]
        return [*means, self._smoothed.latest.tolist(), *self._spells.latest.tolist()]

    def recall(self, memory: list[list[float]]) -> None:
        for mean, found in zip(self._features.means, memory, strict=False):
            mean.recall(found)
        self._smoothed.latest, self._spells.latest = np.array(memory[2]), np.array(memory[3:])

    def score(self, times: Floats, values: Floats) -> Scores:
        found = self._predict(self._features, values)
        shares = error_sizes(self._settings, self._smoothed.after(found.errors)) / self._tolerances
        spell = self._spells.after(shares, ~np.isnan(found.errors), found.measured, found.expected)
        sizes = np.where(found.known[:, None] & ~np.isnan(found.measured), shares, np.nan)
        error = np.fmax.reduce(sizes, axis=1)
        threshold = self.manifest.thresholds["error"]

        weights = np.square(np.nan_to_num(sizes))
        if self._settings.predicts_load:
            # The others are predicted from the load, so a wrong load puts them off too.
            is_off = sizes[:, 0] >= self.clear_below * threshold
            weights[is_off, 0] = 2 * weights[is_off].max(axis=1)
        blame = np.zeros(values.shape)
        blame[:, self._columns] = weights

        def details(row: int) -> Details:
            worst = int(weights[row].argmax())
            if not (count := round(spell.rows[row, worst])):
                return {}
            measured, expected = (
                float(sums[row, worst] / count) for sums in (spell.measured, spell.expected)
            )
            is_load = worst == 0 and self._settings.predicts_load
            problem = _sentence(self._channels[worst], measured, expected, as_share=is_load)
            lasted = duration_text(count / self.manifest.rate_hz)
            return {
                "problem": f"{problem} for {lasted}",
                "measured": measured,
                "expected": expected,
            }

        statistics = {"error": error}
        for channel, series in zip(self._channels, found.expected.T, strict=True):
            statistics[f"expected_{channel.name}"] = series
        return Scores(error / threshold, blame, statistics, self._notices(found), details)

    def figures(self, times: Floats, values: Floats, row: int) -> list[Figure]:
        settings, length = self._settings, self._settings.smoothing_samples
        first = max(row - _CURVE_SMOOTHINGS * length, 0)
        times, values = (x[first : row + _SMOOTHINGS_AFTER * length] for x in (times, values))
        row -= first
        found = self._predict(Features(settings), values)
        if not found.known[: row + 1].any():
            return []
        smoothed = SmoothedErrors(length, len(self._columns)).after(found.errors)
        sizes = error_sizes(settings, smoothed)[row]
        shown = slice(max(row - _SMOOTHINGS_BEFORE * length, 0), None)
        unit, unit_s = ("h", 3600.0) if self.span_s >= 1800 else ("s", 1.0)
        elapsed = (times[shown] - times[row]) / unit_s
        worst = int((sizes / self._tolerances).argmax())
        figures = [
            Figure(
                f"{self._channels[at].name}, measured against expected",
                f"Time from the score [{unit}]",
                _label(self._channels[at]),
                {
                    "expected": (elapsed, found.expected[shown, at]),
                    "measured": (elapsed, found.measured[shown, at]),
                },
            )
            for at in dict.fromkeys([worst, *[0] * settings.predicts_load])
        ]
        if curve := settings.curve:
            driver, load = self.manifest.channels[curve.column], self._channels[0]
            rows = np.flatnonzero(found.known[: row + 1] & found.running[: row + 1])
            parts = {"earlier": rows[: -2 * length], "up to the score": rows[-2 * length :]}
            points = {
                name: (values[part, curve.column], found.measured[part, 0])
                for name, part in parts.items()
                if len(part)
            }
            lines = {"in training": (np.array(curve.condition), np.array(curve.load))}
            title = f"Power curve: {load.name} against {driver.name}"
            figures.append(Figure(title, _label(driver), _label(load), lines, points))
        return figures

    def _predict(self, features: Features, values: Floats) -> Prediction:
        inputs = features.of(values)
        measured = values[:, self._columns].clip(-_LARGEST_READING, _LARGEST_READING)
        expected, spread = np.full((2, *measured.shape), np.nan)
        if inputs.known.any():
            outputs = self.graph.run(features=inputs.features[inputs.known])
            expected[inputs.known], spread[inputs.known] = outputs["expected"], outputs["spread"]
        errors = judged_errors(self._settings, measured, expected, spread, inputs.running)
        return Prediction(measured, expected, errors, inputs.known, inputs.running)

    def _notices(self, found: Prediction) -> dict[str, Bools]:
        load = self._settings.load
        if load is None or not self._settings.predicts_load:
            return {}
        stands = found.known & ~found.running
        should_run = np.abs(found.expected[:, 0]) > _WORKING_SHARE * load.rated
        # A lull within a long stop neither counts nor ends it.
        paused = ~found.known | (stands & ~should_run)
        rows = self._standing.count(stands[:, None], paused[:, None])[:, 0]
        return {"standing": rows >= self._settings.warm_up_samples}


def _sentence(channel: Channel, measured: float, expected: float, *, as_share: bool) -> str:
    def amount(value: float) -> str:
        return f"{float(f'{value:.3g}'):g} {channel.unit}".strip()

    gap = (measured - expected) / expected if as_share and expected else measured - expected
    size = f"{abs(gap):.0%}" if as_share and expected else amount(float(f"{abs(gap):.2g}"))
    return f"{channel.name} {size} {'over' if gap > 0 else 'under'} the expected {amount(expected)}"


def _label(channel: Channel) -> str:
    return f"{channel.name} [{channel.unit}]" if channel.unit else channel.name
