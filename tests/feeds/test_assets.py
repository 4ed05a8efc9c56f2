"""Wildcard topics: a stream for each asset, or one for a fleet."""

import json

import numpy as np
import pytest

from rigwatch.alarms.alarm_list import Attribution
from rigwatch.backtest.inject import Fault, inject
from rigwatch.config import Config
from rigwatch.detect.bundle import save_bundle
from rigwatch.errors import InputError
from rigwatch.ingest.formats import encode_native
from rigwatch.mqtt.topics import without_overlap
from rigwatch.serve.assets import label_of
from rigwatch.serve.stream_plan import plan_streams
from rigwatch.validation import validated
from rigwatch.web.metrics import metrics_text
from tests.feeds.conftest import deliver, until
from tests.support.signals import recording_of, trained, waves
from tests.support.wire import WIRES

HEALTHY = waves(1, duration_s=3)
FAULTY = inject(HEALTHY, Fault("step", "Fy", 2.5, size=5.0)).select(HEALTHY.channels)
TURBINES = ("T1", "T2", "T3")


def block(recording):
    return encode_native(recording.samples, 0.01)


@pytest.fixture
def farm(waves_model):
    return lambda keys="", topic="farm/+/daq": (
        f'[streams.farm]\ntopic = "{topic}"\n{keys}\n'
        f"[[streams.farm.detectors]]\nmodel = '{waves_model}'\naction = \"stop\"\n"
    )


async def test_each_asset_gets_its_own_stream_and_latch(serving, farm, mosquitto, connect):
    client = connect(mosquitto.port)
    async with serving(farm("max_assets = 2"), mosquitto) as service:
        client.publish("farm/gateway/daq", "online")
        for asset, data in (("T1", HEALTHY), ("T2", FAULTY), ("T3", FAULTY)):
            client.publish(f"farm/{asset}/daq", block(data))
        dropped = service.router.assets["farm"].tally.dropped
        await until(lambda: client.on("/estop") and dropped["refused_asset"])
        await until(lambda: client.on("farm-T1/score"))
        assert list(service.streams) == ["farm-T1", "farm-T2"]
        [stop] = client.on("/estop")
        assert (stop.topic, stop.json["time"]) == ("rigwatch/farm-T2/estop", 2.5)
        assert service.streams["farm-T1"].delivery.stop is None
        first, second = (s.monitor.pipeline.watches[0] for s in service.streams.values())
        assert first.detector is not second.detector
        assert first.detector.graph is second.detector.graph
        metrics = (await metrics_text(service)).decode()
        assert 'rigwatch_dropped_total{reason="refused_asset",stream="farm"} 1.0' in metrics
        assert 'rigwatch_dropped_total{reason="malformed",stream="farm"} 1.0' in metrics


@pytest.mark.parametrize("kept_by", ["disk", "broker"])
@pytest.mark.parametrize("topic", ["rigwatch/farm-T2/estop", "plc/T2/halt"])
async def test_a_silent_assets_latch_is_restored(
    serving, farm, mosquitto, connect, tmp_path, kept_by, topic
):
    config = farm('estop.topic = "plc/{asset}/halt"' if "plc" in topic else "")
    client = connect(mosquitto.port, topic)
    async with serving(config, mosquitto):
        client.publish("farm/T2/daq", block(FAULTY))
        [stop] = await until(lambda: client.messages[:1])
    if kept_by == "disk":
        client.publish(topic, b"", retain=True)
    else:
        (tmp_path / "state" / "farm-T2.latch.json").unlink()
    async with serving(config, mosquitto) as service:
        stream = await until(lambda: service.streams.get("farm-T2"))
        assert stream.delivery.stop.id == stop.json["id"]
        await stream.reset(Attribution(0.0))
        client.publish("farm/T2/daq", block(FAULTY))
        await until(lambda: stream.delivery.stop, "a second trip")


