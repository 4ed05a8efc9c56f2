"""The forward and inverse networks, and their ONNX graph."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from rigwatch.detect.mooring.diagnosis import COEFFICIENTS
from rigwatch.detect.mooring.features import CONTEXT_CHANNELS
from rigwatch.samples import Floats
from rigwatch_training.export import GraphWriter

_DAMAGE = len(COEFFICIENTS)
_LOG_SPREAD_REACH = 8.0  # bounds a predicted spread to between e^-8 and e^8
_CAUSE_GAIN = 4.0  # brings coefficients to about the size of standardised inputs
_PUBLISHED_DROPOUT = 0.1
_OPEN_BIAS = 3.0


class _Spread(nn.Module):
    def forward(self, raw: Tensor) -> Tensor:
        return torch.exp(_LOG_SPREAD_REACH * torch.tanh(raw / _LOG_SPREAD_REACH))


def _hidden(inputs: int, layout: Sequence[int], published: bool, dropout: bool) -> nn.Sequential:
    layers: list[nn.Module] = []
    for number, (before, after) in enumerate(pairwise([inputs, *layout])):
        layers += [nn.Dropout(_PUBLISHED_DROPOUT)] * (dropout and number >= len(layout) - 2)
        linear = nn.Linear(before, after)
        if published:  # TensorFlow's defaults, which the paper used
            nn.init.xavier_uniform_(linear.weight)
            nn.init.zeros_(linear.bias)
        layers += [linear, nn.ReLU() if published else nn.SiLU()]
    return nn.Sequential(*layers)


class Forward(nn.Module):
    """Causes and context to the mean and the standard deviation of each feature."""

    def __init__(
        self,
        causes: int,
        features: int,
        layout: Sequence[int],
        published: bool,
        mended: bool = False,
    ) -> None:
        super().__init__()
        self.layout = tuple(layout)
        literal = published and not mended
        self.gain = 1.0 if literal else _CAUSE_GAIN
        self.hidden = _hidden(causes + len(CONTEXT_CHANNELS), layout, published, dropout=literal)
        if mended and isinstance(first := self.hidden[0], nn.Linear):
            # Six units carry five inputs, so none of them may start out switched off.
            nn.init.constant_(first.bias, _OPEN_BIAS)
        self.mean = nn.Sequential(nn.Linear(layout[-1], features), *[nn.Sigmoid()] * literal)
        self.spread = nn.Sequential(nn.Linear(layout[-1], features), _Spread())

    def forward(self, causes: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
        hidden = self.hidden(torch.cat([causes * self.gain, context], dim=1))
        return self.mean(hidden), self.spread(hidden)


class Inverse(nn.Module):
    """Features and context to causes, and how far below and above the coefficients may lie."""

    def __init__(self, causes: int, features: int, layout: Sequence[int], published: bool) -> None:
        super().__init__()
        self.layout = tuple(layout)
        self.hidden = _hidden(features + len(CONTEXT_CHANNELS), layout, published, dropout=False)
        self.causes = nn.Linear(layout[-1], causes)
        self.below = nn.Sequential(nn.Linear(layout[-1], _DAMAGE), _Spread())
        self.above = nn.Sequential(nn.Linear(layout[-1], _DAMAGE), _Spread())

    def forward(self, features: Tensor, context: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        hidden = self.hidden(torch.cat([features, context], dim=1))
        raw = self.causes(hidden)
        causes = torch.cat([torch.sigmoid(raw[:, :_DAMAGE]), torch.tanh(raw[:, _DAMAGE:])], dim=1)
        return causes, self.below(hidden), self.above(hidden)


@torch.no_grad()
def fix_spread(head: nn.Sequential, spread: Tensor) -> None:
    """Make a head give the same spread for every input."""
    layer = head[0]
    assert isinstance(layer, nn.Linear)
    share = (spread.log() / _LOG_SPREAD_REACH).clamp(-0.999, 0.999)
    layer.weight.zero_()
    layer.bias.copy_(_LOG_SPREAD_REACH * torch.atanh(share))


@torch.no_grad()
def run_networks(
    forward: Forward, inverse: Inverse, features: Floats, context: Floats
) -> dict[str, Floats]:
    """What the graph computes."""
    weather = torch.tensor(context, dtype=torch.float32)
    causes, below, above = inverse(torch.tensor(features, dtype=torch.float32), weather)
    outputs = {"causes": causes, "below": below, "above": above}
    outputs["expected"], outputs["spread"] = forward(causes, weather)
    outputs["intact"], outputs["intact_spread"] = forward(causes * 0, weather)
    return {name: output.numpy() for name, output in outputs.items()}


def write_graph(forward: Forward, inverse: Inverse, feature_count: int) -> bytes:
    graph = GraphWriter()
    weights: dict[nn.Module, tuple[str, str]] = {}  # the forward network is used twice

    def times(tensor: str, factor: float) -> str:
        return graph.op("Mul", tensor, graph.constant(factor, np.float32))

    def through(tensor: str, *layers: nn.Module) -> str:
        for layer in layers:
            if isinstance(layer, nn.Linear):
                if layer not in weights:
                    weights[layer] = graph.parameter(layer.weight.T), graph.parameter(layer.bias)
                tensor = graph.op("Gemm", tensor, *weights[layer])
            elif isinstance(layer, nn.SiLU):
                tensor = graph.op("Mul", tensor, graph.op("Sigmoid", tensor))
            elif isinstance(layer, _Spread):
                share = graph.op("Tanh", times(tensor, 1 / _LOG_SPREAD_REACH))
                tensor = graph.op("Exp", times(share, _LOG_SPREAD_REACH))
            elif not isinstance(layer, nn.Dropout):
                tensor = graph.op({nn.ReLU: "Relu", nn.Sigmoid: "Sigmoid"}[type(layer)], tensor)
        return tensor

    def output(name: str, tensor: str, width: int) -> None:
        graph.output(name, tensor, ["windows", width], np.float32)

    features = graph.input("features", ["windows", feature_count], np.float32)
    context = graph.input("context", ["windows", len(CONTEXT_CHANNELS)], np.float32)
    hidden = through(graph.op("Concat", features, context, axis=1), *inverse.hidden)
    raw, cause_count = through(hidden, inverse.causes), inverse.causes.out_features
    causes = graph.op("Sigmoid", graph.slice(raw, 1, 0, _DAMAGE))
    if cause_count > _DAMAGE:
        shifts = graph.op("Tanh", graph.slice(raw, 1, _DAMAGE, cause_count))
        causes = graph.op("Concat", causes, shifts, axis=1)
    output("causes", causes, cause_count)
    output("below", through(hidden, *inverse.below), _DAMAGE)
    output("above", through(hidden, *inverse.above), _DAMAGE)
    for mean, spread, gain in (
        ("expected", "spread", forward.gain),
        ("intact", "intact_spread", 0),
    ):
        hidden = through(graph.op("Concat", times(causes, gain), context, axis=1), *forward.hidden)
        output(mean, through(hidden, *forward.mean), feature_count)
        output(spread, through(hidden, *forward.spread), feature_count)
    return graph.finish()
