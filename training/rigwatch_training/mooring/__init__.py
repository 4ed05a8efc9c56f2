"""Trains mooring on simulated cases of known damage.

docs/reference/detectors/mooring.md gives the method.
"""

from functools import partial

import numpy as np
import torch

import rigwatch
from rigwatch.detect.bundle import Bundle
from rigwatch.detect.manifest import Calibration, Manifest
from rigwatch.detect.mooring.diagnosis import Encoding, Scaling, Settings
from rigwatch.detect.mooring.features import FEATURES, on_log_scale
from rigwatch.samples import Floats
from rigwatch_training.card import table
from rigwatch_training.job import Job, SourceModel, Trained
from rigwatch_training.mooring.assessment import accuracy_section, calibrated_on
from rigwatch_training.mooring.fitting import Fitter, Tensors, Trial
from rigwatch_training.mooring.networks import run_networks, write_graph
from rigwatch_training.mooring.options import Options
from rigwatch_training.mooring.tables import Cases, read_cases, used_features

__all__ = ["PRESETS", "Options", "train"]

PRESETS = ("default", "paper", "paper-literal")

_SPLIT = (0.7, 0.9)  # training, then validation, then test
_HOPS_PER_WINDOW = 5
_SMALLEST_SCALE = 1e-4
_EXPORT_CHECK_CASES = 32


def train(job: Job) -> Trained:
    options = job.read_options(Options)
    training, validation, test = split(read_cases(job, options), job.seed)
    encoding, fitter = prepare(training, validation, job)
    forward = fitter.forward()
    inverse = fitter.inverse(forward)
    fitter.widen(forward, inverse)

    sampling = training.sampling
    settings = Settings(
        window_samples=sampling.window_samples,
        hop_samples=sampling.window_samples // _HOPS_PER_WINDOW,
        split_hz=options.split_hz,
        encoding=encoding,
        lines=[] if job.preset == "paper-literal" else training.lines,
        alarm_class=options.alarm_class,
    )
    manifest = Manifest(
        rigwatch_version=rigwatch.__version__,
        kind=job.kind,
        preset=job.preset,
        seed=job.seed,
        channels=training.channels(),
        rate_hz=sampling.rate_hz,
        decimation=sampling.decimation,
        gate=job.sources.gate,
        preprocessing=settings.model_dump(mode="json"),
        thresholds={"misfit": 1.0},
        calibration=Calibration(method="not calibrated"),
    )
    draft = Bundle(manifest, write_graph(forward, inverse, len(encoding.features)))
    bundle = calibrated_on(draft, validation, job)
    examples = training.only(np.arange(_EXPORT_CHECK_CASES))
    source = SourceModel(
        encoding.inputs(examples.features, examples.context),
        partial(run_networks, forward, inverse),
    )
    summary = (
        f"Trained on {len(training.causes):,} cases, with {len(encoding.features)} features of "
        f"{sampling.window_samples / sampling.rate_hz:g} s of motion. The forward network has "
        f"layers of {_widths(forward.layout)} units, and the inverse one {_widths(inverse.layout)}."
    )
    findings = [summary, accuracy_section(bundle, test, job), *_search_section(fitter.trials)]
    return Trained(bundle, source, findings)


def split(cases: Cases, seed: int) -> list[Cases]:
    order = np.random.default_rng(seed).permutation(len(cases.causes))
    return [cases.only(rows) for rows in np.split(order, [round(x * len(order)) for x in _SPLIT])]


def prepare(training: Cases, validation: Cases, job: Job) -> tuple[Encoding, Fitter]:
    options, published = job.read_options(Options), job.preset != "default"
    literal = job.preset == "paper-literal"
    names = used_features(options)
    features = training.features if published else on_log_scale(training.features)
    encoding = Encoding(
        features=names,
        log_scale=not published,
        feature_scaling=_scaling(features[:, [FEATURES.index(n) for n in names]], literal),
        context_scaling=_scaling(training.context, literal),
    )

    def tensors(cases: Cases) -> Tensors:
        inputs = encoding.inputs(cases.features, cases.context)
        # The published networks know the two coefficients alone, not which way an anchor went.
        arrays = cases.damage if literal else cases.causes, inputs["context"], inputs["features"]
        return Tensors(*(torch.tensor(array, dtype=torch.float32) for array in arrays))

    return encoding, Fitter(
        tensors(training),
        tensors(validation),
        published,
        options,
        job.feedback,
        published and not literal,
    )


def _scaling(values: Floats, to_unit_range: bool) -> Scaling:
    offsets, scales = values.mean(axis=0), values.std(axis=0)
    if to_unit_range:
        offsets, scales = values.min(axis=0), np.ptp(values, axis=0)
    # What never varied in training gets a scale of 1, so that a slight change stays slight.
    return Scaling(
        offsets=offsets.tolist(), scales=np.where(scales < _SMALLEST_SCALE, 1.0, scales).tolist()
    )


def _widths(layout: tuple[int, ...]) -> str:
    return ", ".join(map(str, layout))


def _search_section(trials: list[Trial]) -> list[str]:
    rows = [[t.network, _widths(t.layout), f"{t.loss:.4g}", "chosen" * t.chosen] for t in trials]
    header = ["Network", "Layout", "Validation loss after a short trial", ""]
    return [table(header, rows)] if rows else []
