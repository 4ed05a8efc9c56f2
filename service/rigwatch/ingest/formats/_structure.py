"""What only several messages show: devices that share a topic, and lists that are channels."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from rigwatch.ingest.decoder import MalformedMessageError
from rigwatch.ingest.formats.base import Keys
from rigwatch.ingest.formats.documents import flatten, load_json, load_msgpack
from rigwatch.ingest.formats.json_path import EVERY_KEY, JsonPath
from rigwatch.ingest.formats.paths import PathOptions, records_in
from rigwatch.ingest.formats.scalars import to_number, to_numbers
from rigwatch.recordings.assets import is_asset_name
from rigwatch.recordings.names import letters, listed

if TYPE_CHECKING:
    from rigwatch.ingest.formats.config import FormatConfig

_DOCUMENT_FORMATS = ("json", "json-paths", "msgpack")
_SENDER_NAMES = {"id", "name", "serial", "serialnumber", "sn", "mac", "deveui", "src", "source"}
_SENDER_NAMES |= {"nodeid", "sensorid", "clientid", "unitid", "thing", "thingname"}
_MOST_MESSAGES, _MOST_DEVICES = 500, 200
# A mains wave in blocks of whole cycles repeats like a list of channels, but it is longer.
_MOST_LISTED_CHANNELS, _MOST_IN_DOUBT = 32, 4
_CLEARLY = 3.0  # times smoother in one reading than in the other


class Structure:
    """The records of some JSON or MessagePack messages, as a config finds them."""

    def __init__(self, config: "FormatConfig", payloads: Sequence[bytes]) -> None:
        self._config = config
        self._paths = config.paths or PathOptions(time="t", dt="dt")
        self._messages: list[Any] = []
        self._records: list[Keys] = []  # flattened, with the message's own fields under "$."
        load = load_msgpack if config.format == "msgpack" else load_json
        path = JsonPath(self._paths.records) if self._paths.records else None
        for payload in payloads[:_MOST_MESSAGES] if config.format in _DOCUMENT_FORMATS else ():
            with suppress(MalformedMessageError):
                message = load(payload)
                outer = flatten(message) if path and isinstance(message, dict) else {}
                top = {f"$.{k}": v for k, v in outer.items() if isinstance(v, str | int)}
                found = [one for _, one in records_in(message, path) if isinstance(one, dict)]
                self._records += [top | flatten(record) for record in found]
                self._messages.append(message)

    def refined(self) -> Keys | None:
        """The config's keys with what the messages show, or None if they show nothing new."""
        more: Keys = {}
        if not self._paths.asset and (device := self._device_field()):
            more["asset"] = device
        if self._lists_are_channels(more.get("asset")):
            more["lists"] = "channels"
        if not more:
            return None
        keys = self._config.model_dump(exclude_unset=True)
        paths = keys.get("paths") or ({"time": "t"} if "t" in self._records[0] else {})
        named = "msgpack" if self._config.format == "msgpack" else "json-paths"
        return keys | {"format": named, "paths": paths | more}

    def notes(self) -> Iterator[str]:
        """Say which of two readings was chosen, and which fields are not read."""
        paths, lists = self._paths, listed([*self._lists(self._records)])
        if paths.asset:
            yield (
                "Several devices share this topic, so each channel is named DEVICE/signal. If "
                "they are parts of one machine, that does no harm. To watch one alone, list only "
                "its channels."
            )
        if lists and paths.lists == "channels":
            yield (
                f"Each item of {lists} was taken for a channel of its own. If the items are "
                "samples of one channel, one after another, remove paths.lists, drop the [0] "
                "from the channels' names, and set rate_hz to the rate of the samples."
            )
        elif lists and not self._are_timed_blocks():
            yield (
                f"The items of {lists} were taken for samples, one after another. If each is a "
                'channel of its own, such as a phase, set format = "json-paths" and '
                'paths.lists = "channels", and name the channels as NAME[0], NAME[1] and so on.'
            )
        if unread := self._unread():
            yield (
                "These fields are not read, since the 'paths' table does not point to them: "
                f"{listed(unread, 20)}."
            )

    def _device_field(self) -> str | None:
        """Its few values take turns, and the readings go with them."""
        used = (self._paths.time, self._paths.name, self._paths.value, self._paths.quality)
        fields = dict.fromkeys(key for record in self._records[:20] for key in record)
        found = []
        for field in (field for field in fields if field not in used):
            ids = [record.get(field) for record in self._records]
            if not all(type(one) in (str, int) for one in ids):
                continue
            counts, name = Counter(ids), field.rpartition(".")[2]
            turns = sum(one != other for one, other in pairwise(ids))
            recur = len(counts) <= len(ids) / 2 and turns >= max(len(counts), 3)
            is_text = all(math.isnan(to_number(one)) for one in counts)
            is_asset = is_asset_name(name) or is_asset_name(field.removeprefix("$."))
            is_named = is_asset or letters(name) in _SENDER_NAMES
            if 1 < len(counts) <= _MOST_DEVICES and (
                (is_asset and (is_text or recur))
                or (is_named and recur)
                or (recur and is_text and 2 * turns > len(ids) and self._goes_with(field))
            ):
                found.append((is_asset, is_named, len(counts), field))
        return max(found, key=lambda merits: merits[:3])[3] if found else None

    def _goes_with(self, field: str) -> bool:
        """Whether stamps repeat, or some reading is far smoother for each value of the field."""
        stamps = [str(record.get(self._paths.time or "")) for record in self._records]
        if self._paths.time and not self._paths.name and len(set(stamps)) < 0.6 * len(stamps):
            return True
        for name in self._records[0]:
            groups = self._grouped(field)
            apart = _roughness([[to_number(r.get(name)) for r in group] for group in groups])
            if _CLEARLY * apart < _roughness([[to_number(r.get(name)) for r in self._records]]):
                return True
        return False

    def _grouped(self, *fields: str | None) -> list[list[Keys]]:
        groups: dict[str, list[Keys]] = defaultdict(list)
        for record in self._records:
            groups[repr([record.get(field or "") for field in fields])].append(record)
        return [*groups.values()]

    def _lists(self, records: Sequence[Keys]) -> dict[str, list[list[Any]]]:
        """By field, its lists of numbers."""
        found: dict[str, list[list[Any]]] = defaultdict(list)
        for record in records:
            for name, value in record.items():
                is_list = isinstance(value, list) and len(value) > 1 and name != self._paths.time
                if is_list and not all(math.isnan(to_number(item)) for item in value[:8]):
                    found[name].append(value)
        return found

    def _are_timed_blocks(self) -> bool:
        time, step = self._paths.time or "", self._paths.dt or ""
        return any(step in one or isinstance(one.get(time), list) for one in self._records)

    def _lists_are_channels(self, device: str | None) -> bool:
        """Channels change less from message to message than from item to item."""
        if self._are_timed_blocks():
            return False
        groups = map(self._lists, self._grouped(device, self._paths.name))
        series = [lists for group in groups for lists in group.values()]
        lengths = [{len(items) for items in lists} for lists in series]
        if not series or any(len(own) > 1 for own in lengths):
            return False
        if any(len({len(own[0]) for own in self._lists([r]).values()}) > 1 for r in self._records):
            return True  # the lists of a block are equally long
        tables = [np.array([to_numbers(items) for items in lists]) for lists in series]
        votes = 0
        for table in tables:
            along, across = _roughness([table.ravel().tolist()]), _roughness(table.T.tolist())
            votes += (_CLEARLY * across < along) - (1.5 * along < across)
        longest = max(table.shape[1] for table in tables)
        return longest <= (_MOST_LISTED_CHANNELS if votes > 0 else _MOST_IN_DOUBT) and votes >= 0

    def _unread(self) -> list[str]:
        paths = self._paths
        inside = _steps(paths.records) if paths.records else ()
        used = [paths.time, paths.dt, paths.name, paths.quality, paths.asset, paths.values]
        used += [paths.value, *(paths.channels or {}).values()]
        read = [(() if path.startswith("$") else inside) + _steps(path) for path in used if path]
        if not (paths.values or paths.value or paths.channels):
            read.append(inside)
        places = (place for message in self._messages[:50] for place in _places(message, ()))
        unread = (place for place in places if not any(_leads_to(own, place) for own in read))
        return list(dict.fromkeys(".".join(place) for place in unread))


def _roughness(series: Sequence[Sequence[float]]) -> float:
    steps = np.concatenate([np.abs(np.diff(np.clip(one, -1e150, 1e150))) for one in series])
    steps = steps[np.isfinite(steps)]
    return float(steps.mean()) if len(steps) else math.nan


def _steps(path: str) -> tuple[str, ...]:
    return tuple(step for step in JsonPath(path).steps if isinstance(step, str))


def _places(value: Any, place: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    """The keys that lead to each field, through any lists of records."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _places(inner, (*place, str(key)))
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        for item in value[:20]:
            yield from _places(item, place)
    else:
        yield place


def _leads_to(path: tuple[str, ...], place: tuple[str, ...]) -> bool:
    return len(path) <= len(place) and all(
        step in (key, EVERY_KEY) for step, key in zip(path, place, strict=False)
    )
