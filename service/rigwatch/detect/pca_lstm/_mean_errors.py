"""The prediction errors of the channels' means, over 4, 16, 64 and more rows, once in each hop.

m[0][h] = the mean of the rows of hop h
m[p][h] = the mean of m[p-1] at h, h - s, h - 2s and h - 3s    s is the stride of p - 1, in hops
error[p][h] = sum over taps k of m[p][h - k * stride] F[p][k]
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rigwatch._compiled import (
    Counts,
    Flags,
    Floats4,
    Matrices,
    Matrix,
    Vector,
    allocating_loop,
    counts,
    loop,
    shaped,
)
from rigwatch.detect.graph import Graph
from rigwatch.detect.pca_lstm.settings import HOP_ROWS, MeanPredictor
from rigwatch.dsp._loops import copy, dot, fill, multiply
from rigwatch.samples import Floats


class MeanErrors(NamedTuple):
    filters: Matrices  # [predictors, components, taps * channels], the oldest tap first
    taps: Counts  # that each predictor uses; the others are 0
    strides: Counts
    starts: Counts  # of each predictor's ring within `means`, and then their end
    means: Matrix
    hop: Counts
    recent: Vector  # room for one predictor's taps
    errors: Matrix  # [predictors, components] of the last hop; 0 where not known
    is_known: Flags


def filters_of(graph: Graph, predictors: Sequence[MeanPredictor], width: int) -> Floats:
    """This part of the graph is linear, so its answers to impulses are its weights."""
    count, taps = len(predictors), 1 + max((p.look_back for p in predictors), default=0)
    filters = np.empty((count, width, taps, width))
    for tap in range(taps if count else 0):
        impulses = np.zeros((width, count, taps, width))
        impulses[:, :, tap] = np.eye(width)[:, None]
        filters[:, :, tap] = graph.run(means=impulses)["errors"].transpose(1, 2, 0)
    return filters.reshape(count, width, taps * width)


def mean_errors(filters: Floats, predictors: Sequence[MeanPredictor]) -> MeanErrors:
    count, width, weights = filters.shape
    taps = counts([1 + predictor.look_back for predictor in predictors])
    strides = counts([predictor.samples // HOP_ROWS for predictor in predictors])
    starts = counts([0, *np.cumsum(1 + (np.maximum(taps, HOP_ROWS) - 1) * strides)])
    return MeanErrors(
        *(filters, taps, strides, starts),
        np.full((starts[-1], width), np.nan),
        counts(0),
        np.zeros(weights),
        np.zeros((count, width)),
        np.zeros(count, bool),
    )


def means_memory(state: MeanErrors) -> list[list[float]]:
    rings = np.split(state.means, state.starts[1:-1])
    return [np.roll(ring, -state.hop.item(), axis=0)[1:].ravel().tolist() for ring in rings]


def recall_means(state: MeanErrors, memory: list[list[float]]) -> None:
    state.hop[0] = 0
    for ring, means in zip(np.split(state.means, state.starts[1:-1]), memory, strict=True):
        ring[1:] = shaped(means, *ring[1:].shape)


@loop
def add_hop(state: MeanErrors, rows: Matrix, first: int) -> None:
    """Take in a hop from the ring `rows`, and work out `errors` and `is_known`."""
    hop, width = state.hop[0], rows.shape[1]
    spacing, newest = 1, first + HOP_ROWS - 1
    for predictor in range(len(state.taps)):
        ring = state.means[state.starts[predictor] : state.starts[predictor + 1]]
        mean, stride, taps = ring[hop % len(ring)], state.strides[predictor], state.taps[predictor]
        fill(mean, 0.0)
        for part in range(HOP_ROWS):
            row = rows[(newest - part * spacing) % len(rows)]
            for channel in range(width):
                mean[channel] += row[channel] / HOP_ROWS
        rows, spacing, newest = ring, stride, hop

        recent, errors = state.recent[: taps * width], state.errors[predictor]
        for tap in range(taps):
            copy(ring[(hop - (taps - 1 - tap) * stride) % len(ring)], recent[tap * width :])
        for component in range(width):
            errors[component] = dot(recent, state.filters[predictor, component][-len(recent) :])
        state.is_known[predictor] = not math.isnan(errors[0])  # a missing mean spoils them all
        if not state.is_known[predictor]:
            fill(errors, 0.0)
    state.hop[0] += 1


@allocating_loop
def errors_caused(state: MeanErrors, faults: Matrices) -> Floats4:
    """The errors that `faults` [trials, rows, channels] in the rows would cause.

    Returns [predictors, trials, steps, components], a step being as long as a predictor's mean.
    """
    trials, row_count, width = faults.shape
    taps = len(state.recent) // width
    steps = taps + row_count // HOP_ROWS + 1
    errors = np.empty((len(state.taps), trials, steps, width))
    means = np.empty((taps + steps) * width)
    for predictor in range(len(state.taps)):
        length = HOP_ROWS * state.strides[predictor]
        for trial in range(trials):
            # The trials fall at different places within a mean.
            shift = trial * min(length, row_count) // trials
            fill(means, 0.0)
            for row in range(row_count):
                mean = means[(taps + (row - shift) // length) * width :]
                for channel in range(width):
                    mean[channel] += faults[trial, row, channel] / length
            for step in range(steps):
                recent = means[step * width : (step + taps) * width]
                multiply(state.filters[predictor], recent, errors[predictor, trial, step])
    return errors
