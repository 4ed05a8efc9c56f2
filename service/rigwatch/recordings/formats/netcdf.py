"""netCDF by the CF conventions, through netCDF4, which unpacks and masks the values."""

import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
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
from rigwatch.recordings.names import is_time_name, letters, listed
from rigwatch.recordings.options import ReadOptions
from rigwatch.recordings.quality import is_good, is_surely_quality, quality_of
from rigwatch.recordings.table import Table
from rigwatch.samples import Bools, Floats

_MOST_CHANNELS_A_VARIABLE = 256
_MISSING_KEYS = {"_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"}
_DOUBTFUL = re.compile(r"suspect|missing|spike|out.?of.?range|do.?not.?use|reject")


@dataclass
class _Variable:
    data: Any
    flags: "list[_Flag]" = field(default_factory=list)

    def __post_init__(self) -> None:
        self.name: str = self.data.name
        self.group: str = self.data.group().path.strip("/")
        self.dimensions = tuple(
            f"{axis.group().path}/{axis.name}".strip("/") for axis in self.data.get_dims()
        )
        self.is_numeric = isinstance(self.data.datatype, np.dtype) and self.data.dtype.kind in "iuf"
        # A byte needs every value, so none stands for "unwritten" unless the file says so.
        if self.is_numeric and self.data.dtype.itemsize == 1:
            self.data.set_auto_mask(not _MISSING_KEYS.isdisjoint(self.data.ncattrs()))

    def attribute(self, key: str) -> list[Any]:
        found = self.data.getncattr(key) if key in self.data.ncattrs() else ()
        return list(np.ravel(found).tolist())

    def text(self, key: str) -> str:
        return " ".join(map(as_text, self.attribute(key)))

    @property
    def is_time(self) -> bool:
        is_named = is_time_name(self.name) or self.text("standard_name") == "time"
        return len(self.dimensions) == 1 and (is_named or self.since is not None)

    @property
    def since(self) -> tuple[float, float] | None:
        return counted_since(self.text("units"), self.text("calendar"))

    def values(self, index: dict[str, int | slice]) -> Floats:
        with warnings.catch_warnings(action="ignore"):  # about limits of the wrong type
            found = self.data[tuple(index[dimension] for dimension in self.dimensions)]
        values: Floats = np.ma.filled(np.ma.asarray(found).astype(np.float64), np.nan)
        return values

    def read(self, point: dict[str, int], along: str, rows: slice) -> Floats:
        index: dict[str, int | slice] = {**point, along: rows}
        values = self.values(index)
        for flag in self.flags:
            values = np.where(flag.is_bad(index), np.nan, values)
        since = self.since if self.is_time else None
        return np.round(values * since[0] + since[1], 6) if since else values


class _Flag:
    """A variable whose `flag_meanings` say which readings of others cannot be used."""

    def __init__(self, variable: _Variable, good: tuple[str, ...] | None) -> None:
        self.variable = variable
        meanings = variable.text("flag_meanings").split()
        masks, codes = (
            [int(n) for n in re.findall(r"-?\d+", variable.text(key).replace(".0", ""))]
            for key in ("flag_masks", "flag_values")
        )
        wanted = None if good is None else {flag.casefold() for flag in good}
        self.bad = {
            meaning: (mask, code)
            for meaning, mask, code in zip(
                meanings, masks or [-1] * len(meanings), codes or masks, strict=False
            )
            if (
                is_good(meaning) is False or _DOUBTFUL.search(meaning.casefold())
                if wanted is None
                else wanted.isdisjoint((meaning.casefold(), str(code)))
            )
        }

    def is_bad(self, index: dict[str, int | slice]) -> Bools:
        values = self.variable.values(index)
        codes, found = np.nan_to_num(values).astype(np.int64), np.zeros(values.shape, bool)
        for mask, code in self.bad.values():
            found |= codes & mask == code
        return found & ~np.isnan(values)


def read_blocks(path: Path, options: ReadOptions, notes: list[str]) -> Iterator[Table]:
    with warnings.catch_warnings(action="ignore"):  # about the NumPy that it was built with
        from netCDF4 import Dataset

    with library_errors(path, "netCDF"), Dataset(path.resolve()) as file:
        variables = list(_variables(file))
        # The library would read zeros from beyond the end.
        if file.data_model.startswith("NETCDF3") and _least_bytes(file) > path.stat().st_size:
            raise InputError(
                f"{path} is cut short: it holds less data than its header says. Copy it again."
            )
        if options.extras == "auto":
            variables = _with_flags_attached(variables, options, notes)
        step_s = declared_step_s({key: file.getncattr(key) for key in file.ncattrs()})
        yield from series_blocks(path, _series(path, variables, step_s, notes), options, notes)


def is_netcdf(file: Any, datasets: list[Any]) -> bool:
    """Whether an open HDF5 file is one."""
    is_marked = "_NCProperties" in file.attrs or any("_Netcdf4Dimid" in d.attrs for d in datasets)
    return is_marked or "CF-" in as_text(file.attrs.get("Conventions"))


