"""Fills short holes and replaces wild readings, for statistics that look far back.

Rows that miss a value or jump are held back, until the rows after them show what they were. A hole
is filled with a straight line, so a step inside it becomes a ramp. A reading is wild if it jumps by
more than `most_change` and soon comes back. While every row jumps, none is.
"""

import math
from typing import NamedTuple

import numpy as np

from rigwatch._compiled import (
    Counts,
    FlagMatrix,
    Flags,
    Matrices,
    Matrix,
    Vector,
    allocating_loop,
    counts,
    loop,
    shaped,
)
from rigwatch.dsp._loops import copy, fill, is_whole
from rigwatch.samples import Floats

_MOST_WILD_ROWS = 3  # a level that lasts longer is real
_TRIALS, _HISTORY_HOLES = 8, 4


class Mending(NamedTuple):
    most_change: Vector
    history_rows: int  # that a hole's trials may use
    held: Matrix  # the last row given out, as it came in, then those that are held back
    held_count: Counts
    has_base: Flags  # whether that row was sound
    is_jumping: Flags  # whether it was one of many that jumped
    is_bad: FlagMatrix  # the values of the last hole that were replaced
    mended: Matrix  # a ring of the rows given out; NaN throughout where one could not be mended
    given: Counts


def mending(most_change: Floats, longest_hole_rows: int) -> Mending:
    width, held_rows = len(most_change), longest_hole_rows + 2
    return Mending(
        shaped(most_change, width),
        _HISTORY_HOLES * held_rows,
        np.full((held_rows, width), np.nan),
        counts(0),
        np.zeros(1, bool),
        np.zeros(1, bool),
        np.zeros((held_rows, width), bool),
        np.full(((_HISTORY_HOLES + 1) * held_rows, width), np.nan),
        counts(0),
    )


def newest_mended(state: Mending, count: int) -> Floats:
    return state.mended.take(np.arange(-count, 0) + state.given, axis=0, mode="wrap")


def mending_memory(state: Mending) -> list[float]:
    held = state.held[: 1 + state.held_count.item()]
    rows = np.vstack([newest_mended(state, state.history_rows), held])
    return [float(state.has_base[0]), float(state.is_jumping[0]), *rows.ravel().tolist()]


def recall_mending(state: Mending, memory: list[float]) -> None:
    rows, count = shaped(memory[2:], -1, len(state.most_change)), state.history_rows
    state.has_base[0], state.is_jumping[0] = memory[:2]
    if not 0 < len(rows) - count < len(state.held):
        raise ValueError("this memory is of a mender with other settings")
    state.mended[:count], state.held[: len(rows) - count] = rows[:count], rows[count:]
    state.given[0], state.held_count[0] = count, len(rows) - count - 1


@loop
def mend(state: Mending, row: Vector) -> tuple[int, bool]:
    """Take in a row. Return how many it adds to `mended`, and whether they had a hole filled."""
    held = state.held
    count = state.held_count[0] + 1
    copy(row, held[count])
    follows, is_complete = _is_near(state, count - 1, count), is_whole(row)
    unknown_count, is_filled = 0, False
    if not state.has_base[0]:
        # It takes two rows that agree, since the first could be wild.
        unknown_count, state.has_base[0], state.is_jumping[0] = int(not follows), follows, False
    elif count == 1 and (follows or (state.is_jumping[0] and is_complete)):
        state.is_jumping[0] = not follows
    else:
        is_back, complete_count = _is_near(state, 0, count), 0
        for at in range(1, count + 1):
            complete_count += is_whole(held[at])
        if is_back or complete_count > _MOST_WILD_ROWS:
            is_filled = _mark_bad(state, count, is_back)
            if is_filled and _sound_rows(state, state.given[0]) <= count:
                unknown_count, is_filled = count - 1, False
        elif count < len(held) - 1:
            state.held_count[0] = count
            return 0, False
        else:
            unknown_count, state.has_base[0] = count, False
        state.is_jumping[0] = count > _MOST_WILD_ROWS and not (
            follows or _is_near(state, count - 2, count - 1)
        )
        if is_filled:
            _draw_lines(held[: count + 1], state.is_bad)
    for at in range(count):
        given = state.mended[(state.given[0] + at) % len(state.mended)]
        if at < unknown_count:
            fill(given, math.nan)
        else:
            copy(held[1 + at], given)
    copy(row, held[0])
    state.given[0] += count
    state.held_count[0] = 0
    return count, is_filled


@allocating_loop
def trial_errors(state: Mending, count: int) -> Matrices:
    """[trials, rows, columns]: how wrong the mending of the last `count` rows would have been at
    places spread over the sound rows before them."""
    end, width, ring = state.given[0] - count, len(state.most_change), state.mended
    sound_count = _sound_rows(state, end)
    errors, tried = np.empty((_TRIALS, count, width)), np.empty((count + 1, width))
    for trial in range(_TRIALS):
        start = end - sound_count + trial * (sound_count - count - 1) // (_TRIALS - 1)
        for at in range(count + 1):
            copy(ring[(start + at) % len(ring)], tried[at])
        _draw_lines(tried, state.is_bad)
        for at in range(1, count + 1):
            for column in range(width):
                true = ring[(start + at) % len(ring), column]
                errors[trial, at - 1, column] = tried[at, column] - true
    return errors


@loop
def _is_near(state: Mending, earlier: int, later: int) -> bool:
    """A healthy channel moves on meanwhile, by the root of the rows between."""
    reach, near_count = math.sqrt(later - earlier), 0
    for column in range(len(state.most_change)):
        change = abs(state.held[later, column] - state.held[earlier, column])
        near_count += change <= reach * state.most_change[column]
    return near_count == len(state.most_change)


@loop
def _mark_bad(state: Mending, count: int, is_back: bool) -> bool:
    """The missing values, and the far ones if the readings have come back. Return whether any."""
    held, bad_count = state.held, 0
    for at in range(count + 1):
        for column in range(held.shape[1]):
            change = abs(held[at, column] - held[0, column])
            is_far = is_back and change > math.sqrt(at) * state.most_change[column]
            state.is_bad[at, column] = is_far or not change < math.inf
            bad_count += state.is_bad[at, column]
    return bad_count > 0


@loop
def _sound_rows(state: Mending, end: int) -> int:
    for count in range(state.history_rows):
        if math.isnan(state.mended[(end - 1 - count) % len(state.mended), 0]):
            return count
    return state.history_rows


@loop
def _draw_lines(rows: Matrix, is_bad: FlagMatrix) -> None:
    """Interpolate over the bad values. The first row and the last have none."""
    for column in range(rows.shape[1]):
        before = 0
        for after in range(1, len(rows)):
            if not is_bad[after, column]:
                rise = rows[after, column] - rows[before, column]
                for at in range(before + 1, after):
                    rows[at, column] = rows[before, column] + rise * (at - before) / (
                        after - before
                    )
                before = after
