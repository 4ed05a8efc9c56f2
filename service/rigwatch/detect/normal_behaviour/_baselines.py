"""A part that is new runs a little warmer or cooler than the old one, and for good."""

from collections.abc import Iterable

import numpy as np

from rigwatch.detect._components import Sums
from rigwatch.samples import Bools, Floats


class Baselines:
    """Each response's mean error over its first rows after a replacement. Before any, it is 0.

    shift = scale * sum(error) / sum(scale), where the scale is 1, or for a load its expected value
    """

    def __init__(self, settling_rows: int, is_share: Bools) -> None:
        self._settling_rows, self._is_share = settling_rows, is_share
        self._sums = np.zeros((3, len(is_share)))  # of rows, errors and scales
        self._sums[0] = settling_rows

    def renew(self, response: int, days: Iterable[Sums] | None) -> None:
        """`days` have passed since the replacement, and count towards the new baseline."""
        sums = np.array([self._settling_rows * (days is None), 0.0, 0.0])
        for day in days or ():
            if sums[0] < self._settling_rows:
                plain = day.expected - day.shifts
                scale = plain if self._is_share[response] else day.rows
                sums += day.rows, day.measured - plain, scale
        self._sums[:, response] = sums

    def after(self, errors: Floats, expected: Floats) -> tuple[Floats, Bools]:
        """Return the shifts, and where they are still being learnt. NaN errors are passed over."""
        scales = np.where(self._is_share, expected, 1.0)
        judged = ~np.isnan(errors)
        is_taken = judged & (self._sums[0] + np.cumsum(judged, axis=0) <= self._settling_rows)
        added = np.where(is_taken, [np.ones(errors.shape), errors, scales], 0.0)
        totals = self._sums[:, None] + np.cumsum(added, axis=1)
        self._sums = totals[:, -1].copy()
        rows, error_sums, scale_sums = totals
        shifts = scales * error_sums / np.where(scale_sums == 0, np.inf, scale_sums)
        return shifts, rows < self._settling_rows
