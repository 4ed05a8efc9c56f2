"""The types of the keys that the tables of several formats share."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from rigwatch.ingest.formats.json_path import JsonPath
from rigwatch.ingest.formats.limits import MAX_CHANNELS, MAX_NAME_LENGTH

NumberType = Literal[
    "int8",
    "uint8",
    "int16",
    "uint16",
    "int32",
    "uint32",
    "int64",
    "uint64",
    "float32",
    "float64",
]
ByteOrder = Literal["little", "big"]
Layout = Literal["interleaved", "planar"]
TimeUnit = Literal["auto", "s", "ms", "us", "ns", "iso", "labview", "filetime", "ticks", "arrival"]


def _valid_path(text: str) -> str:
    JsonPath(text)
    return text


def _distinct(columns: tuple[str, ...]) -> tuple[str, ...]:
    named = [name for name in columns if name]
    if not named:
        raise ValueError("name at least one column")
    if len(set(named)) < len(named):
        twice = next(name for name in named if named.count(name) > 1)
        raise ValueError(f"'{twice}' is listed twice. Write \"\" for a column to leave out")
    return columns


Path = Annotated[str, AfterValidator(_valid_path)]
Name = Annotated[str, Field(max_length=MAX_NAME_LENGTH)]
Columns = Annotated[tuple[Name, ...], Field(max_length=MAX_CHANNELS), AfterValidator(_distinct)]
