"""The rules of the latch and the alarms hold under any order of events and commands."""

import json
import tomllib
from collections import Counter

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from rigwatch.config import Config
from rigwatch.serve.live_stream import now
from rigwatch.serve.permit_timer import TICK_S
from tests.faults.plant import DEADLINE_S, LONG
from tests.support.model_service import ModelService

ARM_WHEN = "run = 1"
PERIOD_S = 0.01


def config_of(mode="armed", heat="alarm", on_stale="alarm"):
    text = f"""
        [streams.rig]
        topic = "daq"
        rate_hz = {1 / PERIOD_S}
        mode = "{mode}"
        arm_when = "{ARM_WHEN}"
        on_stale = "{on_stale}"
        stale_after_s = 1
        black_box.on = "off"
        limits = [
          {{ channel = "load", max = 1, off_delay_s = 0.02, action = "stop" }},
          {{ channel = "heat", max = 1, off_delay_s = 0.02, action = "{heat}" }},
        ]
    """
    return Config.model_validate(tomllib.loads(text))


MODES = {"arm": "armed", "shadow": "shadow", "disarm": "disarmed"}
CONFIGS = st.builds(
    config_of,
    st.sampled_from(["armed", "armed", "shadow", "disarmed"]),
    st.sampled_from(["alarm", "stop"]),
    st.sampled_from(["alarm", "stop"]),
)
POINTS = st.sampled_from(["limit:heat", "limit:load", "stale"])
ROWS = st.sampled_from([1, 4, 12])


