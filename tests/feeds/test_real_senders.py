"""Gateways' own ways with names, stamps, quality and text, from `sniff` to whole rows."""

import json
import tomllib
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

from rigwatch.cli.config_draft import draft_config
from rigwatch.config import Config
from rigwatch.dispatch.playback import _messages
from rigwatch.ingest.feed import Message
from rigwatch.ingest.survey import survey
from rigwatch.recordings import read_recording
from rigwatch.serve.stream_plan import plan_streams
from tests.formats.feed import Feed
from tests.support.command import command
from tests.support.model_site import Site, config_of

NOW_S = datetime(2025, 6, 2, 10, tzinfo=UTC).timestamp()
STEPS = range(12)


def iso(step, ahead_s=0, mark="Z"):
    moment = datetime.fromtimestamp(NOW_S + step / 5 + ahead_s, UTC)
    return moment.replace(tzinfo=None).isoformat(timespec="milliseconds") + mark


def messages(payloads, a_step=1):
    texts = (p if isinstance(p, str) else json.dumps(p) for p in payloads)
    return [
        Message("plc", text.encode(), False, n // a_step / 5, NOW_S + n // a_step / 5)
        for n, text in enumerate(texts)
    ]


def rows_of(config, heard):
    [plan] = plan_streams(config, Path()).values()
    batches = []
    for message in heard:
        plan.feed.receive(0, message)
        batches.append(plan.feed.take(message.steady_s))
    batches = [batch for batch in (*batches, plan.feed.finish()) if batch]
    times, values = (np.concatenate([batch[part] for batch in batches]) for part in (0, 1))
    return times, dict(zip(plan.feed.channels, values.T.tolist(), strict=True))


def sniffed(payloads, a_step=1):
    """The draft's text, and the times and channels that it then reads."""
    heard = messages(payloads, a_step)
    text = draft_config(survey(heard), {})
    assert "rate_hz = 5.0" in text
    return text, *rows_of(Config.model_validate(tomllib.loads(text)), heard)


@pytest.mark.parametrize("name_key", ["DisplayName", "tagName"])
def test_one_topic_carries_many_tags_by_a_name_field(name_key):
    def tag(name, step, value, code=0):
        return {name_key: name, "Value": value, "StatusCode": code, "SourceTimestamp": iso(step)}

    _, times, found = sniffed(
        [tag("Oil", n, 50 + n, 2**31 * (n == 4)), tag("Rpm", n, 900 + n)] for n in STEPS
    )
    np.testing.assert_allclose(times, NOW_S + np.array(STEPS) / 5, rtol=0, atol=1e-3)
    np.testing.assert_array_equal(found["Oil"], [np.nan if n == 4 else 50 + n for n in STEPS])
    assert found["Rpm"] == [900 + n for n in STEPS]


def test_writers_of_the_same_name_get_a_channel_each():
    def writers(n):
        return [
            {"DataSetWriterId": w, "Timestamp": iso(n), "Payload": {"Pitch": w + n}} for w in (1, 2)
        ]

    _, _, found = sniffed({"MessageType": "ua-data", "Messages": writers(n)} for n in STEPS)
    assert found == {f"{w}.Pitch": [w + n for n in STEPS] for w in (1, 2)}


def test_series_of_the_same_field_get_a_channel_each():
    points = (
        f"load,line={w} kn={w + n} {NOW_S * 1e3 + 200 * n:.0f}" for n in STEPS for w in (1, 2)
    )
    assert sniffed(points, 2)[2] == {f"{w}.kn": [w + n for n in STEPS] for w in (1, 2)}


def test_tags_that_come_apart_make_one_row_a_stamp_and_bad_quality_is_missing():
    def point(name, n):
        quality = "Bad sensor. StatusBad (0x80000000)" if (name, n) == ("Oil", 5) else "OK (0x0)"
        return f'ua,id={name} {name}={n},Quality="{quality}" {NOW_S * 1e3 + 200 * n:.0f}'

    _, times, found = sniffed((point(name, n) for n in STEPS for name in ("Oil", "Rpm")), 2)
    assert len(set(times[-11:].round(3))) == 11
    np.testing.assert_array_equal(found["Oil"][-11:], [np.nan if n == 5 else n for n in STEPS[1:]])
    assert found["Rpm"][-11:] == [*STEPS[1:]]


@pytest.mark.parametrize(
    ("key", "stamp", "first_s"),
    [
        ("TimestampMS", lambda n: NOW_S * 1e3 + 200 * n, NOW_S),
        ("event_time", iso, NOW_S),
        ("SampleTime", lambda n: round((NOW_S + 11_644_473_600) * 1e7) + 2_000_000 * n, NOW_S),
        ("elapsed_ms", lambda n: 7000 + 200 * n, 7),
    ],
)
@pytest.mark.parametrize("as_csv", [False, True])
def test_a_stamp_under_another_key_is_the_time(key, stamp, first_s, as_csv):
    _, times, found = sniffed(
        f"{key},Oil\n{stamp(n)},{50 + n}" if as_csv else {key: stamp(n), "Oil": 50 + n}
        for n in STEPS
    )
    assert list(found) == ["Oil"]
    np.testing.assert_allclose(times, first_s + np.array(STEPS) / 5, rtol=0, atol=1e-3)


def test_hexadecimal_is_read_as_such_and_the_rest_is_said():
    text, _, found = sniffed(
        {"seq": n, "pdin": f"{408 + n:04X}", "raw": "0198", "state": "Run", "spare": None}
        for n in STEPS
    )
    assert found == {"pdin": [408 + n for n in STEPS], "raw": [198] * 12}
    for said in (
        "count the messages: seq",
        "gate condition can use: state ('Run')",
        "in every message: spare",
        "raw is text",
    ):
        assert said in text


def test_local_time_is_remarked_on_and_a_zone_mends_it(caplog):
    payloads = [{"t": iso(n, 7200, ""), "Oil": 50 + n} for n in STEPS]
    text, times, _ = sniffed(payloads)
    assert "2 h ahead" in text
    assert caplog.text.count("timezone =") == 1
    assert times[0] == NOW_S + 7200
    caplog.clear()
    config = config_of(topic="plc", rate_hz=5, channels=["Oil"], timezone="Europe/Oslo")
    assert rows_of(config, messages(payloads))[0][0] == NOW_S
    assert not caplog.text


def test_the_repeated_hour_follows_the_arrival():
    feed, first_s = (
        Feed(timezone="Europe/Oslo"),
        datetime(2025, 10, 26, 0, 30, tzinfo=UTC).timestamp(),
    )
    for at_s in (first_s, first_s + 3600):
        assert feed.times({"t": "2025-10-26T02:30:00", "x": 1}, at_s=at_s) == [at_s]


def test_an_overload_code_is_missing_as_in_a_file():
    config = config_of(topic="plc", rate_hz=5, channels=["x"])
    found = rows_of(config, messages({"t": n / 5, "x": x} for n, x in enumerate([1, 9.9e37, 2])))
    np.testing.assert_array_equal(found[1]["x"], [1, np.nan, 2])


def test_names_that_differ_in_case_are_never_mixed_up():
    config = config_of(topic="plc", rate_hz=5, channels=["P", "p"])
    found = rows_of(config, messages({"t": n / 5, "p": n, "P": 100 + n} for n in STEPS))[1]
    assert found == {"P": [100 + n for n in STEPS], "p": [*STEPS]}


def test_a_flag_that_is_a_number_stays_a_channel():
    assert Feed("csv").readings("valid,Quality,x\ntrue,200,1") == {
        "valid": 1,
        "Quality": 200,
        "x": 1,
    }


def run_site(keys, samples):
    site = Site(config_of(rate_hz=10, **keys))
    sent = [
        (n / 10 + 0.1, "daq", json.dumps({"t": n / 10} | s).encode()) for n, s in enumerate(samples)
    ]
    with closing(site.service):
        return site.run(len(sent) / 10 + 0.2, sent)


@pytest.mark.parametrize("spelt", ["Rotor\xa0speed", "rotor speed "])
def test_a_limit_trips_live_under_a_name_that_a_file_would_match(spelt):
    keys = {
        "channels": ["Rotor speed"],
        "limits": [{"channel": spelt, "max": 15, "action": "stop"}],
    }
    assert len(run_site(keys, [{"Rotor speed": n} for n in range(20)]).stops) == 1


@pytest.mark.parametrize(
    ("name", "status", "said"),
    [("Rotor\xa0speed", 0, True), ("Rotr speed", 0, True), ("Load2", 0, False), (" ", 2, False)],
)
def test_check_names_a_near_miss_and_refuses_no_name(tmp_path, name, status, said):
    (tmp_path / "rig.toml").write_text(
        '[streams.rig]\ntopic = "daq"\nrate_hz = 10\nchannels = ["Rotor speed", "Load1"]\n'
        f'limits = [{{ channel = "{name}", max = 1 }}]\n',
        encoding="utf-8",
    )
    done = command("check", tmp_path / "rig.toml")
    assert (done.status, "is nearly" in done.out) == (status, said)


def test_a_word_arms_a_live_stream():
    keys = {
        "arm_when": "State = Running",
        "rename": {"st": "State"},
        "limits": [{"channel": "x", "max": 5, "action": "stop"}],
    }
    site = run_site(keys, [{"x": 9 + n, "st": "Idle" if n < 15 else "RUNNING"} for n in range(30)])
    assert [stop["at_s"] for stop in site.stops] == [pytest.approx(1.6, abs=0.06)]


def test_publish_sends_the_words_of_a_file(tmp_path):
    (tmp_path / "run.csv").write_text("time,x,State\n0,1,Idle\n1,2,Idle\n2,3,Run\n3,4,Run\n")
    [(_, _, payload)] = _messages("daq", [read_recording(tmp_path / "run.csv")], 0)
    assert json.loads(payload)["State"] == ["Idle", "Idle", "Run", "Run"]
