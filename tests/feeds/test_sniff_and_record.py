import json
import subprocess
import sys
import threading
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rigwatch.cli.config_draft import draft_config
from rigwatch.ingest.feed import Message
from rigwatch.ingest.formats import FormatConfig, encode_native
from rigwatch.ingest.survey import Finding, survey
from rigwatch.recordings import read_recording
from tests.support.processes import eventually
from tests.support.signals import waves
from tests.support.wire import EPOCH_S, TOPIC, WIRES

DATA = waves(1, duration_s=3)


def overheard(messages, duration_s=3.0):
    arrivals_s = np.arange(len(messages)) * duration_s / len(messages) + 0.0123
    return [
        Message(*m, False, s, EPOCH_S + s)
        for m, s in zip(messages, arrivals_s.tolist(), strict=True)
    ]


@pytest.mark.parametrize("name", [name for name in WIRES if name != "binary"])
def test_the_drafted_config_reads_the_feed(name, bench_of):
    messages = WIRES[name].encode(DATA)
    config = tomllib.loads(draft_config(survey(overheard(messages)), {}))
    [keys] = config["streams"].values()
    assert (keys["rate_hz"], len(keys["channels"])) == (100, 3)
    bench = bench_of(**keys)
    for number, message in enumerate(messages):
        bench.send(*message, 3 * number / len(messages))
    read = np.column_stack([bench.column(channel) for channel in keys["channels"]])
    assert np.array_equal(read, DATA.values)


def test_a_survey_tells_assets_changes_and_noise_apart():
    def reading(t):
        return json.dumps({"t": t, "x": 1, "state": "run"}).encode()

    messages = [
        Message(f"farm/{name}/daq", reading(t), False, t, EPOCH_S + t)
        for t in range(0, 1800, 600)
        for name in ("T1", "T2")
    ]
    messages += [
        Message("plc/valve", b"1", False, t, EPOCH_S + t) for t in (0, 1, 5, 6, 20, 23, 60)
    ]
    messages += [
        Message("plc/status", b"online", False, 0, EPOCH_S),
        Message("old", reading(0), True, 0, EPOCH_S),
    ]
    farm, old, status, valve = survey(messages)
    assert (farm.topic, farm.assets, farm.channels) == ("farm/+/daq", ("T1", "T2"), ("x",))
    assert farm.rate_hz == pytest.approx(1 / 600)
    assert (valve.on_change, valve.rate_hz) == (True, 1)
    assert "retained" in old.problem
    assert "no readings" in status.problem


TEXT = st.text("a \"'\\#=[]\n\r\t\0\x1b\x7f\x85ü\u2028\u202e\U000e0001")


@given(TEXT, st.lists(TEXT, min_size=1, max_size=3))
def test_a_senders_text_stays_text(topic, channels):
    topic += '"\n[state]\ndir = "x"\x1b\x7f\\'
    stream = Finding(topic, 1, FormatConfig(), tuple(channels), 1.0, assets=(topic,))
    text = draft_config([stream, Finding(topic, 1, problem=topic)], {})
    config = tomllib.loads(text)
    [keys] = config["streams"].values()
    assert (keys["topic"], keys["channels"], list(config)) == (
        topic,
        channels,
        ["broker", "streams"],
    )
    assert text.replace("\n", "").isprintable()


@pytest.fixture
def sending(mosquitto, connect, cleanup):
    """Publishes messages 10 ms apart in the background."""

    def start(messages):
        client, done = connect(mosquitto.port, "nothing"), threading.Event()

        def send():
            for message in messages:
                client.publish(*message)
                if done.wait(0.01):
                    return

        thread = threading.Thread(target=send)
        thread.start()
        cleanup.callback(thread.join)
        cleanup.callback(done.set)

    return start


