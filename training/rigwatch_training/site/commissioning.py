"""From healthy recordings to the detectors of a site, with what is known of each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from rigwatch.alarms.alarm import Action, Alarm
from rigwatch.backtest.inputs import rate_of
from rigwatch.backtest.replay import replay
from rigwatch.detect.bundle import Bundle
from rigwatch.errors import InputError
from rigwatch.pipeline.decimate import same_rate
from rigwatch.pipeline.settings import DetectorSettings, Model
from rigwatch.pipeline.stream import Pipeline
from rigwatch.recordings import Recording
from rigwatch.recordings._pieces import in_one_piece
from rigwatch.recordings._sources import Daq, joined_by_run
from rigwatch.recordings.names import counted, listed
from rigwatch.timetext import duration_text, rate_text
from rigwatch_training import trainer
from rigwatch_training._recipe import recipe_of
from rigwatch_training.channel_parts import SortedChannel, names_of
from rigwatch_training.data import Sources
from rigwatch_training.job import Feedback, Job
from rigwatch_training.site.choosing import Candidate, choose
from rigwatch_training.site.faults import Fault
from rigwatch_training.site.kinds import (
    ENVELOPE,
    SUDDEN,
    Kind,
    Shape,
    is_in_snapshots,
    is_vibration,
    job_on,
    kind_named,
)
from rigwatch_training.site.sorting import assets_of, sort_site
from rigwatch_training.site.store import file_name
from rigwatch_training.site.trial import DETECTORS_ALONE, Caught, Trial, lasting_rows, sudden_rows

_MOST_SIZED_OF_A_FLEET, _MOST_SIZING_RECORDINGS = 16, 8

Smallest: TypeAlias = dict[Fault, dict[str, Caught | None]]  # then by channel


@dataclass(frozen=True)
class SiteDetector:
    candidate: Candidate
    bundle: Bundle
    card: str
    notes: Sequence[str]
    sizing: Trial  # of the final model, on data that it has learnt
    smallest: Smallest
    is_stopping: bool | None = None  # as a config has it; default: by its kind

    @property
    def kind(self) -> Kind:
        return self.candidate.kind

    @property
    def can_stop(self) -> bool:
        return self.kind in (SUDDEN, ENVELOPE) if self.is_stopping is None else self.is_stopping

    @property
    def action(self) -> Action:
        return "stop" if self.can_stop else "alarm"


@dataclass(frozen=True)
class KnownFault:
    recording: Recording
    alarms: Sequence[Alarm]  # that the site's detectors raise on it


@dataclass(frozen=True)
class Site:
    recordings: Sequence[Recording]
    shape: Shape
    channels: Sequence[SortedChannel]
    candidates: Sequence[Candidate]
    detectors: Sequence[SiteDetector]
    is_armed: bool
    notes: Sequence[str]  # the readers'
    faults: Sequence[KnownFault] = ()
    caveats: Sequence[str] = ()  # of the round of learning that left it so
    quiet_runs: int = 0  # in a row, each on models that had not seen it
    daqs: Sequence[Daq] = ()  # if its recordings came from several

    @property
    def can_stop(self) -> bool:
        return any(detector.can_stop for detector in self.detectors)

    def readers_of(self, channel: str) -> list[SiteDetector]:
        return [d for d in self.detectors if channel in d.bundle.manifest.channel_names]


def whole_recordings(sources: Sources, feedback: Feedback) -> list[Recording]:
    """In memory, since they are gone through many times, and with any cuts already made."""
    recordings = []
    for done, item in enumerate(sources.items, 1):
        recordings.append(in_one_piece(sources.pieces_of(item)))
        feedback.progress("Reading", done, len(sources.items))
    return recordings


def commission(
    sources: Sources,
    channels: Sequence[str] | None,
    feedback: Feedback,
    *,
    arms: bool,
    faults: Sequence[Recording] = (),
    read_from: Sources | None = None,
    wants_stop: bool = False,
) -> Site:
    """`faults` are only replayed. `read_from` says how sources in memory had been read.

    With `wants_stop` it keeps the detectors that can stop a rig, wherever the data allows them.
    """
    recordings, daqs = joined_by_run(whole_recordings(sources, feedback))
    faults = joined_by_run(faults)[0]
    notes = [*sources.notes, *filter(None, [sources.exclusion_note()])]
    _check_are_apart(recordings, faults)
    recipe = recipe_of(read_from or sources, {})
    sources = Sources(recordings, gate=sources.gate, kinds=sources.kinds)
    rate_hz, assets = _common_rate_hz(recordings), assets_of(sources)
    found = sort_site(recordings, sources, channels)
    guards = names_of(found, "guard")
    vibrates = not assets and is_vibration(recordings, guards, rate_hz)
    shape = Shape(
        rate_hz,
        sum(len(recording.times) for recording in recordings) / rate_hz,
        len(names_of(found, "guard", "environment")),
        bool(assets),
        vibrates,
        vibrates and is_in_snapshots(recordings, rate_hz),
    )
    if arms and not SUDDEN.suits(shape):
        data = f"a fleet of {len(assets)}" if assets else f"sampled {rate_text(rate_hz)}"
        raise InputError(
            f"--stop needs {SUDDEN.needs}, and this data is {data}. Leave --stop out, and add a "
            'limit with action = "stop" to the config if something must stop.'
        )
    feedback.step(
        f"Read {counted(len(recordings), 'recording')}, {duration_text(shape.duration_s)} in all. "
        f"{'These guard the rig' if SUDDEN.suits(shape) else 'These are watched'}: "
        f"{listed(shown_names(guards, is_fleet=shape.is_fleet), 12)}"
    )
    job = Job("", sources, feedback=feedback)
    candidates = choose(job, recordings, shape, found, must_stop=arms or wants_stop)
    detectors = []
    for candidate in (candidate for candidate in candidates if candidate.is_kept):
        feedback.step(f"Training {candidate.kind.name} on all the data")
        own = replace(job, kind=candidate.kind.name, feedback=feedback.apart())
        result = trainer.train(job_on(own, recordings, candidate.channels))
        bundle = result.bundle.changed(recipe=recipe)
        sizing = sizing_trial(bundle, recordings)
        smallest = smallest_faults(sizing, guards, feedback)
        detectors.append(
            SiteDetector(candidate, bundle, result.card, own.feedback.notes, sizing, smallest)
        )
    models = [Model(one.bundle, DetectorSettings(action=one.action)) for one in detectors]
    known = [
        KnownFault(fault, replay(Pipeline("site", models, DETECTORS_ALONE), fault).events)
        for fault in faults
    ]
    return Site(recordings, shape, found, candidates, detectors, arms, notes, known, daqs=daqs)


def shown_names(channels: Sequence[str], *, is_fleet: bool) -> list[str]:
    """A fleet's turbines have the same channels, so each is named once."""
    return list(dict.fromkeys(n.partition("/")[2] or n if is_fleet else n for n in channels))


