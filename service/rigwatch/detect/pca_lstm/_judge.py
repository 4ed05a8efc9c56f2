"""Weighs the slow predictors' errors against their recent healthy ones, once in each hop.

    z = W error            W whitens the errors' late covariance
    energy = mean of z^2   which makes E (_spans.py)
    dE = |E - E a span before| / span
    blame = (z . f)^2      f is the direction in which a fault of one channel moves z

Its verdict is the highest score, the span in samples of the time scale that gave it, each scale's
E, each one's dE, and the blame. A scale that cannot judge yet has NaN.
"""

import math
from typing import NamedTuple

import numpy as np

from rigwatch._compiled import (
    Counts,
    Flags,
    Floats4,
    Matrices,
    Matrix,
    Vector,
    counts,
    loop,
    shaped,
)
from rigwatch.detect.manifest import Manifest
from rigwatch.detect.pca_lstm._spans import Spans, add_energy, new_spans, recall_spans, spans_memory
from rigwatch.detect.pca_lstm._verdicts import Thresholds, score_of, thresholds_of
from rigwatch.detect.pca_lstm.settings import HOP_ROWS, Criterion, SlowSettings
from rigwatch.dsp._covariances import (
    Covariances,
    add_vector,
    covariances_memory,
    end_period,
    has_learnt,
    new_covariances,
    recall_covariances,
    write_whitening,
)
from rigwatch.dsp._loops import dot, higher_known, multiply


class JudgeModel(NamedTuple):
    predictors: Counts  # of each time scale
    loadings: Matrices  # [time scales, channels, components]
    thresholds: Thresholds
    hops_per_s: float
    period_hops: Counts
    learning_hops: int  # within so many, no covariance changes
    window_hops: Counts
    forgiven_hops: Counts  # after a hole, at most
    hole_margin: float


class Judge(NamedTuple):
    model: JudgeModel
    spans: Spans
    covariances: Covariances
    whitenings: Matrices  # NaN until learnt
    fault_directions: Matrices
    is_outdated: Flags  # these two, since the covariance has changed
    forgiven: Matrix  # a ring: the energy that mending may explain, in each of the next hops
    hop: Counts
    spoilt_until: Vector  # nothing is learnt until what tripped has left the look-back
    whitened: Matrix  # room for each time scale's z


