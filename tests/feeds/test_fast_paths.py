"""Each short cut gives what the long way round gives, and keeps a stop first."""

import asyncio
import json
import signal
from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families

from rigwatch.ingest.feed import Feed, Message, Source
from rigwatch.ingest.formats import FormatConfig, make_decoder
from rigwatch.ingest.message_queue import MessageQueue
from rigwatch.ingest.reader import Reader
from rigwatch.mqtt.heartbeat import Heartbeat
from rigwatch.mqtt.packets import encode_length
from rigwatch.serve.live_stream import now
from rigwatch.web.metrics import metrics_text
from tests.feeds.conftest import deliver, until
from tests.support.processes import eventually

SUBACK = b"\x90\x03\x00\x01\x00"
MESSAGES = st.tuples(
    st.text("a/é", min_size=1, max_size=5),
    st.sampled_from([0, 1, 120, 200, 20_000]).map(lambda size: b"\x30" * size),
    st.booleans(),
    st.integers(0, 1),
)


def stream(name, topic=None, action="stop", keys=""):
    limit = f'{{ channel = "x", max = 1, action = "{action}" }}'
    return (
        f'[streams.{name}]\ntopic = "{topic or name}"\nrate_hz = 10\nlimits = [{limit}]\n{keys}\n'
    )


def reader_of(on_message, has_properties=False):
    transport = Mock(**{"is_closing.return_value": False, "get_extra_info.return_value": None})
    options = {"has_properties": has_properties, "most_at_once": 2, "pulse": Heartbeat()}
    return transport, Reader(transport, on_message=on_message, after_reading=Mock(), **options)


@given(st.lists(MESSAGES, max_size=8), st.lists(st.integers(1, 300), max_size=30), st.booleans())
def test_messages_come_whole_and_in_order_however_the_bytes_are_cut(messages, cuts, is_5):
    wire = b""
    for number, (topic, payload, retained, qos) in enumerate(messages):
        body = len(topic.encode()).to_bytes(2) + topic.encode() + number.to_bytes(2) * qos
        body += b"\x02\x01\x01" * is_5 + payload
        wire += bytes([0x30 | qos << 1 | retained]) + encode_length(len(body)) + body + SUBACK
    heard = []
    transport, reader = reader_of(heard.append, is_5)

    async def feed(rest):
        for size in (*cuts, len(rest)):
            reader.data_received(rest[:size])
            rest = rest[size:]
        for _ in range(2 * len(messages)):
            await asyncio.sleep(0)

    loop = asyncio.new_event_loop()
    loop.run_until_complete(feed(wire))
    loop.close()
    assert [message[:3] for message in heard] == [message[:3] for message in messages]
    assert b"".join(call.args[0] for call in transport.write.mock_calls) == b"".join(
        b"\x40\x02" + number.to_bytes(2) for number, m in enumerate(messages) if m[3]
    )
    passed_on = transport.get_protocol().data_received.mock_calls
    assert [call.args[0] for call in passed_on] == [SUBACK] * len(messages)
    assert transport.pause_reading.called == transport.resume_reading.called


@pytest.mark.parametrize("data", [b"\x30\xff\xff\xff\xff\x01", b"\x30\x03\x00\x09a", b"\x30\x00"])
def test_bytes_that_are_not_mqtt_end_the_connection(data):
    on_message = Mock()
    transport, reader = reader_of(on_message)
    reader.data_received(data)
    assert transport.abort.called
    assert not on_message.called


READINGS = [
    *['"x":1,"y":2.5'] * 4,
    *('"y":3,"x":null', '"x":true', '"z":1', '"x":NaN,"y":1', '"x":"7"', '"x":', '"t":"noon"'),
    '"dt":0.01,"x":[1,2],"y":[3,4]',
]


@given(st.lists(st.tuples(st.sampled_from(READINGS), st.sampled_from([False] * 9 + [True]))))
def test_a_run_of_samples_decodes_as_they_would_one_by_one(contents):
    def decoded(at_once):
        source = Source("daq", 0, make_decoder(FormatConfig(), "daq", 10), {})
        feed = Feed("rig", ("x", "y"), 10, [source], expected=())
        inbox, rows = MessageQueue(feed, 1000, Mock(), Mock()), []
        for number, (readings, retained) in enumerate(contents, 1):
            payload = f'{{"t":{number / 10},{readings}}}'.encode()
            inbox.put(0, Message("daq", payload, retained, 0.0, 0.0))
            while inbox.is_waiting and (number == len(contents) or not at_once):
                inbox.drain(60)
                if batch := feed.take(0.0):
                    rows += np.column_stack(batch[:2]).tolist()
        return json.dumps(rows), feed.dropped, feed.messages, inbox._bytes

    assert decoded(at_once=True) == decoded(at_once=False)


async def test_a_stop_leaves_without_another_pass_of_the_event_loop(serving, mosquitto, connect):
    rig = connect(mosquitto.port, "rigwatch/rig/estop")
    async with serving(stream("rig"), mosquitto) as service:
        deliver(service, "rig", b'{"t": 0, "x": 2}')
        service.router.turns.hurry()
        assert eventually(lambda: rig.messages)[0].json["stop"]  # which blocks the loop


async def test_a_topic_on_both_connections_reaches_each_stream_once(serving, mosquitto, connect):
    client = connect(mosquitto.port)
    config = stream("stops", "daq") + stream("alarms", "daq", "alarm")
    async with serving(config, mosquitto) as service:
        for tick in range(3):
            client.publish("daq", json.dumps({"t": tick / 10, "x": tick}))
        await until(lambda: all(s.alarm_list.causes for s in service.streams.values()))
        assert [s.feed.messages for s in service.streams.values()] == [3, 3]


async def test_every_one_of_many_streams_sends_its_permit(serving, mosquitto, connect):
    client = connect(mosquitto.port, "rigwatch/+/permit")
    keys = "permit_timeout_s = 60\nstale_after_s = 60"
    async with serving("".join(stream(f"s{n}", "daq", keys=keys) for n in range(25)), mosquitto):
        client.publish("daq", '{"t": 0, "x": 0}')
        await until(lambda: len({m.topic for m in client.messages if m.payload == b"2"}) == 25)


async def test_a_slow_streams_permit_ceases_before_a_frozen_broker_is_given_up(serving, mosquitto):
    config = stream("rig", keys="permit_timeout_s = 60\nstale_after_s = 60")
    async with serving(config, mosquitto) as service:
        rig = service.streams["rig"]
        deliver(service, "rig", b'{"t": 0, "x": 0}')
        await until(lambda: rig.permits(now()))
        mosquitto.process.send_signal(signal.SIGSTOP)
        await until(lambda: not rig.permits(now()))
        assert all(service.connections.values())
        await until(lambda: not any(service.connections.values()))
        mosquitto.process.send_signal(signal.SIGCONT)
        await until(lambda: rig.permits(now()))


async def test_metrics_written_by_hand_parse_whatever_a_channel_is_called(serving, mosquitto):
    odd = '5% "of" \\'
    async with serving(stream("rig").replace('"x"', f"'{odd}'"), mosquitto) as service:
        deliver(service, "rig", json.dumps({"t": 0, odd: 2}).encode())
        await until(lambda: service.streams["rig"].delivery.stop)
        text = (await metrics_text(service)).decode()
    families = {family.name: family for family in text_string_to_metric_families(text)}
    assert f"limit:{odd}" in {s.labels["point"] for s in families["rigwatch_alarm_state"].samples}
    assert families["rigwatch_samples"].type == "counter"
    assert families["rigwatch_samples"].samples[0][1:3] == ({"stream": "rig"}, 1)
