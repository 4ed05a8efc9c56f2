"""Tells the format of a feed from a few of its messages."""

import math
import re
import struct
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress

import msgspec

from rigwatch.errors import InputError
from rigwatch.ingest.decoder import MalformedMessageError
from rigwatch.ingest.formats._structure import Structure
from rigwatch.ingest.formats.base import Keys as Keys
from rigwatch.ingest.formats.config import FormatConfig
from rigwatch.ingest.formats.documents import as_object, flatten, load_json, load_msgpack
from rigwatch.ingest.formats.json_path import EVERY_KEY, OWN_KEY
from rigwatch.ingest.formats.limits import DEFAULT_MESSAGE_BYTES, MAX_CHANNELS
from rigwatch.ingest.formats.registry import DECODERS, make_decoder
from rigwatch.ingest.formats.scalars import to_lines, to_number, to_text
from rigwatch.ingest.formats.sparkplug import NAMESPACE
from rigwatch.ingest.formats.text import (
    TIME_KEYS,
    VALUE_KEYS,
    column_names,
    delimiter_of,
    is_header,
    split_cells,
)
from rigwatch.recordings._levels import are_asset_ids
from rigwatch.recordings.assets import is_asset_name
from rigwatch.recordings.epochs import epoch_by_size
from rigwatch.recordings.names import (
    TIME_UNITS_S,
    is_counting_name,
    is_short_time_name,
    is_time_name,
    split_heading,
    time_unit_of,
)
from rigwatch.recordings.quality import is_surely_quality, quality_of
from rigwatch.samples import EARLIEST_EPOCH_S

_MOST_MESSAGES = 500
_NAME_KEYS = (
    "displayname",
    "tagname",
    "name",
    "tag",
    "id",
    "channel",
    "sensor",
    "signal",
    "variable",
    "metric",
    "item",
    "point",
    "key",
    "nodeid",
    "tagid",
)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:")
_VALUES_KEYS = ("values", "data", "fields", "readings", "measurements")
_LABVIEW_TYPES = {8: "float64", 4: "float32", 2: "int16"}


def guess_format(messages: Sequence[tuple[str, bytes]]) -> FormatConfig | None:
    """Return the config that reads most of these (topic, payload) pairs, or None.

    Raw binary gives None, since nothing in it tells its layout. Columns that the messages do not
    name are called ch1, ch2 and so on.
    """
    votes: Counter[str] = Counter()
    configs: dict[str, FormatConfig] = {}
    messages = [pair for pair in messages[:_MOST_MESSAGES] if len(pair[1]) <= DEFAULT_MESSAGE_BYTES]
    for topic, payload in messages:
        config = _guess_one(topic, payload)
        if config:
            configs[repr(config)] = config
            votes[repr(config)] += 1
    if not votes:
        return None
    best = configs[votes.most_common(1)[0][0]]
    if best.format == "csv":
        return _csv_config([payload for _, payload in messages]) or best
    if best.format in ("json", "json-paths"):
        best = _of_devices_in_turn(messages) or best
    refined = Structure(best, [payload for _, payload in messages]).refined()
    try:
        return FormatConfig.model_validate(refined) if refined else best
    except ValueError:  # a sender's key may make no path
        return best


def _of_devices_in_turn(messages: Sequence[tuple[str, bytes]]) -> FormatConfig | None:
    """Each message may hold one device under its name, so that only all of them show the layout."""
    together: Keys = {}
    for _, payload in messages:
        with suppress(MalformedMessageError):
            together |= as_object(load_json(payload), "a message")
    config = _guess_one(messages[0][0], msgspec.json.encode(together))
    return config if config and config.paths and config.paths.asset else None


def _guess_one(topic: str, payload: bytes) -> FormatConfig | None:
    if topic.startswith(f"{NAMESPACE}/"):
        return FormatConfig(format="sparkplug")
    for keys in _candidates(payload):
        try:
            config = FormatConfig.model_validate(keys)
            # These two need an earlier message to name their readings.
            if config.format in ("databus", "csv") or _reads_numbers(config, topic, payload):
                return config
        except (MalformedMessageError, InputError, ValueError):
            continue
    return None


