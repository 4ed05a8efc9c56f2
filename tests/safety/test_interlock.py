"""The interlock alone: events and facts in, effects out."""

import pytest

from rigwatch.alarms.alarm import Alarm, Evidence
from rigwatch.errors import Refused
from rigwatch.safety.facts import (
    Arming,
    Command,
    Effect,
    Facts,
    Finding,
    Heard,
    Look,
    Policy,
    Refusal,
    Start,
    Taken,
    Trip,
)
from rigwatch.safety.interlock import Interlock
from rigwatch.safety.rules import LATCH, PATIENCE_S, REFUSALS, STATES, Do, LatchState, Trigger
from rigwatch.safety.stop import Stop

WELL = Facts(100.0, (), False, True, True, True, True, {})
LOOK, TICK = Look(is_tick=False), Look(is_tick=True)
STOP, OTHER_STOP = Stop(id="1", detector="limit"), Stop(id="2", detector="plc")
OWN, ALL_CLEAR = Heard("stop", is_own=True), Heard("all-clear")
RESET = Command("reset", "operator", None)
LATCHES = [Do.PUBLISH_STOP, Do.SAVE, Do.RECORD]


def cause(detector="limit", at_s=5.0, channels=("x", "y")):
    return Alarm.of_service("rig", detector, "stop", at_s, Evidence(channels))


def policy(mode="armed", arm_when=None, can_stop=True, waivers=()):
    return Policy(mode, arm_when, can_stop, frozenset(waivers))


def started(mode="armed", stop=None, facts=WELL, **keys):
    interlock = Interlock(Arming(mode, mode), stop)
    interlock.step(Start(policy(mode, **keys)), facts)
    return interlock


def does(interlock, event, **facts):
    return [effect.do for effect in interlock.step(event, WELL._replace(**facts))]


def reasons(interlock, **facts):
    return interlock.refusals(WELL._replace(**facts))


def test_only_a_reset_that_was_taken_and_heard_leads_back_to_clear():
    ways = {
        (state, trigger)
        for state, row in LATCH.items()
        for trigger, (after, _) in row.items()
        if after is LatchState.CLEAR
    }
    assert ways == {
        (LatchState.RESET_TAKEN, Trigger.ALL_CLEAR),
        (LatchState.RESET_HEARD, Trigger.TAKEN),
    }
    assert {state for state in LatchState if Trigger.TIMEOUT in LATCH[state]} == PATIENCE_S.keys()


def test_every_refusal_says_what_to_do():
    assert all(r.advice.endswith(".") and r.state in STATES for r in REFUSALS.values())
    assert Refusal("stopped").text == "A stop is latched. Inspect the rig, then reset it."
    assert Finding(True, "limit").text("stopped").startswith("A stop is latched (limit). Inspect")


def test_before_its_start_it_claims_nothing():
    assert Interlock(Arming("shadow"), None).policy == policy("shadow", can_stop=False)


def test_a_permit_is_sent_on_a_tick_when_all_is_well():
    interlock = started()
    assert [does(interlock, event) for event in (TICK, LOOK, Taken())] == [[Do.SEND_PERMIT], [], []]
    assert interlock.state(WELL) == "ok"


@pytest.mark.parametrize(
    ("facts", "refusal", "state"),
    [
        ({"is_in_charge": False}, Refusal("not-in-charge"), "waiting"),
        ({"has_output_link": False}, Refusal("output-link"), "waiting"),
        ({"has_input_link": False}, Refusal("input-link"), "waiting"),
        ({"findings": {"stale": Finding(False, "note")}}, Refusal("stale", "note"), "waiting"),
        ({"findings": {"stale": Finding(True)}}, Refusal("stale"), "blind"),
        ({"findings": {"idle": Finding(False)}}, Refusal("idle"), "idle"),
    ],
)
def test_each_fact_alone_refuses_the_permit(facts, refusal, state):
    interlock = started()
    assert (does(interlock, TICK, **facts), reasons(interlock, **facts)) == ([], [refusal])
    assert interlock.state(WELL._replace(**facts)) == state


def test_refusals_come_in_the_order_of_the_table():
    findings = {"idle": Finding(False), "stale": Finding(True)}
    facts = {"causes": (cause(), cause("b")), "has_input_link": False, "findings": findings}
    interlock = started(stop=OTHER_STOP)
    assert reasons(interlock, **facts) == [
        Refusal("stopped", "plc"),
        Refusal("stop-cause-active", "limit"),
        *map(Refusal, ("input-link", "stale", "idle")),
    ]
    assert interlock.state(WELL._replace(**facts)) == "stopped"


def test_a_waiver_lifts_its_own_refusal_and_no_other():
    idle = {"findings": {"idle": Finding(False)}}
    interlock = started("disarmed", waivers=["permit_when_idle"])
    assert reasons(interlock, **idle) == [Refusal("disarmed")]
    interlock = started("disarmed", waivers=["permit_when_disarmed"])
    assert (reasons(interlock, **idle), interlock.state(WELL)) == ([Refusal("idle")], "disarmed")


