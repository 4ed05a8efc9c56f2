"""Scores each reading against its channel's two bounds, which the graph holds.

    size   = |reading| / its bound
    change = the reading's distance from the run's lowest or highest level / its bound

The score is the highest of them. Each counts in full only if it was beyond its healthy values a
hop or more before, so that a knock dies away before it can trip.
"""

from functools import partial

import numpy as np

from rigwatch.detect._envelope.levels import Readings, hop_means, levels
from rigwatch.detect._envelope.settings import STATISTICS, Settings
from rigwatch.detect.base import Details, Detector, RunLevels, Scores
from rigwatch.detect.bundle import Bundle
from rigwatch.dsp.masks import any_true, has_nan
from rigwatch.samples import Floats

# Of the way from the healthy extreme to the bound: a channel that went so far is building up.
# More forgives longer knocks, and holds up the trip on a swing that grows.
_BUILDING_SHARE = 0.1
_BLAMED_SHARE = 0.8  # of its bound: a channel that is nearer is named beside the one that tripped
_PAST_HOPS = 10  # more would take two knocks for one fault, and fewer would miss a slow swing
# After a longer silence a new run begins. More outlasts a slower restart, and takes a rig that
# was set up anew in a short pause for one that has moved.
_LONGEST_PAUSE_S, _FEWEST_PAUSE_HOPS = 30.0, 20
# So long after a change has tripped, the present levels are the run's. A rig that has come to
# rest could otherwise never be reset. An on-delay that is longer than this hides a change.
_RENEWAL_S, _FEWEST_RENEWAL_HOPS = 5.0, 10


