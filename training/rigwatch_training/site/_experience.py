"""Sums up what a set-up's healthy runs were like, for the service to compare live runs with."""

import time
from collections.abc import Sequence
from statistics import median

import numpy as np

from rigwatch._experience import START_S, Drive, Experience, sharpness_lag, sharpness_of, start_of
from rigwatch.recordings import Recording
from rigwatch_training.channel_parts import SortedChannel

_MOST_STARTS = 50


def experience_of(
    runs: Sequence[Recording], channels: Sequence[SortedChannel], quiet_runs: int = 0
) -> Experience:
    drives = {
        one.channel.name: drive
        for one in channels
        if one.part in ("environment", "command") and (drive := _drive(runs, one))
    }
    guards = [one.channel.name for one in channels if one.part == "guard"]
    starts: dict[str, list[tuple[float, float]]] = {}
    for run in runs[-_MOST_STARTS:]:
        first = run.rows(run.times < run.times[0] + START_S)
        first = first.select([name for name in guards if name in run.channels])
        for name, start in start_of(first.channels, first.values).items():
            starts.setdefault(name, []).append(start)
    return Experience(
        learnt_at=time.time(),
        quiet_runs=quiet_runs,
        drives=drives,
        starts={name: tuple(own) for name, own in starts.items()},
    )


def growth(before: Experience, after: Experience) -> float:
    """How many times harder the rig has now been driven. A fault may upset one probe of many."""
    waves, commands = [], [1.0]
    for name, old in before.drives.items():
        new = after.drives.get(name, old)
        if not old.is_command and old.swing:
            waves.append(max(new.swing / old.swing, new.sharpness / (old.sharpness or np.inf)))
        elif old.is_command and (size := max(-old.low, old.high)):
            commands.append(max(-new.low, new.high) / size)
    return max(median(waves or [1.0]), *commands)


def _drive(runs: Sequence[Recording], one: SortedChannel) -> Drive | None:
    channel, ranges, sharpness = one.channel, [], [0.0]
    for run in runs if channel.kind in ("plain", "quantised", "setpoint") else ():
        readings = run.column(channel.name) if channel.name in run.channels else np.empty(0)
        if len(known := readings[np.abs(readings) < 1e100]):
            ranges.append((float(known.min()), float(known.max())))
            lag = sharpness_lag(run.rate_hz or 1.0)
            sharpness.append(sharpness_of(readings[:, None], lag).item())
    if not ranges:
        return None
    return Drive(
        unit=channel.unit,
        is_command=one.part == "command",
        low=min(low for low, _ in ranges),
        high=max(high for _, high in ranges),
        swing=max(high - low for low, high in ranges),
        sharpness=0.0 if one.part == "command" else max(sharpness),
    )
