"""Finds what cannot be a reading in training data: fault codes, wild samples, a frozen logger."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from rigwatch.backtest.metrics import stretches
from rigwatch.recordings.fleet import columns_by_asset
from rigwatch.recordings.names import counted
from rigwatch.samples import Bools, Floats
from rigwatch.timetext import duration_text, time_text

_FEWEST_LEVELS, _MOST_LEVELS = 50, 5000
_TRIMMED_SHARE, _FEWEST_TRIMMED = 0.01, 3
# In spans of the channel's other values:
_CODE_SPANS, _WILD_SPANS = 4.0, 50.0
_FEWEST_CODES, _LONGEST_WILD_ROWS = 3, 3
_FEWEST_FROZEN_ROWS, _MOST_REPEATS_OF_LIVELY = 25, 0.2


class Cleaner:
    """Works on one piece of a file at a time, and keeps count of what it took out."""

    def __init__(self, names: Sequence[str], rate_hz: float) -> None:
        self._names, self._rate_hz = names, rate_hz
        self._groups = columns_by_asset(names) or {"": [*range(len(names))]}
        self._impossible: Counter[str] = Counter()
        self._frozen: Counter[str] = Counter()
        self._examples: dict[str, tuple[float, float]] = {}  # a value and its time
        self._first_frozen_s: dict[str, float] = {}

    def cleaned(self, times: Floats, values: Floats) -> Floats:
        """Blank them in place."""
        for column, name in enumerate(self._names):
            if (rows := np.flatnonzero(impossible(values[:, column]))).size:
                self._impossible[name] += len(rows)
                worst = rows[np.abs(values[rows, column]).argmax()]
                self._examples.setdefault(name, (values[worst, column], times[worst]))
                values[rows, column] = np.nan
        for asset, columns in self._groups.items():
            if (rows := np.flatnonzero(frozen(values[:, columns]))).size:
                self._frozen[asset] += len(rows)
                self._first_frozen_s.setdefault(asset, times[rows[0]])
                values[rows[:, None], columns] = np.nan
        return values

    def notes(self) -> Iterator[str]:
        for name, count in self._impossible.items():
            value, time_s = self._examples[name]
            yield (
                f"Left out of training: {counted(count, 'impossible value')} of {name}, such as "
                f"{value:.6g} at {time_text(time_s)}. If they are real, train with --as-is."
            )
        for asset, count in self._frozen.items():
            yield (
                f"Left out of training: {duration_text(count / self._rate_hz)} in which every "
                f"channel{f' of {asset}' if asset else ''} was frozen, from "
                f"{time_text(self._first_frozen_s[asset])}. If that is usual, train with --as-is."
            )


def impossible(readings: Floats) -> Bools:
    """Values far from all the channel's others that repeat exactly, or come alone.

    The usual span is that of the distinct values, so a code counts once however long it lasts.
    Zero is never one: it is how a machine at rest reads.
    """
    found = np.zeros(len(readings), dtype=bool)
    some = readings[:: 1 + len(readings) // _MOST_LEVELS]
    levels = np.unique(some[np.isfinite(some)])
    if len(levels) < _FEWEST_LEVELS:
        return found
    trimmed = max(round(_TRIMMED_SHARE * len(levels)), _FEWEST_TRIMMED)
    low, high = levels[trimmed], levels[-1 - trimmed]
    below, above = (low - readings) / (high - low), (readings - high) / (high - low)
    for spans in (below, above):
        if (far := (spans > _CODE_SPANS) & (readings != 0)).any():
            repeats = np.unique(readings[far], return_counts=True)[1].max()
            # A sensor at its rail repeats too, but passes through the values on the way.
            found |= far & (repeats >= max(_FEWEST_CODES, (spans[readings != 0] > 1).sum() / 2))
    spans = np.where(readings == 0, 0.0, np.maximum(below, above))
    for first, stop in stretches(spans > 1) if (spans > _WILD_SPANS).any() else ():
        if stop - first <= _LONGEST_WILD_ROWS and spans[first:stop].max() > _WILD_SPANS:
            found[first:stop] = True
    return found


def frozen(values: Floats) -> Bools:
    """Long stretches in which every channel repeats, although two or more hardly do elsewhere."""
    found = np.zeros(len(values), dtype=bool)
    repeats = values[1:] == values[:-1]
    still = (repeats | np.isnan(values[1:])).all(axis=1)
    for first, stop in stretches(still):
        # From the start it is a rig that has not begun to move.
        found[first + 1 : stop + 1] = first > 0 and stop - first >= _FEWEST_FROZEN_ROWS
    if not found.any():
        return found
    lively = repeats[~found[1:]].mean(axis=0) < _MOST_REPEATS_OF_LIVELY
    found &= (np.abs(values[:, lively]) > 0).sum(axis=1) >= 2
    return found
