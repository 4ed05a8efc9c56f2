"""The plots that explain a score of normal-behaviour."""

from collections.abc import Iterator, Sequence

import numpy as np

from rigwatch.detect.base import Figure
from rigwatch.detect.manifest import Channel, Manifest
from rigwatch.detect.normal_behaviour.settings import Settings
from rigwatch.samples import Bools, Floats
from rigwatch.timetext import DAY_S

_SMOOTHINGS_SHOWN = 12
_TIME_UNITS = (("days", DAY_S), ("h", 3600.0), ("min", 60.0))


def comparisons(
    channels: Sequence[Channel],
    times: Floats,
    measured: Floats,
    expected: Floats,
    row: int,
    smoothing_samples: int,
) -> Iterator[Figure]:
    shown = slice(max(row - _SMOOTHINGS_SHOWN * smoothing_samples, 0), None)
    elapsed_s = times[shown] - times[row]
    unit, unit_s = next((u for u in _TIME_UNITS if np.ptp(elapsed_s) > 5 * u[1]), ("s", 1.0))
    for at, channel in enumerate(channels):
        yield Figure(
            f"{channel.name}, measured against expected",
            f"Time from the score [{unit}]",
            _label(channel),
            {
                "expected": (elapsed_s / unit_s, expected[shown, at]),
                "measured": (elapsed_s / unit_s, measured[shown, at]),
            },
        )


def power_curve(
    manifest: Manifest, settings: Settings, values: Floats, running: Bools
) -> Iterator[Figure]:
    if not (curve := settings.curve):
        return
    columns = [curve.column, settings.responses[0].column]
    driver, load = (manifest.channels[column] for column in columns)
    readings, lately = values[running][:, columns], 2 * settings.smoothing_samples
    parts = {"earlier": readings[:-lately], "the latest": readings[-lately:]}
    yield Figure(
        f"Power curve: {load.name} against {driver.name}",
        _label(driver),
        _label(load),
        {"in training": (np.array(curve.condition), np.array(curve.load))},
        {name: (part[:, 0], part[:, 1]) for name, part in parts.items() if len(part)},
    )


def _label(channel: Channel) -> str:
    return f"{channel.name} [{channel.unit}]" if channel.unit else channel.name
