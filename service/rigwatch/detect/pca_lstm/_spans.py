"""Each slow time scale's E: the RMS of its errors over its span, against that of its lead-in.

    E = sqrt(mean energy over the span / u)     u is the mean over the lead-in, from 1 to a limit

What mending may explain is taken off in the span, and not in the lead-in.
"""

import math
from typing import NamedTuple

import numpy as np

from rigwatch._compiled import Counts, Matrix, Vector, counts, loop, shaped
from rigwatch.detect.pca_lstm.settings import HOP_ROWS, TimeScale
from rigwatch.dsp._loops import total_of

_MOST_ENERGY = 1e8  # far beyond any threshold


class Spans(NamedTuple):
    span_hops: Counts
    lead_in_hops: Counts
    most_lead_in: float
    energies: Matrix  # rings: each scale's for spans, then each one's for lead-ins
    hop: Counts
    waits: Counts  # hops until each has a whole span and lead-in


def new_spans(scales: list[TimeScale], lead_in_limit: float) -> Spans:
    spans = counts([scale.span_samples // HOP_ROWS for scale in scales])
    lead_ins = counts([scale.lead_in_samples // HOP_ROWS for scale in scales])
    energies = np.ones((2 * len(scales), (2 * spans + lead_ins).max(initial=1)))
    return Spans(spans, lead_ins, lead_in_limit**2, energies, counts(0), spans + lead_ins)


def spans_memory(spans: Spans) -> list[float]:
    energies = np.roll(spans.energies, -spans.hop.item(), axis=1)
    return [*spans.waits.tolist(), *energies.T.ravel().tolist()]


def recall_spans(spans: Spans, memory: list[float]) -> None:
    count = len(spans.waits)
    spans.hop[0], spans.waits[:] = 0, memory[:count]
    spans.energies[:] = shaped(memory[count:], *spans.energies.T.shape).T


@loop
def add_energy(spans: Spans, scale: int, energy: float, forgiven: float) -> tuple[float, float]:
    """Return E, and E as it was a span before. The caller counts `hop` when all have been added."""
    span, lead_in = spans.span_hops[scale], spans.lead_in_hops[scale]
    excesses, energies = spans.energies[scale], spans.energies[len(spans.waits) + scale]
    slot = spans.hop[0] % len(energies)
    if math.isnan(energy):
        excesses[slot] = energies[slot] = 1.0
        spans.waits[scale] = span + lead_in
    else:
        excess = max(math.sqrt(energy) - math.sqrt(forgiven), 0.0)
        excesses[slot] = min(excess * excess, _MOST_ENERGY)
        energies[slot] = min(energy, _MOST_ENERGY)
    if spans.waits[scale]:
        spans.waits[scale] -= 1
        return math.nan, math.nan
    usual = min(max(_mean(energies, slot - span, lead_in), 1.0), spans.most_lead_in)
    usual_before = min(max(_mean(energies, slot - 2 * span, lead_in), 1.0), spans.most_lead_in)
    return (
        math.sqrt(_mean(excesses, slot, span) / usual),
        math.sqrt(_mean(excesses, slot - span, span) / usual_before),
    )


@loop
def _mean(ring: Vector, last: int, count: int) -> float:
    stop = 1 + (last if last >= 0 else last + len(ring))
    total = total_of(ring[max(stop - count, 0) : stop])
    return (total + total_of(ring[len(ring) + stop - count :])) / count
