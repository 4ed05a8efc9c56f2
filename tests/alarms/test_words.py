from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rigwatch.alarms.alarm import Alarm, Evidence
from rigwatch.alarms.causes import leaders
from rigwatch.alarms.event import Event
from rigwatch.alarms.point import Point
from rigwatch.alarms.states import State
from rigwatch.alarms.wording import amounts
from rigwatch.notify.wording import chat_message
from rigwatch.pipeline.settings import Model
from tests.support.signals import recording_of, replayed, trained


def torque(seed, change=0.0):
    values = 0.85 + np.random.default_rng(seed).normal(0, 2e-4, 2000) + change
    return replace(recording_of(200, RotTorq=values), units=("Nm",))


@pytest.fixture(scope="module")
def bundle():
    return trained("pca-lstm", [torque(0)], preset="linear")


@pytest.mark.parametrize(
    ("persistence", "words"), [("1/1", "0.01 Nm in 5 ms."), ("3/3", "0.01 Nm in 20 ms.")]
)
def test_a_sudden_alarm_says_what_changed_with_its_unit(bundle, persistence, words):
    run = torque(1, -0.84 * (np.arange(2000) >= 1500))
    event = replayed(run, bundle.changed(persistence=persistence)).events[0]
    assert event.sentence == f"RotTorq fell from 0.85 to {words}"
    message = event.as_message()
    assert (message["marks_onset"], "mark this alarm false" in message["advice"]) == (True, True)
    assert event.sentence in chat_message(
        Event(0.0, "rig", "raised", event.point, alarm=event), "lab"
    )
    assert "may remain" in chat_message(
        Event(0.0, "rig", "cleared", event.point, alarm=event), "lab"
    )


def test_a_change_no_larger_than_a_healthy_one_is_not_made_to_look_harmless():
    swell = 0.3 * np.sin(np.arange(2000) * 2 * np.pi / 200)  # up to 0.009 Nm a sample
    bundle = trained("pca-lstm", [torque(0, swell)], preset="linear")
    run = torque(1, swell - 0.008 * (np.arange(2000) >= 1450))
    message = replayed(run, bundle.changed(persistence="1/1")).events[0].as_message()
    assert message["sentence"].startswith("RotTorq broke from its healthy pattern, going from 1.15")
    assert message["advice"].startswith("A fault that is caught early can look this small.")


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ({"max": 1.5}, "RotTorq reached 1.85, above its limit of 1.5 Nm."),
        ({"max_rate_per_s": 10}, "RotTorq changed faster than its limit allows, to 1.85 Nm."),
    ],
)
def test_a_limit_and_a_stuck_sensor_say_their_values(bundle, limit, words):
    run = torque(1)
    run.values[1500:] = 1.85
    events = replayed(run, Model(bundle), limits=[{"channel": "RotTorq", **limit}]).events
    texts = {event.detector: event.sentence for event in events}
    assert (texts["limit"], texts["flatline"]) == (words, "RotTorq is stuck, at 1.85 Nm.")


@pytest.mark.parametrize(
    ("values", "texts"),
    [
        ([0.8512, 0.0104], ["0.851", "0.01 N"]),
        ([1500.21, 1500.74], ["1500.21", "1500.74 N"]),
        ([12345.6, -0.3], ["12346", "0 N"]),
        ([2e-7, 3e30], ["2e-07", "3e+30 N"]),
        ([0.0, 0.0], ["0", "0 N"]),
    ],
)
def test_numbers_get_the_digits_that_tell_them_apart(values, texts):
    assert amounts(values, "N") == texts


NUMBERS = ("time_scale_s", "gain", "offset", "change_db", "mean", "expected", "reads", "value")


@given(
    st.sampled_from(["drift", "limit", "flatline", "drift/failed"]),
    st.dictionaries(st.sampled_from([*NUMBERS, "reconstruction"]), st.none() | st.floats()),
)
def test_any_details_give_a_sentence(detector, details):
    alarm = Alarm("id", "rig", detector, "alarm", 0, 1, 0, Evidence(("Fx",), details, bound=1.0))
    assert alarm.sentence.startswith("Fx ")


def test_a_model_of_one_time_scale_says_the_same():
    run = torque(1, -0.84 * (np.arange(2000) >= 1500))
    events = replayed(
        run, trained("pca-lstm", [torque(0)], preset="linear", options={"slow_scales": False})
    ).events
    assert "RotTorq fell from 0.85 to 0.01 Nm in 5 ms." in [event.sentence for event in events]


def test_the_words_come_from_the_run_that_tripped(bundle):
    faulty, healthy = torque(1, -0.84 * (np.arange(2000) >= 1500)), torque(2)
    both = replace(
        faulty, times=np.tile(faulty.times, 2), values=np.vstack([faulty.values, healthy.values])
    )
    assert replayed(both, bundle).events[0].sentence.startswith("RotTorq fell from 0.85 to 0.01")


def point(detector, channel, start_s, action="alarm", status=State.UNACKNOWLEDGED):
    alarm = Alarm(
        "id", "rig", detector, action, start_s, 2, start_s, Evidence((channel,)), None, channel
    )
    return Point(alarm.point, State.ACKNOWLEDGED if action == "notice" else status, alarm)


def test_one_cause_is_one_row_but_nothing_that_needs_an_answer_is_hidden():
    stop, drift = point("limit", "Fx", 10, "stop"), point("drift", "Fy", 12)
    notices = [point("outside-range", name, 9, "notice") for name in ("Fx", "Mz")]
    apart = [point("flatline", "Mx", 5), point("clipping", "My", 100), point("stale", "Fz", 11)]
    assert leaders([drift, *notices, stop]) == dict.fromkeys(
        ("drift:Fy", "outside-range:Fx", "outside-range:Mz"), "limit:Fx"
    )
    assert leaders([stop, *apart]) == {}
    assert leaders([replace(stop, status=State.ACKNOWLEDGED), drift]) == {}
    assert leaders(notices) == {"outside-range:Mz": "outside-range:Fx"}
    assert leaders([point("drift", "T1/P", 1), point("outside-range", "T2/P", 2, "notice")]) == {}
