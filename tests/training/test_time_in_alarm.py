"""The bound on the time in alarm, the replay after training, and the checks of its data."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from rigwatch.alarms.alarm import Evidence
from rigwatch.alarms.tracker import Rule, Tracker
from rigwatch.errors import InputError
from rigwatch.timetext import parse_share
from rigwatch_training import trainer
from rigwatch_training.budget import Budget, Clearing
from rigwatch_training.cleaning import frozen, impossible
from rigwatch_training.data import Sources
from rigwatch_training.job import Job
from tests.scada.site import turbines
from tests.support.signals import job_of, recording_of, replayed, trained, waves


def slow_noise(seed, rows=5000):
    return lfilter([0.3], [1, -0.95], np.random.default_rng(seed).standard_normal(rows))


@pytest.mark.parametrize(("below", "after_rows"), [(1.0, 1), (0.7, 1), (0.7, 5), (0.4, 20)])
def test_calibration_counts_the_rows_that_the_tracker_would(below, after_rows):
    score = np.abs(slow_noise(0) + np.random.default_rng(1).normal(0, 0.3, 5000)) / 1.5
    tracker = Tracker("s", Rule("d", "alarm", after_rows, clear_below=below))
    _, active = tracker.update(np.arange(5000.0), score, lambda _: Evidence())
    np.testing.assert_array_equal(Clearing(below, after_rows).in_alarm(score), active)


@pytest.mark.parametrize("kind", ["drift", "normal-behaviour", "sea-state-gmm"])
@pytest.mark.long
def test_a_generous_count_does_not_buy_an_endless_alarm(kind):
    history = turbines(60, 0, upsets_per_day=0).select(["wind", "power", "oil_temp"])
    result = trainer.train(job_of(kind, [history], false_alarms_per_day=24.0))
    share = replayed(history, result.bundle).traces[kind].alarmed.mean()
    assert share <= 0.015
    stated = result.bundle.manifest.calibration.replayed_in_alarm
    assert stated == pytest.approx(share, abs=0.002)
    assert "of the scored time" in result.card


def test_the_share_can_be_asked_for():
    history = turbines(120, 0, upsets_per_day=0)
    bundle = trained("drift", [history], false_alarms_per_day=24.0, time_in_alarm=0.2)
    assert 0.05 < replayed(history, bundle).time_in_alarm <= 0.2


@pytest.mark.parametrize(("period_s", "days"), [(0.005, 1), (5, 1), (600, 7), (3600, 42)])
def test_the_default_count_suits_the_rate(period_s, days):
    assert Budget().count_per_day(1 / period_s) == pytest.approx(1 / days)


@pytest.mark.parametrize("text", ["1", "0", "101%", "-1%", "often", "nan%"])
def test_an_unclear_share_is_refused(text):
    with pytest.raises(InputError, match=r"such as 0\.5%"):
        parse_share(text)


def test_a_model_that_is_always_in_alarm_is_refused():
    with pytest.raises(InputError, match=r"in alarm on \d+% of its own data"):
        trained("kurtosis", [waves(0)], options={"alarm": "outside", "low": 5})


def test_a_model_that_no_fault_can_move_is_refused():
    with pytest.raises(InputError, match="blind: it stays quiet"):
        trained("kurtosis", [waves(0)], options={"alarm": "outside", "high": 1e5})


def test_a_fault_in_the_data_that_would_blind_the_model_is_refused():
    level = slow_noise(0, 20_000) + np.random.default_rng(1).normal(0, 1, 20_000)
    level[15_000:15_020] *= 3000
    with pytest.raises(InputError, match=r"blind.*--exclude"):
        trained("drift", [recording_of(10.0, level=level)])


def _with(rows, value):
    readings = 15 + 5 * slow_noise(0)
    readings[rows] = value
    return readings


@pytest.mark.parametrize(
    ("rows", "value"),
    [
        (slice(10, 14), -273.2),
        (slice(1000, 3000), 3276.7),
        (slice(0, None, 97), 850),
        (slice(7, 8), 1e9),
    ],
)
def test_codes_and_wild_samples_are_impossible(rows, value):
    assert np.flatnonzero(impossible(_with(rows, value))).tolist() == [*range(5000)][rows]


@pytest.mark.parametrize(
    "readings",
    [
        _with(slice(7, 8), 300),
        _with(slice(4980, None), 5000 + slow_noise(1, 20)),
        np.where(np.arange(5000) % 500 < 50, 0, 1500 + slow_noise(0)),
        np.arange(5000) % 1000 // 995 * 24.0,
        np.minimum(_with(slice(100, 140), np.geomspace(20, 900, 40)), 600),
    ],
    ids=["a knock", "a relay that closes", "stops", "a state", "a sensor at its rail"],
)
def test_real_extremes_are_not(readings):
    assert not impossible(readings).any()


def test_a_frozen_logger_is_told_from_a_rig_at_rest():
    values = waves(0, 10).values
    for first, stop, held in ((0, 100, values[0]), (300, 400, values[300]), (600, 700, 0.0)):
        values[first:stop] = held
    assert np.flatnonzero(frozen(values)).tolist() == [*range(301, 400)]


@pytest.mark.parametrize("as_is", [False, True])
def test_what_is_left_out_is_noted_and_not_in_the_trained_range(as_is):
    run = waves(0, 120)
    values = run.values.copy()
    values[3000:3005, 0], values[6000:6500] = -45.0, values[6000]
    job = Job(
        "drift", Sources([replace(run, values=values)], as_is=as_is), measures_sensitivity=False
    )
    channel = trainer.train(job).bundle.manifest.channels[0]
    notes = " ".join(job.feedback.notes)
    assert ("5 impossible values of Fx, such as -45 at 30 s" in notes) != as_is
    assert ("4.99 s in which every channel was frozen" in notes) != as_is
    assert (channel.low == -45, channel.longest_flat_samples == 500) == (as_is, as_is)
