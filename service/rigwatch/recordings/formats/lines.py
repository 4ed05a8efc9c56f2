"""The lines of a text file, whatever its encoding, gzipped or not, whole or cut short."""

import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

from rigwatch.errors import InputError
from rigwatch.recordings.options import ReadOptions
from rigwatch.textfile import CODE_PAGE_FALLBACK, detect_encoding

_START_BYTES = 65536
_CHUNK_CHARACTERS = 65536
_LONGEST_LINE = 4_000_000  # characters
# Recordings unpack to about 5 times their size. Higher lets a small file fill the memory, and
# lower refuses a log in which nearly every channel stands still.
_MOST_EXPANSION, _FREE_BYTES = 100, 32 * 10**6
_CUT_SHORT = "The gzip stream is cut short; it was read up to its last whole line."
_UNIT_SIGNS = "°²³·µ".encode("cp1252")  # the same in most code pages, so they call for no note
_CONTROL = frozenset(map(chr, range(32))) - set("\0\t\n\r\f\x1a")


class _Unzipped(io.RawIOBase):
    """A gzip stream that ends quietly where its writer was killed."""

    def __init__(self, path: Path, packed: BinaryIO, notes: list[str]) -> None:
        self._path, self._packed, self._notes = path, packed, notes
        self._stream = gzip.GzipFile(fileobj=packed)
        self._unpacked_bytes = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if self._unpacked_bytes > _FREE_BYTES + _MOST_EXPANSION * self._packed.tell():
            raise InputError(
                f"{self._path} unpacks to over {_MOST_EXPANSION} times its size, which is the "
                "limit. If it is a true recording, unpack it, and name the unpacked file."
            )
        try:
            count = self._stream.readinto1(buffer)
        except EOFError:
            self._notes.append(_CUT_SHORT)
            return 0
        except (zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"{self._path} is damaged ({error}). Copy it again.") from None
        self._unpacked_bytes += count
        return count

    def close(self) -> None:
        self._stream.close()
        super().close()


@contextmanager
def _opened(path: Path, notes: list[str]) -> Iterator[tuple[BinaryIO, bool]]:
    if path.exists() and not path.is_file() and not path.is_dir():
        raise InputError(f"{path} is a pipe or device. Save its data to a file, and name that.")
    with path.open("rb") as file:
        if not file.peek(2).startswith(b"\x1f\x8b"):
            yield file, False
            return
        with io.BufferedReader(_Unzipped(path, file, notes)) as unzipped:
            yield unzipped, True


def first_bytes(path: Path) -> tuple[bytes, bool]:
    """Return how a file's content starts, and whether it is gzipped."""
    with _opened(path, []) as (file, zipped):
        return file.read(_START_BYTES), zipped


@contextmanager
def open_lines(path: Path, options: ReadOptions, notes: list[str]) -> Iterator[Iterator[str]]:
    """Give lines that end in a line feed, except perhaps the last."""
    start, _ = first_bytes(path)
    encoding, errors = detect_encoding(start, options.encoding)
    sample = start.decode(encoding, errors)[:2000]
    if sum(character in _CONTROL for character in sample) > 2 + len(sample) / 50:
        raise InputError(
            f"{path} holds no time series that rigwatch can read: it is neither text nor a "
            "binary format that rigwatch knows. Export it as CSV, MATLAB, MDF, TDMS or HDF5."
        )
    guessed = errors == CODE_PAGE_FALLBACK and options.encoding is None
    if guessed and _has_code_page_letters(start):
        notes.append(
            "The text was read as Windows-1252. If names look wrong, add --read encoding=NAME."
        )
    with _opened(path, notes) as (file, _), io.TextIOWrapper(file, encoding, errors) as text:
        try:
            yield chain.from_iterable(_batches(path, text, notes))
        except UnicodeError as error:
            raise InputError(
                f"{path} is not in {encoding} ({error}). Set --read encoding=."
            ) from None


def _has_code_page_letters(start: bytes) -> bool:
    strays = re.findall("[\udc80-\udcff]", start.decode("utf-8", "surrogateescape")[:-3])
    return any(ord(stray) - 0xDC00 not in _UNIT_SIGNS for stray in strays)


def _batches(path: Path, text: io.TextIOWrapper, notes: list[str]) -> Iterator[list[str]]:
    rest = ""
    while chunk := text.read(_CHUNK_CHARACTERS):
        # Byte-order marks turn up in joined files, zeros after a power cut, Ctrl-Z from DOS.
        for mark in "\ufeff\0\x1a":
            chunk = chunk.replace(mark, "")
        lines = io.StringIO(rest + chunk).readlines()
        rest = lines.pop() if lines and not lines[-1].endswith("\n") else ""
        if len(rest) > _LONGEST_LINE:
            raise InputError(
                f"{path} is not a table: a line is over {_LONGEST_LINE} characters long."
            )
        yield lines
    if rest and _CUT_SHORT not in notes:
        yield [rest]
