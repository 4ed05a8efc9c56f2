"""A whole run's readings and levels, as the envelope's kernel takes them row by row."""

import numpy as np

from rigwatch.samples import Floats


def readings_of(values: Floats) -> Floats:
    """The median of each channel's last three values, passing over holes."""
    readings = np.full(values.shape, np.nan)
    for column, series in enumerate(values.T):
        known = np.flatnonzero(~np.isnan(series))
        readings[known[2:], column] = levels(series[known])
    return readings


def hop_means(readings: Floats) -> Floats:
    """From [..., rows of a hop, channels]. NaN where a channel has no reading."""
    counts = (~np.isnan(readings)).sum(axis=-2)
    means: Floats = np.nansum(readings, axis=-2) / np.where(counts, counts, np.nan)
    return means


def levels(means: Floats) -> Floats:
    """The median of each three in a row, which a knock does not move. NaN if any of them is."""
    first, second, third = means[:-2], means[1:-1], means[2:]
    low, high = np.minimum(first, second), np.maximum(first, second)
    median: Floats = np.maximum(low, np.minimum(high, third))
    return median
