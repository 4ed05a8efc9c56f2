"""A replay's results in words, the same in the terminal and in the report."""

from collections.abc import Sequence
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from rigwatch.alarms.alarm import PRIORITIES, Alarm
from rigwatch.backtest.metrics import Metrics
from rigwatch.backtest.replay import Replay
from rigwatch.recordings.names import counted
from rigwatch.samples import EARLIEST_EPOCH_S
from rigwatch.timetext import DAY_S, duration_text, share_text, time_text

EVENT_HEADER = ("Start", "Lasted", "Detector", "Action", "Peak", "What happened")


def summary(result: Replay) -> str:
    count, rows = len(result.events), len(result.alarmed)
    text = f"{count or 'no'} event{'s' * (count != 1)} in {rows:,} samples"
    text += f", in alarm {share_text(result.time_in_alarm)} of the time"
    if not result.scored_count:
        return f"{text}, none of them scored" if result.traces else text
    share = result.scored_count / rows
    return f"{text}, {share:.1%} scored, highest score {np.nanmax(result.score):.3g}"


def total(outcomes: Sequence["Outcome"]) -> str:
    """The verdict on all the files."""
    count, files = sum(one.event_count for one in outcomes), counted(len(outcomes), "file")
    if count:
        within = f"{sum(bool(one.event_count) for one in outcomes)} of " * (len(outcomes) > 1)
        share = sum(one.alarmed_rows for one in outcomes) / sum(one.rows for one in outcomes)
        stops = sum(one.stop_count for one in outcomes)
        text = f"{counted(count, 'event')} in {within}{files}, "
        text += f"in alarm {share_text(share)} of the time."
        text += f" {stops} would have stopped the rig." * bool(stops)
    else:
        text = f"No events in {files}."
    blind = sum(one.is_blind for one in outcomes)
    return text + (
        f" Nothing was scored in {blind}, so a fault there would have gone unseen."
    ) * bool(blind)


class Outcome(NamedTuple):
    """What the total needs of a replay, which is too large to keep for each file."""

    event_count: int
    stop_count: int
    rows: int
    alarmed_rows: int
    is_blind: bool

    @classmethod
    def of(cls, result: Replay) -> "Outcome":
        stops = sum(event.action == "stop" for event in result.events)
        is_blind = bool(result.traces) and not result.scored_count
        rows, alarmed = len(result.alarmed), int(result.alarmed.sum())
        return cls(len(result.events), stops, rows, alarmed, is_blind)


def severity(event: Alarm) -> tuple[int, float]:
    """To sort by, worst first. Scores of checks and of detectors are not comparable."""
    return PRIORITIES.index(event.priority), -event.peak


def when_text(time_s: float) -> str:
    """Days into a run's clock are no longer read in seconds."""
    if not DAY_S / 12 <= time_s < EARLIEST_EPOCH_S:
        return time_text(time_s)
    days, clock = divmod(round(time_s), round(DAY_S))
    return f"{days} d " * bool(days) + str(timedelta(seconds=clock))


def asset_shares(result: Replay) -> list[str]:
    """A line for each detector of a fleet."""
    return [
        f"{name} in alarm: "
        + ", ".join(f"{a} {share_text(own.alarmed.mean())}" for a, own in trace.assets.items())
        for name, trace in result.traces.items()
        if trace.assets
    ]


def event_cells(event: Alarm) -> list[str]:
    return [
        when_text(event.start_s),
        duration_text((event.end_s or event.start_s) - event.start_s),
        event.detector,
        event.action,
        f"{event.peak:.3g}",
        event.sentence,
    ]


def metric_cells(metrics: Metrics) -> dict[str, str]:
    figures = metrics.as_json()

    def number(name: str, form: str) -> str:
        return "-" if figures[name] is None else format(figures[name], form)

    delay_s = figures["median_delay_s"]
    return {
        "Precision": number("precision", ".3f"),
        "Recall": number("recall", ".3f"),
        "F1": number("f1", ".3f"),
        "Events caught": f"{figures['events_caught']} of {figures['events']}",
        "Median delay": "-" if delay_s is None else duration_text(delay_s),
        "False alarms per hour": number("false_alarms_per_hour", ".3g"),
        "Healthy rows in alarm": number("false_alarm_rate", ".1%"),
    }
