"""The default model: a linear predictor on every component, and an LSTM for what it leaves.

Beside it stand the slower time scales, in the same graph and the same false-alarm budget.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
import torch

from rigwatch.detect.bundle import Bundle
from rigwatch.detect.pca_lstm import Criterion, RunningScale, Settings
from rigwatch.samples import Floats
from rigwatch_training.calibration import Scored, calibrated, cross_fit, score_run
from rigwatch_training.data import Run, TrainingData
from rigwatch_training.export import GraphWriter
from rigwatch_training.job import Job, SourceModel, Trained
from rigwatch_training.pca_lstm.network import LOOK_BACK, NextStep, train_epoch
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
    noise_floor,
    require_windows,
    whitening,
)

_UNITS = 24
_LEARNING_RATE = 0.004
_BATCH = 256
_EPOCHS = 12
_MOST_WINDOWS_AN_EPOCH = 40_000
_FOLDS = 3
_BRIDGED_SAMPLES = 3


@dataclass(frozen=True)
class _Model:
    linear: LinearPredictor
    to_components: Floats  # whitened PCA of the changes, the network's input
    network: NextStep | None
    slow: SlowModel | None = None

    def network_input(self, recent: Floats) -> torch.Tensor:
        past = np.diff(recent[:, -LOOK_BACK - 1 : -1], axis=1)
        return torch.from_numpy(past @ self.to_components).float()

    def run(self, windows: Floats, means: Floats | None = None) -> dict[str, Floats]:
        residual = self.linear.residual(windows)
        if self.network:
            with torch.no_grad():
                residual -= self.network(self.network_input(windows)).numpy()
        slow = {"errors": self.slow.run(means)} if self.slow and means is not None else {}
        return {"residual": residual, **slow}

    def export(self) -> bytes:
        look_back, width = self.linear.look_back, len(self.to_components)
        writer = GraphWriter()
        recent = writer.input("windows", ["batch", look_back + 1, width])
        changes = writer.op(
            "Sub", writer.slice(recent, 1, 1, look_back + 1), writer.slice(recent, 1, 0, look_back)
        )
        linear = writer.constant(self.linear.filter.reshape(-1, width))
        residual = writer.op("MatMul", writer.op("Flatten", changes), linear)
        if self.network:
            first, stop = max(look_back - LOOK_BACK, 0), look_back - 1
            past = writer.slice(changes, 1, first, stop)
            components = writer.op("MatMul", past, writer.constant(self.to_components))
            # Keeps garbage readings within single precision; the gates saturate long before.
            bounded = writer.op("Clip", components, writer.constant(-1e6), writer.constant(1e6))
            residual = writer.op(
                "Sub", residual, self.network.export(writer, bounded, stop - first)
            )
        writer.output("residual", residual, ["batch", width])
        if self.slow:
            self.slow.export(writer)
        return writer.finish()


def train_default(
    job: Job, data: TrainingData, criterion: Criterion, epochs: int | None, slow_scales: bool = True
) -> Trained:
    look_back = choose_look_back(data.runs)
    examples = {"windows": _some_windows(data.runs, look_back + 1)}
    slow_look_backs = choose_look_backs(data.runs, data.rate_hz, _FOLDS) if slow_scales else []
    epochs = 0 if job.preset == "linear" else epochs or _EPOCHS
    finished = count(1)

    def fit(runs: Sequence[Run]) -> _Model:
        def tick() -> None:
            job.feedback.progress("Training", next(finished), (_FOLDS + 1) * epochs)

        slow = SlowModel.fit(runs, slow_look_backs) if slow_look_backs else None
        return replace(_fit(runs, look_back, epochs, tick), slow=slow)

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

    model = fit(data.runs)
    held_out = cross_fit(data.runs, lambda runs: draft(fit(runs)), _FOLDS)
    bundle = draft(model, held_out, _bridge_tolerance(draft(model), data.runs, look_back))
    bundle = calibrated(bundle, held_out, job.budget, job.feedback)
    if model.slow:
        examples["means"] = model.slow.examples(data.runs, len(examples["windows"]))
    findings = [
        f"It predicts each sample from the last {look_back}. {_network_finding(model, epochs)}",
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


def _network_finding(model: _Model, epochs: int) -> str:
    if model.network:
        return "The LSTM improves on the linear predictor in held-out data, and is in use."
    if epochs:
        return "The LSTM did not improve on the linear predictor in held-out data, and is left out."
    return "It is the linear predictor alone."


def _fit(runs: Sequence[Run], look_back: int, epochs: int, tick: Callable[[], None]) -> _Model:
    linear = fit_predictor(runs, look_back)
    recent = complete_windows(runs, look_back + 1)
    changes = recent[:, -1] - recent[:, -2]
    to_components = whitening(changes.T @ changes / len(changes) + np.diag(noise_floor(runs) ** 2))
    if not epochs:
        return _Model(linear, to_components, None)

    network = NextStep(len(to_components), _UNITS)
    # The network starts as no correction at all, and is kept only if it does better.
    for parameter in network.head.parameters():
        torch.nn.init.zeros_(parameter)
    past = _Model(linear, to_components, network).network_input(recent)
    target = torch.from_numpy(linear.residual(recent)).float()
    rows = torch.arange(len(recent))
    validating = rows * 30 // len(rows) % 6 == 5
    training, validation = rows[~validating], rows[validating][:_MOST_WINDOWS_AN_EPOCH]

    def loss_of(batch: torch.Tensor) -> torch.Tensor:
        """A Student-t likelihood, so that a few knocks do not rule."""
        return torch.square(network(past[batch]) - target[batch]).mean(dim=1).log1p().mean()

    optimiser = torch.optim.Adam(network.parameters(), _LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs)
    with torch.no_grad():
        best, best_loss = None, 0.999 * float(loss_of(validation))
    for _ in range(epochs):
        shuffled = training[torch.randperm(len(training))[:_MOST_WINDOWS_AN_EPOCH]]
        train_epoch(optimiser, torch.split(shuffled, _BATCH), loss_of)
        schedule.step()
        with torch.no_grad():
            loss = float(loss_of(validation))
        if loss < best_loss:
            best, best_loss = copy.deepcopy(network), loss
        tick()
    return _Model(linear, to_components, best)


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
