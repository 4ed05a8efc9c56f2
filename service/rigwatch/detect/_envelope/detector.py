"""Scores each reading against its channel's two bounds. kernel.py has the equations."""

import math
from functools import partial

import numpy as np

from rigwatch._compiled import as_rows, counts, shaped
from rigwatch.detect._columns import Columns
from rigwatch.detect._envelope import kernel
from rigwatch.detect._envelope.kernel import FIRST_BLAME, SCORE, Bounds, State, judge_rows
from rigwatch.detect._envelope.settings import STATISTICS, Settings
from rigwatch.detect.base import Details, Detector, RunLevels, Scores
from rigwatch.detect.bundle import Bundle
from rigwatch.samples import Floats

_COLUMNS = {"size": kernel.SIZE, "change": kernel.CHANGE}
# Of the way from the healthy extreme to the bound: a channel that went so far is building up.
# More forgives longer knocks, and holds up the trip on a swing that grows.
_BUILDING_SHARE = 0.1
_PAST_HOPS = 10  # more would take two knocks for one fault, and fewer would miss a slow swing
# After a longer silence a new run begins. More outlasts a slower restart, and takes a rig that
# was set up anew in a short pause for one that has moved.
_LONGEST_PAUSE_S, _FEWEST_PAUSE_HOPS = 30.0, 20
# So long after a change has tripped, the present levels are the run's. A rig that has come to
# rest could otherwise never be reset. An on-delay that is longer than this hides a change.
_RENEWAL_S, _FEWEST_RENEWAL_HOPS = 5.0, 10


class Envelope(Detector):
    sizes_at_peak = True
    needs_unbroken_past = False
    clear_below = 0.9
    least_thresholds = dict.fromkeys(STATISTICS, 1.0)

    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle)
        self._settings = settings = self.read_settings(Settings)
        self._width = len(self.manifest.channels)
        lows, highs, sizes, moves, *others = (
            shaped(values, self._width)
            for values in (
                settings.healthy_lows,
                settings.healthy_highs,
                settings.size_bounds,
                settings.move_bounds,
                settings.per_held_level,
                settings.fades_per_hop,
            )
        )
        thresholds = np.array([self.manifest.thresholds[name] for name in STATISTICS], np.float64)
        extremes = np.array([np.maximum(np.abs(lows), np.abs(highs)), settings.healthy_moves])
        healthy = np.minimum(extremes / [sizes, moves] / thresholds[:, None], 1.0)
        hop_s = settings.hop_samples / self.manifest.rate_hz
        self._bounds = Bounds(
            *(lows, highs, sizes, moves, others[0], others[1], thresholds),
            building=shaped(healthy + _BUILDING_SHARE * (1 - healthy), 2, self._width),
            hop_rows=settings.hop_samples,
            pause_hops=max(round(_LONGEST_PAUSE_S / hop_s), _FEWEST_PAUSE_HOPS),
            renewal_hops=max(round(_RENEWAL_S / hop_s), _FEWEST_RENEWAL_HOPS),
        )
        self.restart()

    @property
    def warm_up_s(self) -> float:
        return 2 / self.manifest.rate_hz

    @property
    def reach_s(self) -> float:
        return 3 / self.manifest.rate_hz

    def restart(self) -> None:
        width = self._width
        self._state = State(
            recent=np.full((2, width), np.nan),
            row_in_hop=counts(0),
            hop_sums=np.zeros(width),
            hop_counts=np.zeros(width),
            means=np.full((2, width), np.nan),
            peaks=np.full((_PAST_HOPS + 1, 2, width), np.nan),
            most_scores=np.full((2, width), np.inf),
            silent_hops=np.zeros(width),
            lowest=np.full(width, np.nan),
            highest=np.full(width, np.nan),
            hops_since_change=counts(-1),
        )

    def forget_levels(self) -> None:
        self.resume_run({})
        self._state.hops_since_change[0] = -1

    def run_levels(self) -> RunLevels:
        found = zip(self._state.lowest.tolist(), self._state.highest.tolist(), strict=True)
        named = zip(self.manifest.channel_names, found, strict=True)
        return {name: pair for name, pair in named if pair[0] <= pair[1]}

    def resume_run(self, earlier: RunLevels) -> None:
        pairs = [earlier.get(name, (np.nan, np.nan)) for name in self.manifest.channel_names]
        self._state.lowest[:], self._state.highest[:] = np.array(pairs).T

    def memory(self) -> list[list[float]]:
        return [array.astype(np.float64).ravel().tolist() for array in self._state]

    def recall(self, memory: list[list[float]]) -> None:
        for array, values in zip(self._state, memory, strict=True):
            array.ravel()[:] = values

    def skip(self, row_count: int) -> None:
        judge_rows.run(self._bounds, self._state, row_count, np.empty((0, 0)), np.empty((0, 0)))

    def score(self, times: Floats, values: Floats) -> Scores:
        rows = as_rows(values, self._width)
        table = np.empty((len(rows), FIRST_BLAME + self._width))
        judge_rows.run(self._bounds, self._state, 0, rows, table)
        details = partial(_details, self._settings, table)
        return Scores(
            table[:, SCORE], table[:, FIRST_BLAME:], Columns(_COLUMNS, table), {}, details
        )


def _details(settings: Settings, table: Floats, row: int) -> Details:
    worst, reading, moved = table[row, kernel.WORST : FIRST_BLAME].tolist()
    low, high = settings.healthy_lows[int(worst)], settings.healthy_highs[int(worst)]
    found: Details = {"value": reading, "side": "high" if 2 * reading > low + high else "low"}
    if math.isnan(moved):
        return {**found, "healthy_extreme": high if reading > 0 else low}
    return {**found, "moved": moved, "healthy_move": settings.healthy_moves[int(worst)]}
