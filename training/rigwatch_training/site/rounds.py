"""One round of learning on a site's files, and its undoing."""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import count
from pathlib import Path

from rigwatch._experience import DEFAULT_SETUP, Experience, read_experience
from rigwatch._setups import with_setup
from rigwatch._site_change import SiteChange, changing
from rigwatch.assembly import Assembly
from rigwatch.detect.bundle import CARD_FILE, check_destination, load_bundle, save_bundle
from rigwatch.errors import InputError, suggest
from rigwatch.journal._campaign import quiet_in_a_row, runs_judged_since
from rigwatch.journal._health_book import HealthBook
from rigwatch.pipeline.settings import Model
from rigwatch.recordings import ReadOptions
from rigwatch.recordings.periods import Periods
from rigwatch.textfile import read_text, writing
from rigwatch_training._networks import LacksTorch
from rigwatch_training._recipe import read_options_in
from rigwatch_training.job import Feedback
from rigwatch_training.site._config_edit import with_new_setup
from rigwatch_training.site._experience import experience_of, growth
from rigwatch_training.site._first_models import FirstModels
from rigwatch_training.site._fleet_changes import as_with_the_old_parts
from rigwatch_training.site._gathering import Gathered, Given, gather
from rigwatch_training.site._report import learnt_site, report_text
from rigwatch_training.site._review import Review, first_alarm, reviewed
from rigwatch_training.site._target import Target
from rigwatch_training.site.learning import Learner, Retrained, sorted_channels
from rigwatch_training.site.lessons import Lesson
from rigwatch_training.site.saving import MODELS
from rigwatch_training.site.store import Index, Round, Store
from rigwatch_training.trainer import training_module


