"""One module for each kind of file. Each has `read_blocks(path, options, notes)`.

It yields tables with the same columns, cut the same way every time, and adds to `notes` what it
decided or left out. A file's kind is told by its content, since names are often wrong.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

from rigwatch.errors import InputError
from rigwatch.recordings.epochs import counted_since
from rigwatch.recordings.formats import (
    _comtrade,
    _mdf,
    _run_file,
    _tob1,
    _uff,
    delimited,
    excel,
    hdf5,
    lvm,
    matlab,
    netcdf,
    outb,
    parquet,
    tdms,
)
from rigwatch.recordings.formats._unread import refuse_if_known
from rigwatch.recordings.formats.lines import first_bytes
from rigwatch.recordings.names import counted, is_time_name, listed, split_headings
from rigwatch.recordings.options import ReadOptions
from rigwatch.recordings.own_clocks import columns_on_one_clock
from rigwatch.recordings.table import Column, Table
from rigwatch.textfile import unreadable

_Reader: TypeAlias = Callable[[Path, ReadOptions, list[str]], Iterator[Table]]

SUFFIXES = (
    *(".csv", ".tsv", ".txt", ".dat", ".asc", ".lvm", ".trc", ".out", ".outb", ".tdms"),
    *(".h5", ".hdf5", ".hdf", ".nc", ".nc4", ".cdf", ".mat", ".parquet", ".xlsx", ".xlsm"),
    *(".xls", ".ods", ".uff", ".unv", ".cff", ".mf4", ".mdf", _run_file.SUFFIX),
)
_BY_HEADER: tuple[tuple[bytes | re.Pattern[bytes], _Reader], ...] = (
    (_run_file.SIGNATURE, _run_file.read_blocks),
    (b"TDSm", tdms.read_blocks),
    (b"CDF[\x01\x02\x05]", netcdf.read_blocks),
    (b"\x89HDF|MATLAB 7.3 MAT", hdf5.read_blocks),
    (b"MATLAB 5.0 MAT", matlab.read_blocks),
    (b"PAR1\x15", parquet.read_blocks),
    (b"PK\x03\x04|\xd0\xcf\x11\xe0", excel.read_blocks),
    *((module.HEADER, module.read_blocks) for module in (_mdf, _tob1, _uff, _comtrade)),
)
_BY_SUFFIX: dict[str, _Reader] = {  # for files that have, or may have, no signature at the start
    ".outb": outb.read_blocks,
    ".mat": matlab.read_blocks,
    ".h5": hdf5.read_blocks,
    ".hdf5": hdf5.read_blocks,
    ".parquet": parquet.read_blocks,
}


class Blocks:
    """A file's blocks, read afresh each time that they are gone through."""

    def __init__(self, path: Path, options: ReadOptions, reader: _Reader | None = None) -> None:
        self._path, self._options, self._reader = Path(path), options, reader
        self.notes: list[str] = []

    def __iter__(self) -> Iterator[Table]:
        path, notes = self._path, list[str]()
        headings = kept = None
        try:
            for block in (self._reader or reader_for(path))(path, self._options, notes):
                if block.rows:
                    is_first, headings = headings is None, headings or self._headings(block)
                    named = zip(block.columns, headings, strict=True)
                    columns = tuple(_dated(replace(c, name=n, unit=u)) for c, (n, u) in named)
                    if is_first:
                        whole = replace(block, columns=columns)
                        kept = columns_on_one_clock(whole, self._options, notes)
                    yield replace(
                        block, columns=tuple(columns[at] for at in kept) if kept else columns
                    )
        except OSError as error:
            raise unreadable(path, error) from None
        if headings is None:
            raise InputError(f"{path} holds no time series: it has no rows of data.")
        self.notes[:] = dict.fromkeys(self.notes + notes)

    def _headings(self, block: Table) -> list[tuple[str, str]]:
        """Return each column's name and unit, after the options `names` and `rename`."""
        headings = [(column.name, column.unit) for column in block.columns]
        if (names := self._options.names) is not None:
            if len(names) != len(headings):
                raise InputError(
                    f"{block.name} has {counted(len(headings), 'column')} ({listed(block.names)}), "
                    f"but --read names= gives {len(names)}. Give one name for each."
                )
            given = zip(split_headings(names), headings, strict=True)
            headings = [(name or old, unit or old_unit) for (name, unit), (old, old_unit) in given]
        named = zip(block.columns, headings, strict=True)
        block = replace(block, columns=tuple(replace(c, name=name) for c, (name, _) in named))
        for old, new in self._options.rename.items():
            if block.find(old) is None and block.find(new) is not None:
                continue  # one set of options serves files from before and after a renaming
            position = block.index(old)
            name, unit = split_headings([new])[0]
            headings[position] = name, unit or headings[position][1]
        return headings


def _dated(column: Column) -> Column:
    try:
        since = counted_since(column.unit)
    except InputError:
        if is_time_name(column.name):
            raise
        return column  # a channel, such as the hours since the 1st service
    if since:
        return Column(column.name, "s", column.numbers * since[0] + since[1], clock="utc")
    return column


def reader_for(path: Path) -> _Reader:
    start, zipped = first_bytes(path)
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is only a Git LFS pointer. Fetch the data with: git lfs pull")
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    refuse_if_known(path, start)
    if _comtrade.partner_of(path):  # its samples have no header of their own
        return _comtrade.read_blocks
    binary = next((reader for header, reader in _BY_HEADER if re.match(header, start)), None)
    binary = binary or _BY_SUFFIX.get(suffix)
    if binary and zipped:
        raise InputError(
            f"{path} is gzipped, and only tables of text are read that way. Unpack it first."
        )
    is_lvm = b"LabVIEW Measurement" in start[:50].replace(b"\0", b"")
    return binary or (lvm.read_blocks if is_lvm else delimited.read_blocks)
