"""pca-lstm beyond one sample: faults that build, and what must neither trip nor dull it."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from rigwatch.backtest.inject import Fault, inject
from rigwatch.detect.registry import make_detector
from rigwatch_training import trainer
from rigwatch_training.data import Sources
from rigwatch_training.job import Feedback
from tests.support.signals import job_of, recording_of, replayed, trained, waves

pytestmark = pytest.mark.xdist_group("time-scales")


@cache
def model(rate_hz=100.0):
    return trained("pca-lstm", [waves(0, 200, rate_hz)], preset="linear")


def trips(recording, bundle=None):
    return [e for e in replayed(recording, bundle or model()).events if e.detector == "pca-lstm"]


def building(recording, rise_s=1.0, size=1.0, at_s=30.0):
    return inject(recording, Fault("step", "Fy", at_s, size=size, rise_s=rise_s))


def with_rows(recording, rows, value, column=slice(3)):
    values = recording.values.copy()
    values[rows, column] = value
    return replace(recording, values=values)


def peak(recording, from_s, until_s):
    score = replayed(recording, model()).score
    return np.nanmax(score[(recording.times >= from_s) & (recording.times < until_s)])


@pytest.mark.parametrize("rate_hz", [25.0, 100.0, 500.0])
@pytest.mark.parametrize("rise_s", [0.05, 0.25, 1.0, 3.0])
@pytest.mark.parametrize("size", [-3.0, 3.0])
def test_a_fault_is_caught_before_it_is_complete_and_its_channel_blamed(rate_hz, rise_s, size):
    first = trips(building(waves(1, 35, rate_hz), rise_s, size), model(rate_hz))[0]
    assert 30 < first.start_s <= 30 + max(rise_s, 0.2)
    assert first.evidence.channels[0] == "Fy"


def test_an_alarm_names_the_time_scale_that_tripped():
    jump, creep = (trips(building(waves(1), rise_s, 0.5))[0] for rise_s in (0.0, 3.0))
    assert jump.evidence.details == {"time_scale_s": 0.01}
    assert creep.evidence.details["time_scale_s"] >= 0.16


def test_the_fast_scale_guards_while_the_slow_ones_warm_up():
    result = replayed(building(waves(1), 0.0, at_s=1.0), model())
    assert result.events[0].start_s == 1.0
    assert np.isnan(result.traces["pca-lstm"].statistics["E_64"][100])


def test_every_scale_guards_once_its_warm_up_is_over():
    row = round(make_detector(model()).full_warm_up_s * 100)
    statistics = replayed(waves(1), model()).traces["pca-lstm"].statistics
    assert list(statistics) == [
        "E",
        "dE",
        *(f"{e}_{n}" for e in ("E", "dE") for n in (4, 16, 64, "noise")),
    ]
    assert all(np.isfinite(series[row:]).all() for series in statistics.values())


def test_a_rattle_too_weak_for_any_one_sample_trips_once_it_lasts():
    recording = waves(1)
    rattle = np.random.default_rng(0).normal(0, 0.035, (6000, 3)) * (recording.times >= 30)[:, None]
    result = replayed(replace(recording, values=recording.values + rattle), model())
    statistics, thresholds = result.traces["pca-lstm"].statistics, model().manifest.thresholds
    assert 30 < result.events[0].start_s < 33
    assert np.nanmax(statistics["E"]) < thresholds["E"]


@pytest.mark.parametrize("value", [32767.0, -9999.0, 1e30])
@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("rise_s", [0.0, 1.0])
def test_a_wild_reading_is_one_short_alarm_and_dulls_nothing(value, count, rise_s):
    faulty = building(waves(1), rise_s)
    wild = with_rows(faulty, slice(2500, 2500 + count), value, column=1)
    first, second, *_ = trips(wild)
    assert first.start_s == 25.0
    assert first.end_s < 26.5
    assert second.start_s == pytest.approx(trips(faulty)[0].start_s, abs=0.05)
    assert peak(wild, 30, 31) > 0.75 * peak(faulty, 30, 31)


def test_a_wild_reading_in_the_first_rows_of_a_run_dulls_nothing_for_long():
    faulty = building(waves(1), 0.0, at_s=10.0)
    assert peak(with_rows(faulty, 25, 32767.0, column=1), 10, 11) > 0.75 * peak(faulty, 10, 11)


def test_what_tripped_is_not_learnt_as_healthy():
    faulty = building(waves(1), at_s=50.0)
    earlier = inject(faulty, Fault("noise", "Fy", 25.0, duration_s=8.0, size=3.0))
    assert 25 <= trips(earlier)[0].start_s < 25.1
    assert peak(earlier, 50, 51) > 0.75 * peak(faulty, 50, 51)


@pytest.mark.parametrize("count", [1, 2, 5, 25, 80, 400])
@pytest.mark.parametrize("column", [0, slice(3)], ids=["one", "all"])
def test_a_hole_is_no_fault_and_dulls_nothing_once_it_has_passed(count, column):
    faulty = building(waves(1), at_s=50.0)
    holed = with_rows(faulty, slice(2500, 2500 + count), np.nan, column)
    assert trips(holed)[0].start_s == pytest.approx(trips(faulty)[0].start_s, abs=0.1)


@pytest.mark.parametrize("count", [2, 4, 10])
@pytest.mark.parametrize("size", [-3.0, 3.0])
def test_a_step_that_falls_into_a_hole_is_caught(count, size):
    faulty = building(waves(1), 0.0, size)
    kept = np.ones(6000, dtype=bool)
    kept[2999 : 2999 + count] = False
    assert 30 <= trips(faulty.rows(kept))[0].start_s < 30.5


@pytest.mark.parametrize(("share", "block_rows"), [(0.02, 1), (0.1, 1), (0.05, 4), (0.05, 20)])
def test_steady_loss_is_no_fault(share, block_rows):
    kept = (np.random.default_rng(0).random(6000 // block_rows) > share).repeat(block_rows)
    assert trips(waves(1).rows(kept)) == []


def test_waves_may_arrive_faster_and_higher_than_in_training():
    def arriving(seed, duration_s, height, build_s):
        recording = waves(seed, duration_s)
        phase = (recording.times - 20) / build_s
        swell = (
            np.sin(2 * np.pi * 1.3 * recording.times)
            * height
            / (1 + np.exp(-6 * phase.clip(-9, 9)))
        )
        return replace(recording, values=recording.values + np.outer(swell, [1.0, 0.5, 2.0]))

    runs = [arriving(seed, 80, 1.0, 8.0) for seed in range(3)]
    assert trips(arriving(9, 80, 2.0, 5.0), trained("pca-lstm", runs, preset="linear")) == []


def test_training_data_with_lost_samples_still_gives_the_slow_scales():
    recording = waves(0, 200)
    kept = np.random.default_rng(0).random(len(recording.times)) > 0.01
    assert (
        "E_64" in trained("pca-lstm", [recording.rows(kept)], preset="linear").manifest.thresholds
    )


def test_too_little_data_leaves_scales_out_and_the_card_says_so():
    result = trainer.train(job_of("pca-lstm", [waves(0, 4)], preset="linear"))
    assert set(result.bundle.manifest.thresholds) == {"E", "dE"}
    assert "sees only jumps. More or longer healthy runs" in result.card


def test_the_slow_scales_can_be_left_out():
    bundle = trained("pca-lstm", [waves(0)], preset="linear", options={"slow_scales": False})
    assert set(bundle.manifest.thresholds) == {"E", "dE"}
    assert trips(building(waves(1), 0.0), bundle)[0].start_s == 30.0


def test_a_scale_that_one_run_alone_is_long_enough_for_is_left_out():
    runs = [waves(0, 150), *(waves(seed, 2) for seed in range(1, 81))]
    thresholds = trained("pca-lstm", runs, preset="linear").manifest.thresholds
    assert "E_4" in thresholds
    assert "E_64" not in thresholds


def test_noise_is_not_judged_where_it_changes_in_healthy_runs():
    sizes = np.tile(np.repeat([1.0, 4.0], 2000), 5)
    recording = recording_of(100, x=np.random.default_rng(0).normal(0, sizes))
    thresholds = trained("pca-lstm", [recording], preset="linear").manifest.thresholds
    assert "E_16" in thresholds
    assert "E_noise" not in thresholds


def test_calibrating_on_runs_too_short_for_a_scale_keeps_its_threshold():
    feedback, runs = Feedback(), [waves(seed, 6) for seed in range(1, 5)]
    before = model().manifest.thresholds
    after = trainer.recalibrate(model(), Sources(runs), None, feedback).bundle.manifest.thresholds
    assert after["E_64"] == before["E_64"]
    assert after["E"] != before["E"]
    assert (
        "The runs are too short to set a new threshold for E_64, so it keeps its old one."
        in feedback.notes
    )
