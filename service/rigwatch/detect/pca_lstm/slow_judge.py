"""Weighs the slow predictors' errors against their recent healthy ones."""

import math
from itertools import pairwise

import numpy as np

from rigwatch.detect.manifest import Manifest
from rigwatch.detect.pca_lstm.settings import HOP_ROWS, Criterion, SlowSettings, combined
from rigwatch.detect.pca_lstm.span_energies import SpanEnergies
from rigwatch.dsp.covariance import LateCovariances
from rigwatch.dsp.masks import any_true
from rigwatch.samples import Bools, Floats


class SlowJudge:
    """Gives a row for each hop: the highest score, the span in samples of the time scale that gave
    it, each scale's E, each one's dE, and the blame. A scale that cannot judge yet has NaN."""

    def __init__(self, manifest: Manifest, settings: SlowSettings, criterion: Criterion) -> None:
        scales, width = settings.time_scales, len(manifest.channels)
        self._criterion, self._settings, self._count = criterion, settings, len(scales)
        self._predictors = np.array([scale.predictor for scale in scales])
        self._loadings = np.array([settings.predictors[s.predictor].loadings for s in scales])
        self._thresholds = np.array(
            [[manifest.thresholds[name] for name in scale.statistics] for scale in scales]
        ).T
        self._spans = np.array([scale.span_samples for scale in scales])
        self._spans_per_s = manifest.rate_hz / self._spans
        self._energies = SpanEnergies(settings)
        # The energy that mending may explain, in each of the next hops.
        self._forgiven = np.empty((0, len(scales)))

        self._period_hops = np.array([scale.period_samples // HOP_ROWS for scale in scales])
        self._learning_hops = math.gcd(*self._period_hops.tolist())
        self._window_hops = np.array([settings.window_samples(s) // HOP_ROWS for s in scales])
        self._covariances = LateCovariances(
            len(scales), width, settings.memory_periods, settings.floor
        )
        # Maps an error to its whitened components, then to the part that each channel explains.
        self._weighing = np.full((len(scales), width, 2 * width), np.nan)
        self._averaging = np.repeat([1 / width, 0.0], width)
        self._hop = 0
        # Nothing is learnt until what tripped has left the look-back.
        self._spoilt_until = np.full(len(scales), -1)

    def memory(self) -> list[list[float]]:
        hops = [float(self._hop), *self._spoilt_until.tolist()]
        forgiven = self._forgiven.ravel().tolist()
        return [hops, forgiven, self._energies.memory(), self._covariances.memory()]

    def recall(self, memory: list[list[float]]) -> None:
        (hop, *spoilt_until), forgiven, energies, covariances = memory
        self._hop, self._spoilt_until = int(hop), np.array(spoilt_until, dtype=int)
        self._forgiven = np.array(forgiven).reshape(-1, self._count)
        self._energies.recall(energies)
        self._covariances.recall(covariances)
        self._reweigh(np.ones(self._count, dtype=bool))

    def forgive(self, errors: Floats) -> None:
        """Expect errors like these, [predictors, trials, steps, components], from the next hop."""
        errors = errors[self._predictors]
        weighed = np.square(errors @ self._weighing[:, None]) @ self._averaging
        # A scale that has learnt nothing yet is given the worst case, of the errors in training.
        unweighed = np.square(errors).mean(axis=3) / self._settings.floor
        peaks = np.where(np.isnan(weighed), unweighed, weighed).max(axis=1)
        # A hop lies between two steps.
        peaks[:, :-1] = np.maximum(peaks[:, :-1], peaks[:, 1:])
        peaks[:, 1:] = np.maximum(peaks[:, :-1], peaks[:, 1:])
        step_hops = HOP_ROWS**self._predictors
        counts = self._window_hops + self._settings.longest_hole_samples // HOP_ROWS + step_hops
        forgiven = np.zeros((max(counts.max(), len(self._forgiven)), self._count))
        forgiven[: len(self._forgiven)] = self._forgiven
        for index, count in enumerate(counts.tolist()):
            energies = peaks[index].repeat(step_hops[index])[:count]
            forgiven[: len(energies), index] += energies * self._settings.hole_margin**2
        self._forgiven = forgiven

    def push(self, errors: Floats, is_known: Bools) -> Floats:
        """Take in [predictors, hops, components], and which of them are known."""
        errors, is_known = errors[self._predictors], is_known[self._predictors]
        count, step = errors.shape[1], self._learning_hops
        edges = [0, *range(step - self._hop % step, count, step), count]
        parts = [self._judge(errors[:, a:b], is_known[:, a:b]) for a, b in pairwise(edges)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _judge(self, errors: Floats, is_known: Bools) -> Floats:
        """For hops within which no covariance changes."""
        hops, width = np.arange(errors.shape[1]), errors.shape[2]
        squares = np.square(errors @ self._weighing)
        energy = np.where(is_known, squares @ self._averaging, np.nan).T
        forgiven, self._forgiven = self._forgiven[: len(hops)], self._forgiven[len(hops) :]
        error, earlier = self._energies.push(energy, forgiven)
        change = np.abs(error - earlier) * self._spans_per_s
        by_error, by_change = error / self._thresholds[0], change / self._thresholds[1]
        scores = combined(self._criterion, by_error, by_change)
        self._learn(errors, is_known, scores >= 1)
        leading = np.fmax(scores, -1.0).argmax(axis=1)
        front = np.array([scores[hops, leading], self._spans[leading]]).T
        return np.concatenate([front, error, change, squares[leading, hops, width:]], axis=1)

    def _learn(self, errors: Floats, is_known: Bools, trips: Bools) -> None:
        self._covariances.add(errors, is_known)
        if any_true(trips):
            last = self._hop + np.flatnonzero(trips.any(axis=1))[-1]
            self._spoilt_until = last + self._window_hops
        self._hop += len(trips)
        if self._hop % self._learning_hops:
            return
        # The first period ends as soon as it is long enough.
        steps = np.where(self._covariances.has_learnt, self._period_hops, self._learning_hops)
        is_due, is_spoilt = self._hop % steps == 0, self._spoilt_until >= self._hop - steps
        for index in np.flatnonzero(is_due).tolist():
            self._covariances.end_period(index, is_spoilt[index], self._period_hops[index] // 2)
        self._reweigh(is_due)

    def _reweigh(self, scales: Bools) -> None:
        self._weighing[scales] = np.nan
        scales = scales & self._covariances.has_learnt
        whitenings = self._covariances.whitenings(scales)
        # Each column is what a fault in one channel looks like, once whitened.
        faults = (self._loadings[scales] @ whitenings).transpose(0, 2, 1)
        blaming = whitenings @ faults / np.sqrt(np.square(faults).sum(axis=1, keepdims=True))
        self._weighing[scales] = np.concatenate([whitenings, blaming], axis=2)
