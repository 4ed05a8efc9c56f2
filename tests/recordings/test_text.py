"""A table as people really save it gives the same result as a clean one."""

import codecs
import gzip
import tomllib
from math import nan

import pytest
from numpy.testing import assert_array_equal

from rigwatch.errors import InputError
from rigwatch.recordings import NoTimeError, ReadOptions, read_table
from rigwatch.textfile import read_text
from rigwatch.validation import validated

HEADER = "Time [s],Fx [N],Temp [°C]\n"
BODY = "0,1234.5,20.25\n0.5,-2.5,21\n1,3,22.75\n"
CLEAN = HEADER + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

SAME_TABLE = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "crlf twice translated": CLEAN.replace("\n", "\r\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "zeros after a power cut": CLEAN + "\0" * 300,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "blanks": CLEAN.replace(",", "   "),
    "padding": CLEAN.replace(",", " , "),
    "quotes": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas and blanks": EUROPEAN.replace(";", " "),
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\xa0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "minus sign": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "ledger minus": CLEAN.replace("-2.5", "(2.5)"),
    "trailing minus": CLEAN.replace("-2.5", "2.5-"),
    "fortran exponent": CLEAN.replace("1234.5", "1.2345D+03"),
    "excel hint": "sep=;\n" + EUROPEAN,
    "titles": "Basin test 12\n\nOperator,Kim,\nRate,200,\n\n" + CLEAN,
    "numbers above": "from,to,step\n0,1,0.5\n\n" + CLEAN,
    "group names above": "Clock,Loads,Ambient\n" + CLEAN,
    "comments": "# run 4\n" + CLEAN.replace("0.5,", "# paused\n0.5,") + "# end\n",
    "commented header": "# " + CLEAN,
    "units row": "Time,Fx,Temp\ns,N,°C\n" + BODY,
    "bracketed units row": "Time,Fx,Temp\n(s),(N),(°C)\n" + BODY,
    "units in parentheses": "TIME (s),Fx(N),Temp (°C)\n" + BODY,
    "units on a second line": '"Time\n[s]","Fx\n[N]","Temp\n[°C]"\n' + BODY,
    "units in cells": "Time,Fx,Temp\n0 s,1234.5 N,20.25 °C\n0.5 s,-2.5 N,21 °C\n1 s,3 N,22.75 °C\n",
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "repeated header": CLEAN.replace("0.5,", HEADER + "0.5,"),
    "footer": CLEAN + "Total,1235,64\nEnd of export\n",
    "newest first": HEADER + "".join(reversed(BODY.splitlines(keepends=True))),
    "pandas index": "".join(
        f"{i - 1 if i else ''},{x}\n" for i, x in enumerate(CLEAN.splitlines())
    ),
    "r row names": HEADER + "".join(f'"{i}",{x}\n' for i, x in enumerate(BODY.splitlines(), 1)),
    "text column": CLEAN.replace("]\n", "],Note\n").replace("21\n", '21,"wave, big\nvery"\n'),
}


@pytest.mark.parametrize("content", SAME_TABLE.values(), ids=SAME_TABLE)
def test_same_result_as_the_clean_file(read, content):
    recording = read(content)
    assert (recording.channels, recording.units) == (("Fx", "Temp"), ("N", "°C"))
    assert recording.times.tolist() == [0, 0.5, 1]
    assert recording.values.tolist() == [[1234.5, 20.25], [-2.5, 21], [3, 22.75]]


def test_a_clean_file_needs_no_notes(read):
    assert read(CLEAN).notes == ()


@pytest.mark.parametrize(
    ("header", "channels"),
    [
        ("time,acc[0],acc[1]", ("acc[0]", "acc[1]")),
        ("time,T (in),T (out)", ("T (in)", "T (out)")),
        ("time,Fx,Fx", ("Fx", "Fx_2")),
        ("time,1,2", ("1", "2")),
        ("time,V,A", ("V", "A")),
    ],
)
def test_names_stay_apart(read, header, channels):
    assert read(f"{header}\n0,1.5,2.5\n1,3.5,4.5\n").channels == channels


