"""Mends whole blocks of rows. _mending.py has the rules."""

from dataclasses import dataclass

import numpy as np

from rigwatch._compiled import Counts, Matrices, Matrix, allocating_loop, as_rows, kernel
from rigwatch.dsp._loops import copy
from rigwatch.dsp._mending import (
    Mending,
    mend,
    mending,
    mending_memory,
    recall_mending,
    trial_errors,
)
from rigwatch.samples import Floats, Ints


@dataclass(frozen=True, slots=True)
class Hole:
    first_row: int
    # [trials, rows, columns]: how wrong the same mending would have been at earlier places.
    trial_errors: Floats


@dataclass(slots=True)
class Mended:
    rows: Floats  # the next of the stream; NaN throughout where it could not be mended
    waits: Ints | None = None  # for each, how many later rows had to come first
    holes: tuple[Hole, ...] = ()


class Mender:
    def __init__(self, most_change: Floats, longest_hole_rows: int) -> None:
        self._state = mending(most_change, longest_hole_rows)

    def memory(self) -> list[float]:
        return mending_memory(self._state)

    def recall(self, memory: list[float]) -> None:
        recall_mending(self._state, memory)

    def push(self, rows: Floats) -> Mended:
        rows = as_rows(rows, len(self._state.most_change))
        mended = np.empty((len(rows) + len(self._state.held), rows.shape[1]))
        waits, holes, given = np.empty(len(mended), np.intp), [], 0
        while len(rows):
            taken, count, errors = _mend_to_hole.run(
                self._state, rows, mended[given:], waits[given:]
            )
            rows, given = rows[taken:], given + count
            if errors.size:
                holes.append(Hole(given - errors.shape[1], errors))
        return Mended(mended[:given], waits[:given], tuple(holes))


@kernel
@allocating_loop
def _mend_to_hole(
    state: Mending, rows: Matrix, mended: Matrix, waits: Counts
) -> tuple[int, int, Matrices]:
    """Return how many rows it has taken and given, and the trials of the hole that it ended on."""
    given = 0
    for row in range(len(rows)):
        count, is_filled = mend(state, rows[row])
        for wait in range(count - 1, -1, -1):
            copy(state.mended[(state.given[0] - 1 - wait) % len(state.mended)], mended[given])
            waits[given] = wait
            given += 1
        if is_filled:
            return row + 1, given, trial_errors(state, count)
    return len(rows), given, np.empty((0, 0, 0))
