import pytest

from rigwatch.alarms.alarm import Alarm, Evidence
from rigwatch.alarms.alarm_list import AlarmList, AlarmListState, Attribution
from rigwatch.alarms.states import TRANSITIONS, State, Trigger
from rigwatch.errors import Refused


class Operator:
    def __init__(self, state=None):
        self.events = []
        self.alarm_list = AlarmList(
            "rig", state or AlarmListState(), lambda _, event: self.events.append(event)
        )

    def cause(self, action="alarm"):
        self.alarm = Alarm.of_service("rig", "drift", action, len(self.events), Evidence(("Fx",)))
        self.alarm_list.show(self.alarm, Attribution(0))
        return self.status

    def mend(self):
        self.alarm_list.show(self.alarm.cleared(9), Attribution(0))
        return self.status

    def do(self, trigger, until_s=None):
        self.alarm_list.operate("drift", trigger, Attribution(0, "operator"), until_s)
        return self.status

    @property
    def status(self):
        point = self.alarm_list.points.get("drift")
        return point.status if point else State.NORMAL

    @property
    def announced(self):
        return [event.kind for event in self.events if event.is_for_alarm_topic]


def test_no_state_mutes_a_trip():
    assert {TRANSITIONS[state][Trigger.TRIP] for state in State} == {State.UNACKNOWLEDGED}


def test_an_alarm_stays_listed_until_it_has_both_cleared_and_been_acknowledged():
    first, second = Operator(), Operator()
    assert [first.cause(), first.do(Trigger.ACKNOWLEDGE), first.mend()] == [
        "unacknowledged",
        "acknowledged",
        "normal",
    ]
    assert [second.cause(), second.mend(), second.do(Trigger.ACKNOWLEDGE)] == [
        "unacknowledged",
        "returned",
        "normal",
    ]


def test_a_cause_that_returns_is_one_line_with_a_count():
    operator = Operator()
    for _ in range(3):
        operator.cause()
        operator.mend()
    assert [(point.name, point.count) for point in operator.alarm_list.points.values()] == [
        ("drift", 3)
    ]


def test_a_shelved_alarm_is_journalled_in_silence_and_returns_when_its_time_is_up():
    operator = Operator()
    operator.do(Trigger.SHELVE, until_s=100)
    assert [operator.cause(), operator.mend(), operator.cause()] == ["shelved"] * 3
    operator.alarm_list.expire_shelves(99)
    assert operator.status == "shelved"
    operator.alarm_list.expire_shelves(100)
    assert operator.status == "unacknowledged"
    assert operator.announced == ["shelved", "unshelved"]
    assert len(operator.events) == 5


def test_a_shelf_keeps_its_length_when_the_clock_steps():
    operator = Operator()
    operator.do(Trigger.SHELVE, until_s=100)
    operator.alarm_list.shift_shelves(-3600)
    operator.alarm_list.expire_shelves(100 - 3600)
    assert operator.status == "normal"


def test_what_the_table_lacks_is_refused_and_changes_nothing():
    operator = Operator()
    operator.do(Trigger.REMOVE)
    with pytest.raises(Refused, match="'drift' is out-of-service, so it cannot be shelved"):
        operator.do(Trigger.SHELVE, 5)
    assert [operator.cause(), operator.do(Trigger.RESTORE)] == ["out-of-service", "unacknowledged"]


def test_a_notice_asks_for_no_acknowledgement():
    operator = Operator()
    assert [operator.cause("notice"), operator.mend()] == ["acknowledged", "normal"]


def test_only_an_armed_stream_announces_a_stop():
    actions = {}
    for mode in ("armed", "shadow", "disarmed"):
        operator = Operator(AlarmListState(commanded=mode))
        operator.cause("stop")
        operator.mend()
        actions[mode] = [e.alarm.action for e in operator.events if e.is_for_alarm_topic]
    assert actions == {"armed": ["stop"] * 2, "shadow": ["alarm"] * 2, "disarmed": []}


def test_disarming_hides_no_fault_of_rigwatch_itself():
    operator = Operator(AlarmListState(commanded="disarmed"))
    operator.alarm_list.set_health("latch-not-saved", "No space", 0)
    assert operator.announced == ["raised"]
