from dataclasses import replace

import numpy as np
import pytest

from rigwatch.detect._part_names import part_called
from rigwatch.detect.bundle import load_bundle
from rigwatch.errors import InputError
from rigwatch.recordings import ReadOptions, parse_time, write_recording
from rigwatch.recordings._logbook import read_logbook
from rigwatch.recordings.periods import Period, read_periods
from rigwatch.timetext import DAY_S
from tests.scada.site import changed, turbines, windy
from tests.support.command import command
from tests.support.signals import recording_of

START_S = parse_time("2024-01-01")


def read(tmp_path, text, **options):
    (tmp_path / "periods.csv").write_text(text, encoding="utf-8")
    return read_periods(tmp_path / "periods.csv", ReadOptions(**options)).periods


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("start,end\n2024-01-13 00:00:00,2024-01-14 12:00:00\n", {}),
        ("note,End time,Start time\nice,2024-01-14T13:00+01:00,2024-01-13T01:00+01:00\n", {}),
        ("From;To\n13.01.2024 01:00;14.01.2024 13:00\n", {"timezone": "Europe/Oslo"}),
        ("\ufeffevent_start,event_end\r\n01/13/2024 00:00,01/14/2024 12:00\r\n\r\n", {}),
        ("start date,start time,end date,end time\n2024-01-13,00:00,2024-01-14,12:00\n", {}),
        ("start time,start date,end time,end date\n,13/01/2024,12:00,14/01/2024\n", {}),
        ("start date,start time,end date,end time\n20240113,00:00,20240114,12:00\n", {}),
        ("start date,start hour,end date,end hour\n45304,00:00,45305,12:00\n", {}),
        ("start,end\n1705104000,1705233600\n", {}),
        ("start [ms],end [ms]\n1705104000000,1705233600000\n", {}),
    ],
)
def test_a_table_is_read_as_people_write_it(tmp_path, text, options):
    assert read(tmp_path, text, **options) == (
        Period(START_S + 12 * DAY_S, START_S + 13.5 * DAY_S),
    )


def test_times_of_day_take_the_date_beside_them_only_in_a_dated_recording(tmp_path):
    (tmp_path / "periods.csv").write_text("date,start,end\n2024-01-01,10:00,11:00\n")
    periods = read_periods(tmp_path / "periods.csv")
    assert periods.periods == (Period(START_S + 36_000, START_S + 39_600),)
    assert periods.undated == (Period(36_000, 39_600),)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,start,end\n2024-01-01,23:00,01:00\n", "give the end its own date"),
        ("date,start,end\n2024-01-01,10:00,11:00\n,12:00,13:00\n", "row 2: the time has no date"),
    ],
)
def test_a_time_of_day_whose_date_is_in_doubt_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_another_date_in_the_table_is_not_that_of_its_times(tmp_path):
    assert read(tmp_path, "start,end,logged on\n00:01:00,00:02:00,2024-03-05\n") == (
        Period(60, 120),
    )


def test_a_headings_unit_does_not_scale_a_clock_time(tmp_path):
    assert read(tmp_path, "start [min],end [min]\n00:10:00,20\n") == (Period(600, 1200),)


def test_a_logbook_may_have_the_date_and_the_time_apart(tmp_path):
    (path := tmp_path / "log.csv").write_text(
        "component,date,time,downtime\ngearbox,2024-01-01,10:30,12:00\nyaw,2024-01-02,,1:00\n"
    )
    failures = read_logbook(path, ReadOptions())
    assert [one.at_s - START_S for one in failures] == [37_800, DAY_S]


@pytest.mark.parametrize(("words", "part"), [("Genset", "generator"), ("General service", None)])
def test_not_every_word_that_begins_with_gen_means_the_generator(words, part):
    assert part_called(words, ["generator", "gearbox"]) == part