@pytest.mark.parametrize("event", [LOOK, TICK, Taken(), Heard("other"), Start(policy())])
def test_armed_with_a_cause_is_stopped_at_any_step(event):
    interlock, first = started(), cause()
    stop = Stop(id=first.id, time=5.0, detector="limit", score=1.0, channels=("x", "y"))
    effects = interlock.step(event, WELL._replace(causes=(first, cause("b"))))
    assert effects == [Effect(do, stop, "stopped", first) for do in LATCHES]
    assert (does(interlock, TICK, causes=(cause("b"),)), interlock.stop) == ([], stop)


def test_shadow_records_each_cause_once_and_keeps_the_permit():
    interlock, causes = started("shadow"), (cause(), cause("b"))
    assert interlock.step(LOOK, WELL._replace(causes=causes[:1])) == [
        Effect(Do.RECORD, kind="would-stop", cause=causes[0])
    ]
    assert does(interlock, TICK, causes=causes) == [Do.RECORD, Do.SEND_PERMIT]
    assert does(interlock, LOOK, causes=causes) == []
    assert does(interlock, LOOK, causes=(cause(at_s=9),)) == [Do.RECORD]


def test_disarmed_ignores_a_cause_but_not_a_test_or_another_client():
    assert does(started("disarmed"), LOOK, causes=(cause(),)) == []
    for event in (Trip(STOP), Heard("stop", STOP)):
        assert started("disarmed").step(event, WELL) == [Effect(do, STOP) for do in LATCHES]


def test_a_start_publishes_the_stored_stop_and_the_mode():
    interlock = Interlock(Arming(), STOP)
    effects = interlock.step(Start(policy()), WELL)
    assert effects == [Effect(Do.PUBLISH_STOP, STOP), Effect(Do.PUBLISH_MODE)]
    overdue = does(interlock, Command("armed", "operator", None), now_s=102.1)
    assert overdue == [Do.RECORD, Do.PUBLISH_STOP, Do.RAISE_UNDELIVERED]
    assert does(interlock, Start(policy(can_stop=False)), now_s=102.1) == [Do.PUBLISH_MODE]


def test_a_command_outlasts_a_restart_but_not_a_new_mode_in_the_config():
    interlock = Interlock(Arming("armed", "disarmed", "operator"), STOP)
    interlock.step(Start(policy()), WELL)
    assert reasons(interlock)[1] == Refusal("disarmed", "operator")
    assert interlock.step(Start(policy("shadow")), WELL) == [
        Effect(Do.PUBLISH_STOP, STOP),
        Effect(Do.RECORD, kind="shadow", by="the config"),
        Effect(Do.PUBLISH_MODE),
    ]
    assert interlock.arming == Arming("shadow", "shadow", "the config")


def test_the_arming_condition_disarms_and_arms():
    interlock, held = started(arm_when="run = 1"), WELL._replace(is_held_off=True)
    assert interlock.step(LOOK, held._replace(causes=(cause(),)))[0] == Effect(
        Do.RECORD, kind="disarmed", by="run = 1"
    )
    assert (interlock.step(TICK, held), reasons(interlock)) == (
        [],
        [Refusal("disarmed", "run = 1")],
    )
    assert interlock.step(Start(policy()), WELL)[0] == Effect(
        Do.RECORD, kind="armed", by="the config"
    )


def test_the_condition_is_no_news_while_disarmed_by_command():
    interlock = started("disarmed", arm_when="run = 1")
    assert (does(interlock, LOOK, is_held_off=True), interlock.arming.mode_by) == ([], None)
    unsure = Command("armed", "operator", cause("pca-lstm"))
    assert does(interlock, unsure, is_held_off=True) == [Do.RECORD]
    assert does(interlock, Command("shadow", "operator", None), is_held_off=True) == [Do.RECORD]


@pytest.mark.parametrize(
    ("before", "verb", "forgets"),
    [
        ("disarmed", "armed", True),
        ("disarmed", "shadow", True),
        ("shadow", "armed", True),
        ("shadow", "shadow", False),
        ("shadow", "disarmed", False),
        ("armed", "shadow", False),
    ],
)
def test_what_set_up_raised_is_forgotten_when_the_mode_gets_stricter(before, verb, forgets):
    interlock, facts = started(before), WELL._replace(causes=(cause(),) * forgets)
    effects = interlock.step(Command(verb, "operator", None), facts)
    assert effects == [
        Effect(Do.RECORD, kind=verb, by="operator"),
        *[Effect(Do.FORGET_CAUSES, kind=before)] * forgets,
        *[Effect(Do.PUBLISH_MODE)] * (before != verb),
    ]
    assert interlock.arming == Arming(before, verb, "operator")


