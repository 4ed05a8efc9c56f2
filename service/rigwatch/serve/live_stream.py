"""One live stream. It scores its feed, tells the interlock the facts, and carries out the effects.

It decides nothing: the rules of the stop and the permit are in safety/.
"""

import asyncio
import logging
import math
import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from rigwatch.alarms.alarm import Action, Alarm, Evidence
from rigwatch.alarms.alarm_list import AlarmList, Attribution
from rigwatch.alarms.causes import is_range_notice
from rigwatch.config import StreamConfig
from rigwatch.dispatch.status_topics import StatusTopics
from rigwatch.errors import Refused
from rigwatch.ingest.feed import Batch, Feed
from rigwatch.ingest.message_queue import MessageQueue
from rigwatch.journal.protection import PROTECTED, SHADOW, WATCHED
from rigwatch.pipeline.feed_monitor import FAULTS, FeedMonitor, Now
from rigwatch.pipeline.stream import Step
from rigwatch.safety.facts import Command, Effect, Event, Facts, Finding, Look, Policy, Start
from rigwatch.safety.rules import MODES, Do, Mode
from rigwatch.safety.stop import Stop
from rigwatch.serve._carry_over import CarryOver
from rigwatch.serve._lookout import Lookout
from rigwatch.serve._news import NewsQueue
from rigwatch.serve._part_keeper import PartKeeper
from rigwatch.serve._run_keeper import RunKeeper, RunPlan
from rigwatch.serve.announcer import Announcer
from rigwatch.serve.dependencies import StreamDependencies
from rigwatch.serve.recent_samples import RecentSamples
from rigwatch.serve.resting import Rest
from rigwatch.serve.scoreboard import Scoreboard
from rigwatch.serve.stop_delivery import StopDelivery

log = logging.getLogger(__name__)

_PATIENCE_S, _POLL_S = 2.0, 0.05  # of a command, which so outlasts the usual off-delay
_LAST_TURN_S = 0.001
_FAILED_S = 2.0  # without a permit, after an error
_KEEP_RUN_S = 2.0  # sooner loses less of a run to a kill, and wears the disk more
# A step of samples leads to no permit, so its stop need not wait for the feed to be looked at.
_UNSEEN = {"stale": Finding(False)}
_LOOK, _TICK = Look(is_tick=False), Look(is_tick=True)


def now() -> Now:
    return Now(time.monotonic(), time.time())


