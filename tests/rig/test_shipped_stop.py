"""The shipped default model, on the simulated rig's working life and its faults."""

from functools import cache
from pathlib import Path

import pytest

from rigwatch.backtest.inject import Fault, inject
from rigwatch.detect.bundle import load_bundle
from rigwatch.simulate.rig import Options, Rig, varied_run
from tests.support.signals import replayed

SPEEDS_RPM = [75, 85, 128]


@cache
def shipped():
    return load_bundle(Path(__file__).parents[2] / "models" / "rig")


def recorded(options):
    return Rig(options).advance(round(options.duration_s * options.rate_hz))


def trips_s(recording):
    return [e.start_s for e in replayed(recording, shipped()).events if e.detector == "pca-lstm"]


@pytest.mark.parametrize("seed", range(6))
def test_a_spin_up_waves_and_commands_are_no_fault(seed):
    assert trips_s(recorded(varied_run(seed))) == []


@pytest.mark.parametrize("speed_rpm", SPEEDS_RPM)
@pytest.mark.parametrize("rise_s", [0.2, 0.5, 1.0, 2.0, 3.0])
def test_a_fading_generator_trips_within_half_a_second(speed_rpm, rise_s):
    fault = {"fault": "generator-fade", "fault_at_s": 15.0, "rise_s": rise_s}
    assert 15 < trips_s(recorded(Options(speed_rpm=speed_rpm, duration_s=16, **fault)))[0] <= 15.5


@pytest.mark.parametrize("fault", ["growing-imbalance", "pitch-runaway"])
def test_other_faults_trip_as_they_build(fault):
    assert 20 < trips_s(recorded(Options(duration_s=24, fault=fault, fault_at_s=20)))[0] <= 23.5


@pytest.mark.parametrize("share_a_sample", [0.0025, 0.005, 0.01])
def test_the_papers_gain_ramps_trip_within_a_quarter_second(share_a_sample):
    ramp = Fault("triangle", "My", 15.0, size=1 + share_a_sample * 5000, ramp_s=25.0)
    assert 15 < trips_s(inject(recorded(Options(duration_s=16)), ramp))[0] <= 15.25


def test_the_last_half_minute_replays_to_the_same_trip_as_a_black_box_must():
    run = recorded(Options(duration_s=91, fault="generator-fade", fault_at_s=90, rise_s=3))
    assert trips_s(run.between(60.005, None))[0] == pytest.approx(trips_s(run)[0], abs=0.05)
