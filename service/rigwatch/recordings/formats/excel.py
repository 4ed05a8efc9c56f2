"""Workbooks (xlsx, xls, ods), through python-calamine (the `excel` extra)."""

import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date, time, timedelta
from pathlib import Path

from rigwatch.errors import InputError, missing_extra, suggest
from rigwatch.recordings.formats.arrays import library_errors
from rigwatch.recordings.formats.grid import Grid
from rigwatch.recordings.formats.layout import Row, body_sample, find_layout, is_value
from rigwatch.recordings.formats.preamble import declared_rate_hz, declared_zone
from rigwatch.recordings.names import find_name, listed
from rigwatch.recordings.options import ReadOptions
from rigwatch.recordings.table import Table

_HEAD_ROWS = 2000


def read_blocks(path: Path, options: ReadOptions, notes: list[str]) -> Iterator[Table]:
    _refuse_archive(path)
    try:
        from python_calamine import CalamineWorkbook
    except ImportError:
        raise missing_extra(f"Reading {path}", "excel") from None

    with library_errors(path, "a workbook"), path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
        names = book.sheet_names
        if options.group:
            position = find_name(options.group, names)
            if position is None:
                choices = suggest(options.group, names)
                raise InputError(f"{path} has no sheet '{options.group}'. {choices}")
            names = [names[position]]
        opened = ((name, book.get_sheet_by_name(name, load_merged_cells=False)) for name in names)
        sheets = {name: _rows(sheet.to_python(skip_empty_area=False)) for name, sheet in opened}
    sheets = {name: rows for name, rows in sheets.items() if rows}
    if not sheets:
        return
    chosen = max(sheets, key=lambda name: _size(sheets[name]))
    if others := [name for name in sheets if name != chosen]:
        notes.append(f"Read the sheet '{chosen}'. For {listed(others)}, add --read group=NAME.")
    rows = sheets[chosen]
    layout = find_layout(str(path), rows[:_HEAD_ROWS], options, spaced=False)
    above = ["\t".join(row) for row in rows[: layout.start]]
    zone = None if options.timezone else declared_zone(above, notes)
    rate_hz = declared_rate_hz(above)
    for block in Grid(str(path), layout, options, "\t").blocks(rows[layout.start :], notes):
        yield replace(block, zone=zone, rate_hz=rate_hz)


def _refuse_archive(path: Path) -> None:
    if zipfile.is_zipfile(path):
        with library_errors(path, "a workbook"), zipfile.ZipFile(path) as archive:
            if {"[Content_Types].xml", "mimetype"}.isdisjoint(archive.namelist()):
                raise InputError(f"{path} is a zip archive. Unpack it, and name the files in it.")


def _rows(cells: Sequence[Sequence[object]]) -> list[Row]:
    """Return a sheet as text, without the empty columns to the left of its table."""
    rows = [[_text(cell) for cell in row] for row in cells]
    margins = (next(at for at, cell in enumerate(row) if cell) for row in rows if any(row))
    margin = min(margins, default=None)
    return [] if margin is None else [row[margin:] for row in rows]


def _size(rows: list[Row]) -> int:
    """Return about how many numbers a sheet holds."""
    return len(rows) * max((sum(map(is_value, row)) for row in body_sample(rows)), default=0)


def _text(cell: object) -> str:
    if isinstance(cell, date | time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        return repr(cell.total_seconds())
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)