def test_text_in_a_channel_is_missing_and_noted(read):
    recording = read("time,a,b\n0,Bad,Bad\n1,Bad,\n2,3,#DIV/0!\n3,inf,NaN\n4,Bad,5\n")
    assert_array_equal(recording.values.T, [[nan, nan, 3, nan, nan], [nan, nan, nan, nan, 5]])
    assert "'Bad' was taken as missing: 5 cells of a, b" in recording.notes[0]
    assert "Infinity" in recording.notes[1]


@pytest.mark.parametrize(
    ("heading", "first", "others", "first_kw"),
    [
        ("P", "n/a", "{} kW", nan),
        ("P", "Bad", "{} kW", nan),
        ("P [kW]", "1.2 MW", "{}", 1200),
        ("P [MW]", "1.2E+03 kW", "{} kW", 1200),
        ("P [MW]", "-9999 kW", "{} kW", nan),
    ],
)
def test_the_first_cell_does_not_settle_a_columns_unit_alone(
    read, heading, first, others, first_kw
):
    rows = "".join(f"{n},{others.format(800 + n)}\n" for n in range(1, 60))
    found = read(f"time,{heading}\n0,{first}\n{rows}")
    assert found.units == ("kW",)
    assert_array_equal(found.values[:3, 0], [first_kw, 801, 802])


def test_rows_that_r_has_numbered_may_have_times_of_different_lengths(read):
    found = read("time,Fx\n" + "".join(f"{n + 1},{5 * n},0.{n % 7}\n" for n in range(30)))
    assert (found.channels, found.rate_hz) == (("Fx",), 0.2)


def test_the_good_flag_may_be_named_as_the_file_spells_it(read):
    rows = "".join(f"{n},{n % 7}.5,{n != 1}\n" for n in range(30))
    assert_array_equal(read(f"time,Fx,quality\n{rows}", good="True").values[:3, 0], [0.5, nan, 2.5])


def test_a_sentinel_is_missing_only_where_it_stands_apart(read):
    content = "time,wind,power\n0,5,-2000\n1,-999,-999\n2,6,40\n"
    recording = read(content)
    assert_array_equal(recording.values[1], [nan, -999])
    assert "-999 was taken as missing: 1 cell of wind" in recording.notes[0]
    assert read(content, missing="none").values[1].tolist() == [-999, -999]


def test_what_may_be_a_saturated_sensor_is_kept_until_named(read):
    content = "time,load\n0,5\n1,9999\n2,6\n3,ERR\n"
    assert read(content).values[1, 0] == 9999
    assert "--read missing=9999" in read(content).notes[-1]
    assert_array_equal(read(content, missing="9999, ERR").values[:, 0], [5, nan, 6, nan])


def test_a_comma_that_could_be_either_is_not_guessed(read):
    content = "time\tpower\n0\t1,234\n1\t2,500\n"
    with pytest.raises(InputError, match=r"'1,234' could mark .* --read decimal="):
        read(content)
    assert read(content, decimal=",").values[0, 0] == 1.234
    assert read(content, decimal=".").values[0, 0] == 1234


def test_marks_that_first_show_late_in_a_file(read, small_blocks):
    rows = [f"{i};{i};" for i in range(300)] + ["300;1,234;stopped by hand"]
    recording = read("time;load;note\n" + "\n".join(rows) + "\n")
    assert recording.channels == ("load",)
    assert recording.values[-2:, 0].tolist() == [299, 1.234]


