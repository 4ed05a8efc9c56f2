"""The fitted regressions of all the responses, and their ONNX graph."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rigwatch.samples import Floats
from rigwatch_training.export import GraphWriter
from rigwatch_training.regression import Fit, Ramps, Terms

# The spread grows as a feature leaves its trained range, but never so far as to blind the model.
_DOUBT_PER_SPAN, _MOST_DOUBT = 3.0, 2.5
_NO_LIMIT = 1e300


@dataclass(frozen=True)
class Group:
    """Responses that are predicted from the same terms."""

    terms: Terms
    fits: Sequence[Fit]
    least: float = -_NO_LIMIT  # of the expected value: a machine's output ends at its rating
    most: float = _NO_LIMIT

    def doubt(self, features: Floats) -> Floats:
        beyond = np.abs(self.terms.scaled(features)).max(axis=1, keepdims=True) - 0.5
        factors: Floats = (1 + _DOUBT_PER_SPAN * beyond).clip(1, _MOST_DOUBT)
        return factors

    def spread(self, features: Floats, expected: Floats) -> Floats:
        sizes = [fit.spread.at(column) for fit, column in zip(self.fits, expected.T, strict=True)]
        return np.column_stack(sizes) * self.doubt(features)

    def expected(self, features: Floats) -> Floats:
        weights = np.column_stack([fit.weights for fit in self.fits])
        expected: Floats = (self.terms.of(features) @ weights).clip(self.least, self.most)
        return expected

    def held_out(self) -> Floats:
        return np.column_stack([fit.held_out for fit in self.fits]).clip(self.least, self.most)


def run(groups: Sequence[Group], features: Floats) -> dict[str, Floats]:
    """What the graph computes."""
    expected = [group.expected(features) for group in groups]
    spreads = [g.spread(features, own) for g, own in zip(groups, expected, strict=True)]
    return {"expected": np.hstack(expected), "spread": np.hstack(spreads)}


def export(groups: Sequence[Group], feature_count: int) -> bytes:
    writer = GraphWriter()
    op, constant = writer.op, writer.constant

    def clip(tensor: str, least: float, most: float) -> str:
        return op("Min", op("Max", tensor, constant(least)), constant(most))

    def scaled(tensor: str, columns: Sequence[int], starts: Floats, widths: Floats) -> str:
        chosen = op("Gather", tensor, writer.integers(*columns), axis=1)
        return op("Mul", op("Sub", chosen, constant(starts)), constant(1 / widths))

    def ramps(tensor: str, which: Ramps) -> str:
        return clip(scaled(tensor, which.columns.tolist(), which.starts, which.widths), 0.0, 1.0)

    features = writer.input("features", ["rows", feature_count])
    all_expected, all_spreads = [], []
    for group in groups:
        terms = group.terms
        straight = scaled(features, terms.used.tolist(), terms.middles, terms.spans)
        parts = [straight, *([ramps(features, terms.ramps)] if len(terms.ramps.columns) else [])]
        if count := len(terms.crossed.columns):
            crossed = ramps(features, terms.crossed)
            parts += [op("Mul", writer.slice(crossed, 1, k, k + 1), straight) for k in range(count)]
        weights = np.column_stack([fit.weights for fit in group.fits])
        product = op("MatMul", op("Concat", *parts, axis=1), constant(weights[1:]))
        expected = clip(op("Add", product, constant(weights[0])), group.least, group.most)

        farthest = op("ReduceMax", op("Abs", straight), writer.integers(1))
        beyond = op("Sub", farthest, constant(0.5))
        doubt = op("Add", op("Mul", beyond, constant(_DOUBT_PER_SPAN)), constant(1.0))
        steps, rises, first = _spread_ramps(group.fits)
        sizes = op("Add", op("MatMul", ramps(expected, steps), constant(rises)), constant(first))
        all_expected.append(expected)
        all_spreads.append(op("Mul", sizes, clip(doubt, 1.0, _MOST_DOUBT)))
    shape: list[int | str] = ["rows", sum(len(group.fits) for group in groups)]
    writer.output("expected", op("Concat", *all_expected, axis=1), shape)
    writer.output("spread", op("Concat", *all_spreads, axis=1), shape)
    return writer.finish()


def _spread_ramps(fits: Sequence[Fit]) -> tuple[Ramps, Floats, Floats]:
    """Each spread as its first size, and a rise over each ramp. One more of 0 ends it."""
    columns = np.concatenate([[at] * len(fit.spread.knots) for at, fit in enumerate(fits)])
    starts = np.concatenate([fit.spread.knots for fit in fits])
    widths = np.concatenate([[*np.diff(fit.spread.knots), 1.0] for fit in fits])
    rises = np.zeros((len(columns), len(fits)))
    rises[np.arange(len(columns)), columns] = np.concatenate(
        [[*np.diff(fit.spread.sizes), 0.0] for fit in fits]
    )
    return Ramps(columns, starts, widths), rises, np.array([fit.spread.sizes[0] for fit in fits])
