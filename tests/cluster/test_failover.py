"""Three nodes, two workers and 200 simulated turbines, through the loss of each part."""

import json
import signal
import time
from functools import partial

import numpy as np
import pytest

from rigwatch.assembly import Assembly
from rigwatch.backtest.replay import replay
from rigwatch.cluster.record import partition_of
from rigwatch.config import load_config
from rigwatch.detect.bundle import save_bundle
from rigwatch.journal.database import FILE_NAME, Query, read_events
from rigwatch.recordings import Recording
from tests.cluster.farm import CHANNELS, RATE_HZ, ControlRoom, Gateway, table
from tests.cluster.nodes import Cluster, wait_until_shared
from tests.support.processes import eventually
from tests.support.signals import trained, waves

TURBINES, PARTITIONS, TAKEOVER_S = 200, 8, 5.0
# Catching up takes as long as the machine is slow, so `make bench` holds that to its target.
CAUGHT_UP_S = 10.0
FROM_SAMPLES = ("pca-lstm", "limit")


def identity(alarm):
    return alarm["stream"], alarm["start"], alarm["detector"], alarm["id"]


def replayed(config_path, stored):
    """What one process makes of the same samples."""
    assembly, keys = Assembly(config_path.parent), load_config(config_path).streams["farm"]
    alarms = []
    for topic, payloads in stored.items():
        rows = np.array([list(json.loads(payload).values()) for payload in payloads])
        recording = Recording(topic, rows[:, 0], CHANNELS, ("",) * 3, rows[:, 1:])
        pipeline = assembly.pipeline(f"farm-{topic.split('/')[1]}", keys)
        alarms += [event.as_message() for event in replay(pipeline, recording).events]
    return sorted(map(identity, alarms))


def raised(events):
    return sorted(
        identity(e) for e in events if e["state"] == "raised" and e["detector"] in FROM_SAMPLES
    )


def count_stale(events, since_s):
    return len({e["stream"] for e in events if e["point"] == "stale" and e["at"] > since_s + 1})


@pytest.mark.alone
@pytest.mark.long
def test_the_alarms_equal_a_replay_through_the_loss_of_a_worker_and_of_a_node(tmp_path, cleanup):
    cluster = Cluster(tmp_path, cleanup, 3)
    first, second = (cluster.worker(n, cluster.config() + table("model")) for n in ("a", "b"))
    bundle = trained("pca-lstm", [waves(0, 600, RATE_HZ)], preset="linear")
    save_bundle(bundle, first.config.parent / "model")  # the second gets it from the object store
    first.start("/healthz")
    second.start("/healthz")
    wait_until_shared([first, second], PARTITIONS)

    # The worst node to lose is the one that takes in the samples.
    doomed = cluster.leader_of("rigwatch-samples")
    gateway = Gateway(cluster, TURBINES)
    streams = {partition_of(f"farm-{t}", PARTITIONS): f"farm-{t}" for t in gateway.turbines}
    room = ControlRoom(next(n for n in cluster.nodes if n is not doomed), list(streams.values()))
    cleanup.callback(room.close)
    gateway.start()
    cleanup.callback(gateway.finish)
    eventually(lambda: room.has_permits_since(0) and len(room.alarms) > 20, "the first alarms")
    assert first.post("farm-T001", "test-stop")[0] == 200
    assert first.post("farm-T002", "shelve", alarm="stale", duration_s=3600)[0] == 200

    def take_over(survivor, blow):
        taken, started_s = survivor.log.count("Took over"), time.monotonic()
        blow()
        eventually(lambda: survivor.log.count("Took over") >= taken + PARTITIONS // 2)
        assert time.monotonic() - started_s < TAKEOVER_S

    silences_s = {"killed": room.silence_after(lambda: take_over(second, first.kill))}
    first.start("/healthz")
    wait_until_shared([first, second], PARTITIONS)
    pause = partial(second.process.send_signal, signal.SIGSTOP)
    silences_s["paused"] = room.silence_after(lambda: take_over(first, pause))
    second.process.send_signal(signal.SIGCONT)
    eventually(lambda: "Lost the lease" in second.log)
    wait_until_shared([first, second], PARTITIONS)
    rows_before = gateway.rows_sent - 5
    silences_s["node"] = room.silence_after(doomed.kill)
    wait_until_shared([first, second], PARTITIONS)
    eventually(lambda: room.has_permits_since(time.monotonic() - 0.3))
    gateway.finish()
    ended_s = time.time()

    stored = cluster.stored_samples()
    lost_s = (gateway.rows_sent - min(map(len, stored.values()))) / RATE_HZ
    print(f"Seconds without a permit: {silences_s}. Seconds of samples not stored: {lost_s}")
    for payloads in stored.values():
        times = [json.loads(payloads[row])["t"] for row in (0, rows_before)]
        assert times[1] - times[0] == pytest.approx(rows_before / RATE_HZ, abs=0.01)
    expected = replayed(first.config, stored)
    assert len(stored) == TURBINES < len(expected)
    for worker in (first, second):

        def events(path=worker.config.parent / "state" / FILE_NAME):
            return list(read_events(path, Query(), oldest_first=True))

        # Each stream goes stale once the gateway has ended, and that is its last event.
        eventually(lambda: count_stale(events(), ended_s) == TURBINES, "the journal")
        assert raised(events()) == expected
        assert worker.state("farm-T001")["stop"]["detector"] == "test-stop"
        shelved = [p["stream"] for p in worker.get("alarms") if p["status"] == "shelved"]
        assert shelved == ["farm-T002"]
        assert "Traceback" not in worker.log
    eventually(lambda: len(set(raised(room.alarms))) >= len(expected), "every alarm over MQTT")
    assert set(raised(room.alarms)) == set(expected)  # QoS 1 may deliver one twice
    assert max(silences_s["killed"], silences_s["paused"]) < CAUGHT_UP_S
