"""A day of test runs, on the model service's clock."""

import json

import numpy as np
import pytest

from tests.safety.conftest import noise
from tests.support.model_site import AWAKE_S, STOPS_RIG, blocks, rig_run

RUN_S, EVERY_S = 4, 8


def day(count, stamp, **fields):
    """`stamp` gives the stamp from a run's number and the time within it."""
    messages = []
    for number in range(count):
        sent = blocks(rig_run(RUN_S, seed=number), rows=20, stamp=lambda s, n=number: stamp(n, s))
        named = {key: value.format(number) for key, value in fields.items()}
        messages += [
            (at_s + number * EVERY_S, topic, json.dumps(json.loads(payload) | named).encode())
            for at_s, topic, payload in sent
        ]
    return messages


def restarting(_, within_s):
    return within_s


def pausing(number, within_s):
    return number * RUN_S + within_s


@pytest.mark.parametrize(
    ("count", "stamp", "keys", "fields"),
    [
        (30, restarting, {}, {}),
        (30, pausing, {"runs": {"clock_pauses": True}}, {}),
        (3, pausing, {}, {"run_name": "Hs {}"}),
    ],
)
def test_the_waits_between_runs_need_no_reset_and_raise_no_alarm(
    site_with, count, stamp, keys, fields
):
    site = site_with(detectors=[STOPS_RIG], **keys)
    site.run(count * EVERY_S, day(count, stamp, **fields))
    assert (site.alarms, site.stops, site.view["state"]) == ([], [], "waiting")
    for start_s in range(0, count * EVERY_S, EVERY_S):
        assert site.permitted(start_s + AWAKE_S + 0.3, start_s + RUN_S)
        assert not site.permitted(start_s + RUN_S + 0.5, start_s + EVERY_S)
    assert [run.length_s for run in site.runs] == pytest.approx([RUN_S] * count, abs=0.02)
    assert {(run.ended_by, run.protection_text) for run in site.runs} == {("silence", "Yes")}
    assert site.runs[-1].name == fields.get("run_name", "").format(count - 1)


def test_without_that_key_a_paused_clock_is_a_link_that_is_behind(site_with):
    site = site_with(detectors=[STOPS_RIG])
    site.run(EVERY_S + RUN_S, day(2, pausing))
    assert not site.permitted(RUN_S + 0.5)
    assert "runs.clock_pauses = true" in site.refusals["behind"]


def test_with_it_a_link_that_falls_behind_within_a_run_still_gets_no_permit(limit_site):
    site = limit_site(runs={"clock_pauses": True})
    late = [(at_s + max(at_s - 3, 0) / 2, *rest) for at_s, *rest in blocks({"x": noise(10)})]
    site.run(12, late)
    assert (site.permitted(1, 3), site.permitted(7), "behind" in site.refusals) == (
        True,
        False,
        True,
    )


def test_a_dated_feed_that_dies_is_still_an_alarm(limit_site):
    site = limit_site()
    site.run(8, blocks({"x": noise(4)}, stamp=lambda s: site.start_epoch_s + s))
    assert (site.alarms, site.permitted(4.5)) == (["stale"], False)


@pytest.mark.parametrize(
    ("keys", "why"), [({"gate": "on > 0.5"}, "the gate"), ({"arm_when": "on > 0.5"}, "disarming")]
)
def test_a_feed_that_never_pauses_is_cut_into_runs(limit_site, keys, why):
    site, times = limit_site(**keys), np.arange(20 * 200) / 200
    is_on = ((times >= 2) & (times < 5)) | ((times >= 10) & (times < 14))
    site.run(20, blocks({"x": noise(20) + 5 * (times > 8), "on": 1.0 * is_on}))
    assert [run.length_s for run in site.runs] == pytest.approx([3, 4], abs=0.02)
    assert [round(run.loads["x"].high) for run in site.runs] == [50, 55]
    assert {run.ended_by for run in site.runs} == {why}


@pytest.mark.parametrize(
    ("mode", "stops", "protected"),
    [("armed", "Stopped", "Yes"), ("shadow", "Would have stopped", "No: in shadow")],
)
def test_a_new_clock_begins_a_run_and_a_stop_is_in_its_own(limit_site, mode, stops, protected):
    site, loads = limit_site(mode=mode), noise(8)
    loads[1400] = 70
    site.run(11, blocks({"x": loads}, stamp=lambda s: round(s % 4, 6)))
    first, second = (run.as_message()["cells"] for run in site.runs)
    assert (site.runs[0].ended_by, first["Stops"], first["Protected"]) == (
        "a new clock",
        "None",
        protected,
    )
    assert (second["Stops"], second["Highest loads"]) == (f"{stops} by limit:x", "x 70")


def test_a_verdict_on_a_row_goes_to_the_alarm_that_stopped_the_rig(site_with):
    site, columns = site_with(detectors=[STOPS_RIG]), rig_run(22)
    columns["RotTorq"][[8 * 200, 18 * 200]] *= 3
    site.run(18.2, blocks(columns))
    (stop,) = site.stops
    assert (stop["time"], site.alarms.count("pca-lstm")) == (8.0, 2)
    site.ask("ack", alarm="pca-lstm", verdict="false")
    assert [e.verdict for e in site.events if e.kind == "marked"] == [(stop["id"], "false")]
    row = site.service.stream.alarm_list.points["pca-lstm"].as_message("rig")
    assert (row["verdict"], row["stopped_by"]["id"]) == ("false", stop["id"])


def test_a_rig_that_runs_down_after_a_test_stop_has_had_no_false_stop(limit_site):
    site, loads = limit_site(mode="shadow"), noise(8)
    loads[1200:] = 70
    messages = blocks({"x": loads})
    site.run(4, messages)
    site.ask("test-stop")
    site.run(11)
    (run,) = site.runs
    assert [stop.detector for stop in run.stops if stop.is_held_back] == []
    assert "stopped" in run.seconds
