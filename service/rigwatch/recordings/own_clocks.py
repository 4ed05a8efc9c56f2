"""Tables in which each channel, or each few, have a time column of their own."""

import re
from collections.abc import Sequence

import numpy as np

from rigwatch.errors import InputError, suggest
from rigwatch.recordings import dates
from rigwatch.recordings.names import find_name, is_time_name, letters, listed
from rigwatch.recordings.options import ReadOptions
from rigwatch.recordings.table import Column, Table
from rigwatch.samples import Floats

_NUMBERING = re.compile(r"[ _.]*\d+(?: - .*)?$")  # as in Time_2, or "Time 1 - default sample rate"


def columns_on_one_clock(block: Table, options: ReadOptions, notes: list[str]) -> list[int] | None:
    """The columns to keep, with one of time among them. None if the table has no such layout."""
    names = block.names
    stems = [letters(_NUMBERING.sub("", name)) for name in names]
    clocks = [at for at in range(len(names)) if _is_clock(at, stems, names)]
    if len(clocks) < 2 or (np.diff(clocks) < 2).any() or options.time_column:
        return None
    is_last = clocks[0] > 0 and clocks[-1] == len(names) - 1
    edges = [-1, *clocks] if is_last else [*clocks, len(names)]
    sets: list[list[int]] = []  # each is a clock and its channels
    for number, clock in enumerate(clocks):
        channels = list(range(edges[number] + 1, edges[number + 1]))
        channels += [] if number or is_last else range(clock)
        like = next((s for s in sets if _agree(block.columns[s[0]], block.columns[clock])), None)
        if like is None:
            sets.append([clock, *channels])
        else:
            like[0] = max(like[0], clock, key=lambda at: _count(block.columns[at]))
            like += channels
    chosen = max(sets, key=lambda own: sum(_count(block.columns[at]) for at in own[1:]))
    if options.group and len(sets) > 1:
        wanted = find_name(options.group, names)
        chosen = next((own for own in sets if wanted in own[1:]), [])
        if not chosen:
            channels_named = [names[at] for own in sets for at in own[1:]]
            hint = suggest(options.group, channels_named)
            raise InputError(f"{block.name} has no channel '{options.group}'. {hint}")
    if others := [names[at] for own in sets if own is not chosen for at in own[1:]]:
        notes.append(
            f"Left out, since they are sampled at other times: {listed(others)}. To read those "
            "instead, add --read group=NAME with one of them. A slower one can be joined with "
            "--context."
        )
    else:
        notes.append(
            f"Several columns are called '{names[clocks[0]]}'. One of them was used as the time of "
            "all channels."
        )
    return sorted(chosen)


def _is_clock(at: int, stems: Sequence[str], names: Sequence[str]) -> bool:
    """A time that has a namesake, or that is named after the channel beside it."""
    if is_time_name(stems[at]):
        return stems.count(stems[at]) > 1
    own, beside = letters(names[at]), map(letters, names[max(at - 1, 0) : at + 2])
    return any(name and name in own and is_time_name(own.replace(name, "", 1)) for name in beside)


def _count(column: Column) -> int:
    return int((np.isfinite(column.numbers) | column.words).sum())


def _seconds(column: Column) -> Floats:
    if column.words.any():
        return dates.parse_stamps(list(column.labels()), None).seconds
    return column.numbers


def _agree(one: Column, other: Column) -> bool:
    first, second = _seconds(one), _seconds(other)
    both = np.isfinite(first) & np.isfinite(second)
    if both.sum() < 2:
        return bool((one.labels() == other.labels()).all())
    return bool(np.abs(first - second)[both].max() <= np.median(np.abs(np.diff(first[both]))) / 2)
