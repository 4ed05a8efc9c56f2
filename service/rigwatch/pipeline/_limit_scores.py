"""The scores of a stream's limits. A reading exactly at its limit is still allowed.

beyond a bound:  1 + the excess / the size of that bound
for a rate:      |change / time since the last reading| / the most allowed
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rigwatch._compiled import Matrix, Vector, as_rows, kernel, loop, shaped
from rigwatch.dsp._loops import higher_known
from rigwatch.pipeline.wrapping import TURN_SLACK
from rigwatch.samples import Floats

IN_DEADBAND = 0.5  # the score of a reading that is allowed, but too near its limit to end an alarm
_JUST_UNDER_ONE = math.nextafter(1, 0)


class Terms(NamedTuple):
    column: int
    low: float | None
    high: float | None
    most_rate_per_s: float | None
    deadband: float | None
    turn: float | None  # of an angle
    sector_middle: float | None  # of an angle's limits, which may span its seam
    is_counter: bool


class LimitScores:
    def __init__(self, limits: Sequence[Terms], width: int) -> None:
        self._terms = np.array(limits, np.float64).reshape(-1, len(Terms._fields))  # None is NaN
        self._width = width
        self.restart()

    def restart(self) -> None:
        self._last = np.full((len(self._terms), 2), np.nan)  # each one's last time and reading

    def of_live(self, times: Floats, values: Floats) -> tuple[Floats, bool]:
        """Return [limits, rows], and whether any reaches 1.0."""
        rows = as_rows(values, self._width)
        scores = np.empty((len(self._terms), len(rows)))
        return scores, score_limits.run(
            self._terms, self._last, shaped(times, len(rows)), rows, scores
        )

    def of_late(self, times: Floats, values: Floats) -> Floats:
        """Samples that are out of order have no rate."""
        rows = as_rows(values, self._width)
        scores, no_times = np.empty((len(self._terms), len(rows))), np.full(len(rows), np.nan)
        score_limits.run(self._terms, self._last, no_times, rows, scores)
        return scores


@kernel
def score_limits(terms: Matrix, last: Matrix, times: Vector, rows: Matrix, scores: Matrix) -> bool:
    is_broken = False
    for limit in range(len(terms)):
        column, low, high, most_rate, deadband, turn, sector_middle, is_counter = terms[limit]
        for row in range(len(rows)):
            value = rows[row, int(column)]
            reading = value if math.isnan(sector_middle) else _folded(value, sector_middle, turn)
            score = higher_known(
                1 + (reading - high) / (abs(high) or 1.0), 1 + (low - reading) / (abs(low) or 1.0)
            )
            if not math.isnan(value + times[row]):
                step_s, step = times[row] - last[limit, 0], value - last[limit, 1]
                last[limit, 0], last[limit, 1] = times[row], value
                if abs(value) <= turn:
                    step = _folded(step, 0.0, turn)
                elif is_counter and math.isnan(turn) and step < 0:
                    step = 0.0
                if step_s > 0:  # stamps that do not advance give no rate
                    score = higher_known(score, abs(step / step_s) / most_rate)
            if score <= 1 and deadband > 0:
                score = IN_DEADBAND * (reading > high - deadband or reading < low + deadband)
            scores[limit, row] = _JUST_UNDER_ONE if score == 1 else score
            is_broken |= score > 1
    return is_broken


@loop
def _folded(value: float, centre: float, turn: float) -> float:
    if abs(value) <= TURN_SLACK * turn:
        return float(value - turn * np.rint((value - centre) / turn))
    return value
