"""Statistics that are carried from block to block."""

import numpy as np

from rigwatch._compiled import Matrix, Vector, as_rows, kernel, shaped
from rigwatch.dsp._late_means import decay_of, mean_weight
from rigwatch.dsp.masks import any_true
from rigwatch.samples import Bools, Floats, Ints


class RunningMean:
    """An exponentially weighted mean of each column, unbiased from the first row on."""

    def __init__(self, memory_rows: float, width: int) -> None:
        self._decay = decay_of(memory_rows)
        self._sums: Floats = np.zeros(width)  # of the rows so far, the newest weighing 1
        self.count = 0

    def after(self, rows: Floats) -> Floats:
        """Take in finite rows and return the mean as it stood after each."""
        rows = as_rows(rows, len(self._sums))
        means = np.empty(rows.shape)
        self.count = run_means.run(self._decay, self.count, self._sums, rows, means)
        return means

    def before(self, rows: Floats) -> Floats:
        """Take in finite rows and return the mean as it stood before each; NaN at first."""
        return _shifted(self.latest, self.after(rows))

    def before_one(self, value: float) -> float:
        return float(self.before(np.array([[value]])).item())

    @property
    def latest(self) -> Floats:
        """[1, width]"""
        return self._sums[None] * (mean_weight(self._decay, self.count) if self.count else np.nan)

    def memory(self) -> list[float]:
        return [self.count, *self._sums.tolist()]

    def recall(self, memory: list[float]) -> None:
        self.count, self._sums = int(memory[0]), shaped(memory[1:], len(self._sums))


@kernel
def run_means(decay: float, count: int, sums: Vector, rows: Matrix, means: Matrix) -> int:
    """sum = decay * sum + x, and mean = sum / the sum of the weights. Return the new count."""
    for row in range(len(rows)):
        weight = mean_weight(decay, count + row + 1)
        for column in range(len(sums)):
            sums[column] = decay * sums[column] + rows[row, column]
            means[row, column] = sums[column] * weight
    return count + len(rows)


def _shifted(first: Floats, rows: Floats) -> Floats:
    """Each row's predecessor, given [1, width] for the first."""
    return first if len(rows) == 1 else np.concatenate([first, rows])[:-1]


class Hold:
    """Repeats the latest result on the rows between a detector's evaluations."""

    def __init__(self, width: int) -> None:
        self._latest: Floats = np.full((1, width), np.nan)

    def each(self, results: Floats) -> Floats:
        """Pass on a block that has a result for every row."""
        self._latest = results[-1:]
        return results

    def spread(self, at_rows: Ints, results: Floats, row_count: int) -> Floats:
        """Spread `results` [evaluations, width], made at ascending `at_rows`, over a block."""
        if not len(at_rows):
            return self._latest.repeat(row_count, axis=0)
        known = np.concatenate([self._latest, results])
        self._latest = known[-1:].copy()
        return known[np.searchsorted(at_rows, np.arange(row_count), side="right")]


class LastValid:
    """Replaces each NaN by the last finite value of its column."""

    def __init__(self, width: int) -> None:
        self._latest: Floats = np.full((1, width), np.nan)

    def fill(self, rows: Floats) -> Floats:
        missing = np.isnan(rows)
        if any_true(missing):
            known = np.concatenate([self._latest, rows])
            source = np.where(missing, 0, np.arange(1, len(known))[:, None])
            rows = np.take_along_axis(known, np.maximum.accumulate(source), axis=0)
        if len(rows):
            self._latest = rows[-1:].copy()
        return rows

    def previous(self, rows: Floats) -> Floats:
        """Take in rows, and return the last finite values before each."""
        return _shifted(self._latest, self.fill(rows))


class Streak:
    """Counts, for each column, how many rows in a row a condition has held."""

    def __init__(self, width: int) -> None:
        self._zeros: Ints = np.zeros((1, width), dtype=np.intp)
        self._latest = self._zeros

    def reset(self) -> None:
        """Pass over rows on which the condition holds nowhere."""
        self._latest = self._zeros

    def count(self, holds: Bools, paused: Bools | None = None) -> Ints:
        """Return the streak at each row. A `paused` row neither adds to it nor breaks it."""
        if paused is None and not any_true(holds):
            self._latest = self._zeros
            return np.zeros(holds.shape, dtype=np.intp)
        if paused is None and len(holds) == 1:
            self._latest = (self._latest + 1) * holds
            return self._latest
        breaks = ~holds if paused is None else ~holds & ~paused
        total = self._latest + np.cumsum(holds if paused is None else holds & ~paused, axis=0)
        streaks: Ints = total - np.maximum.accumulate(np.where(breaks, total, 0))
        self._latest = streaks[-1:].copy()
        return streaks
