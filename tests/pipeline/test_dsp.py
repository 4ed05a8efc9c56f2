import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rigwatch.dsp.guarded import GuardedMagnitude
from scipy.signal import lfilter

from rigwatch.dsp.ring import LookBack, RingBuffer
from rigwatch.dsp.running import RunningMean, Streak
from rigwatch.pipeline.grid import Grid


@given(sizes=st.lists(st.integers(1, 20), min_size=1, max_size=30))
def test_the_ring_holds_the_newest_rows(sizes):
    ring, everything = RingBuffer(8, 1), [np.nan] * 8
    for size in sizes:
        everything += range(len(everything), len(everything) + size)
        ring.extend(np.array(everything[-size:], dtype=float)[:, None])
        np.testing.assert_array_equal(ring.newest(8)[:, 0], everything[-8:])


def test_a_running_mean_is_unbiased_from_its_first_row():
    mean = RunningMean(2, 1)
    np.testing.assert_allclose(mean.after(np.array([[6.0], [3.0]]))[:, 0], [6, 4])
    np.testing.assert_allclose(mean.before(np.array([[11.0], [0.0]]))[:, 0], [4, 8])


def mean_by_recursion(rows, memory_rows):
    recursion = [1, 1 / memory_rows - 1]
    return lfilter([1], recursion, rows, axis=0) / lfilter(
        [1], recursion, np.ones((len(rows), 1)), axis=0
    )


@pytest.mark.parametrize("memory_rows", [1, 1.01, 10, 4000])
def test_a_running_mean_equals_its_recursion_even_after_garbage(memory_rows):
    rows = np.random.default_rng(0).uniform(1, 2, (3000, 2))
    rows[1500, 0] = 1e70
    mean = RunningMean(memory_rows, 2)
    means = [mean.after(part) for part in np.split(rows, [1, 2, 2, 50, 51, 2900])]
    np.testing.assert_allclose(np.vstack(means), mean_by_recursion(rows, memory_rows), rtol=1e-10)


@given(cuts=st.sets(st.integers(1, 99)))
def test_a_guarded_magnitude_lags_by_its_growing_guard(cuts):
    rows, row = np.random.default_rng(0).normal(size=(100, 2)), np.arange(1, 100)
    guarded = GuardedMagnitude(np.negative, 2, memory_rows=20, guard_rows=9, settle_rows=6)
    found = np.vstack([guarded.push(part) for part in np.split(rows, sorted(cuts))])
    expected = -mean_by_recursion(np.abs(rows), 20)[row - np.clip((row - 6) // 2, 1, 9)]
    np.testing.assert_allclose(found, np.vstack([[np.nan, np.nan], expected]))


@given(cuts=st.sets(st.integers(1, 99)), wild_row=st.integers(0, 60))
def test_a_guarded_magnitude_counts_a_wild_row_for_little(cuts, wild_row):
    rows = np.full((100, 1), 2.0)
    rows[wild_row] = 1e9
    guarded = GuardedMagnitude(abs, 1, memory_rows=20, guard_rows=9, settle_rows=6, most_factor=10)
    found = np.vstack([guarded.push(part) for part in np.split(rows, sorted(cuts))])
    rows[wild_row], row = 10.0 if wild_row < 6 else 20.0, np.arange(1, 100)
    expected = mean_by_recursion(rows, 20)[row - np.clip((row - 6) // 2, 1, 9)]
    np.testing.assert_allclose(found[1:], expected)


@given(sizes=st.lists(st.integers(1, 150), min_size=1, max_size=12))
def test_a_look_back_keeps_its_past_as_its_store_grows_and_shrinks(sizes):
    look_back, everything = LookBack(8, 1), [np.nan] * 8
    for size in sizes:
        everything += range(len(everything), len(everything) + size)
        found = look_back.push(np.array(everything[-size:], dtype=float)[:, None])
        np.testing.assert_array_equal(found[:, 0], everything[-8 - size :])


def test_a_streak_carries_over_blocks_and_pauses():
    streak = Streak(1)
    assert streak.count(np.array([[True], [False], [True]]))[:, 0].tolist() == [1, 0, 1]
    holds, paused = np.array([[False], [True]]), np.array([[True], [False]])
    assert streak.count(holds, paused)[:, 0].tolist() == [1, 2]


def decimated(values, block_rows):
    grid, times = Grid(100, 1, decimation=10), np.arange(len(values)) / 1000
    parts = [
        segment.values[:, 0]
        for row in range(0, len(values), block_rows)
        for segment in grid.push(
            times[row : row + block_rows], values[row : row + block_rows, None]
        )
    ]
    return np.concatenate(parts)


@pytest.mark.parametrize(("frequency_hz", "amplitude"), [(5, 1.0), (95, 0.0), (305, 0.0)])
def test_decimation_keeps_the_band_and_rejects_what_would_alias(frequency_hz, amplitude):
    slow = decimated(100 + np.sin(2 * np.pi * frequency_hz * np.arange(4000) / 1000), 4000)
    assert len(slow) == 400
    assert slow[100:].mean() == pytest.approx(100, abs=1e-3)
    assert slow[100:].std() * np.sqrt(2) == pytest.approx(amplitude, abs=0.01)


def test_decimation_does_not_depend_on_the_blocks_and_recovers_from_a_hole():
    values = np.random.default_rng(0).normal(size=3000)
    values[:3] = values[1500:1503] = np.nan
    whole = decimated(values, 3000)
    np.testing.assert_allclose(decimated(values, 7), whole)
    assert np.isnan(whole[151])
    assert np.isfinite(whole[160:]).all()
