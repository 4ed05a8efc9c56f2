"""One rig's time to ready, CPU and memory."""

import math
import os
import statistics
import time
from unittest.mock import patch

import numpy as np

from benchmarks.quality.table import Table
from benchmarks.speed import plant, rivals
from benchmarks.speed.stage import share_of_core, stream_table

_STARTS = 3
_TRIAL_S, _ROUNDS, _QUICK_ROUNDS = 3, 5, 1
_HISTORY_ROWS, _HISTORY_PER_S = 60_000, 30_000
_DAQ_RIGS, _DAQ_RATE_HZ, _DAQ_BLOCK_ROWS = 4, 10_000, 100
_PATIENT = "stale_after_s = 3600\nmax_lag_s = 3600"  # its feed pauses while the relay has its turn


def _shares_at_1_khz(stage, services, rounds):
    """Each service's, by its stream, and then the relay's. They take turns."""
    relay, wire = stage.spawn(rivals.relay, "relay"), stage.wire()
    feeds = {name: plant.JsonFeed(name) for name in (*services, "relay")}
    pids = [*(service.process.pid for service in services.values()), relay.pid]
    for name, service in services.items():
        wire.pace(feeds[name].packets, _HISTORY_PER_S, _HISTORY_ROWS)
        service.wait_until_scored(feeds[name].row)

    def share(pid, its_feed):
        rate = plant.RATE_HZ
        return share_of_core(pid, lambda: wire.pace(its_feed.packets, rate, rate * _TRIAL_S))

    turns = [[*map(share, pids, feeds.values())] for _ in range(rounds)]
    for name, service in services.items():
        service.wait_until_scored(feeds[name].row)
    return map(statistics.mean, zip(*turns, strict=True))


def _cold_start(stage, config):
    with patch.dict(os.environ, XDG_CACHE_HOME=str(stage.folder / "empty")):
        service = stage.service("cold", config)
    memory_mb = service.memory_mb(peak=True)
    service.close()
    return f"{service.ready_after_s:.1f} s, and {memory_mb:.0f} MB"


def _fast_daq(stage, rounds):
    model, names = plant.trained_model(stage, _DAQ_RATE_HZ, _DAQ_RIGS)
    values = np.hstack([plant.loop_of_values(20 + rig) for rig in range(_DAQ_RIGS)])
    service = stage.service("daq", stream_table("daq", model, plant.binary_keys(names)))
    wire, rate = stage.wire(), _DAQ_RATE_HZ // _DAQ_BLOCK_ROWS
    feed = plant.BinaryFeed("daq", _DAQ_RATE_HZ, values, _DAQ_BLOCK_ROWS)
    wire.pace(feed.packets, rate, rate * _TRIAL_S)
    share = service.share_of_core(lambda: wire.pace(feed.packets, rate, rate * _TRIAL_S * rounds))
    metrics = service.metrics()
    if math.isnan(metrics["score"]) or not metrics["permit"]:
        stage.failures.append("The fast DAQ was not scored, or had no permit.")
    service.wait_until_scored(feed.row)
    name = f"CPU, {values.shape[1]} channels at {_DAQ_RATE_HZ // 1000} kHz in 10 ms binary blocks"
    return [name, f"{share:.0%}, with {service.metrics()['dropped_total']:.0f} dropped"]


def measure(stage):
    rounds = _QUICK_ROUNDS if stage.quick else _ROUNDS
    config, starts_s = stream_table("rig", plant.model(stage, "linear"), _PATIENT), []
    cold = "not measured" if stage.quick else _cold_start(stage, config)
    for start in range(_STARTS):
        service = stage.service(f"start{start}", config)
        starts_s.append(service.ready_after_s)
        if start < _STARTS - 1:
            service.close()
    idle = service.share_of_core(lambda: time.sleep(_TRIAL_S))
    lstm = stage.service("lstm", stream_table("lstm", plant.model(stage, "default"), _PATIENT))
    working, with_lstm, relay = _shares_at_1_khz(stage, {"rig": service, "lstm": lstm}, rounds)
    memory_mb = service.memory_mb(peak=True)
    service.close()
    lstm.close()
    method = (
        "The default model on 8 channels. It is ready when `/readyz` says so, in the median of "
        f"{_STARTS} starts. CPU is a share of one core; the services and the relay take {rounds} "
        f"turns of {_TRIAL_S} s. Memory is the peak after a minute's samples. The fast DAQ is "
        f"{_DAQ_RIGS} simulated rigs side by side, with a default model trained on them."
    )
    rows = [
        ["Ready after", f"{statistics.median(starts_s):.2f} s"],
        ["The same when it must first compile", cold],
        ["Memory", f"{memory_mb:.0f} MB"],
        ["CPU, without data", f"{idle:.1%}"],
        [
            "CPU, 1,000 JSON samples a second",
            f"{working:.0%}, {working / relay:.1f}x the bare relay's {relay:.0%}",
        ],
        ["The same with the LSTM", f"{with_lstm:.0%}, {with_lstm / relay:.1f}x"],
        _fast_daq(stage, rounds),
    ]
    return [Table("One rig", method, ["", "Measured"], rows)]
