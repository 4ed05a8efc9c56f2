"""Columns in memory as a table: a pandas or polars frame or series, a mapping, or a NumPy array.

Frames are known by what they offer, so that neither library is imported.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigwatch.errors import InputError
from rigwatch.recordings._levels import joined_levels
from rigwatch.recordings.formats.arrays import to_column
from rigwatch.recordings.names import split_headings
from rigwatch.recordings.table import Column, Table


def table_of(data: Any, name: str) -> Table:
    named = list(_named_series(data, name))
    headings = split_headings([heading for heading, _ in named])
    columns = tuple(
        _column(name, heading, series) for heading, (_, series) in zip(headings, named, strict=True)
    )
    if len({len(column.numbers) for column in columns}) > 1:
        lengths = ", ".join(f"{c.name} has {len(c.numbers)}" for c in columns[:8])
        raise InputError(f"The columns of {name} differ in length: {lengths}. Cut them to one.")
    return Table(name, columns)


def _named_series(data: Any, name: str) -> Iterator[tuple[str, Any]]:
    if hasattr(data, "to_frame") and not hasattr(data, "columns"):  # a Series
        data = data.to_frame(data.name if data.name not in (None, "") else "ch1")
    if isinstance(data, Mapping):
        indexes = [series.index for series in data.values() if hasattr(series, "iloc")]
        if any(not index.equals(indexes[0]) and _is_clock(index) for index in indexes):
            raise InputError(
                f"The series of {name} have different times. Join them first, as "
                "pandas.concat(series, axis=1) does."
            )
        if indexes and _is_clock(indexes[0]) and "time" not in data:
            yield "time", indexes[0].to_series()
        yield from zip(_headings(list(data)), data.values(), strict=True)
    elif isinstance(data, np.ndarray) and data.dtype.names:
        yield from ((key, data[key]) for key in data.dtype.names)
    elif isinstance(data, np.ndarray) and data.ndim in (1, 2):
        columns = data.T if data.ndim == 2 else [data]
        yield from ((f"ch{at}", series) for at, series in enumerate(columns, 1))
    elif hasattr(data, "get_columns"):  # polars
        yield from ((series.name, series) for series in data.get_columns())
    elif hasattr(data, "columns") and hasattr(data, "iloc"):  # pandas
        for level, heading in enumerate(data.index.names):
            index = data.index.get_level_values(level)
            if heading is not None or index.dtype.kind in "Mmf":
                yield "time" if heading is None else str(heading), index.to_series()
        headings = _headings(list(data.columns), data.columns.names)
        yield from zip(headings, (series for _, series in data.items()), strict=True)
    else:
        raise InputError(
            f"Cannot read {name}, which is of type {type(data).__name__}. Give a path, a pandas or "
            "polars DataFrame or Series, a dict of arrays with 'time', or an array of rows by "
            "channels."
        )


def _is_clock(index: Any) -> bool:
    return index.dtype.kind in "Mm"


def _headings(keys: Sequence[Any], titles: Sequence[Any] = ()) -> list[str]:
    if not any(isinstance(key, tuple) for key in keys):
        return [str(key) for key in keys]
    cells = [[*map(str, key)] if isinstance(key, tuple) else [str(key)] for key in keys]
    return joined_levels(cells, [str(title or "") for title in titles])


def _column(name: str, heading: tuple[str, str], series: Any) -> Column:
    dtype = getattr(series, "dtype", None)
    if getattr(dtype, "tz", None):
        series = getattr(series, "dt", series).tz_convert(None)
    is_zoned = bool(getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None))
    try:
        values: NDArray[Any] = np.asanyarray(series)
    except ValueError:  # rows of unequal length
        values = np.empty((0, 0))
    if values.ndim != 1 or values.dtype.kind == "c":
        raise InputError(f"In {name}, '{heading[0]}' is not one column of real numbers or text.")
    masked, values = np.ma.getmaskarray(values), np.asarray(values)
    if values.dtype == object:
        if hasattr(series, "isna"):
            values = series.to_numpy(dtype=object, na_value=None)
        values = np.array([float(v) if isinstance(v, bool) else v for v in values], dtype=object)
    column = to_column(*heading, values, "utc" if is_zoned else "local")
    if not masked.any():
        return column
    texts = None if column.texts is None else np.where(masked, "", column.texts)
    return replace(column, numbers=np.where(masked, np.nan, column.numbers), texts=texts)
