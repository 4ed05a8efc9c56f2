"""The report of a shift or a campaign."""

import json
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import Any

from rigwatch._experience import DEFAULT_SETUP
from rigwatch.alarms.alarm import PRIORITIES
from rigwatch.journal._runs import HEADER, Run
from rigwatch.journal.black_boxes import find_black_box
from rigwatch.journal.protection import BETWEEN_RUNS, PROTECTED, SHADOW, WATCHED
from rigwatch.journal.shift import FLOOD_COUNT, Message, Occurrence, Shift
from rigwatch.pipeline._part_history import PartHistory
from rigwatch.recordings.names import counted
from rigwatch.report._health import health_facts
from rigwatch.report.document import render
from rigwatch.safety.rules import REFUSALS
from rigwatch.timetext import DAY_S, duration_text, share_text, time_text

_MOST_STREAMS, _MOST_STOPS, _MOST_PLOTS, _MOST_ACTORS = 50, 200, 30, 10
_WELL_PROTECTED, _MANAGEABLE_AN_HOUR = 0.95, 12
_MOST_RUNS, _MOST_PART_TABLES = 500, 20
_NOT_RUNNING = "rigwatch was not running this stream"
_LEAST_GAP_S = 1.0
_WHY_NOT = {SHADOW: "It was in shadow mode"} | {name: why.what for name, why in REFUSALS.items()}


def render_shift(
    shift: Shift, black_boxes: Path, parts: Mapping[str, Sequence[PartHistory]] | None = None
) -> str:
    """`parts` are by stream."""
    worst = sorted((parts or {}).items(), key=lambda own: -max(h.worst_health for h in own[1]))
    streams = sorted(shift.seconds, key=lambda name: _covered(shift, name))
    stops = shift.stops[::-1][:_MOST_STOPS]
    is_fine = shift.alarms_an_hour <= _MANAGEABLE_AN_HOUR and not shift.standing
    is_fine &= bool(streams) and _covered(shift, streams[0]) >= _WELL_PROTECTED
    return render(
        "shift.html",
        verdict=verdict(shift),
        tone="alarm"
        if any(map(_is_stop, stops))
        else "quiet"
        if is_fine and not stops
        else "caution",
        period=f"{_time(shift.since_s)} to {_time(shift.until_s)}: {duration_text(shift.length_s)}",
        protection=[_protection(shift, name) for name in streams[:_MOST_STREAMS]],
        unlisted_streams=len(streams[_MOST_STREAMS:]),
        parts=[
            (name, health_facts(histories, name, number))
            for number, (name, histories) in enumerate(worst[:_MOST_PART_TABLES])
        ],
        run_header=("Run", "Began", *HEADER),
        runs=[_run(run, names_stream=len(streams) > 1) for run in shift.runs[-_MOST_RUNS:]],
        run_notes=[(run.label, note) for run in shift.runs[-_MOST_RUNS:] for note in run.notes],
        unlisted_runs=len(shift.runs[:-_MOST_RUNS]),
        stops=[_stop(s, black_boxes if at < _MOST_PLOTS else None) for at, s in enumerate(stops)],
        unlisted_stops=len(shift.stops) - len(stops),
        load=_load(shift),
        actors=[_actor(own, len(shift.alarms)) for own in shift.by_name()[:_MOST_ACTORS]],
        chattering=list(shift.chattering().items()),
        standing=[
            (
                alarm.name,
                _time(alarm.at_s),
                duration_text(age_s),
                _text(alarm.latest or alarm.event),
            )
            for alarm, age_s in shift.standing[:_MOST_STOPS]
        ],
    )


def verdict(shift: Shift) -> str:
    stops = [stop for stop in shift.stops if _is_stop(stop)]
    false_count = sum(_is_false(stop) for stop in stops)
    parts = [counted(len(stops), "stop") if stops else "No stop"]
    parts[0] += f" ({false_count} marked false)" * bool(false_count)
    if would := sum(stop.event["state"] == "would-stop" for stop in shift.stops):
        parts.append(f"{counted(would, 'stop')} that shadow mode held back")
    if tests := sum(stop.event.get("detector") == "test-stop" for stop in shift.stops):
        parts.append(counted(tests, "test stop"))
    alarms = counted(len(shift.alarms), "alarm") if shift.alarms else "no alarm"
    text = f"{', '.join(parts)} and {alarms}."
    if not shift.seconds:
        return text
    worst = min(shift.seconds, key=lambda name: _covered(shift, name))
    whose = f"'{worst}'" if len(shift.seconds) == 1 else f"The worst stream, '{worst}',"
    return f"{text} {whose} was {_cover_text(shift, worst)}."


def _is_stop(stop: Occurrence) -> bool:
    return bool(stop.event["state"] == "stopped" and stop.event.get("detector") != "test-stop")


def _is_false(found: Occurrence) -> bool:
    return bool(found.marked and found.marked["verdict"] == "false")


def _time(at_s: float) -> str:
    return time_text(math.floor(at_s))  # as the page has it


def _text(event: Message) -> str:
    """Earlier releases stored no sentence."""
    channels = ", ".join(event.get("channels", ()))
    return event.get("sentence") or f"{event['point'] or 'A stop'}{channels and f' on {channels}'}."


def _run(run: Run, *, names_stream: bool) -> list[str]:
    about = [run.label, *[run.stream] * names_stream, *[run.setup] * (run.setup != DEFAULT_SETUP)]
    return [", ".join(about), _time(run.started_at), *run.cells()]


