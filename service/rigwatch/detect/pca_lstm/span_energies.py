"""Each slow time scale's E: the RMS of its errors over its span, against that of its lead-in."""

import numpy as np

from rigwatch.detect.pca_lstm.settings import HOP_ROWS, SlowSettings
from rigwatch.dsp.masks import any_true
from rigwatch.dsp.ring import LookBack
from rigwatch.samples import Floats

# Keeps a running sum of energies exact enough once an absurd one has left it.
_MOST_ENERGY = 1e8


class SpanEnergies:
    def __init__(self, settings: SlowSettings) -> None:
        count = len(settings.time_scales)
        spans, lead_ins = (
            np.array([[s.span_samples, s.lead_in_samples] for s in settings.time_scales]).T
            // HOP_ROWS
        )
        self._lengths = np.array([spans, lead_ins])
        self._most_lead_in = settings.lead_in_limit**2
        # The first columns are for spans, and lack what was forgiven. The others are for lead-ins.
        self._energies = LookBack(int((2 * spans + lead_ins).max()), 2 * count)
        self._energies.past[:] = 1.0
        # Their running sums are read at [now or a span ago, span or lead-in, end or start, scale].
        ends = np.array([[0 * spans, spans], [spans, spans + lead_ins]])
        columns = np.arange(2 * count).reshape(2, 1, count)
        self._offsets = columns - np.array([ends, ends + spans]) * 2 * count
        self._needed_hops = spans + lead_ins
        self._waits = self._needed_hops.copy()  # hops until each has a whole span and lead-in

    def memory(self) -> list[float]:
        return [*self._waits.tolist(), *self._energies.past.ravel().tolist()]

    def recall(self, memory: list[float]) -> None:
        self._waits = np.array(memory[: len(self._waits)], dtype=int)
        self._energies.past.flat[:] = memory[len(self._waits) :]

    def push(self, energy: Floats, forgiven: Floats) -> tuple[Floats, Floats]:
        """Take in [hops, scales], NaN where unknown. Return E, and E as it was a span before.

        `forgiven` is the energy that mending may explain, for as many hops as it has rows.
        """
        hops, is_unknown = np.arange(len(energy)), np.isnan(energy)
        both = np.concatenate([energy, energy], axis=1)
        if len(forgiven):
            excess = np.sqrt(energy[: len(forgiven)]) - np.sqrt(forgiven)
            both[: len(forgiven), : energy.shape[1]] = np.square(np.maximum(excess, 0.0))
        is_settled = not any_true(is_unknown) and not any_true(self._waits > 0)
        if not is_settled:
            both[np.isnan(both)] = 1.0
        sums = np.add.accumulate(self._energies.push(np.minimum(both, _MOST_ENERGY)))
        newest = (len(sums) - len(hops) + hops) * sums.shape[1]
        at_ends = sums.take(np.add.outer(newest, self._offsets))
        means = np.abs(at_ends[..., 0, :] - at_ends[..., 1, :]) / self._lengths
        usual = np.minimum(np.maximum(means[:, :, 1], 1.0), self._most_lead_in)
        sizes = np.sqrt(means[:, :, 0] / usual)
        if not is_settled:
            ready_at = np.where(is_unknown, hops[:, None] + self._needed_hops, self._waits)
            ready_at = np.maximum.accumulate(ready_at)
            sizes[:, 0][hops[:, None] < ready_at] = np.nan
            self._waits = np.maximum(ready_at[-1] - len(hops), 0)
        return sizes[:, 0], sizes[:, 1]
