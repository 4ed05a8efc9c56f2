"""Chooses the channels to train on when the user names none."""

from collections.abc import Sequence

from rigwatch.detect.manifest import Channel
from rigwatch.errors import InputError
from rigwatch_training.channel_parts import names_of, sort_channels
from rigwatch_training.data import TrainingData
from rigwatch_training.job import Job

_UNWATCHED = {"counter": "a counter", "setpoint": "a set point", "state": "a state"}


def watchable(job: Job, channels: Sequence[Channel]) -> list[Channel]:
    """Without those whose jumps are no fault, unless that leaves none."""
    unwatched = dict(_UNWATCHED)
    if job.kind == "normal-behaviour":  # they may be conditions
        del unwatched["setpoint"], unwatched["state"]
    elif job.kind == "pca-lstm":
        unwatched["direction"] = "a direction"
    kept = [channel for channel in channels if channel.kind not in unwatched]
    if kept and (left := [f"{c.name} ({unwatched[c.kind]})" for c in channels if c not in kept]):
        job.feedback.note(
            f"Left out, since jumps in such channels are not faults: {', '.join(left)}. To watch "
            "one, name it in --channels, or add --treat NAME=plain."
        )
    return kept or list(channels)


def moving_channels(job: Job) -> TrainingData:
    """Return the data in memory, without channels that never change unless they were named."""
    data = TrainingData(job.sources, job.channels, allow_empty=job.channels is None)
    if job.channels is None and (kept := watchable(job, data.inputs)) != list(data.inputs):
        data = TrainingData(job.sources, kept, allow_empty=True)
    _ = data.runs  # read now, so that describing it takes no second pass
    still = [channel.name for channel in data.describe() if channel.low == channel.high]
    if job.channels is None and job.kind == "pca-lstm":
        _note_what_should_not_stop(job, data)
    if not still:
        return data
    if len(still) == len(data.names):
        when = f" while the gate '{job.sources.gate}' is open" if job.sources.gate else ""
        raise InputError(
            f"No channel changes{when} ({', '.join(still)}), so there is nothing to learn. "
            "Train on a recording of the rig at work."
        )
    if job.channels is not None:
        job.feedback.note(f"{', '.join(still)}: constant in training, so any change will alarm.")
        return data
    job.feedback.note(f"Left out, as empty or constant: {', '.join(still)}.")
    return TrainingData(job.sources, [c for c in data.inputs if c.name not in still])


def _note_what_should_not_stop(job: Job, data: TrainingData) -> None:
    found = sort_channels(data)
    guards = names_of(found, "guard")
    outside = names_of(found, "command", "environment")
    if guards and outside:
        job.feedback.note(
            f"'rigwatch init' would keep these out of a stop, since they seem to measure the "
            f"surroundings or the commands, and a glitch in one would end a healthy run: "
            f"{', '.join(outside)}. To do the same, add --channels '{','.join(guards)}'."
        )
