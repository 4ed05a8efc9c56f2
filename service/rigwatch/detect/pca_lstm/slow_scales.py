"""The time scales beyond one sample: mends the rows, and has them judged a hop at a time."""

import numpy as np

from rigwatch.detect.bundle import Bundle
from rigwatch.detect.pca_lstm.settings import HOP_ROWS, Criterion, SlowSettings
from rigwatch.detect.pca_lstm.slow_errors import SlowErrors
from rigwatch.detect.pca_lstm.slow_judge import SlowJudge
from rigwatch.dsp.mending import Mender
from rigwatch.samples import Floats, Ints


class SlowScales:
    """Gives each row the newest of `SlowJudge`'s rows that was known by then."""

    def __init__(self, bundle: Bundle, settings: SlowSettings, criterion: Criterion) -> None:
        self._width = width = len(bundle.manifest.channels)
        self._mender = Mender(np.array(settings.wild_changes), settings.longest_hole_samples)
        self._errors = SlowErrors(bundle.graph, settings.predictors, width)
        self._judge = SlowJudge(bundle.manifest, settings, criterion)
        self._latest = np.full((1, 2 + 2 * len(settings.time_scales) + width), np.nan)
        self._unseen: list[Floats] = []  # rows of the hop that is under way
        self._unseen_count = 0
        self._left_over = np.empty((0, width))  # mended rows of a hop that lacks its others
        self._lag_rows = 0  # by which the last whole mended hop is behind the last hop

    def memory(self) -> list[list[float]]:
        rows = (self._latest, self._left_over, np.concatenate([self._left_over[:0], *self._unseen]))
        own = [[float(self._lag_rows)], *(part.ravel().tolist() for part in rows)]
        return [*own, self._mender.memory(), *self._judge.memory(), *self._errors.memory()]

    def recall(self, memory: list[list[float]]) -> None:
        (lag_rows,), latest, left_over, unseen, mender, *rest = memory
        self._lag_rows, self._latest = int(lag_rows), np.array([latest])
        self._left_over = np.array(left_over).reshape(-1, self._width)
        self._unseen = [np.array(unseen).reshape(-1, self._width)]
        self._unseen_count = len(self._unseen[0])
        self._mender.recall(mender)
        self._judge.recall(rest[:4])
        self._errors.recall(rest[4:])

    def push(self, rows: Floats) -> Floats:
        """Return the table, or its one row if that holds for them all. Do not write to it."""
        earlier_count = self._unseen_count
        self._unseen.append(rows)
        self._unseen_count += len(rows)
        if self._unseen_count < HOP_ROWS:
            return self._latest
        unseen = np.concatenate(self._unseen)
        self._unseen_count %= HOP_ROWS
        whole_count = len(unseen) - self._unseen_count
        self._unseen = [unseen[whole_count:].copy()] if self._unseen_count else []
        table, known_at = self._judge_hops(unseen[:whole_count])
        table = np.concatenate([self._latest, table])
        self._latest = table[-1:].copy()
        if len(rows) == 1:
            return self._latest
        return table[np.searchsorted(known_at, np.arange(earlier_count, len(unseen)), side="right")]

    def _judge_hops(self, rows: Floats) -> tuple[Floats, Ints]:
        """Return a row of the table for each hop now mended, and the row from which it holds."""
        mended, left_count = self._mender.push(rows), len(self._left_over)
        ready = np.concatenate([self._left_over, mended.rows]) if left_count else mended.rows
        ready_count = len(ready) - len(ready) % HOP_ROWS
        self._left_over = ready[ready_count:].copy()
        ends = np.arange(HOP_ROWS - 1, ready_count, HOP_ROWS)
        if mended.waits is not None:
            ends += -(-mended.waits[ends - left_count] // HOP_ROWS) * HOP_ROWS
        known_at = ends - self._lag_rows
        self._lag_rows += len(rows) - ready_count
        tables, start = [self._latest[:0]], 0
        for hole in mended.holes:
            stop = (left_count + hole.first_row) // HOP_ROWS * HOP_ROWS
            tables.append(self._table(ready[start:stop]))
            self._judge.forgive(self._errors.caused_by(hole.trial_errors))
            start = stop
        table = np.concatenate([*tables, self._table(ready[start:ready_count])])
        if mended.waits is not None:
            # Of the hops that become known together, the worst must be the one that shows.
            table = table[np.lexsort((np.fmax(table[:, 0], -1.0), known_at))]
        return table, known_at

    def _table(self, rows: Floats) -> Floats:
        return self._judge.push(*self._errors.push(rows)) if len(rows) else self._latest[:0]
