"""One stream's time to ready, idle CPU and memory."""

import statistics
import time

from benchmarks.quality.table import Table
from benchmarks.speed import plant
from benchmarks.speed.stage import stream_table

_STARTS = 3
_TRIAL_S, _QUICK_TRIAL_S = 8, 3
_HISTORY_ROWS, _HISTORY_PER_S = 60_000, 30_000


def measure(stage):
    trial_s = _QUICK_TRIAL_S if stage.quick else _TRIAL_S
    config, starts_s = stream_table("rig", plant.model(stage, "default")), []
    for start in range(_STARTS):
        service = stage.service(f"start{start}", config)
        starts_s.append(service.ready_after_s)
        if start < _STARTS - 1:
            service.close()
    ready_s = statistics.median(starts_s)
    idle = service.share_of_core(lambda: time.sleep(trial_s))
    wire, feed = stage.wire(), plant.JsonFeed("rig")
    wire.pace(feed.packets, _HISTORY_PER_S, _HISTORY_ROWS)
    service.wait_until_scored(feed.row)
    rows = plant.RATE_HZ * trial_s
    working = service.share_of_core(lambda: wire.pace(feed.packets, plant.RATE_HZ, rows))
    service.wait_until_scored(feed.row)
    memory_mb = service.memory_mb(peak=True)
    method = (
        "`rigwatch run` with the default model on 8 channels, and default settings. It is ready "
        f"when `/readyz` says so, in the median of {_STARTS} starts. Idle is connected but without "
        "data. Memory is the peak resident size after a minute's worth of samples."
    )
    rows = [
        ["Ready after", f"{ready_s:.2f} s"],
        ["CPU, idle", f"{idle:.1%}"],
        ["CPU, 1,000 messages a second", f"{working:.1%}"],
        ["Memory", f"{memory_mb:.0f} MB"],
    ]
    return [Table("One stream", method, ["", "Measured"], rows)]
