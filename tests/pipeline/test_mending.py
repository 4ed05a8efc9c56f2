from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rigwatch.dsp.covariance import LateCovariances

from rigwatch.dsp.mending import Mender

LINE = np.arange(60.0)[:, None] * [1.0, -0.5]


def mender():
    return Mender(np.array([5.0, 5.0]), longest_hole_rows=6)


def spoilt(rows, columns, value):
    values = LINE.copy()
    values[rows, columns] = value
    return values


@pytest.mark.parametrize("value", [np.nan, 32767.0, -1e30])
@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("columns", [0, slice(None)], ids=["one", "all"])
def test_a_hole_or_a_wild_reading_becomes_a_straight_line(value, count, columns):
    mended = mender().push(spoilt(slice(30, 30 + count), columns, value))
    np.testing.assert_allclose(mended.rows[1:], LINE[1:])
    assert [hole.first_row for hole in mended.holes] == [30]
    assert mended.waits[30] == count


def test_a_step_is_kept_and_one_inside_a_hole_becomes_a_ramp():
    values = np.zeros((60, 2))
    values[20:, 0], values[42:, 1], values[40:43] = 100.0, 100.0, np.nan
    rows = mender().push(values).rows
    assert rows[19:21, 0].tolist() == [0, 100]
    assert rows[39:44, 1].tolist() == [0, 25, 50, 75, 100]


def test_a_violent_vibration_is_passed_on_as_it_is_and_without_delay():
    values = LINE.copy()
    values[20:40, 0] += np.tile([50.0, -50.0, 90.0, -90.0, 0.0], 4)
    values[50, 1] = 999.0
    mended = mender().push(values)
    np.testing.assert_array_equal(mended.rows[1:50], values[1:50])
    assert not mended.waits[24:50].any()
    assert [hole.first_row for hole in mended.holes] == [50]


def test_a_long_hole_and_a_wild_first_row_are_left_unknown():
    values = spoilt(slice(30, 37), 0, np.nan)
    values[0] = 9999.0
    unknown = np.flatnonzero(np.isnan(mender().push(values).rows).all(axis=1))
    assert unknown.tolist() == [0, 1, *range(30, 38)]


def test_a_hole_says_how_wrong_its_mending_would_have_been_before():
    values = np.column_stack([0.01 * np.arange(60.0) ** 2] * 2)
    values[40, 0] = np.nan
    (hole,) = mender().push(values).holes
    np.testing.assert_allclose(hole.trial_errors, [[[0.01, 0], [0, 0]]] * 8, atol=1e-9)


@given(
    spoils=st.lists(
        st.tuples(st.integers(0, 59), st.integers(1, 9), st.sampled_from([np.nan, 99.0])),
        max_size=6,
    ),
    cuts=st.sets(st.integers(1, 59)),
)
def test_any_cutting_or_handing_over_mends_alike(spoils, cuts):
    values = LINE.copy()
    for row, count, value in spoils:
        values[row : row + count, row % 2] += value
    parts, memory = [], mender().memory()
    for start, stop in pairwise([0, *sorted(cuts), 60]):
        taker = mender()
        taker.recall(memory)
        parts.append(taker.push(values[start:stop]).rows)
        memory = taker.memory()
    np.testing.assert_array_equal(np.concatenate(parts), mender().push(values).rows)


def test_a_covariance_learns_a_period_late_and_never_from_a_spoilt_one():
    covariances, only = LateCovariances(1, 1, memory_periods=2, floor=1.0), np.array([True])

    def variance_after(size, is_spoilt=False):
        covariances.add(np.full((1, 4, 1), size), np.ones((1, 4), dtype=bool))
        covariances.end_period(0, is_spoilt, least_rows=4)
        return covariances.whitenings(only).item() ** -2

    assert variance_after(0.5) == pytest.approx(1)  # the floor
    assert variance_after(4.0) == pytest.approx(1)
    assert variance_after(50.0) == pytest.approx((0.25 / 2 + 16) / 1.5)
    for size, is_spoilt in ((900.0, True), (1.0, False)):
        assert variance_after(size, is_spoilt) == pytest.approx((0.25 / 2 + 16) / 1.5)
