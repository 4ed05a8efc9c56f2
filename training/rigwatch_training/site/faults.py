"""The made-up faults by which detectors are compared. Sizes in sigma are of the channel's own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from rigwatch.samples import Floats

# From the healthy readings, the size on each row, and the number of the case, which sets any sign.
_Change: TypeAlias = Callable[[Floats, Floats, int], Floats]


@dataclass(frozen=True)
class Fault:
    name: str
    change: _Change
    size: float
    is_in_sigma: bool = True  # or else a share
    rise: float = 0.2  # the share of its length over which it builds

    def applied(self, readings: Floats, sigma: float, case: int) -> Floats:
        rows = np.arange(1, len(readings) + 1)
        sizes = self.size * np.minimum(rows / max(self.rise * len(rows), 1), 1)
        return self.change(readings, sizes * (sigma if self.is_in_sigma else 1), case)

    def of_size(self, size: float) -> "Fault":
        return replace(self, size=size)

    @property
    def noun(self) -> str:
        return self.name.removeprefix("A ")

    @property
    def text(self) -> str:
        size = f"{self.size:g} standard deviation{'s' * (self.size != 1)}"
        return f"{self.name} of {size if self.is_in_sigma else f'{self.size:.0%}'}"


def _offset(readings: Floats, sizes: Floats, case: int) -> Floats:
    return readings + sizes * (1 if case % 2 else -1)


def _knock(readings: Floats, sizes: Floats, case: int) -> Floats:
    return _offset(readings, sizes * (np.arange(len(sizes)) == 0), case)


def _loss(readings: Floats, sizes: Floats, _: int) -> Floats:
    return readings * (1 - sizes)


def _rise(readings: Floats, sizes: Floats, _: int) -> Floats:
    return readings + sizes


def _impacts(readings: Floats, sizes: Floats, case: int) -> Floats:
    """Each rings for a few rows, as when a ball rolls over a crack."""
    since = np.arange(len(sizes)) % (83 + 7 * (case % 6))
    ringing: Floats = 0.6**since * np.cos(2.0 * since)
    return readings + sizes * ringing


def _tone(readings: Floats, sizes: Floats, case: int) -> Floats:
    cycles_a_row = 0.03 + 0.37 * (case * 0.618 % 1)
    tone: Floats = np.sqrt(2) * np.sin(2 * np.pi * cycles_a_row * np.arange(len(sizes)))
    return readings + sizes * tone


def _growth(readings: Floats, sizes: Floats, _: int) -> Floats:
    return readings + sizes * (readings - np.nanmean(readings))


def _softening(readings: Floats, sizes: Floats, _: int) -> Floats:
    """The same signal, played slower."""
    rows = np.arange(len(readings))
    return np.interp(np.cumsum(1 - sizes) - 1, rows, readings)


JUMP = Fault("A jump", _offset, 2.0, rise=0.0)
KNOCK = Fault("A one-sample knock", _knock, 2.0, rise=0.0)
GROWING = Fault("A growing offset", _offset, 5.0, rise=2 / 3)
OFFSET = Fault("A lasting offset", _offset, 1.0)
LOSS = Fault("A lasting loss", _loss, 0.2, is_in_sigma=False)
OVERLOAD = Fault("A slow overload", _offset, 15.0, rise=0.8)
RISE = Fault("A lasting rise", _rise, 1.0)
IMPACTS = Fault("A train of impacts", _impacts, 6.0)
TONE = Fault("A new vibration", _tone, 0.1)

SUDDEN = (
    JUMP,
    GROWING,
    Fault("A sudden loss of signal", _loss, 1.0, is_in_sigma=False, rise=0.0),
)
OF_LEVELS = (LOSS, LOSS.of_size(0.4), OFFSET, OFFSET.of_size(3.0))
OF_BEARINGS = (IMPACTS, IMPACTS.of_size(12.0))
OF_VIBRATION = (
    TONE,
    TONE.of_size(0.5),
    Fault("A growth of the vibration", _growth, 1.0, is_in_sigma=False),
    Fault("A fall in frequency", _softening, 0.1, is_in_sigma=False),
)
