"""Ordinary DAQs and ordinary days, on which a healthy rig keeps running."""

import numpy as np
import pytest

from rigwatch.errors import Refused
from tests.faults.campaign import Plan, carry_out
from tests.faults.daq import CLOCKS, Mishap
from tests.safety.conftest import noise
from tests.support.model_site import AWAKE_S, STOPS_RIG, blocks, rig_run


@pytest.mark.parametrize("clock", CLOCKS[1:])
@pytest.mark.parametrize(("rate_hz", "rows"), [(200, 1), (200, 4), (1000, 20)])
def test_stamps_that_wander_stop_nothing(clock, rate_hz, rows):
    calm = (Mishap(5.0, "ack"),)
    plan = Plan(7, rate_hz, rows / rate_hz, clock, is_dated=True, has_limit=True, mishaps=calm)
    assert carry_out(plan).stopped_by is None


@pytest.mark.parametrize("rate_hz", [200, 1000, 4000])
@pytest.mark.parametrize(("kind", "size_s"), [("delay", 0.3), ("outage", 0.08), ("outage", 0.17)])
def test_a_delay_or_a_loss_that_the_guards_judge_across_stops_nothing(rate_hz, kind, size_s):
    assert carry_out(Plan(3, rate_hz, mishaps=(Mishap(4.0, kind, size_s),))).stopped_by is None


@pytest.mark.parametrize("rate_hz", [200, 2000])
@pytest.mark.parametrize("is_dated", [True, False])
@pytest.mark.parametrize("step_s", [0.013, 0.05, 0.1, 0.3012, 0.9])
def test_a_clock_that_is_set_back_stops_nothing(rate_hz, is_dated, step_s):
    plan = Plan(4, rate_hz, is_dated=is_dated, mishaps=(Mishap(4.0, "clock-back", step_s),))
    assert carry_out(plan).stopped_by is None


@pytest.mark.parametrize("clock", ["counted", "jitter", "windows"])
@pytest.mark.parametrize(("message_s", "step_s"), [(0.02, 0.0472), (0.05, 0.0811), (0.1, 0.147)])
def test_nor_does_a_step_of_a_message_or_two(clock, message_s, step_s):
    plan = Plan(5, 200, message_s, clock, True, mishaps=(Mishap(3.0, "clock-back", step_s),))
    assert carry_out(plan).stopped_by is None


def test_a_clock_that_ran_ahead_and_is_put_right_keeps_its_permit(site_with):
    site = site_with(detectors=[STOPS_RIG])
    sent = blocks(rig_run(9), stamp=lambda s: site.start_epoch_s + s + 1.5 * (s < 5))
    assert site.run(9, sent).longest_wait_s(AWAKE_S) < 0.25
    assert (site.stops, site.alarms) == ([], [])


def test_a_clock_that_falls_far_behind_is_named_and_latches_no_stop():
    outcome = carry_out(Plan(4, is_dated=True, mishaps=(Mishap(4.0, "clock-back", 1.5),)))
    assert outcome.stopped_by == "watchdog (behind)"


@pytest.mark.parametrize(
    ("keys", "code"), [({}, -9999), ({}, -999.25), ({"missing": [32767]}, 32767)]
)
def test_a_code_for_a_skipped_scan_is_a_missing_value(site_with, keys, code):
    run = rig_run(4)
    for column in run.values():
        column[600:605] = code
    limits = [{"channel": "RotSpeed", "min": 0, "max": 150, "action": "stop"}]
    site = site_with(detectors=[STOPS_RIG], limits=limits, **keys).run(4, blocks(run))
    assert (site.stops, site.alarms) == ([], [])
    assert site.longest_wait_s(AWAKE_S) < 0.25


@pytest.mark.parametrize("x", [np.linspace(-900, -1099, 200), np.full(200, -9999.0)])
def test_such_a_number_can_be_a_reading(limit_site, x):
    limits = [{"channel": "x", "min": -998.5, "action": "stop"}]
    site = limit_site(limits=limits, missing=[] if x[0] == x[1] else None)
    assert site.run(1, blocks({"x": x}, rows=1)).stops[0]["time"] == np.argmax(x < -998.5) / 200


@pytest.mark.parametrize("pause_s", [1.5, 4.0])
@pytest.mark.parametrize("on_stale", ["alarm", "stop"])
def test_after_the_daq_has_paused_a_reset_takes_a_new_baseline(limit_site, pause_s, on_stale):
    sent = [(at_s + pause_s * (at_s > 2), *message) for at_s, *message in blocks({"x": noise(9)})]
    site = limit_site(on_stale=on_stale).run(7, sent)
    assert "accept the present delay as normal" in site.refusals["behind"]
    assert "taken for a pause" in site.ask("reset")["message"]
    assert site.run(9).longest_wait_s(7.2) < 0.15


def test_a_new_baseline_does_not_make_old_dates_fresh(limit_site):
    site = limit_site(on_stale="stop")
    sent = blocks({"x": noise(12)}, stamp=lambda s: site.start_epoch_s + s)
    site.run(6, [(at_s + 1.9 * (at_s > 2), *message) for at_s, *message in sent])
    with pytest.raises(Refused, match="'behind' alarm is still active"):
        site.ask("reset")


@pytest.mark.parametrize("settle_s", [0, 2])
def test_the_permit_goes_on_while_a_gate_opens(site_with, settle_s):
    site = site_with(
        detectors=[STOPS_RIG], gate="run = 1", gate_settle_s=settle_s, permit_when_idle=True
    )
    site.run(7, blocks(rig_run(7) | {"run": np.repeat([0.0, 1.0], [400, 1000])}))
    assert site.longest_wait_s(0.1) < 0.15
    assert site.view["state"] == "ok"


def test_a_warm_up_that_never_ends_is_not_idleness(site_with):
    run = rig_run(6) | {"run": np.repeat([0.0, 1.0], [200, 1000]), "Fx": np.full(1200, np.nan)}
    site = site_with(detectors=[STOPS_RIG], gate="run = 1", permit_when_idle=True)
    assert not site.run(6, blocks(run)).permitted(1.6)


def test_until_the_arming_channel_is_heard_there_is_neither_trip_nor_permit(limit_site):
    run = np.r_[np.full(200, np.nan), np.zeros(200), np.ones(200)]
    x = np.r_[noise(2, 70), noise(1)]
    site = limit_site(arm_when="run = 1", permit_when_disarmed=True)
    site.run(3, blocks({"x": x, "run": run}))
    assert not site.stops
    assert not site.permitted(0, 1.0)
    assert site.longest_wait_s(1.1) < 0.15


def test_a_daq_that_never_starts_is_an_alarm_though_nothing_has_armed(limit_site):
    assert limit_site(arm_when="run = 1").run(4).alarms == ["stale"]
