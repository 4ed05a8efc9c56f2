"""Retrains a stream's detectors on what it has been taught, and measures what that changes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from statistics import geometric_mean
from typing import Any

from rigwatch.alarms.alarm import Alarm
from rigwatch.backtest.inputs import ContextFile
from rigwatch.backtest.replay import replay
from rigwatch.detect.bundle import Bundle
from rigwatch.detect.gate import Gate
from rigwatch.detect.manifest import Channel
from rigwatch.errors import InputError
from rigwatch.pipeline.settings import Model, StreamSettings
from rigwatch.pipeline.stream import Pipeline
from rigwatch.recordings import Recording
from rigwatch.recordings.names import listed
from rigwatch_training import trainer
from rigwatch_training._recipe import recipe_of
from rigwatch_training.budget import MOST_ASSETS_TO_A_BUDGET
from rigwatch_training.channel_parts import SortedChannel, names_of
from rigwatch_training.data import Sources
from rigwatch_training.job import Feedback, Job
from rigwatch_training.self_check import BlindModel
from rigwatch_training.site._fleet_changes import added_channels, widened
from rigwatch_training.site.commissioning import (
    Smallest,
    fault_rows,
    sizing_recordings,
    smallest_faults,
)
from rigwatch_training.site.faults import Fault
from rigwatch_training.site.kinds import job_on
from rigwatch_training.site.lessons import Lesson
from rigwatch_training.site.sorting import sort_site
from rigwatch_training.site.trial import DETECTORS_ALONE, SHARES, SIZES_IN_SIGMA, Caught, Trial

_WORTH_A_GUARD = 3.0  # times the smallest fault, which leaving out a guarding channel must save


@dataclass(frozen=True)
class Performance:
    """What one bundle makes of the lessons."""

    bundle: Bundle
    alarms: Mapping[str, Sequence[Alarm]]  # by the lesson's file
    sizing: Trial
    smallest: Smallest

    def dullness(self, other: "Performance") -> tuple[float, Fault]:
        """How many times larger a fault must be than for `other`, and the kind that is hit worst.

        It is the mean over the channels of both.
        """
        means = [
            (geometric_mean(factors.values()) if factors else 1.0, fault)
            for fault, factors in self.factors(other).items()
        ]
        return max(means, key=itemgetter(0))

    def factors(self, other: "Performance") -> dict[Fault, dict[str, float]]:
        """The same for each kind of fault in each channel."""
        return {
            fault: {
                name: (own.fault.size if own else _largest(theirs)) / theirs.fault.size
                for name, own in sizes.items()
                if (theirs := other.smallest[fault].get(name))
            }
            for fault, sizes in self.smallest.items()
        }


def _largest(caught: Caught) -> float:
    """What stands for the size of a fault that is no longer caught at all."""
    return 2 * float(SIZES_IN_SIGMA[-1] if caught.fault.is_in_sigma else SHARES[-1])


@dataclass(frozen=True)
class Retrained:
    name: str
    before: Performance
    after: Performance
    card: str
    notes: Sequence[str]
    # The channels whose leaving out would be the better cure, and what that would give
    better_without: tuple[Sequence[str], Performance] | None = None
    can_stop: bool = False
    is_blind: bool = False  # so there is no new bundle, and `after` is `before`

    def lost(self, lessons: Sequence[Lesson]) -> list[Lesson]:
        return _lost(self.before, self.after, lessons)


class Learner:
    def __init__(
        self,
        stream: StreamSettings,
        context: Sequence[ContextFile],
        lessons: Sequence[Lesson],
        new: Sequence[Lesson],
        feedback: Feedback,
        reading: Sources | None = None,
        to_train_on: Callable[[Sequence[Recording]], Sequence[Recording]] = list,
    ) -> None:
        """`new` are the lessons that no earlier round had. `reading` is for bundles to remember."""
        self._reading = reading
        keys = {key: getattr(stream, key) for key in ("rate_hz", "gate", "gate_settle_s")}
        self._settings = DETECTORS_ALONE.model_copy(update=keys)
        self._context, self._feedback = context, feedback
        self._healthy = [one.recording for one in lessons if one.kept.verdict != "real"]
        self._training = to_train_on(self._healthy)
        # Every fault, and every false trip, is looked at again in each round.
        self._judged = [one for one in lessons if one.kept.verdict != "healthy" or one in new]
        earlier = [
            one.recording for one in lessons if one.kept.verdict == "healthy" and one not in new
        ]
        self._sizing: Sequence[Recording] = sizing_recordings(earlier or self._healthy)

    def retrained(
        self,
        model: Model,
        dropped: Sequence[str],
        settings: Mapping[str, str] | None = None,
        *,
        is_new: bool = False,
    ) -> Retrained:
        """With `is_new`, the model is only the pattern for another set-up's, and is not tried."""
        old, can_stop = model.bundle, model.settings.action == "stop"
        added = added_channels(old.manifest, self._healthy)
        channels = [n for n in (*old.manifest.channel_names, *added) if not _is_among(n, dropped)]
        if not channels:
            raise InputError(f"--drop leaves {model.name} no channel. Take it out of the config.")
        rows, options = (
            fault_rows(old, self._sizing),
            old.manifest.recipe.options | {**(settings or {})},
        )
        before = None if is_new else self._performance(model, rows)
        self._feedback.step(f"Training {model.name}{' again' * (not is_new)}")
        try:
            result, notes = self._train(old, channels, options)
        except BlindModel:
            if before is None:
                raise
            return Retrained(model.name, before, before, "", (), None, can_stop, is_blind=True)
        if joined := [a for a in result.bundle.manifest.members if a not in old.manifest.members]:
            self._feedback.note(f"{model.name} now watches {listed(joined)} too.")
        after = self._performance(replace(model, bundle=result.bundle), rows)
        found = Retrained(model.name, before or after, after, result.card, notes, None, can_stop)
        if before is None:
            return found

        blamed = {a.evidence.channels[0] for a in self._false_alarms(before) if a.evidence.channels}
        blamed &= {*channels}
        if not 0 < 3 * len(blamed) <= len(channels):
            return found
        worth = _WORTH_A_GUARD if blamed & self._guards else 0.0
        if after.dullness(before)[0] < worth and not self._false_alarms(after):
            return found
        self._feedback.step(f"Trying {model.name} without {', '.join(sorted(blamed))}")
        try:
            bundle = self._train(old, [n for n in channels if n not in blamed], options)[0].bundle
        except InputError:
            return found
        other = self._performance(replace(model, bundle=bundle), rows)
        remaining, its_remaining = (len(self._false_alarms(one)) for one in (after, other))
        is_better = its_remaining < remaining or (
            its_remaining == remaining and after.dullness(other)[0] >= worth
        )
        if is_better and not _lost(before, other, self._judged):
            return replace(found, better_without=(sorted(blamed), other))
        return found

    @cached_property
    def channels(self) -> list[SortedChannel]:
        return sorted_channels(self._sizing)

    @property
    def _guards(self) -> set[str]:
        return set(names_of(self.channels, "guard"))

    def _false_alarms(self, performance: Performance) -> list[Alarm]:
        healthy = (one for one in self._judged if one.kept.verdict != "real")
        return [alarm for one in healthy for alarm in performance.alarms[one.kept.file]]

    def _train(
        self, old: Bundle, channels: Sequence[str], options: Mapping[str, Any]
    ) -> tuple[trainer.Result, list[str]]:
        """With the settings that the old bundle states."""
        manifest = old.manifest
        own = next(iter(manifest.members.values()), manifest)
        # A fleet's budget is the sum of its assets' parts.
        parts: float = min(len(manifest.members), MOST_ASSETS_TO_A_BUDGET) or 1
        # One network for all turbines states their whole budget, which training scales again.
        turbines = manifest.preprocessing.get("turbines") or ()
        parts /= max(1.0, len(turbines) / MOST_ASSETS_TO_A_BUDGET)
        per_day, share = own.calibration.false_alarms_per_day, own.calibration.time_in_alarm
        if options.get("log_likelihood"):  # it sets the threshold in the budget's place
            per_day = None
        healthy = _whole_fleet_in(old, self._training, channels)
        first = healthy[0]
        sources = Sources(
            healthy,
            context=self._context,
            gate=own.gate or self._settings.gate,
            rate_hz=manifest.rate_hz,
            as_is=manifest.recipe.as_is,
            kinds={
                c.name: c.kind
                for c in manifest.channels
                if c.name in channels and first.find(c.name) is not None
            },
        )
        job = Job(
            manifest.kind,
            sources,
            preset=manifest.preset,
            seed=manifest.seed,
            false_alarms_per_day=per_day and per_day * parts,
            persistence=manifest.persistence,
            options=options,
            feedback=self._feedback.apart(),
            time_in_alarm=share and min(share * parts, 1.0),
            fleet=bool(manifest.members or turbines),
        )
        gate = Gate.parse(own.gate).channel if own.gate and manifest.members else None
        channels = [name for name in channels if name.partition("/")[2] != gate]
        result = trainer.train(job_on(job, healthy, channels))
        recipe = recipe_of(replace(self._reading or sources, as_is=sources.as_is), options)
        return replace(result, bundle=result.bundle.changed(recipe=recipe)), job.feedback.notes

    def _performance(self, model: Model, rows: int) -> Performance:
        judged = _whole_fleet_in(model.bundle, [one.recording for one in self._judged], ())
        alarms = {
            one.kept.file: replay(
                Pipeline("site", [model], self._settings), recording, self._context
            ).events
            for one, recording in zip(self._judged, judged, strict=True)
        }
        sizing = Trial(model.bundle, self._sizing, rows, self._settings, self._context)
        signals = [c.name for c in model.bundle.manifest.channels if c.role != "context"]
        signals = [name for name in signals if name in self._guards] or signals
        return Performance(
            model.bundle, alarms, sizing, smallest_faults(sizing, signals, self._feedback)
        )


def _whole_fleet_in(
    bundle: Bundle, recordings: Sequence[Recording], more: Sequence[str]
) -> Sequence[Recording]:
    """A recording of a fleet need not hold every turbine."""
    names = list(dict.fromkeys([*bundle.manifest.channel_names, *more]))
    return [*widened(recordings, names)] if bundle.manifest.members else recordings


def sorted_channels(healthy: Sequence[Recording]) -> list[SortedChannel]:
    alike = [one for one in sizing_recordings(healthy) if one.channels == healthy[0].channels]
    try:
        return sort_site(alike, Sources(alike), None)
    except InputError:  # a site made by hand may watch what init would not
        return [
            SortedChannel(Channel(name=name), "guard", "It is in the recordings")
            for name in alike[0].channels
        ]


def _is_among(channel: str, names: Sequence[str]) -> bool:
    """In a fleet, a plain name stands for that channel of every asset."""
    return channel in names or channel.partition("/")[2] in names


def _lost(before: Performance, after: Performance, lessons: Sequence[Lesson]) -> list[Lesson]:
    """The real faults that were caught, and are no longer."""
    real = [one for one in lessons if one.kept.verdict == "real"]
    return [one for one in real if before.alarms[one.kept.file] and not after.alarms[one.kept.file]]
