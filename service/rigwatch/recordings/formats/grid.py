"""Rows of text cells to blocks of columns. Shared by delimited text, LVM and workbooks."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from rigwatch.errors import InputError
from rigwatch.recordings import dates
from rigwatch.recordings._units import power_between
from rigwatch.recordings.assets import is_label_name
from rigwatch.recordings.cells import MISSING_WORDS, could_be_grouped, decimal_mark, parse_cells
from rigwatch.recordings.formats.arrays import block_rows
from rigwatch.recordings.formats.layout import (
    COMMENT_MARKS,
    Layout,
    Row,
    is_comment,
    is_value,
    trimmed,
    unit_in,
)
from rigwatch.recordings.names import counted, fold
from rigwatch.recordings.options import ReadOptions
from rigwatch.recordings.table import Column, Table, Texts

_BATCH_ROWS = 256  # few enough to be gone before the garbage collector looks at them
_QUOTED = re.compile(r"""\s*=?("+|')(.*?)\1\s*""", re.DOTALL)
_CELLS_SAMPLED = 200


class Grid:
    """Reads the rows under one header. It remembers what early blocks settled."""

    def __init__(self, file: str, layout: Layout, options: ReadOptions, delimiter: str) -> None:
        self._file, self._layout, self._options = file, layout, options
        self._delimiter = delimiter
        self._decimals: list[str | None] = [options.decimal] * len(layout.names)
        self._header_cells = {cell for row in layout.header for cell in row[:2] if cell}
        self._cell_units: list[str] | None = None
        asset_column = fold(options.asset_column or "")
        self._labels = {n for n in layout.names if is_label_name(n) or fold(n) == asset_column}
        self.keeps_labels = bool(self._labels)
        self.rows_read = 0
        self._short = 0
        self._misfits = 0
        self._first_misfit = ""

    def blocks(self, rows: Iterable[Row], notes: list[str]) -> Iterator[Table]:
        remaining, width = iter(rows), len(self._layout.names)
        most_rows = block_rows(4 * width)  # a cell takes far more memory as text
        ended = False
        while not ended:
            cells: list[list[str]] = [[] for _ in range(width)]
            while len(cells[0]) < most_rows and not ended:
                batch = list(islice(remaining, min(_BATCH_ROWS, most_rows)))
                ended = not batch
                for column, more in zip(cells, self._transposed(batch), strict=False):
                    column += more
            if cells[0]:
                self.rows_read += len(cells[0])
                _unquote(cells)
                self._strip_units(cells)
                self._settle_decimals(cells)
                yield Table(self._file, tuple(map(self._column, range(width), cells)))
        if self._misfits > 2 * self.rows_read + 2:
            raise InputError(
                f"{self._file} holds no time series that can be read: most lines do not fit its "
                f"{width} columns, such as '{self._first_misfit[:60]}'. If it is a table, add "
                "--read header_line=N or --read delimiter=MARK."
            )
        if self._short:
            notes.append(
                f"{counted(self._short, 'row')} ended early; the rest was taken as missing."
            )
        if self._misfits:
            notes.append(
                f"Left out {counted(self._misfits, 'line')} that did not fit the {width} columns, "
                f"such as '{self._first_misfit[:60]}'."
            )

    def _transposed(self, batch: list[Row]) -> list[tuple[str, ...]]:
        """Return the columns of those rows that are data. Plain rows are never looked at singly."""
        width, lengths = len(self._layout.names), set(map(len, batch))
        if len(lengths) == 1 and min(lengths) >= self._layout.usual_width and all(map(any, batch)):
            columns = list(zip(*batch, strict=True))
            starts = "\n" + "\n".join(columns[0])
            if (
                not any(map(any, columns[width:]))
                and not any(f"\n{mark}" in starts for mark in COMMENT_MARKS)
                and all(self._header_cells.isdisjoint(map(str.strip, c)) for c in columns[:2])
            ):
                return columns + [("",) * len(batch)] * (width - len(columns))
        return list(zip(*filter(None, map(self._fit, batch)), strict=True))

    def _fit(self, row: Row) -> Row | None:
        """Return a row with a cell for each column, or None if it is not data."""
        width = len(self._layout.names)
        cells = trimmed(row)
        if not cells or is_comment(cells):
            return None
        if not self._header_cells.isdisjoint(cells) and self._repeats_header(cells):
            return None
        ended_early = len(row) < self._layout.usual_width
        is_remark = ended_early and len(cells) == 1 and not is_value(cells[0])
        # Between blanks, nothing says which cell of a short row is the missing one.
        if len(cells) > width or is_remark or (ended_early and self._delimiter == " "):
            self._misfits += 1
            self._first_misfit = self._first_misfit or self._delimiter.join(row)
            return None
        self._short += ended_early
        return cells + [""] * (width - len(cells))

    def _repeats_header(self, cells: Row) -> bool:
        """Loggers write their header again when they restart, and joined files have several."""
        header = self._layout.header
        if tuple(cells) in header:
            return True
        known = set(header[0])
        if not any(map(is_value, cells)) and 2 * len(known.intersection(cells)) > len(known) > 1:
            raise InputError(
                f"{self._file}: a second header, '{self._delimiter.join(cells)[:80]}', has other "
                "columns than the first. Split the file there."
            )
        return False

    def _strip_units(self, columns: list[list[str]]) -> None:
        """Turn `12.5 kW` into a number. `1.2 MW` below it is 1200; other units stay text."""
        if self._cell_units is None:
            self._cell_units = list(map(_unit_of_cells, columns, self._layout.units))
        for cells, unit in zip(columns, self._cell_units, strict=True):
            if unit:
                cells[:] = [_in_unit(cell.strip(), unit) for cell in cells]

    def _settle_decimals(self, columns: Sequence[Sequence[str]]) -> None:
        """A column's own numbers settle its decimal mark; failing that, the file's others do."""
        doubtful: dict[int, str] = {}
        for at, cells in enumerate(columns):
            if self._decimals[at] is None and ("," in (joined := "".join(cells)) or "." in joined):
                marked = list(islice((c for c in cells if "," in c or "." in c), _CELLS_SAMPLED))
                if any(map(could_be_grouped, marked)):
                    doubtful[at] = next(filter(could_be_grouped, marked)).strip()
                    marked = list(cells)
                self._decimals[at] = decimal_mark(marked)
        proven = set(filter(None, self._decimals))
        for at, example in doubtful.items():
            if self._decimals[at] is None:
                self._decimals[at] = min(proven) if len(proven) == 1 else self._usual_mark(example)

    def _usual_mark(self, example: str) -> str:
        if "." in example:
            return "."
        if self._delimiter == ";":
            return ","
        raise InputError(
            f"{self._file}: the comma in '{example}' could mark decimals or thousands. "
            "Add --read decimal=, for decimals, or --read decimal=. for thousands."
        )

    def _column(self, position: int, cells: Sequence[str]) -> Column:
        name, unit = self._layout.names[position], self._layout.units[position]
        if self._cell_units and self._cell_units[position]:
            unit = self._cell_units[position]
        if dates.is_stamp(cells[0]) and dates.is_stamp(cells[-1]):
            return Column(name, unit, np.full(len(cells), np.nan), _stripped(cells))
        missing = self._options.missing or ()
        numbers, texts = parse_cells(cells, self._decimals[position] or ".", missing)
        if name in self._labels:
            texts = _stripped(cells)  # turbine 007 keeps its zeros
        return Column(name, unit, numbers, texts)