class Envelope(Detector):
    needs_unbroken_past = False
    clear_below = 0.9
    least_thresholds = dict.fromkeys(STATISTICS, 1.0)

    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle)
        self._settings = self.read_settings(Settings)
        self._hop_rows = self._settings.hop_samples
        hop_s = self._hop_rows / self.manifest.rate_hz
        self._pause_hops = max(round(_LONGEST_PAUSE_S / hop_s), _FEWEST_PAUSE_HOPS)
        self._renewal_hops = max(round(_RENEWAL_S / hop_s), _FEWEST_RENEWAL_HOPS)
        self._fades = np.array(self._settings.fades_per_hop)
        self._width = len(self._fades)
        self._thresholds = np.array([[self.manifest.thresholds[name]] for name in STATISTICS])
        largest = np.abs([self._settings.healthy_lows, self._settings.healthy_highs]).max(axis=0)
        bounds = self._thresholds * [self._settings.size_bounds, self._settings.move_bounds]
        healthy = np.minimum([largest, self._settings.healthy_moves] / bounds, 1.0)
        self._building = healthy + _BUILDING_SHARE * (1 - healthy)
        self.restart()

    @property
    def warm_up_s(self) -> float:
        return 2 / self.manifest.rate_hz

    @property
    def reach_s(self) -> float:
        return 3 / self.manifest.rate_hz

    def restart(self) -> None:
        self._readings = Readings(self._width)
        self._hop: list[Floats] = []  # the readings of the hop that is under way
        self._row_in_hop = 0
        self._means = np.full((3, self._width), np.nan)  # of the last hops
        # [hops up to the present one, size and change, channels]: the highest share of a bound
        self._peaks = np.full((_PAST_HOPS + 1, 2, self._width), np.nan)
        self._silent_hops = np.zeros(self._width)
        self.forget_levels()
        self._look_back()

    def forget_levels(self) -> None:
        self._lowest, self._highest = np.full((2, self._width), np.nan)
        self._hops_since_change = -1

    def run_levels(self) -> RunLevels:
        found = zip(self._lowest.tolist(), self._highest.tolist(), strict=True)
        named = zip(self.manifest.channel_names, found, strict=True)
        return {name: pair for name, pair in named if pair[0] <= pair[1]}

    def resume_run(self, earlier: RunLevels) -> None:
        pairs = [earlier.get(name, (np.nan, np.nan)) for name in self.manifest.channel_names]
        self._lowest, self._highest = np.array(pairs).T

    def memory(self) -> list[list[float]]:
        counts = [float(self._row_in_hop), float(self._hops_since_change)]
        hop = np.concatenate([self._means[:0], *self._hop])
        arrays = (hop, self._means, self._peaks, self._silent_hops, self._lowest, self._highest)
        return [counts, *(array.ravel().tolist() for array in arrays)]

    def recall(self, memory: list[list[float]]) -> None:
        self._row_in_hop, self._hops_since_change = map(int, memory[0])
        hop, self._means, peaks = (np.reshape(m, (-1, self._width)) for m in memory[1:4])
        self._hop, self._peaks = [hop], peaks.reshape(self._peaks.shape)
        self._silent_hops, self._lowest, self._highest = map(np.array, memory[4:])
        self._look_back()

    def skip(self, row_count: int) -> None:
        hops, self._row_in_hop = divmod(self._row_in_hop + row_count, self._hop_rows)
        ended = min(hops, len(self._peaks))
        for _ in range(ended):
            self._end_hop()
        self._pass_time(hops - ended)

    def score(self, times: Floats, values: Floats) -> Scores:
        readings, parts, start = self._readings.push(values), [], 0
        while start < len(readings):
            rows = readings[start : start + self._hop_rows - self._row_in_hop]
            parts.append(self._judge(rows))
            self._hop.append(rows)
            start, self._row_in_hop = start + len(rows), self._row_in_hop + len(rows)
            if self._row_in_hop == self._hop_rows:
                self._row_in_hop = 0
                self._end_hop()
        table = parts[0] if len(parts) == 1 else np.concatenate(parts)
        size, change, by_size, by_change, _ = table.max(axis=2).T
        score, each = np.maximum(by_size, by_change), np.maximum(table[:, 2], table[:, 3])
        if has_nan(score):
            # The channels that are left can still trip, but they cannot vouch for the rig.
            worst = np.fmax.reduce(each, axis=1)
            score = np.where(worst >= 1, worst, score)
        blame = np.where(each >= _BLAMED_SHARE * np.fmin(score, 1.0)[:, None], each, 0.0)
        details = partial(self._details, readings, table)
        return Scores(score, blame, {"size": size, "change": change}, details=details)

    def _judge(self, readings: Floats) -> Floats:
        """For rows within one hop, [rows, 5, channels]: the size and the change, the score of
        each, and the distance moved."""
        missing = np.isnan(readings) if has_nan(readings) else None
        known = readings if missing is None else np.where(missing, 0.0, readings)
        found = self.graph.run(
            readings=known,
            lowest=np.fmin(self._lowest, known),
            highest=np.fmax(self._highest, known),
        )
        table = np.empty((len(readings), 5, self._width))
        table[:, 0], table[:, 1], table[:, 4] = found["size"], found["change"], found["moved"]
        if missing is not None:
            table = np.where(missing[:, None], np.nan, table)
        shares = table[:, :2] / self._thresholds
        self._peaks[-1] = np.fmax(self._peaks[-1], np.fmax.reduce(shares))
        table[:, 2:4] = np.minimum(shares, self._most_scores)
        if self._hops_since_change < 0 and any_true(table[:, 3] >= 1):
            self._hops_since_change = 0
        return table

    def _end_hop(self) -> None:
        mean = hop_means(np.concatenate([self._means[:0], *self._hop]))
        self._hop, self._means = [], np.vstack([self._means[1:], mean])
        self._peaks = np.concatenate([self._peaks[1:], np.nan * self._peaks[:1]])
        self._look_back()
        self._pass_time(1)
        self._silent_hops[~np.isnan(mean)] = 0
        (level,) = levels(self._means)
        self._lowest, self._highest = np.fmin(self._lowest, level), np.fmax(self._highest, level)

    def _look_back(self) -> None:
        """With no past to go by, as at a start or after a hole, nothing is taken for a knock."""
        before = np.fmax.reduce(self._peaks[:-2]) / self._building
        self._most_scores = np.where(np.isnan(self._peaks[-3]), np.inf, before)

    def _pass_time(self, hops: int) -> None:
        if self._hops_since_change >= 0:
            self._hops_since_change += hops
        if self._hops_since_change > self._renewal_hops:
            self.forget_levels()
        self._silent_hops += hops
        fades = np.where(self._silent_hops > self._pause_hops, np.nan, hops * self._fades)
        self._lowest, self._highest = self._lowest + fades, self._highest - fades

    def _details(self, readings: Floats, table: Floats, row: int) -> Details:
        column = int(np.fmax.reduce(table[row, 2:4], initial=-1.0).argmax())
        _, _, by_size, by_change, moved = table[row, :, column].tolist()
        reading, settings = readings.item(row, column), self._settings
        if by_size >= min(by_change, 1.0):
            extremes = settings.healthy_highs if reading > 0 else settings.healthy_lows
            return {"value": reading, "healthy_extreme": extremes[column]}
        return {"value": reading, "moved": moved, "healthy_move": settings.healthy_moves[column]}
