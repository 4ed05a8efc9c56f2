"""The 1PC and MPC models as published: the leading components, predicted by an LSTM alone."""

import numpy as np
import torch
from sklearn.decomposition import PCA

from rigwatch.detect.bundle import Bundle
from rigwatch.detect.pca_lstm import Criterion, Settings
from rigwatch.samples import Floats
from rigwatch_training.calibration import (
    at_training_maximum,
    calibrated,
    folds,
    score_held_out,
    score_run,
)
from rigwatch_training.data import Run, TrainingData
from rigwatch_training.export import GraphWriter
from rigwatch_training.job import Job, SourceModel, Trained
from rigwatch_training.pca_lstm.network import LOOK_BACK, NextStep, train_epoch
from rigwatch_training.predictor import complete_windows, noise_floor, require_windows

_UNITS = 100
_LEARNING_RATE = 0.001
_BATCH_S = 60
_EPOCHS = 60
_MPC_VARIANCE_SHARE = 0.9
_FOLDS = 3  # one is held out when a budget is stated; this network is too slow to fit for each


def train_published(
    job: Job, data: TrainingData, criterion: Criterion, epochs: int | None
) -> Trained:
    torch.manual_seed(job.seed)
    torch.set_num_threads(1)
    if job.false_alarms_per_day is None and job.time_in_alarm is None:
        bundle, source = _fit(job, data, data.runs, criterion, epochs or _EPOCHS)
        bundle = at_training_maximum(bundle, [score_run(bundle, run) for run in data.runs])
    else:
        kept, held_out = next(folds(data.runs, _FOLDS))
        bundle, source = _fit(job, data, kept, criterion, epochs or _EPOCHS)
        scored = score_held_out(bundle, held_out)
        bundle = calibrated(bundle, scored, job.budget, job.feedback)
    return Trained(bundle, source, data=data)


def _fit(
    job: Job, data: TrainingData, runs: list[Run], criterion: Criterion, epochs: int
) -> tuple[Bundle, SourceModel]:
    recent = complete_windows(runs, LOOK_BACK + 1)
    require_windows(len(recent), LOOK_BACK + 1)
    rows = recent[:, -1]
    mean, spread = rows.mean(axis=0), np.maximum(rows.std(axis=0), noise_floor(runs))
    pca = PCA(svd_solver="full").fit((rows - mean) / spread)
    shares = pca.explained_variance_ratio_
    count = (
        int(np.searchsorted(np.cumsum(shares), _MPC_VARIANCE_SHARE)) + 1
        if job.preset == "mpc"
        else 1
    )
    loadings: Floats = pca.components_[:count].T / spread[:, None]

    network = NextStep(count, _UNITS)
    components = torch.from_numpy((recent - mean) @ loadings).float()
    optimiser = torch.optim.Adam(network.parameters(), _LEARNING_RATE)
    batches = torch.split(components, max(1, round(_BATCH_S * data.rate_hz)))
    for epoch in range(epochs):
        train_epoch(optimiser, batches, lambda b: (network(b[:, :-1]) - b[:, -1]).square().mean())
        job.feedback.progress("Training", epoch + 1, epochs)

    def residual(windows: Floats) -> dict[str, Floats]:
        projected = pca.transform(((windows - mean) / spread).reshape(-1, len(mean)))[:, :count]
        projected = projected.reshape(len(windows), -1, count)
        with torch.no_grad():
            predicted = network(torch.from_numpy(projected[:, :-1]).float()).numpy()
        return {"residual": projected[:, -1] - predicted}

    settings = Settings(
        look_back=LOOK_BACK,
        criterion=criterion,
        loadings=loadings.tolist(),
        variance_shares=(shares[:count] / shares[:count].sum()).tolist(),
    )
    bundle = job.draft(data, _export(mean, loadings, network), settings, ("E", "dE"))
    return bundle, SourceModel({"windows": recent[:: max(1, len(recent) // 200)]}, residual)


def _export(mean: Floats, loadings: Floats, network: NextStep) -> bytes:
    writer = GraphWriter()
    recent = writer.input("windows", ["batch", LOOK_BACK + 1, len(mean)])
    centred = writer.op("Sub", recent, writer.constant(mean))
    components = writer.op("MatMul", centred, writer.constant(loadings))
    predicted = network.export(writer, writer.slice(components, 1, 0, LOOK_BACK))
    actual = writer.op("Gather", components, writer.constant(LOOK_BACK, "int64"), axis=1)
    writer.output("residual", writer.op("Sub", actual, predicted), ["batch", loadings.shape[1]])
    return writer.finish()