async def test_listed_assets_are_missed_when_silent(serving, farm, mosquitto, connect, caplog):
    client = connect(mosquitto.port)
    config = farm('assets = ["T1", "T2"]\nstale_after_s = 0.1')
    async with serving(config, mosquitto) as service:
        client.publish("farm/t2/daq", block(HEALTHY))
        await until(lambda: client.on("farm-T2/alarm"))
        assert client.on("farm-T2/alarm")[0].json["detector"] == "stale"
        assert list(service.streams) == ["farm-T1", "farm-T2"]
    assert "Did you mean 'T2'?" in caplog.text


@pytest.mark.parametrize(
    ("name", "topic", "asset"),
    [
        ("value", "basin/+/tags/+", "rig"),
        ("sparkplug", "spBv1.0/basin/DDATA/daq/+", "rig"),
        ("databus", "ie/d/j/simatic/v1/s7c1/dp/r/+/default", "Rig"),
    ],
)
async def test_a_gateways_wildcard_can_stand_for_assets(
    serving, farm, mosquitto, name, topic, asset
):
    async with serving(
        farm(f'format = "{name}"\nwildcard = "assets"', topic), mosquitto
    ) as service:
        for message in WIRES[name].encode(FAULTY):
            deliver(service, *message)
        stop = await until(lambda: service.streams[f"farm-{asset}"].delivery.stop)
        assert stop.channels[0] == "Fy"
        assert len(service.streams) == 1


async def test_context_is_shared_or_each_assets_own(serving, mosquitto):
    config = (
        '[streams.farm]\ntopic = "farm/+/daq"\nrate_hz = 1\n'
        'limits = [{ channel = "Hs", max = 5 }, { channel = "oil", max = 90 }]\nchannels = ["x"]\n'
        'context = [{ topic = "buoy" }, { topic = "farm/+/oil" }]\n'
    )
    async with serving(config, mosquitto) as service:
        for topic, readings in (
            ("buoy", {"Hs": 6}),
            ("farm/A/oil", {"oil": 50}),
            ("farm/B/oil", {"oil": 95}),
            ("farm/A/daq", {"x": 1}),
            ("farm/B/daq", {"x": 1}),
        ):
            deliver(service, topic, json.dumps({"t": 0, **readings}).encode())
        await until(lambda: service.router.is_idle)
        assert {
            name: [alarm.evidence.channels[0] for alarm in stream.alarm_list.causes]
            for name, stream in service.streams.items()
        } == {"farm-A": ["Hs"], "farm-B": ["Hs", "oil"]}


def test_odd_asset_names_are_safe_in_paths_and_stay_apart():
    assets = ["T 1", "T_1", "T.1", "..", "", "a/b", "Süd", "x" * 500, "-"]
    labels = [label_of(asset) for asset in assets]
    assert len(set(labels)) == len(assets)
    assert all(label[0].isalnum() and len(label) <= 64 for label in labels)
    assert not set("".join(labels)) & set("./ ü")


@pytest.fixture(scope="module")
def fleet_model(tmp_path_factory):
    """Any detector will do: the names and roles of the channels make it a fleet's."""
    data = waves(0, duration_s=600, rate_hz=10)
    columns = {f"{name}/x": data.values[:, at] for at, name in enumerate(TURBINES)}
    bundle = trained("pca-lstm", [recording_of(1.0, **columns)], preset="linear")
    channels = [c.model_copy(update={"role": "optional"}) for c in bundle.manifest.channels]
    folder = tmp_path_factory.mktemp("models") / "fleet"
    save_bundle(bundle.changed(channels=channels), folder)
    return folder


