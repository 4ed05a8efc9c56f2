"""On-delays, off-delays, deadbands and arming from a channel, through the whole pipeline."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rigwatch.alarms.alarm import Evidence
from rigwatch.alarms.tracker import Rule, Tracker
from rigwatch.backtest.inject import Fault, inject
from rigwatch.errors import InputError
from rigwatch.pipeline.settings import DetectorSettings, Limit, Model, StreamSettings
from rigwatch.pipeline.stream import Pipeline
from rigwatch.validation import validated
from tests.support.signals import recording_of, replayed, waves


def spans(speeds, **limit):
    limits = [{"channel": "speed", "max": 100, "off_delay_s": 0, **limit}]
    events = replayed(recording_of(1.0, speed=speeds), rate_hz=1, limits=limits).events
    return [(event.start_s, event.end_s) for event in events]


def test_a_deadband_makes_one_alarm_of_a_reading_that_hovers_at_its_limit():
    speeds = [90, 101, 99, 101, 98, 101, 96, 94, 99, 90]
    assert spans(speeds) == [(1, 2), (3, 4), (5, 6)]
    assert spans(speeds, deadband=5) == [(1, 7)]
    assert spans([-s for s in speeds], max=None, min=-100, deadband=5) == [(1, 7)]


def test_an_on_delay_ignores_what_is_shorter():
    speeds = [90, 101, 102, 90, 101, 102, 103, 104, 90]
    assert spans(speeds, on_delay_s=2) == [(6, 8)]
    assert spans([90, 101, 99, 102, 90], on_delay_s=2, deadband=5) == [(3, 4)]


def test_an_off_delay_bridges_what_is_shorter():
    assert spans([101, 90, 91, 101, 90, 91, 92, 93], off_delay_s=3) == [(0, 6)]


def test_a_detector_takes_an_on_delay_and_a_priority(waves_bundle):
    spiked = inject(waves(1, duration_s=10), Fault("spike", "Fy", 6.0, size=5.0))
    urgent = Model(waves_bundle, DetectorSettings(priority="critical"))
    assert [event.priority for event in replayed(spiked, urgent).events] == ["critical"]
    assert not replayed(spiked, Model(waves_bundle, DetectorSettings(on_delay_s=0.5))).events


def test_two_limits_on_one_channel_are_two_points():
    limits = [{"channel": "speed", "max": 100}, {"channel": "speed", "max": 120, "action": "stop"}]
    events = replayed(recording_of(1.0, speed=[90, 110, 130]), rate_hz=1, limits=limits).events
    assert [(e.point, e.priority) for e in events] == [
        ("limit:speed", "high"),
        ("limit:speed#2", "critical"),
    ]


def test_a_deadband_that_no_reading_could_leave_is_refused():
    with pytest.raises(InputError, match="leaves no room"):
        validated(Limit, {"channel": "x", "min": 0, "max": 10, "deadband": 5}, "test")


ARMING = {"rate_hz": 1, "arm_when": "run = 1", "limits": [{"channel": "speed", "max": 100}]}


def test_arming_forgets_a_cause_that_has_passed_and_raises_one_that_lasts():
    passed = recording_of(1.0, run=[0, 0, 0, 1, 1], speed=[90, 150, 91, 92, 93])
    lasting = recording_of(1.0, run=[0, 0, np.nan, 1, 1], speed=[90, 150, 151, 152, 153])
    result = replayed(passed, **ARMING)
    assert not result.events
    assert not result.alarmed.any()
    assert "1 alarm(s) came while disarmed" in " ".join(result.notes)
    assert [event.start_s for event in replayed(lasting, **ARMING).events] == [3]


@given(
    st.lists(
        st.tuples(st.sampled_from([0, 1, 1, np.nan]), st.sampled_from([90, 99, 101, np.nan])),
        min_size=2,
        max_size=40,
    ),
    st.sets(st.integers(0, 40)),
)
def test_the_alarms_do_not_depend_on_how_the_stream_was_cut(rows, cuts):
    limit = {"channel": "speed", "max": 100, "on_delay_s": 1, "off_delay_s": 2, "deadband": 5}
    settings = StreamSettings(**ARMING | {"limits": [limit]})

    def alarms(edges):
        pipeline = Pipeline("rig", [], settings)
        values = np.array(rows, dtype=float)[:, ::-1]
        assert pipeline.channels == ("speed", "run")
        return [
            (alarm, step.is_armed)
            for start, stop in pairwise(
                sorted({0, len(rows), *(e for e in edges if e < len(rows))})
            )
            for step in pipeline.push(
                np.arange(start, stop, dtype=float), values[start:stop].copy()
            )
            for alarm in step.transitions
        ]

    assert alarms(cuts) == alarms(()) == alarms(range(len(rows)))


def test_an_alarm_that_peaked_high_ends_without_the_deadband():
    def active_at_the_end(peak):
        tracker = Tracker("rig", Rule("drift", "alarm", 2, clear_below=0.7, deadband_peak=3.0))
        score = np.array([peak, 0.8, 0.8, 0.8])
        return tracker.update(np.arange(4.0), score, lambda _: Evidence())[1][-1]

    assert [active_at_the_end(peak) for peak in (1.2, 2.0, 2.7, 30.0)] == [True, True, False, False]
