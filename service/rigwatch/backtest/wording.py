"""A replay's results in words, the same in the terminal and in the report."""

import numpy as np

from rigwatch.alarms.alarm import Alarm
from rigwatch.backtest.metrics import Metrics
from rigwatch.backtest.replay import Replay
from rigwatch.timetext import duration_text, share_text, time_text

EVENT_HEADER = ("Start", "Lasted", "Detector", "Action", "Peak", "Channels to blame", "Details")


def summary(result: Replay) -> str:
    count, rows = len(result.events), len(result.alarmed)
    text = f"{count or 'no'} event{'s' * (count != 1)} in {rows:,} samples"
    text += f", in alarm {share_text(result.time_in_alarm)} of the time"
    if not result.scored_count:
        return f"{text}, none of them scored" if result.traces else text
    share = result.scored_count / rows
    return f"{text}, {share:.1%} scored, highest score {np.nanmax(result.score):.3g}"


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
        time_text(event.start_s),
        duration_text((event.end_s or event.start_s) - event.start_s),
        event.detector,
        event.action,
        f"{event.peak:.3g}",
        ", ".join(event.evidence.channels),
        event.evidence.details_text,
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
