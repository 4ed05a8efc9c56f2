import re
from dataclasses import replace

import numpy as np
import pytest

from rigwatch.detect.manifest import Channel
from rigwatch.errors import InputError
from rigwatch.report import Section, render_report
from rigwatch.timetext import DAY_S
from rigwatch_training import trainer
from rigwatch_training.name_hints import hint_of
from tests.scada.site import DAY_ROWS, changed, lost, points, turbines, windy
from tests.support.signals import job_of, recording_of, replayed, trained

KIND = "normal-behaviour"


def train(history, **fields):
    job = job_of(KIND, [history], **fields)
    return trainer.train(job).bundle, " ".join(job.feedback.notes)


def roles(bundle):
    settings, names = bundle.manifest.preprocessing, bundle.manifest.channel_names
    return [
        [names[part["column"]] for part in settings[key]] for key in ("conditions", "responses")
    ]


@pytest.fixture(scope="module")
def bundle():
    return trained(KIND, [turbines(180, 1, upsets_per_day=0.2)], false_alarms_per_day=0.01)


def test_it_is_quiet_through_seasons_stops_and_impossible_values_that_it_has_not_seen(bundle):
    later = turbines(300, 2, first_day=180, upsets_per_day=0.2)
    assert later.column("ambient")[~np.isnan(later.column("ambient"))].min() < -270
    assert replayed(later, bundle).traces[KIND].alarmed.mean() < 0.02


def test_two_winter_months_are_enough_for_a_quiet_summer():
    bundle = trained(KIND, [turbines(60, 1)])
    assert replayed(turbines(90, 2, first_day=170), bundle).traces[KIND].alarmed.mean() < 0.03


@pytest.mark.parametrize("factor", [0.85, 0.8, 0.5, 0.2, 1.4])
def test_a_loss_of_power_is_told_in_a_sentence_with_its_true_size(bundle, factor):
    faulty = changed(windy(6, 3), "power", 3, lambda power: factor * power)
    alarm = next(event for event in replayed(faulty, bundle).events if event.detector == KIND)
    assert 3 * DAY_S < alarm.start_s < 4 * DAY_S
    assert alarm.evidence.channels[0] == "power"
    sentence = r"power was (\d+)% (\w+) the expected \d+ kW, averaged over [\d.]+ (h|min|days)"
    said = re.fullmatch(sentence, alarm.evidence.details["problem"])
    assert int(said[1]) == pytest.approx(100 * abs(factor - 1), abs=4)
    assert said[2] == ("below" if factor < 1 else "above")


def test_a_lasting_fault_is_not_followed_and_ends_when_it_is_mended(bundle):
    faulty = changed(windy(40, 3), "bearing_temp", 5, lambda temp: temp + 6, 35)
    result = replayed(faulty, bundle)
    assert result.alarmed[6 * DAY_ROWS : 35 * DAY_ROWS].all()
    assert not result.alarmed[38 * DAY_ROWS :].any()
    problem = result.events[0].evidence.details["problem"]
    assert re.match(
        r"bearing_temp was [56](\.\d)? °C above the expected [\d.]+ °C, averaged over", problem
    )


def test_a_fault_outlasts_a_long_gap(bundle):
    faulty = changed(windy(12, 3), "power", 2, lambda power: 0.7 * power)
    result = replayed(faulty.rows((faulty.times < 5 * DAY_S) | (faulty.times > 8 * DAY_S)), bundle)
    assert points(result).count(f"{KIND}:output") == 1


def test_a_stop_in_good_wind_is_a_notice_and_leaves_no_alarm_behind(bundle):
    stopped = windy(20, 3, upsets_per_day=0.5)
    result = replayed(stopped, bundle)
    assert not result.traces[KIND].alarmed.any()
    assert f"{KIND}/standing" in [notice.detector for notice in result.notices]


def test_it_finds_the_conditions_without_names_and_says_so():
    history = turbines(120, 1)
    random = np.random.default_rng(0)
    history = replace(history, channels=(*"abcdef", "fault"), units=("",) * 7)
    history = history.with_channel("g", "", random.normal(size=len(history.times)))
    history = history.with_channel("h", "", np.nancumsum(np.abs(history.column("c"))))
    bundle, notes = train(history)
    assert roles(bundle) == [["a", "b"], ["c", "d", "e", "f"]]
    assert "Conditions: a, b. Watched: c, d, e, f." in notes
    assert "cannot be predicted and do not help to predict others: g, h." in notes


def test_it_can_be_told_the_roles():
    options = {"conditions": "ambient, rotor_speed", "responses": "bearing_temp", "load": "none"}
    bundle, _ = train(turbines(60, 1), options=options)
    assert roles(bundle) == [["ambient", "rotor_speed"], ["bearing_temp"]]
    assert bundle.manifest.channel_names == ("ambient", "rotor_speed", "bearing_temp")


def test_one_named_channel_is_watched_with_the_conditions_that_the_file_has():
    assert roles(train(turbines(60, 1), channels=["power"])[0]) == [["wind", "ambient"], ["power"]]


def test_power_may_be_negative():
    def negated(recording):
        return changed(recording, "power", 0, np.negative)

    bundle = trained(KIND, [negated(turbines(90, 1))], false_alarms_per_day=0.01)
    (alarm,) = replayed(negated(windy(6, 3, fault="power-loss")), bundle).events
    assert "below the expected -" in alarm.evidence.details["problem"]


def test_weeks_of_a_fault_in_the_history_are_left_out_with_a_note():
    bundle, notes = train(changed(turbines(180, 1), "power", 60, lambda power: 0.8 * power, 85))
    assert re.search(r"unusual periods?, [\d.]+ days in all.*The worst is in power", notes)
    faulty = replayed(windy(6, 3, fault="power-loss"), bundle)
    assert faulty.alarmed[4 * DAY_ROWS :].all()


def test_a_lost_response_leaves_the_others_watched(bundle):
    faulty = changed(windy(6, 3, fault="power-loss"), "oil_temp", 1, lost)
    assert {f"{KIND}:output", "dropout:oil_temp"} == {*points(replayed(faulty, bundle))}


def test_the_report_has_the_comparison_and_the_power_curve(bundle):
    result = replayed(windy(6, 3, fault="power-loss"), bundle)
    page = render_report([Section(result, result.events)])
    assert "power, measured against expected" in page
    assert "Power curve: power against wind" in page


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("WindSpeed", "condition"),
        ("Nacelle wind speed (m/s)", "condition"),
        ("Amb_Temp_Avg", "condition"),
        ("Power setpoint", "condition"),
        ("wind_turbine_active_power", "power"),
        ("Reactive power", "response"),
        ("Gen_Winding_Temp", "response"),
        ("cooling air temperature", "response"),
        ("sensor_17", None),
    ],
)
def test_names_give_hints(name, hint):
    assert hint_of(Channel(name=name)) == hint


def _noise():
    return recording_of(
        1.0, **dict(zip("ab", np.random.default_rng(0).random((2, 3000)), strict=True))
    )


@pytest.mark.parametrize(
    ("history", "options", "message"),
    [
        (_noise(), {}, "None of a, b can be predicted.*--set conditions"),
        (turbines(1, 1), {}, "longer history|can be predicted"),
        (turbines(30, 1), {"conditions": "wnd"}, "Did you mean 'wind'"),
        (turbines(30, 1), {"conditions": "wind", "responses": "wind"}, "predicted from itself"),
    ],
)
def test_bad_input_is_refused_with_the_fix(history, options, message):
    with pytest.raises(InputError, match=message):
        train(history, options=options)
