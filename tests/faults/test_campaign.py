"""Mishaps of the feed, commands, restarts and faults, on the simulated rig. See search.py."""

import pytest

from rigwatch.pipeline import coverage, feed_monitor
from rigwatch.pipeline.settling import Settling
from rigwatch.simulate.rig import FAULTS
from tests.faults.campaign import RELEASED, Guarding, Plan, carry_out
from tests.faults.daq import Mishap
from tests.faults.search import hunt, is_false_stop
from tests.support.model_site import BOUNDS_RIG, STOPS_RIG

WITH_ENVELOPE = Guarding({"detectors": [STOPS_RIG, BOUNDS_RIG]})


@pytest.mark.parametrize("guarding", [RELEASED, WITH_ENVELOPE], ids=["released", "envelope"])
def test_no_armed_rig_strikes(guarding):
    tried = hunt(guarding, FAULTS[:2], hunt_seed=1, runs=20)
    assert sum(outcome.was_armed for _, outcome in tried) >= 5
    assert [plan for plan, outcome in tried if outcome.is_strike] == []


def test_no_mishap_latches_a_stop_on_a_healthy_rig():
    tried = hunt(WITH_ENVELOPE, faults=(), hunt_seed=1, runs=20)
    assert any(outcome.stopped_by is None for _, outcome in tried)
    assert [plan for plan, outcome in tried if is_false_stop(plan, outcome)] == []


def test_a_permit_that_ignores_sleeping_guards_ends_in_a_strike(monkeypatch):
    """So the runs can fail."""
    monkeypatch.setattr(coverage, "_AWAITED_S", 0.0)
    monkeypatch.setattr(feed_monitor, "BLIND_S", 0.0)
    monkeypatch.setattr(Settling, "running_away", lambda *_: ())
    outages = Mishap(13.0, "outage", 0.28), Mishap(15.5, "outage", 0.28)
    plan = Plan(fault="generator-fade", fault_s=13.0, rise_s=1.0, mishaps=outages)
    assert carry_out(plan).is_strike


def test_in_shadow_mode_nothing_saves_the_rig():
    outcome = carry_out(Plan(fault="generator-loss", mishaps=(Mishap(3.0, "shadow"),)))
    assert outcome.struck_s
    assert not outcome.was_armed
