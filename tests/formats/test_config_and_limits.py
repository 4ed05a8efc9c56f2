import re
import tomllib
from pathlib import Path

import msgpack
import pytest

from rigwatch.errors import InputError
from rigwatch.ingest import formats
from rigwatch.ingest.formats import (
    MAX_BLOCK_SAMPLES,
    MAX_BLOCK_VALUES,
    MAX_CHANNELS,
    MAX_KNOWN_NAMES,
    MAX_NAME_LENGTH,
    MAX_NESTING,
    MAX_RECORDS,
    MAX_SOURCES,
    REASONS,
    guess_format,
)
from tests.formats.feed import NOW_S, Feed
from tests.support.wire import DATABUS_TOPIC, databus_metadata

MANUAL = Path(__file__).parents[2] / "docs/reference/wire-formats.md"
BLOCK = {"columns": ["a", "b"], "dtype": "int16"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"format": "kepwear"}, "Did you mean 'kepware'"),
        ({"binary": BLOCK}, "'binary' table does nothing with format = \"json\""),
        ({"format": "binary"}, "needs a 'binary' table"),
        ({"format": "binary", "binary": {**BLOCK, "dtype": "float"}}, "Did you mean 'float"),
        ({"format": "binary", "binary": {**BLOCK, "scale": [1]}}, "1 numbers for 2 columns"),
        ({"format": "binary", "binary": {**BLOCK, "columns": ["a", "a"]}}, "listed twice"),
        ({"format": "binary", "binary": BLOCK, "time_unit": "ms"}, "no 'time_dtype'"),
        ({"format": "sparkplug", "time_unit": "iso"}, "timestamps are numbers"),
        ({"format": "json-paths", "paths": {"time": "a..b"}}, "not a path"),
        ({"format": "json-paths", "paths": {"values": "a", "value": "b"}}, "keep one"),
        ({"format": "json-paths", "paths": {"name": "a"}}, "needs 'value'"),
        ({"format": "json-paths", "paths": {"good": [1]}}, "needs 'quality'"),
        ({"format": "csv", "csv": {"columns": ["at"], "time_column": "t"}}, "not among"),
        ({"format": "telegraf", "series": {"name": "{field"}}, "in braces"),
    ],
)
def test_a_wrong_or_idle_option_is_an_error(keys, message):
    with pytest.raises(InputError, match=message):
        Feed(**keys)


def test_which_formats_report_by_exception():
    assert all(Feed(name).config.reports_by_exception for name in ("kepware", "value", "opcua"))
    assert not any(Feed(name).config.reports_by_exception for name in ("json", "csv", "telegraf"))


def nested(depth):
    return {"a": nested(depth - 1)} if depth else 1


def test_nesting_is_limited():
    for name, encode in (("json", lambda document: document), ("msgpack", msgpack.packb)):
        assert Feed(name).rows(encode(nested(MAX_NESTING)))
        assert Feed(name).refusal(encode(nested(MAX_NESTING + 1))) == "too_deep"
    assert Feed().refusal("[" * 1_000_000) == "too_deep"
    assert Feed("msgpack").refusal(b"\x91" * 1_000_000) == "too_deep"
    assert Feed().rows({"note": "[" * 100, "a": 1})


def test_a_msgpack_length_is_not_trusted():
    assert Feed("msgpack").refusal(b"\xdd\xff\xff\xff\xff\x01") == "malformed"


@pytest.mark.parametrize(
    ("name", "encode"),
    [
        ("json", lambda tags: {"t": 1, **dict.fromkeys(tags, 1)}),
        ("json", lambda tags: {"t": 1, "dt": 1, **{tag: [1] for tag in tags}}),
        ("kepware", lambda tags: {"values": [{"id": tag, "v": 1, "t": 1} for tag in tags]}),
        ("line-protocol", lambda tags: "m " + ",".join(f"{tag}=1" for tag in tags)),
        ("csv", lambda tags: ",".join(["t", *tags]) + "\n1" + ",1" * len(tags)),
    ],
)
def test_channels_and_names_are_limited(name, encode):
    tags = [f"c{number}" for number in range(MAX_CHANNELS + 1)]
    assert len(Feed(name).readings(encode(tags[1:]))) == MAX_CHANNELS
    assert Feed(name).refusal(encode(tags), match="limit") == "too_many_channels"
    assert Feed(name).refusal(encode(["x" * (MAX_NAME_LENGTH + 1)])) == "too_large"


