"""The steps from stamped samples to a model's rows, shared by training, replay and the service."""

from collections.abc import Iterator, Sequence

import numpy as np

from rigwatch.detect.manifest import Channel
from rigwatch.dsp.masks import is_between
from rigwatch.dsp.ring import MAX_BLOCK_ROWS
from rigwatch.pipeline.align import Aligner, Segment
from rigwatch.pipeline.decimate import Decimator
from rigwatch.pipeline.wrapping import Unwrapper
from rigwatch.samples import Floats

# Far beyond any reading, yet its fourth power is finite: garbage must trip, not overflow.
_LARGEST_VALUE = 1e30
_UNFILTERED_KINDS = ("direction", "quantised", "setpoint", "state")


def bounded(values: Floats) -> Floats:
    if is_between(values, -_LARGEST_VALUE, _LARGEST_VALUE):
        return values
    return np.where(np.isinf(values), np.nan, values.clip(-_LARGEST_VALUE, _LARGEST_VALUE))


class Grid:
    def __init__(
        self, rate_hz: float, width: int, decimation: int = 1, channels: Sequence[Channel] = ()
    ) -> None:
        """`rate_hz` is the model's rate; the input is `decimation` times faster."""
        self.aligner = Aligner(rate_hz * decimation, width, decimation)
        self._decimator = Decimator(decimation, width) if decimation > 1 else None
        self._unwrapper = Unwrapper(channels)
        # A filter would ring on each of their steps, and they have nothing to alias.
        self._stepped = [at for at, c in enumerate(channels) if c.kind in _UNFILTERED_KINDS]

    def push(self, times: Floats, values: Floats) -> list[Segment]:
        """Return segments of 1 to MAX_BLOCK_ROWS rows."""
        segments = map(self.decimated, self.aligned(times, values))
        return [segment for segment in segments if len(segment.times)]

    def aligned(self, times: Floats, values: Floats) -> Iterator[Segment]:
        """The first step: segments of 1 to MAX_BLOCK_ROWS rows at the input's rate."""
        if len(times) > MAX_BLOCK_ROWS:
            # In parts, so that one odd stamp sends only its own part through the aligner's loop.
            for first in range(0, len(times), MAX_BLOCK_ROWS):
                rows = slice(first, first + MAX_BLOCK_ROWS)
                yield from self.aligned(times[rows], values[rows])
            return
        for segment in self.aligner.push(times, bounded(values)):
            if len(segment.times) <= MAX_BLOCK_ROWS:
                yield segment
            else:
                starts = range(0, len(segment.times), MAX_BLOCK_ROWS)
                yield from (segment.part(start, start + MAX_BLOCK_ROWS) for start in starts)

    def decimated(self, aligned: Segment) -> Segment:
        """The second step: the rows that are due at the model's rate, which may be none."""
        segment = self._unwrapper.push(aligned)
        if self._decimator is None:
            return segment
        segment = self._decimator.push(segment)
        if self._stepped:
            segment.values[:, self._stepped] = segment.readings[:, self._stepped]
        return segment