class LearningRound:
    """`gather`, `retrain`, and then perhaps `install`. Only the last writes anything."""

    _gathered: Gathered
    _learner: Learner

    def __init__(
        self, config_path: Path, stream: str | None, feedback: Feedback, setup: str | None = None
    ) -> None:
        """A set-up that the config lacks gets the stream's detectors, trained on new data alone."""
        self.target = Target(config_path, stream, setup)
        self._site, self._feedback = config_path.parent, feedback
        self._models: dict[Path, Model] = {}
        self.lessons: list[Lesson] = []
        self.new: list[Lesson] = []
        self.retrained: dict[Path, Retrained] = {}
        self.review = Review()
        self.quiet_runs = 0  # in a row, each on models that had not seen it

    def read_options(self, given: ReadOptions) -> ReadOptions:
        """With none given, those that the models were trained with."""
        if given.model_fields_set:
            return given
        found = read_options_in(model.bundle.manifest.recipe for model in self._loaded().values())
        return found if found.model_fields_set else given

    def gather(
        self,
        files: Sequence[Path],
        how: ReadOptions,
        bounds: tuple[float | None, float | None],
        faults: Sequence[Path] = (),
        exclude: Periods | None = None,
        runs: Sequence[str] | None = None,
    ) -> None:
        target, models = self.target, [*self._loaded().values()]
        if not models and not target.stream.awaits_models:
            raise InputError(f"Stream '{target.name}' has no detector that learns from recordings.")
        given = Given(files, self.read_options(how), bounds, faults, exclude, runs)
        self._gathered = gather(target, models, given, self._feedback)
        self.lessons, self.new = [*self._gathered.lessons], [*self._gathered.new]

    def first_models(self, channels: Sequence[str] | None) -> FirstModels:
        """In the place of `retrain`, for a stream that has no detectors yet."""
        return FirstModels(self.target, self._gathered, channels, self._feedback)

    def retrain(self, dropped: Sequence[str], settings: Mapping[str, str] | None = None) -> None:
        """Each of the `settings` goes to the detectors that have such a key."""
        target, gathered = self.target, self._gathered
        if not gathered.healthy:
            raise InputError(
                f"There is no healthy data for the set-up '{target.setup}'. Mark its runs good, "
                "or name healthy files."
            )
        self._check_are_read(dropped)
        options = self._options(settings or {})
        context = Assembly(self._site).context_files(target.stream)
        self._learner = Learner(
            target.stream,
            context,
            self.lessons,
            self.new,
            self._feedback,
            gathered.reading,
            partial(as_with_the_old_parts, book=HealthBook(target.state), stream=target.name),
        )
        self.retrained = dict(self._trained(dropped, options))
        # The config may name a channel that is now dropped, which would fail the reload.
        bundles = {path: found.after.bundle for path, found in self.retrained.items()}
        Assembly(self._site, bundles).pipeline(target.name, target.stream)
        harder = growth(self._experience(gathered.earlier), self._experience(self.lessons))
        retrained = [*self.retrained.values()]
        self.review = reviewed(retrained, self.lessons, self.new, target.index.dulled, harder)
        self.quiet_runs = 0 if target.is_new else self._count_quiet_runs()

    def install(self) -> list[Path]:
        """Return where the old bundles are kept. All of it is saved, or nothing."""
        target = self.target
        if not self.review.can_be_forced:
            raise InputError(" ".join(self.review.objections))
        index = Index(
            recordings=tuple(lesson.kept for lesson in self.lessons),
            dulled=self.review.dulled,
            set_aside=target.index.set_aside,
        )
        with changing(self._site) as change:
            target.check_is_unchanged()
            if target.is_new:
                aside = self._gathered.marks.unlearnt_false_boxes()
                index, places = index.model_copy(update={"set_aside": aside}), self._add(change)
            else:
                rounds = (*target.index.rounds, self._keep_old(change))
                index, places = index.model_copy(update={"rounds": rounds}), {}
            for path, found in self.retrained.items():
                folder = self._site / places.get(path, path)
                check_destination(folder)
                save_bundle(found.after.bundle, change.draft_of(folder), found.card)
            for path, text in self._documents(is_before=False).items():
                change.write(path, text)
            every = (*self._gathered.earlier, *self.lessons)
            target.store.draft(change, index, [lesson.recording for lesson in every])
        return [self._site / old for last in index.rounds[-1:] for old in last.bundles.values()]

    def undo(self) -> list[Path]:
        """Go back to before the last round. Return the bundles that were put back."""
        target = self.target
        if not target.index.rounds:
            raise InputError(f"Stream '{target.name}' has learnt nothing that could be undone.")
        *rounds, last = target.index.rounds
        old = {self._site / path: self._site / kept for path, kept in last.bundles.items()}
        with changing(self._site) as change:
            target.check_is_unchanged()
            for folder, kept in old.items():
                check_destination(folder)
                card = (
                    (kept / CARD_FILE).read_text("utf-8") if (kept / CARD_FILE).exists() else None
                )
                save_bundle(load_bundle(kept), change.draft_of(folder), card)
            for path, copy in last.files.items():
                change.write(self._site / path, read_text(self._site / copy))
            was = {"recordings": last.recordings, "dulled": last.dulled, "rounds": tuple(rounds)}
            target.store.draft(change, target.index.model_copy(update=was), [])
        return [*old]

    def _loaded(self) -> dict[Path, Model]:
        for detector in () if self._models else self.target.stream.detectors:
            model = Model(load_bundle(self._site / detector.model), detector)
            if model.bundle.manifest.kind == "mooring":
                self._feedback.note(
                    f"{model.name} learns from simulated cases, and is left as it is."
                )
            elif detector.action != "off":
                self._models[detector.model] = model
        return self._models

    def _check_are_read(self, dropped: Sequence[str]) -> None:
        read = [n for model in self._models.values() for n in model.bundle.manifest.channel_names]
        for name in dropped:
            if name not in (*read, *(full.partition("/")[2] for full in read)):
                raise InputError(
                    f"No detector reads '{name}'. {suggest(name, dict.fromkeys(read))}"
                )

    def _options(self, settings: Mapping[str, str]) -> dict[Path, dict[str, str]]:
        """For each detector that can be trained here."""
        keys: dict[Path, Sequence[str]] = {}
        for path, model in self._models.items():
            try:
                keys[path] = [*training_module(model.bundle.manifest.kind).Options.model_fields]
            except LacksTorch as error:
                if self.target.is_new or (not keys and path == [*self._models][-1]):
                    raise
                self._feedback.note(f"{model.name} is left as it is. {error}")
        known = dict.fromkeys(key for own in keys.values() for key in own)
        for key in settings.keys() - known:
            raise InputError(f"--set: no detector here has the key '{key}'. {suggest(key, known)}")
        return {path: {k: v for k, v in settings.items() if k in own} for path, own in keys.items()}

    def _trained(
        self, dropped: Sequence[str], options: Mapping[Path, Mapping[str, str]]
    ) -> Iterator[tuple[Path, Retrained]]:
        """A new set-up gets its stop even if its runs are too short for a slower detector."""
        is_new, models = self.target.is_new, self._models
        stopping = [path for path, model in models.items() if model.settings.action == "stop"]
        for path, own in options.items():
            try:
                yield path, self._learner.retrained(models[path], dropped, own, is_new=is_new)
            except InputError as error:
                if not (is_new and stopping) or path in stopping:
                    raise
                self._feedback.note(f"The set-up goes without {models[path].name}. {error}")

    def _count_quiet_runs(self) -> int:
        target = self.target
        experience = read_experience(self._site, target.name, target.setup)
        quiet = quiet_in_a_row(target.journal, target.name, target.setup, experience)
        if runs_judged_since(target.journal, target.name, target.setup, experience):
            return quiet  # a file may be the DAQ's own copy of one of those
        old = [found.before for found in self.retrained.values()]
        for lesson in self.new:
            if lesson.kept.verdict == "healthy" and not lesson.kept.run:
                quiet = 0 if first_alarm(lesson, old, "stop") else quiet + 1
        return quiet

    def _experience(self, lessons: Sequence[Lesson], quiet_runs: int = 0) -> Experience:
        """Of whole runs alone: a black box has neither a run's start nor all of its waves."""
        runs = [one.recording for one in lessons if one.kept.verdict == "healthy"]
        return experience_of(runs, self._learner.channels, quiet_runs)

    def _documents(self, *, is_before: bool) -> dict[Path, str]:
        target, retrained = self.target, [*self.retrained.values()]
        lessons = self._gathered.earlier if is_before else self.lessons
        site = learnt_site(
            retrained,
            lessons,
            self._learner.channels,
            is_before=is_before,
            is_armed=target.stream.mode == "armed",
        )
        caveats = () if is_before else (*self.review.objections, *self.review.caveats)
        experience = self._experience(lessons, 0 if is_before else self.quiet_runs)
        return {
            target.report_path: report_text(
                replace(site, caveats=caveats, quiet_runs=experience.quiet_runs)
            ),
            target.experience_path: experience.model_dump_json(),
        }

    def _keep_old(self, change: SiteChange) -> Round:
        target, bundles, files = self.target, {}, {}
        for path in self.retrained:
            names = (path.with_name(f"{path.name}.before-{number}") for number in count(1))
            kept = next(name for name in names if not (self._site / name).exists())
            with writing(self._site / kept):
                shutil.copytree(self._site / path, change.draft_of(self._site / kept))
            bundles[path.as_posix()] = kept.as_posix()
        documents = cache(partial(self._documents, is_before=True))  # for one that is missing
        for path in (target.report_path, target.experience_path):
            copy = target.store.folder / f"before-{len(target.index.rounds) + 1}.{path.name}"
            change.write(copy, read_text(path) if path.is_file() else documents()[path])
            files[self._relative(path)] = self._relative(copy)
        return Round(
            recordings=tuple(lesson.kept for lesson in self._gathered.earlier),
            bundles=bundles,
            files=files,
            dulled=target.index.dulled,
        )

    def _add(self, change: SiteChange) -> dict[Path, Path]:
        """Put the new set-up in the config. Return where the like of each bundle goes."""
        target, tables = self.target, []
        folder = Path(MODELS, "setups", target.name, target.setup)
        places = {path: folder / f"{at}-{path.name}" for at, path in enumerate(self.retrained, 1)}
        if len({path.name for path in places}) == len(places):
            places = {path: folder / path.name for path in places}
        left_out = self._models.keys() - places.keys()
        for detector in (one for one in target.stream.detectors if one.model not in left_out):
            model = places.get(detector.model, detector.model).as_posix()
            keys = detector.model_dump(mode="json", exclude_unset=True, exclude={"model"})
            tables.append({"model": model, **keys})
        text, config = with_new_setup(target.config_path, target.name, target.setup, tables)
        bundles = {places[path]: found.after.bundle for path, found in self.retrained.items()}
        stream = with_setup(config.streams[target.name], target.setup)
        Assembly(self._site, bundles).pipeline(target.name, stream)
        change.write(target.config_path, text)
        self._describe_default(change)
        return places

    def _describe_default(self, change: SiteChange) -> None:
        """The service compares set-ups by their experience, which an older site lacks."""
        target = self.target
        if read_experience(self._site, target.name, DEFAULT_SETUP):
            return
        store = Store(self._site, target.name)
        kept = [one for one in store.read_index().recordings if one.verdict == "healthy"]
        if runs := [store.read(one) for one in kept]:
            experience = experience_of(runs, sorted_channels(runs))
            change.write(store.folder / target.experience_path.name, experience.model_dump_json())

    def _relative(self, path: Path) -> str:
        return path.relative_to(self._site).as_posix()
