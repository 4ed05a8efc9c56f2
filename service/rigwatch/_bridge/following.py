"""Follows the file that a logger is writing, from run to run, and publishes what it adds."""

import asyncio
import glob
import logging
import math
import time
from collections import deque
from contextlib import suppress
from pathlib import Path

import numpy as np

from rigwatch._bridge.growing import CannotGrow, GrowingFile
from rigwatch._bridge.outlet import PAUSE_S, Outlet
from rigwatch.dispatch.playback import payloads_of
from rigwatch.errors import InputError
from rigwatch.recordings import ReadOptions, Recording
from rigwatch.timetext import duration_text

log = logging.getLogger(__name__)

_LOOK_EVERY_S, _LIST_EVERY_S = 0.01, 0.5
_SLOWEST_FLUSH_S = 0.25  # the permit ends when no sample has come for a little longer
_FLUSHES_JUDGED = 3
_LONGEST_FIRST_FLUSH_S = 10.0  # a new file that holds more was copied here, and is not live
_SAY_WHY_AFTER_S = 2.0


class Follower:
    def __init__(self, source: str, options: ReadOptions, outlet: Outlet) -> None:
        """`source` is a file, or a pattern that stands for the newest file that it matches."""
        self._source, self._options, self._outlet = source, options, outlet
        self._path: Path | None = None
        self._identity, self._size = (0, 0), 0
        self._file: GrowingFile | None = None
        self._is_first, self._is_new, self._backlog_bytes = True, False, 0
        self._listed_s, self._grew_s, self._opened_s = -math.inf, math.nan, time.monotonic()
        self._flushes_s: deque[float] = deque(maxlen=_FLUSHES_JUDGED)
        self._said: set[str] = set()
        self._seen: set[Path] = set()  # what these hold on becoming the newest is not live
        self._looked_s, self._unseen_s = math.inf, 0.0  # the last look, and the wait before it

    async def run(self) -> None:
        while True:
            started_s = time.monotonic()
            was_paused = self._outlet.is_catching_up()
            try:
                new = await asyncio.to_thread(self._look)
            except CannotGrow:
                raise
            except (InputError, OSError) as error:
                new = None
                if started_s - self._opened_s > _SAY_WHY_AFTER_S:
                    self._say_once(f"Waiting for rows that can be read. {error}")
            self._is_first = False
            if new is not None:
                is_paused = was_paused or self._outlet.is_catching_up()
                self._publish(new, is_old=is_paused or self._has_waited())
            await asyncio.sleep(_LOOK_EVERY_S)

    def _has_waited(self) -> bool:
        """A share that stalls or goes away holds up the rows, but not this process."""
        usual_s = min(filter(math.isfinite, self._flushes_s), default=0.0)
        return self._unseen_s > max(PAUSE_S, usual_s)

    def _look(self) -> Recording | None:
        path = self._newest()
        status, now_s = path.stat(), time.monotonic()
        self._looked_s, self._unseen_s = now_s, now_s - self._looked_s
        identity = (status.st_dev, status.st_ino)
        if path != self._path or identity != self._identity or status.st_size < self._size:
            is_met = path in self._seen or identity == self._identity  # under another name
            is_known = self._is_first or (path != self._path and is_met)
            self._path, self._identity, self._size, self._file = path, identity, 0, None
            self._backlog_bytes, self._opened_s = status.st_size * is_known, time.monotonic()
            self._said.clear()
            self._seen.add(path)
        if status.st_size == self._size and self._file:
            return None
        self._size = status.st_size
        if self._file is None:
            is_backlog = self._backlog_bytes > 0
            self._file, self._is_new = GrowingFile(path, self._options), not is_backlog
            self._grew_s = math.nan
            if is_backlog:
                self._file.skip(self._backlog_bytes)
            log.info("Following %s%s", path, ", without its earlier rows" * is_backlog)
            for note in self._file.notes:
                self._say_once(note)
            self._looked_s = time.monotonic()
        return self._file.more()

    def _newest(self) -> Path:
        if not glob.has_magic(self._source) or Path(self._source).exists():
            return Path(self._source)
        if self._path and time.monotonic() < self._listed_s + _LIST_EVERY_S:
            return self._path
        self._listed_s, changed = time.monotonic(), {}
        for name in glob.glob(self._source):  # noqa: PTH207 - Path.glob takes no absolute pattern
            with suppress(OSError):
                changed[Path(name)] = Path(name).stat().st_mtime_ns
        if self._is_first:
            self._seen |= changed.keys()
        if not changed:
            raise InputError(f"No file matches {self._source} yet.")
        return max(changed, key=changed.__getitem__)

    def _publish(self, new: Recording, *, is_old: bool) -> None:
        now_s = time.monotonic()
        if self._is_new:
            is_old |= bool(np.ptp(new.times) > _LONGEST_FIRST_FLUSH_S + now_s - self._opened_s)
            self._is_new = False
        for _, payload in payloads_of([new], 0):
            self._outlet.send(payload, is_old=is_old)
        self._flushes_s.append(now_s - self._grew_s)
        self._grew_s = now_s
        is_slow = sum(pause_s > _SLOWEST_FLUSH_S for pause_s in self._flushes_s) == _FLUSHES_JUDGED
        if is_slow and "slow" not in self._said:
            self._said.add("slow")
            log.warning(
                "New rows reach %s only every %s. That will do for alarms, but is too slow to stop "
                "a rig in time. Have the logger flush the file at least every 0.1 s",
                *(self._path, duration_text(float(np.median(self._flushes_s)))),
            )

    def _say_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            log.warning("%s", text)
