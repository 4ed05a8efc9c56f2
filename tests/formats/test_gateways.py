"""Telegraf, Kepware, Neuron, Databus and OPC UA, starting from their documented messages."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from line_protocol_parser import parse_line

from rigwatch.errors import InputError
from tests.formats.feed import NOW_S, Feed
from tests.support.wire import DATABUS_METADATA_TOPIC, DATABUS_TOPIC, databus_metadata


def test_line_protocol():
    line = "basin,rig=a wg1=0.12,n=3i 1676522982000000000"
    assert Feed("line-protocol").rows(line) == [(1676522982, {"wg1": 0.12, "n": 3})]


def test_line_protocol_escapes_types_and_comments():
    text = "# a comment\n" + r'my\ basin,a\=b=c\,d wave\ 1=-1e-3,s="x, \"y\"=1 2",u=7u,on=t,q="2"'
    assert Feed("line-protocol").rows(text) == [
        (NOW_S, {"wave 1": -0.001, "s": None, "u": 7, "on": 1, "q": 2})
    ]


@given(
    st.dictionaries(
        st.text("ab ,=é", min_size=1, max_size=4).map("k{}".format),
        st.floats(allow_nan=False, allow_infinity=False) | st.integers(-999, 999) | st.booleans(),
        min_size=1,
    )
)
def test_line_protocol_agrees_with_an_independent_parser(fields):
    escapes = str.maketrans({mark: f"\\{mark}" for mark in " ,="})
    parts = [f"{k.translate(escapes)}={v}{'i' * (type(v) is int)}" for k, v in fields.items()]
    line = f"m,t=1 {','.join(parts)} 1676522982000000000"
    assert Feed("line-protocol").readings(line) == parse_line(line)["fields"]


def test_one_bad_line_spoils_only_itself():
    feed = Feed("line-protocol")
    assert feed.times("m a=1 1\r\nm a= 2\r\nm a=nan,b=1 3\r\n") == [1, 3]
    assert feed.last.skipped == {"malformed": 1}


def test_series_are_chosen_and_named():
    lines = "load,at=fore,rig=a value=1 5\nload,at=aft,rig=a value=2 5\n"
    lines += "load,at=aft,rig=b value=3 5\ncpu,at=aft,rig=a value=4 5"
    series = {"measurement": "load", "tags": {"rig": "a"}, "name": "{measurement}.{at}"}
    assert Feed("line-protocol", series=series).readings(lines) == {"load.fore": 1, "load.aft": 2}
    Feed("line-protocol", series={"name": "{side}"}).refusal(lines, match="no tag 'side'")


def test_two_series_are_not_woven_into_one_channel():
    feed = Feed("line-protocol")
    for flush in range(3):
        lines = [f"m,rig=a x=1 {flush}", f"m,rig=b x=2 {flush}"][:: -1 if flush else 1]
        assert feed.readings("\n".join(lines), at_s=NOW_S + 10 * flush) == {"x": 1}
        assert feed.last.skipped == {"name_clash": 1}


def test_a_series_whose_tag_changes_takes_over_within_a_second():
    feed = Feed("line-protocol")
    taken = [
        bool(feed.rows(f"m,run={tick >= 4} x=1 {tick}", at_s=NOW_S + tick / 4)) for tick in range(9)
    ]
    assert taken == [True] * 4 + [False] * 3 + [True] * 2


TELEGRAF = '{"name":"basin","tags":{},"fields":{"wg1":0.12},"timestamp":1676522982}'


@pytest.mark.parametrize("two", ['{"metrics":[X,X]}', "X\nX\n", "[X,X]"])
def test_telegraf_whole_seconds_are_spread(two):
    feed = Feed("telegraf", rate_hz=4)
    assert feed.rows(TELEGRAF) == [(1676522982, {"wg1": 0.12})]
    assert feed.times(two.replace("X", TELEGRAF)) == [1676522982.25, 1676522982.5]


def test_telegraf_series_are_spread_each_on_its_own():
    metrics = [{"name": n, "fields": {n: i}, "timestamp": 9} for n in "ab" for i in range(2)]
    assert Feed("telegraf", rate_hz=2).rows({"metrics": metrics}) == [
        (9, {"a": 0, "b": 0}),
        (9.5, {"a": 1, "b": 1}),
    ]


def test_kepware():
    message = (
        '{"timestamp":1757260053870,'
        '"values":[{"id":"Ch.Dev.Tag","v":185,"q":true,"t":1757260053513}]}'
    )
    assert Feed("kepware").rows(message) == [(1757260053.513, {"Ch.Dev.Tag": 185})]


@pytest.mark.parametrize(("quality", "value"), [(192, 5), (216, 5), (1, 5), (0, None), (64, None)])
def test_kepwares_quality_codes_are_those_of_files(quality, value):
    message = {"values": [{"id": "a", "v": 5, "q": quality, "t": 1000}]}
    assert Feed("kepware").rows(message) == [(1, {"a": value})]


def test_kepware_text_bad_quality_and_several_changes_of_a_tag():
    tags = [
        {"id": "a", "v": "1.5", "q": True, "t": 2000},
        {"id": "a", "v": "1.0", "q": "true", "t": 1000},
        {"id": "b", "v": 9, "q": False, "t": 1000},
        {"id": "c", "v": "", "q": "false", "t": 0},
    ]
    assert Feed("kepware").rows({"timestamp": 3000, "values": tags}) == [
        (1, {"a": 1, "b": None}),
        (2, {"a": 1.5}),
        (3, {"c": None}),
    ]


def test_kepware_in_seconds_is_not_taken_for_1970():
    message = {"values": [{"id": "a", "v": 1, "t": NOW_S}]}
    assert Feed("kepware").refusal(message, match='time_unit = "s"') == "bad_time"


@pytest.mark.parametrize(
    "body",
    [
        {"values": {"rpm": 123}, "errors": {"temp": 2014}},
        {"tags": [{"name": "rpm", "value": 123}, {"name": "temp", "error": 2014}]},
    ],
)
def test_neuron(body):
    message = {"timestamp": 1650006388943, "node": "plc", "group": "g", **body}
    assert Feed("neuron").rows(message) == [(1650006388.943, {"rpm": 123, "temp": None})]


def test_neuron_nodes_with_the_same_tag_are_kept_apart():
    feed = Feed("neuron")
    assert feed.rows({"timestamp": 1, "node": "a", "values": {"rpm": 1}})
    assert not feed.rows({"timestamp": 2, "node": "b", "values": {"rpm": 2}})
    assert feed.last.skipped == {"name_clash": 1}


def test_an_array_tag_is_a_waveform():
    message = {"timestamp": 1000, "values": {"a": [1, 2], "b": [3, 4]}}
    assert Feed("neuron", rate_hz=2).rows(message) == [
        (1, {"a": 1, "b": 3}),
        (1.5, {"a": 2, "b": 4}),
    ]


def databus(**ids):
    feed = Feed("databus", DATABUS_TOPIC)
    describe(feed, ids)
    return feed


def describe(feed, ids, **more):
    topic, payload = databus_metadata(ids, **more)
    assert not feed.rows(payload, topic, retained=True)


def point(id_="103", **more):
    return {"id": id_, "val": 4.1, "ts": "2022-07-21T13:01:50.159Z", "qc": 3, **more}


@pytest.mark.parametrize(("qc", "value"), [(0, None), (1, None), (2, 4.1), (3, 4.1)])
def test_databus(qc, value):
    rows = databus(rpm="103").rows({"seq": 1, "vals": [point(qc=qc)]})
    assert rows == [(1658408510.159, {"rpm": value})]


def test_databus_finds_its_metadata_topic():
    for topic in (DATABUS_TOPIC, "ie/d/j/simatic/v1/s7c1/#"):
        assert Feed("databus", topic).decoder.extra_topics()[0] == DATABUS_METADATA_TOPIC
    assert Feed("databus", databus={"metadata_topic": "m"}).decoder.extra_topics() == ("m",)
    with pytest.raises(InputError, match="metadata_topic"):
        Feed("databus", "plant/data")


def test_databus_ids_can_change():
    feed = databus(rpm="103")
    changed = {"mdHashVer": 2, "vals": [point()]}
    assert feed.refusal(changed, match="metadata") == "unknown_id"
    describe(feed, {"temp": "103"}, version=2)
    assert feed.readings(changed) == {"temp": 4.1}


def test_databus_ids_belong_to_their_connection():
    feed, other = databus(rpm="103"), DATABUS_TOPIC.replace("Rig", "Pump")
    describe(feed, {"flow": "103"}, topic=other)
    assert feed.readings({"vals": [point()]}, other) == {"flow": 4.1}
    assert feed.readings({"vals": [point(), point("9")]}) == {"rpm": 4.1}
    assert feed.last.skipped == {"unknown_id": 1}


def test_databus_behind_a_bridge_and_in_records():
    feed = Feed("databus", f"site/{DATABUS_TOPIC}")
    assert feed.decoder.extra_topics()[0] == f"site/{DATABUS_METADATA_TOPIC}"
    describe(feed, {"rpm": "103"})
    records = [{"ts": "1970-01-01T00:00:05Z", "vals": [{"id": "103", "val": 1}]}]
    assert feed.rows({"records": records}) == [(5, {"rpm": 1})]


def test_databus_counts_gaps_and_duplicates_but_not_a_restart():
    feed = databus(rpm="103")
    messages = [(7, 0), (8, 1), (7, 0), (11, 2), (1, 3), (1, 4)]
    skipped = [feed.decode({"seq": n, "vals": [point(val=v)]}).skipped for n, v in messages]
    assert skipped == [{}, {}, {"duplicate": 1}, {"sequence_gap": 2}, {}, {}]


STAMP = "2022-03-18T12:55:21.3313539Z"
STAMP_S = 1647608121.331353


def network(*data_sets):
    return {"MessageType": "ua-data", "Messages": list(data_sets)}


def test_opcua():
    fields = {"rpm": {"Value": 12.3, "SourceTimestamp": STAMP}, "temp": {"StatusCode": 0x80000000}}
    message = network({"MessageType": "ua-deltaframe", "Payload": fields})
    assert Feed("opcua").rows(message) == [(STAMP_S, {"rpm": 12.3, "temp": None})]


@pytest.mark.parametrize(
    ("field", "value"),
    [
        (5, 5),
        ("5", 5),
        ({"Type": 11, "Body": 5}, 5),
        ({"UaType": 11, "Value": 5}, 5),
        ({"Value": {"Type": 11, "Body": 5}}, 5),
        ({"Value": 5, "SourceTimestamp": "0001-01-01T00:00:00Z"}, 5),
        ({"Value": 5, "StatusCode": {"Code": 0x00960000, "Symbol": "GoodLocalOverride"}}, 5),
        ({"Value": 5, "Status": {"Code": 0x40900000}}, None),
        ({"Value": 5, "StatusCode": "BadSensorFailure"}, None),
        ({"Type": 19, "Body": 0x80000000}, None),
        ({"Code": 0x80000000, "Symbol": "Bad"}, None),
    ],
)
def test_opcua_field_encodings(field, value):
    message = {"Timestamp": STAMP, "Payload": {"rpm": field}}
    assert Feed("opcua").rows(message) == [(STAMP_S, {"rpm": value})]


def test_opcua_minimal_layout_and_structures():
    assert Feed("opcua").readings({"rpm": 1, "at": {"X": 2}}) == {"rpm": 1, "at.X": 2}


def test_opcua_bad_data_set():
    assert Feed("opcua").readings({"Status": 0x80000000, "Payload": {"a": 1}}) == {"a": None}


def test_opcua_keep_alives_and_metadata_are_quietly_empty():
    feed = Feed("opcua")
    feed.decode(network({"SequenceNumber": 1, "Payload": {"a": 1}}))
    for message in (
        network({"MessageType": "ua-keepalive", "SequenceNumber": 2}),
        {"MessageType": "ua-metadata", "MetaData": {"Fields": []}},
    ):
        assert (feed.rows(message), feed.last.skipped) == ([], {})
    assert not feed.decode(network({"SequenceNumber": 2, "Payload": {"a": 1}})).skipped


def test_opcua_sequence_is_per_writer():
    def message(*pairs):
        return network(
            *({"DataSetWriterId": w, "SequenceNumber": n, "Payload": {w: n}} for w, n in pairs)
        )

    feed = Feed("opcua")
    assert feed.decode(message(("a", 5), ("b", 50))).skipped == {}
    assert feed.decode(message(("a", 6), ("a", 7), ("b", 54))).skipped == {"sequence_gap": 3}
    assert feed.decode(message(("a", 6), ("a", 7), ("b", 54))).skipped == {"duplicate": 3}


def test_opcua_writer_is_chosen():
    message = network(*({"DataSetWriterId": n, "Payload": {"rpm": n}} for n in (1, 2)))
    assert Feed("opcua", opcua={"writer": 2}).readings(message) == {"rpm": 2}
    assert Feed("opcua").decode(message).skipped == {"name_clash": 1}


@pytest.mark.parametrize(("state", "is_held"), [("good", True), ("stopped", False), ("bad", False)])
def test_a_databus_connection_that_is_down_ends_its_holds(state, is_held):
    feed = databus(rpm="103")
    feed.rows({"vals": [point()]})
    status_topic = feed.decoder.extra_topics()[-1]
    connections = [{"name": DATABUS_TOPIC.split("/")[-2], "status": state}]
    connections += [{"name": "other", "status": "stopped"}]
    status = {"ts": "2022-07-21T13:01:51Z", "connections": connections}
    assert status_topic == "ie/s/j/simatic/v1/s7c1/status"
    assert [row for _, row in feed.rows(status, status_topic)] == [{"rpm": None}] * (not is_held)
