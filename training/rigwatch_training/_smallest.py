"""Searches for the smallest offset that a warm detector catches."""

import math
from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from rigwatch.samples import Floats
from rigwatch_training.trials import Place

SIZES_IN_SIGMA = np.geomspace(1e-4, 1e3, 127)
_PLACES_TO_A_MISS = 10


def smallest_caught(
    tried: Sequence[Place], shape: Floats, sizes: Floats
) -> tuple[float, int] | None:
    """The first of `sizes` that is caught at enough places, and after how many rows."""
    found: dict[float, list[float]] = {}

    def is_caught(size: float) -> bool:
        delays = found[size] = []
        for number, place in enumerate(tried):
            values = place.ahead.values[: len(shape)] + shape * size * (-1) ** number
            delays.append(rows_to_trip(place, values))
            if delays.count(math.inf) > len(tried) // _PLACES_TO_A_MISS:
                return False
        return True

    first = bisect_left(sizes.tolist(), True, key=is_caught)
    if first == len(sizes):
        return None
    size = float(sizes[first])
    return size, int(np.quantile(found[size], 0.5, method="lower"))


def rows_to_trip(place: Place, values: Floats) -> float:
    trips = np.concatenate([part.score for part in place.scores(values)]) >= 1
    return float(trips.argmax()) if trips.any() else math.inf
