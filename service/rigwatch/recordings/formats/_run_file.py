"""A run as the service keeps it: a signature, a line of JSON, and then rows of doubles.

Rows are only ever appended, so a file that a power cut has ended is whole up to its last row.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from pydantic import BaseModel, ValidationError

from rigwatch.errors import InputError
from rigwatch.recordings.options import ReadOptions
from rigwatch.recordings.table import Column, Table
from rigwatch.samples import EARLIEST_EPOCH_S, Floats
from rigwatch.textfile import unreadable

SIGNATURE, SUFFIX = b"rigwatch run ", ".run"
_FIRST_LINE = SIGNATURE + b"1\n"
_MOST_HEADER_BYTES, _BLOCK_BYTES = 4_000_000, 8_000_000


class RunHeader(BaseModel):
    channels: tuple[tuple[str, str], ...]  # each with its unit
    feed: dict[str, Any] = {}  # the stream's keys that were found out from its messages

    def as_bytes(self) -> bytes:
        return _FIRST_LINE + self.model_dump_json().encode() + b"\n"


def row_bytes(times: Floats, values: Floats) -> bytes:
    return np.column_stack([times, values]).astype("<f8", copy=False).tobytes()


def read_header(path: Path) -> RunHeader:
    try:
        with path.open("rb") as file:
            return _header(path, file)
    except OSError as error:
        raise unreadable(path, error) from None


def read_blocks(path: Path, options: ReadOptions, notes: list[str]) -> Iterator[Table]:
    with path.open("rb") as file:
        channels = _header(path, file).channels
        width, is_dated = 1 + len(channels), None
        while content := file.read(max(_BLOCK_BYTES // (8 * width), 1) * 8 * width):
            count = len(content) // (8 * width)
            if not count:
                break
            rows = np.frombuffer(content, "<f8", count * width).reshape(count, width).T.copy()
            is_dated = rows[0, 0] > EARLIEST_EPOCH_S if is_dated is None else is_dated
            time = Column("time", "s", rows[0], clock="utc" if is_dated else "run")
            named = zip(channels, rows[1:], strict=True)
            yield Table(str(path), (time, *(Column(*about, numbers) for about, numbers in named)))


def _header(path: Path, file: BinaryIO) -> RunHeader:
    if file.readline(len(_FIRST_LINE) + 8) != _FIRST_LINE:
        raise InputError(f"{path} is a run that a later rigwatch has kept. Upgrade rigwatch.")
    try:
        return RunHeader.model_validate_json(file.readline(_MOST_HEADER_BYTES))
    except ValidationError:
        raise InputError(f"The list of channels in {path} is damaged. Use another run.") from None
