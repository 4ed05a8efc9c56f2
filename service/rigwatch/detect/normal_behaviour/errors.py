"""Smooths each response's error, and sums up how long and how far it has been off."""

from dataclasses import dataclass

import numpy as np

from rigwatch.detect.normal_behaviour.settings import Settings
from rigwatch.samples import Bools, Floats
from rigwatch.timetext import DAY_S

_CLIP = 2.0  # spreads, beyond which an error counts only by its logarithm
_LEAST_JUDGED_LOAD = 0.04  # of the rated; near the start, a share of the load says nothing
_SURPLUS_WEIGHT = 0.5
_OFF_SHARE = 0.4  # of the tolerance
# The rows of waiting that each judged row earns. More would blind a machine logged only by day.
_WAITS_A_ROW = 0.25
_PART_ROWS = 256  # so that the decay's powers stay in range
# Of running. Shorter follows more of a fault while it grows, and longer alarms on the season.
_WANDER_S, _FEWEST_WANDER_SMOOTHINGS = 30 * DAY_S, 10


def judged_errors(
    settings: Settings,
    measured: Floats,
    expected: Floats,
    spread: Floats | float,
    running: Bools,
    slack: Floats | float = 0.0,
) -> Floats:
    """Each error in spreads, with NaN where it says nothing of the machine's health."""
    errors = (measured - expected) / spread
    errors -= errors.clip(-slack, slack)
    errors[~running] = np.nan
    if settings.load and settings.predicts_load:
        errors[np.abs(expected[:, 0]) < _LEAST_JUDGED_LOAD * settings.load.rated, 0] = np.nan
    # A part of an interval at a standstill must not outweigh hours of running.
    softened: Floats = _CLIP * np.arcsinh(errors / _CLIP)
    return softened


def error_sizes(settings: Settings, smoothed: Floats) -> Floats:
    """Wear cools nothing. Nor does it give more output, which is an anemometer's doing."""
    is_heat = [response.is_heat for response in settings.responses]
    sizes = np.where(is_heat, np.maximum(smoothed, 0.0), np.abs(smoothed))
    if settings.load and settings.predicts_load:
        sizes[(smoothed[:, 0] > 0) != settings.load.is_negative, 0] *= _SURPLUS_WEIGHT
    return sizes


def lasting_error(smoothed: float) -> float:
    """The steady error, in spreads, that gives this smoothed one."""
    return float(_CLIP * np.sinh(smoothed / _CLIP))


class SmoothedErrors:
    """An exponential mean of each column. It starts at 0, and holds where the error is NaN."""

    def __init__(self, smoothing_samples: int, width: int) -> None:
        self._decay = 1 - 1 / smoothing_samples
        self.latest: Floats = np.zeros(width)

    def after(self, errors: Floats) -> Floats:
        smoothed = np.empty(errors.shape)
        for first in range(0, len(errors), _PART_ROWS):
            part = errors[first : first + _PART_ROWS]
            powers = self._decay ** np.cumsum(~np.isnan(part), axis=0)
            sums = np.cumsum(np.nan_to_num(part) * (1 - self._decay) / powers, axis=0)
            smoothed[first : first + len(part)] = (self.latest + sums) * powers
            self.latest = smoothed[first + len(part) - 1].copy()
        return smoothed


class AfterGaps:
    """A part is as warm as its recent load has made it, and a gap hides that load."""

    def __init__(self, settings: Settings) -> None:
        self._least, self._most = settings.warm_up_samples + 1, 2 * settings.smoothing_samples
        self.gap_rows = self.waiting_rows = self.waited_rows = 0.0

    def unsure(self, is_heard: Bools) -> Bools:
        """The rows that follow a gap by less than twice its length, as far as gaps are rare."""
        found = np.zeros(len(is_heard), dtype=bool)
        if not (self.gap_rows or self.waited_rows) and is_heard.all():
            return found
        for row, has_data in enumerate(is_heard.tolist()):
            if not has_data:
                self.gap_rows += 1
                continue
            if self.gap_rows >= self._least:
                self.waiting_rows = min(2 * self.gap_rows, self._most - self.waited_rows)
            found[row] = is_waiting = self.waiting_rows >= 1
            self.gap_rows, self.waiting_rows = 0.0, self.waiting_rows - is_waiting
            self.waited_rows = max(self.waited_rows + (1 if is_waiting else -_WAITS_A_ROW), 0.0)
        return found


class Wander:
    """Follows the small offsets that a season or a service leaves, and never a large one."""

    def __init__(self, settings: Settings, rate_hz: float) -> None:
        self._most = np.array([response.wander for response in settings.responses])
        rows = max(
            round(_WANDER_S * rate_hz), _FEWEST_WANDER_SMOOTHINGS * settings.smoothing_samples
        )
        self.mean = SmoothedErrors(rows, len(self._most))

    def removed(self, smoothed: Floats, judged: Bools) -> Floats:
        followed = np.where(judged, smoothed.clip(-self._most, self._most), np.nan)
        return smoothed - self.mean.after(followed)


@dataclass(frozen=True)
class Spell:
    """For each row and response: the judged rows since its smoothed error last was small."""

    rows: Floats
    measured: Floats  # their sum
    expected: Floats


class Spells:
    def __init__(self, width: int) -> None:
        self.latest: Floats = np.zeros((3, width))

    def after(self, shares: Floats, judged: Bools, measured: Floats, expected: Floats) -> Spell:
        """`shares` is the size of the smoothed error over its tolerance."""
        added = np.where(judged, [np.ones(judged.shape), measured, expected], 0.0)
        totals = self.latest[:, None] + np.cumsum(added, axis=1)
        is_small = shares < _OFF_SHARE
        last_small = np.maximum.accumulate(np.where(is_small, np.arange(len(shares))[:, None], -1))
        before = np.take_along_axis(totals, np.maximum(last_small, 0)[None], axis=1)
        sums = totals - np.where(last_small >= 0, before, 0.0)
        self.latest = sums[:, -1].copy()
        return Spell(*sums)
