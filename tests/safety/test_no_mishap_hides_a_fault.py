"""Mishaps that once left the permit flowing to a rig that nothing protected."""

import logging

import numpy as np
import pytest

from rigwatch.detect.bundle import load_bundle
from rigwatch.errors import Refused
from tests.faults.campaign import WATCHDOG_S, Guarding, Plan, carry_out
from tests.faults.daq import Mishap
from tests.safety.conftest import STOP_OVER_60, noise
from tests.support.model_site import (
    BOUNDS_RIG,
    RIG_MODEL,
    STOPS_RIG,
    block,
    blocks,
    config_of,
    rig_run,
)

SLOW_LIMIT = STOP_OVER_60 | {"on_delay_s": 3}


def without(sent, *spans_s):
    return [m for m in sent if not any(start < m[0] <= start + s for start, s in spans_s)]


def start_again(site, how, **keys):
    if how == "start":
        site.service.kill()
    getattr(site.service, how)(config_of(max_lag_s=0.9, **keys))


@pytest.mark.parametrize("detectors", [[STOPS_RIG], [STOPS_RIG, BOUNDS_RIG]])
@pytest.mark.parametrize(("rate_hz", "lost_s"), [(2000, 0.15), (1000, 0.27), (4000, 0.08)])
def test_a_fast_daq_loses_its_messages_as_the_generator_is_lost(rate_hz, lost_s, detectors):
    outage = Mishap(3.99, "outage", lost_s)
    plan = Plan(1, rate_hz, 0.01, fault="generator-loss", mishaps=(outage,))
    outcome = carry_out(plan, Guarding({"detectors": detectors}))
    assert outcome.stopped_s < 4.0 + lost_s + WATCHDOG_S + 0.1
    assert (outcome.struck_s, outcome.was_armed) == (None, True)


@pytest.mark.parametrize("count", [1, 2])
def test_a_loss_that_silences_the_slow_guards_is_noticed_by_the_watchdog(count):
    outages = (Mishap(13.0, "outage", 0.28), Mishap(15.5, "outage", 0.28))[:count]
    outcome = carry_out(Plan(fault="generator-fade", fault_s=13.0, rise_s=1.0, mishaps=outages))
    assert outcome.stopped_by == "watchdog (warming-up)"
    assert outcome.stopped_s < 13.9
    assert not outcome.struck_s


def test_the_log_says_why_the_permit_paused_and_it_comes_back(site_with, caplog):
    caplog.set_level(logging.WARNING)
    site = site_with(detectors=[STOPS_RIG]).run(8, without(blocks(rig_run(8)), (4, 0.28)))
    assert caplog.text.count("has lost sight of the rig") == 1
    assert not site.permitted(4.35, 5.3)
    assert site.longest_wait_s(6.2) < 0.15
    assert (site.stops, site.alarms) == ([], [])


def test_the_pause_is_kept_when_a_backlog_brings_the_warm_up_at_once(site_with):
    sent = without(blocks(rig_run(12)), (6, 0.3))
    # They come nearly a second late until just after the loss, and then the link catches up.
    late = [(max(min(at_s + 0.9, 7.2), at_s) if at_s > 3 else at_s, *m) for at_s, *m in sent]
    site = site_with(detectors=[STOPS_RIG]).run(12, late)
    assert site.permitted(6.5, 7.0)
    assert not site.permitted(7.25, 8.15)


@pytest.mark.parametrize(("lost_rows", "is_noticed"), [(1, False), (8, True)])
def test_a_bundle_with_no_slow_guards_loses_sight_in_any_hole_that_it_cannot_bridge(
    site_with, lost_rows, is_noticed
):
    bundle = load_bundle(RIG_MODEL)
    quick = bundle.changed(preprocessing={**bundle.manifest.preprocessing, "slow": None})
    sent = blocks(rig_run(6), rows=1)
    del sent[600 : 600 + lost_rows]
    site = site_with({"quick": quick}, detectors=[STOPS_RIG | {"model": "quick"}]).run(6, sent)
    assert (site.longest_wait_s(1.2) > 2 * WATCHDOG_S) == is_noticed
    assert site.permitted(5)


