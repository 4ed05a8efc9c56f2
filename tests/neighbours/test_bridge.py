"""The bridge as a process, from each kind of source to a real broker."""

import json
import os
import runpy
import signal
import socket
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter

from rigwatch._bridge import growing
from rigwatch._bridge.growing import GrowingFile
from rigwatch._bridge.messages import CsvLines, Frames, WrongColumnsError
from rigwatch.ingest.formats import FormatConfig, make_decoder
from rigwatch.recordings import ReadOptions
from tests.support.command import command
from tests.support.processes import close_paho, eventually, free_port

TOPIC = "lab/daq"
# The bridge drops what has waited half a second, and these tests send each row once.
alone = pytest.mark.alone


@pytest.fixture
def heard(mosquitto, connect):
    return connect(mosquitto.port, TOPIC)


@pytest.fixture
def bridge_of(run, mosquitto, heard):
    return lambda *options: run("bridge", *options, "--topic", TOPIC, "--broker", mosquitto.url)


def rows_of(client):
    """As the service reads them."""
    decoders = [(make_decoder(FormatConfig(), TOPIC, 100), m.payload) for m in client.messages]
    parts = [s for own, payload in decoders for s in own.decode(TOPIC, payload, 0, False).samples]
    return [[round(t, 6), *row] for s in parts for t, row in zip(s.times, s.values, strict=True)]


def wait_for_rows(client, expected):
    eventually(lambda: len(rows_of(client)) >= len(expected), "the rows")
    assert rows_of(client) == expected


@pytest.fixture
def udp(bridge_of, cleanup):
    def start(*options):
        port = free_port()
        bridge = bridge_of(f"udp://:{port}", *options).wait_for("Listening")
        sender = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        return bridge, lambda data: sender.sendto(data, ("127.0.0.1", port))

    return start


@alone
def test_datagrams_are_passed_on_as_they_are(udp, heard):
    bridge, send = udp()
    datagrams = [b'{"t": 1, "x": 2}', b"\x00\xff\x80\x01", b"basin wg=0.1,n=3i 16765", b"1,2"]
    for datagram in datagrams:
        send(datagram)
    eventually(lambda: [m.payload for m in heard.messages] == datagrams)
    assert "Published 4 messages on lab/daq. None was dropped." in bridge.end()


@alone
def test_only_named_senders_are_heard(udp, heard):
    bridge, send = udp("--allow", "127.0.0.2")
    send(b"1")
    bridge.wait_for("add --allow 127.0.0.1")
    assert ("1 because their sender is not named" in bridge.end(), heard.messages) == (True, [])


@alone
def test_what_waited_through_a_pause_or_an_outage_is_dropped(udp, heard, mosquitto, connect):
    bridge, send = udp()
    bridge.process.send_signal(signal.SIGSTOP)
    for _ in range(5):
        send(b"old")
    time.sleep(0.7)
    bridge.process.send_signal(signal.SIGCONT)
    bridge.wait_for("Dropped 5 because they had waited too long")
    time.sleep(0.4)
    mosquitto.kill()
    bridge.wait_for("Cannot publish")
    send(b"old")
    time.sleep(0.2)
    mosquitto.start()
    later = connect(mosquitto.port, TOPIC)
    eventually(lambda: send(b"new") and later.messages)
    assert {m.payload for m in heard.messages + later.messages} == {b"new"}
    assert "because the broker was out of reach" in bridge.end()


@alone
def test_a_tcp_stream_is_joined_again_and_a_cut_line_is_left_out(bridge_of, heard):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(30)
        bridge_of(f"tcp://127.0.0.1:{server.getsockname()[1]}")
        for pieces in ([b"Time [ms];Fx [N]\r\n0;1", b",5\r\n10;2,5\r\n20;3"], [b"30;4,5\r\n"]):
            with server.accept()[0] as connection:
                for piece in pieces:
                    connection.sendall(piece)
                    time.sleep(0.05)
        wait_for_rows(heard, [[0, 1.5], [0.01, 2.5], [0.03, 4.5]])


@alone
def test_a_daq_may_connect_to_the_bridge(bridge_of, heard):
    port = free_port()
    bridge = bridge_of(f"tcp://:{port}", "--listen", "--frame", "length").wait_for("Listening")
    with socket.create_connection(("127.0.0.1", port)) as daq:
        daq.sendall(b"\0\0\0\3a\nb\0\0\0\1\xff")
        eventually(lambda: [m.payload for m in heard.messages] == [b"a\nb", b"\xff"])
        assert "Traceback" not in bridge.end()


