"""The SQLite file with each part's days, the replacements, and what slow detectors carry over.

Every call here blocks. Each opens a connection of its own, so any thread may make it.
"""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import msgspec
from msgspec import msgpack

from rigwatch.detect._components import Component
from rigwatch.errors import InputError
from rigwatch.pipeline._carried import Carried
from rigwatch.pipeline._days import Day, day_number
from rigwatch.pipeline._part_history import PartHistory
from rigwatch.pipeline._replacements import Replacement

FILE_NAME = "health.sqlite3"
FORMAT_VERSION = 1
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS parts (
    stream TEXT, point TEXT, detector TEXT NOT NULL, about BLOB NOT NULL,
    PRIMARY KEY (stream, point)
);
CREATE TABLE IF NOT EXISTS days (
    stream TEXT, point TEXT, day INTEGER, sums BLOB NOT NULL, PRIMARY KEY (stream, point, day)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS carried (
    stream TEXT, detector TEXT, state BLOB NOT NULL, PRIMARY KEY (stream, detector)
);
CREATE TABLE IF NOT EXISTS replacements (
    stream TEXT, asset TEXT, part TEXT, at REAL, PRIMARY KEY (stream, asset, part, at)
);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""
EVER = 2**40  # days


@dataclass
class Changes:
    """By stream, and then as in the tables."""

    parts: dict[tuple[str, str], PartHistory] = field(default_factory=dict)
    days: dict[tuple[str, str, int], Day] = field(default_factory=dict)
    carried: dict[tuple[str, str], Carried] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.parts or self.days or self.carried)


class HealthBook:
    def __init__(self, state: Path) -> None:
        self.path = state / FILE_NAME

    def save(self, changes: Changes) -> None:
        with self._opened(writes=True) as connection:
            connection.executemany(
                "REPLACE INTO parts VALUES (?, ?, ?, ?)",
                (
                    (*key, one.detector, msgpack.encode((one.component, one.units)))
                    for key, one in changes.parts.items()
                ),
            )
            connection.executemany(
                "REPLACE INTO days VALUES (?, ?, ?, ?)",
                ((*key, msgpack.encode(day)) for key, day in changes.days.items()),
            )
            connection.executemany(
                "REPLACE INTO carried VALUES (?, ?, ?)",
                ((*key, msgpack.encode(state)) for key, state in changes.carried.items()),
            )

    def add_replacements(self, stream: str, replacements: Sequence[Replacement]) -> None:
        """One that is dated no earlier than a new one was a mistake, which the new one mends."""
        with self._opened(writes=True) as connection:
            for row in ((stream, *one) for one in replacements):
                connection.execute(
                    "DELETE FROM replacements WHERE (stream, asset, part) = (?, ?, ?) AND at >= ?",
                    row,
                )
                connection.execute("INSERT INTO replacements VALUES (?, ?, ?, ?)", row)

    def remove_replacements(self, stream: str, replacements: Sequence[Replacement]) -> None:
        with self._opened(writes=True) as connection:
            connection.executemany(
                "DELETE FROM replacements WHERE (stream, asset, part, at) = (?, ?, ?, ?)",
                ((stream, *one) for one in replacements),
            )

    def replacements(self, stream: str) -> list[Replacement]:
        """The earliest first."""
        query = "SELECT asset, part, at FROM replacements WHERE stream = ? ORDER BY at"
        return [Replacement(*row) for row in self._rows(query, stream)]

    def carried(self, stream: str) -> dict[str, Carried]:
        found = {}
        for name, state in self._rows(
            "SELECT detector, state FROM carried WHERE stream = ?", stream
        ):
            with suppress(msgspec.DecodeError):  # it then begins anew
                found[name] = msgpack.decode(state, type=Carried)
        return found

    def days(self, stream: str, point: str, first: int = -EVER, last: int = EVER) -> dict[int, Day]:
        query = "SELECT day, sums FROM days WHERE stream = ? AND point = ? AND day BETWEEN ? AND ?"
        return _decoded(self._rows(query, stream, point, first, last))

    def newest_days(self, stream: str, count: int) -> dict[str, dict[int, Day]]:
        """By point."""
        query = """
            SELECT point, day, sums FROM days WHERE stream = :stream
            AND point IN (SELECT point FROM parts WHERE stream = :stream)
            AND day > (
                SELECT max((SELECT max(day) FROM days WHERE (stream, point) = (p.stream, p.point)))
                FROM parts AS p WHERE stream = :stream
            ) - :count"""
        by_point: dict[str, list[tuple[int, bytes]]] = {}
        with self._opened() as connection:
            for point, day, sums in connection.execute(query, {"stream": stream, "count": count}):
                by_point.setdefault(point, []).append((day, sums))
        return {point: _decoded(rows) for point, rows in by_point.items()}

    def histories(
        self, since_s: float | None, until_s: float | None
    ) -> dict[str, list[PartHistory]]:
        """By stream, for the parts that were scored on any day of the period."""
        first = -EVER if since_s is None else day_number(since_s)
        last = EVER if until_s is None else day_number(until_s)
        found: dict[str, list[PartHistory]] = {}
        for stream, point, detector, about in self._rows("SELECT * FROM parts ORDER BY rowid"):
            if days := self.days(stream, point, first, last):
                component, units = msgpack.decode(about, type=tuple[Component, tuple[str, ...]])
                found.setdefault(stream, []).append(PartHistory(detector, component, units, days))
        return found

    def _rows(self, query: str, *values: object) -> list[sqlite3.Row]:
        with self._opened() as connection:
            return connection.execute(query, values).fetchall()

    @contextmanager
    def _opened(self, *, writes: bool = False) -> Iterator[sqlite3.Connection]:
        """A reader makes no file, and finds an empty book instead."""
        try:
            is_there = writes or (self.path.exists() and self.path.stat().st_size > 0)
            with closing(sqlite3.connect(self.path if is_there else ":memory:")) as connection:
                (version,) = connection.execute("PRAGMA user_version").fetchone()
                if version > FORMAT_VERSION:
                    raise InputError(f"{self.path} is from a later release. Upgrade rigwatch.")
                if not version:
                    connection.execute("PRAGMA journal_mode = WAL")
                    connection.executescript(_SCHEMA)
                with connection:
                    yield connection
        except (sqlite3.Error, OSError) as error:
            raise InputError(
                f"Cannot use {self.path}: {error}. If the disk is sound and has room, move the "
                "file away, and rigwatch will begin a new one."
            ) from None


def _decoded(rows: Sequence[Sequence[object]]) -> dict[int, Day]:
    days = {}
    for number, sums in rows:
        if isinstance(number, int) and isinstance(sums, bytes):
            with suppress(msgspec.DecodeError):
                days[number] = msgpack.decode(sums, type=Day)
    return days
