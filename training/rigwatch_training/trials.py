"""Places in healthy data from which a warm detector can be tried on changed samples."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rigwatch.detect.base import Detector, Scores
from rigwatch.detect.bundle import Bundle
from rigwatch.detect.registry import make_detector
from rigwatch.samples import Floats
from rigwatch_training.calibration import score_blocks
from rigwatch_training.data import Run

_CANDIDATES_A_RUN = 200
_LEAD_SAMPLES = 400  # beyond the warm-up, for running statistics


@dataclass(frozen=True)
class Place:
    ahead: Run  # the healthy rows from here on
    _detector: Detector  # as it stood here

    def scores(self, values: Floats) -> list[Scores]:
        """Score these instead of the first rows ahead. The place stays as it is."""
        detector = copy.deepcopy(self._detector)
        return score_blocks(detector, replace(self.ahead.rows(0, len(values)), values=values))


def places(bundle: Bundle, runs: Sequence[Run], count: int, ahead_rows: int) -> list[Place]:
    """Spread evenly over the rows that follow the warm-up and have `ahead_rows` after them."""
    warm_up = round(make_detector(bundle).full_warm_up_s * bundle.manifest.rate_hz)
    candidates = [
        (run, row)
        for run in runs
        for row in range(
            warm_up + 1, len(run.times) - ahead_rows, max(1, len(run.times) // _CANDIDATES_A_RUN)
        )
        if not np.isnan(run.values[row - 1 : row + 1]).any()
    ]
    found = []
    step = max(1, len(candidates) // count)
    for run, row in candidates[step // 2 :: step][:count]:
        detector = make_detector(bundle)
        score_blocks(detector, run.rows(max(row - 2 * warm_up - _LEAD_SAMPLES, 0), row))
        found.append(Place(run.rows(row, len(run.times)), detector))
    return found
