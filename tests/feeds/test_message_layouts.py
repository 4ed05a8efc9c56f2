"""What sniff makes of devices that share a topic, of lists, and of keys that are stamps."""

import json
import tomllib

import numpy as np
import pytest

from rigwatch.cli.config_draft import draft_config
from rigwatch.ingest.feed import Message
from rigwatch.ingest.survey import survey
from tests.support.wire import EPOCH_S, TOPIC

STEPS = range(20)


def ms(step, late=0):
    return round(EPOCH_S * 1000) + 200 * step + late


def rpm(device, step):
    return 5 + 5 * int(device[-1]) + step / 100


def sniffed(documents, topics=(TOPIC,)):
    each = max(len(documents) // len(STEPS), 1)  # messages a step, 30 ms apart
    messages = [
        Message(topics[n % len(topics)], json.dumps(one).encode(), False, s, EPOCH_S + s)
        for n, one in enumerate(documents)
        for s in [4 * (n - n % each) / len(documents) + 0.03 * (n % each)]
    ]
    [finding] = survey(messages)
    return finding, messages


@pytest.fixture
def recorded(bench_of):
    def record(documents, topics=(TOPIC,)):
        finding, messages = sniffed(documents, topics)
        [keys] = tomllib.loads(draft_config([finding], {}))["streams"].values()
        bench = bench_of(**keys)
        for message in messages:
            bench.send(message.topic, message.payload, message.steady_s)
        return finding, {channel: bench.column(channel) for channel in finding.channels}

    return record


DEVICES = ("T1", "T2")
SHARING = {
    "an id": lambda n: [
        {"deviceId": d, "ts": ms(n, 30 * i), "rpm": rpm(d, n)} for i, d in enumerate(DEVICES)
    ],
    "an id by any name": lambda n: [{"wer": d, "t": n / 5, "rpm": rpm(d, n)} for d in DEVICES],
    "an id, and no stamps": lambda n: [{"meta": {"who": d}, "rpm": rpm(d, n)} for d in DEVICES],
    "an id above tags": lambda n: [
        {"turbine": d, "tags": [{"name": "rpm", "value": rpm(d, n), "ts": ms(n)}]} for d in DEVICES
    ],
    "a list": lambda n: [{"ts": ms(n), "units": [{"id": d, "rpm": rpm(d, n)} for d in DEVICES]}],
    "keys": lambda n: [{"ts": ms(n)} | {d: {"rpm": rpm(d, n)} for d in DEVICES}],
    "inner keys": lambda n: [{"ts": ms(n), "data": {d: {"rpm": rpm(d, n)} for d in DEVICES}}],
    "keys of lists": lambda n: [
        {d: [{"ts": ms(n), "values": {"rpm": rpm(d, n)}}] for d in DEVICES}
    ],
    "a key a message": lambda n: [{d: {"ts": ms(n), "rpm": rpm(d, n)}} for d in DEVICES],
}


@pytest.mark.parametrize("layout", SHARING)
def test_devices_that_share_a_topic_get_their_own_channels(recorded, layout):
    finding, columns = recorded([one for n in STEPS for one in SHARING[layout](n)])
    assert (finding.channels, finding.rate_hz) == (("T1/rpm", "T2/rpm"), 5)
    for device in DEVICES:
        read = columns[f"{device}/rpm"]
        assert np.unique(read[~np.isnan(read)])[:18].tolist() == [rpm(device, n) for n in range(18)]


@pytest.mark.parametrize(
    "more",
    [
        lambda n: {"state": "run" if n < 10 else "stop"},
        lambda n: {"id": f"message {n}"},
        lambda n: {"beat": ["tick", "tock"][n % 2]},
        lambda n: {"accel": {"x": 1}, "gyro": {"x": 2}},
    ],
)
def test_a_state_or_a_group_of_sensors_is_no_device(more):
    finding, _ = sniffed([{"t": n / 5, "rpm": n / 100} | more(n) for n in STEPS])
    assert (finding.format.format, finding.channels[0]) == ("json", "rpm")


@pytest.mark.parametrize("more", [{}, {"cells": [3.3] * 8}])
def test_a_list_of_phases_is_a_channel_for_each(recorded, more):
    finding, columns = recorded(
        [{"ts": ms(n), "P": [100 + n, 200 + n, 300 + n], "f": 50} | more for n in STEPS]
    )
    assert (finding.rate_hz, finding.channels[:4]) == (5, ("P[0]", "P[1]", "P[2]", "f"))
    assert columns["P[1]"].tolist() == [200 + n for n in STEPS]
    assert "If the items are samples of one channel" in finding.notes[0]


@pytest.mark.parametrize(("rows", "cycles"), [(3, 0.02), (40, 1)])
def test_a_list_that_runs_on_is_a_block_and_the_other_reading_is_given(rows, cycles):
    wave = np.sin(np.arange(20 * rows) * 2 * np.pi * cycles / rows).reshape(20, rows).tolist()
    finding, _ = sniffed([{"ts": ms(n), "x": wave[n]} for n in STEPS])
    assert (finding.channels, finding.rate_hz) == (("x",), 5 * rows)
    assert 'paths.lists = "channels"' in finding.notes[0]


def test_keys_that_are_stamps(recorded):
    finding, columns = recorded(
        [{str(ms(m)): {"Fx": m, "Fy": 2} for m in (2 * n, 2 * n + 1)} for n in range(10)]
    )
    assert (finding.rate_hz, columns["Fx"].tolist()) == (5, [*STEPS])
    finding, _ = sniffed([{"Fx": {str(ms(n)): n}} for n in STEPS])
    assert (finding.channels, "its keys are time stamps" in finding.problem) == ((), True)


@pytest.mark.parametrize("value", [lambda x: x, lambda x: {"dataType": "Double", "value": x}])
def test_a_status_object_gives_the_quality(recorded, value):
    codes = {7: 0x40000000, 9: 0x00960000}  # uncertain; good, but overridden
    finding, columns = recorded(
        [
            {"value": value(n), "statusCode": {"value": codes.get(n, 0) * (tag == "a")}}
            | {"sourceTimestamp": ms(n), "sourcePicoseconds": 0}
            for n in STEPS
            for tag in "ab"
        ],
        ("plant/t1/a", "plant/t1/b"),
    )
    assert (finding.channels, finding.assets) == (("a", "b"), ())
    np.testing.assert_array_equal(columns["a"][6:10], [6, np.nan, 8, 9])
    assert columns["b"][6:10].tolist() == [6, 7, 8, 9]


def test_fields_that_no_path_reads_are_named():
    finding, _ = sniffed(
        [{"ts": ms(n), "values": {"x": n}, "battery": 3.1, "more": [{"y": 1}]} for n in STEPS]
    )
    said = " ".join([*finding.channels, *finding.notes])
    assert all(name in said for name in ("x", "battery", "y"))


def test_values_that_take_turns_are_pointed_out():
    finding, _ = sniffed([{"t": n / 10, "rpm": 10 + 5 * (n % 2) + n / 100} for n in range(40)])
    assert "take turns" in finding.notes[0]


def surveyed(payloads):
    messages = [
        Message(TOPIC, payload.encode(), False, n / 5, EPOCH_S + n / 5)
        for n, payload in enumerate(payloads)
    ]
    [finding] = survey(messages)
    return finding


@pytest.mark.parametrize("as_json", [False, True])
@pytest.mark.parametrize(
    ("heading", "step"),
    [("time [ms]", 200), ("time [s]", 0.2), ("Zeit [s]", 0.2), ("time (ms)", 200), ("a.time", 0.2)],
)
def test_a_stamps_name_may_hold_its_unit_or_a_dot(heading, step, as_json):
    rows = [(round(step * (n + 5), 1), n % 3) for n in STEPS]
    finding = surveyed(
        json.dumps({heading: time, "Fx": value}) if as_json else f"{heading},Fx\n{time},{value}"
        for time, value in rows
    )
    assert ([*finding.channels], finding.rate_hz) == (["Fx"], pytest.approx(5))


def test_a_temperature_called_t_is_not_the_time():
    finding = surveyed(f"T [°C],Fx [N]\n{20 + n % 4},{n % 3}" for n in STEPS)
    assert [*finding.channels] == ["T", "Fx"]


@pytest.mark.parametrize(
    "payload",
    [
        "Scan time [ms],Time [s],Fx\n4,{s},{x}",
        '"Time [ms]","Fx"\n{ms},{x}',
        "Time [min],Fx\n{minutes},{x}",
        "T [UTC],Fx\n2024-01-31T10:00:{s:04.1f}Z,{x}",
        '{{"meta": {{"Time [ms]": {ms}}}, "Fx": {x}}}',
        '{{"Time [ms]": {ms}, "rows": [{{"name": "Fx", "value": {x}}}]}}',
    ],
)
def test_the_stamp_is_found_and_gives_the_true_rate(payload):
    finding = surveyed(payload.format(s=n / 5, ms=200 * n, minutes=n / 300, x=n % 3) for n in STEPS)
    assert ({*finding.channels} - {"Scan time"}, finding.rate_hz) == ({"Fx"}, pytest.approx(5))
