"""The two views of a channel that the envelope judges. Training takes them in the same way."""

import numpy as np

from rigwatch.dsp.masks import has_nan
from rigwatch.dsp.running import LastValid
from rigwatch.samples import Floats


def median_of_three(first: Floats, second: Floats, third: Floats) -> Floats:
    """NaN if any of them is."""
    low, high = np.minimum(first, second), np.maximum(first, second)
    median: Floats = np.maximum(low, np.minimum(high, third))
    return median


class Readings:
    """The median of each channel's last three values, so that one wild value counts for nothing.

    A hole is passed over, so the second value after it is judged again.
    """

    def __init__(self, width: int) -> None:
        self._last, self._before_last = LastValid(width), LastValid(width)

    def push(self, values: Floats) -> Floats:
        last = self._last.previous(values)
        kept = np.where(np.isnan(values), np.nan, last) if has_nan(values) else last
        return median_of_three(values, last, self._before_last.previous(kept))


def hop_means(readings: Floats) -> Floats:
    """From [..., rows of a hop, channels]. NaN where a channel has no reading."""
    counts = (~np.isnan(readings)).sum(axis=-2)
    means: Floats = np.nansum(readings, axis=-2) / np.where(counts, counts, np.nan)
    return means


def levels(means: Floats) -> Floats:
    """The median of each three successive hops' means, which a knock does not move."""
    return median_of_three(means[:-2], means[1:-1], means[2:])
