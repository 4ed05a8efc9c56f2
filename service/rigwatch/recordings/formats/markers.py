"""Motion-capture text, whose header names markers and not columns: Qualisys, TRC and Vicon."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rigwatch.errors import InputError
from rigwatch.recordings.cells import parse_number
from rigwatch.recordings.formats.layout import Layout, Row, is_value, trimmed
from rigwatch.recordings.table import Table

_AXES = ("X", "Y", "Z")


@dataclass(frozen=True)
class Markers:
    layout: Layout
    rate_hz: float | None
    lost_as_zero: bool = False

    def with_lost_missing(self, block: Table) -> Table:
        """Qualisys writes 0, 0, 0 for a marker that no camera sees."""
        columns = list(block.columns)
        for first in range(len(columns) % 3, len(columns), 3) if self.lost_as_zero else ():
            lost = np.all([column.numbers == 0 for column in columns[first : first + 3]], axis=0)
            for at in range(first, first + 3):
                columns[at] = replace(
                    columns[at], numbers=np.where(lost, np.nan, columns[at].numbers)
                )
        return replace(block, columns=tuple(columns))


def find_markers(file: str, head: Sequence[Row]) -> Markers | None:
    rows = [trimmed(row) for row in head[:60]]
    keys = {row[0]: (at, row[1:]) for at, row in enumerate(rows) if row}
    if "NO_OF_FRAMES" in keys and "FREQUENCY" in keys:
        return _qualisys(file, rows, keys)
    if "PathFileType" in keys and "Frame#" in keys and len(rows) > 5:
        settings, (at, names) = dict(zip(rows[1], rows[2], strict=False)), keys["Frame#"]
        layout = _layout(at + 2, ["Frame", "Time"], names[1:], settings.get("Units", ""))
        return Markers(layout, _rate([settings.get("DataRate", "")]))
    if rows[:1] == [["Trajectories"]] and len(rows) > 5:
        names = [name.rpartition(":")[2] for name in rows[2]]
        return Markers(
            _layout(5, ["Frame", "Sub Frame"], names, "".join(rows[4][2:3])), _rate(rows[1])
        )
    return None


def _qualisys(file: str, rows: list[Row], keys: dict[str, tuple[int, Row]]) -> Markers | None:
    rate_hz = _rate(keys["FREQUENCY"][1])
    start = next((at for at, row in enumerate(rows) if row and all(map(is_value, row[:2]))), None)
    if "MARKER_NAMES" not in keys or start is None:
        return Markers(Layout(0, (), ()), rate_hz)  # its other exports name their own columns
    names = keys["MARKER_NAMES"][1]
    spare = max(map(len, rows[start:])) - 3 * len(names)
    if spare not in (0, 2):
        raise InputError(
            f"{file} names {len(names)} markers, but its rows do not hold X, Y and Z of each. "
            "Export 3D positions alone, or name every column with --read names=a,b,c."
        )
    return Markers(_layout(start, ["Frame", "Time"][:spare], names, "mm"), rate_hz, True)


def _layout(start: int, leading: Row, markers: Row, unit: str) -> Layout:
    names = [f"{marker}_{axis}" for marker in markers if marker for axis in _AXES]
    units = ("",) * len(leading) + (unit,) * len(names)
    return Layout(start, (*leading, *names), units, (), len(leading) + 1)


def _rate(cells: Row) -> float | None:
    rate_hz = parse_number(cells[0]) if cells else None
    return rate_hz if rate_hz and 0 < rate_hz < np.inf else None
