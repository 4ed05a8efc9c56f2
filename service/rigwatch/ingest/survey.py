"""Works out from overheard messages which streams there are: format, channels and rate."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rigwatch.dsp.rate import measured_rate_hz
from rigwatch.errors import InputError
from rigwatch.ingest import omissions
from rigwatch.ingest.feed import Message
from rigwatch.ingest.formats import MAX_SOURCES, FormatConfig, guess_format, make_decoder
from rigwatch.ingest.formats._structure import Structure
from rigwatch.ingest.formats.sparkplug import NAMESPACE
from rigwatch.ingest.message_queue import MAX_QUEUED_BYTES, MAX_QUEUED_MESSAGES
from rigwatch.mqtt.topics import matches
from rigwatch.samples import Floats, Samples

_GUESSED_FROM = 200  # messages of each topic
_SPARKPLUG_DATA = {"NBIRTH": "NDATA", "NDATA": "NDATA", "DBIRTH": "DDATA", "DDATA": "DDATA"}
_ROUNDING = 0.02
_ASSUMED_HZ = 1.0
_LEAST_IRREGULAR_S, _LEAST_IRREGULAR_STEPS = 0.1, 5  # below these, jitter looks the same


@dataclass(frozen=True)
class Finding:
    topic: str  # a filter
    messages: int
    format: FormatConfig | None = None
    channels: tuple[str, ...] = ()
    rate_hz: float | None = None
    on_change: bool = False
    assets: tuple[str, ...] = ()
    problem: str | None = None  # why it is no stream
    notes: tuple[str, ...] = ()  # what is left out, and why

    @property
    def keys(self) -> dict[str, Any]:
        """Its [streams.NAME] table."""
        assert self.format is not None
        keys = {"topic": self.topic, **self.format.model_dump(mode="json", exclude_unset=True)}
        if self.assets:
            keys |= {"wildcard": "assets", "max_assets": max(10, 2 * len(self.assets))}
        if self.on_change:
            keys["on_change"] = True
        return {**keys, "rate_hz": self.rate_hz or 1.0, "channels": list(self.channels)}


@dataclass
class Overheard:
    """The first messages on a broker, within bounds."""

    messages: list[Message] = field(default_factory=list)
    is_full: bool = False
    _bytes: int = 0

    def add(self, message: Message) -> None:
        self._bytes += len(message.payload)
        self.is_full = len(self.messages) >= MAX_QUEUED_MESSAGES or self._bytes > MAX_QUEUED_BYTES
        if not self.is_full:
            self.messages.append(message)

    def clear(self) -> None:
        self.messages, self.is_full, self._bytes = [], False, 0


def companion_topics(topic: str) -> tuple[str, ...]:
    """The topics that name this one's readings, if its form shows the gateway."""
    for keys in (FormatConfig(format="sparkplug"), FormatConfig(format="databus")):
        with suppress(InputError):
            return make_decoder(keys, topic, None).extra_topics()
    return ()


def survey(messages: Sequence[Message]) -> list[Finding]:
    by_topic: dict[str, list[Message]] = defaultdict(list)
    for message in messages:
        if message.topic in by_topic or len(by_topic) < MAX_SOURCES:
            by_topic[message.topic].append(message)
    findings, companions = [], set()
    for topic, (keys, members) in _subscriptions(by_topic).items():
        count = sum(len(by_topic[member]) for member in members)
        if keys is None:
            problem = (
                "no readings in a known format. For raw binary, describe the layout in a 'binary' "
                "table in the config"
            )
            findings.append(Finding(topic, count, problem=problem))
            continue
        try:
            extra = make_decoder(keys, topic, None).extra_topics()
        except InputError as error:
            findings.append(Finding(topic, count, problem=str(error)))
            continue
        naming = {t for t in by_topic if any(matches(wanted, t) for wanted in extra)}
        companions |= naming
        heard = [message for member in {*members, *naming} for message in by_topic[member]]
        heard.sort(key=lambda message: (not message.retained, message.steady_s))
        findings.append(_measured(Finding(topic, count, keys), keys, heard))
    return _with_assets_joined([f for f in findings if f.channels or f.topic not in companions])


