"""Chooses the channels, finds the turbines of a fleet among them, and scales them."""

from dataclasses import dataclass

import numpy as np

from rigwatch.detect.lstm_ae.settings import Signal
from rigwatch.detect.manifest import Channel
from rigwatch.errors import InputError
from rigwatch.recordings import Recording
from rigwatch.recordings.fleet import fleet_of
from rigwatch.samples import Floats
from rigwatch_training.angles import TURN_DEG, TURN_SLACK_DEG
from rigwatch_training.angles import wraps_round as wraps_round
from rigwatch_training.data import TrainingData, is_label
from rigwatch_training.job import Job
from rigwatch_training.selection import moving_channels

_OUTLYING_SHARE = 0.005  # at each end of a channel's range


@dataclass(frozen=True)
class Selection:
    data: TrainingData  # turbine by turbine, each with every one of `signals`
    turbines: tuple[str, ...]  # empty unless it is a fleet
    signals: tuple[str, ...]

    def readings(self) -> Floats:
        """Every row, as [rows, turbines, signals]."""
        rows = np.concatenate([run.values for run in self.data.runs])
        return rows.reshape(len(rows), -1, len(self.signals))


def select(job: Job) -> Selection:
    first = job.sources.first
    names = job.sources.expanded(job.channels or [n for n in first.channels if not is_label(n)])
    found = None if job.fleet is False else fleet_of(names)
    if found is None:
        data = moving_channels(job)
        return Selection(data, (), data.names)

    turbines, signals = found.assets, found.signals
    fleet = _fleet(job, first, turbines, signals)
    readings = fleet.readings()
    low, high = np.fmin.reduce(readings), np.fmax.reduce(readings)
    works = 2 * (low < high if job.channels is None else low <= high).sum(axis=0) > len(turbines)
    complete = np.isfinite(low[:, works]).all(axis=1)
    if not works.any() or not complete.any():
        raise InputError(
            f"Most turbines have no changing values of {', '.join(signals)}, so there is nothing "
            "to learn. Choose other --channels, or other files."
        )
    if not (works.all() and complete.all()):
        turbines = tuple(np.array(turbines)[complete].tolist())
        fleet = _fleet(job, first, turbines, tuple(np.array(signals)[works].tolist()))
    if left_out := [name for name in names if name not in fleet.data.names]:
        job.feedback.note(
            "Left out, since a fleet needs the same working channels in every turbine: "
            f"{', '.join(left_out)}."
        )
    return fleet


def _fleet(
    job: Job, first: Recording, turbines: tuple[str, ...], signals: tuple[str, ...]
) -> Selection:
    units = dict(zip(first.channels, first.units, strict=True))
    channels = [
        Channel(name=name, unit=units.get(name, ""), role="optional")
        for name in (f"{turbine}/{signal}" for turbine in turbines for signal in signals)
    ]
    channels = [job.sources.with_kind(c) if c.name in units else c for c in channels]
    return Selection(TrainingData(job.sources, channels, allow_empty=True), turbines, signals)


def full_range(readings: Floats) -> Signal:
    low, high = float(np.nanmin(readings)), float(np.nanmax(readings))
    return Signal(low=low, span=high - low or abs(low) / 100 or 1.0)


def usual_range(readings: Floats) -> Signal:
    """The range without its outliers: one reading of -273 °C must not flatten all the rest."""
    low, high = np.nanquantile(readings, [_OUTLYING_SHARE, 1 - _OUTLYING_SHARE]).tolist()
    return Signal(low=low, span=high - low) if low < high else full_range(readings)


def full_turn(readings: Floats) -> Signal:
    is_signed = np.nanmin(readings) < -TURN_SLACK_DEG
    return Signal(low=-TURN_DEG / 2 if is_signed else 0.0, span=TURN_DEG, is_angle=True)
