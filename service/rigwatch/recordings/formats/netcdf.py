"""netCDF by the CF conventions: the classic format through SciPy, and version 4 through h5py."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rigwatch.errors import InputError
from rigwatch.recordings.epochs import counted_since
from rigwatch.recordings.formats.arrays import (
    MOST_COLUMNS,
    Series,
    as_text,
    declared_step_s,
    library_errors,
    series_blocks,
)
from rigwatch.recordings.names import is_time_name, listed
from rigwatch.recordings.options import ReadOptions
from rigwatch.recordings.table import Table
from rigwatch.samples import Floats

# What the library writes where nothing was. Bytes use every value.
_UNWRITTEN = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_UNWRITTEN |= {"i8": -9223372036854775806}
_DIMENSION_ONLY = "This is a netCDF dimension but not a netCDF variable"
_MOST_CHANNELS_A_VARIABLE = 256


@dataclass(frozen=True)
class _Variable:
    place: str
    dimensions: tuple[str, ...]
    data: Any
    attributes: Mapping[str, Any]

    @property
    def name(self) -> str:
        return self.place.rpartition("/")[2]

    def text(self, key: str) -> str:
        return as_text(np.ravel(self.attributes.get(key, ""))[:1].tolist()[0])

    def numbers(self, key: str) -> Floats:
        found = np.ravel(self.attributes.get(key, ()))
        return found.astype(np.float64) if found.dtype.kind in "iuf" else np.empty(0)

    @property
    def is_time(self) -> bool:
        is_named = is_time_name(self.name) or self.text("standard_name") == "time"
        return len(self.dimensions) == 1 and (is_named or " since " in self.text("units"))

    def read(self, axis: int, at: tuple[int, ...], rows: slice) -> Floats:
        """Unpack it. Its codes and limits are those of the packed values."""
        packed = np.asarray(self.data[(*at[:axis], rows, *at[axis:])])
        codes = [*self.numbers("_FillValue"), *self.numbers("missing_value")]
        if "_FillValue" not in self.attributes and packed.dtype.str[1:] in _UNWRITTEN:
            codes.append(_UNWRITTEN[packed.dtype.str[1:]])
        is_missing = np.isin(
            packed, np.array(codes).astype(packed.dtype if packed.dtype.kind == "f" else float)
        )
        if self.text("_Unsigned") == "true" and packed.dtype.kind == "i":
            packed = packed.view(packed.dtype.str.replace("i", "u"))
        values = packed.astype(np.float64)
        low = [*self.numbers("valid_min"), *self.numbers("valid_range")[:1], -np.inf][0]
        high = [*self.numbers("valid_max"), *self.numbers("valid_range")[1:], np.inf][0]
        values[is_missing | (values < low) | (values > high)] = np.nan
        values = (
            values * [*self.numbers("scale_factor"), 1.0][0] + [*self.numbers("add_offset"), 0.0][0]
        )
        if self.is_time and (since := counted_since(self.text("units"), self.text("calendar"))):
            values = np.round(values * since[0] + since[1], 6)
        return values


def read_blocks(path: Path, options: ReadOptions, notes: list[str]) -> Iterator[Table]:
    from scipy.io import netcdf_file

    with library_errors(path, "netCDF"), warnings.catch_warnings(action="ignore"):
        with netcdf_file(path, mmap=False) as file:
            variables = [
                _Variable(name, tuple(v.dimensions), v.data.copy(), vars(v)["_attributes"])
                for name, v in file.variables.items()
            ]
            attributes = vars(file)["_attributes"]
        yield from _blocks(path, variables, attributes, options, notes)


def is_netcdf(file: Any, datasets: list[Any]) -> bool:
    is_marked = "_NCProperties" in file.attrs or any("_Netcdf4Dimid" in d.attrs for d in datasets)
    return is_marked or "CF-" in as_text(file.attrs.get("Conventions"))


def hdf5_blocks(
    path: Path, file: Any, datasets: list[Any], options: ReadOptions, notes: list[str]
) -> Iterator[Table]:
    variables = [
        _Variable(
            item.name.lstrip("/"),
            tuple((axis[0] if len(axis) else item).name.lstrip("/") for axis in item.dims),
            item,
            item.attrs,
        )
        for item in datasets
        if not as_text(item.attrs.get("NAME")).startswith(_DIMENSION_ONLY)
    ]
    return _blocks(path, variables, file.attrs, options, notes)


def _blocks(
    path: Path,
    variables: list[_Variable],
    attributes: Mapping[str, Any],
    options: ReadOptions,
    notes: list[str],
) -> Iterator[Table]:
    by_place = {variable.place: variable for variable in variables}
    numeric = [v for v in variables if v.data.dtype.kind in "iuf" and v.dimensions and v.data.size]
    clocks = {
        v.dimensions[0]: v for v in sorted(numeric, key=lambda v: is_time_name(v.name)) if v.is_time
    }
    lengths = {d: n for v in numeric for d, n in zip(v.dimensions, v.data.shape, strict=True)}
    along = [*clocks] or sorted(lengths, key=lengths.__getitem__)[-1:]
    bounds = {v.text("bounds") for v in variables}
    found: list[Any] = []
    fields = []
    for variable in numeric:
        dimension = next((d for d in variable.dimensions if d in along), None)
        is_clock = clocks.get(dimension or "") is variable
        if dimension is None or variable.name in bounds or (variable.is_time and not is_clock):
            continue
        axis = variable.dimensions.index(dimension)
        others = [d for d in variable.dimensions if d != dimension]
        shape = [lengths[d] for d in others]
        if np.prod(shape) > _MOST_CHANNELS_A_VARIABLE or len(found) > MOST_COLUMNS:
            fields.append(variable.name)
            continue
        labels = [_labels(by_place.get(d), lengths[d]) for d in others]
        is_dated = is_clock and " since " in variable.text("units")
        for at in np.ndindex(*shape):
            parts = [own[index] for own, index in zip(labels, at, strict=True) if len(own) > 1]
            found.append(
                Series(
                    dimension,
                    "time" if is_clock else "_".join([variable.name, *parts]),
                    "s" if is_dated else variable.text("units"),
                    lengths[dimension],
                    partial(variable.read, axis, at),
                    None if clocks else declared_step_s(attributes),
                    clock="utc" if is_dated else None,
                )
            )
    if fields:
        notes.append(
            f"Left out, as fields of over {_MOST_CHANNELS_A_VARIABLE} points: {listed(fields)}."
        )
    if len(found) <= len(clocks):
        raise InputError(
            f"{path} holds no time series: no variable of numbers runs along its time."
        )
    return series_blocks(path, found, options, notes)


def _labels(coordinate: _Variable | None, length: int) -> list[str]:
    if coordinate is None or coordinate.data.shape != (length,):
        return [str(number + 1) for number in range(length)]
    values = np.asarray(coordinate.data[:]).tolist()
    return [f"{value:g}" if isinstance(value, float) else as_text(value) for value in values]
