"""Where a table lies in rows of text: under titles and comments, with names and perhaps units."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, groupby, pairwise
from typing import TypeAlias

from rigwatch.errors import InputError
from rigwatch.recordings import dates
from rigwatch.recordings._levels import joined_levels
from rigwatch.recordings._units import looks_like_unit
from rigwatch.recordings.cells import MISSING_WORDS, is_number, parse_number
from rigwatch.recordings.names import (
    bare_unit,
    is_time_name,
    split_heading,
    split_headings,
    time_unit_of,
)
from rigwatch.recordings.options import ReadOptions
from rigwatch.recordings.survey import UNNAMED

Row: TypeAlias = list[str]

COMMENT_MARKS = ("#", "!", "%", "//")
_SAMPLE_ROWS = 40
_MOST_LEVELS = 4
_LONGEST_PREAMBLE_RUN = 20
_QUANTITY = re.compile(r"[+-]?[\d.,]+(?:[eE][+-]?\d+)? ([^\s\d(\[-]\S{0,11})")
_RULE = re.compile(r"[-=_#*]{3,}")


@dataclass(frozen=True)
class Layout:
    start: int  # the first row of data
    names: tuple[str, ...]
    units: tuple[str, ...]
    header: tuple[tuple[str, ...], ...] = ()  # the rows of names and units, as they stand
    usual_width: int = 0


@lru_cache(maxsize=4096)
def is_value(cell: str) -> bool:
    cell = cell.strip('"')
    return is_number(cell) or dates.is_stamp(cell) or bool(unit_in(cell))


def unit_in(cell: str) -> str:
    """Return the unit in a cell such as `12.5 kW`, or ""."""
    quantity = _QUANTITY.fullmatch(cell[:60].strip())
    return quantity[1] if quantity and looks_like_unit(quantity[1]) else ""


def is_comment(row: Row) -> bool:
    start = row[0].lstrip() if row else ""
    return start.startswith(COMMENT_MARKS) and not re.fullmatch(r"#[A-Z/0]+[!?]|#N/A|#+\d+", start)


def trimmed(row: Sequence[str]) -> Row:
    """Return stripped cells, without the empty ones at the end."""
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def body_sample(rows: Sequence[Row], *, valued: bool = True) -> list[Row]:
    """Return some rows that are most likely data."""
    filled = [row for row in rows if any(row) and not is_comment(row)]
    late = filled[len(filled) // 2 :]
    sample = late[:: max(len(late) // _SAMPLE_ROWS, 1)]
    if not valued:
        return sample
    return (
        [row for row in sample if any(map(is_value, row))]
        or [row for row in filled if any(map(is_value, row))][-_SAMPLE_ROWS:]
        or sample
    )


def find_layout(file: str, rows: Sequence[Row], options: ReadOptions, *, spaced: bool) -> Layout:
    """Find the table in a file's first rows. In a `spaced` one, blanks part the cells."""
    rows = [trimmed(row) for row in rows]
    skipped = options.header_line or 0
    if skipped >= len(rows) > 0:
        raise InputError(f"{file} has no rows below header_line={skipped}. Check that option.")
    body = body_sample(rows[skipped:])
    if not body:
        raise InputError(f"{file} holds no time series: it has no rows of data.")
    width = Counter(sorted(map(len, body), reverse=True)).most_common(1)[0][0]
    valued = [
        position
        for position in range(width)
        if 2 * sum(is_value(row[position]) for row in body if position < len(row)) >= len(body)
    ]
    if spaced and 4 * len(valued) <= width:
        raise InputError(f"{file} holds no time series: it is text, not a table of numbers.")
    if not valued:  # all text, so nothing tells names from data but coming first
        named = skipped - 1 if skipped else next(at for at, row in enumerate(rows) if row)
        return _layout(named + 1, rows[named], [], max(width, len(rows[named])))
    if rows[0][:1] == ["TOA5"] and len(rows) > 4 and not skipped:
        return _layout(4, rows[1], rows[2], width, rows[:4])

    if not skipped and _numbers_its_columns(rows):
        return _layout(1, rows[0], [], width, [])

    headers = _Headers(rows, width, valued, spaced)
    start = headers.first_data_row(skipped)
    if not skipped and (levels := _heading_levels(rows[:start], width)):
        return _layout(start, levels[0], [], width, levels[1])
    above = headers.above(start)
    if skipped:
        above = [headers.cells(skipped - 1), *headers.above(start, skipped)]
    if not above:
        _refuse_misfit(file, rows[:start], width, options)
        return _layout(start, [], [], max(map(len, body)))
    named = 0 if skipped else _pick_names(above)
    names, below = above[named], above[named + 1 :]
    units = next((row for row in below if _is_units(row, names)), [])
    first = rows[start] if start < len(rows) else []
    if len(names) == width - 1 and len(first) > 1:
        if dates.has_date(first[0]) and dates.has_time(first[1]) and not dates.has_date(first[1]):
            names = [names[0], "time of day", *names[1:]]
            units = [*units[:1], "", *units[1:]]
        elif _has_row_names(rows[start : start + 3], names):
            names, units = ["", *names], ["", *units]  # R writes no heading over its row names
        else:
            _refuse_misfit(file, [names], width, options)
    return _layout(start, names, units, width, above[named:])


