"""Model bundles: a folder with model.onnx and manifest.json."""

import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from rigwatch.detect.graph import Graph
from rigwatch.detect.manifest import FORMAT_VERSION, Manifest
from rigwatch.errors import InputError, suggest
from rigwatch.textfile import read_text, too_deep
from rigwatch.validation import validated

GRAPH_FILE = "model.onnx"
MANIFEST_FILE = "manifest.json"
CARD_FILE = "model-card.md"
_MOST_MANIFEST_BYTES, _MOST_GRAPH_BYTES = 100_000_000, 1_000_000_000
_BUNDLE_FILES = {GRAPH_FILE, MANIFEST_FILE, CARD_FILE}


@dataclass(frozen=True)
class Bundle:
    manifest: Manifest
    onnx: bytes

    @cached_property
    def graph(self) -> Graph:
        """The inference session, shared by every detector that runs this bundle."""
        return Graph(self.onnx)

    @cached_property
    def parsed_settings(self) -> dict[type, Any]:
        """What its detectors have read from the manifest, by schema, for them to share."""
        return {}

    def member(self, asset: str) -> "Bundle":
        """The model of one asset of a fleet. It shares the session, and is not for saving."""
        member = Bundle(self.manifest.members[asset], self.onnx)
        vars(member)["graph"] = self.graph.branch([*self.manifest.members].index(asset))
        return member

    def changed(self, **manifest_fields: Any) -> "Bundle":
        """Return the same graph with some fields of the manifest replaced."""
        fields = {**dict(self.manifest), **manifest_fields}
        return Bundle(validated(Manifest, fields, "The model"), self.onnx)


def load_bundle(folder: Path) -> Bundle:
    """Read a bundle, checking its manifest and the hash of its graph."""
    path = folder / MANIFEST_FILE
    if not path.is_file() and (config := folder / "rigwatch.toml").is_file():
        raise InputError(f"{folder} is a site, and not a single model. Name its config, {config}.")
    if not path.is_file():
        siblings = [str(found.parent) for found in sorted(folder.parent.glob(f"*/{MANIFEST_FILE}"))]
        advice = suggest(str(folder), siblings) if siblings else "Make one with 'rigwatch train'."
        raise InputError(f"{folder} is not a model bundle: it has no {MANIFEST_FILE}. {advice}")
    try:
        fields = json.loads(read_text(path, _MOST_MANIFEST_BYTES))
    except RecursionError:
        raise too_deep(path) from None
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is not valid JSON ({error}). Restore it or retrain.") from None
    version = fields.get("format_version") if isinstance(fields, dict) else None
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version}, and this rigwatch reads {FORMAT_VERSION}. "
            "Upgrade rigwatch, or retrain with this one."
        )
    manifest = validated(Manifest, fields, str(path))
    try:
        if (folder / GRAPH_FILE).stat().st_size > _MOST_GRAPH_BYTES:
            raise InputError(f"{folder / GRAPH_FILE} is over the limit of 1 GB. Retrain it.")
        onnx = (folder / GRAPH_FILE).read_bytes()
    except OSError as error:
        raise InputError(
            f"Cannot read {folder / GRAPH_FILE}: {error.strerror}. Copy the whole bundle folder."
        ) from None
    if hashlib.sha256(onnx).hexdigest() != manifest.graph_sha256:
        raise InputError(
            f"{folder / GRAPH_FILE} does not match the SHA-256 in its manifest, so it is damaged "
            "or from another bundle. Copy the whole bundle folder again, or retrain."
        )
    return Bundle(manifest, onnx)


def check_destination(folder: Path) -> None:
    """Refuse a destination where saving a bundle would replace something else."""
    if folder.is_file():
        raise InputError(f"{folder} is a file, and a bundle is a folder. Choose another name.")
    if folder.is_dir():
        others = sorted({entry.name for entry in folder.iterdir()} - _BUNDLE_FILES)
        if others:
            raise InputError(
                f"{folder} holds files that are not part of a bundle, such as '{others[0]}'. "
                "Choose a new or empty folder."
            )


def save_bundle(bundle: Bundle, folder: Path, card: str | None = None) -> None:
    """Write a bundle beside its destination, then rename it into place."""
    check_destination(folder)
    manifest = bundle.manifest.model_copy(
        update={"graph_sha256": hashlib.sha256(bundle.onnx).hexdigest()}
    )
    files = {
        GRAPH_FILE: bundle.onnx,
        MANIFEST_FILE: f"{manifest.model_dump_json(indent=1)}\n".encode(),
    }
    if card is not None:
        files[CARD_FILE] = card.encode()
    try:
        _replace_folder(folder.resolve(), files)
    except OSError as error:
        raise InputError(
            f"Cannot write {folder}: {error.strerror}. Choose another place."
        ) from None


def _replace_folder(folder: Path, files: Mapping[str, bytes]) -> None:
    folder.parent.mkdir(parents=True, exist_ok=True)
    workspace = Path(tempfile.mkdtemp(prefix=f".{folder.name}-", dir=folder.parent))
    new, old = workspace / "new", workspace / "old"
    try:
        new.mkdir()
        for name, content in files.items():
            with (new / name).open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        if folder.exists():
            folder.rename(old)
        new.rename(folder)
    finally:
        if old.exists() and not folder.exists():
            old.rename(folder)
        shutil.rmtree(workspace)