@alone
def test_standard_input_until_it_ends(bridge_of, heard):
    bridge = bridge_of("-", "--columns", "t,Fx").wait_for("Publishing")
    bridge.type(b"0.00,1\n0.01,2,9\nready\n0.02,3\n")
    bridge.process.stdin.close()
    assert bridge.process.wait(30) == 0
    wait_for_rows(heard, [[0, 1], [0.02, 3]])
    assert "Dropped 1 because they did not have the 2 named columns" in bridge.log


@pytest.mark.parametrize("size", [1, 3, 100])
def test_frames_do_not_depend_on_how_the_bytes_come(size):
    for frame, data in (("lines", b"ab\r\ncd\0e"), ("2", b"abcde"), ("length", b"\0\0\0\2ab" * 2)):
        frames = Frames(frame)
        cut = [m for at in range(0, len(data), size) for m in frames.cut(data[at : at + size])]
        assert cut == [b"ab", b"ab" if frame == "length" else b"cd"]


def test_words_and_dates_in_csv_lines_are_kept():
    converted = CsvLines(None).converted(b"Timestamp,T,state\n2024-01-31T10:00:00Z,21.5,run\n")
    assert json.loads(converted) == {"t": "2024-01-31T10:00:00Z", "T": 21.5, "state": "run"}


@pytest.mark.parametrize("header", ["time,Fx", "Fy,Fx"])
@pytest.mark.parametrize("text", ["{}\nOK", "{}\nStarting acquisition", "Acme DAQ ready\n{}"])
def test_a_greeting_beside_the_header_does_not_name_the_columns(text, header):
    assert json.loads(CsvLines(None).converted(f"{text.format(header)}\n0.1,2".encode()))["Fx"] == 2


@pytest.mark.parametrize("text", [b"t,Fx,Fy\ns,N,kN", b"Logger ready\nt,Fx,Fy\nBattery 87"])
def test_nor_does_a_row_of_units_or_a_status_with_a_number(text):
    lines = CsvLines(None)
    with suppress(WrongColumnsError):
        assert lines.converted(text) is None
    assert json.loads(lines.converted(b"10,2,3")) == {"t": 10, "Fx": 2, "Fy": 3}


def csv_lines(first, count):
    return "".join(
        f"{n / 100:.2f};{n},5\r\n".replace(".", ",") for n in range(first, first + count)
    )


def append(path, text, encoding="utf-8"):
    with path.open("ab") as file:
        file.write(text.encode(encoding))


@pytest.mark.parametrize(("old", "encoding"), [(0, "utf-8"), (2, "cp1252"), (9000, "utf-16-le")])
@alone
def test_a_growing_file_gives_only_its_new_rows(bridge_of, heard, tmp_path, old, encoding):
    path, new = tmp_path / "run1.csv", csv_lines(old, 6)
    append(path, f"Prüfstand 2\r\nZeit;Fx\r\ns;N\r\n{csv_lines(0, old)}{new[:3]}", encoding)
    bridge = bridge_of(tmp_path / "*.csv").wait_for("Following" if old > 4 else "Waiting")
    append(path, new[3:] + "99,", encoding)
    expected = [[n / 100, n + 0.5] for n in range(old, old + 6)]
    wait_for_rows(heard, expected)

    append(tmp_path / "run2.csv", f"Zeit;Fx\r\n{csv_lines(0, 5)}")
    wait_for_rows(heard, expected + [[n / 100, n + 0.5] for n in range(5)])
    append(tmp_path / "copied.csv", f"Zeit;Fx\r\n{csv_lines(0, 6000)}")
    bridge.wait_for("waited too long to be live")
    assert len(rows_of(heard)) == 11


@alone
def test_an_old_file_that_becomes_the_newest_is_not_replayed(bridge_of, heard, tmp_path):
    for number, name in enumerate(("old.csv", "new.csv")):
        append(tmp_path / name, f"Zeit;Fx\r\n{csv_lines(0, 20)}")
        os.utime(tmp_path / name, (1e9 + number,) * 2)
    bridge = bridge_of(tmp_path / "*.csv").wait_for("new.csv, without its earlier rows")
    (tmp_path / "new.csv").unlink()
    bridge.wait_for("old.csv, without its earlier rows")
    (tmp_path / "old.csv").rename(tmp_path / "done.csv")
    bridge.wait_for("done.csv, without its earlier rows")
    append(tmp_path / "done.csv", csv_lines(20, 1))
    wait_for_rows(heard, [[0.2, 20.5]])


