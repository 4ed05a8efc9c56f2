"""Running covariances that learn late, so that a fault cannot raise its own bar.

Each series of zero-mean vectors is followed a period at a time. A period is learnt when the next
one ends, unless either was spoilt. Only the first is learnt at once, so that there is something to
judge by.
"""

import math
from typing import NamedTuple

import numpy as np

from rigwatch._compiled import Matrices, Matrix, Vector, allocating_loop, loop, shaped
from rigwatch.dsp._loops import copy, fill

_LEARNT, _WAITING, _PRESENT = range(3)


class Covariances(NamedTuple):
    decay: float
    floor: float
    sums: Matrices  # [periods, series, the products of each two components, then the rows' count]


def new_covariances(count: int, width: int, memory_periods: float, floor: float) -> Covariances:
    return Covariances(1 - 1 / memory_periods, floor, np.zeros((3, count, width * width + 1)))


def covariances_memory(state: Covariances) -> list[float]:
    return [*state.sums[..., -1].ravel().tolist(), *state.sums[..., :-1].ravel().tolist()]


def recall_covariances(state: Covariances, memory: list[float]) -> None:
    rows, products = state.sums[..., -1], state.sums[..., :-1]
    rows[:] = shaped(memory[: rows.size], *rows.shape)
    products[:] = shaped(memory[rows.size :], *products.shape)


@loop
def has_learnt(state: Covariances, series: int) -> bool:
    return bool(state.sums[_LEARNT, series, -1] > 0)


@loop
def add_vector(state: Covariances, series: int, vector: Vector) -> None:
    sums = state.sums[_PRESENT, series]
    for one in range(len(vector)):
        products, factor = sums[one * len(vector) :], vector[one]
        for other in range(len(vector)):
            products[other] += factor * vector[other]
    sums[-1] += 1


@loop
def end_period(state: Covariances, series: int, is_spoilt: bool, least_rows: int) -> None:
    """The first period goes on until it has `least_rows`."""
    learnt, waiting = state.sums[_LEARNT, series], state.sums[_WAITING, series]
    present = state.sums[_PRESENT, series]
    if is_spoilt:
        fill(waiting, 0.0)
    elif learnt[-1]:
        for at in range(len(learnt) if waiting[-1] else 0):
            learnt[at] = state.decay * learnt[at] + waiting[at]
        copy(present, waiting)
    elif present[-1] >= least_rows:
        copy(present, learnt)
    else:
        return
    fill(present, 0.0)


@allocating_loop
def write_whitening(state: Covariances, series: int, whitening: Matrix) -> None:
    """W such that W x has at most unit variance in every direction."""
    sums, width = state.sums[_LEARNT, series], len(whitening)
    covariance = np.empty((width, width))
    for one in range(width):
        for other in range(width):
            covariance[one, other] = sums[one * width + other] / sums[-1]
    variances, directions = np.linalg.eigh(covariance)
    for one in range(width):
        spread = math.sqrt(max(variances[one], state.floor))
        for other in range(width):
            whitening[one, other] = directions[other, one] / spread
