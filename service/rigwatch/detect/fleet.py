"""A bundle that holds one model for each asset of a fleet, run side by side."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from rigwatch.detect.base import Details, Detector, Figure, Scores
from rigwatch.detect.bundle import Bundle
from rigwatch.detect.gate import Gate
from rigwatch.samples import Bools, Floats

STATISTIC = "worst"  # the highest of the assets' own scores


@dataclass(frozen=True)
class _Member:
    detector: Detector
    columns: list[int]  # of its channels, among the fleet's
    gate: Gate | None
    gate_column: int

    def own(self, values: Floats) -> tuple[Floats, Bools | None]:
        """Return its columns, and the rows that its gate keeps from it."""
        own = values.take(self.columns, axis=1)
        if self.gate is None:
            return own, None
        idle = self.gate.is_closed(values[:, self.gate_column])
        return np.where(idle[:, None], np.nan, own), idle


class Fleet(Detector):
    def __init__(self, bundle: Bundle, make: Callable[[Bundle], Detector]) -> None:
        super().__init__(bundle)
        names = self.manifest.channel_names

        def column(asset: str, name: str) -> int:
            return names.index(f"{asset}/{name}" if f"{asset}/{name}" in names else name)

        self._members: dict[str, _Member] = {}
        for asset, manifest in self.manifest.members.items():
            gate = Gate.parse(manifest.gate) if manifest.gate else None
            self._members[asset] = _Member(
                make(bundle.member(asset)),
                [column(asset, name) for name in manifest.channel_names],
                gate,
                column(asset, gate.channel) if gate else 0,
            )
        self._detectors = [member.detector for member in self._members.values()]
        self.blames_at_peak = self._detectors[0].blames_at_peak
        self.clear_below = self._detectors[0].clear_below

    @property
    def assets(self) -> Collection[str]:
        return self._members.keys()

    @property
    def warm_up_s(self) -> float:
        return max(detector.warm_up_s for detector in self._detectors)

    @property
    def clear_after_s(self) -> float:
        return max(detector.clear_after_s for detector in self._detectors)

    @property
    def span_s(self) -> float:
        return max(detector.span_s for detector in self._detectors)

    @property
    def reach_s(self) -> float:
        return max(detector.reach_s for detector in self._detectors)

    def restart(self) -> None:
        for detector in self._detectors:
            detector.restart()

    def skip(self, row_count: int) -> None:
        for detector in self._detectors:
            detector.skip(row_count)

    def memory(self) -> list[list[float]]:
        """How many entries each asset has, and then all the entries."""
        memories = [detector.memory() for detector in self._detectors]
        entries = [entry for memory in memories for entry in memory]
        return [[float(len(memory)) for memory in memories], *entries] if entries else []

    def recall(self, memory: list[list[float]]) -> None:
        first = 1
        for detector, count in zip(self._detectors, map(int, memory[0]), strict=True):
            if count:
                detector.recall(memory[first : first + count])
            first += count

    def score(self, times: Floats, values: Floats) -> Scores:
        threshold = self.manifest.thresholds[STATISTIC]
        parts: dict[str, Scores] = {}
        statistics: dict[str, Floats] = {}
        for asset, member in self._members.items():
            own, idle = member.own(values)
            found = member.detector.score(times, own)
            score = found.score if idle is None else np.where(idle, np.nan, found.score)
            parts[asset] = Scores(
                score / threshold,
                found.blame,
                {},
                {f"{name}:{asset}": holds for name, holds in found.notices.items()},
                _naming(asset, found.details),
                columns=member.columns,
                idle=idle,
            )
            readings = {"score": parts[asset].score, **found.statistics}
            statistics |= {f"{asset}/{name}": series for name, series in readings.items()}
        joined = Scores.of_fleet(parts, values.shape[1])
        return replace(joined, statistics={STATISTIC: joined.score * threshold, **statistics})

    def asset_figures(self, asset: str, times: Floats, values: Floats, row: int) -> list[Figure]:
        member = self._members[asset]
        figures = member.detector.figures(times, member.own(values)[0], row)
        return [replace(figure, title=f"{asset}: {figure.title}") for figure in figures]


def _naming(asset: str, details: Callable[[int], Details]) -> Callable[[int], Details]:
    return lambda row: {"turbine": asset, **details(row)}
