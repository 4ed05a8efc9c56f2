"""What each column holds, judged over the whole file: numbers, text, sentinels or a row index."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from rigwatch.recordings.cells import parse_number
from rigwatch.recordings.dates import is_stamp
from rigwatch.recordings.missing import (
    LEAST_OVERLOAD,
    SENTINELS,
    is_overload,
    stands_apart,
    with_single_precision,
)
from rigwatch.recordings.names import counted, listed
from rigwatch.recordings.options import ReadOptions
from rigwatch.recordings.table import Column, Table
from rigwatch.samples import EARLIEST_EPOCH_S, Floats

UNNAMED = "column_{}"  # by position, from 1

# A sensor at the end of its range reads like these, and hiding that could hide a fault.
_SUSPECTS = (999.0, 999.9, 9999.0, 9999.9, 99999.0, 999999.0, -7999.0, -6999.0, -32768.0)
_MOST_KINDS_OF_WORD, MOST_STATES = 5, 64


@dataclass
class _Tally:
    """One column's cells so far."""

    name: str
    numbers: int = 0
    words: int = 0
    infinite: int = 0
    overloads: int = 0
    low: float = math.inf  # of the numbers that could not be sentinels
    high: float = -math.inf
    whole: bool = True
    kinds_of_word: dict[str, None] = field(default_factory=dict)
    watched: Counter[float] = field(default_factory=Counter)

    def add(self, column: Column, watched: tuple[float, ...], has_overloads: bool) -> None:
        finite = column.numbers[np.isfinite(column.numbers)]
        self.numbers += len(finite)
        if has_overloads and np.abs(finite).max(initial=0) > LEAST_OVERLOAD:
            self.overloads += int((overloaded := is_overload(finite)).sum())
            finite = finite[~overloaded]
        self.infinite += int(np.isinf(column.numbers).sum())
        self.whole = self.whole and bool((finite == np.round(finite)).all())
        if column.texts is not None:
            words = column.texts[column.words]
            self.words += len(words)
            if len(self.kinds_of_word) <= MOST_STATES:
                self.kinds_of_word |= dict.fromkeys(words)
        if len(finite) and any(finite.min() <= value <= finite.max() for value in watched):
            hits = np.isin(finite, watched)
            self.watched.update(finite[hits].tolist())
            finite = finite[~hits]
        if len(finite):
            self.low = min(self.low, float(finite.min()))
            self.high = max(self.high, float(finite.max()))

    @property
    def is_text(self) -> bool:
        """A sensor may say 'Bad' for most of a file, but it has few such words."""
        few_kinds = self.numbers > 0 and len(self.kinds_of_word) <= _MOST_KINDS_OF_WORD
        return self.words > self.numbers and not few_kinds

    def stands_apart(self, value: float) -> bool:
        return stands_apart(value, self.low, self.high)


class Survey:
    """Takes every block of a file, then says which columns are channels and cleans them."""

    def __init__(self, first: Table, options: ReadOptions) -> None:
        self._tallies = [_Tally(name) for name in first.names]
        self._guessing = options.missing is None
        self._has_overloads = options.missing not in ((), ("none",))
        given = [parse_number(text) for text in options.missing or ()]
        codes = tuple(v for v in given if v is not None and not math.isnan(v))
        self._given = with_single_precision(codes)

    def add(self, block: Table) -> None:
        watched = SENTINELS + _SUSPECTS if self._guessing else self._given
        for tally, column in zip(self._tallies, block.columns, strict=True):
            tally.add(column, watched, self._has_overloads)

    def is_text(self, position: int) -> bool:
        return self._tallies[position].is_text

    def states(self, position: int) -> list[str]:
        """The words of a column that holds a few again and again; else none."""
        tally = self._tallies[position]
        kinds = list(tally.kinds_of_word)
        recur = len(kinds) <= min(MOST_STATES, max(tally.words // 2, 1))
        return kinds if tally.is_text and recur and not any(map(is_stamp, kinds)) else []

    def is_filler(self, position: int) -> bool:
        """Whether a column is empty and unnamed."""
        tally = self._tallies[position]
        return tally.name == UNNAMED.format(position + 1) and not tally.numbers + tally.words

    def is_row_index(self, position: int) -> bool:
        """Whether a column is the row number that pandas or R write under no heading."""
        tally = self._tallies[position]
        has_header = any(t.name != UNNAMED.format(at + 1) for at, t in enumerate(self._tallies))
        unnamed = has_header and tally.name == UNNAMED.format(position + 1)
        if not (unnamed or tally.name.startswith("Unnamed: 0")) or tally.is_text or not tally.whole:
            return False
        counts_all = tally.high - tally.low + 1 == tally.numbers and tally.low in (0, 1)
        return counts_all or (position == 0 and tally.high < EARLIEST_EPOCH_S)

    def clean(self, position: int, numbers: Floats) -> Floats:
        """Return a column's numbers with NaN for sentinels and infinities."""
        if self._tallies[position].overloads:
            numbers = np.where(is_overload(numbers), np.nan, numbers)
        sentinels = self._sentinels(self._tallies[position])
        if not sentinels and not self._tallies[position].infinite:
            return numbers
        return np.where(np.isin(numbers, sentinels) | np.isinf(numbers), np.nan, numbers)

    def _sentinels(self, tally: _Tally) -> list[float]:
        if not self._guessing:
            return list(tally.watched)
        return [v for v in tally.watched if v in SENTINELS and tally.stands_apart(v)]

    def notes(self, positions: list[int], *, with_words: bool = True) -> list[str]:
        """Say what was, or perhaps should be, taken as missing in these columns."""
        tallies = [self._tallies[position] for position in positions]
        notes = []
        if wordy := [tally for tally in tallies if tally.words and with_words]:
            notes.append(
                f"Text such as '{next(iter(wordy[0].kinds_of_word))[:40]}' was taken as missing: "
                f"{_cells(sum(tally.words for tally in wordy), wordy)}."
            )
        if infinite := [tally for tally in tallies if tally.infinite]:
            count = sum(tally.infinite for tally in infinite)
            notes.append(f"Infinity was taken as missing: {_cells(count, infinite)}.")
        if overloaded := [tally for tally in tallies if tally.overloads]:
            count = sum(tally.overloads for tally in overloaded)
            notes.append(
                f"Overload codes such as 9.9E37 were taken as missing: {_cells(count, overloaded)}."
            )
        for value in sorted({value for tally in tallies for value in tally.watched}):
            holders = [tally for tally in tallies if value in tally.watched]
            taken = [tally for tally in holders if value in self._sentinels(tally)]
            odd = taken or [tally for tally in holders if tally.stands_apart(value)]
            cells = _cells(sum(tally.watched[value] for tally in odd), odd)
            if taken:
                undo = " To keep it, add --read missing=none." if self._guessing else ""
                notes.append(f"{value:.10g} was taken as missing: {cells}.{undo}")
            elif odd:
                notes.append(
                    f"{value:.10g} lies far from the other values: {cells}. "
                    f"If it means missing, add --read missing={value:.10g}."
                )
        return notes


def _cells(count: int, tallies: list[_Tally]) -> str:
    return f"{counted(count, 'cell')} of {listed([tally.name for tally in tallies])}"