@alone
def test_rows_that_piled_up_out_of_reach_are_not_live(bridge_of, heard, tmp_path):
    append(path := tmp_path / "run.csv", f"Zeit;Fx\r\n{csv_lines(0, 20)}")
    bridge = bridge_of(path).wait_for("without its earlier rows")
    away = path.rename(tmp_path / "away")
    append(away, csv_lines(20, 5))
    bridge.wait_for("Waiting for rows")
    time.sleep(0.6)
    away.rename(path)
    bridge.wait_for("waited too long to be live")
    append(path, csv_lines(25, 1))
    wait_for_rows(heard, [[0.25, 25.5]])


@pytest.mark.parametrize("end", ["\n", "\r"])
def test_more_than_can_be_read_at_once_is_passed_over(tmp_path, monkeypatch, end):
    def lines(first, count):
        return csv_lines(first, count).replace("\r\n", end)

    monkeypatch.setattr(growing, "_MOST_NEW_BYTES", 2**17)
    append(path := tmp_path / "run.csv", f"Zeit;Fx{end}{lines(0, 20_000)}")
    file = GrowingFile(path, ReadOptions())
    assert file.more() is None
    append(path, lines(20_000, 2) + "2")
    assert file.more().values[-2:, 0].tolist() == [20_000.5, 20_001.5]
    assert file.more() is None


@alone
def test_a_tdms_file_that_is_seldom_flushed(bridge_of, heard, tmp_path):
    def flush(number):
        values = np.arange(50.0) + 50 * number
        with TdmsWriter(tmp_path / "run.tdms", "a") as file:
            file.write_segment([ChannelObject("rig", "Fx", values, {"wf_increment": 0.01})])

    flush(0)
    bridge = bridge_of(tmp_path / "run.tdms").wait_for("without its earlier rows")
    for number in range(1, 5):
        time.sleep(0.5)
        flush(number)
        wait_for_rows(heard, [[n / 100, n] for n in range(50, 50 * number + 50)])
    bridge.wait_for("too slow to stop a rig in time")


def test_a_long_tdms_file_is_followed_without_its_old_segments(tmp_path):
    random, path, count = np.random.default_rng(0), tmp_path / "run.tdms", 0

    def flush(rows):
        nonlocal count
        ramp, count = count + np.arange(float(rows)), count + rows
        with TdmsWriter(path, "a") as file:
            timing = {"wf_increment": 0.01}
            file.write_segment(
                [ChannelObject("g", n, s * ramp, timing) for n, s in (("a", 1), ("b", -1))]
            )

    flush(10)
    growing, pieces = GrowingFile(path, ReadOptions()), []
    for rows in [10] * 30 + [7] * 30 + [10] * 30:
        flush(rows)
        if random.random() < 0.6:
            pieces.append(growing.more())
    flush(10)
    pieces.append(growing.more())
    ramp = np.arange(count)
    np.testing.assert_array_equal(np.vstack([p.values for p in pieces]), np.c_[ramp, -ramp])
    np.testing.assert_allclose(np.concatenate([p.times for p in pieces]), ramp / 100)
    assert len(growing._source._kept) < 5


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["udp://0.0.0.0:5005"], "Name the DAQ with --allow"),
        (["tcp://0.0.0.0:5005", "--listen"], "Name the DAQ with --allow"),
        (["udp://127.0.0.1"], "The bridge cannot read from"),
        (["udp://:5005", "--frame", "8"], "--frame does nothing"),
        (["-", "--frame", "0"], "--frame takes"),
    ],
)
def test_bad_options(arguments, advice, mosquitto):
    assert advice in command("bridge", *arguments, "--topic", TOPIC, "--broker", mosquitto.url).err


def test_the_example_publishes_a_callbacks_blocks(mosquitto, heard, cleanup):
    example = runpy.run_path(Path(__file__).parents[2] / "examples/daq_callback.py")
    client, publish = example["block_publisher"](["Fx", "Fy"], 100, port=mosquitto.port)
    cleanup.callback(close_paho, client)
    eventually(client.is_connected)
    publish(np.float32([[1, 2], [3, 4]]))
    publish([[5], [6]])
    wait_for_rows(heard, [[0, 1, 3], [0.01, 2, 4], [0.02, 5, 6]])
