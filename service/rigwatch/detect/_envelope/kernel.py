"""The envelope for a row. x is the median of a channel's last three values.

    size   = |x| / its bound
    moved  = how far x is above the run's lowest level, or below its highest
    change = moved / (its bound * excess^2)

A level is the median of three hops' means, and fades inwards. A move towards the healthy range
counts only from that range's edge. The excess is how far the run has held a steady channel above
its healthy range, and at least 1. The graph gives the same three, from a reading and two levels.

The score is the highest size or change. Each counts in full only if it was beyond its healthy
values a hop or more before, so that a knock dies away before it can trip.
"""

import math
from typing import NamedTuple

from rigwatch._compiled import Counts, Matrices, Matrix, Vector, kernel, loop
from rigwatch.dsp._loops import copy, fill, higher, higher_known, lower, lower_known

# The table's first columns. Those after CHANGE are of the worst channel. Then comes the blame.
SCORE, SIZE, CHANGE, WORST, READING, MOVED, FIRST_BLAME = range(7)
_BLAMED_SHARE = 0.8  # of its bound: a channel that is nearer is named beside the one that tripped


class Bounds(NamedTuple):
    lows: Vector
    highs: Vector
    sizes: Vector
    moves: Vector
    per_held_level: Vector
    fades_per_hop: Vector
    thresholds: Vector  # of size and change
    building: Matrix  # [size and change, channels]: the share of a bound that shows a build-up
    hop_rows: int
    pause_hops: int  # of silence, after which a channel's levels are forgotten
    renewal_hops: int  # after a change has tripped, after which all are


class State(NamedTuple):
    recent: Matrix  # each channel's last value, and the one before
    row_in_hop: Counts
    hop_sums: Vector
    hop_counts: Vector
    means: Matrix  # of the last two hops
    peaks: Matrices  # [hops up to the present one, size and change, channels]: shares of a bound
    most_scores: Matrix  # that the earlier peaks allow
    silent_hops: Vector
    lowest: Vector
    highest: Vector
    hops_since_change: Counts  # -1 if none has tripped


@kernel
def judge_rows(bounds: Bounds, state: State, skipped: int, rows: Matrix, table: Matrix) -> None:
    """Pass over `skipped` rows, and then judge these."""
    hops, state.row_in_hop[0] = divmod(state.row_in_hop[0] + skipped, bounds.hop_rows)
    ended = min(hops, len(state.peaks))
    for hop in range(ended):
        _end_hop(bounds, state, 1 if hop < ended - 1 else 1 + hops - ended)
    for at in range(len(rows)):
        blame = table[at, FIRST_BLAME:]
        next_readings(state.recent, rows[at], blame)
        _judge(bounds, state, table[at], blame)
        state.row_in_hop[0] = (state.row_in_hop[0] + 1) % bounds.hop_rows
        if not state.row_in_hop[0]:
            _end_hop(bounds, state, 1)


@loop
def next_readings(recent: Matrix, row: Vector, readings: Vector) -> None:
    """One wild value counts for nothing. A hole is passed over, so the value after it is judged."""
    for channel in range(len(row)):
        value, last = row[channel], recent[0, channel]
        readings[channel] = median_of_three(value, last, recent[1, channel])
        if not math.isnan(value):
            recent[0, channel], recent[1, channel] = value, last


@loop
def median_of_three(first: float, second: float, third: float) -> float:
    """NaN if any of them is."""
    return higher(lower(first, second), lower(higher(first, second), third))


@loop
def _judge(bounds: Bounds, state: State, out: Vector, each: Vector) -> None:
    """`each` holds the readings, and is given the blame."""
    excess = 1.0
    for at in range(len(each)):
        if not math.isnan(each[at]):
            per_level = bounds.per_held_level[at]
            low, high = (
                lower_known(state.lowest[at], each[at]),
                higher_known(state.highest[at], each[at]),
            )
            excess = max(excess, min(low * per_level, high * per_level))
    fill(out[:FIRST_BLAME], 0.0)
    worst, peaks = -1.0, state.peaks[-1]
    for at in range(len(each)):
        reading, low, high = each[at], bounds.lows[at], bounds.highs[at]
        above, below = higher(reading - high, 0.0), higher(low - reading, 0.0)
        risen = reading - higher(lower_known(state.lowest[at], reading), low - above)
        fallen = lower(higher_known(state.highest[at], reading), high + below) - reading
        moved = higher(higher(risen, fallen), 0.0)
        size, change = abs(reading) / bounds.sizes[at], moved / (excess * excess * bounds.moves[at])
        by_size, by_change = size / bounds.thresholds[0], change / bounds.thresholds[1]
        peaks[0, at] = higher_known(peaks[0, at], by_size)
        peaks[1, at] = higher_known(peaks[1, at], by_change)
        by_size = lower(by_size, state.most_scores[0, at])
        by_change = lower(by_change, state.most_scores[1, at])
        each[at] = higher(by_size, by_change)
        if each[at] > worst:
            worst, out[WORST], out[READING] = each[at], at, reading
            out[MOVED] = math.nan if by_size >= min(by_change, 1.0) else moved
        if by_change >= 1 and state.hops_since_change[0] < 0:
            state.hops_since_change[0] = 0
        out[SCORE] = higher(out[SCORE], each[at])
        out[SIZE], out[CHANGE] = higher(out[SIZE], size), higher(out[CHANGE], change)
        if not math.isnan(reading):
            state.hop_sums[at] += reading
            state.hop_counts[at] += 1
    if worst >= 1:  # the channels that are left can still trip, but they cannot vouch for the rig
        out[SCORE] = worst
    for at in range(len(each)):
        if not each[at] >= _BLAMED_SHARE * lower_known(out[SCORE], 1.0):
            each[at] = 0.0


@loop
def _end_hop(bounds: Bounds, state: State, hops: int) -> None:
    """`hops` is the time that passes: more than 1 only in a silence."""
    peaks, past = state.peaks, len(state.peaks) - 1
    if state.hops_since_change[0] >= 0:
        state.hops_since_change[0] += hops
    is_renewed = state.hops_since_change[0] > bounds.renewal_hops
    if is_renewed:
        state.hops_since_change[0] = -1
    for kind in range(2):
        for hop in range(past):
            copy(peaks[hop + 1, kind], peaks[hop, kind])
        fill(peaks[past, kind], math.nan)
    for at in range(len(state.lowest)):
        for kind in range(2):
            before = math.nan
            for hop in range(past - 1):
                before = higher_known(before, peaks[hop, kind, at])
            # With no past to go by, as at a start or after a hole, nothing is taken for a knock.
            is_known = not math.isnan(peaks[past - 2, kind, at])
            state.most_scores[kind, at] = (
                before / bounds.building[kind, at] if is_known else math.inf
            )
        mean = state.hop_sums[at] / state.hop_counts[at] if state.hop_counts[at] else math.nan
        level = median_of_three(state.means[0, at], state.means[1, at], mean)
        state.means[0, at], state.means[1, at] = state.means[1, at], mean
        state.hop_sums[at] = state.hop_counts[at] = 0.0
        state.silent_hops[at] += hops
        is_forgotten = is_renewed or state.silent_hops[at] > bounds.pause_hops
        fade = math.nan if is_forgotten else hops * bounds.fades_per_hop[at]
        state.lowest[at] = lower_known(state.lowest[at] + fade, level)
        state.highest[at] = higher_known(state.highest[at] - fade, level)
        if not math.isnan(mean):
            state.silent_hops[at] = 0
