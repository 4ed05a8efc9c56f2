"""The true times of even samples whose stamps are rounded, coarse, or shared by a block."""

import math
from dataclasses import dataclass

import numpy as np

from rigwatch.dsp.rate import plainest_rate_hz
from rigwatch.samples import Bools, Floats, Ints

_FEWEST_ROWS, _FEWEST_STAMPS = 12, 4
_FEWEST_STAMPS_A_STRETCH = 10
_TRACE = 0.02  # of the steps
_LEAST_EVEN_SHARE = 0.9
_SYSTEM_TICKS_S = (1 / 64, 1 / 18.2)  # of Windows, and of DOS
_FEWEST_SLIPS = 6  # fewer would take some lost rows for a slower clock, and more the reverse
_DRIFT_STAMPS = 50  # over so many, a clock's drift is followed


@dataclass(frozen=True)
class Spread:
    times: Floats
    rate_hz: float
    resolution_s: float


def spread_evenly(times: Floats, values: Floats) -> Spread | None:
    """None if the stamps are fine as they are, or are not those of even samples.

    Such stamps keep within their resolution of a straight line. Lost samples make them wander.
    """
    steps_s = np.diff(times)
    rises_s = steps_s[steps_s > 0]
    if len(times) < _FEWEST_ROWS or len(rises_s) < _FEWEST_STAMPS - 1:
        return None
    usual_s = float(np.median(rises_s))
    if (repeats := steps_s == 0).mean() > _TRACE:
        earlier, later = values[:-1][repeats], values[1:][repeats]
        is_copy = ((earlier == later) | np.isnan(earlier) | np.isnan(later)).all(axis=1)
        if is_copy.mean() > _LEAST_EVEN_SHARE:
            return None
        longest_s = 1.75 * usual_s
        losses = _rows_after_losses(steps_s, usual_s)
    else:  # each step is one or two ticks of the clock
        usual_s = float(np.quantile(rises_s, 0.05))
        is_double = np.abs(steps_s / usual_s - 2) < 0.25
        if is_double.mean() <= _TRACE or not (_is_tick(usual_s) and _recur(is_double)):
            return None
        longest_s, losses = 2.25 * usual_s, np.empty(0, np.intp)
    stretches = np.cumsum(np.append(False, (steps_s < 0) | (steps_s > longest_s)))
    # The row on which a stamp first shows is the nearest to it, unless a stretch begins there.
    firsts = 1 + np.flatnonzero((steps_s > 0) & (steps_s <= longest_s))
    # A line fits any short stretch, so stamps with many gaps are simply uneven.
    if len(firsts) < max(_FEWEST_STAMPS - 1, _FEWEST_STAMPS_A_STRETCH * stretches[-1]):
        return None
    stretches += np.searchsorted(losses, np.arange(len(times)), "right")
    since_s = times - times[np.searchsorted(stretches, stretches)]
    rows = np.arange(len(times)) - np.searchsorted(stretches, stretches)

    def means(series: Floats) -> Floats:
        """Of each stretch's first rows, for every row."""
        sums, counts = (
            np.bincount(stretches[firsts], weights, stretches[-1] + 1)
            for weights in (series[firsts], None)
        )
        found: Floats = (sums / np.maximum(counts, 1))[stretches]
        return found

    x, y = (rows - means(rows * 1.0))[firsts], (since_s - means(since_s))[firsts]
    if not x.any():
        return None
    period_s = float(x @ y / (x @ x))
    scatter_s = max(float((y - period_s * x).std()), min(period_s, usual_s) / 4)
    rate_hz = plainest_rate_hz(1 / period_s, 3 * scatter_s / np.sqrt(x @ x) / period_s)
    late_s = since_s - rows / rate_hz
    offsets_s = means(late_s)
    off_s = (late_s - offsets_s)[firsts]
    allowed_s = 0.6 * usual_s
    if np.abs(off_s).max() > allowed_s:
        from scipy.ndimage import uniform_filter1d  # here, since most files need no SciPy

        drift_s = uniform_filter1d(off_s, _DRIFT_STAMPS, mode="nearest")
        # Without repeats, only a straight line tells rounding from samples lost here and there.
        is_even = (np.abs(off_s - drift_s) <= allowed_s).mean() >= _LEAST_EVEN_SHARE
        if not is_even or repeats.mean() <= _TRACE:
            return None
        offsets_s = offsets_s + np.interp(np.arange(len(times)), firsts, drift_s)
    elif not stretches[-1]:
        offsets_s = np.maximum(offsets_s, 0.0)  # so that a run starts no earlier than it says
    return Spread(times - since_s + rows / rate_hz + offsets_s, rate_hz, usual_s)


def _is_tick(step_s: float) -> bool:
    """Whether stamps could be rounded to this step. None are to 2 ms, 10 minutes or an hour."""
    ticks_s = (10.0 ** min(round(math.log10(step_s)), 0), 60.0, *_SYSTEM_TICKS_S)
    return any(math.isclose(step_s, tick_s, rel_tol=0.05) for tick_s in ticks_s)


def _recur(happens: Bools) -> bool:
    """A slower clock slips a step again and again, at even intervals. Losses come as they will."""
    intervals = np.diff(np.flatnonzero(happens))
    if len(intervals) + 1 < _FEWEST_SLIPS:
        return False
    return bool(np.mean(np.abs(intervals - np.median(intervals)) <= 1 + intervals / 4) >= 0.9)


def _rows_after_losses(steps_s: Floats, tick_s: float) -> Ints:
    """Where each stamp has a steady number of rows: the first row after a stamp that lacks some."""
    firsts = 1 + np.flatnonzero(steps_s > 0)
    counts, is_one_tick = np.diff(firsts), np.abs(steps_s[firsts[1:] - 1] / tick_s - 1) < 0.1
    usual = np.quantile(counts, 0.25, method="higher")
    if np.mean(is_one_tick & ((counts == usual) | (counts == usual + 1))) < 0.7:
        return firsts[:0]
    # A row that is stamped late is not lost: it turns up under the next stamp.
    surplus = np.convolve(np.maximum(counts - usual, 0), [1, 0, 1])[1:-1]
    lacking = (usual - counts - surplus) * is_one_tick
    rows: Ints = firsts[1:][lacking > (1 if _recur(lacking == 1) else 0)]
    return rows
