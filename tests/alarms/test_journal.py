import asyncio
import csv
import sqlite3
import time
from contextlib import closing
from unittest.mock import Mock

import numpy as np
import pytest

from rigwatch.alarms.alarm import Alarm, Evidence
from rigwatch.alarms.event import Event
from rigwatch.errors import InputError
from rigwatch.journal import writer
from rigwatch.journal._runs import Run
from rigwatch.journal.black_boxes import BlackBoxes, black_box_name
from rigwatch.journal.database import FILE_NAME, Entry, Query, read_events, read_runs
from rigwatch.journal.settings import JournalConfig, QuotaConfig
from rigwatch.journal.traces import Traces
from rigwatch.journal.writer import Journal
from rigwatch.timetext import DAY_S, parse_duration_s
from tests.feeds.conftest import until
from tests.support.command import command


async def written(folder, events, **config):
    problems = []
    journal = Journal(folder / FILE_NAME, JournalConfig(**config), problems.append)
    for event in events:
        journal.append(Entry.of(event))
    journal.close()
    await asyncio.wait_for(journal.run(), 30)
    assert not any(problems)
    return journal, list(read_events(journal.path, Query(), oldest_first=True))


def reset(note, age_days=0.0, stream="rig"):
    return Event(time.time() - age_days * DAY_S, stream, "reset", by="operator", note=note)


async def test_retention_drops_the_old_and_then_the_surplus(tmp_path):
    _, kept = await written(tmp_path, [reset("a", 31), reset("b", 29), reset("c")], keep_days=30)
    assert [event["note"] for event in kept] == ["b", "c"]
    _, kept = await written(tmp_path, [reset("d"), reset("e")], max_events=3)
    assert [(event["seq"], event["note"]) for event in kept] == [(3, "c"), (4, "d"), (5, "e")]


async def test_the_export_keeps_a_note_as_text_and_takes_filters(tmp_path):
    notes = ['=1+2;"x"\nü', "x'); DROP TABLE events; --"]
    await written(tmp_path, [reset("old", 2), *map(reset, notes), reset("other", stream="tower")])
    out = tmp_path / "events.csv"
    result = command("journal", tmp_path, "--csv", out, "--stream", "rig", "--since", "8h")
    assert "Wrote 2 events" in result.out
    with out.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["note"] for row in rows] == [f"'{notes[0]}", notes[1]]
    assert {(row["event"], row["by"]) for row in rows} == {("reset", "operator")}
    assert [e["note"] for e in command("journal", tmp_path, "--json", "--last", 1).json] == [
        "other"
    ]
    assert "is not a time" in command("journal", tmp_path, "--since", "lunch").err
    assert "There is no journal" in command("journal", tmp_path / "elsewhere").err


async def test_a_damaged_journal_is_kept_aside_and_a_new_one_begun(tmp_path):
    (tmp_path / FILE_NAME).write_bytes(b"no database" * 100)
    journal, kept = await written(tmp_path, [reset("new")])
    assert len(kept) == 1
    assert "damaged" in journal.damage
    assert next(tmp_path.glob("damaged-*")).read_bytes() == b"no database" * 100


@pytest.mark.parametrize("begins_locked", [False, True])
async def test_no_run_takes_anothers_verdict_after_a_start_with_a_locked_journal(
    tmp_path, monkeypatch, begins_locked
):
    def keep_run(journal, stream):
        number, now_s = journal.new_run_number(), time.time()
        journal.keep_run(Run(number=number, stream=stream, started_at=now_s, updated_at=now_s))
        return number

    first = Journal(path := tmp_path / FILE_NAME, JournalConfig(), print)
    first.mark_run(keep_run(first, "old"), "good")
    first.close()
    await first.run()

    with monkeypatch.context() as patch:
        patch.setattr(writer, "Database", Mock(side_effect=sqlite3.OperationalError("locked")))
        patch.setattr(writer, "_DAMAGED", ())
        second = Journal(path, JournalConfig(), print)
    if begins_locked:
        keep_run(second, "unlisted")
    second.append(Entry.of(reset("a first write")))
    running = asyncio.create_task(second.run())
    await until(lambda: not second.pending_count)
    keep_run(second, "new")
    second.close()
    await running
    assert {run.stream: run.verdict for run in read_runs(path)} == {"old": "good", "new": None}


def test_a_runs_score_is_not_rounded_up_to_the_threshold():
    run = Run(number=1, stream="rig", started_at=1, updated_at=2, scores={"drift": 0.996})
    assert "0.99 (drift)" in run.cells()


async def test_a_journal_from_a_later_release_is_left_alone(tmp_path):
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as connection:
        connection.execute("PRAGMA user_version = 99")
    with pytest.raises(InputError, match=r"format version 99.*Upgrade"):
        await written(tmp_path, [])


async def test_black_boxes_stay_within_their_quota_and_the_oldest_go_first(tmp_path):
    problems = []
    boxes = BlackBoxes(tmp_path, QuotaConfig(quota_mb=0.3), problems.append)
    (tmp_path / "my-notes.csv").write_text("mine")

    async def save(at_s, rows):
        alarm = Alarm.of_service("rig", "test-stop", "stop", at_s, Evidence())
        samples = np.column_stack([np.arange(rows), np.random.default_rng(0).normal(size=rows)])
        traces = Traces(("Fx",), ("N",), samples, (), samples[:, :1])
        await boxes.save(name := black_box_name(alarm, at_s), alarm, traces, is_complete=True)
        return name

    names = [await save(1.8e9 + second, 2000) for second in range(6)]
    assert [bool(boxes.find(name, ".csv")) for name in names] == [False] * 3 + [True] * 3
    assert boxes.used_bytes == sum(p.stat().st_size for p in tmp_path.glob("2*")) <= 300_000
    await save(1.9e9, 20_000)
    boxes.close()
    assert "more than the whole quota" in problems[-1]
    assert boxes.find(names[-1], ".json")
    assert (tmp_path / "my-notes.csv").exists()


def test_a_plot_keeps_a_spike_and_leaves_out_an_earlier_run_and_a_wild_stamp():
    times = np.concatenate([np.arange(500, 600), np.arange(400)]).astype(float)
    samples = np.column_stack([times, np.zeros(500)])
    scores = samples.copy()
    samples[300, 1], samples[350, 0] = 7.0, 1e12
    plot = Traces(("Fx",), ("N",), samples, ("drift",), scores).plot(20, ())
    assert plot["times"][0] == 0
    assert (np.diff(plot["times"]) > 0).all()
    assert max(plot["signals"][0]["high"]) == 7


@pytest.mark.parametrize(
    ("text", "seconds"), [("90s", 90), ("30m", 1800), ("30 min", 1800), ("1.5 Hours", 5400)]
)
def test_durations(text, seconds):
    assert parse_duration_s(text) == seconds


@pytest.mark.parametrize("text", ["", "30", "0h", "-1h", "5ms", "soon"])
def test_what_is_no_duration(text):
    with pytest.raises(InputError, match="not a duration"):
        parse_duration_s(text)
