"""How a time scale's E and dE make its score, and the table that the kernels write."""

from collections.abc import Sequence
from typing import NamedTuple

from rigwatch._compiled import Matrix, loop, shaped
from rigwatch.detect.manifest import Manifest
from rigwatch.detect.pca_lstm.settings import Criterion
from rigwatch.dsp._loops import higher, lower

# The table's first columns. Then come each slow scale's E, each one's dE, each channel's blame,
# and a 1 for each guard that is asleep: first the next sample's, and then the slow scales'.
SCORE, SPAN_SAMPLES, ERROR, CHANGE, FIRST_SLOW = range(5)


class Thresholds(NamedTuple):
    levels: Matrix  # [time scales, E and dE]
    needs_both: bool
    takes_either: bool


def thresholds_of(
    manifest: Manifest, criterion: Criterion, names: Sequence[tuple[str, str]]
) -> Thresholds:
    levels = [[manifest.thresholds[name] for name in pair] for pair in names]
    return Thresholds(
        shaped(levels, len(names), 2), criterion == "dE-and-E", criterion == "dE-or-E"
    )


@loop
def score_of(thresholds: Thresholds, scale: int, error: float, change: float) -> float:
    by_error: float = error / thresholds.levels[scale, 0]
    by_change: float = change / thresholds.levels[scale, 1]
    if thresholds.needs_both:
        return lower(by_error, by_change)
    return higher(by_error, by_change) if thresholds.takes_either else by_change
