"""Sorts a site's channels, for one machine or a fleet."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rigwatch.backtest.inputs import rate_of
from rigwatch.errors import InputError
from rigwatch.recordings import Recording
from rigwatch.recordings.fleet import of_asset
from rigwatch_training.channel_parts import SortedChannel, sort_channels
from rigwatch_training.data import Sources, TrainingData
from rigwatch_training.fleet import assets_to_split, best_recorded
from rigwatch_training.job import Job
from rigwatch_training.normal_behaviour.roles import Told, find_roles

SLOW_HZ = 0.1  # at and below this, data is SCADA means
_SMOOTHING_ROWS = 36


def assets_of(sources: Sources) -> tuple[str, ...]:
    return assets_to_split(Job("drift", sources))


def sort_site(
    recordings: Sequence[Recording], sources: Sources, asked: Sequence[str] | None
) -> list[SortedChannel]:
    """A fleet's are sorted on its best recorded asset. `asked` overrules which ones guard."""
    if assets := assets_of(sources):
        found = _sort_fleet(recordings, sources, assets)
    else:
        found = _sort_machine(sources)
    if asked is not None:
        wanted = {sources.first.channels[sources.first.index(n)] for n in sources.expanded(asked)}
        found = [_as_asked(one, one.channel.name in wanted) for one in found]
    if not any(one.part == "guard" for one in found):
        # With nothing better, the surroundings are what the user has set out to watch.
        found = [
            replace(one, part="guard", why="No other channel measures the rig")
            if one.part == "environment" and one.channel.kind != "direction"
            else one
            for one in found
        ]
    if not any(one.part == "guard" for one in found):
        reasons = "; ".join(f"{one.channel.name}: {one.why.lower()}" for one in found[:8])
        raise InputError(
            f"No channel can guard the rig ({reasons}). Give a recording of the rig at work, or "
            "name the channels with --channels."
        )
    return found


def _as_asked(one: SortedChannel, is_asked: bool) -> SortedChannel:
    if is_asked:
        return replace(one, part="guard", why="It is named in --channels")
    return replace(one, part="other", why="It is not in --channels") if one.part == "guard" else one


def _sort_fleet(
    recordings: Sequence[Recording], sources: Sources, assets: Sequence[str]
) -> list[SortedChannel]:
    def own(asset: str) -> list[Recording]:
        return [r for r in (of_asset(r, asset, assets) for r in recordings) if r.channels]

    best = best_recorded(assets, recordings)
    kinds = {name.removeprefix(f"{best}/"): kind for name, kind in sources.kinds.items()}
    by_signal = {
        one.channel.name: one
        for one in _sort_machine(replace(sources, items=own(best), kinds=kinds))
    }
    found = []
    for name in sources.first.channels:
        asset, _, signal = name.partition("/")
        if one := by_signal.get(signal if asset in assets else name):
            found.append(replace(one, channel=one.channel.model_copy(update={"name": name})))
    return found


def _sort_machine(sources: Sources) -> list[SortedChannel]:
    data = TrainingData(sources, allow_empty=True)
    found = sort_channels(data)
    return _by_plant_roles(found, data) if rate_of(sources.first) <= SLOW_HZ else found


def as_response(one: SortedChannel) -> SortedChannel:
    return replace(one, part="guard", why="It can be predicted from the operating conditions")


def as_condition(one: SortedChannel) -> SortedChannel:
    return replace(one, part="environment", why="It helps to predict the output")


def _by_plant_roles(found: list[SortedChannel], data: TrainingData) -> list[SortedChannel]:
    """Where the weather explains a plant's output, the data shows what follows what."""
    columns = [at for at, one in enumerate(found) if one.part != "other"]
    if len(columns) < 2:
        return found
    values = np.concatenate([run.values[:, columns] for run in data.runs])
    roles = find_roles([found[at].channel for at in columns], values, _SMOOTHING_ROWS, Told())
    if roles.load not in roles.responses:
        return found
    for role, at in enumerate(columns):
        if role in roles.responses:
            found[at] = as_response(found[at])
        elif role in roles.conditions and found[at].part != "command":
            found[at] = as_condition(found[at])
        elif role in roles.left_out:
            found[at] = replace(found[at], part="other", why=roles.left_out[role])
        elif found[at].part == "guard":
            found[at] = replace(
                found[at], part="other", why="It cannot be predicted from the other channels"
            )
    return found
