"""Sets the intervals and alarm levels on held-out cases, and measures the result on others."""

import math

import numpy as np

from rigwatch.detect.bundle import Bundle
from rigwatch.detect.manifest import Calibration
from rigwatch.detect.mooring.diagnosis import COEFFICIENTS, Diagnosis, Settings, class_of, diagnose
from rigwatch.detect.registry import make_detector
from rigwatch.errors import InputError
from rigwatch.samples import Floats
from rigwatch.timetext import DAY_S
from rigwatch_training.budget import RULE_OF_THREE
from rigwatch_training.card import table
from rigwatch_training.job import Job
from rigwatch_training.mooring.tables import Cases
from rigwatch_training.tail import return_level

_COVERAGE = 0.9
_TAIL_QUANTILE, _GAUSSIAN_TAIL = 0.999, 3.29
_FEWEST_HEALTHY_CASES = 10
_LEAST_MISFIT_THRESHOLD = 4.0  # standard deviations
_HIGHEST_FLOOR = 0.8  # the worst class must always alarm
_ALWAYS_SHARE = 0.5
_USEFUL_CORRELATION = 0.9


def diagnose_cases(bundle: Bundle, features: Floats, context: Floats) -> Diagnosis:
    settings = Settings.model_validate(bundle.manifest.preprocessing)
    return diagnose(bundle.graph, settings, features, context)


def calibrated_on(bundle: Bundle, cases: Cases, job: Job) -> Bundle:
    settings = Settings.model_validate(bundle.manifest.preprocessing)
    found = diagnose_cases(bundle, cases.features, cases.context)
    count = len(cases.damage)

    # Split conformal prediction: stretch the intervals until they hold 90% of these cases.
    errors = cases.damage - found.estimate
    stretches = np.sort(np.maximum(-errors / found.below, errors / found.above), axis=0)
    factors = stretches[min(math.ceil(_COVERAGE * (count + 1)), count) - 1]

    # Otherwise the feature with the longest tail would set the threshold for all.
    tails = np.quantile(np.abs(found.residuals), _TAIL_QUANTILE, axis=0)
    spread_factors = np.maximum(tails / _GAUSSIAN_TAIL, 1.0)
    misfits = np.abs(found.residuals / spread_factors).max(axis=1)

    # Every verdict counts as a chance of its own, although neighbouring windows overlap.
    verdicts_per_day = DAY_S * bundle.manifest.rate_hz / settings.hop_samples
    per_day = job.budget.count_per_day(bundle.manifest.rate_hz)
    clearing_verdicts = make_detector(bundle).clear_after_s * verdicts_per_day / DAY_S
    chance = min(per_day / verdicts_per_day, job.budget.time_share / (1 + clearing_verdicts))
    chance /= len(COEFFICIENTS) + 1

    def level(values: Floats) -> float:
        return return_level(np.sort(values)[::-1], chance * len(values))

    healthy = found.estimate[~cases.damage.any(axis=1)]
    floors = [0.0, 0.0]
    if len(healthy) >= _FEWEST_HEALTHY_CASES:
        floors = [min(level(column), _HIGHEST_FLOOR) for column in healthy.T]
    else:
        job.feedback.note("Too few cases are healthy to tell how often noise alone will alarm.")
    for name, floor in zip(COEFFICIENTS, floors, strict=True):
        if floor == _HIGHEST_FLOOR:
            job.feedback.note(
                f"Healthy cases can read as very severe {name}, so expect more false alarms than "
                "the budget. Train on more cases, or with the default preset."
            )
        elif floor > settings.class_level:
            job.feedback.note(
                f"Sensor noise alone puts the estimate of {name} in the class "
                f"'{settings.alarm_class}' too often for the false-alarm budget, so it alarms from "
                f"{floor:.2f} instead of {settings.class_level:g}."
            )
    supported = chance * len(healthy) >= RULE_OF_THREE
    if not supported:
        job.feedback.note(
            f"{count:,} held-out cases are too few to support {per_day:.3g} false "
            "alarm(s) a day, so the alarm levels are extrapolated from the highest of them."
        )
    changes = {
        "interval_factors": tuple(factors.tolist()),
        "spread_factors": spread_factors.tolist(),
        "noise_floors": tuple(floors),
    }
    settings = settings.model_copy(update=changes)
    threshold = max(level(misfits), _LEAST_MISFIT_THRESHOLD)
    alarms = (found.estimate >= settings.alarm_levels).any(axis=1) | (misfits >= threshold)
    alarms = alarms[~cases.damage.any(axis=1)]
    if len(alarms) >= _FEWEST_HEALTHY_CASES and alarms.mean() > _ALWAYS_SHARE:
        raise InputError(
            f"The model is in alarm on {alarms.mean():.0%} of the held-out healthy cases. "
            "Train on more cases, for more epochs, or with the default preset."
        )
    return bundle.changed(
        preprocessing=settings.model_dump(mode="json"),
        thresholds={"misfit": threshold},
        calibration=Calibration(
            method="generalised Pareto tail of held-out cases",
            healthy_s=len(healthy) * settings.window_samples / bundle.manifest.rate_hz,
            false_alarms_per_day=per_day,
            budget_supported=supported,
            time_in_alarm=job.budget.time_share,
            replayed_in_alarm=float(alarms.mean()) if len(alarms) else None,
            replayed_alarms=int(alarms.sum()),
        ),
    )


def correlation(estimate: Floats, truth: Floats) -> float:
    """Pearson's; NaN if either never varies."""
    if not (np.ptp(estimate) and np.ptp(truth)):
        return math.nan
    return float(np.corrcoef(estimate, truth)[0, 1])


def accuracy_section(bundle: Bundle, cases: Cases, job: Job) -> str:
    found = diagnose_cases(bundle, cases.features, cases.context)
    levels = Settings.model_validate(bundle.manifest.preprocessing).alarm_levels
    covered = (found.low <= cases.damage) & (cases.damage <= found.high)
    rows = []
    for index, name in enumerate(COEFFICIENTS):
        estimate, truth = found.estimate[:, index], cases.damage[:, index]
        agreement = correlation(estimate, truth)
        if not np.ptp(truth):
            job.feedback.note(f"{name} never varies in the test cases, so its reading is untested.")
        elif not agreement >= _USEFUL_CORRELATION:
            job.feedback.note(
                f"The estimate of {name} is rough: its correlation with the truth is "
                f"{agreement:.2f} on the test cases. Read it with its interval."
            )
        rows.append(
            [
                name,
                "-" if math.isnan(agreement) else f"{agreement:.3f}",
                f"{np.sqrt(np.mean((estimate - truth) ** 2)):.3f}",
                f"{np.mean(class_of(estimate) == class_of(truth)):.1%}",
                f"{covered[:, index].mean():.1%}",
                f"{levels[index]:.2f}",
            ]
        )
    unexplained = np.mean(found.misfit >= bundle.manifest.thresholds["misfit"])
    header = ["Coefficient", "Correlation", "RMS error", "Right class", "In the 90% interval"]
    return (
        f"On the {len(cases.damage):,} cases kept from both training and calibration, of which "
        f"{unexplained:.1%} came out as unexplained:\n\n{table([*header, 'Alarms from'], rows)}"
    )
