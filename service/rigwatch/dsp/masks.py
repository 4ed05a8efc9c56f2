"""Questions about a whole array, asked of every live sample.

On a row or two, `ndarray.any` takes ten times as long as a search of the mask's bytes.
"""

import math

import numpy as np

from rigwatch.samples import Bools, Floats

_FEW_VALUES = 64


def any_true(mask: Bools) -> bool:
    return 1 in mask.tobytes()


def has_nan(values: Floats) -> bool:
    return math.isnan(values.item()) if values.size == 1 else 1 in np.isnan(values).tobytes()


def highest(values: Floats) -> float:
    """NaN only if all are, or there are none."""
    if len(values) > _FEW_VALUES:
        return float(np.fmax.reduce(values))
    most = math.nan
    for value in values.tolist():
        if value > most or most != most:
            most = value
    return most


def is_between(values: Floats, low: float, high: float) -> bool:
    """Whether all are, and none is missing."""
    if 0 < values.size <= _FEW_VALUES:
        numbers: list[float] = values.ravel().tolist()
        numbers.sort()  # quicker than a min and a max, but unsound with a NaN
        return low < numbers[0] and numbers[-1] < high and not math.isnan(sum(numbers))
    return bool(low < values.min(initial=math.inf) and values.max(initial=-math.inf) < high)
