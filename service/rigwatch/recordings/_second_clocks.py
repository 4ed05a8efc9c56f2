"""Columns of numbers that only tell the time again, in another unit or from another origin."""

from collections.abc import Sequence

import numpy as np

from rigwatch.recordings.dates import DAY_S
from rigwatch.recordings.names import is_time_name, time_unit_of
from rigwatch.recordings.table import Column, Table
from rigwatch.samples import EARLIEST_EPOCH_S, Bools, Floats

# Counts in a second: fractions of one, Windows' ticks, days, and WinCC's millionths of a day.
_PER_SECOND = np.array([1, 1e3, 1e6, 1e7, 1e9, 1 / DAY_S, 1e6 / DAY_S])
_APART_S = 2.0  # one may be cut to whole seconds, or be a server's and a little late
_QUARTER_HOUR_S = 900  # one may be local time, and change with the season


class SecondClocks:
    """A reading may rise evenly too, so a clock must also be as large as a date, or be named so."""

    def __init__(self, first: Table, positions: Sequence[int]) -> None:
        self._scales = {
            at: scales for at in positions if len(scales := _possible_scales(first.columns[at]))
        }
        self._origins: dict[int, tuple[float, float]] = {}
        self._moved: set[int] = set()

    def add(self, block: Table, kept: Bools, times: Floats) -> None:
        for at, scales in self._scales.items():
            numbers = block.columns[at].numbers[kept]
            numbers, own_s = numbers[np.isfinite(numbers)], times[np.isfinite(numbers)]
            if not len(numbers) or not len(scales):
                continue
            number, time_s = self._origins.setdefault(at, (numbers[0], own_s[0]))
            passed_s = own_s - time_s
            with np.errstate(all="ignore"):
                counted_s = (numbers - number) / scales[:, None]
                off_s = (counted_s - passed_s + _QUARTER_HOUR_S / 2) % _QUARTER_HOUR_S
            allowed_s = min(_APART_S, np.abs(passed_s).max() / 2)
            fits = np.abs(off_s - _QUARTER_HOUR_S / 2) <= allowed_s
            fits &= np.abs(counted_s - passed_s) <= np.minimum(np.abs(passed_s), 3600) + allowed_s
            self._scales[at] = scales[fits.mean(axis=1) > 0.95]
            if (numbers != number).any():
                self._moved.add(at)

    @property
    def found(self) -> list[int]:
        return [at for at in self._moved if len(self._scales[at])]


def _possible_scales(column: Column) -> Floats:
    if is_time_name(column.name) and time_unit_of(column.name, column.unit) not in ("min", "h"):
        return _PER_SECOND
    size = np.fmax.reduce(column.numbers[:100], initial=0.0)
    return _PER_SECOND[size > EARLIEST_EPOCH_S * _PER_SECOND] if not column.unit else np.empty(0)