def _unit_of_cells(cells: Sequence[str], heading_unit: str) -> str:
    """If only some cells state a unit, the others are in the heading's."""
    values = [*filter(is_value, islice(filter(None, cells), _CELLS_SAMPLED))]
    unit = unit_in(values[0]) if values else ""
    is_mixed = unit and not all(map(unit_in, values))
    return heading_unit if is_mixed and power_between(unit, heading_unit) is not None else unit


def _in_unit(cell: str, unit: str) -> str:
    number, _, own = cell.rpartition(" ")
    if own == unit:
        return number
    power = power_between(own, unit) if number else None
    return cell if power is None else f"{number}e{power}"


def _unquote(columns: list[list[str]]) -> None:
    """Take off quotes that a second export, or a spreadsheet's ="007", has left in the cells."""
    for cells in columns:
        if '"' in (joined := "".join(cells)) or "'" in joined:
            cells[:] = [found[2] if (found := _QUOTED.fullmatch(c)) else c for c in cells]


def _stripped(cells: Sequence[str]) -> Texts:
    texts = [cell.strip() for cell in cells]
    if blanks := {
        text for text in set(texts) if len(text) < 8 and text.casefold() in MISSING_WORDS
    }:
        texts = ["" if text in blanks else text for text in texts]
    return np.fromiter(texts, object, len(texts))
