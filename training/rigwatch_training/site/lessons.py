"""A recording with its verdict, and those that come from older bundles and from black boxes."""

import glob
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePath

import numpy as np

from rigwatch.detect.bundle import Bundle
from rigwatch.errors import InputError
from rigwatch.journal.black_boxes import FOLDER as BLACK_BOXES
from rigwatch.journal.database import FILE_NAME
from rigwatch.journal.verdicts import Marked, marked_alarms
from rigwatch.recordings import ReadOptions, Recording, read_recording
from rigwatch.recordings.names import listed
from rigwatch.timetext import time_text
from rigwatch_training._recipe import exclusions_in, read_options_in
from rigwatch_training.data import Sources, sha256_of
from rigwatch_training.job import Feedback
from rigwatch_training.site.commissioning import whole_recordings
from rigwatch_training.site.store import Kept, file_name

_REACTION_S = 0.02  # no rig answers a stop sooner
_SAME_MOTION, _SAME_LEVEL = 2.0, 1.0  # as a factor, and in standard deviations


@dataclass(frozen=True, eq=False)
class Lesson:
    kept: Kept
    recording: Recording

    @classmethod
    def of(cls, recording: Recording, **fields: str | float | None) -> "Lesson":
        about = {"file": file_name(recording), "name": recording.name, **fields}
        return cls(Kept.model_validate(about), recording)


def first_lessons(
    bundles: Sequence[Bundle], files: Sequence[Path], site: Path, how: ReadOptions
) -> tuple[list[Lesson], list[Path]]:
    """For a site that `init` did not make: the files that its bundles name, and the other files."""
    wanted = {
        f.sha256: (f, b.manifest.recipe)
        for b in bundles
        for f in (*b.manifest.training_data, *b.manifest.calibration_data)
    }
    # A bundle knows its files by name and content alone, so they are looked for nearby.
    patterns = [
        "*/" * depth + glob.escape(PurePath(f.name).name or "?")
        for f, _ in wanted.values()
        for depth in range(3)
    ]
    named = [path for base in {Path(), site} for pattern in patterns for path in base.glob(pattern)]
    hashes = {path: sha256_of(path) for path in (*named, *files) if path.is_file()}
    found = {digest: path for path, digest in hashes.items()}
    if missing := [file.name for digest, (file, _) in wanted.items() if digest not in found]:
        raise InputError(
            f"The site keeps no copy of what its models were trained on, and {listed(missing)} "
            "cannot be found unchanged. Name those files too, this once, or make the site afresh "
            "with 'rigwatch init'."
        )
    earlier: list[Lesson] = []
    for digest, (file, recipe) in wanted.items():
        own = read_options_in([recipe]) if recipe.read else how
        sources = Sources(
            [found[digest]], own, file.from_s, file.until_s, exclude=exclusions_in([recipe])
        )
        earlier += map(Lesson.of, whole_recordings(sources, Feedback()))
    return earlier, [path for path in files if hashes.get(path) not in wanted]


def marked_lessons(
    state: Path,
    is_own_stream: Callable[[str], bool],
    detectors: Sequence[str],
    earlier: Sequence[Lesson],
    feedback: Feedback,
    is_wanted: Callable[[Marked], bool] = lambda _: True,
) -> Iterator[Lesson]:
    """Those that are new, or whose verdict has changed. A box with any real alarm is real."""
    if not (state / FILE_NAME).is_file():
        return
    marks = marked_alarms(state / FILE_NAME, is_own_stream)
    known = {lesson.kept.black_box: lesson for lesson in earlier}
    boxes: dict[str, Marked] = {}
    for mark in filter(is_wanted, marks):
        about = f"{mark.raised['point']} at {time_text(round(mark.raised['at']))}"
        if mark.raised["detector"] not in detectors and mark.verdict == "false":
            feedback.note(
                f"{about} came from a sensor check or a limit, and those are not learnt. Change it "
                "in the config."
            )
        elif mark.black_box is None:
            feedback.note(
                f"{about} has no black box (a recording of the samples around it), so it cannot be "
                'learnt. For later alarms, set black_box = { on = "alarm" } in the config.'
            )
        elif mark.verdict == "real" or mark.black_box not in boxes:
            boxes[mark.black_box] = mark
    for box, mark in boxes.items():
        path = state / BLACK_BOXES / f"{box}.csv"
        if box in known and known[box].kept.verdict == mark.verdict:
            continue
        if not path.is_file() and box not in known:
            feedback.note(
                f"The black box {box} was deleted to make room for newer ones, so it cannot be "
                "learnt."
            )
            continue
        recording = read_recording(path) if path.is_file() else known[box].recording
        recording = replace(recording, name=box)
        if mark.verdict == "false" and mark.stopped_the_rig:
            recording = without_run_down(recording, mark.raised["start"])
        yield Lesson.of(recording, verdict=mark.verdict, black_box=box, trip_s=mark.raised["start"])


def without_run_down(box: Recording, trip_s: float) -> Recording:
    """What a rig does once it is told to stop is no healthy running, unless it just went on."""
    at_trip = np.flatnonzero(box.times == trip_s)
    trip = int(at_trip[-1]) if len(at_trip) else int(np.abs(box.times - trip_s).argmin())
    count = min((len(box.times) - trip) // 2, trip)
    if count > 1:
        before, last = (
            np.ma.masked_invalid(box.values[r])
            for r in (slice(trip - count, trip), slice(-count, None))
        )
        usual, spread = before.std(axis=0), last.std(axis=0)
        has_changed = (
            (spread > _SAME_MOTION * usual)
            | (_SAME_MOTION * spread < usual)
            | (abs(last.mean(axis=0) - before.mean(axis=0)) > _SAME_LEVEL * usual)
        )
        if not np.ma.filled(has_changed, False).any():
            return box
    return box.rows(slice(trip + 1 + round(_REACTION_S * (box.rate_hz or 0.0))))
