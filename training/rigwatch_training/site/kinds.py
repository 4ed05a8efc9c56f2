"""What a site knows of each kind of detector: the data that it suits, and what it is for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rigwatch.detect.gate import Gate
from rigwatch.detect.registry import PURPOSES
from rigwatch.recordings import Recording
from rigwatch.recordings.fleet import expanded
from rigwatch.timetext import DAY_S
from rigwatch_training.channel_parts import Part
from rigwatch_training.job import Job
from rigwatch_training.operating import is_sensor
from rigwatch_training.site import faults
from rigwatch_training.site.faults import Fault
from rigwatch_training.site.sorting import SLOW_HZ

_QUICK_HZ, _VIBRATION_HZ = 1.0, 10.0
_FEWEST_INTERVALS_S = 45 * 300.0  # so that two thirds still hold 30 of five minutes
_MOST_SNAPSHOT_SHARE, _LONGEST_SNAPSHOT_S = 0.1, 60.0
_PIECES, _MOST_UNEVENNESS, _FEWEST_CROSSINGS = 16, 4.0, 8


@dataclass(frozen=True)
class Shape:
    """What some healthy data is like."""

    rate_hz: float
    duration_s: float
    channel_count: int
    is_fleet: bool
    is_vibration: bool  # most guarding channels swing steadily, and have no level but gravity
    is_in_snapshots: bool = False  # of vibration: short bursts with long silences between them


@dataclass(frozen=True)
class Kind:
    name: str
    faults: tuple[Fault, ...]  # by which its sensitivity is stated
    needs: str = ""
    suits: Callable[[Shape], bool] = lambda _: False
    reads: tuple[Part, ...] = ("guard",)
    trial_preset: str = "default"

    @property
    def purpose(self) -> str:
        return PURPOSES[self.name]


SUDDEN = Kind(
    "pca-lstm",
    (faults.JUMP, faults.GROWING, faults.KNOCK),
    f"one machine at {_QUICK_HZ:g} Hz or more",
    lambda shape: shape.rate_hz >= _QUICK_HZ and not shape.is_fleet,
    trial_preset="linear",  # its network only refines this, and takes most of the time
)
# It goes wherever SUDDEN does, since no one mishap blinds both.
ENVELOPE = Kind("envelope", (faults.OVERLOAD,), SUDDEN.needs, SUDDEN.suits)
# Of two that do equally well, the earlier is kept, since its alarms say more.
LASTING = (
    Kind(
        "normal-behaviour",
        (faults.LOSS, faults.RISE),
        "several channels of slow data, or days of it at 1 Hz",
        lambda shape: (
            shape.channel_count > 1
            and (
                shape.rate_hz <= SLOW_HZ
                or (shape.rate_hz <= _QUICK_HZ and shape.duration_s >= 2 * DAY_S)
            )
        ),
        reads=("guard", "environment", "command"),
    ),
    Kind(
        "cae",
        (faults.TONE,),
        f"steady vibration at {_VIBRATION_HZ:g} Hz or more",
        lambda shape: shape.is_vibration,
    ),
    Kind(
        "sea-state-gmm",
        (faults.LOSS,),
        "four hours of several channels, with many samples in every five minutes",
        lambda shape: (
            shape.channel_count > 1
            and not shape.is_vibration
            and shape.rate_hz > SLOW_HZ
            and shape.duration_s >= _FEWEST_INTERVALS_S
        ),
        reads=("guard", "environment"),
    ),
    Kind(
        "drift",
        (faults.OFFSET,),
        "readings such as loads or temperatures, not vibration",
        lambda shape: not shape.is_vibration,
    ),
)
# It goes beside the others, since impacts hardly change a spectrum, and a change of speed does.
IMPULSIVE = Kind(
    "kurtosis",
    (faults.IMPACTS,),
    f"steady vibration at {_VIBRATION_HZ:g} Hz or more",
    lambda shape: shape.is_vibration,
)
_BY_NAME = {kind.name: kind for kind in (SUDDEN, ENVELOPE, *LASTING, IMPULSIVE)}


def kind_named(name: str) -> Kind:
    return _BY_NAME.get(name) or Kind(name, (faults.OFFSET,))


def job_on(job: Job, recordings: Sequence[Recording], channels: Sequence[str]) -> Job:
    """The job for these recordings and channels.

    A kind that reads conditions works out the part of each channel only if none is named.
    """
    if "environment" not in kind_named(job.kind).reads or job.sources.context:
        return replace(job, sources=replace(job.sources, items=recordings), channels=channels)
    gate = Gate.parse(job.sources.gate).channel if job.sources.gate else None

    def is_wanted(name: str) -> bool:
        return name in channels or gate in (name, name.partition("/")[2])

    items = [r.select([*filter(is_wanted, r.channels)]) for r in recordings]
    kinds = {
        n: kind
        for n, kind in job.sources.kinds.items()
        if {n, *expanded(recordings[0], [n])} & {*channels}
    }
    return replace(job, sources=replace(job.sources, items=items, kinds=kinds), channels=None)


def is_vibration(recordings: Sequence[Recording], channels: Sequence[str], rate_hz: float) -> bool:
    if rate_hz < _VIBRATION_HZ:
        return False
    some = recordings[:: 1 + len(recordings) // _PIECES]
    votes = [_vibrates(recording, name) for recording in some for name in channels]
    return 4 * sum(votes) >= 3 * len(votes)


def is_in_snapshots(recordings: Sequence[Recording], rate_hz: float) -> bool:
    """Files on clocks of their own are taken for snapshots if they are short."""
    lengths_s = [len(recording.times) / rate_hz for recording in recordings]
    firsts_s, lasts_s = zip(*((r.times[0], r.times[-1]) for r in recordings), strict=True)
    is_sparse = sum(lengths_s) < _MOST_SNAPSHOT_SHARE * (max(lasts_s) - min(firsts_s))
    return bool(is_sparse or (len(recordings) > 1 and max(lengths_s) <= _LONGEST_SNAPSHOT_S))


def _vibrates(recording: Recording, name: str) -> bool:
    readings, unit = recording.column(name), recording.units[recording.index(name)]
    known = readings[np.isfinite(readings)]
    count = min(_PIECES, len(known) // 500)
    if count < 2 or (
        abs(known.mean()) > known.std() and not is_sensor("accelerometer", name, unit)
    ):
        return False
    pieces = known[: len(known) // count * count].reshape(count, -1)
    spreads, crossings = pieces.std(axis=1), np.diff(pieces > known.mean(), axis=1).sum(axis=1)
    low, high = np.quantile(spreads, [0.05, 0.75])
    return bool(high < _MOST_UNEVENNESS * low and np.quantile(crossings, 0.1) >= _FEWEST_CROSSINGS)
