from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rigwatch.pipeline.align import Aligner
from rigwatch.pipeline.seen import SeenRows

EPOCH_S = 1_750_000_000.0
RATE_HZ = 100


def stamps(*ranges):
    return np.concatenate([np.arange(*bounds) for bounds in ranges]) / RATE_HZ


def align(times, cuts=(), aligner=None, values=None):
    """Return the aligner, each row's source (-1 for a filler), and where runs start."""
    aligner = aligner or Aligner(RATE_HZ, 1)
    times = np.asarray(times, dtype=float)
    values = times[:, None] if values is None else values
    sources, starts = [], []
    for start, stop in pairwise(sorted({0, *cuts, len(times)})):
        for segment in aligner.push(times[start:stop], values[start:stop]):
            starts += [len(sources)] * segment.new_run
            assert np.isnan(segment.values[segment.sources < 0]).all()
            sources += segment.sources.tolist()
    return aligner, sources, starts


@pytest.mark.parametrize("origin_s", [0.0, EPOCH_S])
@pytest.mark.parametrize("clock_error", [-0.01, 0.0, 0.0001, 0.01])
def test_jitter_and_a_drifting_clock_lose_and_invent_nothing(clock_error, origin_s):
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, 20_000)
    times = origin_s + (np.arange(20_000) * (1 + clock_error) + jitter) / RATE_HZ
    assert align(times)[1] == list(range(20_000))


def test_a_gap_becomes_rows_of_nan():
    aligner, sources, _ = align(stamps((0, 3), (5, 7), (17, 19)))
    assert sources == [0, 1, 2, -1, -1, 3, 4, *[-1] * 10, 5, 6]
    assert (aligner.gaps, aligner.missing_samples) == (2, 12)


def test_a_long_gap_is_counted_but_not_filled():
    segments = Aligner(RATE_HZ, 1).push(stamps((0, 2), (10**9, 10**9 + 2)), np.ones((4, 1)))
    assert [(len(s.times), s.skipped) for s in segments] == [(2, 0), (2, 10**9 - 2)]


@pytest.mark.parametrize(
    ("rate_hz", "decimation", "gap_s", "is_filled"),
    [(4000, 20, 1.0, True), (2000, 1, 0.4, True), (200, 1, 1.5, False), (500_000, 1, 0.1, False)],
)
def test_how_long_a_gap_is_filled(rate_hz, decimation, gap_s, is_filled):
    times = np.arange(4) / rate_hz + [0, 0, gap_s, gap_s]
    segments = Aligner(rate_hz, 1, decimation).push(times, np.ones((4, 1)))
    assert (not segments[-1].skipped) == is_filled


def test_duplicates_and_late_samples_are_dropped_and_counted():
    aligner, sources, starts = align([0.0, 0.01, 0.01, 0.03, 0.02, 0.01, 0.04])
    assert (sources, starts) == ([0, 1, -1, 3, 6], [0])
    assert +aligner.dropped == {"duplicate": 2, "late": 1}


def test_a_long_block_sent_twice_is_no_new_run():
    aligner, sources, starts = align(stamps((0, 1000), (500, 1000), (1000, 1100)))
    assert (len(sources), starts) == (1100, [0])
    assert aligner.dropped["duplicate"] == 500


@pytest.mark.parametrize("origin_s", [0.0, EPOCH_S])
@pytest.mark.parametrize("wild_s", [-1e6, 5.5, 1e6, 1e300, np.nan])
def test_one_wild_stamp_costs_one_sample(wild_s, origin_s):
    times = origin_s + stamps((0, 600))
    times[500] = origin_s + wild_s
    _, sources, starts = align(times, values=np.zeros((600, 1)))
    assert (sources, starts) == ([*range(500), -1, *range(501, 600)], [0])


def test_a_whole_message_with_a_wild_stamp_does_not_blind_a_dated_stream():
    times = EPOCH_S + stamps((0, 600))
    times[300:320] += 1e6
    assert align(times)[1][-280:] == list(range(320, 600))


def test_a_run_clock_that_restarts_begins_a_new_run_even_with_the_same_values():
    _, sources, starts = align(stamps((0, 300), (0, 300)))
    assert (sources, starts) == (list(range(600)), [0, 300])


@pytest.mark.parametrize("origin_s", [0.0, EPOCH_S])
@pytest.mark.parametrize(("step_rows", "hole_rows"), [(5, 5), (5.4, 6), (15, 15), (90, 15)])
def test_a_clock_that_is_set_back_leaves_a_hole_and_no_splice(step_rows, hole_rows, origin_s):
    times = origin_s + stamps((0, 600))
    times[300:] -= step_rows / RATE_HZ
    aligner, sources, starts = align(times, values=np.arange(600.0)[:, None])
    assert len(sources) == 600
    assert [row for row, source in enumerate(sources) if source != row] == [
        *range(300, 300 + sources.count(-1))
    ]
    assert (sources.count(-1) <= hole_rows, starts) == (True, [0])
    assert aligner.set_back_s == pytest.approx(step_rows / RATE_HZ, abs=1e-5)


def test_a_second_sender_is_not_taken_for_a_clock_that_was_set_back():
    aligner = Aligner(RATE_HZ, 1)
    aligner.note_message(0.2)
    ranges = [(at + ahead, at + ahead + 20) for at in range(100, 400, 20) for ahead in (0, -70)]
    times = EPOCH_S + stamps((0, 100), *ranges)
    _, sources, _ = align(times, aligner=aligner, values=np.arange(len(times) + 0.0)[:, None])
    assert (len(sources), sources.count(-1), aligner.set_back_s) == (400, 0, 0)


def test_old_dates_are_history_until_the_stream_has_been_silent():
    aligner, sources, _ = align(EPOCH_S + stamps((9000, 9100), (0, 500), (9100, 9200)))
    assert (len(sources), aligner.dropped["late"]) == (200, 500)
    aligner.note_silence()
    _, sources, starts = align(EPOCH_S + stamps((500, 600)), aligner=aligner)
    assert (len(sources), starts) == (100, [0])


@given(
    steps=st.lists(
        st.sampled_from([1, 1, 1, 1, 1.3, 0.7, 0, -2, 2, 9, 400, -400]), min_size=1, max_size=80
    ),
    cuts=st.lists(st.integers(0, 80)),
    origin_s=st.sampled_from([0.0, EPOCH_S]),
)
def test_any_cutting_gives_the_same_grid_and_accounts_for_every_sample(steps, cuts, origin_s):
    times = origin_s + np.cumsum(steps) / RATE_HZ
    whole, *expected = align(times)
    cut, *actual = align(times, [min(cut, len(times)) for cut in cuts])
    assert actual == expected
    assert cut.dropped == whole.dropped
    unaccounted = len(times) - sum(source >= 0 for source in expected[0]) - whole.dropped.total()
    assert unaccounted in (0, 1)  # the last may await confirmation


def test_long_blocks_are_remembered_as_far_back_as_single_rows():
    times, values = np.arange(9000.0), np.arange(18_000.0).reshape(-1, 2)
    seen = SeenRows()
    for start, stop in pairwise([0, 3000, 4000, 6000, 6001, 8000, 9000]):
        seen.add(times[start:stop], values[start:stop])
    rows = [4903, 4904, 6000, 7000, 8999]
    assert [seen.holds(times[row], values[row], 0.1) for row in rows] == [False] + [True] * 4
    assert not seen.holds(times[8999], values[8998], 0.1)
