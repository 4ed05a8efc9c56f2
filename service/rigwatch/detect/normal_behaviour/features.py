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
    known: Bools  # every condition has a value or a stand-in, and the recent means have begun
    running: Bools
    # [rows, conditions]: 1 where a stand-in is used, and then its share of the recent means
    stand_ins: Floats | None = None


class Features:
    """Each row is [now, a short mean, a long mean] of the levels, and then the angles."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        conditions = settings.conditions
        self._columns = [condition.column for condition in conditions]
        self._least = np.array([condition.least for condition in conditions])
        self._most = np.array([condition.most for condition in conditions])
        self._is_angle = np.array([condition.is_angle for condition in conditions], dtype=bool)
        self._usual = np.array([condition.usual for condition in conditions], dtype=float)
        # The load comes with whether the machine runs at all, which is what turns its bearings.
        self.level_count = int((~self._is_angle).sum()) + 2 * (settings.load is not None)
        self.width = 3 * self.level_count + 2 * int(self._is_angle.sum())
        lengths = (settings.smoothing_samples / 6, settings.smoothing_samples)
        self.means = [RunningMean(length, self.level_count) for length in lengths]
        self._has_stand_ins = not np.isnan(self._usual).all()
        if self._has_stand_ins:
            self.means.append(RunningMean(settings.smoothing_samples, len(conditions)))

    def of(self, values: Floats) -> Inputs:
        settings, readings = self._settings, values[:, self._columns]
        is_read = (readings >= self._least) & (readings <= self._most)
        readings = np.where(is_read, readings, self._usual)
        has_any = is_read.any(axis=1) | bool(settings.load)
        known = np.asarray(~np.isnan(readings).any(axis=1) & has_any)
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
        means = [mean.after(levels[rows]) for mean in self.means[:2]]
        features[rows] = np.hstack([levels[rows], *means, np.cos(radians), np.sin(radians)])
        features[rows[:too_young]], known[rows[:too_young]] = np.nan, False
        if not self._has_stand_ins:
            return Inputs(features, known, running)
        stand_ins = (~is_read).astype(float)
        stand_ins[rows] = np.maximum(stand_ins[rows], self.means[2].after(stand_ins[rows]))
        return Inputs(features, known, running, stand_ins)

    def slack(self, inputs: Inputs) -> Floats:
        """[rows, responses] in spreads; NaN for one that cannot do without a missing condition."""
        responses = self._settings.responses
        if inputs.stand_ins is None:
            return np.zeros((len(inputs.known), len(responses)))
        table = np.array([response.slack for response in responses], dtype=float).T
        is_lost = (inputs.stand_ins >= 1) @ np.isnan(table)
        return np.where(is_lost, np.nan, inputs.stand_ins @ np.nan_to_num(table))
