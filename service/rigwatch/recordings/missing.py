"""The numbers that stand for a missing value. Files and feeds follow this one rule."""

import numpy as np

from rigwatch.dsp.masks import any_true, is_between
from rigwatch.samples import Bools, Floats

_USUAL_CODES = (-999.0, -999.25, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0)
# SCPI's overload and not-a-number, netCDF's fill value, and the largest floats, of either sign.
_OVERLOADS = np.array([9.9e37, 9.91e37, 9.96921e36, 1e38, 3.4028235e38, 1.7976931348623157e308])
LEAST_OVERLOAD = 9.9e36


def is_overload(values: Floats) -> Bools:
    """They may have been printed with few digits."""
    found = np.abs(values) > LEAST_OVERLOAD
    found[found] = (np.abs(np.abs(values[found])[:, None] / _OVERLOADS - 1) < 2e-3).any(axis=1)
    return found


def with_single_precision(codes: tuple[float, ...]) -> tuple[float, ...]:
    """A binary format may have rounded them."""
    with np.errstate(over="ignore"):
        return tuple(dict.fromkeys((*codes, *np.array(codes, np.float32).tolist())))


SENTINELS = with_single_precision(_USUAL_CODES)


def stands_apart(value: float, low: float, high: float) -> bool:
    """Whether a value lies too far from a channel's others, `low` to `high`, to be one of them."""
    if not low <= high:
        return value < 0
    margin = max((high - low) / 4, abs(value) / 10)
    return not low - margin <= value <= high + margin


class LiveCodes:
    """Takes the codes out of a feed, which is judged by the values so far."""

    def __init__(self, codes: tuple[float, ...] | None) -> None:
        """Without `codes`, the usual ones are missing where they stand apart."""
        self._codes = None if codes is None else with_single_precision(codes)
        self._near = 0.9 * max(SENTINELS)  # a channel that stays above this has no such reading
        self._ranges: dict[str, tuple[float, float]] = {}  # of the channels that have not

    def clean(self, names: tuple[str, ...], values: Floats) -> Floats:
        if self._codes is None and is_between(values, self._near, LEAST_OVERLOAD):
            return values
        if self._codes != () and any_true(np.abs(values) > LEAST_OVERLOAD):
            values = np.where(is_overload(values), np.nan, values)
        if self._codes is not None:
            return np.where(np.isin(values, self._codes), np.nan, values)
        if not any_true(is_low := values <= self._near):
            return values
        values = values.copy()
        for column in np.flatnonzero(is_low.any(axis=0)).tolist():
            readings = values[:, column]
            is_code = np.isin(readings, SENTINELS)
            low, high = self._ranges.get(names[column], (np.inf, -np.inf))
            low = float(np.fmin.reduce(readings[~is_code], initial=low))
            high = float(np.fmax.reduce(readings[~is_code], initial=high))
            self._ranges[names[column]] = low, high
            for code in set(readings[is_code].tolist()):
                if stands_apart(code, low, high):
                    readings[readings == code] = np.nan
        return values
