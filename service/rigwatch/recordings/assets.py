"""Long-format files, in which a column says which turbine or tag each row belongs to."""

import re
from collections.abc import Collection, Sequence
from itertools import islice

import numpy as np

from rigwatch.errors import InputError
from rigwatch.recordings.holding import MOST_CELLS
from rigwatch.recordings.names import is_counting_name, letters
from rigwatch.recordings.options import ReadOptions
from rigwatch.recordings.quality import quality_of
from rigwatch.recordings.table import Column, Table
from rigwatch.samples import Floats, Ints

MOST_CHANNELS = 20_000

_SLOW_STEP_S = 60.0
_SUFFIX = r"(?P<suffix>name|id|no|nr|number)?"
_ASSET = re.compile(
    rf"(?:(?:wind)?turbine|wtg|wec|asset|device|machine|station|plant|meter|host|site){_SUFFIX}"
)
_TAG = re.compile(
    rf"(?:tag|channel|signal|sensor|variable|var|parameter|metric|field|point|item|node)"
    rf"(?:path)?{_SUFFIX}"
)
_VALUE_NAMES = ("value", "val", "reading", "wert", "varvalue", "tagvalue")


def is_label_name(name: str) -> bool:
    return bool(_ASSET.fullmatch(letters(name)) or _TAG.fullmatch(letters(name)))


def is_asset_name(name: str) -> bool:
    return bool(_ASSET.fullmatch(letters(name)))


def is_value_name(name: str) -> bool:
    return letters(name) in _VALUE_NAMES


def find_label_columns(
    block: Table, times: Floats, taken: Collection[int], options: ReadOptions
) -> list[int]:
    """Return the columns that may say whose row it is: an asset's, a tag's, or both in turn."""
    wanted = options.asset_column
    if wanted and wanted.casefold() == "none" and block.find(wanted) is None:
        return []
    free = {
        at: column
        for at, column in enumerate(block.columns)
        if at not in taken and quality_of(column.name) is None and not is_value_name(column.name)
    }
    assets = [at for at, column in free.items() if _is_named_label(_ASSET, column, times)]
    tags = [at for at, column in free.items() if _is_named_label(_TAG, column, times)]
    has_value = any(is_value_name(name) for name in block.names)
    if "_field" in block.names and has_value:  # InfluxDB: its tags, whatever they are called
        tags = [block.names.index("_field")]
        assets = [at for at, c in free.items() if at > tags[0] and not c.name.startswith("_")]
    if wanted:
        assets = [block.index(wanted)]
    elif not assets and not tags:
        assets = [at for at, column in free.items() if _may_be_label(column, times)]
    if assets and not has_value:
        tags = []
    many = len(assets) if "_field" in block.names else 1
    found = list(dict.fromkeys(assets[:many] + tags[:1]))
    # Rows that still share their time and labels belong to yet another asset.
    if found and not wanted and not _tell_rows_apart([free[at] for at in found], times):
        known = [free[at] for at in found]
        more = (at for at, c in free.items() if at not in found and _may_be_label(c, times, known))
        found = [*islice(more, 1), *found]
    if options.asset and not found and not any("/" in name for name in block.names):
        raise InputError(
            f"{block.name} has no column that names assets, so asset={options.asset} picks "
            "nothing. Name that column with --read asset_column=NAME."
        )
    return found


def _is_text(column: Column) -> bool:
    return bool(column.words.sum() > np.isfinite(column.numbers).sum())


def _is_named_label(pattern: re.Pattern[str], column: Column, times: Floats) -> bool:
    named = pattern.fullmatch(letters(column.name))
    if not named or column.unit:
        return False
    if _is_text(column):
        return True
    numbers = column.numbers[np.isfinite(column.numbers)]
    whole = len(numbers) > 0 and bool((numbers == np.round(numbers)).all())
    return whole and (bool(named["suffix"]) or _tells_rows_apart(column, times))


def _may_be_label(column: Column, times: Floats, known: Sequence[Column] = ()) -> bool:
    """Text, or whole numbers on slow data that are no count within a block."""
    if not _is_text(column):
        numbers, steps_s = column.numbers, np.diff(np.unique(times))
        is_slow = len(steps_s) > 0 and np.median(steps_s) >= _SLOW_STEP_S
        is_name = letters(column.name).endswith(("id", "no", "nr", "number", "name", "unit"))
        if column.unit or not (is_slow or is_name) or not (numbers == np.round(numbers)).all():
            return False
        if is_counting_name(column.name) and letters(column.name) != "id":
            return False
        if len(np.unique(numbers)) > 2 * len(times) / len(np.unique(times)):
            return False
    return _tells_rows_apart(column, times, known)


def _tells_rows_apart(column: Column, times: Floats, known: Sequence[Column] = ()) -> bool:
    """Whether times repeat, but hardly ever for the same label."""
    rows = len(times)
    if len(np.unique(times)) > 0.6 * rows or len(set(column.labels())) > rows / 2:
        return False
    return _tell_rows_apart([column, *known], times)


def _tell_rows_apart(columns: Sequence[Column], times: Floats) -> bool:
    keys = zip(times.tolist(), *(column.labels() for column in columns), strict=True)
    return len(set(keys)) > 0.95 * len(times)


def widen(
    name: str, times: Floats, owners: Ints, values: Floats, owner_count: int
) -> tuple[Floats, Floats]:
    """Give each owner its own columns. A time that an owner repeats gets a row for each."""
    order = np.lexsort((owners, times))
    times, owners, values = times[order], owners[order], values[order]
    position = np.arange(len(times))
    new_time = np.append(True, times[1:] != times[:-1])
    new_owner = new_time | np.append(True, owners[1:] != owners[:-1])
    repeat = position - np.maximum.accumulate(np.where(new_owner, position, 0))
    rows_per_time = np.maximum.reduceat(repeat, np.flatnonzero(new_time)) + 1
    row = (np.cumsum(rows_per_time) - rows_per_time)[np.cumsum(new_time) - 1] + repeat
    shape = (int(rows_per_time.sum()), owner_count, values.shape[1])
    if shape[0] * shape[1] * shape[2] > MOST_CELLS:
        raise InputError(
            f"{name} is too large to hold all {owner_count} assets side by side. "
            "Read one with --read asset=NAME."
        )
    wide = np.full(shape, np.nan)
    wide[row, owners] = values
    return np.repeat(times[new_time], rows_per_time), wide.reshape(shape[0], -1)
