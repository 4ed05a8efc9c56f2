"""Trains drift: the healthy levels, how each channel wanders, and how the channels relate."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pydantic import Field, PositiveFloat

from rigwatch.detect.bundle import Bundle
from rigwatch.detect.collapse import CollapseSettings
from rigwatch.detect.drift import Deviation, GainSettings, LevelSettings, Settings, log_gain
from rigwatch.dsp.running import RunningMean
from rigwatch.errors import InputError
from rigwatch.samples import Floats
from rigwatch.timetext import duration_text
from rigwatch.validation import StrictModel
from rigwatch_training.calibration import calibrated, folds, score_held_out
from rigwatch_training.card import plain
from rigwatch_training.collapse import draft_collapse, fit_estimates, with_tolerances
from rigwatch_training.data import Run
from rigwatch_training.export import GraphWriter
from rigwatch_training.job import Job, SourceModel, Trained
from rigwatch_training.predictor import (
    LinearPredictor,
    choose_look_back,
    complete_windows,
    fit_predictor,
    is_steady,
    noise_floor,
    whitening,
)
from rigwatch_training.selection import moving_channels
from rigwatch_training.wander import Wander, measure_wander

PRESETS = ("default",)

_WINDOWS_AT_ONCE = 2000  # each takes memory by the square of the channels
_FOLDS = 6
_SMOOTHING_S, _FEWEST_SMOOTHING_SAMPLES = 2.0, 10
_GAIN_SMOOTHING_S, _FEWEST_GAIN_SAMPLES = 1.0, 50
_LEAST_GAIN_TOLERANCE, _LONE_GAIN_TOLERANCE = 0.02, 0.15
_FEWEST_SMOOTHINGS = 10
_SHRINKAGE = 3.0
_TICK_FLOORS = 2.0


class Options(StrictModel):
    smoothing_s: PositiveFloat | None = Field(
        None,
        description="How long the readings are averaged. A longer time finds smaller shifts, but "
        "finds them later. Default: 2 s, and at least 10 samples.",
    )
    rezero: bool = Field(
        False,
        description="Take the first seconds of each run as its zero, for sensors that are zeroed "
        "anew for each run.",
    )


@dataclass(frozen=True)
class _Model:
    level: LevelSettings
    level_whitening: Floats
    predictor: LinearPredictor
    estimates: Floats  # from swings; one column of zeros if no swing follows from the others

    @property
    def level_blame(self) -> Floats:
        """Squared, deviation @ this is the distance² that each channel alone would explain."""
        precision = self.level_whitening @ self.level_whitening.T
        matrix: Floats = precision / np.sqrt(np.diag(precision))
        return matrix

    def run(self, deviation: Floats, windows: Floats, swings: Floats) -> dict[str, Floats]:
        agreement, leverage = _gain_evidence(self.predictor, windows)
        return {
            "distance": np.linalg.norm(deviation @ self.level_whitening, axis=1),
            "blame": np.square(deviation @ self.level_blame),
            "agreement": agreement,
            "leverage": leverage,
            "estimates": swings @ self.estimates,
        }

    def export(self) -> bytes:
        width, look_back = len(self.level_whitening), self.predictor.look_back
        writer = GraphWriter()
        op, constant = writer.op, writer.constant
        deviation = writer.input("deviation", ["rows", width])
        white = op("MatMul", deviation, constant(self.level_whitening))
        writer.output("distance", op("Sqrt", writer.sum(op("Mul", white, white), 1)), ["rows"])
        pull = op("MatMul", deviation, constant(self.level_blame))
        writer.output("blame", op("Mul", pull, pull), ["rows", width])

        recent = writer.input("windows", ["batch", look_back + 1, width])
        changes = op(
            "Sub", writer.slice(recent, 1, 1, look_back + 1), writer.slice(recent, 1, 0, look_back)
        )
        by_channel = op("Transpose", changes, perm=[2, 0, 1])
        parts = op("MatMul", by_channel, constant(self.predictor.filter.transpose(1, 0, 2)))
        residual = writer.sum(parts, 0, keep=True)
        energy = op("Div", writer.sum(op("Mul", residual, residual), 2), constant(width))
        roughness = op("Add", energy, constant(1.0))
        agreement = op("Sub", writer.sum(op("Mul", parts, residual), 2), energy)
        leverage = writer.sum(op("Mul", parts, parts), 2)
        for name, tensor in (("agreement", agreement), ("leverage", leverage)):
            writer.output(name, op("Transpose", op("Div", tensor, roughness)), ["batch", width])

        swings = writer.input("swings", ["swing_rows", 2 * width])
        estimates = op("MatMul", swings, constant(self.estimates))
        writer.output("estimates", estimates, ["swing_rows", self.estimates.shape[1]])
        return writer.finish()


def train(job: Job) -> Trained:
    options = job.read_options(Options)
    data = moving_channels(job)
    smoothing = max(_FEWEST_SMOOTHING_SAMPLES, round(_SMOOTHING_S * data.rate_hz))
    if options.smoothing_s is not None:
        smoothing = max(1, round(options.smoothing_s * data.rate_hz))
    longest = max(len(run.complete_rows) for run in data.runs)
    if longest < _FEWEST_SMOOTHINGS * smoothing:
        raise InputError(
            f"The longest run has {longest} complete samples, and drift needs "
            f"{_FEWEST_SMOOTHINGS * smoothing}. Give longer recordings, or --set smoothing_s lower."
        )
    look_back = choose_look_back(data.runs)
    # From whole runs, even in the folds: wander shows only over a long, unbroken stretch.
    wander = measure_wander(data.runs, smoothing)

    gain_smoothing = max(round(_GAIN_SMOOTHING_S * data.rate_hz), _FEWEST_GAIN_SAMPLES)
    collapse = draft_collapse(data.runs, smoothing)

    def fit(runs: Sequence[Run]) -> _Model:
        return _fit(runs, smoothing, look_back, wander, collapse, options.rezero)

    fold_models = []
    for kept, held_out in folds(data.runs, _FOLDS):
        fold_models.append((fit(kept), held_out))
        job.feedback.progress("Training", len(fold_models), _FOLDS)
    gain = GainSettings(
        smoothing_samples=gain_smoothing,
        look_back=look_back,
        shrinkage=_SHRINKAGE,
        tolerances=_gain_tolerances(fold_models, gain_smoothing),
    )

    if collapse:
        collapse = with_tolerances(collapse, [(m.estimates, h) for m, h in fold_models], smoothing)

    def draft(model: _Model) -> Bundle:
        settings = Settings(level=model.level, gain=gain, collapse=collapse)
        return job.draft(
            data, model.export(), settings, ("level", "gain", *["collapse"] * bool(collapse))
        )

    model = fit(data.runs)
    scored = [part for fold, rows in fold_models for part in score_held_out(draft(fold), rows)]
    bundle = calibrated(draft(model), scored, job.budget, job.feedback)

    recent = complete_windows(data.runs, look_back + 1)
    recent = recent[:: max(1, len(recent) // 200)]
    inputs = {"deviation": recent[:, -1] - model.level.means, "windows": recent}
    inputs["swings"] = np.hstack([inputs["deviation"], recent[:, 0] - model.level.means])
    wanderers = [name for name, pace in zip(data.names, wander.per_sample, strict=True) if pace > 0]
    findings = [
        f"It smooths over {duration_text(smoothing / data.rate_hz)}. Channels that wander when "
        f"healthy, and may go on doing so: {plain(', '.join(wanderers)) or 'none'}.",
        "Channels in which it also notices a loss of movement, by comparing them with the others: "
        f"{plain(', '.join(data.names[c] for c in collapse.columns)) if collapse else 'none'}.",
    ]
    return Trained(bundle, SourceModel(inputs, model.run), findings, data)


def _fit(
    runs: Sequence[Run],
    smoothing: int,
    look_back: int,
    wander: Wander,
    collapse: CollapseSettings | None,
    rezero: bool,
) -> _Model:
    level = LevelSettings(
        smoothing_samples=smoothing,
        means=np.concatenate([run.complete_rows for run in runs]).mean(axis=0).tolist(),
        wander_per_sample=wander.per_sample.tolist(),
        rezero=rezero,
    )
    deviations = np.concatenate(
        [Deviation(level).of(run.complete_rows)[2 * smoothing :] for run in runs]
    )
    covariance = deviations.T @ deviations / len(deviations)
    # Correlations seen in few independent stretches are mostly chance, so shrink them.
    doubt = min(1.0, len(covariance) * 2 * smoothing / len(deviations))
    covariance = (1 - doubt) * covariance + doubt * np.diag(np.diag(covariance))
    # Smoothing takes out the rounding of a lively channel, but not the tick of a steady one.
    rounding = noise_floor(runs) ** 2 * np.where(
        is_steady(runs), _TICK_FLOORS**2, 1 / (3 * smoothing)
    )
    covariance += np.diag(wander.variance + rounding)
    unwatched = np.zeros((2 * len(covariance), 1))
    estimates = fit_estimates(runs, collapse, smoothing) if collapse else unwatched
    return _Model(level, whitening(covariance), fit_predictor(runs, look_back), estimates)


def _gain_evidence(predictor: LinearPredictor, recent: Floats) -> tuple[Floats, Floats]:
    """Per window and channel: how far its part in the residual points along the residual, beyond
    what noise explains, and how large that part is. Rough moments count for less."""
    parts = np.diff(recent, axis=1).transpose(2, 0, 1) @ predictor.filter.transpose(1, 0, 2)
    residual = parts.sum(axis=0)
    energy = np.square(residual).mean(axis=1)
    agreement = ((parts * residual).sum(axis=2) - energy) / (1 + energy)
    return agreement.T, (np.square(parts).sum(axis=2) / (1 + energy)).T


def _gain_tolerances(
    fold_models: Sequence[tuple[_Model, Sequence[tuple[Run, slice]]]], smoothing: int
) -> list[float]:
    """How far each channel's gain strays on data that the model has not seen.

    On its own training data every channel looks tight, and the loosest would set one threshold.
    """
    strays, noises = [], []
    for model, held_out in fold_models:
        for run, rows in held_out:
            recent = complete_windows([run.rows(0, rows.stop)], model.predictor.look_back + 1)
            some = np.array_split(recent, 1 + len(recent) // _WINDOWS_AT_ONCE)
            evidence = np.vstack([np.hstack(_gain_evidence(model.predictor, own)) for own in some])
            smooth = RunningMean(smoothing, evidence.shape[1]).after(evidence)
            first = max(len(smooth) - (rows.stop - rows.start), 0)
            agreement, leverage = np.hsplit(smooth[max(first, smoothing) :], 2)
            strays.append(np.abs(log_gain(agreement, leverage, _SHRINKAGE)))
            noises.append(evidence[first:])
    agreement, leverage = np.hsplit(np.concatenate(noises), 2)
    # A short recording may happen to stray less than its noise alone soon will.
    by_noise = (
        3 * agreement.std(axis=0) / np.sqrt(2 * smoothing) / (leverage.mean(axis=0) + _SHRINKAGE)
    )
    # With no leverage from other channels, gain is only the size of a channel's own noise.
    by_isolation = _LONE_GAIN_TOLERANCE / np.maximum(leverage.mean(axis=0), 1.0)
    floor = np.maximum(by_noise, by_isolation).clip(min=_LEAST_GAIN_TOLERANCE)
    tolerances: list[float] = np.maximum(
        np.quantile(np.vstack([*strays, floor]), 0.99, axis=0), floor
    ).tolist()
    return tolerances
