"""Finds the channels that are axes or phases of one sensor, such as Fx, Fy and Fz."""

import re
from collections import defaultdict
from collections.abc import Sequence

# What tells siblings apart, and how many it takes. Two names may differ in a or b by chance.
_FAMILIES = (("[xyz]", 2), ("[abc]", 3), ("[uvw]", 3), ("[rst]", 3), ("(?<=l)[123]", 3))


def sibling_groups(names: Sequence[str]) -> list[list[int]]:
    """The positions of the names that differ only in one such letter."""
    groups: list[list[int]] = []
    for marks, fewest in _FAMILIES:
        by_rest: dict[tuple[str, str], list[int]] = defaultdict(list)
        for at, name in enumerate(name.casefold() for name in names):
            for mark in re.finditer(marks, name):
                by_rest[name[: mark.start()], name[mark.end() :]].append(at)
        groups += [own for rest, own in by_rest.items() if len(own) >= fewest and any(rest)]
    return groups
