"""Fits a fleet's recordings together when turbines have been added, or parts replaced."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from rigwatch.detect.manifest import Manifest
from rigwatch.journal._health_book import HealthBook
from rigwatch.pipeline._part_history import PartHistory
from rigwatch.recordings import Recording
from rigwatch.timetext import DAY_S


def added_channels(manifest: Manifest, recordings: Sequence[Recording]) -> list[str]:
    """Those of assets that the fleet lacks, but that have most of its signals."""
    if not manifest.members:
        return []
    signals = {name.partition("/")[2] for name in manifest.channel_names} - {""}
    found: dict[str, dict[str, None]] = {}
    for name in (name for recording in recordings for name in recording.channels):
        asset, _, signal = name.partition("/")
        if asset not in manifest.members and signal in signals:
            found.setdefault(asset, {})[name] = None
    return [name for own in found.values() if 2 * len(own) > len(signals) for name in own]


def widened(recordings: Sequence[Recording], channels: Sequence[str]) -> Iterator[Recording]:
    """Each with empty columns for the turbines that it lacks altogether."""
    units = {name: unit for r in recordings for name, unit in zip(r.channels, r.units, strict=True)}
    for recording in recordings:
        own = {name.partition("/")[0] for name in recording.channels}
        lacking = [n for n in channels if "/" in n and n.partition("/")[0] not in own]
        if not lacking or not any("/" in name for name in recording.channels):
            yield recording
            continue
        empty = np.full((len(recording.times), len(lacking)), np.nan)
        yield replace(
            recording,
            channels=(*recording.channels, *lacking),
            units=(*recording.units, *(units.get(name, "") for name in lacking)),
            values=np.hstack([recording.values, empty]),
        )


def as_with_the_old_parts(
    recordings: Sequence[Recording], book: HealthBook, stream: str
) -> Sequence[Recording]:
    """A new part's baseline is added to whatever the model expects, so it must not be learnt."""
    if not (replacements := book.replacements(stream)):
        return recordings
    histories = {one.component[:2]: one for one in book.histories(None, None).get(stream, [])}
    found = [replace(recording, values=recording.values.copy()) for recording in recordings]
    for at, one in enumerate(replacements):
        later = (other.at_s for other in replacements[at + 1 :] if other[:2] == one[:2])
        if history := histories.get(one[:2]):
            _take_off_baseline(found, history, one.at_s, next(later, np.inf))
    return found


def _take_off_baseline(
    recordings: Sequence[Recording], history: PartHistory, from_s: float, until_s: float
) -> None:
    days = [day for n, day in history.days.items() if from_s < n * DAY_S <= until_s - DAY_S]
    for at, name in enumerate(history.component.channels):
        sums = [day.channels[name] for day in days if name in day.channels]
        rows, _, expected, shifts = np.sum(sums, axis=0) if sums else (0.0,) * 4
        for recording in recordings if rows else ():
            if (column := recording.find(name)) is None:
                continue
            after = (recording.times > from_s) & (recording.times <= until_s)
            if at == 0 and history.energy:
                recording.values[after, column] *= 1 - shifts / expected
            else:
                recording.values[after, column] -= shifts / rows
