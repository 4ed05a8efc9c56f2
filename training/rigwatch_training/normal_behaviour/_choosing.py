"""Chooses the channels that normal-behaviour reads, and the role of each."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from rigwatch.detect.manifest import Channel
from rigwatch.errors import InputError, suggest
from rigwatch.recordings.names import find_name, listed
from rigwatch_training.data import TrainingData, is_label
from rigwatch_training.job import Feedback, Job
from rigwatch_training.name_hints import hint_of
from rigwatch_training.normal_behaviour.history import COARSE_HZ
from rigwatch_training.normal_behaviour.roles import Roles, Told, find_roles
from rigwatch_training.selection import moving_channels

if TYPE_CHECKING:
    from rigwatch_training.normal_behaviour import Options

_SMOOTHING_S, _SMOOTHINGS_IN_HISTORY, _FEWEST_SMOOTHING_SAMPLES = 6 * 3600.0, 60, 6
_COARSE_SMOOTHING_SAMPLES = 2
_LEAST_PRESENT_SHARE = 0.5
_ROLES = ("conditions", "responses", "load")


def choose_channels(job: Job, options: "Options") -> tuple[TrainingData, Roles, int]:
    """Return the channels that have a role, the roles, and the smoothing in samples."""
    told = {
        key: [name.strip() for name in text.split(",") if name.strip()]
        for key, text in options.model_dump(include={*_ROLES}, exclude_none=True).items()
        if text != "none" or key != "load"
    }
    asked = job.channels
    if job.fleet_plan:
        told = _as_far_as_it_has(job, job.fleet_plan.roles)
        options = options if "load" in told else options.model_copy(update={"load": "none"})
        asked = list(dict.fromkeys(name for names in told.values() for name in names))
    pool = _pool(job, asked, [name for names in told.values() for name in names])
    smoothing = _smoothing_samples(pool, options)
    roles = _roles(pool, smoothing, told, options, is_chosen=asked is not None)
    if not roles.responses and asked is not None and "conditions" not in told:
        told.setdefault("responses", list(asked))
        pool = _pool(job, None, asked)
        roles = _roles(pool, smoothing, told, options, is_chosen=True)
    if not roles.responses:
        raise InputError(
            f"None of {', '.join(pool.names)} can be predicted from the others, so there is no "
            "normal behaviour to learn. Name the inputs with --set conditions=A,B and what to "
            "watch with --set responses=C, or train 'drift' instead."
        )

    def names(columns: Sequence[int]) -> str:
        return ", ".join(pool.names[column] for column in columns)

    load = [] if roles.load is None else [roles.load]
    kept = sorted({*roles.conditions, *load, *roles.responses})
    unused = [at for at in range(len(pool.names)) if at not in (*kept, *roles.left_out)]
    by_reason = defaultdict(list)
    for column, reason in roles.left_out.items():
        by_reason[reason].append(pool.names[column])
    for reason, own in by_reason.items():
        job.feedback.note(f"Left out: {listed(own)}. {reason}.")
    given = [column for column in kept if column not in roles.responses]
    if not job.fleet_plan:
        job.feedback.note(
            f"Conditions: {names(given)}. Watched: {names(roles.responses)}. "
            + f"The machine is judged only while {names(load)} shows it running. " * bool(load)
            + "Not used, since they cannot be predicted and do not help to predict others: "
            f"{names(unused)}. "
            * bool(unused)
            + "To change that, run train or learn with --set conditions=A,B, --set responses=A,B "
            "or --set load=A."
        )
    place = {column: at for at, column in enumerate(kept)}
    roles = Roles(
        conditions=[place[column] for column in roles.conditions],
        angles=[place[column] for column in roles.angles],
        load=None if roles.load is None else place[roles.load],
        responses=[place[column] for column in roles.responses],
        driver=None if roles.driver is None else place[roles.driver],
    )
    return TrainingData(job.sources, [pool.names[column] for column in kept]), roles, smoothing


def _as_far_as_it_has(job: Job, roles: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
    """One turbine may lack a sensor that the others have."""
    own = _pool(replace(job, feedback=Feedback()), None, ()).names
    told = {key: [name for name in names if name in own] for key, names in roles.items()}
    lacking = dict.fromkeys(name for names in roles.values() for name in names if name not in own)
    if not told["responses"] or any(roles[key] and not told[key] for key in roles):
        raise InputError(f"It has too few readings of {listed([*lacking])}.")
    if lacking:
        job.feedback.note(f"Left out, since it has too few readings: {listed([*lacking])}.")
    return {key: names for key, names in told.items() if names}


def _pool(job: Job, asked: Sequence[str] | None, told: Sequence[str]) -> TrainingData:
    """The channels to choose among: those asked for, or else all that move and are mostly there."""
    if asked is None:
        own = moving_channels(replace(job, channels=None))
        present = np.concatenate([~np.isnan(run.values) for run in own.runs]).sum(axis=0)
        is_kept = dict(zip(own.names, present >= _LEAST_PRESENT_SHARE * present.max(), strict=True))
        if sparse := [name for name, kept in is_kept.items() if not kept]:
            job.feedback.note(f"Left out, as mostly missing: {', '.join(sparse)}.")
        joined = [n for file in job.sources.context for n in file.recording.channels]
        joined = [name for name in joined if hint_of(Channel(name=name)) == "condition"]
        asked = [name for name in (*is_kept, *joined) if is_kept.get(name, not is_label(name))]
    names = job.sources.expanded(asked)
    names += [n for n in dict.fromkeys(job.sources.expanded(told)) if find_name(n, names) is None]
    return TrainingData(job.sources, list(dict.fromkeys(names)))


def _smoothing_samples(data: TrainingData, options: "Options") -> int:
    if options.smoothing_s is not None:
        return max(2, round(options.smoothing_s * data.rate_hz))
    if data.rate_hz <= COARSE_HZ:
        return _COARSE_SMOOTHING_SAMPLES
    rows = sum(len(run.times) for run in data.runs)
    usual = min(round(_SMOOTHING_S * data.rate_hz), rows // _SMOOTHINGS_IN_HISTORY)
    return max(usual, _FEWEST_SMOOTHING_SAMPLES)


def _roles(
    data: TrainingData,
    smoothing: int,
    told: dict[str, list[str]],
    options: "Options",
    is_chosen: bool,
) -> Roles:
    def columns(key: str) -> list[int] | None:
        if key not in told:
            return None
        found = [find_name(name, data.names) for name in data.sources.expanded(told[key])]
        if not found or None in found:
            raise InputError(
                f"--set {key} must name channels that are in the data. {suggest('', data.names)}"
            )
        return [column for column in found if column is not None]

    conditions, responses, load = map(columns, _ROLES)
    if both := {*(conditions or ())} & {*(responses or ())}:
        raise InputError(
            f"{data.names[both.pop()]} is both a condition and a response, so it would be "
            "predicted from itself. Name it once."
        )
    values = np.concatenate([run.values for run in data.runs])
    wishes = Told(
        conditions, responses, load[0] if load else None, options.load != "none", is_chosen
    )
    return find_roles(data.describe(), values, smoothing, wishes)
