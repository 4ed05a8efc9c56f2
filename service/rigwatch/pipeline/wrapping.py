"""Takes the seam out of channels that wrap or roll over.

docs/reference/channels.md gives the kinds.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rigwatch.detect.manifest import Channel
from rigwatch.dsp.running import LastValid
from rigwatch.pipeline.align import Segment
from rigwatch.samples import Floats

TURN_DEG = 360.0
ANGLE_KINDS = ("angle", "direction", "rotation")
SEAMED_KINDS = ("angle", "rotation", "counter")  # those that detectors do not see as they come
TURN_SLACK = 1.02  # of a turn. A reading beyond it is no angle, but a fault
_FOLLOWED_TURNS = 1 / 8  # after a longer step, the turns so far are forgotten
_COMPASS_NAME = re.compile(
    r"yaw|azim|heading|direction|(?<![a-z])(?:dir|hdg|wdir|course)(?![a-z])", re.IGNORECASE
)
_RATE_NAME = re.compile(r"rate|speed|vel|acc|moment|torque|current|power|temp", re.IGNORECASE)


def turn_of(name: str, unit: str) -> float | None:
    """A whole turn, if the unit or else the name is that of an angle."""
    unit = unit.casefold()
    if unit in ("rad", "radian", "radians"):
        return math.tau
    is_degrees = unit in ("deg", "degree", "degrees", "°", "º") and "temp" not in name.casefold()
    is_named = bool(_COMPASS_NAME.search(name)) or "angle" in name.casefold()
    is_named &= not unit and not _RATE_NAME.search(name)
    return TURN_DEG if is_degrees or is_named else None


def points_anywhere(channel: Channel) -> bool:
    """A heading does, while a blade's pitch has a range."""
    is_heading = channel.kind == "angle" and _COMPASS_NAME.search(channel.name)
    return bool(is_heading or channel.kind == "direction")


def folded(values: Floats, centre: float, turn: float) -> Floats:
    """Within half a turn of `centre`."""
    turns = np.round((values - centre) / turn)
    return np.where(np.abs(values) <= TURN_SLACK * turn, values - turn * turns, values)


class Unwrapper:
    def __init__(self, channels: Sequence[Channel]) -> None:
        self._channels = {at: c for at, c in enumerate(channels) if c.kind in SEAMED_KINDS}
        self._restart()

    def _restart(self) -> None:
        self._columns = {
            at: _Angle(channel) if channel.kind == "angle" else _Steps(channel)
            for at, channel in self._channels.items()
        }

    def push(self, segment: Segment) -> Segment:
        if not self._channels:
            return segment
        if segment.new_run or segment.skipped:
            self._restart()
        values = segment.values.copy()
        for at, column in self._columns.items():
            values[:, at] = column.push(segment.values[:, at])
        return replace(segment, values=values, unfiltered=segment.values)


class _Angle:
    """Follows it across the seam."""

    def __init__(self, channel: Channel) -> None:
        self._turn, self._centre = channel.period or TURN_DEG, channel.centre or 0.0
        self._last_valid = LastValid(1)
        self._turns = 0.0

    def push(self, readings: Floats) -> Floats:
        near = folded(readings, self._centre, self._turn)
        steps = np.nan_to_num(near - self._last_valid.previous(near[:, None])[:, 0]) / self._turn
        crossings = np.round(steps)
        is_jump = (np.abs(steps - crossings) > _FOLLOWED_TURNS) | (np.abs(crossings) > 1)
        turns = self._turns - np.cumsum(crossings)
        jump = np.maximum.accumulate(np.where(is_jump, np.arange(len(near)), -1))
        turns -= np.where(jump >= 0, turns[jump], 0.0)
        self._turns = float(turns[-1])
        followed: Floats = near + self._turn * turns
        return followed


class _Steps:
    """The change from the row before."""

    def __init__(self, channel: Channel) -> None:
        self._turn = (channel.period or TURN_DEG) if channel.kind == "rotation" else None
        self._usual_step = channel.centre or 0.0
        self._last = math.nan
        self._last_step = LastValid(1)

    def push(self, readings: Floats) -> Floats:
        steps = np.diff(readings, prepend=self._last)
        self._last = float(readings[-1])
        if self._turn:
            return folded(steps, self._usual_step, self._turn)
        # A counter that rolls over or is reset has gone on as before.
        held = self._last_step.fill(np.where(steps < 0, np.nan, steps)[:, None])[:, 0]
        return np.where(steps < 0, held, steps)
