"""The recent scores of each turbine or part, and what was expected of its channels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rigwatch.dsp.ring import RingBuffer
from rigwatch.journal.traces import Traces
from rigwatch.pipeline.stream import Pipeline, Step
from rigwatch.samples import Floats

_ROWS = 300


class SubjectTraces:
    def __init__(self, pipeline: Pipeline) -> None:
        self._watches = [w for w in pipeline.watches if w.components or w.detector.assets]
        # The name of each score, with the channels that it is about
        self._scores: list[tuple[str, frozenset[str]]] = []
        self._expected: list[str] = []
        for watch in self._watches:
            prefix = f"{watch.name}:" * (len(pipeline.watches) > 1)
            for subject, component in watch.components.items():
                self._scores.append((prefix + subject, frozenset(component.channels)))
                self._expected += component.channels
            for asset in () if watch.components else watch.detector.assets:
                own = (name for name in pipeline.channels if name.startswith(f"{asset}/"))
                self._scores.append((prefix + asset, frozenset(own)))
        self._ring = RingBuffer(_ROWS, 1 + len(self._scores) + len(self._expected))

    def add(self, steps: Sequence[Step]) -> None:
        for step in (step for step in steps if len(step.idle)):
            scores, expected = [], []
            for watch in self._watches:
                found = step.verdicts[watch.name].scores
                if not (parts := found.components or found.parts):  # it failed
                    return
                scores += [part.score for part in parts.values()]
                expected += [p.comparison.expected for p in parts.values() if p.comparison]
            self._ring.extend(np.column_stack([step.segment.times, *scores, *expected]))

    def snapshot(self) -> Floats:
        rows = self._ring.newest(_ROWS)
        known: Floats = rows[~np.isnan(rows[:, 0])]
        return known

    def added_to(
        self, plot: dict[str, Any], rows: Floats, points: int, *, is_chosen: bool
    ) -> dict[str, Any]:
        """Chosen channels come with their own scores, and not with the whole fleet's."""
        columns = tuple(map(str, range(rows.shape[1] - 1)))
        own = Traces((), (), rows[:, :1], columns, rows).plot(points, ())
        series = list(own["scores"].values())
        expected = dict(zip(self._expected, series[len(self._scores) :], strict=True))
        for signal in (signal for signal in plot["signals"] if signal["name"] in expected):
            signal |= {"expected": expected[signal["name"]], "expected_times": own["score_times"]}
        shown = {signal["name"] for signal in plot["signals"]}
        pairs = zip(self._scores, series, strict=False)
        scores = {name: peaks for (name, channels), peaks in pairs if channels & shown}
        if is_chosen and scores:
            return plot | {"scores": scores, "score_times": own["score_times"]}
        return plot