def _subscriptions(
    by_topic: dict[str, list[Message]],
) -> dict[str, tuple[FormatConfig | None, list[str]]]:
    """Return each filter's format and topics. Tags that are siblings share one."""
    formats = {
        topic: guess_format([(topic, message.payload) for message in heard[:_GUESSED_FROM]])
        for topic, heard in sorted(by_topic.items())
    }
    siblings = Counter(
        _parent(t) for t, keys in formats.items() if keys and keys.names_tags_by_topic
    )
    found: dict[str, tuple[FormatConfig | None, list[str]]] = {}
    for topic, keys in formats.items():
        wanted, levels = topic, topic.split("/")
        if levels[0] == NAMESPACE:
            if len(levels) < 4 or levels[2] not in _SPARKPLUG_DATA:
                continue
            wanted = "/".join([*levels[:2], _SPARKPLUG_DATA[levels[2]], *levels[3:]])
        elif keys and keys.names_tags_by_topic and siblings[_parent(topic)] > 1:
            wanted = _parent(topic)
        found.setdefault(wanted, (keys, []))[1].append(topic)
    return found


def _parent(topic: str) -> str:
    return "/".join([*topic.split("/")[:-1], "+"])


def _measured(finding: Finding, keys: FormatConfig, messages: Sequence[Message]) -> Finding:
    keys = omissions.mended(keys, finding.topic, messages)
    trial = omissions.tried(keys, finding.topic, messages, None)
    problem = trial.problem
    # Blocks that do not say how far apart their samples are decode only at some rate.
    assuming = omissions.tried(keys, finding.topic, messages, _ASSUMED_HZ) if problem else trial
    needs_rate = _row_count(assuming.heard) > 2 * _row_count(trial.heard)
    trial = assuming if needs_rate else trial
    del trial.skipped["faster_than_rate"]
    heard = trial.heard
    rows: Counter[str] = Counter()
    for _, samples in heard:
        is_number = np.isfinite(samples.values).sum(axis=0).tolist()
        rows.update(
            {c: len(samples.times) for c, ok in zip(samples.channels, is_number, strict=True) if ok}
        )
    for name in omissions.bookkeeping(trial):
        del rows[name]
    if layout_problem := omissions.stamps_in_names([*rows]):
        return replace(finding, problem=layout_problem)
    structure = Structure(keys, [message.payload for message in messages])
    notes = (*structure.notes(), *omissions.notes(trial, keys, [*rows]))
    finding = replace(finding, format=keys, notes=notes)
    if not rows:
        if all(message.retained for message in messages):
            problem = "only a retained message, which is not live"
        elif keys.format == "sparkplug":
            problem = (
                "no Sparkplug birth message has named the metrics. List them in 'channels', and "
                "'rigwatch run' will ask the node for a birth message"
            )
        return replace(finding, problem=problem or "no readings")
    fastest = rows.most_common(1)[0][0]
    own = [
        (arrived_s, samples.times) for arrived_s, samples in heard if fastest in samples.channels
    ]
    times = np.sort(np.concatenate([times for _, times in own]))
    is_stamped = any(times[-1] != arrived_s for arrived_s, times in own)
    steps_s = np.diff(np.unique(times))
    if keys.reports_by_exception and not needs_rate and _is_irregular(steps_s):
        rate_hz = _rounded(1 / float(np.quantile(steps_s, 0.1)))
        return replace(finding, channels=tuple(rows), rate_hz=rate_hz, on_change=True)
    found_hz = _block_rate_hz(own) if needs_rate else is_stamped and _stamped_rate_hz(times)
    found_hz = found_hz or _arrival_rate_hz(own)
    return replace(finding, channels=tuple(rows), rate_hz=found_hz and _rounded(found_hz))


