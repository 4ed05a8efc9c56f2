"""drift's test for a channel that swings far less than the others imply, as a seized joint does."""

import math

import numpy as np
from pydantic import Field, PositiveFloat

from rigwatch._compiled import Matrix, Vector, as_rows, kernel
from rigwatch.dsp.running import RunningMean
from rigwatch.samples import Floats
from rigwatch.validation import StrictModel

_LAG_SHARE = 1 / 8  # of the smoothing
# In a channel's usual swings:
_QUIET, _NOISE = 0.1, 0.01
_LARGEST_SWING = 1e6


class CollapseSettings(StrictModel):
    columns: list[int] = Field(min_length=1)  # those that the others predict
    usual_swings: list[PositiveFloat]  # of every channel, as root mean squares
    tolerances: list[PositiveFloat]  # for each of `columns`: its highest healthy shortfall


class Collapse:
    """Takes in complete rows: first `swings`, and then `shortfalls` with the graph's estimates."""

    def __init__(self, settings: CollapseSettings, smoothing_samples: int) -> None:
        width = len(settings.usual_swings)
        self._columns = np.array(settings.columns)
        self._usual = np.array(settings.usual_swings, np.float64)
        self._settle_samples = 2 * smoothing_samples
        self._level = RunningMean(smoothing_samples, width)
        self._lagged = RunningMean(_LAG_SHARE * smoothing_samples, width)
        self._energy = RunningMean(smoothing_samples, 2 * len(settings.columns))
        # A step in another channel inflates an estimate at once, and must get the blame first.
        self._lasting = RunningMean(smoothing_samples, len(settings.columns))
        self.means = (self._level, self._lagged, self._energy, self._lasting)

    def swings(self, values: Floats) -> Floats:
        """Each channel about its recent level, and then the same lagged, which gives any phase."""
        rows = as_rows(values, len(self._usual))
        swings = np.empty(rows.shape)
        scale_swings.run(rows, self._level.after(rows), self._usual, swings)
        return np.concatenate([swings, self._lagged.after(swings)], axis=1)

    def shortfalls(self, swings: Floats, estimates: Floats) -> Floats:
        """How many times smaller each swing is than its estimate; 0 until that has settled."""
        unsettled = max(self._settle_samples - self._energy.count, 0)
        both = np.concatenate([swings.take(self._columns, axis=1), estimates], axis=1)
        shortfalls = np.zeros((len(both), len(self._columns)))
        energies = self._energy.after(both * both)
        compare_swings.run(energies[unsettled:], shortfalls[unsettled:])
        return self._lasting.after(shortfalls)


@kernel
def scale_swings(rows: Matrix, levels: Matrix, usual: Vector, swings: Matrix) -> None:
    for row in range(len(rows)):
        for at in range(len(usual)):
            swing = (rows[row, at] - levels[row, at]) / usual[at]
            swings[row, at] = min(max(swing, -_LARGEST_SWING), _LARGEST_SWING)


@kernel
def compare_swings(energies: Matrix, shortfalls: Matrix) -> None:
    """`energies` has the channels' own, and then those of their estimates."""
    for row in range(len(energies)):
        for at in range(shortfalls.shape[1]):
            own = math.sqrt(energies[row, at])
            # A fault elsewhere may inflate the estimate, and in a calm it is mostly noise.
            implied = min(math.sqrt(energies[row, shortfalls.shape[1] + at]), 1.0)
            shortfalls[row, at] = implied * implied / ((implied + _QUIET) * (own + _NOISE))
