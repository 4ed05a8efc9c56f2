"""rigwatch replay."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rigwatch.cli import options
from rigwatch.cli.console import out, show_json, show_notes, show_table
from rigwatch.errors import InputError

if TYPE_CHECKING:
    from rigwatch.alarms.alarm import Alarm
    from rigwatch.backtest.inputs import ContextFile
    from rigwatch.backtest.metrics import Metrics
    from rigwatch.backtest.replay import Replay
    from rigwatch.pipeline.stream import Pipeline
    from rigwatch.recordings import ReadOptions

_MOST_EVENTS_SHOWN = 30


def replay(
    model: Annotated[
        Path, typer.Argument(metavar="DIR|CONFIG", help="A bundle, or a whole config.")
    ],
    files: options.Files,
    as_json: options.Json = False,
    scores: Annotated[
        Path | None, typer.Option(metavar="OUT.csv", help="Write every row's score.")
    ] = None,
    labels: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN|FILE",
            help="Measure against a column (0 is healthy), or a table of start and end times.",
        ),
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="OUT.html", help="Write a page of plots.")
    ] = None,
    top: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Rank the N worst events.")
    ] = None,
    stream: Annotated[str | None, typer.Option(help="Which of a config's streams.")] = None,
    input_rate: Annotated[
        float | None,
        typer.Option(metavar="HZ", min=1e-9, help="Filter faster files down from this rate."),
    ] = None,
    first: options.From = None,
    until: options.Until = None,
    read: options.Read = None,
    context: options.Context = None,
    context_read: options.ContextRead = None,
    context_max_age: options.ContextAge = None,
) -> None:
    """Show what the service would have done with recordings."""
    from rigwatch.backtest.inputs import selected
    from rigwatch.backtest.metrics import Metrics
    from rigwatch.backtest.ranking import worst_events
    from rigwatch.backtest.replay import replay as run_through
    from rigwatch.backtest.scores import write_scores
    from rigwatch.recordings import expand_paths, read_recording

    new_pipeline, joined, rename = _setup(model, stream, input_rate)
    joined += options.context_files(context, context_read, context_max_age)
    how = options.read_options(read)
    bounds = options.time_bounds(first, until, how)
    paths = expand_paths(files)
    for output in (scores, report):
        options.refuse_overwriting(output, [model, *paths, *(context or ()), Path(labels or "")])

    kept, pooled = [], Metrics()
    for path in paths:
        whole = read_recording(path, how)
        recording = selected(whole, *bounds)
        recording = replace(recording, channels=tuple(rename.get(c, c) for c in recording.channels))
        result = run_through(new_pipeline(), recording, joined)
        metrics = None
        if labels is not None:
            result, metrics = _measured(result, labels, how, whole.times[0])
        pooled += metrics or Metrics()
        events = result.events if top is None else worst_events(result, top)
        show_notes(result.notes)
        if as_json:
            show_json(_as_json(result, events, metrics))
        else:
            _show(result, events, metrics, ranked=top is not None)
        if scores or report:
            kept.append((result, events, metrics))
    if labels is not None and len(paths) > 1 and not as_json:
        out.print(f"All {len(paths)} files", style="bold")
        _show_metrics(pooled)
    if scores:
        with _writing(scores):
            write_scores(scores, [result for result, _, _ in kept])
    if report:
        from rigwatch.report import Section, render_report

        page = render_report([Section(*parts, labels, ranked=top is not None) for parts in kept])
        with _writing(report):
            report.write_text(page, encoding="utf-8")


def _measured(
    result: "Replay", labels: str, how: "ReadOptions", first_s: float
) -> "tuple[Replay, Metrics]":
    """A table's periods become a column of the recording, for the report to draw."""
    from rigwatch.backtest.metrics import measure_periods, measure_replay, period_labels
    from rigwatch.recordings.periods import read_periods

    recording = result.recording
    if recording.find(labels) is not None or not (Path(labels).suffix or Path(labels).is_file()):
        return result, measure_replay(result, labels)
    periods = read_periods(Path(labels), how).of(recording)
    column = period_labels(recording, periods, first_s)
    notes = [f"No period of {labels} lies in {recording.name}, so all of it counts as healthy."]
    labelled = replace(
        result,
        recording=recording.with_channel(labels, "", column),
        notes=result.notes + notes * (not column.any()),
    )
    return labelled, measure_periods(result, periods, first_s)


def _setup(
    model: Path, stream: str | None, input_rate_hz: float | None
) -> "tuple[Callable[[], Pipeline], list[ContextFile], dict[str, str]]":
    from rigwatch.assembly import Assembly
    from rigwatch.config import DetectorConfig, StreamConfig, load_config

    if model.is_file() or model.suffix == ".toml":
        if model.suffix != ".toml":
            raise InputError(f"{model} is a file. Name a bundle's folder or a .toml config first.")
        config = load_config(model)
        name, assembly = config.choose_stream(stream), Assembly(model.parent)
        settings = config.streams[name]
    else:
        name, assembly = stream or "rig", Assembly(Path())
        settings = StreamConfig(topic="replay", detectors=(DetectorConfig(model=model),))
    if input_rate_hz:
        settings = settings.model_copy(update={"rate_hz": input_rate_hz})
    assembly.pipeline(name, settings)  # a bad model is reported before any file is read
    return (
        lambda: assembly.pipeline(name, settings),
        assembly.context_files(settings),
        settings.rename,
    )


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None


def _as_json(
    result: "Replay", events: "Sequence[Alarm]", metrics: "Metrics | None"
) -> dict[str, Any]:
    def entry(event: "Alarm") -> dict[str, Any]:
        message = event.as_message()
        keys = ("start", "end", "peak", "channels", "detector", "action", "details", "id", "point")
        return {key: message[key] for key in keys} | {"peak_time": event.peak_s}

    return {
        "file": result.recording.name,
        "samples": len(result.alarmed),
        "scored": result.scored_count,
        "time_in_alarm": result.time_in_alarm,
        "events": [entry(event) for event in events],
        "notices": [entry(notice) for notice in result.notices],
        **({} if metrics is None else {"metrics": metrics.as_json()}),
    }


def _show(
    result: "Replay", events: "Sequence[Alarm]", metrics: "Metrics | None", ranked: bool
) -> None:
    from rigwatch.backtest.wording import EVENT_HEADER, asset_shares, event_cells, summary

    out.print(f"{result.recording.name}: {summary(result)}", style="bold")
    for line in asset_shares(result):
        out.print(line)
    shown = events if ranked else [*events, *result.notices][:_MOST_EVENTS_SHOWN]
    if shown:
        show_table(EVENT_HEADER, map(event_cells, shown))
    if not ranked and len(events) + len(result.notices) > len(shown):
        out.print(f"The first {len(shown)} are shown; --json lists all, and --top the worst.")
    if metrics:
        _show_metrics(metrics)


def _show_metrics(metrics: "Metrics") -> None:
    from rigwatch.backtest.wording import metric_cells

    cells = metric_cells(metrics)
    show_table(list(cells), [list(cells.values())])
