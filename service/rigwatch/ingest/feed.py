"""Turns one stream's messages into blocks in the order of its channels."""

import logging
import math
from collections import Counter, deque
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from rigwatch.ingest._run_names import RunNames
from rigwatch.ingest.decoder import Decoder, MalformedMessageError
from rigwatch.ingest.jitter import Joiner, Rows
from rigwatch.ingest.name_matching import NameMatcher
from rigwatch.ingest.tally import Tally
from rigwatch.pipeline.context import Context
from rigwatch.pipeline.merge import Merger, Part
from rigwatch.pipeline.reports import Cadence
from rigwatch.recordings.missing import LiveCodes
from rigwatch.recordings.names import fold, tidy
from rigwatch.samples import Floats, Samples

log = logging.getLogger(__name__)

_OWN_STAMP_AGE_S = 1.0
MOST_ROWS_AT_ONCE = 4096
_MOST_LAYOUTS = 4096
_LEAST_STEP_S, _NEW_CLOCK_AFTER_S = 0.5, 10.0
_NAMES_SETTLE_S, _NAMES_SETTLE_PERIODS = 1.0, 1.5
_UNHEARD_S, _UNHEARD_PERIODS = 5.0, 3
SILENCE_ADVICE = (
    "Check the topic, the sender, and the broker's access rules: some brokers grant a "
    "subscription that they deny, and then send nothing"
)


