"""HDF5, through h5py. MATLAB's version 7.3 files are HDF5 too."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigwatch.errors import InputError
from rigwatch.recordings.formats import netcdf
from rigwatch.recordings.formats.arrays import (
    MOST_COLUMNS,
    Series,
    as_text,
    declared_step_s,
    library_errors,
    series_blocks,
)
from rigwatch.recordings.names import letters
from rigwatch.recordings.options import ReadOptions
from rigwatch.recordings.table import Table

_MOST_VALUES_A_BYTE, _LEAST_ALLOWED_VALUES = 2_000, 10_000_000  # beyond any compression
_COLUMN_NAMES = ("columns", "channels", "channelnames", "names", "labels")


def read_blocks(path: Path, options: ReadOptions, notes: list[str]) -> Iterator[Table]:
    import h5py

    with library_errors(path, "HDF5"), h5py.File(path, "r") as file:
        if any("pandas_type" in file[name].attrs for name in _hard_links(file)):
            raise InputError(
                f"{path} is in pandas' own HDF5 layout. Save it with to_parquet or to_csv."
            )
        datasets: list[Any] = []
        file.visititems(
            lambda name, item: datasets.append(item) if isinstance(item, h5py.Dataset) else None
        )
        datasets = [
            item for item in datasets if item.shape is not None and "#" not in item.name[:2]
        ]
        most_values = _LEAST_ALLOWED_VALUES + _MOST_VALUES_A_BYTE * path.stat().st_size
        if huge := next((item for item in datasets if math.prod(item.shape) > most_values), None):
            raise InputError(
                f"{path}: '{huge.name}' has the shape {huge.shape}, over {_MOST_VALUES_A_BYTE:,} "
                "values for each byte of the file. It is damaged, or was never written."
            )
        if netcdf.is_netcdf(file, datasets):
            yield from netcdf.read_blocks(path, options, notes)
            return
        settings: dict[str, dict[str, Any]] = {}
        for item in datasets:
            if item.size == 1 and item.dtype.kind in "iuf":
                group, _, name = item.name.rpartition("/")
                settings.setdefault(group, {})[name] = item[()]
        found = []
        for item in datasets:
            beside = settings.get(item.name.rpartition("/")[0], {})
            attributes = {**file.attrs, **beside, **item.parent.attrs, **item.attrs}
            if as_text(item.attrs.get("MATLAB_class")) not in ("char", "cell"):
                found += array_series(item.name.lstrip("/"), item, attributes)
        yield from series_blocks(path, found, options, notes)


def _hard_links(file: Any) -> list[str]:
    import h5py

    return [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]


def array_series(place: str, array: Any, attributes: Mapping[str, Any]) -> list[Series]:
    """Return the channels in a vector, a matrix or an array of records. Time runs the long way."""
    group, _, name = place.rpartition("/")
    if array.ndim not in (1, 2) or array.size < 2:
        return []
    known = {letters(key): np.ravel(value) for key, value in attributes.items()}
    units = [as_text(unit) for unit in known.get("units", known.get("unit", []))]
    if array.dtype.names and array.ndim == 1:
        fields = [field for field in array.dtype.names if not array.dtype[field].shape]
        group, names = place, fields
        readers = [partial(_field, array, field) for field in fields]
    elif array.dtype.kind not in "biufSOU" or (array.ndim == 2 and min(array.shape) > MOST_COLUMNS):
        return []
    elif array.ndim == 1:
        names, readers = [name], [partial(_field, array, None)]
    else:
        count = min(array.shape)
        given = next((known[key] for key in _COLUMN_NAMES if len(known.get(key, ())) == count), ())
        names = [as_text(text) for text in given] or [f"{name}_{at + 1}" for at in range(count)]
        names = [name] if count == 1 else names
        matrix = _Matrix(array)
        readers = [partial(matrix.column, at) for at in range(count)]
    if len(units) != len(names):
        units = (units if len(units) == 1 else [""]) * len(names)
    return [
        Series(group, channel, unit, max(array.shape), read, declared_step_s(attributes))
        for channel, unit, read in zip(names, units, readers, strict=True)
    ]


def _field(array: Any, field: str | None, rows: slice) -> NDArray[Any]:
    return np.asarray(array[rows] if field is None else array[rows][field])


class _Matrix:
    """Reads each block of a matrix once, for all its columns."""

    def __init__(self, array: Any) -> None:
        self._array = array
        self._rows: slice | None = None
        self._block: NDArray[Any] = np.empty(0)

    def column(self, position: int, rows: slice) -> NDArray[Any]:
        if rows != self._rows:
            tall = self._array.shape[0] >= self._array.shape[1]
            self._rows, self._block = rows, self._array[rows].T if tall else self._array[:, rows]
        return np.asarray(self._block[position])
