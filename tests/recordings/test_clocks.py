"""Stamps that are rounded, coarse or shared, and time under other names, epochs and zones."""

from datetime import UTC, datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import rigwatch
from rigwatch.errors import InputError
from rigwatch.recordings import read_recording, write_recording
from tests.support.command import command
from tests.support.signals import recording_of

START_S = datetime(2024, 5, 6, 7, tzinfo=UTC).timestamp()


def table(stamps, heading="time [s]"):
    rows = (f"{stamp},{np.sin(row):.4f},{row % 7}" for row, stamp in enumerate(stamps))
    return "\n".join([f"{heading},Fx,My", *rows, ""])


@pytest.mark.parametrize(
    ("rate_hz", "resolution_s", "cut"),
    [
        (200, 0.01, np.round),
        (500, 0.01, np.floor),
        (100, 0.015625, np.floor),
        (250, 0.015625, np.floor),
        (100, 0.1, np.floor),
        (20, 1.0, np.floor),
        (2048, 0.001, np.round),
        (1651.6, 0.001, np.round),
        (600, 0.001, np.round),
    ],
)
def test_coarse_stamps_give_the_true_rate_and_lose_no_row(read, rate_hz, resolution_s, cut):
    stamps = cut(np.arange(4000) / rate_hz / resolution_s + 1e-9) * resolution_s
    found = read(table(f"{stamp:.6f}" for stamp in stamps))
    assert found.rate_hz == pytest.approx(rate_hz, rel=2e-4)
    np.testing.assert_allclose(np.diff(found.times), 1 / rate_hz, rtol=0.01)
    assert len(found.times) == 4000
    assert "stamps=keep" in " ".join(found.notes)


def test_a_gap_between_blocks_stays_a_gap(read):
    rows = np.r_[0:500, 800:1300]
    steps_s = np.diff(read(table(f"{row // 10 / 10:.1f}" for row in rows)).times)
    assert steps_s[499] == pytest.approx(3.01, abs=0.02)
    np.testing.assert_allclose(np.delete(steps_s, 499), 0.01, rtol=0.01)


def test_stamps_that_are_truly_uneven_are_left_alone(read):
    stamps = np.cumsum(np.random.default_rng(0).integers(1, 7, 300))
    assert read(table(stamps)).times.tolist() == stamps.tolist()


def test_stamps_can_be_kept_and_inspect_then_says_what_is_dropped(saved):
    path = saved(table(f"{row // 4 / 10:.1f}" for row in range(400)))
    assert (
        "75.0% of the rows have unevenly spaced"
        in command("inspect", path, "--read", "stamps=keep").err
    )


def test_train_says_what_is_dropped(saved, tmp_path):
    noise = np.random.default_rng(0).normal(size=(3000, 2))
    rows = [f"{row / 50},{x:.3f},{y:.3f}" for row, (x, y) in enumerate(noise)]
    rows += rows[-1:] * 60
    done = command("train", "drift", saved("\n".join(["t,x,y", *rows, ""])), "-o", tmp_path / "m")
    assert "2.0% of the rows have unevenly spaced" in done.err


def test_a_rate_that_does_not_divide_is_refused_with_one_that_does(tmp_path):
    noise = np.random.default_rng(0).normal(size=40_000)
    write_recording(tmp_path / "run.csv", [recording_of(1651.6, x=noise)])
    arguments = ("train", "drift", tmp_path / "run.csv", "-o", tmp_path / "m", "--rate")
    assert "--rate 206.45" in command(*arguments, 200).err
    assert command(*arguments, 206.45).status == 0


@pytest.mark.parametrize(
    ("heading", "stamp"),
    [
        ("timestamps", lambda s: s),
        ("TimestampMS", lambda s: round(s * 1e3)),
        ("SourceTimestamp", lambda s: round((s + 11_644_473_600) * 1e7)),
        ("Time", lambda s: round((s + 62_135_596_800) * 1e7)),
        ("time", lambda s: f"{s / 86400 + 719529:.10f}"),
    ],
)
def test_time_is_found_under_its_usual_names_and_epochs(read, heading, stamp):
    found = read(table(map(stamp, START_S + np.arange(640) / 32), heading))
    assert found.channels == ("Fx", "My")
    assert found.times[0] == pytest.approx(START_S, abs=2e-3)
    assert found.rate_hz == pytest.approx(32, rel=1e-3)


