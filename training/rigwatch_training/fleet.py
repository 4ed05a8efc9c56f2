"""Trains a model for each asset of a fleet, and joins them in one bundle."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from rigwatch.backtest.inputs import rate_of
from rigwatch.detect.bundle import Bundle
from rigwatch.detect.fleet import STATISTIC
from rigwatch.detect.gate import Gate
from rigwatch.detect.manifest import Calibration, Channel, ChannelKind, Manifest
from rigwatch.errors import InputError
from rigwatch.recordings import Recording, read_recording
from rigwatch.recordings._units import in_common_units
from rigwatch.recordings.fleet import fleet_of, of_asset, seen_by
from rigwatch.recordings.names import find_name, listed
from rigwatch.recordings.periods import Period, Periods
from rigwatch_training.budget import MOST_ASSETS_TO_A_BUDGET
from rigwatch_training.card import plain
from rigwatch_training.data import is_label
from rigwatch_training.export import joined_graphs
from rigwatch_training.job import Feedback, Job, Trained

# Faster channels in groups are more likely the sensors of one structure.
_FASTEST_FLEET_HZ = 20.0


def assets_to_split(job: Job) -> tuple[str, ...]:
    """Empty unless each asset is to get a model of its own."""
    # lstm-ae has one network for all its turbines, and mooring reads no recordings.
    if job.fleet is False or job.kind in ("lstm-ae", "mooring"):
        return ()
    first = job.sources.first
    names = job.sources.expanded(job.channels or [n for n in first.channels if not is_label(n)])
    found = fleet_of(names)
    if job.fleet and (found is None or job.kind == "pca-lstm"):
        cause = (
            (f"{job.kind} watches a single rig")
            if found
            else ("the channels are not named as ASSET/signal")
        )
        raise InputError(
            f"--fleet cannot give each asset a model, since {cause}. Train on one asset with "
            "--read asset=NAME, and give it a topic with a wildcard."
        )
    if found is None or not (job.fleet or rate_of(first) <= _FASTEST_FLEET_HZ):
        return ()
    if job.kind == "pca-lstm":
        job.feedback.note(
            f"{job.kind} watches {listed(found.assets)} as one rig, with one alarm. For an alarm "
            "each, train on one of them with --read asset=NAME, and give it a wildcard topic."
        )
        return ()
    return found.assets


def train_fleet(
    job: Job,
    assets: Sequence[str],
    train: Callable[[Job], Trained],
    plan: Callable[[Iterator[Job]], object] | None = None,
) -> Trained:
    sources = job.sources
    read = (
        i if isinstance(i, Recording) else read_recording(i, sources.read) for i in sources.items
    )
    whole = [in_common_units(recording, sources.units) for recording in read]
    if plan:
        best = best_recorded(assets, whole)
        first_job = _job_of(best, assets, job, whole)
        others = (_job_of(asset, assets, job, whole) for asset in assets if asset != best)
        job = replace(job, fleet_plan=plan(chain([first_job], others)))
        for note in first_job.feedback.notes:
            job.feedback.note(note)
    members: dict[str, Trained] = {}
    noted: dict[str, list[str]] = defaultdict(list)
    refusals: list[InputError] = []
    for number, asset in enumerate(assets):
        member = _job_of(asset, assets, job, whole)
        try:
            members[asset] = train(member)
        except InputError as error:
            refusals.append(error)
            member.feedback.notes[:] = [f"Left out, and not watched. {error}"]
        for note in member.feedback.notes:
            noted[note].append(asset)
        job.feedback.progress("Training", number + 1, len(assets))
    if not members:
        raise refusals[0]
    job.feedback.note(
        f"Each of {listed([*members])} has its own model and its own alarm. To watch them as "
        "one machine, train with --no-fleet."
    )
    for note, whose in noted.items():
        job.feedback.note(note if len(whose) == len(assets) else f"{listed(whose)}: {note}")
    manifests = {asset: trained.bundle.manifest for asset, trained in members.items()}
    first = next(iter(members.values()))
    manifest = first.bundle.manifest.model_copy(
        update={
            "channels": tuple({c.name: c for c in _channels(manifests, whole[0])}.values()),
            "gate": None,
            "preprocessing": {},
            "thresholds": {STATISTIC: 1.0},
            "calibration": _calibration([*manifests.values()]),
            "members": manifests,
        }
    )
    findings = [
        block.replace("## ", "#### ", 1) if block.startswith("## ") else block
        for asset, trained in members.items()
        for block in (f"### {plain(asset)}", *trained.findings)
    ]
    graph = joined_graphs([trained.bundle.onnx for trained in members.values()])
    return Trained(Bundle(manifest, graph), first.source, findings)


def best_recorded(assets: Sequence[str], recordings: Sequence[Recording]) -> str:
    counts: Counter[str] = Counter()
    for recording in recordings:
        known = np.isfinite(recording.values).sum(axis=0).tolist()
        for name, count in zip(recording.channels, known, strict=True):
            counts[name.partition("/")[0]] += count
    return max(assets, key=counts.__getitem__)


def _job_of(asset: str, assets: Sequence[str], job: Job, whole: Sequence[Recording]) -> Job:
    """The job as it would be for a file of this asset alone."""
    sources, exclude, channels = job.sources, job.sources.exclude, None
    if exclude:
        periods, undated = (_of_asset(asset, each) for each in (exclude.periods, exclude.undated))
        exclude = Periods(exclude.name, periods, undated=undated)
    if job.channels is not None:
        channels = [*seen_by(asset, assets, sources.expanded(job.channels))]
    everyone = [*assets, *(fleet.assets if (fleet := fleet_of(whole[0].channels)) else ())]
    recordings = [of_asset(recording, asset, everyone) for recording in whole]
    present = [r for r in recordings if r.channels and np.isfinite(r.values).any()]
    kinds = {name.removeprefix(f"{asset}/"): kind for name, kind in sources.kinds.items()}
    return replace(
        job,
        sources=replace(sources, items=present or recordings, exclude=exclude, kinds=kinds),
        channels=channels,
        feedback=Feedback(),
        asset=asset,
        budget_part=1 / min(len(assets), MOST_ASSETS_TO_A_BUDGET),
    )


def _of_asset(asset: str, periods: Sequence[Period]) -> tuple[Period, ...]:
    own = (p for p in periods if not p.asset or find_name(p.asset, [asset]) is not None)
    return tuple(replace(period, asset="") for period in own)


def _channels(members: Mapping[str, Manifest], recording: Recording) -> Iterator[Channel]:
    for asset, manifest in members.items():
        channels = list(manifest.channels)
        gate = Gate.parse(manifest.gate) if manifest.gate else None
        if gate and gate.channel not in manifest.channel_names:
            kind: ChannelKind = "state" if gate.has_words else "plain"
            channels.append(Channel(name=gate.channel, longest_flat_samples=0, kind=kind))
        for channel in channels:
            name = f"{asset}/{channel.name}"
            if recording.find(name) is None and recording.state(name) is None:
                yield channel
            else:
                role = "context" if channel.role == "context" else "optional"
                yield channel.model_copy(update={"name": name, "role": role})


def _calibration(members: Sequence[Manifest]) -> Calibration:
    """The budgets add up."""
    each = [manifest.calibration for manifest in members]
    time_in_alarm = sum(c.time_in_alarm or 0.0 for c in each)
    return Calibration(
        method=f"for each asset, {each[0].method}",
        healthy_s=min(c.healthy_s for c in each),
        false_alarms_per_day=sum(c.false_alarms_per_day or 0.0 for c in each) or None,
        budget_supported=each[0].budget_supported and all(c.budget_supported for c in each),
        time_in_alarm=min(time_in_alarm, 1.0) or None,
    )
