"""Wall-clock times to UTC, across clock changes."""

from datetime import datetime, timedelta, tzinfo

import numpy as np

from rigwatch.recordings.dates import DAY_S
from rigwatch.samples import Floats, Ints

_QUARTER_HOUR_S = 900  # clocks change only on the quarter hour
_YEAR_3000_S = 3.25e10


def wall_clock(seconds: float) -> datetime:
    return datetime(1970, 1, 1) + timedelta(seconds=min(max(seconds, -_YEAR_3000_S), _YEAR_3000_S))


def utc_offsets(wall_s: Floats, zone: tzinfo) -> tuple[Floats, Floats]:
    """Return each time's offset, and how long until the clock shows it again (mostly 0), in s."""
    if (fixed := zone.utcoffset(None)) is not None:
        return np.full(len(wall_s), fixed.total_seconds()), np.zeros(len(wall_s))
    quarters, which = np.unique(wall_s // _QUARTER_HOUR_S, return_inverse=True)
    moments = [wall_clock(quarter * _QUARTER_HOUR_S) for quarter in quarters.tolist()]
    first_s, second_s = (
        np.array(
            [(zone.utcoffset(m.replace(fold=fold)) or timedelta()).total_seconds() for m in moments]
        )
        for fold in (0, 1)
    )
    return first_s[which], np.maximum(first_s - second_s, 0)[which]


def unfold(times: Floats, repeat_s: Floats, owners: Ints) -> Floats:
    """Move the second pass through a repeated hour to where it belongs, for each row's owner."""
    times = times.copy()
    repeated = np.flatnonzero(repeat_s)
    moments = np.unique(times[repeated])
    dusks = moments[np.diff(moments, prepend=-np.inf) > DAY_S]
    nights = np.column_stack([owners[repeated], np.searchsorted(dusks, times[repeated], "right")])
    for night in np.unique(nights, axis=0):
        rows = repeated[(nights == night).all(axis=1)]
        steps_s = np.diff(times[rows])
        if len(steps_s) and steps_s.min() < 0:
            second = rows[steps_s.argmin() + 1 :]
        elif len(rows) % 2 == 0 and not steps_s[::2].any() and steps_s[1::2].all():
            second = rows[1::2]  # sorted by the wall clock, so each time stands twice in a row
        else:
            continue
        times[second] += repeat_s[second]
    return times


def find_clock_change(wall_s: Floats) -> datetime | None:
    """Return where one asset's clock goes back an hour on a night when summer time may end."""
    steps_s = np.diff(wall_s)
    if not (steps_s > 0).any():
        return None
    typical_s = np.median(steps_s[steps_s > 0])
    goes_back = (steps_s < 0) & (np.abs(steps_s + 3600 - typical_s) <= typical_s)
    # Hourly or sorted, each stamp of that hour stands twice instead, and no other near it does.
    twice_s = wall_s[1:][steps_s == 0]
    near = np.searchsorted(twice_s, twice_s + DAY_S / 2) - np.searchsorted(
        twice_s, twice_s - DAY_S / 2
    )
    within = np.searchsorted(twice_s, twice_s + 3599) - np.arange(len(twice_s))
    if 1 <= typical_s <= 3600 and len(twice_s) < len(steps_s) / 2:
        goes_back[steps_s == 0] = (near == within) & (within == round(3600 / typical_s))
    for row in np.flatnonzero(goes_back):
        moment = wall_clock(wall_s[row + 1])
        if moment.month in (3, 4, 9, 10, 11) and moment.weekday() >= 5 and not 3 < moment.hour < 23:
            return moment
    return None
