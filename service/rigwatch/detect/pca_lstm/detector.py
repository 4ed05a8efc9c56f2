"""Feeds the kernel, runs the network for it if the bundle has one, and names its results."""

import copy
from functools import partial
from typing import Any, Self

import numpy as np

from rigwatch._compiled import as_rows, copied
from rigwatch.detect._columns import Columns
from rigwatch.detect.base import Details, Detector, Guard, Scores
from rigwatch.detect.bundle import Bundle
from rigwatch.detect.pca_lstm._fast import (
    RECOVERY_ROWS,
    fast_memory,
    fast_model,
    judge_fast,
    new_fast,
    recall_fast,
)
from rigwatch.detect.pca_lstm._judge import judge_model
from rigwatch.detect.pca_lstm._mean_errors import filters_of
from rigwatch.detect.pca_lstm._slow import judge_slowly, new_slow, recall_slow, slow_memory
from rigwatch.detect.pca_lstm._verdicts import ERROR, SCORE, SPAN_SAMPLES
from rigwatch.detect.pca_lstm.settings import Settings, SlowSettings, TimeScale
from rigwatch.dsp.ring import windows
from rigwatch.samples import Floats
from rigwatch.timetext import duration_text

# More windows at once would not fit in the CPU's cache, and take longer each.
_DEFAULT_BATCH, _PUBLISHED_BATCH = 512, 128
_NO_ROWS = np.empty((0, 0))


class _Model:
    """What all the streams of one bundle share."""

    def __init__(self, bundle: Bundle, settings: Settings) -> None:
        manifest, width = bundle.manifest, len(bundle.manifest.channels)
        self.slow_settings = slow = settings.slow or _no_slow_scales(width)
        self.fast = fast_model(manifest, settings, bundle.graph)
        self.filters = filters_of(bundle.graph, slow.predictors, width)
        self.judge = judge_model(manifest, slow, settings.criterion)
        names = [scale.statistics[part] for part in (0, 1) for scale in slow.time_scales]
        self.statistics = {name: at for at, name in enumerate(("E", "dE", *names), ERROR)}
        self.blame = slice(ERROR + len(self.statistics), ERROR + len(self.statistics) + width)
        self.width, self.column_count = width, self.blame.stop + 1 + len(slow.time_scales)


class PcaLstm(Detector):
    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle)
        self._settings = self.read_settings(Settings)
        if _Model not in bundle.parsed_settings:
            bundle.parsed_settings[_Model] = _Model(bundle, self._settings)
        self._model: _Model = bundle.parsed_settings[_Model]
        self._has_network = not len(self._model.fast.filter)
        self.restart()

    @property
    def _scales(self) -> list[TimeScale]:
        return self._model.slow_settings.time_scales

    @property
    def warm_up_s(self) -> float:
        scale = self._settings.scale
        samples = self._settings.look_back + 2 + (scale.settle_samples if scale else 0)
        return samples / self.manifest.rate_hz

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
        return (self._settings.look_back + RECOVERY_ROWS + 2) / self.manifest.rate_hz

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Training tries thousands of faults, each on a copy."""
        twin, model = copy.copy(self), self._model
        shared = model.fast, model.filters, model.judge
        twin._fast, twin._slow = copied(self._fast, shared), copied(self._slow, shared)
        return twin

    def restart(self) -> None:
        model = self._model
        self._fast = new_fast(model.fast, self._settings)
        self._slow = new_slow(model.slow_settings, model.filters, model.judge)
        self._prepared = _NO_ROWS

    def memory(self) -> list[list[float]]:
        if not self._scales:
            return fast_memory(self._fast)
        slow = slow_memory(self._slow)
        return [[len(slow)], *slow, *fast_memory(self._fast)]

    def recall(self, memory: list[list[float]]) -> None:
        if self._scales:
            stop = 1 + int(memory[0][0])
            recall_slow(self._slow, memory[1:stop])
            memory = memory[stop:]
        recall_fast(self._fast, memory)

    def prepare(self) -> None:
        """The network looks only at the past, so it need not wait for the next sample."""
        if self._has_network and self._prepared is _NO_ROWS:
            self._prepared = self._run_network(_NO_ROWS)

    def score(self, times: Floats, values: Floats) -> Scores:
        model, prepared, self._prepared = self._model, self._prepared, _NO_ROWS
        rows = as_rows(values, model.width)
        table = np.empty((len(rows), model.column_count))
        done = judge_fast.run(self._fast, rows, prepared, table, model.blame.start)
        while done < len(rows):
            from_graph = self._run_network(rows[done:-1])
            done += judge_fast.run(
                self._fast, rows[done:], from_graph, table[done:], model.blame.start
            )
        has_slept = judge_slowly.run(self._slow, rows, table)
        return Scores(
            table[:, SCORE],
            table[:, model.blame],
            Columns(model.statistics, table),
            details=partial(_details, table, model.fast.rate_hz),
            asleep=table[:, model.blame.stop :] > 0 if has_slept else None,
        )

    def _run_network(self, rows: Floats) -> Floats:
        """Return r0 for the next row, and for the one after each of `rows` up to any hole."""
        recent = self._fast.window[None]
        if len(rows):
            rows = rows[: (_DEFAULT_BATCH if self._settings.scale else _PUBLISHED_BATCH) - 1]
            holes = np.flatnonzero(~np.isfinite(rows.sum(axis=1)))
            known = np.concatenate([recent[0, :-1], rows[: holes.min(initial=len(rows))], rows[:1]])
            recent = windows(known, recent.shape[1]).copy()
            recent[:, -1] = recent[:, -2]
        residuals = self.graph.run_for(["residual"], {"windows": recent})["residual"]
        return as_rows(residuals, len(self._fast.residual))


def _details(table: Floats, rate_hz: float, row: int) -> Details:
    return {"time_scale_s": table.item(row, SPAN_SAMPLES) / rate_hz}


def _no_slow_scales(width: int) -> SlowSettings:
    return SlowSettings.model_construct(
        predictors=[],
        time_scales=[],
        wild_changes=[0.0] * width,
        longest_hole_samples=1,
        hole_margin=1.0,
        lead_in_limit=1.0,
        memory_periods=1.0,
        floor=1.0,
    )
