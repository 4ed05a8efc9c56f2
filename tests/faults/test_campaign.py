"""Feed mishaps, commands, restarts and faults, mixed at random on the simulated rig."""

import pytest

from tests.faults.campaign import CLOCKS, Plan, carry_out
from tests.faults.plant import LONG

# In these a restart or a reload hides the start of a fault from the detector.
HARD_SEEDS = [104, 293]
SEEDS = range(1000) if LONG else [*range(24), *HARD_SEEDS]


@pytest.mark.parametrize("seed", SEEDS)
def test_no_armed_rig_strikes_and_no_clock_stops_a_healthy_one(seed, record_property):
    plan = Plan.draw(seed)
    outcome = carry_out(plan)
    assert not (outcome.struck_s and outcome.was_armed), plan
    assert not (plan.is_plain and outcome.stopped_by), plan
    record_property("campaign: healthy runs with only an odd clock", plan.is_plain)
    record_property("campaign: faults on an armed rig", bool(plan.fault and outcome.was_armed))
    record_property("campaign: strikes of a rig that was not armed", bool(outcome.struck_s))
    if not plan.fault and not plan.is_plain:
        record_property(
            "campaign: mishaps that a detector took for a fault", outcome.stopped_by == "pca-lstm"
        )


def test_the_campaign_can_fail():
    """In shadow mode nothing saves the rig."""
    plan = Plan(1, CLOCKS[0], False, 200, 4, True, "generator-loss", 4.0, {}, ((3.0, "shadow"),))
    outcome = carry_out(plan)
    assert outcome.struck_s
    assert not outcome.was_armed
