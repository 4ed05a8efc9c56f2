"""Prometheus metrics, read from the service's own counters when scraped."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import TypeAlias

from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

import rigwatch
from rigwatch.alarms.alarm_list import AlarmList
from rigwatch.alarms.states import ANNUNCIATED, AWAITING_ACKNOWLEDGEMENT
from rigwatch.pipeline._part_history import PartHistory
from rigwatch.safety.rules import MODES
from rigwatch.serve.live_stream import LiveStream, now
from rigwatch.serve.service_base import ServiceBase

Reading: TypeAlias = tuple[str, tuple[str, ...], float]  # the metric, its other labels, its value

_COUNTERS = {
    "messages": ("Messages received.", ()),
    "samples": ("Live samples decoded.", ()),
    "dropped": ("Messages, or parts or samples of them, that were skipped.", ("reason",)),
    "gaps": ("Gaps in the time grid.", ()),
    "missing_samples": ("Samples that were missing in gaps.", ()),
    "alarms": ("Alarms raised.", ("detector",)),
    "stops": ("Stops latched, stops that shadow mode held back, and test stops.", ("kind",)),
}
_GAUGES = {
    "score_peak": ("The highest score of the last minute.", ("detector",)),
    "alarm_state": ("1 for each alarm that is not normal.", ("point", "priority", "state")),
    "alarms_unacknowledged": ("Alarms that wait for an operator.", ()),
    "mode": ("1 for the stream's mode.", ("mode",)),
    "can_stop": ("1 if anything in the stream's config stops the rig.", ()),
    "score": ("Peak of the last score message; 1 is the threshold, NaN not scored.", ("detector",)),
    "alarms_active": ("Alarms now active, and not muted.", ("action",)),
    "stop_latched": ("1 while a stop is latched.", ()),
    "permit": ("1 while the permit is being sent.", ()),
    "permit_refused": ("1 for each reason why the permit is withheld.", ("reason",)),
    "warning": ("1 for each way in which the permit promises less.", ("warning",)),
    "lag_seconds": ("How much later than at best the last sample was scored.", ()),
    "gather_seconds": ("How long samples wait to be scored together, in a large farm.", ()),
    "last_trip_latency_seconds": (
        "From a faulty message's arrival to the stop's acknowledgement.",
        (),
    ),
    "part_health": ("A part's mean score on its latest day.", ("detector", "asset", "part")),
    "energy_expected": (
        "Expected in the last 30 days, in the power's unit times hours.",
        ("asset",),
    ),
    "energy_lost": (
        "How far the last 30 days' energy fell short of what was expected.",
        ("asset", "during"),
    ),
    "model_info": ("The bundles in use.", ("detector", "kind", "sha256")),
}
_FAMILIES: dict[str, tuple[str, tuple[str, ...]]] = {**_COUNTERS, **_GAUGES}
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n", "%": "%%"})
_PROCESS = ProcessCollector(registry=None)


def _alarm_readings(alarm_list: AlarmList) -> Iterator[Reading]:
    points = alarm_list.points.values()
    actions = [point.action for point in points if point.status in ANNUNCIATED]
    for action in ("stop", "alarm", "notice"):
        yield "alarms_active", (action,), sum(found == action for found in actions)
    yield "alarms_unacknowledged", (), sum(p.status in AWAITING_ACKNOWLEDGEMENT for p in points)
    for point in points:
        yield "alarm_state", (point.name, point.priority, point.status.value), 1


def _readings(stream: LiveStream) -> Iterator[Reading]:
    pipeline, scores = stream.monitor.pipeline, stream.scoreboard
    aligner = pipeline.grid.aligner
    yield "messages", (), stream.feed.messages
    yield "samples", (), stream.feed.samples
    for reason in {**stream.feed.dropped, **aligner.dropped}:
        yield "dropped", (reason,), stream.feed.dropped[reason] + aligner.dropped[reason]
    yield "gaps", (), aligner.gaps
    yield "missing_samples", (), aligner.missing_samples
    for detector in {**scores.latest, "stale": 0, **stream.alarm_counts}:
        yield "alarms", (detector,), stream.alarm_counts[detector]
    yield from _alarm_readings(stream.alarm_list)
    for kind, count in stream.stop_counts.items():
        yield "stops", (kind,), count
    for mode in MODES:
        yield "mode", (mode,), stream.alarm_list.mode == mode
    yield "can_stop", (), stream.can_stop
    yield "stop_latched", (), stream.delivery.stop is not None
    refusals = stream.interlock.refusals(stream.facts(now()))
    yield "permit", (), not refusals
    for refusal in refusals:
        yield "permit_refused", (refusal.name,), 1
    for warning in (*stream.interlock.warnings, *(stream.runs.warnings if stream.runs else ())):
        yield "warning", (warning,), 1
    yield "lag_seconds", (), stream.monitor.lag_s
    yield "gather_seconds", (), stream.rest.gathers_for_s
    yield "last_trip_latency_seconds", (), stream.delivery.latency_s
    for watch in pipeline.watches:
        manifest = watch.detector.manifest
        yield "score", (watch.name,), scores.latest[watch.name]
        yield "score_peak", (watch.name,), scores.recent_peak(watch.name, now().steady_s)
        yield "model_info", (watch.name, manifest.kind, manifest.graph_sha256), 1
    yield from _part_readings(stream.parts.histories if stream.parts else ())


def _part_readings(histories: Iterable[PartHistory]) -> Iterator[Reading]:
    energies = {}
    for history in histories:
        asset, part, _ = history.component
        yield "part_health", (history.detector, asset, part), history.latest_health
        if asset not in energies and (energy := history.energy):
            energies[asset] = energy
            yield "energy_expected", (asset,), energy.due
            yield "energy_lost", (asset, "running"), energy.lost_running
            yield "energy_lost", (asset, "standing"), energy.lost_standing


def _service_metrics(service: ServiceBase) -> Iterator[Metric]:
    links = GaugeMetricFamily(
        "rigwatch_broker_connected", "1 while connected.", labels=["connection"]
    )
    for name, is_up in service.connections.items():
        links.add_metric([name], float(is_up))
    yield links
    notifications = CounterMetricFamily(
        "rigwatch_notifications", "Requests to each receiver.", labels=["receiver", "result"]
    )
    for labels, count in service.forwarder.notifier.counts.items():
        notifications.add_metric(labels, count)
    yield notifications
    build = GaugeMetricFamily("rigwatch_build_info", "The version.", labels=["version"])
    build.add_metric([rigwatch.__version__], 1)
    yield build
    yield CounterMetricFamily(
        "rigwatch_alarm_messages_lost",
        "Alarm messages lost to a full queue during an outage.",
        sum(publisher.lost_alarms for publisher in service.publishers),
    )
    yield CounterMetricFamily(
        "rigwatch_journal_events_lost",
        "Events lost because the journal could not be written for too long.",
        service.journal.lost_events,
    )
    gauges = {
        "config_last_reload_successful": (
            "1 unless the last reload failed.",
            service.last_reload_succeeded,
        ),
        "config_last_reload_success_timestamp_seconds": (
            "When the config was last loaded.",
            service.reloaded_at_s,
        ),
        "journal_pending_events": ("Events not yet on disk.", service.journal.pending_count),
        "black_box_bytes": ("The size of all black boxes.", service.black_boxes.used_bytes),
    }
    for name, (meaning, value) in {**gauges, **service.gauges}.items():
        yield GaugeMetricFamily(f"rigwatch_{name}", meaning, float(value))


class _Collected(Collector):
    def __init__(self, metrics: Iterable[Metric]) -> None:
        self._metrics = metrics

    def collect(self) -> Iterable[Metric]:
        return self._metrics


def _stray_readings(service: ServiceBase) -> dict[str, list[Reading]]:
    """The messages under each wildcard that belong to no asset's stream."""
    strays: dict[str, Counter[str]] = defaultdict(Counter)
    for group in service.stream_sets:
        for pattern, assets in group.router.assets.items():
            strays[pattern].update(assets.tally.dropped)
    return {
        pattern: [("dropped", (reason,), count) for reason, count in dropped.items()]
        for pattern, dropped in strays.items()
    }


