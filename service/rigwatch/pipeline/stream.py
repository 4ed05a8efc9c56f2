"""One stream's whole pipeline: samples go in, verdicts and alarms come out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rigwatch.alarms.alarm import Alarm
from rigwatch.alarms.tracker import Tracker
from rigwatch.detect.gate import Gate
from rigwatch.detect.manifest import Channel
from rigwatch.errors import InputError, suggest
from rigwatch.pipeline.align import Segment
from rigwatch.pipeline.checks import Checks
from rigwatch.pipeline.decimate import decimation_factor, same_rate
from rigwatch.pipeline.grid import Grid
from rigwatch.pipeline.settings import Model, StreamSettings
from rigwatch.pipeline.watch import Gatekeeper, Verdict, Watch
from rigwatch.samples import Bools, Floats


@dataclass(slots=True)
class Step:
    """What the pipeline made of some consecutive rows."""

    segment: Segment
    verdicts: dict[str, Verdict]  # by detector name
    alarmed: Bools  # [rows]: any alarm but a notice was active
    idle: Bools  # [rows]: gated off
    transitions: list[Alarm]  # in order of time
    is_armed: bool = True  # as far as the stream's `arm_when` condition goes


class Pipeline:
    def __init__(
        self, stream: str, models: Sequence[Model], settings: StreamSettings | None = None
    ) -> None:
        settings = settings or StreamSettings()
        models = [model for model in models if model.settings.action != "off"]
        _check_names(stream, models)
        self.stream = stream
        self.rate_hz, self.decimation = _rates(stream, models, settings)
        self.inputs = _inputs(models, settings)
        if not self.inputs:
            raise InputError(
                f"Stream '{stream}' has nothing to watch. Give it detectors, limits or channels."
            )
        self.channels = tuple(channel.name for channel in self.inputs)
        for name in (*settings.health.ignore, *settings.health.full_scale):
            if name not in self.channels:
                raise InputError(
                    f"The health table of stream '{stream}' names '{name}', which the stream "
                    f"does not watch. {suggest(name, self.channels)}"
                )
        sensors = [
            channel
            for channel in self.inputs
            if channel.role != "context" and channel.name not in settings.health.ignore
        ]
        self.grid = Grid(self.rate_hz, len(self.channels), self.decimation)
        self.watches = [Watch(stream, model, self.channels, settings) for model in models]
        self._checks = Checks(stream, self.channels, sensors, settings, self.rate_hz)
        self._gatekeeper = Gatekeeper(settings.gate, self.channels, 0)
        self._arm_when = Gate.parse(settings.arm_when) if settings.arm_when else None
        self.is_armed = True
        self.can_stop = any(tracker.rule.action == "stop" for tracker in self.trackers)
        # The channels that must have a value for the checks alone to be guarding the rig.
        guarded = [
            limit.channel for limit in settings.limits if limit.action == "stop" or not models
        ]
        self.guarded_columns = [
            self.channels.index(name) for name in guarded or ([] if models else self.channels)
        ]

    @property
    def input_rate_hz(self) -> float:
        return self.rate_hz * self.decimation

    @property
    def warm_up_s(self) -> float:
        return max((watch.detector.warm_up_s for watch in self.watches), default=0.0)

    @property
    def full_warm_up_s(self) -> float:
        return max((watch.detector.full_warm_up_s for watch in self.watches), default=0.0)

    @property
    def reach_s(self) -> float:
        """How far back the samples lie that an alarm rests on, apart from detectors' `memory`."""
        delay = max(
            (t.rule.delay_samples + t.rule.persistence[1] for t in self.trackers), default=0
        )
        counting_s = max(self._checks.longest_count_samples, delay) / self.rate_hz
        window_s = max((watch.detector.reach_s for watch in self.watches), default=0.0)
        return max(window_s + delay / self.rate_hz, counting_s)

    @property
    def trackers(self) -> list[Tracker]:
        return [*self._checks.trackers, *(t for watch in self.watches for t in watch.trackers)]

    @property
    def active_alarms(self) -> list[Alarm]:
        return [tracker.alarm for tracker in self.trackers if tracker.alarm]

    def push(self, times: Floats, values: Floats) -> list[Step]:
        """Process samples whose columns are `channels`."""
        segments = self.grid.push(times, values)
        if self._arm_when is None:
            return [self._process(segment) for segment in segments]
        return [step for s in segments for step in self._process_by_arming(s, self._arm_when)]

    def end_run(self) -> list[Alarm]:
        """Clear every alarm, because the data has ended or its clock has restarted."""
        return [alarm for tracker in self.trackers for alarm in tracker.end_run()]

    def clear_stopping_alarms(self) -> list[Alarm]:
        """Clear the alarms that stop the rig, so that any more of their cause trips anew."""
        stopping = [t for t in self.trackers if t.alarm and t.rule.action == "stop"]
        return [alarm for tracker in stopping for alarm in tracker.end_run()]

    def _process_by_arming(self, segment: Segment, condition: Gate) -> Iterator[Step]:
        """Cut where the condition changes. A missing reading leaves the stream as it is."""
        readings = segment.values[:, self.channels.index(condition.channel)]
        known = np.flatnonzero(~np.isnan(readings))
        armed = ~condition.is_closed(readings[known])
        edges = known[armed != np.concatenate([[self.is_armed], armed[:-1]])].tolist()
        for start, stop in pairwise(sorted({0, *edges, len(readings)})):
            self.is_armed ^= start in edges
            # What set-up raised is forgotten on arming, and a cause that lasts is raised anew.
            ended = self.end_run() if self.is_armed and start in edges else []
            step = self._process(segment.part(start, stop))
            step.transitions[:0], step.is_armed = ended, self.is_armed
            yield step

    def _process(self, segment: Segment) -> Step:
        ended: list[Alarm] = []
        if segment.new_run:
            ended = self.end_run()
            self._checks.restart()
            for watch in self.watches:
                watch.restart()
        verdicts: dict[str, Verdict] = {}
        idle: Bools | None = None
        for watch in self.watches:
            verdict = verdicts[watch.name] = watch.process(segment)
            idle = verdict.idle if idle is None else idle & verdict.idle
        if idle is None:
            idle = self._gatekeeper.idle(segment.values)
        transitions, alarmed = self._checks.process(segment, idle)
        for watch in self.watches:
            transitions += verdicts[watch.name].transitions
            if watch.action != "notice":
                alarmed |= verdicts[watch.name].alarmed
        if len(transitions) > 1:
            transitions.sort(key=lambda a: a.start_s if a.end_s is None else a.end_s)
        return Step(segment, verdicts, alarmed, idle, ended + transitions)


