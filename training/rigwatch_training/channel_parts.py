"""Which channels measure the rig itself, and which its surroundings or its commands.

A channel guards the rig unless something shows that it should not, since a missed fault costs more
than a false stop. docs/reference/init.md lists the rules.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np

from rigwatch.detect.manifest import Channel
from rigwatch.samples import Bools, Floats
from rigwatch_training._siblings import sibling_groups
from rigwatch_training.data import Run, TrainingData
from rigwatch_training.name_hints import hint_of, words_in
from rigwatch_training.predictor import is_steady

Part: TypeAlias = Literal["guard", "environment", "command", "other"]

_BY_KIND: dict[str, tuple[Part, str]] = {
    "setpoint": ("command", "It is a set point, so its jumps are not faults"),
    "state": ("command", "It is an operating state, so its jumps are not faults"),
    "counter": ("other", "It is a counter"),
    "direction": ("environment", "It is a direction that may point anywhere on the circle"),
}
_COMMAND = re.compile(r"\b(set ?point|sp|demand|command|cmd|paddle|wave ?maker)\b")
_RIG_WORD = re.compile(
    r"\b(torq\w*|rot|thrust|force|load|moment|strain|stress|tension|acc(el\w*)?|speed|omega|volt\w*|"
    r"surge|sway|heave|roll|yaw|defl\w*|disp\w*|tower|twr|platform|ptfm|hull|floater|brake|"
    r"tip|clearance|gap|stroke)\b"
)
_WAVE_PROBE = re.compile(r"wp|wg")
_RIG_UNIT = re.compile(
    r"[kMm]?N([ ·*.-]?m+)?|m?g|m+/s(\^?2|²|/s)|rpm|RPM|rad/s|[kM]?W|[km]?A|kV|[uµμ](m/m|strain|ε)"
)
_LENGTH_UNIT = re.compile(r"[mc]?m|ft|in")
_LEAST_PRESENT_SHARE = 0.5
# Roughness is the size of the fourth difference, in which waves vanish and vibration stays.
_ROUGHNESS_ORDER, _BLOCK_ROWS, _FEWEST_BLOCKS = 4, 100, 30
_TOGETHER, _APART = 0.8, 0.7  # correlations of two channels' roughness from block to block
_FEWEST_IN_GROUP, _SMOOTHER, _ABOUT_ZERO = 3, 3.0, 0.5


@dataclass(frozen=True)
class SortedChannel:
    channel: Channel  # with its healthy range
    part: Part
    why: str


def names_of(found: Sequence[SortedChannel], *parts: Part) -> list[str]:
    return [one.channel.name for part in parts for one in found if one.part == part]


def sort_channels(data: TrainingData) -> list[SortedChannel]:
    runs, channels = data.runs, data.describe()
    values = np.concatenate([run.values for run in runs])
    present, steady = np.isfinite(values).mean(axis=0), is_steady(runs)
    present /= present.max() or 1
    found = [
        _plain_to_see(channel, present[at], bool(steady[at])) for at, channel in enumerate(channels)
    ]
    known = [at for at, verdict in enumerate(found) if verdict and verdict[0] == "guard"]
    for at, channel in enumerate(channels):
        if known and not found[at] and _LENGTH_UNIT.fullmatch(channel.unit):
            found[at] = (
                "environment",
                (
                    "It is a level or a position, and its name does not say that it belongs to the "
                    "rig"
                ),
            )
    open_ = [at for at, verdict in enumerate(found) if verdict is None]
    for at in _apart_from_the_rig(runs, known, open_):
        found[at] = (
            "environment",
            (
                "It looks like a wave probe: a signal around zero that shows none of the rig's "
                "vibration"
            ),
        )
    usual: tuple[Part, str] = (
        "guard",
        ("It is assumed to measure the rig, since nothing suggests otherwise"),
    )
    parts = [SortedChannel(c, *(v or usual)) for c, v in zip(channels, found, strict=True)]
    is_live = [
        c.low != c.high and share >= _LEAST_PRESENT_SHARE
        for c, share in zip(channels, present, strict=True)
    ]
    for group in sibling_groups(data.names):
        _join_siblings(parts, [at for at in group if is_live[at]])
    return parts


def _join_siblings(parts: list[SortedChannel], group: list[int]) -> None:
    """They are commands if most are. Otherwise one that guards speaks for them all."""
    if not group:
        return
    own = [parts[at] for at in group]
    commands = [one for one in own if one.part == "command"]
    leader = min(own, key=lambda one: get_args(Part).index(one.part))
    leader = commands[0] if 2 * len(commands) > len(own) else leader
    for at in group:
        if parts[at].part != leader.part:
            why = f"It is another axis or phase of {leader.channel.name}"
            parts[at] = SortedChannel(parts[at].channel, leader.part, why)


def may_miss_the_rig(guards: Sequence[Channel]) -> bool:
    """Whether all of them seem to measure the surroundings, or where the rig is."""
    verdicts = [_plain_to_see(channel, 1.0, False) for channel in guards]
    return all(
        verdict[0] != "guard" if verdict else _LENGTH_UNIT.fullmatch(channel.unit)
        for channel, verdict in zip(guards, verdicts, strict=True)
    )


def _plain_to_see(channel: Channel, present: float, steady: bool) -> tuple[Part, str] | None:
    if channel.low == channel.high:
        return "other", "It is empty" if channel.low is None else "It never changes"
    if present < _LEAST_PRESENT_SHARE:
        return "other", f"It is missing {1 - present:.0%} of the time"
    words, hint = words_in(channel.name), hint_of(channel)
    # Weather that is reported by the hour steps like a set point.
    is_held_weather = channel.kind == "setpoint" and hint == "condition"
    if channel.kind in _BY_KIND and not is_held_weather:
        return _BY_KIND[channel.kind]
    if _COMMAND.search(words):
        return "command", "Its name says that it drives the test"
    if _RIG_UNIT.fullmatch(channel.unit):
        return "guard", "Its unit shows that it measures a load or a machine"
    is_elevation = words == "eta" and _LENGTH_UNIT.fullmatch(channel.unit)  # or an efficiency
    if hint == "condition" or is_elevation or _WAVE_PROBE.fullmatch(words):
        return "environment", "Its name says that it measures the surroundings"
    if hint or _RIG_WORD.search(words):
        return "guard", "Its name says that it measures the machine"
    return ("other", "It hardly ever changes") if steady else None


def _apart_from_the_rig(runs: Sequence[Run], known: list[int], open_: list[int]) -> list[int]:
    """A structure's sensors grow rough together when it is knocked. A wave probe does not."""
    roughness = _roughness(runs, [*known, *open_]) if open_ else None
    if roughness is None:
        return []
    with np.errstate(invalid="ignore", divide="ignore"):
        alike = np.nan_to_num(np.atleast_2d(np.corrcoef(np.log(roughness + 1e-300).T)))
    together: Bools = alike >= _TOGETHER
    seed = max(known or open_, key=lambda at: together[at].sum())
    group = [at for at in (*known, *open_) if together[seed, at]]
    if len(group) < _FEWEST_IN_GROUP:
        return []
    values = np.concatenate([run.values for run in runs])[:, (used := [*group, *open_])]
    spreads = np.nanstd(values, axis=0)
    noise = dict(zip(used, np.median(roughness[:, used], axis=0) / spreads, strict=True))
    # A speed or a torque has a level that it can lose, so it always guards.
    swings = dict(zip(used, abs(np.nanmean(values, axis=0)) < _ABOUT_ZERO * spreads, strict=True))
    usual_noise = np.median([noise[at] for at in group])
    return [
        at
        for at in open_
        if alike[at, group].max() < _APART and swings[at] and _SMOOTHER * noise[at] < usual_noise
    ]


def _roughness(runs: Sequence[Run], columns: Sequence[int]) -> Floats | None:
    """[blocks, channels]; None if there are too few blocks in which `columns` are complete."""
    width = runs[0].values.shape[1]
    parts = [np.empty((0, width))]
    for run in runs:
        changes = np.diff(run.values, _ROUGHNESS_ORDER, axis=0)
        count = len(changes) // _BLOCK_ROWS
        parts.append(changes[: count * _BLOCK_ROWS].reshape(count, _BLOCK_ROWS, width).std(axis=1))
    blocks = np.concatenate(parts)
    blocks = np.nan_to_num(blocks[(blocks[:, columns] > 0).all(axis=1)])
    return blocks if len(blocks) >= _FEWEST_BLOCKS else None
