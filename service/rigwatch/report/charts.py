"""A replay as the data that the page's strip charts draw."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rigwatch.alarms.alarm import Alarm
from rigwatch.backtest.metrics import stretches
from rigwatch.backtest.replay import Replay, Trace
from rigwatch.journal.traces import buckets
from rigwatch.samples import Bools, Floats

_MOST_SIGNALS, _MOST_BLAMED_SIGNALS, _MOST_SCORES, _MOST_SPANS = 10, 4, 12, 500
_CLOSE_UP_POINTS, _SPARK_POINTS = 4000, 100
_LEVELS = 5000  # of a strip's range, which is far finer than a screen
_SPARK_HEIGHT, _SPARK_THRESHOLD, _SPARK_TOP_SCORE = 20, 12, 10


def overview(result: Replay, labels: Floats | None, points: int) -> dict[str, Any]:
    blamed = [channel for event in result.events for channel in event.evidence.channels[:1]]
    shown = list(dict.fromkeys([*blamed, *result.channels]))[:_MOST_SIGNALS]
    scores = {
        asset or name: own.score
        for name, trace in result.traces.items()
        for asset, own in _by_asset(name, trace, len(result.traces)).items()
    }
    worst = sorted(scores, key=lambda name: -np.fmax.reduce(scores[name], initial=0.0))
    scores = {name: score for name, score in scores.items() if name in worst[:_MOST_SCORES]}
    times, flags = _ascending(result), {"In alarm": result.alarmed}
    if labels is not None:
        flags["Labelled a fault"] = np.abs(labels) > 0
    channels = [channel for channel in result.channels if channel in shown]
    plot = _plot(result, times, slice(None), channels, scores, points)
    return {"plot": plot, "marks": {"bands": {k: _spans(times, v) for k, v in flags.items()}}}


def _by_asset(name: str, trace: Trace, detector_count: int) -> Mapping[str, Trace]:
    prefix = f"{name}:" if detector_count > 1 else ""
    return {f"{prefix}{asset}": own for asset, own in trace.assets.items()} or {"": trace}


def close_up(result: Replay, event: Alarm, row: int) -> dict[str, Any]:
    trace, times = result.traces.get(event.detector), _ascending(result)
    period_s = 1 / (result.recording.rate_hz or 1.0)
    lasted_s = (event.end_s or event.start_s) - event.start_s
    reach_s = max(2 * trace.detector.span_s if trace else 0.0, 100 * period_s, 1.5 * lasted_s)
    reach = round(reach_s / period_s)
    channels = event.evidence.channels[:_MOST_BLAMED_SIGNALS] or result.channels[:1]
    scores = (
        {event.subject or event.point: trace.by_subject.get(event.subject, trace).score}
        if trace
        else {}
    )
    rows = slice(max(row - reach, 0), row + reach)
    word = {"stop": "Trip", "alarm": "Alarm"}.get(event.action, "Peak")
    start = int(np.abs(result.recording.times[rows] - event.start_s).argmin())
    return {
        "plot": _plot(result, times, rows, channels, scores, _CLOSE_UP_POINTS),
        "marks": {"blamed": channels, "trip": {"timeS": times[rows].item(start), "word": word}},
    }


def spark_path(score: Floats) -> str:
    """An SVG path, linear up to the threshold and logarithmic above, as in the strips."""
    _, _, peaks = buckets(np.column_stack([score, score]), _SPARK_POINTS)
    path, pen = [], "M"
    for at, peak in enumerate(peaks[:, 0].tolist()):
        if math.isnan(peak):
            pen = "M"
            continue
        over = min(math.log(max(peak, 1), _SPARK_TOP_SCORE), 1)
        height = _SPARK_THRESHOLD * min(peak, 1) + (_SPARK_HEIGHT - _SPARK_THRESHOLD) * over
        path.append(f"{pen}{100 * at / max(len(peaks) - 1, 1):.1f} {_SPARK_HEIGHT - height:.1f}")
        pen = "L"
    return "".join(path)


def _ascending(result: Replay) -> Floats:
    """A clock that restarts goes on instead, or its runs would be drawn over each other."""
    times = result.recording.times
    steps = np.diff(times, prepend=times[0])
    if (steps >= 0).all():
        return times
    period_s = 1 / (result.recording.rate_hz or 1.0)
    ascending: Floats = times[0] + np.cumsum(np.where(steps < 0, period_s, steps))
    return ascending


def _plot(
    result: Replay,
    times: Floats,
    rows: slice,
    channels: Sequence[str],
    scores: Mapping[str, Floats],
    points: int,
) -> dict[str, Any]:
    columns = [result.values[rows, result.channels.index(channel)] for channel in channels]
    table = np.column_stack([times[rows], *columns, *(score[rows] for score in scores.values())])
    starts, low, high = buckets(table, points)
    decimals = 2 + max(math.ceil(math.log10(result.recording.rate_hz or 1.0)), 0)
    units = dict(zip(result.recording.channels, result.recording.units, strict=True))
    signals = [
        {"name": name, "unit": units.get(name, ""), "high": _short(high[:, at])}
        | ({"low": _short(low[:, at])} if len(table) > points else {})
        for at, name in enumerate(channels)
    ]
    # A score just under the threshold must not round up to it.
    peaks = np.floor(1000 * high[:, len(channels) :].clip(max=1e9)) / 1000
    return {
        "times": starts.round(decimals).tolist(),
        "signals": signals,
        "scores": {name: _listed(peaks[:, at]) for at, name in enumerate(scores)},
    }


def _short(values: Floats) -> list[float | None]:
    known = values[np.isfinite(values)]
    # Not the whole range, since zooming in beside a spike must still show the signal.
    span = float(np.ptp(np.quantile(known, [0.05, 0.95]))) if len(known) else 0.0
    if 1e-12 < span < 1e12 and np.abs(known).max() < 1e30:
        values = values.round(math.ceil(math.log10(_LEVELS / span)))
    return _listed(values)


def _listed(values: Floats) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.tolist()]


def _spans(times: Floats, flags: Bools) -> list[tuple[float, float]]:
    found = [(times.item(first), times.item(stop - 1)) for first, stop in stretches(flags)]
    if len(found) <= _MOST_SPANS:
        return found
    # The nearest are joined, since a screen could not tell them apart.
    firsts, lasts = np.array(found).T
    cuts = np.sort(np.argsort(lasts[:-1] - firsts[1:])[: _MOST_SPANS - 1])
    return list(zip(firsts[[0, *(cuts + 1)]].tolist(), lasts[[*cuts, -1]].tolist(), strict=True))
