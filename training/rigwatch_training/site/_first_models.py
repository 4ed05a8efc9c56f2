"""Makes the first models of a site that began with no recordings."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rigwatch._site_change import changing
from rigwatch.assembly import Assembly
from rigwatch.detect.bundle import check_destination, save_bundle
from rigwatch.errors import InputError
from rigwatch.journal._campaign import RUNS_FOR_FIRST_MODELS
from rigwatch.recordings.formats._run_file import read_header
from rigwatch.recordings.names import counted
from rigwatch_training.job import Feedback
from rigwatch_training.site._config_edit import with_first_models
from rigwatch_training.site._experience import experience_of
from rigwatch_training.site._gathering import Gathered
from rigwatch_training.site._report import report_text
from rigwatch_training.site._review import Review, odd_event
from rigwatch_training.site._target import Target
from rigwatch_training.site.commissioning import commission
from rigwatch_training.site.config_text import limit_comments, stream_keys
from rigwatch_training.site.saving import MODELS
from rigwatch_training.site.store import Index


class FirstModels:
    def __init__(
        self,
        target: Target,
        gathered: Gathered,
        channels: Sequence[str] | None,
        feedback: Feedback,
    ) -> None:
        self._target, self._gathered = target, gathered
        healthy, stream = gathered.healthy, target.stream
        if len(healthy) < RUNS_FOR_FIRST_MODELS and not gathered.reading.items:
            raise InputError(
                f"The first models need {RUNS_FOR_FIRST_MODELS} good runs, and there "
                f"{'is' if len(healthy) == 1 else 'are'} {counted(len(healthy), 'run')} with that "
                "mark. Mark more with 'rigwatch mark RUN good', or name healthy files."
            )
        sources = replace(gathered.reading, items=healthy, gate=stream.gate, kinds=stream.kinds)
        self.site = commission(
            replace(sources, from_s=None, until_s=None, exclude=None),
            channels,
            feedback,
            arms=False,
            faults=[one.recording for one in gathered.lessons if one.kept.verdict == "real"],
            read_from=gathered.reading,
            wants_stop=True,
        )
        self.site = replace(self.site, is_armed=self.site.can_stop and stream.mode == "armed")
        self.review = Review()
        notes = [n for one in self.site.detectors if one.can_stop for n in one.notes]
        for lesson in (one for one in gathered.lessons if one.kept.verdict != "real"):
            if why := odd_event(lesson, notes):
                self.review.suspect(lesson, why)

    def install(self) -> None:
        target, site, lessons = self._target, self.site, self._gathered.lessons
        is_alone = len(target.config.streams) == 1
        paths = [
            Path(MODELS, one.kind.name if is_alone else f"{target.name}.{one.kind.name}")
            for one in site.detectors
        ]
        own = dict(zip(paths, site.detectors, strict=True))
        tables = [{"model": path.as_posix(), "action": one.action} for path, one in own.items()]
        with changing(target.site) as change:
            target.check_is_unchanged()
            text, config = with_first_models(
                target.config_path,
                target.name,
                self._feed_keys() | stream_keys(site),
                tables,
                [*limit_comments(site, target.name)] * (not target.stream.limits),
            )
            bundles = {path: one.bundle for path, one in own.items()}
            Assembly(target.site, bundles).pipeline(target.name, config.streams[target.name])
            for path, one in own.items():
                check_destination(target.site / path)
                save_bundle(one.bundle, change.draft_of(target.site / path), one.card)
            index = Index(recordings=tuple(lesson.kept for lesson in lessons))
            target.store.draft(change, index, [lesson.recording for lesson in lessons])
            experience = experience_of(site.recordings, site.channels)
            change.write(target.experience_path, experience.model_dump_json())
            change.write(target.report_path, report_text(site))
            change.write(target.config_path, text)

    def _feed_keys(self) -> dict[str, Any]:
        """The format that the service found. The models know the rate and the channels."""
        paths = filter(None, map(self._gathered.marks.path_of, reversed(self._gathered.lessons)))
        feed = next((read_header(path).feed for path in paths), {})
        return {key: value for key, value in feed.items() if key not in ("rate_hz", "channels")}
