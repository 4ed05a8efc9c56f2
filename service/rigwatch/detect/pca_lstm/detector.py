"""Joins the time scales into one verdict: whichever is nearest its thresholds speaks."""

import math

import numpy as np

from rigwatch.detect.base import Details, Detector, Guard, Scores
from rigwatch.detect.bundle import Bundle
from rigwatch.detect.pca_lstm.next_sample import NextSample
from rigwatch.detect.pca_lstm.settings import Settings
from rigwatch.detect.pca_lstm.slow_scales import SlowScales
from rigwatch.dsp.masks import any_true, has_nan
from rigwatch.samples import Bools, Floats
from rigwatch.timetext import duration_text


class PcaLstm(Detector):
    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle)
        self._bundle, self._settings = bundle, self.read_settings(Settings)
        self._next_sample = NextSample(bundle, self._settings)
        self._scales = self._settings.slow.time_scales if self._settings.slow else []
        # As the slow scales' table has them: each E, then each dE.
        self._slow_names = [scale.statistics[part] for part in (0, 1) for scale in self._scales]
        self._slow: SlowScales | None = None
        self._table: Floats = np.empty((0, 2 + len(self._slow_names)))
        self._slow_scores = self._as_scores(self._table)
        # The slow scales' last table, before the rows with a missing value are blanked.
        self._known, self._is_any_asleep = self._table, False
        self._slow_asleep: Bools = np.empty((0, len(self._scales)), dtype=bool)
        self.restart()

    @property
    def warm_up_s(self) -> float:
        return self._next_sample.warm_up_s

    @property
    def full_warm_up_s(self) -> float:
        return max(guard.wakes_after_s for guard in self.guards)

    @property
    def guards(self) -> list[Guard]:
        guards, rate_hz = [Guard("jumps", self.warm_up_s)], self.manifest.rate_hz
        if slow := self._settings.slow:
            for scale in self._scales:
                is_noise = scale.span_samples > slow.predictors[scale.predictor].samples
                span = duration_text(scale.span_samples / rate_hz)
                what = "growing noise" if is_noise else f"changes that take {span}"
                guards.append(Guard(what, slow.warm_up_samples(scale) / rate_hz))
        return guards

    @property
    def deciding_statistics(self) -> tuple[str, ...]:
        # Both together are never more frequent than E alone.
        parts = {"dE-and-E": (0,), "dE-or-E": (0, 1), "dE": (1,)}[self._settings.criterion]
        pairs = [("E", "dE"), *(scale.statistics for scale in self._scales)]
        return tuple(pair[part] for pair in pairs for part in parts)

    @property
    def step_response_s(self) -> float:
        return 5 / self.manifest.rate_hz

    @property
    def reach_s(self) -> float:
        return self._next_sample.reach_s

    def restart(self) -> None:
        self._next_sample.restart()
        if slow := self._settings.slow:
            self._slow = SlowScales(self._bundle, slow, self._settings.criterion)

    def memory(self) -> list[list[float]]:
        if self._slow is None:
            return self._next_sample.memory()
        slow = self._slow.memory()
        return [[len(slow)], *slow, *self._next_sample.memory()]

    def recall(self, memory: list[list[float]]) -> None:
        if self._slow:
            stop = 1 + int(memory[0][0])
            self._slow.recall(memory[1:stop])
            memory = memory[stop:]
        self._next_sample.recall(memory)

    def prepare(self) -> None:
        self._next_sample.prepare()

    def score(self, times: Floats, values: Floats) -> Scores:
        fast = self._next_sample.score(times, values)
        if self._slow is None:
            fast.details = self._fast_details
            if has_nan(fast.score):
                fast.asleep = _unjudged(fast.score, values)[:, None]
            return fast
        known = table = self._slow.push(values)
        if has_nan(values):
            table = np.where(np.isnan(values).any(axis=1, keepdims=True), np.nan, table)
        elif len(table) < len(values):
            table = table.repeat(len(values), axis=0)
        scores = self._one_row(fast, table) if len(values) == 1 else self._rows(fast, table)
        if known is not self._known:
            self._known, self._slow_asleep = known, np.isnan(known[:, 2 : 2 + len(self._scales)])
            self._is_any_asleep = any_true(self._slow_asleep)
        if self._is_any_asleep:
            scores.asleep = np.empty((len(values), 1 + len(self._scales)), dtype=bool)
            scores.asleep[:, 1:] = self._slow_asleep
            # A jump that the next sample's guard loses in a hole is a ramp to any of the others.
            scores.asleep[:, 0] = _unjudged(fast.score, values) & self._slow_asleep.all(axis=1)
        return scores

    def _rows(self, fast: Scores, table: Floats) -> Scores:
        slow = self._as_scores(table)
        slow_leads = (slow.score > fast.score) | np.isnan(fast.score)
        return Scores(
            np.where(slow_leads, slow.score, fast.score),
            np.where(slow_leads[:, None], slow.blame, fast.blame),
            {**fast.statistics, **slow.statistics},
            details=lambda row: (slow.details if slow_leads[row] else self._fast_details)(row),
        )

    def _one_row(self, fast: Scores, table: Floats) -> Scores:
        """The same for the usual live message, whose table stays the same for a whole hop."""
        if table is not self._table:
            self._table, self._slow_scores = table, self._as_scores(table)
        slow = self._slow_scores
        is_slow = slow.score.item() > fast.score.item() or math.isnan(fast.score.item())
        leader, details = (slow, slow.details) if is_slow else (fast, self._fast_details)
        statistics = {**fast.statistics, **slow.statistics}
        return Scores(leader.score, leader.blame, statistics, details=details)

    def _as_scores(self, table: Floats) -> Scores:
        score, spans, *statistics = table.T[: 2 + len(self._slow_names)]
        return Scores(
            score,
            np.fmax(table[:, 2 + len(statistics) :], 0.0),
            dict(zip(self._slow_names, statistics, strict=True)),
            details=lambda row: {"time_scale_s": spans.item(row) / self.manifest.rate_hz},
        )

    def _fast_details(self, row: int) -> Details:
        return {"time_scale_s": 1 / self.manifest.rate_hz}


def _unjudged(score: Floats, values: Floats) -> Bools:
    """The whole rows that have no score. Whether a hole can be bridged shows only after it."""
    unjudged: Bools = np.isnan(score) & ~np.isnan(values).any(axis=1)
    return unjudged
