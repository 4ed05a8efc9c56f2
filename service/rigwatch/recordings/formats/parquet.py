"""Parquet, through PyArrow (the `parquet` extra)."""

import re
from collections.abc import Iterator
from importlib import import_module
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

from rigwatch.errors import missing_extra
from rigwatch.recordings._levels import joined_levels
from rigwatch.recordings.formats.arrays import as_text, block_rows, library_errors, to_column
from rigwatch.recordings.names import split_headings
from rigwatch.recordings.options import ReadOptions
from rigwatch.recordings.recording import Recording
from rigwatch.recordings.table import Column, Table

_LEVEL = re.compile(r"'([^']*)'")
_LEVELS = re.compile(r"\('[^']*'(?:, '[^']*')+\)")


def _pyarrow(purpose: str) -> Any:
    try:
        import_module("pyarrow.parquet")
    except ImportError:
        raise missing_extra(purpose, "parquet") from None
    return import_module("pyarrow")


def read_blocks(path: Path, options: ReadOptions, notes: list[str]) -> Iterator[Table]:
    arrow = _pyarrow(f"Reading {path}")
    with library_errors(path, "Parquet"), arrow.parquet.ParquetFile(path) as file:
        fields = list(file.schema_arrow)
        headings = split_headings(_with_levels_joined([field.name for field in fields]))
        for batch in file.iter_batches(block_rows(len(fields)), use_threads=False):
            columns = [
                _column(arrow, field, heading, values)
                for field, heading, values in zip(fields, headings, batch.columns, strict=True)
            ]
            yield Table(str(path), tuple(filter(None, columns)))


def _with_levels_joined(names: list[str]) -> list[str]:
    """pandas writes a heading of several levels as the text of a tuple."""
    cells = [_LEVEL.findall(name) if _LEVELS.fullmatch(name) else [name] for name in names]
    return joined_levels(cells) if any(len(own) > 1 for own in cells) else names


def _column(arrow: Any, field: Any, heading: tuple[str, str], values: Any) -> Column | None:
    types, kind = arrow.types, field.type
    if types.is_nested(kind) or (
        field.name.startswith("__index_level_") and types.is_integer(kind)
    ):
        return None
    if (unit := (field.metadata or {}).get(b"unit")) is not None:
        heading = field.name, as_text(unit)
    if types.is_boolean(kind) or types.is_decimal(kind):
        values = values.cast(arrow.float64())
    elif types.is_dictionary(kind):
        values = values.dictionary_decode()
    zoned = types.is_timestamp(kind) and kind.tz is not None
    return to_column(*heading, values.to_numpy(zero_copy_only=False), "utc" if zoned else "local")


def write_parquet(file: BinaryIO, pieces: Iterator[Recording]) -> None:
    arrow = _pyarrow("Writing Parquet")
    first = next(pieces)
    schema = arrow.schema(
        arrow.field(name, arrow.float64(), metadata={"unit": unit})
        for name, unit in zip(("time", *first.channels), ("s", *first.units), strict=True)
    )
    with arrow.parquet.ParquetWriter(file, schema, compression="zstd") as writer:
        for piece in chain([first], pieces):
            table = arrow.table([piece.times, *piece.values.T], schema=schema)
            writer.write_table(table, row_group_size=block_rows(len(schema)))
