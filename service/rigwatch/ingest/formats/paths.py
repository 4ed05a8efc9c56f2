"""JSON and MessagePack of any layout, found by the paths in the config."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import Field, model_validator

from rigwatch.ingest.decoder import MalformedMessageError
from rigwatch.ingest.formats.base import FormatDecoder, name_from_topic
from rigwatch.ingest.formats.batch import Batch
from rigwatch.ingest.formats.documents import as_name, as_object, flatten, load_json, load_msgpack
from rigwatch.ingest.formats.json_path import ABSENT, EVERY_KEY, OWN_KEY, JsonPath
from rigwatch.ingest.formats.limits import check_name, check_records, check_shape
from rigwatch.ingest.formats.native import read_native
from rigwatch.ingest.formats.options import Name, Path
from rigwatch.ingest.formats.stamps import as_stamp
from rigwatch.recordings.names import letters
from rigwatch.recordings.quality import is_good, with_flags_applied
from rigwatch.validation import StrictModel

if TYPE_CHECKING:
    from rigwatch.ingest.formats.config import FormatConfig

_UNCERTAIN = 1 << 30
_STATUS_KEYS = ("value", "Value", "code", "Code", "name", "symbol", "Symbol")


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
    asset: Path | None = None  # the device, where several share a topic
    lists: Literal["samples", "channels"] = "samples"

    @model_validator(mode="after")
    def _check(self) -> Self:
        ways = [key for key in ("values", "channels", "value") if getattr(self, key)]
        if len(ways) > 1:
            raise ValueError(f"'{ways[0]}' and '{ways[1]}' both say where readings are; keep one")
        if self.name and not self.value:
            raise ValueError("'name' needs 'value', the path of that tag's reading")
        if "good" in self.model_fields_set and not self.quality:
            raise ValueError("'good' needs 'quality', the path of the flag that it is compared to")
        has_keys = self.records and JsonPath(self.records).steps[-1:] == [EVERY_KEY]
        if OWN_KEY in (self.time, self.name, self.asset) and not has_keys:
            raise ValueError(f"'{OWN_KEY}' needs 'records' to end in *, for each key of an object")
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
        # In OPC UA a status of 0 is good, while a quality of 0 is bad.
        self._has_status = self._takes_usual_flags and "status" in letters(options.quality or "")
        self._asset, self._splits_lists = _parse(options.asset), options.lists == "channels"
        self._not_channels = {
            ".".join(map(str, JsonPath(path).steps))
            for path in (options.time, options.dt, options.quality, options.asset)
            if path
        } | {OWN_KEY}

    def read(self, topic: str, payload: bytes, batch: Batch) -> None:
        message = self._load(payload)
        if self._is_native:
            read_native(message, batch)
            return
        if self._value and not self._name:
            batch.source = self._subscribed  # a topic a tag, all on one clock
        source = batch.source
        for key, record in records_in(message, self._records):
            try:
                if key is not None:
                    record = record | {OWN_KEY: key}
                readings = self._readings(topic, record, message)
                if self._splits_lists:
                    readings = _with_lists_split(readings)
                if self._asset:
                    found = _required(self._asset, record, message)
                    asset = as_name(found, f"'{self._asset.text}'").replace("/", "_")
                    readings = {check_name(f"{asset}/{n}"): v for n, v in readings.items()}
                    batch.source = (source, asset)  # each device has its own clock
                self._add(readings, record, message, batch)
            except MalformedMessageError as error:
                batch.reject(error)

    def _add(self, readings: dict[str, Any], record: Any, message: Any, batch: Batch) -> None:
        stamp = as_stamp(_required(self._time, record, message, "bad_time")) if self._time else None
        dt_s = self._dt.find(record, message, None) if self._dt else None
        flag = self._quality.find(record, message) if self._quality else ABSENT
        if flag is not ABSENT and not self._is_good(_flag(flag)):
            readings = {
                name: [None] * len(value) if isinstance(value, list) else None
                for name, value in readings.items()
            }
        if self._value and not isinstance(stamp, list):
            for name, value in readings.items():
                batch.add_tag(stamp, name, value, dt_s)
        else:
            batch.add_record(stamp, dt_s, readings)

    def _is_good(self, flag: str | None) -> bool:
        # A good status may carry details in its upper half, such as "overridden by hand".
        is_code = self._has_status and flag and flag.isdecimal() and len(flag) < 12
        if is_code and int(flag or 0) in range(0, _UNCERTAIN, 2**16):
            return True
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


def records_in(message: Any, path: JsonPath | None) -> Iterator[tuple[Any, Any]]:
    """Each record, after the key that it stands under if the path ends in *."""
    if path is None or path.steps[-1:] != [EVERY_KEY]:
        found = _required(path, message, message) if path else message
        is_list = isinstance(found, list) and all(isinstance(item, list | dict) for item in found)
        check_records(len(found) if is_list else 1)
        return ((None, record) for record in (found if is_list else [found]))
    members = as_object(_required(path.parent(), message, message), f"'{path.text}'")
    lists = ((key, one if isinstance(one, list) else [one]) for key, one in members.items())
    records = [(key, one) for key, items in lists for one in items if isinstance(one, dict)]
    if not records:
        raise MalformedMessageError(f"The message has no record at '{path.text}'.")
    check_records(len(records))
    return iter(records)


def _with_lists_split(readings: dict[str, Any]) -> dict[str, Any]:
    split: dict[str, Any] = {}
    for name, value in readings.items():
        if isinstance(value, list):
            check_shape(1, len(split) + len(value))
            split.update((check_name(f"{name}[{at}]"), item) for at, item in enumerate(value))
        else:
            split[name] = value
    return {name: None if isinstance(value, list) else value for name, value in split.items()}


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
    if isinstance(value, dict):  # a status code as an object, as Node-RED forwards it
        value = next((value[key] for key in _STATUS_KEYS if key in value), None)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return str(value).casefold() if isinstance(value, str | int) else None
