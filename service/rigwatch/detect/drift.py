"""drift: slow and lasting faults, seen as a shifted level, a changed gain or a collapsed swing.

`level` is the distance of the smoothed channels from their healthy means over all principal
components: Hotelling's T² and the residual Q in one index. `gain` is how far one channel reads
high or low against what the others imply, and `collapse` how much less it moves than they imply.
docs/reference/detectors/drift.md gives the method.
"""

from collections.abc import Collection, Mapping
from functools import partial
from typing import ClassVar

import numpy as np
from pydantic import Field, PositiveFloat

from rigwatch._compiled import as_rows, counts, shaped
from rigwatch.detect._columns import Columns
from rigwatch.detect._drift_verdict import (
    COLLAPSE,
    FIRST_BLAME,
    GAIN,
    LEADER,
    LEVEL,
    SCORE,
    Terms,
    judge_drift,
)
from rigwatch.detect.base import Details, Detector, Scores
from rigwatch.detect.bundle import Bundle
from rigwatch.detect.collapse import Collapse, CollapseSettings
from rigwatch.dsp.masks import has_nan
from rigwatch.dsp.ring import LookBack, windows
from rigwatch.dsp.running import Hold, LastValid, RunningMean, Streak
from rigwatch.samples import Bools, Floats
from rigwatch.validation import StrictModel

_LARGEST_EXCESS_SHARE = 0.99
_NO_SHORTFALLS = np.empty((0, 0))
_OFF_FROM_THE_START = (
    "The offset was there from the start of the run. If sensors are zeroed anew for each run, "
    "train with --set rezero=true"
)


class LevelSettings(StrictModel):
    smoothing_samples: int = Field(ge=1)
    means: list[float]
    # Above 0, the channel wanders: its reference follows it, but no faster than this.
    wander_per_sample: list[float]
    rezero: bool = False  # each run's reference is where it starts


class GainSettings(StrictModel):
    smoothing_samples: int = Field(ge=1)
    look_back: int = Field(ge=1)
    shrinkage: PositiveFloat  # pulls the estimate to 1 while a channel says little
    tolerances: list[PositiveFloat]  # the healthy spread of each channel's log gain


class Settings(StrictModel):
    level: LevelSettings
    gain: GainSettings
    collapse: CollapseSettings | None = None


class Smoother:
    """Two running means in series, which let far less of a wave through than one twice as long."""

    def __init__(self, smoothing_samples: int, width: int) -> None:
        self._first, self._second = (RunningMean(smoothing_samples / 2, width) for _ in range(2))

    @property
    def count(self) -> int:
        return self._first.count

    @property
    def means(self) -> tuple[RunningMean, ...]:
        return self._first, self._second

    def after(self, rows: Floats) -> Floats:
        return self._second.after(self._first.after(rows))


