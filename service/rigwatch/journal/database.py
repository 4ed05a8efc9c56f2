"""The journal's SQLite file. Every call here blocks, so the service makes them in a thread."""

import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeAlias

import msgspec
from pydantic import ValidationError

from rigwatch.alarms.alarm_list import AlarmListState
from rigwatch.alarms.event import Event
from rigwatch.errors import InputError
from rigwatch.journal._runs import Run, RunVerdict
from rigwatch.journal.protection import Stretch

FORMAT_VERSION = 1
FILE_NAME = "journal.sqlite3"
_ROWS_AT_ONCE = 200
_LAST_SEQ = 2**63 - 1
_IS_ALARM = """(
    SELECT json_extract(message, '$.point') = wanted
        OR length(wanted) >= 6 AND instr(json_extract(message, '$.id'), wanted) = 1
    FROM (SELECT ? AS wanted)
)"""
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS events (
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    at REAL NOT NULL,
    stream TEXT NOT NULL,
    muted INTEGER NOT NULL,
    for_topic INTEGER NOT NULL,
    message TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS events_by_stream ON events (stream, seq);
CREATE INDEX IF NOT EXISTS events_by_time ON events (at);
CREATE TABLE IF NOT EXISTS desks (stream TEXT PRIMARY KEY, state TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS marks (name TEXT PRIMARY KEY, value INTEGER NOT NULL);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""
# A journal may lack these tables, and a release that does not know them leaves them alone.
_PROTECTION = """
CREATE TABLE IF NOT EXISTS protection (
    stream TEXT, state TEXT, since REAL, until REAL NOT NULL, seconds REAL NOT NULL,
    PRIMARY KEY (stream, state, since)
)"""
_RUNS = """
CREATE TABLE IF NOT EXISTS runs (
    number INTEGER PRIMARY KEY, stream TEXT NOT NULL, at REAL NOT NULL, verdict TEXT,
    record TEXT NOT NULL
)"""
# A run that was numbered while the journal could not be read must not take another's verdict.
_SAVE_RUN = """
INSERT INTO runs VALUES (?, ?, ?, NULL, ?)
ON CONFLICT DO UPDATE SET at = excluded.at, record = excluded.record
WHERE CASE WHEN json_valid(record)
    THEN json_extract(record, '$.started_at') = json_extract(excluded.record, '$.started_at')
    ELSE 1 END"""
_END_OPEN_RUNS = """
UPDATE runs SET record = json_set(record, '$.ended_by', 'a restart')
WHERE number <= ? AND json_valid(record) AND json_extract(record, '$.ended_by') IS NULL"""


RunRow: TypeAlias = tuple[int, str, float, str]  # its number, stream, latest time and JSON


@dataclass(slots=True)
class Entry:
    """An event as it is stored and sent."""

    at_s: float
    stream: str
    is_muted: bool
    is_for_alarm_topic: bool
    message: str  # JSON
    seq: int = 0  # until it is saved

    @classmethod
    def of(cls, event: Event) -> Self:
        message = msgspec.json.encode(event.as_message()).decode()
        return cls(event.at_s, event.stream, event.is_muted, event.is_for_alarm_topic, message)


@dataclass(frozen=True)
class Query:
    stream: str | None = None
    since_s: float | None = None
    until_s: float | None = None
    before_seq: int | None = None
    limit: int | None = None
    state: str | None = None  # the kind of event
    alarm: str | None = None  # a point, an id, or the first six or more digits of one


class Database:
    """The connection that writes."""

    def __init__(self, path: Path, *, is_alone: bool = False) -> None:
        """`is_alone` shuts readers out, and so needs no index file: it opens on a full disk."""
        self.unreadable_desks: list[str] = []  # the streams that `desks` has passed over
        self._connection = sqlite3.connect(path, check_same_thread=False)
        try:
            if is_alone:
                self._connection.execute("PRAGMA locking_mode = EXCLUSIVE")
            version = _checked_version(self._connection, path)
            self._connection.execute("PRAGMA journal_mode = WAL")
            self._connection.execute("PRAGMA synchronous = FULL")
            if not version:
                self._connection.executescript(_SCHEMA)
        except BaseException:
            self._connection.close()
            raise

    def close(self) -> None:
        self._connection.close()

    def desks(self) -> dict[str, AlarmListState]:
        found, self.unreadable_desks = {}, []
        for stream, state in self._connection.execute("SELECT stream, state FROM desks"):
            try:
                found[stream] = AlarmListState.model_validate_json(state)
            except ValidationError:
                self.unreadable_desks.append(stream)
        return found

    def newest_s(self) -> float | None:
        newest_s: float | None = self._connection.execute("SELECT max(at) FROM events").fetchone()[
            0
        ]
        return newest_s

    def marks(self) -> dict[str, int]:
        return dict(self._connection.execute("SELECT name, value FROM marks"))

    def last_seq(self) -> int:
        return int(self._connection.execute("SELECT max(seq) FROM events").fetchone()[0] or 0)

    def for_alarm_topic(self, after_seq: int) -> Iterator[Entry]:
        rows = self._connection.execute(
            "SELECT seq, at, stream, message FROM events WHERE seq > ? AND for_topic ORDER BY seq",
            (after_seq,),
        )
        return (Entry(at_s, stream, False, True, text, seq) for seq, at_s, stream, text in rows)

    def save(
        self,
        entries: Sequence[Entry],
        desks: Mapping[str, AlarmListState],
        marks: Mapping[str, int],
    ) -> None:
        """Write all of it or none, and then number the entries."""
        with self._connection as connection:
            numbers = [
                connection.execute(
                    "INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?)",
                    (e.at_s, e.stream, e.is_muted, e.is_for_alarm_topic, e.message),
                ).lastrowid
                for e in entries
            ]
            connection.executemany(
                "REPLACE INTO desks VALUES (?, ?)",
                [(stream, state.model_dump_json()) for stream, state in desks.items()],
            )
            connection.executemany("REPLACE INTO marks VALUES (?, ?)", marks.items())
        for entry, number in zip(entries, numbers, strict=True):
            entry.seq = number or 0

    def save_protection(self, stretches: Sequence[Stretch]) -> None:
        with self._connection as connection:
            connection.execute(_PROTECTION)
            connection.executemany("REPLACE INTO protection VALUES (?, ?, ?, ?, ?)", stretches)

    def last_run_number(self) -> int:
        if not _has_table(self._connection, "runs"):
            return 0
        return int(self._connection.execute("SELECT max(number) FROM runs").fetchone()[0] or 0)

    def save_runs(self, runs: Sequence[RunRow], verdicts: Mapping[int, RunVerdict]) -> None:
        with self._connection as connection:
            connection.execute(_RUNS)
            connection.executemany(_SAVE_RUN, runs)
            connection.executemany(
                "UPDATE runs SET verdict = ?2 WHERE number = ?1", verdicts.items()
            )

    def end_open_runs(self, last_number: int) -> None:
        """Those that were under way when the last process was killed."""
        with self._connection as connection:
            connection.execute(_END_OPEN_RUNS, (last_number,))

    def prune(self, oldest_s: float, max_events: int) -> None:
        with self._connection as connection:
            connection.execute("DELETE FROM events WHERE at < ?", (oldest_s,))
            connection.execute("DELETE FROM events WHERE seq <= ?", (self.last_seq() - max_events,))
            if _has_table(connection, "runs"):
                connection.execute(
                    "DELETE FROM runs WHERE at < ? OR number <= ?",
                    (oldest_s, self.last_run_number() - max_events),
                )
            if _has_table(connection, "protection"):
                connection.execute("DELETE FROM protection WHERE until < ?", (oldest_s,))
                connection.execute(
                    "DELETE FROM protection WHERE rowid IN "
                    "(SELECT rowid FROM protection ORDER BY rowid DESC LIMIT -1 OFFSET ?)",
                    (max_events,),
                )


def _checked_version(connection: sqlite3.Connection, path: Path) -> int:
    version: int = connection.execute("PRAGMA user_version").fetchone()[0]
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this rigwatch reads {FORMAT_VERSION}. "
            "Upgrade rigwatch, or move the journal away."
        )
    return version


def _has_table(connection: sqlite3.Connection, name: str) -> bool:
    return bool(connection.execute("SELECT 1 FROM pragma_table_info(?)", (name,)).fetchall())


@contextmanager
def _reading(path: Path) -> Iterator[sqlite3.Connection]:
    try:
        uri = f"{path.resolve().as_uri()}?mode=ro"
        with closing(sqlite3.connect(uri, uri=True, check_same_thread=False)) as connection:
            _checked_version(connection, path)
            yield connection
    except (sqlite3.Error, msgspec.DecodeError) as error:
        raise InputError(f"Cannot read the journal {path}: {error}.") from None


def read_protection(path: Path) -> list[Stretch]:
    with _reading(path) as connection:
        if not _has_table(connection, "protection"):
            return []
        return [Stretch(*row) for row in connection.execute("SELECT * FROM protection")]


def read_runs(
    path: Path, stream: str | None = None, *, limit: int | None = None, wanted: str | None = None
) -> list[Run]:
    """The newest, oldest first. `wanted` is a run's number or its name."""
    with _reading(path) as connection:
        if not _has_table(connection, "runs"):
            return []
        rows = connection.execute(
            "SELECT verdict, record FROM runs WHERE (?1 IS NULL OR stream = ?1) AND (?2 IS NULL "
            "OR ?2 IN (CAST(number AS TEXT), json_extract(record, '$.name'))) "
            "ORDER BY number DESC LIMIT ?3",
            (stream, wanted, limit or -1),
        ).fetchall()
    try:
        return [
            Run.model_validate_json(record).model_copy(update={"verdict": verdict})
            for verdict, record in reversed(rows)
        ]
    except ValidationError:
        raise InputError(
            f"The runs in {path} are damaged, or a later rigwatch wrote them. Upgrade rigwatch."
        ) from None


def read_events(path: Path, query: Query, *, oldest_first: bool) -> Iterator[dict[str, Any]]:
    """Yield events as messages. It is safe beside a running service."""
    bounds = {
        "stream = ?": query.stream,
        "+at >= ?": query.since_s,  # the + keeps SQLite from sorting the rest for each few rows
        "+at < ?": query.until_s,
        "seq < ?": query.before_seq,
        "json_extract(message, '$.state') = ?": query.state,
        _IS_ALARM: query.alarm,
    }
    given = {condition: value for condition, value in bounds.items() if value is not None}
    beyond, order, seq = (">", "ASC", 0) if oldest_first else ("<", "DESC", _LAST_SEQ)
    # A query for each few rows. One left open by a stalled download would make the log grow.
    statement = (
        f"SELECT seq, muted, message FROM events WHERE {' AND '.join([f'seq {beyond} ?', *given])} "
        f"ORDER BY seq {order} LIMIT ?"
    )
    left = query.limit or _LAST_SEQ
    with _reading(path) as connection:
        while rows := connection.execute(
            statement, (seq, *given.values(), min(left, _ROWS_AT_ONCE))
        ).fetchall():
            left -= len(rows)
            for seq, muted, message in rows:
                yield {"seq": seq, "muted": bool(muted), **msgspec.json.decode(message)}
