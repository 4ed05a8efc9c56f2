"""Long tables, flags of quality, codes for missing values, and columns that are no channels."""

import os
import subprocess
import sys

import numpy as np
import pytest

from tests.support.command import command


def stamp(second):
    return f"2024-05-06T07:{int(second) // 60:02}:{second % 60:06.3f}Z"


def lines(*rows):
    return "\n".join([*rows, ""])


def test_two_assets_with_several_fields_are_never_merged(read):
    series = [(a, f) for a in ("north", "south") for f in ("kw", "rpm")]
    rows = [
        f",_result,{table},{stamp(0)},{stamp(99)},{stamp(5 * n)},"
        f"{100 * table + n},{field},gen,{unit}"
        for table, (unit, field) in enumerate(series)
        for n in range(8)
    ]
    found = read(lines(",result,table,_start,_stop,_time,_value,_field,_measurement,site", *rows))
    assert found.channels == ("north/kw", "north/rpm", "south/kw", "south/rpm")
    assert found.values.mean(axis=0).tolist() == [3.5, 103.5, 203.5, 303.5]


@pytest.mark.parametrize(("good", "bad"), [("Good", "Bad"), ("192", "0"), ("0", "2147483648")])
def test_a_reading_of_bad_quality_is_missing(read, good, bad):
    rows = [
        f"{stamp(n)},{tag},0,{bad}" if (tag, n) == ("Oil", 3) else f"{stamp(n)},{tag},6{n},{good}"
        for n in range(9)
        for tag in ("Oil", "Water")
    ]
    found = read(lines("Timestamp,Tag,Value,Quality", *rows))
    assert found.channels == ("Oil", "Water")
    assert np.argwhere(np.isnan(found.values)).tolist() == [[3, 0]]


@pytest.mark.parametrize(
    ("header", "good", "bad"), [("VarName,VarValue,Validity", 1, 0), ("Tag,Value,Status", 0, -307)]
)
def test_other_historians_words_are_known(read, header, good, bad):
    rows = [f"{stamp(n)},{t},{n}.5,{bad if n == 2 else good}" for n in range(9) for t in "ab"]
    found = read(lines(f"Time,{header}", *rows))
    assert found.channels == ("a", "b")
    assert np.argwhere(np.isnan(found.values)).tolist() == [[2, 0], [2, 1]]


def test_a_flag_beside_its_channel_is_for_that_one_alone(read):
    rows = [f"{n},{n},{'Bad' if n == 2 else 'Good'},{n}.5" for n in range(6)]
    found = read(lines("time,Oil,Oil quality,Speed", *rows))
    assert np.argwhere(np.isnan(found.values)).tolist() == [[2, 0]]


def test_tags_with_a_stamp_each_make_whole_rows(read):
    delays = np.random.default_rng(0).uniform(0, 0.08, (30, 3))
    rows = [
        f"{stamp(2 * n + 0.1 * at + delays[n, at])},{tag},{n + 100 * at}"
        for n in range(30)
        for at, tag in enumerate("abc")
    ]
    found = read(lines("Timestamp,Tag,Value", *rows))
    assert found.rate_hz == pytest.approx(0.5, rel=0.01)
    np.testing.assert_array_equal(found.values, np.arange(30)[:, None] + [0, 100, 200])


def test_values_that_are_logged_on_change_are_held_at_the_scan_rate(read):
    random = np.random.default_rng(1)
    changes = {tag: np.r_[0, np.cumsum(random.integers(2, 12, 80))] for tag in "ab"}
    rows = sorted(f"{stamp(at)},{tag},{at}" for tag, found in changes.items() for at in found)
    found = read(lines("Timestamp,Tag,Value", *rows))
    assert found.rate_hz == pytest.approx(1)
    for tag, at in changes.items():
        held = at[np.searchsorted(at, np.arange(len(found.times)), "right") - 1]
        np.testing.assert_array_equal(found.column(tag), held)


@pytest.mark.parametrize("code", ["9.9E37", "-9.9E+37", "9.91E37", "3.4028235e38"])
def test_an_overload_code_is_missing(read, code):
    found = read(lines("time,x", "0,1.5", f"1,{code}", "2,2.5"))
    np.testing.assert_array_equal(found.column("x"), [1.5, np.nan, 2.5])


def test_row_numbers_are_no_channel_unless_asked_for(read):
    text = lines("time,RecNo,x", *(f"{n / 10},{n + 500},{n % 3}" for n in range(20)))
    assert read(text).channels == ("x",)
    assert read(text, extras="keep").channels == ("RecNo", "x")


def test_cells_with_another_prefix_are_converted(read):
    found = read(lines("time,P", "0,800 kW", "1,1.25 MW", "2,950 kW", "3,500 W"))
    assert (found.units, found.column("P").tolist()) == (("kW",), [800, 1250, 950, 0.5])


def test_inspect_passes_over_a_file_with_no_time_series(saved, tmp_path):
    saved(lines("time,x", "0,1", "1,2"), "a.csv")
    saved(lines("name,meaning", "x,a load", "y,another"), "b.csv")
    done = command("inspect", tmp_path)
    assert done.status == 0
    assert "2 rows" in done.out
    assert "b.csv holds no time series" in done.err


def test_inspect_prints_in_an_ascii_locale(saved):
    path = saved(lines("time,Oil [°C]", "0,21", "1,22"))
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    arguments = [sys.executable, "-m", "rigwatch", "inspect", path]
    done = subprocess.run(arguments, env=os.environ | ascii_only, capture_output=True, check=True)
    assert b"21.5" in done.stdout