class Deviation:
    """Each smoothed channel minus its reference. NaN until the smoothing has settled."""

    def __init__(self, settings: LevelSettings) -> None:
        self._settle_samples = 2 * settings.smoothing_samples
        self._smooth = Smoother(settings.smoothing_samples, len(settings.means))
        self._hop = max(1, settings.smoothing_samples // 2)
        self._most_per_hop = np.array(settings.wander_per_sample) * self._hop
        self._wanders = self._most_per_hop > 0
        self._starts_anywhere = self._wanders | settings.rezero
        self._reference: Floats = np.array(settings.means)
        self._held = Hold(len(settings.means))

    @property
    def means(self) -> tuple[RunningMean, ...]:
        return self._smooth.means

    @property
    def reference(self) -> Floats:
        return self._reference

    def recall(self, reference: Floats) -> None:
        self._reference = reference
        if self._smooth.count > self._settle_samples:
            self._held.spread(np.zeros(1, np.intp), reference[None].copy(), 1)

    def of(self, values: Floats) -> Floats:
        """Take in complete rows."""
        first_age = self._smooth.count - self._settle_samples
        smooth = self._smooth.after(values)
        first_due = -first_age if first_age < 0 else -first_age % self._hop
        if first_age > 0 and first_due >= len(values):
            return smooth - self._reference
        due = np.arange(first_due, len(values), self._hop)
        references = np.tile(self._reference, (len(due), 1))
        if self._starts_anywhere.any():
            for index, row in enumerate(due):
                # A wandering channel may be anywhere when a run starts.
                is_first = row == -first_age
                at_start = np.where(self._starts_anywhere, np.inf, 0.0)
                most = at_start if is_first else self._most_per_hop
                self._reference += np.clip(smooth[row] - self._reference, -most, most)
                references[index] = self._reference
        return smooth - self._held.spread(due, references, len(values))


def log_gain(agreement: Floats, leverage: Floats, shrinkage: float) -> Floats:
    """The least-squares gain of each channel, from the smoothed outputs of the graph.

    If channel c reads g times too high, the share 1 - 1/g of its part in the prediction residual
    is excess. Regressing the residual on that part measures the share.
    """
    excess_share = np.minimum(agreement / (leverage + shrinkage), _LARGEST_EXCESS_SHARE)
    return -np.log1p(-excess_share)


class Drift(Detector):
    sizes_at_peak = True
    clear_below = 0.7
    # The size of a channel's noise varies more between runs than a short record shows.
    least_thresholds: ClassVar[Mapping[str, float]] = {"gain": 2.5, "collapse": 2.0}

    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle)
        self._settings = self.read_settings(Settings)
        self._width = len(self.manifest.channels)
        self._shrinkage = self._settings.gain.shrinkage
        collapse = self._settings.collapse
        self._statistics = {"level": LEVEL, "gain": GAIN} | (
            {"collapse": COLLAPSE} if collapse else {}
        )
        columns = np.arange(self._width)[collapse.columns] if collapse else counts([])
        self._terms = Terms(
            shaped([self.manifest.thresholds[name] for name in self._statistics], -1),
            shaped(self._settings.gain.tolerances, self._width),
            columns,
            shaped(collapse.tolerances if collapse else [], len(columns)),
        )
        self._history = LookBack(self._settings.gain.look_back, self._width)
        self.restart()

    @property
    def warm_up_s(self) -> float:
        return (2 * self._settings.level.smoothing_samples + 1) / self.manifest.rate_hz

    @property
    def deciding_statistics(self) -> Collection[str]:
        return ("level", "gain")

    @property
    def clear_after_s(self) -> float:
        """As long as the smoothing takes to settle. A shorter lull is part of the same fault."""
        return max(super().clear_after_s, self.warm_up_s)

    @property
    def step_response_s(self) -> float:
        return 3 * self._settings.level.smoothing_samples / self.manifest.rate_hz

    def restart(self) -> None:
        self._history.clear()
        self._is_settled = False
        self._last_valid = LastValid(self._width)
        self._absent = Streak(self._width)
        self._deviation = Deviation(self._settings.level)
        self._agreement = RunningMean(self._settings.gain.smoothing_samples, self._width)
        self._leverage = RunningMean(self._settings.gain.smoothing_samples, self._width)
        self._gain = Hold(2 * self._width)
        collapse, smoothing = self._settings.collapse, self._settings.level.smoothing_samples
        self._collapse = Collapse(collapse, smoothing) if collapse else None

    @property
    def reach_s(self) -> float:
        return (self._settings.gain.look_back + 2) / self.manifest.rate_hz

    def memory(self) -> list[list[float]]:
        return [*(mean.memory() for mean in self._means), self._deviation.reference.tolist()]

    def recall(self, memory: list[list[float]]) -> None:
        *sums, reference = memory
        for mean, found in zip(self._means, sums, strict=True):
            mean.recall(found)
        self._deviation.recall(np.array(reference))
        self._is_settled = False

    @property
    def _means(self) -> tuple[RunningMean, ...]:
        collapse = self._collapse.means if self._collapse else ()
        return (*self._deviation.means, self._agreement, self._leverage, *collapse)

    def score(self, times: Floats, values: Floats) -> Scores:
        level_settings = self._settings.level
        starting_rows = 3 * level_settings.smoothing_samples - self._deviation.means[0].count
        history = self._history.push(values)
        recent = windows(history, self._settings.gain.look_back + 1)
        if self._is_settled and not has_nan(history):
            self._absent.reset()
            deviation = self._deviation.of(self._last_valid.fill(values))
            outputs = self._run(values, deviation, recent)
            shortfalls = outputs.get("shortfalls")
            level, level_blame = outputs["distance"], outputs["blame"]
            held = self._gain.each(self._gains(outputs))
        else:
            deviation, level, level_blame, held, shortfalls = self._around_holes(values, recent)
        table = np.empty((len(values), FIRST_BLAME + self._width))
        judge_drift.run(
            self._terms,
            np.ascontiguousarray(level, np.float64).reshape(len(values)),
            as_rows(level_blame, self._width),
            as_rows(held, 2 * self._width),
            _NO_SHORTFALLS if shortfalls is None else as_rows(shortfalls, len(self._terms.columns)),
            table,
        )
        starting_rows *= not level_settings.rezero
        details = partial(self._details, table, deviation, held, shortfalls, starting_rows)
        statistics = Columns(self._statistics, table)
        return Scores(table[:, SCORE], table[:, FIRST_BLAME:], statistics, details=details)

    def _details(
        self,
        table: Floats,
        deviation: Floats,
        gains: Floats,
        shortfalls: Floats | None,
        starting_rows: int,
        row: int,
    ) -> Details:
        worst, leader = int(table[row, FIRST_BLAME:].argmax()), table[row, LEADER]
        if leader == COLLAPSE and shortfalls is not None:
            share = 1 / shortfalls[row, self._terms.columns.tolist().index(worst)]
            name = self.manifest.channel_names[worst]
            return {"problem": f"{name} moves {share:.0%} as much as the other channels imply"}
        gain = float(np.exp(gains[row, worst])) if leader == GAIN else None
        found: Details = {"offset": float(deviation[row, worst]), "gain": gain}
        is_from_start = row < starting_rows and gain is None
        return {**found, "problem": _OFF_FROM_THE_START} if is_from_start else found

    def _run(self, values: Floats, deviation: Floats, recent: Floats) -> dict[str, Floats]:
        """The graph's outputs, and the shortfalls of the complete rows `values` if it has any."""
        if self._collapse is None:
            # A fleet's graph cannot tell the width of an input that is left out.
            unused = np.zeros((1, 2 * values.shape[1]))
            return self.graph.run(deviation=deviation, windows=recent, swings=unused)
        swings = self._collapse.swings(values)
        outputs = self.graph.run(deviation=deviation, windows=recent, swings=swings)
        return outputs | {"shortfalls": self._collapse.shortfalls(swings, outputs["estimates"])}

    def _around_holes(
        self, values: Floats, recent: Floats
    ) -> tuple[Floats, Floats, Floats, Floats, Floats | None]:
        """Return the deviation, the level, its blame, the gains and the shortfalls, where each
        can be had."""
        deviation = np.full(values.shape, np.nan)
        filled, usable = self._bridged(values)
        deviation[usable] = self._deviation.of(filled[usable])
        level_rows = np.flatnonzero(~np.isnan(deviation[:, 0]))
        self._is_settled |= bool(len(level_rows))
        gain_rows = np.flatnonzero(~np.isnan(recent).any(axis=(1, 2)))
        outputs = self._run(filled[usable], deviation[level_rows], recent[gain_rows])
        level, blame = np.full(len(values), np.nan), np.zeros(values.shape)
        level[level_rows], blame[level_rows] = outputs["distance"], outputs["blame"]
        gains = self._gain.spread(gain_rows, self._gains(outputs), len(values))
        shortfalls = None
        if "shortfalls" in outputs:
            shortfalls = np.zeros((len(values), outputs["shortfalls"].shape[1]))
            shortfalls[usable] = outputs["shortfalls"]
        return deviation, level, blame, gains, shortfalls

    def _bridged(self, values: Floats) -> tuple[Floats, Bools]:
        """Hold a missing value for a short while, unless the whole row is missing."""
        missing = np.isnan(values)
        filled = self._last_valid.fill(values)
        too_old = self._absent.count(missing) > self._settings.level.smoothing_samples
        return filled, np.asarray(~(too_old | np.isnan(filled)).any(axis=1) & ~missing.all(axis=1))

    def _gains(self, outputs: dict[str, Floats]) -> Floats:
        """Each channel's log gain, then its blame: how much of the residual that gain explains."""
        unsettled_count = max(self._settings.gain.smoothing_samples - self._agreement.count, 0)
        agreement = self._agreement.after(outputs["agreement"])
        leverage = self._leverage.after(outputs["leverage"])
        gains = log_gain(agreement, leverage, self._shrinkage)
        if unsettled_count:
            gains[:unsettled_count] = np.nan
        return np.concatenate([gains, gains * agreement], axis=1)


DETECTOR = Drift
