"""Writes a new site: its bundles, its config, its report, and the data that it learnt from."""

import shutil
import tempfile
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rigwatch.detect.bundle import save_bundle
from rigwatch.errors import InputError
from rigwatch.recordings.names import counted, listed
from rigwatch.report.document import render
from rigwatch.textfile import write_text, writing
from rigwatch.timetext import duration_text, rate_text, share_text
from rigwatch_training._envelope import BOUNDS_HEADER, bounds_rows
from rigwatch_training.site import wording
from rigwatch_training.site.choosing import Candidate
from rigwatch_training.site.commissioning import Site, SiteDetector
from rigwatch_training.site.config_text import config_text
from rigwatch_training.site.kinds import ENVELOPE
from rigwatch_training.site.store import FOLDER, Index, Kept, Store

CONFIG_FILE, REPORT_FILE, MODELS = "rigwatch.toml", "report.html", "models"
_ENTRIES = (MODELS, FOLDER, REPORT_FILE, CONFIG_FILE)  # the config comes last, and makes it a site
_PARTS = {
    "guard": "Guards the rig",
    "environment": "Surroundings",
    "command": "A command",
    "other": "Not used",
}
_MOST_LISTED = 24


def check_is_free(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and a site is a folder. Choose another name.")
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
    name = stream_name(site)
    with writing(folder / CONFIG_FILE):
        draft = Path(tempfile.mkdtemp(prefix=".init-", dir=folder))
        try:
            for detector in site.detectors:
                save_bundle(detector.bundle, draft / MODELS / detector.kind.name, detector.card)
            store = Store(draft, name)
            kept = tuple(Kept(file=store.keep(r), name=r.name) for r in site.recordings)
            store.write_index(Index(recordings=kept))
            write_text(draft / REPORT_FILE, _report(site))
            write_text(draft / CONFIG_FILE, config_text(site, name, feed, broker))
            check_is_free(folder)
            for entry in _ENTRIES:
                (draft / entry).rename(folder / entry)
        finally:
            shutil.rmtree(draft)


def _report(site: Site) -> str:
    shape, warnings = site.shape, list(wording.warnings(site))
    is_unproven = any(map(wording.is_extrapolated, site.detectors))
    return render(
        "commissioning.html",
        verdict=wording.verdict(site),
        tone="caution" if warnings or is_unproven else "quiet",
        is_unproven=is_unproven,
        warnings=warnings,
        data=f"{counted(len(site.recordings), 'recording')}, {duration_text(shape.duration_s)} in "
        f"all, sampled {rate_text(shape.rate_hz)}",
        can_stop=site.can_stop,
        is_armed=site.is_armed,
        channels=_channel_rows(site),
        detectors=[_detector_facts(detector) for detector in site.detectors],
        to_record=list(wording.what_to_record(site)),
        candidates=[_candidate_cells(candidate) for candidate in site.candidates],
        notes=list(dict.fromkeys([*site.notes, *(n for d in site.detectors for n in d.notes)])),
    )


def _channel_rows(site: Site) -> list[list[str]]:
    groups: dict[tuple[str, str, str], list[str]] = defaultdict(list)
    for one in sorted(site.channels, key=lambda one: [*_PARTS].index(one.part)):
        readers = ", ".join(d.kind.name for d in site.readers_of(one.channel.name))
        unread = "None; it is recorded" if site.can_stop and one.part != "other" else ""
        groups[_PARTS[one.part], one.why, readers or unread].append(one.channel.name)
    return [[listed(names, _MOST_LISTED), *cells] for cells, names in groups.items()]


def _detector_facts(detector: SiteDetector) -> dict[str, object]:
    trial = detector.candidate.trial
    return {
        "name": detector.kind.name,
        "purpose": detector.kind.purpose,
        "header": ["Channel", *(f"Smallest {fault.noun}" for fault in detector.smallest)],
        "bounds_header": BOUNDS_HEADER,
        "bounds": detector.kind is ENVELOPE and bounds_rows(detector.bundle.manifest),
        "within": duration_text(detector.sizing.fault_s),
        "smallest": list(wording.smallest_cells(detector)),
        "trial_within": trial and duration_text(trial.fault_s),
        "caught": [wording.caught_cells(caught) for caught in detector.candidate.caught],
        "false_alarms": wording.false_alarms(detector),
    }


def _candidate_cells(candidate: Candidate) -> list[str]:
    trial = candidate.trial
    figures = ["", "", ""]
    if trial:
        alarms, in_alarm = len(trial.false_alarms), share_text(trial.time_in_alarm)
        figures = [f"{candidate.share:.0%}", str(alarms), in_alarm]
    return [candidate.kind.name, *figures, candidate.outcome]
