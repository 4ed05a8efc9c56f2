"""drift's test for a channel that swings far less than the others imply, as a seized joint does."""

import numpy as np
from pydantic import Field, PositiveFloat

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
        self._columns = settings.columns
        self._usual = np.array(settings.usual_swings)
        self._settle_samples = 2 * smoothing_samples
        self._level = RunningMean(smoothing_samples, width)
        self._lagged = RunningMean(_LAG_SHARE * smoothing_samples, width)
        self._energy = RunningMean(smoothing_samples, 2 * len(settings.columns))
        # A step in another channel inflates an estimate at once, and must get the blame first.
        self._lasting = RunningMean(smoothing_samples, len(settings.columns))
        self.means = (self._level, self._lagged, self._energy, self._lasting)

    def swings(self, values: Floats) -> Floats:
        """Each channel about its recent level, and then the same lagged, which gives any phase."""
        swings = ((values - self._level.after(values)) / self._usual).clip(
            -_LARGEST_SWING, _LARGEST_SWING
        )
        return np.concatenate([swings, self._lagged.after(swings)], axis=1)

    def shortfalls(self, swings: Floats, estimates: Floats) -> Floats:
        """How many times smaller each swing is than its estimate; 0 until that has settled."""
        unsettled = max(self._settle_samples - self._energy.count, 0)
        both = np.concatenate([swings.take(self._columns, axis=1), estimates], axis=1)
        sizes = np.sqrt(self._energy.after(np.square(both)))
        own = sizes[:, : len(self._columns)]
        # A fault elsewhere may inflate the estimate, and in a calm it is mostly noise.
        implied = np.minimum(sizes[:, len(self._columns) :], 1.0)
        shortfalls: Floats = implied * implied / ((implied + _QUIET) * (own + _NOISE))
        shortfalls[:unsettled] = 0.0
        return self._lasting.after(shortfalls)