@pytest.mark.parametrize("silent", TURBINES)
@pytest.mark.parametrize("offsets_s", [(0, 0, 0), (0.0, 0.1, 0.6)])
def test_a_silent_turbine_neither_holds_up_nor_blinds_the_fleet(
    bench_of, fleet_model, silent, offsets_s
):
    bench = bench_of(topic="farm/+/daq", detectors=[{"model": fleet_model}])
    assert bench.plan.fleet == TURBINES
    for second in range(30):
        for name, offset_s in zip(TURBINES, offsets_s, strict=True):
            if name != silent or second < 10:
                reading = json.dumps({"t": second + offset_s, "x": second})
                bench.send(f"farm/{name}/daq", reading, second + offset_s)
        if second > 14:
            assert bench.times[-1] >= second - 0.5
    for name in TURBINES:
        later = bench.column(f"{name}/x")[bench.times > 12]
        assert np.isnan(later).all() if name == silent else (np.diff(later) == 1).all()
    assert not {"stale", "wrong-rate", "behind"} & set(bench.raised)
    assert [a.evidence.channels for a in bench.alarms if a.detector == "dropout"] == [
        (f"{silent}/x",)
    ]


async def test_an_asset_that_the_fleet_lacks_is_named(
    serving, fleet_model, mosquitto, connect, caplog
):
    config = f"[streams.farm]\ntopic = 'farm/+/daq'\ndetectors = [{{ model = '{fleet_model}' }}]"
    async with serving(config, mosquitto) as service:
        connect(mosquitto.port).publish("farm/t3/daq", '{"t": 1, "x": 1}')
        await until(lambda: service.streams["farm"].feed.dropped["refused_asset"])
    assert "the fleet has no asset 't3'. Did you mean 'T3'?" in caplog.text


@pytest.mark.parametrize(
    ("keys", "is_per_asset"),
    [
        ({"topic": "farm/+/daq"}, True),
        ({"topic": "farm/+/daq", "wildcard": "tags"}, False),
        ({"topic": "farm/#"}, False),
        ({"topic": "farm/+", "format": "value"}, False),
        ({"topic": "spBv1.0/g/+/node/#", "format": "sparkplug"}, False),
    ],
)
def test_what_a_wildcard_stands_for(bench_of, keys, is_per_asset):
    assert bench_of(rate_hz=1, channels=["x"], **keys).plan.is_per_asset == is_per_asset


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"topic": "a/+", "estop": {"topic": "plc/halt"}}, "must be {asset}"),
        ({"topic": "a", "estop": {"topic": "plc/{asset}"}}, "does nothing"),
        ({"topic": "a", "max_assets": 5}, "'max_assets' does nothing"),
        ({"topic": "a/#", "wildcard": "assets"}, r"needs a \+"),
        ({"topic": "a/+", "wildcard": "fleet"}, "ASSET/channel"),
        ({"topic": "a/+", "assets": ["x/y"]}, "cannot stand for"),
        ({}, "'topic' is missing"),
        ({"format": "csv", "sources": [{"topic": "a"}]}, "'format' does nothing"),
        ({"sources": [{"topic": "a", "rate_hz": 10}]}, "fastest source"),
        ({"topic": "a", "rename": {"p": "x", "q": "x"}}, "two channels"),
    ],
)
def test_a_config_that_cannot_work_is_refused(bench_of, keys, message):
    with pytest.raises(InputError, match=message):
        bench_of(rate_hz=1, channels=["x"], **keys)


def test_the_number_of_streams_is_limited(tmp_path):
    keys = {"topic": "a/+", "rate_hz": 1, "channels": ["x"], "max_assets": 501}
    config = validated(Config, {"streams": {"a": keys, "b": keys}}, "test")
    with pytest.raises(InputError, match="more than 1,000 streams"):
        plan_streams(config, tmp_path)


def test_a_filter_that_another_covers_is_not_subscribed_to():
    wanted = [("a/b/c", 1), ("x/#", 0), ("a/+/c", 0), ("x/+", 0), ("a/b/#", 0), ("$SYS/a", 0)]
    assert without_overlap(wanted[:4]) == {"a/+/c": 1, "x/#": 0}
    assert list(without_overlap(wanted[2:5:2])) == ["a/+/c", "a/b/#"]
    assert list(without_overlap([*wanted, ("#", 0)])) == ["#", "$SYS/a"]
