import shutil
from pathlib import Path

import pytest

from rigwatch.journal.protection import ProtectionTally, Stretch
from rigwatch.journal.shift import summed_up
from rigwatch.report.shift import render_shift
from tests.support.command import command

HOUR_S = 3600.0
START_S = 1.8e9


def event(at_s, state, point="drift", **fields):
    usual = {"stream": "rig", "muted": False, "action": "alarm", "priority": "high", "id": point}
    blank = dict.fromkeys(("by", "note", "black_box"))
    return usual | blank | {"at": START_S + at_s, "state": state, "point": point} | fields


def test_the_figures_of_isa_18_2():
    chatter = [
        event(600 + 5 * n + at, state, "limit:Fx")
        for n in range(12)
        for at, state in ((0, "raised"), (1, "cleared"))
    ]
    events = [
        event(-30 * HOUR_S, "raised", "flatline:Mz"),
        event(-10, "raised", "early"),
        event(-5, "cleared", "early"),
        *chatter,
        event(3000, "raised"),
        event(3001, "raised", "shelved", muted=True),
        event(3002, "raised", "outside-range:Fx", action="notice"),
        event(3040, "acknowledged"),
        event(3100, "cleared"),
        event(3 * HOUR_S, "marked", verdict="false"),
    ]
    stretches = [
        Stretch("rig", "protected", START_S - HOUR_S, START_S + HOUR_S, 2 * HOUR_S),
        Stretch("rig", "idle", START_S + HOUR_S, START_S + 1.5 * HOUR_S, HOUR_S / 2),
    ]
    shift = summed_up(events, stretches, START_S, START_S + 2 * HOUR_S)
    assert shift.seconds == {"rig": {"protected": HOUR_S, "idle": HOUR_S / 2}}
    assert (shift.alarms_an_hour, shift.most_in_ten_minutes) == (13 / 1.5, 12)
    # The flood lasts from the first of the twelve until the eighth is ten minutes old.
    assert (shift.flood_share, shift.chattering()) == (635 / 5400, {"rig: limit:Fx": 12})
    assert [(alarm.name, age_s) for alarm, age_s in shift.standing] == [
        ("rig: flatline:Mz", 32 * HOUR_S)
    ]
    drift = shift.alarms[-1]
    assert (drift.acknowledged_s - drift.at_s, drift.marked["verdict"]) == (40, "false")
    page = render_shift(shift, Path("none"))
    assert "protected for 50% of the time" in page
    assert "rigwatch was not running this stream" in page


def tallied(ticks):
    """`ticks` are pairs of the steady time and the state. Return what the journal would hold."""
    tally, stored = ProtectionTally(0.0), {}
    for steady_s, state in ticks:
        if tally.add([("rig", state)], steady_s) or steady_s == ticks[-1][0]:
            stored |= {stretch[:3]: stretch for stretch in tally.take(START_S + steady_s)}
    return list(stored.values())


def test_a_steady_stream_needs_one_record_and_a_frozen_process_protects_nothing():
    ticks = [(n / 10, "protected") for n in range(1, 3001)]
    assert [stretch.seconds for stretch in tallied(ticks)] == [pytest.approx(300)]
    assert sum(s.seconds for s in tallied(ticks[:1000] + ticks[2000:])) == pytest.approx(
        200, abs=0.2
    )


def test_a_flickering_stream_is_counted_in_full():
    found = tallied([(n / 10, "stale" if n % 5 == 0 else "protected") for n in range(1, 101)])
    assert sum(stretch.seconds for stretch in found if stretch.state == "stale") == pytest.approx(2)
    assert len(found) <= 22


def test_a_version_1_journal_gives_a_report_that_claims_no_protection(tmp_path):
    journal = shutil.copy(
        Path(__file__).parents[1] / "stored/fixtures/journal-v1.sqlite3", tmp_path
    )
    done = command("report", journal, "-o", tmp_path / "shift.html")
    assert done.status == 0, done.err
    page = (tmp_path / "shift.html").read_text(encoding="utf-8")
    assert "no record of this" in page
    assert "verdict quiet" not in page
    assert (
        "Widen them"
        in command("report", journal, "-o", tmp_path / "x.html", "--until", "2001-01-01").err
    )
    assert "also an input" in command("report", journal, "-o", journal).err
