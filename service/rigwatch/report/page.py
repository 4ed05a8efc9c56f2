"""Chooses what the report shows, and fills in its template."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np

from rigwatch.alarms.alarm import Alarm
from rigwatch.backtest import wording
from rigwatch.backtest._logbook import HEADER as LOGBOOK_HEADER
from rigwatch.backtest._logbook import LogbookMetrics
from rigwatch.backtest.metrics import Metrics
from rigwatch.backtest.replay import Replay, Trace
from rigwatch.detect.base import Figure
from rigwatch.pipeline._days import Day
from rigwatch.pipeline._part_history import PartHistory, histories_of
from rigwatch.pipeline.align import Segment
from rigwatch.pipeline.grid import Grid
from rigwatch.recordings.names import counted
from rigwatch.report import charts, plots
from rigwatch.report._health import health_facts
from rigwatch.report.document import render
from rigwatch.timetext import duration_text, rate_text, share_text

_MOST_CLOSE_UPS, _MOST_RANKED_CLOSE_UPS = 8, 20
_MOST_ROWS_LISTED, _MOST_FILES_WITH_FIGURES = 200, 3
# For all the files together. It bounds the report to a few megabytes, and so how far it zooms.
_OVERVIEW_POINTS, _LEAST_POINTS = 20_000, 300


@dataclass(frozen=True)
class Section:
    result: Replay
    events: Sequence[Alarm]
    metrics: Metrics | None = None
    label_column: str | None = None
    ranked: bool = False  # `events` are the worst moments, which may be below the threshold


def render_report(sections: Sequence[Section], logbook: LogbookMetrics | None = None) -> str:
    """The verdict first, then a row for each file, then the worst events."""
    outcomes = [wording.Outcome.of(section.result) for section in sections]
    names = _short_names([section.result.recording.name for section in sections])
    is_ranked = any(section.ranked for section in sections)
    events = [
        (s.result, name, e) for s, name in zip(sections, names, strict=True) for e in s.events
    ]
    events.sort(key=lambda one: (0, -one[2].peak) if is_ranked else wording.severity(one[2]))
    shown = events[: _MOST_RANKED_CLOSE_UPS if is_ranked else _MOST_CLOSE_UPS]
    ranks = {name: rank for rank, (_, name, _) in reversed([*enumerate(events)])}
    measured = [section.metrics for section in sections if section.metrics]
    points = max(_OVERVIEW_POINTS // len(sections), _LEAST_POINTS)
    files = [
        _file_facts(section, points, has_figures=not shown and number <= _MOST_FILES_WITH_FIGURES)
        | {"name": name, "number": number, "tone": _tone([outcome])}
        for number, (section, name, outcome) in enumerate(
            zip(sections, names, outcomes, strict=True), 1
        )
    ]
    return render(
        "replay.html",
        subject=names[0] if len(names) == 1 else counted(len(names), "file"),
        verdict=wording.total(outcomes),
        tone=_tone(outcomes),
        is_ranked=is_ranked,
        header=wording.EVENT_HEADER,
        models=[_model_facts(name, trace) for name, trace in sections[0].result.traces.items()],
        pooled=wording.metric_cells(sum(measured, Metrics())) if measured else None,
        logbook=logbook and (logbook.sentence, LOGBOOK_HEADER, [*logbook.rows()]),
        parts=health_facts(_histories(sections), "The machine", 1),
        files=sorted(
            files, key=lambda f: (ranks.get(str(f["name"]), len(events)), f["tone"] == "quiet")
        ),
        worst=[_close_up(result, event) | {"file": name} for result, name, event in shown],
    )


def _histories(sections: Sequence[Section]) -> list[PartHistory]:
    """The days of all the files together. Where two share a day, the later file's counts."""
    found: list[PartHistory] = []
    for name, trace in sections[0].result.traces.items():
        days: dict[str, dict[int, Day]] = {subject: {} for subject in trace.days}
        for section in sections:
            for subject, own in section.result.traces[name].days.items():
                days[subject] |= own
        found += histories_of(name, trace.detector, days)
    return found


def _short_names(paths: Sequence[str]) -> list[str]:
    names = [PurePath(path).name for path in paths]
    return names if len({*names}) == len({*paths}) else list(paths)


def _tone(outcomes: Sequence[wording.Outcome]) -> str:
    if any(outcome.event_count for outcome in outcomes):
        return "alarm"
    return "unscored" if any(outcome.is_blind for outcome in outcomes) else "quiet"


