"""One window as the autoencoder sees it, and the statistics that say how new it is.

| Statistic | Grows when                                                        |
|-----------|-------------------------------------------------------------------|
| mse       | the spectra differ from their reconstruction anywhere             |
| band      | a narrow band of one channel does                                 |
| power     | one channel's whole power does, as it rises with wear             |
| shift     | the peaks have moved together, as they do when stiffness is lost  |
| no_lines  | the lines that move with the rotor's speed have gone              |

All are squares, whose tails are near the exponential that calibration assumes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import logsumexp

from rigwatch.detect.graph import Graph
from rigwatch.samples import Floats

_DB_PER_LOG = 10 / np.log(10)
_LEAST_DENSITY = 1e-60
_BAND_BINS, _TREND_BINS = 5, 21
_LINE_BINS, _SURROUNDING_BINS = 3, 9
_LEAST_LINE_STRENGTH = 1e-6


def log_spectra(density: Floats) -> Floats:
    return np.log(np.maximum(density, _LEAST_DENSITY))


def line_heights(spectra: Floats) -> Floats:
    """How far each frequency of some log spectra stands out from its neighbours."""
    return uniform_filter1d(spectra, _LINE_BINS) - uniform_filter1d(spectra, _SURROUNDING_BINS)


@dataclass(frozen=True)
class Blame:
    channels: Floats  # each one's share
    first_bin: int  # of the worst channel's worst band
    last_bin: int
    change_db: float  # the largest in that band


@dataclass(frozen=True)
class Reconstruction:
    """Arrays are logarithms of power, [channels, frequencies]."""

    spectra: Floats
    expected: Floats
    scale: Floats  # of a healthy error
    steady_bins: Sequence[int]  # where a peak stands in all healthy data

    @classmethod
    def of(cls, density: Floats, graph: Graph, steady_bins: Sequence[int]) -> "Reconstruction":
        spectra = log_spectra(density)
        outputs = graph.run(spectra=spectra[None])
        return cls(spectra, outputs["expected"][0], outputs["scale"][0], steady_bins)

    @cached_property
    def residuals(self) -> Floats:
        return (self.spectra - self.expected) / self.scale

    @cached_property
    def errors(self) -> Floats:
        return np.square(self.residuals)

    @cached_property
    def band_errors(self) -> Floats:
        return np.maximum(uniform_filter1d(self.errors, _BAND_BINS), 0.0)

    @cached_property
    def shift_evidence(self) -> Floats:
        """Each cell's part in the sign that the peaks have moved up in frequency.

        Stretching a spectrum S by a share s adds -s f dS/df. The residual is matched against that
        pattern, less its slow trend, which a change of loudness or tilt would match too.
        """
        slope = np.gradient(self.expected, axis=1) * np.arange(self.expected.shape[1])
        pattern = slope / self.scale
        pattern -= uniform_filter1d(pattern, _TREND_BINS)
        size = np.sqrt(np.square(pattern).sum()) or 1.0
        return np.asarray(-self.residuals * pattern / size)

    @cached_property
    def power_changes(self) -> Floats:
        """For each channel. The loudest frequencies rule it, as they do an RMS value."""
        changes: Floats = logsumexp(self.spectra, axis=1) - logsumexp(self.expected, axis=1)
        return changes

    def statistics(self, names: Sequence[str]) -> Floats:
        return np.array([self._statistic(name) for name in names])

    def blame(self, statistic: str) -> Blame:
        if statistic == "shift":
            cells = self.shift_evidence * np.sign(self.shift_evidence.sum())
        elif statistic == "no_lines":
            cells = np.square(np.minimum(self.residuals, 0.0))
        else:
            cells = self.errors
        bands = uniform_filter1d(cells, _BAND_BINS)
        channels = cells.mean(axis=1) if statistic in ("mse", "shift") else bands.max(axis=1)
        if statistic == "power":
            channels = np.square(self.power_changes)
        worst = channels.argmax()
        # The band is the stretch around the worst frequency that is at least half as bad.
        peak = bands[worst].argmax()
        low = np.flatnonzero(bands[worst] < bands[worst, peak] / 2)
        first = int(low[low < peak].max(initial=-1)) + 1
        last = int(low[low > peak].min(initial=bands.shape[1])) - 1
        change = (self.spectra - self.expected)[worst, first : last + 1]
        return Blame(channels, first, last, _DB_PER_LOG * change[np.abs(change).argmax()])

    def _statistic(self, name: str) -> float:
        if name == "shift":
            return float(self.shift_evidence.sum() ** 2)
        if name == "power":
            return float(np.square(self.power_changes).max())
        if name == "no_lines":
            # A network that has seen a line at many frequencies can also draw a spectrum without
            # it, so a parked rotor in a gale passes for a working one in a breeze.
            heights = np.maximum(line_heights(self.spectra), 0.0)
            heights[:, list(self.steady_bins)] = 0.0
            strength = np.sqrt(np.square(np.square(heights)).mean())
            return float(1 / max(strength, _LEAST_LINE_STRENGTH))
        return float(self.band_errors.max() if name == "band" else self.errors.mean())
