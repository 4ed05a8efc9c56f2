"""Writes the samples of each run from a thread, within each stream's budget of disk space."""

import asyncio
import re
from collections.abc import Callable, Collection
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from rigwatch.errors import InputError
from rigwatch.recordings.formats._run_file import SUFFIX, RunHeader, row_bytes
from rigwatch.samples import Floats

FOLDER = "runs"  # within the state folder; it has a folder for each stream
_NAME = re.compile(rf"\d{{8}}T\d{{6}}Z-\d+{re.escape(SUFFIX)}")
_MOST_WAITING_BYTES = 64 * 2**20
_RUNS_IN_A_BUDGET = 4  # so that a feed which never pauses does not push out every other run


def run_file_path(state: Path, stream: str, name: str) -> Path:
    return state / FOLDER / stream / name


@dataclass
class RunFile:
    path: Path
    budget_bytes: float
    size_bytes: int = 0
    is_cut: bool = False  # the rest of the run is not kept
    spare_bytes: float = 0.0  # of the budget, when the folder was last looked at


class RunFiles:
    def __init__(
        self,
        state: Path,
        marked_files: Callable[[], Collection[str]],
        on_health: Callable[[str | None], None],
    ) -> None:
        """`marked_files` may block. Those runs are the last to make room."""
        self._state, self._marked_files, self._on_health = state, marked_files, on_health
        self._thread = ThreadPoolExecutor(1, "rigwatch-runs")
        self._waiting_bytes = 0

    def begin(
        self, stream: str, number: int, at_s: float, header: RunHeader, budget_mb: float
    ) -> RunFile:
        name = f"{datetime.fromtimestamp(at_s, UTC):%Y%m%dT%H%M%S}Z-{number}{SUFFIX}"
        file = RunFile(run_file_path(self._state, stream, name), 1e6 * budget_mb)
        self._add(file, header.as_bytes())
        return file

    def extend(self, file: RunFile, times: Floats, values: Floats) -> None:
        if not file.is_cut:
            room_bytes = file.budget_bytes / _RUNS_IN_A_BUDGET - file.size_bytes
            rows = max(int(room_bytes // (8 * (1 + values.shape[1]))), 0)
            self._add(file, row_bytes(times[:rows], values[:rows]))
            file.is_cut |= rows < len(times)

    async def close(self, patience_s: float) -> None:
        await asyncio.wait([asyncio.wrap_future(self._thread.submit(int))], timeout=patience_s)
        self._thread.shutdown(wait=False, cancel_futures=True)

    def _add(self, file: RunFile, content: bytes) -> None:
        if self._waiting_bytes > _MOST_WAITING_BYTES:
            file.is_cut = True
            self._on_health(f"The disk under {file.path.parent} does not keep up with the run")
            return

        def done(job: Future[None] | asyncio.Future[None]) -> None:
            self._waiting_bytes -= len(content)
            error = None if job.cancelled() else job.exception()
            file.is_cut |= error is not None
            if error or not file.is_cut:
                why = getattr(error, "strerror", error)
                self._on_health(f"Cannot write {file.path}: {why}" if error else None)

        self._waiting_bytes += len(content)
        job = self._thread.submit(self._append, file, file.size_bytes, content)
        asyncio.wrap_future(job).add_done_callback(done)
        file.size_bytes += len(content)

    def _append(self, file: RunFile, offset: int, content: bytes) -> None:
        file.path.parent.mkdir(parents=True, exist_ok=True)
        if len(content) > file.spare_bytes:
            self._make_room(file, len(content))
        file.spare_bytes -= len(content)
        with file.path.open("ab") as opened:
            if opened.tell() == offset:  # or an earlier part is missing, and rows would shift
                opened.write(content)

    def _make_room(self, file: RunFile, needed_bytes: int) -> None:
        """Other files in the folder are the user's, and are left alone."""
        sizes = {p: p.stat().st_size for p in file.path.parent.iterdir() if _NAME.fullmatch(p.name)}
        file.spare_bytes = file.budget_bytes - sum(sizes.values())
        if file.spare_bytes >= needed_bytes:
            return
        try:
            marked = self._marked_files()
        except InputError:
            marked = ()
        for oldest in sorted(sizes.keys() - {file.path}, key=lambda p: (p.name in marked, p.name)):
            if file.spare_bytes < needed_bytes:
                oldest.unlink(missing_ok=True)
                file.spare_bytes += sizes[oldest]
