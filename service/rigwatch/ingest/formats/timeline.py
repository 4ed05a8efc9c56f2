"""Gives each sample of a subscription its time."""

import math
import zlib
from collections.abc import Collection, Hashable

import numpy as np
from numpy.typing import ArrayLike

from rigwatch.ingest.decoder import MalformedMessageError
from rigwatch.ingest.formats.memory import remembered
from rigwatch.ingest.formats.options import TimeUnit
from rigwatch.ingest.formats.pacing import ArrivalPacer, BlockPacer, StampPacer
from rigwatch.ingest.formats.scalars import shown, to_number
from rigwatch.ingest.formats.stamps import LATEST_EPOCH_S, StampReader
from rigwatch.samples import Floats

_SHORTEST_STEP_S = 1e-9


class Timeline:
    """The stamp reader, and a pacer for each source: a topic, a series or a device."""

    def __init__(
        self,
        unit: TimeUnit,
        rate_hz: float | None,
        stamps_may_repeat: bool,
        timezone: str | None = None,
    ) -> None:
        self.stamps = StampReader(unit, timezone)
        self.period_s = 1 / rate_hz if rate_hz else None
        self.is_too_fast = False  # set when a source outruns the rate; cleared by who reports it
        self._stamps_may_repeat = stamps_may_repeat
        self._by_stamp: dict[Hashable, StampPacer] = {}
        self._by_arrival: dict[Hashable, ArrivalPacer] = {}
        self._by_block: dict[Hashable, BlockPacer] = {}

    def has_fine_stamps(self, source: Hashable) -> bool:
        """Whether a source's stamps are known to need no spreading."""
        pacer = self._by_stamp.get(source)
        return self.period_s is None if pacer is None else pacer.is_fine

    def step_s(self, dt_s: object, rows: int) -> float | None:
        """Return the spacing of a block's rows."""
        if dt_s is None:
            if rows > 1 and self.period_s is None:
                raise MalformedMessageError(
                    "The block does not say how far apart its samples are. Set rate_hz.", "bad_time"
                )
            return self.period_s
        step_s = to_number(dt_s)
        if not _SHORTEST_STEP_S <= step_s < LATEST_EPOCH_S / rows:
            raise MalformedMessageError(
                f"dt must be the seconds from one sample to the next, not {shown(dt_s)}.",
                "bad_time",
            )
        return step_s

    def place_row(
        self, source: Hashable, stamp_s: float, channels: Collection[str], values: ArrayLike
    ) -> float:
        period_s = self.period_s
        if period_s is None or self.has_fine_stamps(source):
            return stamp_s
        pacer = remembered(self._by_stamp, source, lambda: StampPacer(period_s))
        content = None if self._stamps_may_repeat else _checksum(values)
        time_s = pacer.place(stamp_s, channels, content)
        self.is_too_fast |= pacer.outruns(stamp_s)
        return time_s

    def place_block(self, source: Hashable, stamp_s: float, step_s: float, values: Floats) -> float:
        pacer = remembered(self._by_block, source, BlockPacer)
        return pacer.place(stamp_s, step_s, len(values), _checksum(values))

    def place_unstamped(
        self,
        source: Hashable,
        arrival_s: float,
        step_s: float,
        channels: Collection[str],
        rows: int = 1,
        later: int = 0,
    ) -> float:
        pacer = remembered(self._by_arrival, source, lambda: ArrivalPacer(step_s))
        if not math.isclose(pacer.period_s, step_s, rel_tol=1e-3):
            pacer = self._by_arrival[source] = ArrivalPacer(step_s)
        time_s = pacer.place(arrival_s, channels, rows, later)
        self.is_too_fast |= pacer.outruns(arrival_s)
        return time_s


def _checksum(values: ArrayLike) -> int:
    return zlib.crc32(np.asarray(values).tobytes())
