"""Each part of each turbine is judged by itself."""

from dataclasses import replace

import numpy as np
import pytest

from rigwatch.detect.bundle import load_bundle
from rigwatch.detect.manifest import Channel
from rigwatch.detect.normal_behaviour._weather import weather_in
from rigwatch.detect.registry import make_detector
from rigwatch.errors import InputError
from rigwatch.timetext import DAY_S
from rigwatch_training.name_hints import hint_of, words_in
from rigwatch_training.normal_behaviour import _names
from tests.scada.farm import MODEL
from tests.scada.site import changed, lost, points, turbines, windy
from tests.support.signals import replayed, trained

KIND = "normal-behaviour"


@pytest.fixture(scope="module")
def bundle():
    return load_bundle(MODEL)


def by(degrees):
    return lambda values: values + degrees


def own_points(result):
    return [point for point in points(result) if point.startswith(KIND)]


def test_a_hot_gearbox_has_its_own_alarm_while_another_stands(bundle):
    result = replayed(
        changed(windy(8, 3, 3, fault="power-loss", fault_at_s=DAY_S), "T1/oil", 5, by(25)), bundle
    )
    assert points(result) == [f"{KIND}:T1/output", f"{KIND}:T1/gearbox"]
    assert result.events[1].sentence.startswith("T1, gearbox: oil_temp was 2")


def test_too_cold_is_a_notice(bundle):
    result = replayed(changed(windy(6, 3, 3), "T2/bearing", 2, by(-15)), bundle)
    assert not own_points(result)
    [cold] = [notice for notice in result.notices if "cold" in notice.point]
    assert cold.sentence.startswith("T2, bearings: It runs colder")


def test_what_all_the_turbines_share_is_weather_but_not_what_one_has_besides(bundle):
    sunny = changed(windy(8, 3, 3), ("T1/oil", "T2/oil", "T3/oil"), 2, by(12))
    assert not own_points(replayed(sunny, bundle))
    assert own_points(replayed(changed(sunny, "T2/oil", 5, by(12)), bundle)) == [
        f"{KIND}:T2/gearbox"
    ]


@pytest.mark.parametrize(
    ("errors", "weather"),
    [
        ([9, 1, 2, 3], [2, 3, 3, 2]),
        ([9, 1, 2], [1, 2, 1]),
        ([9, -1], [0, 0]),
        ([9, 4], [4, 4]),
        ([9, np.nan], [np.nan, np.nan]),
    ],
)
def test_no_one_turbine_makes_the_weather(errors, weather):
    np.testing.assert_array_equal(weather_in(np.array(errors, float)[:, None])[:, 0], weather)


@pytest.mark.parametrize("dead", ["wind", "ambient", "rotor_speed"])
def test_a_dead_condition_sensor_neither_blinds_the_rest_nor_makes_it_alarm(bundle, dead):
    healthy = changed(windy(12, 3, 3, first_day=200), f"T1/{dead}", 1, lost)
    assert not own_points(replayed(healthy, bundle))
    result = replayed(changed(healthy, "T1/bearing", 6, by(30)), bundle)
    assert own_points(result) == [f"{KIND}:T1/bearings"]
    output = result.traces[KIND].components["T1/output"].score[-100:]
    assert np.isfinite(output).all() or dead == "wind"


def with_a_vane(recording):
    random = np.random.default_rng(0)
    heading = np.cumsum(random.normal(0, 10, len(recording.times))) % 360
    return recording.with_channel("wind_direction", "deg", heading)


def test_a_dead_wind_vane_hides_no_hot_bearing():
    bundle = trained(
        KIND, [with_a_vane(turbines(90, 1))], options={"conditions": "wind,ambient,wind_direction"}
    )
    assert "wind_direction" in bundle.manifest.channel_names
    faulty = changed(changed(with_a_vane(windy(6, 3)), "wind_dir", 1, lost), "bearing", 3, by(30))
    assert own_points(replayed(faulty, bundle)) == [f"{KIND}:bearings"]


def test_like_turbines_share_one_set_of_roles_and_what_is_no_wear_is_left_out():
    farm, random = turbines(60, 1, 4), np.random.default_rng(0)
    for number in range(1, 5):
        power, noise = farm.column(f"T{number}/power"), random.normal(size=len(farm.times))
        more = {
            "power_max": 1.2 * power + noise,
            "GridVoltage": 690 + power / 100 + noise,
            "current_L1": power / 1.2 + number * noise,
        }
        for name, values in more.items():
            farm = farm.with_channel(f"T{number}/{name}", "", values)
    farm = replace(farm, channels=tuple(n.replace("ambient", "EnvirTemp") for n in farm.channels))
    for member in trained(KIND, [farm]).manifest.members.values():
        settings, names = member.preprocessing, member.channel_names
        assert names == ("wind", "EnvirTemp", "power", "rotor_speed", "bearing_temp", "oil_temp")
        assert names[settings["load"]["column"]] == "power"
        assert [names[c["column"]] for c in settings["conditions"]][:2] == ["wind", "EnvirTemp"]


@pytest.mark.parametrize(
    ("name", "part"),
    [
        ("Gearbox HSS bearing temperature (°C)", "gearbox"),
        ("GenBearingNDETemp", "bearings"),
        ("Main bearing temp", "bearings"),
        ("Stator winding U temp", "generator"),
        ("TrafoTempL1", "transformer"),
        ("hydraulic_oil_temp", "hydraulics"),
        ("IGBT temperature", "converter"),
        ("wtc_HSGenTmp_mean", "gearbox"),
        ("wtc_GenBeGTm_mean", "bearings"),
        ("MainBTmp", "bearings"),
        ("Rotor speed", "output"),
        ("Pitch motor 1 temp", "other"),
    ],
)
def test_a_name_tells_its_part(name, part):
    assert _names.component_of(Channel(name=name)) == part


@pytest.mark.parametrize(
    ("name", "is_condition"),
    [("AcWindSp_mean", True), ("AmbieTmp", True), ("Hs", True), ("HS bearing temp", False)],
)
def test_a_short_name_is_not_mistaken(name, is_condition):
    assert (hint_of(Channel(name=name)) == "condition") == is_condition
    assert "sp" not in words_in(name).split()


@pytest.mark.parametrize("gap_h", [3, 8, 13, 60])
def test_a_gap_neither_raises_an_alarm_nor_ends_one(bundle, gap_h):
    """T2 runs 15 degrees warm for some hours after it, as if from a load that went unseen."""
    farm, end_day = changed(windy(12, 3, 3), "T1/oil", 1, by(20)), 4 + gap_h / 24
    farm = changed(farm, "T2/bearing", end_day, by(15), end_day + min(gap_h, 8) / 24)
    result = replayed(farm.rows((farm.times < 4 * DAY_S) | (farm.times >= end_day * DAY_S)), bundle)
    assert own_points(result) == [f"{KIND}:T1/gearbox"]


def test_a_machine_that_is_logged_only_by_day_is_still_judged(bundle):
    farm = changed(windy(12, 3, 3), "T1/oil", 6, by(20))
    result = replayed(farm.rows(farm.times % DAY_S < DAY_S / 3), bundle)
    assert f"{KIND}:T1/gearbox" in own_points(result)


def test_it_can_be_told_the_parts():
    bundle = trained(KIND, [turbines(40, 1)], options={"parts": "oil_temp:cooler"})
    assert [one.name for one in make_detector(bundle).components] == [
        "output",
        "bearings",
        "cooler",
    ]
    with pytest.raises(InputError, match="Did you mean 'oil_temp'"):
        trained(KIND, [turbines(40, 1)], options={"parts": "oil_tmp:cooler"})
