"""The time scales beyond one sample: mends the rows, and has them judged a hop at a time."""

import math
from typing import NamedTuple

import numpy as np

from rigwatch._compiled import Counts, Matrix, Vector, allocating_loop, counts, kernel, loop, shaped
from rigwatch.detect.pca_lstm._judge import (
    Judge,
    JudgeModel,
    forgive,
    judge_hop,
    judge_memory,
    new_judge,
    recall_judge,
)
from rigwatch.detect.pca_lstm._mean_errors import (
    MeanErrors,
    add_hop,
    errors_caused,
    mean_errors,
    means_memory,
    recall_means,
)
from rigwatch.detect.pca_lstm._verdicts import FIRST_SLOW, SCORE, SPAN_SAMPLES
from rigwatch.detect.pca_lstm.settings import HOP_ROWS, SlowSettings
from rigwatch.dsp._loops import copy, higher_known, is_whole
from rigwatch.dsp._mending import (
    Mending,
    mend,
    mending,
    mending_memory,
    newest_mended,
    recall_mending,
    trial_errors,
)
from rigwatch.samples import Floats


class Slow(NamedTuple):
    mender: Mending
    predictors: MeanErrors
    judge: Judge
    unseen: Matrix  # the rows of the hop that is under way
    unseen_count: Counts
    unjudged_count: Counts  # of the newest mended rows, whose hop lacks its others
    latest: Vector  # the judge's verdict that holds
    verdict: Vector  # room for the next


def new_slow(settings: SlowSettings, filters: Floats, model: JudgeModel) -> Slow:
    count, width, _ = model.loadings.shape
    return Slow(
        mending(shaped(settings.wild_changes, width), settings.longest_hole_samples),
        mean_errors(filters, settings.predictors),
        new_judge(model, settings),
        np.zeros((HOP_ROWS, width)),
        counts(0),
        counts(0),
        np.full(2 + 2 * count + width, np.nan),
        np.zeros(2 + 2 * count + width),
    )


def slow_memory(slow: Slow) -> list[list[float]]:
    unjudged = newest_mended(slow.mender, slow.unjudged_count.item())
    rows = slow.latest, unjudged, slow.unseen[: slow.unseen_count.item()]
    return [
        [float(len(unjudged) + slow.mender.held_count.item())],
        *(part.ravel().tolist() for part in rows),
        mending_memory(slow.mender),
        *judge_memory(slow.judge),
        *means_memory(slow.predictors),
    ]


def recall_slow(slow: Slow, memory: list[list[float]]) -> None:
    _, slow.latest[:], unjudged, unseen, mender, *rest = memory
    width = slow.unseen.shape[1]
    slow.unjudged_count[0], slow.unseen_count[0] = len(unjudged) // width, len(unseen) // width
    slow.unseen[:-1].ravel()[: len(unseen)] = unseen
    recall_mending(slow.mender, mender)
    recall_judge(slow.judge, rest[:4])
    recall_means(slow.predictors, rest[4:])


@kernel
def judge_slowly(slow: Slow, rows: Matrix, table: Matrix) -> bool:
    """Complete the table that the fastest time scale has begun: whichever is nearest its thresholds
    speaks. Return whether any guard slept on one of the rows."""
    scales, has_slept = len(slow.judge.is_outdated), False
    for at in range(len(rows)):
        copy(rows[at], slow.unseen[slow.unseen_count[0]])
        slow.unseen_count[0] = (slow.unseen_count[0] + 1) % HOP_ROWS
        worst = -1.0  # of the hops that become known together, the worst is the one that shows
        for unseen in range(HOP_ROWS if scales and not slow.unseen_count[0] else 0):
            count, is_filled = mend(slow.mender, slow.unseen[unseen])
            if is_filled:
                _forgive_hole(slow.mender, slow.predictors, slow.judge, count)
            slow.unjudged_count[0] += count
            while slow.unjudged_count[0] >= HOP_ROWS:
                predictors, verdict = slow.predictors, slow.verdict
                add_hop(
                    predictors, slow.mender.mended, slow.mender.given[0] - slow.unjudged_count[0]
                )
                judge_hop(slow.judge, predictors.errors, predictors.is_known, verdict)
                slow.unjudged_count[0] -= HOP_ROWS
                if higher_known(verdict[0], -1.0) >= worst:
                    worst = higher_known(verdict[0], -1.0)
                    copy(verdict, slow.latest)
        has_slept |= _join(slow.latest, scales, is_whole(rows[at]), table[at])
    return has_slept


@loop
def _join(latest: Vector, scales: int, is_complete: bool, out: Vector) -> bool:
    first_blame, first_guard = FIRST_SLOW + 2 * scales, len(out) - 1 - scales
    is_unjudged, asleep_count = math.isnan(out[SCORE]), 0
    for column in range(2 * scales):
        out[FIRST_SLOW + column] = latest[2 + column] if is_complete else math.nan
    if scales and is_complete and (latest[0] > out[SCORE] or is_unjudged):
        out[SCORE], out[SPAN_SAMPLES] = latest[0], latest[1]
        for channel in range(first_guard - first_blame):
            out[first_blame + channel] = higher_known(latest[2 + 2 * scales + channel], 0.0)
    for scale in range(scales):
        out[first_guard + 1 + scale] = math.isnan(latest[2 + scale])
        asleep_count += math.isnan(latest[2 + scale])
    # A jump that the next sample's guard loses in a hole is a ramp to any of the others.
    # Whether a hole can be bridged shows only after it.
    out[first_guard] = is_unjudged and is_complete and asleep_count == scales
    return bool(asleep_count + out[first_guard] > 0)


@allocating_loop
def _forgive_hole(mender: Mending, predictors: MeanErrors, judge: Judge, count: int) -> None:
    forgive(judge, errors_caused(predictors, trial_errors(mender, count)))
