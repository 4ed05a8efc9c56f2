"""Scores the latest window once a stride, and names the turbine and channel that fit worst."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rigwatch.detect.base import Details, Detector, Figure, Scores
from rigwatch.detect.bundle import Bundle
from rigwatch.detect.lstm_ae.settings import Settings
from rigwatch.detect.lstm_ae.windows import (
    MOST_FILLED_SAMPLES,
    Coding,
    cut_windows,
    is_present,
    median_of_peers,
    network_input,
    side_by_side,
)
from rigwatch.detect.standing import Standing
from rigwatch.dsp.masks import has_nan
from rigwatch.dsp.ring import LookBack
from rigwatch.dsp.running import Hold, Streak
from rigwatch.errors import InputError
from rigwatch.samples import Floats, Ints

_MOST_FIGURES, _MOST_REFITS = 4, 3
_TINY = 1e-300
_TIME_UNITS = (("h", 3600.0), ("min", 60.0), ("s", 1.0))


@dataclass(frozen=True)
class Fit:
    """Windows beside their reconstruction. Each is [windows, turbines, steps, signals]."""

    measured: Floats
    reconstruction: Floats
    squared_errors: Floats  # in usual errors, squared

    @cached_property
    def by_signal(self) -> Floats:
        mean_squares: Floats = self.squared_errors.mean(axis=2)
        return mean_squares


class LstmAe(Detector):
    blames_at_peak = True

    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle)
        self._settings = settings = self.read_settings(Settings)
        self._width = len(self.manifest.channels)
        if settings.turbine_count * len(settings.signals) != self._width:
            raise InputError(
                "The manifest's channels do not match the turbines and signals in its "
                "preprocessing. Restore it or retrain."
            )
        self._coding = Coding(settings)
        self._usual_errors = np.array([signal.usual_error for signal in settings.signals])
        self._past = settings.window_samples + MOST_FILLED_SAMPLES
        self._history = LookBack(self._past, self._width)
        self.restart()

    @property
    def assets(self) -> Collection[str]:
        return self._settings.turbines

    @property
    def warm_up_s(self) -> float:
        return self._settings.window_samples / self.manifest.rate_hz

    @property
    def clear_after_s(self) -> float:
        samples = max(self._settings.window_samples / 2, 2 * self._settings.stride_samples)
        return samples / self.manifest.rate_hz

    def restart(self) -> None:
        self._history.clear()
        self._row_count = 0
        self._silent, self._standing = Streak(1), Standing()
        self._mean_squares, self._worst_sample = (
            Hold(self._width),
            Hold(2 * self._settings.turbine_count),
        )

    def score(self, times: Floats, values: Floats) -> Scores:
        settings, count = self._settings, len(values)
        rows = self._history.push(values)
        first_age = self._row_count + 1 - settings.window_samples
        self._row_count += count
        first_due = -first_age if first_age < 0 else -first_age % settings.stride_samples
        due = np.arange(first_due, count, settings.stride_samples)
        has_news = bool(len(due)) or has_nan(values)
        return self._standing.scores(count, has_news, lambda: self._spread(due, rows, values))

    def _spread(self, due: Ints, rows: Floats, values: Floats) -> Scores:
        settings, count = self._settings, len(values)
        found, samples = np.empty((0, self._width)), np.empty((0, 2 * settings.turbine_count))
        if len(due):
            fit = self._fit_apart(cut_windows(rows, self._past + due, settings))
            found, samples = fit.by_signal.reshape(len(due), -1), _worst_samples(fit)
        mean_squares = self._mean_squares.spread(due, found, count)
        worst_sample = self._worst_sample.spread(due, samples, count).reshape(count, -1, 2)
        silent_for = self._silent.count(np.asarray(np.isnan(values).all(axis=1))[:, None])[:, 0]
        mean_squares[silent_for > MOST_FILLED_SAMPLES] = np.nan

        by_signal = mean_squares.reshape(count, settings.turbine_count, -1)
        by_turbine = by_signal.mean(axis=2)
        error, threshold = np.sqrt(self._pooled(by_turbine)), self.manifest.thresholds["error"]
        blame = np.fmax(by_signal, 0.0)

        def details(column: int, row: int) -> Details:
            reads, rebuilt = worst_sample[row, column].tolist()
            turbine = {"turbine": settings.turbines[column]} if settings.turbines else {}
            sample = {} if np.isnan(reads) else {"reads": reads, "reconstruction": rebuilt}
            return {**turbine, **sample}

        statistics = {"error": error}
        if not settings.turbines:
            return Scores(error / threshold, blame[:, 0], statistics, details=partial(details, 0))
        own = np.sqrt(by_turbine) / threshold
        # The published score is the fleet's mean, and a turbine's is its share of that.
        worst = np.fmax.reduce(by_turbine, axis=1, keepdims=True)
        shares = (error / threshold)[:, None] * (by_turbine / np.fmax(worst, _TINY))
        parts, width = {}, len(settings.signals)
        for column, turbine in enumerate(settings.turbines):
            statistics[f"{turbine}/score"] = own[:, column]
            parts[turbine] = Scores(
                (shares if settings.layout == "joint" else own)[:, column],
                blame[:, column],
                {},
                details=partial(details, column),
                columns=range(column * width, (column + 1) * width),
            )
        return replace(Scores.of_fleet(parts, self._width), statistics=statistics)

    def fit(self, windows: Floats) -> Fit:
        features = self._coding.features(self._coding.scaled(windows))
        reconstruction = self._reconstruct(features)
        squares = self._coding.squared_errors(features, reconstruction) / self._usual_errors**2
        return Fit(windows, self._coding.values(reconstruction), squares)

    def _fit_apart(self, windows: Floats) -> Fit:
        """A faulty turbine misleads the fit of its peers, so they are fitted again without it."""
        fit = self.fit(windows)
        if self._settings.layout == "joint":
            return fit
        limit, others = self.manifest.thresholds["error"] ** 2, windows
        for _ in range(min(self._settings.turbine_count - 1, _MOST_REFITS)):
            by_turbine = np.where(is_present(others), fit.squared_errors.mean(axis=(2, 3)), 0.0)
            due = np.flatnonzero((by_turbine >= limit).sum(axis=1) > 1)
            if not len(due):
                break
            others = others.copy()
            others[due, by_turbine[due].argmax(axis=1)] = np.nan
            again, kept = self.fit(others[due]), is_present(others[due])[..., None, None]
            for old, new in (
                (fit.reconstruction, again.reconstruction),
                (fit.squared_errors, again.squared_errors),
            ):
                old[due] = np.where(kept, new, old[due])
        return fit

    def figures(self, times: Floats, values: Floats, row: int) -> list[Figure]:
        return self.asset_figures("", times, values, row)

    def asset_figures(self, asset: str, times: Floats, values: Floats, row: int) -> list[Figure]:
        settings = self._settings
        # The score may date from up to a stride ago, before a gap began.
        ends = np.arange(row, max(row - settings.stride_samples, -1), -1)
        windows = cut_windows(values, ends, settings)
        usable = np.flatnonzero(is_present(windows).any(axis=1))[:1]
        if not len(usable):
            return []
        fit, end = self._fit_apart(windows[usable]), ends[usable[0]]
        turbine = int(np.nanargmax(fit.by_signal[0].mean(axis=1)))
        if asset and is_present(fit.measured)[0, settings.turbines.index(asset)]:
            turbine = settings.turbines.index(asset)
        unit, unit_s = next((u for u in _TIME_UNITS if self.warm_up_s > 3 * u[1]), _TIME_UNITS[-1])
        elapsed = (times[end + 1 - settings.window_samples : end + 1] - times[row]) / unit_s
        lines = {"measured": fit.measured, "reconstruction": fit.reconstruction}
        if is_present(fit.measured).sum() > 1:
            features = self._coding.features(self._coding.scaled(fit.measured))
            lines["median of the other turbines"] = self._coding.values(median_of_peers(features))
        figures = []
        for signal in np.argsort(-fit.by_signal[0, turbine], kind="stable")[:_MOST_FIGURES]:
            channel = self.manifest.channels[turbine * len(settings.signals) + signal]
            figures.append(
                Figure(
                    f"{channel.name} against its reconstruction",
                    f"Time from the score [{unit}]",
                    f"{channel.name} [{channel.unit}]" if channel.unit else channel.name,
                    {label: (elapsed, y[0, turbine, :, signal]) for label, y in lines.items()},
                )
            )
        return figures

    def _reconstruct(self, features: Floats) -> Floats:
        present = is_present(features)
        reconstruction = np.full(features.shape, np.nan)
        if not present.any():
            return reconstruction
        if self._settings.layout == "joint":
            some = present.any(axis=1)
            joined = self.graph.run(windows=side_by_side(features[some]))["reconstruction"]
            apart = joined.reshape(*joined.shape[:2], self._settings.turbine_count, -1)
            reconstruction[some] = apart.transpose(0, 2, 1, 3)
        else:
            peers = median_of_peers(features)[present] if self._settings.turbines else None
            inputs = network_input(features[present], peers)
            reconstruction[present] = self.graph.run(windows=inputs)["reconstruction"]
        return reconstruction

    def _pooled(self, by_turbine: Floats) -> Floats:
        """The mean over the turbines as published; else the worst, which no fleet size dilutes."""
        pooled: Floats = np.fmax.reduce(by_turbine, axis=1)
        if self._settings.layout == "joint":
            counts = np.isfinite(by_turbine).sum(axis=1)
            pooled = np.nansum(by_turbine, axis=1) / np.where(counts, counts, np.nan)
        return pooled


def _worst_samples(fit: Fit) -> Floats:
    """Per window and turbine, what the blamed channel read and its reconstruction, where they
    differ most."""
    window, turbine = np.indices(fit.by_signal.shape[:2])
    signal = np.fmax(fit.by_signal, -1.0).argmax(axis=2)
    step = fit.squared_errors[window, turbine, :, signal].argmax(axis=2)
    at = (window, turbine, step, signal)
    return np.stack([fit.measured[at], fit.reconstruction[at]], axis=2).reshape(len(signal), -1)
