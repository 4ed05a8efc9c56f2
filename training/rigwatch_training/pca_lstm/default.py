"""The default model: a linear predictor on every component, and an LSTM where that does better.

Beside it stand the slower time scales, in the same graph and the same false-alarm budget.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import TYPE_CHECKING

import numpy as np

from rigwatch.detect.bundle import Bundle
from rigwatch.detect.pca_lstm import Criterion, RunningScale, Settings
from rigwatch.errors import InputError
from rigwatch.samples import Floats
from rigwatch_training._networks import TORCH_ADVICE, has_torch, require_torch
from rigwatch_training.calibration import Scored, calibrated, folds, score_held_out, score_run
from rigwatch_training.data import Run, TrainingData
from rigwatch_training.export import GraphWriter
from rigwatch_training.job import Feedback, Job, SourceModel, Trained
from rigwatch_training.pca_lstm._contest import contest
from rigwatch_training.pca_lstm.slow import (
    SlowModel,
    choose_look_backs,
    supported_by,
    time_scales_finding,
)
from rigwatch_training.predictor import (
    LinearPredictor,
    choose_look_back,
    complete_windows,
    fit_predictor,
    require_windows,
)

if TYPE_CHECKING:
    from rigwatch_training.pca_lstm._correction import Correction

_EPOCHS = 12
_FOLDS = 3
_BRIDGED_SAMPLES = 3


@dataclass(frozen=True)
class _Model:
    linear: LinearPredictor
    slow: SlowModel | None
    correction: "Correction | None" = None

    def run(self, windows: Floats, means: Floats | None = None) -> dict[str, Floats]:
        residual = self.linear.residual(windows)
        if self.correction:
            residual -= self.correction.predicted(windows)
        slow = {"errors": self.slow.run(means)} if self.slow and means is not None else {}
        return {"residual": residual, **slow}

    def export(self) -> bytes:
        look_back, width = self.linear.look_back, len(self.linear.whitening)
        writer = GraphWriter()
        recent = writer.input("windows", ["batch", look_back + 1, width])
        changes = writer.op(
            "Sub", writer.slice(recent, 1, 1, look_back + 1), writer.slice(recent, 1, 0, look_back)
        )
        linear = writer.constant(self.linear.filter.reshape(-1, width))
        residual = writer.op("MatMul", writer.op("Flatten", changes), linear)
        if self.correction:
            residual = writer.op(
                "Sub", residual, self.correction.export(writer, changes, look_back)
            )
        writer.output("residual", residual, ["batch", width])
        if self.slow:
            self.slow.export(writer)
        return writer.finish()


def train_default(
    job: Job,
    data: TrainingData,
    criterion: Criterion,
    epochs: int | None,
    slow_scales: bool = True,
    lstm: bool | None = None,
) -> Trained:
    """Unless `lstm` says, the LSTM is kept if it catches more, or sooner, in held-out data."""
    if lstm:
        require_torch("The LSTM")
    look_back = choose_look_back(data.runs)
    examples = {"windows": _some_windows(data.runs, look_back + 1)}
    slow_look_backs = choose_look_backs(data.runs, data.rate_hz, _FOLDS) if slow_scales else []
    passes, finished = epochs or _EPOCHS, count(1)

    def fit(runs: Sequence[Run]) -> _Model:
        slow = SlowModel.fit(runs, slow_look_backs) if slow_look_backs else None
        return _Model(fit_predictor(runs, look_back), slow)

    def corrected(model: _Model, runs: Sequence[Run], *, is_trial: bool = False) -> _Model:
        from rigwatch_training.pca_lstm._correction import fit_correction

        def tick() -> None:
            job.feedback.progress("Training", next(finished), (_FOLDS + 1) * passes)

        found = fit_correction(runs, model.linear, passes, job.seed, tick, is_trial=is_trial)
        return replace(model, correction=found)

    def draft(
        model: _Model, held_out: Sequence[Scored] = (), bridge_tolerance: float = 1.0
    ) -> Bundle:
        slow = model.slow.settings(data.rate_hz) if model.slow else None
        if slow and held_out:
            slow = supported_by(held_out, slow)
        slow_samples = max(400, 2 * data.rate_hz)
        scale = RunningScale(
            slow_samples=slow_samples,
            guard_samples=round(slow_samples / 4),
            floor=0.7,
            fast_samples=10,
            fast_limit=5.0,
            settle_samples=30,
        )
        settings = Settings(
            look_back=look_back,
            criterion=criterion,
            loadings=model.linear.whitening.tolist(),
            scale=scale,
            bridged_samples=min(_BRIDGED_SAMPLES, look_back // 2),
            bridge_tolerance=bridge_tolerance,
            slow=slow,
        )
        time_scales = slow.time_scales if slow else []
        statistics = ["E", "dE", *(name for scale in time_scales for name in scale.statistics)]
        return job.draft(data, model.export(), settings, statistics)

    parts = list(folds(data.runs, _FOLDS))
    training = [*(kept for kept, _ in parts), data.runs]
    models = [fit(runs) for runs in training]
    finding = "As asked, it has the LSTM." if lstm else "It is the linear predictor alone."
    if lstm is None and job.preset != "linear" and not has_torch():
        job.feedback.note(
            "The optional neural network (LSTM) of pca-lstm was not tried, which seldom matters. "
            f"{TORCH_ADVICE}"
        )
    elif lstm is None and job.preset != "linear":
        rival = corrected(models[0], training[0], is_trial=True)
        lstm, finding = _outcome(job, draft, models[0], rival, parts[0][1])
        models[0] = rival if lstm else models[0]
        if not lstm:
            job.feedback.progress("Training", 1, 1)
    if lstm:
        pairs = zip(models, training, strict=True)
        models = [model if model.correction else corrected(model, runs) for model, runs in pairs]
    *others, model = models
    held_out = [
        scored
        for other, (_, rows) in zip(others, parts, strict=True)
        for scored in score_held_out(draft(other), rows)
    ]
    bundle = draft(model, held_out, _bridge_tolerance(draft(model), data.runs, look_back))
    bundle = calibrated(bundle, held_out, job.budget, job.feedback)
    if model.slow:
        examples["means"] = model.slow.examples(data.runs, len(examples["windows"]))
    findings = [
        f"It predicts each sample from the last {look_back}. {finding}",
        time_scales_finding(bundle) if slow_scales else "As asked, it sees only jumps.",
    ]
    return Trained(
        bundle,
        SourceModel(examples, model.run),
        findings,
        data,
    )


def _some_windows(runs: Sequence[Run], length: int) -> Floats:
    recent = complete_windows(runs, length)
    require_windows(len(recent), length)
    return recent[:: max(1, len(recent) // 200)].copy()


def _outcome(
    job: Job,
    draft: Callable[..., Bundle],
    plain: _Model,
    rival: _Model,
    held_out: Sequence[tuple[Run, slice]],
) -> tuple[bool, str]:
    """Whether to keep the LSTM, and why."""
    if rival.correction is None:
        return False, "An LSTM predicted held-out data hardly better, and is left out."
    scored = [score_held_out(draft(model), held_out) for model in (plain, rival)]
    try:
        bundles = [
            calibrated(draft(model, scored[0]), own, job.budget, Feedback())
            for model, own in zip((plain, rival), scored, strict=True)
        ]
    except InputError:
        return False, "There is too little data to tell if an LSTM would help, so it is left out."
    found = contest(
        bundles[0], bundles[1], [run.rows(rows.start, rows.stop) for run, rows in held_out]
    )
    return found.network_wins, (
        f"Of {found.cases} small faults that were added to held-out data, it caught "
        f"{found.plain_caught} without an LSTM, and {found.network_caught} with one"
        f"{', and sooner' * found.is_sooner}. So the LSTM is "
        f"{'in use' if found.network_wins else 'left out'}."
    )


def _bridge_tolerance(bundle: Bundle, runs: Sequence[Run], look_back: int) -> float:
    """How much higher E peaks after the longest bridged hole than it does without one."""
    spacing = max(100, 3 * look_back)
    whole, holed = [], []
    for run in runs:
        run = run.rows(0, 200 * spacing // len(runs) + 2 * spacing)
        phase = np.arange(len(run.times)) % spacing - (spacing - 2 * look_back)
        values = np.where(
            ((phase >= 0) & (phase < min(_BRIDGED_SAMPLES, look_back // 2)))[:, None],
            np.nan,
            run.values,
        )
        whole.append(score_run(bundle, run).statistics["E"][phase >= 0])
        holed.append(
            score_run(bundle, Run(run.name, run.times, values)).statistics["E"][phase >= 0]
        )
    with_holes, without = np.concatenate(holed), np.concatenate(whole)
    if np.isnan(with_holes).all():
        return 1.0
    return max(1.0, float(np.nanquantile(with_holes, 0.995) / np.nanquantile(without, 0.995)))
