"""What listens to rigwatch hangs: a webhook, and browsers."""

import socket
import sqlite3
import time
from contextlib import closing

import pytest

from rigwatch.alarms.event import Event
from rigwatch.journal.database import Database, Entry
from tests.faults.plant import repeats, stream_table
from tests.support.processes import eventually

pytestmark = [pytest.mark.alone, pytest.mark.long]


def fill_journal(path):
    """With more than the sockets' buffers can take."""
    path.parent.mkdir()
    entries = [
        Entry.of(Event(time.time(), "rig", "refused", note="x" * 1000)) for _ in range(12_000)
    ]
    with closing(Database(path)) as database:
        database.save(entries, {}, {})


def ask_and_never_read(service, route):
    browser = socket.socket()
    browser.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    browser.connect(("127.0.0.1", service.port))
    browser.sendall(f"GET /api/v1/{route} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
    assert browser.recv(12, socket.MSG_WAITALL) == b"HTTP/1.1 200"
    return browser


def test_a_webhook_that_hangs_and_browsers_that_stall_hold_nothing_up(
    watching, rig, cleanup, record_property
):
    # It never accepts, so the system takes each request and nothing answers.
    hook = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    url = f"http://127.0.0.1:{hook.getsockname()[1]}/"
    service = watching(
        f'[[webhooks]]\nname = "chat"\nurl = "{url}"\ntimeout_s = 2\n{stream_table()}'
    )
    fill_journal(service.journal)
    service.start().get("overview?viewer=frozen-page")
    for route in ("events.csv", "events?limit=1000"):
        cleanup.enter_context(ask_and_never_read(service, route))
    rig.wait_for_permit()
    rig.wait("rig/alarm", rig.pulse("heat"))

    for _ in range(3 * len(repeats(7))):
        record_property("webhook and browsers hang: stop after, s", rig.stops_on_time())
        service.reset()
        rig.wait_for_permit()
        since_s = time.monotonic()
        time.sleep(1.0)
        assert rig.longest_wait_for_permit_s(since_s) < 0.5
    for point in ("notification-failed:chat", "page-stalled"):
        rig.wait("_service/alarm", point=point, state="raised")

    # A download that held its query open would keep the write-ahead log growing for ever.
    with closing(sqlite3.connect(service.journal, timeout=0)) as journal:
        eventually(lambda: journal.execute("PRAGMA wal_checkpoint(RESTART)").fetchone()[0] == 0)
    service.get("overview?viewer=frozen-page")
    rig.wait("_service/alarm", point="page-stalled", state="cleared")
