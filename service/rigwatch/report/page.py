"""Chooses what the report shows, and fills in its template."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.resources import files

import jinja2
import numpy as np

import rigwatch
from rigwatch.alarms.alarm import Alarm
from rigwatch.backtest import wording
from rigwatch.backtest.metrics import Metrics
from rigwatch.backtest.replay import Replay, Trace
from rigwatch.detect.base import Figure
from rigwatch.pipeline.align import Segment
from rigwatch.pipeline.grid import Grid
from rigwatch.report import plots
from rigwatch.timetext import duration_text, time_text

_MOST_CLOSE_UPS = 5
_MOST_RANKED_CLOSE_UPS = 20
_MOST_ROWS_LISTED = 200


@dataclass(frozen=True)
class Section:
    result: Replay
    events: Sequence[Alarm]
    metrics: Metrics | None = None
    label_column: str | None = None
    ranked: bool = False  # `events` are the worst moments, which may be below the threshold


def render_report(sections: Sequence[Section]) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    template = environment.from_string(
        (files(__package__) / "page.html").read_text(encoding="utf-8")
    )
    measured = [section.metrics for section in sections if section.metrics]
    return template.render(
        version=rigwatch.__version__,
        header=wording.EVENT_HEADER,
        models=[_model_facts(name, trace) for name, trace in sections[0].result.traces.items()],
        pooled=wording.metric_cells(sum(measured, Metrics())) if len(measured) > 1 else None,
        files=[_file_facts(section) for section in sections],
    )


def _model_facts(name: str, trace: Trace) -> dict[str, str]:
    manifest = trace.detector.manifest
    calibration = manifest.calibration
    return {
        "Detector": name,
        "Preset": manifest.preset,
        "Rate": f"{manifest.rate_hz:g} Hz",
        "False-alarm budget": calibration.budget_text or "none stated",
        "Healthy data behind it": duration_text(calibration.healthy_s),
        "Graph SHA-256": manifest.graph_sha256[:12],
    }


def _file_facts(section: Section) -> dict[str, object]:
    result = section.result
    labels = None if section.label_column is None else result.recording.column(section.label_column)
    listed = [*section.events, *([] if section.ranked else result.notices)]
    chosen = section.events[: _MOST_RANKED_CLOSE_UPS if section.ranked else _MOST_CLOSE_UPS]
    return {
        "name": result.recording.name,
        "summary": wording.summary(result),
        "verdict": "alarm" if result.events else "quiet" if result.scored_count else "unscored",
        "notes": result.notes,
        "metrics": section.metrics and wording.metric_cells(section.metrics),
        "rows": [wording.event_cells(event) for event in listed[:_MOST_ROWS_LISTED]],
        "unlisted": max(len(listed) - _MOST_ROWS_LISTED, 0),
        "overview": plots.overview(result, labels),
        "labelled": labels is not None,
        "close_ups": [_close_up(result, event) for event in chosen],
        "figures": [] if chosen else [plots.figure(f) for f in _figures_at_highest(result)],
    }


def _close_up(result: Replay, event: Alarm) -> dict[str, object]:
    trace = result.traces.get(event.detector)
    at_s = event.peak_s if trace and trace.detector.blames_at_peak else event.start_s
    evidence = event.evidence
    return {
        "title": f"{event.point if trace else event.detector} at {time_text(at_s)}",
        "details": evidence.details_text,
        "blame": list(zip(evidence.channels, evidence.shares, strict=False)),
        "plot": plots.close_up(result, event, at_s),
        "figures": [plots.figure(f) for f in _figures(result, event.detector, event.subject, at_s)]
        if trace
        else [],
    }


def _figures_at_highest(result: Replay) -> Iterator[Figure]:
    for name, trace in result.traces.items():
        if np.isfinite(trace.score).any():
            row = int(np.nanargmax(trace.score))
            asset = next(
                (a for a, t in trace.assets.items() if t.score[row] == trace.score[row]), ""
            )
            yield from _figures(result, name, asset, result.recording.times[row])


def _figures(result: Replay, name: str, asset: str, at_s: float) -> list[Figure]:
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
    if asset:
        return detector.asset_figures(asset, times, values, row)
    return detector.figures(times, values, row)