def hdf5_blocks(
    path: Path, file: Any, datasets: list[Any], options: ReadOptions, notes: list[str]
) -> Iterator[Table]:
    """The same as `read_blocks`, for a caller that has the file open as HDF5."""
    return read_blocks(path, options, notes)


def _least_bytes(file: Any) -> int:
    """Of a classic file: its values, and its header, whose entries are padded to four bytes."""
    variables = [*file.variables.values()]
    entries = [(name, 8) for name in file.dimensions]
    entries += [(v.name, 28 + 4 * v.ndim) for v in variables]
    for owner in (file, *variables):
        for key in owner.ncattrs():
            value = owner.getncattr(key)
            size = len(value) if isinstance(value, str | bytes) else np.asarray(value).nbytes
            entries.append((key, 12 + size))
    header = 32 + sum(-(-len(name) // 4) * 4 + -(-size // 4) * 4 for name, size in entries)
    return int(header + sum(v.size * v.dtype.itemsize for v in variables))


def _variables(group: Any) -> Iterator[_Variable]:
    yield from map(_Variable, group.variables.values())
    for inner in group.groups.values():
        yield from _variables(inner)


def _with_flags_attached(
    variables: list[_Variable], options: ReadOptions, notes: list[str]
) -> list[_Variable]:
    """Return the variables that are no flags of quality."""
    kept = []
    for variable in variables:
        has_meanings = variable.is_numeric and variable.text("flag_meanings")
        targets = _flagged_by(variable, variables) if has_meanings else []
        if not targets:
            kept.append(variable)
            continue
        flag = _Flag(variable, options.good)
        for target in targets:
            target.flags.append(flag)
        notes.append(
            f"'{variable.name}' gives the quality of {listed([t.name for t in targets])}. Readings "
            f"flagged {listed([*flag.bad]) or 'as bad'} were taken as missing. To change that, add "
            "--read good=FLAG,FLAG or --read extras=keep."
        )
    return kept


def _flagged_by(flag: _Variable, variables: list[_Variable]) -> list[_Variable]:
    """Those that list it as ancillary, or else those that its name points to."""
    able = [
        v
        for v in variables
        if v.group == flag.group
        and {*flag.dimensions} <= {*v.dimensions}
        and not v.text("flag_meanings")
    ]
    if listing := [v for v in able if flag.name in v.text("ancillary_variables").split()]:
        return listing
    of = quality_of(flag.name) if is_surely_quality(flag.name) else None
    return [v for v in able if letters(v.name) == of or (of == "" and not v.is_time)]


def _series(
    path: Path, variables: list[_Variable], step_s: float | None, notes: list[str]
) -> list[Series]:
    by_place = {f"{v.group}/{v.name}".strip("/"): v for v in variables}
    numeric = [v for v in variables if v.is_numeric and v.dimensions and v.data.size]
    clocks = {
        v.dimensions[0]: v for v in sorted(numeric, key=lambda v: is_time_name(v.name)) if v.is_time
    }
    lengths = {d: n for v in numeric for d, n in zip(v.dimensions, v.data.shape, strict=True)}
    along = [*clocks] or sorted(lengths, key=lengths.__getitem__)[-1:]
    bounds = {v.text("bounds") for v in variables}
    found: list[Series] = []
    fields = []
    for variable in numeric:
        dimension = next((d for d in variable.dimensions if d in along), None)
        is_clock = clocks.get(dimension or "") is variable
        if dimension is None or variable.name in bounds or (variable.is_time and not is_clock):
            continue
        others = [d for d in variable.dimensions if d != dimension]
        shape = [lengths[d] for d in others]
        if math.prod(shape) > _MOST_CHANNELS_A_VARIABLE or len(found) > MOST_COLUMNS:
            fields.append(variable.name)
            continue
        labels = [_labels(by_place.get(d), lengths[d]) for d in others]
        is_dated = is_clock and variable.since is not None
        for at in np.ndindex(*shape):
            parts = [own[index] for own, index in zip(labels, at, strict=True) if len(own) > 1]
            found.append(
                Series(
                    dimension,
                    "time" if is_clock else "_".join([variable.name, *parts]),
                    "s" if is_dated else variable.text("units"),
                    lengths[dimension],
                    partial(variable.read, dict(zip(others, at, strict=True)), dimension),
                    None if clocks else step_s,
                    clock="utc" if is_dated else None,
                )
            )
    if fields:
        notes.append(
            f"Left out, since they have over {_MOST_CHANNELS_A_VARIABLE} values at each time: "
            f"{listed(fields)}."
        )
    if len(found) <= len(clocks):
        raise InputError(
            f"{path} holds no time series: no variable of numbers runs along its time."
        )
    return found


def _labels(coordinate: _Variable | None, length: int) -> list[str]:
    if coordinate is None or coordinate.data.shape != (length,):
        return [str(number + 1) for number in range(length)]
    values = np.asarray(coordinate.data[:]).tolist()
    return [f"{value:g}" if isinstance(value, float) else as_text(value) for value in values]
