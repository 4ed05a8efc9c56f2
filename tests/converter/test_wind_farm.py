"""La Haute Borne, with a shorter training than the default's."""

import numpy as np
import pytest

from benchmarks.quality.converter import MIDYEAR_S, real_stops, stop_counts
from benchmarks.quality.converter_faults import WIND_FARM, ranks
from rigwatch.recordings import ReadOptions, read_recording
from tests.support.outside import dataset
from tests.support.signals import trained

pytestmark = pytest.mark.xdist_group("wind-farm")


@pytest.fixture(scope="module")
def farm():
    return read_recording(dataset("wind-farm/la-haute-borne-2014.csv.gz"), ReadOptions())


@pytest.fixture(scope="module")
def bundle(farm):
    history, channels = farm.between(None, MIDYEAR_S), ["P_avg", "Ws_avg", "Ba_avg"]
    return trained("lstm-ae", [history], channels=channels, options={"updates": 400})


@pytest.mark.parametrize("kind", ["speed-zero", "swap"])
def test_injected_faults_reach_the_papers_recall(farm, bundle, kind):
    found = ranks(farm.between(MIDYEAR_S, None), bundle, WIND_FARM, kind, seed=0)
    assert (found <= 50).all()
    assert np.mean(found <= 10) >= 0.8


def test_most_windows_taken_from_another_time_are_listed(farm, bundle):
    """Some look like ordinary running, and a model's seed or rounding decides their fate."""
    test = farm.between(MIDYEAR_S, None)
    found = np.concatenate([ranks(test, bundle, WIND_FARM, "unlike-time", s) for s in range(4)])
    assert np.sum(found <= 50) >= 17  # of 20; models of eight seeds list 19 or all
    assert np.sum(found <= 10) >= 16


def test_long_stops_in_good_wind_are_listed_with_the_right_turbine(farm, bundle):
    test = farm.between(MIDYEAR_S, None)
    stops = [stop for stop in real_stops(test) if stop.end_s - stop.start_s >= 3 * 3600]
    listed, _, _ = stop_counts(bundle, test, stops)
    assert listed == len(stops) > 0
