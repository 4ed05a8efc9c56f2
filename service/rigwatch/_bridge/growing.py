"""The rows that a logger adds to a text or TDMS file, read as `rigwatch inspect` reads them."""

import codecs
import logging
import re
from collections.abc import Iterator
from pathlib import Path

from rigwatch._bridge.growing_tdms import GrowingTdms
from rigwatch.errors import InputError
from rigwatch.recordings import ReadOptions, Recording
from rigwatch.recordings.formats import Blocks, delimited, reader_for, tdms
from rigwatch.recordings.formats.lines import first_bytes, open_lines
from rigwatch.recordings.plan import Plan, Rows
from rigwatch.recordings.reading import plan_of
from rigwatch.recordings.table import Table
from rigwatch.textfile import detect_encoding

log = logging.getLogger(__name__)

_LINE_END = re.compile(r"\r\n|\r(?!\Z)|\n")  # a last \r may be the first half of \r\n
_LEAST_ROWS = 4  # to tell the data from the lines above it
_MOST_NEW_BYTES = 2**24


class _Text:
    def __init__(self, path: Path, options: ReadOptions, notes: list[str]) -> None:
        self._path = path
        with open_lines(path, options, notes) as lines:
            self._table = delimited.TextTable(
                path, (x for x in lines if x[-1] == "\n"), options, notes
            )
        encoding, errors = detect_encoding(first_bytes(path)[0], options.encoding)
        self._decoder, self._rest = codecs.getincrementaldecoder(encoding)(errors), ""
        self._offset = 0
        self._lines_to_skip = self._table.skipped_lines

    def start(self) -> Iterator[Table]:
        return self._table.blocks(iter(self._table.head[self._table.skipped_lines :]))

    def skip(self, size: int) -> None:
        """Only the end is read, to find the line that was being written."""
        if start := max(size - 2**16, 0) // 4 * 4:
            self._offset, self._lines_to_skip = start, 0
        self._lines(size - start)

    def more(self) -> Iterator[Table]:
        if (size := self._path.stat().st_size) > self._offset + _MOST_NEW_BYTES:
            unread_mb = (size - self._offset) / 1e6
            log.warning("Dropped %.0f MB that came at once, as too much to be live", unread_mb)
            self.skip(size)
        return self._table.blocks(self._lines(_MOST_NEW_BYTES))

    def _lines(self, most_bytes: int) -> list[str]:
        with self._path.open("rb") as file:
            file.seek(self._offset)
            new = file.read(most_bytes)
        self._offset += len(new)
        text = self._rest + self._decoder.decode(new).replace("\0", "").replace("\ufeff", "")
        *lines, self._rest = _LINE_END.split(text)
        skipped = min(self._lines_to_skip, len(lines))
        self._lines_to_skip -= skipped
        return [f"{line}\n" for line in lines[skipped:]]


class GrowingFile:
    def __init__(self, path: Path, options: ReadOptions) -> None:
        """Raises InputError, also while the file is too short to show its layout."""
        self.notes: list[str] = []
        self._path, self._options = path, options
        self._source = (GrowingTdms if can_grow_as(path) == "tdms" else _Text)(
            path, options, self.notes
        )
        start = list(self._named(self._source.start()))
        if sum(block.rows for block in start) < _LEAST_ROWS:
            raise InputError(f"{path} has fewer than {_LEAST_ROWS} rows so far.")
        self._plan: Plan = plan_of(start, options, self.notes)
        self._rows_read = 0
        self.notes = list(dict.fromkeys(self.notes))  # those of later rows would only pile up

    def skip(self, size: int) -> None:
        """Pass over what the file held when it had this many bytes."""
        self._source.skip(size)

    def more(self) -> Recording | None:
        blocks = list(self._source.more())
        if not any(block.rows for block in blocks):
            return None
        rows = Rows.join(list(self._plan.rows(self._named(iter(blocks)), self._rows_read)))
        self._rows_read += sum(block.rows for block in blocks)
        return self._plan.recording(rows) if len(rows.times) else None

    def _named(self, blocks: Iterator[Table]) -> Blocks:
        return Blocks(self._path, self._options, lambda *_: blocks)


class CannotGrow(InputError):
    """No wait will make the file readable."""


def can_grow_as(path: Path) -> str:
    reader = reader_for(path)
    if reader is tdms.read_blocks:
        return "tdms"
    if reader is not delimited.read_blocks or first_bytes(path)[1]:
        raise CannotGrow(
            f"The bridge can follow only a CSV or TDMS file as it grows, and {path} is neither. To "
            "send a finished recording, use 'rigwatch publish'."
        )
    return "text"
