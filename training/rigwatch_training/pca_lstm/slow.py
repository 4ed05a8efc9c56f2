"""Fits the time scales beyond one sample: a linear predictor of the channels' means for each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rigwatch.detect.bundle import Bundle
from rigwatch.detect.pca_lstm.settings import (
    HOP_ROWS,
    MeanPredictor,
    Settings,
    SlowSettings,
    TimeScale,
)
from rigwatch.dsp.mending import Mender
from rigwatch.samples import Floats
from rigwatch.timetext import duration_text
from rigwatch_training.calibration import Scored, folds
from rigwatch_training.card import table
from rigwatch_training.data import Run
from rigwatch_training.export import GraphWriter
from rigwatch_training.predictor import (
    LinearPredictor,
    best_look_back,
    can_afford,
    complete_windows,
    count_windows,
    fit_predictor,
    noise_floor,
)

_LONGEST_MEAN_S, _LONGEST_WINDOW_S = 1.6, 8.0
_LONGEST_HOLE_S, _LONGEST_HOLE_ROWS = 0.25, (16, 256)
_LOOK_BACKS = (4, 8, 12)
_PHASES = 4
_FEWEST_WINDOWS = 150  # that share no mean; fewer would say too little about a threshold
_LEAD_IN_SPANS = _PERIOD_SPANS = 2
_LEAST_PERIOD_SAMPLES = 128  # so that a covariance rests on enough of them
# A rattle or a new harmonic is too weak for any one error, but lasts.
_NOISE = TimeScale(
    name="noise",
    predictor=0,
    span_samples=256,
    lead_in_samples=256,
    period_samples=512,
)
_LONGEST_NOISE_SPAN_S, _MOST_HEALTHY_NOISE = 3.0, 1.25
_FEWEST_SCORED_SPANS = 40
_WILD_QUANTILE, _WILD_FACTOR = 0.999, 5  # of a channel's healthy changes
_MOST_MENDED_ROWS = 4  # a longer hole's straight line would teach the predictors nothing true


def choose_look_backs(runs: Sequence[Run], rate_hz: float, fold_count: int) -> list[int]:
    """One for each length of mean, from the fastest to the slowest that the data can support."""
    look_backs: list[int] = []
    floor, runs = noise_floor(runs), _mended(runs, _wild_changes(runs))
    while (samples := HOP_ROWS ** (len(look_backs) + 1)) <= _LONGEST_MEAN_S * rate_hz:
        means = _means(runs, samples)
        parts = [means, *(_means(kept, samples) for kept, _ in folds(runs, fold_count))]
        counts = {n: [count_windows(p, n + 1) / _PHASES for p in parts] for n in _LOOK_BACKS}
        affordable = [
            look_back
            for look_back, (count, *in_folds) in counts.items()
            if (look_back + 1) * samples <= _LONGEST_WINDOW_S * rate_hz
            and count >= _FEWEST_WINDOWS
            and min(in_folds) >= _FEWEST_WINDOWS / fold_count
            and can_afford(count, look_back, runs)
        ]
        if not affordable:
            break
        look_backs.append(best_look_back(means, affordable, floor))
    return look_backs


def supported_by(scored: Sequence[Scored], settings: SlowSettings) -> SlowSettings | None:
    """Keep the time scales for which the held-out data can vouch."""

    def is_supported(scale: TimeScale) -> bool:
        errors = np.concatenate([part.statistics[scale.statistics[0]] for part in scored])
        if np.isfinite(errors).sum() < _FEWEST_SCORED_SPANS * scale.span_samples:
            return False
        # Where a wave maker or a pump changes the noise in healthy runs, another run may do worse.
        return scale != _NOISE or bool(np.nanmax(errors) <= _MOST_HEALTHY_NOISE)

    kept = [scale for scale in settings.time_scales if is_supported(scale)]
    return settings.model_copy(update={"time_scales": kept}) if kept else None


@dataclass(frozen=True)
class SlowModel:
    predictors: Sequence[LinearPredictor]  # for 4, 16, 64 and so on samples
    wild_changes: Floats

    @classmethod
    def fit(cls, runs: Sequence[Run], look_backs: Sequence[int]) -> "SlowModel":
        # A quantised channel's mean moves by a whole step too, so the floor is that of the samples.
        floor, wild_changes = noise_floor(runs), _wild_changes(runs)
        runs = _mended(runs, wild_changes)
        predictors = [
            fit_predictor(_means(runs, HOP_ROWS**power), look_back, floor)
            for power, look_back in enumerate(look_backs, 1)
        ]
        return cls(predictors, wild_changes)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of one row of the graph's input: predictors, means and channels."""
        taps = 1 + max(predictor.look_back for predictor in self.predictors)
        return len(self.predictors), taps, len(self.predictors[0].whitening)

    def settings(self, rate_hz: float) -> SlowSettings:
        predictors = [
            MeanPredictor(
                samples=HOP_ROWS**power,
                look_back=predictor.look_back,
                loadings=predictor.whitening.tolist(),
            )
            for power, predictor in enumerate(self.predictors, 1)
        ]
        scales = [
            TimeScale(
                name=str(predictor.samples),
                predictor=index,
                span_samples=predictor.samples,
                lead_in_samples=_LEAD_IN_SPANS * predictor.samples,
                period_samples=max(_PERIOD_SPANS * predictor.samples, _LEAST_PERIOD_SAMPLES),
            )
            for index, predictor in enumerate(predictors)
        ]
        if _NOISE.span_samples <= _LONGEST_NOISE_SPAN_S * rate_hz:
            scales.append(_NOISE)
        return SlowSettings(
            predictors=predictors,
            time_scales=scales,
            wild_changes=self.wild_changes.tolist(),
            longest_hole_samples=round(np.clip(_LONGEST_HOLE_S * rate_hz, *_LONGEST_HOLE_ROWS)),
            hole_margin=2.0,
            lead_in_limit=10.0,
            memory_periods=4,
            floor=1.0,
        )

    def examples(self, runs: Sequence[Run], count: int) -> Floats:
        """Real inputs for the graph."""
        means, runs = np.zeros((count, *self.shape)), _mended(runs, self.wild_changes)
        for index, predictor in enumerate(self.predictors):
            length = predictor.look_back + 1
            found = complete_windows(_means(runs, HOP_ROWS ** (index + 1)), length)
            means[:, index, -length:] = found[np.linspace(0, len(found) - 1, count).astype(int)]
        return means

    def run(self, means: Floats) -> Floats:
        errors = [
            predictor.residual(means[:, index, -predictor.look_back - 1 :])
            for index, predictor in enumerate(self.predictors)
        ]
        return np.stack(errors, axis=1)

    def export(self, writer: GraphWriter) -> None:
        count, taps, width = self.shape
        # A filter on the changes is one on the means, which saves the graph a subtraction.
        filters = np.zeros((count, taps, width, width))
        for own, predictor in zip(filters, self.predictors, strict=True):
            own[-predictor.look_back :] += predictor.filter
            own[-predictor.look_back - 1 : -1] -= predictor.filter
        means = writer.input("means", ["hops", count, taps, width])
        rows = writer.op("Reshape", means, writer.integers(0, count, taps * width))
        by_scale = writer.op("Transpose", rows, perm=[1, 0, 2])
        errors = writer.op("MatMul", by_scale, writer.constant(filters.reshape(count, -1, width)))
        errors = writer.op("Transpose", errors, perm=[1, 0, 2])
        writer.output("errors", errors, ["hops", count, width])


