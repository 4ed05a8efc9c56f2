"""drift's verdict on a row: the highest of its three statistics, each over its threshold.

    gain     = the largest |log gain| / that channel's tolerance
    collapse = the largest shortfall / that channel's tolerance

Neither counts on a row whose level is not scored.
"""

import math
from typing import NamedTuple

from rigwatch._compiled import Counts, Matrix, Vector, kernel
from rigwatch.dsp._loops import copy, fill, higher, higher_known

# The table's first columns. LEADER says which of the three before it has the blame, which follows.
SCORE, LEVEL, GAIN, COLLAPSE, LEADER, FIRST_BLAME = range(6)


class Terms(NamedTuple):
    thresholds: Vector  # of the level, the gain, and any collapse
    gain_tolerances: Vector
    columns: Counts  # those that may collapse
    collapse_tolerances: Vector


@kernel
def judge_drift(
    terms: Terms, levels: Vector, blames: Matrix, gains: Matrix, shortfalls: Matrix, table: Matrix
) -> None:
    """`blames` are the level's. `gains` has each channel's log gain, and then its blame."""
    width = len(terms.gain_tolerances)
    for row in range(len(table)):
        out, blame = table[row], table[row, FIRST_BLAME:]
        gain = collapse = math.nan if math.isnan(levels[row]) else 0.0
        for at in range(width):
            gain = higher(gain, abs(gains[row, at]) / terms.gain_tolerances[at])
        by_level, by_gain = levels[row] / terms.thresholds[0], gain / terms.thresholds[1]
        score, leader = higher_known(by_level, by_gain), GAIN if by_gain > by_level else LEVEL
        copy(gains[row, width:] if leader == GAIN else blames[row], blame)
        if len(terms.columns):
            for at in range(len(terms.columns)):
                collapse = higher(collapse, shortfalls[row, at] / terms.collapse_tolerances[at])
            by_collapse = collapse / terms.thresholds[2]
            # A fault in one channel inflates the estimates of the others, so it keeps the blame.
            if by_collapse > score and score < 1:
                leader = COLLAPSE
                fill(blame, 0.0)
                for at in range(len(terms.columns)):
                    share = shortfalls[row, at] / terms.collapse_tolerances[at]
                    blame[terms.columns[at]] = share * share
            score = higher(score, by_collapse)
        out[SCORE], out[LEVEL], out[GAIN], out[COLLAPSE] = score, levels[row], gain, collapse
        out[LEADER] = leader
