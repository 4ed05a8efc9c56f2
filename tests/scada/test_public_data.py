"""Real slow data, with no options but the training period."""

import numpy as np
import pytest

from benchmarks.quality import logbook, nab, wind_farm
from tests.support.outside import dataset
from tests.support.signals import replayed, trained


@pytest.fixture(scope="module")
def halves():
    dataset("wind-farm")
    return wind_farm.halves()


def test_normal_behaviour_is_quiet_on_the_wind_farm_and_finds_its_losses(halves):
    training, test = halves
    alarmed = wind_farm.ours(trained("normal-behaviour", [training]))
    healthy, _ = alarmed(test)
    for name, flags in healthy.items():
        assert flags[test.column(f"{name}/P_avg") > wind_farm.PRODUCING_KW].mean() <= 0.03
    assert wind_farm.caught(alarmed, test, healthy, 0.2, 0)[0] >= 0.8


def test_drift_is_seldom_in_alarm_on_the_wind_farm(halves):
    assert replayed(halves[1], trained("drift", [halves[0]])).time_in_alarm <= 0.03


@pytest.mark.parametrize("name", ["machine", "ambient"])
@pytest.mark.parametrize(("kind", "most"), [("drift", 0.03), ("lstm-ae", 0.06)])
def test_slow_temperatures_alarm_in_their_failures_and_seldom_elsewhere(name, kind, most):
    dataset("nab")
    training, recording, windows = nab.split(name)
    alarmed = replayed(recording, trained(kind, [training])).alarmed
    assert nab.try_out(alarmed, windows)[0] <= most
    assert alarmed[np.any(windows, axis=0)].any()


def test_a_site_names_real_failures_more_often_than_chance_and_is_seldom_in_alarm():
    dataset("wind-farm-failures")
    years = [logbook.ours(number) for number in logbook.YEARS]
    assert all(year.time_in_alarm <= 0.08 for year in years)
    assert all(year.false_alarms_a_month <= 0.7 for year in years)
    baseline = [logbook.linear(number, on_daily_errors=True) for number in logbook.YEARS]
    named = sum(year.named for year in years)
    assert named > sum(year.by_chance for year in years)
    assert named >= sum(year.named for year in baseline)