def _counted_s(shift: Shift, stream: str) -> float:
    """For a rig that works in runs, the time in which it ran. Otherwise the whole period."""
    seconds = shift.seconds[stream]
    if BETWEEN_RUNS not in seconds:
        return shift.length_s
    return sum(s for state, s in seconds.items() if state != BETWEEN_RUNS)


def _covered(shift: Shift, stream: str) -> float:
    seconds, counted_s = shift.seconds[stream], _counted_s(shift, stream)
    covered_s = seconds.get(PROTECTED, 0.0) + seconds.get(WATCHED, 0.0)
    return min(covered_s / counted_s, 1.0) if counted_s else 0.0


def _cover_text(shift: Shift, stream: str) -> str:
    seconds, share = shift.seconds[stream], _covered(shift, stream)
    if not _counted_s(shift, stream):
        return "waiting for a run all the time"
    how = "watched, with nothing set to stop it," if WATCHED in seconds else "protected"
    when = "its running time" if BETWEEN_RUNS in seconds else "the time"
    return f"{how} for {share_text(math.floor(1000 * share) / 1000)} of {when}"


def _protection(shift: Shift, stream: str) -> dict[str, object]:
    seconds: Mapping[str, float] = shift.seconds[stream]
    gaps = {
        _WHY_NOT.get(state, state): s
        for state, s in seconds.items()
        if state not in (PROTECTED, WATCHED, BETWEEN_RUNS)
    }
    absent_s, left_out = shift.length_s - sum(seconds.values()), ""
    if BETWEEN_RUNS in seconds:
        left_out = f"This leaves out {duration_text(seconds[BETWEEN_RUNS])} between runs"
        if absent_s >= _LEAST_GAP_S:
            left_out += f", and {duration_text(absent_s)} in which {_NOT_RUNNING}"
    elif absent_s >= _LEAST_GAP_S:
        gaps[_NOT_RUNNING] = absent_s
    return {
        "name": stream,
        "summary": _cover_text(shift, stream),
        "percent": round(100 * _covered(shift, stream), 1),
        "left_out": left_out,
        "rows": [
            (why, duration_text(gap_s), share_text(gap_s / _counted_s(shift, stream)))
            for why, gap_s in sorted(gaps.items(), key=lambda gap: -gap[1])
        ],
    }


def _stop(stop: Occurrence, black_boxes: Path | None) -> dict[str, object]:
    event, marked, reset, lines = stop.event, stop.marked, stop.ended, []
    what = "stopped" if event["state"] == "stopped" else "would have stopped"
    what += f" by {event['point'] or event['by']}"
    if marked:
        lines.append(f"Marked {marked['verdict']}{_by(marked)}")
    if reset:
        lines.append(f"Reset after {duration_text(reset['at'] - stop.at_s)}{_by(reset)}")
    elif event["state"] == "stopped":
        lines.append("It has not been reset.")
    plot = _plot(black_boxes, event) if black_boxes and event["black_box"] else None
    if black_boxes and not plot:
        lines.append("Its black box is not kept.")
    is_test = event.get("detector") == "test-stop"
    return {
        "text": _text(stop.latest or event),
        "about": f"{_time(stop.at_s)} · {event['stream']} {what}",
        "verdict": f"Marked {marked['verdict']}" if marked else "" if is_test else "No verdict",
        "lines": lines,
        "plot": plot,
    }


def _by(event: Message) -> str:
    note = f": “{event['note']}”" if event["note"] else "."
    return (f" by {event['by']}" if event["by"] else "") + note


def _plot(folder: Path, event: Message) -> dict[str, Any] | None:
    if path := find_black_box(folder, event["black_box"], ".json"):
        with suppress(OSError, ValueError, KeyError):
            box = json.loads(path.read_bytes())
            plot = {key: box[key] for key in ("times", "signals", "score_times", "scores")}
            trip = {"timeS": event["start"], "word": "Trip"}
            marks = {"blamed": event["channels"], "trip": trip, "countsFromTrip": True}
            return {"plot": plot, "marks": marks}
    return None


def _load(shift: Shift) -> list[tuple[str, str, str]]:
    alarms = shift.alarms
    counts = Counter(alarm.event["priority"] for alarm in alarms)
    waits_s = [a.acknowledged_s - a.at_s for a in alarms if a.acknowledged_s is not None]
    stale_count = sum(age_s > DAY_S for _, age_s in shift.standing)
    rate = f"{float(f'{shift.alarms_an_hour:.3g}'):g}"
    return [
        (
            "Alarms an hour",
            f"{rate} ({len(alarms)} in {duration_text(shift.running_s)})",
            "About 6, and at most 12",
        ),
        ("Most in ten minutes", str(shift.most_in_ten_minutes), f"Under {FLOOD_COUNT}"),
        ("Time in a flood", share_text(shift.flood_share), "Under 1%"),
        ("Chattering alarms", str(len(shift.chattering())), "None"),
        ("Alarms standing for over a day", str(stale_count), "Under 5"),
        (
            "By priority",
            ", ".join(f"{counts[p]} {p}" for p in PRIORITIES if counts[p]) or "None",
            "Mostly low, and about 5% high",
        ),
        ("Median time to acknowledge", duration_text(median(waits_s)) if waits_s else "-", ""),
    ]


def _actor(own: list[Occurrence], total: int) -> tuple[str, int, str, int, str]:
    false_count = sum(map(_is_false, own))
    return (
        own[0].name,
        len(own),
        share_text(len(own) / total),
        false_count,
        _text(own[-1].latest or own[-1].event),
    )
