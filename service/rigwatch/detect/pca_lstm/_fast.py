"""The fastest time scale: the failure to predict the next sample.

    r = r0 + (x - x_before) L       the residual; r0 is what it would be had nothing changed
    e = mean of (r / s)^2           s is each component's late scale, and at least the floor
    E = sqrt(e / u)                 u is the recent mean of e, kept between 1 and a limit
    dE = |E - E_before| * rate      against the last scored sample, so that a hole hides no jump

r0 depends only on the past. A linear model has it from its filter, and a network from the graph.
The published models have E = sum of share * |r|.
"""

import math
from typing import NamedTuple

import numpy as np

from rigwatch._compiled import Counts, Matrix, Vector, counts, kernel, loop, shaped
from rigwatch.detect.graph import Graph, ModelFault
from rigwatch.detect.manifest import Manifest
from rigwatch.detect.pca_lstm._verdicts import (
    CHANGE,
    ERROR,
    SCORE,
    SPAN_SAMPLES,
    Thresholds,
    score_of,
    thresholds_of,
)
from rigwatch.detect.pca_lstm.settings import RunningScale, Settings
from rigwatch.dsp._late_means import (
    LateMeans,
    decay_of,
    late_means,
    late_memory,
    mean_weight,
    recall_late,
    take_late,
)
from rigwatch.dsp._loops import copy, dot, fill, higher_known, is_whole, multiply
from rigwatch.samples import Floats

RECOVERY_ROWS = 5  # after a hole has left the window, for the overall scale to catch up
_SIGMA_PER_MEAN_MAGNITUDE = math.sqrt(math.pi / 2)  # of a Gaussian
_FAST_CAP = 100  # times its limit; uncapped, a run that starts rough would be dulled for long
_MOST_LEARNT = 20.0  # times the running scale: more is a wild reading, and no roughness
_LINEAR_WITHIN = 1e-9  # of a residual's size; a network in single precision is further off
_UNSCALED = RunningScale(
    slow_samples=1, guard_samples=1, floor=1, fast_samples=1, fast_limit=1, settle_samples=1
)


class FastModel(NamedTuple):
    loadings: Matrix  # [channels, components]
    to_channels: Matrix  # the same shape: turns a residual into each channel's error
    filter: Matrix  # [components, past changes], or no rows if it takes the graph
    shares: Vector  # of a published model's components; otherwise none
    floor: float
    fast_decay: float
    most_usual: float
    bridged_samples: int
    bridge_tolerance: float
    rate_hz: float
    thresholds: Thresholds


class Fast(NamedTuple):
    model: FastModel
    window: Matrix  # the rows that the next is predicted from, then the last of them again
    # Rows since the last that came incomplete, that ended the hole before, and that is unfilled
    since_hole: Counts
    since_earlier_hole: Counts
    since_unfilled: Counts
    hole_rows: Counts  # of the hole that is under way
    scales: LateMeans
    energy_sum: Vector
    last_error: Vector
    # Room for one row's results:
    changes: Vector
    residual: Vector
    precision: Vector


def fast_model(manifest: Manifest, settings: Settings, graph: Graph) -> FastModel:
    loadings = shaped(settings.loadings, len(manifest.channels), -1)
    to_channels = shaped(np.linalg.pinv(loadings, rcond=0.0).T, *loadings.shape)
    scale = settings.scale or _UNSCALED
    return FastModel(
        loadings,
        to_channels,
        _filter_of(graph, settings.look_back, loadings, to_channels),
        np.empty(0) if settings.scale else shaped(settings.variance_shares or (), len(loadings.T)),
        scale.floor,
        decay_of(scale.fast_samples),
        scale.fast_limit**2,
        settings.bridged_samples,
        settings.bridge_tolerance,
        manifest.rate_hz,
        thresholds_of(manifest, settings.criterion, [("E", "dE")]),
    )


def _filter_of(graph: Graph, look_back: int, loadings: Floats, to_channels: Floats) -> Floats:
    """Read it from the graph's answers to steps. It holds if it explains a random walk too."""
    width, components = loadings.shape
    count = (look_back - 1) * width
    walk = np.random.default_rng(0).normal(size=(4, look_back - 1, components)) @ to_channels.T
    changes = np.zeros((count + len(walk), look_back + 1, width))
    changes[:, 1:-1] = np.concatenate([np.eye(count).reshape(count, look_back - 1, width), walk])
    try:
        residuals = graph.run(windows=changes.cumsum(axis=1))["residual"]
    except ModelFault:
        return np.empty((0, count))
    residuals = shaped(residuals, len(changes), components)
    answers, walked = residuals[:count], residuals[count:]
    misfit = np.abs(walk.reshape(len(walk), count) @ answers - walked).max()
    is_linear = misfit <= _LINEAR_WITHIN * np.abs(walked).max()
    return shaped(answers.T, components, count) if is_linear else np.empty((0, count))


def new_fast(model: FastModel, settings: Settings) -> Fast:
    (width, components), scale = model.loadings.shape, settings.scale or _UNSCALED
    return Fast(
        model,
        np.zeros((settings.look_back + 1, width)),
        *(counts(0), counts(0), counts(0)),
        counts(settings.look_back + 1),
        late_means(
            components, scale.slow_samples, scale.guard_samples, scale.settle_samples, _MOST_LEARNT
        ),
        np.zeros(1),
        np.full(1, np.nan),
        np.zeros(model.filter.shape[1]),
        np.zeros(components),
        np.zeros(components),
    )


