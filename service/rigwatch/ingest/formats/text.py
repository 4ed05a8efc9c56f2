"""Plain text: CSV lines, and one tag a topic."""

import csv
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from pydantic import Field, model_validator

from rigwatch.errors import suggest
from rigwatch.ingest.decoder import MalformedMessageError
from rigwatch.ingest.formats.base import FormatDecoder, name_from_topic
from rigwatch.ingest.formats.batch import Batch
from rigwatch.ingest.formats.documents import load_json
from rigwatch.ingest.formats.limits import check_name, check_shape
from rigwatch.ingest.formats.memory import remembered
from rigwatch.ingest.formats.options import Columns
from rigwatch.ingest.formats.scalars import shown, to_lines, to_text
from rigwatch.recordings.names import split_heading, time_unit_of
from rigwatch.recordings.quality import with_flags_applied
from rigwatch.validation import StrictModel

if TYPE_CHECKING:
    from rigwatch.ingest.formats.config import FormatConfig

TIME_KEYS = ("t", "ts", "time", "timestamp", "datetime", "time_s")
VALUE_KEYS = ("value", "val", "v")

_UNIT = re.compile(r"\[[^\[\]]*\]$")
_DATE_UNIT = re.compile(r"utc|gmt|iso|local|unix|epoch|date|yy|hh|since", re.IGNORECASE)
_NUMBER_OR_DATE = re.compile(r"[-+.,]*\d[-+.,:\d eETZ]*|[-+]?(?i:nan|inf|infinity|true|false)")


class CsvOptions(StrictModel):
    columns: Columns | None = None
    time_column: str | None = None
    delimiter: str | None = Field(default=None, pattern=r'^[^"\r\n]$')

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.columns and self.time_column and self.time_column not in self.columns:
            raise ValueError(
                f"time_column '{self.time_column}' is not among the columns. "
                + suggest(self.time_column, self.columns)
            )
        return self


@dataclass(slots=True)
class _Header:
    columns: tuple[str, ...] = ()
    time_column: str | None = None
    has_rows: bool = False

    def yields_to(self, columns: tuple[str, ...]) -> bool:
        """Tell a new header from a line of status text, which must not unname the columns."""
        if not set(self.columns).isdisjoint(filter(None, columns)):
            return True
        return not self.has_rows and len(columns) >= len(self.columns)


class CsvDecoder(FormatDecoder):
    table = "csv"

    def __init__(self, config: "FormatConfig", topic: str, rate_hz: float | None) -> None:
        super().__init__(config, topic, rate_hz)
        self._options = config.csv or CsvOptions()
        self._fixed = self._header(self._options.columns) if self._options.columns else None
        self._headers: dict[str, _Header] = {}

    def read(self, topic: str, payload: bytes, batch: Batch) -> None:
        header = self._fixed or remembered(self._headers, topic, _Header)
        for line in to_lines(payload):
            try:
                delimiter = self._options.delimiter or delimiter_of(line, len(header.columns))
                cells = split_cells(line, delimiter)
                if not is_header(cells):
                    self._add_row(header, cells, delimiter, batch)
                elif not self._fixed and header.yields_to(names := column_names(cells)):
                    header = self._headers[topic] = self._header(names, cells)
                elif not self._fixed or len(cells) != len(header.columns):
                    raise MalformedMessageError(f"The line {shown(line)} holds no readings.")
            except MalformedMessageError as error:
                batch.reject(error)

    def _header(self, columns: tuple[str, ...], headings: Sequence[str] = ()) -> _Header:
        wanted = self._options.time_column
        if wanted and wanted not in columns:
            raise MalformedMessageError(
                f"The header has no column '{wanted}'. {suggest(wanted, columns)}", "bad_time"
            )
        usual = (name for name in columns if _is_usual_time(name, headings))
        return _Header(columns, wanted or next(usual, None))

    def _add_row(self, header: _Header, cells: list[str], delimiter: str, batch: Batch) -> None:
        if not header.columns:
            raise MalformedMessageError(
                "No header line has named the columns. List them in csv.columns.", "unknown_id"
            )
        if len(cells) == len(header.columns) + 1 and not cells[-1]:
            cells.pop()
        if len(cells) != len(header.columns):
            raise MalformedMessageError(
                f"A line has {len(cells)} values for {len(header.columns)} columns."
            )
        header.has_rows = True
        if delimiter != ",":
            cells = [cell.replace(",", ".") for cell in cells]
        readings = dict(zip(header.columns, cells, strict=True))
        readings.pop("", None)
        stamp = readings.pop(header.time_column) if header.time_column else None
        batch.add_row(stamp, with_flags_applied(readings))


def _is_usual_time(name: str, headings: Sequence[str]) -> bool:
    if name != "T":
        return name.lower() in TIME_KEYS
    # With another unit, T is a temperature or a torque.
    unit = dict(map(split_heading, headings)).get(name, "")
    return bool(not unit or time_unit_of(name, unit) or _DATE_UNIT.search(unit))


def delimiter_of(line: str, columns: int = 0) -> str:
    """Commas come late, as they may be decimal. Spaces part only what nothing else does."""
    return next((mark for mark in "\t;," if mark in line), "," if columns == 1 else " ")


def split_cells(line: str, delimiter: str) -> list[str]:
    check_shape(1, line.count(delimiter))
    if '"' not in line:
        cells = line.split() if delimiter == " " else line.split(delimiter)
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise MalformedMessageError(f"The line {shown(line)} is not CSV ({error}).") from None
    return [cell.strip() for cell in cells]


def is_header(cells: list[str]) -> bool:
    names = [cell for cell in cells if cell]
    has_reading = any(_NUMBER_OR_DATE.fullmatch(name) for name in names)
    return bool(names) and not has_reading and len(set(names)) == len(names)


def column_names(cells: list[str]) -> tuple[str, ...]:
    """As in files, the heading `Fx [N]` is channel `Fx`."""
    cells = cells if cells[-1] else cells[:-1]
    names = tuple(_UNIT.sub("", check_name(cell)).strip() for cell in cells)
    return names if len(set(names)) == len(set(cells)) else tuple(cells)


class ValueDecoder(FormatDecoder):
    by_exception = True

    def __init__(self, config: "FormatConfig", topic: str, rate_hz: float | None) -> None:
        super().__init__(config, topic, rate_hz)
        self._subscribed = topic

    def read(self, topic: str, payload: bytes, batch: Batch) -> None:
        text = to_text(payload).strip()
        value: object = text
        stamp = None
        if text.startswith(("{", "[", '"')):
            value = load_json(payload)
        if isinstance(value, dict):
            parts = {key.lower(): part for key, part in value.items()}
            checked = with_flags_applied(parts)
            stamp = next((parts[key] for key in TIME_KEYS if key in parts), None)
            value = next((checked[key] for key in VALUE_KEYS if key in parts), None)
        name = check_name(name_from_topic(topic, self._subscribed))
        # The tags of one scan share a tick, but a waveform or a stamp is a tag's own.
        if stamp is None:
            batch.source = self._subscribed
        if not isinstance(value, list) and math.isnan(self.names.texts.number(name, value)):
            batch.skip("not_a_number")
        batch.add_tag(stamp, name, value)
