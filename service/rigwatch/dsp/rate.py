"""Sample rates, as measured from time stamps."""

import numpy as np

from rigwatch.samples import Floats


def measured_rate_hz(times: Floats) -> float | None:
    """The sample rate, unmoved by gaps and jitter. None without two different times."""
    steps_s = times[1:] - times[:-1]
    steps_s = steps_s[steps_s > 0]
    if not len(steps_s):
        return None
    typical_s = np.sort(steps_s)[(len(steps_s) - 1) // 2]
    unbroken_s = steps_s[np.abs(steps_s - typical_s) < 0.75 * typical_s]
    return float(f"{len(unbroken_s) / unbroken_s.sum():.6g}")


def plainest_rate_hz(rate_hz: float, tolerance: float) -> float:
    """The rate, or the period, with the fewest digits that is within this share of it."""
    for digits in range(1, 9):
        for near_hz in (float(f"{rate_hz:.{digits}g}"), 1 / float(f"{1 / rate_hz:.{digits}g}")):
            if abs(near_hz / rate_hz - 1) <= tolerance:
                return near_hz
    return rate_hz
