"""Matches a recording to what a model reads: its channels, its rate and its context."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from rigwatch.detect.manifest import Channel
from rigwatch.errors import InputError
from rigwatch.pipeline.align import Aligner
from rigwatch.pipeline.context import DEFAULT_MAX_AGE_S, Context
from rigwatch.pipeline.decimate import decimation_factor, same_rate
from rigwatch.recordings import ReadOptions, Recording, read_recording
from rigwatch.recordings._units import in_units
from rigwatch.recordings.names import fold
from rigwatch.samples import EARLIEST_EPOCH_S, Floats
from rigwatch.timetext import time_text

_TRACE = 0.005


@dataclass(frozen=True)
class ContextFile:
    """A slower file whose past values are joined to a stream or recording."""

    path: Path
    read: ReadOptions = field(default_factory=ReadOptions)
    max_age_s: float = DEFAULT_MAX_AGE_S

    @cached_property
    def recording(self) -> Recording:
        return read_recording(self.path, self.read)

    def context(self, channels: Sequence[str], inputs: Sequence[Channel] = ()) -> Context:
        """Return those of `channels` that the file has, ready to join, in the units of `inputs`."""
        found = self.recording.select([c for c in channels if self.recording.find(c) is not None])
        found = in_units_of(found, inputs)
        context = Context(found.channels, self.max_age_s)
        context.add(found.samples)
        return context


def input_columns(
    recording: Recording, inputs: Sequence[Channel], context_files: Sequence[ContextFile] = ()
) -> Floats:
    """Return the recording's values in the order of `inputs`, with its context joined."""
    names, recording = [channel.name for channel in inputs], in_units_of(recording, inputs)
    values = np.full((len(recording.times), len(inputs)), np.nan)
    for column, channel in enumerate(inputs):
        joined = any(file.recording.find(channel.name) is not None for file in context_files)
        if channel.kind == "state" and (codes := recording.state(channel.name)) is not None:
            values[:, column] = codes
        elif recording.find(channel.name) is not None or (channel.role == "signal" and not joined):
            values[:, column] = recording.column(channel.name)
    if all(recording.find(name) is None for name in names):
        recording.index(names[0])
    for file in context_files:
        values = file.context(names, inputs).fill(recording.times, values, names)
    return values


def in_units_of(recording: Recording, inputs: Sequence[Channel]) -> Recording:
    """In the units that the model was trained on, wherever the factor is certain."""
    return in_units(recording, _units_of(inputs))[0]


def unit_notes(recording: Recording, inputs: Sequence[Channel]) -> list[str]:
    """Warn of channels that cannot be converted to the unit that the model was trained on."""
    wanted = _units_of(inputs)
    return [
        f"{recording.name} has {name} in {recording.units[recording.index(name)]}, but the model "
        f"was trained in {wanted[fold(name)]}. rigwatch knows no factor between the two, so the "
        "values are not converted."
        for name in in_units(recording, wanted)[1]
    ]


def _units_of(inputs: Sequence[Channel]) -> dict[str, str]:
    return {fold(channel.name): channel.unit for channel in inputs}


def grid_note(name: str, aligner: Aligner, row_count: int) -> str | None:
    """Say so if more than a trace of a file's rows did not fit the time grid."""
    dropped = +aligner.dropped
    if dropped.total() <= _TRACE * row_count:
        return None
    reasons = ", ".join(f"{count:,} {why.replace('_', ' ')}" for why, count in dropped.items())
    return (
        f"{name}: {dropped.total() / row_count:.1%} of the rows have unevenly spaced timestamps, "
        f"and are not scored ({reasons}). If the rows are evenly spaced, add --read "
        "time_column=none --read rate_hz=HZ; if they are of several assets, --read "
        "asset_column=NAME."
    )


def nothing_selected(name: str, first_s: float, last_s: float) -> InputError:
    return InputError(
        f"No row of {name} lies between --from and --until: its times run from "
        f"{time_text(first_s)} to {time_text(last_s)}."
    )


def on_clock(time_s: float, first_s: float) -> float:
    """Put a user's time on a file's clock. In a dated file, plain seconds count from its start."""
    return first_s + time_s if time_s < EARLIEST_EPOCH_S < first_s else time_s


def rows_between(
    recording: Recording, from_s: float | None, until_s: float | None, first_s: float
) -> Recording:
    """`first_s` is the start of the file, of which `recording` may be a later piece."""
    return recording.between(
        *(None if t is None else on_clock(t, first_s) for t in (from_s, until_s))
    )


def selected(recording: Recording, from_s: float | None, until_s: float | None) -> Recording:
    kept = rows_between(recording, from_s, until_s, recording.times[0])
    if not len(kept.times):
        raise nothing_selected(recording.name, recording.times.min(), recording.times.max())
    return kept


def rate_of(recording: Recording) -> float:
    rate_hz = recording.rate_hz
    if rate_hz is None:
        raise InputError(
            f"{recording.name} has fewer than two different times, so it has no sample rate. "
            "Check its time column with 'rigwatch inspect'."
        )
    return rate_hz


def check_rate(recording: Recording, expected_hz: float) -> None:
    rate_hz = rate_of(recording)
    if same_rate(rate_hz, expected_hz):
        return
    fix = "Train on data at this rate, or check the time unit with 'rigwatch inspect'."
    if decimation_factor(rate_hz, expected_hz):
        fix = f"To filter it down, pass --input-rate {rate_hz:g} (rate_hz in a config)."
    raise InputError(
        f"{recording.name} is sampled at {rate_hz:g} Hz, but the model expects "
        f"{expected_hz:g} Hz. {fix}"
    )
