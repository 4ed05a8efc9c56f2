"""Measures a replay against a logbook of failures: how early each part warned, and by what luck."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rigwatch.backtest.replay import Replay
from rigwatch.detect._part_names import part_called
from rigwatch.errors import InputError
from rigwatch.recordings._logbook import Failure
from rigwatch.recordings.fleet import columns_by_asset
from rigwatch.recordings.names import counted, find_name, listed
from rigwatch.samples import Bools, Floats
from rigwatch.timetext import DAY_S, duration_text, share_text, time_text

WARNING_S, REPAIR_S = 60 * DAY_S, 30 * DAY_S  # before a failure and after it: neither is healthy
HEADER = ("Failure", "Machine", "Component", "Taken as", "Warned", "By chance")
_MONTH_S = 365.25 / 12 * DAY_S
_SHIFTS = 1000


@dataclass(frozen=True)
class Alarms:
    """Those of one part, or of a whole machine if its detector tells no parts apart."""

    asset: str
    part: str | None
    starts_s: Floats
    alarmed: Bools  # [rows]


@dataclass(frozen=True)
class Judged:
    failure: Failure
    lead_s: float | None  # from the first alarm within WARNING_S before it
    chance: float  # that the same alarms, shifted in time at random, would have warned
    is_watched: bool
    part: str | None = None  # of the model, that the logbook was taken to mean


@dataclass(frozen=True)
class LogbookMetrics:
    """Several files can be pooled with +."""

    failures: tuple[Judged, ...] = ()
    false_alarms: int = 0
    healthy_s: float = 0.0  # summed over the machines, as is the next
    healthy_alarmed_s: float = 0.0

    def __add__(self, other: "LogbookMetrics") -> "LogbookMetrics":
        return LogbookMetrics(**{key: own + vars(other)[key] for key, own in vars(self).items()})

    @property
    def named(self) -> int:
        return sum(one.lead_s is not None for one in self.failures)

    @property
    def by_chance(self) -> float:
        return sum(one.chance for one in self.failures)

    @property
    def time_in_alarm(self) -> float | None:
        return self.healthy_alarmed_s / self.healthy_s if self.healthy_s else None

    @property
    def false_alarms_a_month(self) -> float | None:
        return self.false_alarms * _MONTH_S / self.healthy_s if self.healthy_s else None

    def as_json(self) -> dict[str, Any]:
        return {
            "named": self.named,
            "named_by_chance": self.by_chance,
            "healthy_time_in_alarm": self.time_in_alarm,
            "false_alarms": self.false_alarms,
            "false_alarms_per_machine_month": self.false_alarms_a_month,
            "failures": [
                {"time": one.failure.at_s, "asset": one.failure.asset, "part": one.failure.part}
                | {"lead_s": one.lead_s, "chance": one.chance, "watched": one.is_watched}
                for one in self.failures
            ],
        }

    @property
    def sentence(self) -> str:
        text = (
            f"It named the part in {self.named} of {counted(len(self.failures), 'failure')}, "
            f"within the {duration_text(WARNING_S)} before. By chance alone (the same alarms at "
            f"random times) it would name {self.by_chance:.1f}."
        )
        if self.time_in_alarm is None:
            return text
        return (
            f"{text} Healthy machines were in alarm {share_text(self.time_in_alarm)} of the time, "
            f"with {self.false_alarms_a_month:.2f} false alarms per machine per month."
        )

    def rows(self) -> Iterator[list[str]]:
        for one in self.failures:
            warned = "No" if one.is_watched else "No, that part is not watched"
            if one.lead_s is not None:
                warned = f"{duration_text(one.lead_s)} before"
            failure = one.failure
            yield [
                time_text(failure.at_s),
                failure.asset,
                failure.part,
                one.part or "",
                warned,
                f"{one.chance:.0%}",
            ]


def alarms_of(result: Replay) -> list[Alarms]:
    """The detectors' alone. A sensor check names no failing part."""
    found = []
    for name, trace in result.traces.items():
        components = {one.subject: one for one in trace.detector.components}
        for subject, own in trace.by_subject.items():
            starts = [
                e.start_s for e in result.events if (e.detector, e.subject) == (name, subject)
            ]
            asset, part = one[:2] if (one := components.get(subject)) else (subject, None)
            found.append(Alarms(asset, part, np.array(starts), own.alarmed))
    return found


