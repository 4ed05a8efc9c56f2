"""Cuts history into windows to train on, and stretches held out for the threshold."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.ndimage import uniform_filter1d

from rigwatch.detect.lstm_ae.settings import Settings
from rigwatch.detect.lstm_ae.windows import Coding, fill_gaps, median_of_peers
from rigwatch.dsp.rate import measured_rate_hz
from rigwatch.dsp.running import Streak
from rigwatch.errors import InputError
from rigwatch.samples import Bools, Floats, Ints
from rigwatch.timetext import DAY_S
from rigwatch_training.data import Run
from rigwatch_training.lstm_ae.channels import Selection
from rigwatch_training.regression import Ramps

PUBLISHED_WINDOW_SAMPLES = 180
SHORTEST_WINDOW_SAMPLES = 6
_FEWEST_WINDOWS, _FEWEST_CHOSEN_WINDOWS = 30, 12  # that do not overlap
_HELD_OUT_ONE_IN = 4
_MOST_BLOCKS, _LEAST_BLOCK_WINDOWS = 48, 6
_MOST_ROWS, _RAMPS = 5000, 8
_ODD_SHARE, _FEWEST_TO_OUTVOTE, _LEAST_ODD_SPANS = 0.015, 3, 0.03


def _complete_for(values: Floats, signal_count: int) -> Ints:
    """[rows, turbines]: for how many rows each turbine has had every signal."""
    complete = ~np.isnan(values).reshape(len(values), -1, signal_count).any(axis=2)
    return Streak(complete.shape[1]).count(np.asarray(complete))


def fitting_window(selection: Selection, longest: int, is_chosen: bool) -> int:
    """The longest window, up to `longest` samples, that the history holds often enough."""
    width = len(selection.signals)
    ages = np.concatenate([_complete_for(fill_gaps(r.values), width) for r in selection.data.runs])
    needed = _FEWEST_CHOSEN_WINDOWS if is_chosen else _FEWEST_WINDOWS
    lengths = [longest] if is_chosen else range(longest, SHORTEST_WINDOW_SAMPLES - 1, -1)
    for length in lengths:
        count = int(((ages > 0) & (ages % length == 0)).sum(axis=0).max())
        if count >= needed:
            return length
    fix = "Give longer recordings" + (", or --set window_s lower." if is_chosen else ".")
    missing = np.isnan(selection.readings()).mean(axis=(0, 1))
    if missing.max() > missing.min():
        fix += (
            f" {selection.signals[missing.argmax()]} misses {missing.max():.0%} of its values, "
            "and --channels can leave it out."
        )
    raise InputError(
        f"The data holds {count} windows of {length} samples without a gap, and lstm-ae needs "
        f"{needed}. {fix}"
    )


def split(runs: Sequence[Run], window_samples: int) -> tuple[list[Run], list[Run]]:
    """Hold out every fourth block, so that both parts see every season."""
    total = sum(len(run.times) for run in runs)
    block_rows = max(total // _MOST_BLOCKS, min(_LEAST_BLOCK_WINDOWS * window_samples, total // 4))
    kept: list[Run] = []
    held_out: list[Run] = []
    held_rows = seen_rows = 0
    for run in runs:
        count = max(1, len(run.times) // block_rows)
        edges = np.linspace(0, len(run.times), count + 1).astype(int)
        for start, stop in pairwise(edges):
            block = run.rows(start, stop)
            rows = int((~np.isnan(block.values).all(axis=1)).sum())
            seen_rows += rows
            is_due = _HELD_OUT_ONE_IN * (held_rows + rows / 2) < seen_rows
            (held_out if is_due else kept).append(block)
            held_rows += rows * is_due
    return kept, held_out


class History:
    """Stretches end to end, and where each turbine has a complete window in them."""

    def __init__(self, runs: Sequence[Run], settings: Settings) -> None:
        self._settings = settings
        self._rate_hz = measured_rate_hz(max((run.times for run in runs), key=len)) or 1.0
        self._steps = np.arange(1 - settings.window_samples, 1)
        width = len(settings.signals)
        filled = [fill_gaps(run.values) for run in runs]
        self.complete_for = np.concatenate([_complete_for(values, width) for values in filled])
        self.complete = self.complete_for >= settings.window_samples  # [last row, turbine]
        self.rows = np.concatenate(filled).reshape(len(self.complete), -1, width)

    @property
    def ordinary(self) -> Bools:
        """Like `complete`, without the windows in which a signal strays furthest from the fleet's.

        Stops in good wind are common enough to be learnt as healthy unless they are kept out.
        """
        coding, steps = Coding(self._settings), self._settings.window_samples
        # With short windows that share would hold events of every day, such as a late start in a
        # calm, and those are how the plant behaves. An event touches two window lengths.
        events_per_week = _ODD_SHARE * 7 * DAY_S / (2 * steps / self._rate_hz)
        if self._settings.turbine_count < _FEWEST_TO_OUTVOTE or events_per_week > 1:
            return self.complete
        features = coding.features(coding.scaled(self.rows))
        with warnings.catch_warnings(action="ignore"):  # about rows in which all are silent
            middle = np.nanmedian(features, axis=1, keepdims=True)
        squares = np.nan_to_num(coding.squared_errors(features, middle))
        strays = uniform_filter1d(squares, steps, axis=0, origin=(steps - 1) // 2)
        limits = np.quantile(strays[self.complete], 1 - _ODD_SHARE, axis=0)
        is_odd = (strays > np.maximum(limits, _LEAST_ODD_SPANS**2)).any(axis=2)
        return np.asarray(self.complete & ~is_odd)

    @cached_property
    def looseness(self) -> Floats:
        """For each signal, in spans: its usual distance from what the others and its peers imply.

        Only its own past vouches for that much of it, and the next weeks may well differ.
        """
        coding, count = Coding(self._settings), len(self._settings.signals)
        features = coding.features(coding.scaled(self.rows[:: 1 + len(self.rows) // _MOST_ROWS]))
        if self._settings.turbine_count > 1:
            peers = median_of_peers(features[:, :, None])[:, :, 0]
            features = np.concatenate([features, peers], axis=2)
        rows = features.reshape(-1, features.shape[2])
        rows = rows[~np.isnan(rows).any(axis=1)][:: self._settings.turbine_count]
        found = np.zeros(count)
        for signal in range(count if len(rows) else 0):
            others = [(column, _RAMPS) for column in range(rows.shape[1]) if column != signal]
            design = np.hstack([np.ones((len(rows), 1)), Ramps.over(rows, others).of(rows)])
            gram = design.T @ design + 0.01 * np.eye(design.shape[1])
            errors = rows[:, signal] - design @ np.linalg.solve(gram, design.T @ rows[:, signal])
            found[signal] = 1.4826 * np.median(np.abs(errors))
        return found

    def windows(self, ends: Ints, turbines: Ints) -> Floats:
        """For `turbines` [windows, some], return [windows, some, steps, signals]."""
        found = self.rows[ends[:, None, None] + self._steps, turbines[..., None]]
        return np.where(self.complete[ends[:, None], turbines][..., None, None], found, np.nan)
