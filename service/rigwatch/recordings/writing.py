"""Recordings to CSV or Parquet that reads back exactly."""

import csv
import gzip
import io
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import numpy as np

from rigwatch.errors import InputError
from rigwatch.recordings.formats import SUFFIXES
from rigwatch.recordings.formats.delimited import OWN_TIME_HEADING
from rigwatch.recordings.formats.parquet import write_parquet
from rigwatch.recordings.names import as_text, spelt_out, split_heading, tidy
from rigwatch.recordings.recording import Recording
from rigwatch.samples import Floats

_ROWS_AT_ONCE = 10_000


def csv_header(channels: Sequence[str], units: Sequence[str]) -> str:
    """Return the line `time [s],Fx [N],...`, which no spreadsheet takes for formulas."""
    line = io.StringIO()
    headings = [_heading(channel, unit) for channel, unit in zip(channels, units, strict=True)]
    # A spreadsheet set to another delimiter would start a cell in mid-name.
    risky = any(";" in heading for heading in headings)
    writer = csv.writer(
        line, lineterminator="\n", quoting=csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL
    )
    writer.writerow(headings)
    return f"{OWN_TIME_HEADING},{line.getvalue()}"


def _heading(channel: str, unit: str) -> str:
    heading = as_text(tidy(channel))
    if unit or split_heading(heading)[0] != spelt_out(tidy(channel)):
        heading += f" [{spelt_out(tidy(unit))}]"
    return heading


def csv_rows(times: Floats, values: Floats) -> str:
    """Return whole lines, with the shortest digits that read back exactly and nothing for NaN."""
    rows = np.column_stack([times, values]).astype(np.float64).tolist()
    text = "".join([",".join(map(repr, row)) + "\n" for row in rows])
    return text.replace("nan", "").replace(".0,", ",").replace(".0\n", "\n")


def write_recording(path: Path, pieces: Iterable[Recording]) -> None:
    """Write CSV, gzipped for `.gz`, or Parquet for `.parquet`. A failure leaves `path` alone."""
    suffix = path.suffix.lower()
    if suffix in SUFFIXES and suffix not in (".csv", ".txt", ".dat", ".parquet"):
        raise InputError(f"Cannot write {path}. End its name in .csv, .csv.gz or .parquet.")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file to write, such as {path / 'run.csv'}.")
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                if suffix == ".parquet":
                    write_parquet(file, _alike(path, pieces))
                else:
                    _write_csv(file, _alike(path, pieces), zipped=suffix == ".gz")
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


def _alike(path: Path, pieces: Iterable[Recording]) -> Iterator[Recording]:
    """Yield the pieces, all with the channels of the first."""
    remaining = iter(pieces)
    first = next(remaining, None)
    if first is None:
        raise InputError(f"There are no samples to write to {path}.")
    for piece in chain([first], remaining):
        yield piece if piece.channels == first.channels else piece.select(first.channels)


def _write_csv(file: BinaryIO, pieces: Iterable[Recording], *, zipped: bool) -> None:
    with gzip.GzipFile("", "wb", 6, file, mtime=0) if zipped else nullcontext(file) as sink:
        for count, piece in enumerate(pieces):
            if count == 0:
                sink.write(csv_header(piece.channels, piece.units).encode())
            for start in range(0, len(piece.times), _ROWS_AT_ONCE):
                part = piece.rows(slice(start, start + _ROWS_AT_ONCE))
                sink.write(csv_rows(part.times, part.values).encode())
