"""Two workers on one node, as an operator meets them."""

import json
import shutil
import signal
import time

import pytest

from rigwatch.cluster.record import partition_of
from rigwatch.detect.bundle import load_bundle, save_bundle
from rigwatch.ingest.formats import encode_native
from tests.cluster.nodes import Cluster, wait_until_shared
from tests.support.command import command
from tests.support.processes import eventually
from tests.support.signals import waves

LIMITS = (
    "rate_hz = 10\nstale_after_s = 600\npermit_timeout_s = 600\n"
    'limits = [{ channel = "x", max = 1, action = "stop" }]\n'
)
FARM = f'[streams.farm]\ntopic = "farm/+/x"\n{LIMITS}'


@pytest.fixture
def cluster(tmp_path, cleanup):
    return Cluster(tmp_path, cleanup, 1)


@pytest.fixture
def client(cluster, connect):
    return connect(cluster.nodes[0].mqtt_port)


def pair(cluster, text):
    workers = [cluster.worker(name, cluster.config("partitions = 2") + text) for name in "ab"]
    for worker in workers:
        worker.start()
    wait_until_shared(workers, 2)
    return workers


def owner_and_other(workers, stream):
    name = eventually(lambda: workers[0].get("streams").get(stream, {}).get("worker"), stream)
    return workers if name == "a" else workers[::-1]


def block(start_s, *values):
    return json.dumps({"t": start_s, "dt": 0.1, "x": values})


def states(client, stream):
    return [message.json["state"] for message in client.on(f"/{stream}/alarm")]


def test_any_worker_shows_and_commands_a_stream_and_its_state_outlives_its_owner(cluster, client):
    workers = pair(cluster, f"[commands]\nmqtt = true\n{FARM}")
    client.publish("farm/T1/x", block(0, 0, 0, 5))  # from an asset that nobody has seen yet
    stop = client.wait("farm-T1/estop").json
    assert stop["time"] == pytest.approx(0.2)
    owner, other = owner_and_other(workers, "farm-T1")

    assert command("ack", "limit:x", "--by", "desk 2", "--config", other.config).status == 0
    assert other.get("streams/farm-T1/signals")["signals"][0]["high"] == [0, 0, 5]
    assert "Did you mean 'farm-T1'?" in other.post("farm-T2", "arm")[1]["error"]
    client.publish("rigwatch/farm-T1/command", '{"command": "shadow"}')
    assert client.wait("farm-T1/reply").json["mode"] == "shadow"
    events = eventually(lambda: [e for e in other.get("events") if e["state"] == "stopped"])
    route = f"/api/v1/black-boxes/{events[0]['black_box']}.csv"
    assert eventually(lambda: other.http(route)[1].endswith("0.2,5\n"))

    owner.kill()
    client.publish("farm/T1/x", block(0.3, 5, 5, *[0] * 12, 7))  # while nobody watches
    # It reads the other's record ten times a lease, so its copy may be a moment old.
    assert eventually(lambda: other.get("streams").get("farm-T1", {}).get("stop")) == stop
    eventually(lambda: len(states(client, "farm-T1")) >= 4, "the new owner to catch up")
    assert states(client, "farm-T1") == ["raised", "acknowledged", "cleared", "raised"]
    cleared, raised = (message.json for message in client.on("farm-T1/alarm")[2:])
    assert (cleared["id"], cleared["status"]) == (stop["id"], "normal")
    assert (raised["start"], raised["action"]) == (pytest.approx(1.7), "alarm")
    assert len(client.on("farm-T1/reply")) == 1
    assert "still active" in other.post("farm-T1", "reset")[1]["error"]
    client.publish("farm/T1/x", block(1.8, *[0] * 12))
    eventually(lambda: other.post("farm-T1", "reset")[0] == 200, "those samples to be scored")
    client.wait("farm-T1/estop", stop=False)


def test_a_paused_owner_says_nothing_when_it_wakes(cluster, client):
    workers = pair(cluster, FARM)
    client.publish("farm/T1/x", block(0, 0, 0))
    client.wait("farm-T1/permit")
    owner, other = owner_and_other(workers, "farm-T1")
    owner.process.send_signal(signal.SIGSTOP)
    # It has asked for this message, and so will find the fault in its socket.
    client.publish("farm/T1/x", block(0.2, 5, *[0] * 12))
    client.wait("farm-T1/alarm", state="cleared")
    eventually(lambda: client.on("farm-T1/score")[-1].json["time"] > 1.3)
    assert other.post("farm-T1", "disarm")[0] == 200
    eventually(lambda: other.post("farm-T1", "reset")[0] == 200)
    client.wait("farm-T1/estop", stop=False)

    heard = len(client.messages)
    owner.process.send_signal(signal.SIGCONT)
    eventually(lambda: "Lost the lease" in owner.log)
    wait_until_shared(workers, 2)
    said = {m.topic for m in client.messages[heard:] if "farm-T1" in m.topic}
    assert said <= {"rigwatch/farm-T1/mode"}
    assert states(client, "farm-T1") == ["raised", "cleared"]
    assert owner.state("farm-T1")["stop"] is None


