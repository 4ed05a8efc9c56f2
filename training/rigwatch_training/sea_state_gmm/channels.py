"""Decides which channels are judged, which are context, and which are taken by their RMS."""

from collections.abc import Sequence

import numpy as np

from rigwatch.detect.manifest import Channel
from rigwatch.detect.sea_state_gmm.intervals import Summary
from rigwatch.errors import InputError, suggest
from rigwatch.recordings import Recording
from rigwatch.recordings.names import find_name
from rigwatch.samples import Bools
from rigwatch.sea_state import sea_state_channels
from rigwatch_training.data import TrainingData
from rigwatch_training.job import Job

_MOST_UNNAMED_CONTEXT = 3
_FEWEST_RMS_SAMPLES = 20
_LARGEST_MEAN_IN_RMS = 0.3


def choose_channels(job: Job, context: Sequence[str] | None) -> list[Channel]:
    """The signals, then the context. Hs comes before Tp."""
    named = TrainingData(job.sources, job.channels)
    owners = [named.first, *(file.recording for file in job.sources.context)]
    joined = [name for name in named.names if named.first.find(name) is None]
    sea_state = sea_state_channels(named.names) or ()
    if context is None:
        context = joined or _context_of_files(owners[1:]) or sea_state
    context = sea_state_channels(context) or context if len(context) == 2 else context
    conditions = {channel.name: channel for channel in (_context(name, owners) for name in context)}
    signals = [
        Channel(name=name, unit=named.first.units[named.first.index(name)])
        for name in named.names
        if name not in (*conditions, *joined, *sea_state)
    ]
    if not signals:
        raise InputError(
            f"{', '.join(named.names)}: these all describe the conditions, so there is nothing to "
            "judge. Add a channel such as speed or power to --channels."
        )
    return [*signals, *conditions.values()]


def _context_of_files(files: Sequence[Recording]) -> Sequence[str]:
    names = [n for file in files for n in file.channels if np.isfinite(file.column(n)).any()]
    names = list(dict.fromkeys(names))
    if sea_state := sea_state_channels(names):
        return sea_state
    if len(names) > _MOST_UNNAMED_CONTEXT:
        raise InputError(
            f"The context has {len(names)} channels, and no Hs and Tp among them. Name those that "
            f"describe the conditions with --set context=A,B. Choose from: {', '.join(names)}."
        )
    return names


def _context(name: str, owners: Sequence[Recording]) -> Channel:
    for owner in owners:
        if (column := owner.find(name)) is not None:
            return Channel(name=owner.channels[column], unit=owner.units[column], role="context")
    known = [channel for owner in owners for channel in owner.channels]
    raise InputError(f"There is no channel '{name}' to use as context. {suggest(name, known)}")


def taken_by_rms(
    names: Sequence[str], chosen: Sequence[str] | None, summary: Summary, interval_samples: int
) -> list[bool]:
    """Those chosen, or else those whose mean is small beside their swing in most intervals."""
    if chosen is not None:
        for name in chosen:
            if find_name(name, names) is None:
                raise InputError(
                    f"--set rms names '{name}', which is not in use. {suggest(name, names)}"
                )
        columns = {find_name(name, names) for name in chosen}
        return [column in columns for column in range(len(names))]
    swings = np.abs(summary.means) < _LARGEST_MEAN_IN_RMS * summary.rms
    mostly: Bools = 2 * swings.sum(axis=0) > np.isfinite(summary.means).sum(axis=0)
    return [bool(flag) and interval_samples >= _FEWEST_RMS_SAMPLES for flag in mostly]


def uninformative(summary: Summary, min_valid_share: float) -> Bools:
    """Channels that are mostly missing, or mostly at one value as a mode or a valve is."""
    usable = summary.valid_shares >= min_valid_share
    flags = 2 * usable.sum(axis=0) < usable.sum(axis=0).max()
    for column in np.flatnonzero(~flags):
        means = summary.means[usable[:, column], column]
        _, counts = np.unique(means.astype(np.float32), return_counts=True)
        flags[column] = 2 * counts.max(initial=0) > len(means)
    return np.asarray(flags)
