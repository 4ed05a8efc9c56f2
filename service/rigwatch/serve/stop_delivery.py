"""Carries out what a stream's interlock decides about its stop, and tells it what comes back.

A stop is published first and saved second. Should rigwatch die in between, the broker's retained
copy restores it at the next start. A reset is the other way round: the latch holds until the
all-clear has come back, and any failure on the way leaves the rig stopped.
"""

import asyncio
import logging
import math
import time
from collections import deque
from contextlib import suppress

from rigwatch.alarms.alarm_list import AlarmList, Attribution
from rigwatch.dispatch.latch import StopTopic
from rigwatch.errors import Refused
from rigwatch.safety.facts import Command, Effect, Event, Facts, Heard, Look, Taken, Trip
from rigwatch.safety.interlock import Interlock
from rigwatch.safety.rules import PATIENCE_S, Do, LatchState
from rigwatch.safety.sight import PermitCounter
from rigwatch.safety.stop import Stop
from rigwatch.serve.dependencies import StreamDependencies

log = logging.getLogger(__name__)

_HEAD_START_S, _SAVE_RETRY_S = 0.05, 2.0
_OVERTAKEN_S = 3.0
_UNSAVED, _UNDELIVERED = "latch-not-saved", "stop-not-delivered"
_FOR_THE_STREAM = (Do.SEND_PERMIT, Do.RECORD, Do.FORGET_CAUSES, Do.PUBLISH_MODE)


