"""Fits the responses on uncleaned history, and finds the faults in it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rigwatch.backtest.metrics import stretches
from rigwatch.detect.normal_behaviour.errors import SmoothedErrors, judged_errors
from rigwatch.detect.normal_behaviour.features import Features
from rigwatch.detect.normal_behaviour.settings import Settings
from rigwatch.samples import Bools, Floats
from rigwatch_training.data import Run
from rigwatch_training.normal_behaviour.model import Group
from rigwatch_training.regression import Terms, fit

_FOLDS = 6
_MOST_FITTED_ROWS = 60_000
# In robust standard deviations of the smoothed error:
_FAULT_SIZE, _FAULT_EDGE = 5.0, 2.0
_MOST_FAULTY_SHARE = 0.2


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
        inputs = [Features(settings).of(run.values) for run in runs]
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
        settings, levels = self.settings, Features(self.settings).level_count
        columns = [c.column for c in settings.conditions if not c.is_angle]
        lead = sorted(range(len(columns)), key=lambda at: columns[at] != self._driver)
        every = range(self.features.shape[1])
        load = len(columns)  # its place among the levels, if there is one
        # Only by whole blocks, since a threshold must hold in the next month and not the next hour.
        folds = (np.cumsum(self.running) - self.running) * _FOLDS // max(self.running.sum(), 1)
        folds = np.minimum(folds, _FOLDS - 1)
        thinned = np.arange(len(folds)) % (1 + self.running.sum() // _MOST_FITTED_ROWS) == 0
        usable = (self.running & thinned)[:, None] & ~np.isnan(self.measured) & ~self.mask(faults)

        def group(responses: range, used: list[int], bent: list[int], *limits: float) -> Group:
            terms = Terms.of_data(self.features[self.running], used, bent)
            design = terms.of(self.features)
            fits = [fit(terms, design, self.measured[:, r], usable[:, r], folds) for r in responses]
            return Group(terms, fits, *limits)

        groups, others = [], range(settings.predicts_load, len(settings.responses))
        if settings.predicts_load:
            outside = [at for at in every if at >= 3 * levels or at % levels < load]
            low, high = np.quantile(self.measured[self.running, 0], [0, 0.999]).tolist()
            groups.append(group(range(1), outside, lead[:1], min(low, 0.0), max(high, 0.0)))
        if others:
            own = [load, load + levels, load + 2 * levels] if settings.load else []
            groups.append(group(others, [*every], [*own, *lead[:1]]))
        return groups

    def smoothed_errors(self, groups: Sequence[Group], faults: Sequence[Fault] = ()) -> Floats:
        """Of each row as predicted without its fold, and with the faults passed over."""
        expected = [group.held_out() for group in groups]
        spread = [g.spread(self.features, own) for g, own in zip(groups, expected, strict=True)]
        errors = judged_errors(
            self.settings, self.measured, np.hstack(expected), np.hstack(spread), self.running
        )
        errors[self.mask(faults)] = np.nan
        smoothed = SmoothedErrors(self.settings.smoothing_samples, errors.shape[1]).after(errors)
        return np.where(self.mask(faults) | np.isnan(self.measured), np.nan, smoothed)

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
