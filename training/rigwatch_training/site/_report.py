"""A site's report, as `init` writes it and each `learn` rewrites it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from rigwatch.backtest.inputs import rate_of
from rigwatch.detect.bundle import Bundle
from rigwatch.detect.registry import make_detector
from rigwatch.recordings.names import counted, listed
from rigwatch.report.document import render
from rigwatch.timetext import duration_text, rate_text, share_text
from rigwatch_training._envelope import BOUNDS_HEADER, bounds_rows
from rigwatch_training.channel_parts import SortedChannel
from rigwatch_training.site import wording
from rigwatch_training.site._answers import answers, doubts, readiness
from rigwatch_training.site._fleet_changes import widened
from rigwatch_training.site._range_picture import scales
from rigwatch_training.site.choosing import Candidate
from rigwatch_training.site.commissioning import KnownFault, Site, SiteDetector, shown_names
from rigwatch_training.site.kinds import ENVELOPE, Shape, kind_named
from rigwatch_training.site.learning import Retrained
from rigwatch_training.site.lessons import Lesson
from rigwatch_training.site.sorting import as_condition, as_response

REPORT_FILE = "report.html"
_TITLE = b"<title>rigwatch: Commissioning report</title>"
_PARTS = {
    "guard": "Guards the rig",
    "environment": "Surroundings",
    "command": "A command",
    "other": "Not used",
}
_MOST_LISTED, _MOST_SCALES_SHOWN = 24, 12


def is_ours(path: Path) -> bool:
    """Whether a report may be written there."""
    try:
        with path.open("rb") as file:
            return _TITLE in file.read(4096)
    except OSError:
        return not path.exists()


def learnt_site(
    retrained: Sequence[Retrained],
    lessons: Sequence[Lesson],
    channels: Sequence[SortedChannel],
    *,
    is_before: bool,
    is_armed: bool,
) -> Site:
    """What a round has made, or had found. It has no candidates, since none was chosen."""
    healthy = [one.recording for one in lessons if one.kept.verdict != "real"]
    sides, detectors = [found.before if is_before else found.after for found in retrained], []
    for found, side in zip(retrained, sides, strict=True):
        manifest, notes = side.bundle.manifest, () if is_before else found.notes
        kept = Candidate(kind_named(manifest.kind), manifest.channel_names, is_kept=True)
        detectors.append(
            SiteDetector(kept, side.bundle, "", notes, side.sizing, side.smallest, found.can_stop)
        )
    faults = [
        KnownFault(one.recording, [a for side in sides for a in side.alarms.get(one.kept.file, ())])
        for one in lessons
        if one.kept.verdict == "real"
    ]
    rate_hz, is_fleet = rate_of(healthy[0]), any(side.bundle.manifest.members for side in sides)
    healthy = [*widened(healthy, [one.channel.name for one in channels])] if is_fleet else healthy
    duration_s = sum(len(recording.times) for recording in healthy) / rate_hz
    shape = Shape(rate_hz, duration_s, len(channels), is_fleet, is_vibration=False)
    parts = [_as_read(one, detectors) for one in channels]
    for side in sides:
        parts = _with_roles_of(side.bundle, parts)
    is_armed &= any(found.can_stop for found in retrained)
    return Site(healthy, shape, parts, (), detectors, is_armed, (), faults)


def _with_roles_of(bundle: Bundle, channels: list[SortedChannel]) -> list[SortedChannel]:
    """A model with parts says itself which channels are its conditions, and --set may have."""
    watched = {name for part in make_detector(bundle).components for name in part.channels}
    read = {*bundle.manifest.channel_names} if watched else set()

    def in_its_role(one: SortedChannel) -> SortedChannel:
        if one.channel.name in watched:
            return as_response(one)
        if one.channel.name in read and one.part != "command":
            return as_condition(one)
        return one

    return [*map(in_its_role, channels)]


def _as_read(one: SortedChannel, detectors: Sequence[SiteDetector]) -> SortedChannel:
    """The config and --drop have the last word on a channel's part."""
    readers = [
        (detector, channel)
        for detector in detectors
        for channel in detector.bundle.manifest.channels
        if channel.name == one.channel.name
    ]
    if not readers:
        return (
            replace(one, part="other", why="No detector reads it") if one.part == "guard" else one
        )
    one = replace(one, channel=readers[0][1])
    if one.part != "guard" and any(detector.can_stop for detector, _ in readers):
        return replace(one, part="guard", why="A detector that can stop the rig reads it")
    return one


def report_text(site: Site) -> str:
    shape, warnings = site.shape, list(wording.warnings(site))
    drawn = list(scales(site))
    is_fine = not warnings and readiness(site).short.startswith("Yes")
    return render(
        "commissioning.html",
        answers=answers(site),
        tone="alarm" if any(doubts(site)) else "quiet" if is_fine else "caution",
        scales=drawn,
        most_shown=_MOST_SCALES_SHOWN,
        has_bounds=any(scale.bounds for scale in drawn),
        is_fleet=shape.is_fleet,
        has_parts=any(wording.role_lines(site)),
        warnings=warnings,
        data=f"{counted(len(site.recordings), 'recording')}, {duration_text(shape.duration_s)} in "
        f"all, sampled {rate_text(shape.rate_hz)}",
        can_stop=site.can_stop,
        channels=_channel_rows(site),
        detectors=[_detector_facts(detector) for detector in site.detectors],
        faults=[wording.fault_cells(fault) for fault in site.faults],
        to_record=list(wording.what_to_record(site)),
        candidates=[_candidate_cells(candidate) for candidate in site.candidates],
        notes=list(dict.fromkeys([*site.notes, *(n for d in site.detectors for n in d.notes)])),
    )


def _channel_rows(site: Site) -> list[list[str]]:
    groups: dict[tuple[str, str, str], list[str]] = defaultdict(list)
    for one in sorted(site.channels, key=lambda one: [*_PARTS].index(one.part)):
        readers = ", ".join(d.kind.name for d in site.readers_of(one.channel.name))
        unread = "None; it is recorded" if site.can_stop and one.part != "other" else ""
        part = "Watched" if one.part == "guard" and not site.can_stop else _PARTS[one.part]
        groups[part, one.why, readers or unread].append(one.channel.name)
    return [
        [listed(shown_names(names, is_fleet=site.shape.is_fleet), _MOST_LISTED), *cells]
        for cells, names in groups.items()
    ]


def _detector_facts(detector: SiteDetector) -> dict[str, object]:
    trial = detector.candidate.trial
    return {
        "name": detector.kind.name,
        "purpose": detector.kind.purpose,
        "header": [
            "Channel",
            *(f"Smallest {fault.noun}" for fault, own in detector.smallest.items() if own),
        ],
        "bounds_header": BOUNDS_HEADER,
        "bounds": detector.kind == ENVELOPE and bounds_rows(detector.bundle.manifest),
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
        alarms, in_alarm = len(trial.false_alarms), share_text(trial.typical_time_in_alarm)
        figures = [f"{candidate.share:.0%}", str(alarms), in_alarm]
    return [candidate.kind.name, *figures, candidate.outcome]
