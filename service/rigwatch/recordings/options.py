"""What a user can tell the readers when a file does not speak for itself."""

import codecs
import re
from datetime import UTC, timedelta, timezone, tzinfo
from typing import Any, Literal
from zoneinfo import ZoneInfo, available_timezones

from pydantic import Field, field_validator

from rigwatch.errors import suggest
from rigwatch.validation import StrictModel

_OFFSET = re.compile(r"(?:UTC|GMT)?([+-])(\d\d?)(?::?([0-5]\d))?", re.IGNORECASE)


class ReadOptions(StrictModel):
    """Given as `--read key=value`, or as a table in a config. Most files need none."""

    time_column: str | None = Field(
        default=None,
        description="The column that holds the time. Name two as DATE,TIME, or give 'none' to "
        "count the rows at rate_hz.",
    )
    time_unit: Literal[
        "s",
        "ms",
        "us",
        "ns",
        "min",
        "h",
        "d",
        "labview",
        "excel",
        "matlab",
        "filetime",
        "ticks",
        None,
    ] = Field(default=None, description="The unit of the numbers in the time column.")
    rate_hz: float | None = Field(
        default=None, ge=1e-9, description="The sample rate of a file with no time column."
    )
    date_order: Literal["dmy", "mdy", "ymd", None] = Field(
        default=None, description="The order of day, month and year in a date like 01/02/2024."
    )
    timezone: str | None = Field(
        default=None,
        description="The time zone of dates that name none, in the file and in --from and --until, "
        "such as Europe/Oslo or +01:00. Default: UTC.",
    )
    delimiter: Literal[",", ";", "|", "tab", "space", None] = Field(
        default=None, description="What separates the columns of a text file."
    )
    decimal: Literal[".", ",", None] = Field(default=None, description="The decimal mark.")
    encoding: str | None = Field(
        default=None,
        description="The encoding of a text file that has no byte-order mark, such as cp1251.",
    )
    header_line: int | None = Field(
        default=None, ge=1, description="The line that names the columns, counted from 1."
    )
    missing: tuple[str, ...] | None = Field(
        default=None,
        description="Numbers or words that stand for a missing value; 'none' keeps every number.",
    )
    group: str | None = Field(
        default=None,
        description="The Excel sheet to read, or the group of a TDMS, HDF5 or MATLAB file. Naming "
        "a channel picks its group.",
    )
    asset_column: str | None = Field(
        default=None,
        description="The column that names the asset (such as the turbine) that each row belongs "
        "to, or 'none'.",
    )
    asset: str | None = Field(
        default=None, description="The one asset to read from a file that holds several."
    )
    names: tuple[str, ...] | None = Field(
        default=None, description="A name for each column, for a file with no header."
    )
    rename: dict[str, str] = Field(
        default_factory=dict, description="New names for columns, as old:new,old:new."
    )

    stamps: Literal["auto", "keep"] = Field(
        default="auto",
        description="'auto' spaces the rows evenly if their timestamps are too coarse, or differ "
        "from tag to tag. 'keep' leaves the timestamps as they are.",
    )
    hold: bool | None = Field(
        default=None,
        description="true if each reading stays valid until the next, as when values are logged "
        "only on change.",
    )
    good: tuple[str, ...] | None = Field(
        default=None, description="The values in a quality column that mean a good reading."
    )
    extras: Literal["auto", "keep"] = Field(
        default="auto",
        description="'keep' reads quality flags and row numbers as ordinary channels.",
    )

    @property
    def zone(self) -> tzinfo:
        return zone_named(self.timezone or "UTC")

    @field_validator("missing", "names", "good", mode="before")
    @classmethod
    def _split_list(cls, value: Any) -> Any:
        if isinstance(value, str | int | float):
            value = str(value).split(",")
        if isinstance(value, list | tuple):
            return tuple(str(item).strip() for item in value)
        return value

    @field_validator("rename", mode="before")
    @classmethod
    def _split_map(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        pairs = [item.rpartition(":") for item in value.split(",")]
        if not all(old.strip() and new.strip() for old, _, new in pairs):
            raise ValueError(f"write it as old:new,old:new, not '{value}'")
        return {old.strip(): new.strip() for old, _, new in pairs}

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        if name is None:
            return None
        try:
            b"a".decode(name, "replace")
        except (LookupError, ValueError):
            known = ("utf-8", "utf-16-le", "cp1250", "cp1251", "cp1252", "cp932", "gbk")
            raise ValueError(f"unknown encoding '{name}'. {suggest(name, known)}") from None
        return codecs.lookup(name).name

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        return name and checked_zone(name)


DEFAULT_OPTIONS = ReadOptions()


def checked_zone(name: str) -> str:
    try:
        zone_named(name)
    except (KeyError, ValueError, OSError):
        nearest = suggest(name, sorted(available_timezones())).partition("Choose")[0]
        raise ValueError(
            f"unknown time zone '{name}'. {nearest}Write it as Europe/Oslo or +01:00"
        ) from None
    return name


def zone_named(name: str) -> tzinfo:
    if name.upper() in ("UTC", "GMT", "Z"):
        return UTC
    if offset := _OFFSET.fullmatch(name):
        size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(-size if offset[1] == "-" else size)
    return ZoneInfo(name)
