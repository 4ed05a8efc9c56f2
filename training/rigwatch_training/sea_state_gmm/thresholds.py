"""Calibrates the thresholds on intervals that the mixtures were fitted without."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from rigwatch.detect.bundle import Bundle
from rigwatch.detect.graph import Graph
from rigwatch.detect.sea_state_gmm.judge import judge
from rigwatch.samples import Floats, Ints
from rigwatch_training.calibration import Scored, calibrated
from rigwatch_training.job import Feedback, Job
from rigwatch_training.sea_state_gmm.fitting import Fitter, Slot
from rigwatch_training.sea_state_gmm.graph import Model, Tables
from rigwatch_training.sea_state_gmm.healthy import Healthy

STATISTICS = ("distance", "mismatch")
_FOLDS, _BLOCKS_IN_FOLD = 6, 5


def with_calibrated_thresholds(
    job: Job, draft: Bundle, fitter: Fitter, slots: Sequence[Slot], models: Sequence[Model]
) -> Bundle:
    healthy, settings = fitter.healthy, fitter.settings
    unconditional, conditional = _held_out(job, fitter, slots, models)
    if len(models) == 1:
        return _calibrated(job, draft, healthy, unconditional, job.feedback)
    bundle = _calibrated(job, draft, healthy, conditional, job.feedback)
    fallback = _calibrated(job, draft, healthy, unconditional, Feedback())
    factors = {
        name: bundle.manifest.thresholds[name] / fallback.manifest.thresholds[name]
        for name in STATISTICS
    }
    settings = settings.model_copy(update={"fallback_factors": factors})
    return bundle.changed(preprocessing=settings.model_dump(mode="json"))


def _held_out(
    job: Job, fitter: Fitter, slots: Sequence[Slot], models: Sequence[Model]
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Each interval's statistics without its context, and with it."""
    healthy, settings = fitter.healthy, fitter.settings
    count = len(healthy.features)
    unconditional: dict[str, Floats] = defaultdict(lambda: np.full(count, np.nan))
    conditional: dict[str, Floats] = defaultdict(lambda: np.full(count, np.nan))
    # Long blocks, since the next hours resemble these. They are dealt in turn, so that each fold
    # is fitted on every season.
    rank: Ints = np.cumsum(healthy.usable) - healthy.usable
    folds = rank * _FOLDS * _BLOCKS_IN_FOLD // healthy.usable.sum() % _FOLDS
    for fold in range(_FOLDS):
        held_out = healthy.usable & (folds == fold)
        kept = ~held_out
        refitted = [
            # A class that lies wholly in one fold can only be judged by its own model.
            fitter.refit(slot, model, kept) if (slot.rows & kept).sum() > 2 else model
            for slot, model in zip(slots, models, strict=True)
        ]
        graph = Graph(Tables(refitted, np.array(settings.scales)).export())
        features = healthy.features[held_out]
        blind = judge(graph, settings, healthy.context, np.where(healthy.context, np.nan, features))
        found = judge(graph, settings, healthy.context, features)
        for name in STATISTICS:
            unconditional[name][held_out] = blind.statistics[name]
            conditional[name][held_out] = np.where(
                found.unconditional, np.nan, found.statistics[name]
            )
        job.feedback.progress("Calibrating", fold + 1, _FOLDS)
    return unconditional, conditional


def _calibrated(
    job: Job, draft: Bundle, healthy: Healthy, statistics: dict[str, Floats], feedback: Feedback
) -> Bundle:
    runs = np.split(np.arange(len(healthy.runs)), np.flatnonzero(np.diff(healthy.runs)) + 1)
    scored = [
        Scored(
            healthy.run_names[healthy.runs[rows[0]]],
            healthy.times[rows],
            {name: series[rows] for name, series in statistics.items()},
            healthy.interval.hop_samples,
        )
        for rows in runs
    ]
    return calibrated(draft, scored, job.budget, feedback)