def measure_logbook(result: Replay, failures: Sequence[Failure]) -> LogbookMetrics:
    times, columns = result.recording.times, columns_by_asset(result.channels)
    every, is_known = alarms_of(result), np.isfinite(result.values)
    has_data = {
        asset: np.asarray(is_known[:, columns.get(asset, slice(None))].any(axis=1))
        for asset in dict.fromkeys(one.asset for one in every)
    }
    if len(has_data) > 1 and (vague := next((one for one in failures if not one.asset), None)):
        raise InputError(
            f"The logbook does not say which machine failed at {time_text(vague.at_s)}. Name one "
            f"of {listed([*has_data])} in a column headed 'turbine' or 'asset'."
        )
    known = [one for one in failures if any(_is_of(one, asset) for asset in has_data)]
    return measure(times, has_data, every, known)


def left_out_note(failures: Sequence[Failure], metrics: LogbookMetrics) -> str | None:
    judged = {one.failure for one in metrics.failures}
    if not (left := [one for one in failures if one not in judged]):
        return None
    some = listed([f"{one.asset} at {time_text(one.at_s)}".strip() for one in left], 3)
    return (
        f"Left out of the logbook: {counted(len(left), 'failure')} ({some}). Either the date is "
        "outside the recordings, or the model has no machine of that name."
    )


def measure(
    times: Floats, has_data: dict[str, Bools], every: Sequence[Alarms], failures: Sequence[Failure]
) -> LogbookMetrics:
    """A failure outside the recording is not judged, but the time around it is still unhealthy."""
    period_s = float(np.median(np.diff(times))) if len(times) > 1 else 0.0
    span = (times.item(0), times.item(-1) + period_s)
    judged = [_judged(one, every, span) for one in failures if span[0] <= one.at_s < span[1]]
    pooled = LogbookMetrics(tuple(judged))
    for asset, known in has_data.items():
        own, healthy = [one for one in every if one.asset == asset], known.copy()
        for failure in (one for one in failures if _is_of(one, asset)):
            healthy &= (times < failure.at_s - WARNING_S) | (times > failure.at_s + REPAIR_S)
        alarmed = healthy & np.logical_or.reduce([one.alarmed for one in own])
        count = sum(int((np.isin(times, one.starts_s) & healthy).sum()) for one in own)
        pooled += LogbookMetrics((), count, *(int(x.sum()) * period_s for x in (healthy, alarmed)))
    return pooled


def _is_of(failure: Failure, asset: str) -> bool:
    return not (failure.asset and asset) or find_name(failure.asset, [asset]) is not None


def _judged(failure: Failure, every: Sequence[Alarms], span: tuple[float, float]) -> Judged:
    own = [one for one in every if _is_of(failure, one.asset)]
    part = part_called(failure.part, [one.part for one in own if one.part])
    own = [one for one in own if not failure.part or one.part is None or one.part == part]
    starts_s = np.concatenate([np.zeros(0), *(one.starts_s for one in own)])
    length_s = span[1] - span[0]
    shifts_s = np.arange(_SHIFTS)[:, None] * length_s / _SHIFTS
    leads_s = failure.at_s - span[0] - (starts_s - span[0] + shifts_s) % length_s
    warns = (leads_s >= 0) & (leads_s <= WARNING_S)
    lead_s = float(leads_s[0, warns[0]].max()) if warns[0].any() else None
    return Judged(failure, lead_s, float(warns.any(axis=1).mean()), bool(own), part)
