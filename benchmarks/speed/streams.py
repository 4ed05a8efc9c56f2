"""How CPU and memory grow with the number of streams."""

import json
import select
import statistics
import time
from contextlib import closing
from typing import NamedTuple

import numpy as np

from benchmarks.quality.table import Table
from benchmarks.speed import plant, rivals
from benchmarks.speed.stage import PROCESSES, share_of_core, stream_table
from rigwatch.ingest.formats import encode_native
from rigwatch.mqtt.packets import publish_packet
from rigwatch.samples import Samples

_RATE_HZ, _COMPARED = 10, 500
_AT_ONCE = "max_gather_s = 0"
# By the words for each: its action, its keys, and how many streams are tried
_FARMS = {
    "alarm, not gathered": ("alarm", _AT_ONCE, (50, _COMPARED)),
    "alarm": ("alarm", "", (_COMPARED,)),
    "alarm, gathered for 2 s": ("alarm", "max_gather_s = 2", (1000,)),
    "stop": ("stop", "", (40, 300, 400)),
}
_FULL_SHARE = 0.9
_TRIAL_S, _QUICK_TRIAL_S, _SETTLE_S = 10, 4, 3
_HISTORY_BLOCKS, _QUICK_HISTORY_BLOCKS, _BLOCK_ROWS = 42, 1, 100  # enough to fill every buffer
_FAULTS, _FAULT_EVERY_S, _LAST_ALARM_S, _SLICE_S = 15, 0.13, 3.0, 0.002


class _Cost(NamedTuple):
    share: float
    memory_mb: float
    permits_per_s: float
    delays_s: list[float]  # empty if it fell behind


class _Farm:
    """Streams that take turns, so that no two of their samples arrive together."""

    def __init__(self, wire, names):
        self.sent = 0  # samples
        self._wire, self._names = wire, names
        self._templates = [plant.json_template(row) for row in plant.loop_of_values().tolist()]
        self._rate = len(names) * _RATE_HZ
        self._started_s = 0.0  # when the first sample would have been due

    def send_block(self):
        first = self.sent // len(self._names)
        rows = np.arange(first, first + _BLOCK_ROWS)
        block = Samples(rows / _RATE_HZ, plant.CHANNELS, plant.loop_of_values()[rows].round(5))
        payload = encode_native(block, 1 / _RATE_HZ)
        self.sent += _BLOCK_ROWS * len(self._names)
        self._wire.send(b"".join(publish_packet(f"daq/{name}", payload) for name in self._names))

    def go_live(self):
        """Leap ahead a little, or the last wait would count as lag."""
        self._wire.send(self._packets(len(self._names)))
        self._started_s = time.monotonic() - self.sent / self._rate

    def run(self, duration_s):
        """Keep to the schedule, and make up for any pause."""
        due = round((time.monotonic() - self._started_s) * self._rate) - self.sent
        self._wire.send(self._packets(max(due, 0)))
        self._wire.pace(self._packets, self._rate, round(self._rate * duration_s))

    def knock(self):
        """Spoil the next sample, and return its stream."""
        row, stream = divmod(self.sent, len(self._names))
        self.sent += 1
        payload = plant.json_template(plant.knocked_values()[row]) % (row / _RATE_HZ)
        self._wire.send(publish_packet(f"daq/{self._names[stream]}", payload))
        return self._names[stream]

    def _packets(self, count):
        places = [divmod(self.sent + step, len(self._names)) for step in range(count)]
        self.sent += count
        return b"".join(
            publish_packet(f"daq/{self._names[stream]}", self._templates[row] % (row / _RATE_HZ))
            for row, stream in places
        )


def _payloads(wire):
    while select.select([wire.socket], [], [], 0)[0]:
        yield from wire.receive()


def _permits_per_s(stage, farm):
    with closing(stage.wire()) as permits:
        permits.subscribe("rigwatch/+/permit")
        started_s, count = time.monotonic(), 0
        while (spent_s := time.monotonic() - started_s) < _SETTLE_S:
            farm.run(1 / _RATE_HZ)
            count += sum(1 for _ in _payloads(permits))
    return count / spent_s