UNTIMED = "\n\nFx,My\n" + "1.5,2\n3,4.5\n" * 9


@pytest.mark.parametrize(
    ("line", "rate_hz"),
    [
        ("Sample rate: 2 kHz", 2e3),
        ("Sample rate: 0.1 MHz", 1e5),
        ("Sample rate: 2 kS/s", 2e3),
        ("Sample rate: .5 Hz", 0.5),
        ("Abtastrate: 12,5 Hz", 12.5),
        ("Sample rate [kHz]: 2", 2e3),
        ("Sample rate,2,kHz", 2e3),
        ("Sample rate,50,50", 50),
        ("Sample rate: 200 samples per second", 200),
        ("Sample rate: 200 (nominal)", 200),
        ("Sample rate: 200, 4 channels", 200),
        ("Sample rate: 2k", 2e3),
        ("Sample rate [kS]: 2", 2e3),
        ("Sample rate: 2 kilohertz", 2e3),
        ("Sample rate: 100 S / s", 100),
        ("Sample rate: 1000 S", 1e3),
        ("Sample rate: 256 pts/s", 256),
        ("Sample rate: 1000. Hz", 1e3),
        ("Sample rate: 1.E+03", 1e3),
        ("Sample rate: 200.000 Hz", 200),
        ("Sample interval,10,millisec", 100),
        ("Scan rate: 5 s", 0.2),
        ("Sample rate: 10 ms", 100),
        ("dt: .001", 1e3),
        ("dt=0.01 # the step", 100),
        ("Delta t (ms) = 4", 250),
        ("Sample interval: 1/256 s", 256),
    ],
)
def test_a_header_may_give_the_rate(read, line, rate_hz):
    assert read(line + UNTIMED).rate_hz == pytest.approx(rate_hz)


@pytest.mark.parametrize(
    "said",
    ["1,000 Hz", "10 000 Hz", "1,000,000", "1.000,0 Hz", "6 per hour", "10 S / min", "5 mHz"],
)
def test_a_doubtful_rate_in_a_header_is_not_guessed(read, said):
    with pytest.raises(InputError, match="rate_hz"):
        read(f"Sample rate: {said}{UNTIMED}")


@pytest.mark.parametrize("zone", ["UTC+05:75", "UTC+5.5"])
def test_a_zone_that_is_not_understood_is_not_half_read(read, zone):
    found = read(f"Time zone: {zone}\n" + table(f"2024-05-06 07:{n}0" for n in range(5)))
    assert (found.times[0], "is not known" in found.notes[0]) == (START_S, True)


def test_a_workbooks_header_gives_its_zone_too(tmp_path):
    book = openpyxl.Workbook()
    rows = [[f"2024-05-06 09:{minute}0:00", np.sin(minute)] for minute in range(5)]
    for row in (["Time zone: Europe/Oslo"], [], ["Time", "Fx"], *rows):
        book.active.append(row)
    book.save(tmp_path / "run.xlsx")
    assert read_recording(tmp_path / "run.xlsx").times[0] == START_S


@pytest.mark.parametrize(
    ("heading", "spelling"),
    [
        ("Date,Time", "%Y-%m-%d 00:00:00,%H:%M:%S"),
        ("Date,Time", "%Y-%m-%dT00:00:00.000,%H:%M"),
        ("Date,Time", "%b %d %Y 12:00:00 AM,%I:%M %p"),
        ("Date,Time", "%Y-%m-%dT00:00:00Z,%H:%M"),
        ("Year,Month,Day,Time", "%Y,%m,%d,%H:%M"),
        ("time", "%Y%m%d%H%M"),
    ],
)
def test_neither_the_day_nor_the_time_of_day_is_lost(read, heading, spelling):
    times = START_S + 600 * np.arange(400)
    found = read(table((f"{datetime.fromtimestamp(t, UTC):{spelling}}" for t in times), heading))
    assert (found.channels, found.times.tolist()) == (("Fx", "My"), times.tolist())


