"""The default: one network for every turbine, which learns to undo damage done to its history.

A plain autoencoder learns the faults in uncleaned history along with the rest. Here damage is far
more common than any real fault, so the network takes a real fault for damage, and undoes it too.
"""

import numpy as np
import torch
from torch.nn.functional import binary_cross_entropy_with_logits

from rigwatch.detect.lstm_ae.settings import Settings
from rigwatch.detect.lstm_ae.windows import Coding, median_of_peers, network_input
from rigwatch.samples import Bools, Floats
from rigwatch_training.job import Job
from rigwatch_training.lstm_ae.history import History
from rigwatch_training.lstm_ae.network import Denoiser, Shape, as_tensor

UPDATES = 1500
# Faults are rarer in service than damage is in training, so the odds of one are cut by e² there.
CAUTION = 2.0
_BATCH = 32
_FILTERS, _EMBEDDING = 48, 32
_INNER_STEPS, _LONGEST_STRIDE = 45, 4
_LEARNING_RATE = 0.006
_SHORTEST_SCHEDULE = 20  # leaves room for a warm-up
_DOUBT_WEIGHT = 0.3
_MOST_PEERS = 6
_DAMAGED_SHARE, _DAMAGED_PEER_SHARE, _THINNED_SHARE = 0.6, 0.15, 0.25
_VARIED_LEVEL, _VARIED_SWING = 0.5, 1.5  # for each span of looseness
_LEAST_DAMAGE = 0.03  # of a span; less is no damage


class Examples:
    """Draws damaged windows, each with the features that it had before."""

    def __init__(self, history: History, settings: Settings, seed: int) -> None:
        self._history, self._settings = history, settings
        self._coding = Coding(settings)
        self._places = np.argwhere(history.ordinary)
        self._random = np.random.default_rng(seed)

    def draw(self, count: int) -> tuple[Floats, Floats]:
        fleet_size, random = self._settings.turbine_count, self._random
        windows = self._windows(count, min(fleet_size - 1, _MOST_PEERS))
        windows[:, 0] = self._varied(windows[:, 0])
        own, peers, has_peers = windows[:, 0], None, np.zeros(count, dtype=bool)
        if fleet_size > 1:
            windows[:, 1] = self._damaged(windows[:, 1], _DAMAGED_PEER_SHARE, has_peers)
            thinned = random.random((count, 1)) < _THINNED_SHARE
            silent = thinned & (random.random(windows.shape[:2]) < 0.6)
            silent[:, 0] = False
            windows[silent] = np.nan
            peers = median_of_peers(self._coding.features(windows))[:, 0]
            has_peers = ~np.isnan(peers[:, 0, 0])
        elif self._settings.turbines:
            peers = np.full((*own.shape[:2], self._coding.width), np.nan)
        damaged = self._coding.features(self._damaged(own, _DAMAGED_SHARE, has_peers))
        return network_input(damaged, peers), network_input(self._coding.features(own), None)

    def _windows(self, count: int, peer_count: int) -> Floats:
        """Scaled windows of one complete turbine, followed by some of its peers."""
        ends, own = self._places[self._random.integers(len(self._places), size=count)].T
        order = self._random.random((count, self._settings.turbine_count))
        order[np.arange(count), own] = -1
        turbines = order.argsort(axis=1)[:, : 1 + peer_count]
        return self._coding.scaled(self._history.windows(ends, turbines))

    def _varied(self, clean: Floats) -> Floats:
        """Move and stretch each signal as far as nothing else holds it, so that the network does
        not learn a short history by heart."""
        looseness, shape = self._history.looseness, (len(clean), 1, clean.shape[2])
        offsets = _VARIED_LEVEL * looseness * self._random.standard_normal(shape)
        gains = np.exp(_VARIED_SWING * looseness * self._random.standard_normal(shape))
        means = clean.mean(axis=1, keepdims=True)
        varied: Floats = means + offsets + gains * (clean - means)
        return varied

    def _damaged(self, clean: Floats, share: float, has_peers: Bools) -> Floats:
        """Spoil a stretch of one signal, of two, or of the whole turbine."""
        random, (count, steps, width) = self._random, clean.shape

        def uniform(low: float, high: float, columns: int = 1) -> Floats:
            return random.uniform(low, high, (count, 1, columns))

        elsewhere = self._windows(count, 0)[:, 0]
        kinds = [
            elsewhere,
            elsewhere[..., random.permutation(width)],
            uniform(-0.5, 1.4, width).clip(0, 1) + uniform(-0.3, 0.3, width) ** 3 * 10,
            clean + uniform(-0.7, 0.7, width),
            clean * uniform(0, 2, width),
            clean + uniform(0, 0.4) * random.standard_normal(clean.shape),
        ]
        kind = random.choice(len(kinds), (count, 1, 1), p=[0.35, 0.15, 0.2, 0.1, 0.1, 0.1])
        spoilt_count = random.choice([1, 2, width], (count, 1, 1), p=[0.45, 0.25, 0.3])
        is_whole = spoilt_count >= width
        if width > 2:
            kind[is_whole] = 0
        signals = uniform(0, 1, width).argsort(axis=2) < spoilt_count
        # With no peers, a whole turbine shows that it is wrong only where it begins to be.
        alone = is_whole & ~has_peers[:, None, None]
        start = np.where(alone, uniform(0.2, 1), uniform(-0.7, 1))
        stop = np.maximum(start, 0) + 0.03 + uniform(0, 1.6) ** 2
        place = np.arange(steps)[:, None] / steps
        spoilt = (uniform(0, 1) < share) & signals & (start <= place) & (place < stop)
        return np.where(spoilt & ~np.isnan(clean), np.choose(kind, kinds), clean)


def fit(job: Job, history: History, settings: Settings, updates: int) -> tuple[Denoiser, Floats]:
    """Return the network, and some inputs to check its export on."""
    examples = Examples(history, settings, job.seed)
    sample, clean = examples.draw(_BATCH)
    steps, width = settings.window_samples, clean.shape[2]
    stride = int(np.clip(round(steps / _INNER_STEPS), 2, _LONGEST_STRIDE))
    shape = Shape(((max(_FILTERS, 3 * width), stride),), 1, _EMBEDDING)
    network = Denoiser(steps, sample.shape[2], width, shape)
    optimiser = torch.optim.AdamW(network.parameters(), _LEARNING_RATE, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, _LEARNING_RATE, max(updates, _SHORTEST_SCHEDULE), pct_start=0.1
    )
    for update in range(updates):
        inputs, wanted = map(as_tensor, examples.draw(_BATCH))
        needed = wanted - inputs[..., :width]
        is_damaged = (needed.abs() > _LEAST_DAMAGE).float()
        logit, change = network.parts(inputs)
        loss = (
            (logit.sigmoid() * change - needed).abs().mean()
            + (is_damaged * (change - needed).abs()).mean()
            + _DOUBT_WEIGHT * binary_cross_entropy_with_logits(logit, is_damaged)
        )
        optimiser.zero_grad()
        torch.autograd.backward(loss)
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        job.feedback.progress("Training", update + 1, updates)
    return network, sample
