"""Replays recordings through one detector, and tries faults on it at places along the way."""

import copy
import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import mean, median

import numpy as np

from rigwatch.alarms.alarm import Alarm
from rigwatch.backtest.inputs import ContextFile, input_columns
from rigwatch.detect.bundle import Bundle
from rigwatch.detect.registry import make_detector
from rigwatch.pipeline.settings import HealthSettings, Model, StreamSettings
from rigwatch.pipeline.stream import Pipeline, Step
from rigwatch.recordings import Recording
from rigwatch.samples import Floats
from rigwatch_training.site.faults import LOSS, RISE, Fault

DETECTORS_ALONE = StreamSettings(
    health=HealthSettings(flatline="off", clipping="off", dropout="off", outside_range="off")
)
NOISY_SHARE = 0.1  # of healthy time in alarm. Less would refuse sites over one odd week.
_PLACES, _PLACES_FOR_A_SIZE, _CAUGHT_SHARE = 24, 5, 0.75
_LEAD_SHARE, _MOST_FAULT_SHARE = 0.25, 0.7  # of a recording
_SUDDEN_S, _LEAST_SUDDEN_ROWS, _MOST_SUDDEN_SHARE = 1.5, 10, 0.3
_LASTING_SPANS, _LEAST_LASTING_ROWS = 4, 30
SIZES_IN_SIGMA, SHARES = np.geomspace(1e-3, 30, 63), np.geomspace(0.01, 1, 31)


def sudden_rows(recordings: Sequence[Recording], rate_hz: float) -> int:
    """How long a sudden fault is given to be caught."""
    rows = max(_SUDDEN_S * rate_hz, _LEAST_SUDDEN_ROWS)
    return max(1, round(min(rows, _MOST_SUDDEN_SHARE * _usual_rows(recordings))))


def lasting_rows(recordings: Sequence[Recording], rate_hz: float, bundles: Sequence[Bundle]) -> int:
    span_s = max(make_detector(bundle).span_s for bundle in bundles)
    rows = max(_LASTING_SPANS * span_s * rate_hz, _LEAST_LASTING_ROWS)
    return max(1, round(min(rows, _MOST_FAULT_SHARE * _usual_rows(recordings))))


def _usual_rows(recordings: Sequence[Recording]) -> float:
    return median(len(recording.times) for recording in recordings)


@dataclass(frozen=True)
class Caught:
    """How one fault fared."""

    fault: Fault
    cases: int
    delays_s: tuple[float, ...]  # from its start, of those that were caught

    @property
    def share(self) -> float:
        return len(self.delays_s) / max(self.cases, 1)


@dataclass(frozen=True)
class _Place:
    pipeline: Pipeline  # as it stood here
    times: Floats  # of the rows ahead
    values: Floats
    alarming: frozenset[str]  # the points that alarm there with no fault


