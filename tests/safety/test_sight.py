"""The judgements of a feed, at their edges. Times are powers of two where an edge is exact."""

import pytest

from rigwatch.safety.facts import Finding
from rigwatch.safety.sight import Allowances, Coverage, Drops, PermitCounter, Timeliness


def timeliness(period_s=0.01, can_stop=True, stale_after_s=None, timeout_s=None, quiet_s=0.0):
    return Timeliness(Allowances(period_s, can_stop, stale_after_s, timeout_s, 1.0, quiet_s), 10.0)


def lasting(subject, *arguments):
    return {name: finding.is_lasting for name, finding in subject.findings(*arguments)}


def test_a_feed_that_never_starts_has_three_seconds():
    feed = timeliness()
    assert [lasting(feed, at_s) for at_s in (10, 13, 13.01)] == [
        {"stale": is_lasting} for is_lasting in (False, False, True)
    ]
    assert dict(feed.findings(14))["stale"].details == {"after_s": 2.0}
    assert (feed.lag_s, feed.message_s, feed.wait_s) == (0.0, 0.01, 0.0)


@pytest.mark.parametrize(
    ("keys", "messages_s", "timeout_s", "stale_s"),
    [
        ({}, [0.02], 0.35, 2),
        ({"period_s": 1.0}, [0.5], 2.5, 5),
        ({}, [1.0, 1.0, 4.0], 2.5, 5),
        ({}, [1.0, 0.5, 1.0], 1.25, 2.5),
        ({}, [1.0, 1.0, 0.25, 1.0], 2.5, 5),
        ({}, [0.02, 0.04, 4.0], 0.5, 2),
        ({"can_stop": False}, [0.02, 0.04, 4.0], 10, 20),
        ({"can_stop": False}, [99.0], 25, 50),
        ({"timeout_s": 3.0}, [0.02, 0.04, 4.0], 3, 20),
        ({"timeout_s": 3.0, "stale_after_s": 1.0}, [0.02], 1, 1),
        ({"quiet_s": 60.0}, [0.02], 0.35, 60),
    ],
)
def test_how_long_a_silence_may_last(keys, messages_s, timeout_s, stale_s):
    feed = timeliness(**keys)
    for length_s in messages_s:
        feed.note_message(length_s)
    feed.note_arrival(0.0)
    assert lasting(feed, timeout_s) == {}
    assert "stale" in lasting(feed, timeout_s + 0.001)
    assert [lasting(feed, at_s).get("stale", False) for at_s in (stale_s, stale_s + 0.001)] == [
        False,
        True,
    ]


def test_rows_of_held_values_are_no_news_and_a_wait_is_allowed_for():
    feed = timeliness()
    feed.heard_s, feed.wait_s = 20.0, 4.0
    feed.note_samples(25.0, 0.0, None)
    assert (feed.silence_s(26.0), feed.stale_after_s) == (6.0, 8.0)


def lagging(lag_s, **keys):
    feed = timeliness(period_s=0.25, **keys)
    feed.wait_s = 0.5
    feed.note_samples(20.0, 3.0, None)
    feed.note_samples(20.0, 3.0 - lag_s, None)
    return feed


def test_lag_counts_from_the_quickest_delivery():
    assert lasting(lagging(1.75), 20) == {}
    feed = lagging(2.0)
    assert dict(feed.findings(20)) == {
        "behind": Finding(True, "2.0 s", (), {"lag_s": 2, "cause": None})
    }
    assert [lasting(feed, at_s) for at_s in (22, 23)] == [
        {"stale": False, "behind": True},
        {"stale": True},
    ]
    feed.take_baseline()
    assert feed.lag_s == 0
    feed.note_samples(21.0, 2.0, None)
    assert lasting(feed, 21) == {}


def test_a_clock_that_is_set_back_adds_nothing_to_a_lag():
    feed = lagging(0.5)
    feed.note_set_back(2.0)
    feed.note_samples(20.0, 3.0 - 0.5 - 2.0, None)
    assert feed.lag_s == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    ("lag_s", "can_stop", "later_s"), [(1.0, True, 0.9), (2.0, True, 2.0), (2.0, False, 1.9)]
)
def test_lag_wears_off_as_drift_unless_it_endangers_a_rig(lag_s, can_stop, later_s):
    feed = lagging(lag_s, can_stop=can_stop)
    feed.note_samples(120.0, 103.0 - lag_s, None)
    assert feed.lag_s == pytest.approx(later_s)


def test_old_dates_and_shedding_are_behind():
    feed = timeliness(timeout_s=9.0, stale_after_s=9.0)
    feed.note_samples(20.0, 3.0, 30.0)
    cause = "the stamps are far from this computer's clock"
    assert dict(feed.findings(20))["behind"] == (
        True,
        f"30.0 s: {cause}",
        (),
        {"lag_s": 30, "cause": cause},
    )
    feed.note_samples(20.0, 3.0, None)
    feed.note_shedding(20.0)
    assert (
        dict(feed.findings(21.9))["behind"].note
        == "0.0 s: messages come too fast, and some are dropped"
    )
    assert lasting(feed, 22.0) == {}


PERIOD_S = 1 / 64


