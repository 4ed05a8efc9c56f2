"""Classes of earlier releases whose jobs have been split, made of the present parts.

aliases.py offers them under their old paths. Nothing in rigwatch itself uses them.
"""

import time
from collections.abc import Sequence
from typing import Any

from rigwatch.alarms.alarm import Alarm
from rigwatch.alarms.alarm_list import AlarmList, AlarmListState, Attribution
from rigwatch.detect.manifest import Channel
from rigwatch.dispatch.latch import LatchStore, StopTopic
from rigwatch.dispatch.publisher import Publisher
from rigwatch.pipeline.align import Segment
from rigwatch.pipeline.checks import SensorChecks
from rigwatch.pipeline.limits import Limits
from rigwatch.pipeline.settings import StreamSettings
from rigwatch.safety.facts import Command, Event, Facts, Look, Policy, Start
from rigwatch.safety.interlock import Interlock
from rigwatch.safety.rules import Do, Mode
from rigwatch.samples import Bools
from rigwatch.serve.background import BackgroundTasks
from rigwatch.serve.dependencies import StreamDependencies
from rigwatch.serve.stop_delivery import StopDelivery


def _facts(*, is_held_off: bool = False, is_connected: bool = True) -> Facts:
    return Facts(time.monotonic(), (), is_held_off, False, is_connected, False, False, {})


class Desk(AlarmList):
    """An alarm list that changes its own mode."""

    @property
    def configured(self) -> Mode:
        return self.arming.configured

    @property
    def held_off_by(self) -> str | None:
        return self.arming.held_off_by

    def configure(self, mode: Mode, at_s: float) -> None:
        self._step(None, mode, self.held_off_by, Attribution(at_s))

    def command(self, mode: Mode, act: Attribution) -> None:
        self._step(Command(mode, act.by, None), self.configured, self.held_off_by, act)

    def hold_off(self, condition: str, holds: bool, at_s: float) -> None:
        self._step(Look(is_tick=False), self.configured, condition, Attribution(at_s), holds)

    def _step(
        self,
        event: Event | None,
        mode: Mode,
        condition: str | None,
        act: Attribution,
        holds: bool = True,
    ) -> None:
        interlock = Interlock(self.arming, None)
        interlock.policy = policy = Policy(mode, condition, True, frozenset())
        effects = interlock.step(event or Start(policy), _facts(is_held_off=holds))
        self.arming = interlock.arming
        for effect in effects:
            if effect.do is Do.RECORD:
                self.note(effect.kind, act._replace(by=effect.by))


class Stopper(StopDelivery):
    """A stop's delivery that is driven by `check`, with no stream to give it facts."""

    def __init__(self, wire: StopTopic, desk: AlarmList, host: StreamDependencies) -> None:
        super().__init__(wire, desk, host)
        self.step(Start(self.interlock.policy), _facts())

    def check(self, now_s: float, is_connected: bool) -> None:
        self.step(Look(is_tick=False), _facts(is_connected=is_connected)._replace(now_s=now_s))


class Latch(Stopper):
    """A stop's delivery with no stream around it."""

    def __init__(
        self, wire: StopTopic, stream: str, store: LatchStore, publisher: Publisher
    ) -> None:
        unused: Any = None
        self._tasks = BackgroundTasks()
        dependencies = StreamDependencies(
            publisher, store, unused, unused, lambda _: None, self._tasks.spawn
        )
        super().__init__(wire, Desk(stream, AlarmListState(), lambda *_: None), dependencies)

    async def reset(self, act: Attribution | None = None) -> None:
        """It used to need only the broker's acknowledgement."""
        if self.stop is None:
            return
        act, is_connected = act or Attribution(time.time()), self._dependencies.publisher.connected
        self.step(Command("reset", act.by, None), _facts(is_connected=is_connected))
        self.observe(self.wire.encode(None), False)
        await self.await_reset(act)


class Checks(SensorChecks):
    """The sensor checks and the limits, at one rate."""

    def __init__(
        self,
        stream: str,
        channels: Sequence[str],
        sensors: Sequence[Channel],
        settings: StreamSettings,
        rate_hz: float,
    ) -> None:
        super().__init__(stream, channels, sensors, settings, rate_hz)
        self._limits = Limits(stream, channels, settings.limits, rate_hz)
        self.trackers += self._limits.trackers

    def restart(self) -> None:
        super().restart()
        self._limits.restart()

    def process(self, segment: Segment, idle: Bools) -> tuple[list[Alarm], Bools]:
        broken, is_broken = self._limits.process(segment)
        transitions, alarmed = super().process(segment, idle)
        return broken + transitions, alarmed if is_broken is None else alarmed | is_broken