def test_one_clear_date_settles_the_order_of_the_rest_and_an_end_may_be_open(tmp_path):
    first, second = read(tmp_path, "start,end\n02/01/2024,03/01/2024\n25/01/2024,\n")
    assert (first.start_s, second.end_s) == (START_S + DAY_S, np.inf)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("when,how long\n1,2\n", "no 'start' column"),
        ("start,end\n5,2\n", "row 1: the end 2 is before the start 5"),
        ("start,end\n1,2\nsoon,4\n", "row 2: 'soon' is not a time"),
        ("start,end\n02/01/2024,03/01/2024\n", "Write it like 2024-01-31"),
        ("start,end\n", "periods.csv"),
    ],
)
def test_a_bad_table_is_refused_with_its_row(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("wanted", "fits"),
    [
        ("", True),
        ("a.csv.gz", True),
        ("A", True),
        ("runs\\a.csv.gz", True),
        ("old/a", False),
        ("b", False),
    ],
)
def test_a_period_may_name_its_file(wanted, fits):
    assert Period(0, 1, wanted).is_in("site/runs/a.csv.gz") == fits


def _written(path, recording):
    write_recording(path, [replace(recording, times=recording.times + START_S)])
    return path


def test_a_period_is_left_out_of_one_turbines_training_and_measured_in_a_replay(tmp_path):
    history = changed(turbines(60, 0, 2, upsets_per_day=0), "T2/oil", 20, lambda t: t + 30, 40)
    table, model = tmp_path / "faults.csv", tmp_path / "model"
    table.write_text("turbine,start,end\nT2,2024-01-21,2024-02-10\n")
    files = [_written(tmp_path / "farm.csv", history)]
    done = command("train", "drift", *files, "-o", model, "--exclude", table)
    assert f"as {table} asks: 2,881 rows" in " ".join(done.err.split())
    assert "Replayed on the same data" in done.out
    highs = {channel.name: channel.high for channel in load_bundle(model).manifest.channels}
    assert highs["T2/oil_temp"] == pytest.approx(highs["T1/oil_temp"], abs=3)

    (found,) = command("replay", model, *files, "--labels", table, "--json").json
    assert (found["metrics"]["events"], found["metrics"]["events_caught"]) == (1, 1)
    assert found["metrics"]["recall"] > 0.95
    assert found["metrics"]["false_alarm_rate"] < 0.03
    assert found["time_in_alarm"] == pytest.approx(1 / 3, abs=0.03)
    shown = command("replay", model, *files, "--labels", table, "--report", tmp_path / "r.html")
    assert "drift in alarm: T1 " in shown.out

    table.write_text("turbine,start,end\nT1,2024-01-21,2024-02-10\n")
    (found,) = command("replay", model, *files, "--labels", table, "--json").json
    assert found["metrics"]["recall"] < 0.05


def test_a_table_that_misses_the_data_is_called_out(tmp_path):
    table, file = tmp_path / "faults.csv", _written(tmp_path / "one.csv", windy(30, 0))
    table.write_text("start,end\n2019-01-21,2019-02-10\n")
    done = command("train", "drift", file, "-o", tmp_path / "model", "--exclude", table)
    assert "nothing was left out" in " ".join(done.err.split())
    done = command("replay", tmp_path / "model", file, "--labels", table)
    assert "all of it counts as healthy" in " ".join(done.err.split())
    done = command("replay", tmp_path / "model", file, "--labels", tmp_path / "typo.csv")
    assert (done.status, "does not exist" in " ".join(done.err.split())) == (2, True)


def test_a_fleet_without_dates_loses_periods_that_look_like_a_spreadsheets_days(tmp_path):
    noise = np.random.default_rng(0).normal(size=(4, 5000))
    noise[:, 4510:4590] += 100
    names = ("T1/a", "T1/b", "T2/a", "T2/b")
    farm = recording_of(0.1, **dict(zip(names, noise, strict=True)))
    write_recording(file := tmp_path / "farm.csv", [farm])
    (table := tmp_path / "faults.csv").write_text("start,end\n45000,46000\n")
    assert command("train", "drift", file, "-o", tmp_path / "m", "--exclude", table).status == 0
    assert load_bundle(tmp_path / "m").manifest.members["T1"].channels[0].high < 10
