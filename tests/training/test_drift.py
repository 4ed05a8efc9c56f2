from dataclasses import replace

import numpy as np
import pytest

from rigwatch.backtest.inject import Fault, inject
from tests.support.signals import recording_of, replayed, trained, waves


def pump(seed, rows, warmth_c=20.0):
    """Flow and pressure that follow one demand, and a bearing that keeps warming."""
    random = np.random.default_rng(seed)
    demand = 5 * np.sin(np.arange(rows) / 15)
    return recording_of(
        1,
        flow=30 + demand + random.normal(0, 0.3, rows),
        pressure=4 + 0.2 * demand + random.normal(0, 0.05, rows),
        bearing=warmth_c + 0.002 * np.arange(rows) + random.normal(0, 0.02, rows),
    )


@pytest.fixture(scope="module")
def pump_bundle():
    return trained("drift", [pump(0, 4000)])


def drift_events(recording, bundle):
    return [event for event in replayed(recording, bundle).events if event.detector == "drift"]


def test_a_channel_may_go_on_wandering_and_start_anywhere(pump_bundle):
    assert drift_events(pump(1, 12_000, warmth_c=5.0), pump_bundle) == []


def test_a_broken_relation_within_the_healthy_range_alarms_while_it_lasts(pump_bundle):
    faulty = inject(pump(1, 6000), Fault("step", "flow", 1000.0, 4000.0, size=2.0, absolute=True))
    (event,) = drift_events(faulty, pump_bundle)
    assert 1000 <= event.start_s < 1030
    assert 5000 <= event.end_s < 5060


def test_a_wandering_channel_that_runs_away_alarms(pump_bundle):
    faulty = inject(pump(1, 3000), Fault("drift", "bearing", 1000.0, size=200.0, absolute=True))
    event = drift_events(faulty, pump_bundle)[0]
    assert event.evidence.channels[0] == "bearing"
    assert event.evidence.details["offset"] > 0
    assert event.end_s == 2999


@pytest.mark.parametrize("gain", [0.5, 2.0])
def test_a_changed_gain_is_blamed_with_its_direction(gain):
    bundle = trained("drift", [waves(seed) for seed in range(3)])
    (event,) = drift_events(
        inject(waves(9), Fault("gain", "Fx", 20.0, size=gain, ramp_s=5.0)), bundle
    )
    assert 20 < event.start_s < 25
    assert event.evidence.channels[0] == "Fx"
    assert (event.evidence.details["gain"] > 1) == (gain > 1)
    assert event.end_s == 59.99


def floater(seed, heave_share=1.0):
    """Motions that follow one wave, each with a sensor noise of its own. Heave lags the rest."""
    random = np.random.default_rng(seed)
    times = np.arange(6000) / 50
    height = random.uniform(0.5, 1.5) * np.clip(times / 10 - 1, 0, 1)
    phase = 2 * np.pi * random.uniform(0.6, 0.8) * times
    motions = {
        "wave": np.sin(phase),
        "pitch": 2 * np.sin(phase + 0.1),
        "heave": heave_share * np.cos(phase),
    }
    noisy = {name: height * x + random.normal(0, 0.03, 6000) for name, x in motions.items()}
    return recording_of(50.0, f"floater-{seed}", **noisy)


@pytest.fixture(scope="module")
def of_floater():
    return trained("drift", [floater(seed) for seed in range(6)])


@pytest.mark.parametrize("share", [0.0, 0.1, 0.2])
def test_a_channel_that_falls_still_while_the_others_move_is_named(of_floater, share):
    thresholds = of_floater.manifest.thresholds | {"level": 1e9, "gain": 1e9}
    result = replayed(floater(10, share), of_floater.changed(thresholds=thresholds))
    assert result.events[0].evidence.channels[0] == "heave"
    assert result.events[0].evidence.details["problem"].startswith("heave moves ")
    assert result.alarmed[1500:].all()


def test_a_calm_in_which_all_fall_still_is_no_collapse(of_floater):
    run = floater(11)
    calm = replace(run, values=run.values[::-1])
    assert not replayed(calm, of_floater).events
