"""Headings of several levels, as a pivot table has them, joined as `ASSET/signal [unit]`."""

import re
from collections.abc import Sequence

from rigwatch.recordings._units import looks_like_unit
from rigwatch.recordings.assets import is_asset_name
from rigwatch.recordings.names import bare_unit, is_time_name, letters, split_heading

_NUMBERED = re.compile(r"(\D*)\d+")
_PARTS_OF_ONE_MACHINE = ("ch", "chan", "channel", "ai", "l", "phase", "axis", "sensor", "")


def are_asset_ids(names: Sequence[str]) -> bool:
    """Whether they are numbered alike, as T1 and T2 are, and not as one machine's inputs."""
    found = [_NUMBERED.fullmatch(letters(name)) for name in set(names)]
    stems = {match[1] if match else "" for match in found}
    return len(found) > 1 and len(stems) == 1 and stems.isdisjoint(_PARTS_OF_ONE_MACHINE)


def joined_levels(columns: Sequence[Sequence[str]], titles: Sequence[str] = ()) -> list[str]:
    """`columns` has each column's cells from the top level down; `titles` names the levels."""
    depth = max(map(len, columns))
    levels = [[own[at] if at < len(own) else "" for own in columns] for at in range(depth)]
    titled = list(zip(levels, [*titles, *[""] * depth], strict=False))
    units = next((level for level, title in titled[1:] if _are_units(level, title)), None)
    titled = [(level, title) for level, title in titled if level is not units]
    is_pivot = not titled[0][1]  # pandas titles only the level that it has spread out
    titled.sort(key=lambda pair: not _names_assets(pair[0], pair[1], is_pivot))
    headings = []
    for at in range(len(columns)):
        parts = [split_heading(level[at]) for level, _ in titled if level[at]]
        unit = bare_unit(units[at]) if units else next((unit for _, unit in parts if unit), "")
        name = "/".join(name for name, _ in parts)
        headings.append(f"{name} [{unit}]" if unit else name)
    return headings


def _are_units(level: Sequence[str], title: str) -> bool:
    filled = [cell for cell in level if cell]
    is_likely = 2 * sum(map(looks_like_unit, filled)) > len(filled)
    has_own_units = any(split_heading(cell)[1] for cell in filled)
    is_titled = letters(title) in ("unit", "units") and not are_asset_ids(filled)
    return is_titled or (is_likely and not has_own_units and not is_asset_name(title))


def _names_assets(level: Sequence[str], title: str, is_pivot: bool) -> bool:
    cells = [cell for cell in level if cell and not is_time_name(split_heading(cell)[0])]
    if any(split_heading(cell)[1] for cell in cells):
        return False
    return is_asset_name(title) or are_asset_ids(cells) or (is_pivot and bool(title))