def test_samples_in_a_block_are_limited():
    feed = Feed("binary", rate_hz=1000, binary={"columns": ["a"], "dtype": "int8"})
    assert len(feed.decode(bytes(MAX_BLOCK_SAMPLES)).samples[0].times) == MAX_BLOCK_SAMPLES
    assert feed.refusal(bytes(MAX_BLOCK_SAMPLES + 1)) == "too_many_samples"


@pytest.mark.parametrize(
    ("name", "encode"),
    [
        ("json", lambda count: [{"a": 1}] * count),
        ("json", lambda count: {"t": list(range(count)), "a": 1}),
        ("line-protocol", lambda count: "m a=1\n" * count),
        ("kepware", lambda count: {"values": [{"id": "a", "t": 1}] * count}),
    ],
)
def test_records_are_limited(name, encode):
    assert len(Feed(name).rows(encode(MAX_RECORDS))) == MAX_RECORDS
    assert Feed(name).refusal(encode(MAX_RECORDS + 1)) == "too_many_samples"


def test_a_small_message_cannot_ask_for_a_huge_block():
    rows = MAX_BLOCK_VALUES // 1000
    message = {"t": 0, "dt": 1, "a": [0] * rows, **{f"c{number}": 0 for number in range(1000)}}
    assert Feed().refusal(message) == "too_many_samples"


def test_the_longest_unused_topic_is_forgotten():
    feed = Feed("csv", "#")
    for number in range(MAX_SOURCES + 1):
        feed.decode("t,a", f"rig/{number}")
        assert feed.rows("1,2", "rig/0")
    assert feed.refusal("1,2", "rig/1") == "unknown_id"


def test_known_names_are_limited_and_the_old_ones_kept():
    feed = Feed("databus", DATABUS_TOPIC)
    feed.decode(databus_metadata({"rpm": "1"})[1])
    ids = {f"n{number}": str(number) for number in range(MAX_KNOWN_NAMES // 10)}
    *allowed, too_many = (databus_metadata(ids, topic=f"plc/{n}")[1] for n in range(10))
    for metadata in allowed:
        feed.decode(metadata)
    assert feed.refusal(too_many) == "too_many_channels"
    assert feed.rows({"vals": [{"id": "1", "val": 2}]}) == [(NOW_S, {"rpm": 2})]


@pytest.mark.parametrize(
    ("payloads", "keys"),
    [
        (['{"t": 1, "v": 230, "i": 2}'], {}),
        (['{"a": 1}'], {}),
        (['{"Time": 1, "a": 1}'], {"format": "json-paths", "paths": {"time": "Time"}}),
        (
            ['{"ts": 1, "tags": [{"name": "a", "value": 1, "q": true}]}'],
            {
                "format": "json-paths",
                "paths": {
                    "records": "tags",
                    "time": "$.ts",
                    "name": "name",
                    "value": "value",
                    "quality": "q",
                },
            },
        ),
        (["t,a", "1,2"], {"format": "csv"}),
        (["5;1,5", "2;1,5"], {"format": "csv", "csv": {"columns": ("ch1", "ch2")}}),
        (["running", "3190.8"], {"format": "value"}),
    ],
)
def test_guesses(payloads, keys):
    config = guess_format([("rig", payload.encode()) for payload in payloads])
    assert config.model_dump(exclude_defaults=True) == keys


@pytest.mark.parametrize("payloads", [[], [b""], [b"all is well"], [bytes(range(200, 248))]])
def test_no_guess_is_better_than_a_wrong_one(payloads):
    assert guess_format([("rig", payload) for payload in payloads]) is None


def test_the_manual_lists_every_reason_and_limit():
    manual = MANUAL.read_text(encoding="utf-8")
    assert all(f"| `{reason}` |" in manual for reason in REASONS)
    for name in filter(lambda name: name.startswith(("MAX_", "DEFAULT_")), formats.__all__):
        assert f"| `{name}` | {getattr(formats, name):,} |" in manual


def test_the_manuals_examples_are_valid():
    examples = re.findall(r"```toml\n(.*?)```", MANUAL.read_text(encoding="utf-8"), re.DOTALL)
    assert examples
    for example in examples:
        Feed(**tomllib.loads(example)["streams"]["rig"])
