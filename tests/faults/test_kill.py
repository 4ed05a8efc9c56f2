"""The service is killed with SIGKILL, again and again, around all that it writes."""

import random
import shutil
import sqlite3
import threading
import time
from contextlib import closing, suppress
from http.client import HTTPException

import pytest

from rigwatch.journal.database import Query, read_events
from tests.faults.plant import LONG, repeats
from tests.support.processes import eventually

MOMENTS = ["trip", "reset", "undelivered", "start", "alarms"]


class Trial:
    def __init__(self, service, rig, relay, seed):
        self.service, self.rig, self.relay = service, rig, relay
        self.random = random.Random(seed)
        self.journalled = []  # as found after the last kill
        self.shown = []  # by the API, before it
        self.allowed_clears = 0  # one for each reset that was asked for
        self.reset_statuses = []

    def kill_around(self, moment):
        self.reset_statuses.clear()
        self.shown = self.service.get("events?limit=1000")
        getattr(self, f"_{moment}")()
        self.relay.mend_and_forget()

    def _kill_soon(self):
        time.sleep(10 ** self.random.uniform(-4, -1))
        self.service.kill()

    def _trip(self):
        self._be_running()
        self.rig.pulse("load")
        self._kill_soon()

    def _reset(self):
        self._be_stopped()
        asking = threading.Thread(target=self._ask_for_reset)
        self.allowed_clears += 1
        asking.start()
        self._kill_soon()
        asking.join()

    def _alarms(self):
        for _ in range(self.random.randint(1, 5)):
            time.sleep(0.04)
            self.rig.pulse("heat")
        self._kill_soon()

    def _undelivered(self):
        self.relay.cut("out")
        self.rig.pulse("heat")
        eventually(lambda: len(self.service.get("events?limit=1000")) >= len(self.shown) + 2)
        self.shown = self.service.get("events?limit=1000")
        self._alarms()

    def _start(self):
        self._be_stopped()
        self.service.kill()
        self.service.launch()
        # Its first line comes once it has opened the journal, just before it connects.
        opened = self.service.log.count("\n")
        eventually(lambda: self.service.log.count("\n") > opened)
        self._kill_soon()

    def _be_running(self):
        if self.service.state()["stop"]:
            self.service.reset()
            self.allowed_clears += 1
        self.rig.wait_for_permit()

    def _be_stopped(self):
        if not self.service.state()["stop"]:
            self.rig.wait_for_permit()
            self.rig.wait("rig/estop", self.rig.pulse("load"), stop=True)
        eventually(lambda: "limit:load" not in self.service.active("rig"))

    def _ask_for_reset(self):
        with suppress(OSError, HTTPException):
            self.reset_statuses.append(self.service.post("streams/rig/reset"))

    def check_journal(self, folder):
        """Open a copy, so that the service finds the files just as the kill left them."""
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(self.service.journal.parent, folder)
        path = folder / self.service.journal.name
        with closing(sqlite3.connect(path)) as connection:
            assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        events = list(read_events(path, Query(), oldest_first=True))
        assert events[: len(self.journalled)] == self.journalled
        assert all(event in events for event in self.shown)
        self.journalled = events

    def check_alarms_arrive(self):
        """Each at least once, and first in the journal's order. Return how many were still due."""

        def heard():
            messages = (m.json for m in list(self.rig.heard) if m.topic.endswith("/alarm"))
            return list(dict.fromkeys(map(_key, messages)))

        due = [_key(event) for event in self.journalled if event["status"] and not event["muted"]]
        outstanding = len(set(due) - set(heard()))
        self.service.start()
        eventually(lambda: set(due) <= set(heard()), "the journalled alarms")
        assert [key for key in heard() if key in due] == due
        assert not list(self.service.journal.parent.glob("damaged-*"))
        return outstanding

    def check_stop(self):
        """Return whether there was a stop to keep."""
        self.rig.wait("rig/score", time.monotonic())
        stop = self.service.state()["stop"]
        if self.reset_statuses == [200]:
            assert stop is None
        clears = self.rig.on("rig/estop", stop=False)
        assert len(clears) <= self.allowed_clears
        self.allowed_clears = len(clears)
        published = self.rig.on("rig/estop", clears[-1].at_s if clears else 0.0)
        if published:
            assert stop is not None
            assert not self.rig.on("rig/permit", published[0].at_s)
        return bool(published)


def _key(message):
    return message["stream"], message["id"], message["state"], message["at"]


@pytest.mark.parametrize("seed", repeats(10))
@pytest.mark.long
def test_no_stop_is_cleared_and_no_journalled_alarm_is_lost(
    seed, watching, relay, rig, tmp_path, record_property
):
    trial = Trial(watching(via=relay).start(), rig, relay, seed)
    rig.wait_for_permit()
    moments = trial.random.sample(MOMENTS * 2, 10) if LONG else MOMENTS[:4]
    for moment in moments:
        trial.kill_around(moment)
        trial.check_journal(tmp_path / "copy")
        outstanding = trial.check_alarms_arrive()
        assert outstanding >= 2 or moment != "undelivered"
        record_property("kill: alarms delivered after the restart", outstanding)
        record_property("kill: stops kept", trial.check_stop())
    record_property("kill: events journalled", len(trial.journalled))
    assert rig.on("rig/estop", stop=True)