def _reads_numbers(config: FormatConfig, topic: str, payload: bytes) -> bool:
    decoded = make_decoder(config, topic, 1.0).decode(topic, payload, 0.0, True)
    return any(not math.isnan(x) for samples in decoded.samples for x in samples.values.flat)


def _candidates(payload: bytes) -> Iterator[Keys]:
    for load, name in ((load_json, "json"), (load_msgpack, "msgpack")):
        try:
            document = load(payload)
            first = document[0] if isinstance(document, list) and document else document
            if isinstance(first, dict):
                yield from _vendors(first) if name == "json" else ()
                yield from _layouts(first, name)
                return
        except MalformedMessageError:
            continue
    text = to_text(payload).strip()
    if not all(line.replace("\t", " ").isprintable() for line in text.splitlines()):
        yield from _labview(payload)
    elif text.startswith("{"):
        yield {"format": "telegraf"}  # one metric a line
    else:
        yield {"format": "line-protocol"}
        yield {"format": "value"}
        if _csv_rows(payload):
            yield {"format": "csv"}


def _vendors(document: Keys) -> Iterator[Keys]:
    return ({"format": name} for name, found in DECODERS.items() if found.recognises(document))


def _layouts(document: Keys, native_format: str) -> Iterator[Keys]:
    paths, record = _records_in(document)
    leaves = flatten(record)
    stamps = leaves | {OWN_KEY: math.inf}
    if time := paths.get("time") or _time_key(leaves):
        paths["time"] = paths.get("time") or _path_to(time, record)
    elif paths and (time := _time_key(stamps := _outside_records(document, paths))):
        paths["time"] = _joined("$", _path_to(time, document))
    if dt := _find(leaves, ("dt",)):
        paths["dt"] = dt
    value = _find(record, VALUE_KEYS, nested=False)
    if value and isinstance(record[value], dict):  # OPC UA's Variant, with its type
        inner = _find(record[value], ("value", "body"), nested=False)
        value = inner and f"{value}.{inner}"
    if value in leaves and value and _is_only_reading(value, leaves):
        paths["value"] = value
        if name := _find(record, _NAME_KEYS, nested=False):
            paths["name"] = name
        elif paths.get("asset") == OWN_KEY:
            paths["name"] = paths.pop("asset")
        if flags := [key for key in record if _is_flag(str(key))] or [*filter(_is_flag, leaves)]:
            paths["quality"] = flags[0]
    elif (values := _find(record, _VALUES_KEYS, nested=False)) and isinstance(record[values], dict):
        paths["values"] = values
    unit = _run_clock_unit(time, stamps[time]) if time else {}
    if paths.items() <= {("time", "t"), ("dt", "dt")}:
        yield {"format": native_format}
    else:
        yield _with_paths(native_format, paths) | unit
    if not dt:  # lists of different lengths make no block
        yield _with_paths(native_format, paths | {"lists": "channels"}) | unit


def _with_paths(native_format: str, paths: Keys) -> Keys:
    return {"format": "json-paths" if native_format == "json" else "msgpack", "paths": paths}


def _records_in(document: Keys) -> tuple[Keys, Keys]:
    """The paths that lead to a message's records, and the first of those."""
    inner = [(f"{_path(str(k))}.", v) for k, v in document.items() if isinstance(v, dict)]
    for prefix, holder in [("", document), *inner]:
        firsts = {str(k): v[0] if isinstance(v, list) and v else v for k, v in holder.items()}
        members = {key: first for key, first in firsts.items() if isinstance(first, dict)}
        if members and (role := _role_of_keys(members, firsts)):
            return {"records": prefix + EVERY_KEY, role: OWN_KEY}, next(iter(members.values()))
    for key, items in document.items():
        if isinstance(items, list) and items and isinstance(items[0], dict):
            return {"records": _path(str(key))}, items[0]
    return {}, document


