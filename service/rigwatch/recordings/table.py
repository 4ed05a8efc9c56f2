"""Named columns as a file holds them, before any is taken for the time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rigwatch.errors import InputError, suggest
from rigwatch.recordings.names import find_name
from rigwatch.samples import Bools, Floats
from rigwatch.words import word_code

Texts: TypeAlias = NDArray[np.object_]
# Seconds on a run's own clock, since 1970 in UTC, or since 1970 by a clock of unknown zone.
ClockKind: TypeAlias = Literal["run", "utc", "local"]


@dataclass(frozen=True)
class Column:
    name: str
    unit: str
    numbers: Floats  # NaN where a cell holds no number
    texts: Texts | None = None  # "" where a cell holds no text; None if none does
    clock: ClockKind | None = None  # set where the format itself says that this is a time

    @property
    def words(self) -> Bools:
        """Which cells hold text that is no number."""
        if self.texts is None:
            return np.zeros(len(self.numbers), dtype=bool)
        words: Bools = np.isnan(self.numbers) & (self.texts != "")
        return words

    def with_words_coded(self) -> Floats:
        """Return the numbers, with the code of its word for each cell such as Running."""
        numbers, words = self.numbers.copy(), self.words
        if self.texts is not None:
            texts = self.texts[words].tolist()
            codes = {word: word_code(word) for word in set(texts)}
            numbers[words] = [codes[word] for word in texts]
        return numbers

    def labels(self) -> Texts:
        """Return every cell as text, with "" for an empty one."""
        labels = np.full(len(self.numbers), "", dtype=object)
        if self.texts is not None:
            labels[:] = self.texts
        plain = (labels == "") & ~np.isnan(self.numbers)
        values, which = np.unique(self.numbers[plain], return_inverse=True)
        spelt = [repr(value).removesuffix(".0") for value in values.tolist()]
        labels[plain] = np.array(spelt, dtype=object)[which]
        return labels


@dataclass(frozen=True)
class Table:
    """Columns of numbers or text. As `read_table` gives it, `texts` is set on text columns only."""

    name: str  # as the user gave it, for messages
    columns: tuple[Column, ...]
    notes: tuple[str, ...] = ()
    # As its header declares them
    zone: str | None = None
    rate_hz: float | None = None

    @property
    def rows(self) -> int:
        return len(self.columns[0].numbers) if self.columns else 0

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)

    @property
    def numeric(self) -> tuple[Column, ...]:
        return tuple(column for column in self.columns if column.texts is None)

    def find(self, name: str) -> int | None:
        """Return a column's position. Case and spaces count only where they tell two apart."""
        return find_name(name, self.names)

    def index(self, name: str) -> int:
        position = self.find(name)
        if position is None:
            raise InputError(f"{self.name} has no column '{name}'. {suggest(name, self.names)}")
        return position

    def numbers(self, name: str) -> Floats:
        """Return a column of numbers, with NaN for a missing one."""
        column = self.columns[self.index(name)]
        if column.words.any():
            raise InputError(
                f"{self.name}: column '{column.name}' should hold numbers, "
                f"but holds text such as '{column.labels()[column.words][0]}'."
            )
        return column.numbers

    def texts(self, name: str) -> list[str]:
        """Return any column as text, with "" for an empty cell."""
        return list(self.columns[self.index(name)].labels())


def join_columns(parts: Sequence[Column], *, as_text: bool) -> Column:
    """Join one column's blocks."""
    numbers = np.concatenate([part.numbers for part in parts])
    texts = np.concatenate([part.labels() for part in parts]) if as_text else None
    return replace(parts[0], numbers=numbers, texts=texts)
