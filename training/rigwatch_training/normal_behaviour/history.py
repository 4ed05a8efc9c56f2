"""Fits the responses on uncleaned history, and finds the faults in it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np

from rigwatch.backtest.metrics import stretches
from rigwatch.detect.normal_behaviour.errors import SmoothedErrors, judged_errors
from rigwatch.detect.normal_behaviour.features import Features
from rigwatch.detect.normal_behaviour.settings import Settings
from rigwatch.samples import Bools, Floats
from rigwatch_training.data import Run
from rigwatch_training.normal_behaviour.model import Group, run
from rigwatch_training.regression import Terms, fit

COARSE_HZ = 1 / (6 * 3600)  # at and below this, a row is a mean over hours and is smooth already
_FOLDS = 6
_MOST_FITTED_ROWS, _MOST_SLACK_ROWS = 60_000, 5000
_SLACK_QUANTILE = 0.995  # lower lets the season alarm while the thermometer is dead
# In robust standard deviations of the smoothed error:
_FAULT_SIZE, _FAULT_EDGE = 5.0, 2.0
_MOST_FAULTY_SHARE = 0.2
# The least error that a temperature is allowed. A service, a dirty filter or a new sensor moves one
# by a degree or two from year to year, which no held-out month shows.
_LEAST_DEGREES = 2.0


@dataclass(frozen=True)
class Fault:
    response: int
    first: int  # rows of the history
    stop: int
    size: float


class History:
    """The rows whose conditions are known, run after run."""

    def __init__(self, runs: Sequence[Run], settings: Settings, driver: int | None) -> None:
        self.settings = settings
        # Nothing is learnt from a stand-in.
        conditions = tuple(c.model_copy(update={"usual": None}) for c in settings.conditions)
        strict = settings.model_copy(update={"conditions": conditions})
        inputs = [Features(strict).of(one.values) for one in runs]
        both = list(zip(runs, inputs, strict=True))
        self.run_names = [run.name for run in runs]
        self.runs = np.concatenate([[at] * int(i.known.sum()) for at, i in enumerate(inputs)])
        self.times = np.concatenate([run.times[found.known] for run, found in both])
        self.values = np.concatenate([run.values[found.known] for run, found in both])
        self.features = np.concatenate([found.features[found.known] for found in inputs])
        self.running = np.concatenate([found.running[found.known] for found in inputs])
        self.measured = self.values[:, [response.column for response in settings.responses]]
        self._driver = driver

    def fitted(self, faults: Sequence[Fault] = ()) -> list[Group]:
        """The load from the conditions, and the other responses from both."""
        settings = self.settings
        # Only by whole blocks, since a threshold must hold in the next month and not the next hour.
        folds = (np.cumsum(self.running) - self.running) * _FOLDS // max(self.running.sum(), 1)
        folds = np.minimum(folds, _FOLDS - 1)
        thinned = np.arange(len(folds)) % (1 + self.running.sum() // _MOST_FITTED_ROWS) == 0
        usable = (self.running & thinned)[:, None] & ~np.isnan(self.measured) & ~self.mask(faults)

        groups = []
        for (used, bent), same in groupby(range(len(settings.responses)), self._inputs_of):
            responses = list(same)
            terms = Terms.of_data(self.features[self.running], used, bent)
            design = terms.of(self.features)
            fits = [
                fit(terms, design, self.measured[:, r], usable[:, r], folds, self._least_spread(r))
                for r in responses
            ]
            limits = []
            if settings.predicts_load and responses[0] == 0:
                low, high = np.quantile(self.measured[self.running, 0], [0, 0.999]).tolist()
                limits = [min(low, 0.0), max(high, 0.0)]
            groups.append(Group(terms, fits, *limits))
        return groups

    def slack(self, groups: Sequence[Group]) -> list[tuple[float | None, ...]]:
        """For each response and condition, as in the settings."""
        step = 1 + self.running.sum() // _MOST_SLACK_ROWS
        features, by_condition = self.features[self.running][::step], []
        whole = run(groups, features)
        for condition, columns in zip(self.settings.conditions, self._columns, strict=True):
            usual, without = condition.usual or 0.0, features.copy()
            radians = np.radians(usual)
            without[:, columns] = (
                [np.cos(radians), np.sin(radians)] if condition.is_angle else usual
            )
            shifts = np.abs(run(groups, without)["expected"] - whole["expected"]) / whole["spread"]
            sizes: list[float | None] = np.quantile(shifts, _SLACK_QUANTILE, axis=0).tolist()
            if self.settings.predicts_load and condition.column == self._driver:
                sizes[0] = None
            by_condition.append(sizes)
        return [tuple(own[at] for own in by_condition) for at in range(self.measured.shape[1])]

    def _least_spread(self, response: int) -> float:
        low, high = np.nanquantile(self.measured[:, response], [0.01, 0.99])
        is_in_degrees = self.settings.responses[response].is_heat and high - low > _LEAST_DEGREES
        return _LEAST_DEGREES * is_in_degrees

    @cached_property
    def _columns(self) -> list[list[int]]:
        """The features that come from each condition."""
        levels = Features(self.settings).level_count
        is_angle = [condition.is_angle for condition in self.settings.conditions]
        places = [is_angle[:at].count(own) for at, own in enumerate(is_angle)]
        return [
            [3 * levels + at, 3 * levels + sum(is_angle) + at]
            if own
            else [*range(at, 3 * levels, levels)]
            for at, own in zip(places, is_angle, strict=True)
        ]

    def _inputs_of(self, response: int) -> tuple[list[int], list[int]]:
        """The features that predict it, and those of them in which it may bend."""
        settings, levels = self.settings, Features(self.settings).level_count
        given = list(zip(settings.conditions, self._columns, strict=True))
        has_speed = any(condition.is_inner for condition in settings.conditions)
        if settings.responses[response].is_heat and has_speed:
            # Load and speed make the heat, so it needs no wind, and a loss of power is no heat.
            left = (self._driver,) * settings.predicts_load
            given = [(c, own) for c, own in given if not c.is_angle and c.column not in left]
        else:
            given = [(c, own) for c, own in given if not c.is_inner]
        levels_first = sorted(given, key=lambda pair: pair[0].column != self._driver)
        lead = [own[0] for condition, own in levels_first if not condition.is_angle][:1]
        used = [column for _, own in given for column in own]
        if settings.load is None or (settings.predicts_load and response == 0):
            return sorted(used), lead
        load = [*range(levels - 2, 3 * levels, levels)]
        return sorted([*used, *load, *(column + 1 for column in load)]), [*load, *lead]

    def smoothed_errors(self, groups: Sequence[Group], faults: Sequence[Fault] = ()) -> Floats:
        """Of each row as predicted without its fold, and with the faults passed over."""
        expected = np.hstack([group.held_out() for group in groups])
        spreads = self.spreads(groups)
        errors = judged_errors(self.settings, self.measured, expected, spreads, self.running)
        errors[self.mask(faults)] = np.nan
        smoothed = SmoothedErrors(self.settings.smoothing_samples, errors.shape[1]).after(errors)
        return np.where(self.mask(faults) | np.isnan(self.measured), np.nan, smoothed)

    def spreads(self, groups: Sequence[Group]) -> Floats:
        return np.hstack([group.spread(self.features, group.held_out()) for group in groups])

    def mask(self, faults: Sequence[Fault]) -> Bools:
        mask = np.zeros(self.measured.shape, dtype=bool)
        for fault in faults:
            mask[fault.first : fault.stop, fault.response] = True
        return mask

    def faults(self, smoothed: Floats) -> list[Fault]:
        """The stretches in which an error stands far out from the rest of the history."""
        found = []
        for response, series in enumerate(smoothed.T):
            usual = series[self.running & ~np.isnan(series)]
            middle = np.median(usual)
            # Independent errors of one spread would leave this much.
            least = 1 / np.sqrt(2 * self.settings.smoothing_samples)
            if self.settings.responses[response].is_heat:  # its spread has a floor already
                least = min(least, 1 / _FAULT_SIZE)
            sizes = np.abs(series - middle) / max(1.4826 * np.median(np.abs(usual - middle)), least)
            room = _MOST_FAULTY_SHARE * len(series)
            edges = stretches(sizes > _FAULT_EDGE)
            peaks = [(float(sizes[first:stop].max()), first, stop) for first, stop in edges]
            for size, first, stop in sorted(peaks, reverse=True):
                if size < _FAULT_SIZE or (room := room - (stop - first)) < 0:
                    break
                # It began before the smoothing showed it.
                first = max(first - self.settings.smoothing_samples // 2, 0)
                found.append(Fault(response, first, stop, size))
        return sorted(found, key=lambda fault: -fault.size)