def _check_names(stream: str, models: Sequence[Model]) -> None:
    names = [model.name for model in models]
    for name in names:
        if names.count(name) > 1:
            raise InputError(
                f"Stream '{stream}' has two detectors called '{name}'. Give one a name of its own."
            )


def _rates(stream: str, models: Sequence[Model], settings: StreamSettings) -> tuple[float, int]:
    """Return the rate at which the stream is scored, and how many times faster it arrives."""
    if not models:
        if settings.rate_hz is None:
            raise InputError(
                f"Stream '{stream}' has no detector to take its rate from. Set rate_hz."
            )
        return settings.rate_hz, 1
    first = models[0].bundle.manifest
    for model in models:
        if not same_rate(model.bundle.manifest.rate_hz, first.rate_hz):
            raise InputError(
                f"In stream '{stream}', '{model.name}' runs at {model.bundle.manifest.rate_hz:g} "
                f"Hz and '{models[0].name}' at {first.rate_hz:g} Hz. Put them in two streams, "
                "which may share a topic."
            )
    if settings.rate_hz is None:
        return first.rate_hz, first.decimation
    factor = decimation_factor(settings.rate_hz, first.rate_hz)
    if factor is None:
        raise InputError(
            f"Stream '{stream}' arrives at {settings.rate_hz:g} Hz, which is not the "
            f"{first.rate_hz:g} Hz of '{models[0].name}' or a whole multiple of it. "
            "Correct rate_hz, or train on data at this rate."
        )
    return settings.rate_hz / factor, factor


def _inputs(models: Sequence[Model], settings: StreamSettings) -> tuple[Channel, ...]:
    """Every channel that the stream reads, each once, with what training learnt of it."""
    inputs: dict[str, Channel] = {}
    for model in models:
        for channel in model.bundle.manifest.channels:
            inputs.setdefault(channel.name, channel)
    for name in settings.channels:
        inputs.setdefault(name, Channel(name=name))
    # A limit or a gate needs its channel, but that may well stand still when all is well.
    gates = [settings.gate or model.bundle.manifest.gate for model in models] or [settings.gate]
    needed = [limit.channel for limit in settings.limits]
    needed += [Gate.parse(gate).channel for gate in (*gates, settings.arm_when) if gate]
    for name in needed:
        inputs.setdefault(name, Channel(name=name, longest_flat_samples=0))
    return tuple(inputs.values())
