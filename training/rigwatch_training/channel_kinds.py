"""Tells what kind each channel is from its unit, name and values.

See docs/reference/channels.md.
"""

import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from rigwatch.detect.manifest import Channel, ChannelKind
from rigwatch.pipeline.wrapping import ANGLE_KINDS, TURN_DEG, folded, turn_of
from rigwatch.samples import Floats
from rigwatch.words import FIRST_CODE, LAST_CODE
from rigwatch_training.angles import wraps_round

STEADY_SHARE = 0.02  # of the rows, on which a steady channel changes at most
_FEWEST_ROWS = 100
_FEWEST_RISES, _FEWEST_UNNAMED_RISES = 5, 50
_MOST_LEVELS, _LARGEST_STATE = 20, 32
_FINE_TICK = 0.05  # of the level
_COUNTER = re.compile(r"count|total|cumul|energy|hours|odometer|cycles|\[[kmg]?wh\]", re.IGNORECASE)
_SETPOINT = re.compile(
    r"set[ _]?p|setting|demand|command|target|"
    r"(?:^|[^A-Za-z]|[a-z](?=(?-i:[A-Z])))(?:sp|ref|cmd|set)$",
    re.IGNORECASE,
)
_TEMPERATURE = re.compile(r"temp|\[(?:deg ?|°)?[CFK]\]", re.IGNORECASE)
_MEANINGS: dict[ChannelKind, str] = {
    "angle": "Taken as angles, so wrapping round at a full turn is not a fault",
    "direction": "Taken as directions, which may point anywhere on the circle",
    "rotation": "Taken as angles that keep turning, so their speed is watched",
    "counter": "Taken as counters, so their increase per sample is watched",
    "quantised": "Taken as steady readings of coarse resolution, so a change of one step is not a "
    "fault",
    "setpoint": "Taken as set points",
    "state": "Taken as operating states",
}


def classified(
    channel: Channel,
    first: Floats,
    more: Callable[[], Sequence[Floats]],
    told: ChannelKind | None = None,
) -> Channel:
    """`more` gives the channel in several files. It is asked only if the first is not plain."""
    turn = turn_of(channel.name, channel.unit)
    if told == "plain" or (not told and not turn and _kind(channel, [first], None) == "plain"):
        return channel
    runs = [run for run in more() if np.isfinite(run).any()]
    if not runs:
        return channel
    kind = told or _kind(channel, runs, turn)
    keys: dict[str, object] = {"kind": kind}
    values, steps = _values(runs), _steps(runs)
    if kind in ANGLE_KINDS:
        keys["period"] = turn = turn or TURN_DEG
        if kind != "direction":
            keys["centre"] = _circular_mean(values if kind == "angle" else steps, turn)
    elif kind == "quantised":
        if len(levels := np.unique(values)) == 1:
            return channel
        keys["resolution"] = float(f"{np.diff(levels).min():.6g}")
    return channel.model_copy(update=keys)


def kind_notes(channels: Sequence[Channel]) -> Iterator[str]:
    for kind, meaning in _MEANINGS.items():
        if names := [channel.name for channel in channels if channel.kind == kind]:
            overrule = f"--treat '{names[0]}=plain'"
            yield f"{meaning}: {', '.join(names)}. If that is wrong, add {overrule}."


def _values(runs: Sequence[Floats]) -> Floats:
    values = np.concatenate(runs)
    return values[np.isfinite(values)]


def _steps(runs: Sequence[Floats]) -> Floats:
    return _values([np.diff(run) for run in runs])


def _circular_mean(values: Floats, turn: float) -> float:
    """In the readings' own range, where they have only one."""
    mean = float(np.angle(np.exp(2j * np.pi * values / turn).sum())) * turn / (2 * np.pi)
    return round(mean + turn * bool(mean < 0 <= values.min(initial=0.0)), 6)


def _kind(channel: Channel, runs: Sequence[Floats], turn: float | None) -> ChannelKind:
    values, steps = _values(runs), _steps(runs)
    if len(values) and values.min() >= FIRST_CODE and values.max() <= LAST_CODE:
        return "state"
    if len(steps) < _FEWEST_ROWS:
        return "plain"
    heading = f"{channel.name} [{channel.unit}]"
    # With no unit or name to say so, it takes readings that fill a turn.
    if not turn and not channel.unit and _fills_turn(values):
        turn = TURN_DEG
    is_steady = (steps != 0).mean() < STEADY_SHARE
    is_set = is_steady and _SETPOINT.search(channel.name)
    if turn and not is_set and (kind := _angle_kind(runs, values, steps, turn)) != "plain":
        return kind
    if _counts(heading, values, steps):
        return "counter"
    return _steady_kind(channel.name, heading, values, steps) if is_steady else "plain"


def _fills_turn(values: Floats) -> bool:
    low, high = values.min(), values.max()
    return any(0 <= low - start < 5 and 0 <= start + TURN_DEG - high < 5 for start in (0, -180))


def _angle_kind(runs: Sequence[Floats], values: Floats, steps: Floats, turn: float) -> ChannelKind:
    if np.ptp(values) > 1.02 * turn or np.abs(values).max() > 1.02 * turn:
        return "plain"
    turned = folded(steps, 0.0, turn)
    wraps = bool((np.abs(steps) > 0.6 * turn).any())
    usual = _circular_mean(steps, turn)
    is_even = np.median(np.abs(folded(steps, usual, turn) - usual)) < abs(usual) / 2
    if (
        wraps
        and abs(turned.sum()) > 2 * turn
        and (is_even or abs(turned.sum()) > 0.8 * np.abs(turned).sum())
    ):
        return "rotation"
    centre = _circular_mean(values, turn)
    reach = np.abs(folded(values, centre, turn) - centre).max()
    if reach > 0.45 * turn:
        return "direction" if wraps or wraps_round(np.concatenate(runs)[:, None]) else "plain"
    # About zero and of both signs, its seam is half a turn away.
    is_clear = values.min() < 0 and np.abs(values).max() < turn / 3
    is_smooth = np.abs(turned).max() < turn / 8
    return "angle" if wraps or (is_smooth and not is_clear and steps.any()) else "plain"


def _counts(heading: str, values: Floats, steps: Floats) -> bool:
    """It only rises, but for a fall most of the way back."""
    rises, falls = steps[steps > 0], steps[steps < 0]
    if (falls > -np.ptp(values) / 2).any() or len(rises) < 10 * len(falls):
        return False
    if _COUNTER.search(heading):
        return len(rises) >= _FEWEST_RISES
    is_whole = heading.endswith(("[]", "[-]")) and bool((values == np.round(values)).all())
    return is_whole and len(rises) >= _FEWEST_UNNAMED_RISES


def _steady_kind(name: str, heading: str, values: Floats, steps: Floats) -> ChannelKind:
    levels = np.unique(values)
    if len(levels) == 1:
        return "quantised"
    if _SETPOINT.search(name):
        return "setpoint"
    tick = np.diff(levels).min()
    ticks = np.abs(steps).max() < 2.5 * tick
    if ticks and (_TEMPERATURE.search(heading) or tick <= _FINE_TICK * np.abs(levels).max()):
        return "quantised"
    if len(levels) > _MOST_LEVELS:
        return "plain"
    if heading.endswith(("[]", "[-]")) and (levels == np.round(levels)).all():
        return "state" if np.abs(levels).max() <= _LARGEST_STATE else "setpoint"
    return "quantised" if ticks and tick < 1 else "setpoint"
