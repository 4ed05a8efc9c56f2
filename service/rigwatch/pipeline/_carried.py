"""What a slow detector takes through a restart or a reload, so that it need not begin anew."""

import hashlib

import msgspec
import numpy as np

from rigwatch.detect.base import Detector
from rigwatch.detect.manifest import Manifest
from rigwatch.dsp.ring import MAX_BLOCK_ROWS
from rigwatch.samples import Floats

SLOW_SPAN_S = 60.0  # a quicker detector finds a lasting fault again before anyone misses it
_MOST_REPEATED_ROWS = 5  # a sender may repeat a few; a clock that is further back began a new run
_MOST_IGNORED_ROWS = 3  # a gap this short hardly shifts a window


def model_key(manifest: Manifest) -> str:
    """Only of what decides its state, so that a release that adds a field keeps the key."""
    members = [model_key(member) for member in manifest.members.values()]
    facts = manifest.kind, manifest.graph_sha256, manifest.channel_names, manifest.preprocessing
    return hashlib.sha256(msgspec.json.encode((*facts, members), order="sorted")).hexdigest()


class Carried(msgspec.Struct, frozen=True):
    model: str  # its `model_key`
    last_s: float  # the stamp of the newest row
    rows: bytes  # the newest, each its time and then its channels, as little-endian doubles
    memory: list[list[float]]
    wear: dict[str, list[float]]

    def suits(self, detector: Detector) -> bool:
        is_alike = self.wear.keys() & detector.wear().keys()
        return bool(is_alike) or self.model == model_key(detector.manifest)

    def goes_on_at(self, time_s: float, rate_hz: float) -> bool:
        return (self.last_s - time_s) * rate_hz <= _MOST_REPEATED_ROWS

    def put_into(self, detector: Detector, next_s: float) -> None:
        """The rows fill its windows, and the memory stands for all that came before them."""
        manifest = detector.manifest
        if self.model != model_key(manifest):
            detector.recall_wear(self.wear)
            return
        rows: Floats = np.frombuffer(self.rows, "<f8").reshape(-1, 1 + len(manifest.channels))
        for first in range(0, len(rows), MAX_BLOCK_ROWS):
            block = rows[first : first + MAX_BLOCK_ROWS]
            detector.score(block[:, 0].copy(), block[:, 1:].copy())
        if self.memory:
            detector.recall(self.memory)
        missing = round((next_s - self.last_s) * manifest.rate_hz) - 1
        if missing > _MOST_IGNORED_ROWS:
            detector.skip(missing)
