"""Sums up each day of each component, so that months can be seen at a glance."""

from collections.abc import Iterable
from operator import add

import msgspec
import numpy as np

from rigwatch.detect._components import Comparison, Sums
from rigwatch.pipeline.detector_runner import DetectorRunner
from rigwatch.pipeline.stream import Step
from rigwatch.samples import Bools, Floats
from rigwatch.timetext import DAY_S


class Energy(msgspec.Struct, frozen=True):
    """In the unit of the output, times hours."""

    due: float = 0.0
    lost_running: float = 0.0
    lost_standing: float = 0.0

    def __add__(self, other: "Energy") -> "Energy":
        return Energy(*map(add, *map(msgspec.structs.astuple, (self, other))))


class Day(msgspec.Struct, frozen=True):
    """A day begins at midnight UTC, or every 24 hours of a run's own clock."""

    last_s: float  # the stamp of its newest row
    rows: int = 0  # that were scored
    score_sum: float = 0.0
    alarmed_rows: int = 0
    channels: dict[str, Sums] = {}
    energy: Energy | None = None

    @property
    def health(self) -> float:
        """The day's mean score: 0 is as expected, and 1 is the threshold."""
        return self.score_sum / self.rows if self.rows else np.nan


def day_number(time_s: float) -> int:
    return int(time_s // DAY_S)


def days_of(watch: DetectorRunner, steps: Iterable[Step]) -> dict[str, dict[int, Day]]:
    days: dict[str, dict[int, Day]] = {subject: {} for subject in watch.components}
    for step in steps if days else ():
        add_step(days, watch, step)
    return days


def add_step(
    days: dict[str, dict[int, Day]], watch: DetectorRunner, step: Step
) -> set[tuple[str, int]]:
    """Return the subjects and days that have changed. A row that comes again counts once."""
    verdict, times = step.verdicts[watch.name], step.segment.times
    period_h, changed = 1 / watch.detector.manifest.rate_hz / 3600, set()
    numbers = (times // DAY_S).astype(int)
    for number in np.unique(numbers).tolist():
        is_in_day = numbers == number
        for subject, scores in (verdict.scores.components or {}).items():
            day = days[subject].get(number) or Day(-np.inf)
            rows = is_in_day & (times > day.last_s) & ~np.isnan(scores.score)
            if not (rows.any() and scores.comparison and verdict.alarmed_subjects):
                continue
            energy, shortfalls = day.energy, scores.comparison.shortfalls
            if shortfalls is not None:
                energy = Energy(*(period_h * shortfalls[rows].sum(axis=0)).tolist())
                energy += day.energy or Energy()
            names, sums = watch.components[subject].channels, _sums(scores.comparison, rows)
            sums += [day.channels.get(name, Sums()) for name in names]
            days[subject][number] = Day(
                times[rows].item(-1),
                day.rows + int(rows.sum()),
                day.score_sum + float(scores.score[rows].sum()),
                day.alarmed_rows + int(verdict.alarmed_subjects[subject][rows].sum()),
                dict(zip(names, map(Sums._make, sums.tolist()), strict=True)),
                energy,
            )
            changed.add((subject, number))
    return changed


def _sums(comparison: Comparison, rows: Bools) -> Floats:
    """[channels, the fields of Sums]"""
    tables = comparison.measured, comparison.expected, comparison.shifts
    measured, expected, shifts = (table[rows] for table in tables)
    added = np.where(np.isnan(expected), 0.0, [np.ones(expected.shape), measured, expected, shifts])
    sums: Floats = added.sum(axis=1).T
    return sums
