"""The two steps: fit the forward network, freeze it, and fit the inverse one through it."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from rigwatch.detect.mooring.diagnosis import COEFFICIENTS
from rigwatch.errors import InputError
from rigwatch_training.job import Feedback
from rigwatch_training.mooring.networks import Forward, Inverse, fix_spread
from rigwatch_training.mooring.options import Options

Net = TypeVar("Net", Forward, Inverse)
Layouts = Sequence[tuple[int, ...]]

# Tables 9 and 7 of the paper, by the number of features, and the third layout of a search.
_PUBLISHED_FORWARD = {28: (6, 11, 30, 52, 70), 30: (7, 18, 36, 60, 90, 85), 0: (16, 32, 64)}
_PUBLISHED_INVERSE = {28: (25, 20, 16, 16, 12), 30: (46, 62, 48, 24, 12, 6), 0: (64, 32, 16)}
_PUBLISHED_EPOCHS = (1500, 1000)
_LAYOUTS = ((96, 96, 96), (64, 64, 64, 64), (48, 48))
_EPOCHS, _FEWEST_STEPS, _MOST_STEPS = (50, 80), 2000, 10_000
_LEARNING_RATE = 0.005
_TRIAL_SHARE = 0.1  # of the full training, for each layout in a search
_WIDENING_SHARE = 0.3
_CHECKS = 20  # on the validation cases, in each training
_RECONSTRUCTION_WEIGHT, _INTERVAL_WEIGHT = 0.002, 0.5
_START_SHARE, _KNOWN_WEIGHT, _TINY = 0.1, 100.0, 1e-8
_TAIL = 0.05
_DAMAGE = len(COEFFICIENTS)


class Tensors(NamedTuple):
    causes: Tensor
    context: Tensor
    features: Tensor


@dataclass(frozen=True)
class Trial:
    network: str
    layout: tuple[int, ...]
    loss: float
    chosen: bool


class Fitter:
    def __init__(
        self,
        training: Tensors,
        validation: Tensors,
        published: bool,
        options: Options,
        feedback: Feedback,
        mended: bool = False,
    ) -> None:
        """`mended` is the published method, with the changes that the manual lists."""
        self._training, self._validation = training, validation
        self._published, self._mended = published, mended
        self._options = options
        self._feedback = feedback
        self._batch_size = min(512 if published else 256, len(training.causes))
        self._sizes = training.causes.shape[1], training.features.shape[1]
        self.trials: list[Trial] = []

    def forward(self) -> Forward:
        def loss(network: Forward, batch: Tensors) -> Tensor:
            mean, spread = network.forward(batch.causes, batch.context)
            if self._mended:  # each feature by its own error, so that the noisy ones do not rule
                return ((mean - batch.features).square().mean(dim=0) + _TINY).log().mean()
            if self._published:
                return torch.nn.functional.mse_loss(mean, batch.features)
            return (_surprise((batch.features - mean) / spread) + spread.log()).mean()

        def make(layout: tuple[int, ...]) -> Forward:
            return Forward(*self._sizes, layout, self._published, self._mended)

        network = self._best(
            "forward", make, loss, self._layouts(_PUBLISHED_FORWARD), self._steps(0)
        )
        return network.requires_grad_(False)

    def inverse(self, forward: Forward | None) -> Inverse:
        """Without a forward network this is a plain supervised regressor, for comparison."""
        weights = torch.ones(self._sizes[1])
        if forward is not None and self._mended:
            fitted = forward.forward(self._training.causes, self._training.context)[0]
            weights = 1 / ((fitted - self._training.features).square().mean(dim=0) + _TINY)

        def known_damage(network: Inverse, batch: Tensors) -> Tensor:
            return (
                (network.forward(batch.features, batch.context)[0] - batch.causes).square().mean()
            )

        def make(layout: tuple[int, ...]) -> Inverse:
            network = Inverse(*self._sizes, layout, self._published)
            if self._mended:  # or a coefficient may saturate before its faint sign is found
                self._fit(network, known_damage, math.ceil(self._steps(1) * _START_SHARE), None)
            return network

        def loss(network: Inverse, batch: Tensors) -> Tensor:
            causes, below, above = network.forward(batch.features, batch.context)
            if forward is None:
                return (causes - batch.causes)[:, :_DAMAGE].square().mean()
            expected, spread = forward.forward(causes, batch.context)
            if self._published:
                squares = (expected - batch.features).square()
                if causes.shape[1] == _DAMAGE:
                    return (squares * weights).mean()
                # Shifts of different anchors can give the same motions.
                return squares.mean() + _KNOWN_WEIGHT * (causes - batch.causes).square().mean()
            errors = batch.causes - causes
            # The root keeps a coefficient learning after its error has become small.
            supervised = (errors.square().mean(dim=0) + 1e-8).sqrt()
            missed = errors[:, :_DAMAGE].detach()
            interval = _pinball(missed + below, _TAIL) + _pinball(missed - above, 1 - _TAIL)
            return (
                supervised[:_DAMAGE].sum()
                + supervised[_DAMAGE:].sum() / max(len(supervised) - _DAMAGE, 1)
                + _INTERVAL_WEIGHT * interval
                + _RECONSTRUCTION_WEIGHT
                * _surprise((batch.features - expected) / spread.detach()).sum(dim=1).mean()
            )

        network = self._best(
            "inverse", make, loss, self._layouts(_PUBLISHED_INVERSE), self._steps(1)
        )
        if self._published:
            for head in (network.below, network.above):
                fix_spread(head, torch.ones(_DAMAGE))
        return network

    def widen(self, forward: Forward, inverse: Inverse) -> None:
        """Refit the forward network's spread alone, to take in the inverse network's errors."""

        def residuals(network: Forward, batch: Tensors) -> tuple[Tensor, Tensor]:
            with torch.no_grad():
                causes = inverse(batch.features, batch.context)[0]
            expected, spread = network(causes, batch.context)
            return batch.features - expected, spread

        def loss(network: Forward, batch: Tensors) -> Tensor:
            residual, spread = residuals(network, batch)
            return (0.5 * (residual / spread).square() + spread.log()).mean()

        if self._published:
            residual = residuals(forward, self._training)[0]
            fix_spread(forward.spread, residual.square().mean(dim=0).sqrt())
        else:
            forward.spread.requires_grad_(True)
            self._fit(forward, loss, math.ceil(self._steps(0) * _WIDENING_SHARE), None)

    def _layouts(self, published: dict[int, tuple[int, ...]]) -> Layouts:
        layouts: Layouts = _LAYOUTS
        if self._published:
            layouts = list(dict.fromkeys([published[self._options.features], *published.values()]))
        search = not self._published if self._options.search is None else self._options.search
        return layouts if search else layouts[:1]

    def _steps(self, stage: int) -> int:
        per_epoch = len(self._training.causes) // self._batch_size
        if self._options.epochs is not None:
            return self._options.epochs * per_epoch
        if self._published:
            return _PUBLISHED_EPOCHS[stage] * per_epoch
        return min(max(_EPOCHS[stage] * per_epoch, _FEWEST_STEPS), _MOST_STEPS)

    def _best(
        self,
        name: str,
        make: Callable[[tuple[int, ...]], Net],
        loss: Callable[[Net, Tensors], Tensor],
        layouts: Layouts,
        steps: int,
    ) -> Net:
        """Give each layout a short trial, then train the best from the start."""
        best = layouts[0]
        if len(layouts) > 1:
            losses = {}
            for layout in layouts:
                candidate = make(layout)
                losses[layout] = self._fit(candidate, loss, math.ceil(steps * _TRIAL_SHARE), None)
                self._feedback.progress(f"Trying {name} layouts", len(losses), len(layouts))
            best = min(losses, key=losses.__getitem__)
            self.trials += [Trial(name, x, losses[x], x == best) for x in layouts]
        network = make(best)
        self._fit(network, loss, steps, f"Training the {name} network")
        return network

    def _fit(
        self, network: Net, loss: Callable[[Net, Tensors], Tensor], steps: int, stage: str | None
    ) -> float:
        """Leave the network as it was at its lowest validation loss, and return that."""
        optimiser = torch.optim.Adam(network.parameters(), _LEARNING_RATE, fused=True)
        lowest, kept = math.inf, None
        checks = min(_CHECKS if stage else 4, steps)
        batches = self._batches()
        for check in range(checks):
            network.train()
            for step in range(steps * check // checks, steps * (check + 1) // checks):
                if self._mended or not self._published:
                    share = min((step + 1) / (0.03 * steps), 1 - step / steps)
                    optimiser.param_groups[0]["lr"] = _LEARNING_RATE * share
                optimiser.zero_grad()
                torch.autograd.backward(loss(network, next(batches)))
                optimiser.step()
            network.eval()
            with torch.no_grad():
                now = float(loss(network, self._validation))
            if now < lowest:
                lowest, kept = now, copy.deepcopy(network.state_dict())
            if stage:
                self._feedback.progress(stage, check + 1, checks)
        if kept is None:
            raise InputError(
                "Training diverged. Look in the table for simulations that went unstable and gave "
                "extreme values, and remove them."
            )
        network.load_state_dict(kept)
        return lowest

    def _batches(self) -> Iterator[Tensors]:
        count, size = len(self._training.causes), self._batch_size
        while True:
            order = torch.randperm(count)
            shuffled = [tensor[order] for tensor in self._training]
            for start in range(0, count - size + 1, size):
                yield Tensors(*(tensor[start : start + size] for tensor in shuffled))


def _surprise(residuals: Tensor) -> Tensor:
    """The negative log density of Student's t with 8 degrees, so that no stray peak rules a fit."""
    return 4.5 * torch.log1p(residuals.square() / 8)


def _pinball(excess: Tensor, quantile: float) -> Tensor:
    return torch.maximum(quantile * excess, (quantile - 1) * excess).mean(dim=0).sum()
