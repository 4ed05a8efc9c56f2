"""Trains sea-state-gmm: mixtures over the healthy intervals, with their context and without."""

from collections.abc import Sequence

import numpy as np

from rigwatch.detect.manifest import Calibration
from rigwatch.detect.sea_state_gmm.settings import Settings
from rigwatch.errors import InputError
from rigwatch.timetext import duration_text
from rigwatch_training.card import plain, table
from rigwatch_training.job import Job, SourceModel, Trained
from rigwatch_training.sea_state_gmm.fitting import Fitter, Slot, lay_out
from rigwatch_training.sea_state_gmm.graph import Model, Tables
from rigwatch_training.sea_state_gmm.healthy import Healthy, read_healthy
from rigwatch_training.sea_state_gmm.options import PRESETS, Options
from rigwatch_training.sea_state_gmm.thresholds import STATISTICS, with_calibrated_thresholds

__all__ = ["PRESETS", "Options", "train"]


def train(job: Job) -> Trained:
    options, preset = job.read_options(Options), PRESETS[job.preset]
    if options.log_likelihood and job.false_alarms_per_day:
        raise InputError(
            "--false-alarms and --set log_likelihood both set the threshold. Give one."
        )
    limit = None if job.false_alarms_per_day else options.log_likelihood or preset.log_likelihood
    healthy = read_healthy(job, options, preset)
    edges = preset.flux_edges if options.flux_edges is None else options.flux_edges
    settings, slots = lay_out(job, healthy, edges)
    _note_what_is_judged(job, healthy, settings)

    fitter = Fitter(healthy, settings, options, preset, job.seed)
    models = []
    for slot in slots:
        models.append(fitter.choose(slot))
        job.feedback.progress("Fitting mixtures", len(models), len(slots))
    tables = Tables(models, np.array(settings.scales))
    draft = job.draft(healthy.data, tables.export(), settings, STATISTICS)
    if limit is None:
        bundle = with_calibrated_thresholds(job, draft, fitter, slots, models)
    else:
        calibration = Calibration(method=f"log-likelihood below {limit:g}")
        bundle = draft.changed(thresholds={"surprise": -limit}, calibration=calibration)

    points = (np.array(settings.examples) - settings.centres) / settings.scales
    inputs = {"points": points, "models": np.arange(len(points)) % len(models)}
    return Trained(bundle, SourceModel(inputs, tables.run), _findings(healthy, slots, models))


def _note_what_is_judged(job: Job, healthy: Healthy, settings: Settings) -> None:
    names = np.array(healthy.data.names)
    stand_ins = ", ".join(names[settings.stands_in])
    if stand_ins:
        when = (
            "while the context is missing"
            if healthy.context.any()
            else ("as there is no context such as a wave height")
        )
        job.feedback.note(f"The RMS of {stand_ins} stands in for the sea state, {when}.")
    elif not healthy.context.any():
        job.feedback.note(
            "No channel tells the sea state, so the model will miss a fault that looks like a "
            "calmer sea. Add a file of sea states with --context FILE, or a channel such as "
            "chamber pressure."
        )
    still = [c.name for c in healthy.data.describe() if c.role != "context" and c.low == c.high]
    if still:
        job.feedback.note(f"{', '.join(still)}: constant in training, so any change will alarm.")


def _findings(healthy: Healthy, slots: Sequence[Slot], models: Sequence[Model]) -> list[str]:
    data, interval = healthy.data, healthy.interval
    readings = [
        f"{'RMS' if by_rms else 'mean'} {name}"
        for name, by_rms in zip(data.names, healthy.by_rms, strict=True)
    ]
    rows = [
        [
            slot.name,
            ", ".join(readings[column] for column in slot.given) or "nothing",
            f"{healthy.worth(slot.rows):.0f}",
            ", ".join(f"{mixture.family} {len(mixture.weights)}" for mixture in model.members),
        ]
        for slot, model in zip(slots, models, strict=True)
    ]
    return [
        f"Every {duration_text(interval.hop_samples / data.rate_hz)} it judges the last "
        f"{duration_text(interval.samples / data.rate_hz)} by {plain(', '.join(readings))}.",
        table(["Model", "Given", "Intervals", "Family and components, best BIC first"], rows),
    ]