def _role_of_keys(members: dict[str, Keys], beside: Keys) -> str | None:
    """Whether the keys of an object are stamps, or name devices. Mostly they are neither."""
    if all(map(_is_date, members)):
        return "time"
    loose = [
        k for k, v in beside.items() if not math.isnan(to_number(v)) and _time_key({k: v}) is None
    ]
    if not all(map(is_counting_name, loose)) or len(members) < 2:
        return None
    shared = set.intersection(*map(set, members.values()))
    are_stamped = len(shared) > 1 and all(_time_key(flatten(one)) for one in members.values())
    are_alike = len({frozenset(member) for member in members.values()}) == 1
    return "asset" if are_stamped or (are_alike and are_asset_ids([*members])) else None


def _outside_records(document: Keys, paths: Keys) -> Keys:
    is_keyed = paths["records"] == EVERY_KEY
    return flatten({k: v for k, v in document.items() if not (is_keyed and isinstance(v, dict))})


def _is_date(value: object) -> bool:
    if isinstance(value, str) and _ISO_DATE.match(value):
        return True
    number = to_number(value)
    return epoch_by_size(number) is not None or EARLIEST_EPOCH_S < number < 3e9


def _time_key(leaves: Keys) -> str | None:
    """By the names that files use too. An unusual name must hold a date, or give its unit."""
    if usual := _find(leaves, TIME_KEYS):
        return usual
    found = [key for key, leaf in leaves.items() if _is_stamp(str(key).rpartition(".")[2], leaf)]
    return min(
        found, key=lambda key: (not _has_usual_name(key), "server" in key.casefold()), default=None
    )


def _has_usual_name(key: str) -> bool:
    return split_heading(key.rpartition(".")[2])[0].lower() in TIME_KEYS


def _is_stamp(heading: str, value: object) -> bool:
    name, unit = split_heading(heading)
    if isinstance(value, str) and _ISO_DATE.match(value):
        return is_time_name(name) or is_short_time_name(name) or name.casefold().endswith("at")
    number = to_number(value)
    # Hours of running may well be a channel.
    units = TIME_UNITS_S if _has_usual_name(name) else ("s", "ms", "us", "ns")
    is_run_time = number >= 0 and time_unit_of(name, unit) in units
    return (is_time_name(name) or is_short_time_name(name)) and (_is_date(value) or is_run_time)


def _run_clock_unit(key: str, stamp: object) -> Keys:
    """The size of a run's own clock does not show its unit, but its name may."""
    unit, number = time_unit_of(*split_heading(key.rpartition(".")[2])), to_number(stamp)
    if unit in ("min", "h", "d"):  # no feed's stamps can be in these
        return {"time_unit": "arrival"}
    return {"time_unit": unit} if unit in ("ms", "us", "ns") and number < EARLIEST_EPOCH_S else {}


def _is_flag(key: str) -> bool:
    return quality_of(key) == "" and (is_surely_quality(key) or key.casefold() == "q")


def _is_only_reading(value: str, leaves: Keys) -> bool:
    """Tell a lone tag from a sample with a channel that happens to be called `v`."""
    others = {name for name, leaf in leaves.items() if not math.isnan(to_number(leaf))} - {value}
    return all(
        name.lower() in (*TIME_KEYS, *_NAME_KEYS, "dt")
        or _is_stamp(name, leaves[name])
        or quality_of(name.partition(".")[0]) == ""
        or quality_of(name) == ""
        or name.lower().endswith(("picoseconds", "type"))
        or is_asset_name(name)
        or is_counting_name(name)
        for name in others
    )


def _find(leaves: Keys, usual: Sequence[str], nested: bool = True) -> str | None:
    endings = {
        (name.rpartition(".")[2] if nested else name).lower(): name
        for name in reversed(leaves)
        if isinstance(name, str)
    }
    return next((endings[name] for name in usual if name in endings), None)


