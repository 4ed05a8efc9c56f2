"""netCDF's conventions, and the formats of labs' own instruments."""

import struct
import sys
import warnings

import numpy as np
import pytest

from rigwatch.errors import InputError
from rigwatch.recordings import ReadOptions, expand_paths, read_recording
from rigwatch.recordings.epochs import counted_since

with warnings.catch_warnings(action="ignore"):
    import asammdf
    import netCDF4
    import pyuff

NEW_YEAR_S = 1_704_067_200  # 2024
RAMP = np.arange(40.0)


@pytest.fixture
def netcdf(tmp_path):
    """Each variable is its type, its values and its attributes."""

    def read(variables, units="seconds since 2024-01-01", times=RAMP, model="NETCDF4", **options):
        with netCDF4.Dataset(tmp_path / "run.nc", "w", format=model) as file:
            file.createDimension("time", None)
            for name, (kind, values, about) in (
                {"time": ("f8", times, {"units": units})} | variables
            ).items():
                variable = file.createVariable(name, kind, ("time",))
                variable[: len(values)] = values
                variable.setncatts(about)
        return read_recording(tmp_path / "run.nc", ReadOptions(**options))

    return read


QARTOD = {"flag_values": np.int8([1, 2, 3, 4]), "flag_meanings": "pass not_evaluated suspect fail"}


@pytest.mark.parametrize(
    ("name", "flags", "about", "listing"),
    [
        ("check", [1, 2] * 5 + [3, 4, 4] * 10, QARTOD, {"ancillary_variables": "check"}),
        ("Hs_QC", [1] * 10 + [4] * 30, QARTOD, {}),
        (
            "bits",
            [0, 1] * 5 + [2, 3, 6] * 10,
            {"flag_masks": np.int8([1, 2, 4]), "flag_meanings": "heater_on sensor_failed spike"},
            {"ancillary_variables": "bits"},
        ),
    ],
)
def test_a_flags_meanings_say_which_readings_are_bad(netcdf, name, flags, about, listing):
    variables = {"Hs": ("f4", RAMP, listing), name: ("i1", flags, about), "Tp": ("f4", RAMP, {})}
    found = netcdf(variables)
    assert found.channels == ("Hs", "Tp")
    np.testing.assert_array_equal(found.column("Hs"), np.where(RAMP < 10, RAMP, np.nan))
    np.testing.assert_array_equal(found.column("Tp"), RAMP)
    assert not np.isnan(netcdf(variables, extras="keep").values).any()


def test_the_user_can_say_which_flags_are_good(netcdf):
    variables = {"Hs": ("f4", RAMP, {}), "Hs_QC": ("i1", [1, 2, 3, 4] * 10, QARTOD)}
    assert np.isnan(netcdf(variables, good="pass,3").values[:4, 0]).tolist() == [0, 1, 0, 1]


def test_a_state_with_meanings_stays_a_channel(netcdf):
    about = {"flag_values": np.int8([0, 1]), "flag_meanings": "running failed"}
    assert netcdf({"P": ("f4", RAMP, {}), "mode": ("i1", RAMP % 2, about)}).channels == (
        "P",
        "mode",
    )


@pytest.mark.parametrize(
    ("units", "step_s", "start_s"),
    [
        ("days since 2024-01", 86400, 0),
        ("msec since 2024-01-01", 1e-3, 0),
        ("nanoseconds since 2024-01-01T00:00:00Z", 1e-9, 0),
        ("Hours since 2024-1-1 0:0:0 -6:00", 3600, 6 * 3600),
        ("s since 2024-01-01 05:30:00.5 +0530", 1, 0.5),
    ],
)
def test_units_of_time(netcdf, units, step_s, start_s):
    found = netcdf({"x": ("f4", RAMP, {})}, units, times=RAMP * 600 / step_s)
    assert found.times.tolist() == pytest.approx(NEW_YEAR_S + start_s + 600 * RAMP, abs=1e-4)


def test_the_standard_calendar_is_julian_before_1582():
    standard, proleptic = (
        counted_since("days since 0001-01-01", calendar)[1]
        for calendar in ("standard", "proleptic_gregorian")
    )
    assert (proleptic, standard) == (-62_135_596_800, -62_135_596_800 - 2 * 86400)


@pytest.mark.parametrize(
    "units", ["months since 2024-01-01", "days since 2024-13-01", "d since 1 AD"]
)
def test_a_time_that_gives_no_dates_is_refused(netcdf, units):
    with pytest.raises(InputError, match="gives no real dates"):
        netcdf({"x": ("f4", RAMP, {})}, units)


def test_what_was_never_written_is_missing(netcdf):
    found = netcdf({"u": ("f8", RAMP[:30], {}), "p": ("i2", RAMP[:30], {"scale_factor": 0.5})})
    assert (len(found.times), np.isnan(found.values).sum(axis=0).tolist()) == (40, [10, 10])
    assert found.values[29].tolist() == [29, 14.5]


