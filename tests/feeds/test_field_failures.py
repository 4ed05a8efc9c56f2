"""What goes wrong in the field, beyond the decoders; and the limits of a stream."""

import asyncio
import json
import threading

import numpy as np
import pytest

from rigwatch.errors import InputError
from rigwatch.ingest import message_queue
from rigwatch.ingest.feed import Message
from rigwatch.ingest.formats import encode_native
from rigwatch.mqtt.client import connected
from rigwatch.serve import scheduler
from rigwatch.web.metrics import metrics_text
from tests.feeds.conftest import deliver, until
from tests.support.processes import Mosquitto
from tests.support.signals import recording_of, replayed, trained, waves
from tests.support.wire import EPOCH_S, WIRES

STOP_ON_X = [{"channel": "x", "max": 1, "action": "stop"}]
TWO_STREAMS = "".join(
    f'[streams.{name}]\ntopic = "{name}"\nrate_hz = 10\n'
    'limits = [{ channel = "x", max = 1, action = "stop" }]\n'
    for name in ("quiet", "busy")
)


def sample(t, **readings):
    return json.dumps({"t": t, **readings}).encode()


def kepware(t, **tags):
    stamp = round((EPOCH_S + t) * 1000)
    values = [{"id": k, "v": v or 0, "q": v is not None, "t": stamp} for k, v in tags.items()]
    return json.dumps({"timestamp": stamp, "values": values})


def test_an_unchanged_tag_is_held_and_a_dead_one_is_noticed(bench_of):
    limits = [*STOP_ON_X, {"channel": "valve", "max": 5, "action": "stop"}]
    bench = bench_of(topic="k", format="kepware", rate_hz=10, max_age_s=3, limits=limits)
    for tick in range(70):
        tags = {"x": tick / 100} if tick else {"x": 0.5, "valve": 1}
        bench.send("k", kepware(tick / 10, **tags), tick / 10)
        if tick in (25, 40):
            assert bench.permits == (tick == 25)
    assert np.flatnonzero(bench.column("valve") == 1).tolist() == list(range(31))
    assert {a.detector: a.evidence.channels for a in bench.alarms} == {
        "dropout": ("valve",),
        "not-scored": ("valve",),
    }


def test_bad_quality_ends_the_hold(bench_of):
    bench = bench_of(topic="k", format="kepware", rate_hz=10, channels=["x", "y"])
    for tick, tags in enumerate([{"y": 4}, {}, {"y": None}, {}, {"y": 5}]):
        bench.send("k", kepware(tick / 10, x=1, **tags), tick / 10)
    np.testing.assert_array_equal(bench.column("y"), [4, 4, np.nan, np.nan, 5])


def test_tags_of_other_channels_do_not_keep_a_stream_fresh(bench_of):
    bench = bench_of(topic="k", format="kepware", rate_hz=10, limits=STOP_ON_X)
    for tick in range(40):
        bench.send("k", kepware(tick / 10, **{"x" if tick < 10 else "other": 0.5}), tick / 10)
    assert (len(bench.times), bench.raised, bench.permits) == (10, ["stale"], False)


def test_held_values_are_no_sign_of_life(bench_of):
    keys = {"format": "value", "on_change": True, "max_age_s": 10, "permit_timeout_s": 3}
    limits = [{**STOP_ON_X[0], "persistence": "3/3"}]
    bench = bench_of(topic="plc/+", rate_hz=2, limits=limits, **keys)
    bench.send("plc/x", "0.5", 0.0)
    bench.wait_until(2.9)
    assert bench.permits
    bench.wait_until(3.1)
    assert not bench.permits
    bench.send("plc/x", "2", 7.0)
    bench.wait_until(16.9)
    assert bench.raised == ["limit"]
    assert bench.alarms[0].start_s == EPOCH_S + 8
    bench.wait_until(17.2)
    assert bench.raised == ["limit", "stale"]


@pytest.mark.parametrize(
    ("sent_hz", "raised"), [(10, []), (5, ["wrong-rate"]), (40, ["wrong-rate"])]
)
def test_the_rate_of_merged_tags_is_checked(bench_of, sent_hz, raised):
    bench = bench_of(topic="k", format="kepware", rate_hz=10, limits=STOP_ON_X)
    for time_s in np.arange(0, 8, 1 / sent_hz):
        bench.send("k", kepware(time_s, x=0.5), time_s)
    assert (bench.raised, bench.permits) == (raised, not raised)


