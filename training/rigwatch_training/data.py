"""Healthy recordings as a model will see them: on the time grid, gated, with context joined."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from pathlib import Path

import numpy as np

from rigwatch.backtest.inputs import (
    ContextFile,
    grid_note,
    input_columns,
    nothing_selected,
    rate_of,
    rows_between,
)
from rigwatch.detect.gate import Gate
from rigwatch.detect.manifest import Channel, ChannelKind, DataFile
from rigwatch.dsp.running import LastValid, Streak
from rigwatch.errors import InputError
from rigwatch.pipeline.align import Segment
from rigwatch.pipeline.decimate import decimation_factor, same_rate
from rigwatch.pipeline.grid import Grid
from rigwatch.recordings import ReadOptions, Recording, read_pieces
from rigwatch.recordings._units import in_common_units
from rigwatch.recordings.fleet import expanded
from rigwatch.recordings.names import fold
from rigwatch.recordings.periods import Periods
from rigwatch.samples import Floats
from rigwatch_training.channel_kinds import classified
from rigwatch_training.cleaning import Cleaner

# Columns that say what happened rather than measure it; read only when asked for by name.
LABEL_NAMES = frozenset({"fault", "anomaly", "changepoint", "label"})
_STRETCH_ROWS, _STRETCH_EVERY, _QUIET_SHARE = 32, 4, 0.05
_FILES_TO_CLASSIFY, _ROWS_TO_CLASSIFY = 8, 200_000


def is_label(name: str) -> bool:
    return name.rpartition("/")[2].casefold() in LABEL_NAMES


@dataclass(frozen=True)
class Sources:
    """Where healthy data comes from. Each item is a file, or a recording already in memory."""

    items: Sequence[Path | Recording]
    read: ReadOptions = field(default_factory=ReadOptions)
    from_s: float | None = None
    until_s: float | None = None
    context: Sequence[ContextFile] = ()
    gate: str | None = None
    rate_hz: float | None = None  # the model's; default: the files'
    exclude: Periods | None = None
    as_is: bool = False  # keep impossible values and frozen stretches
    kinds: Mapping[str, ChannelKind] = field(default_factory=dict)  # where the user has said
    # By folded name: those that the files are converted to. The first file to state one adds it.
    units: dict[str, str] = field(default_factory=dict)
    # The readers', and on what was left out, once each
    notes: dict[str, None] = field(default_factory=dict, init=False)

    @cached_property
    def first(self) -> Recording:
        """The first piece of the first file."""
        return next(self.pieces_of(self.items[0]))

    def with_kind(self, channel: Channel) -> Channel:
        """As the user said, or else as the start of some of the files shows."""
        told = {fold(name): kind for name, kind in self.kinds.items()}
        name = channel.name

        def more() -> list[Floats]:
            return [r.column(name) for r in self._file_starts if r.find(name) is not None]

        kind = told.get(fold(name)) or told.get(fold(name.rpartition("/")[2]))
        return classified(channel, self.first.column(name)[:_ROWS_TO_CLASSIFY], more, kind)

    @cached_property
    def _file_starts(self) -> list[Recording]:
        others = self.items[1 :: 1 + len(self.items) // _FILES_TO_CLASSIFY]
        starts = chain([self.first], (next(self.pieces_of(item)) for item in others))
        return [start.rows(np.arange(len(start.times)) < _ROWS_TO_CLASSIFY) for start in starts]

    def expanded(self, names: Sequence[str]) -> list[str]:
        """In a fleet, a plain name stands for that channel of every asset."""
        joined = [name for file in self.context for name in file.recording.channels]
        return expanded(self.first, names, joined)

    def exclusion_note(self) -> str | None:
        if self.exclude is None:
            return None
        if count := sum(rows for item in self.items for _, rows in self._pieces_of(item)):
            said = f"Left out of training, as {self.exclude.name} asks: {count:,} rows."
            return " ".join((said, *self.exclude.notes))
        return (
            f"No period of {self.exclude.name} lies in the training data, so nothing was left out. "
            "Check its times, their zone, and any names of files and assets in it."
        )

    def pieces_of(self, item: Path | Recording) -> Iterator[Recording]:
        return (piece for piece, _ in self._pieces_of(item))

    def _pieces_of(self, item: Path | Recording) -> Iterator[tuple[Recording, int]]:
        """Each with the number of its rows that `exclude` has blanked."""
        first_s, last_s, kept_rows, excluded_rows = np.inf, -np.inf, 0, 0
        for piece in [item] if isinstance(item, Recording) else read_pieces(item, self.read):
            piece = in_common_units(piece, self.units)
            first_s = piece.times.min(initial=first_s)
            last_s = piece.times.max(initial=last_s)
            kept = rows_between(piece, self.from_s, self.until_s, first_s)
            kept_rows += len(kept.times)
            self.notes.update(dict.fromkeys(piece.notes))
            if self.exclude:
                kept, hit = self.exclude.blanked(kept, first_s)
                excluded_rows = int(hit.sum())
            if len(kept.times):
                yield kept, excluded_rows
        if not kept_rows:
            raise nothing_selected(piece.name, first_s, last_s)

    def fingerprints(self) -> tuple[DataFile, ...]:
        return tuple(
            DataFile(
                name=item.name, sha256=sha256_of(item), from_s=self.from_s, until_s=self.until_s
            )
            for item in self.items
        )


def sha256_of(item: Path | Recording) -> str:
    if isinstance(item, Recording):
        return hashlib.sha256(item.values.tobytes()).hexdigest()
    with item.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass(frozen=True)
class Run:
    """An unbroken stretch of the time grid, with NaN where a value is missing or gated off."""

    name: str
    times: Floats
    values: Floats

    @property
    def complete_rows(self) -> Floats:
        return self.values[~np.isnan(self.values).any(axis=1)]

    def rows(self, start: int, stop: int) -> "Run":
        return Run(self.name, self.times[start:stop], self.values[start:stop])


class TrainingData:
    """Some channels of the sources. Read it whole with `runs`, or in pieces with `segments`."""

    def __init__(
        self,
        sources: Sources,
        channels: Sequence[str | Channel] | None = None,
        allow_empty: bool = False,
    ) -> None:
        self._allow_empty = allow_empty
        self.sources = sources
        self.first = sources.first
        self._gate = Gate.parse(sources.gate) if sources.gate else None
        if channels is None:
            gate_name = self._gate.channel.casefold() if self._gate else None
            channels = [name for name in self.first.channels if not is_label(name)]
            channels = [n for n in channels if n.casefold() != gate_name]
        self._inputs = [
            self._resolve(channel)
            for given in channels
            for channel in ([given] if isinstance(given, Channel) else sources.expanded([given]))
        ]
        self.names = tuple(channel.name for channel in self._inputs)
        if not self.names:
            raise InputError(f"{self.first.name} has no channel to train on.")
        for name in self.names:
            if self.names.count(name) > 1:
                raise InputError(f"The channel '{name}' is named twice. Name it once.")
        self._file_rate_hz = rate_of(self.first)
        factor = decimation_factor(self._file_rate_hz, sources.rate_hz or self._file_rate_hz)
        if factor is None:
            nearest = max(1, round(self._file_rate_hz / (sources.rate_hz or 1.0)))
            raise InputError(
                f"{self.first.name} is sampled at {self._file_rate_hz:g} Hz, which is not "
                f"{sources.rate_hz:g} Hz or a whole multiple of it. Use files at such a rate, or "
                f"train with --rate {self._file_rate_hz / nearest:.5g}."
            )
        self.decimation = factor
        self.rate_hz = self._file_rate_hz / factor
        self._summary: _Summary | None = None

    def _resolve(self, channel: str | Channel) -> Channel:
        if isinstance(channel, Channel):
            return channel
        owners = [self.first, *(file.recording for file in self.sources.context)]
        owner = next((r for r in owners if r.find(channel) is not None), self.first)
        column = owner.index(channel)
        found = Channel(name=owner.channels[column], unit=owner.units[column])
        if owner is self.first:
            return self.sources.with_kind(found)
        return found.model_copy(update={"role": "context"})

    @property
    def inputs(self) -> Sequence[Channel]:
        return self._inputs

    def segments(self) -> Iterator[tuple[str, Segment]]:
        """Yield each file's name with each short segment of it, in bounded memory."""
        summary = _Summary(len(self.names))
        inputs = list(self._inputs)
        if self._gate:
            kind: ChannelKind = "state" if self._gate.has_words else "plain"
            inputs.append(Channel(name=self._gate.channel, kind=kind))
        signals = [column for column, c in enumerate(self._inputs) if c.role != "context"]
        cleaner = Cleaner([self.names[column] for column in signals], self._file_rate_hz)
        for item in self.sources.items:
            grid = Grid(self.rate_hz, len(inputs), self.decimation, inputs)
            row_count = 0
            for piece in self.sources.pieces_of(item):
                if not grid.aligner.runs:
                    self._check_rate(piece)
                row_count += len(piece.times)
                values = input_columns(piece, inputs, self.sources.context)
                if not self.sources.as_is:
                    values[:, signals] = cleaner.cleaned(piece.times, values[:, signals])
                for segment in grid.push(piece.times, values):
                    if self._gate:
                        idle = self._gate.is_closed(segment.readings[:, -1:])
                        segment.values = np.where(idle, np.nan, segment.values[:, :-1])
                        segment.unfiltered = None
                    summary.add(segment.values)
                    yield piece.name, segment
            if note := grid_note(item.name, grid.aligner, row_count):
                self.sources.notes[note] = None
        self.sources.notes.update(dict.fromkeys(cleaner.notes()))
        for channel, low in zip(self._inputs, summary.low, strict=True):
            if np.isnan(low) and channel.role != "context" and not self._allow_empty:
                cause = f" while the gate '{self.sources.gate}' is open" if self._gate else ""
                if self.sources.exclude:
                    cause += f" outside the periods of {self.sources.exclude.name}"
                raise InputError(
                    f"The channel '{channel.name}' has no value{cause}. "
                    "Choose other --channels, or other files."
                )
        self._summary = summary

    @cached_property
    def runs(self) -> list[Run]:
        groups: list[tuple[str, list[Segment]]] = []
        for name, segment in self.segments():
            if segment.new_run or segment.skipped:
                groups.append((name, []))
            groups[-1][1].append(segment)
        return [
            Run(
                name,
                np.concatenate([s.times for s in parts]),
                np.concatenate([s.values for s in parts]),
            )
            for name, parts in groups
        ]

    def describe(self) -> tuple[Channel, ...]:
        """The channels with their healthy ranges. Free once the data has been read through."""
        if self._summary is None:
            for _ in self.segments():
                pass
        assert self._summary is not None
        return tuple(self._summary.describe(c, column) for column, c in enumerate(self._inputs))

    def _check_rate(self, recording: Recording) -> None:
        rate_hz = recording.rate_hz
        if rate_hz is not None and not same_rate(rate_hz, self._file_rate_hz):
            raise InputError(
                f"{recording.name} is sampled at {rate_hz:g} Hz but {self.first.name} at "
                f"{self._file_rate_hz:g} Hz. Use files of one rate."
            )


