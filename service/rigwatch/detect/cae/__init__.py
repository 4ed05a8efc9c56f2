"""cae: a convolutional autoencoder on the Welch spectra of all channels.

What it cannot reconstruct is new, and the place of the error names the channel and the frequency
band. docs/reference/detectors/cae.md gives the method.
"""

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from rigwatch.detect.base import Details, Detector, Figure, Scores
from rigwatch.detect.bundle import Bundle
from rigwatch.detect.cae.reconstruction import Reconstruction
from rigwatch.detect.standing import Standing
from rigwatch.dsp.masks import has_nan
from rigwatch.dsp.running import Hold
from rigwatch.dsp.welch import Welch
from rigwatch.samples import Floats
from rigwatch.validation import StrictModel

_READINGS = ("band_low_hz", "band_high_hz", "change_db", "fill")
_SIGNS = (None, "lines gone", "peaks lower", "peaks higher")


class WindowSettings(StrictModel):
    segment_samples: int = Field(ge=8, multiple_of=2)
    segments_per_hop: PositiveInt
    hop_count: PositiveInt
    least_segments: PositiveInt  # a partly filled window is scored from this many on

    @property
    def segments(self) -> int:
        return self.segments_per_hop * self.hop_count

    @property
    def hop_samples(self) -> int:
        return self.segments_per_hop * self.segment_samples // 2

    def welch(self, width: int, rate_hz: float) -> Welch:
        return Welch(width, rate_hz, self.segment_samples, self.segments_per_hop, self.hop_count)


class Settings(StrictModel):
    window: WindowSettings
    steady_bins: list[NonNegativeInt]
    # For each statistic: how many times higher it runs in healthy data when the window holds only
    # so many segments, in rising order of segments.
    allowances: dict[str, list[tuple[PositiveInt, PositiveFloat]]]


class Cae(Detector):
    blames_at_peak = True

    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle)
        settings = self.read_settings(Settings)
        self._shape, self._steady_bins = settings.window, settings.steady_bins
        self._width = len(self.manifest.channels)
        self._names = tuple(self.manifest.thresholds)
        self._thresholds = np.array(list(self.manifest.thresholds.values()))
        self._allowances = [
            np.log([*settings.allowances.get(name, ()), (self._shape.segments, 1.0)]).T
            for name in self._names
        ]
        self._result_size = len(self._names) + len(_READINGS) + 1 + self._width
        self._welch = self._shape.welch(self._width, self.manifest.rate_hz)
        self.restart()

    @property
    def short_data_floors(self) -> dict[str, float]:
        return dict.fromkeys(self._names, 0.0)

    @property
    def hop_samples(self) -> int:
        return self._shape.hop_samples

    @property
    def warm_up_s(self) -> float:
        # The first half segment completes none.
        hops = -(-(self._shape.least_segments + 1) // self._shape.segments_per_hop)
        return hops * self.hop_samples / self.manifest.rate_hz

    @property
    def clear_after_s(self) -> float:
        return max(3, self._shape.hop_count // 10) * self.hop_samples / self.manifest.rate_hz

    @property
    def span_s(self) -> float:
        return self._welch.samples / self.manifest.rate_hz

    def restart(self) -> None:
        self._welch.clear()
        self._standing = Standing()
        self._held = Hold(self._result_size)

    def skip(self, row_count: int) -> None:
        if row_count >= self._welch.samples:
            self.restart()
        else:
            self._welch.skip(row_count)

    def score(self, times: Floats, values: Floats) -> Scores:
        due = {row: self._evaluate() for row in self._welch.push(values)}
        has_news = bool(due) or has_nan(values)
        return self._standing.scores(len(values), has_news, lambda: self._spread(due, values))

    def _spread(self, due: dict[int, Floats], values: Floats) -> Scores:
        results = np.reshape(list(due.values()), (len(due), self._result_size))
        held = self._held.spread(np.array(list(due), dtype=np.intp), results, len(values))
        held[np.isnan(values).all(axis=1)] = np.nan
        statistics = dict(zip((*self._names, *_READINGS), held.T, strict=False))

        def details(row: int) -> Details:
            low_hz, high_hz, change_db, _, sign = held[row, len(self._names) : -self._width]
            return {
                "band": f"{low_hz:.4g} to {high_hz:.4g} Hz",
                "change_db": round(float(change_db), 1),
                "sign": None if np.isnan(sign) else _SIGNS[int(sign)],
            }

        score = (held[:, : len(self._names)] / self._thresholds).max(axis=1)
        return Scores(score, held[:, -self._width :], statistics, details=details)

    def figures(self, times: Floats, values: Floats, row: int) -> list[Figure]:
        welch = self._shape.welch(self._width, self.manifest.rate_hz)
        first = max((row + 1) // self.hop_samples - self._shape.hop_count - 1, 0) * self.hop_samples
        for _ in welch.push(values[first : row + 1]):
            pass
        density, segments = welch.density()
        if segments < self._shape.least_segments:
            return []
        seen = Reconstruction.of(density, self.graph, self._steady_bins)
        worst = int(seen.blame(self._judge(seen, segments)[1]).channels.argmax())
        channel, hz = self.manifest.channels[worst], welch.frequencies_hz
        spectra = {
            "measured": (hz, np.exp(seen.spectra[worst])),
            "expected": (hz, np.exp(seen.expected[worst])),
        }
        bands = np.sqrt(seen.band_errors)
        errors = {channel.name: (hz, bands[worst]), "all channels": (hz, bands.mean(axis=0))}
        x_label, y_label = "Frequency [Hz]", f"Density [({channel.unit or 'unit'})²/Hz]"
        return [
            Figure(f"Spectrum of {channel.name}", x_label, y_label, spectra, log_y=True),
            Figure("Reconstruction error by frequency", x_label, "Error", errors),
        ]

    def _judge(self, seen: Reconstruction, segments: int) -> tuple[Floats, str]:
        """Return the statistics, less the allowance for a partly filled window, and the worst."""
        allowances = [np.interp(np.log(segments), *table) for table in self._allowances]
        statistics = seen.statistics(self._names) / np.exp(allowances)
        return statistics, self._names[int((statistics / self._thresholds).argmax())]

    def _evaluate(self) -> Floats:
        """Return the statistics, the readings, the sign and each channel's blame."""
        density, segments = self._welch.density()
        if segments < self._shape.least_segments:
            return np.full(self._result_size, np.nan)
        seen = Reconstruction.of(density, self.graph, self._steady_bins)
        statistics, worst = self._judge(seen, segments)
        blame = seen.blame(worst)
        sign = "lines gone" if worst == "no_lines" else None
        if worst == "shift":
            sign = "peaks higher" if seen.shift_evidence.sum() > 0 else "peaks lower"
        band_hz = self._welch.frequencies_hz[[blame.first_bin, blame.last_bin]]
        readings = [*band_hz, blame.change_db, segments / self._shape.segments, _SIGNS.index(sign)]
        return np.concatenate([statistics, readings, blame.channels])


DETECTOR = Cae