@pytest.mark.parametrize(("dead", "fault"), [("loads", "stale"), ("speed", "not-scored")])
def test_two_topics_and_rates_make_one_stream_until_one_dies(bench_of, waves_model, dead, fault):
    sources = [
        {"topic": "loads"},
        {"topic": "speed", "format": "csv", "csv": {"columns": ["t", "n"]}, "rename": {"n": "x"}},
    ]
    bench = bench_of(sources=sources, detectors=[{"model": waves_model}], limits=STOP_ON_X)
    data = waves(1, duration_s=10)
    for start in range(0, 1000, 10):
        block = data.rows(slice(start, start + 10))
        time_s, silent = block.times[0], dead if start >= 400 else None
        if start % 50 == 0 and silent != "speed":
            bench.send("speed", f"{time_s},{time_s / 100}", time_s)
        if silent != "loads":
            bench.send("loads", encode_native(block.samples, 0.01), time_s + 0.09)
        if 200 <= start < 400:
            assert bench.permits
            assert bench.times[-1] > block.times[0]
    bench.wait_until(10.0)
    assert np.array_equal(bench.column("Fy")[100:400], data.column("Fy")[100:400])
    assert bench.column("x")[100:400] == pytest.approx(np.arange(100, 400) // 50 / 200)
    assert fault in bench.raised
    assert not bench.permits


def test_a_faster_gateway_is_decimated_as_in_replay(bench_of, waves_model, waves_bundle):
    data = waves(1, duration_s=3, rate_hz=200)
    bench = bench_of(
        topic=WIRES["neuron"].topic,
        format="neuron",
        rate_hz=200,
        detectors=[{"model": waves_model}],
    )
    data.values[450:, 1] += 5
    for time_s, message in zip(data.times, WIRES["neuron"].encode(data), strict=True):
        bench.send(*message, time_s)
    [live] = (a.start_s - EPOCH_S for a in bench.alarms if a.detector == "pca-lstm")
    replay = replayed(data, waves_bundle, rate_hz=200)
    assert live == pytest.approx(next(a.start_s for a in replay.events if a.detector == "pca-lstm"))


@pytest.mark.parametrize("name", ["json", "json-blocks", "line-protocol", "kepware", "opcua"])
def test_duplicates_are_dropped_by_their_time_or_number(bench_of, waves_model, name):
    wire, data = WIRES[name], waves(1, duration_s=3)
    bench = bench_of(
        topic=wire.topic, detectors=[{"model": waves_model}], **wire.config(data.channels)
    )
    messages = wire.encode(data)
    for number, message in enumerate(messages):
        bench.send(*message, 3 * number / len(messages))
        bench.send(*messages[max(number - number % 3, 0)])
    aligner = bench.monitor.pipeline.grid.aligner
    dropped = bench.feed.dropped + aligner.dropped
    assert dropped["duplicate"] + dropped["late"] == dropped.total() == 300
    assert (bench.raised, aligner.gaps, bench.permits) == ([], 0, True)


def test_a_retained_tag_is_never_held(bench_of):
    bench = bench_of(topic="plc/+", format="value", rate_hz=10, channels=["y"], limits=STOP_ON_X)
    bench.put("plc/x", "99", retained=True)
    for tick in range(8):
        bench.send("plc/y", str(tick), tick / 10)
    assert np.isnan(bench.column("x")).all()
    assert (bench.feed.dropped["retained"], bench.raised, bench.permits) == (1, [], False)


def test_a_status_string_is_counted_and_logged_sparingly(bench_of, caplog):
    bench = bench_of(topic="rig/#", rate_hz=10, limits=STOP_ON_X)
    for tick in range(150):
        bench.send("rig/status", "online", tick / 10)
        bench.send("rig/daq", sample(tick / 10, x=0.5))
    assert (bench.feed.dropped["malformed"], len(caplog.messages)) == (150, 3)
    assert bench.permits


def test_a_wrong_config_is_an_error_with_its_fix(bench_of, caplog):
    bench = bench_of(topic="plc/+", format="value", rate_hz=10, limits=STOP_ON_X)
    for tick in range(400):
        bench.send("plc/x", "0.5", tick / 30)
    [record] = caplog.records
    assert record.levelname == "ERROR"
    assert "set rate_hz to the real one" in record.message


def test_a_topic_that_brings_nothing_is_named(bench_of, caplog):
    bench = bench_of(topic="a", sources=[{"topic": "b"}], rate_hz=10, channels=["x", "y"])
    for tick in range(60):
        bench.send("a", sample(tick / 10, x=tick), tick / 10)
    [message] = caplog.messages
    assert "no sample yet on ['b']" in message


def test_a_shared_subscription_is_refused(bench_of):
    with pytest.raises(InputError, match="would split the stream"):
        bench_of(sources=[{"topic": "$share/group/daq"}], rate_hz=1, channels=["x"])


def test_a_constant_channel_leaves_scores_finite():
    def with_constant(data):
        return recording_of(
            100.0, Fx=data.column("Fx"), Fy=data.column("Fy"), on=np.ones(len(data.times))
        )

    bundle = trained("pca-lstm", [with_constant(waves(0))], preset="linear")
    scores = replayed(with_constant(waves(1, duration_s=5)), bundle).traces["pca-lstm"].score
    assert np.isfinite(scores[200:]).all()


async def test_it_subscribes_again_and_exports_what_was_lost(serving, tmp_path, cleanup):
    broker = Mosquitto(tmp_path)
    cleanup.callback(broker.kill)
    async with serving(TWO_STREAMS, broker) as service:
        feed = service.streams["quiet"].feed
        for first, total in ((0, 10), (40, 20)):
            async with connected(service.broker) as daq:
                await daq.publish("quiet", sample(first / 10, dt=0.1, x=[0] * 10), qos=1)
            await until(lambda total=total: feed.samples == total)
            broker.kill()
            await until(lambda: not service.subscriber.connected)
            broker.start()
            await until(lambda: service.is_ready)
        metrics = (await metrics_text(service)).decode()
    assert 'rigwatch_gaps_total{stream="quiet"} 1.0' in metrics
    assert 'rigwatch_missing_samples_total{stream="quiet"} 30.0' in metrics


@pytest.mark.parametrize(
    ("keys", "reason", "kept"),
    [("max_messages_per_s = 700", "over_rate", 700), ("", "overload", 1000)],
)
async def test_a_flood_is_cut_off_and_the_other_stream_goes_first(
    serving, mosquitto, monkeypatch, keys, reason, kept
):
    monkeypatch.setattr(message_queue, "MAX_QUEUED_MESSAGES", 1000)
    monkeypatch.setattr(
        scheduler, "_URGENT_S", -1.0
    )  # one step a turn, however fast this machine is
    async with serving(TWO_STREAMS + keys, mosquitto) as service:
        quiet, busy = service.streams.values()
        for tick in range(5000):
            service.router.deliver(Message("busy", sample(tick / 10, x=0), False, 0.0, 0.0))
        deliver(service, "quiet", sample(0, x=2))
        await asyncio.sleep(0)
        assert quiet.delivery.stop
        assert busy.feed.messages == 1
        await until(lambda: service.router.is_idle)
        assert (busy.feed.samples, +busy.feed.dropped) == (kept, {reason: 5000 - kept})
        assert not +quiet.feed.dropped


async def test_a_large_message_is_decoded_aside_and_in_order(serving, mosquitto, monkeypatch):
    async with serving(TWO_STREAMS, mosquitto) as service:
        quiet, busy = service.streams.values()
        decoder, released = busy.feed.sources[0].decoder, threading.Event()
        decode = decoder.decode
        monkeypatch.setattr(decoder, "decode", lambda *a: released.wait(40) and decode(*a))
        deliver(service, "busy", sample(0, dt=0.1, x=[0] * 10_000))
        deliver(service, "busy", sample(1000, x=2))
        deliver(service, "quiet", sample(0, x=2))
        await until(lambda: quiet.delivery.stop)
        assert busy.feed.samples == 0
        released.set()
        assert (await until(lambda: busy.delivery.stop)).time == 1000
        assert busy.feed.samples == 10_001
        assert not +busy.monitor.pipeline.grid.aligner.dropped