def _heading_levels(rows: Sequence[Row], width: int) -> tuple[Row, list[Row]] | None:
    """The headings and their rows, if no one row tells the columns apart but several do."""
    index: list[Row] = []  # pandas names the index in a row of its own
    if rows and len(rows[-1]) == 1:
        rows, index = rows[:-1], [rows[-1]]
    levels: list[Row] = []
    for row in reversed(rows[-_MOST_LEVELS:]):
        if len(row) > width or sum(map(bool, row[1:])) < 2 or is_comment(row):
            break
        levels.insert(0, row)
        # A merged cell holds its text in its first column alone.
        cells = [[*one[1:], *[""] * (width - len(one))] for one in levels]
        naming = [one for one in cells if not _mostly_units(one)]
        if any(len(set(one)) == width - 1 and all(one) for one in naming):
            return None
        filled = [
            one if _mostly_units(one) or one is naming[-1] else [*accumulate(one, _or_left)]
            for one in cells
        ]
        if len(naming) > 1 and len({*zip(*filled, strict=True)}) == width - 1:
            corners = [one[0] for one in levels]
            timed = [name for name in corners if is_time_name(split_heading(name)[0])]
            titles = ["" if timed else name for name in corners]
            first = index[0][0] if index else next(iter(timed), "")
            under = (one[0] for one in levels if _mostly_units(one) and time_unit_of("", one[0]))
            first += "".join(f" [{unit}]" for unit in under if first)
            return [first, *joined_levels([*zip(*filled, strict=True)], titles)], levels + index
    return None


def _or_left(left: str, cell: str) -> str:
    return cell or left


def _layout(
    start: int, headings: Row, units: Row, width: int, header: Sequence[Row] = ()
) -> Layout:
    count = max(width, len(headings))
    parts = split_headings(headings + [""] * (count - len(headings)))
    below = [bare_unit(cell) for cell in units] + [""] * count
    return Layout(
        start,
        tuple(name or UNNAMED.format(at + 1) for at, (name, _) in enumerate(parts)),
        tuple(unit or below[at] for at, (_, unit) in enumerate(parts)),
        tuple(map(tuple, header)),
        width,
    )


