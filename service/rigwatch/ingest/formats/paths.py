"""JSON and MessagePack of any layout, found by the paths in the config."""

from typing import TYPE_CHECKING, Any, Self

from pydantic import Field, model_validator

from rigwatch.ingest.decoder import MalformedMessageError
from rigwatch.ingest.formats.base import FormatDecoder, name_from_topic
from rigwatch.ingest.formats.batch import Batch
from rigwatch.ingest.formats.documents import as_name, as_object, flatten, load_json, load_msgpack
from rigwatch.ingest.formats.json_path import ABSENT, JsonPath
from rigwatch.ingest.formats.limits import check_records
from rigwatch.ingest.formats.native import read_native
from rigwatch.ingest.formats.options import Name, Path
from rigwatch.ingest.formats.stamps import as_stamp
from rigwatch.recordings.names import letters
from rigwatch.recordings.quality import is_good, with_flags_applied
from rigwatch.validation import StrictModel

if TYPE_CHECKING:
    from rigwatch.ingest.formats.config import FormatConfig


class PathOptions(StrictModel):
    """Where the parts of a JSON or MessagePack message are."""

    records: Path | None = None
    time: Path | None = None
    dt: Path | None = None
    # One of three ways to find the readings in a record; by default, all its other keys.
    values: Path | None = None
    channels: dict[Name, Path] | None = Field(default=None, min_length=1)
    name: Path | None = None
    value: Path | None = None
    quality: Path | None = None
    good: tuple[bool | int | str, ...] = (True, "good", "ok", 192)

    @model_validator(mode="after")
    def _check(self) -> Self:
        ways = [key for key in ("values", "channels", "value") if getattr(self, key)]
        if len(ways) > 1:
            raise ValueError(f"'{ways[0]}' and '{ways[1]}' both say where readings are; keep one")
        if self.name and not self.value:
            raise ValueError("'name' needs 'value', the path of that tag's reading")
        if "good" in self.model_fields_set and not self.quality:
            raise ValueError("'good' needs 'quality', the path of the flag that it is compared to")
        return self


class PathDecoder(FormatDecoder):
    table = "paths"

    @classmethod
    def time_unit_problem(cls, config: "FormatConfig") -> str | None:
        return "'paths' has no 'time'" if config.paths and not config.paths.time else None

    def __init__(self, config: "FormatConfig", topic: str, rate_hz: float | None) -> None:
        super().__init__(config, topic, rate_hz)
        self._load = load_msgpack if config.format == "msgpack" else load_json
        self._is_native = config.paths is None
        self._subscribed = topic
        options = config.paths or PathOptions()
        self._records, self._dt = _parse(options.records), _parse(options.dt)
        self._time = None if config.time_unit == "arrival" else _parse(options.time)
        self._values, self._value = _parse(options.values), _parse(options.value)
        self._name, self._quality = _parse(options.name), _parse(options.quality)
        self._channels = {name: JsonPath(path) for name, path in (options.channels or {}).items()}
        self._good = {_flag(flag) for flag in options.good}
        self._takes_usual_flags = "good" not in options.model_fields_set
        if self._takes_usual_flags and "status" in letters(options.quality or ""):
            self._good.add("0")  # as in OPC UA, while a quality of 0 is bad
        self._not_channels = {
            ".".join(map(str, JsonPath(path).steps))
            for path in (options.time, options.dt, options.quality)
            if path
        }

    def read(self, topic: str, payload: bytes, batch: Batch) -> None:
        message = self._load(payload)
        if self._is_native:
            read_native(message, batch)
            return
        found = _required(self._records, message, message) if self._records else message
        is_list = isinstance(found, list) and all(isinstance(item, list | dict) for item in found)
        records = found if is_list else [found]
        check_records(len(records))
        if self._value and not self._name:
            batch.source = self._subscribed  # a topic a tag, all on one clock
        for record in records:
            try:
                self._read_record(topic, record, message, batch)
            except MalformedMessageError as error:
                batch.reject(error)

    def _read_record(self, topic: str, record: Any, message: Any, batch: Batch) -> None:
        readings = self._readings(topic, record, message)
        stamp = as_stamp(_required(self._time, record, message, "bad_time")) if self._time else None
        dt_s = self._dt.find(record, message, None) if self._dt else None
        flag = self._quality.find(record, message) if self._quality else ABSENT
        if flag is not ABSENT and not self._is_good(_flag(flag)):
            readings = {
                name: [None] * len(value) if isinstance(value, list) else None
                for name, value in readings.items()
            }
        if self._value and not isinstance(stamp, list):
            batch.add_tag(stamp, *readings.popitem(), dt_s)
        else:
            batch.add_record(stamp, dt_s, readings)

    def _is_good(self, flag: str | None) -> bool:
        return flag in self._good or bool(self._takes_usual_flags and is_good((flag or "")[:100]))

    def _readings(self, topic: str, record: Any, message: Any) -> dict[str, Any]:
        if self._value:
            if self._name:  # a bad tag often has no value at all
                name = as_name(_required(self._name, record, message), f"'{self._name.text}'")
                return {name: self._value.find(record, message, None)}
            name = name_from_topic(topic, self._subscribed)
            return {name: _required(self._value, record, message)}
        if self._channels:
            found = {name: path.find(record, message) for name, path in self._channels.items()}
            readings = {name: value for name, value in found.items() if value is not ABSENT}
            if not readings:
                raise MalformedMessageError("The message has nothing at any path in 'channels'.")
            return readings
        if self._values:
            values = _required(self._values, record, message)
            return dict(with_flags_applied(flatten(as_object(values, f"'{self._values.text}'"))))
        leaves = flatten(as_object(record, "a record"))
        own = {name: value for name, value in leaves.items() if name not in self._not_channels}
        return dict(with_flags_applied(own))


class JsonPathDecoder(PathDecoder):
    table_needs = "the path of the time or the readings"


def _parse(path: str | None) -> JsonPath | None:
    return JsonPath(path) if path else None


def _required(path: JsonPath, record: Any, message: Any, reason: str = "malformed") -> Any:
    found = path.find(record, message)
    if found is ABSENT:
        raise MalformedMessageError(
            f"The message has nothing at '{path.text}'. Check the 'paths' table.", reason
        )
    return found


def _flag(value: object) -> str | None:
    """Spell a quality flag so that "Good" matches "good" and "192" matches 192, but 1 not true."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return str(value).casefold() if isinstance(value, str | int) else None
