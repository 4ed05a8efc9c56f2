"""Delimited text: CSV, TSV and columns between blanks, with FAST .out, TOA5 and NDBC among them."""

import csv
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np

from rigwatch.errors import InputError
from rigwatch.recordings.cells import is_number
from rigwatch.recordings.formats.arrays import block_rows
from rigwatch.recordings.formats.grid import Grid
from rigwatch.recordings.formats.layout import Layout, Row, body_sample, find_layout, is_value
from rigwatch.recordings.formats.lines import open_lines
from rigwatch.recordings.formats.markers import find_markers
from rigwatch.recordings.formats.preamble import declared_rate_hz, declared_zone
from rigwatch.recordings.options import ReadOptions
from rigwatch.recordings.table import Column, Table

OWN_TIME_HEADING = "time [s]"

_HEAD_LINES = 2000
_HEAD_CHARACTERS = 500_000
_DELIMITERS = {"tab": "\t", "space": " "}
# NDBC fills a field with nines, so 99 is missing as a wave height but real as a direction.
_NDBC_MISSING = dict.fromkeys(("WSPD", "GST", "WVHT", "DPD", "APD", "VIS", "PTDY", "TIDE"), 99)
_NDBC_MISSING |= dict.fromkeys(("WDIR", "WD", "MWD", "ATMP", "WTMP", "DEWP"), 999)
_NDBC_MISSING |= dict.fromkeys(("PRES", "BAR", "GTIME"), 9999)
_NDBC_MISSING |= dict.fromkeys(("SPD", "GSP", "OTMP", "SAL", "PH"), 99)
_NDBC_USUAL_MISSING = 999  # as in each band of a spectrum


def read_blocks(path: Path, options: ReadOptions, notes: list[str]) -> Iterator[Table]:
    with open_lines(path, options, notes) as lines:
        table = TextTable(path, lines, options, notes)
        yield from table.blocks(chain(table.head[table.skipped_lines :], lines))


class TextTable:
    """The layout that a file's first lines show, by which any later lines can be read."""

    def __init__(
        self, path: Path, lines: Iterator[str], options: ReadOptions, notes: list[str]
    ) -> None:
        self._path, self._options, self._notes = path, options, notes
        self.head = head = _head(lines, options.header_line or 0)
        delimiter = _DELIMITERS.get(options.delimiter or "", options.delimiter)
        if head and (declared := re.fullmatch(r'"?sep=([^"\n])"?\W*', head[0])):  # Excel's hint
            delimiter, head[0] = delimiter or declared[1], "\n"
        with _csv_errors(path):
            self._delimiter = delimiter = delimiter or _find_delimiter(head, options)
            head_rows, ends = _split_head(head, delimiter)
        self._markers = markers = None if options.names else find_markers(str(path), head_rows)
        layout = markers.layout if markers and markers.layout.names else None
        self._layout = layout or find_layout(str(path), head_rows, options, spaced=delimiter == " ")
        self.skipped_lines = ends[self._layout.start - 1] if self._layout.start else 0
        above = head[: self.skipped_lines]
        self._zone = None if options.timezone else declared_zone(above, notes)
        self._rate_hz = markers.rate_hz if markers else declared_rate_hz(above)

    def blocks(self, lines: Iterable[str]) -> Iterator[Table]:
        layout, delimiter, notes = self._layout, self._delimiter, self._notes
        body = whole_lines(lines, layout, delimiter, notes)
        with _csv_errors(self._path):
            for block in _blocks(self._path, layout, body, delimiter, self._options, notes):
                block = self._markers.with_lost_missing(block) if self._markers else block
                yield replace(block, zone=self._zone, rate_hz=self._rate_hz)


@contextmanager
def _csv_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except csv.Error as error:
        raise InputError(
            f'{path} is not a table that can be read ({error}). Look for a " left open.'
        ) from None


def _blocks(
    path: Path,
    layout: Layout,
    lines: Iterator[str],
    delimiter: str,
    options: ReadOptions,
    notes: list[str],
) -> Iterator[Table]:
    is_ndbc = layout.names[:4] in (("YY", "MM", "DD", "hh"), ("YYYY", "MM", "DD", "hh"))
    is_toa5 = bool(layout.header) and layout.header[0][:1] == ("TOA5",)
    if is_ndbc:
        options = options.model_copy(update={"missing": (*(options.missing or ()), "MM")})
        notes.append("NDBC's marks for missing values (MM, 99, 999, 9999) were taken as missing.")
    for block in _parse(path, layout, lines, delimiter, options, notes):
        columns = list(block.columns)
        if is_ndbc:
            for at, column in enumerate(columns[4:], 4):
                filled = column.numbers == _NDBC_MISSING.get(column.name, _NDBC_USUAL_MISSING)
                columns[at] = replace(column, numbers=np.where(filled, np.nan, column.numbers))
            columns[0] = replace(columns[0], clock="utc")
        if is_toa5:  # its row counter
            columns = [column for column in columns if column.unit != "RN"]
        yield replace(block, columns=tuple(columns))


