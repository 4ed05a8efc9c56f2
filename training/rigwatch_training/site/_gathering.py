"""Puts together what a round learns from: the earlier data, what was marked, and new files."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from rigwatch.errors import InputError
from rigwatch.pipeline.settings import Model
from rigwatch.recordings import ReadOptions, Recording
from rigwatch.recordings._sources import joined_by_run
from rigwatch.recordings._units import is_stated
from rigwatch.recordings.names import fold, listed
from rigwatch.recordings.periods import Periods
from rigwatch_training._recipe import exclusions_in
from rigwatch_training.data import Sources
from rigwatch_training.job import Feedback
from rigwatch_training.site._marks import Marks
from rigwatch_training.site._target import Target
from rigwatch_training.site.commissioning import whole_recordings
from rigwatch_training.site.lessons import Lesson, first_lessons
from rigwatch_training.site.store import file_name


@dataclass(frozen=True)
class Given:
    """What the user has named."""

    files: Sequence[Path]
    how: ReadOptions
    bounds: tuple[float | None, float | None] = (None, None)
    faults: Sequence[Path] = ()
    exclude: Periods | None = None
    runs: Sequence[str] | None = None


@dataclass(frozen=True)
class Gathered:
    earlier: Sequence[Lesson]  # as the last round left them
    new: Sequence[Lesson]
    lessons: Sequence[Lesson]  # all that count now
    reading: Sources  # how files are read, for the models to remember
    marks: Marks

    @property
    def healthy(self) -> list[Recording]:
        return [one.recording for one in self.lessons if one.kept.verdict != "real"]


def gather(target: Target, models: Sequence[Model], given: Given, feedback: Feedback) -> Gathered:
    files, recipes = given.files, [model.bundle.manifest.recipe for model in models]
    earlier = [Lesson(kept, target.store.read(kept)) for kept in target.index.recordings]
    if models and not earlier and not target.is_new:
        bundles = [model.bundle for model in models]
        found, files = first_lessons(bundles, files, target.site, given.how)
        earlier = [Lesson.of(_renamed(one.recording, target)) for one in found]
    marks = Marks(target, earlier, feedback)
    # Files are all that a new set-up is made from, if there are any.
    asked = () if given.runs is None and target.is_new and files else given.runs
    new = [*marks.run_lessons(asked), *marks.box_lessons([model.name for model in models])]
    new = [*_still_wanted(new, (), given.exclude)]
    if runs := [one.kept.name[4:] for one in new if one.kept.run and one.kept.verdict != "real"]:
        feedback.step(f"Taking the good run{'s' * (len(runs) > 1)} {listed(runs, 30)}")

    # The feed goes on in the units that the site has, so new files are converted to those.
    trained = (channel for model in models for channel in model.bundle.manifest.channels)
    known = [(c.name, c.unit) for c in trained]
    known += [
        p for one in earlier for p in zip(one.recording.channels, one.recording.units, strict=True)
    ]
    units = {fold(name): unit for name, unit in reversed(known) if is_stated(unit)}
    units |= {
        fold(old): units[fold(n)] for old, n in target.stream.rename.items() if fold(n) in units
    }
    excluded = exclusions_in(recipes, given.exclude)
    reading = Sources(files, given.how, *given.bounds, exclude=excluded, units=units)
    faults = Sources(given.faults, given.how, units=units)
    kept = [*_still_wanted(earlier, new, given.exclude), *new]
    for verdict, sources in (("healthy", reading), ("real", faults)):
        recordings = whole_recordings(sources, feedback)
        for recording in joined_by_run(recordings)[0] if target.stream.sources else recordings:
            lesson = Lesson.of(_renamed(recording, target), verdict=verdict)
            same = next((one for one in kept if one.kept.file == lesson.kept.file), None)
            if same and (same.kept.verdict == "real") == (verdict == "real"):
                feedback.note(f"{recording.name} has been learnt already.")
                continue
            if same in new or (same and verdict == "healthy"):
                raise InputError(
                    f"{recording.name} is given as healthy, but it is also a fault that the site "
                    "must catch. Leave it out of one of the two, or undo the round that added it."
                )
            kept, new = [*(one for one in kept if one is not same), lesson], [*new, lesson]
        for note in sources.notes:
            feedback.note(note)
    if given.exclude and all(one in earlier or one in new for one in kept):
        feedback.note(f"No period of {given.exclude.name} lies in the data that was learnt before.")
    return Gathered(earlier, new, kept, reading, marks)


def _still_wanted(
    earlier: Sequence[Lesson], new: Sequence[Lesson], exclude: Periods | None
) -> Iterator[Lesson]:
    """Without those whose verdict has changed, and without the periods that are now excluded."""
    replaced = {one.kept.run or one.kept.black_box for one in new} - {None}
    for one in earlier:
        if (one.kept.run or one.kept.black_box) in replaced:
            continue
        if exclude and one.kept.verdict != "real":
            recording, hit = exclude.blanked(one.recording, one.recording.times.item(0))
            if hit.any():
                yield Lesson(one.kept.model_copy(update={"file": file_name(recording)}), recording)
                continue
        yield one


def _renamed(recording: Recording, target: Target) -> Recording:
    rename = target.stream.rename
    return replace(recording, channels=tuple(rename.get(n, n) for n in recording.channels))