class AnyOrder(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.config, self.commanded = config_of(), "armed"
        self.stopped_s = None  # since when a stop has been published and not reset
        self.events = []
        self.may_return = set()  # ids
        self.broken = []  # rules seen to be broken inside the code, which catches exceptions
        self.stop_ids = {"unreadable-latch", "another-client", "retained"}
        self.service = ModelService(self.config, self.on_event, self.on_stop_topic, self.on_permit)

    def teardown(self):
        self.service.close()

    def expect(self, holds, rule_text):
        if not holds:
            self.broken.append(rule_text)

    @property
    def is_reset_under_way(self):
        return any(verb == "reset" and not task.done() for verb, task in self.service.commands)

    def on_stop_topic(self, payload):
        message, service = json.loads(payload), self.service
        if not message["stop"]:
            self.expect(self.is_reset_under_way, "only a reset publishes the all-clear")
            return
        self.stopped_s = self.stopped_s or service.clock.steady_s
        if message["id"] not in self.stop_ids and message["detector"] != "test-stop":
            self.expect(service.stream.alarm_list.mode == "armed", "shadow and disarmed never trip")
        self.stop_ids.add(message["id"])

    def on_permit(self):
        service = self.service
        self.expect(self.stopped_s is None, "no permit while stopped")
        self.expect(service.stream.alarm_list.mode != "disarmed", "no permit while disarmed")
        self.expect(service.clock.steady_s - service.sampled_s < DEADLINE_S, "no permit when blind")

    def on_event(self, _alarm_list, event):
        self.events.append(event)
        if event.kind == "raised" and event.alarm.action == "stop":
            self.expect(not event.is_muted, "nothing mutes a stop")
        if event.kind == "reset":
            link = self.service.link
            has_taken = link.retained == b'{"stop":false}' and not link.in_flight
            self.expect(has_taken, "a reset counts only once the broker has it, and nothing newer")
            self.stopped_s = None

    def feed(self, rows, **readings):
        for _ in range(rows):
            sample = {
                "t": round(self.service.clock.time() + PERIOD_S, 2),
                "load": 0,
                "heat": 0,
                "run": 1,
            } | readings
            self.service.advance(PERIOD_S, [("daq", json.dumps(sample).encode())])

    def configure(self, config):
        if (mode := config.streams["rig"].mode) != self.config.streams["rig"].mode:
            self.commanded = mode
        self.config = config

    @rule(rows=ROWS)
    def healthy_samples(self, rows):
        self.feed(rows)

    @rule(rows=ROWS, channel=st.sampled_from(["load", "heat"]), run=st.sampled_from([1, 1, 0]))
    def faulty_samples(self, rows, channel, run):
        self.feed(rows, run=run, **{channel: 9})
        limits = {limit.channel: limit for limit in self.config.streams["rig"].limits}
        # The first sample after a gap waits for the second.
        is_seen = rows > 1 and self.service.link.connected
        is_seen &= "wrong-rate" not in self.service.stream.monitor.faults
        if is_seen and run and self.commanded == "armed" and limits[channel].action == "stop":
            assert self.service.stream.delivery.stop

    @rule(ticks=st.sampled_from([1, 6, 12, 32]))
    def silence(self, ticks):
        for _ in range(ticks):
            self.service.advance(TICK_S)

    @rule()
    def reset(self):
        self.service.command("reset")

    @rule()
    def mend_and_reset(self):
        self.feed(4)
        self.reset()

    @rule(verb=st.sampled_from(["arm", "arm", "shadow", "disarm", "test-stop", "ack"]))
    def steer(self, verb):
        self.commanded = MODES.get(verb, self.commanded)
        self.service.command(verb)

    @rule(
        verb=st.sampled_from(["shelve", "ack", "unshelve", "out-of-service", "in-service"]),
        point=POINTS,
        duration_s=st.sampled_from([60.0, 0.5]),
    )
    def operate(self, verb, point, duration_s):
        self.service.command(verb, alarm=point, duration_s=duration_s)

    @rule(config=CONFIGS)
    def reload(self, config):
        self.configure(config)
        self.service.reload(config)

    @rule(config=CONFIGS)
    def take_over(self, config):
        # A lone sample after a gap waits for the next, so the new owner judges it once more.
        newest_s = max((json.loads(m.payload)["t"] for m in self.service.stored_samples), default=0)
        ended = (event.alarm for event in self.events if event.kind == "cleared")
        self.may_return |= {alarm.id for alarm in ended if alarm.start_s == newest_s}
        self.configure(config)
        self.restart(self.service.take_over)

    @precondition(lambda self: self.service.link.connected and not self.is_reset_under_way)
    @rule(payload=st.sampled_from([b'{"stop": true}', b'{"stop":false}', b"", b"noise"]))
    def another_client_writes_the_stop_topic(self, payload):
        self.service.do(self.service.publish_on_stop_topic, payload)
        assert self.service.stream.delivery.stop or b"true" not in payload

    @rule()
    def restart(self, start=None):
        service, was_resetting = self.service, self.is_reset_under_way
        service.kill()
        is_on_broker = b"true" in (service.link.retained or b"")
        if self.stopped_s and not (service.disk.stop or is_on_broker):
            assert service.clock.steady_s - self.stopped_s < 2 * TICK_S, "it was never saved"
            self.stopped_s = None
        may_be_stopped = self.stopped_s is not None or was_resetting
        (start or service.start)(self.config)
        # A takeover finds the causes that last, and a new config may make one of them a stop.
        assert start or may_be_stopped or not service.stream.delivery.stop, "a reset was forgotten"

    @rule(loses_state=st.booleans())
    def broker_goes_or_returns(self, loses_state):
        link = self.service.link
        self.service.do(self.service.disconnect if link.connected else self.service.reconnect)
        if loses_state and not link.connected:
            link.retained = None

    @rule()
    def broker_slows_or_speeds_up(self):
        self.service.is_broker_prompt ^= True

    @precondition(lambda self: self.service.link.in_flight)
    @rule()
    def broker_acknowledges(self):
        self.service.do(self.service.pass_on)

    @rule()
    def disk_fills_or_empties(self):
        self.service.disk.is_full ^= True

    @invariant()
    def no_rule_was_broken_on_the_way(self):
        assert not self.broken

    @invariant()
    def only_a_reset_clears_a_stop(self):
        assert (self.service.stream.delivery.stop is None) == (self.stopped_s is None)

    @invariant()
    def a_broker_that_has_caught_up_holds_the_stop(self):
        link, latch = self.service.link, self.service.stream.delivery
        if latch.stop and link.connected and not link.in_flight and not self.is_reset_under_way:
            assert latch.wire.decode(link.retained)

    @invariant()
    def an_armed_stream_with_a_stop_cause_is_latched(self):
        stream = self.service.stream
        causes = list(stream.monitor.faults.values())
        if self.service.clock.steady_s - self.service.sampled_s < 2 * PERIOD_S:
            causes += (
                stream.monitor.pipeline.active_alarms if stream.monitor.is_fresh(now()) else []
            )
        if stream.alarm_list.mode == "armed" and any(alarm.action == "stop" for alarm in causes):
            assert stream.delivery.stop

    @invariant()
    def the_mode_topic_is_true(self):
        assert json.loads(self.service.link.mode) == {"mode": self.service.stream.alarm_list.mode}

    @invariant()
    def each_id_is_raised_once_and_then_cleared_at_most_once(self):
        kinds = {}
        for event in self.events:
            if event.kind in ("raised", "cleared"):
                if event.alarm.id in self.may_return and len(kinds.get(event.alarm.id, ())) == 2:
                    del kinds[event.alarm.id]
                kinds.setdefault(event.alarm.id, []).append(event.kind)
        assert Counter(map(tuple, kinds.values())).keys() <= {("raised",), ("raised", "cleared")}
        uncleared = {identity for identity, seen in kinds.items() if seen == ["raised"]}
        assert uncleared == {alarm.id for alarm in self.service.stream.alarm_list.causes}

    @invariant()
    def the_journal_replays_to_the_desk(self):
        alarm_list = self.service.stream.alarm_list
        last = {event.point: (event.status, event.alarm) for event in self.events if event.status}
        assert {name: seen for name, seen in last.items() if seen[0] != "normal"} == {
            name: (point.status, point.alarm) for name, point in alarm_list.points.items()
        }
        modes = [e.kind for e in self.events if e.kind in MODES.values() and e.by != ARM_WHEN]
        assert ["armed", *modes][-1] == alarm_list.commanded == self.commanded


TestAnyOrder = AnyOrder.TestCase
TestAnyOrder.settings = settings(
    max_examples=2000 if LONG else 60,
    stateful_step_count=50,
    suppress_health_check=[HealthCheck.too_slow],
)


TRIP, SLOW_BROKER = ("faulty_samples", 4, "load", 1), ("broker_slows_or_speeds_up",)
RESET, MENDED_RESET, RELOAD = ("reset",), ("mend_and_reset",), ("reload", config_of(heat="stop"))
ACKNOWLEDGE, LONG_SILENCE = ("broker_acknowledges",), ("silence", 32)
SHELVE_HEAT = ("operate", "shelve", "limit:heat", 60.0)
# Too rare to leave to chance in a short run. Each must end with the rig stopped.
RARE_ORDERS = {
    "two resets overlap": [TRIP, SLOW_BROKER, MENDED_RESET, TRIP, MENDED_RESET, ACKNOWLEDGE],
    "a reset is never acknowledged": [TRIP, SLOW_BROKER, MENDED_RESET, LONG_SILENCE],
    "a reload overtakes a reset": [TRIP, RESET, RELOAD, TRIP, TRIP, TRIP],
    "the cause outlasts a silence and a reset": [TRIP, ("silence", 6), RESET, TRIP],
    "the cause is older than the arming": [("steer", "shadow"), TRIP, ("steer", "arm"), TRIP],
    "a takeover arms a stream whose limit is broken": [
        ("reload", config_of("shadow")),
        TRIP,
        ("take_over", config_of("armed")),
    ],
    "a takeover makes an active alarm a stop": [
        ("faulty_samples", 4, "heat", 1),
        ("take_over", config_of(heat="stop")),
    ],
    "a shelved point comes to stop the rig": [
        SHELVE_HEAT,
        RELOAD,
        ("faulty_samples", 4, "heat", 1),
    ],
}


@pytest.mark.parametrize("order", RARE_ORDERS)
def test_a_rare_order(order, cleanup):
    machine = AnyOrder()
    cleanup.callback(machine.teardown)
    for name, *arguments in RARE_ORDERS[order]:
        getattr(machine, name)(*arguments)
        for check in machine.invariants:
            check.function(machine)
    assert machine.service.stream.delivery.stop


def test_a_retained_copy_that_the_reset_overtook_does_not_stop_the_rig_again(cleanup):
    machine = AnyOrder()
    cleanup.callback(machine.teardown)
    machine.faulty_samples(4, "load", 1)
    service = machine.service
    copy = service.link.retained
    machine.mend_and_reset()
    service.do(service.stream.delivery.observe, copy, True)
    assert not service.stream.delivery.stop

    machine.silence(32)  # now it can only come from a broker that holds it
    service.do(service.stream.delivery.observe, copy, True)
    assert service.stream.delivery.stop
