"""Slows a fast DAQ to a model's rate, without aliasing and without looking ahead."""

import numpy as np

from rigwatch.dsp.masks import any_true
from rigwatch.dsp.running import LastValid
from rigwatch.pipeline.align import Segment
from rigwatch.samples import Floats

RATE_TOLERANCE = 0.02


def same_rate(first_hz: float, second_hz: float) -> bool:
    return abs(first_hz / second_hz - 1) <= RATE_TOLERANCE


def decimation_factor(input_hz: float, output_hz: float) -> int | None:
    """Return how many input samples make one output sample, if that is a whole number."""
    factor = round(input_hz / output_hz)
    return factor if factor >= 1 and same_rate(input_hz / factor, output_hz) else None


class Decimator:
    """Low-pass filters with the design of scipy.signal.decimate, and keeps every nth row.

    An output is NaN if a value was missing while the filter still remembers it, since the step
    from a held value back to the real one would look like a fault.
    """

    _RINGING_OUTPUTS = 8

    def __init__(self, factor: int, width: int) -> None:
        # Here, since the import takes a second, which other streams should not wait for.
        from scipy.signal import cheby1, sosfilt

        self._filter = sosfilt
        self._factor = factor
        self._ringing_rows = self._RINGING_OUTPUTS * factor
        self._width = width
        self._sections = cheby1(8, 0.05, 0.8 / factor, output="sos")
        # An even-order Chebyshev filter starts at the bottom of its ripple.
        self._sections[0, :3] *= 10 ** (0.05 / 20)
        self._news = (False, 0)
        self._restart()

    def _restart(self) -> None:
        self._last_valid = LastValid(self._width)
        self._state = np.zeros((len(self._sections), 2, self._width))
        # Filtering the change from the first value spares the filter a start-up step.
        self._origin: Floats = np.full(self._width, np.nan)
        self._last_missing = np.full(self._width, -1)
        self._count = 0
        self._rung_out_at = self._ringing_rows  # the count from which no output is NaN
        self._waiting: list[Floats] = []  # rows that are filtered once an output is due

    def push(self, segment: Segment) -> Segment:
        """Return the rows that are due, which may be none."""
        if segment.new_run or segment.skipped:
            self._restart()
            new_run, skipped = self._news
            self._news = (new_run or segment.new_run, skipped - (-segment.skipped // self._factor))
        due = slice(-self._count % self._factor, None, self._factor)
        self._count += len(segment.times)
        self._waiting.append(segment.values)
        times, sources = segment.times[due], segment.sources[due]
        if not len(times):
            return Segment(times, segment.values[due], sources)
        values = self._filtered(np.concatenate(self._waiting))[-len(segment.times) :]
        news, self._news, self._waiting = self._news, (False, 0), []
        return Segment(times, values[due], sources, *news, segment.readings[due])

    def _filtered(self, values: Floats) -> Floats:
        first = self._count - len(values)
        missing = np.isnan(values)
        held = self._last_valid.fill(values)
        if first >= self._rung_out_at and not any_true(missing):
            return self._smoothed(held - self._origin)
        first_valid = held[np.argmin(missing, axis=0), np.arange(self._width)]
        self._origin = np.where(np.isnan(self._origin), first_valid, self._origin)
        counts = np.arange(first, self._count)[:, None]
        last_missing = np.maximum.accumulate(np.where(missing, counts, self._last_missing))
        self._last_missing = last_missing[-1].copy()
        self._rung_out_at = int(self._last_missing.max()) + self._ringing_rows + 1
        smooth = self._smoothed(np.nan_to_num(held - self._origin))
        return np.where(counts - last_missing <= self._ringing_rows, np.nan, smooth)

    def _smoothed(self, change: Floats) -> Floats:
        smooth, self._state = self._filter(self._sections, change, axis=0, zi=self._state)
        return smooth + self._origin