def covered(*stretches, warm_up_s=0.5, period_s=PERIOD_S, timeout_s=None, **keys):
    """Each stretch is a number of rows: answered, or if negative not, or if text idle."""
    coverage = Coverage(period_s, warm_up_s, timeout_s, **keys)
    for rows in stretches:
        if isinstance(rows, str):
            coverage.note_idle(int(rows))
        else:
            coverage.note_rows(abs(rows), are_answered=rows > 0)
    return coverage


def verdict(coverage):
    words = ("is_enough", "is_warming_up", "is_lastingly_short")
    return "".join(word[3] for word in words if getattr(coverage, word))


@pytest.mark.parametrize(
    ("stretches", "keys", "expected"),
    [
        ((), {}, "w"),
        ((-48,), {}, "w"),
        ((-24, -25), {}, ""),
        ((-176,), {}, ""),
        ((-100, -77), {}, "l"),
        ((-48, 1), {}, "e"),
        ((1, -16), {}, "e"),
        ((1, -8, -9), {}, ""),
        ((1, -16, 1, -16), {}, "e"),
        ((1, -16, 1, -16, 1, -2), {}, ""),
        ((1, -3), {"period_s": 1.0}, "e"),
        ((1, -4), {"period_s": 1.0}, ""),
        ((1, -32), {"timeout_s": 0.5}, "e"),
        ((1, -33), {"timeout_s": 2.0}, ""),
        ((1, -4), {"period_s": 1.0, "timeout_s": 9.0}, "e"),
        ((1, -5), {"period_s": 1.0, "timeout_s": 9.0}, ""),
        ((1, -99, 40), {}, ""),
        ((1, -99, 44), {}, "e"),
        ((1, *(-11, 1) * 23), {}, ""),
        ((1, *(-11, 1) * 24), {}, "l"),
        ((32, 31), {"detects_stops": True}, "w"),
        ((32, 32), {"detects_stops": True}, "e"),
        ((1, -17), {"detects_stops": True}, ""),
        (("1", 1), {"detects_stops": True}, "e"),
        ((-40, 1, "1", -48), {}, "w"),
        ((1, "1", -49), {}, ""),
        ((-40, "8", -16), {}, "w"),
        ((-40, "8", -17), {}, ""),
        ((-999, "47"), {}, ""),
        ((-999, "48"), {}, "w"),
        ((-40, "999", -49), {}, ""),
    ],
)
def test_coverage(stretches, keys, expected):
    assert verdict(covered(*stretches, **keys)) == expected


def test_a_new_run_warms_up_again():
    coverage = covered(99, detects_stops=True)
    coverage.restart()
    assert (coverage.has_answered, verdict(coverage)) == (False, "w")


@pytest.mark.parametrize(
    ("period_s", "gaps", "expected"),
    [
        (PERIOD_S, [9999], "e"),
        (PERIOD_S, [9999, 9999], ""),
        (PERIOD_S, [8, 8], "e"),
        (9.0, [99] * 4, "e"),
    ],
)
def test_one_long_gap_does_not_thin_the_share_but_several_do(period_s, gaps, expected):
    coverage = covered(1, period_s=period_s)
    for rows in gaps:
        coverage.note_gap(rows)
        coverage.note_rows(1, are_answered=True)
    assert verdict(coverage) == expected


def test_even_a_slow_streams_gaps_count():
    coverage = covered(1, period_s=9.0)
    for _ in range(4):
        coverage.note_gap(99)
    assert verdict(coverage) == "l"


def dropped(*looks, every_s=0.25):
    """Each look is how many of 100 samples were dropped, or None if none came."""
    drops, kept, lost = Drops(), 0, 0
    for number, count in enumerate(looks):
        if count is not None:
            kept, lost = kept + 100 - count, lost + count
        drops.note_counts(number * every_s, kept, lost)
    return lasting(drops).get("dropping")


@pytest.mark.parametrize(
    ("looks", "expected"),
    [
        ([20] * 9, None),
        ([100, 100, 0], None),
        ([0, 0, 21, 21, 21], False),
        ([21, 21, 21, None, None], False),
        ([21, 21, 21, 0], None),
        ([0, 21, 21, 21, 0], None),
        ([21] * 9, False),
        ([21] * 10, True),
        ([100] * 99 + [0] * 18, False),
        ([100] * 99 + [0] * 19, None),
    ],
)
def test_only_a_lasting_share_of_drops_counts(looks, expected):
    assert dropped(*looks) is expected


def test_drops_are_looked_at_five_times_a_second():
    assert (dropped(*[99] * 4, every_s=0.1), dropped(*[99] * 3, every_s=0.2)) == (None, False)


@pytest.mark.parametrize(
    ("heard", "is_foreign"),
    [
        ([1, 2, 3, 4], False),
        ([2, 4, 9, 9], False),
        ([1, 9, 9], False),
        ([1, 1, 2, 2, 3, 3], True),
        ([5, 6, 7], True),
        ([None, 0, None], True),
    ],
)
def test_permits_that_are_not_ours(heard, is_foreign):
    counter = PermitCounter()
    assert [counter.next_number() for _ in range(4)] == [1, 2, 3, 4]
    for at_s, number in enumerate(heard):
        counter.hear(number, 8.0 + at_s / 8 * (number != heard[0]))
    assert lasting(counter, 9.9) == ({"foreign-permit": True} if is_foreign else {})
    assert lasting(counter, 10.0) == {}