class LiveStream:
    def __init__(
        self,
        inbox: MessageQueue,
        monitor: FeedMonitor,
        config: StreamConfig,
        alarm_list: AlarmList,
        delivery: StopDelivery,
        topic_base: str,
        dependencies: StreamDependencies,
        run_plan: RunPlan | None = None,
    ) -> None:
        """The alarm list and the stop's delivery outlive a reload, which replaces the rest."""
        pipeline = monitor.pipeline
        self.name = pipeline.stream
        self.can_stop = monitor.can_stop
        self.is_rebuilding = False  # from samples whose alarms another process has announced
        self.protection = "warming-up"  # as of the last tick, for the journal
        self.monitor = monitor
        self.rest = Rest(inbox, monitor, config)
        self.alarm_list = alarm_list
        self.delivery = delivery
        self.interlock = delivery.interlock
        self.scoreboard = Scoreboard(
            (watch.name for watch in pipeline.watches),
            (asset for watch in pipeline.watches for asset in watch.detector.assets),
        )
        self.recent = RecentSamples(pipeline, config.black_box, self.can_stop, dependencies)
        self._announcer = announcer = Announcer(alarm_list, monitor, self.recent)
        self.alarm_counts, self.stop_counts = announcer.alarm_counts, announcer.stop_counts
        self.runs: RunKeeper | None = None
        if run_plan and dependencies.run_log:
            self.runs = RunKeeper(monitor, alarm_list, run_plan, dependencies.run_log, now)
        health, has_parts = dependencies.health, any(w.components for w in pipeline.watches)
        self.parts = PartKeeper(pipeline, health) if health and has_parts else None
        # Made even with no slow detector, since it ends the alarms of one that has gone.
        carry_over = health and CarryOver(pipeline, alarm_list, health)
        self._carry_over = carry_over if pipeline.slow_watches else None
        self.awaits_models = config.awaits_models
        self._inbox = inbox
        self._dependencies = dependencies
        self._topics = StatusTopics(dependencies.publisher, topic_base)
        self._lookout = Lookout(monitor, self.recent, delivery, now())
        if delivery.stop:
            alarm_list.note_latched(delivery.stop.id)
        self._news = NewsQueue()
        self._is_connected = True
        self._findings: Mapping[str, Finding] = _UNSEEN  # as of the last look
        self._is_retired = self._has_failed = False
        self._run_kept_s = -math.inf
        monitor.earlier_run = dependencies.runs.read(self.name)
        policy = Policy(config.mode, config.arm_when, self.can_stop, config.waivers)
        self._step(Start(policy), now())

    @property
    def feed(self) -> Feed:
        return self._inbox.feed

    @property
    def point_actions(self) -> dict[str, Action]:
        """Every point that its config can raise."""
        rules = [tracker.rule for tracker in self.monitor.pipeline.trackers]
        faults = {name: self.monitor.fault_action(name) for name in FAULTS}
        return {rule.point: rule.action for rule in rules} | faults

    def facts(self, moment: Now, findings: Mapping[str, Finding] | None = None) -> Facts:
        monitor, pipeline = self.monitor, self.monitor.pipeline
        alarms = [tracker.alarm for tracker in pipeline.stopping_trackers if tracker.alarm]
        if alarms and not monitor.is_fresh(moment):
            alarms = []
        findings = monitor.findings(moment) if findings is None else findings
        alarms[:0] = monitor.faults.values()
        return self._facts(moment, alarms, findings, is_armed=pipeline.is_armed)

    def permits(self, moment: Now) -> bool:
        return not self.interlock.refusals(self.facts(moment))

    def process(self, arrived_s: float) -> None:
        """Score all that has arrived, as one batch."""
        try:
            self._process(self._inbox.feed.take(time.monotonic()), arrived_s)
        except Exception:
            self._fail()

    def finish_some(self, until_s: float) -> bool:
        """Score some of what still waits, as it is about to end. Return whether that was all."""
        inbox, now_s = self._inbox, time.monotonic()
        try:
            inbox.close()
            inbox.drain(_LAST_TURN_S)
            self._process(self.feed.take(now_s), now_s)
            if inbox.is_waiting and now_s < until_s:
                return False
            inbox.give_up()
            self._process(self.feed.finish(), now_s)
            self._judge_late(now())
        except Exception:
            self._fail()
        return True

    def tick(self, moment: Now, is_connected: bool) -> None:
        self._is_connected = is_connected
        try:
            self._tick(moment)
        except Exception:
            self._fail()

    def renew_permit(self, moment: Now, is_connected: bool) -> None:
        """In place of a tick while it rests: only its feed is taken to be as it was."""
        self._is_connected = is_connected
        facts = self._facts(moment, (), self._findings, is_armed=self.monitor.pipeline.is_armed)
        if not self._has_failed and not self.interlock.refusals(facts):
            self._send_permit()

    def hear_permit(self, payload: bytes) -> None:
        number = int(payload) if len(payload) < 20 and payload.isdigit() else None
        self.delivery.permits.hear(number, time.monotonic())

    async def settle(self, verb: Mode | str) -> None:
        """Wait a little for the interlock to have no objection to a command."""
        deadline_s = time.monotonic() + _PATIENCE_S
        while time.monotonic() < deadline_s and not self._is_retired:
            command = self._command(verb, "")
            if not self.interlock.objection(command, self.facts(now())):
                break
            await asyncio.sleep(_POLL_S)
        if self._is_retired:  # so its pipeline no longer knows whether a cause lasts
            raise Refused("It was reloaded meanwhile. Try again.")

    def set_mode(self, mode: Mode, act: Attribution) -> None:
        """Or raise Refused."""
        self._step(self._command(mode, act.by), now(), act=act)

    def take_baseline(self, act: Attribution) -> float | None:
        """Count a lag as a pause of the sender's clock, unless it is ours. Return it, s."""
        timeliness = self.monitor.timeliness
        if not timeliness.is_lagging or self._inbox.has_backlog:
            return None
        lag_s = timeliness.lag_s
        timeliness.take_baseline()
        note = f"A lag of {lag_s:.1f} s is taken for a pause. {act.note}".strip()
        self.alarm_list.note("baseline", act._replace(note=note))
        self.tick(now(), self._is_connected)
        return lag_s

    async def test_stop(self, act: Attribution) -> float:
        """Latch a real stop, in any mode. Return how long it took to come back, s."""
        moment = now()
        alarm = Alarm.of_service(self.name, "test-stop", "stop", act.at_s, Evidence())
        if self.delivery.stop or not self.delivery.trip(Stop.caused_by(alarm), moment.steady_s):
            raise Refused(f"'{self.name}' is stopped already. Reset it first.")
        self._announcer.announce_test(alarm, act, moment)
        if not await self.delivery.comes_back():
            raise Refused(
                f"The test stop is latched, but failed. {self.delivery.undelivered_text}."
            )
        return time.monotonic() - moment.steady_s

    async def reset(self, act: Attribution) -> None:
        """Clear the stop, or raise Refused."""
        stop = self.delivery.stop
        await self.settle("reset")
        if self.delivery.stop is not stop:
            raise Refused("The stop has changed meanwhile. Check its cause, then reset again.")
        if stop:
            self._step(self._command("reset", act.by), now(), act=act)
            await self.delivery.await_reset(act)

    def resume(self) -> None:
        """End a rebuild: take over the alarms that the alarm list holds, under their ids."""
        self.is_rebuilding = False
        self.monitor.note_rebuilt()
        alarm_list = self.alarm_list
        causes = {a.point: a for a in alarm_list.causes if a.point not in alarm_list.own_alarms}
        for tracker in self.monitor.pipeline.trackers:
            alarm = causes.pop(tracker.rule.point, None)
            tracker.adopt(alarm and replace(alarm, action=tracker.rule.action))
        for name in causes.keys() & set(FAULTS):
            self.monitor.adopt(causes.pop(name))
        self._announcer.end([alarm.cleared(alarm.peak_s) for alarm in causes.values()])
        self._step(_LOOK, now())

    def retire(self, why: str) -> None:
        """Its pipeline is being replaced or removed."""
        self._is_retired = True
        self._topics.withdraw_permit()
        if self.runs:
            self.runs.end("a reload")
        self.close()
        pipeline = self.monitor.pipeline
        ended = pipeline.end_run(pipeline.slow_watches if self._carry_over else ())
        self._announcer.end([*ended, *self.monitor.end_faults(now())], why)

    def close(self) -> None:
        """Save what it holds."""
        self._keep_run(now())
        if self._carry_over:
            self._carry_over.keep()
        if self.runs:
            self.runs.end("a shutdown")
        self.recent.finish()

    def _keep_run(self, moment: Now) -> None:
        if run := self.monitor.run_so_far(moment):
            self._run_kept_s = moment.steady_s
            self._dependencies.runs.keep(self.name, run)
            if self.can_stop:
                self._dependencies.spawn(self._dependencies.runs.save(self.name))

    def _facts(
        self,
        moment: Now,
        alarms: Sequence[Alarm],
        findings: Mapping[str, Finding] = _UNSEEN,
        *,
        is_armed: bool,
    ) -> Facts:
        causes = alarms and [alarm for alarm in alarms if alarm.action == "stop" and alarm.active]
        publisher = self._dependencies.publisher
        return Facts(
            moment.steady_s,
            causes=() if self.is_rebuilding else tuple(causes),
            is_held_off=not is_armed,
            is_in_charge=not self.is_rebuilding and self._dependencies.is_in_charge(),
            is_connected=self._is_connected and publisher.connected,
            has_output_link=publisher.is_steady,
            has_input_link=self._inbox.is_reachable(),
            findings=findings,
        )

    def _process(self, batch: Batch | None, arrived_s: float) -> None:
        if batch is None:
            return
        feed, start = self._inbox.feed, 0
        if feed.run_names.changes:
            for row, name in feed.run_names.take(feed.samples - len(batch.times), len(batch.times)):
                if row > start:
                    self._score(batch.part(start, row), arrived_s)
                start = max(row, start)
                self.monitor.note_new_name(now())
                if self.runs:
                    self.runs.rename(name)
        self._score(batch.part(start, None) if start else batch, arrived_s)

    def _score(self, batch: Batch, arrived_s: float) -> None:
        monitor, moment = self.monitor, now()
        hurry = partial(self._stop_early, moment, arrived_s)
        steps = monitor.score(batch.times, batch.values, moment, hurry)
        if not self.is_rebuilding:
            for step in steps:
                if self._news.is_waiting or self._calls_for_decision(step):
                    self._news.add_steps([step])
                elif len(step.idle):
                    self.scoreboard.add(step)
            if self._news.is_waiting:
                self._judge(moment, arrived_s, batch)
        if merger := self._inbox.feed.merger:
            monitor.note_merging(merger.heard_s, merger.wait_s)
        monitor.note_scored(batch.times, steps, batch.message_rows, moment)
        self.recent.add(batch, steps)
        if self.runs and not self.is_rebuilding:
            self.runs.add(batch, steps)
        if self._carry_over:
            self._carry_over.add(steps)
        if self.parts:
            self.parts.add(steps)
        if self.can_stop and len(batch.times) == 1:
            for watch in monitor.pipeline.watches:
                watch.prepare()

    def _stop_early(self, moment: Now, since_s: float, cause: Alarm) -> None:
        if self.is_rebuilding or self.interlock.arming.held_off_by:
            return
        try:
            facts = self._facts(moment, (cause,), is_armed=True)
            self._news.add_decided(self._decide(_LOOK, facts, since_s))
        except Exception:  # the pipeline must finish, and its step tries again
            self._fail()

    def _judge(self, moment: Now, since_s: float, batch: Batch | None = None) -> None:
        for news in self._news.decided(partial(self._decide_on, moment, since_s)):
            alarms = news.step.transitions if news.step else ()
            if alarms or news.effects:
                self._lookout.add(alarms)
                self._announce(news.effects, alarms, Attribution(moment.epoch_s), moment, batch)
            if news.step and len(news.step.idle):
                self.scoreboard.add(news.step)

    def _calls_for_decision(self, step: Step) -> bool:
        return bool(step.transitions) or step.is_armed == bool(self.interlock.arming.held_off_by)

    def _decide_on(self, moment: Now, since_s: float, step: Step) -> list[Effect]:
        if not self._calls_for_decision(step):
            return []
        is_turning = step.is_armed == bool(self.interlock.arming.held_off_by)
        facts = self._facts(moment, step.transitions, is_armed=step.is_armed)
        effects = self._decide(_LOOK, facts, since_s)
        if is_turning and step.is_armed:  # those that last are raised anew, and now count
            self._announcer.end(self.monitor.end_faults(moment))
        return effects

    def _judge_late(self, moment: Now) -> None:
        late = None if self._inbox.is_decoding else self._inbox.feed.take_late()
        if late and not self.is_rebuilding:
            self._news.add_steps([self.monitor.pipeline.push_late(*late)])
        if self._news.is_waiting:
            self._judge(moment, moment.steady_s)

    def _tick(self, moment: Now) -> None:
        monitor = self.monitor
        self._judge_late(moment)
        self._lookout.tick(self._inbox.feed, moment)
        self._step(_TICK, moment, monitor.tick(moment, is_stopped=self.interlock.stop is not None))
        if self._has_failed:
            self._has_failed = False
            self._announcer.announce_missed(moment)
        if message := self.scoreboard.message(moment.steady_s):
            self._topics.send_score(message)
        elif "stale" in monitor.faults:
            self.scoreboard.blank()
        if self.alarm_list.points:
            self.alarm_list.expire_shelves(moment.epoch_s)
            for alarm in monitor.pipeline.active_alarms:
                self.alarm_list.follow(alarm)
        self.recent.tick(moment.steady_s)
        if self._carry_over:
            self._carry_over.tick(moment.steady_s)
        if self.runs:
            self.protection = self.runs.tick(moment, self.protection)
        is_due = moment.steady_s > self._run_kept_s + _KEEP_RUN_S
        if (
            is_due
            and self.can_stop
            and monitor.pipeline.has_run_levels
            and "stale" not in monitor.faults
        ):
            self._keep_run(moment)

    def _fail(self) -> None:
        """The other streams go on. This one is put right by its next tick."""
        if "internal-error" not in self.monitor.faults:
            log.exception("%s: its samples could not be judged", self.name)
        self.monitor.report("internal-error", Finding(True), time.monotonic() + _FAILED_S)
        self._has_failed, self.protection = True, "internal-error"

    def _command(self, verb: Mode | str, by: str) -> Command:
        return Command(verb if verb in MODES else "reset", by, self._lookout.unsettled(now()))

    def _step(
        self,
        event: Event,
        moment: Now,
        alarms: Sequence[Alarm] = (),
        act: Attribution | None = None,
    ) -> None:
        facts = self.facts(moment, self.monitor.ticked_findings if event is _TICK else None)
        self._findings = facts.findings
        effects = self._decide(event, facts, moment.steady_s)
        is_permit_alone = len(effects) == 1 and effects[0].do is Do.SEND_PERMIT and not alarms
        is_well = is_permit_alone and not self.interlock.policy.waivers
        if not is_well and (reasons := self.interlock.reasons(facts)):
            self.protection = reasons[0].name
        else:
            is_armed = self.interlock.arming.mode == "armed"
            self.protection = WATCHED if not self.can_stop else PROTECTED if is_armed else SHADOW
        if is_permit_alone:
            self._send_permit()
        else:
            self._announce(effects, alarms, act or Attribution(moment.epoch_s), moment)

    def _decide(self, event: Event, facts: Facts, since_s: float) -> list[Effect]:
        """A stop is in the socket when this returns."""
        before = self.interlock.stop
        effects = self.delivery.step(event, facts, since_s)
        if self.interlock.stop is not before:
            self._topics.withdraw_permit()
            if hasattr(os, "sched_yield"):
                os.sched_yield()  # a broker on this computer may have been woken on our own core
        return effects

    def _announce(
        self,
        effects: Sequence[Effect],
        alarms: Sequence[Alarm],
        act: Attribution,
        moment: Now,
        batch: Batch | None = None,
    ) -> None:
        for effect in effects:
            if not effect.cause:  # so a change of mode comes before the alarms
                self._carry_out(effect, act)
            elif self.runs and (effect.kind == "stopped" or not self.delivery.stop):
                self.runs.note_stop(effect.cause, is_held_back=effect.kind != "stopped")
        if alarms or any(effect.cause for effect in effects):
            if self.delivery.stop:  # a rig that is stopping leaves its trained range, of course
                alarms = [a for a in alarms if not (a.active and is_range_notice(a))]
            self._announcer.announce(alarms, effects, moment, batch)

    def _send_permit(self) -> None:
        self._topics.send_permit(self.delivery.permits.next_number())

    def _carry_out(self, effect: Effect, act: Attribution) -> None:
        match effect.do:
            case Do.SEND_PERMIT:
                self._send_permit()
            case Do.PUBLISH_MODE:
                self._topics.publish_mode(self.alarm_list.mode, can_stop=self.can_stop)
            case Do.RECORD:
                note = act.note if effect.by == act.by else ""
                self.alarm_list.note(effect.kind, Attribution(act.at_s, effect.by, note))
            case Do.FORGET_CAUSES:
                pipeline, is_all = self.monitor.pipeline, effect.kind == "disarmed"
                slow = pipeline.slow_watches  # their next sample may be a day away
                self._announcer.end(
                    pipeline.end_set_up(slow) if is_all else pipeline.clear_stopping_alarms()
                )
                self._announcer.announce_suppressed(now())
                self._announcer.end(self.monitor.end_faults(now(), only_stopping=not is_all))
                self._step(_LOOK, now())