def _parse(
    path: Path,
    layout: Layout,
    lines: Iterator[str],
    delimiter: str,
    options: ReadOptions,
    notes: list[str],
) -> Iterator[Table]:
    """NumPy's parser reads for as long as there are only plain numbers; `Grid` reads the rest."""
    width, batch = len(layout.names), list[str]()
    grid = Grid(str(path), layout, options, delimiter)
    # With semicolons, a point may group thousands.
    plain = delimiter != ";" and options.decimal != "," and not grid.keeps_labels
    while plain and (batch := list(islice(lines, block_rows(4 * width)))):
        try:
            with warnings.catch_warnings(action="ignore"):  # about a batch of blank lines
                mark = None if delimiter == " " else delimiter
                values = np.loadtxt(batch, delimiter=mark, comments=None, ndmin=2)
        except ValueError:
            break
        if values.shape[1] != width:
            break
        grid.rows_read += len(values)
        yield Table(str(path), tuple(map(Column, layout.names, layout.units, values.T.copy())))
    yield from grid.blocks(_split(path, chain(batch, lines), delimiter), notes)


def _head(lines: Iterator[str], skipped: int) -> list[str]:
    head, size = [], 0
    for line in lines:
        head.append(line)
        size += len(line)
        if len(head) - skipped >= (100 if size > _HEAD_CHARACTERS else _HEAD_LINES):
            break
    return head


def _cells(line: str, delimiter: str) -> Row:
    if delimiter == " " and '"' not in line:
        return line.split()
    if delimiter == " ":
        line = line.strip().replace("\t", " ")
    return next(csv.reader([line.rstrip("\n")], delimiter=delimiter, skipinitialspace=True), [])


def _split_head(head: list[str], delimiter: str) -> tuple[list[Row], list[int]]:
    """Return the rows, and the line on which each ends. A quoted name may span a few lines."""
    rows, ends, at = [], [], 0
    while at < len(head):
        end = at + 1
        if head[at].count('"') % 2 and delimiter != " ":
            closers = (n for n, line in enumerate(head[end : end + 50], end) if line.count('"') % 2)
            end = next(closers, at) + 1
            if len(list(csv.reader(head[at:end], delimiter=delimiter, skipinitialspace=True))) > 1:
                end = at + 1
        rows.append(_cells("".join(head[at:end]), delimiter))
        ends.append(end)
        at = end
    return rows, ends


def _find_delimiter(head: list[str], options: ReadOptions) -> str:
    """Return the delimiter that leaves the most digits in cells that are numbers or dates."""
    if head and head[0].startswith(f"{OWN_TIME_HEADING},"):
        return ","
    lines = [row[0] for row in _candidate_lines(head)]

    def merit(delimiter: str) -> int:
        rows = [_cells(line, delimiter) for line in lines]
        if 2 * sum(len(row) > 1 for row in rows) < len(rows) or not rows:
            return -1
        return sum(
            sum(map(str.isdigit, cell)) for row in rows for cell in row[:50] if is_value(cell)
        )

    merits = {delimiter: merit(delimiter) for delimiter in "\t;|, "}
    if max(merits[delimiter] for delimiter in "\t;|") > 0 or max(merits.values()) == 0:
        merits[" "] = -1  # blanks also part the words within a cell
    if options.decimal == "," and not any('"' in line for line in lines):
        merits[","] = -1
    best = max(merits, key=merits.__getitem__)
    return best if merits[best] >= 0 else ";"


def _candidate_lines(head: list[str]) -> list[Row]:
    lines = [[line.rstrip("\n")] for line in head if line.strip(" \t\n,;")]
    return body_sample([line for line in lines if re.search(r"\d", line[0])] or lines, valued=False)


def _split(path: Path, lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        yield from (_cells(line, delimiter) for line in lines)
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 0
    for row in reader:
        line += 1
        if reader.line_num != line:  # a cell with line breaks, or rows lost to a stray quote
            line = reader.line_num
            inner = max(row, key=len).split("\n")[1:]
            if any(delimiter in text and is_value(text.split(delimiter)[0]) for text in inner):
                raise InputError(
                    f"{path}: a \" is left open in the row that starts with '{row[0][:40]}', and "
                    "would swallow the rows below it. Remove or close it."
                )
        yield row


def whole_lines(
    lines: Iterable[str], layout: Layout, delimiter: str, notes: list[str]
) -> Iterator[str]:
    """Yield the lines, but not what may be a part of the last, if that has no line end."""
    previous = ""
    for line in lines:
        if line[-1] != "\n" and line.strip():
            line = _mend(line, previous, layout, delimiter, notes)
        yield line
        previous = line if len(line) > 1 else previous


def _mend(line: str, previous: str, layout: Layout, delimiter: str, notes: list[str]) -> str:
    cells, above = _cells(line, delimiter), _cells(previous, delimiter) or list(layout.names)
    own = bool(layout.header) and layout.header[0][:1] == (OWN_TIME_HEADING,) and delimiter == ","
    width = len(layout.names) if own else min(len(above), layout.usual_width)
    if not cells or len(cells) < width or (line.count('"') % 2 and len(cells) > 1):
        notes.append(f"Left out the last line, '{line[:60]}', which is cut short.")
        return "\n"
    last, usual = cells[-1].strip(), "".join(above[-1:]).strip()
    if not any(map(str.isdigit, last)):
        return line
    lost_exponent = is_number(usual) and "e" in usual.lower() and len(last) < len(usual) - 1
    if (own or lost_exponent) and delimiter != " " and delimiter in line and '"' not in line:
        notes.append(f"The last line has no line end, so its last value, {last}, was not trusted.")
        return line[: line.rindex(delimiter) + 1]
    notes.append(f"The last line has no line end: check that its last value, {last}, is whole.")
    return line
