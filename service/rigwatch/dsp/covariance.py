"""Running covariances that learn late, so that a fault cannot raise its own bar."""

import numpy as np

from rigwatch.samples import Bools, Floats


class LateCovariances:
    """Follows the covariance of several series of zero-mean vectors, a period at a time.

    A period is learnt when the next one ends, unless either was spoilt. Only the first is learnt
    at once, so that there is something to judge by.
    """

    def __init__(self, count: int, width: int, memory_periods: float, floor: float) -> None:
        self._decay, self._floor = 1 - 1 / memory_periods, floor
        # For what is learnt, the period that waits, and this one: sums of squares, and their rows.
        self._sums = np.zeros((3, count, width, width))
        self._counts = np.zeros((3, count))

    def memory(self) -> list[float]:
        return [*self._counts.ravel().tolist(), *self._sums.ravel().tolist()]

    def recall(self, memory: list[float]) -> None:
        self._counts.flat[:] = memory[: self._counts.size]
        self._sums.flat[:] = memory[self._counts.size :]

    @property
    def has_learnt(self) -> Bools:
        return np.asarray(self._counts[0] > 0)

    def add(self, vectors: Floats, is_known: Bools) -> None:
        """Take in [series, rows, width], which must be zero where not `is_known`."""
        self._sums[2] += vectors.transpose(0, 2, 1) @ vectors
        self._counts[2] += is_known.sum(axis=1)

    def end_period(self, series: int, is_spoilt: bool, least_rows: int) -> None:
        """The first period goes on until it has `least_rows`."""
        learnt_count, waiting_count, count = self._counts[:, series].tolist()
        for kept in (self._sums[:, series], self._counts[:, series]):
            if is_spoilt:
                kept[1:] = 0
            elif learnt_count:
                if waiting_count:
                    kept[0] = self._decay * kept[0] + kept[1]
                kept[1], kept[2] = kept[2], 0
            elif count >= least_rows:
                kept[0], kept[2] = kept[2], 0

    def whitenings(self, series: Bools) -> Floats:
        """For each, W such that x @ W has at most unit variance in every direction."""
        covariances = self._sums[0, series] / self._counts[0, series, None, None]
        variances, directions = np.linalg.eigh(covariances)
        matrices: Floats = directions / np.sqrt(np.maximum(variances, self._floor))[:, None]
        return matrices
