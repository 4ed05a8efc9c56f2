"""The folder in which a service keeps its stops, its journal and its black boxes."""

import hashlib
import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout
from platformdirs import user_state_path

from rigwatch.config import Config
from rigwatch.dispatch.latch_file import LatchFiles
from rigwatch.errors import InputError

log = logging.getLogger(__name__)


def prepared_state(config: Config, folder: Path) -> Path:
    state = folder / config.state.dir
    try:
        state.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=state).close()
    except OSError as error:
        raise InputError(
            f"Cannot write in the state folder {state}: {error.strerror}. A stop must survive a "
            "restart, so set [state] dir to a folder that rigwatch may write in."
        ) from None
    return state


@contextmanager
def claimed_state(config: Config, folder: Path) -> Iterator[Path]:
    """Hold the state folder against any other process. The lock ends with this one."""
    state = prepared_state(config, folder)
    lock = FileLock(state / "lock")
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"Another process uses the state folder {state.resolve()}. Is rigwatch running "
            "already? If there must be two, give each its own [state] dir."
        ) from None
    except OSError as error:  # a full disk must not keep a rig from being watched
        log.warning("Cannot lock the state folder: %s", error.strerror)
    log.info("Stops and the journal are kept in %s", state.resolve())
    try:
        yield state
    finally:
        lock.release()


def state_without_config(broker_url: str | None, topic: str) -> Path:
    """`state` in the working folder, unless the last one for this feed holds a stop."""
    feed = hashlib.sha256(repr((broker_url, topic)).encode()).hexdigest()[:16]
    pointer, state = user_state_path("rigwatch") / f"state-of-{feed}", Path("state").resolve()
    with suppress(OSError, ValueError):
        last = Path(pointer.read_text("utf-8"))
        if last != state and LatchFiles(last).streams():
            log.warning("The last run on this feed left a stop in %s, so that folder is used", last)
            return last
    with suppress(OSError):  # a service account may have no home
        pointer.parent.mkdir(parents=True, exist_ok=True)
        pointer.write_text(str(state), "utf-8")
    return state
