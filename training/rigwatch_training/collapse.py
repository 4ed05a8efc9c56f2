"""Fits drift's estimate of each channel's swing from the others."""

from collections.abc import Sequence

import numpy as np

from rigwatch.detect.collapse import Collapse, CollapseSettings
from rigwatch.samples import Floats
from rigwatch_training.data import Run

_RIDGE = 0.01
_LEAST_EXPLAINED = 0.3
_LEAST_TOLERANCE = 1.5
_MOST_SHORTFALL = (
    6.0  # more in health shows a channel that rests or saturates, as a wave maker does
)


def draft_collapse(runs: Sequence[Run], smoothing: int) -> CollapseSettings | None:
    """None if no channel's swing follows from the others."""
    width = runs[0].values.shape[1]
    every = CollapseSettings(columns=[*range(width)], usual_swings=[1.0] * width, tolerances=[])
    scales = np.concatenate([run.complete_rows for run in runs]).std(axis=0)
    scales = np.where(scales > 0, scales, 1.0)
    every = every.model_copy(update={"usual_swings": scales.tolist()})
    sizes = np.sqrt(np.square(_swings(runs, every, smoothing)[:, :width]).mean(axis=0))
    every = every.model_copy(update={"usual_swings": (scales * np.fmax(sizes, 1e-9)).tolist()})
    swings = _swings(runs, every, smoothing)
    weights = fit_estimates(runs, every, smoothing)
    errors = swings[:, :width] - swings @ weights
    # Less what so many weights would explain of noise.
    explained = 1 - np.square(errors).mean(axis=0) - 2 * width * smoothing / 4 / len(swings)
    whole = [(weights, [(run, slice(0, len(run.times))) for run in runs])]
    keeps_moving = np.array(with_tolerances(every, whole, smoothing).tolerances) < _MOST_SHORTFALL
    columns = np.flatnonzero((explained >= _LEAST_EXPLAINED) & (sizes > 0) & keeps_moving).tolist()
    changes = {"columns": columns, "tolerances": [1.0] * len(columns)}
    return every.model_copy(update=changes) if columns else None


def fit_estimates(runs: Sequence[Run], settings: CollapseSettings, smoothing: int) -> Floats:
    """Weights from all the swings to each watched one, with none on its own."""
    swings, width = _swings(runs, settings, smoothing), len(settings.usual_swings)
    moments = swings.T @ swings / len(swings)
    weights = np.zeros((2 * width, len(settings.columns)))
    for at, column in enumerate(settings.columns):
        others = np.flatnonzero(np.arange(2 * width) % width != column)
        gram = moments[np.ix_(others, others)] + _RIDGE * np.eye(len(others))
        weights[others, at] = np.linalg.solve(gram, moments[others, column])
    return weights


def with_tolerances(
    settings: CollapseSettings,
    folds: Sequence[tuple[Floats, Sequence[tuple[Run, slice]]]],
    smoothing: int,
) -> CollapseSettings:
    """Each channel's own, so that the loosest does not blunt the others."""
    highest = np.full(len(settings.columns), _LEAST_TOLERANCE)
    for weights, held_out in folds:
        for run, rows in held_out:
            collapse = Collapse(settings, smoothing)
            swings = collapse.swings(run.rows(0, rows.stop).complete_rows)
            shortfalls = collapse.shortfalls(swings, swings @ weights)[rows.start - rows.stop :]
            highest = np.maximum(highest, shortfalls.max(axis=0, initial=0.0))
    return settings.model_copy(update={"tolerances": highest.tolist()})


def _swings(runs: Sequence[Run], settings: CollapseSettings, smoothing: int) -> Floats:
    return np.concatenate([Collapse(settings, smoothing).swings(r.complete_rows) for r in runs])
