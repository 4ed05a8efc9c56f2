"""The parts of pca-lstm that were released as classes, made of the present loops.

aliases.py offers them under their old paths. Nothing in rigwatch itself uses them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rigwatch._compiled import as_rows, kernel, shaped
from rigwatch.detect.base import Scores
from rigwatch.detect.bundle import Bundle
from rigwatch.detect.graph import Graph
from rigwatch.detect.manifest import Manifest
from rigwatch.detect.pca_lstm import _judge, _mean_errors, _slow, _spans
from rigwatch.detect.pca_lstm.detector import PcaLstm
from rigwatch.detect.pca_lstm.settings import (
    HOP_ROWS,
    Criterion,
    MeanPredictor,
    Settings,
    SlowSettings,
)
from rigwatch.dsp import _covariances, _late_means
from rigwatch.samples import Bools, Floats

_take_late, _add_energy = kernel(_late_means.take_late), kernel(_spans.add_energy)
_add_hop, _errors_caused = kernel(_mean_errors.add_hop), kernel(_mean_errors.errors_caused)
_judge_hop, _forgive = kernel(_judge.judge_hop), kernel(_judge.forgive)


class NextSample(PcaLstm):
    def __init__(self, bundle: Bundle, settings: Settings) -> None:
        fast_only = settings.model_copy(update={"slow": None}).model_dump()
        alone = Bundle(bundle.manifest.model_copy(update={"preprocessing": fast_only}), bundle.onnx)
        vars(alone)["graph"] = bundle.graph
        super().__init__(alone)

    def score(self, times: Floats, values: Floats) -> Scores:
        scores = super().score(times, values)
        return replace(scores, statistics=dict(scores.statistics))


class SlowScales:
    def __init__(self, bundle: Bundle, settings: SlowSettings, criterion: Criterion) -> None:
        self._width, self._count = len(bundle.manifest.channels), len(settings.time_scales)
        filters = _mean_errors.filters_of(bundle.graph, settings.predictors, self._width)
        model = _judge.judge_model(bundle.manifest, settings, criterion)
        self._slow = _slow.new_slow(settings, filters, model)

    def memory(self) -> list[list[float]]:
        return _slow.slow_memory(self._slow)

    def recall(self, memory: list[list[float]]) -> None:
        _slow.recall_slow(self._slow, memory)

    def push(self, rows: Floats) -> Floats:
        rows, unused = as_rows(rows, self._width), np.zeros((1, 5 + 3 * self._count + self._width))
        table = np.empty((len(rows), len(self._slow.latest)))
        for at, verdict in enumerate(table):
            _slow.judge_slowly.run(self._slow, rows[at : at + 1], unused)
            verdict[:] = self._slow.latest
        return table


class SlowErrors:
    def __init__(self, graph: Graph, predictors: Sequence[MeanPredictor], width: int) -> None:
        filters = _mean_errors.filters_of(graph, predictors, width)
        self._state, self._width = _mean_errors.mean_errors(filters, predictors), width

    def memory(self) -> list[list[float]]:
        return _mean_errors.means_memory(self._state)

    def recall(self, memory: list[list[float]]) -> None:
        _mean_errors.recall_means(self._state, memory)

    def push(self, rows: Floats) -> tuple[Floats, Bools]:
        rows, state = as_rows(rows, self._width), self._state
        errors = np.empty((len(state.errors), len(rows) // HOP_ROWS, self._width))
        is_known = np.empty(errors.shape[:2], bool)
        for hop in range(errors.shape[1]):
            _add_hop.run(state, rows, hop * HOP_ROWS)
            errors[:, hop], is_known[:, hop] = state.errors, state.is_known
        return errors, is_known

    def caused_by(self, faults: Floats) -> Floats:
        return _errors_caused.run(self._state, shaped(faults, len(faults), -1, self._width))


class SlowJudge:
    def __init__(self, manifest: Manifest, settings: SlowSettings, criterion: Criterion) -> None:
        self._judge = _judge.new_judge(_judge.judge_model(manifest, settings, criterion), settings)
        self._count, self._width = len(settings.predictors), len(manifest.channels)

    def memory(self) -> list[list[float]]:
        return _judge.judge_memory(self._judge)

    def recall(self, memory: list[list[float]]) -> None:
        _judge.recall_judge(self._judge, memory)

    def forgive(self, errors: Floats) -> None:
        _forgive.run(self._judge, shaped(errors, self._count, errors.shape[1], -1, self._width))

    def push(self, errors: Floats, is_known: Bools) -> Floats:
        table = np.empty((errors.shape[1], 2 + 2 * len(self._judge.whitened) + self._width))
        for hop, verdict in enumerate(table):
            known = np.array(is_known[:, hop], bool).reshape(self._count)
            _judge_hop.run(
                self._judge, shaped(errors[:, hop], len(known), self._width), known, verdict
            )
        return table


class SpanEnergies:
    def __init__(self, settings: SlowSettings) -> None:
        self._spans = _spans.new_spans(settings.time_scales, settings.lead_in_limit)

    def memory(self) -> list[float]:
        return _spans.spans_memory(self._spans)

    def recall(self, memory: list[float]) -> None:
        _spans.recall_spans(self._spans, memory)

    def push(self, energy: Floats, forgiven: Floats) -> tuple[Floats, Floats]:
        sizes = np.empty((2, len(energy), len(self._spans.waits)))
        for hop in range(len(energy)):
            for scale in range(len(self._spans.waits)):
                allowed = forgiven[hop, scale] if hop < len(forgiven) else 0.0
                sizes[:, hop, scale] = _add_energy.run(
                    self._spans, scale, energy[hop, scale], allowed
                )
            self._spans.hop[0] += 1
        return sizes[0], sizes[1]


class LateCovariances:
    def __init__(self, count: int, width: int, memory_periods: float, floor: float) -> None:
        self._state = _covariances.new_covariances(count, width, memory_periods, floor)
        self._width = width

    def memory(self) -> list[float]:
        return _covariances.covariances_memory(self._state)

    def recall(self, memory: list[float]) -> None:
        _covariances.recall_covariances(self._state, memory)

    @property
    def has_learnt(self) -> Bools:
        count = self._state.sums.shape[1]
        return np.array([_covariances.has_learnt(self._state, at) for at in range(count)])

    def add(self, vectors: Floats, is_known: Bools) -> None:
        for series, row in np.argwhere(is_known).tolist():
            _covariances.add_vector(self._state, series, vectors[series, row])

    def end_period(self, series: int, is_spoilt: bool, least_rows: int) -> None:
        _covariances.end_period(self._state, series, is_spoilt, least_rows)

    def whitenings(self, series: Bools) -> Floats:
        matrices = np.empty((np.count_nonzero(series), self._width, self._width))
        for at, matrix in zip(np.flatnonzero(series).tolist(), matrices, strict=True):
            _covariances.write_whitening(self._state, at, matrix.T)
        return matrices


class GuardedMagnitude:
    def __init__(
        self,
        derive: Callable[[Floats], Floats],
        width: int,
        *,
        memory_rows: float,
        guard_rows: int,
        settle_rows: int,
        most_factor: float = math.inf,
    ) -> None:
        self._late = _late_means.late_means(
            width, memory_rows, guard_rows, settle_rows, most_factor
        )
        self._derive = derive

    @property
    def count(self) -> int:
        return int(self._late.rows[0])

    def push(self, rows: Floats) -> Floats:
        rows = as_rows(rows, len(self._late.sums))
        means = np.empty_like(rows)
        for row, given in zip(rows, means, strict=True):
            _take_late.run(self._late, row, given)
        return self._derive(means)

    def memory(self) -> list[list[float]]:
        return _late_means.late_memory(self._late)

    def recall(self, memory: list[list[float]]) -> None:
        _late_means.recall_late(self._late, memory)


def combined(criterion: Criterion, by_error: Floats, by_change: Floats) -> Floats:
    """The score, from E and dE as shares of their thresholds."""
    if criterion == "dE":
        return by_change
    score: Floats = (np.minimum if criterion == "dE-and-E" else np.maximum)(by_change, by_error)
    return score