def _path(key: str) -> str:
    return key if key.isidentifier() else f'["{key}"]'


def _path_to(leaf: str, document: Keys) -> str:
    """A leaf's name joins its keys with dots, and a key may hold dots or brackets of its own."""
    if leaf in document:
        return _path(leaf)
    for key, inner in document.items():
        if isinstance(inner, dict) and leaf.startswith(f"{key}."):
            return _joined(_path(str(key)), _path_to(leaf.removeprefix(f"{key}."), inner))
    return leaf


def _joined(path: str, rest: str) -> str:
    return path + rest if rest.startswith("[") else f"{path}.{rest}"


def _labview(payload: bytes) -> Iterator[Keys]:
    """Look for array sizes that account for exactly the rest of the payload."""
    for start, timestamp, dt in ((0, False, False), (16, True, False), (24, True, True)):
        for dimensions in (2, 1):
            rest = len(payload) - start - 4 * dimensions
            sizes = struct.unpack_from(f">{dimensions}i", payload, start) if rest > 0 else (0,)
            item_bytes, spare = divmod(rest, math.prod(sizes)) if min(sizes) > 0 else (0, 0)
            if item_bytes in _LABVIEW_TYPES and not spare:
                options = {
                    "columns": _numbered(sizes[0] if dimensions == 2 else 1),
                    "dtype": _LABVIEW_TYPES[item_bytes],
                    "dimensions": dimensions,
                    "timestamp": timestamp,
                    "dt": dt,
                }
                yield {"format": "labview", "labview": options}


def _csv_rows(payload: bytes) -> list[list[str]]:
    """Return the lines as cells, if they are a table with readings in it."""
    try:
        rows = [split_cells(line, delimiter_of(line)) for line in to_lines(payload)]
    except MalformedMessageError:
        return []
    readings = sum(not math.isnan(to_number(cell.replace(",", "."))) for cell in rows[-1])
    return rows if len(rows[-1]) > 1 and 2 * readings >= len(rows[-1]) else []


def _csv_config(payloads: list[bytes]) -> FormatConfig | None:
    """Name the columns, unless a header does. A first column that only rises is the time."""
    rows = [row for payload in payloads for row in _csv_rows(payload)]
    first_lines = [to_text(payload).strip().partition("\n")[0] for payload in payloads]
    widths = Counter(len(row) - (not row[-1]) for row in rows)
    width = widths.most_common(1)[0][0]
    for line in first_lines:
        if len(line) < MAX_CHANNELS:
            cells = [cell.strip().strip('"') for cell in line.split(delimiter_of(line))]
            if is_header(cells) and len(cells) - (not cells[-1]) == width:
                return _csv_with_header(cells, rows[-1])
    firsts = [row[0].replace(",", ".") for row in rows]
    numbers = [to_number(cell) for cell in firsts]
    is_dated = all(cell[4:5] == "-" and cell[:4].isdigit() for cell in firsts)
    rises = numbers[0] < numbers[-1] and numbers == sorted(numbers) and len(numbers) > 2
    columns = ["t", *_numbered(width - 1)] if is_dated or rises else _numbered(width)
    return FormatConfig.model_validate(
        {"format": "csv", "csv": {"columns": columns[:MAX_CHANNELS]}}
    )


def _csv_with_header(cells: list[str], row: list[str]) -> FormatConfig | None:
    """None if the decoder finds the time by itself, or there is none."""
    readings = dict(zip(cells, row, strict=False))
    if (time := _time_key(readings)) is None:
        return None
    column = column_names(cells)[cells.index(time)]
    keys = {} if column.lower() in TIME_KEYS else {"csv": {"time_column": column}}
    keys |= _run_clock_unit(time, readings[time])
    return FormatConfig.model_validate({"format": "csv"} | keys) if keys else None


def _numbered(count: int) -> list[str]:
    return [f"ch{number + 1}" for number in range(min(count, MAX_CHANNELS + 1))]
