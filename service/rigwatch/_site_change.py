"""Changes several files and folders of a site, all or none, and one change at a time.

Each new one is written beside its place. A list of them is saved, they are renamed into place, and
deleting the list ends the change. Whoever finds a list that nobody holds takes the change back.
"""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from rigwatch.errors import InputError
from rigwatch.textfile import writing

_LOCK_FILE, _LIST_FILE = ".rigwatch.lock", ".rigwatch-change.json"
_POLL_S = 0.1


class SiteChange:
    def __init__(self, site: Path) -> None:
        self._site = site.resolve()
        self._places: list[Path] = []

    def draft_of(self, place: Path) -> Path:
        """Where to write the file or folder that is to go to `place`."""
        place = place.resolve()
        if place not in self._places:
            self._places.append(place)
            with writing(place):
                for leftover in _beside(place):
                    _remove(leftover)
        return _beside(place)[0]

    def write(self, place: Path, content: str | bytes) -> None:
        if isinstance(content, str):
            content = content.encode(errors="backslashreplace")
        with writing(place):
            self.draft_of(place).write_bytes(content)

    def commit(self) -> None:
        listing = self._site / _LIST_FILE
        with writing(listing):
            entries = {}
            for place in self._places:
                draft = _beside(place)[0]
                _flush(draft)
                if place.exists():
                    shutil.copymode(place, draft)
                entries[os.path.relpath(place, self._site)] = draft.stat().st_ino
            try:
                listing.write_text(json.dumps(entries), "utf-8")
                _flush(listing)
                for place in self._places:
                    draft, old = _beside(place)
                    if place.exists():
                        place.rename(old)
                    draft.rename(place)
                for folder in {place.parent for place in self._places}:
                    _flush_names(folder)
                listing.unlink()
            except BaseException:
                _take_back(self._site)
                raise

    def tidy(self) -> None:
        if not (self._site / _LIST_FILE).exists():
            for place in self._places:
                for leftover in _beside(place):
                    _remove(leftover)


@contextmanager
def holding(site: Path) -> Iterator[None]:
    """Keep others from changing the site."""
    lock = FileLock(site.resolve() / _LOCK_FILE, is_singleton=True)
    try:
        with writing(site / _LOCK_FILE):
            with suppress(Timeout):
                lock.acquire(timeout=2 * _POLL_S)  # a reader may be taking a change back
            if lock.is_locked:
                _take_back(site)
        if not lock.is_locked:
            raise InputError(
                f"Another 'rigwatch learn' or 'init' is at work on {site.resolve()}. Nothing was "
                "changed. Try again when it has ended."
            )
        yield
    finally:
        lock.release()


@contextmanager
def changing(site: Path) -> Iterator[SiteChange]:
    """What is drafted within it takes effect at its end, unless there was an error."""
    with holding(site):
        change = SiteChange(site)
        try:
            yield change
            change.commit()
        finally:
            change.tidy()


def wait_until_whole(site: Path) -> None:
    """Wait for a change that is under way, or take back one that was cut off."""
    try:
        while (site / _LIST_FILE).is_file():
            lock = FileLock(site.resolve() / _LOCK_FILE, is_singleton=True)
            with suppress(Timeout), lock.acquire(timeout=_POLL_S):
                _take_back(site)
    except OSError as error:
        raise InputError(
            f"A 'rigwatch learn' was cut off while it changed {site.resolve()}, and this user "
            f"cannot put the site back ({error.strerror}). Run 'rigwatch check' on its config as "
            "the user who owns it."
        ) from None


def _take_back(site: Path) -> None:
    listing = site / _LIST_FILE
    if not listing.is_file():
        return
    try:
        entries = dict(json.loads(listing.read_bytes()))
    except (ValueError, TypeError):  # it was being written, so nothing had been renamed
        entries = {}
    for name, inode in reversed(entries.items()):
        place = site / name
        draft, old = _beside(place)
        # The inode shows that it is ours, so a list that came with a copied site deletes nothing.
        if place.exists() and (old.exists() or place.stat().st_ino == inode):
            _remove(draft)
            place.rename(draft)
        if old.exists():
            old.rename(place)
    listing.unlink()
    for name in entries:
        _remove(_beside(site / name)[0])


def _beside(place: Path) -> tuple[Path, Path]:
    """The draft, and where what it replaces waits."""
    return place.with_name(f".{place.name}.draft"), place.with_name(f".{place.name}.replaced")


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()


def _flush(path: Path) -> None:
    for file in (one for one in (path, *path.rglob("*")) if one.is_file()):
        with suppress(PermissionError), file.open("r+b") as opened:
            os.fsync(opened.fileno())


def _flush_names(folder: Path) -> None:
    with suppress(OSError):  # Windows opens no folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