def _row_count(heard: Sequence[tuple[float, Samples]]) -> int:
    return sum(len(samples.times) for _, samples in heard)


def _is_irregular(steps_s: Floats) -> bool:
    if len(steps_s) < _LEAST_IRREGULAR_STEPS:
        return False
    usual_s = np.median(steps_s)
    return bool(usual_s > _LEAST_IRREGULAR_S and np.mean(abs(steps_s / usual_s - 1) < 0.25) < 0.6)


def _stamped_rate_hz(times: Floats) -> float | None:
    stamps, counts = np.unique(times, return_counts=True)
    if len(stamps) > 0.9 * len(times):
        return measured_rate_hz(times)
    if len(stamps) < 3:
        return None
    # Coarse stamps: the first and the last were heard only in part.
    return float(counts[1:-1].sum() / (stamps[-1] - stamps[1]))


def _block_rate_hz(heard: Sequence[tuple[float, Floats]]) -> float | None:
    """Go by the stamps of blocks that have no step, unless those were made up at our own rate."""
    starts_s = np.array([times[0] for _, times in heard])
    blocks_hz = measured_rate_hz(starts_s) if (np.diff(starts_s) > 0).all() else None
    rate_hz = blocks_hz and blocks_hz * float(np.median([len(times) for _, times in heard]))
    return rate_hz if rate_hz and abs(rate_hz / _ASSUMED_HZ - 1) > _ROUNDING else None


def _arrival_rate_hz(heard: Sequence[tuple[float, Floats]]) -> float | None:
    arrivals_s = np.array([arrived_s for arrived_s, _ in heard])
    if np.ptp(arrivals_s) <= 0:
        return None
    rows = np.cumsum([len(times) for _, times in heard])
    # A line through all of them, since the network delays the first and the last like any other.
    slope = np.polyfit(rows, arrivals_s - arrivals_s[0], 1)[0]
    return float(1 / slope) if slope > 0 else None


def _rounded(rate_hz: float) -> float:
    """The plainest rate, or period, that is as good as the measured one."""
    for digits, tolerance in ((1, _ROUNDING), (2, _ROUNDING / 10)):
        for near_hz in (float(f"{rate_hz:.{digits}g}"), 1 / float(f"{1 / rate_hz:.{digits}g}")):
            if abs(near_hz / rate_hz - 1) < tolerance:
                return near_hz
    return float(f"{rate_hz:.4g}")


def _with_assets_joined(findings: list[Finding]) -> list[Finding]:
    """Join streams that are alike but for one level of their topics."""
    groups: dict[tuple[str, int], list[Finding]] = defaultdict(list)
    for finding in findings:
        for place in _patterns(finding):
            groups[place].append(finding)
    left = {finding.topic: finding for finding in findings}
    for (pattern, at), group in sorted(groups.items(), key=lambda item: -len(item[1])):
        first = group[0]
        if len(group) > 1 and all(f.topic in left and _are_alike(first, f) for f in group):
            assets = tuple(left.pop(f.topic).topic.split("/")[at] for f in group)
            count = sum(f.messages for f in group)
            left[pattern] = replace(first, topic=pattern, messages=count, assets=assets)
    return sorted(left.values(), key=lambda finding: finding.topic)


def _patterns(finding: Finding) -> Iterator[tuple[str, int]]:
    levels = finding.topic.split("/")
    first = 3 if levels[0] == NAMESPACE else 1
    for at in range(first, len(levels)) if finding.channels else ():
        if levels[at] != "+":
            yield "/".join([*levels[:at], "+", *levels[at + 1 :]]), at


def _are_alike(one: Finding, other: Finding) -> bool:
    return (
        one.format == other.format
        and set(one.channels) == set(other.channels)
        and abs((one.rate_hz or 1.0) / (other.rate_hz or 1.0) - 1) < 0.1
    )
