"""Timestamps in any unit, as seconds."""

import math
from datetime import UTC, datetime

from rigwatch.ingest.decoder import MalformedMessageError
from rigwatch.ingest.formats.options import TimeUnit
from rigwatch.ingest.formats.scalars import shown, to_number
from rigwatch.recordings.epochs import EPOCHS, LABVIEW_TO_1970_S, epoch_by_size
from rigwatch.recordings.options import zone_named
from rigwatch.samples import EARLIEST_EPOCH_S

LABVIEW_EPOCH_S = LABVIEW_TO_1970_S
LATEST_EPOCH_S = 7.3e9  # the year 2201

# The smallest date in each unit: 1973, and 1999 for LabVIEW, where Unix seconds reach 2065.
_LABVIEW_FROM = 3e9
_UNIT_FROM = (("ns", 1e17), ("us", 1e14), ("ms", 1e11), ("labview", _LABVIEW_FROM))
_DAY_S = 86_400.0
_QUARTER_HOUR_S, _WIDEST_ZONE_S, _IN_STEP_S = 900.0, 14 * 3600.0, 90.0


class StampReader:
    """Reads one subscription's timestamps in a declared unit, or in the one their size shows."""

    def __init__(self, unit: TimeUnit, timezone: str | None = None) -> None:
        self._unit = unit
        self._unit_confirmed = False
        self._zone = zone_named(timezone) if timezone else UTC
        self._ahead_s = 0.0  # of our clock, the last stamp that named no zone
        self._advised_s = 0.0

    def take_advice(self) -> str | None:
        """Once for each offset: that stamps with no zone seem to be in another one."""
        offset_s = round(self._ahead_s / _QUARTER_HOUR_S) * _QUARTER_HOUR_S
        is_zone = 0 < abs(offset_s) <= _WIDEST_ZONE_S and abs(self._ahead_s - offset_s) < _IN_STEP_S
        if not is_zone or offset_s == self._advised_s:
            return None
        self._advised_s = offset_s
        return (
            f"Its timestamps name no time zone, and are {abs(offset_s) / 3600:g} h "
            f"{'ahead of' if offset_s > 0 else 'behind'} this computer's clock. If they are local "
            'time, set the sender\'s zone, such as timezone = "Europe/Oslo"'
        )

    def seconds(self, stamp: object, arrival_s: float) -> float | None:
        """Return epoch or run time, or None if the arrival time must stand in."""
        unit: str = self._unit
        if type(stamp) is float and unit == "auto" and 0.0 <= stamp < _LABVIEW_FROM:
            return stamp
        if unit == "arrival" or (stamp is None and unit == "auto"):
            return None
        if stamp is None:
            raise _bad_time('The message has no timestamp. Add one, or set time_unit = "arrival".')
        if isinstance(stamp, datetime):
            return _plausible(stamp.timestamp(), stamp, unit)
        number = math.nan if isinstance(stamp, bool) else to_number(stamp)
        if unit == "iso" or math.isnan(number):
            return _plausible(self._read_date(stamp, arrival_s), stamp, "iso")
        if unit == "auto":
            unit = _unit_by_size(number)
        elif not self._unit_confirmed:
            self._confirm_unit(number, arrival_s)
        time_s = _plausible(_convert(number, unit), stamp, unit)
        self._unit_confirmed = True
        return time_s

    def _read_date(self, stamp: object, arrival_s: float) -> float:
        try:
            date = datetime.fromisoformat(stamp.strip().upper() if isinstance(stamp, str) else "")
        except ValueError:
            wanted = "an ISO 8601 date" if self._unit == "iso" else "a number or an ISO 8601 date"
            raise _bad_time(f"The timestamp {shown(stamp)} is not {wanted}.") from None
        if date.tzinfo:
            return date.timestamp()
        # In the hour that autumn repeats, the pass that is nearer to now.
        passes_s = (date.replace(tzinfo=self._zone, fold=fold).timestamp() for fold in (0, 1))
        time_s = min(passes_s, key=lambda found_s: abs(found_s - arrival_s))
        self._ahead_s = time_s - arrival_s
        return time_s

    def _confirm_unit(self, number: float, arrival_s: float) -> None:
        """Refuse a stamp that is today's date in another unit.

        Only until one passes, since a counter of uptime goes through such values in the end.
        """
        likely = _unit_by_size(number)
        is_today = abs(_convert(number, likely) - arrival_s) < _DAY_S
        if likely != self._unit and is_today and arrival_s > EARLIEST_EPOCH_S:
            raise _bad_time(
                f"The timestamp {number:.0f} is read in '{self._unit}', but it is today's date "
                f"in '{likely}'. Set time_unit = \"{likely}\"."
            )


def as_stamp(found: object) -> object:
    """Keep a null where a stamp belongs from passing for a message that has no stamps."""
    return math.nan if found is None else found


def _unit_by_size(number: float) -> str:
    if (epoch := epoch_by_size(number)) is not None:
        return epoch
    for unit, smallest in _UNIT_FROM:
        if number >= smallest:
            return unit
    return "s"


def _convert(number: float, unit: str) -> float:
    # LabVIEW's relative times count from its epoch too, so a small one is run time.
    if unit == "s" or (unit == "labview" and number < EARLIEST_EPOCH_S):
        return number
    return number / EPOCHS[unit].per_second - EPOCHS[unit].to_1970_s


def _plausible(time_s: float, stamp: object, unit: str) -> float:
    if not -EARLIEST_EPOCH_S < time_s < LATEST_EPOCH_S:
        raise _bad_time(
            f"The timestamp {shown(stamp)}, read as '{unit}', is neither a run time nor a date "
            "from 1970 to 2200. Check time_unit and the sender's clock."
        )
    return time_s


def _bad_time(message: str) -> MalformedMessageError:
    return MalformedMessageError(message, "bad_time")
