"""Puts channels that are logged apart, each on its own stamps or only on change, on one grid."""

from dataclasses import dataclass

import numpy as np

from rigwatch.dsp.rate import plainest_rate_hz
from rigwatch.errors import InputError
from rigwatch.samples import Bools, Floats

MOST_CELLS = 500_000_000  # 4 GB
_EVEN_WITHIN, _LEAST_EVEN_SHARE = 0.25, 0.7
_MOST_SCANS_A_STEP = 5
_SILENT_STEPS = 100  # typical ones with no reading at all: the logger was off


@dataclass(frozen=True)
class Gridded:
    times: Floats
    values: Floats
    rate_hz: float
    held: list[int]  # the columns whose readings were held until their next


def on_one_grid(
    name: str, times: Floats, values: Floats, reported: Bools, hold: bool | None
) -> Gridded | None:
    """None if the rows are whole enough as they are. `hold` None holds the channels that are uneven
    or slower than the rest."""
    own = [times[reported[:, column]] for column in range(values.shape[1])]
    steps = [found[found > 0] for found in map(np.diff, own)]
    usual_s = np.array([np.median(found) if len(found) else np.inf for found in steps])
    is_even = np.array([_is_even(found) for found in steps], dtype=bool)
    if not np.isfinite(usual_s).any():
        return None
    period_s = float(usual_s[is_even].min(initial=np.inf))
    if not is_even.any():
        if hold is False:
            return None
        period_s = _scan_period_s(steps)
    period_s = 1 / plainest_rate_hz(1 / period_s, 0.002 if is_even.any() else 0.05)
    is_slower = usual_s > (1 + _EVEN_WITHIN) * period_s
    is_held = np.full(len(own), hold) if hold is not None else ~is_even | is_slower
    is_held &= np.array([len(found) > 0 for found in own])
    if not is_held.any() and np.median(np.diff(np.unique(times))) > (1 - _EVEN_WITHIN) * period_s:
        return None

    # The grid starts afresh after each silence.
    stamps = np.unique(times)
    silence_s = _SILENT_STEPS * max(float(np.median(np.diff(stamps))), period_s)
    parts = np.split(stamps, 1 + np.flatnonzero(np.diff(stamps) > silence_s))
    counts = [1 + round((part[-1] - part[0]) / period_s - 0.25) for part in parts]
    if sum(counts) * len(own) > MOST_CELLS:
        raise InputError(
            f"{name} is too large to resample to {1 / period_s:.6g} Hz. Read one asset with --read "
            "asset=NAME, or leave the timestamps as they are with --read stamps=keep."
        )
    grid = np.concatenate(
        [p[0] + period_s * np.arange(n) for p, n in zip(parts, counts, strict=True)]
    )
    starts_s = np.repeat([part[0] for part in parts], counts)
    gridded = np.full((len(grid), len(own)), np.nan)
    for column, stamps_s in enumerate(own):
        if not len(stamps_s):
            continue
        lasts_s = 1.5 * usual_s[column] if is_even[column] and not hold else np.inf
        # An even channel keeps its own phase, so that jitter moves no reading to the next row.
        turns = np.exp(
            2j * np.pi * (stamps_s - grid[np.searchsorted(grid, stamps_s, "right") - 1]) / period_s
        )
        phase = np.angle(turns.mean()) / (2 * np.pi) if is_even[column] else 0.0
        due_s = grid + period_s * ((phase + 0.25) % 1 - 0.25 + (0.5 if is_even[column] else 0.25))
        latest = np.searchsorted(stamps_s, due_s, "right") - 1
        is_fresh = due_s - stamps_s[latest] < (lasts_s if is_held[column] else period_s)
        is_fresh &= (latest >= 0) & (stamps_s[latest] >= starts_s)
        gridded[is_fresh, column] = values[reported[:, column], column][latest[is_fresh]]
    return Gridded(grid, gridded, 1 / period_s, np.flatnonzero(is_held).tolist())


def _scan_period_s(steps_s: list[Floats]) -> float:
    """Changes are seen only on a scan, so their steps are multiples of it."""
    quickest_s = float(min(np.quantile(found, 0.05) for found in steps_s if len(found)))
    every_s = np.concatenate(steps_s)
    for parts in range(1, _MOST_SCANS_A_STEP + 1):
        scans = every_s * parts / quickest_s
        if (np.abs(scans - np.round(scans)) < 0.05).mean() > 0.95:
            return quickest_s / parts
    return quickest_s


def _is_even(steps_s: Floats) -> bool:
    if len(steps_s) < 2:
        return False
    return bool(
        (np.abs(steps_s / np.median(steps_s) - 1) < _EVEN_WITHIN).mean() >= _LEAST_EVEN_SHARE
    )
