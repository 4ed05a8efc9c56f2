"""One pass over a file settles how all of it is read, so that every piece is read alike."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from functools import reduce
from itertools import compress

import numpy as np

from rigwatch.errors import InputError, suggest
from rigwatch.recordings.assets import MOST_CHANNELS, find_label_columns, is_value_name, widen
from rigwatch.recordings.clock import Clock
from rigwatch.recordings.dates import DAY_S
from rigwatch.recordings.extras import Extras
from rigwatch.recordings.holding import on_one_grid
from rigwatch.recordings.names import counted, distinct, find_name, fold, listed
from rigwatch.recordings.options import ReadOptions
from rigwatch.recordings.quality import is_good
from rigwatch.recordings.recording import Recording
from rigwatch.recordings.spreading import spread_evenly
from rigwatch.recordings.survey import MOST_STATES, Survey
from rigwatch.recordings.table import Table, Texts
from rigwatch.recordings.zones import find_clock_change, unfold, utc_offsets
from rigwatch.samples import EARLIEST_EPOCH_S, Bools, Floats, Ints
from rigwatch.timetext import duration_text
from rigwatch.words import FIRST_CODE, LAST_CODE

_MARKER = re.compile(r"([$*#!=<_-]).+(\1|>)")  # as $RT_OFF$ is set apart
_MARKER_SHARE = 0.25  # of a usual tag's rows. More would drop a dead sensor's channel too


@dataclass(frozen=True)
class Rows:
    """Rows in the file's own order and format, long or wide."""

    times: Floats
    repeat_s: Floats  # how much later the row is, if it is from the second pass of a repeated hour
    owners: Ints  # which asset's row it is
    values: Floats

    def take(self, kept: Bools | Ints | slice) -> "Rows":
        return Rows(*(getattr(self, field.name)[kept] for field in fields(self)))

    @staticmethod
    def join(parts: list["Rows"]) -> "Rows":
        return Rows(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Rows)))