def _alarm_delays_s(stage, farm, faults):
    knocked_s, delays_s, due_s = {}, {}, time.monotonic()
    with closing(stage.wire()) as alarms:
        alarms.subscribe("rigwatch/+/alarm")
        while len(delays_s) < faults:
            if len(knocked_s) < faults and time.monotonic() > due_s:
                knocked_s.setdefault(farm.knock(), time.monotonic())
                due_s = time.monotonic() + _FAULT_EVERY_S
            elif time.monotonic() > due_s + _LAST_ALARM_S:
                break
            select.select([alarms.socket], [], [], _SLICE_S)
            for alarm in map(json.loads, _payloads(alarms)):
                if alarm.get("detector") == "pca-lstm" and (name := alarm["stream"]) in knocked_s:
                    delays_s.setdefault(name, time.monotonic() - knocked_s[name])
            farm.run(0)
    return list(delays_s.values())


def _service_cost(stage, model, action, keys, count, trial_s):
    action_name = f"{action}{len(keys)}-"
    names = [f"{action_name}{count}-{number}" for number in range(count)]
    tables = (stream_table(name, model, keys, f'action = "{action}"') for name in names)
    service, farm = (
        stage.service(f"{action_name}{count}", "".join(tables)),
        _Farm(stage.wire(), names),
    )
    for _ in range(_QUICK_HISTORY_BLOCKS if stage.quick else _HISTORY_BLOCKS):
        farm.send_block()
        service.wait_until_scored(farm.sent)  # Mosquitto queues only 1,000 messages
    farm.go_live()
    farm.run(_SETTLE_S)
    share = service.share_of_core(lambda: farm.run(trial_s))
    permits_per_s = _permits_per_s(stage, farm)
    delays_s = _alarm_delays_s(stage, farm, min(_FAULTS, count))
    is_behind = len(delays_s) < min(_FAULTS, count)
    try:
        service.wait_until_scored(farm.sent)
    except SystemExit:
        is_behind = True
    if is_behind and share < _FULL_SHARE:
        stage.failures.append(f"{count} streams lost samples or alarms, with time to spare.")
    cost = _Cost(share, service.memory_mb(peak=True), permits_per_s, [] if is_behind else delays_s)
    service.close()
    return cost


def _reader_share(stage, trial_s):
    parsed = PROCESSES.RawValue("q", 0)
    reader = stage.spawn(rivals.json_reader, parsed)
    farm = _Farm(stage.wire(), [f"read-{number}" for number in range(_COMPARED)])
    farm.go_live()
    share = share_of_core(reader.pid, lambda: farm.run(trial_s))
    time.sleep(0.2)
    reader.kill()
    if parsed.value != farm.sent:
        stage.failures.append(f"The reader parsed {parsed.value} of {farm.sent} messages.")
    return share


def _delays_text(delays_s):
    if not delays_s:
        return "It falls behind"
    return f"{1e3 * statistics.median(delays_s):.0f} / {1e3 * max(delays_s):.0f}"


def measure(stage):
    model, _ = plant.trained_model(stage, _RATE_HZ)
    trial_s = _QUICK_TRIAL_S if stage.quick else _TRIAL_S
    rows = []
    for words, (action, keys, counts) in _FARMS.items():
        shares = {}
        for count in counts:
            is_compared = (action, count) == ("alarm", _COMPARED)
            before = _reader_share(stage, trial_s / 2) if is_compared else 0.0
            cost, findings = _service_cost(stage, model, action, keys, count, trial_s), []
            shares[count] = cost.share
            if is_compared:
                reader = (before + _reader_share(stage, trial_s / 2)) / 2
                findings.append(f"{cost.share / reader:.1f}x the reader's {reader:.0%}")
            if count // 10 in shares:
                findings.append(f"{cost.share / shares[count // 10]:.1f}x a tenth as many")
            findings += ["the core is full"] * (cost.share > _FULL_SHARE)
            rows.append(
                [
                    f"{count:,} that {words}",
                    f"{cost.share:.0%}",
                    "; ".join(findings),
                    f"{cost.memory_mb:.0f}",
                    f"{cost.permits_per_s / count:.1f}",
                    _delays_text(cost.delays_s),
                ]
            )
    method = (
        f"Each stream has a default model trained at {_RATE_HZ} Hz, and sends single JSON samples "
        f"out of step with the others, after {_HISTORY_BLOCKS * _BLOCK_ROWS:,} samples that fill "
        "its buffers. Every sample is checked to be scored. The reader is gmqtt and `json.loads`, "
        f"timed before and after. A delay is from knock to alarm, on up to {_FAULTS} streams."
    )
    header = [
        "Streams",
        "Share of a core",
        "That is",
        "Peak memory, MB",
        "Permits a second, each",
        "Delay, median / worst, ms",
    ]
    return [Table("Many streams on one bundle", method, header, rows)]
