"""Replays a recording through the same pipeline that the service runs."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from rigwatch.alarms.alarm import Alarm, Evidence
from rigwatch.alarms.onset import with_change
from rigwatch.backtest.inputs import ContextFile, check_rate, in_units_of, input_columns, unit_notes
from rigwatch.detect.base import Detector, Scores
from rigwatch.pipeline._days import Day, days_of
from rigwatch.pipeline._replacements import Replacement
from rigwatch.pipeline.detector_runner import DetectorRunner, Verdict
from rigwatch.pipeline.stream import Pipeline, Step
from rigwatch.recordings import Recording
from rigwatch.samples import Bools, Floats, Ints


@dataclass(frozen=True)
class Trace:
    """One detector's output, for each row of the recording."""

    detector: Detector
    score: Floats  # NaN where not scored
    alarmed: Bools
    idle: Bools  # gated off
    statistics: dict[str, Floats]
    evidence: Callable[[int], Evidence]  # of a scored row
    assets: dict[str, "Trace"] = field(default_factory=dict)  # of a fleet; without statistics
    components: dict[str, "Trace"] = field(default_factory=dict)  # likewise, by subject
    days: dict[str, dict[int, Day]] = field(default_factory=dict)  # of those

    @property
    def by_subject(self) -> dict[str, "Trace"]:
        """One for each of the detector's alarms."""
        return self.components or self.assets or {"": self}


@dataclass(frozen=True)
class Replay:
    recording: Recording
    channels: tuple[str, ...]  # those that were watched
    values: Floats  # [rows, channels], with context joined
    decimation: int
    traces: dict[str, Trace]  # by detector name
    alarmed: Bools  # [rows]: any alarm but a notice was active
    events: list[Alarm]  # ended, in order of start
    notices: list[Alarm]
    notes: list[str] = field(default_factory=list)

    @property
    def score(self) -> Floats:
        """The worst detector's score on each row; NaN where none scored it."""
        unscored = np.full(len(self.alarmed), np.nan)
        worst: Floats = np.fmax.reduce([unscored, *(trace.score for trace in self.traces.values())])
        return worst

    @property
    def time_in_alarm(self) -> float:
        """The share of the rows on which any alarm but a notice was active."""
        return float(self.alarmed.mean())

    @property
    def scored_count(self) -> int:
        return int(np.isfinite(self.score).sum())


def replay(
    pipeline: Pipeline,
    recording: Recording,
    context_files: Sequence[ContextFile] = (),
    replacements: Sequence[Replacement] = (),
) -> Replay:
    """Run a recording through a pipeline that has seen no data yet."""
    check_rate(recording, pipeline.input_rate_hz)
    recording = in_units_of(recording, pipeline.inputs)
    values = input_columns(recording, pipeline.inputs, context_files)
    steps = list(_steps(pipeline, recording.times, values, replacements))
    transitions = [alarm for step in steps for alarm in step.transitions] + pipeline.end_run()
    disarmed = {a.id for step in steps if not step.is_armed for a in step.transitions if a.active}
    ended = [alarm for alarm in transitions if not alarm.active and alarm.id not in disarmed]
    ended.sort(key=lambda alarm: alarm.start_s)

    rows = _RowMap(steps, len(recording.times), pipeline.decimation)
    traces = {}
    for watch in pipeline.watches:
        verdicts = [step.verdicts[watch.name] for step in steps]
        names = dict.fromkeys(name for v in verdicts for name in v.scores.statistics)
        traces[watch.name] = Trace(
            watch.detector,
            rows.scores(verdict.scores.score for verdict in verdicts),
            rows.flags(verdict.alarmed for verdict in verdicts),
            rows.flags(verdict.idle for verdict in verdicts),
            {name: rows.scores(_statistic(v, name) for v in verdicts) for name in names},
            partial(_evidence, watch, [verdict.scores for verdict in verdicts], rows),
            {asset: _part_trace(watch, verdicts, rows, asset) for asset in watch.detector.assets},
            {subject: _part_trace(watch, verdicts, rows, subject) for subject in watch.components},
            days_of(watch, steps),
        )
    ended = [_described(alarm, pipeline, recording.times, values, traces) for alarm in ended]
    return Replay(
        recording,
        pipeline.channels,
        values,
        pipeline.decimation,
        traces,
        rows.flags(step.alarmed & step.is_armed for step in steps),
        events=[alarm for alarm in ended if alarm.action != "notice"],
        notices=[alarm for alarm in ended if alarm.action == "notice"],
        notes=[
            *recording.notes,
            *unit_notes(recording, pipeline.inputs),
            *_coverage_notes(pipeline, recording.name, traces),
            *[f"{len(disarmed)} alarm(s) came while disarmed, and are left out."] * bool(disarmed),
        ],
    )


