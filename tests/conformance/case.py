"""What a kind of detector hands to the conformance suite, in cases/<its module>.py as CASES."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from rigwatch.detect.bundle import Bundle
from rigwatch.recordings import Recording
from rigwatch_training.job import Job


@dataclass(frozen=True)
class Case:
    name: str
    job: Callable[[Path], Job]  # given a scratch folder; it should train in a few seconds
    # Unseen data of at most some 20,000 rows: healthy and scored in its first half, and with a
    # fault that must alarm in its second.
    recording: Callable[[], Recording]
    # A published preset trips so near its healthy scores that a test would pass or fail by the
    # processor's rounding. This gives the trained bundle some room.
    with_room: Callable[[Bundle], Bundle] = lambda bundle: bundle


def with_higher_thresholds(bundle):
    return bundle.changed(thresholds={k: 1.3 * v for k, v in bundle.manifest.thresholds.items()})
