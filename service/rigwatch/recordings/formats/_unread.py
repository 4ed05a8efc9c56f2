"""Formats that are known by their headers but not read, each with the way to export it."""

import re
from pathlib import Path

from rigwatch.errors import InputError
from rigwatch.recordings.formats._tob1 import CONVERT

_FORMATS = (
    (rb'"TOB[23]",', "a Campbell card file (TOB2 or TOB3)", CONVERT),
    (
        rb"[\x91-\x96]\x13.{3}\x00",  # its version, 5009 to 5014, and where the data starts
        "an HBK catman binary file",
        "In catman, export it as MATLAB, MDF or ASCII with channel information.",
    ),
    (
        rb"\|(?:CF|imc3),",
        "an imc FAMOS or imc STUDIO binary file",
        "Export it as MATLAB, MDF or CSV, with imc FAMOS or the imc Format Converter.",
    ),
    (
        rb"MULTI_STREAM_FILE_VER",
        "a Dewesoft data file",
        "Open it in DewesoftX, and export it as MATLAB, MDF, UNV or CSV.",
    ),
    (rb"SQLite format 3\x00", "an SQLite database", "Export the table that you need as CSV."),
    (rb"\x93NUMPY", "a NumPy array", "In Python, give numpy.load(FILE) to rigwatch.read."),
    (rb"ARROW1", "an Arrow or Feather file", "Save it as Parquet."),
    (rb"RIFF.{4}WAVE", "a WAV sound file", "Export it as CSV or MATLAB, in real units."),
    (rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a", "a packed archive", "Unpack it first."),
)
_ZIPPED_DEWESOFT = (".dxz", ".d7z")


def refuse_if_known(path: Path, start: bytes) -> None:
    if path.suffix.lower() in _ZIPPED_DEWESOFT:
        start = b"MULTI_STREAM_FILE_VER"
    for header, name, advice in _FORMATS:
        if re.match(header, start, re.DOTALL):
            raise InputError(f"{path} is {name}, which rigwatch does not read. {advice}")
