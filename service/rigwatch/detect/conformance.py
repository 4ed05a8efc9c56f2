"""The promises that the service relies on in any detector. Each check raises AssertionError."""

import json
import math
from collections.abc import Callable, Iterable
from itertools import pairwise

import numpy as np

from rigwatch.detect.base import Detector
from rigwatch.detect.bundle import Bundle
from rigwatch.detect.registry import make_detector
from rigwatch.dsp.ring import MAX_BLOCK_ROWS
from rigwatch.samples import Floats


class Subject:
    """A detector, and one run on its time grid."""

    def __init__(
        self,
        bundle: Bundle,
        times: Floats,
        values: Floats,
        make: Callable[[Bundle], Detector] = make_detector,
    ) -> None:
        self.bundle, self.times, self.values = bundle, times, values
        self.middle = len(times) // 2
        self._make = make
        self.expected = self.run()

    def new_detector(self) -> Detector:
        return self._make(self.bundle)

    def run(
        self,
        values: Floats | None = None,
        cuts: Iterable[int] = (),
        detector: Detector | None = None,
        first: int = 0,
    ) -> Floats:
        """Return the score and every statistic as the columns of one array."""
        values = (self.values if values is None else values).copy()
        values.flags.writeable = False
        detector = detector or self.new_detector()
        edges = sorted({*range(first, len(values), MAX_BLOCK_ROWS), *cuts, len(values)})
        parts = []
        for start, stop in pairwise(edge for edge in edges if edge <= len(values)):
            scores = detector.score(self.times[start:stop], values[start:stop])
            is_shaped = scores.blame.shape == (stop - start, values.shape[1])
            _require(is_shaped, "its blame is not one value for each row and channel")
            parts.append(np.column_stack([scores.score, *scores.statistics.values()]))
        return np.concatenate(parts)

    def with_holes(self) -> Floats:
        values, random = self.values.copy(), np.random.default_rng(0)
        rows = random.integers(self.middle, size=4)
        values[rows, random.integers(values.shape[1], size=4)] = np.nan
        values[self.middle // 2 : self.middle // 2 + 2] = np.nan
        values[self.middle // 3 : self.middle // 3 + 12, 0] = np.nan
        return values


def _require(holds: object, otherwise: str) -> None:
    if not holds:
        raise AssertionError(otherwise)


def _require_same(actual: Floats, expected: Floats, otherwise: str) -> None:
    """Equal but for single-precision rounding, which depends on the size of a batch."""
    sizes = np.nanmedian(np.abs(np.vstack([expected, np.full(expected.shape[1], 1e-9)])), axis=0)
    sizes += 1e-9
    is_close = np.isclose(actual / sizes, expected / sizes, rtol=1e-4, atol=1e-3, equal_nan=True)
    _require(is_close.all(), f"{otherwise}, first at row {is_close.all(axis=1).argmin()}")


def warm_up_is_as_stated(subject: Subject) -> None:
    scored = ~np.isnan(subject.expected[:, 0])
    _require(scored.any(), "it scores none of the data; give it a longer run")
    waited_s = subject.times[scored.argmax()] - subject.times[0]
    stated_s = subject.new_detector().warm_up_s
    _require(waited_s <= stated_s * 1.001, f"it takes {waited_s:g} s, and says {stated_s:g} s")
    _require(not (scored[0] and stated_s), "it scores its first row; give NaN while warming up")


def guards_wake_as_stated(subject: Subject) -> None:
    detector, rate_hz = subject.new_detector(), subject.bundle.manifest.rate_hz
    slept_rows = np.zeros(len(detector.guards))
    for first in range(0, len(subject.times) if detector.guards else 0, MAX_BLOCK_ROWS):
        rows = slice(first, first + MAX_BLOCK_ROWS)
        if (asleep := detector.score(subject.times[rows], subject.values[rows]).asleep) is not None:
            slept_rows += asleep.sum(axis=0)
    for (what, stated_s), slept_s in zip(detector.guards, slept_rows / rate_hz, strict=True):
        is_true = 0 < slept_s <= stated_s * 1.001
        _require(is_true, f"its guard for {what} takes {slept_s:g} s, and says {stated_s:g} s")


def blocks_do_not_matter(subject: Subject) -> None:
    middle, count = subject.middle, len(subject.times)
    cuts = np.random.default_rng(1).integers(count, size=150).tolist()
    cuts += [*range(100), *range(max(middle // 2 - 20, 0), middle // 2 + 60)]
    # Blocks of one length, since a slow detector reuses its scores for those until it has news.
    cuts += range(middle, count, max(5, count // 600))
    for values in (subject.values, subject.with_holes()):
        _require_same(
            subject.run(values, cuts), subject.run(values), "other blocks give other scores"
        )


def no_score_depends_on_a_later_sample(subject: Subject) -> None:
    for row in (subject.middle, subject.middle * 3 // 4 + 1):
        values = subject.values.copy()
        values[row:] = values[row:][::-1] * 3 + 1
        _require_same(
            subject.run(values)[:row], subject.expected[:row], "later samples change its scores"
        )


def a_restart_forgets_the_past(subject: Subject) -> None:
    detector = subject.new_detector()
    subject.run(subject.values[::-1][:-7] * 2, detector=detector)
    detector.restart()
    _require_same(subject.run(detector=detector), subject.expected, "the earlier run shows")


def holes_neither_alarm_nor_blind_it(subject: Subject) -> None:
    score, whole, middle = (
        subject.run(subject.with_holes())[:, 0],
        subject.expected[:, 0],
        subject.middle,
    )
    _require((whole[:middle] >= 1).any() or not (score[:middle] >= 1).any(), "a hole alarms")
    _require(np.isnan(whole[-1]) or not np.isnan(score[-1]), "it never scores again after a hole")


def no_data_is_never_scored(subject: Subject) -> None:
    score = subject.run(np.full_like(subject.values, np.nan))[:, 0]
    _require(np.isnan(score).all(), "it scores rows that have no values; give NaN for those")


def absurd_values_give_no_infinite_score(subject: Subject) -> None:
    for level in (0.0, 1e30):
        for columns in (slice(0, 1), slice(None)):
            values = subject.values.copy()
            values[subject.middle :, columns] = level
            _require(not np.isinf(subject.run(values)).any(), f"a steady {level:g} gives one")


def a_memory_can_be_taken_over(subject: Subject) -> None:
    giver, taker = subject.new_detector(), subject.new_detector()
    middle, values = subject.middle, subject.values.copy()
    start = max(middle - math.ceil(giver.reach_s * subject.bundle.manifest.rate_hz), 0)
    # Only the giver sees these.
    values[[start // 2, max(start - 20, 0)]] += 100 * np.nanstd(values, axis=0)
    subject.run(values[:middle], detector=giver)
    subject.run(values[:middle], detector=taker, first=min(start, middle - 1))
    if memory := json.loads(json.dumps(giver.memory())):
        taker.recall(memory)
        given, taken = (subject.run(values, (), d, middle)[:, :1] for d in (giver, taker))
        _require(np.isfinite(given).any(), "it scores nothing after a spike")
        # A change from row to row rests on the row before.
        _require_same(taken[1:], given[1:], "the one that recalls it scores otherwise")


CHECKS = (
    warm_up_is_as_stated,
    guards_wake_as_stated,
    blocks_do_not_matter,
    no_score_depends_on_a_later_sample,
    a_restart_forgets_the_past,
    holes_neither_alarm_nor_blind_it,
    no_data_is_never_scored,
    absurd_values_give_no_infinite_score,
    a_memory_can_be_taken_over,
)
