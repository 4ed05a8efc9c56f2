"""The keys of a source that say how its messages are decoded."""

from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from rigwatch.ingest.formats.binary import BinaryOptions, LabviewOptions
from rigwatch.ingest.formats.databus import DatabusOptions
from rigwatch.ingest.formats.influx import SeriesOptions
from rigwatch.ingest.formats.limits import DEFAULT_MESSAGE_BYTES, MAX_MESSAGE_BYTES
from rigwatch.ingest.formats.opcua import OpcUaOptions
from rigwatch.ingest.formats.options import TimeUnit as TimeUnit
from rigwatch.ingest.formats.paths import PathOptions
from rigwatch.ingest.formats.registry import DECODERS
from rigwatch.ingest.formats.sparkplug import SparkplugOptions
from rigwatch.ingest.formats.text import CsvOptions
from rigwatch.recordings.options import checked_zone
from rigwatch.validation import StrictModel

if TYPE_CHECKING:
    Format = str
else:
    Format = Literal[tuple(DECODERS)]


class FormatConfig(StrictModel):
    """How to decode a source's messages."""

    format: Format = "json"
    time_unit: TimeUnit = "auto"
    max_message_bytes: Annotated[int, Field(gt=0, le=MAX_MESSAGE_BYTES)] = DEFAULT_MESSAGE_BYTES
    on_change: bool = False  # the sender is silent while nothing changes
    missing: tuple[float, ...] | None = None  # the sender's own codes; default: the usual ones
    timezone: Annotated[str, AfterValidator(checked_zone)] | None = None  # of stamps that name none
    hex: tuple[str, ...] = ()  # the channels whose text is hexadecimal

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
            return self.paths.value is not None or self.paths.asset is not None
        is_named_apart = bool(self.series and self.series.name != "{field}")
        return DECODERS[self.format].by_exception or is_named_apart

    @property
    def names_tags_by_topic(self) -> bool:
        return self.format == "value" or bool(
            self.paths and self.paths.value and not self.paths.name
        )

    @model_validator(mode="after")
    def _check_tables(self) -> Self:
        own = DECODERS[self.format]
        for name, other in DECODERS.items():
            if other.table and other.table != own.table and getattr(self, other.table) is not None:
                raise ValueError(
                    f"the '{other.table}' table does nothing with format = \"{self.format}\". "
                    f'Remove it, or set format = "{name}"'
                )
        if own.table and own.table_needs and getattr(self, own.table) is None:
            raise ValueError(
                f"format = \"{self.format}\" needs a '{own.table}' table with {own.table_needs}"
            )
        return self

    @model_validator(mode="after")
    def _check_time_unit(self) -> Self:
        if self.time_unit in ("auto", "arrival"):
            return self
        if cause := DECODERS[self.format].time_unit_problem(self):
            raise ValueError(f'time_unit = "{self.time_unit}" cannot apply, since {cause}')
        return self
