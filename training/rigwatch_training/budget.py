"""How much a model may be in alarm on healthy data."""

from dataclasses import dataclass

import numpy as np

from rigwatch.samples import Bools, Floats
from rigwatch.timetext import DAY_S

DEFAULT_FALSE_ALARMS_PER_DAY = 1.0
DEFAULT_TIME_IN_ALARM = 0.01
_SAMPLES_PER_FALSE_ALARM = 1008  # a week of 10-minute data
# A larger fleet gets more than one budget, or each turbine's part would leave it blind.
MOST_ASSETS_TO_A_BUDGET = 4
# A stretch without an alarm shows, at 95% confidence, a rate of under 3 alarms in that time.
RULE_OF_THREE = 3
_HALVINGS = 24


@dataclass(frozen=True)
class Budget:
    per_day: float | None = None  # default: by the rate
    time_in_alarm: float | None = None  # a share of the scored time
    part: float = 1.0  # of both that is this model's, in a fleet

    def count_per_day(self, rate_hz: float) -> float:
        usual = min(DEFAULT_FALSE_ALARMS_PER_DAY, DAY_S * rate_hz / _SAMPLES_PER_FALSE_ALARM)
        return (self.per_day or usual) * self.part

    @property
    def time_share(self) -> float:
        return min((self.time_in_alarm or DEFAULT_TIME_IN_ALARM) * self.part, 1.0)


@dataclass(frozen=True)
class Clearing:
    """When a detector's alarm ends."""

    below: float
    after_rows: int

    def in_alarm(self, score: Floats) -> Bools:
        """What the service's tracker makes of scores with no NaN, without persistence."""
        rows = np.arange(len(score))
        last_raised = np.maximum.accumulate(np.where(score >= 1, rows, -1))
        last_unquiet = np.maximum.accumulate(np.where(score >= self.below, rows, -1))
        clears_before = np.where(rows - last_unquiet == self.after_rows, rows, -1)[:-1]
        active: Bools = (
            last_raised > np.maximum.accumulate(np.append(-1, clears_before))[: len(rows)]
        )
        return active

    def time_share(self, all_series: list[Floats], threshold: float) -> float:
        alarmed = sum(int(self.in_alarm(series / threshold).sum()) for series in all_series)
        return alarmed / max(sum(map(len, all_series)), 1)

    def least_threshold(self, all_series: list[Floats], start: float, time_share: float) -> float:
        """The lowest threshold from `start` up that keeps the series within a share in alarm."""
        known = [series[~np.isnan(series)] for series in all_series]
        known = [series for series in known if len(series)]
        if self.time_share(known, start) <= time_share:
            return start
        low, high = start, 1.001 * max(float(series.max()) for series in known)
        for _ in range(_HALVINGS):
            middle = float(np.sqrt(low) * np.sqrt(high))
            if self.time_share(known, middle) <= time_share:
                high = middle
            else:
                low = middle
        return high
