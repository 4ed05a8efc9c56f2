"""Campbell Scientific's TOB1: five lines of text, and then records of one size.

The layout is that of the LoggerNet manual's appendix on file formats. The one library that reads
it is under the GPL.
"""

import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigwatch.errors import InputError
from rigwatch.recordings.formats.arrays import block_rows, library_errors, to_column
from rigwatch.recordings.options import ReadOptions
from rigwatch.recordings.table import Column, Table

HEADER = re.compile(rb'"TOB1",')
CONVERT = "Convert it to TOA5 with LoggerNet's CardConvert."
_TO_1990_S = 631_152_000
_LONGEST_LINE = 1_000_000
_TYPES = {"ULONG": "<u4", "LONG": "<i4", "IEEE4": "<f4", "IEEE8": "<f8", "FP2": ">u2"}
_TYPES |= {"IEEE4L": "<f4", "IEEE4B": ">f4", "IEEE8L": "<f8", "IEEE8B": ">f8"}
_TYPES |= {"UINT2": ">u2", "UINT4": ">u4", "INT2": ">i2", "INT4": ">i4", "USHORT": "<u2"}
_TYPES |= {"SHORT": "<i2", "BOOL": "u1", "BOOL2": ">u2", "BOOL4": ">u4", "BOOL8": "u1"}
_STAMPS = ("SecNano", "NSec")  # such as the time of a maximum, which is no reading
_LARGEST_FP2 = 7999  # above it stand the codes for infinity and not-a-number


def read_blocks(path: Path, options: ReadOptions, notes: list[str]) -> Iterator[Table]:
    with path.open("rb") as file, library_errors(path, "Campbell TOB1"):
        lines = [file.readline(_LONGEST_LINE).decode("cp1252", "replace") for _ in range(5)]
        _, names, units, _, kinds = csv.reader(lines)
        record = np.dtype([(f"f{at}", _stored_as(path, kind)) for at, kind in enumerate(kinds)])
        units += [""] * (len(names) - len(units))
        while content := file.read(block_rows(len(kinds)) * record.itemsize):
            if len(content) % record.itemsize:
                notes.append("The last record is cut short, and was left out.")
            rows = np.frombuffer(content, record, len(content) // record.itemsize)
            columns = [
                to_column(name, unit, _decoded(rows[f"f{at}"], kind))
                for at, (name, unit, kind) in enumerate(zip(names, units, kinds, strict=True))
                if kind not in _STAMPS and unit != "RN"
            ]
            if names[:2] == ["SECONDS", "NANOSECONDS"]:
                seconds = _TO_1990_S + columns[0].numbers + columns[1].numbers / 1e9
                columns[:2] = [Column("TIMESTAMP", "s", seconds, clock="local")]
            yield Table(str(path), tuple(columns))


def _stored_as(path: Path, kind: str) -> str:
    if text := re.fullmatch(r"ASCII\((\d{1,4})\)", kind):
        return f"S{text[1]}"
    if kind not in (*_TYPES, *_STAMPS):
        raise InputError(
            f"{path} is a Campbell TOB1 file with values of the type {kind}. {CONVERT}"
        )
    return _TYPES.get(kind, "V8")


def _decoded(stored: NDArray[Any], kind: str) -> NDArray[Any]:
    """As the logger's own TOA5 has them."""
    if kind == "FP2":  # a sign, two bits that place the decimal point, and 13 bits of digits
        digits = stored & 0x1FFF
        size = np.where(digits > _LARGEST_FP2, np.nan, digits / 10.0 ** (stored >> 13 & 3))
        return np.where(stored >> 15, -size, size)
    if kind == "BOOL8":  # eight flags, the first in the lowest bit
        flags: NDArray[Any] = np.unpackbits(stored[:, None], axis=1, bitorder="little")
        digits = flags @ 10 ** np.arange(7, -1, -1)
        return np.asarray(digits)
    if kind.startswith("BOOL"):
        return np.where(stored != 0, -1, 0)
    if stored.dtype.kind == "S":
        return np.array([text.partition(b"\0")[0] for text in stored.tolist()], dtype=object)
    return stored
