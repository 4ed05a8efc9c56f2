"""Ten times the samples that the service could score, beside a rig that must still be stopped."""

import re
import struct
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from rigwatch.detect.bundle import load_bundle, save_bundle
from rigwatch.ingest.message_queue import MAX_QUEUED_BYTES
from rigwatch.mqtt.packets import publish_packet
from rigwatch.pipeline.settings import DetectorSettings, Model
from rigwatch.pipeline.stream import Pipeline
from tests.faults.plant import DEADLINE_S, LONG, repeats, stream_table
from tests.support.bare_mqtt import Wire
from tests.support.outside import lacking
from tests.support.processes import eventually

pytestmark = pytest.mark.alone

SHIPPED = Path(__file__).parents[2] / "models" / "rig"
COPIES = [f"copy-{number}" for number in range(4)]  # slow to score, so that a flood is few bytes
MAX_LAG_S = 1.0
SPARE_MB = 100  # for the last 30 s of samples, which the page plots


def readings(bundle, rows):
    low, high = np.array([(channel.low, channel.high) for channel in bundle.manifest.channels]).T
    return np.random.default_rng(0).uniform(low, high, (rows, len(low)))


def scoring_rate_hz(bundle):
    """Of the pipeline alone, by CPU time. The service has more to do, and sustains less."""
    pipeline = Pipeline("alone", [Model(bundle, DetectorSettings(name=name)) for name in COPIES])
    values, costs_s = readings(bundle, 1024), []
    for times in np.arange(8 * 1024).reshape(8, -1) / bundle.manifest.rate_hz:
        started_s = time.thread_time()
        pipeline.push(times, values)
        costs_s.append(time.thread_time() - started_s)
    return len(values) / min(costs_s)


def flooded_table(name, bundle, model, action):
    detectors = (
        f"{{ model = '{model}', name = '{copy}', action = '{action}' }}" for copy in COPIES
    )
    columns = list(bundle.manifest.channel_names)
    return f"""
[streams.{name}]
topic = "daq/{name}"
format = "binary"
binary = {{ columns = {columns}, dtype = "float64", time_dtype = "float64" }}
max_lag_s = {MAX_LAG_S}
detectors = [{", ".join(detectors)}]
"""


class Flood:
    """Open loop, with stamps in real time."""

    def __init__(self, port, stream, rate_hz, block):
        self.sent = 0  # messages
        self._ending = threading.Event()
        self._thread = threading.Thread(target=self._send, args=(port, stream, rate_hz, block))
        self.started_s = time.monotonic()
        self._thread.start()

    def close(self):
        self._ending.set()
        self._thread.join()

    def _send(self, port, stream, rate_hz, block):
        wire, message_s, values = Wire(port), len(block) / rate_hz, block.tobytes()
        while not self._ending.wait(0.002):
            while self.sent * message_s < time.monotonic() - self.started_s:
                stamp = struct.pack("<d", self.sent * message_s)
                wire.send(publish_packet(f"daq/{stream}", stamp + values))
                self.sent += 1
        wire.close()


def memory_mb(service, field):
    status = Path(f"/proc/{service.process.pid}/status")
    if not status.exists():
        lacking("needs Linux's /proc")
    return int(re.search(rf"{field}:\s*(\d+)", status.read_text())[1]) / 1000


@pytest.mark.parametrize("rows", [200, 2000] if LONG else [200])  # a large block has its own path
@pytest.mark.long
def test_a_flood_is_shed_and_counted_and_the_rig_comes_first(
    rows, watching, mosquitto, rig, cleanup, tmp_path, record_property
):
    bundle = load_bundle(SHIPPED)
    bundle = bundle.changed(thresholds=dict.fromkeys(bundle.manifest.thresholds, 1e30))
    rate_hz = round(10 * scoring_rate_hz(bundle))
    save_bundle(bundle.changed(rate_hz=float(rate_hz)), tmp_path / "model")
    actions = {"alarming": "alarm", "stopping": "stop"}
    tables = [flooded_table(name, bundle, tmp_path / "model", a) for name, a in actions.items()]
    service = watching(stream_table() + "".join(tables)).start()
    rig.wait_for_permit()
    idle_mb, floods = memory_mb(service, "VmRSS"), {}

    def count(metric, stream, **labels):
        return service.metric(f"rigwatch_{metric}_total", stream=stream, **labels)

    for name in actions:
        floods[name] = flood = Flood(mosquitto.port, name, rate_hz, readings(bundle, rows))
        cleanup.callback(flood.close)
        rig.wait(f"{name}/alarm", flood.started_s, point="behind", state="raised")
        eventually(lambda name=name: count("dropped", name, reason="overload"), "a drop")
        for _ in repeats(20):
            rig.wait_for_permit()
            record_property(f"flood on a stream, {name}: stop after, s", rig.stops_on_time())
            service.reset()

    before = {name: count("samples", name) for name in actions}
    full_mb, since_s = memory_mb(service, "VmRSS"), time.monotonic()
    time.sleep(30.0 if LONG else 1.5)
    scored = {name: count("samples", name) - before[name] for name in actions}
    assert scored["stopping"] > scored["alarming"] > 0
    assert rig.longest_wait_for_permit_s(since_s + DEADLINE_S) < DEADLINE_S
    for name, flood in floods.items():
        assert not rig.on(f"{name}/permit", flood.started_s + MAX_LAG_S / 0.9 + DEADLINE_S)
    peak_mb = memory_mb(service, "VmHWM")
    assert peak_mb - idle_mb < len(floods) * (MAX_QUEUED_BYTES / 1e6 + SPARE_MB)
    unscored_mb = 2 * (time.monotonic() - since_s) * rate_hz * readings(bundle, 1).nbytes / 1e6
    assert peak_mb - full_mb < min(unscored_mb / 2, 2 * SPARE_MB)
    record_property("flood: samples a second on each stream", rate_hz)
    record_property("flood: peak memory, MB", peak_mb)
    record_property("flood: stopping scored over alarming", scored["stopping"] / scored["alarming"])

    for name, flood in floods.items():
        flood.close()
        time.sleep(0.2)
        waiting = MAX_QUEUED_BYTES / readings(bundle, rows).nbytes
        seen = count("samples", name) / rows + count("dropped", name, reason="overload") + waiting
        # The rest was dropped by the broker, which only its own counters tell.
        assert 0.5 < seen / flood.sent < 1.05
        record_property("flood: messages accounted for, %", 100 * seen / flood.sent)


def test_a_stream_that_sheds_samples_without_lag_has_no_permit_either(watching, rig):
    service = watching(stream_table(keys="max_messages_per_s = 80")).start()
    behind = rig.wait("rig/alarm", point="behind", state="raised")
    time.sleep(1.5)
    assert service.metric("rigwatch_dropped_total", stream="rig", reason="over_rate") >= 20
    assert not rig.on("rig/permit", behind.at_s)
