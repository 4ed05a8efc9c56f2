"""Trains envelope: how large each channel gets, and how far it moves within a run."""

from dataclasses import replace
from functools import partial

import numpy as np

from rigwatch.alarms.wording import amount, amounts, named
from rigwatch.detect._envelope.settings import STATISTICS, Settings
from rigwatch.detect.manifest import Calibration, Manifest
from rigwatch.errors import InputError
from rigwatch.samples import Floats
from rigwatch.validation import StrictModel
from rigwatch_training._envelope.bounds import Bounds, learn_bounds
from rigwatch_training._envelope.channels import unbounded
from rigwatch_training.card import table
from rigwatch_training.data import TrainingData
from rigwatch_training.export import GraphWriter
from rigwatch_training.job import Job, SourceModel, Trained
from rigwatch_training.selection import moving_channels

PRESETS = ("default",)
BOUNDS_HEADER = ("Channel", "Healthy range", "Trips beyond", "Healthy move", "Trips on a move of")

_NOTED_SURPRISE = 2.0
_HOP_S = 0.1  # longer forgives longer knocks, and holds up the trip on a sudden overload


class Options(StrictModel):
    """It has none."""


def train(job: Job) -> Trained:
    job.read_options(Options)
    if job.false_alarms_per_day or job.time_in_alarm:
        job.feedback.note(
            "An envelope's bounds follow a fixed rule, so --false-alarms and --time-in-alarm have "
            "no effect."
        )
    data = _bounded_channels(job)
    hop_rows = max(1, round(_HOP_S * data.rate_hz))
    bounds = learn_bounds(data.runs, data.names, hop_rows, data.rate_hz)
    if erratic := np.flatnonzero(bounds.surprises > _NOTED_SURPRISE).tolist():
        job.feedback.note(
            f"One run, or one part of a run, took {named([data.names[at] for at in erratic])} over "
            f"{_NOTED_SURPRISE:g} times as far as any other, so the envelope leaves more room "
            "there. If that was a fault, train again without it."
        )
    settings = Settings(
        hop_samples=hop_rows,
        healthy_lows=bounds.lows.tolist(),
        healthy_highs=bounds.highs.tolist(),
        healthy_moves=bounds.healthy_moves.tolist(),
        size_bounds=bounds.sizes.tolist(),
        move_bounds=bounds.moves.tolist(),
        per_held_level=bounds.per_held_level.tolist(),
        fades_per_hop=(bounds.fades_per_s * hop_rows / data.rate_hz).tolist(),
    )
    calibration = Calibration(
        method="a margin over the healthy extremes, wider where the runs differ",
        healthy_s=sum(len(run.complete_rows) for run in data.runs) / data.rate_hz,
    )
    bundle = job.draft(data, _export(bounds), settings, STATISTICS).changed(calibration=calibration)
    tried = np.linspace(-2, 2, 16)[:, None] * bounds.sizes
    inputs = {"readings": tried, "lowest": tried[::-1] - bounds.moves, "highest": tried[::-1]}
    findings = [f"## Bounds\n\n{table(BOUNDS_HEADER, bounds_rows(bundle.manifest))}"]
    return Trained(bundle, SourceModel(inputs, partial(_shares, bounds)), findings)


def bounds_rows(manifest: Manifest) -> list[list[str]]:
    settings, rows = Settings.model_validate(manifest.preprocessing), []
    for at, channel in enumerate(manifest.channels):
        in_unit = partial(amount, unit=channel.unit)
        rows.append(
            [
                channel.name,
                " to ".join(
                    amounts([settings.healthy_lows[at], settings.healthy_highs[at]], channel.unit)
                ),
                f"±{in_unit(settings.size_bounds[at] * manifest.thresholds['size'])}",
                in_unit(settings.healthy_moves[at]),
                in_unit(settings.move_bounds[at] * manifest.thresholds["change"]),
            ]
        )
    return rows


def outer_bounds(manifest: Manifest) -> dict[str, tuple[float, float]]:
    """By channel, the readings at which a run that began healthy has tripped at the latest."""
    settings, found = Settings.model_validate(manifest.preprocessing), {}
    for at, channel in enumerate(manifest.channels):
        size = settings.size_bounds[at] * manifest.thresholds["size"]
        move = settings.move_bounds[at] * manifest.thresholds["change"]
        low, high = settings.healthy_lows[at] - move, settings.healthy_highs[at] + move
        found[channel.name] = max(low, -size), min(high, size)
    return found


def _bounded_channels(job: Job) -> TrainingData:
    data = moving_channels(job)
    if job.channels is not None or not (left := unbounded(data)):
        return data
    reasons = ", ".join(f"{name} ({why})" for name, why in left.items())
    if len(left) == len(data.names):
        raise InputError(
            f"The size of these channels says nothing of the rig's health: {reasons}. To watch one "
            "all the same, name it in --channels."
        )
    job.feedback.note(
        f"Left out, since a healthy rig may take them anywhere: {reasons}. To watch one, name it "
        "in --channels, or give it a limit in the config."
    )
    return moving_channels(replace(job, channels=[n for n in data.names if n not in left]))


def _shares(bounds: Bounds, readings: Floats, lowest: Floats, highest: Floats) -> dict[str, Floats]:
    """A move towards the healthy range is no fault, so it counts only from that range's edge.
    That edge gives way as far as the reading passes the other one, so that a swing counts in full.

    A run that has held a steady channel above that range throughout is at another operating point.
    Its moves may be larger by the square of the excess, as loads are with speed.
    """
    above, below = np.maximum(readings - bounds.highs, 0), np.maximum(bounds.lows - readings, 0)
    risen = readings - np.maximum(lowest, bounds.lows - above)
    fallen = np.minimum(highest, bounds.highs + below) - readings
    moved = np.maximum(np.maximum(risen, fallen), 0.0)
    excess = np.minimum(lowest * bounds.per_held_level, highest * bounds.per_held_level)
    excess = np.maximum(excess.max(axis=1, keepdims=True), 1.0)
    return {
        "size": np.abs(readings) / bounds.sizes,
        "change": moved / (excess * excess * bounds.moves),
        "moved": moved,
    }


def _export(bounds: Bounds) -> bytes:
    writer = GraphWriter()
    op, constant = writer.op, writer.constant
    shape: list[int | str] = ["rows", len(bounds.sizes)]
    readings, lowest, highest = (
        writer.input(name, shape) for name in ("readings", "lowest", "highest")
    )
    writer.output("size", op("Div", op("Abs", readings), constant(bounds.sizes)), shape)
    lows, highs, zero = constant(bounds.lows), constant(bounds.highs), constant(0.0)
    above = op("Max", op("Sub", readings, highs), zero)
    below = op("Max", op("Sub", lows, readings), zero)
    risen = op("Sub", readings, op("Max", lowest, op("Sub", lows, above)))
    fallen = op("Sub", op("Min", highest, op("Add", highs, below)), readings)
    moved = op("Max", risen, fallen, zero)
    per_level = constant(bounds.per_held_level)
    excess = op("Min", op("Mul", lowest, per_level), op("Mul", highest, per_level))
    excess = op("Max", op("ReduceMax", excess, writer.integers(1)), constant(1.0))
    allowed = op("Mul", op("Mul", excess, excess), constant(bounds.moves))
    writer.output("change", op("Div", moved, allowed), shape)
    writer.output("moved", moved, shape)
    return writer.finish()