class _Summary:
    def __init__(self, width: int) -> None:
        self.low, self.high = np.full((2, width), np.nan)
        self._longest_repeat = np.zeros(width, dtype=np.intp)
        self._last_valid = LastValid(width)
        self._repeats = Streak(width)
        self._steps: list[Floats] = []  # the mean change in some short stretches

    def add(self, values: Floats) -> None:
        self.low = np.fmin(self.low, np.fmin.reduce(values))
        self.high = np.fmax(self.high, np.fmax.reduce(values))
        repeated = values == self._last_valid.previous(values)
        missing = np.isnan(values)
        repeats = self._repeats.count(repeated, missing if missing.any() else None)
        self._longest_repeat = np.maximum(self._longest_repeat, repeats.max(axis=0))
        if count := len(values) // _STRETCH_ROWS:
            stretches = values[: count * _STRETCH_ROWS].reshape(count, _STRETCH_ROWS, -1)
            self._steps.append(np.abs(np.diff(stretches[::_STRETCH_EVERY], axis=1)).mean(axis=1))

    def describe(self, channel: Channel, column: int) -> Channel:
        low, high = float(self.low[column]), float(self.high[column])
        if np.isnan(low):
            return channel
        may_stand = low == high or channel.kind in ("quantised", "setpoint", "state")
        longest = 0 if may_stand else int(self._longest_repeat[column]) + 1
        steps = np.concatenate([np.empty(0), *(part[:, column] for part in self._steps)])
        steps = steps[steps > 0]
        quietest = float(f"{np.quantile(steps, _QUIET_SHARE):.4g}") if len(steps) else None
        return channel.model_copy(
            update={
                "low": low,
                "high": high,
                "longest_flat_samples": longest,
                "quietest_step": quietest,
            }
        )
