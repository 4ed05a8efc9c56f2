"""Trains any kind of detector, and recalibrates a trained one."""

import sys
from dataclasses import dataclass, replace
from importlib import import_module
from types import ModuleType

from rigwatch.detect.bundle import Bundle
from rigwatch.detect.registry import module_name
from rigwatch.errors import InputError, missing_extra, suggest
from rigwatch.pipeline.settings import DetectorSettings
from rigwatch.validation import validated
from rigwatch_training.calibration import calibrated, score_data
from rigwatch_training.card import model_card
from rigwatch_training.data import Sources, TrainingData
from rigwatch_training.headroom import with_headroom
from rigwatch_training.job import DEFAULT_FALSE_ALARMS_PER_DAY, Feedback, Job, SourceModel
from rigwatch_training.sensitivity import smallest_faults

_TRAINING_PACKAGES = {"torch", "sklearn", "onnx"}


@dataclass(frozen=True)
class Result:
    bundle: Bundle
    card: str  # Markdown
    source: SourceModel | None = None


def training_module(kind: str) -> ModuleType:
    try:
        return import_module(f"rigwatch_training.{module_name(kind)}")
    except ModuleNotFoundError as error:
        if error.name in _TRAINING_PACKAGES:
            raise missing_extra("Training", "train") from None
        raise


def train(job: Job) -> Result:
    """Train a bundle. The same job gives the same bundle on the same machine."""
    module = training_module(job.kind)
    if job.preset not in module.PRESETS:
        raise InputError(
            f"{job.kind} has no preset '{job.preset}'. {suggest(job.preset, module.PRESETS)}"
        )
    if job.persistence is not None:
        validated(DetectorSettings, {"persistence": job.persistence}, "--persistence")
    if torch := sys.modules.get("torch"):
        torch.manual_seed(job.seed)
        # These networks are too small to gain from threads, and one keeps sums in a fixed order.
        torch.set_num_threads(1)
    trained = module.train(job)
    for note in job.sources.notes:
        job.feedback.note(note)

    from rigwatch_training.export import check_export

    check_export(trained.bundle.graph, trained.source)
    bundle = trained.bundle.changed(
        training_data=job.sources.fingerprints(),
        persistence=job.persistence or trained.bundle.manifest.persistence,
    )
    findings = list(trained.findings)
    if trained.data and job.measures_sensitivity:
        findings.append(smallest_faults(bundle, trained.data, job.feedback))
    return Result(bundle, model_card(bundle.manifest, findings, job.feedback.notes), trained.source)


def recalibrate(
    bundle: Bundle, sources: Sources, false_alarms_per_day: float | None, feedback: Feedback
) -> Result:
    """Reset a bundle's thresholds from new healthy data. Its graph stays as it is."""
    manifest = bundle.manifest
    sources = replace(sources, gate=sources.gate or manifest.gate, rate_hz=manifest.rate_hz)
    data = TrainingData(sources, manifest.channels)
    files = sources.fingerprints()
    for file in files:
        if file in manifest.training_data:
            feedback.note(
                f"The model was trained on {file.name}, so it will flatter the thresholds."
            )
    budget = false_alarms_per_day or manifest.calibration.false_alarms_per_day
    scored = score_data(bundle, data)
    bundle = calibrated(bundle, scored, budget or DEFAULT_FALSE_ALARMS_PER_DAY, feedback)
    bundle = with_headroom(bundle, scored).changed(calibration_data=files)
    findings = [smallest_faults(bundle, data, feedback)]
    return Result(bundle, model_card(bundle.manifest, [f for f in findings if f], feedback.notes))
