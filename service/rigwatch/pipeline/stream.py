"""One stream's whole pipeline: samples go in, verdicts and alarms come out."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise
from operator import attrgetter

import numpy as np

from rigwatch.alarms.alarm import Alarm
from rigwatch.alarms.tracker import Tracker
from rigwatch.detect.base import Detector, RunLevels
from rigwatch.detect.gate import Gate
from rigwatch.dsp.masks import any_true
from rigwatch.errors import InputError, suggest
from rigwatch.pipeline._carried import SLOW_SPAN_S, Carried
from rigwatch.pipeline._guards import Guards
from rigwatch.pipeline.align import Segment
from rigwatch.pipeline.checks import SensorChecks
from rigwatch.pipeline.decimate import decimation_factor, same_rate
from rigwatch.pipeline.detector_runner import DetectorRunner, Gatekeeper, Verdict
from rigwatch.pipeline.grid import Grid, bounded
from rigwatch.pipeline.inputs import stream_inputs
from rigwatch.pipeline.limits import Limits
from rigwatch.pipeline.settings import Model, StreamSettings
from rigwatch.samples import Bools, Floats

OnStop = Callable[[Alarm], None]
_NO_SOURCES = np.zeros(0, dtype=np.intp)


@dataclass(slots=True)
class Step:
    """What the pipeline made of some consecutive rows. A limit may alarm with no row due."""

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
        self.inputs = stream_inputs(stream, models, settings)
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
        self.grid = Grid(self.rate_hz, len(self.channels), self.decimation, self.inputs)
        self.watches = [DetectorRunner(stream, model, self.channels, settings) for model in models]
        self._checks = SensorChecks(
            stream, self.channels, sensors, settings, self.rate_hz, self.decimation
        )
        self._limits = Limits(
            stream, self.channels, settings.limits, self.input_rate_hz, self.inputs
        )
        self._gatekeeper = Gatekeeper(settings.gate, self.channels, 0)
        self._arm_when = Gate.parse(settings.arm_when) if settings.arm_when else None
        self.arming_column = self.channels.index(self._arm_when.channel) if self._arm_when else None
        self.is_armed = self._arm_when is None  # otherwise not before its channel has said so
        self.knows_arming = self.is_armed
        self._lost_samples = 0  # to the grid, as far as the limits have been shown them
        self._expected: list[Tracker] = []
        self._resumed: tuple[RunLevels, int] | None = None  # with the rows that went unseen
        self.slow_watches = [
            watch
            for watch in self.watches
            if watch.action != "stop" and watch.detector.span_s >= SLOW_SPAN_S
        ]
        self.carried: dict[str, Carried] = {}  # by detector, for the first sample to go on from
        self._has_gate = any((settings.gate, *(m.bundle.manifest.gate for m in models)))
        self.knows_when_it_runs = self._has_gate or bool(settings.arm_when)
        self.stopping_trackers = [t for t in self.trackers if t.rule.action == "stop"]
        self.has_run_levels = any(
            type(watch.detector).run_levels is not Detector.run_levels for watch in self.watches
        )
        self.can_stop = bool(self.stopping_trackers)
        self._checks_can_stop = any(t.rule.action == "stop" for t in self._checks.trackers)
        self.guards = Guards.of(self.watches, self.inputs, settings, self.arming_column)
        self.stopping_signals, self.stopping_columns = self.guards.signals, self.guards.columns
        # Those that must have a value. With no detector, all that the stream has stand in for one.
        limited = [self.channels.index(limit.channel) for limit in settings.limits]
        self.guarded_columns = (
            self.guards.limits if models else limited or [*range(len(self.channels))]
        )
        # Whether a rig that is far beyond its usual readings is stopped, however it got there
        self.stops_a_bad_state = any(
            limit.action == "stop" and (limit.min, limit.max) != (None, None)
            for limit in settings.limits
        ) or any(not watch.detector.needs_unbroken_past for watch in self.guards.detectors)

    @property
    def is_frozen(self) -> bool:
        return self._checks.is_frozen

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
            (
                (t.rule.delay_samples + t.rule.persistence[1])
                / (self.decimation if t in self._limits.trackers else 1)
                for t in self.trackers
            ),
            default=0,
        )
        counting_s = max(self._checks.longest_count_samples, delay) / self.rate_hz
        window_s = max((watch.detector.reach_s for watch in self.watches), default=0.0)
        return max(window_s + delay / self.rate_hz, counting_s)

    @property
    def trackers(self) -> list[Tracker]:
        watching = (tracker for watch in self.watches for tracker in watch.trackers)
        return [*self._checks.trackers, *self._limits.trackers, *watching]

    @property
    def active_alarms(self) -> list[Alarm]:
        return [tracker.alarm for tracker in self.trackers if tracker.alarm]

    def push(self, times: Floats, values: Floats, on_stop: OnStop | None = None) -> list[Step]:
        """Process samples whose columns are `channels`.

        `on_stop` may be told of an armed stream's stop ahead of its step, so that it need not wait
        for the sensor checks.
        """
        on_stop = None if self._checks_can_stop else on_stop  # theirs might be the first cause
        steps = []
        for segment in self.grid.aligned(times, values):
            if self._arm_when is None:
                steps.append(self._process(segment, on_stop))
            else:
                process = partial(self._process_if_armed, on_stop)
                steps += self._by_arming(segment, self._arm_when, process)
        aligner = self.grid.aligner
        if aligner.lost_samples != self._lost_samples:
            self._lost_samples = aligner.lost_samples
            if early := aligner.take_early():
                steps.append(self._limits_alone(Segment(*early, _NO_SOURCES)))
            if late := aligner.take_late():
                steps.append(self.push_late(*late))
        return [step for step in steps if len(step.idle) or step.transitions]

    def push_off_grid(self, times: Floats, values: Floats) -> list[Step]:
        """Show the limits some live samples whose stamps are of no use to anything else."""
        segment = Segment(np.nan_to_num(times), bounded(values), np.arange(len(times)))
        if self._arm_when is None:
            return [self._limits_alone(segment)]
        return list(self._by_arming(segment, self._arm_when, self._limits_alone))

    def push_late(self, times: Floats, values: Floats) -> Step:
        """Show the limits some samples that came too late for everything else."""
        return self._rowless(self._limits.process_late(times, values))

    def run_levels(self) -> dict[str, tuple[float, float]]:
        return {k: v for watch in self.watches for k, v in watch.detector.run_levels().items()}

    def resume_run(self, levels: RunLevels, pause_s: float) -> None:
        """The first sample is to go on with a run that another pipeline watched until then."""
        self._resumed = levels, round(pause_s * self.rate_hz)

    def end_run(self, spared: Sequence[DetectorRunner] = ()) -> list[Alarm]:
        """Clear every alarm, because the data has ended, but for the scores of the `spared`."""
        return self._begin_anew(Tracker.end_run, spared)

    def end_set_up(self, spared: Sequence[DetectorRunner] = ()) -> list[Alarm]:
        """Forget what setting the rig up has raised. A cause that lasts trips again at once."""
        return self._begin_anew(Tracker.clear, spared)

    def clear_stopping_alarms(self) -> list[Alarm]:
        """Clear the alarms that stop the rig, so that any more of their cause trips anew."""
        return [alarm for t in self.stopping_trackers if t.alarm for alarm in t.clear()]

    def expect_cause(self, detector: str, channels: Sequence[str]) -> None:
        """This stopped the rig before the first sample, so it need not serve its delays again."""
        self._expected = [
            tracker
            for tracker in self.stopping_trackers
            if tracker.rule.detector == detector
            and tracker.rule.subject.partition("#")[0] in ("", *channels)
        ]

    def _begin_anew(
        self, clear: Callable[[Tracker], list[Alarm]], spared: Sequence[DetectorRunner]
    ) -> list[Alarm]:
        for watch in self.watches:
            watch.detector.forget_levels()
        kept = {tracker for watch in spared for tracker in watch.scoring_trackers}
        return [alarm for t in self.trackers if t not in kept for alarm in clear(t)]

    def _by_arming(
        self, segment: Segment, condition: Gate, process: Callable[[Segment], Step]
    ) -> Iterator[Step]:
        """Cut where the condition changes. A missing reading leaves the stream as it is."""
        readings = segment.values[:, self.channels.index(condition.channel)]
        known = np.flatnonzero(~np.isnan(readings))
        self.knows_arming |= bool(len(known))
        armed = ~condition.is_closed(readings[known])
        edges = known[armed != np.concatenate([[self.is_armed], armed[:-1]])].tolist()
        for start, stop in pairwise(sorted({0, *edges, len(readings)})):
            self.is_armed ^= start in edges
            ended = self.end_set_up() if self.is_armed and start in edges else []
            step = process(segment.part(start, stop))
            step.transitions[:0], step.is_armed = ended, self.is_armed
            yield step

    def _process_if_armed(self, on_stop: OnStop | None, segment: Segment) -> Step:
        return self._process(segment, on_stop if self.is_armed else None)

    def _limits_alone(self, segment: Segment) -> Step:
        return self._rowless(self._limits.process(segment)[0])

    def _rowless(self, transitions: list[Alarm]) -> Step:
        none = Segment(np.zeros(0), np.zeros((0, len(self.channels))), _NO_SOURCES)
        step = self._score(none, [], None)
        step.transitions, step.is_armed = transitions, self.is_armed
        return step

    def _process(self, aligned: Segment, on_stop: OnStop | None) -> Step:
        ended: list[Alarm] = []
        if aligned.new_run:
            ended = self._start_run(aligned.times.item(0))
        transitions, alarmed = self._limits.process(aligned)
        step = self._score(self.grid.decimated(aligned), transitions, on_stop)
        if alarmed is not None:
            step.alarmed |= alarmed[np.searchsorted(aligned.times, step.segment.times)]
        transitions = step.transitions
        if len(transitions) > 1:
            transitions.sort(key=lambda a: a.start_s if a.end_s is None else a.end_s)
        transitions[:0] = ended
        return step

    def _start_run(self, first_s: float) -> list[Alarm]:
        carried, self.carried = self.carried, {}
        going_on = [
            watch
            for watch in self.watches
            if watch.name in carried and carried[watch.name].goes_on_at(first_s, self.rate_hz)
        ]
        ended = self.end_run(going_on)
        while self._expected:
            self._expected.pop().expect_cause()
        self._limits.restart()
        self._checks.restart()
        for watch in self.watches:
            watch.restart()
            if watch in going_on:
                carried[watch.name].put_into(watch.detector, first_s)
            elif self._resumed:
                watch.detector.resume_run(self._resumed[0])
                watch.detector.skip(self._resumed[1])
        self._resumed = None
        return ended

    def _score(self, segment: Segment, transitions: list[Alarm], on_stop: OnStop | None) -> Step:
        if self._has_gate:
            gated = [watch.idle(segment) for watch in self.watches]
            idle = reduce(np.logical_and, gated or [self._gatekeeper.idle(segment.readings)])
        else:
            idle = np.zeros(len(segment.times), bool)
            gated = [idle] * len(self.watches)
        seen = segment
        if (frozen := self._checks.frozen_rows(segment, idle)) is not None and any_true(frozen):
            seen = replace(segment, values=np.where(frozen[:, None], np.nan, segment.values))
        verdicts: dict[str, Verdict] = {}
        found: list[Alarm] = []
        for at, watch in enumerate(self.watches):
            verdict = verdicts[watch.name] = watch.process(seen, gated[at])
            found += verdict.transitions
        if on_stop and (transitions or found):
            stops = [a for a in (*transitions, *found) if a.action == "stop" and a.active]
            if stops:
                on_stop(min(stops, key=attrgetter("start_s")))
        checked, alarmed = self._checks.process(segment, idle)
        for watch in self.watches:
            if watch.action != "notice" and any_true(its_alarmed := verdicts[watch.name].alarmed):
                alarmed |= its_alarmed
        return Step(segment, verdicts, alarmed, idle, transitions + checked + found)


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
