"""Weighs the channels and sets the threshold, on held-out history that has faults in it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.ndimage import maximum_filter1d

from rigwatch.detect.bundle import Bundle
from rigwatch.detect.lstm_ae.detector import LstmAe
from rigwatch.detect.lstm_ae.settings import Settings
from rigwatch.timetext import DAY_S, duration_text, time_text
from rigwatch_training.budget import MOST_ASSETS_TO_A_BUDGET, Budget
from rigwatch_training.calibration import Scored, calibrated, score_run
from rigwatch_training.data import Run
from rigwatch_training.job import Feedback, Job
from rigwatch_training.lstm_ae.history import History

_MOST_WEIGHED_WINDOWS, _WINDOWS_AT_ONCE = 4000, 100
_USUAL_QUANTILE = 0.98
_LEAST_USUAL_ERROR, _LEAST_USUAL_ANGLE_ERROR = 0.01, 0.05  # of a span; the second is about 6°
_LEAST_SHARE_OF_LOOSENESS = 0.25
_WINDOWS_PER_FALSE_ALARM = 96  # one a day at the published 15 minutes
_ORDINARY_QUANTILE, _EVENT_FACTOR = 0.9, 2.0
# Whatever happens more often than this is how the plant behaves, and must fit the budget.
_MOST_EVENTS_PER_TURBINE_DAY, _EVENTS_ALWAYS_ALLOWED = 1 / 7, 3


def with_usual_errors(bundle: Bundle, settings: Settings, runs: Sequence[Run]) -> Settings:
    """Weigh each signal by the error that few windows exceed: a restless one counts for less."""
    history, detector = History(runs, settings), LstmAe(bundle)
    ordinary = history.ordinary  # or the history's own faults would pass for usual errors
    ends = np.flatnonzero(ordinary.any(axis=1))
    ends = ends[:: max(1, len(ends) * settings.turbine_count // _MOST_WEIGHED_WINDOWS)]
    parts = []
    for chosen in np.array_split(ends, 1 + len(ends) * settings.turbine_count // _WINDOWS_AT_ONCE):
        turbines = np.tile(np.arange(settings.turbine_count), (len(chosen), 1))
        by_signal = detector.fit(history.windows(chosen, turbines)).by_signal
        parts.append(np.where(ordinary[chosen, :, None], by_signal, np.nan))
    usual = np.sqrt(np.nanquantile(np.concatenate(parts), _USUAL_QUANTILE, axis=(0, 1)))
    is_angle = [signal.is_angle for signal in settings.signals]
    least = np.where(is_angle, _LEAST_USUAL_ANGLE_ERROR, _LEAST_USUAL_ERROR)
    # In health the network passes a reading on unchanged, which says little of how far it will
    # move one that it doubts.
    least = np.maximum(least, _LEAST_SHARE_OF_LOOSENESS * history.looseness)
    signals = tuple(
        signal.model_copy(update={"usual_error": error})
        for signal, error in zip(settings.signals, np.maximum(usual, least).tolist(), strict=True)
    )
    return settings.model_copy(update={"signals": signals})


def with_threshold(job: Job, bundle: Bundle, settings: Settings, runs: Sequence[Run]) -> Bundle:
    """Calibrate on the history without its events, which are meant to alarm."""
    rate_hz = bundle.manifest.rate_hz
    window_s = settings.window_samples / rate_hz
    usual = min(Budget().count_per_day(rate_hz), DAY_S / (_WINDOWS_PER_FALSE_ALARM * window_s))
    part = max(1.0, settings.turbine_count / MOST_ASSETS_TO_A_BUDGET)
    budget = Budget(job.false_alarms_per_day or usual, job.time_in_alarm, part)
    # The default counts in usual errors, and less than one of them is no event.
    least = 0.0 if settings.layout == "joint" else 1.0
    scored = [score_run(bundle, run) for run in runs]
    ordinary, events = _without_events(scored, settings, bundle.manifest.rate_hz, least)
    # Its notes are for data that should be healthy.
    bundle = calibrated(bundle, ordinary, budget, Feedback())
    calibration = bundle.manifest.calibration
    if events:
        name, time_s = events[0]
        job.feedback.note(
            f"The quarter of the history that was set aside for the threshold has {len(events)} "
            f"unusual event(s), the worst near {time_text(time_s)} in {Path(name).name}. The "
            "threshold was set without them. 'rigwatch replay --top 20' on the history lists the "
            "worst of all."
        )
    if not calibration.budget_supported:
        job.feedback.note(
            "The threshold aims at one false alarm in "
            f"{duration_text(DAY_S / budget.count_per_day(rate_hz))}. It rests on only "
            f"{duration_text(calibration.healthy_s)} of data, so the real rate may be higher or "
            "lower. A longer history makes it more accurate."
        )
    return bundle.changed(
        thresholds={"error": max(bundle.manifest.thresholds["error"], least)},
        calibration=calibration.model_copy(
            update={"method": f"{calibration.method}, without {len(events)} unusual event(s)"}
        ),
    )


def _without_events(
    scored: Sequence[Scored], settings: Settings, rate_hz: float, least: float
) -> tuple[list[Scored], list[tuple[str, float]]]:
    """Blank the highest peaks that stand far above the rest, and say where they were."""
    errors = [part.statistics["error"].copy() for part in scored]
    known = np.concatenate([error[np.isfinite(error)] for error in errors])
    fence = max(least, _EVENT_FACTOR * float(np.quantile(known, _ORDINARY_QUANTILE)))
    turbine_days = settings.turbine_count * len(known) / rate_hz / DAY_S
    most = max(_EVENTS_ALWAYS_ALLOWED, round(_MOST_EVENTS_PER_TURBINE_DAY * turbine_days))
    events: list[tuple[str, float]] = []
    while len(events) < most:
        heights = [np.nan_to_num(error).max() for error in errors]
        number = int(np.argmax(heights))
        if heights[number] <= fence:
            break
        error = errors[number]
        row = int(np.nanargmax(error))
        reach = maximum_filter1d(error > fence, 2 * settings.window_samples + 1)
        stretch = np.cumsum(~reach)
        blanked = reach & (stretch == stretch[row])
        left = sum(int(np.isfinite(e).sum()) for e in errors) - np.isfinite(error[blanked]).sum()
        if 2 * left < len(known):
            break
        error[blanked] = np.nan
        events.append((scored[number].name, float(scored[number].times[row])))
    parts = [replace(p, statistics={"error": e}) for p, e in zip(scored, errors, strict=True)]
    return parts, events
