"""netCDF, MATLAB structs and DAQ exports, TDMS channels that start apart, and motion capture."""

from datetime import UTC, datetime

import h5py
import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter
from scipy.io import netcdf_file, savemat

from rigwatch.recordings import read_recording

START_S = datetime(2023, 2, 1, tzinfo=UTC).timestamp()
RAMP = np.arange(30.0)


def test_classic_netcdf_is_unpacked_and_dated(tmp_path):
    with netcdf_file(tmp_path / "buoy.nc", "w") as file:
        file.createDimension("time", 4)
        file.createDimension("band", 4)
        time = file.createVariable("time", "f8", ("time",))
        time[:], time.units = [0, 30, 60, 90], "minutes since 2023-02-01 01:00:00 +01:00"
        file.createVariable("band", "f8", ("band",))[:] = [1, 2, 3, 4]
        height = file.createVariable("Hm0", "i2", ("time",))
        height[:], height.units = [0, 100, -32767, -100], "m"
        height.scale_factor, height.add_offset = np.float64(0.01), np.float64(2)
        height._FillValue = np.int16(-32767)
    found = read_recording(tmp_path / "buoy.nc")
    assert (found.channels, found.units) == (("Hm0",), ("m",))
    assert found.times.tolist() == [START_S + 1800 * n for n in range(4)]
    np.testing.assert_allclose(found.column("Hm0"), [2, 3, np.nan, 1])


def test_netcdf_4_has_no_coordinate_as_a_channel(tmp_path):
    with h5py.File(tmp_path / "adcp.nc", "w") as file:
        file.attrs["Conventions"] = "CF-1.8"
        for name in ("time", "cell"):
            file.create_dataset(name, data=np.arange(5.0)).make_scale(name)
        file["time"].attrs["units"] = "days since 2023-02-01"
        file.create_dataset("roll", data=np.arange(5, dtype="i2")).attrs["scale_factor"] = 0.5
        file["roll"].dims[0].attach_scale(file["time"])
    found = read_recording(tmp_path / "adcp.nc")
    assert found.channels == ("roll",)
    assert (found.times[1], found.values[-1, 0]) == (START_S + 86400, 2.0)


def saved_mat(tmp_path, content):
    savemat(tmp_path / "run.mat", content)
    return read_recording(tmp_path / "run.mat")


def test_each_element_of_a_struct_array_gives_its_channels(tmp_path):
    parts = np.array([("hull", RAMP), ("plate", 2 * RAMP)], [("name", "O"), ("surge", "O")])
    found = saved_mat(tmp_path, {"time": RAMP / 10, "parts": parts})
    assert found.channels == ("parts/hull/surge", "parts/plate/surge")
    assert found.values[-1].tolist() == [29, 58]


def test_a_clock_for_each_channel_is_no_channel(tmp_path):
    content = {f"Data1_time_{name}": RAMP / 50 for name in ("Load", "Rpm")}
    found = saved_mat(tmp_path, content | {"Data1_Load": RAMP, "Data1_Rpm": RAMP + 900})
    assert (found.channels, found.rate_hz) == (("Data1_Load", "Data1_Rpm"), pytest.approx(50))


def test_a_daq_export_takes_names_and_units_from_its_headers(tmp_path):
    content = {}
    for number, (name, unit, data) in enumerate(
        [("Time  1 - default sample rate", "s", RAMP / 300), ("Line 3", "kN", RAMP + 5)], 1
    ):
        content[f"Channel_{number}_Header"] = {"SignalName": name, "Unit": unit}
        content[f"Channel_{number}_Data"] = data
    found = saved_mat(tmp_path, content)
    assert (found.channels, found.units) == (("Line 3",), ("kN",))
    assert found.rate_hz == pytest.approx(300)


def test_tdms_channels_are_aligned_by_their_starts(tmp_path):
    def channel(name, start):
        timing = {"wf_increment": 0.5, "wf_start_time": np.datetime64(f"2023-02-01T00:00:0{start}")}
        return ChannelObject("rig", name, 2.0 * start + np.arange(6), timing)

    with TdmsWriter(tmp_path / "run.tdms") as writer:
        writer.write_segment([channel("early", 0), channel("late", 2)])
    found = read_recording(tmp_path / "run.tdms")
    assert found.times[0] == START_S
    np.testing.assert_array_equal(found.values[3:7], [[3, np.nan], [4, 4], [5, 5], [np.nan, 6]])


def test_motion_capture_takes_its_rate_and_markers_from_the_header(read):
    header = "NO_OF_FRAMES\t3\nFREQUENCY\t240\nDATA_INCLUDED\t3D\nMARKER_NAMES\tmast\tkeel\n"
    found = read(header + "1.5\t2\t3\t4\t5\t6\n1.5\t2\t3\t0.0\t0.0\t0.0\n1.5\t2\t3\t4\t5\t6\n")
    assert found.channels == tuple(f"{m}_{axis}" for m in ("mast", "keel") for axis in "XYZ")
    assert found.rate_hz == pytest.approx(240)
    np.testing.assert_array_equal(found.values[1], [1.5, 2, 3, np.nan, np.nan, np.nan])
