"""Tells when every channel stands still, as behind a gateway that has lost its PLC."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rigwatch._compiled import Flags, Matrix, Vector, as_flags, as_rows, kernel
from rigwatch.detect.manifest import Channel
from rigwatch.dsp._loops import higher_known
from rigwatch.pipeline.health import flat_samples
from rigwatch.pipeline.settings import HealthSettings
from rigwatch.samples import Bools, Floats

_LEAST_S = 0.5
_MARGIN = 8  # times the longest recent wait for a change
_FADE = 0.9  # of that wait, with each change
_LEAST_CHANGES = 10


class _State(NamedTuple):
    flat_rows: float
    least_rows: float
    least_wait_rows: float
    last: Vector  # row
    numbers: Vector  # the five that the kernel keeps between blocks


class Stillness:
    """A feed is frozen once its first channel would be a flatline, or sooner if it was lively.

    Channels with no flatline check, such as a limit's, may stand still from the start or at 0.
    """

    def __init__(
        self, channels: Sequence[Channel], settings: HealthSettings, rate_hz: float, decimation: int
    ) -> None:
        trained = [c.longest_flat_samples for c in channels if c.longest_flat_samples]
        self._state = _State(
            min(flat_samples(c, settings, rate_hz) for c in channels),
            (settings.flatline_s or _LEAST_S) * rate_hz,
            # Training saw filtered rows, of which a coarse sensor repeats fewer.
            min(trained, default=1) * (1 + (decimation > 1)),
            np.empty(len(channels)),
            np.empty(5),
        )
        self.restart()

    def restart(self) -> None:
        self._state.last[:], self._state.numbers[:], self.is_frozen = np.nan, 0.0, False

    def score(self, values: Floats, idle: Bools) -> Floats | None:
        """Return how near each row is to frozen, which is 1.0, or None if every row changes."""
        rows = as_rows(values, len(self._state.last))
        scores = np.empty(len(rows))
        do_all_change, self.is_frozen = check_stillness.run(
            self._state, rows, as_flags(idle, rows), scores
        )
        return None if do_all_change else scores


@kernel
def check_stillness(state: _State, rows: Matrix, idle: Flags, scores: Vector) -> tuple[bool, bool]:
    """score = equal rows in a row / those allowed. Return whether all changed, and if frozen."""
    # The wait is the longest recent one for a change.
    changes, still_rows, wait_rows, was_idle, was_frozen = state.numbers
    is_frozen, do_all_change = was_frozen > 0, True
    for row in range(len(rows)):
        if idle[row] != was_idle:
            changes, still_rows, wait_rows, was_idle, is_frozen = 0.0, 0.0, 0.0, 1 - was_idle, False
        change = size = math.nan
        for at in range(rows.shape[1]):
            change = higher_known(change, abs(rows[row, at] - state.last[at]))
            size, state.last[at] = higher_known(size, abs(rows[row, at])), rows[row, at]
        do_all_change &= change > 0
        if math.isnan(change):
            scores[row] = math.nan
        elif change:
            waited = still_rows + 1 if still_rows and not is_frozen else 0.0
            wait_rows = max(wait_rows * _FADE, waited)
            changes, still_rows, is_frozen, scores[row] = changes + 1, 0.0, False, 0.0
        else:
            still_rows += 1
            allowed = math.inf if idle[row] else state.flat_rows
            if changes >= _LEAST_CHANGES and size:
                usual_rows = max(wait_rows, state.least_wait_rows)
                allowed = min(allowed, max(state.least_rows, _MARGIN * usual_rows))
            is_frozen, scores[row] = still_rows + 1 >= allowed, (still_rows + 1) / allowed
    for at, number in enumerate((changes, still_rows, wait_rows, was_idle, 1.0 * is_frozen)):
        state.numbers[at] = number
    return do_all_change, is_frozen
