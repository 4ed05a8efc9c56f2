"""Tries the same faults on a model with the LSTM and one without, in data that neither has seen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rigwatch.detect.bundle import Bundle
from rigwatch_training._smallest import SIZES_IN_SIGMA, rows_to_trip, smallest_caught
from rigwatch_training.data import Run
from rigwatch_training.trials import places

_PLACES, _MOST_CHANNELS = 10, 4
_RISES_S, _GRACE_S, _LEAST_GRACE_ROWS = (0.0, 0.25), 0.25, 5
_SIZES = (0.5, 0.7, 1.0, 2.0)  # times the smallest that the model without it catches
# The LSTM doubles the cost of a live sample, and smaller gains come and go with the seed.
_MORE_SHARE, _SOONER_SHARE = 0.1, 0.2


@dataclass(frozen=True)
class Contest:
    cases: int
    plain_caught: int
    network_caught: int
    is_sooner: bool  # on those that both caught

    @property
    def network_wins(self) -> bool:
        gain = self.network_caught - self.plain_caught
        return gain > _MORE_SHARE * self.cases or (gain >= 0 and self.is_sooner)


def contest(plain: Bundle, with_network: Bundle, held_out: Sequence[Run]) -> Contest:
    rate_hz = plain.manifest.rate_hz
    rises = {max(round(rise_s * rate_hz), 1) for rise_s in _RISES_S}
    rows = max(rises) + max(round(_GRACE_S * rate_hz), _LEAST_GRACE_ROWS)
    tried = [places(bundle, held_out, _PLACES, rows) for bundle in (plain, with_network)]
    sigmas = np.nanstd(np.concatenate([run.values for run in held_out]), axis=0)
    delays = []
    for column in range(0, len(sigmas) if tried[0] else 0, math.ceil(len(sigmas) / _MOST_CHANNELS)):
        for rise_rows in sorted(rises):
            shape = np.zeros((rows, len(sigmas)))
            shape[:, column] = np.minimum(np.arange(1, rows + 1) / rise_rows, 1)
            found = smallest_caught(tried[0], shape, SIZES_IN_SIGMA * (sigmas[column] or 1.0))
            delays += [
                [
                    rows_to_trip(place, place.ahead.values[:rows] + shape * size * (-1) ** number)
                    for place in pair
                ]
                for size in (found[0] * np.array(_SIZES) if found else ())
                for number, pair in enumerate(zip(*tried, strict=True))
            ]
    table = np.reshape(delays, (-1, 2))
    is_caught = np.isfinite(table)
    plain_rows, network_rows = (table[is_caught.all(axis=1)] + 1).sum(axis=0)
    is_sooner = bool(network_rows < (1 - _SOONER_SHARE) * plain_rows)
    return Contest(len(table), int(is_caught[:, 0].sum()), int(is_caught[:, 1].sum()), is_sooner)