def test_sniff_gives_a_config_that_check_and_record_take(
    command, mosquitto, connect, sending, tmp_path
):
    data = replace(waves(1), channels=('F"x', "=1+1", "Süd [N]"))
    listener, config = connect(mosquitto.port, "#"), tmp_path / "found.toml"
    sending(WIRES["kepware"].encode(data))
    status, printed, _ = command("sniff", "--broker", mosquitto.url, "--duration", 1, "-o", config)
    assert (status, printed) == (0, config.read_text(encoding="utf-8"))
    assert "of kepware, 3 channels, at 100 Hz" in printed
    assert command("check", config)[0] == 0
    assert command("sniff", "--broker", mosquitto.url, "-o", config)[0] == 2

    assert command("record", config, "-o", tmp_path / "run.csv", "--duration", 1)[0] == 0
    saved = read_recording(tmp_path / "run.csv")
    first = round((saved.times[0] - EPOCH_S) * 100)
    assert saved.channels == data.channels
    assert np.array_equal(saved.values, data.values[first : first + len(saved.times)])
    assert {message.topic for message in listener.messages} == {TOPIC}


def test_sniff_never_asks_for_a_sparkplug_birth_but_record_does(
    command, mosquitto, connect, sending, tmp_path
):
    wire, commands = WIRES["sparkplug"], connect(mosquitto.port, "spBv1.0/+/NCMD/#")
    sending(wire.encode(waves(1, duration_s=30))[2:])
    status, _, errors = command("sniff", "--broker", mosquitto.url, "--duration", 0.7)
    assert (status, commands.messages) == (2, [])
    assert "no Sparkplug birth message has named the metrics" in errors

    config = tmp_path / "rig.toml"
    config.write_text(
        f'[streams.a]\ntopic = "{wire.topic}"\nformat = "sparkplug"\n'
        'rate_hz = 100\nchannels = ["Fx"]'
    )
    command(
        "record", config, "--broker", mosquitto.url, "-o", tmp_path / "a.csv", "--duration", 0.7
    )
    commands.wait("NCMD/daq")
    assert not (tmp_path / "a.csv").exists()


def test_assets_are_recorded_as_one_file_that_reads_as_a_fleet(
    command, mosquitto, sending, tmp_path
):
    sending([(f"farm/{n}/daq", json.dumps({"t": t, "x": n})) for t in range(2000) for n in (7, 8)])
    path = tmp_path / "farm.csv"
    arguments = ["--topic", "farm/+/daq", "--broker", mosquitto.url, "--duration", 1]
    assert command("record", *arguments, "-o", path)[0] == 0
    saved = read_recording(path)
    assert [np.nanmean(saved.column(name)) for name in ("7/x", "8/x")] == [7, 8]


def test_a_killed_recording_is_kept_and_can_be_trained_on(
    command, mosquitto, sending, tmp_path, cleanup
):
    data, path = waves(1, duration_s=3000), tmp_path / "run.csv"
    blocks = (data.rows(slice(start, start + 50)) for start in range(0, len(data.times), 50))
    sending((TOPIC, encode_native(block.samples, 0.01)) for block in blocks)
    arguments = ["record", "--topic", TOPIC, "--broker", mosquitto.url, "-o", str(path)]
    process = subprocess.Popen(
        [sys.executable, "-m", "rigwatch", *arguments], stderr=subprocess.DEVNULL
    )
    cleanup.callback(process.wait)
    cleanup.callback(process.kill)
    eventually(lambda: path.exists() and path.read_bytes().count(b"\n") > 8000)
    process.kill()
    process.wait()
    content, saved = path.read_bytes(), read_recording(path)
    first = round(saved.times[0] * 100)
    assert np.array_equal(saved.values[:8000], data.values[first : first + 8000])
    assert (
        command("train", "pca-lstm", path, "--preset", "linear", "-o", tmp_path / "model")[0] == 0
    )

    status, _, errors = command(*arguments)
    assert (status, path.read_bytes()) == (2, content)
    assert "exists already" in errors
