"""Messages whose stamps wander are laid end to end, and a true loss stays a gap."""

import numpy as np
import pytest

from rigwatch.ingest.jitter import Joiner
from rigwatch.pipeline.align import Aligner
from tests.support.wire import EPOCH_S

CLOCKS = {
    "jitter": lambda first_s, _, random: first_s + random.normal(0, 0.002),
    "jitter in whole ms": lambda first_s, _, random: round(
        first_s + random.uniform(-2e-3, 2e-3), 3
    ),
    "Windows": lambda _, last_s, __: last_s // (1 / 64) / 64,
    "a fast sensor": lambda first_s, _, random: first_s / 1.03 + random.normal(0, 5e-4),
    "a slow sensor": lambda first_s, _, random: first_s * 1.03 + random.normal(0, 5e-4),
    "a stall each second": lambda first_s, _, random: (
        max(first_s, first_s // 1 + 0.08 * (first_s > 1)) + random.exponential(3e-4)
    ),
}


def misplaced_rows(clock, rate_hz, messages):
    """Each message is a range of sample numbers. The first quarter second does not count."""
    random, joiner, aligner = np.random.default_rng(0), Joiner(1 / rate_hz), Aligner(rate_hz, 1)
    numbers = []
    for rows in messages:
        stamp_s = EPOCH_S + clock(rows[0] / rate_hz, rows[-1] / rate_hz, random)
        sent = stamp_s + np.arange(len(rows)) / rate_hz, np.array(rows, float)[:, None]
        for placed in joiner.push(*sent):
            numbers += [n for segment in aligner.push(*placed) for n in segment.values[:, 0]]
    offsets = (np.array(numbers) - np.arange(len(numbers)))[rate_hz // 4 :]
    assert np.nanmax(numbers) > messages[-1][-1] - rate_hz / 10
    return np.count_nonzero(np.diff(offsets[~np.isnan(offsets)]))


def even(rate_hz, rows, duration_s=10):
    return [range(first, first + rows) for first in range(0, duration_s * rate_hz, rows)]


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize(
    ("rate_hz", "rows"), [(200, 1), (200, 4), (200, 20), (1000, 1), (1000, 20)]
)
def test_nothing_is_cut_out_or_put_in(clock, rate_hz, rows):
    assert misplaced_rows(CLOCKS[clock], rate_hz, even(rate_hz, rows)) == 0


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("lost", [1, 3])
def test_lost_blocks_leave_a_gap_of_their_own_length(clock, lost):
    messages = [rows for at, rows in enumerate(even(200, 4)) if not 25 <= at % 50 < 25 + lost]
    assert misplaced_rows(CLOCKS[clock], 200, messages) == 0


def test_blocks_of_any_length_may_be_stamped_at_their_end():
    ends = np.cumsum(np.random.default_rng(1).integers(2, 12, 500)).tolist()
    messages = [range(*bounds) for bounds in zip([0, *ends], ends, strict=False)]
    assert misplaced_rows(lambda _, last_s, __: last_s, 200, messages) == 0


def test_a_sender_that_counts_is_taken_at_its_word():
    messages = [range(400), range(401, 800), range(790, 1200)]
    assert misplaced_rows(lambda first_s, *_: first_s, 200, messages) == 0


def test_a_copy_of_a_jittered_block_is_dropped():
    joiner, stamps = Joiner(0.005), [0.0, 0.021, 0.021, 0.0395, 0.021, 0.0605]
    placed = [joiner.push(s + np.arange(4) * 0.005, np.full((4, 1), s)) for s in stamps]
    assert ([len(rows) for rows in placed], joiner.duplicates) == ([1, 1, 0, 1, 0, 1], 8)
