"""Keeps a stream's latched stop on disk. No file means no stop."""

import asyncio
import os
import sys
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from rigwatch.safety.stop import Stop

_SUFFIX = ".latch.json"


class LatchFiles:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def streams(self) -> list[str]:
        return sorted(path.name.removesuffix(_SUFFIX) for path in self._folder.glob(f"*{_SUFFIX}"))

    def read(self, stream: str) -> Stop | None:
        return read_latch(self._folder / f"{stream}{_SUFFIX}")

    async def write(self, stream: str, stop: Stop | None) -> None:
        await asyncio.to_thread(write_latch, self._folder / f"{stream}{_SUFFIX}", stop)


class _Stored(BaseModel):
    format_version: Literal[1] = 1
    stop: Stop


def read_latch(path: Path) -> Stop | None:
    """A file that cannot be read counts as a stop, since only a stop ever writes one."""
    try:
        return _Stored.model_validate_json(path.read_bytes()).stop
    except FileNotFoundError:
        return None
    except (OSError, ValidationError):
        return Stop(id="unreadable-latch", detector="unreadable-latch")


def write_latch(path: Path, stop: Stop | None) -> None:
    if stop is None:
        path.unlink(missing_ok=True)
    else:
        # In place: a write cut short by a crash or a full disk then still reads as a stop.
        with path.open("wb") as file:
            file.write(_Stored(stop=stop).model_dump_json().encode())
            file.flush()
            os.fsync(file.fileno())
    if sys.platform != "win32":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
