"""A logbook: a table of failures, each with its time and the part that failed."""

from pathlib import Path
from typing import NamedTuple

from rigwatch.errors import InputError
from rigwatch.recordings.assets import is_asset_name
from rigwatch.recordings.names import find_name, letters, listed
from rigwatch.recordings.options import ReadOptions
from rigwatch.recordings.periods import has_periods, table_of_times, times_in

_PARTS = ("component", "part", "subsystem", "assembly")
_TIMES = ("timestamp", "time", "date", "datetime", "failuretime", "failuredate", "at", "start")


class Failure(NamedTuple):
    at_s: float
    asset: str  # empty: the only machine
    part: str  # in the logbook's words; empty: any


def read_logbook(path: Path, options: ReadOptions) -> list[Failure] | None:
    """None if the table is no logbook: it has no column of parts, or it has starts and ends."""
    table = table_of_times(path, options)
    by_name = {letters(column.name): column for column in reversed(table.columns)}
    parts = next((by_name[name] for name in _PARTS if name in by_name), None)
    if parts is None or has_periods(table):
        return None
    stamps = next((by_name[name] for name in _TIMES if name in by_name), None)
    if stamps is None:
        raise InputError(
            f"{table.name} has no column of times, only {listed(table.names)}. Give it a heading "
            "row such as turbine,component,time."
        )
    assets = next((c.labels() for c in table.columns if is_asset_name(c.name)), [""] * table.rows)
    failures = []
    rows = zip(times_in(table, [stamps], options), assets, parts.labels(), strict=True)
    for line, ((at_s,), asset, part) in enumerate(rows, start=1):
        if at_s is None and (asset or part):
            raise InputError(f"{table.name}, row {line}: the failure has no time. Give it one.")
        is_wanted = not (asset and options.asset) or find_name(asset, [options.asset]) is not None
        if at_s is not None and is_wanted:
            failures.append(Failure(at_s, asset, part))
    return sorted(failures)