def test_at_a_start_the_permit_waits_for_the_quick_guards_and_the_others_are_named(site_with):
    site = site_with(detectors=[STOPS_RIG]).run(1.3, blocks(rig_run(14)))
    assert list(site.refusals) == ["warming-up"]
    assert site.view["waking"][0]["guards"][0] == "changes that take 80 ms"
    assert not site.run(3).permitted(0, 2.1)
    assert site.view["permit"]
    assert [waking["text"] for waking in site.view["waking"]] == [
        "It cannot yet see changes that take 320 ms, changes that take 1.28 s or growing noise."
    ]
    assert site.run(13).view["waking"] == []


@pytest.mark.parametrize("rise_s", [0.3, 1.0, 2.0])
def test_a_fade_that_begins_with_the_first_permit_is_stopped_at_once(site_with, rise_s):
    first_s = site_with(detectors=[STOPS_RIG]).run(3, blocks(rig_run(3))).permits_s[0]
    outcome = carry_out(Plan(fault="generator-fade", fault_s=first_s, rise_s=rise_s))
    assert outcome.stopped_by == "pca-lstm"
    assert outcome.stopped_s < first_s + 0.5


def test_detectors_that_wake_up_to_a_runaway_give_no_permit(site_with):
    run = rig_run(5, fault="generator-loss", fault_at_s=0.05)
    site = site_with(detectors=[STOPS_RIG]).run(3, blocks(run))
    assert (site.permits_s, site.stops) == ([], [])
    assert "RotSpeed" in site.refusals["unsettled"]


def test_guards_that_are_never_left_to_wake_become_an_alarm(site_with):
    sent = without(blocks(rig_run(12)), *((start_s, 0.28) for start_s in np.arange(1.5, 12, 1.5)))
    site = site_with(detectors=[STOPS_RIG]).run(12, sent)
    assert (site.permits_s, site.alarms) == ([], ["not-scored"])


@pytest.mark.parametrize("how", ["reload", "start"])
@pytest.mark.parametrize("reset_after_s", [0.0, 0.2])
def test_a_runaway_refuses_a_reset_after_a_reload_or_a_restart(site_with, how, reset_after_s):
    run = rig_run(9, fault="generator-loss", fault_at_s=3.0)
    site = site_with(detectors=[STOPS_RIG]).run(4.4, blocks(run))
    start_again(site, how, detectors=[STOPS_RIG])
    with pytest.raises(Refused, match=r"has not settled.*RotSpeed"):
        site.run(4.4 + reset_after_s).ask("reset")
    assert not site.run(7).permitted(3.1)


@pytest.mark.parametrize("how", ["reload", "start"])
@pytest.mark.parametrize("feed_s", [4, 12])
def test_a_rig_that_is_steady_or_switched_off_can_be_reset_at_once_after_one(
    site_with, how, feed_s
):
    run = rig_run(feed_s)
    run["Fz"][600:] += 2
    site = site_with(detectors=[STOPS_RIG]).run(5, blocks(run))
    start_again(site, how, detectors=[STOPS_RIG])
    assert site.ask("reset")["was_stopped"]


def test_a_stop_from_before_a_restart_is_in_time_held_against_nothing(site_with):
    run = rig_run(20, to_speed_rpm=125, change_at_s=10, change_s=16)
    run["Fz"][600:] += 2
    site = site_with(detectors=[STOPS_RIG]).run(5, blocks(run))
    start_again(site, "start", detectors=[STOPS_RIG], mode="shadow")
    site.ask("reset")
    assert site.run(19).ask("arm")["mode"] == "armed"


@pytest.mark.parametrize("how", ["reload", "start"])
def test_a_limit_that_is_still_broken_refuses_a_reset_after_one(limit_site, how):
    site = limit_site(limits=[SLOW_LIMIT]).run(4, blocks({"x": noise(9, 70)}))
    start_again(site, how, rate_hz=200, limits=[SLOW_LIMIT])
    with pytest.raises(Refused, match="'limit' alarm on x is still active"):
        site.run(4.1).ask("reset")