def one_of_each_signal(channels: Sequence[str]) -> list[str]:
    """Of a fleet's channels, each signal from the first turbine that has it."""
    firsts: dict[str, str] = {}
    for name in channels:
        firsts.setdefault(name.partition("/")[2] or name, name)
    return list(firsts.values())


def _check_are_apart(healthy: Sequence[Recording], faults: Sequence[Recording]) -> None:
    names = {file_name(recording) for recording in healthy} if faults else set()
    if both := [fault.name for fault in faults if file_name(fault) in names]:
        raise InputError(
            f"These are given both as healthy and as faults: {listed(both)}. Take them out of the "
            "healthy files."
        )


def sizing_recordings(recordings: Sequence[Recording]) -> Sequence[Recording]:
    return recordings[:: 1 + (len(recordings) - 1) // _MOST_SIZING_RECORDINGS]


def fault_rows(bundle: Bundle, recordings: Sequence[Recording]) -> int:
    rate_hz = rate_of(recordings[0])
    if bundle.manifest.kind == SUDDEN.name:
        return sudden_rows(recordings, rate_hz)
    return lasting_rows(recordings, rate_hz, [bundle])


def sizing_trial(bundle: Bundle, recordings: Sequence[Recording]) -> Trial:
    some = sizing_recordings(recordings)
    return Trial(bundle, some, fault_rows(bundle, some))


def smallest_faults(trial: Trial, channels: Sequence[str], feedback: Feedback) -> Smallest:
    manifest = trial.bundle.manifest
    read = [name for name in channels if name in manifest.channel_names]
    if manifest.members and len(read) > _MOST_SIZED_OF_A_FLEET:
        read = one_of_each_signal(read)
    found: Smallest = {fault: {} for fault in kind_named(manifest.kind).faults}
    for done, name in enumerate(read, 1):
        for fault, by_channel in found.items():
            if trial.suits(fault, name):
                by_channel[name] = trial.smallest(fault, name)
        feedback.progress("Finding the smallest faults", done, len(read))
    return found


def _common_rate_hz(recordings: Sequence[Recording]) -> float:
    first, rate_hz = recordings[0], rate_of(recordings[0])
    for other in recordings[1:]:
        if not same_rate(rate_of(other), rate_hz):
            raise InputError(
                f"{other.name} is sampled at {rate_of(other):g} Hz but {first.name} at "
                f"{rate_hz:g} Hz, and they have channels in common. Give files of one rate. If "
                "they are from two DAQs of one rig, their channels need different names."
            )
    return rate_hz
