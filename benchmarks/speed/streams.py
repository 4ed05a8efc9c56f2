"""How CPU and memory grow with the number of streams."""

from contextlib import suppress

import numpy as np

from benchmarks.quality.table import Table
from benchmarks.speed import plant
from benchmarks.speed.stage import stream_table
from rigwatch.ingest.formats import encode_native
from rigwatch.mqtt.packets import publish_packet
from rigwatch.samples import Samples

_RATE_HZ, _FEW, _MANY = 10, 50, 500
_TRIAL_S, _QUICK_TRIAL_S, _SETTLE_S = 10, 4, 3
_HISTORY_BLOCKS, _QUICK_HISTORY_BLOCKS, _BLOCK_ROWS = 42, 1, 100  # enough to fill every buffer
_LEAD_ROWS = 20  # make up for the last wait, which would otherwise count as lag


class _Farm:
    """Streams that take turns, so that no two of their samples arrive together."""

    def __init__(self, names):
        self.sent = 0  # samples
        self._topics = [f"daq/{name}" for name in names]
        self._templates = [plant.json_template(row) for row in plant.loop_of_values().tolist()]

    def blocks(self, row_count):
        first = self.sent // len(self._topics)
        rows = np.arange(first, first + row_count)
        block = Samples(rows / _RATE_HZ, plant.CHANNELS, plant.loop_of_values()[rows].round(5))
        payload = encode_native(block, 1 / _RATE_HZ)
        self.sent += row_count * len(self._topics)
        return b"".join(publish_packet(topic, payload) for topic in self._topics)

    def packets(self, count):
        places = [divmod(self.sent + step, len(self._topics)) for step in range(count)]
        self.sent += count
        return b"".join(
            publish_packet(self._topics[stream], self._templates[row] % (row / _RATE_HZ))
            for row, stream in places
        )


def _run(stage, model, count):
    names = [f"s{count}-{number}" for number in range(count)]
    service = stage.service(f"s{count}", "".join(stream_table(name, model) for name in names))
    wire, farm = stage.wire(), _Farm(names)
    for _ in range(_QUICK_HISTORY_BLOCKS if stage.quick else _HISTORY_BLOCKS):
        wire.send(farm.blocks(_BLOCK_ROWS))
        service.wait_until_scored(farm.sent)  # Mosquitto queues only 1,000 messages
    wire.send(farm.blocks(_LEAD_ROWS))
    rate, trial_s = count * _RATE_HZ, _QUICK_TRIAL_S if stage.quick else _TRIAL_S
    wire.pace(farm.packets, rate, rate * _SETTLE_S)
    share = service.share_of_core(lambda: wire.pace(farm.packets, rate, rate * trial_s))
    permits = stage.wire()
    permits.subscribe("rigwatch/+/permit")
    wire.pace(farm.packets, rate, rate)
    permits.socket.setblocking(False)
    heard = 0
    with suppress(BlockingIOError):
        while True:
            heard += len(permits.receive())
    permits.close()
    service.wait_until_scored(farm.sent)
    lag_s = service.metrics()["lag_seconds"] / count
    memory_mb = service.memory_mb(peak=True)
    service.close()
    return share, memory_mb, heard, lag_s


def measure(stage):
    model = plant.model(stage, "default", _RATE_HZ)
    few_share, few_mb, few_permits, few_lag_s = _run(stage, model, _FEW)
    share, memory_mb, permits, lag_s = _run(stage, model, _MANY)
    ratio = share / few_share
    method = (
        f"Each stream is a table of its own with the default model, can stop its rig, and sends "
        f"one JSON sample {_RATE_HZ} times a second, out of step with the others. All first get "
        f"{_HISTORY_BLOCKS * _BLOCK_ROWS:,} samples of history, to fill their buffers. Every "
        "sample is checked to be scored. Permits are counted at a subscriber after the timed part."
    )
    header = [
        "Streams",
        "Share of a core",
        "Peak memory, MB",
        "Permits in one second",
        "Mean lag, ms",
    ]
    rows = [
        [
            str(_FEW),
            f"{few_share:.1%}",
            f"{few_mb:.0f}",
            f"{few_permits:,}",
            f"{1e3 * few_lag_s:.0f}",
        ],
        [
            str(_MANY),
            f"{share:.1%}, {ratio:.1f}x" + ", but the core is full" * (share > 0.95),
            f"{memory_mb:.0f}",
            f"{permits:,}",
            f"{1e3 * lag_s:.0f}",
        ],
    ]
    return [Table("Many streams on one bundle", method, header, rows)]
