"""The runs and alarms that operators have marked, as lessons for one set-up."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from rigwatch._experience import DEFAULT_SETUP
from rigwatch.errors import InputError
from rigwatch.journal._campaign import run_called
from rigwatch.journal._run_files import run_file_path
from rigwatch.journal._runs import Run
from rigwatch.journal.database import read_runs
from rigwatch.journal.verdicts import Marked, marked_alarms
from rigwatch.recordings import read_recording
from rigwatch_training.job import Feedback
from rigwatch_training.site._target import Target
from rigwatch_training.site.lessons import Lesson, marked_lessons, without_run_down

_RECORD_LAG_S = 2.5  # by which a run's record may begin after its first alarm


class Marks:
    def __init__(self, target: Target, earlier: Sequence[Lesson], feedback: Feedback) -> None:
        self._target, self._earlier, self._feedback = target, earlier, feedback
        has_journal = target.journal.is_file()
        runs = read_runs(target.journal) if has_journal else []
        self._runs = [run for run in runs if target.is_own(run.stream)]
        self._alarms = marked_alarms(target.journal, target.is_own) if has_journal else []

    def path_of(self, lesson: Lesson) -> Path | None:
        """The file in which the service kept that run, if it is still there."""
        own = (run for run in self._runs if run.file and run.file == lesson.kept.run)
        paths = (run_file_path(self._target.state, run.stream, run.file or "") for run in own)
        return next((path for path in paths if path.is_file()), None)

    def run_lessons(self, asked: Sequence[str] | None) -> Iterator[Lesson]:
        """Those that are new, or whose mark has changed. `asked` chooses among the good ones."""
        known = {lesson.kept.run: lesson for lesson in self._earlier if lesson.kept.run}
        for run in self._chosen(asked):
            verdict, old = "healthy" if run.verdict == "good" else "real", known.get(run.file or "")
            if verdict == "healthy":
                self._check_has_no_real_alarm(run)
            if old and old.kept.verdict == verdict:
                continue
            path = run_file_path(self._target.state, run.stream, run.file or "")
            if not path.is_file() and not old:
                self._feedback.note(
                    f"The samples of run {run.label} are not kept on disk, so it cannot be learnt."
                )
                continue
            recording = old.recording if old and not path.is_file() else read_recording(path)
            recording = replace(recording, name=f"run {run.label}")
            stop_s = next((stop.time for stop in run.stops if not stop.is_held_back), None)
            if verdict == "healthy" and stop_s is not None:
                recording = without_run_down(recording, stop_s)
            trip_s = run.stops[0].time if run.stops else None
            yield Lesson.of(recording, verdict=verdict, run=run.file, trip_s=trip_s)

    def box_lessons(self, detectors: Sequence[str]) -> Iterator[Lesson]:
        target = self._target
        if not target.is_new:
            yield from marked_lessons(
                target.state, target.is_own, detectors, self._earlier, self._feedback, self._counts
            )

    def unlearnt_false_boxes(self) -> list[str]:
        boxes = {mark.black_box for mark in self._alarms if mark.verdict == "false"}
        boxes -= {mark.black_box for mark in self._alarms if mark.verdict == "real"}
        return sorted(box for box in boxes if box and box not in self._target.owners)

    def _chosen(self, asked: Sequence[str] | None) -> list[Run]:
        target, marked = self._target, [run for run in self._runs if run.verdict]
        if target.is_new:
            own = [run for run in marked if run.file not in target.owners]
        else:
            own = [run for run in marked if self._setup_of(run) == target.setup]
        good = [run for run in own if run.verdict == "good"]
        if asked is not None:
            good = [self._good_run(wanted) for wanted in dict.fromkeys(asked)]
        faulty = [run for run in own if run.verdict == "faulty"]
        if target.is_new:  # those before its first good run were of the rig as it was
            faulty = [run for run in faulty if any(one.number < run.number for one in good)]
        return sorted({run.number: run for run in (*good, *faulty)}.values(), key=_number)

    def _good_run(self, wanted: str) -> Run:
        if not self._runs:
            raise InputError(f"'{self._target.name}' has had no run yet. Leave out --runs.")
        run = run_called(self._target.journal, wanted, self._target.name)
        if run.verdict != "good":
            raise InputError(
                f"Run {run.label} is not marked good. If it was healthy, run 'rigwatch mark "
                f"{run.number} good' first."
            )
        return run

    def _check_has_no_real_alarm(self, run: Run) -> None:
        for mark in self._alarms:
            if mark.verdict == "real" and self._is_in(mark, run):
                raise InputError(
                    f"Run {run.label} is marked good, but its alarm {mark.raised['id']} is marked "
                    f"real. Mark the run faulty, or the alarm false."
                )

    def _counts(self, mark: Marked) -> bool:
        """Whether it is this set-up's, and not a false trip in a run that is marked as a whole."""
        target, box, run = self._target, mark.black_box or "", self._run_before(mark)
        if box in target.owners:
            is_aside = box in target.index.set_aside and mark.verdict == "false"
            return target.owners[box] == target.setup and not is_aside
        if run and run.verdict and run.file and mark.verdict == "false" and self._is_in(mark, run):
            return False
        return (self._setup_of(run) if run else DEFAULT_SETUP) == target.setup

    def _setup_of(self, run: Run) -> str:
        return self._target.owners.get(run.file or "", run.setup)

    def _run_before(self, mark: Marked) -> Run | None:
        """The run in which the alarm came, or else the last one before it."""
        at_s, identity = mark.raised["at"], mark.raised["id"]
        own = (run for run in reversed(self._runs) if run.stream == mark.raised["stream"])
        for run in own:
            has_it = any(stop.id == identity for stop in run.stops)
            if run.started_at <= at_s + _RECORD_LAG_S * has_it:
                return run
        return None

    def _is_in(self, mark: Marked, run: Run) -> bool:
        """Only a detector's alarm: a real dropout does not make a run unfit to learn from."""
        is_within = self._run_before(mark) is run and mark.raised["at"] <= run.updated_at
        return is_within and mark.raised["detector"] in run.scores


def _number(run: Run) -> int:
    return run.number