def test_bytes_may_be_unsigned_and_use_every_value(netcdf):
    counts = np.arange(100, 140, dtype=np.uint8).view(np.int8)
    about = {"_Unsigned": "true", "valid_range": np.uint8([0, 250]).view(np.int8)}
    found = netcdf({"u": ("i1", counts, about), "s": ("i1", counts, {})}, model="NETCDF3_CLASSIC")
    assert found.values.T.tolist() == [(RAMP + 100).tolist(), counts.tolist()]


def test_a_classic_file_that_is_cut_short_gives_no_zeros(netcdf, tmp_path, saved):
    netcdf({"x": ("f8", RAMP + 1, {})}, model="NETCDF3_CLASSIC")
    for lost_bytes in (8, 300):
        with pytest.raises(InputError, match="cut short"):
            read_recording(saved((tmp_path / "run.nc").read_bytes()[:-lost_bytes], "cut.nc"))


def uff(path, *records):
    for record in records:
        about = {"type": 58, "func_type": 1, "rsp_dir": 1, "ref_node": 0, "ref_dir": 0}
        about |= {"abscissa_spacing": 1, "abscissa_spec_data_type": 17, "id1": "NONE"}
        about |= {"ordinate_spec_data_type": 12, "orddenom_spec_data_type": 0, "rsp_node": 1}
        about |= {"x": RAMP / 65536, "ordinate_axis_units_lab": "Pa"}
        with warnings.catch_warnings(action="ignore"):  # its writer leaves a file unclosed
            pyuff.UFF(str(path)).write_sets(about | record, mode="add")
    return path


@pytest.mark.parametrize("binary", [0, 1])
def test_uff_time_records(tmp_path, binary):
    records = [{"data": n * RAMP, "rsp_node": n, "rsp_dir": -3, "binary": binary} for n in (1, 2)]
    spectrum = {"data": RAMP, "func_type": 2, "abscissa_spec_data_type": 18}
    found = read_recording(uff(tmp_path / "run.txt", *records, spectrum))
    assert (found.channels, found.units) == (("node 1 -Z", "node 2 -Z"), ("Pa", "Pa"))
    assert (found.rate_hz, found.values[-1].tolist()) == (65536, [39, 78])
    assert found.notes == ("Left out 1 record whose axis is not time.",)


def test_uff_without_a_time_record_is_refused(tmp_path):
    path = uff(tmp_path / "frf.unv", {"data": RAMP, "func_type": 4, "abscissa_spec_data_type": 18})
    with pytest.raises(InputError, match="no whole time record"):
        read_recording(path, ReadOptions(rate_hz=10))


def comtrade_config(kind):
    lines = ["Lab,relay,1999", "3,2A,1D", "1,IA,,,A,0.5,1,0,-32768,32767,1,1,P"]
    lines += ["2,VA,,,kV,0.1,0,0,-32768,32767,1,1,P", "1,trip,,,0", "50", "1", "1200,40"]
    return "\r\n".join([*lines, *["31/01/2024,10:00:00.000000"] * 2, kind, "1", ""])


COMTRADE_ROWS = [(n + 1, n * 833, n, -n, int(n > 29)) for n in range(40)]
COMTRADE_DATA = {
    "ASCII": "".join(",".join(map(str, row)) + "\r\n" for row in COMTRADE_ROWS).encode(),
    "BINARY": b"".join(struct.pack("<IIhhH", *row) for row in COMTRADE_ROWS),
}


@pytest.mark.parametrize("kind", COMTRADE_DATA)
def test_comtrade_by_either_file_or_as_one(saved, tmp_path, kind):
    config, data = comtrade_config(kind), COMTRADE_DATA[kind]
    pair = [saved(config, "FAULT.CFG"), saved(data, "FAULT.DAT")]
    assert expand_paths(list(map(str, pair))) == expand_paths([str(tmp_path)]) == pair[1:]
    whole = f"--- file type: CFG ---\r\n{config}--- file type: DAT {kind}: {len(data)} ---\r\n"
    for path in (*pair, saved(whole.encode() + data, "fault.cff")):
        found = read_recording(path)
        assert (found.channels, found.units) == (("IA", "VA", "trip"), ("A", "kV", ""))
        assert (found.rate_hz, len(found.times)) == (1200, 40)
        assert found.values[-1].tolist() == pytest.approx([20.5, -3.9, 1])


@pytest.mark.parametrize("kind", COMTRADE_DATA)
def test_comtrades_end_mark_is_told_from_a_sample_that_ends_in_the_same_byte(saved, kind):
    data = COMTRADE_DATA[kind]
    saved(data + b"\x1a" if kind == "ASCII" else data[:-1] + b"\x1a", "a.dat")
    assert len(read_recording(saved(comtrade_config(kind), "a.cfg")).times) == 40


