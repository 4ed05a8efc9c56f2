"""Files, folders and globs, as the user typed them."""

import glob
import re
from collections.abc import Sequence
from pathlib import Path

from rigwatch.errors import InputError, suggest
from rigwatch.recordings.formats import SUFFIXES
from rigwatch.recordings.formats._comtrade import partner_of
from rigwatch.recordings.formats._unread import refuse_if_known
from rigwatch.recordings.formats.lines import first_bytes

_MOST_LOOKED_AT = 20  # files, to say why a folder holds no recordings
_PAPERWORK = re.compile(r"(licen[cs]e|readme|copying|notice|changelog|citation)\b", re.IGNORECASE)


def expand_paths(arguments: Sequence[str]) -> list[Path]:
    """Return each file once, in the order given. A folder stands for the recordings in it."""
    found: dict[Path, Path] = {}
    for argument in arguments:
        try:
            for path in _expand(argument):
                found.setdefault(path.resolve(), path)
        except OSError as error:
            raise InputError(f"{argument} cannot be read: {error.strerror or error}.") from None
    # A COMTRADE record is two files, and either stands for both.
    configs = [path for path in found if path.suffix.lower() == ".cfg"]
    twins = [path for path in configs if partner_of(path) in found]
    return [path for place, path in found.items() if place not in twins]


def _expand(argument: str) -> list[Path]:
    path = Path(argument).expanduser() if argument[:2] in ("~/", "~\\") else Path(argument)
    is_pattern = any(mark in argument for mark in "*?[")
    if not argument:
        raise InputError("A file name is empty. Name a file, a folder or a pattern like *.csv.")
    if path.is_dir():
        return _in_folder(path)
    if path.exists():
        return [path]
    if is_pattern:
        return _matching(path)
    near = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
    hint = suggest(path.name, sorted(near)) if near else "Check the name and the current folder."
    raise InputError(f"{argument} does not exist. {hint}")


def _in_folder(folder: Path) -> list[Path]:
    entries = sorted(folder.iterdir(), key=_natural)
    if files := _recordings(entries):
        return files
    for path in [entry for entry in entries if entry.is_file()][:_MOST_LOOKED_AT]:
        refuse_if_known(path, first_bytes(path)[0])
    inner = [entry for entry in entries if entry.is_dir() and not entry.name.startswith(".")]
    hint = (
        f"Name a folder in it, such as {inner[0]}, or all with '{folder / '*'}'." if inner else ""
    )
    raise InputError(
        f"The folder {folder} holds no recordings. "
        + (hint or f"Their names end in {' '.join(SUFFIXES)}; name any other file itself.")
    )


def _matching(pattern: Path) -> list[Path]:
    # Path.glob takes no absolute pattern.
    matches = sorted(map(Path, glob.glob(str(pattern), recursive=True)), key=_natural)  # noqa: PTH207
    any_suffix = pattern.name.endswith("*")
    files = []
    for match in matches:
        if match.is_dir():
            files += _recordings(sorted(match.iterdir(), key=_natural))
        elif _is_data(match) and (_has_known_suffix(match) or not any_suffix):
            files.append(match)
    if not files:
        raise InputError(
            f"No recording matches {pattern}. Check the pattern and the current folder."
        )
    return files


def _recordings(entries: list[Path]) -> list[Path]:
    return [
        path for path in entries if path.is_file() and _is_data(path) and _has_known_suffix(path)
    ]


def _is_data(path: Path) -> bool:
    return not (path.name.startswith((".", "~$")) or _PAPERWORK.match(path.name))


def _has_known_suffix(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith(SUFFIXES)


def _natural(path: Path) -> list[str | int]:
    """Sort run2 before run10."""
    parts = re.split(r"([0-9]+)", str(path).casefold())
    return [int(part) if position % 2 else part for position, part in enumerate(parts)]