@lru_cache(4096)
def _line_format(name: str, label_values: tuple[str, ...]) -> str:
    """A series in the text format, with places for its stream and its value."""
    labels = {"stream": "\0", **dict(zip(_FAMILIES[name][1], label_values, strict=True))}
    pairs = (f'{key}="{value.translate(_ESCAPES)}"' for key, value in sorted(labels.items()))
    series = f"{_full_name(name)}{{{','.join(pairs)}}}"
    return series.replace('stream="\0"', 'stream="%s"') + " %s\n"


def _full_name(name: str) -> str:
    return f"rigwatch_{name}_total" if name in _COUNTERS else f"rigwatch_{name}"


async def metrics_text(service: ServiceBase) -> bytes:
    """Written a stream at a time, since a registry of hundreds would hold up a stop."""
    pages = {name: bytearray() for name in _FAMILIES}
    for name, (meaning, _) in _FAMILIES.items():
        full, kind = _full_name(name), "counter" if name in _COUNTERS else "gauge"
        pages[name] += f"# HELP {full} {meaning}\n# TYPE {full} {kind}\n".encode()
    sources: list[tuple[str, Iterable[Reading]]] = [
        *((name, _readings(stream)) for name, stream in service.streams.items()),
        (service.alarm_list.stream, _alarm_readings(service.alarm_list)),
        *_stray_readings(service).items(),
    ]
    for stream, readings in sources:
        await asyncio.sleep(0)
        for name, label_values, value in readings:
            number = floatToGoString(value)  # type: ignore[no-untyped-call]
            pages[name] += (_line_format(name, label_values) % (stream, number)).encode()
    parts: list[bytes | bytearray] = [*pages.values()]
    for collector in (_Collected(_service_metrics(service)), service.trip_latency, _PROCESS):
        await asyncio.sleep(0)
        parts.append(generate_latest(collector))
    return b"".join(parts)
