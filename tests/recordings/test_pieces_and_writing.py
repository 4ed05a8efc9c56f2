import csv
import tracemalloc
from contextlib import suppress
from math import nan

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from nptdms import ChannelObject, TdmsWriter
from numpy.testing import assert_array_equal

from rigwatch.errors import InputError
from rigwatch.recordings import (
    ReadOptions,
    Recording,
    csv_header,
    csv_rows,
    read_pieces,
    read_recording,
    write_recording,
)
from rigwatch.recordings.formats import arrays as blocks

EPOCH_S = 1_700_000_000
FILES = {
    "plain": ["time,x", *(f"{i / 10},{i}" for i in range(900))],
    "no time": ["x,y", *(f"{i},{-i}" for i in range(900))],
    "restarts": ["time,x", *(f"{i % 400},{i}" for i in range(900))],
    "newest first": ["time,x", *(f"{900 - i},{i}" for i in range(900))],
    "shuffled dates": ["time,x", *(f"{EPOCH_S + i * 7 % 900},{i}" for i in range(900))],
    "late sentinel": ["time,x", *(f"{i},{-999 if i > 800 else i % 9}" for i in range(900))],
    "long": ["time,asset,x", *(f"{i // 4},T{i % (3 if i < 800 else 4)},{i}" for i in range(900))],
    "long by asset": ["time,asset,x", *(f"{i % 300},T{i // 300},{i}" for i in range(900))],
}


@pytest.mark.parametrize("lines", FILES.values(), ids=FILES)
@pytest.mark.parametrize("rows", [7, 250, 10_000])
def test_pieces_add_up_to_the_whole(saved, monkeypatch, lines, rows):
    path, options = saved("\n".join(lines) + "\n"), ReadOptions(rate_hz=10)
    whole = read_recording(path, options)
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 400)
    pieces = list(read_pieces(path, options, rows))
    assert all(0 < len(piece.times) <= rows for piece in pieces)
    assert {(piece.channels, piece.notes) for piece in pieces} == {(whole.channels, whole.notes)}
    assert_array_equal(np.concatenate([piece.times for piece in pieces]), whole.times)
    assert_array_equal(np.concatenate([piece.values for piece in pieces]), whole.values)


def write_ramp(path, rows):
    times = np.arange(float(rows))
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["time"], file["x"] = times, times
    elif path.suffix == ".tdms":
        with TdmsWriter(path) as writer:
            for part in np.split(times, rows // 10_000):
                writer.write_segment([ChannelObject("g", "x", part, {"wf_increment": 1.0})])
    else:
        write_recording(path, [Recording("", times, ("x",), ("",), times[:, None])])


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".h5", ".tdms"])
def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 8000)
    peaks = []
    for rows in (40_000, 80_000):
        write_ramp(path := tmp_path / f"{rows}{suffix}", rows)
        tracemalloc.start()
        total = sum(piece.values.sum() for piece in read_pieces(path, rows=1000))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert total == rows * (rows - 1) / 2
    assert peaks[1] - peaks[0] < 160_000  # the added values alone are 320 kB


names = st.text("ab1 ,;\"'=+-@#[]()/%é", min_size=1, max_size=6).filter(
    lambda name: name == " ".join(name.split())
)


@pytest.mark.parametrize("suffix", [".csv", ".csv.gz", ".parquet"])
@given(
    channels=st.lists(names, min_size=3, max_size=3, unique=True),
    unit=st.sampled_from(["", "N", "m/s^2", "kN m", "(m/s)^2", "%"]),
    values=arrays(np.float64, (4, 3), elements=st.floats(allow_infinity=False)),
    start_s=st.sampled_from([0.0, -1.5, EPOCH_S + 0.1]),
)
def test_what_is_written_reads_back(tmp_path_factory, suffix, channels, unit, values, start_s):
    path = tmp_path_factory.getbasetemp() / f"written{suffix}"
    written = Recording("", start_s + np.arange(4) / 3, tuple(channels), (unit,) * 3, values)
    write_recording(path, [written.rows(slice(1)), written.rows(slice(1, None))])
    again = read_recording(path, ReadOptions(missing="none"))
    assert (again.channels, again.units) == (written.channels, written.units)
    assert_array_equal(again.times, written.times)
    assert_array_equal(again.values, values)


def test_the_text_is_plain_and_holds_no_formula():
    assert csv_header(["Fx", "alarm"], ["N", ""]) == "time [s],Fx [N],alarm\n"
    assert csv_rows(np.array([0.5, 10]), np.array([[nan, 0], [1e-7, 1]])) == "0.5,,0\n10,1e-07,1\n"
    cells = next(csv.reader([csv_header(["=1+1", "+a", "-b", "@c", "\t=d"], [""] * 5)]))
    assert [cell[0] for cell in cells[1:]] == ["'"] * 5


def test_an_escape_code_in_a_name_is_spelt_out_and_the_channel_still_found(read):
    name = "F\x1b[2Jx\x9b"
    header = csv_header([name, "y"], ["N\x07", ""])
    assert header[:-1].isprintable()
    assert read(f"{header}0,1,2\n1,3,4\n").find(name) == 0


def test_a_failed_write_leaves_the_old_file(saved):
    def pieces():
        yield Recording("", np.zeros(1), ("x",), ("",), np.zeros((1, 1)))
        raise KeyboardInterrupt

    path = saved("precious")
    with pytest.raises(KeyboardInterrupt):
        write_recording(path, pieces())
    assert [file.read_text() for file in path.parent.iterdir()] == ["precious"]


@pytest.mark.parametrize("name", ["run.csv", "run.csv.gz"])
def test_a_file_cut_at_any_byte_gives_no_wrong_value(tmp_path, saved, name):
    values = np.random.default_rng(1).normal(size=(6, 2)) * 1e-7
    written = Recording("", np.arange(6) * 10.25, ("a", "b"), ("N", "N"), values)
    write_recording(tmp_path / name, [written])
    content, rows = (tmp_path / name).read_bytes(), 0
    for length in range(len(content) + 1):
        try:
            part = read_recording(saved(content[:length]))
        except InputError:
            assert rows == 0
            continue
        assert len(part.times) >= rows
        rows = len(part.times)
        assert_array_equal(part.times, written.times[:rows])
        assert ((part.values == values[:rows]) | np.isnan(part.values)).all()
    assert rows == 6


def test_another_loggers_unended_line_is_noted(read):
    assert "check that its last value, 2.2, is whole" in read("t,x\n0,1.125\n1,2.2").notes[0]
    assert_array_equal(read("t,x\n0,1.125E-06\n1,2.2").values[:, 0], [1.125e-6, nan])


fragments = st.sampled_from(
    [*',;\t "#\n\n\n', "time", "asset", "x", "1", "-2.5", "1,5", "1e999", "2024-01-31", "12:00"]
)


@given(st.lists(fragments, max_size=40))
def test_any_text_is_read_or_refused_plainly(tmp_path_factory, parts):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("".join(parts))
    with suppress(InputError):
        recording = read_recording(path, ReadOptions(rate_hz=1))
        assert recording.values.shape == (len(recording.times), len(recording.channels))
        assert np.isfinite(recording.times).all()