def _model_facts(name: str, trace: Trace) -> dict[str, str]:
    manifest = trace.detector.manifest
    calibration = manifest.calibration
    return {
        "Detector": name,
        "Preset": manifest.preset,
        "Rate": rate_text(manifest.rate_hz).removeprefix("at "),
        "False-alarm budget": calibration.budget_text or "none stated",
        "Healthy data behind it": duration_text(calibration.healthy_s),
        "Graph SHA-256": manifest.graph_sha256[:12],
    }


def _file_facts(section: Section, points: int, *, has_figures: bool) -> dict[str, object]:
    result = section.result
    labels = None if section.label_column is None else result.recording.column(section.label_column)
    listed = section.events
    if not section.ranked:
        listed = [*sorted(listed, key=wording.severity), *result.notices]
    return {
        "cells": {
            "Events": len(result.events) or "None",
            "In alarm": share_text(result.time_in_alarm),
            "Scored": share_text(result.scored_count / len(result.alarmed)),
            "Highest score": _score_text(np.nanmax(result.score)) if result.scored_count else "",
        },
        "spark": charts.spark_path(result.score),
        "summary": wording.summary(result),
        "notes": [*wording.asset_shares(result), *result.notes],
        "metrics": section.metrics and wording.metric_cells(section.metrics),
        "rows": [wording.event_cells(event) for event in listed[:_MOST_ROWS_LISTED]],
        "unlisted": max(len(listed) - _MOST_ROWS_LISTED, 0),
        "overview": charts.overview(result, labels, points),
        "figures": [plots.figure(f) for f in _figures_at_highest(result)] if has_figures else [],
    }


def _close_up(result: Replay, event: Alarm) -> dict[str, object]:
    trace, evidence = result.traces.get(event.detector), event.evidence
    at_s = event.peak_s if trace and trace.detector.blames_at_peak else event.start_s
    figures = _figures(result, event.detector, event.subject, at_s) if trace else []
    when = wording.when_text(event.start_s)
    # If the clock restarts, the time alone does not say which run it is in.
    distances = np.abs(result.recording.times - at_s)
    row = int(np.lexsort((~result.alarmed, distances))[0])
    return {
        "text": event.sentence,
        "when": when,
        "title": f"{event.point if trace else event.detector} at {when}",
        "peak": f"{event.peak:.3g}",
        "blame": [
            (c, f"{s:.0%}") for c, s in zip(evidence.channels, evidence.shares, strict=False)
        ],
        "plot": charts.close_up(result, event, row),
        "figures": [plots.figure(figure) for figure in figures],
    }


def _figures_at_highest(result: Replay) -> Iterator[Figure]:
    for name, trace in result.traces.items():
        if np.isfinite(trace.score).any():
            row = int(np.nanargmax(trace.score))
            subject = next(
                (s for s, t in trace.by_subject.items() if t.score[row] == trace.score[row]), ""
            )
            yield from _figures(result, name, subject, result.recording.times[row])


def _figures(result: Replay, name: str, subject: str, at_s: float) -> list[Figure]:
    """Ask the detector for its own plots, on the run of the time grid that holds `at_s`."""
    detector = result.traces[name].detector
    columns = [result.channels.index(channel) for channel in detector.manifest.channel_names]
    manifest = detector.manifest
    grid = Grid(manifest.rate_hz, len(columns), result.decimation, manifest.channels)
    watched = np.where(result.traces[name].idle[:, None], np.nan, result.values[:, columns])
    run: list[Segment] = []
    found = False
    for segment in grid.push(result.recording.times, watched):
        if segment.new_run or segment.skipped:
            if found:
                break
            run = []
        run.append(segment)
        found = found or segment.times[0] <= at_s <= segment.times[-1]
    times = np.concatenate([segment.times for segment in run])
    values = np.concatenate([segment.values for segment in run])
    row = int(np.abs(times - at_s).argmin())
    if component := next((one for one in detector.components if one.subject == subject), None):
        return detector.component_figures(component, times, values, row)
    if subject in detector.assets:
        return detector.asset_figures(subject, times, values, row)
    return detector.figures(times, values, row)


def _score_text(score: float) -> str:
    """Just below the threshold must not round up to it."""
    return f"{score if score >= 1 else min(score, 0.999):.3g}"
