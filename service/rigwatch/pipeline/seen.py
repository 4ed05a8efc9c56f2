"""Remembers a stream's latest rows well enough to know one that is sent again."""

from functools import cache
from hashlib import shake_128

import numpy as np
from numpy.typing import NDArray

from rigwatch.pipeline._set_back import Slot
from rigwatch.samples import Floats

_REMEMBERED_ROWS = 4096
_ROWS_AT_ONCE = 32  # are hashed as quickly as one
_STAMP_BYTES = 8


class SeenRows:
    """Keeps a stamp and a hash of each row: 10 bytes, however many channels there are."""

    def __init__(self) -> None:
        self._times = np.empty(_REMEMBERED_ROWS)  # in no order: the newest replace the oldest
        self._hashes = np.empty(_REMEMBERED_ROWS, np.uint16)
        self.clear()

    def add(self, times: Floats, values: Floats) -> None:
        self._new_times += times.astype(np.float64, copy=False).tobytes()
        self._new_rows += values.tobytes()
        if len(self._new_times) >= _STAMP_BYTES * _ROWS_AT_ONCE:
            self._catch_up()

    def holds(self, time_s: float, values: Floats, tolerance_s: float) -> bool:
        return _hashes(values.tobytes(), 1).item() in self._near(time_s, tolerance_s)

    def slot_of(self, time_s: float, values: Floats, filler: Floats, tolerance_s: float) -> Slot:
        near = self._near(time_s, tolerance_s)
        if _hashes(values.tobytes(), 1).item() in near:
            return "same"
        return "other" if (near != _hashes(filler.tobytes(), 1)).any() else "empty"

    def clear(self) -> None:
        self._count = 0
        self._new_times, self._new_rows = bytearray(), bytearray()

    def _near(self, time_s: float, tolerance_s: float) -> NDArray[np.uint16]:
        self._catch_up()
        is_near = np.abs(self._times[: self._count] - time_s) < tolerance_s
        return self._hashes[: self._count][is_near]

    def _catch_up(self) -> None:
        if count := len(self._new_times) // _STAMP_BYTES:
            kept = slice(-_REMEMBERED_ROWS, None)
            places = np.arange(self._count, self._count + count)[kept] % _REMEMBERED_ROWS
            self._times[places] = np.frombuffer(self._new_times)[kept]
            self._hashes[places] = _hashes(self._new_rows, count)[kept]
            self._count += count
            self._new_times, self._new_rows = bytearray(), bytearray()


def _hashes(rows: bytes | bytearray, count: int) -> NDArray[np.uint16]:
    """Multiply-shift hashing: two rows collide about once in 65,000."""
    words = np.frombuffer(rows, np.uint32).reshape(count, -1)
    return ((words @ _multipliers(words.shape[1])) >> 48).astype(np.uint16)


@cache
def _multipliers(count: int) -> NDArray[np.uint64]:
    return np.frombuffer(shake_128().digest(8 * count), np.uint64)
