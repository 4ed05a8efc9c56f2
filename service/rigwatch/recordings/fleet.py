"""Channels named ASSET/signal, as a long-format file or a wildcard topic gives them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from rigwatch.errors import InputError, suggest
from rigwatch.recordings.names import find_name
from rigwatch.recordings.recording import Recording


@dataclass(frozen=True)
class FleetNames:
    assets: tuple[str, ...]
    signals: tuple[str, ...]  # those that most of the assets have


def fleet_of(names: Sequence[str]) -> FleetNames | None:
    """Channels are a fleet's if most of them are one signal of several assets."""
    pairs = [(asset, signal) for asset, _, signal in (n.partition("/") for n in names) if signal]
    shared = Counter(signal for _, signal in pairs)
    assets = tuple(dict.fromkeys(asset for asset, signal in pairs if shared[signal] > 1))
    signals = tuple(signal for signal, count in shared.items() if 2 * count > max(len(assets), 2))
    is_fleet = 2 * sum(shared[signal] for signal in signals) > len(names)
    return FleetNames(assets, signals) if is_fleet else None


def columns_by_asset(names: Sequence[str]) -> dict[str, list[int]]:
    """Empty unless the channels are a fleet's."""
    fleet = fleet_of(names)
    columns: dict[str, list[int]] = {asset: [] for asset in (fleet.assets if fleet else ())}
    for column, name in enumerate(names):
        asset, _, signal = name.partition("/")
        if signal and asset in columns:
            columns[asset].append(column)
    return columns


def expanded(recording: Recording, asked: Sequence[str], others: Sequence[str] = ()) -> list[str]:
    """A plain name stands for that channel of every asset, unless it is one of `others`."""
    signals = {name: name.partition("/")[2] for name in recording.channels if "/" in name}
    known = list(dict.fromkeys(signals.values()))
    names = []
    for name in asked:
        column, signal = recording.find(name), find_name(name, known)
        if column is not None:
            names.append(recording.channels[column])
        elif signal is not None:
            names += [full for full, own in signals.items() if own == known[signal]]
        elif len(known) < len(signals) and "/" not in name and find_name(name, others) is None:
            raise InputError(f"No asset of {recording.name} has '{name}'. {suggest(name, known)}")
        else:
            names.append(name)
    return names


def seen_by(asset: str, assets: Sequence[str], names: Sequence[str]) -> dict[str, str]:
    """An asset's own channels and those of no asset, by their names without the asset."""
    shared = {name: name for name in names if name.partition("/")[0] not in assets}
    own = {name.partition("/")[2]: name for name in names if name.startswith(f"{asset}/")}
    return own | {plain: name for plain, name in shared.items() if plain not in own}


def of_asset(recording: Recording, asset: str, assets: Sequence[str]) -> Recording:
    names = seen_by(asset, assets, recording.channels)
    states = seen_by(asset, assets, [*recording.states])
    return replace(
        recording.select([*names.values()]),
        channels=(*names,),
        states={plain: recording.states[name] for plain, name in states.items()},
    )
