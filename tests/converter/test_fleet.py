from dataclasses import replace

import numpy as np
import pytest

from rigwatch.backtest.ranking import worst_events
from rigwatch.errors import InputError
from rigwatch.pipeline.settings import StreamSettings
from rigwatch_training import trainer
from rigwatch_training.job import Feedback
from rigwatch_training.site.learning import Learner
from rigwatch_training.site.lessons import Lesson
from tests.converter.farm import QUICK, farm
from tests.support.signals import job_of, replayed, trained, waves

PERIOD_S = 600
HASTY = {**QUICK, "updates": 1}
STOPS_IN_HISTORY = [("ABC"[n % 3], row, row + 5) for n, row in enumerate(range(90, 6000, 470))]


@pytest.fixture(scope="module")
def uncleaned():
    job = job_of("lstm-ae", [farm(0, 6000, stops=STOPS_IN_HISTORY)], options=QUICK)
    return trainer.train(job).bundle, job.feedback.notes


@pytest.fixture(scope="module")
def bundle(uncleaned):
    return uncleaned[0]


def alarms(result):
    return [event for event in result.events if event.detector == "lstm-ae"]


def without(recording, *prefixes):
    gone = [name.startswith(prefixes) for name in recording.channels]
    return replace(recording, values=np.where(gone, np.nan, recording.values))


def test_a_fault_like_those_in_the_history_alarms_and_training_says_so_once(uncleaned):
    bundle, notes = uncleaned
    (alarm,) = alarms(replayed(farm(1, 400, stops=[("B", 200, 205)]), bundle))
    assert alarm.evidence.channels[0] == "B/power"
    assert all(name.startswith("B/") for name in alarm.evidence.channels)
    details = alarm.evidence.details
    assert details["turbine"] == "B"
    assert abs(details["reads"]) < 5 < 100 < details["reconstruction"]
    assert sum("unusual event" in note for note in notes) == 1


@pytest.mark.parametrize("silent", [("A/",), ("A/wind",), ("A/", "C/")])
def test_silent_turbines_do_not_blind_the_rest(bundle, silent):
    result = replayed(without(farm(1, 400, stops=[("B", 200, 220)]), *silent), bundle)
    assert [alarm.evidence.details["turbine"] for alarm in alarms(result)] == ["B"]
    assert np.isnan(result.traces["lstm-ae"].statistics["A/score"]).all()


def test_the_paper_preset_also_scores_beside_a_silent_turbine():
    bundle = trained("lstm-ae", [farm(0, 600)], preset="paper", options=HASTY)
    assert replayed(without(farm(1, 100), "A/"), bundle).scored_count == 100 - 15


def test_a_turbine_from_another_time_is_found_though_it_agrees_with_itself(bundle):
    recording = farm(1, 400)
    values, wind = recording.values.copy(), recording.column("C/wind")
    calm, windy = (
        int(pick(np.convolve(wind, np.ones(20), "valid"))) for pick in (np.argmin, np.argmax)
    )
    values[calm : calm + 20, 6:] = values[windy : windy + 20, 6:]
    (worst,) = worst_events(replayed(replace(recording, values=values), bundle), 1)
    assert worst.evidence.details["turbine"] == "C"
    assert calm <= worst.peak_s / PERIOD_S < calm + 36


def test_each_turbine_has_its_own_alarm_and_the_ranking_lists_each_once(bundle):
    stops = [("A", 100, 160), ("B", 165, 220), ("C", 330, 335)]
    result = replayed(farm(1, 500, stops=stops), bundle)
    assert [alarm.point for alarm in alarms(result)] == ["lstm-ae:A", "lstm-ae:B", "lstm-ae:C"]
    events = worst_events(result, 8)
    assert sorted(event.evidence.details["turbine"] for event in events[:3]) == ["A", "B", "C"]
    assert [event.peak >= 1 for event in events] == [True] * 3 + [False] * 5
    assert [event.peak for event in events] == sorted((e.peak for e in events), reverse=True)
    for turbine in "ABC":
        peaks_s = sorted(event.peak_s for event in events if event.subject == turbine)
        assert (np.diff(peaks_s) >= 16 * PERIOD_S).all()
    assert len({event.id for event in events}) == 8


def test_the_figures_show_the_blamed_signal_against_its_reconstruction(bundle):
    result = replayed(farm(1, 100, stops=[("B", 60, 70)]), bundle)
    detector, times = result.traces["lstm-ae"].detector, result.recording.times
    figure = detector.figures(times, result.values, 66)[0]
    assert figure.title.startswith("B/power")
    np.testing.assert_array_equal(figure.lines["measured"][1], result.values[51:67, 5])
    assert figure.lines["reconstruction"][1][-7:].mean() > 100
    assert detector.figures(times, result.values, 3) == []


def test_a_plain_channel_name_means_that_channel_of_every_turbine():
    manifest = trained(
        "lstm-ae", [farm(0, 600, "AB")], channels=["power", "WIND"], options=HASTY
    ).manifest
    assert manifest.channel_names == ("A/power", "A/wind", "B/power", "B/wind")
    assert {channel.role for channel in manifest.channels} == {"optional"}


def test_a_dead_turbine_and_a_stray_channel_are_left_out_with_a_note():
    history = without(farm(0, 600), "B/").with_channel("mast", "", np.arange(600.0))
    job = job_of("lstm-ae", [history], options=HASTY)
    assert trainer.train(job).bundle.manifest.preprocessing["turbines"] == ["A", "C"]
    assert any("B/wind" in note and "mast" in note for note in job.feedback.notes)


@pytest.mark.parametrize(
    ("history", "preset", "window", "rate_hz"),
    [
        (waves(0, 60), "default", 180, 100),
        (waves(0, 4), "default", 13, 100),
        (farm(0, turbines=""), "default", 72, 1 / 600),
        (waves(0, 9 * 3600, 1.0), "paper", 180, 0.2),
    ],
    ids=["fast", "short", "slow", "resampled"],
)
def test_the_window_suits_the_data(history, preset, window, rate_hz):
    manifest = trained("lstm-ae", [history], preset=preset, options={"updates": 1}).manifest
    assert manifest.preprocessing["window_samples"] == window
    assert manifest.rate_hz == pytest.approx(rate_hz, rel=1e-4)


@pytest.mark.parametrize(
    ("rows", "fields", "message"),
    [
        (50, {}, "Give longer recordings"),
        (600, {"channels": ["powr"]}, "'power'"),
        (600, {"options": {"window_s": 600}}, "window_s=3600"),
        (600, {"options": {**HASTY, "stride_s": 1e6}}, "unwatched"),
        (600, {"options": {"angles": "yaw"}}, "no channel 'yaw'"),
    ],
)
def test_bad_input_is_refused_with_the_fix(rows, fields, message):
    with pytest.raises(InputError, match=message):
        trained("lstm-ae", [farm(0, rows)], **fields)


def test_learning_keeps_the_fleet_and_its_budget():
    history = farm(0, 600, "ABCDEFGH")
    before = trained("lstm-ae", [history], options=HASTY)
    learner = Learner(StreamSettings(), [], [Lesson.of(history)], [], Feedback())
    after = learner._train(before, before.manifest.channel_names, HASTY)[0].bundle
    assert list(after.manifest.preprocessing["turbines"]) == list("ABCDEFGH")
    for key in ("false_alarms_per_day", "time_in_alarm"):
        budgets = [getattr(one.manifest.calibration, key) for one in (before, after)]
        assert budgets[1] == pytest.approx(budgets[0])
