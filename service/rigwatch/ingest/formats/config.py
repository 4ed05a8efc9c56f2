"""The keys of a source that say how its messages are decoded."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from rigwatch.ingest.formats.limits import DEFAULT_MESSAGE_BYTES, MAX_MESSAGE_BYTES
from rigwatch.ingest.formats.options import (
    BinaryOptions,
    CsvOptions,
    DatabusOptions,
    LabviewOptions,
    OpcUaOptions,
    PathOptions,
    SeriesOptions,
    SparkplugOptions,
)
from rigwatch.validation import StrictModel

Format = Literal[
    "json",
    "json-paths",
    "telegraf",
    "kepware",
    "neuron",
    "databus",
    "opcua",
    "line-protocol",
    "csv",
    "value",
    "msgpack",
    "binary",
    "labview",
    "sparkplug",
]
TimeUnit = Literal["auto", "s", "ms", "us", "ns", "iso", "labview", "arrival"]

_BY_EXCEPTION = ("kepware", "neuron", "databus", "opcua", "value", "sparkplug")
_FORMATS_OF_TABLE = {
    "paths": ("json-paths", "msgpack"),
    "series": ("telegraf", "line-protocol"),
    "databus": ("databus",),
    "opcua": ("opcua",),
    "csv": ("csv",),
    "binary": ("binary",),
    "labview": ("labview",),
    "sparkplug": ("sparkplug",),
}
_REQUIRED_TABLES = {
    "json-paths": ("paths", "the path of the time or the readings"),
    "binary": ("binary", "columns and dtype"),
    "labview": ("labview", "columns"),
}


class FormatConfig(StrictModel):
    """How to decode a source's messages."""

    format: Format = "json"
    time_unit: TimeUnit = "auto"
    max_message_bytes: Annotated[int, Field(gt=0, le=MAX_MESSAGE_BYTES)] = DEFAULT_MESSAGE_BYTES
    on_change: bool = False  # the sender is silent while nothing changes
    missing: tuple[float, ...] | None = None  # the sender's own codes; default: the usual ones

    paths: PathOptions | None = None
    series: SeriesOptions | None = None
    databus: DatabusOptions | None = None
    opcua: OpcUaOptions | None = None
    csv: CsvOptions | None = None
    binary: BinaryOptions | None = None
    labview: LabviewOptions | None = None
    sparkplug: SparkplugOptions | None = None

    @property
    def reports_by_exception(self) -> bool:
        """Whether tags normally arrive separately, or only when they change."""
        if self.on_change:
            return True
        if self.paths:
            return self.paths.value is not None
        return self.format in _BY_EXCEPTION or bool(self.series and self.series.name != "{field}")

    @property
    def names_tags_by_topic(self) -> bool:
        return self.format == "value" or bool(
            self.paths and self.paths.value and not self.paths.name
        )

    @model_validator(mode="after")
    def _check_tables(self) -> Self:
        for table, formats in _FORMATS_OF_TABLE.items():
            if getattr(self, table) is not None and self.format not in formats:
                raise ValueError(
                    f"the '{table}' table does nothing with format = \"{self.format}\". "
                    f'Remove it, or set format = "{formats[0]}"'
                )
        if self.format in _REQUIRED_TABLES:
            table, keys = _REQUIRED_TABLES[self.format]
            if getattr(self, table) is None:
                raise ValueError(f"format = \"{self.format}\" needs a '{table}' table with {keys}")
        return self

    @model_validator(mode="after")
    def _check_time_unit(self) -> Self:
        if self.time_unit in ("auto", "arrival"):
            return self
        cause = None
        if self.paths and not self.paths.time:
            cause = "'paths' has no 'time'"
        elif self.binary and not self.binary.time_dtype:
            cause = "'binary' has no 'time_dtype'"
        elif self.labview and not self.labview.timestamp:
            cause = "'labview' does not have timestamp = true"
        elif self.labview and self.time_unit != "labview":
            cause = "a LabVIEW timestamp has its own unit"
        elif self.time_unit == "iso" and self.format in ("binary", "sparkplug", "line-protocol"):
            cause = "this format's timestamps are numbers"
        if cause:
            raise ValueError(f'time_unit = "{self.time_unit}" cannot apply, since {cause}')
        return self
