"""The default model's LSTM, which predicts what the linear predictor leaves. It needs torch."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from rigwatch.samples import Floats
from rigwatch_training.data import Run
from rigwatch_training.export import GraphWriter
from rigwatch_training.pca_lstm.network import LOOK_BACK, NextStep, train_epoch
from rigwatch_training.predictor import LinearPredictor, complete_windows, noise_floor, whitening

_UNITS = 24
_LEARNING_RATE = 0.004
_BATCH = 256
_MOST_WINDOWS_AN_EPOCH = 40_000
# A trial ends if the loss has fallen by less than this share after so many epochs and batches.
# Asking for less, or later, doubles the time of most trainings for a network that is left out.
_PROMISING_GAIN, _PROMISING_EPOCHS, _PROMISING_BATCHES = 0.02, 2, 100


@dataclass(frozen=True)
class Correction:
    to_components: Floats  # whitened PCA of the changes, the network's input
    network: NextStep

    def inputs(self, recent: Floats) -> torch.Tensor:
        past = np.diff(recent[:, -LOOK_BACK - 1 : -1], axis=1)
        return torch.from_numpy(past @ self.to_components).float()

    def predicted(self, recent: Floats) -> Floats:
        with torch.no_grad():
            return np.asarray(self.network(self.inputs(recent)).numpy(), np.float64)

    def export(self, writer: GraphWriter, changes: str, look_back: int) -> str:
        first, stop = max(look_back - LOOK_BACK, 0), look_back - 1
        past = writer.slice(changes, 1, first, stop)
        components = writer.op("MatMul", past, writer.constant(self.to_components))
        # Keeps garbage readings within single precision; the gates saturate long before.
        bounded = writer.op("Clip", components, writer.constant(-1e6), writer.constant(1e6))
        return self.network.export(writer, bounded, stop - first)


def fit_correction(
    runs: Sequence[Run],
    linear: LinearPredictor,
    epochs: int,
    seed: int,
    tick: Callable[[], None],
    *,
    is_trial: bool = False,
) -> Correction | None:
    """Return the network of the best epoch. A trial gives none if that gains too little."""
    torch.manual_seed(seed)
    torch.set_num_threads(1)  # it is too small to gain from more, and sums keep a fixed order
    recent = complete_windows(runs, linear.look_back + 1)
    changes = recent[:, -1] - recent[:, -2]
    to_components = whitening(changes.T @ changes / len(changes) + np.diag(noise_floor(runs) ** 2))
    network = NextStep(len(to_components), _UNITS)
    for parameter in network.head.parameters():  # so that it starts as no correction at all
        torch.nn.init.zeros_(parameter)
    past = Correction(to_components, network).inputs(recent)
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
        promising_loss = (1 - _PROMISING_GAIN) * float(loss_of(validation))
    trial_epochs = max(_PROMISING_EPOCHS, _PROMISING_BATCHES * _BATCH // max(len(training), 1))
    best, best_loss = network, np.inf
    for epoch in range(1, epochs + 1):
        shuffled = training[torch.randperm(len(training))[:_MOST_WINDOWS_AN_EPOCH]]
        train_epoch(optimiser, torch.split(shuffled, _BATCH), loss_of)
        schedule.step()
        with torch.no_grad():
            loss = float(loss_of(validation))
        if loss < best_loss:
            best, best_loss = copy.deepcopy(network), loss
        if is_trial and epoch >= min(trial_epochs, epochs) and best_loss > promising_loss:
            return None
        tick()
    return Correction(to_components, best)