def time_scales_finding(bundle: Bundle) -> str:
    """For the model card."""
    rate_hz, slow = bundle.manifest.rate_hz, Settings(**bundle.manifest.preprocessing).slow
    longest = max(slow.predictors[s.predictor].samples for s in slow.time_scales) if slow else 1
    could_go_on = HOP_ROWS * longest <= _LONGEST_MEAN_S * rate_hz
    advice = " More or longer healthy runs would let it judge slower faults." * could_go_on
    if slow is None:
        return (
            "It has no slower time scale for faults that build gradually, so it sees only "
            f"jumps.{advice}"
        )
    rows = [
        [
            scale.statistics[0],
            duration_text(scale.span_samples / rate_hz),
            duration_text(slow.warm_up_samples(scale) / rate_hz),
        ]
        for scale in slow.time_scales
    ]
    header = ["Statistic", "Time scale", "Longest warm-up"]
    return (
        "It also looks for faults that build over the time scales below. A spin-up or a command "
        "unlike any in the training data may look like such a "
        f"fault.{advice}\n\n{table(header, rows)}"
    )


def _wild_changes(runs: Sequence[Run]) -> Floats:
    changes = np.abs(np.concatenate([np.diff(run.values, axis=0) for run in runs]))
    usual: Floats = np.nanquantile(changes, _WILD_QUANTILE, axis=0)
    return _WILD_FACTOR * usual


def _mended(runs: Sequence[Run], wild_changes: Floats) -> list[Run]:
    mended = (Mender(wild_changes, _MOST_MENDED_ROWS).push(run.values).rows for run in runs)
    return [Run(r.name, r.times[: len(rows)], rows) for r, rows in zip(runs, mended, strict=True)]


def _means(runs: Sequence[Run], samples: int) -> list[Run]:
    """Each run as the means of `samples` rows laid end to end, from each of several first rows."""
    means = []
    for run in runs:
        for first in range(0, samples, samples // _PHASES):
            count = max(len(run.times) - first, 0) // samples
            rows = slice(first, first + count * samples)
            values = run.values[rows].reshape(count, samples, run.values.shape[1]).mean(axis=1)
            means.append(Run(run.name, run.times[rows][::samples], values))
    return means
