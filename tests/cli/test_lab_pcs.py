"""What a lab PC does to clocks, stored data and text."""

import sqlite3
import subprocess
import time
from contextlib import closing
from pathlib import Path

import h5py
import pytest

from rigwatch.alarms.alarm_list import AlarmListState
from rigwatch.cli.console import out, show_table
from rigwatch.journal.black_boxes import BlackBoxes
from rigwatch.journal.database import Database, Entry, Query, read_events
from rigwatch.journal.export import csv_lines
from rigwatch.journal.settings import JournalConfig, QuotaConfig
from rigwatch.journal.writer import Journal
from rigwatch.mqtt import heartbeat
from rigwatch.recordings.names import as_text
from tests.support.command import command
from tests.support.outside import program

ROOT = Path(__file__).parents[2]


def test_scripts_are_checked_out_with_plain_line_ends(tmp_path):
    git = program("git", "git")
    subprocess.run([git, "init", "--quiet", tmp_path], check=True)
    (tmp_path / ".gitattributes").write_text((ROOT / ".gitattributes").read_text())
    said = subprocess.check_output([git, "check-attr", "eol", ".ci/run"], cwd=tmp_path, text=True)
    assert said.split()[-1] == "lf"


def test_a_coarse_clock_makes_no_more_beats(monkeypatch):
    """Windows' clock ticks every 15.6 ms, and asyncio serves a timer up to a tick early."""
    tick_s, true_s, count = 0.015625, 1000.0, 0
    monkeypatch.setattr(heartbeat.time, "monotonic", lambda: true_s // tick_s * tick_s)
    beats = heartbeat.Beats(0.1)
    while true_s < 1010:
        true_s, count = true_s + max(beats.next_in_s() - tick_s, 1e-3), count + 1
    assert count == pytest.approx(100, abs=2)


def stored(path, desks):
    with closing(Database(path)) as database:
        database.save([Entry(time.time(), "rig", False, False, '{"note": "kept"}')], desks, {})


async def test_a_start_with_the_clock_years_ahead_erases_nothing(tmp_path, monkeypatch):
    stored(path := tmp_path / "journal", {})
    ahead_s = time.time() + 6.3e7
    monkeypatch.setattr(time, "time", lambda: ahead_s)
    journal = Journal(path, JournalConfig(keep_days=30), lambda _: None)
    journal.close()
    await journal.run()
    assert [event["note"] for event in read_events(path, Query(), oldest_first=True)] == ["kept"]


async def test_one_bad_alarm_state_costs_only_itself(tmp_path):
    stored(path := tmp_path / "journal", {"rig": AlarmListState(), "tower": AlarmListState()})
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute("UPDATE desks SET state = '[1]' WHERE stream = 'tower'")
    journal = Journal(path, JournalConfig(), lambda _: None)
    journal.close()
    await journal.run()
    assert ([*journal.desks], journal.last_seq) == (["rig"], 1)
    assert "tower" in journal.damage


def test_the_black_box_of_a_latched_stop_goes_last(tmp_path):
    folder = tmp_path / "black-boxes"
    folder.mkdir()
    (tmp_path / "rig.latch.json").write_text('{"stop": {"id": "aaaaaaaa1234"}}')
    for day, (box, action) in enumerate([("aaaaaaaa", "stop"), ("b", "stop"), ("c", "alarm")], 1):
        text = f'{{"alarm":{{"action":"{action}"}}}}'.ljust(300_000)
        (folder / f"2025010{day}T000000Z-rig-{box}.json").write_text(text)
    boxes, left = BlackBoxes(folder, QuotaConfig(quota_mb=1), lambda _: None), []
    for needed_bytes in (200_000, 500_000):
        boxes._make_room("new", needed_bytes)
        left.append(sorted(path.stem[-1] for path in folder.iterdir()))
    assert left == [["a", "b"], ["a"]]


def test_a_file_that_is_replaced_is_named(tmp_path):
    simulate = ("simulate", "rig", "-o", tmp_path / "run.csv", "--duration", 1)
    assert "replaced" not in command(*simulate).err
    assert "run.csv exists, and is replaced" in command(*simulate).err


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("rig.toml", "a = " + "[" * 5000 + "]" * 5000, "nested too deeply"),
        ("rig.toml", "a." * 100_000 + "b = 1", "nested too deeply"),
        ("rig.toml", "#" * 4_000_001, "over the limit of 4 MB"),
        ("manifest.json", "[" * 200_000, "nested too deeply"),
    ],
    ids=["arrays", "keys", "size", "manifest"],
)
def test_a_deep_or_huge_file_is_refused(tmp_path, name, text, said):
    (tmp_path / name).write_text(text)
    done = command("check", tmp_path / name if name.endswith("toml") else tmp_path)
    assert (done.status, said in done.err) == (2, True)


def test_an_hdf5_shape_that_the_file_cannot_hold_is_refused(tmp_path):
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file.create_dataset("x", (10**13,), "f8", chunks=(1024,)).attrs["fs"] = 10
    assert "values for each byte" in command("inspect", tmp_path / "run.h5").err


def test_a_note_cannot_steer_the_terminal_or_forge_a_row(capsys):
    show_table(["note"], [["\x1b[2Jfine\nreset by boss"]])
    out.print("by \x1b]0;title\x07")
    printed = capsys.readouterr().out
    assert "\x1b" not in printed
    assert "fine\\nreset" in printed


def test_an_escape_code_in_a_channels_name_is_inert_in_exported_events():
    event = {"seq": 1, "at": 0, "stream": "rig", "state": "raised", "muted": False, "black_box": ""}
    _, line = csv_lines([event | {"point": "limit:\x1b[2Jx", "channels": ["\x1b[2Jx"]}])
    assert line.rstrip().isprintable()
    assert r"limit:\x1b[2Jx" in line


@pytest.mark.parametrize("text", ["\t=1+1", "\r@SUM(A1)", " +1"])
def test_a_formula_after_white_space_stays_text(text):
    assert as_text(text) == f"'{text}"