def fast_memory(fast: Fast) -> list[list[float]]:
    if len(fast.model.shares):
        return []
    return [[fast.scales.rows.item(), fast.energy_sum.item()], *late_memory(fast.scales)]


def recall_fast(fast: Fast, memory: list[list[float]]) -> None:
    fast.energy_sum[0] = memory[0][1]
    recall_late(fast.scales, memory[1:])


@kernel
def judge_fast(
    fast: Fast, rows: Matrix, from_graph: Matrix, table: Matrix, first_blame: int
) -> int:
    """Write each row's score, E, dE and blame, and return for how many rows.

    `from_graph` has the first rows' r0. It stops short at a later row that needs its own.
    """
    model, window, length, width = fast.model, fast.window, len(fast.window), rows.shape[1]
    for at in range(len(rows)):
        row, out, blame = rows[at], table[at], table[at, first_blame : first_blame + width]
        has_past = fast.since_unfilled[0] >= length - 1
        if has_past and not len(model.filter):
            if at >= len(from_graph):
                return at
            copy(from_graph[at], fast.residual)
        if has_past:
            _add_up_residual(model, window, row, fast.changes, fast.residual)
        is_filled = _note_holes(fast, is_whole(row), has_past)

        error = change = math.nan
        fill(blame, 0.0)
        if has_past and is_whole(row):
            if len(model.shares):
                error = _published(model, fast.residual, row, window[-1], blame)
            else:
                error = _scaled(fast, blame)
            if fast.since_hole[0] < length + RECOVERY_ROWS:
                error /= model.bridge_tolerance
        if not math.isnan(error):
            change, fast.last_error[0] = abs(error - fast.last_error[0]) * model.rate_hz, error
        out[SCORE], out[SPAN_SAMPLES] = score_of(model.thresholds, 0, error, change), 1.0
        out[ERROR], out[CHANGE] = error, change

        for channel in range(width):
            if abs(row[channel]) < math.inf:
                window[-1, channel] = row[channel]
            elif is_filled:  # with the model's own prediction
                window[-1, channel] -= dot(model.to_channels[channel], fast.residual)
        for lag in range(length - 1):
            copy(window[lag + 1], window[lag])
    return len(rows)


@loop
def _add_up_residual(
    model: FastModel, window: Matrix, row: Vector, changes: Vector, residual: Vector
) -> None:
    """A missing value counts as unchanged."""
    width = len(row)
    if len(model.filter):
        for lag in range(len(window) - 2):
            own = changes[lag * width :]
            for channel in range(width):
                own[channel] = window[lag + 1, channel] - window[lag, channel]
        multiply(model.filter, changes, residual)
    for channel in range(width):
        if abs(row[channel]) < math.inf:
            change = row[channel] - window[-1, channel]
            for component in range(len(residual)):
                residual[component] += change * model.loadings[channel, component]


@loop
def _note_holes(fast: Fast, is_complete: bool, has_past: bool) -> bool:
    """Return whether to fill the row. It takes one short hole at a time, since a prediction from a
    real sample and a filled one can run away."""
    fast.since_hole[0] += 1
    fast.since_earlier_hole[0] += 1
    fast.since_unfilled[0] += 1
    if is_complete:
        fast.hole_rows[0] = 0
        return False
    if not fast.hole_rows[0]:
        fast.since_earlier_hole[0] = fast.since_hole[0]
    fast.hole_rows[0] += 1
    fast.since_hole[0] = 0
    is_short = fast.hole_rows[0] <= fast.model.bridged_samples
    if has_past and is_short and fast.since_earlier_hole[0] >= len(fast.window):
        return True
    fast.since_unfilled[0] = 0
    return False


@loop
def _scaled(fast: Fast, blame: Vector) -> float:
    """A channel's blame is the energy that a fault in it alone would explain (reconstruction-based
    contribution), which does not smear one channel's fault over its correlated neighbours."""
    model, residual, precision, count = (
        fast.model,
        fast.residual,
        fast.precision,
        fast.scales.rows[0],
    )
    take_late(fast.scales, residual, precision)
    energy = 0.0
    for at in range(len(residual)):
        scale = higher_known(precision[at] * _SIGMA_PER_MEAN_MAGNITUDE, model.floor)
        precision[at] = 1 / (scale * scale)
        energy += residual[at] * residual[at] * precision[at] / len(residual)
    for channel in range(len(blame)):
        pull = unit_energy = 0.0
        for at in range(len(residual)):
            weighted = model.loadings[channel, at] * precision[at]
            pull += weighted * residual[at]
            unit_energy += weighted * model.loadings[channel, at]
        blame[channel] = pull * pull / unit_energy
    usual = fast.energy_sum[0] * mean_weight(model.fast_decay, count)
    fast.energy_sum[0] *= model.fast_decay
    fast.energy_sum[0] += min(energy, _FAST_CAP * model.most_usual)
    if count < fast.scales.settle_rows:
        return math.nan
    return math.sqrt(energy / min(max(usual, 1.0), model.most_usual))


@loop
def _published(
    model: FastModel, residual: Vector, row: Vector, before: Vector, blame: Vector
) -> float:
    """Few components cannot tell channels apart, so each is weighed by how far it just moved."""
    error = 0.0
    for at in range(len(model.shares)):
        weighted = abs(residual[at]) * model.shares[at]
        error += weighted
        for channel in range(len(row)):
            moved = abs(row[channel] - before[channel])
            blame[channel] += moved * weighted * abs(model.loadings[channel, at])
    return error
