"""The shipped default model, on the simulated rig's working life and its faults."""

from functools import cache
from pathlib import Path

import pytest

from benchmarks.quality import bad_states
from benchmarks.quality.rivals import Ours
from rigwatch.backtest.inject import Fault, inject
from rigwatch.detect.bundle import load_bundle
from rigwatch.simulate.rig import Options, Rig, varied_run
from tests.support.signals import replayed

SPEEDS_RPM = [75, 85, 128]


@cache
def shipped(name="rig"):
    return load_bundle(Path(__file__).parents[2] / "models" / name)


def envelope():
    return Ours(shipped("rig-envelope"))


def recorded(options):
    return Rig(options).advance(round(options.duration_s * options.rate_hz))


def trips_s(recording):
    return [e.start_s for e in replayed(recording, shipped()).events if e.detector == "pca-lstm"]


@pytest.mark.parametrize("seed", range(6))
def test_a_spin_up_waves_and_commands_are_no_fault(seed):
    run = recorded(varied_run(seed))
    assert trips_s(run) == []
    assert not envelope().watch().push(run).raised


@pytest.mark.parametrize("speed_rpm", [*SPEEDS_RPM, 122])
def test_another_speed_is_within_the_envelope_even_at_the_towers_resonance(speed_rpm):
    run = recorded(Options(speed_rpm=speed_rpm, duration_s=120))
    assert not envelope().watch().push(run).raised


@pytest.mark.parametrize("speed_rpm", SPEEDS_RPM)
@pytest.mark.parametrize("unseen_s", [0.1, 0.7, 1.5, 2.2])
def test_a_runaway_whose_start_was_not_seen_is_stopped_in_time(speed_rpm, unseen_s):
    options = bad_states.runaway(speed_rpm, 3)
    run = recorded(options).between(bad_states.FAULT_S + unseen_s, None)
    assert bad_states.is_saved(options, bad_states.first_stop_s(envelope(), run))


@pytest.mark.parametrize(("what", "speed_rpm"), [("speed", 85), ("wind", 85), ("pitch", 128)])
def test_what_builds_over_a_minute_is_stopped_in_time(what, speed_rpm):
    options = bad_states.building(what, speed_rpm, 3)
    assert not bad_states.is_saved(options, options.duration_s)
    assert bad_states.is_saved(options, bad_states.first_stop_s(envelope(), recorded(options)))


@pytest.mark.parametrize("rise_s", [3, 60])
def test_a_growing_imbalance_is_stopped_before_its_load_is_twice_the_largest_healthy_one(rise_s):
    run = recorded(Options(duration_s=60, fault="growing-imbalance", fault_at_s=20, rise_s=rise_s))
    before = run.between(None, bad_states.first_stop_s(envelope(), run))
    healthy = recorded(Options(speed_rpm=max(SPEEDS_RPM)))
    assert before.times[-1] > 20
    assert abs(before.column("Fy")).max() < 2 * abs(healthy.column("Fy")).max()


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