class Trial:
    def __init__(
        self,
        bundle: Bundle,
        recordings: Sequence[Recording],
        fault_rows: int,
        settings: StreamSettings = DETECTORS_ALONE,
        context: Sequence[ContextFile] = (),
    ) -> None:
        self.bundle = bundle
        self.false_alarms: list[tuple[str, Alarm]] = []  # with the recording's name
        self._alarmed_rows = self._scored_rows = 0
        self._alarmed_rows_of: Counter[str] = Counter()  # each turbine or part
        self._places: list[_Place] = []
        readings = []
        for recording, starts in _starts(recordings, fault_rows):
            pipeline = Pipeline("trial", [Model(bundle)], settings)
            values = input_columns(recording, pipeline.inputs, context)
            self._replay(pipeline, recording, values, starts, fault_rows)
            readings.append(values)
        self._names = pipeline.channels
        self._rising_only = pipeline.watches[0].detector.rising_only
        self._sigmas: Floats = (
            np.ma.masked_invalid(np.concatenate(readings)).std(axis=0).filled(0.0)
        )
        self.fault_s = fault_rows / pipeline.input_rate_hz

    @property
    def scored_s(self) -> float:
        return self._scored_rows / self.bundle.manifest.rate_hz

    @property
    def time_in_alarm(self) -> float:
        return self._alarmed_rows / max(self._scored_rows, 1)

    @property
    def has_many(self) -> bool:
        """Alarms, such as one for each turbine or part."""
        return len(self._alarmed_rows_of) > 1

    @property
    def typical_time_in_alarm(self) -> float:
        """Of many alarms it is the mean, without the worst quarter: a history has real faults."""
        if not self.has_many:
            return self.time_in_alarm
        counts = sorted(self._alarmed_rows_of.values())
        return mean(counts[: 3 * len(counts) // 4]) / max(self._scored_rows, 1)

    @property
    def often_in_alarm(self) -> list[str]:
        """The turbines or parts, with the worst first."""
        counts = self._alarmed_rows_of.most_common() if self.has_many else []
        return [name for name, count in counts if count > NOISY_SHARE * self._scored_rows]

    def suits(self, fault: Fault, channel: str) -> bool:
        """A temperature is sized by its rise, in the place of a loss."""
        return fault.name != (LOSS if channel in self._rising_only else RISE).name

    def sigma(self, channel: str) -> float:
        return float(self._sigmas[self._names.index(channel)])

    def catches(self, fault: Fault, channels: Sequence[str]) -> Caught:
        """At each place, in the channels by turns. One that it does not read counts as missed."""
        step = max(len(channels) // _PLACES, 1)
        delays_s = [
            self._delay_s(
                place, channels[case * step % len(channels)], fault, case // len(channels) + case
            )
            for case, place in enumerate(self._places)
        ]
        known = [delay_s for delay_s in delays_s if delay_s is not None]
        return Caught(fault, len(known), tuple(filter(math.isfinite, known)))

    def smallest(self, fault: Fault, channel: str) -> Caught | None:
        """The least size that is caught at most of a few places, if any is."""
        places = self._places[
            len(self._places) // 10 :: max(len(self._places) // _PLACES_FOR_A_SIZE, 1)
        ]
        found: dict[float, Caught] = {}

        def is_caught(size: float) -> bool:
            sized = fault.of_size(size)
            known: list[float] = []
            for case, place in enumerate(places):
                if (delay_s := self._delay_s(place, channel, sized, case)) is not None:
                    known.append(delay_s)
                if 1 - sum(map(math.isinf, known)) / len(places) < _CAUGHT_SHARE - 1e-9:
                    return False  # whatever the other places give
            found[size] = Caught(sized, len(known), tuple(filter(math.isfinite, known)))
            return found[size].share >= _CAUGHT_SHARE

        sizes = (SIZES_IN_SIGMA if fault.is_in_sigma else SHARES).tolist()
        first = bisect_left(sizes, True, key=is_caught)
        return found[sizes[first]] if first < len(sizes) else None

    def _replay(
        self, pipeline: Pipeline, recording: Recording, values: Floats, starts: list[int], rows: int
    ) -> None:
        times, forks, steps = recording.times, [], []
        for first, stop in pairwise([0, *starts, len(times)]):
            steps += pipeline.push(times[first:stop], values[first:stop])
            forks.append(self._copy(pipeline))
        self.false_alarms += [(recording.name, alarm) for alarm in _raised(steps)]
        for step in steps:
            (verdict,) = step.verdicts.values()
            scored = ~np.isnan(verdict.scores.score)
            self._scored_rows += int(scored.sum())
            self._alarmed_rows += int((scored & verdict.alarmed).sum())
            for subject, alarmed in (verdict.alarmed_subjects or {}).items():
                self._alarmed_rows_of[subject] += int((scored & alarmed).sum())
        for fork, start in zip(forks, starts, strict=False):
            ahead = times[start : start + rows], values[start : start + rows]
            alarms = [*fork.active_alarms, *_raised(self._copy(fork).push(*ahead))]
            self._places.append(_Place(fork, *ahead, frozenset(alarm.point for alarm in alarms)))

    def _copy(self, pipeline: Pipeline) -> Pipeline:
        shared = (self.bundle, *pipeline.inputs, *(tracker.rule for tracker in pipeline.trackers))
        return copy.deepcopy(pipeline, {id(part): part for part in shared})

    def _delay_s(self, place: _Place, channel: str, fault: Fault, case: int) -> float | None:
        """Infinite if it is missed. None if the channel has too few readings there to try."""
        if channel not in self._names:
            return math.inf
        column, values = self._names.index(channel), place.values.copy()
        if np.isnan(values[:, column]).mean() > 1 / 2:
            return None
        healthy = values[:, column]
        faulty = fault.applied(healthy, self._sigmas[column], case)
        is_upward = channel in self._rising_only
        values[:, column] = healthy + np.abs(faulty - healthy) if is_upward else faulty
        raised = _raised(self._copy(place.pipeline).push(place.times, values))
        new = (alarm for alarm in raised if alarm.point not in place.alarming)
        return next((max(alarm.start_s - place.times.item(0), 0.0) for alarm in new), math.inf)


def _raised(steps: Sequence[Step]) -> list[Alarm]:
    return [a for step in steps for a in step.transitions if a.active and a.action != "notice"]


def _starts(recordings: Sequence[Recording], rows: int) -> Iterator[tuple[Recording, list[int]]]:
    """Spread the places evenly over the rows that have a lead before them and room after them."""
    leads = [round(_LEAD_SHARE * len(recording.times)) for recording in recordings]
    rooms = [max(len(r.times) - rows - lead, 0) for r, lead in zip(recordings, leads, strict=True)]
    marks = np.unique((np.arange(_PLACES) + 0.5) * sum(rooms) // _PLACES).astype(int)
    for recording, lead, room in zip(recordings, leads, rooms, strict=True):
        yield recording, (lead + marks[(marks >= 0) & (marks < room)]).tolist()
        marks = marks - room
