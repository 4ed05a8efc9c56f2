"""One recording reads the same in every layout, and what is no reading is no channel."""

import io
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rigwatch
from rigwatch.errors import InputError
from rigwatch.recordings import NoTimeError, ReadOptions, read_recording
from rigwatch.recordings._units import conversion
from rigwatch.recordings.periods import read_periods
from rigwatch.recordings.quality import is_good
from rigwatch_training.data import Sources

START_S = 1_709_542_800  # 2024-03-04 09:00
UNITS = [("N", 1.0), ("kN", 1e3), ("lbf", 4.4482216152605), ("mN", 1e-3)]


def stamp(time_s):
    return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%d %H:%M:%S}"


def text(frame, **options):
    return frame.to_csv(**options).encode()


def workbook(frame):
    frame.to_excel(buffer := io.BytesIO())
    return buffer.getvalue()


def flat(wide):
    return wide.set_axis([f"{asset}/{name}" for name, asset in wide.columns], axis=1)


def in_days(long):
    return long.assign(time=(long.time - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1))


LAYOUTS = {
    "long": lambda long, wide: text(long, index=False),
    "long, newest first": lambda long, wide: text(long[::-1], index=False, sep=";", decimal=","),
    "long, in day numbers": lambda long, wide: text(in_days(long), index=False),
    "long, with a second clock": lambda long, wide: text(
        long.assign(k=(long.time - pd.Timestamp(0)) // pd.Timedelta("1ms")), index=False
    ),
    "wide": lambda long, wide: text(flat(wide), sep="\t"),
    "wide, quoted twice": lambda long, wide: text(flat(wide), date_format='"%Y-%m-%dT%H:%M:%SZ"'),
    "pivot": lambda long, wide: text(wide),
    "pivot, assets above": lambda long, wide: text(wide.swaplevel(axis=1).sort_index(axis=1)),
    "pivot in a workbook": lambda long, wide: workbook(wide),
    "pivot in Parquet": lambda long, wide: wide.to_parquet(),
    "pivot in memory": lambda long, wide: wide.tz_localize("UTC").tz_convert("Asia/Tokyo"),
}


@settings(max_examples=120)
@given(
    st.lists(
        st.tuples(st.sampled_from([*LAYOUTS]), st.sampled_from(UNITS)), min_size=2, max_size=2
    ),
    st.sampled_from([1, 10, 60, 600, 3600]),
    st.sampled_from([24, 48, 90]),
    st.sets(st.integers(1, 22), max_size=4),
)
def test_a_recording_reads_the_same_in_any_layout(tmp_path_factory, files, step_s, rows, lost):
    times = np.delete(START_S + step_s * np.arange(rows), [*lost])
    force, speed = np.random.default_rng(rows).normal([[[800]], [[12]]], 2, (2, 2, len(times)))
    items = []
    for layout, (unit, size) in files:
        long = pd.DataFrame(
            {
                "time": pd.to_datetime(np.repeat(times, 2), unit="s"),
                "turbine": ["T1", "T2"] * len(times),
                f"Tether [{unit}]": force.T.ravel() / size,
                "Speed [rpm]": speed.T.ravel(),
            }
        )
        content = LAYOUTS[layout](long, long.pivot(index="time", columns="turbine"))
        if isinstance(content, bytes):
            items.append(tmp_path_factory.mktemp("layout") / "run.dat")
            items[-1].write_bytes(content)
        else:
            items.append(rigwatch.read(content))
    sources, (unit, size) = Sources(items), files[0][1]
    for item in items:
        [found] = sources.pieces_of(item)
        assert len(found.channels) == 4
        found = found.select(["T1/Tether", "T2/Tether", "T1/Speed", "T2/Speed"])
        assert found.units == (unit, unit, "rpm", "rpm")
        np.testing.assert_allclose(found.times, times, rtol=0, atol=1e-3)
        np.testing.assert_allclose(found.values.T, [*force / size, *speed], rtol=1e-9)


@pytest.mark.parametrize(
    ("unit", "wanted", "result"),
    [
        ("kN·m", "Nm", 2000),
        ("N-mm", "N m", 0.002),
        ("MW", "kw", 2000),
        ("mm", "in", 2 / 25.4),
        ("bar", "MPa", 0.2),
        ("g", "m s-2", 19.6133),
        ("g", "kg", 0.002),
        ("rad/s", "RPM", 60 / np.pi),
        ("Hz", "1/min", 120),
        ("°C", "deg F", 35.6),
        ("degree_Celsius", "K", 275.15),
        ("µm/m", "ue", 2),
        ("kOhm", "Ohm", 2000),
        ("NM", "Nm", 2),
        ("Volts", "mV", 2000),
    ],
)
def test_factors_that_are_certain(unit, wanted, result):
    factor, offset = conversion(unit, wanted)
    assert 2 * factor + offset == pytest.approx(result)


@pytest.mark.parametrize(
    "pair", [("V", "N"), ("kg", "N"), ("MV", "mV"), ("mm^2", "m^2"), ("barg", "bar"), ("kVA", "kW")]
)
def test_factors_that_are_not(pair):
    assert conversion(*pair) is None


def test_files_in_units_with_no_factor_are_not_learnt_together(saved):
    paths = [saved(f"time,F [{unit}]\n0,1\n1,2\n", f"{unit}.csv") for unit in ("N", "kg")]
    sources = Sources(paths)
    with pytest.raises(
        InputError, match=r"F in kg, but the data before it has N.*rename=F:F \[N\]"
    ):
        [*sources.pieces_of(paths[0]), *sources.pieces_of(paths[1])]
    told = Sources(paths, ReadOptions(rename="F:F [N]"))
    assert [next(told.pieces_of(path)).units for path in paths] == [("N",), ("N",)]


@pytest.mark.parametrize("step_s", [0.001, 0.002, 1, 60, 3600])
@pytest.mark.parametrize("lost", [[12], [8, 16], [5, 6, 20], [3, 9, 11, 19, 20, 30, 44]])
def test_lost_rows_are_no_slower_clock(step_s, lost):
    times = np.delete(np.arange(48), lost) * step_s
    assert rigwatch.read({"time": times, "x": np.sin(times)}).times.tolist() == times.tolist()


@pytest.mark.parametrize("lost", [[104], [53, 54, 55], [31, 117, 118, 160]])
def test_rows_lost_under_a_coarse_stamp_leave_the_rate_alone(lost):
    times = np.delete(np.arange(200), lost) / 10
    found = rigwatch.read({"time": np.floor(times), "x": np.sin(times)})
    assert found.rate_hz == 10
    is_whole_second = ~np.isin(np.floor(times), np.array(lost) // 10)
    np.testing.assert_allclose(found.times[is_whole_second], times[is_whole_second], atol=1e-9)


def test_a_first_column_that_rises_evenly_is_the_time(read):
    rows = [f"{n / 200:.3f}\t{n % 3}\t{n % 5}\n" for n in range(30) if n != 9]
    found = read("".join(rows))
    assert (found.rate_hz, len(found.channels)) == (200, 2)
    assert "taken for the time" in found.notes[0]
    assert len(read("".join(rows), rate_hz=50).channels) == 3
    with pytest.raises(NoTimeError):  # a count of rows has no unit
        read("".join(f"{n}\t{n % 3}\n" for n in range(30)))


@pytest.mark.parametrize("quoted", ['"""{}"""', "'{}'", '="{}"'])
def test_quotes_that_are_left_in_some_cells(read, quoted):
    cells = [(quoted if n % 7 == 3 else "{}").format for n in range(40)]
    rows = "".join(f"{cell(stamp(START_S + n))},{cell(n + 0.5)}\n" for n, cell in enumerate(cells))
    found = read(f"time,x\n{rows}")
    assert (found.times - START_S + 0.5).tolist() == found.column("x").tolist()
    assert len(found.times) == 40


@pytest.mark.parametrize(
    ("headings", "cells", "marker"),
    [
        (
            "Validity;Time_ms",
            lambda t, n, bad: f"{1 - bad};{(t / 86400 + 25569) * 1e6:.4f}",
            "$OFF$",
        ),
        ("Zahl;Erstwert;IQuality", lambda t, n, bad: f"{t};{int(n == 0)};{3 - 3 * bad}", "Stopp"),
        ("Zustand;Kennung", lambda t, n, bad: f"{192 - 168 * bad};7", "*** stop ***"),
        ("Merker;Ankunft", lambda t, n, bad: f"{['Good', 'Not good'][bad]};{t * 1000 + n}", "end"),
    ],
)
def test_a_historians_bookkeeping_is_known_by_what_it_holds(read, headings, cells, marker):
    rows = [
        f"{tag};{stamp(time_s)};{level + n};{cells(time_s, n, (n, level) == (5, 50))}"
        for n, time_s in enumerate(range(START_S, START_S + 200, 10))
        for tag, level in (("Oil", 50), ("Speed", 1480))
    ]
    rows.append(f"{marker};{stamp(START_S + 193)};0;{cells(START_S + 193, 1, True)}")
    found = read("\n".join([f"Bezeichnung;Zeit;Wert;{headings}", *rows, ""]))
    assert (found.channels, len(found.times)) == (("Oil", "Speed"), 20)
    assert np.argwhere(np.isnan(found.values)).tolist() == [[5, 0]]


def test_a_reading_that_rises_evenly_and_a_verdict_stay(read):
    rows = "".join(f"{stamp(START_S + n)},{n},{['Good', 'Bad'][n > 20]}\n" for n in range(30))
    found = read(f"time,travel,result\n{rows}")
    assert (found.column("travel").tolist(), [*found.states]) == ([*range(30)], ["result"])


def test_flags_that_could_mean_either_are_asked_about(read):
    content = "time,x,quality\n" + "".join(f"{n},{n},{5 + (n % 5 < 3)}\n" for n in range(30))
    with pytest.raises(InputError, match="flags 5, 6, and nothing says which mean good"):
        read(content)
    assert np.isnan(read(content, good="5").values).sum() == 18
    mostly_invalid = "time,x,valid\n" + "".join(f"{n},{n},{int(n < 3)}\n" for n in range(30))
    assert np.isnan(read(mostly_invalid).values).sum() == 27


@pytest.mark.parametrize("flag", ["NOT_GOOD", "no good", "Not Valid", "Quality: not OK"])
def test_a_denied_good_is_bad(flag):
    assert is_good(flag) is False


def test_milliseconds_in_a_column_of_their_own(read):
    rows = "".join(f"{stamp(START_S + n // 4)},{n % 4 * 250 + 7},{n}\n" for n in range(20))
    found = read(f"DateAndTime,Millitm,x\n{rows}")
    assert (found.channels, found.rate_hz) == (("x",), 4)
    assert found.times[1] == pytest.approx(START_S + 0.257, abs=1e-6)


@pytest.mark.parametrize(
    "spelt", [lambda t: t / 86400 + 25569, lambda t: t / 86400 + 719529, lambda t: t * 1000]
)
def test_labels_as_numbers_that_are_dates(saved, spelt):
    periods = read_periods(saved(f"start,end\n{spelt(START_S + 10)},{spelt(START_S + 12)}\n"))
    [period] = periods.of(rigwatch.read({"time": START_S + np.arange(30), "x": np.ones(30)}))
    assert (period.start_s, period.end_s) == pytest.approx((START_S + 10, START_S + 12), abs=1e-3)
    assert "If they are seconds" in periods.notes[0]


def test_labels_stay_seconds_on_a_runs_own_clock_or_when_they_say_so(saved):
    run = rigwatch.read({"time": 45_000 + np.arange(30), "x": np.ones(30)})
    assert read_periods(saved("start,end\n45010,45012\n")).of(run)[0].start_s == 45_010
    assert read_periods(saved("start [s],end [s]\n45010,45012\n")).periods[0].start_s == 45_010


def test_merged_headings_over_a_row_of_units(read):
    rows = "".join(f"{n * 10},1,2,3,4\n" for n in range(9))
    found = read(f",WT1,,WT2,\nTime,P,ws,P,ws\nms,kW,m/s,kW,m/s\n{rows}")
    assert found.channels == ("WT1/P", "WT1/ws", "WT2/P", "WT2/ws")
    assert (found.units, found.rate_hz) == (("kW", "m/s") * 2, 100)


def test_masks_levels_and_series_are_kept():
    times, values = np.arange(6) / 10, np.ma.masked_equal([[1, 2], [-32767, 4]] * 3, -32767)
    for found in (
        rigwatch.read({"time": times, "a": values[:, 0], "b": values[:, 1]}),
        rigwatch.read(values, rate_hz=10),
    ):
        assert np.isnan(found.values).sum(axis=0).tolist() == [3, 0]

    levels = pd.MultiIndex.from_tuples([("Time", "ms"), ("Fx", "N")])
    found = rigwatch.read(pd.DataFrame(np.c_[times * 100, times], columns=levels))
    assert (found.channels, found.units, found.rate_hz) == (("Fx",), ("N",), 100)

    series = pd.Series(times, pd.date_range("2024-03-04 10:00", periods=6, tz="CET"), name="P [kW]")
    for found in (rigwatch.read(series), rigwatch.read({"P [kW]": series})):
        assert (found.channels, found.units, found.times[0]) == (("P",), ("kW",), START_S)
    assert rigwatch.read(pl.Series("P", times), rate_hz=2).channels == ("P",)
    with pytest.raises(InputError, match="different times"):
        rigwatch.read({"a": series, "b": series.shift(1, freq="D")})


def test_a_file_with_a_title_over_its_names_keeps_them(saved):
    found = read_recording(saved("Rig,A,B\ntime,Fx,Fy\n0,1,2\n1,2,3\n2,3,4\n"))
    assert found.channels == ("Fx", "Fy")