class Message(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    steady_s: float  # of its arrival
    epoch_s: float


class Batch(NamedTuple):
    times: Floats
    values: Floats
    message_rows: int  # the length of the last message

    def part(self, start: int, stop: int | None) -> "Batch":
        return Batch(self.times[start:stop], self.values[start:stop], self.message_rows)


class _Layout(NamedTuple):
    """Where the columns of some samples go."""

    names: tuple[str, ...]  # after renaming
    picked: list[int]
    columns: tuple[int, ...]  # of the stream
    joiner: Joiner  # of its blocks, where sources are merged
    naming: int | None = None  # which of the samples' columns names the run


@dataclass(eq=False)
class Source:
    topic: str  # a filter
    qos: int
    decoder: Decoder
    rename: Mapping[str, str]
    cadence: Cadence = field(default_factory=Cadence)
    prefix: str = ""  # "ASSET/" in a fleet
    context: Context | None = None  # set for slow channels, which are joined to the others
    missing: tuple[float, ...] | None = None  # its own codes for a missing value
    # For how long a held reading of a channel that can stop the rig earns permits.
    fresh_for_s: float = math.inf
    first_heard_s: float | None = None
    layouts: dict[tuple[str, ...], _Layout] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.codes = LiveCodes(self.missing)

    @property
    def filters(self) -> tuple[str, ...]:
        """In the order in which to subscribe: names must be known before the data comes."""
        return (*self.decoder.extra_topics(), self.topic)


class Feed:
    def __init__(
        self,
        stream: str,
        channels: tuple[str, ...],
        rate_hz: float,
        sources: Sequence[Source],
        *,
        expected: Sequence[str],
        contexts: Sequence[Context] = (),
        max_wait_s: float | None = None,
        states: Collection[str] = (),
        held_fresh_for_s: float = math.inf,
        run_names: RunNames | None = None,
    ) -> None:
        """`expected` are the channels whose absence means a wrong name, and `states` those that
        may come as words. `held_fresh_for_s` is for a source whose tags turn out to come apart."""
        self.stream = stream
        self.channels = channels
        self.sources = sources
        self.run_names = run_names or RunNames("", ())
        self.tally = Tally(stream)
        self.messages = 0
        self.samples = 0
        self.has_live_data = False
        self.replies: list[tuple[str, bytes]] = []  # for the caller to publish and clear
        self.most_rows = MOST_ROWS_AT_ONCE  # in a batch, so that other streams get in between
        self.rows_waiting = 0  # decoded, and ready to be taken
        self._period_s = 1 / rate_hz
        self._expected = expected
        self._contexts = contexts
        self._pending: list[tuple[Floats, Floats]] = []
        self._stored: deque[Part] = deque(maxlen=MOST_ROWS_AT_ONCE)
        self._fresh_until_s: dict[int, float] = {}  # by column, of those that are held
        self._joiner = Joiner(self._period_s)
        # The joiners that hold messages: until when, and for which source and columns if merged.
        self._holders: dict[Joiner, tuple[float, int, tuple[int, ...]]] = {}
        self._message_rows = 1
        self._matcher = NameMatcher(channels, self._forget_layouts)
        self._first_columns: frozenset[int] = frozenset()
        self._names_due_s = math.inf
        self._watched_since_s: float | None = None
        self._took_most = False
        self._taken_messages = 0  # while more come, our own lag is no silence
        self._epoch_offset_s, self._heard_s = 0.0, -math.inf
        self._max_wait_s, self._held_fresh_for_s = max_wait_s, held_fresh_for_s
        for source in sources:
            own = [name.removeprefix(source.prefix) for name in states]
            source.decoder.read_words(own + [old for old, n in source.rename.items() if n in own])
            source.decoder.read_labels(self.run_names.fields)
        cadences = [source.cadence for source in sources if source.context is None]
        is_plain = len(cadences) == 1 and cadences[0] == Cadence()
        self.merger = (
            None if is_plain else Merger(rate_hz, len(channels), cadences, self._count, max_wait_s)
        )

    @property
    def dropped(self) -> Counter[str]:
        return self.tally.dropped

    @property
    def needs_turns(self) -> bool:
        """Whether rows may become ready though nothing arrives."""
        return self.merger is not None or bool(self._holders)

    @property
    def has_more(self) -> bool:
        """Whether `take` has left rows for its next call."""
        return self._took_most

    def receive(self, index: int, message: Message) -> None:
        """Take a message of `sources[index]`. Those that are no context come first."""
        source = self.sources[index]
        topic, payload, retained, steady_s, epoch_s = message
        self.messages += 1
        arrival_s = self._arrival_s(message)
        try:
            decoded = source.decoder.decode(topic, payload, arrival_s, retained)
        except MalformedMessageError as error:
            self.tally.count(error.reason, 1, f"a message on {topic!r}: {error}")
            return
        for reason, count in decoded.skipped.items():
            self.tally.count(reason, count, f"part of a message on {topic!r}")
        if decoded.advice:
            log.warning("%s: %s", self.stream, decoded.advice)
        self.replies += decoded.replies
        parts = []
        for samples in () if retained or source.context else decoded.stored:
            layout, samples = self._prepared(source, samples)
            self._stored.append(
                Part(samples.times, layout.columns, samples.values[:, layout.picked])
            )
        for samples in decoded.samples:
            layout, samples = self._prepared(source, samples)
            # Retained context is welcome if it says when it was measured, since it then ages.
            if source.context and not (retained and samples.times[-1] > epoch_s - _OWN_STAMP_AGE_S):
                source.context.add_live(replace(samples, channels=layout.names))
            elif retained:
                self.tally.count("retained", 1, f"a retained message on {topic!r}: it is not live")
                continue
            elif not layout.columns:  # they must not move the stream's clock
                self.has_live_data |= bool(np.isfinite(samples.values).any())
            elif self.merger:
                placed = [(samples.times, samples.values[:, layout.picked])]
                # Where tags come apart, only blocks are known to follow one another.
                if len(samples.times) > 1 or not source.cadence.by_exception:
                    placed = self._joined(layout.joiner, *placed[0])
                    self._note_holding(layout.joiner, steady_s, index, layout.columns)
                parts += [Part(times, layout.columns, values) for times, values in placed]
            else:
                self._add_rows(samples, layout, len(samples.times), steady_s)
            if source.fresh_for_s < math.inf:
                self._fresh_until_s |= dict.fromkeys(layout.columns, steady_s + source.fresh_for_s)
            if source.first_heard_s is None:
                self._note_first_samples(source, steady_s)
        if parts and self.merger:
            self.merger.add(index, parts, steady_s)
            self.has_live_data = True

    def receive_run(self, index: int, first: Message, payloads: Iterable[bytes]) -> int:
        """Take live messages of one topic as a block, if they allow it. Return how many."""
        source = self.sources[index]
        if self.merger or source.context or source.first_heard_s is None:
            return 0
        samples = source.decoder.decode_run(first.topic, payloads, self._arrival_s(first))
        if samples is None:
            return 0
        layout, samples = self._prepared(source, samples)
        if self.merger:  # this layout has shown that the tags come apart
            return 0
        if layout.columns:
            self._add_rows(samples, layout, 1, first.steady_s)
        self.messages += len(samples.times)
        return len(samples.times)

    def take(self, now_s: float) -> Batch | None:
        """Return the rows that are ready. Call it now and then even if nothing has arrived."""
        if self._holders and self._taken_messages == self.messages:
            self._release(now_s)
        self._taken_messages = self.messages
        if self.merger is None or self._pending:
            return self._batch(self._take_pending(), self._message_rows)
        rows = self.merger.take(now_s, self.most_rows)
        self._took_most = rows is not None and len(rows[0]) >= self.most_rows
        return self._batch(rows, self.merger.message_rows if rows else 0)

    def take_late(self) -> tuple[Floats, Floats] | None:
        """Return the times and values of what has lately come too late for any row."""
        if not (self._stored or self.merger):
            return None
        parts = [*self._stored, *(self.merger.take_lost() if self.merger else ())]
        if not parts:
            return None
        self._stored.clear()
        times = np.concatenate([part.times for part in parts])
        values, row = np.full((len(times), len(self.channels)), np.nan), 0
        for part in parts:
            values[row : (row := row + len(part.times)), part.columns] = part.values
        return times, values

    def overdue(self, columns: Collection[int], now_s: float) -> dict[str, float]:
        """Those of these columns that are held past their `fresh_for_s`, and by how long, s."""
        if not self._fresh_until_s:
            return {}
        return {
            self.channels[column]: now_s - until_s
            for column in columns
            if (until_s := self._fresh_until_s.get(column, math.inf)) < now_s
        }

    def note_outage(self) -> None:
        """The connection was lost, so a change or a birth may have been missed."""
        for source in self.sources:
            source.decoder.note_outage()
        if self.merger:
            self.merger.end_holds()

    def finish(self) -> Batch | None:
        """Return the rows that still wait for a source."""
        self._release(math.inf)
        return self._batch(self.merger.finish() if self.merger else self._take_pending(), 1)

    def check(self, now_s: float) -> None:
        """Say once which channel is misnamed, and which topics bring nothing."""
        if self._watched_since_s is None:
            self._watched_since_s = now_s
        if now_s - self._watched_since_s > max(_UNHEARD_S, _UNHEARD_PERIODS * self._period_s):
            self._watched_since_s = math.inf
            unheard = [s.topic for s in self.sources if s.first_heard_s is None and not s.context]
            if unheard:
                log.warning("%s: no sample yet on %s. %s", self.stream, unheard[:5], SILENCE_ADVICE)
        if now_s >= self._names_due_s:
            self._names_due_s = math.inf
            if problem := self.misnamed():
                self._expected = ()
                log.error("%s: %s", self.stream, problem)

    def misnamed(self) -> str | None:
        unheard = tuple(s.prefix for s in self.sources if s.first_heard_s is None)
        return self._matcher.misnamed([c for c in self._expected if not c.startswith(unheard)])

    def _arrival_s(self, message: Message) -> float:
        """Epoch time, less any step of our clock while the feed flows: it would look like a gap."""
        if self.merger or self._contexts:  # the other sources' stamps follow the real clock
            return message.epoch_s
        step_s = message.epoch_s - message.steady_s - self._epoch_offset_s
        if abs(step_s) < _LEAST_STEP_S or message.steady_s - self._heard_s > _NEW_CLOCK_AFTER_S:
            self._epoch_offset_s, step_s = message.epoch_s - message.steady_s, 0.0
        self._heard_s = message.steady_s
        return message.epoch_s - step_s

    def _count(self, reason: str, count: int) -> None:
        self.tally.count(reason, count)

    def _note_first_samples(self, source: Source, now_s: float) -> None:
        source.first_heard_s = now_s
        periods = _NAMES_SETTLE_PERIODS if source.cadence.by_exception else 0
        self._names_due_s = now_s + max(_NAMES_SETTLE_S, periods * self._period_s)

    def _learn(self, source: Source, sent: tuple[str, ...]) -> _Layout:
        names = tuple(source.prefix + source.rename.get(name, name) for name in sent)
        # Where rows are merged, one message does not show whether case tells two names apart.
        spell = tidy if self.merger else fold
        places = self._matcher.places(names, None if source.context else spell)
        if places and self.merger is None and source.context is None:
            self._merge_if_apart(source, places.keys())
        if len(source.layouts) >= _MOST_LAYOUTS * 16 / max(len(sent), 16):
            source.layouts.clear()
        joiner = Joiner(source.cadence.period_s or self._period_s)
        naming = self.run_names.column_in(sent) if self.run_names.fields else None
        layout = _Layout(names, [*places.values()], tuple(places), joiner, naming)
        source.layouts[sent] = layout
        return layout

    def _forget_layouts(self) -> None:
        for source in self.sources:
            source.layouts.clear()

    def _merge_if_apart(self, source: Source, columns: Collection[int]) -> None:
        """Messages with none of the first one's channels could never make a whole row."""
        self._first_columns = self._first_columns or frozenset(columns)
        if self._first_columns.isdisjoint(columns):
            source.cadence, source.fresh_for_s = Cadence(by_exception=True), self._held_fresh_for_s
            self.merger = Merger(
                1 / self._period_s,
                len(self.channels),
                [source.cadence],
                self._count,
                self._max_wait_s,
            )

    def _prepared(self, source: Source, samples: Samples) -> tuple[_Layout, Samples]:
        layout = source.layouts.get(samples.channels) or self._learn(source, samples.channels)
        if layout.naming is not None and len(samples.times):
            first_row = self.samples + self.rows_waiting
            self.run_names.note(samples.values[:, layout.naming], first_row, source.decoder)
        values = source.codes.clean(layout.names, samples.values)
        return layout, samples if values is samples.values else replace(samples, values=values)

    def _joined(self, joiner: Joiner, times: Floats, values: Floats) -> list[Rows]:
        placed = joiner.push(times, values)
        if joiner.duplicates:
            self.tally.dropped["duplicate"] += joiner.duplicates
            joiner.duplicates = 0
        return placed

    def _add_rows(self, samples: Samples, layout: _Layout, message_rows: int, now_s: float) -> None:
        values = samples.values
        if layout.names != self.channels:
            values = np.full((len(samples.times), len(self.channels)), np.nan)
            values[:, layout.columns] = samples.values[:, layout.picked]
        self._queue_rows(self._joined(self._joiner, samples.times, values))
        self._note_holding(self._joiner, now_s, 0, ())
        self._message_rows, self.has_live_data = message_rows, True

    def _queue_rows(self, placed: list[Rows]) -> None:
        for rows in placed:
            self._pending.append(rows)
            self.rows_waiting += len(rows[0])

    def _note_holding(
        self, joiner: Joiner, now_s: float, index: int, columns: tuple[int, ...]
    ) -> None:
        if patience_s := joiner.patience_s:
            self._holders[joiner] = now_s + patience_s, index, columns
        elif self._holders:
            self._holders.pop(joiner, None)

    def _release(self, now_s: float) -> None:
        """A message that waits for the next must be judged even if none comes."""
        for joiner, (until_s, index, columns) in list(self._holders.items()):
            if now_s > until_s:
                placed = joiner.release()
                del self._holders[joiner]
                if self.merger and columns:
                    self.merger.add(index, [Part(t, columns, v) for t, v in placed], until_s)
                else:
                    self._queue_rows(placed)

    def _take_pending(self) -> tuple[Floats, Floats] | None:
        if not self._pending:
            return None
        pending, self._pending = self._pending, []
        times, values = (
            pending[0] if len(pending) == 1 else map(np.concatenate, zip(*pending, strict=True))
        )
        # A few rows left over would cost a whole call.
        most = self.most_rows if len(times) > 1.25 * self.most_rows else len(times)
        self.rows_waiting = len(times) - most
        self._took_most = self.rows_waiting > 0
        if not self._took_most:
            return times, values
        self._pending.append((times[most:], values[most:]))
        return times[:most], values[:most]

    def _batch(self, rows: tuple[Floats, Floats] | None, message_rows: int) -> Batch | None:
        if rows is None:
            return None
        times, values = rows
        for context in self._contexts:
            values = context.fill(times, values, self.channels)
        self.samples += len(times)
        return Batch(times, values, message_rows)
