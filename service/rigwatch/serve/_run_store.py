"""Keeps each stream's run through a reload, and on disk through a restart.

Losing one is no danger: the envelope then measures a change from where it finds the rig.
"""

import asyncio
import logging
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from rigwatch.pipeline._run_so_far import RunSoFar
from rigwatch.textfile import replace_text

log = logging.getLogger(__name__)

_SUFFIX = ".run.json"


class _Stored(BaseModel):
    format_version: Literal[1] = 1
    run: RunSoFar


class RunStore:
    def __init__(self, folder: Path | None = None) -> None:
        """With no folder, it keeps them only for as long as the process lives."""
        self._folder = folder
        self._runs: dict[str, RunSoFar] = {}
        self._disk = asyncio.Lock()
        self._has_warned = False

    def read(self, stream: str) -> RunSoFar | None:
        if stream in self._runs or self._folder is None:
            return self._runs.get(stream)
        try:
            stored = (self._folder / f"{stream}{_SUFFIX}").read_bytes()
            return _Stored.model_validate_json(stored).run
        except (OSError, ValidationError):
            return None

    def keep(self, stream: str, run: RunSoFar) -> None:
        self._runs[stream] = run

    async def save(self, stream: str) -> None:
        """Write what was last kept."""
        if self._folder is None:
            return
        async with self._disk:
            path, stored = self._folder / f"{stream}{_SUFFIX}", _Stored(run=self._runs[stream])
            try:
                await asyncio.to_thread(replace_text, path, stored.model_dump_json())
            except OSError as error:
                if not self._has_warned:
                    log.warning("Cannot save %s: %s", path, error.strerror)
                self._has_warned = True