def test_rows_of_the_wrong_length_never_shift_values(read):
    rows = "".join(f"{i},1,2\n" for i in range(3, 9))
    recording = read("time,a,b\n0,1,2\n1,7\n2,1,22,1,2\n" + rows)
    assert recording.times[:3].tolist() == [0, 1, 3]
    assert_array_equal(recording.values[1], [7, nan])
    assert len(recording.notes) == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of data"),
        (HEADER, "no time series"),
        (
            "Permission is hereby granted in 2024,\nfree of charge, to any person\n",
            "no time series",
        ),
        (bytes(range(1, 256)) * 4, "neither text nor"),
        ("version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("time,a,b\n0,0,1,5,2,5\n0,5,1,6,2,6\n", "3 names, but the rows have 6"),
        ("time,a,b\n0,1,2\ntime,b,a\n1,2,1\n", "second header"),
        ('time,a,note\n0,1,"open\n1,2,x\n2,3,y\n3,3,y\n', "left open"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-6] + b"\xff" * 6, "damaged"),
    ],
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_small_file_that_unpacks_to_gigabytes_is_refused_early(read):
    member = gzip.compress(b"1,2.5,3.5,4.5,5.5,6.5,7.5,8.5\n" * 400_000, mtime=0)
    with pytest.raises(InputError, match="over 100 times its size"):
        read(gzip.compress(b"time,a,b,c,d,e,f,g\n", mtime=0) + member * 200)


def test_a_file_without_time_says_so_and_carries_its_table(read):
    with pytest.raises(NoTimeError, match="--read rate_hz=") as caught:
        read("1,4\n2,9\n3,6\n")
    assert (caught.value.table.rows, caught.value.table.names) == (3, ("column_1", "column_2"))
    recording = read("1,4\n2,9\n3,6\n", rate_hz="4", names="a [m],b", rename="b:c")
    assert (recording.channels, recording.units) == (("a", "c"), ("m", ""))
    assert recording.times.tolist() == [0, 0.25, 0.5]


def test_options_settle_the_layout(read):
    recording = read("a,b\nx,y\n1,2\n3,4\n", header_line=1, time_column="A")
    assert (recording.channels, recording.times.tolist()) == (("b",), [1, 3])
    assert read("time,Сила\n0,1\n".encode("cp1251"), encoding="cp1251").channels == ("Сила",)
    assert read("Fx\n1,5\n2,5\n", delimiter=";", rate_hz=1).values.tolist() == [[1.5], [2.5]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"date_order": "dmyy"}, "Did you mean 'dmy'"),
        ({"timezone": "Europe/Olso"}, "Did you mean 'Europe/Oslo'"),
        ({"timezone": "../x"}, "unknown time zone"),
        ({"encoding": "hex"}, "unknown encoding"),
        ({"rename": "a"}, "old:new"),
        ({"rate_hz": "0"}, "rate_hz"),
    ],
)
def test_wrong_options_are_explained(options, message):
    with pytest.raises(InputError, match=message):
        validated(ReadOptions, options, "--read")


def test_a_case_table_keeps_its_text(saved):
    table = read_table(
        saved("case;file;Hs [m];damage\n2091_1;a.out;1,5;none\n2091_2;b.out;2;light\n")
    )
    assert table.texts("case") == ["2091_1", "2091_2"]
    assert table.texts("Damage") == ["none", "light"]
    assert table.numbers("hs").tolist() == [1.5, 2]
    assert [column.name for column in table.numeric] == ["Hs"]
    with pytest.raises(InputError, match=r"holds text such as 'a\.out'"):
        table.numbers("file")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_config_as_windows_editors_save_it(saved, encoding):
    path = saved('[rig]\r\ntopic = "bassin/é€"\r\n'.encode(encoding))
    assert tomllib.loads(read_text(path)) == {"rig": {"topic": "bassin/é€"}}


def test_text_that_is_not_there(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_text(tmp_path / "none.toml")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)


def test_a_file_that_turns_untidy_loses_no_row(read, small_blocks):
    rows = [f"{i},{'' if i == 170 else i}\n" for i in range(300)]
    recording = read("time,load\n" + "".join(rows) + "End of export\n")
    assert recording.times.tolist() == list(range(300))
    assert_array_equal(recording.values[:, 0], [nan if i == 170 else i for i in range(300)])


@pytest.mark.parametrize("content", ["0,1\n1.5,2.5\n", ",0,1\n0,1.5,2.5\n"])
def test_numbered_columns_are_a_header_not_a_sample(read, content):
    assert read(content, rate_hz=1).values.tolist() == [[1.5, 2.5]]