def _steps(
    pipeline: Pipeline, times: Floats, values: Floats, replacements: Sequence[Replacement]
) -> Iterator[Step]:
    """A part that was replaced before the recording takes its baseline from the start of it."""
    first = 0
    for replacement in (one for one in replacements if one.at_s < times.max()):
        stop = max(int((times > replacement.at_s).argmax()), first)
        if stop > first:
            yield from pipeline.push(times[first:stop], values[first:stop])
        first = stop
        for watch, component in replacement.within(pipeline.watches):
            watch.detector.renew(component, ())
    yield from pipeline.push(times[first:], values[first:])


def _described(
    alarm: Alarm, pipeline: Pipeline, times: Floats, values: Floats, traces: dict[str, Trace]
) -> Alarm:
    if not alarm.marks_onset:
        return alarm
    # A clock that restarts has the same time in several runs.
    rows = np.flatnonzero((times == alarm.start_s) & traces[alarm.detector].alarmed)
    if len(rows) != 1:
        return alarm
    readings = values[: rows[0] + 1, pipeline.channels.index(alarm.evidence.channels[0])]
    return with_change(alarm, times[: rows[0] + 1], readings, pipeline.input_rate_hz)


class _RowMap:
    """Carries results from the rows of the grid back to the rows of the recording."""

    def __init__(self, steps: Sequence[Step], row_count: int, decimation: int) -> None:
        sources: Ints = np.concatenate([np.empty(0, np.intp), *(s.segment.sources for s in steps)])
        own = np.full(row_count, -1)
        own[sources[sources >= 0]] = np.flatnonzero(sources >= 0)
        self._latest = np.maximum.accumulate(own)
        # A dropped row has no score; one thinned out by decimation shares the last result.
        self._scored_as = self._latest if decimation > 1 else own
        self._step_starts = np.cumsum([0, *(len(step.idle) for step in steps)])

    def locate(self, row: int) -> tuple[int, int]:
        """Return the step that holds a row of the recording, and the row within that step."""
        grid_row = self._scored_as[row]
        step = int(np.searchsorted(self._step_starts, grid_row, side="right")) - 1
        return step, int(grid_row - self._step_starts[step])

    def scores(self, parts: Iterable[Floats]) -> Floats:
        return np.concatenate([*parts, [np.nan]])[self._scored_as]

    def flags(self, parts: Iterable[Bools]) -> Bools:
        return np.concatenate([*parts, [False]])[self._latest]


def _statistic(verdict: Verdict, name: str) -> Floats:
    """A detector that failed on a block gave no statistics for it."""
    series = verdict.scores.statistics.get(name)
    return np.full(len(verdict.idle), np.nan) if series is None else series


def _part_trace(
    watch: DetectorRunner, verdicts: Sequence[Verdict], rows: _RowMap, subject: str
) -> Trace:
    """Of an asset or a component."""
    if subject in watch.components:
        found = [(v, v.scores.components, v.alarmed_subjects) for v in verdicts]
    else:
        found = [(v, v.scores.parts, v.alarmed_assets) for v in verdicts]
    parts = [each[subject] if each else v.scores for v, each, _ in found]
    return Trace(
        watch.detector,
        rows.scores(
            np.where(v.idle, np.nan, p.score) for v, p in zip(verdicts, parts, strict=True)
        ),
        rows.flags(each[subject] if each else v.alarmed for v, _, each in found),
        rows.flags(
            v.idle if p.idle is None else v.idle | p.idle
            for v, p in zip(verdicts, parts, strict=True)
        ),
        {},
        partial(_evidence, watch, parts, rows),
    )


def _evidence(watch: DetectorRunner, scores: Sequence[Scores], rows: _RowMap, row: int) -> Evidence:
    step, step_row = rows.locate(row)
    return watch.evidence(scores[step], step_row)


def _coverage_notes(pipeline: Pipeline, name: str, traces: dict[str, Trace]) -> Iterable[str]:
    aligner = pipeline.grid.aligner
    if aligner.gaps:
        yield f"{name} misses {aligner.missing_samples} samples, in {aligner.gaps} gap(s)."
    for reason, count in (+aligner.dropped).items():
        yield f"{name}: {count} row(s) were not scored ({reason.replace('_', ' ')})."
    for detector, trace in traces.items():
        if np.isnan(trace.score).all():
            yield (
                f"{detector} scored nothing in {name}, so a lack of events means nothing. It needs "
                f"{trace.detector.warm_up_s:.3g} s of complete data while the rig is running."
            )
        elif unscored := [a for a, own in trace.assets.items() if np.isnan(own.score).all()]:
            yield (f"{detector} scored no data of {', '.join(unscored)} in {name}.")
