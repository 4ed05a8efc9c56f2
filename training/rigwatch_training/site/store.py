"""The recordings that a site has learnt from, kept beside it.

docs/reference/development.md has the format.
"""

import hashlib
import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from rigwatch._experience import DEFAULT_SETUP, TRAINING_FOLDER, store_folder
from rigwatch._site_change import SiteChange
from rigwatch.errors import InputError
from rigwatch.recordings import Recording
from rigwatch.textfile import read_text, writing
from rigwatch.validation import StrictModel, json_object, validated

FORMAT_VERSION = 2  # version 1 lacks only keys that have a default
FOLDER, INDEX_FILE = TRAINING_FOLDER, "index.json"
_MOST_INDEX_BYTES = 50_000_000


class Kept(StrictModel):
    file: str = Field(pattern=r"^[0-9a-f]{16}\.npz$")  # named by its content
    name: str
    # "real" is a fault that must still be caught. The others are learnt as healthy.
    verdict: Literal["healthy", "false", "real"] = "healthy"
    black_box: str | None = None
    run: str | None = None  # the name of the file in which the service kept it
    trip_s: float | None = None  # when it tripped live, on its own clock


class Round(StrictModel):
    """What a `learn` replaced."""

    recordings: tuple[Kept, ...]
    bundles: dict[str, str]  # where each is kept, by its path in the config
    files: dict[str, str] = Field(default_factory=dict)  # likewise, the report and the experience
    dulled: dict[str, float] = Field(default_factory=dict)


class Index(StrictModel):
    format_version: int = FORMAT_VERSION
    recordings: tuple[Kept, ...] = ()
    rounds: tuple[Round, ...] = ()
    # By detector and fault, how many times duller all rounds have made it, harder runs aside
    dulled: dict[str, float] = Field(default_factory=dict)
    set_aside: tuple[str, ...] = ()  # black boxes of this set-up that no set-up is to learn


def file_name(recording: Recording) -> str:
    content = hashlib.sha256(recording.times.tobytes())
    content.update(np.ascontiguousarray(recording.values).tobytes())
    return f"{content.hexdigest()[:16]}.npz"


class Store:
    def __init__(self, site: Path, stream: str, setup: str = DEFAULT_SETUP) -> None:
        self.folder = store_folder(site, stream, setup)

    def read_index(self) -> Index:
        path = self.folder / INDEX_FILE
        if not path.exists():
            return Index()
        fields = json_object(read_text(path, _MOST_INDEX_BYTES).encode(), str(path))
        if fields.get("format_version") not in (1, FORMAT_VERSION):
            raise InputError(
                f"{path} has format_version {fields.get('format_version')}, and this rigwatch "
                f"reads up to {FORMAT_VERSION}. Upgrade rigwatch."
            )
        return validated(Index, fields, str(path))

    def write_index(self, index: Index) -> None:
        self._write(INDEX_FILE, _index_bytes(index))

    def keep(self, recording: Recording) -> str:
        """Return its file's name. It counts for nothing until an index names it."""
        name = file_name(recording)
        if not (self.folder / name).exists():
            self._write(name, _packed(recording))
        return name

    def draft(self, change: SiteChange, index: Index, recordings: Iterable[Recording]) -> None:
        """As `keep` and `write_index`, but as part of a larger change."""
        for name, recording in {file_name(one): one for one in recordings}.items():
            if not (self.folder / name).exists():
                change.write(self.folder / name, _packed(recording))
        change.write(self.folder / INDEX_FILE, _index_bytes(index))

    def read(self, kept: Kept) -> Recording:
        path = self.folder / kept.file
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                about = json.loads(str(arrays["about"]))
                return Recording(
                    kept.name,
                    arrays["times"],
                    tuple(about["channels"]),
                    tuple(about["units"]),
                    arrays["values"],
                    states=dict(zip(about["states"], arrays["states"], strict=True)),
                    words=tuple(about["words"]),
                )
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(
                f"Cannot read {path}, the site's copy of {kept.name} ({error}). Restore it, or "
                f"take its entry out of {INDEX_FILE} and give the file again."
            ) from None

    def _write(self, name: str, content: bytes) -> None:
        path, partial = self.folder / name, self.folder / f".{name}.partial"
        with writing(path):
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)


def _index_bytes(index: Index) -> bytes:
    fields = dict(index) | {"format_version": FORMAT_VERSION}
    return f"{Index(**fields).model_dump_json(indent=1)}\n".encode()


def _packed(recording: Recording) -> bytes:
    about = {key: getattr(recording, key) for key in ("channels", "units", "words")}
    content = io.BytesIO()
    np.savez_compressed(
        content,
        about=json.dumps(about | {"states": [*recording.states]}),
        times=recording.times,
        values=recording.values,
        states=np.array([*recording.states.values()]),
    )
    return content.getvalue()