def test_arming_is_refused_while_a_detectors_alarm_may_be_real():
    interlock, alarm = started("shadow"), cause("pca-lstm")
    for unsettled, causes, text in [
        (alarm, (alarm,), "The 'pca-lstm' alarm on x, y is still active. Mend its cause first."),
        (cause("b", channels=()), (), "The 'b' alarm is still active. Mend its cause first."),
        (
            alarm.cleared(6),
            (),
            "The rig has not settled since the 'pca-lstm' alarm: x, y still moving. "
            "Wait until it is steady or at rest.",
        ),
        (
            cause("pca-lstm", channels=()).cleared(6),
            (),
            "rigwatch has only just started, and cannot tell yet whether the rig has settled since "
            "the 'pca-lstm' alarm. Try again in a few seconds.",
        ),
    ]:
        with pytest.raises(Refused) as refusal:
            does(interlock, Command("armed", "", unsettled), causes=causes)
        assert (str(refusal.value), interlock.arming.mode) == (text, "shadow")
    assert Do.PUBLISH_STOP in does(interlock, Command("armed", "", alarm), causes=(alarm, cause()))
    assert Do.FORGET_CAUSES in does(started("disarmed"), Command("shadow", "", alarm))
    for other in (started("armed"), started("shadow", STOP)):
        assert other.objection(Command("armed", "", alarm), WELL) is None


def test_a_stop_is_sent_until_it_comes_back():
    interlock = started()
    does(interlock, Trip(STOP))
    assert does(interlock, LOOK, now_s=102.0) == []
    assert does(interlock, LOOK, now_s=110.0, is_connected=False) == []
    assert does(interlock, LOOK, now_s=111.9) == []
    assert does(interlock, TICK, now_s=112.1) == [Do.PUBLISH_STOP, Do.RAISE_UNDELIVERED]
    assert does(interlock, OWN) == [Do.CLEAR_UNDELIVERED]
    assert does(interlock, LOOK, now_s=1e9) == does(interlock, Heard("stop", OTHER_STOP)) == []
    for heard in (ALL_CLEAR, Heard("other")):
        assert interlock.step(heard, WELL) == [Effect(Do.PUBLISH_STOP, STOP)]


@pytest.mark.parametrize("answers", [(Taken(), ALL_CLEAR), (ALL_CLEAR, Taken())])
def test_a_reset_needs_the_acknowledgement_and_the_echo(answers):
    interlock = started(stop=STOP)
    assert does(interlock, RESET) == [Do.PUBLISH_CLEAR, Do.FORGET_CAUSES]
    assert interlock.objection(RESET, WELL) == "Another reset is under way."
    assert does(interlock, answers[0]) == does(interlock, Heard("other")) == []
    assert reasons(interlock) == [Refusal("stopped", "limit")]
    assert does(interlock, answers[1]) == [Do.CLEAR_UNDELIVERED, Do.GRANT_RESET]
    assert (does(interlock, TICK), does(interlock, RESET)) == ([Do.SEND_PERMIT], [])


def test_an_all_clear_that_our_stop_follows_was_an_older_one():
    interlock = started(stop=STOP)
    for event in (RESET, ALL_CLEAR, OWN, Taken()):
        does(interlock, event)
    assert interlock.stop is STOP


@pytest.mark.parametrize("answers", [(), (Taken(),), (ALL_CLEAR,)])
@pytest.mark.parametrize(
    ("event", "facts", "then"),
    [
        (LOOK, {"causes": (cause(),)}, [*LATCHES, Do.FAIL_RESET]),
        (Heard("stop", OTHER_STOP), {}, [*LATCHES, Do.FAIL_RESET]),
        (LOOK, {"now_s": 103.1, "is_connected": False}, [Do.PUBLISH_STOP, Do.GIVE_UP_RESET]),
    ],
)
def test_a_reset_that_goes_wrong_leaves_the_rig_stopped(answers, event, facts, then):
    interlock = started(stop=STOP)
    for earlier in (RESET, *answers):
        does(interlock, earlier)
    assert (does(interlock, event, **facts), interlock.latch) == (then, LatchState.SENT)


@pytest.mark.parametrize(
    ("mode", "detector", "is_refused"),
    [
        ("armed", "limit", True),
        ("armed", "b", True),
        ("shadow", "limit", True),
        ("shadow", "b", False),
    ],
)
def test_a_reset_is_refused_while_a_cause_lasts(mode, detector, is_refused):
    interlock, alarm = started(mode, STOP), cause(detector)
    for command, causes in [(RESET, (alarm,)), (Command("reset", "", alarm), ())]:
        objection = interlock.objection(command, WELL._replace(causes=causes))
        assert (f"'{detector}' alarm" in (objection or "")) == is_refused


def test_a_reset_is_refused_without_a_broker():
    assert started(stop=STOP).objection(RESET, WELL._replace(is_connected=False)) == (
        "The broker is out of reach, so the rig cannot be told. Restore it first."
    )


@pytest.mark.parametrize(
    ("heard", "proves"),
    [(OWN, True), (ALL_CLEAR, True), (Heard("other"), False), (Heard("stop", OTHER_STOP), False)],
)
def test_warnings(heard, proves):
    interlock = started(stop=STOP)
    for event in (heard, Heard("other")):
        does(interlock, event)
    assert interlock.warnings == ["stop-topic-unproven"] * (not proves)
    assert started(can_stop=False).warnings == ["cannot-stop"]