@pytest.mark.parametrize(
    ("heading", "spelling", "step_s"),
    [
        ("Timestamp,Elapsed,Date fitted", "%Y-%m-%d %H:%M:%S,00:%M:00,2023-06-01 00:00:00", 60),
        ("Timestamp,Runtime", "%Y-%m-%d 00:00:00,05:%d:00", 86_400),
        ("Year,Month,Day,Hour,Minute,Elapsed time", "%Y,%m,%d,%H,%M,00:%M:00", 60),
        ("Year,Month,Day,Time (UTC)", "%Y,%m,%d,%H:%M", 60),
    ],
)
def test_a_duration_is_not_taken_for_the_time_of_day(read, heading, spelling, step_s):
    times = START_S // step_s * step_s + step_s * np.arange(20)
    text = table((f"{datetime.fromtimestamp(t, UTC):{spelling}}" for t in times), heading)
    zone = "Europe/Oslo" if "UTC" in heading else "UTC"
    assert read(text, timezone=zone).times.tolist() == times.tolist()


def test_a_spreadsheets_count_of_days_is_joined_to_its_times_of_day(read):
    found = read(table((f"{45418 + n // 3},0{7 + n % 3}:00" for n in range(9)), "Date,Time"))
    assert (found.channels, found.times[[0, 3]].tolist()) == (
        ("Fx", "My"),
        [START_S, START_S + 86_400],
    )


def test_a_frames_column_of_dates_is_joined_to_its_times_of_day():
    stamps = pd.Series(pd.date_range("2024-05-06 07:00", periods=200, freq="10min"))
    columns = {"Date": stamps.dt.normalize(), "Time": stamps.dt.strftime("%H:%M")}
    found = rigwatch.read(pd.DataFrame(columns | {"Fx": np.sin(np.arange(200))}))
    assert found.times.tolist() == (START_S + 600 * np.arange(200)).tolist()


def test_a_channel_may_count_hours_since_something_that_is_no_date(read):
    found = read(table((f"{n},{3 * n}" for n in range(30)), "time,Run [hours since 1st service]"))
    assert found.channels == ("Run", "Fx", "My")
    with pytest.raises(InputError, match="gives no real dates"):
        read(table(range(30), "time [hours since 1st service]"))


@pytest.mark.parametrize(
    "line",
    ["# Time zone: Europe/Oslo", "Timezone,UTC+02:00", "Timezone: +02:00:00", "Timezone: UTC+2.0"],
)
def test_a_header_may_give_the_zone(read, line):
    stamps = (f"2024-05-06 09:{minute}0:00" for minute in range(5))
    assert read(f"{line}\n" + table(stamps, "Date and time")).times[0] == START_S


def test_an_hour_that_stands_twice_asks_for_the_zone(read):
    text = table((f"2023-10-29 0{hour}:00" for hour in (0, 1, 2, 2, 3, 4, 5, 6)), "Time")
    with pytest.raises(InputError, match="timezone="):
        read(text)
    assert set(np.diff(read(text, timezone="Europe/Paris").times)) == {3600}


def test_a_channel_with_its_own_clock_is_not_put_on_anothers(read):
    rows = [f"{n / 50},{n},{n / 5},{20 + n}" if n < 6 else f"{n / 50},{n},," for n in range(60)]
    text = "\n".join(["Time [s],Load,Time [s],Oil", *rows, ""])
    fast, slow = read(text), read(text, group="Oil")
    assert (fast.channels, fast.rate_hz) == (("Load",), pytest.approx(50))
    assert "Oil" in " ".join(fast.notes)
    assert (slow.channels, slow.rate_hz) == (("Oil",), pytest.approx(5))
