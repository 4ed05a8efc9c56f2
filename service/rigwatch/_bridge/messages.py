"""Cuts a stream of bytes into messages, and turns lines of CSV into native JSON."""

import math
import re
from collections.abc import Sequence

import msgspec

from rigwatch.errors import InputError
from rigwatch.ingest.decoder import MalformedMessageError
from rigwatch.ingest.formats.limits import DEFAULT_MESSAGE_BYTES
from rigwatch.ingest.formats.scalars import to_lines, to_number
from rigwatch.ingest.formats.text import TIME_KEYS, delimiter_of, is_header, split_cells
from rigwatch.recordings.names import TIME_UNITS_S, is_time_name, split_headings, time_unit_of

_LINE_END = re.compile(rb"[\r\n\0]+")
_LENGTH_BYTES = 4


class WrongColumnsError(MalformedMessageError):
    """Its text says why such lines are dropped."""


class Frames:
    def __init__(self, frame: str) -> None:
        """`frame` is "lines", "length", or the size of each message in bytes."""
        if frame not in ("lines", "length") and not (
            frame.isdecimal() and 0 < int(frame) <= DEFAULT_MESSAGE_BYTES
        ):
            raise InputError(
                f"--frame takes lines, length, or the bytes of one message, and not '{frame}'."
            )
        self._frame, self._rest = frame, b""

    def cut(self, chunk: bytes) -> list[bytes]:
        """Raises MalformedMessageError if no message ends where one must."""
        data = self._rest + chunk
        if self._frame == "lines":
            *whole, self._rest = _LINE_END.split(data)
        else:
            whole, at = [], 0
            while (end := self._end(data, at)) <= len(data):
                whole.append(data[at + _LENGTH_BYTES * (self._frame == "length") : end])
                at = end
            self._rest = data[at:]
        if len(self._rest) > DEFAULT_MESSAGE_BYTES:
            self._rest = b""
            raise MalformedMessageError("no message ended in a megabyte or more (check --frame)")
        return [message for message in whole if message]

    def _end(self, data: bytes, at: int) -> int:
        if self._frame != "length":
            return at + int(self._frame)
        return at + _LENGTH_BYTES + int.from_bytes(data[at : at + _LENGTH_BYTES])


class CsvLines:
    """A header is sent once, and a service that starts later would never see it."""

    def __init__(self, columns: Sequence[str] | None) -> None:
        self._is_told = bool(columns)
        self._names: list[str] = []
        self._time: tuple[int, float] | None = None  # its column, and its unit in seconds
        self._has_rows = False
        # Text before the first row may be a header or a greeting. That row's shape tells which.
        self._texts: dict[tuple[str, int], list[str]] = {}
        if columns:
            self._name(columns)

    def converted(self, payload: bytes) -> bytes | None:
        """Anything but CSV with known columns is left as it is. None if it was only a header."""
        if payload[:1] in b"{[" or not (self._names or self._begins_with_header(payload)):
            return payload
        rows = []
        for line in to_lines(payload):
            delimiter = delimiter_of(line, len(self._names))
            cells = split_cells(line, delimiter)
            cells = cells[:-1] if len(cells) > len(self._names) and not cells[-1] else cells
            shape = delimiter, len(cells)
            if not is_header(cells):
                if not self._has_rows and shape in self._texts and not is_header(cells[:1]):
                    self._name(self._texts[shape])
                rows.append(self._row(cells, delimiter))
            elif not self._is_told and (not self._has_rows or self._is_like_header(cells)):
                self._name(cells)
                if _time_in(cells) or not _time_in(self._texts.get(shape, ())):
                    self._texts[shape] = cells
        return msgspec.json.encode(rows[0] if len(rows) == 1 else rows) if rows else None

    def _begins_with_header(self, payload: bytes) -> bool:
        line = payload[:10_000].splitlines()[0].decode("utf-8", "replace")
        if "=" in line or not line.replace("\t", " ").isprintable() or line.count("\ufffd") > 2:
            return False  # line protocol, or binary
        cells = split_cells(line, delimiter_of(line))
        return len(cells) > 1 and is_header(cells)

    def _is_like_header(self, cells: Sequence[str]) -> bool:
        """Unlike a line of status text."""
        return not {name for name, _ in split_headings(cells)}.isdisjoint(self._names)

    def _name(self, cells: Sequence[str]) -> None:
        self._names, self._time = [name for name, _ in split_headings(cells)], _time_in(cells)

    def _row(self, cells: list[str], delimiter: str) -> dict[str, float | str]:
        if len(cells) != len(self._names):
            raise WrongColumnsError(f"they did not have the {len(self._names)} named columns")
        self._has_rows = True
        row: dict[str, float | str] = {}
        for at, (name, cell) in enumerate(zip(self._names, cells, strict=True)):
            number = to_number(cell if delimiter == "," else cell.replace(",", "."))
            if self._time and at == self._time[0]:
                name, number = "t", number * self._time[1]
            if name:
                row[name] = cell if math.isnan(number) else number
        return row


def _time_in(header: Sequence[str]) -> tuple[int, float] | None:
    for at, (name, unit) in enumerate(split_headings(header)):
        if is_time_name(name) or (name.lower() in TIME_KEYS and name != "T"):
            return at, TIME_UNITS_S[time_unit_of(name, unit) or "s"]
    return None
