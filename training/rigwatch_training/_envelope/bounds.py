"""Sets each channel's bounds: its healthy extremes, times a margin of its own."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rigwatch.errors import InputError
from rigwatch.samples import Floats
from rigwatch_training._envelope.levels import hop_means, levels, readings_of
from rigwatch_training.data import Run

# More leaves room for larger waves and other operating points, and lets a load grow further.
_MARGIN = 1.8
# Times the factor by which the largest run exceeded all the others, as the next may exceed it.
_SURPRISE_MARGIN, _MOST_SURPRISE = 1.5, 3.0
# Times the factor by which it exceeded the usual run. A channel that differs widely from run to
# run will do so again, as near a resonance. More lets that channel's load grow further.
_VARIETY_MARGIN = 1.25
# A level such as a speed has its margin over the usual run, and only this over the highest. That
# one is near what the rig can bear, if the runs went through its operating points.
_MARGIN_OVER_HIGHEST, _LEVELS_SURPRISE_MARGIN = 1.35, 1.2
_ONE_SIDED_SHARE = 0.2  # of its largest reading, that a level may go to the other side of zero
# A channel that swings about zero may get a new zero, this many of its largest readings away.
_NEW_ZERO = 1.0
_HELD_SHARE = 0.1  # of its level: a channel that moves less in a run marks the operating point
# Less data has missed more of what is healthy: 15 s widens the margins by a quarter.
_ENOUGH_S, _SHORTNESS_POWER = 60.0, 0.15
# Of its level. More forgives a steady channel's drift, and hides a small push on a large load.
_LEAST_MOVE_SHARE = 0.01
# A run's levels fade by a healthy move in this time, or faster if the channel drifted in training.
# Longer sees a slower creep, and takes more of a sensor's drift for one.
_FADE_S = 600.0
_FEWEST_PARTS = 3
_TINY = 1e-12


@dataclass(frozen=True)
class Bounds:
    """Each has a value for every channel, in its unit."""

    lows: Floats
    highs: Floats
    healthy_moves: Floats
    sizes: Floats
    moves: Floats
    fades_per_s: Floats
    surprises: Floats  # the factor by which its largest run exceeded the next
    per_held_level: Floats  # 1 over the healthy extreme of a channel that holds a level; else 0


@dataclass(frozen=True)
class _Extremes:
    low: Floats
    high: Floats
    move: Floats
    drift: Floats  # of its level, from the first third to the last, if that went one way

    @classmethod
    def of(cls, values: Floats, hop_rows: int) -> "_Extremes":
        width = values.shape[1]
        readings = readings_of(values)
        hops = readings[: len(readings) // hop_rows * hop_rows].reshape(-1, hop_rows, width)
        low, high = _range(readings)
        lowest, highest = _range(levels(hop_means(hops)))
        first, middle, last = (hop_means(third) for third in np.array_split(readings, 3))
        drift = np.where((middle - first) * (last - middle) > 0, np.abs(last - first), 0.0)
        return cls(low, high, np.fmax(high - lowest, highest - low), drift)


def learn_bounds(
    runs: Sequence[Run], names: Sequence[str], hop_rows: int, rate_hz: float
) -> Bounds:
    whole = parts = [_Extremes.of(run.values, hop_rows) for run in runs]
    if len(runs) < _FEWEST_PARTS:
        cut = (part for run in runs for part in np.array_split(run.values, _FEWEST_PARTS))
        parts = [_Extremes.of(part, hop_rows) for part in cut if len(part)]
    lows, highs = _range(np.array([bound for one in whole for bound in (one.low, one.high)]))
    healthy_moves = _range(np.array([one.move for one in whole]))[1]
    if np.isnan(healthy_moves).any():
        raise InputError(
            f"There is too little healthy data: an envelope needs {3 * hop_rows / rate_hz:.2g} s "
            f"in a row of {names[int(np.isnan(healthy_moves).argmax())]}. Give longer recordings."
        )
    healthy_s = sum(len(run.times) for run in runs) / rate_hz
    caution = max(_ENOUGH_S / healthy_s, 1.0) ** _SHORTNESS_POWER

    largest = np.maximum(np.maximum(-lows, highs), _TINY)
    peaks = np.array([np.fmax(-one.low, one.high) for one in parts])
    surprise = _surprise(largest, peaks)
    usual = np.nanmedian(peaks, axis=0)
    over_highest = np.maximum(_MARGIN_OVER_HIGHEST, _LEVELS_SURPRISE_MARGIN * surprise)
    sizes = np.where(
        np.minimum(-lows, highs) < _ONE_SIDED_SHARE * largest,
        np.maximum(_MARGIN * usual, over_highest * largest),
        (_margins(largest, peaks) + _NEW_ZERO) * largest,
    )
    reach = np.maximum(healthy_moves, _LEAST_MOVE_SHARE * largest)
    moves = reach * _margins(healthy_moves, np.array([one.move for one in parts]))
    # The two thirds' middles are two thirds of the run apart.
    drifts = [1.5 * one.drift * rate_hz / len(r.times) for one, r in zip(whole, runs, strict=True)]
    fades_per_s = np.maximum(np.median(drifts, axis=0), reach / _FADE_S)
    is_held = (healthy_moves < _HELD_SHARE * largest) & (lows * highs > 0)
    per_held_level = is_held * np.sign(highs) / largest
    sizes, moves = caution * sizes, caution * moves
    return Bounds(lows, highs, healthy_moves, sizes, moves, fades_per_s, surprise, per_held_level)


def _range(rows: Floats) -> tuple[Floats, Floats]:
    """Of each column; NaN if it has no value."""
    return np.fmin.reduce(rows, initial=np.nan), np.fmax.reduce(rows, initial=np.nan)


def _surprise(largest: Floats, extremes: Floats) -> Floats:
    """By what factor the largest of all exceeds the second of `extremes` [parts, channels]."""
    second = np.sort(np.nan_to_num(extremes), axis=0)[-2]
    factors: Floats = np.clip(largest / (second + _TINY), 1.0, _MOST_SURPRISE)
    return factors


def _margins(largest: Floats, extremes: Floats) -> Floats:
    """A few runs may agree on one channel by chance, so the rig's usual channel has a say too."""
    surprise = _surprise(largest, extremes)
    usual = np.nanmedian(np.where(np.isnan(extremes).all(axis=0), np.inf, extremes), axis=0)
    variety = np.minimum(largest / (usual + _TINY), _MOST_SURPRISE)
    by_surprise = _SURPRISE_MARGIN * np.maximum(surprise, np.median(surprise))
    margins: Floats = np.maximum(np.maximum(_MARGIN, by_surprise), _VARIETY_MARGIN * variety)
    return margins
