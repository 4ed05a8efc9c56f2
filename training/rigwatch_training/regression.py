"""A robust regression on piecewise-linear terms, which goes on straight beyond its data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rigwatch.samples import Bools, Floats, Ints

_LEAD_RAMPS, _OTHER_RAMPS, _CROSSED_RAMPS, _SPREAD_RAMPS = 14, 4, 3, 8
_ROWS_PER_RAMP = 150
_EDGE_SHARE = 0.001
# In rows of data. The ramps are held back more, so that the straight terms take the trend.
_STRAIGHT_RIDGE, _RAMP_RIDGE = 0.05, 1.0
_ROUNDS, _OUTLIER_SPREADS = 4, 3.0
_MEDIAN_TO_SPREAD, _LEAST_SPREAD_SHARE = 1.4826, 0.003  # of the response's range


@dataclass(frozen=True)
class Ramps:
    """Each term rises from 0 to 1 over a stretch of one feature, and is flat on both sides."""

    columns: Ints
    starts: Floats
    widths: Floats

    @classmethod
    def over(cls, features: Floats, counts: Sequence[tuple[int, int]]) -> "Ramps":
        """So many for each column, between knots halfway from even steps to its quantiles."""
        parts = [np.empty((0, 3))]
        for column, count in counts:
            shares = np.linspace(_EDGE_SHARE, 1 - _EDGE_SHARE, count + 1)
            quantiles = np.quantile(features[:, column], shares)
            knots = np.unique((quantiles + np.linspace(quantiles[0], quantiles[-1], count + 1)) / 2)
            parts.append(np.column_stack([[column] * (len(knots) - 1), knots[:-1], np.diff(knots)]))
        table = np.concatenate(parts)
        return cls(table[:, 0].astype(np.intp), table[:, 1], table[:, 2])

    def of(self, features: Floats) -> Floats:
        terms: Floats = ((features[:, self.columns] - self.starts) / self.widths).clip(0, 1)
        return terms


@dataclass(frozen=True)
class Terms:
    """1, each used feature, ramps, and coarse ramps of the lead feature times each feature."""

    used: Ints
    middles: Floats  # of the used features
    spans: Floats
    ramps: Ramps
    crossed: Ramps

    @classmethod
    def of_data(cls, features: Floats, used: Sequence[int], bent: Sequence[int]) -> "Terms":
        """Only the `bent` features get ramps, and the first of them leads."""
        low, high = np.quantile(features[:, used], [_EDGE_SHARE, 1 - _EDGE_SHARE], axis=0)
        most = max(1, len(features) // _ROWS_PER_RAMP)
        counts = [(column, _OTHER_RAMPS if at else _LEAD_RAMPS) for at, column in enumerate(bent)]
        ramps = Ramps.over(features, [(column, min(count, most)) for column, count in counts])
        crossings = min(_CROSSED_RAMPS, most // len(used))
        crossed = Ramps.over(features, [(column, crossings) for column in bent[:1] if crossings])
        spans = np.where(high > low, high - low, np.inf)  # one that never moved says nothing
        return cls(np.array(used), (low + high) / 2, spans, ramps, crossed)

    def scaled(self, features: Floats) -> Floats:
        """From -0.5 to 0.5 within the data."""
        scaled: Floats = (features[:, self.used] - self.middles) / self.spans
        return scaled

    def of(self, features: Floats) -> Floats:
        scaled = self.scaled(features)
        products = self.crossed.of(features)[:, :, None] * scaled[:, None]
        ones = np.ones((len(features), 1))
        return np.hstack([ones, scaled, self.ramps.of(features), products.reshape(len(ones), -1)])

    def ridge(self, width: int) -> Floats:
        straight = np.full(len(self.used), _STRAIGHT_RIDGE)
        return np.diag([1e-9, *straight, *[_RAMP_RIDGE] * (width - 1 - len(straight))])


@dataclass(frozen=True)
class Spread:
    """The usual size of an error, by the expected value."""

    knots: Floats
    sizes: Floats

    @classmethod
    def of_data(cls, expected: Floats, errors: Floats, least: float) -> "Spread":
        count = int(np.clip(len(errors) // _ROWS_PER_RAMP, 1, _SPREAD_RAMPS))
        bins = np.array_split(np.argsort(expected, kind="stable"), count)
        knots, first = np.unique([np.median(expected[rows]) for rows in bins], return_index=True)
        sizes = np.array([_MEDIAN_TO_SPREAD * np.median(np.abs(errors[rows])) for rows in bins])
        return cls(knots, np.maximum(sizes[first], least))

    def at(self, expected: Floats) -> Floats:
        return np.interp(expected, self.knots, self.sizes)


@dataclass(frozen=True)
class Fit:
    weights: Floats
    spread: Spread
    held_out: Floats  # for each row, what a fit without its fold expects


def fit(
    terms: Terms,
    design: Floats,
    target: Floats,
    usable: Bools,
    folds: Ints,
    least_spread: float = 0.0,
) -> Fit:
    """Least squares, with each row weighed by its spread, and outliers weighed down."""
    rows = np.flatnonzero(usable)
    known, wanted = design[rows], target[rows]
    low, high = np.quantile(wanted, [0.01, 0.99])
    least = _LEAST_SPREAD_SHARE * (high - low) or 1e-3 * abs(high) or 1e-9
    ridge = terms.ridge(design.shape[1])
    importance = np.where(np.abs(wanted - (low + high) / 2) <= 2 * (high - low), 1.0, 1e-9)
    for _ in range(_ROUNDS):
        weighted = known.T * importance
        weights = np.linalg.solve(weighted @ known + ridge, weighted @ wanted)
        errors = wanted - known @ weights
        spreads = Spread.of_data(wanted - errors, errors, least).at(wanted - errors)
        # By the spread, not its square, or the quietest rows would rule the shape.
        importance = 1 / (spreads * (1 + np.square(errors / spreads / _OUTLIER_SPREADS)) ** 2)
        importance /= importance.mean()

    parts = []
    for fold in range(int(folds.max()) + 1):
        own = folds[rows] == fold
        weighted = known[own].T * importance[own]
        parts.append((weighted @ known[own], weighted @ wanted[own]))
    gram, moment = ridge + sum(g for g, _ in parts), np.sum([m for _, m in parts], axis=0)
    weights = np.linalg.solve(gram, moment)
    held_out = np.empty(len(design))
    for fold, (own_gram, own_moment) in enumerate(parts):
        is_alone = 2 * (folds[rows] == fold).sum() > len(rows)
        others = weights if is_alone else np.linalg.solve(gram - own_gram, moment - own_moment)
        held_out[folds == fold] = design[folds == fold] @ others
    spread = Spread.of_data(held_out[rows], wanted - held_out[rows], max(least, least_spread))
    return Fit(weights.astype(np.float64), spread, held_out)