def judge_model(manifest: Manifest, settings: SlowSettings, criterion: Criterion) -> JudgeModel:
    scales, width = settings.time_scales, len(manifest.channels)
    predictors = counts([scale.predictor for scale in scales])
    period_hops = counts([scale.period_samples // HOP_ROWS for scale in scales])
    window_hops = counts([settings.window_samples(scale) // HOP_ROWS for scale in scales])
    return JudgeModel(
        predictors,
        shaped([settings.predictors[p].loadings for p in predictors], len(scales), width, width),
        thresholds_of(manifest, criterion, [scale.statistics for scale in scales]),
        manifest.rate_hz / HOP_ROWS,
        period_hops,
        math.gcd(*period_hops.tolist()),
        window_hops,
        window_hops + settings.longest_hole_samples // HOP_ROWS + HOP_ROWS**predictors,
        settings.hole_margin,
    )


def new_judge(model: JudgeModel, settings: SlowSettings) -> Judge:
    count, width, _ = model.loadings.shape
    return Judge(
        model,
        new_spans(settings.time_scales, settings.lead_in_limit),
        new_covariances(count, width, settings.memory_periods, settings.floor),
        np.full(model.loadings.shape, np.nan),
        np.full(model.loadings.shape, np.nan),
        np.zeros(count, bool),
        np.zeros((model.forgiven_hops.max(initial=1), count)),
        counts(0),
        np.full(count, -1.0),
        np.zeros((count, width)),
    )


def judge_memory(judge: Judge) -> list[list[float]]:
    forgiven = np.roll(judge.forgiven, -judge.hop.item(), axis=0)
    forgiven = forgiven[: 1 + np.flatnonzero(forgiven.any(axis=1)).max(initial=-1)]
    return [
        [float(judge.hop[0]), *judge.spoilt_until.tolist()],
        forgiven.ravel().tolist(),
        spans_memory(judge.spans),
        covariances_memory(judge.covariances),
    ]


def recall_judge(judge: Judge, memory: list[list[float]]) -> None:
    (hop, *spoilt_until), forgiven, spans, covariances = memory
    judge.hop[0], judge.spoilt_until[:], judge.forgiven[:] = int(hop), spoilt_until, 0.0
    judge.forgiven.ravel()[: len(forgiven)] = forgiven
    judge.forgiven[:] = np.roll(judge.forgiven, int(hop), axis=0)
    recall_spans(judge.spans, spans)
    recall_covariances(judge.covariances, covariances)
    judge.whitenings[:] = judge.fault_directions[:] = np.nan
    judge.is_outdated[:] = True


@loop
def judge_hop(judge: Judge, errors: Matrix, is_known: Flags, verdict: Vector) -> None:
    """Take in each predictor's errors, and write the verdict."""
    model, spans, count = judge.model, judge.spans, len(judge.is_outdated)
    forgiven = judge.forgiven[judge.hop[0] % len(judge.forgiven)]
    leader, verdict[0] = 0, math.nan
    for scale in range(count):
        predictor, whitened = model.predictors[scale], judge.whitened[scale]
        _reweigh(judge, scale)
        multiply(judge.whitenings[scale], errors[predictor], whitened)
        energy = math.nan
        if is_known[predictor]:
            energy = dot(whitened, whitened) / len(whitened)
            add_vector(judge.covariances, scale, errors[predictor])
        error, earlier = add_energy(spans, scale, energy, forgiven[scale])
        change = abs(error - earlier) * model.hops_per_s / spans.span_hops[scale]
        score = score_of(model.thresholds, scale, error, change)
        if score > higher_known(verdict[0], -1.0):
            leader, verdict[0] = scale, score
        verdict[2 + scale], verdict[2 + count + scale], forgiven[scale] = error, change, 0.0
    verdict[1] = HOP_ROWS * spans.span_hops[leader]
    for channel in range(judge.whitened.shape[1]):
        explained = dot(judge.fault_directions[leader, channel], judge.whitened[leader])
        verdict[2 + 2 * count + channel] = explained * explained

    for scale in range(count if verdict[0] >= 1 else 0):
        judge.spoilt_until[scale] = judge.hop[0] + model.window_hops[scale]
    spans.hop[0] += 1
    judge.hop[0] += 1
    for scale in range(0 if judge.hop[0] % model.learning_hops else count):
        # The first period ends as soon as it is long enough.
        period = model.period_hops[scale]
        step = period if has_learnt(judge.covariances, scale) else model.learning_hops
        if judge.hop[0] % step == 0:
            is_spoilt = judge.spoilt_until[scale] >= judge.hop[0] - step
            end_period(judge.covariances, scale, is_spoilt, period // 2)
            judge.is_outdated[scale] |= not is_spoilt


@loop
def forgive(judge: Judge, errors: Floats4) -> None:
    """Expect errors like these, [predictors, trials, steps, components], from the next hop."""
    model, steps, width = judge.model, errors.shape[2], errors.shape[3]
    for scale in range(len(judge.is_outdated)):
        trials, whitened = errors[model.predictors[scale]], judge.whitened[scale]
        step_hops, most_hops = HOP_ROWS ** model.predictors[scale], model.forgiven_hops[scale]
        _reweigh(judge, scale)
        before = peak = 0.0
        for step in range(-1, steps):
            after = 0.0
            for trial in range(len(trials) if step + 1 < steps else 0):
                error = trials[trial, step + 1]
                multiply(judge.whitenings[scale], error, whitened)
                energy = dot(whitened, whitened) / width
                if math.isnan(energy):  # with nothing learnt, the worst case of those in training
                    energy = dot(error, error) / width / judge.covariances.floor
                after = max(after, energy)
            # A hop lies between two steps.
            allowed = max(before, peak, after) * model.hole_margin * model.hole_margin
            for hop in range(max(step * step_hops, 0), min((step + 1) * step_hops, most_hops)):
                judge.forgiven[(judge.hop[0] + hop) % len(judge.forgiven), scale] += allowed
            before, peak = peak, after


@loop
def _reweigh(judge: Judge, scale: int) -> None:
    if judge.is_outdated[scale] and has_learnt(judge.covariances, scale):
        whitening, directions = judge.whitenings[scale], judge.fault_directions[scale]
        write_whitening(judge.covariances, scale, whitening)
        for channel in range(len(directions)):
            direction = directions[channel]
            multiply(whitening, judge.model.loadings[scale, channel], direction)
            length = math.sqrt(dot(direction, direction))
            for at in range(len(direction)):
                direction[at] /= length
    judge.is_outdated[scale] = False
