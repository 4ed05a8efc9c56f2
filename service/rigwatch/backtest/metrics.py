"""Scores a replay against labels, row by row, with no point adjustment."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

import numpy as np

from rigwatch.backtest.replay import Replay
from rigwatch.recordings import Recording
from rigwatch.recordings.fleet import columns_by_asset
from rigwatch.recordings.names import find_name
from rigwatch.recordings.periods import Period
from rigwatch.samples import Bools, Floats


@dataclass(frozen=True)
class Metrics:
    """Counts, so that several files can be pooled with +. A ratio of nothing is None."""

    true_positives: int = 0
    false_positives: int = 0
    false_negatives: int = 0
    true_negatives: int = 0
    faults: int = 0
    delays_s: tuple[float, ...] = ()  # one for each fault that was caught
    false_alarms: int = 0
    healthy_s: float = 0.0

    def __add__(self, other: "Metrics") -> "Metrics":
        return Metrics(**{name: value + vars(other)[name] for name, value in vars(self).items()})

    @property
    def precision(self) -> float | None:
        return _ratio(self.true_positives, self.true_positives + self.false_positives)

    @property
    def recall(self) -> float | None:
        return _ratio(self.true_positives, self.true_positives + self.false_negatives)

    @property
    def f1(self) -> float | None:
        wrong = self.false_positives + self.false_negatives
        return _ratio(2 * self.true_positives, 2 * self.true_positives + wrong)

    @property
    def false_alarm_rate(self) -> float | None:
        """The share of healthy rows spent in alarm."""
        return _ratio(self.false_positives, self.false_positives + self.true_negatives)

    def as_json(self) -> dict[str, float | None]:
        return {
            "precision": self.precision,
            "recall": self.recall,
            "f1": self.f1,
            "false_alarm_rate": self.false_alarm_rate,
            "events": self.faults,
            "events_caught": len(self.delays_s),
            "median_delay_s": median(self.delays_s) if self.delays_s else None,
            "max_delay_s": max(self.delays_s, default=None),
            "false_alarms": self.false_alarms,
            "false_alarms_per_hour": _ratio(self.false_alarms * 3600, self.healthy_s),
        }


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def stretches(flags: Bools) -> list[tuple[int, int]]:
    """Return (first row, row after the last) of each unbroken stretch of True."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def measure(times: Floats, alarmed: Bools, labels: Floats, starts_s: Sequence[float]) -> Metrics:
    """A label is 0 when healthy and anything else in a fault; rows with no label do not count.

    A fault is caught by an alarm that starts during it: one that was already on saw nothing.
    """
    faulty, healthy = np.abs(labels) > 0, labels == 0
    starts = np.isin(times, starts_s) & alarmed
    faults = stretches(faulty)
    delays_s = [
        float(times[first + starts[first:stop].argmax()] - times[first])
        for first, stop in faults
        if starts[first:stop].any()
    ]
    period_s = float(np.median(np.diff(times))) if len(times) > 1 else 0.0
    return Metrics(
        true_positives=int((alarmed & faulty).sum()),
        false_positives=int((alarmed & healthy).sum()),
        false_negatives=int((~alarmed & faulty).sum()),
        true_negatives=int((~alarmed & healthy).sum()),
        faults=len(faults),
        delays_s=tuple(delays_s),
        false_alarms=int((starts & healthy).sum()),
        healthy_s=int(healthy.sum()) * period_s,
    )


def measure_replay(result: Replay, label_column: str) -> Metrics:
    recording = result.recording
    starts_s = [event.start_s for event in result.events]
    return measure(recording.times, result.alarmed, recording.column(label_column), starts_s)


def period_labels(recording: Recording, periods: Sequence[Period], first_s: float) -> Floats:
    """1 within any of the periods, and 0 elsewhere."""
    labels = np.zeros(len(recording.times))
    for period in periods:
        labels[period.rows(recording, first_s) & bool(period.columns(recording))] = 1.0
    return labels


def measure_periods(result: Replay, periods: Sequence[Period], first_s: float) -> Metrics:
    """If the periods name assets, each is measured on its own alarms, and the counts are pooled."""
    recording, times = result.recording, result.recording.times
    assets = [*columns_by_asset(result.channels)] if any(p.asset for p in periods) else []
    if not assets:
        starts_s = [event.start_s for event in result.events]
        return measure(times, result.alarmed, period_labels(recording, periods, first_s), starts_s)
    pooled = Metrics()
    for asset in assets:
        own = [p for p in periods if not p.asset or find_name(p.asset, [asset]) is not None]
        events = [
            e for e in result.events if "".join(e.evidence.channels[:1]).startswith(f"{asset}/")
        ]
        alarmed = np.zeros(len(times), dtype=bool)
        for event in events:
            alarmed |= (times >= event.start_s) & (times <= (event.end_s or event.start_s))
        labels = period_labels(recording, own, first_s)
        pooled += measure(times, alarmed, labels, [event.start_s for event in events])
    return pooled
