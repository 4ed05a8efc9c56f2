"""The rows that a logger adds to a TDMS file.

npTDMS can only read a file's index from its start, which takes longer with every flush. So it is
shown the file without those old segments that say nothing new about the channels.
"""

import io
import struct
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate
from pathlib import Path
from typing import Any, BinaryIO

from rigwatch.recordings import ReadOptions
from rigwatch.recordings.formats.arrays import Series, library_errors, series_blocks
from rigwatch.recordings.formats.tdms import channels_in
from rigwatch.recordings.table import Table

_LEAD_IN_BYTES, _HAS_METADATA, _IS_BIG_ENDIAN = 28, 1 << 1, 1 << 6
_FIRST_ROWS = 10_000


class _Spliced(io.RawIOBase):
    """Some spans of a file, end to end."""

    def __init__(self, file: BinaryIO, spans: list[tuple[int, int]]) -> None:
        self._file, self._spans, self._at = file, spans, 0
        self._ends = list(accumulate(end - start for start, end in spans))

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset + (0, self._at, self._ends[-1])[whence]
        return self._at

    def readinto(self, buffer: Any) -> int:
        if (span := bisect_right(self._ends, self._at)) == len(self._spans):
            return 0
        left = self._ends[span] - self._at
        self._file.seek(self._spans[span][1] - left)
        data = self._file.read(min(left, len(buffer)))
        buffer[: len(data)] = data
        self._at += len(data)
        return len(data)


class GrowingTdms:
    def __init__(self, path: Path, options: ReadOptions, notes: list[str]) -> None:
        self._path, self._options, self._notes = path, options, notes
        self._kept: list[tuple[int, int]] = []
        self._tail = 0  # where the segments begin that have not been sorted yet
        self._metadata = b""
        self._row = 0  # of the shortened file
        self._left_out = Counter[tuple[str, str]]()  # values, by group and channel

    def start(self) -> Iterator[Table]:
        with self._path.open("rb") as file, library_errors(self._path, "TDMS"):
            yield from self._blocks(self._series(file, file.seek(0, 2)), slice(_FIRST_ROWS))

    def skip(self, size: int) -> None:
        for _ in self.more():
            pass

    def more(self) -> Iterator[Table]:
        with self._path.open("rb") as file, library_errors(self._path, "TDMS"):
            size = file.seek(0, 2)
            found = self._series(file, size)
            for block in self._blocks(found, slice(self._row, None)):
                self._row += block.rows
                yield block
            if self._sort_segments(file, size):
                shorter = self._series(file, size)
                self._left_out.update({(s.group, s.name): s.length for s in found})
                self._left_out.subtract({(s.group, s.name): s.length for s in shorter})
                self._row = sum(block.rows for block in self._blocks(shorter, slice(None)))

    def _series(self, file: BinaryIO, size: int) -> list[Series]:
        spliced = io.BufferedReader(_Spliced(file, [*self._kept, (self._tail, size)]))
        return [
            replace(s, start_s=s.start_s + self._left_out[s.group, s.name] * (s.step_s or 0))
            for s in channels_in(spliced, [])
        ]

    def _blocks(self, found: list[Series], rows: slice) -> Iterator[Table]:
        return series_blocks(self._path, found, self._options, self._notes, rows)

    def _sort_segments(self, file: BinaryIO, size: int) -> bool:
        """Return whether any was left out. The last stays, since it may still grow."""
        is_shorter = False
        while self._tail + _LEAD_IN_BYTES < size:
            file.seek(self._tail)
            lead_in = file.read(_LEAD_IN_BYTES)
            order = ">" if lead_in[4] & _IS_BIG_ENDIAN else "<"
            length, metadata_bytes = struct.unpack_from(f"{order}QQ", lead_in, 12)
            if (end := self._tail + _LEAD_IN_BYTES + length) + _LEAD_IN_BYTES >= size:
                break
            metadata = lead_in[4:8] + file.read(min(metadata_bytes, length))
            if lead_in[4] & _HAS_METADATA and metadata != self._metadata:
                self._kept.append((self._tail, end))
                self._metadata = metadata
            else:
                is_shorter = True
            self._tail = end
        return is_shorter
