"""InfluxDB line protocol, and Telegraf's JSON form of the same points."""

import re
from collections.abc import Iterator, Mapping
from string import Formatter
from typing import TYPE_CHECKING, Self

from pydantic import Field, model_validator

from rigwatch.ingest.decoder import MalformedMessageError
from rigwatch.ingest.formats.base import FormatDecoder, Keys
from rigwatch.ingest.formats.batch import Batch
from rigwatch.ingest.formats.documents import as_name, as_object, as_objects, flatten, load_json
from rigwatch.ingest.formats.limits import MAX_SOURCES, check_name, check_shape
from rigwatch.ingest.formats.memory import NameOwners
from rigwatch.ingest.formats.options import Name
from rigwatch.ingest.formats.scalars import shown, to_lines
from rigwatch.recordings.quality import with_flags_applied
from rigwatch.validation import StrictModel

if TYPE_CHECKING:
    from rigwatch.ingest.formats.config import FormatConfig

_KEY = r"(?:[^ ,=\\]++|\\.)++"
_TEXT = r"(?:[^ ,\\]++|\\.)++"
_VALUE = r'"(?:[^"\\]++|\\.)*+"|[^ ,"]++'
_FIELD = rf"{_KEY}=(?:{_VALUE})"
_LINE = re.compile(
    rf"({_TEXT})((?:,{_KEY}={_TEXT})*+) ++({_FIELD}(?:,{_FIELD})*+)(?: ++(-?[0-9.]++))?"
)
_TAGS = re.compile(rf",({_KEY})=({_TEXT})")
_FIELDS = re.compile(rf"({_KEY})=({_VALUE})")
_ESCAPE = re.compile(r"\\([ ,=])")
_SHORT_BOOLEANS = {"t": "true", "T": "true", "f": "false", "F": "false"}


class SeriesOptions(StrictModel):
    """Which of Telegraf's or InfluxDB's series to take, and what to call their fields."""

    measurement: str | None = None
    tags: dict[str, str] = Field(default_factory=dict)
    name: Name = "{field}"

    @model_validator(mode="after")
    def _check(self) -> Self:
        try:
            parts = list(Formatter().parse(self.name))
        except ValueError:
            parts = []
        keys = [(key, spec, how) for _, key, spec, how in parts if key is not None]
        if not keys or any(not key or spec or how for key, spec, how in keys):
            raise ValueError(
                "'name' takes {field}, {measurement} and tag keys in braces, "
                'such as "{sensor}.{field}"'
            )
        return self


class _SeriesDecoder(FormatDecoder):
    stamps_may_repeat = True
    table = "series"

    def __init__(self, config: "FormatConfig", topic: str, rate_hz: float | None) -> None:
        super().__init__(config, topic, rate_hz)
        self._options = config.series or SeriesOptions()
        self._template = [(text, key) for text, key, _, _ in Formatter().parse(self._options.name)]
        self._owners = NameOwners()
        self._first_tags: dict[str, str] = {}
        self._varying_tags: dict[str, None] = {}

    def tables_that_part_names(self) -> Iterator[Keys]:
        keys = [f"{{{key}}}" for key in self._varying_tags]
        return ({"name": f"{prefix}.{{field}}"} for prefix in (*keys, ".".join(keys)))

    def add_point(
        self,
        measurement: str,
        tags: Mapping[str, str],
        fields: Mapping[str, object],
        stamp: object,
        batch: Batch,
    ) -> None:
        wanted = self._options
        if wanted.measurement not in (None, measurement) or wanted.tags.items() - tags.items():
            return
        parts = {**tags, "measurement": measurement}
        for key, tag in parts.items() if len(self._first_tags) < MAX_SOURCES else ():
            if self._first_tags.setdefault(key[:200], tag[:200]) != tag:
                self._varying_tags[key[:200]] = None
        fields = with_flags_applied(fields)
        if wanted.name != "{field}":
            fields = {self._name({**parts, "field": key}): value for key, value in fields.items()}
        batch.source = series = hash((measurement, *sorted(tags.items())))
        if not batch.retained:
            claim, count = self._owners.claim, len(fields)
            fields = {
                name: value
                for name, value in fields.items()
                if claim(check_name(name), series, batch.arrival_s)
            }
            batch.skip("name_clash", count - len(fields))
        batch.add_row(stamp, fields)

    def _name(self, parts: Mapping[str, str]) -> str:
        try:
            return check_name(
                "".join(text + (parts[key] if key else "") for text, key in self._template)
            )
        except KeyError as error:
            raise MalformedMessageError(
                f"The point has no tag {error}, which series.name uses."
            ) from None


class TelegrafDecoder(_SeriesDecoder):
    @classmethod
    def recognises(cls, document: Keys) -> bool:
        return "fields" in document or "metrics" in document

    def read(self, topic: str, payload: bytes, batch: Batch) -> None:
        try:
            documents = [load_json(payload)]
        except MalformedMessageError as error:
            if error.reason != "malformed" or b"}\n{" not in payload:
                raise
            documents = [load_json(line.encode()) for line in to_lines(payload)]
        for document in documents:
            is_batch = isinstance(document, dict) and "metrics" in document
            for metric in as_objects(document["metrics"] if is_batch else document, "a metric"):
                try:
                    tags = as_object(metric.get("tags") or {}, "'tags'")
                    self.add_point(
                        as_name(metric.get("name", ""), "'name'"),
                        {key: as_name(value, "a tag") for key, value in tags.items()},
                        flatten(as_object(metric.get("fields"), "Telegraf's 'fields'")),
                        metric.get("timestamp"),
                        batch,
                    )
                except MalformedMessageError as error:
                    batch.reject(error)


class LineProtocolDecoder(_SeriesDecoder):
    has_number_stamps = True

    def read(self, topic: str, payload: bytes, batch: Batch) -> None:
        for line in to_lines(payload):
            try:
                self._read_line(line.strip(), batch)
            except MalformedMessageError as error:
                batch.reject(error)

    def _read_line(self, line: str, batch: Batch) -> None:
        if line.startswith("#"):
            return
        point = _LINE.fullmatch(line)
        if point is None:
            raise MalformedMessageError(
                f"{shown(line)} is not line protocol, such as 'basin,rig=a wg1=0.12 1676522982'."
            )
        measurement, tags, field_text, stamp = point.groups()
        fields = _FIELDS.findall(field_text)
        check_shape(1, len(fields))
        self.add_point(
            _unescape(measurement),
            {_unescape(key): _unescape(value) for key, value in _TAGS.findall(tags)},
            {_unescape(key): _bare(value) for key, value in fields},
            stamp,
            batch,
        )


def _unescape(text: str) -> str:
    return _ESCAPE.sub(r"\1", text) if "\\" in text else text


def _bare(value: str) -> str:
    """Return a field's value without its quotes or integer suffix."""
    if value[0] == '"':
        return value[1:-1]
    return value[:-1] if value[-1] in "iu" else _SHORT_BOOLEANS.get(value, value)
