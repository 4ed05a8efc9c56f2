"""Writes a new site: its bundles, its config, its report, and the data that it learnt from."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rigwatch._experience import EXPERIENCE_FILE
from rigwatch._site_change import changing, wait_until_whole
from rigwatch.detect.bundle import save_bundle
from rigwatch.errors import InputError
from rigwatch.textfile import write_text, writing
from rigwatch_training.site import _report
from rigwatch_training.site._experience import experience_of
from rigwatch_training.site.commissioning import Site
from rigwatch_training.site.config_text import config_text, empty_config_text
from rigwatch_training.site.store import FOLDER, Index, Kept, Store

CONFIG_FILE, REPORT_FILE, MODELS = "rigwatch.toml", _report.REPORT_FILE, "models"
_ENTRIES = (MODELS, FOLDER, REPORT_FILE, CONFIG_FILE)


def check_is_free(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and a site is a folder. Choose another name.")
    wait_until_whole(folder)
    for entry in reversed(_ENTRIES):
        if (folder / entry).exists() or (folder / entry).is_symlink():
            raise InputError(
                f"{folder / entry} exists, and init never overwrites a site. Choose another "
                "folder, or teach this site more with 'rigwatch learn'."
            )


def stream_name(site: Site) -> str:
    return "farm" if site.shape.is_fleet else "rig"


def save_site(site: Site, folder: Path, feed: Mapping[str, Any], broker: Mapping[str, Any]) -> None:
    """Nothing of it appears until all is written."""
    name, draft = stream_name(site), folder / ".init"
    with changing(folder) as change, writing(folder / CONFIG_FILE):
        check_is_free(folder)
        shutil.rmtree(draft, ignore_errors=True)
        try:
            for detector in site.detectors:
                save_bundle(detector.bundle, draft / MODELS / detector.kind.name, detector.card)
            store = Store(draft, name)
            kept = [Kept(file=store.keep(r), name=r.name) for r in site.recordings]
            for fault in (known.recording for known in site.faults):
                kept.append(Kept(file=store.keep(fault), name=fault.name, verdict="real"))
            store.write_index(Index(recordings=tuple(kept)))
            experience = experience_of(site.recordings, site.channels)
            write_text(store.folder / EXPERIENCE_FILE, experience.model_dump_json())
            write_text(draft / REPORT_FILE, _report.report_text(site))
            write_text(draft / CONFIG_FILE, config_text(site, name, feed, broker))
            for entry in _ENTRIES:
                (draft / entry).rename(change.draft_of(folder / entry))
        finally:
            shutil.rmtree(draft, ignore_errors=True)


def save_empty_site(folder: Path, topic: str, broker: Mapping[str, Any]) -> None:
    with changing(folder) as change:
        check_is_free(folder)
        change.write(folder / CONFIG_FILE, empty_config_text("rig", topic, broker))