def test_a_worker_that_is_told_to_end_hands_over_without_waiting_for_its_lease(cluster, client):
    text = cluster.config("partitions = 2\nlease_s = 10") + FARM
    first = cluster.worker("a", text).start()
    eventually(lambda: first.partitions == 2)
    second = cluster.worker("b", text).start()
    first.process.send_signal(signal.SIGTERM)
    assert first.process.wait(30) == 0

    async def owners(js):
        state = await js.key_value("rigwatch-state")
        return [(await state.get(f"partition.{n}")).value.split(b"\n")[0] for n in range(2)]

    assert not any(owner.startswith(b"a_") for owner in cluster.ask(owners))
    eventually(lambda: second.partitions == 2)
    assert "Traceback" not in first.log


def test_all_topics_of_a_stream_stay_together_and_in_order(cluster, client):
    pair(
        cluster,
        "[streams.rig]\nrate_hz = 10\nmax_wait_s = 30\nstale_after_s = 600\n"
        'sources = [{ topic = "site.1/+/a" }, { topic = "site.1//+/b" }]\n'
        'limits = [{ channel = "x", max = 1 }, { channel = "y", max = 1 }]\n',
    )
    assets = ["T.1", "T2", "T3", "T4"]
    assert len({partition_of(f"rig-{asset}", 2) for asset in assets[1:]}) == 2
    for asset in assets:
        client.publish(f"site.1/{asset}/a", '{"t": 0, "dt": 0.1, "x": [0, 0, 5, 0]}')
        client.publish(f"site.1//{asset}/b", '{"t": 0, "dt": 0.1, "y": [0, 5, 0, 0]}')
    eventually(lambda: len(client.on("/alarm")) == 8)
    for topic in {message.topic for message in client.on("/alarm")}:
        assert [m.json["point"] for m in client.on(topic)] == ["limit:y", "limit:x"]


def test_a_reload_on_one_worker_gives_its_bundle_to_all(cluster, client, waves_model):
    text = cluster.config("partitions = 2") + (
        '[streams.farm]\ntopic = "farm/+/loads"\ndetectors = [{ model = "model" }]\n'
    )
    first, second = workers = [cluster.worker(name, text) for name in "ab"]
    assert "has no bundle 'model'" in command("worker", second.config).err
    model = shutil.copytree(waves_model, first.config.parent / "model")
    first.start()
    second.start()
    wait_until_shared(workers, 2)
    recording, row = waves(1, 600), 0

    def scores():
        nonlocal row
        samples, row = recording.rows(slice(row, row + 20)).samples, row + 20
        for asset in ("T2", "T3", "T4"):
            client.publish(f"farm/{asset}/loads", encode_native(samples, 0.01))
        time.sleep(0.15)
        views = second.get("streams").values()
        return {v["worker"]: v["scores"]["pca-lstm"] for v in views if v["scores"].get("pca-lstm")}

    eventually(lambda: len(found := scores()) == 2 and min(found.values()) > 1e-3)
    bundle = load_bundle(model)
    save_bundle(bundle.changed(thresholds=dict.fromkeys(bundle.manifest.thresholds, 1e9)), model)
    assert "Changed: farm." in command("reload", "--config", first.config).out
    eventually(lambda: len(found := scores()) == 2 and max(found.values()) < 1e-6)


def test_a_table_that_a_reload_removes_leaves_the_page_unless_it_is_stopped(cluster, client):
    other = f'[streams.mast]\ntopic = "mast/x"\n{LIMITS}'
    worker = cluster.worker("a", cluster.config("partitions = 1") + FARM + other).start()
    wait_until_shared([worker], 1)
    assert worker.post("mast", "test-stop")[0] == 200
    worker.config.write_text(worker.config.read_text().replace(other, ""))
    assert "'mast' is stopped" in command("reload", "--config", worker.config).err
    assert worker.post("mast", "reset")[0] == 200
    assert "Changed: mast." in command("reload", "--config", worker.config).out
    eventually(lambda: worker.get("streams") == {})


def test_a_config_that_cannot_join_is_refused_with_its_cause(cluster, tmp_path):
    def refusal(text):
        result = command("worker", cluster.worker("a", text).config)
        assert result.status == 2
        return result.err

    assert "needs [cluster] urls" in refusal(FARM)
    assert "white space" in refusal(cluster.config() + FARM.replace("farm/", "wind farm/"))
    assert "fixed level" in refusal(cluster.config() + FARM.replace("farm/", ""))
    assert "made with partitions = 8" in refusal(cluster.config("partitions = 4") + FARM)
    assert "Raise [cluster] keep_s" in refusal(cluster.config("rebuild_s = 1e6") + FARM)
    assert "show in logs" in refusal(cluster.config().replace("nats://", "nats://u:p@") + FARM)