@pytest.mark.parametrize(
    "keys",
    [
        {"gate": "run = 1", "permit_when_idle": True},
        {"arm_when": "run = 1", "permit_when_disarmed": True},
    ],
)
def test_the_source_of_what_turns_the_guards_off_must_stay_alive(site_with, keys):
    context = [{"topic": "plc/run", "format": "value"}]
    site = site_with(detectors=[STOPS_RIG], context=context, **keys)
    sent = blocks(rig_run(9), stamp=lambda s: site.start_epoch_s + s)
    site.run(9, sent + [(tick / 10, "plc/run", b"0") for tick in range(40)])
    assert site.permitted(3, 4)
    assert not site.permitted(5.6)
    assert "run" in site.refusals["channel-stale"]


def test_a_gate_that_is_never_sent_is_named(site_with):
    site = site_with(detectors=[STOPS_RIG], gate="run = 1").run(5, blocks(rig_run(5)))
    assert not site.permits_s
    assert "(run)" in site.refusals["channel-missing"]


@pytest.mark.parametrize("rows", [1, 4])
@pytest.mark.parametrize("factor", [0.5, 0.9, 1.1, 2.0])
def test_a_limit_sees_every_sample_at_a_wrong_rate(limit_site, rows, factor):
    x, step_s = noise(4), factor / 200
    x[601] = 99
    sent = [
        ((first + rows) * step_s, "daq", block(first * step_s, step_s, {"x": x[first:][:rows]}))
        for first in range(0, len(x), rows)
    ]
    site = limit_site().run(4 * factor, sent)
    assert "wrong-rate" in site.alarms
    assert site.stops[0]["at_s"] < 606 * step_s


def test_a_wrong_rate_does_not_hide_the_arming_channel(limit_site):
    run = {"x": noise(6, 70), "run": np.repeat([0.0, 1.0], 600)}
    site = limit_site(rate_hz=180, arm_when="run = 1").run(6, blocks(run))
    assert 3.0 < site.stops[0]["at_s"] < 3.05


@pytest.mark.parametrize(("off_s", "stops"), [(-0.004, True), (1e6, False)])
def test_a_limit_sees_a_sample_that_the_grid_has_no_row_for(limit_site, off_s, stops):
    site = limit_site().run(2, blocks({"x": noise(2)}, rows=1))
    pipeline = site.service.stream.monitor.pipeline
    steps = pipeline.push(np.array([2.0 + off_s, 2.0]), np.array([[99.0], [50.0]]))
    raised = [alarm.point for step in steps for alarm in step.transitions]
    assert raised == ["limit:x" if stops else "late-limit:x"]


@pytest.mark.parametrize("mode", ["shadow", "disarmed"])
@pytest.mark.parametrize("delay", [{"on_delay_s": 3}, {"persistence": "600/600"}])
def test_a_broken_limit_does_not_serve_its_delay_again_on_arming(limit_site, mode, delay):
    site = limit_site(limits=[STOP_OVER_60 | delay], mode=mode, permit_when_disarmed=True)
    site.run(4.01, blocks({"x": noise(9, 70)})).ask("arm")
    assert site.run(5).stops[0]["at_s"] < 4.05
    assert not site.permitted(4.01)


def test_nor_when_its_condition_arms_the_stream(limit_site):
    run = {"x": noise(6, 70), "run": np.repeat([0.0, 1.0], [800, 400])}
    site = limit_site(limits=[SLOW_LIMIT], arm_when="run = 1").run(6, blocks(run))
    assert site.stops[0]["time"] == 4.0


def test_a_limit_that_has_just_mended_serves_its_whole_delay_after_arming(limit_site):
    x = noise(9, 70)
    x[790:810] = 50
    site = limit_site(limits=[SLOW_LIMIT], mode="shadow")
    site.run(4.01, blocks({"x": x})).ask("arm")
    assert site.run(9).stops[0]["time"] == pytest.approx(7.05)
