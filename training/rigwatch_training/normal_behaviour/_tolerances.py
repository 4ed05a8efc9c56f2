"""Sets how far each response may stray, from a budget of false alarms for each component."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from rigwatch.detect.bundle import Bundle
from rigwatch.detect.manifest import Calibration, Manifest
from rigwatch.detect.normal_behaviour.errors import Wander, error_sizes
from rigwatch.detect.normal_behaviour.settings import Settings
from rigwatch.samples import Floats
from rigwatch.timetext import DAY_S
from rigwatch_training.budget import DEFAULT_TIME_IN_ALARM, Budget
from rigwatch_training.calibration import Scored, calibrated
from rigwatch_training.job import Feedback
from rigwatch_training.normal_behaviour.history import COARSE_HZ, History

_LEAST_TOLERANCE = 1.0  # a lasting error within the scatter of single rows is no event
_UNSEEN_YEAR_MARGIN = 0.25  # held-out months say too little of the seasons that are missing
_YEAR_S = 365 * DAY_S
# The usual budget goes by the number of rows. Wear is no rarer for being reported more seldom.
_SLOWEST_BUDGET_HZ = 1 / 600
_WANDER_DEVIATIONS = 3.0  # more forgives a larger offset, and finds slow wear later


def wanders(settings: Settings, smoothed: Floats) -> list[float]:
    sizes = np.maximum(_WANDER_DEVIATIONS * _deviations(smoothed), _LEAST_TOLERANCE)
    return [*map(float, sizes * [response.is_heat for response in settings.responses])]


def tolerances(
    budget: Budget, draft: Bundle, history: History, smoothed: Floats
) -> tuple[Calibration, Floats]:
    """`smoothed` are the held-out errors. A restless component blunts no other."""
    settings, rate_hz = history.settings, draft.manifest.rate_hz
    per_day = replace(budget, part=1.0).count_per_day(max(rate_hz, _SLOWEST_BUDGET_HZ))
    deviations = _deviations(smoothed) + 1e-12
    followed = Wander(settings, rate_hz).removed(smoothed, history.running[:, None])
    sizes, limits = error_sizes(settings, followed) / deviations, np.empty(len(deviations))
    for own, its_budget in _budgets(settings, budget, per_day):
        manifest = _calibrated(draft, history, np.fmax.reduce(sizes[:, own], axis=1), its_budget)
        limit = manifest.thresholds["error"]
        if all(settings.responses[at].is_heat for at in own):
            looks_a_day = DAY_S * rate_hz / settings.smoothing_samples * len(own)
            gaussian = -ndtri(min(its_budget.count_per_day(rate_hz) / looks_a_day, 0.5))
            # Daily means are nearly Gaussian, and a year of them has too few peaks to fit a tail.
            limit = gaussian if rate_hz <= COARSE_HZ else max(limit, gaussian)
        limits[own] = limit * deviations[own]
    stated = {
        "false_alarms_per_day": per_day * budget.part,
        "time_in_alarm": budget.time_in_alarm and budget.time_share,
    }
    margin = 1 + _UNSEEN_YEAR_MARGIN * max(1 - manifest.calibration.healthy_s / _YEAR_S, 0.0)
    calibration = manifest.calibration.model_copy(update=stated)
    return calibration, np.maximum(limits, _LEAST_TOLERANCE) * margin


def _budgets(
    settings: Settings, budget: Budget, per_day: float
) -> Iterator[tuple[list[int], Budget]]:
    """The output has half of the false alarms, and the other components share the rest."""
    groups = [*settings.responses_by_component.values()]
    if settings.predicts_load:
        (_, *followers), *groups = groups
        part = budget.part / (2 if groups or followers else 1)
        yield [0], Budget(per_day, budget.time_in_alarm, part)
        # Speed and pitch only confirm a loss, and a stop within a row puts them far off.
        if followers:
            yield followers, replace(budget, part=part / (len(groups) + 1))
    for own in groups:
        part = budget.part / len(groups) / (1 + settings.predicts_load)
        yield own, Budget(per_day, budget.time_in_alarm or DEFAULT_TIME_IN_ALARM / part, part)


def _deviations(smoothed: Floats) -> Floats:
    """Robust standard deviations about zero."""
    sizes: Floats = 1.4826 * np.nanmedian(np.abs(smoothed), axis=0)
    return sizes


def _calibrated(draft: Bundle, history: History, sizes: Floats, budget: Budget) -> Manifest:
    scored = [
        Scored(name, history.times[rows], {"error": sizes[rows]})
        for run, name in enumerate(history.run_names)
        if (rows := history.runs == run).any()
    ]
    # Its notes are for data that should be healthy.
    return calibrated(draft, scored, budget, Feedback()).manifest
