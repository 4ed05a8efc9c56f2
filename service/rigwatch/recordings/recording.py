"""A recording in memory, whatever file it came from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rigwatch.dsp.rate import measured_rate_hz
from rigwatch.errors import InputError, suggest
from rigwatch.recordings.names import find_name
from rigwatch.samples import Bools, Floats, Samples
from rigwatch.words import word_code


@dataclass(frozen=True)
class Recording:
    """Numeric channels against time. NaN marks a missing value."""

    name: str  # as the user gave it, for messages
    times: Floats  # [rows], s: epoch time (UTC) if the file has dates, else its own clock
    channels: tuple[str, ...]
    units: tuple[str, ...]  # "" where the file gives none
    values: Floats  # [rows, channels]
    notes: tuple[str, ...] = ()  # what the reader decided or dropped, for the user to see
    # Columns of words, for gates: each [rows], as `rigwatch.words` codes them
    states: Mapping[str, Floats] = field(default_factory=dict)
    words: tuple[str, ...] = ()  # all that those hold

    @property
    def rate_hz(self) -> float | None:
        """The sample rate, unmoved by gaps and jitter. None without two different times."""
        return measured_rate_hz(self.times)

    @property
    def samples(self) -> Samples:
        return Samples(self.times, self.channels, self.values)

    def find(self, channel: str) -> int | None:
        """Return a channel's column. Case and spaces count only where they tell two apart."""
        return find_name(channel, self.channels)

    def index(self, channel: str) -> int:
        column = self.find(channel)
        if column is None and find_name(channel, [*self.states]) is not None:
            raise InputError(
                f"In {self.name}, '{channel}' holds words. It can be used in a gate, such as "
                f"'{channel} = {self.words_of(channel)[0]}', but not by a detector or a limit."
            )
        if column is None:
            raise InputError(
                f"{self.name} has no channel '{channel}'. {suggest(channel, self.channels)}"
            )
        return column

    def column(self, channel: str) -> Floats:
        return self.values[:, self.index(channel)]

    def state(self, name: str) -> Floats | None:
        found = find_name(name, names := [*self.states])
        return None if found is None else self.states[names[found]]

    def words_of(self, name: str) -> list[str]:
        codes = set(np.unique(self.state(name)).tolist())  # type: ignore[arg-type]
        return [word for word in self.words if word_code(word) in codes] or [""]

    def select(self, channels: Sequence[str]) -> "Recording":
        """Return these channels, in this order and under these names."""
        columns = [self.index(channel) for channel in channels]
        return replace(
            self,
            channels=tuple(channels),
            units=tuple(self.units[column] for column in columns),
            values=self.values[:, columns],
        )

    def rows(self, kept: Bools | slice) -> "Recording":
        states = {name: codes[kept] for name, codes in self.states.items()}
        return replace(self, times=self.times[kept], values=self.values[kept], states=states)

    def between(self, from_s: float | None, until_s: float | None) -> "Recording":
        """Return the rows from `from_s` up to, but not including, `until_s`."""
        first_s = -np.inf if from_s is None else from_s
        last_s = np.inf if until_s is None else until_s
        return self.rows((self.times >= first_s) & (self.times < last_s))

    def with_channel(self, channel: str, unit: str, values: Floats) -> "Recording":
        return replace(
            self,
            channels=(*self.channels, channel),
            units=(*self.units, unit),
            values=np.column_stack([self.values, values]),
        )
