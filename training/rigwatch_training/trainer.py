"""Trains any kind of detector, and recalibrates a trained one."""

import sys
from dataclasses import dataclass, replace
from importlib import import_module
from types import ModuleType

from rigwatch.detect.bundle import Bundle
from rigwatch.detect.registry import module_name
from rigwatch.errors import InputError, suggest
from rigwatch.pipeline.settings import DetectorSettings
from rigwatch.validation import validated
from rigwatch_training._networks import LacksTorch
from rigwatch_training._recipe import recipe_of
from rigwatch_training.budget import Budget
from rigwatch_training.calibration import calibrated, score_data
from rigwatch_training.card import model_card
from rigwatch_training.channel_kinds import kind_notes
from rigwatch_training.data import Sources, TrainingData
from rigwatch_training.headroom import with_headroom
from rigwatch_training.job import Feedback, Job, SourceModel, Trained
from rigwatch_training.operating import OperatingData
from rigwatch_training.self_check import Segments, self_checked, with_time_in_alarm
from rigwatch_training.sensitivity import smallest_faults


@dataclass(frozen=True)
class Result:
    bundle: Bundle
    card: str  # Markdown
    source: SourceModel | None = None


def training_module(kind: str) -> ModuleType:
    try:
        return import_module(f"rigwatch_training.{module_name(kind)}")
    except ModuleNotFoundError as error:
        if error.name == "torch":
            raise LacksTorch(f"Training {kind}") from None
        raise


def train(job: Job) -> Result:
    """Train a bundle. The same job gives the same bundle on the same machine."""
    module = training_module(job.kind)
    from rigwatch_training.fleet import assets_to_split, train_fleet

    if job.preset not in module.PRESETS:
        raise InputError(
            f"{job.kind} has no preset '{job.preset}'. {suggest(job.preset, module.PRESETS)}"
        )
    if job.persistence is not None:
        validated(DetectorSettings, {"persistence": job.persistence}, "--persistence")
    for name in job.sources.expanded([*job.sources.kinds]) if job.sources.kinds else ():
        job.sources.first.index(name)
    assets = assets_to_split(job)
    plan = getattr(module, "plan_fleet", None)
    trained = train_fleet(job, assets, _train_one, plan) if assets else _train_one(job)
    bundle = trained.bundle.changed(
        training_data=job.sources.fingerprints(), recipe=recipe_of(job.sources, job.options)
    )
    if assets:
        bundle = with_time_in_alarm(bundle, _segments(bundle, replace(job.sources, gate=None)))
    if note := job.sources.exclusion_note():
        job.feedback.note(note)
    card = model_card(bundle.manifest, trained.findings, job.feedback.notes)
    return Result(bundle, card, trained.source)


def _train_one(job: Job) -> Trained:
    from rigwatch_training.export import check_export

    if torch := sys.modules.get("torch"):
        torch.manual_seed(job.seed)
        # These networks are too small to gain from threads, and one keeps sums in a fixed order.
        torch.set_num_threads(1)
    module = training_module(job.kind)
    trained: Trained = module.train(job)
    check_export(trained.bundle.graph, trained.source)
    bundle = trained.bundle.changed(
        persistence=job.persistence or trained.bundle.manifest.persistence
    )
    if job.kind != "mooring":  # which trains on cases, and checks itself on those
        bundle = self_checked(bundle, _segments(bundle, job.sources), trained.fault_score)
    for note in (*job.sources.notes, *kind_notes(bundle.manifest.channels)):
        job.feedback.note(note)
    findings = list(trained.findings)
    if trained.data and job.measures_sensitivity:
        findings.append(smallest_faults(bundle, trained.data, job.feedback))
    return replace(trained, bundle=bundle, findings=findings)


def _segments(bundle: Bundle, sources: Sources) -> Segments:
    """The data as the bundle reads it, in the periods that it learnt from."""
    manifest = bundle.manifest
    if sources.rate_hz is None and manifest.decimation > 1:
        sources = replace(sources, rate_hz=manifest.rate_hz)
    if sources.gate and not manifest.gate:
        return OperatingData(Job(manifest.kind, sources), manifest.channels).segments
    return TrainingData(sources, manifest.channels, allow_empty=True).segments


def recalibrate(
    bundle: Bundle,
    sources: Sources,
    false_alarms_per_day: float | None,
    feedback: Feedback,
    time_in_alarm: float | None = None,
) -> Result:
    """Reset a bundle's thresholds from new healthy data. Its graph stays as it is."""
    manifest = bundle.manifest
    sources = replace(sources, gate=sources.gate or manifest.gate, rate_hz=manifest.rate_hz)
    data = TrainingData(sources, manifest.channels, allow_empty=bool(manifest.members))
    files = sources.fingerprints()
    for file in files:
        if file in manifest.training_data:
            feedback.note(
                f"The model was trained on {file.name}, so thresholds that are set from it may be "
                "too low. Calibrate on other recordings."
            )
    budget = Budget(
        false_alarms_per_day or manifest.calibration.false_alarms_per_day,
        time_in_alarm or manifest.calibration.time_in_alarm,
    )
    scored = score_data(bundle, data)
    bundle = with_headroom(calibrated(bundle, scored, budget, feedback), scored)
    bundle = self_checked(bundle, data.segments).changed(calibration_data=files)
    for note in filter(None, (*sources.notes, sources.exclusion_note())):
        feedback.note(note)
    findings = [smallest_faults(bundle, data, feedback)]
    return Result(bundle, model_card(bundle.manifest, [f for f in findings if f], feedback.notes))
