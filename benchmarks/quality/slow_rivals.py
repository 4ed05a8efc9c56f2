"""Plain baselines for slow data. Each alarms above the 99th percentile of its training scores."""

import numpy as np
from scipy.signal import lfilter

_QUANTILE = 0.99
_BIN_M_S, _SMOOTHING_ROWS = 0.5, 36
PRODUCING_KW = 40.0


def mahalanobis(training):
    """Of single rows, from the training mean. Returns a function from rows to alarm flags."""
    rows = training[~np.isnan(training).any(axis=1)]
    mean, precision = rows.mean(axis=0), np.linalg.pinv(np.atleast_2d(np.cov(rows, rowvar=False)))

    def distance(values):
        return np.nan_to_num(((values - mean) @ precision * (values - mean)).sum(axis=1))

    threshold = np.quantile(distance(rows), _QUANTILE)
    return lambda values: distance(values) > threshold


def binned_power_curve(wind, power):
    """The median and spread of the power in each bin of wind, and a 6 h mean of the error."""
    producing = (power > PRODUCING_KW) & ~np.isnan(wind)
    bins = np.floor(wind[producing] / _BIN_M_S)
    groups = [bins == number for number in np.unique(bins) if (bins == number).sum() >= 10]
    centres = [np.median(wind[producing][group]) for group in groups]
    medians = [np.median(power[producing][group]) for group in groups]
    errors = np.abs(power[producing] - np.interp(wind[producing], centres, medians))
    spreads = [np.median(errors[group]) for group in groups]

    def size(wind, power):
        rows = (power > PRODUCING_KW) & ~np.isnan(wind)
        expected, spread = (np.interp(wind[rows], centres, y) for y in (medians, spreads))
        window = np.ones(_SMOOTHING_ROWS) / _SMOOTHING_ROWS
        means = lfilter(window, [1.0], np.clip((power[rows] - expected) / spread, -6, 6))
        return np.abs(np.append(0.0, means))[np.cumsum(rows)]

    threshold = np.quantile(size(wind, power)[producing], _QUANTILE)
    return lambda wind, power: size(wind, power) > threshold
