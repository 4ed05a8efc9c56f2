"""A reload and a shutdown lose nothing that has arrived, and leave other streams alone."""

import asyncio
import json
import tomllib

import pytest

from rigwatch.alarms.alarm_list import Attribution
from rigwatch.config import Config
from rigwatch.ingest.formats.limits import MAX_TOPIC_LENGTH
from rigwatch.mqtt.client import new_client
from rigwatch.serve import stream_set
from rigwatch.serve.service import running_service
from tests.feeds.conftest import deliver, until
from tests.support.processes import eventually

FARM = 280


def config_of(broker, most=10):
    text = f"""
        [broker]
        url = "{broker.url}"
        [streams.farm]
        topic = "farm/+/data"
        rate_hz = 10
        max_assets = {FARM}
        max_gather_s = 5
        stale_after_s = 600
        limits = [{{ channel = "x", max = {most} }}]
        [streams.rig]
        topic = "daq"
        rate_hz = 10
        limits = [{{ channel = "x", max = 10, action = "stop" }}]
    """
    return Config.model_validate(tomllib.loads(text))


def send(service, assets, time_s, x):
    for asset in assets:
        deliver(service, f"farm/t{asset}/data", json.dumps({"t": time_s, "x": x}).encode())


@pytest.fixture
def farm(mosquitto, tmp_path):
    """Runs a function with a service whose farm is gathering, and which a reload changes."""

    async def run(visit):
        config, changed = config_of(mosquitto), config_of(mosquitto, most=11)
        async with running_service(config, tmp_path, lambda: changed) as service:
            await until(lambda: service.is_ready)
            send(service, range(FARM), 0.0, 1)
            streams = [s for name, s in service.streams.items() if name != "rig"]
            await until(lambda: all(stream.rest.gathers_for_s for stream in streams))
            return await visit(service)

    return lambda visit: asyncio.run(run(visit))


def limit_alarms(client):
    return {m.topic for m in client.on("/alarm") if m.json.get("point") == "limit:x"}


async def test_a_trip_within_a_reload_that_moves_the_stop_topic_is_kept(
    mosquitto, tmp_path, monkeypatch
):
    def config_with(topic):
        config = config_of(mosquitto).model_dump(exclude_unset=True)
        config["streams"] = {"rig": config["streams"]["rig"] | {"estop": {"topic": topic}}}
        return Config.model_validate(config)

    def check_then_trip(*arguments, check=stream_set.check_stops_are_kept):
        check(*arguments)
        for step in range(3):
            deliver(service, "daq", json.dumps({"t": step / 10, "x": 99}).encode())

    monkeypatch.setattr(stream_set, "check_stops_are_kept", check_then_trip)
    async with running_service(config_with("a"), tmp_path, lambda: config_with("b")) as service:
        await until(lambda: service.is_ready)
        assert (await service.reload(Attribution(0.0)))["changed"] == ["rig"]
        delivery = service.streams["rig"].delivery
        assert (delivery.wire.topic, bool(delivery.stop)) == ("b", True)


@pytest.mark.parametrize("how", ["reload", "shutdown"])
def test_gathered_samples_are_scored_first(farm, mosquitto, connect, how):
    client = connect(mosquitto.port)

    async def visit(service):
        send(service, range(0, FARM, 14), 0.1, 99)
        if how == "reload":
            assert (await service.reload(Attribution(0.0)))["changed"] == ["farm"]

    farm(visit)
    eventually(lambda: len(limit_alarms(client)) == 20, "all 20 alarms")


def test_what_there_is_no_time_to_score_is_counted(farm, monkeypatch):
    monkeypatch.setattr(stream_set, "_FINISH_S", 0.0)

    async def visit(service):
        stream = service.stream("farm-t0")
        for row in range(1, 3001):
            send(service, [0], row / 10, 1)
        service.router.scheduler.close()
        return stream.feed

    feed = farm(visit)
    assert feed.dropped["overload"] > 0
    assert feed.samples + feed.dropped["overload"] >= 3001


def test_a_farm_is_replaced_a_little_at_a_time_and_loses_no_sample(farm):
    async def visit(service):
        old, rig = dict(service.streams), service.stream("rig")
        reloading = asyncio.create_task(service.reload(Attribution(0.0)))
        replaced, sent = [0], 0
        while not reloading.done():
            await asyncio.sleep(0)
            replaced.append(sum(s is not old[name] for name, s in service.streams.items()))
            if 0 < replaced[-1] < FARM:
                sent += 1
                send(service, [0, FARM - 1], sent / 10, 1)
        await reloading
        assert (replaced[-1], service.stream("rig")) == (FARM, rig)
        assert max(map(int.__sub__, replaced[1:], replaced)) < FARM / 2
        feeds = [service.stream(f"farm-t{asset}") for asset in (0, FARM - 1)]
        await until(lambda: [stream.feed.samples for stream in feeds] == [sent, sent])

    farm(visit)


def test_a_reload_that_is_cancelled_half_way_is_finished(farm):
    async def visit(service):
        old = dict(service.streams)
        reloading = asyncio.create_task(service.reload(Attribution(0.0)))
        while service.streams["farm-t0"] is old["farm-t0"]:  # noqa: ASYNC110
            await asyncio.sleep(0)
        reloading.cancel()
        await asyncio.wait([reloading])
        assert sum(s is not old[name] for name, s in service.streams.items()) == FARM
        assert service.config.streams["farm"].limits[0].max == 11

    farm(visit)


def test_long_topics_are_counted_and_not_remembered(farm):
    async def visit(service):
        remembered = service.router._handlers.cache_info().currsize
        for number in range(50):
            deliver(service, f"farm/{number}{'x' * MAX_TOPIC_LENGTH}/data", b"{}")
        assert service.router.assets["farm"].tally.dropped["too_large"] == 50
        assert service.router._handlers.cache_info().currsize == remembered

    farm(visit)


def test_a_cancellation_that_comes_with_an_acknowledgement_is_not_lost(mosquitto, tmp_path):
    async def race():
        async with new_client(config_of(mosquitto).broker.resolve(tmp_path)) as client:
            receipt = asyncio.get_running_loop().create_future()
            waiting = asyncio.create_task(client.acknowledgement(receipt))
            await asyncio.sleep(0)
            receipt.set_result(None)
            waiting.cancel()
            await asyncio.wait([waiting])
            return waiting.cancelled()

    assert asyncio.run(race())