def test_a_comtrade_record_that_is_not_whole(saved):
    config = saved(comtrade_config("ASCII"), "a.cfg")
    with pytest.raises(InputError, match=r"samples are in a \.dat file"):
        read_recording(config)
    saved(b"".join(COMTRADE_DATA["ASCII"].splitlines(True)[:25]), "a.dat")
    found = read_recording(config)
    assert (len(found.times), found.notes[0]) == (
        25,
        "The record is cut short: it has 25 of its 40 rows.",
    )


@pytest.mark.parametrize("version", ["3.30", "4.10"])
def test_mdf_is_scaled_and_read_by_its_groups(tmp_path, version, small_blocks):
    ramp = np.arange(1000.0)
    invalid = {"invalidation_bits": ramp == 700} if version > "4" else {}
    scaled = {"conversion": {"a": 0.5, "b": 1.0}}
    with asammdf.MDF(version=version) as file:
        load = asammdf.Signal(ramp.astype("i2"), ramp / 100, name="load", unit="kN", **scaled)
        file.append([load, asammdf.Signal(-ramp, ramp / 100, name="rpm", **invalid)])
        file.append([asammdf.Signal(RAMP, RAMP, name="oil", unit="degC")])
        path = file.save(tmp_path / "run").rename(tmp_path / "run.dat")
    found = read_recording(path)
    assert (found.channels, found.units, found.rate_hz) == (("load", "rpm"), ("kN", ""), 100)
    assert found.values[-1].tolist() == [500.5, -999]
    assert np.flatnonzero(np.isnan(found.column("rpm"))).tolist() == [700] * len(invalid)
    assert read_recording(path, ReadOptions(group="oil")).rate_hz == 1


def test_tob1(saved):
    header = [
        '"TOB1","mast","CR1000X","1","Std.08","CPU:a.cr1x","1","Fast"',
        '"SECONDS","NANOSECONDS","RECORD","wind","temp","open","peak_at"',
        '"SECONDS","NANOSECONDS","RN","m/s","degC","",""',
        '"","","","Smp","Smp","Smp","TMx"',
        '"ULONG","ULONG","ULONG","IEEE4","FP2","BOOL","SecNano"',
        "",
    ]
    two_bytes = [0x2000 | 215, 0xE000 | 1250, 0x9FFE]  # 21.5, -1.25 and not-a-number
    records = b"".join(
        struct.pack("<IIIf", NEW_YEAR_S - 631_152_000, n * 250_000_000, n, n + 0.5)
        + struct.pack(">HB8x", code, 255 * (n == 1))
        for n, code in enumerate(two_bytes)
    )
    found = read_recording(saved("\r\n".join(header).encode() + records + b"\0\0", "mast.dat"))
    assert (found.channels, found.units) == (("wind", "temp", "open"), ("m/s", "degC", ""))
    assert (found.times - NEW_YEAR_S).tolist() == [0, 0.25, 0.5]
    np.testing.assert_array_equal(
        found.values, [[0.5, 21.5, 0], [1.5, -1.25, -1], [2.5, np.nan, 0]]
    )
    assert "cut short" in found.notes[0]


def test_999_is_missing_in_a_buoys_spectrum(read):
    rows = "".join(f"96 01 01 0{h} {value} 99.00\n" for h, value in enumerate((0.06, 999.0, 0.04)))
    found = read(f"YY MM DD hh .030 .040\n{rows}")
    np.testing.assert_array_equal(found.values, [[0.06, 99], [np.nan, 99], [0.04, 99]])


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"|CF,2,1,1;|CK,1,3,1,1;", "imc"),
        (struct.pack("<hi", 5012, 1800), "catman"),
        (b"MULTI_STREAM_FILE_VER0200", "Dewesoft"),
        (b'"TOB3","mast"\r\n', "CardConvert"),
    ],
)
def test_a_format_that_is_not_read_is_named(saved, tmp_path, start, name):
    path = saved(start + b"\n1,2,3\n4,5,6\n" * 20, "run.bin")
    with pytest.raises(InputError, match=name):
        read_recording(path, ReadOptions(rate_hz=10))
    with pytest.raises(InputError, match=name):
        expand_paths([str(tmp_path)])


@pytest.mark.parametrize(
    ("package", "start"),
    [("pyuff", "    -1\n    58\n"), ("asammdf", "MDF     4.10"), ("comtrade", "a,b\n1,1A,0D\n")],
)
def test_a_missing_extra_is_named(saved, monkeypatch, package, start):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(InputError, match=f"pip install {package}"):
        read_recording(saved(start + "1 2 3\n" * 20))
