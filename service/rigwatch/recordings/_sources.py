"""Recordings of one rig from several DAQs, joined as the live service joins their messages."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rigwatch.errors import InputError
from rigwatch.recordings._units import in_common_units
from rigwatch.recordings.names import counted, fold, listed
from rigwatch.recordings.recording import Recording
from rigwatch.samples import EARLIEST_EPOCH_S, Floats

# In the stream's periods: stamps that are this near count as one moment.
MOMENT = 0.25
FULL_RATE_AGE = 0.85  # spans any offset between two sources, but not a lost sample
SLOW_AGE = 2.5  # in a slower source's own steps


@dataclass(frozen=True)
class Daq:
    channels: tuple[str, ...]
    rate_hz: float
    example: str  # the name of one of its files


def joined_by_run(recordings: Sequence[Recording]) -> tuple[list[Recording], list[Daq]]:
    """Files that share no channel are of different DAQs. With only one, nothing changes.

    The DAQs are listed in the order of their first files.
    """
    groups = _by_daq(recordings)
    is_fleet = all("/" in name for one in recordings for name in one.channels)
    if len(groups) < 2 or is_fleet or not all(one.rate_hz for one in recordings):
        return list(recordings), []
    daqs = [Daq(own[0].channels, own[0].rate_hz or 0.0, own[0].name) for own in groups]
    fastest = max(groups, key=lambda own: round(own[0].rate_hz or 0.0, 2))
    runs = list(fastest)
    for group in (own for own in groups if own is not fastest):
        units: dict[str, str] = {}
        paired = _paired(runs, [in_common_units(one, units) for one in group])
        runs = [_joined(run, partners) for run, partners in zip(runs, paired, strict=True)]
    return runs, daqs


def _by_daq(recordings: Sequence[Recording]) -> list[list[Recording]]:
    groups: list[tuple[set[str], list[Recording]]] = []
    for recording in recordings:
        names = set(map(fold, recording.channels))
        group = next((one for one in groups if one[0] & names), None)
        if group is None:
            groups.append(group := (names, []))
        group[0].update(names)
        group[1].append(recording)
    return [members for _, members in groups]


def _paired(runs: Sequence[Recording], others: Sequence[Recording]) -> list[Sequence[Recording]]:
    """For each run, the other DAQ's files that may hold its time."""
    dated = {bool(one.times[0] > EARLIEST_EPOCH_S) for one in (*runs, *others)}
    if len(dated) > 1:
        raise InputError(
            f"{runs[0].name} and {others[0].name} have no channel in common, so they are taken for "
            "two DAQs of one rig. But one has dates and the other counts from the start of a run. "
            "Export both on one clock."
        )
    if dated == {True}:
        return [sorted(others, key=lambda one: one.times[0])] * len(runs)
    if len(runs) != len(others):
        raise InputError(
            f"There are {counted(len(runs), 'file')} with {listed(runs[0].channels, 3)} and "
            f"{len(others)} with {listed(others[0].channels, 3)}. They are taken for two DAQs of "
            "one rig, and paired in order, so give one file from each for every run."
        )
    return [[one] for one in others]


def _joined(run: Recording, partners: Sequence[Recording]) -> Recording:
    """Each row gets the other DAQ's latest reading, and rows with none around them are cut off."""
    first = partners[0]
    period_s, step_s = 1 / (run.rate_hz or 1.0), 1 / (first.rate_hz or 1.0)
    age_s = SLOW_AGE * step_s if step_s > (1 + MOMENT) * period_s else FULL_RATE_AGE * period_s
    start_s, end_s = run.times.min() - age_s, run.times.max() + period_s
    partners = [one for one in partners if one.times.max() >= start_s and one.times.min() <= end_s]
    times = np.concatenate([np.empty(0), *(one.times for one in partners)])
    order = np.argsort(times, kind="stable")
    latest = np.searchsorted(times[order], run.times + MOMENT * period_s, "right") - 1
    is_fresh = (
        (latest >= 0) & (run.times - times[order][latest] <= age_s) if partners else latest > 0
    )
    if not is_fresh.any():
        raise InputError(
            f"{run.name} shares no time with the files of {listed(first.channels, 3)}. They are "
            "taken for two DAQs of one rig. Give files of the same runs, on one clock."
        )

    def held(parts: list[Floats]) -> Floats:
        found = np.concatenate(parts)[order][latest]
        found[~is_fresh] = np.nan
        return found

    states = {
        name: held([one.states.get(name, one.times * np.nan) for one in partners])
        for name in first.states
    }
    values = held([one.select(first.channels).values for one in partners])
    whole = replace(
        run,
        channels=run.channels + first.channels,
        units=run.units + first.units,
        values=np.hstack([run.values, values]),
        states={**run.states, **states},
        words=tuple(dict.fromkeys([*run.words, *(w for one in partners for w in one.words)])),
        notes=tuple(dict.fromkeys([*run.notes, *(n for one in partners for n in one.notes)])),
    )
    rows = np.flatnonzero(is_fresh)
    return whole.rows(slice(rows[0], rows[-1] + 1))
