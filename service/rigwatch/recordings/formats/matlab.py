"""MATLAB files up to version 7, through SciPy."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rigwatch.recordings.formats.arrays import Series, library_errors, series_blocks
from rigwatch.recordings.formats.hdf5 import array_series
from rigwatch.recordings.names import tidy
from rigwatch.recordings.options import ReadOptions
from rigwatch.recordings.table import Table

_DATA_KEYS = ("values", "data", "Data", "Values")
_TITLE_KEYS = ("signalname", "label", "title", "name")


def read_blocks(path: Path, options: ReadOptions, notes: list[str]) -> Iterator[Table]:
    from scipy.io import loadmat

    with library_errors(path, "a MATLAB file"), warnings.catch_warnings(action="ignore"):
        variables = loadmat(str(path), appendmat=False, simplify_cells=True)
    if "__function_workspace__" in variables:
        notes.append("Left out MATLAB objects such as tables. Save those with writetable.")
    yield from series_blocks(path, _walk("", variables, {}), options, notes)


def _walk(place: str, struct: Mapping[str, Any], outer: Mapping[str, Any]) -> list[Series]:
    """Return a struct's channels. A scalar such as `fs` holds for the structs within it too."""
    settings = {**outer, **_plain(struct)}
    found = []
    for name, value in struct.items():
        if isinstance(value, dict):
            found += _walk(f"{place}{name}/", value, settings)
        elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
            found += _walk(f"{place}{name}/", _by_name(name, np.ravel(value).tolist()), settings)
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and name[:2] != "__":
            # A DAQ names a channel beside its data: in the same struct, or in a header for it.
            header = struct.get(f"{name.removesuffix('Data')}Header")
            header = header if isinstance(header, dict) else struct if name in _DATA_KEYS else {}
            found += array_series(
                place + (_title(header) or name), value, settings | _plain(header)
            )
    return found


def _plain(struct: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in struct.items() if np.isscalar(value)}


def _title(struct: Mapping[str, Any]) -> str:
    titles = (value for key, value in struct.items() if key.casefold() in _TITLE_KEYS)
    return next((tidy(title).replace("/", " ") for title in titles if isinstance(title, str)), "")


def _by_name(name: str, items: list[Any]) -> dict[str, Any]:
    """The elements of a struct array or a cell array, by their own names or their numbers."""
    items = [vars(item) if hasattr(item, "_fieldnames") else item for item in items]
    titles = [_title(item) if isinstance(item, dict) else "" for item in items]
    if not all(titles) or len(set(titles)) < len(titles):
        titles = [f"{name}_{number + 1}" for number in range(len(items))]
    return dict(zip(titles, items, strict=True))
