"""The prediction errors of the channels' means, over 4, 16, 64 and more rows."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rigwatch.detect.graph import Graph
from rigwatch.detect.pca_lstm.settings import HOP_ROWS, MeanPredictor
from rigwatch.dsp.masks import has_nan
from rigwatch.dsp.ring import LookBack, windows
from rigwatch.samples import Bools, Floats

_AVERAGING = np.full(HOP_ROWS, 1 / HOP_ROWS)  # a product is quicker than a mean along an axis


class SlowErrors:
    """Works in hops of HOP_ROWS rows. Each predictor's mean is that of four of the one before."""

    def __init__(self, graph: Graph, predictors: Sequence[MeanPredictor], width: int) -> None:
        self._graph, self._predictors, self._width = graph, predictors, width
        self._strides = [predictor.samples // HOP_ROWS for predictor in predictors]  # in hops
        self._means = [
            LookBack(max(predictor.look_back, HOP_ROWS - 1) * stride, width)
            for predictor, stride in zip(predictors, self._strides, strict=True)
        ]
        self._taps = 1 + max(predictor.look_back for predictor in predictors)

    def memory(self) -> list[list[float]]:
        return [history.past.ravel().tolist() for history in self._means]

    def recall(self, memory: list[list[float]]) -> None:
        for history, means in zip(self._means, memory, strict=True):
            history.push(np.array(means).reshape(-1, self._width))

    def push(self, rows: Floats) -> tuple[Floats, Bools]:
        """Return the errors [predictors, hops, components], and which are known; others are 0."""
        count = len(rows) // HOP_ROWS
        recent = np.zeros((count, len(self._predictors), self._taps, self._width))
        means = _AVERAGING @ rows.reshape(count, HOP_ROWS, self._width)
        for index, (predictor, stride) in enumerate(
            zip(self._predictors, self._strides, strict=True)
        ):
            history = self._means[index].push(means)
            spaced = windows(history, 1 + (len(history) - count) // stride, stride)
            recent[:, index, -1 - predictor.look_back :] = spaced[:, -1 - predictor.look_back :]
            if predictor is not self._predictors[-1]:
                means = _AVERAGING @ spaced[:, -HOP_ROWS:]
        is_known = np.ones(recent.shape[:2], dtype=bool)
        if has_nan(recent):
            is_known = ~np.isnan(recent.sum(axis=(2, 3)))
            recent[~is_known] = 0.0
        return self._graph.run(means=recent)["errors"].transpose(1, 0, 2), is_known.T

    def caused_by(self, faults: Floats) -> Floats:
        """The errors that `faults` [trials, rows, channels] in the rows would cause.

        Returns [predictors, trials, steps, components], a step being as long as a predictor's mean.
        """
        trials, row_count, width = faults.shape
        sums = np.concatenate([np.zeros((trials, 1, width)), faults.cumsum(axis=1)], axis=1)
        lengths = np.array([[predictor.samples] for predictor in self._predictors])
        steps = np.arange(1 - self._taps, self._taps + row_count // HOP_ROWS + 2)
        # The trials fall at different places within a mean.
        shifts = np.arange(trials)[:, None, None] * np.minimum(lengths, row_count) // trials
        edges = np.clip((steps - 1) * lengths + shifts, 0, row_count)
        means = np.diff(sums[np.arange(trials)[:, None, None], edges], axis=2) / lengths[..., None]
        recent = sliding_window_view(means, self._taps, axis=2).transpose(0, 2, 1, 4, 3)
        errors = self._graph.run(means=recent.reshape(-1, *recent.shape[2:]))["errors"]
        return errors.reshape(trials, -1, *errors.shape[1:]).transpose(2, 0, 1, 3)