class Plan:
    """A file's channels, assets and row order, and the means to read its blocks by them."""

    def __init__(
        self, blocks: Iterable[Table], clock: Clock, options: ReadOptions, notes: list[str]
    ) -> None:
        first = next(iter(blocks))
        self._name, self._clock, self._options = first.name, clock, options
        self._names = first.names
        self._survey = Survey(first, options)
        self._labels = find_label_columns(
            first, clock.read(first).seconds, clock.positions, options
        )
        self._extras = Extras(first, (*clock.positions, *self._labels), options, self._labels)
        values = [at for at, name in enumerate(first.names) if is_value_name(name)]
        # In a historian's table each row is one tag's value, which may be a word.
        self._value = values[0] if len(values) == 1 and self._labels else None
        self._words_of: dict[str, Counter[str]] = {}
        self._assets: dict[str, None] = {}
        self._rows_of = Counter[str]()
        self._rises = self._falls = self._timeless = 0
        self._dated = self._local = self._folded = self._past_midnight = False
        self._needs_new_times = self._has_repeats = False
        self._look_through(blocks)
        self._check_rows(first)
        self._choose_channels(blocks, notes)
        if self._timeless:
            is_most = self._timeless >= self._rows_of.total()
            notes.append(
                f"Left out {counted(self._timeless, 'row')} without a time."
                + " If all rows are evenly spaced samples, add --read time_column=none --read "
                "rate_hz=HZ." * is_most
            )
        self._notes = notes

    def _look_through(self, blocks: Iterable[Table]) -> None:
        last_s: Floats = np.empty(0)
        dated = total = 0
        for block, kept, times, repeat_s, labels in self._timed(blocks, counting=True):
            self._survey.add(block)
            self._extras.add(block, kept, times, labels)
            self._look_at_stamps(block, kept, times, labels)
            self._rows_of += Counter({"": len(times)} if labels is None else labels.tolist())
            if len(self._rows_of) > MOST_CHANNELS:
                break
            steps_s = np.diff(np.append(last_s, times))
            if self._clock.unit == "time of day" and (np.abs(steps_s) > DAY_S / 2).any():
                self._past_midnight = True
                steps_s = np.where(np.abs(steps_s) > DAY_S / 2, -steps_s, steps_s)
            self._rises += int((steps_s > 0).sum())
            self._falls += int((steps_s < 0).sum())
            self._folded |= bool(repeat_s.any())
            dated, total = dated + int((times > EARLIEST_EPOCH_S).sum()), total + len(times)
            last_s = times[-1:] if len(times) else last_s
        self._dated = 2 * dated > total
        named = sorted(filter(None, self._rows_of))
        is_told = self._options.asset_column or "_field" in self._names
        self._long = len(named) > (0 if is_told else 1)
        self._owners = {owner: code for code, owner in enumerate(named if self._long else [""])}

    def _look_at_stamps(
        self, block: Table, kept: Bools, times: Floats, labels: Texts | None
    ) -> None:
        """Note whether the rows will need other times than their own, which takes all of them."""
        if labels is not None and self._value is not None:
            column = block.columns[self._value]
            worded = column.words[kept]
            for label, word in zip(labels[worded], column.labels()[kept][worded], strict=True):
                if len(words := self._words_of.setdefault(label, Counter())) <= MOST_STATES:
                    words[word] += 1
        if self._options.stamps == "keep" or self._needs_new_times or not len(times):
            return
        if labels is not None and (count := len(set(labels.tolist()))) > 1:
            cells = count * len(np.unique(times))
            self._needs_new_times = not 0.95 * cells < len(times) < 1.02 * cells
        elif self._value is not None or self._options.hold:
            self._needs_new_times = True
        else:
            values = np.column_stack([column.numbers[kept] for column in block.columns])
            self._needs_new_times = spread_evenly(times, values) is not None
            self._has_repeats |= bool((times[1:] == times[:-1]).any())

    def _timed(
        self, blocks: Iterable[Table], first_row: int = 0, *, counting: bool = False
    ) -> Iterator[tuple[Table, Bools, Floats, Floats, Texts | None]]:
        """Yield each block, which rows of it count, and their times, repeats and owners."""
        zone = self._options.zone
        for block in blocks:
            stamps = self._clock.read(block, first_row)
            first_row += block.rows
            kept = np.isfinite(stamps.seconds)
            if counting:
                self._timeless += int((~kept).sum())
                self._local |= bool(stamps.local.any())
            parts = [block.columns[position].labels() for position in self._labels]
            if self._options.asset and parts:
                assets = parts.pop(0)
                self._assets |= dict.fromkeys(assets)
                wanted = fold(self._options.asset)
                kept &= np.isin(assets, [name for name in set(assets) if fold(name) == wanted])
            labels = parts[-1] if parts else None
            if len(parts) > 1:
                labels = reduce(lambda one, other: one + "." + other, parts[:-1]) + "/" + parts[-1]
            times, local = stamps.seconds[kept], stamps.local[kept]
            repeat_s = np.zeros(len(times))
            offset_s, repeat_s[local] = utc_offsets(times[local], zone)
            times[local] -= offset_s
            yield block, kept, times, repeat_s, None if labels is None else labels[kept]

    def _check_rows(self, first: Table) -> None:
        asset = self._options.asset
        if (
            asset
            and self._labels
            and not self._rows_of
            and find_name(asset, list(self._assets)) is None
        ):
            choices = suggest(asset, sorted(self._assets))
            raise InputError(f"{self._name} has no asset '{asset}'. {choices}")
        if not self._rows_of:
            column = first.columns[self._clock.columns[0]]
            example = next(filter(None, column.labels()), "")
            raise InputError(
                f"{self._name} has no row with a valid time: '{column.name}' holds '{example}'. "
                "Check --read date_order=, or name another column with --read time_column=NAME."
            )

    def _leave_out_markers(self, blocks: Iterable[Table], notes: list[str]) -> None:
        """A historian notes its starts and stops as rare rows, under tags that measure nothing."""
        if self._value is None or not self._long or self._options.extras == "keep":
            return
        few = _MARKER_SHARE * np.median([self._rows_of[tag] for tag in self._owners])
        marked = [tag for tag in self._owners if _MARKER.fullmatch(tag)]
        silent = {tag for tag in self._owners if self._rows_of[tag] <= few}
        for block, kept, _, _, labels in self._timed(blocks) if silent else ():
            column = block.columns[self._value]
            is_read = np.isfinite(column.numbers) | column.words
            is_read &= ~self._extras.bad_rows(block).get(self._value, np.False_)
            silent -= set(() if labels is None else labels[is_read[kept]].tolist())
        markers = sorted({*silent, *(marked if 2 * len(marked) <= len(self._owners) else ())})
        if markers:
            tags = (tag for tag in self._owners if tag not in markers)
            self._owners = {tag: code for code, tag in enumerate(tags)}
            notes.append(
                f"Left out the rows of {listed(markers)}, which are marks of the logger and hold "
                "no readings. To keep them, add --read extras=keep."
            )

    def _choose_channels(self, blocks: Iterable[Table], notes: list[str]) -> None:
        survey, options, first = self._survey, self._options, next(iter(blocks))
        labels = self._labels if self._long or options.asset else []
        others = [
            position
            for position, column in enumerate(first.columns)
            if position not in (*self._clock.positions, *labels)
            and not (column.clock or survey.is_row_index(position) or survey.is_filler(position))
        ]
        headings = [_heading(first, position) for position in self._clock.columns]
        if echoes := [position for position in others if _heading(first, position) in headings]:
            notes.append(
                f"Several columns are called '{first.names[echoes[0]]}'. One of them was used as "
                "the time of all channels."
            )
            others = [position for position in others if position not in echoes]
        is_one_of_wide = bool(options.asset and not self._labels)
        if is_one_of_wide:
            others = self._columns_of_asset(first, others, options.asset or "")
        others = self._extras.settle(others, notes)
        self._leave_out_markers(blocks, notes)
        tag_states = {
            tag: [*words]
            for tag, words in self._words_of.items()
            if self._long and 2 * words.total() > self._rows_of[tag] and _are_states(words)
        }
        numeric = [
            at for at in others if not survey.is_text(at) or (tag_states and at == self._value)
        ]
        # Beside a tag's value, text describes the tag.
        worded = [
            at for at in others if at not in numeric and survey.states(at) and self._value is None
        ]
        self._positions, self._worded = (
            numeric + worded,
            {*worded, *[self._value] * bool(tag_states)},
        )
        if texts := [
            first.names[position] for position in others if position not in self._positions
        ]:
            notes.append(f"Left out columns of text: {listed(texts)}.")
        if not numeric:
            raise InputError(f"{self._name} holds no time series: it has times, but no numbers.")
        only_states = self._words_of.keys() == tag_states.keys()
        notes += survey.notes(numeric, with_words=not (tag_states and only_states))
        words = [*map(survey.states, worded), *tag_states.values()]
        self._words = tuple(dict.fromkeys(word for own in words for word in own))
        self._is_state = np.array(
            [
                at in worded or (at == self._value and owner in tag_states)
                for owner in self._owners
                for at in self._positions
            ]
        )

        columns = [first.columns[position] for position in self._positions]
        names = [c.name.partition("/")[2] if is_one_of_wide else c.name for c in columns]
        if self._long:
            if len(self._owners) * len(names) > MOST_CHANNELS:
                raise InputError(
                    f"{self._name}: the column '{first.names[labels[-1]]}' would make over "
                    f"{MOST_CHANNELS} channels. If it names no assets, add "
                    "--read asset_column=none."
                )
            names = [
                owner if is_value_name(name) else f"{owner}/{name}"
                for owner in self._owners
                for name in names
            ]
            notes.append(
                f"The rows belong to different assets, so each of {listed(list(self._owners))} has "
                "its own channels. To read one alone, add --read asset=NAME. If they are not "
                "assets, add --read asset_column=none."
            )
            if unowned := self._rows_of[""]:
                notes.append(f"Left out {counted(unowned, 'row')} without an asset.")
        self._channels = tuple(distinct(names))
        self._units = tuple(column.unit for column in columns) * len(self._owners)
        if states := [
            name for name, flag in zip(self._channels, self._is_state, strict=True) if flag
        ]:
            notes.append(
                f"These columns hold text, which only a gate condition can use: {listed(states)}."
            )
        if len(set(names)) < len(names):
            renamed = [new for new, old in zip(self._channels, names, strict=True) if new != old]
            notes.append(f"Columns that share a name were numbered: {listed(renamed)}.")

    def _columns_of_asset(self, first: Table, positions: list[int], asset: str) -> list[int]:
        """Of a wide file, whose headings are ASSET/channel."""
        owners = {
            at: first.names[at].partition("/")[0] for at in positions if "/" in first.names[at]
        }
        if own := [at for at, owner in owners.items() if fold(owner) == fold(asset)]:
            return own
        choices = suggest(asset, dict.fromkeys(owners.values()))
        raise InputError(f"{self._name} has no asset '{asset}'. {choices}")

    @property
    def in_order(self) -> bool:
        """Whether the rows can be handed on as they come."""
        may_repeat_an_hour = self._has_repeats and self._local and self._options.timezone is None
        return not (self._needs_new_times or may_repeat_an_hour) and self._is_sorted

    @property
    def _is_sorted(self) -> bool:
        if self._folded or self._past_midnight:
            return False
        return not self._falls or not (self._dated or self._long or self._newest_first)

    @property
    def _newest_first(self) -> bool:
        return self._falls > self._rises

    def rows(self, blocks: Iterable[Table], first_row: int = 0) -> Iterator[Rows]:
        for block, kept, times, repeat_s, labels in self._timed(blocks, first_row):
            values = np.empty((len(times), len(self._positions)))
            bad = self._extras.bad_rows(block)
            for at, position in enumerate(self._positions):
                column = block.columns[position]
                values[:, at] = self._survey.clean(position, column.numbers[kept])
                if position in self._worded:
                    words = column.words[kept]
                    values[words, at] = column.with_words_coded()[kept][words]
                if position in bad:
                    values[bad[position][kept], at] = np.nan
            owners = np.zeros(len(times), dtype=np.intp)
            if labels is not None and self._long:
                owners[:] = [self._owners.get(label, -1) for label in labels]
            rows = Rows(times, repeat_s, owners, values)
            yield rows.take(owners >= 0) if (owners < 0).any() else rows

    def put_in_order(self, rows: Rows) -> Rows:
        """Return all of a file's rows, oldest first."""
        if self._is_sorted:
            if self._local and self._options.timezone is None and len(rows.times):
                self._refuse_clock_change(rows.times[rows.owners == rows.owners[0]])
            return rows
        if self._newest_first:
            rows = rows.take(slice(None, None, -1))
            self._notes.append("The newest row came first; the order was reversed.")
        times = unfold(rows.times, rows.repeat_s, rows.owners) if self._folded else rows.times
        if self._past_midnight:
            for owner in self._owners.values():
                own = rows.owners == owner
                midnights = np.diff(times[own], prepend=times[own][:1]) < -DAY_S / 2
                times[own] += DAY_S * np.cumsum(midnights)
        elif self._local and self._options.timezone is None:
            self._refuse_clock_change(times[rows.owners == rows.owners[0]])
        rows = Rows(times, rows.repeat_s, rows.owners, rows.values)
        if not self._dated or not (late := int((np.diff(times) < 0).sum())):
            return rows
        if not self._long:
            self._notes.append(f"The time went back at {counted(late, 'row')}; rows were sorted.")
        return rows.take(np.argsort(times, kind="stable"))

    def _refuse_clock_change(self, wall_s: Floats) -> None:
        if moment := find_clock_change(wall_s):
            raise InputError(
                f"{self._name}: the clock goes back an hour at {moment:%Y-%m-%d %H:%M}, as at the "
                "end of summer time. Name its zone, as in --read timezone=Europe/Oslo, or keep "
                "the times as they are with --read timezone=UTC."
            )

    def recording(self, rows: Rows, *, is_whole: bool = False) -> Recording:
        """Only all of a file's rows can be given new times."""
        times, values, reported = rows.times, rows.values, None
        if self._long:
            marked = np.column_stack([values, np.ones(len(times))]) if is_whole else values
            times, values = widen(self._name, times, rows.owners, marked, len(self._owners))
            if is_whole:
                values = values.reshape(len(times), len(self._owners), -1)
                reported = (values[..., -1] == 1).repeat(len(self._positions), axis=1)
                values = values[..., :-1].reshape(len(times), -1)
        if is_whole and self._options.stamps == "auto":
            times, values = self._with_new_times(times, values, reported)
        is_state = self._is_state
        states = {self._channels[at]: values[:, at] for at in np.flatnonzero(is_state)}
        if states:
            values = values[:, ~is_state]
            values[(values >= FIRST_CODE) & (values < LAST_CODE)] = np.nan
        channels, units = (tuple(compress(own, ~is_state)) for own in (self._channels, self._units))
        notes = tuple(dict.fromkeys(self._notes))
        return Recording(self._name, times, channels, units, values, notes, states, self._words)

    def _with_new_times(
        self, times: Floats, values: Floats, reported: Bools | None
    ) -> tuple[Floats, Floats]:
        hold, undo = (
            self._options.hold,
            ("To leave the timestamps as they are, add --read stamps=keep"),
        )
        if not hold and (spread := spread_evenly(times, values)):
            self._notes.append(
                f"The timestamps step by {duration_text(spread.resolution_s)}, which is too coarse "
                f"to tell the rows apart, so the rows were spaced evenly at {spread.rate_hz:.6g} "
                "Hz. If instead rows were lost, add --read stamps=keep. If rows of one time are "
                "different assets, add --read asset_column=NAME."
            )
            return spread.times, values
        is_tagged = self._value is not None
        if not (hold or is_tagged or self._long) or (np.diff(times) < 0).any():
            return times, values
        if reported is None:
            reported = np.ones(values.shape, dtype=bool) if is_tagged else ~np.isnan(values)
        hold = False if hold is None and not is_tagged else hold
        if grid := on_one_grid(self._name, times, values, reported, hold):
            held = listed([self._channels[column] for column in grid.held])
            self._notes.append(
                "The channels have separate timestamps, so they were put on one grid at "
                f"{grid.rate_hz:.6g} Hz. "
                + f"In {held}, each reading is repeated until the next (--read hold=false turns "
                "that off). " * bool(held) + f"{undo}."
            )
            return grid.times, grid.values
        return times, values

    def whole_rows(self, rows: Rows) -> int:
        """Return how many of these rows no later row of the file can add to."""
        if self._long and len(rows.times):
            return int(np.searchsorted(rows.times, rows.times[-1]))
        return len(rows.times)


def _are_states(words: Counter[str]) -> bool:
    """Unlike those of a sensor that says Bad throughout."""
    return len(words) <= MOST_STATES and not all(is_good(word) is False for word in words)


def _heading(block: Table, position: int) -> tuple[str, str]:
    return block.columns[position].name, block.columns[position].unit
