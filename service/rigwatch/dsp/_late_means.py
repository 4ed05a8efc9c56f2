"""A running mean of magnitudes that is used late, so that a fault cannot raise its own bar.

    m[n] = sum of d^(n-i) min(|x[i]|, cap[i]) / sum of d^(n-i),  over i <= n

Row n is given m[n - g]. The guard g grows from one row, at half speed, once the mean has settled,
so that it costs no warm-up. The cap is a multiple of what the row was given, or of 1 if that is
more, so that a wild row is soon forgotten.
"""

from typing import NamedTuple

import numpy as np

from rigwatch._compiled import Counts, Matrix, Vector, counts, loop, shaped
from rigwatch.dsp._loops import higher_known

_SETTLED_MEMORIES = 40  # after so many, the weight that is missing is below rounding


class LateMeans(NamedTuple):
    decay: float
    settle_rows: int
    most_factor: float
    rows: Counts  # taken so far
    sums: Vector
    means: Matrix  # a ring: after each row within the guard


def late_means(
    width: int, memory_rows: float, guard_rows: int, settle_rows: int, most_factor: float
) -> LateMeans:
    means = np.full((guard_rows, width), np.nan)
    return LateMeans(
        decay_of(memory_rows), settle_rows, most_factor, counts(0), np.zeros(width), means
    )


def decay_of(memory_rows: float) -> float:
    return 1 - 1 / max(memory_rows, 1.0)


def late_memory(late: LateMeans) -> list[list[float]]:
    count = late.rows.item()
    return [[count, *late.sums.tolist()], *np.roll(late.means, -count, axis=0).tolist()]


def recall_late(late: LateMeans, memory: list[list[float]]) -> None:
    late.rows[0], late.sums[:] = int(memory[0][0]), memory[0][1:]
    late.means[:] = np.roll(shaped(memory[1:], *late.means.shape), late.rows.item(), axis=0)


@loop
def mean_weight(decay: float, count: int) -> float:
    """Turns a decaying sum of `count` rows into their mean."""
    if count * (1 - decay) > _SETTLED_MEMORIES:
        return 1 - decay
    return float((1 - decay) / (1 - decay ** float(count)))


@loop
def take_late(late: LateMeans, row: Vector, given: Vector) -> None:
    """Write the mean that this row is to be judged by, which is NaN at first, and learn the row."""
    count, length = late.rows[0], len(late.means)
    guard = min(max((count - late.settle_rows) // 2, 1), length)
    source, slot = (count - guard) % length, count % length
    weight = mean_weight(late.decay, count + 1)
    for at in range(len(row)):
        given[at] = late.means[source, at]
        usual = higher_known(given[at], 1.0) if count >= late.settle_rows else 1.0
        late.sums[at] = late.decay * late.sums[at] + min(abs(row[at]), late.most_factor * usual)
        late.means[slot, at] = late.sums[at] * weight
    late.rows[0] += 1
