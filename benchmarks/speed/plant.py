"""The simulated rig: its bundles, and its samples as ready-made packets."""

import struct
from functools import cache
from pathlib import Path

import numpy as np

from rigwatch.detect.bundle import load_bundle, save_bundle
from rigwatch.mqtt.packets import publish_packet
from rigwatch.recordings.recording import Recording
from rigwatch.simulate.rig import CHANNELS as SIMULATED_CHANNELS
from rigwatch.simulate.scenario import simulate

ROOT = Path(__file__).parents[2]
RATE_HZ = 1000
CHANNELS = SIMULATED_CHANNELS[:-1]
BLOCK_ROWS = 250
_LOOP_ROWS = 10_000
_KNOCK_SIGMAS = 200
_STAMP, _STAMP_BYTES = b"%16.9f", 16  # JSON allows the spaces, and every packet keeps its length


def binary_keys(names=CHANNELS):
    return (
        'format = "binary"\n'
        f'binary = {{ columns = {list(names)}, dtype = "float32", time_dtype = "float64" }}'
    )


def _healthy(seed, duration_s):
    return next(simulate("rig", duration_s=duration_s, seed=seed))


@cache
def bundle(preset):
    """The shipped default model, which keeps its LSTM, or another preset, briefly trained."""
    if preset == "default":
        return load_bundle(ROOT / "models" / "rig")
    if preset == "linear":  # long enough for the same five time scales
        return _trained(_healthy(1, 600), preset=preset)
    return _trained(_healthy(1, 30), preset=preset, options={"epochs": 1})  # more is no slower


def trained_model(stage, rate_hz, count=1):
    """Save the default model as training makes it at another rate, for `count` rigs as one."""
    names = tuple(f"{name}{rig or ''}" for rig in range(count) for name in CHANNELS)
    values = np.hstack([_healthy(10 + rig, 120).select(CHANNELS).values for rig in range(count)])
    times = np.arange(len(values)) / rate_hz
    path = stage.folder / f"trained-{count}-{rate_hz}"
    save_bundle(_trained(Recording("rig", times, names, ("",) * len(names), values)), path)
    return path, names


def _trained(recording, **job):
    from rigwatch_training.data import Sources
    from rigwatch_training.job import Job
    from rigwatch_training.trainer import train

    return train(Job("pca-lstm", Sources([recording]), measures_sensitivity=False, **job)).bundle


def model(stage, preset, rate_hz=RATE_HZ):
    """Save a bundle for the simulator's samples when they are stamped at another rate."""
    manifest = bundle(preset).manifest
    thresholds = {
        name: threshold * (rate_hz / manifest.rate_hz if name.startswith("dE") else 1)
        for name, threshold in manifest.thresholds.items()
    }
    path = stage.folder / f"{preset}-{rate_hz}"
    if not path.exists():
        save_bundle(bundle(preset).changed(rate_hz=float(rate_hz), thresholds=thresholds), path)
    return path


@cache
def loop_of_values(seed=2):
    """Healthy samples whose end fades into their start, so that they repeat without a jump."""
    values = _healthy(seed, 55).select(CHANNELS).values
    loop, overrun = values[:_LOOP_ROWS], values[_LOOP_ROWS:]
    fade = np.linspace(1, 0, len(overrun))[:, None]
    loop[: len(overrun)] += fade * (overrun - loop[: len(overrun)])
    return loop


@cache
def knocked_values():
    values = loop_of_values()
    return values + _KNOCK_SIGMAS * np.diff(values, axis=0).std(axis=0)


def json_template(row):
    """One sample, with a place for its stamp."""
    fields = "".join(f',"{name}":{value:.6g}' for name, value in zip(CHANNELS, row, strict=True))
    return b'{"t":%b%b}' % (_STAMP, fields.encode())


class JsonFeed:
    """One sample a message."""

    rows_per_message = 1

    def __init__(self, stream, rate_hz=RATE_HZ):
        self.topic, self.rate_hz = f"daq/{stream}", rate_hz
        self.row = 0
        self._templates = [self._packet_template(row) for row in loop_of_values().tolist()]

    def packets(self, count):
        templates, size, rate_hz = self._templates, len(self._templates), self.rate_hz
        rows = range(self.row, self.row + count)
        self.row += count
        return b"".join([templates[row % size] % (row / rate_hz) for row in rows])

    def _packet_template(self, row):
        payload = json_template(row)
        size = len(payload) - len(_STAMP) + _STAMP_BYTES
        return publish_packet(self.topic, bytes(size))[:-size].replace(b"%", b"%%") + payload


class BinaryFeed:
    """Blocks of single-precision numbers, each after the stamp of its first row."""

    def __init__(self, stream, rate_hz=RATE_HZ, values=None, rows_per_message=BLOCK_ROWS):
        self.row, self.rows_per_message = 0, rows_per_message
        self._rate_hz = rate_hz
        values = loop_of_values() if values is None else values
        blocks = values.astype("<f4").reshape(-1, rows_per_message, values.shape[1])
        self._blocks = [block.tobytes() for block in blocks]
        size = 8 + len(self._blocks[0])
        self._header = publish_packet(f"daq/{stream}", bytes(size))[:-size]

    def packets(self, count):
        parts = []
        for _ in range(count):
            block = self._blocks[self.row // self.rows_per_message % len(self._blocks)]
            parts += (self._header, struct.pack("<d", self.row / self._rate_hz), block)
            self.row += self.rows_per_message
        return b"".join(parts)
