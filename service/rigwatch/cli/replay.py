"""rigwatch replay."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rigwatch.cli import options
from rigwatch.cli.console import fail, out, show_json, show_notes, show_table
from rigwatch.errors import InputError

if TYPE_CHECKING:
    from rigwatch.alarms.alarm import Alarm
    from rigwatch.backtest._logbook import LogbookMetrics
    from rigwatch.backtest.metrics import Metrics
    from rigwatch.backtest.replay import Replay
    from rigwatch.recordings.periods import Periods

_MOST_EVENTS_SHOWN, _WORST_SHOWN = 30, 5


def replay(
    model: Annotated[
        Path,
        typer.Argument(
            metavar="DIR|CONFIG", help="The folder of one trained model, or a site's config."
        ),
    ],
    files: options.Files,
    as_json: options.Json = False,
    scores: Annotated[
        Path | None,
        typer.Option(metavar="OUT.csv", help="Write the score of every row to this file."),
    ] = None,
    labels: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN|FILE",
            help="Compare the alarms with known faults, given as a column (0 is healthy), a table "
            "of start and end times, or a logbook of failed components.",
        ),
    ] = None,
    report: Annotated[
        Path | None,
        typer.Option(metavar="OUT.html", help="Write a report with plots to this file."),
    ] = None,
    top: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            help="List the N events with the highest scores, even if they raised no alarm.",
        ),
    ] = None,
    stream: Annotated[
        str | None, typer.Option(help="The stream to replay, if the config has several.")
    ] = None,
    input_rate: Annotated[
        float | None,
        typer.Option(
            metavar="HZ",
            min=1e-9,
            help="The files' sample rate, if it is higher than the model's. They are then filtered "
            "down to the model's rate.",
        ),
    ] = None,
    first: options.From = None,
    until: options.Until = None,
    read: options.Read = None,
    context: options.Context = None,
    context_read: options.ContextRead = None,
    context_max_age: options.ContextAge = None,
    setup: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="The set-up whose models to use. [default: the one in use]"
        ),
    ] = None,
) -> None:
    """Show what the service would have done with recordings."""
    from rigwatch.backtest import wording
    from rigwatch.backtest._logbook import LogbookMetrics, left_out_note, measure_logbook
    from rigwatch.backtest.inputs import selected
    from rigwatch.backtest.metrics import Metrics
    from rigwatch.backtest.ranking import worst_events
    from rigwatch.backtest.scores import write_scores
    from rigwatch.library.model import load
    from rigwatch.library.results import Result
    from rigwatch.recordings import Recording, expand_paths, read_recording
    from rigwatch.recordings._logbook import read_logbook
    from rigwatch.recordings._sources import joined_by_run
    from rigwatch.recordings.names import listed
    from rigwatch.recordings.periods import read_periods
    from rigwatch.textfile import write_text, writing

    loaded = load(model, stream=stream, input_rate_hz=input_rate, setup=setup)
    joined = options.context_files(context, context_read, context_max_age)
    how = options.read_options(read)
    bounds = options.time_bounds(first, until, how)
    paths = expand_paths(files)
    if scores and report and scores.resolve() == report.resolve():
        raise InputError("--scores and --report name the same file. Give each its own.")
    for output in (scores, report):
        options.refuse_overwriting(output, [model, *paths, *(context or ()), Path(labels or "")])

    kept, outcomes, worst, pooled = [], [], [], Metrics()
    logged = LogbookMetrics()
    failures = read_logbook(Path(labels), how) if labels and Path(labels).is_file() else None
    labels = labels if failures is None else None
    periods = read_periods(Path(labels), how) if labels and Path(labels).is_file() else None
    show_notes(periods.notes if periods else ())
    refused: list[str] = []
    items: Sequence[Path | Recording] = paths
    if loaded.has_several_sources and len(paths) > 1:
        items = joined_by_run([read_recording(path, how) for path in paths])[0]
    for item in items:
        try:
            whole = read_recording(item, how) if isinstance(item, Path) else item
            result, metrics = loaded.replay_in_full(selected(whole, *bounds), joined), None
            if labels is not None:
                result, metrics = _measured(result, labels, periods, whole.times[0])
        except InputError as error:
            refused.append(item.name)
            if len(refused) == len(items):
                raise
            fail(str(error))
            continue
        pooled += metrics or Metrics()
        logbook = None if failures is None else measure_logbook(result, failures)
        logged += logbook or LogbookMetrics()
        events = result.events if top is None else worst_events(result, top)
        show_notes(result.notes)
        if as_json:
            measured = {} if metrics is None else {"metrics": metrics.as_json()}
            measured |= {} if logbook is None else {"logbook": logbook.as_json()}
            show_json(Result(replace(result, events=events)).as_json() | measured)
        else:
            _show(result, events, metrics, ranked=top is not None)
        outcomes.append(wording.Outcome.of(result))
        own = sorted(result.events, key=wording.severity)[:_WORST_SHOWN]
        worst += [(result.recording.name, event) for event in own]
        if scores or report:
            kept.append((result, events, metrics))
    if len(items) > 1 and not as_json:
        which = f"{len(outcomes)} of the {len(items)}" if refused else f"All {len(items)}"
        out.print(f"\n{which} files: {wording.total(outcomes)}", style="bold")
        worst.sort(key=lambda pair: wording.severity(pair[1]))
        if worst:
            rows = [(name, *wording.event_cells(event)) for name, event in worst[:_WORST_SHOWN]]
            show_table(("The worst", *wording.EVENT_HEADER), rows)
        if labels is not None:
            _show_metrics(pooled)
    show_notes(filter(None, [left_out_note(failures or (), logged)]))
    if failures is not None and not as_json:
        _show_logbook(logged)
    if scores:
        with writing(scores):
            write_scores(scores, [result for result, _, _ in kept])
    if report:
        from rigwatch.report import Section, render_report

        sections = [Section(*parts, labels, ranked=top is not None) for parts in kept]
        write_text(report, render_report(sections, None if failures is None else logged))
    if refused:
        raise InputError(f"Not replayed, for the reasons above: {listed(refused)}.")


def _measured(
    result: "Replay", labels: str, table: "Periods | None", first_s: float
) -> "tuple[Replay, Metrics]":
    """A table's periods become a column of the recording, for the report to draw."""
    from rigwatch.backtest.metrics import measure_periods, measure_replay, period_labels
    from rigwatch.recordings.periods import read_periods

    recording = result.recording
    if recording.find(labels) is not None or not (Path(labels).suffix or table):
        return result, measure_replay(result, labels)
    periods = (table or read_periods(Path(labels))).of(recording)  # or says that it is missing
    column = period_labels(recording, periods, first_s)
    notes = [f"No period of {labels} lies in {recording.name}, so all of it counts as healthy."]
    labelled = replace(
        result,
        recording=recording.with_channel(labels, "", column),
        notes=result.notes + notes * (not column.any()),
    )
    return labelled, measure_periods(result, periods, first_s)


def _show(
    result: "Replay", events: "Sequence[Alarm]", metrics: "Metrics | None", ranked: bool
) -> None:
    from rigwatch.backtest.wording import EVENT_HEADER, asset_shares, event_cells, severity, summary

    out.print(f"{result.recording.name}: {summary(result)}", style="bold")
    for line in asset_shares(result):
        out.print(line)
    shown = (
        events if ranked else [*sorted(events, key=severity), *result.notices][:_MOST_EVENTS_SHOWN]
    )
    if shown:
        show_table(EVENT_HEADER, map(event_cells, shown))
    if not ranked and len(events) + len(result.notices) > len(shown):
        out.print(f"The worst {len(shown)} are shown, and --json lists all.")
    if metrics:
        _show_metrics(metrics)


def _show_metrics(metrics: "Metrics") -> None:
    from rigwatch.backtest.wording import metric_cells

    cells = metric_cells(metrics)
    show_table(list(cells), [list(cells.values())])


def _show_logbook(metrics: "LogbookMetrics") -> None:
    from rigwatch.backtest._logbook import HEADER

    out.print(f"\n{metrics.sentence}", style="bold")
    if metrics.failures:
        show_table(HEADER, metrics.rows())
