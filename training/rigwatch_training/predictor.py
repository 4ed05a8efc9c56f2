"""A linear one-step predictor of many channels, the base of pca-lstm and of drift's gain test.

It predicts the next change from the last few changes. A re-zeroed sensor or another operating
point shifts levels, which it never sees.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rigwatch.dsp.ring import windows
from rigwatch.dsp.running import RunningMean
from rigwatch.errors import InputError
from rigwatch.samples import Bools, Floats, Ints
from rigwatch_training.channel_kinds import STEADY_SHARE
from rigwatch_training.data import Run

LOOK_BACKS = (2, 4, 10, 20)
_MOST_WINDOW_VALUES = 30_000_000  # 240 MB; more data is thinned evenly
_FEWEST_WINDOWS = 50
_WINDOWS_PER_WEIGHT = 4
_RIDGE_WINDOWS = 1e-3
_WEIGHT_MEMORY = 50
_SMALLEST_SPREAD = 1e-6  # of the channel's size, for one that never moves
_SMALLEST_VARIANCE_SHARE = 1e-6  # for channels that are exact copies or sums of others


def complete_windows(runs: Sequence[Run], length: int) -> Floats:
    """Return the runs of `length` rows that miss no value: [windows, length, channels]."""
    picked = zip(runs, _picked(runs, length), strict=True)
    parts = [windows(run.values, length)[starts] for run, starts in picked]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def count_windows(runs: Sequence[Run], length: int) -> int:
    return sum(map(len, _picked(runs, length)))


def _picked(runs: Sequence[Run], length: int) -> list[Ints]:
    """The first rows of those windows, thinned out if they would not fit in memory."""
    total = sum(len(run.times) for run in runs) * length * runs[0].values.shape[1]
    stride = 1 + total // _MOST_WINDOW_VALUES
    return [stride * np.flatnonzero(_are_complete(run, length)[::stride]) for run in runs]


def _are_complete(run: Run, length: int) -> Bools:
    holes = np.concatenate([[0], np.isnan(run.values).any(axis=1).cumsum()])
    return np.asarray(holes[length:] == holes[: max(len(holes) - length, 0)])


def require_windows(count: int, length: int) -> None:
    if count < _FEWEST_WINDOWS:
        raise InputError(
            f"There is too little data to train on: {count} stretches of {length} samples with a "
            f"value in every channel, and it takes {_FEWEST_WINDOWS}. Give longer recordings, or "
            "leave channels with holes out of --channels."
        )


def is_steady(runs: Sequence[Run]) -> Bools:
    """The channels that hardly ever change."""
    changes = sum((np.abs(np.diff(run.values, axis=0)) > 0).sum(axis=0) for run in runs)
    readings = sum((~np.isnan(run.values)).sum(axis=0) for run in runs)
    return np.asarray(changes < STEADY_SHARE * readings)


def noise_floor(runs: Sequence[Run]) -> Floats:
    """The least uncertainty to assume of each channel: half its resolution."""
    values = np.concatenate([run.values for run in runs])
    steps = np.abs(np.concatenate([np.diff(run.values, axis=0) for run in runs]))
    resolution = np.where(steps > 0, steps, np.inf).min(axis=0, initial=np.inf)
    for column in np.flatnonzero(is_steady(runs)):  # it may have ticked only between runs
        levels = np.unique(values[:, column])
        resolution[column] = np.fmin.reduce(np.diff(levels), initial=resolution[column])
    size = np.fmax.reduce(np.abs(values))
    never_moves = _SMALLEST_SPREAD * np.where(size > 0, size, 1.0)
    floor: Floats = np.where(np.isfinite(resolution), resolution / 2, never_moves)
    return floor


def whitening(covariance: Floats) -> Floats:
    """Return W such that x @ W has unit covariance, each column staying close to its channel."""
    spread = np.sqrt(np.diag(covariance))
    variances, components = np.linalg.eigh(covariance / np.outer(spread, spread))
    scaled = components / np.sqrt(np.maximum(variances, _SMALLEST_VARIANCE_SHARE))
    matrix: Floats = scaled @ components.T / spread[:, None]
    return matrix


@dataclass(frozen=True)
class LinearPredictor:
    weights: Floats  # [look_back - 1, channels, channels], on the changes before the last
    whitening: Floats  # [channels, channels], of the prediction error

    @property
    def look_back(self) -> int:
        return len(self.weights) + 1

    @property
    def filter(self) -> Floats:
        """F such that the whitened residual is the sum over steps l of changes[l] @ F[l]."""
        width = len(self.whitening)
        return np.concatenate([-self.weights, np.eye(width)[None]]) @ self.whitening

    def residual(self, recent: Floats) -> Floats:
        return np.tensordot(np.diff(recent, axis=1), self.filter, axes=2)


def choose_look_back(runs: Sequence[Run]) -> int:
    """Return the look-back that best predicts held-out data, of those the data can afford."""
    affordable = [
        look_back
        for look_back in LOOK_BACKS[1:]
        if can_afford(count_windows(runs, look_back + 1), look_back, runs)
    ]
    return best_look_back(runs, [LOOK_BACKS[0], *affordable], noise_floor(runs))


def can_afford(window_count: float, look_back: int, runs: Sequence[Run]) -> bool:
    width: int = runs[0].values.shape[1]
    return window_count >= _WINDOWS_PER_WEIGHT * 2 * look_back * width


def best_look_back(runs: Sequence[Run], choices: Sequence[int], floor: Floats) -> int:
    if len(choices) == 1:
        return choices[0]
    recent = complete_windows(runs, max(choices) + 1)
    held_out = np.arange(len(recent)) * 8 // len(recent) % 4 == 3
    width = recent.shape[2]

    def surprise(look_back: int) -> float:
        predictor = _fit(recent[~held_out, -look_back - 1 :], floor)
        energy = np.square(predictor.residual(recent[held_out, -look_back - 1 :])).mean(axis=1)
        return float(
            width / 2 * np.log(energy + 0.1).mean() - np.linalg.slogdet(predictor.whitening)[1]
        )

    return min(choices, key=surprise)


def fit_predictor(
    runs: Sequence[Run], look_back: int, floor: Floats | None = None
) -> LinearPredictor:
    recent = complete_windows(runs, look_back + 1)
    require_windows(len(recent), look_back + 1)
    return _fit(recent, noise_floor(runs) if floor is None else floor)


def _fit(recent: Floats, floor: Floats) -> LinearPredictor:
    """Least squares, then again with rough stretches weighted down so that they do not rule."""
    count, width = len(recent), recent.shape[2]
    flat = recent.reshape(count, -1)
    changes = flat[:, width:] - flat[:, :-width]  # the past ones, and then the one to predict
    spread = np.maximum(np.sqrt(np.square(changes[:, -width:]).mean(axis=0)), floor)
    spreads, past = np.tile(spread, changes.shape[1] // width), changes.shape[1] - width
    importance = np.ones((count, 1))
    for is_last in (False, True):
        if is_last:
            changes *= np.sqrt(importance)
        products = changes.T @ changes / np.outer(spreads, spreads)
        ridge = _RIDGE_WINDOWS * np.eye(past)
        weights = np.linalg.solve(products[:past, :past] + ridge, products[:past, past:])
        error = changes @ (np.vstack([-weights, np.eye(width)]) / spreads[:, None])
        free_count = max(importance.sum() * (1 - past / count), 1.0)
        white = whitening(error.T @ error / free_count + np.diag(np.square(floor / spread)))
        if not is_last:
            energy = np.square(error @ white).mean(axis=1, keepdims=True)
            importance = 1 / np.maximum(RunningMean(_WEIGHT_MEMORY, 1).after(energy), 1.0)
    weights = weights.reshape(-1, width, width) / spread[:, None] * spread
    return LinearPredictor(weights, white / spread[:, None])
