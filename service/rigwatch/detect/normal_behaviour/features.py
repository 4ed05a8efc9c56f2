"""From rows to what the graph reads: the conditions and the load, now and lately."""

from dataclasses import dataclass

import numpy as np

from rigwatch.detect.normal_behaviour.settings import Settings
from rigwatch.dsp.running import RunningMean
from rigwatch.samples import Bools, Floats

_MOST_LOAD = 3.0  # times the rated


@dataclass(frozen=True)
class Inputs:
    features: Floats  # [rows, features]; NaN on a row that is not `known`
    known: Bools  # every condition has a possible value, and the recent means have begun
    running: Bools


class Features:
    """Each row is [now, a short mean, a long mean] of the levels, and then the angles."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        conditions = settings.conditions
        self._columns = [condition.column for condition in conditions]
        self._least = np.array([condition.least for condition in conditions])
        self._most = np.array([condition.most for condition in conditions])
        self._is_angle = np.array([condition.is_angle for condition in conditions], dtype=bool)
        # The load comes with whether the machine runs at all, which is what turns its bearings.
        self.level_count = int((~self._is_angle).sum()) + 2 * (settings.load is not None)
        self.width = 3 * self.level_count + 2 * int(self._is_angle.sum())
        lengths = (settings.smoothing_samples / 6, settings.smoothing_samples)
        self.means = [RunningMean(length, self.level_count) for length in lengths]

    def of(self, values: Floats) -> Inputs:
        settings, readings = self._settings, values[:, self._columns]
        known = np.asarray(((readings >= self._least) & (readings <= self._most)).all(axis=1))
        levels, running = readings[:, ~self._is_angle], np.ones(len(values), dtype=bool)
        if settings.load:
            load = values[:, settings.load.column] / settings.load.rated
            known &= np.abs(load) <= _MOST_LOAD
            running = np.abs(load) > settings.running_share
            levels = np.column_stack([levels, load, running])
        rows = np.flatnonzero(known)
        too_young = max(settings.warm_up_samples - 1 - self.means[0].count, 0)
        radians = np.radians(readings[rows][:, self._is_angle])
        features = np.full((len(values), self.width), np.nan)
        means = [mean.after(levels[rows]) for mean in self.means]
        features[rows] = np.hstack([levels[rows], *means, np.cos(radians), np.sin(radians)])
        features[rows[:too_young]], known[rows[:too_young]] = np.nan, False
        return Inputs(features, known, running)