class _Headers:
    """Tells the rows above the data from the data."""

    def __init__(self, rows: Sequence[Row], width: int, valued: list[int], spaced: bool) -> None:
        self._rows, self._width, self._valued, self._spaced = rows, width, valued, spaced

    def _is_data(self, row: Row) -> bool:
        cells = [row[position] for position in self._valued if position < len(row)]
        if is_comment(row) or not any(cells):
            return False
        words = [not is_value(cell) and cell.casefold() not in MISSING_WORDS for cell in cells]
        if all(cell in ("", "-") for cell in cells) or words[0]:
            return False
        # Under an empty corner stand names, but beside a time may stand a whole row of faults.
        return is_value(cells[0]) or not any(words)

    def first_data_row(self, skipped: int) -> int:
        rows = self._rows
        filled = [at for at in range(skipped, len(rows)) if rows[at] and not is_comment(rows[at])]
        runs: list[list[int]] = []
        for is_data, group in groupby(filled, lambda at: self._is_data(rows[at])):
            if is_data:
                runs.append(
                    [at for at, _ in zip(group, range(_LONGEST_PREAMBLE_RUN), strict=False)]
                )
                if len(runs[-1]) == _LONGEST_PREAMBLE_RUN:
                    break
        # A few numbers above the names are settings, not samples.
        starts = [run[0] for run in runs] or [len(rows)]
        return starts[0] if skipped else max(starts, key=self._heading_merit)

    def _heading_merit(self, start: int) -> tuple[bool, bool]:
        above = self.above(start)
        timed = any(is_time_name(split_heading(cell)[0]) for row in above for cell in row)
        return timed, bool(above) and 2 * len(self._rows[start]) >= self._width

    def cells(self, at: int) -> Row:
        """Return a row as headings: out of its comment, with each unit beside its name."""
        row = list(self._rows[at])
        if is_comment(row):
            row[0] = row[0].lstrip("#!%/ ") if row[0] != "#" or self._spaced else "#"
            if len(row) == 1 or (self._spaced and not row[0]):
                row = " ".join(row).split()
        if self._spaced and len(row) > self._width:
            row = re.findall(r"[(\[][^)\]]*[)\]]|\S+(?: [(\[][^)\]]*[)\]])?", " ".join(row))
        return row

    def above(self, start: int, earliest: int = 0) -> list[Row]:
        """Return the rows above the data that have about a cell for each column."""
        found: list[Row] = []
        for at in range(start - 1, max(earliest, start - 200) - 1, -1):
            row, comment = self.cells(at), is_comment(self._rows[at])
            if self._is_data(self._rows[at]):
                break
            if self._spaced or comment:
                fits = len(row) == self._width or (not comment and len(row) == self._width - 1)
                fits = fits or (not self._spaced and len(self._rows[at]) > self._width)
            else:
                fits = len(row) >= self._width - 1 and 2 * sum(map(bool, row)) >= self._width
                fits = fits or (not found and len(row) > 1 and _mostly_units(row))
            if fits and any(row) and not all(_RULE.fullmatch(cell) for cell in row):
                found.insert(0, row)
            elif found and not all(map(_mostly_units, found)) and self._rows[at] and not comment:
                break
        return found if not all(map(_bracketed, found)) else found[:1]


def _pick_names(above: list[Row]) -> int:
    """Return which of the rows above the data names the columns."""
    widest = max(map(len, above))

    def merit(at: int) -> tuple[bool, ...]:
        row = above[at]
        filled = [cell for cell in row if cell]
        return (
            not _bracketed(row),
            len(row) > widest / 2,
            not any(map(dates.is_stamp, row)),
            any(is_time_name(split_heading(cell)[0]) for cell in row),
            not (at > 0 and _mostly_units(row)),
            len(set(filled)) == len(filled),
        )

    return max(reversed(range(len(above))), key=merit)


def _bracketed(row: Row) -> bool:
    return all(cell[0] + cell[-1] in ("()", "[]") for cell in row if cell)


def _mostly_units(row: Row) -> bool:
    filled = [cell for cell in row if cell]
    return 2 * sum(map(looks_like_unit, filled)) > len(filled)


def _is_units(row: Row, names: Row) -> bool:
    under_time = (cell for name, cell in zip(names, row, strict=False) if is_time_name(name))
    return _mostly_units(row) or any(not cell or time_unit_of("", cell) for cell in under_time)


def _numbers_its_columns(rows: Sequence[Row]) -> bool:
    """Whether the first row is the `0,1,2` that pandas writes over columns without names."""
    headings = rows[0][1:] if rows[0][:1] == [""] else rows[0]
    counts = len(headings) > 1 and headings == [str(at) for at in range(len(headings))]
    return counts and len(rows) > 1 and all("." in cell for cell in rows[1][-len(headings) :])


def _has_row_names(rows: Sequence[Row], names: Row) -> bool:
    if [row[0] for row in rows if len(row) > 1] != ["1", "2", "3"][: len(rows)]:
        return False
    if not names or not is_time_name(split_heading(names[0])[0]):
        return True
    # 1, 2, 3 could be the time itself, unless the next column rises as a time does.
    cells = [row[1] for row in rows]
    numbers = [number for cell in cells if (number := parse_number(cell, ".")) is not None]
    if len(numbers) == len(cells):
        return all(above < below for above, below in pairwise(numbers))
    return all(above < below for above, below in pairwise(cells))


def _refuse_misfit(file: str, above: Sequence[Row], width: int, options: ReadOptions) -> None:
    """Refuse names that are plainly a header, but cannot be matched to the columns."""
    for row in [row for row in above if row and not is_comment(row)][-2:]:
        timed = any(is_time_name(split_heading(cell)[0]) for cell in row[:2])
        if timed and len(row) > 1 and not any(map(is_value, row)) and options.names is None:
            raise InputError(
                f"{file}: the header has {len(row)} names, but the rows have {width} cells. If "
                "commas mark both columns and decimals, save it with semicolons between the "
                "columns. Otherwise name every column with --read names=a,b,c."
            )