class StopDelivery:
    """It outlives a reload, and with it the interlock."""

    def __init__(
        self, wire: StopTopic, alarm_list: AlarmList, dependencies: StreamDependencies
    ) -> None:
        self.wire = wire
        self.interlock = Interlock(alarm_list.arming, dependencies.latches.read(alarm_list.stream))
        self.permits = PermitCounter()
        self.since_s = time.time()  # when the stop was latched
        # Of the last stop, from its message's arrival to the broker's reply.
        self.latency_s = math.nan
        self._alarm_list = alarm_list
        self._dependencies = dependencies
        # As the stream last gave them. Until it has, nothing is taken to be well.
        self._facts = Facts(
            0.0, (), bool(alarm_list.arming.held_off_by), False, True, False, False, {}
        )
        self._undone: deque[Effect] = deque()  # so that an error on the way loses no stop
        self._published = self._saved = self.stop
        self._is_kept = False  # whether the publisher has that stop, to send again
        self._acknowledged = asyncio.Event()
        self._delivered = asyncio.Event()
        self._disk = asyncio.Lock()
        self._is_half_saved = False  # a write that failed may have left a stop in the store
        self._save_due_s = math.inf
        self._reset: tuple[Attribution, asyncio.Future[str | None]] | None = (
            None  # with why it failed
        )
        self._clearing: asyncio.Event | None = None  # the latest all-clear's acknowledgement
        self._last_reset = b"", -math.inf  # the stop that it cleared, and when

    @property
    def stop(self) -> Stop | None:
        return self.interlock.stop

    @property
    def is_undelivered(self) -> bool:
        return _UNDELIVERED in self._alarm_list.own_alarms

    @property
    def undelivered_text(self) -> str:
        return (
            f"The stop on '{self.wire.topic}' has not come back from the broker. Its access "
            "rules must let this user write and read there"
        )

    def step(self, event: Event, facts: Facts, since_s: float | None = None) -> list[Effect]:
        """Step the interlock, carry out the latch's effects, and return the stream's.

        `since_s` is when the samples arrived that the facts come from.
        """
        effects, self._facts = self.interlock.step(event, facts), facts
        self._alarm_list.arming = self.interlock.arming
        streams: list[Effect] = []
        for effect in effects:
            (streams if effect.do in _FOR_THE_STREAM else self._undone).append(effect)
        while self._undone:
            self._carry_out(self._undone[0], since_s or facts.now_s)
            self._undone.popleft()
        if facts.now_s > self._save_due_s:
            self._save_due_s = math.inf
            self._dependencies.spawn(self._try_saving())
        return streams

    def trip(self, stop: Stop, since_s: float | None = None) -> bool:
        """Latch a stop in any mode, unless one holds already: the first cause matters most."""
        before = self.stop
        self._step_alone(Trip(stop), since_s)
        return self.stop is not before

    def observe(self, payload: bytes, retained: bool) -> bool:
        """See a message on the stop topic. Return whether it latched a stop."""
        cleared, cleared_s = self._last_reset
        # A new subscription's retained copy may be older than a reset, and yet come after it.
        if retained and payload == cleared and time.monotonic() < cleared_s + _OVERTAKEN_S:
            return False
        before = self.stop
        if before and payload == self.wire.encode(before):
            heard = Heard("stop", is_own=True)
        elif stop := self.wire.decode(payload, retained=retained):
            heard = Heard("stop", stop)
        else:
            heard = Heard("all-clear" if payload == self.wire.encode(None) else "other")
        self._step_alone(heard)
        if self.stop is None or self.stop is before:
            return False
        note = "The broker held a stop" if retained else "Another client sent a stop"
        self._alarm_list.note("stopped", Attribution(time.time(), note=note))
        return True

    async def comes_back(self) -> bool:
        """Wait for the broker to pass the stop on."""
        with suppress(TimeoutError):
            async with asyncio.timeout(PATIENCE_S[LatchState.SENT]):
                await self._delivered.wait()
        return self._delivered.is_set()

    async def acknowledged(self) -> None:
        await self._acknowledged.wait()

    async def reset(self, act: Attribution) -> None:
        """Clear the stop by the facts last given, or raise Refused."""
        if self.stop:
            self._step_alone(Command("reset", act.by, None))
            await self.await_reset(act)

    async def await_reset(self, act: Attribution) -> None:
        """Follow the reset that the interlock has just accepted. Raises Refused if it fails."""
        outcome: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()
        self._reset = act, outcome
        while not outcome.done():
            await asyncio.wait([outcome], timeout=PATIENCE_S[LatchState.RESETTING])
            self._step_alone(Look(is_tick=False))  # in case the stream has been removed
        if failure := outcome.result():
            raise Refused(failure)
        await self._try_saving()

    async def save(self) -> None:
        """Bring the store up to date, once the stop has had a head start. Raises OSError."""
        if self.stop:
            with suppress(TimeoutError):
                async with asyncio.timeout(_HEAD_START_S):
                    await self.acknowledged()
        async with self._disk:
            if (stop := self.stop) is not self._saved or self._is_half_saved:
                self._is_half_saved = True
                await self._dependencies.latches.write(self._alarm_list.stream, stop)
                self._saved, self._is_half_saved = stop, False

    def _step_alone(self, event: Event, since_s: float | None = None) -> None:
        self.step(event, self._facts._replace(now_s=time.monotonic()), since_s)

    def _carry_out(self, effect: Effect, since_s: float) -> None:
        match effect.do:
            case Do.PUBLISH_STOP:
                self._publish_stop(effect.stop, since_s)
            case Do.PUBLISH_CLEAR:
                all_clear, self._is_kept = self.wire.encode(None), False
                self._clearing = self._dependencies.publisher.retain(
                    self.wire.topic, all_clear, keep=False
                )
                self._dependencies.spawn(self._await_taking(self._clearing))
            case Do.SAVE:
                self._dependencies.spawn(self._try_saving())
            case Do.RAISE_UNDELIVERED:
                if self._alarm_list.set_health(
                    _UNDELIVERED, text := self.undelivered_text, time.time()
                ):
                    log.error(
                        "%s: THE RIG MAY NOT HAVE BEEN STOPPED. %s", self._alarm_list.stream, text
                    )
            case Do.CLEAR_UNDELIVERED:
                self._delivered.set()
                self._alarm_list.set_health(_UNDELIVERED, None, time.time())
            case Do.GRANT_RESET:
                self._last_reset = self.wire.encode(self._published), time.monotonic()
                self._alarm_list.note(
                    "reset", self._reset[0] if self._reset else Attribution(time.time())
                )
                self._dependencies.spawn(self._try_saving())
                self._answer_reset(None)
            case Do.FAIL_RESET:
                self._answer_reset("The stream tripped again during the reset.")
            case Do.GIVE_UP_RESET:
                self._answer_reset(
                    f"The broker did not acknowledge the all-clear on '{self.wire.topic}', or did "
                    "not pass it on. Check the broker and its access rules, and try again."
                )

    def _publish_stop(self, stop: Stop | None, since_s: float) -> None:
        publisher, topic = self._dependencies.publisher, self.wire.topic
        is_new, payload = stop is not self._published, self.wire.encode(stop)
        if not is_new and self._is_kept:
            if self._delivered.is_set():
                log.warning("Something cleared '%s' without a reset; restoring it", topic)
            publisher.resend(topic)
            return
        self._acknowledged = publisher.retain(topic, payload, keep=True)
        self._published, self._clearing, self._is_kept = stop, None, True
        if is_new:
            self.since_s = time.time()
            self._delivered.clear()
            self._dependencies.spawn(self._time(since_s))

    def _answer_reset(self, failure: str | None) -> None:
        if self._reset:
            (_, outcome), self._reset = self._reset, None
            outcome.set_result(failure)

    async def _await_taking(self, clearing: asyncio.Event) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(PATIENCE_S[LatchState.RESETTING]):
                await clearing.wait()
            if clearing is self._clearing:
                self._step_alone(Taken())

    async def _time(self, since_s: float) -> None:
        await self.acknowledged()
        self.latency_s = time.monotonic() - since_s
        self._dependencies.time_trip(self.latency_s)

    async def _try_saving(self) -> None:
        problem = None
        try:
            await self.save()
        except OSError as error:
            problem, self._save_due_s = str(error), time.monotonic() + _SAVE_RETRY_S
        self._alarm_list.set_health(_UNSAVED, problem, time.time())
