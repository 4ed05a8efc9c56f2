"""Keeps the days of a stream's parts, and the baselines of those that were replaced."""

import time
from collections.abc import Sequence
from typing import Any

from rigwatch.alarms.alarm import point_name
from rigwatch.detect._part_names import part_called
from rigwatch.errors import InputError, NotFound, suggest
from rigwatch.pipeline._days import add_step, day_number
from rigwatch.pipeline._part_history import PartHistory, health_table, histories_of
from rigwatch.pipeline._replacements import Replacement
from rigwatch.pipeline.stream import Pipeline, Step
from rigwatch.recordings.names import find_name
from rigwatch.samples import EARLIEST_EPOCH_S
from rigwatch.serve._health_store import RECENT_DAYS, HealthStore
from rigwatch.timetext import DAY_S, time_text

_LONGEST_AGO_S = 730 * DAY_S  # an earlier date is more likely a slip of the pen


class PartKeeper:
    def __init__(self, pipeline: Pipeline, store: HealthStore) -> None:
        self._stream, self._store = pipeline.stream, store
        self._watches = [watch for watch in pipeline.watches if watch.components]
        recent = store.recent_days(self._stream)
        self._days = {
            watch: {
                subject: recent.setdefault(point_name(watch.name, subject), {})
                for subject in watch.components
            }
            for watch in self._watches
        }
        self.histories = [
            history
            for watch in self._watches
            for history in histories_of(watch.name, watch.detector, self._days[watch])
        ]
        store.changes.parts |= {(self._stream, one.point): one for one in self.histories}
        self._newest_day = max((n for days in recent.values() for n in days), default=0)
        self.revision = 0  # grows with each change, for the page
        for replacement in store.replacements(self._stream):
            self._renew(replacement)

    def add(self, steps: Sequence[Step]) -> None:
        for step in (step for step in steps if len(step.idle)):
            first, last = (day_number(step.segment.times.item(at)) for at in (0, -1))
            if first < self._newest_day:
                self._go_back_to(first, last)
            for watch, days in self._days.items():
                for subject, number in add_step(days, watch, step):
                    key = self._stream, point_name(watch.name, subject), number
                    self._store.changes.days[key] = days[subject][number]
                    self.revision += 1
            if last != self._newest_day:
                self._forget_days_before(last - RECENT_DAYS + 1)
                self._newest_day = last

    def table(self) -> dict[str, Any]:
        return health_table(self.histories, by_latest=True) | {"days": RECENT_DAYS}

    def find(self, asset: str, part: str | None) -> list[PartHistory]:
        """With no `part`, all those of the machine."""
        assets = list(dict.fromkeys(one.component.asset for one in self.histories))
        if not asset and assets != [""]:
            raise InputError(f"Say which 'asset'. {suggest('', assets)}")
        if (at := find_name(asset, assets) if asset else 0) is None:
            raise NotFound(f"'{self._stream}' has no machine '{asset}'. {suggest(asset, assets)}")
        own = {
            one.component.name: one for one in self.histories if one.component.asset == assets[at]
        }
        if part is None:
            return [*own.values()]
        if (name := part_called(part, [*own])) is None:
            raise NotFound(f"'{asset or self._stream}' has no part '{part}'. {suggest(part, own)}")
        return [own[name]]

    async def whole(self, history: PartHistory) -> PartHistory:
        return history._replace(days=await self._store.all_days(self._stream, history.point))

    async def replace(self, parts: Sequence[PartHistory], at_s: float | None) -> float:
        """Return when it counts from, which by default is the newest sample."""
        stamps = (day.last_s for one in self.histories for day in one.days.values())
        newest_s = max(stamps, default=time.time())
        if at_s is None:
            at_s = newest_s
        elif (at_s > EARLIEST_EPOCH_S) != (newest_s > EARLIEST_EPOCH_S):
            raise InputError(
                f"The newest sample is stamped {time_text(newest_s)}. Give a time on that clock."
            )
        elif at_s > max(newest_s, time.time() * (newest_s > EARLIEST_EPOCH_S)) + DAY_S:
            raise InputError(f"{time_text(at_s)} is in the future. Wait until the work is done.")
        elif at_s < newest_s - _LONGEST_AGO_S:
            raise InputError(f"{time_text(at_s)} is over two years ago. Check the date.")
        replacements = [Replacement(*one.component[:2], at_s) for one in parts]
        await self._store.add_replacements(self._stream, replacements)
        for replacement in replacements:
            self._renew(replacement)
        self.revision += 1
        return at_s

    async def undo(self, parts: Sequence[PartHistory]) -> list[PartHistory]:
        """Take back the latest replacement of each, and return the parts that had one."""
        stored = self._store.replacements(self._stream)
        wanted = {one.component[:2] for one in parts}
        latest = {one[:2]: one for one in stored if one[:2] in wanted}
        undone = [*latest.values()]
        if not undone:
            raise NotFound("No replacement is recorded there, so there is none to take back.")
        await self._store.remove_replacements(self._stream, undone)
        for replacement in undone:
            for watch, component in replacement.within(self._watches):
                watch.detector.renew(component, None)
        for earlier in (one for one in stored if one[:2] in wanted and one not in undone):
            self._renew(earlier)
        self.revision += 1
        return [one for one in parts if one.component[:2] in latest]

    def _renew(self, replacement: Replacement) -> None:
        for watch, component in replacement.within(self._watches):
            point = point_name(watch.name, component.subject)
            days = self._store.days(self._stream, point, replacement.first_whole_day)
            watch.detector.renew(component, [day.channels for day in days.values()])

    def _go_back_to(self, first: int, last: int) -> None:
        """The clock was set back, or old data is sent again, which must not overwrite its days."""
        for point, days in self._store.recent_days(self._stream).items():
            stored = self._store.days(self._stream, point, first - RECENT_DAYS, last + RECENT_DAYS)
            days.clear()
            days |= stored

    def _forget_days_before(self, first: int) -> None:
        for days in self._store.recent_days(self._stream).values():
            for number in [number for number in days if number < first]:
                del days[number]
