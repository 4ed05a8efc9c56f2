"""Terminal output. Results go to standard output; notes, progress and errors to standard error."""

import json
import logging
import os
import queue
import re
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from logging.handlers import QueueHandler
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

_MOST_QUEUED_LOG_LINES = 10_000
_CONNECTION_LOGS = ("rigwatch.dispatch.publisher", "rigwatch.ingest.subscriber")
_REPEAT_S = 5.0
_LAST_LINES_S = 1.0  # at the end, for a reader that may have stalled
_UNFOLDED_COLUMNS = 400

_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f-\x9f\u2028\u2029]")


def one_line(text: str) -> str:
    """Spell out what would end a line or steer a terminal."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)


class _Console(Console):
    def render_str(self, text: str, **options: Any) -> Text:
        return super().render_str(_in_lines(text), **options)


def _in_lines(text: str) -> str:
    return "\n".join(map(one_line, text.split("\n")))


class _OneLineFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        """A traceback, which the queue has joined to its message, keeps its lines."""
        message, mark, trace = super().format(record).partition("\nTraceback (most recent")
        return one_line(message) + mark + _in_lines(trace)


# Markup is off, since names such as "Fx [N]" are the user's text.
out = _Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = _Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def fail(message: str) -> None:
    err.print(Text.assemble(("Error: ", "bold red"), _in_lines(message)))


def warn(message: str) -> None:
    err.print(Text.assemble(("Warning: ", "bold yellow"), one_line(message)))


def show_notes(notes: Iterable[str]) -> None:
    for note in notes:
        err.print(Text.assemble(("Note: ", "yellow"), one_line(note)))


def show_json(document: Any) -> None:
    print(json.dumps(document, allow_nan=False), flush=True)


def show_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in header:
        table.add_column(heading, overflow="fold")
    for row in rows:
        table.add_row(*(Text(one_line(cell)) for cell in row))
    if out.is_terminal:
        out.print(table)
        return
    # A pipe or a file has no width to fold the table into.
    with (wide := Console(width=_UNFOLDED_COLUMNS)).capture() as drawn:
        wide.print(table)
    wide.out("\n".join(line.rstrip() for line in drawn.get().splitlines()), highlight=False)


class _DroppingHandler(QueueHandler):
    def enqueue(self, record: logging.LogRecord) -> None:
        with suppress(queue.Full):
            self.queue.put_nowait(record)


class _Repeats(logging.Filter):
    """A service has several connections to its broker, and a worker has dozens."""

    def __init__(self) -> None:
        super().__init__()
        self._said: dict[str, float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.name not in _CONNECTION_LOGS:
            return True
        now_s = time.monotonic()
        self._said = {line: at_s for line, at_s in self._said.items() if now_s - at_s < _REPEAT_S}
        return self._said.setdefault(record.getMessage(), now_s) is now_s


class _LocklessWriter(logging.Handler):
    """A lock that its thread held while a write stalled would keep the process from ending."""

    def write_all(self, records: "queue.Queue[logging.LogRecord | None]") -> None:
        while record := records.get():
            if self.filter(record):
                with suppress(OSError, ValueError):
                    self.emit(record)

    def emit(self, record: logging.LogRecord) -> None:
        line = f"{self.format(record)}\n"
        # Windows' console takes no bytes, and a stream that replaces the real one may have no file.
        is_file = sys.stderr is sys.__stderr__ and not (sys.platform == "win32" and os.isatty(2))
        if not (is_file and sys.stderr):
            print(line, end="", file=sys.stderr, flush=True)
            return
        unwritten = line.encode(sys.stderr.encoding, "backslashreplace")
        while unwritten:
            unwritten = unwritten[os.write(sys.stderr.fileno(), unwritten) :]


@contextmanager
def start_logging(*, quiet: bool) -> Iterator[None]:
    """Log from another thread, so that a full pipe or a paused terminal never holds up a stop."""
    writer = _LocklessWriter()
    writer.setFormatter(_OneLineFormatter("%(asctime)s %(levelname)s %(message)s"))
    writer.addFilter(_Repeats())
    if quiet:
        writer.addFilter(lambda record: record.levelno == logging.ERROR)
    records: queue.Queue[logging.LogRecord | None] = queue.Queue(_MOST_QUEUED_LOG_LINES)
    handler = _DroppingHandler(records)
    writing = threading.Thread(target=writer.write_all, args=(records,), daemon=True)
    logging.getLogger().addHandler(handler)
    logging.getLogger("rigwatch").setLevel(logging.INFO)
    # The MQTT libraries repeat, less clearly, what rigwatch says about a connection.
    logging.getLogger("mqtt").setLevel(logging.CRITICAL)
    logging.getLogger("gmqtt").setLevel(logging.ERROR)
    writing.start()
    try:
        yield
    finally:
        logging.getLogger().removeHandler(handler)
        with suppress(queue.Full):
            records.put(None, timeout=_LAST_LINES_S)
        writing.join(_LAST_LINES_S)
