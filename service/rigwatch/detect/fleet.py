"""A bundle that holds one model for each asset of a fleet, run side by side."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from rigwatch.detect._components import Component, SumsByDay
from rigwatch.detect.base import Details, Detector, Figure, RunLevels, Scores
from rigwatch.detect.bundle import Bundle
from rigwatch.detect.gate import Gate
from rigwatch.samples import Bools, Floats

STATISTIC = "worst"  # the highest of the assets' own scores
T = TypeVar("T")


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
        self.needs_unbroken_past = self._detectors[0].needs_unbroken_past
        self.blames_at_peak = self._detectors[0].blames_at_peak
        self.sizes_at_peak = self._detectors[0].sizes_at_peak
        self.clear_below = self._detectors[0].clear_below

    @property
    def assets(self) -> Collection[str]:
        return self._members.keys()

    @property
    def components(self) -> Sequence[Component]:
        names = self.manifest.channel_names
        found = []
        for asset, member in self._members.items():
            column = dict(zip(member.detector.manifest.channel_names, member.columns, strict=True))
            found += [
                Component(asset, one.name, tuple(names[column[name]] for name in one.channels))
                for one in member.detector.components
            ]
        return found

    @property
    def rising_only(self) -> Collection[str]:
        members = self._members.items()
        return {f"{asset}/{name}" for asset, own in members for name in own.detector.rising_only}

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

    def renew(self, component: Component, days: SumsByDay | None) -> None:
        self._members[component.asset].detector.renew(component, days)

    def wear(self) -> dict[str, list[float]]:
        return self._of_all(lambda detector: detector.wear())

    def recall_wear(self, wear: Mapping[str, list[float]]) -> None:
        for asset, member in self._members.items():
            member.detector.recall_wear(_of_asset(asset, wear))

    def run_levels(self) -> RunLevels:
        return self._of_all(lambda detector: detector.run_levels())

    def resume_run(self, earlier: RunLevels) -> None:
        for asset, member in self._members.items():
            member.detector.resume_run(_of_asset(asset, earlier))

    def forget_levels(self) -> None:
        for detector in self._detectors:
            detector.forget_levels()

    def _of_all(self, ask: Callable[[Detector], Mapping[str, T]]) -> dict[str, T]:
        each = ((asset, ask(member.detector)) for asset, member in self._members.items())
        return {f"{asset}/{name}": found for asset, own in each for name, found in own.items()}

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
        components: dict[str, Scores] = {}
        statistics: dict[str, Floats] = {}
        owns, idles = zip(*(member.own(values) for member in self._members.values()), strict=True)
        verdicts = self._detectors[0].score_together(self._detectors, times, owns)
        for (asset, member), found, idle in zip(
            self._members.items(), verdicts, idles, strict=True
        ):
            parts[asset] = _in_fleet(found, asset, member.columns, idle, threshold)
            for name, own in (found.components or {}).items():
                columns = [member.columns[column] for column in own.columns or ()]
                components[f"{asset}/{name}"] = _in_fleet(own, asset, columns, idle, threshold)
            readings = {"score": parts[asset].score, **found.statistics}
            statistics |= {f"{asset}/{name}": series for name, series in readings.items()}
        joined = Scores.of_fleet(parts, values.shape[1])
        statistics = {STATISTIC: joined.score * threshold, **statistics}
        return replace(joined, statistics=statistics, components=components)

    def asset_figures(self, asset: str, times: Floats, values: Floats, row: int) -> list[Figure]:
        member = self._members[asset]
        figures = member.detector.figures(times, member.own(values)[0], row)
        return _titled(asset, figures)

    def component_figures(
        self, component: Component, times: Floats, values: Floats, row: int
    ) -> list[Figure]:
        member = self._members[component.asset]
        figures = member.detector.component_figures(component, times, member.own(values)[0], row)
        return _titled(component.asset, figures)


def _of_asset(asset: str, by_channel: Mapping[str, T]) -> dict[str, T]:
    start = f"{asset}/"
    return {name[len(start) :]: one for name, one in by_channel.items() if name.startswith(start)}


def _in_fleet(
    found: Scores, asset: str, columns: list[int], idle: Bools | None, threshold: float
) -> Scores:
    score = found.score if idle is None else np.where(idle, np.nan, found.score)
    notices = {
        name.replace(":", f":{asset}/", 1) if ":" in name else f"{name}:{asset}": holds
        for name, holds in found.notices.items()
    }
    return Scores(
        score / threshold,
        found.blame,
        {},
        notices,
        _naming(asset, found.details),
        columns=columns,
        idle=idle,
        comparison=found.comparison,
    )


def _titled(asset: str, figures: Sequence[Figure]) -> list[Figure]:
    return [replace(figure, title=f"{asset}: {figure.title}") for figure in figures]


def _naming(asset: str, details: Callable[[int], Details]) -> Callable[[int], Details]:
    return lambda row: {"turbine": asset, **details(row)}
