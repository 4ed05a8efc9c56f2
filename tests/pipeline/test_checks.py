"""Sensor health, limits and gates."""

from dataclasses import replace

import numpy as np
import pytest

from rigwatch.backtest.inject import Fault, inject
from rigwatch.backtest.replay import replay
from rigwatch.errors import InputError
from rigwatch.pipeline.settings import DetectorSettings, Model
from rigwatch.pipeline.stream import Pipeline
from tests.support.signals import recording_of, replayed, trained, waves

UNTRAINED = {"rate_hz": 100, "channels": ("Fx", "Fy", "My")}


def edited(recording, channel, change):
    values = recording.values.copy()
    values[:, recording.index(channel)] = change(recording.column(channel), recording.times)
    return replace(recording, values=values)


def found(alarms, detector):
    return [
        (a.evidence.channels, round(a.start_s, 2), a.action)
        for a in alarms
        if a.detector == detector
    ]


def test_a_healthy_run_gives_no_event_and_no_notice(waves_bundle):
    result = replayed(waves(1), waves_bundle)
    assert result.events == result.notices == []
    assert result.scored_count > 0.99 * 6000


def test_each_stuck_sensor_gets_its_own_flatline(waves_bundle):
    recording = inject(inject(waves(1), Fault("stuck", "Fx", 20.0)), Fault("dead", "My", 30.0))
    events = replayed(recording, waves_bundle, health={"flatline": "stop"}).events
    assert found(events, "flatline") == [(("Fx",), 20.24, "stop"), (("My",), 30.24, "stop")]


def test_flatline_needs_no_training_and_can_be_tuned_or_ignored():
    recording = inject(waves(1), Fault("stuck", "Fx", 20.0))
    for health, expected in [
        ({}, [21.99]),
        ({"flatline_s": 0.5}, [20.49]),
        ({"ignore": ["Fx"]}, []),
    ]:
        events = replayed(recording, **UNTRAINED, health=health).events
        assert [start_s for _, start_s, _ in found(events, "flatline")] == expected


def test_a_channel_that_rests_when_healthy_is_no_flatline():
    def with_valve(recording):
        return recording.with_channel("valve", "", recording.times // 5 % 2)

    bundle = trained("drift", [with_valve(waves(0, 120))])
    assert found(replayed(with_valve(waves(1)), bundle).events, "flatline") == []


def test_clipping_is_seen_with_a_model_or_a_declared_full_scale(waves_bundle):
    recording = edited(waves(1), "Fx", lambda x, _: np.minimum(x, 1.2))
    for result in (
        replayed(recording, waves_bundle),
        replayed(recording, **UNTRAINED, health={"full_scale": {"Fx": (-5, 1.2)}}),
    ):
        assert {channels for channels, _, _ in found(result.events, "clipping")} == {("Fx",)}


def test_a_lost_channel_is_a_dropout_but_a_gap_is_not(waves_bundle):
    recording = edited(waves(1), "Fy", lambda y, t: np.where((t >= 10) & (t < 15), np.nan, y))
    result = replayed(
        recording.rows((recording.times < 30) | (recording.times >= 32)), waves_bundle
    )
    assert [(e.detector, e.evidence.channels, e.start_s) for e in result.events] == [
        ("dropout", ("Fy",), 10.99)
    ]
    assert np.isnan(result.score[1000:1500]).all()


def test_a_new_operating_point_is_a_notice_and_no_fault(waves_bundle):
    result = replayed(edited(waves(1), "My", lambda y, _: y + 50), waves_bundle)
    assert result.events == []
    assert found(result.notices, "outside-range") == [(("My",), 0.0, "notice")]
    assert not result.alarmed.any()


@pytest.mark.parametrize(
    ("limit", "start_s"),
    [
        ({"max": 100}, 0.3),
        ({"max": 140}, None),
        ({"min": 0}, 0.7),
        ({"max_rate_per_s": 1000}, 0.7),
        ({"max": 100, "persistence": "2/2"}, 0.4),
    ],
)
def test_limits_on_value_and_rate(limit, start_s):
    recording = recording_of(10, rpm=[50, 90, 100, 120, 140, np.nan, 110, -1])
    events = replayed(
        recording, rate_hz=10, limits=[{"channel": "rpm", "action": "stop", **limit}]
    ).events
    assert found(events, "limit") == ([] if start_s is None else [(("rpm",), start_s, "stop")])


def idle_from_20_to_30_s(recording):
    running = (recording.times < 20) | (recording.times >= 30)
    return replace(recording, values=recording.values * running[:, None]).with_channel(
        "mode", "", 3.0 * running
    )


def test_a_gate_silences_an_idle_rig_but_not_its_limits(waves_bundle):
    recording = idle_from_20_to_30_s(waves(1))
    assert replayed(recording, waves_bundle).events
    result = replayed(
        recording,
        waves_bundle,
        gate="mode = 3,4",
        gate_settle_s=2,
        limits=[{"channel": "My", "min": 1}],
    )
    assert [event.detector for event in result.events] == ["limit"]
    assert np.isnan(result.score[2000:3200]).all()
    assert np.isfinite(result.score[3300:]).all()


def test_a_gate_given_in_training_stays_with_the_bundle():
    bundle = trained("pca-lstm", [idle_from_20_to_30_s(waves(0))], gate="mode > 0", preset="linear")
    assert bundle.manifest.channel_names == ("Fx", "Fy", "My")
    assert bundle.manifest.channels[2].low > 5
    assert replayed(idle_from_20_to_30_s(waves(1)), bundle).events == []


def test_a_missing_gate_reading_does_not_switch_watching_off(waves_bundle):
    recording = inject(waves(1), Fault("step", "Fx", 30.0)).with_channel(
        "mode", "", np.full(6000, np.nan)
    )
    assert found(replayed(recording, waves_bundle, gate="mode = 3").events, "pca-lstm")


def test_a_detector_that_breaks_is_an_alarm_and_the_others_go_on(waves_bundle):
    pipeline = Pipeline(
        "rig", [Model(waves_bundle, DetectorSettings(name="broken")), Model(waves_bundle)]
    )
    pipeline.watches[0].detector.score = None
    events = replay(pipeline, inject(waves(1), Fault("step", "Fx", 30.0))).events
    assert [event.detector for event in events] == ["broken/failed", "pca-lstm"]


def test_health_settings_must_name_a_watched_channel(waves_bundle):
    with pytest.raises(InputError, match="Did you mean 'Fy'"):
        replayed(waves(1), waves_bundle, health={"ignore": ["fy2"]})
