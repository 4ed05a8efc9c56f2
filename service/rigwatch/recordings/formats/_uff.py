"""Time records in the Universal File Format (data sets 58 and 58b), through pyuff."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rigwatch.errors import InputError, missing_extra
from rigwatch.recordings._units import conversion
from rigwatch.recordings.formats.arrays import Series, library_errors, series_blocks
from rigwatch.recordings.names import counted
from rigwatch.recordings.options import ReadOptions
from rigwatch.recordings.table import Table

# A line of -1, and the number of a kind of data set that such files begin with.
HEADER = re.compile(rb"\s*-1 *[\r\n]+ +(?:15|18|55|58|82|151|164|1858|24\d\d)(?:b| *[\r\n])")
_FUNCTIONS, _TIME_RESPONSE, _TIME_AXIS = 58, 1, 17
_DIRECTIONS = ("", "X", "Y", "Z", "RX", "RY", "RZ")
_STEP_ROUNDING = 5e-6  # a step is printed with six digits


def read_blocks(path: Path, options: ReadOptions, notes: list[str]) -> Iterator[Table]:
    try:
        from pyuff import UFF
    except ImportError:
        raise missing_extra(f"Reading {path}, a Universal File (UFF),", "uff") from None

    with library_errors(path, "a Universal File (UFF)"):
        file = UFF(str(path))
        kinds = enumerate(file.get_set_types())
        functions = [file.read_sets(at) for at, kind in kinds if kind == _FUNCTIONS]
    if not path.read_bytes().rstrip().endswith(b"  -1"):
        notes.append("The file is cut short, so its last record was left out.")
    records = [one for one in functions if _is_time_record(one)]
    if not records:
        raise InputError(
            f"{path} holds no time series: it is a Universal File (UFF) with no whole time record. "
            "Export the time data as data set 58, and not its spectra or modes."
        )
    if others := len(functions) - len(records):
        notes.append(f"Left out {counted(others, 'record')} whose axis is not time.")
    names = [_stated(one["id1"]) for one in records]
    if not all(names) or len(set(names)) < len(names):
        names = [*map(_place, records)]
    found = [s for name, one in zip(names, records, strict=True) for s in _series(name, one)]
    yield from series_blocks(path, found, options, notes)


def _is_time_record(record: dict[str, Any]) -> bool:
    is_time = record["func_type"] == _TIME_RESPONSE or (
        not record["func_type"] and record["abscissa_spec_data_type"] == _TIME_AXIS
    )
    return bool(is_time and record["data"].dtype.kind == "f")


def _stated(text: str) -> str:
    return "" if text.strip().upper() == "NONE" else text.strip()


def _place(record: dict[str, Any]) -> str:
    direction = int(record["rsp_dir"])
    axis = "-" * (direction < 0) + _DIRECTIONS[abs(direction) % len(_DIRECTIONS)]
    return f"{_stated(record['rsp_ent_name']) or 'node'} {record['rsp_node']} {axis}".strip()


def _series(name: str, record: dict[str, Any]) -> list[Series]:
    values = record["data"][: record["num_pts"]]  # some programs fill the last line with zeros
    unit = _stated(record.get("ordinate_axis_units_lab", ""))
    to_seconds = conversion(record.get("abscissa_axis_units_lab", ""), "s")
    unit_s = to_seconds.factor if to_seconds else 1.0
    if not record["abscissa_spacing"]:
        times = record["x"] * unit_s
        return [
            Series("", f"{name} time", "s", len(values), times.__getitem__, clock="run"),
            Series("", name, unit, len(values), values.__getitem__),
        ]
    step_s = record["abscissa_inc"] * unit_s
    if step_s > 0 and abs(round(1 / step_s) * step_s - 1) < _STEP_ROUNDING:
        step_s = 1 / round(1 / step_s)
    start_s = record["abscissa_min"] * unit_s
    return [Series("", name, unit, len(values), values.__getitem__, step_s or None, start_s)]
