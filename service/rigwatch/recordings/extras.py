"""The columns of a table that are no channels: flags of quality, and bookkeeping."""

import re
from collections import Counter
from collections.abc import Collection

import numpy as np

from rigwatch.recordings.assets import is_value_name
from rigwatch.recordings.names import counted, is_counting_name, letters, listed
from rigwatch.recordings.options import ReadOptions
from rigwatch.recordings.quality import good_flags, is_good, is_surely_quality, quality_of
from rigwatch.recordings.table import Table
from rigwatch.samples import Bools

_MOST_FLAGS = 24
_FLUX = ("result", "table", "_start", "_stop", "_measurement")  # beside InfluxDB's _time
_TAG_DETAILS = re.compile(r"(?:tag|quality)(?:id|key|detail)|vvalue|annotated|substituted|timems")


class Extras:
    """Takes every block of a file, then says which columns they are."""

    def __init__(self, first: Table, taken: Collection[int], options: ReadOptions) -> None:
        self._names, self._options = first.names, options
        free = [at for at in range(len(self._names)) if at not in taken]
        self._flags = {at: Counter[str]() for at in free if quality_of(self._names[at]) is not None}
        self._has_value = any(map(is_value_name, self._names))
        self._counts = {at: [0, 0] for at in free if is_counting_name(self._names[at])}
        self.bookkeeping = [
            at
            for at in free
            if (self._names[at] in _FLUX and "_time" in self._names)
            or (self._has_value and _TAG_DETAILS.fullmatch(letters(self._names[at])))
        ]
        self._good: dict[int, list[str]] = {}
        self._flagged: dict[int, list[int]] = {}  # by channel

    def add(self, block: Table) -> None:
        for at, flags in list(self._flags.items()):
            flags.update(block.columns[at].labels().tolist())
            if len(flags) > _MOST_FLAGS:
                del self._flags[at]
        for at, counts in self._counts.items():
            steps = np.diff(block.columns[at].numbers)
            counts[0] += int((steps == 1).sum())
            counts[1] += len(steps)

    def settle(self, channels: list[int], notes: list[str]) -> list[int]:
        """Return those of `channels` that are none of its own."""
        if self._options.extras == "keep":
            return channels
        self.bookkeeping += [
            at for at, (ones, all_) in self._counts.items() if ones > 0.9 * all_ > 2
        ]
        flags = [at for at in self._flags if at in channels and self._is_flag(at)]
        if dropped := [self._names[at] for at in channels if at in self.bookkeeping]:
            notes.append(
                f"Left out, as bookkeeping: {listed(dropped)}. To keep them, add "
                "--read extras=keep."
            )
        kept = [at for at in channels if at not in (*self.bookkeeping, *flags)]
        for at in flags:
            if not (targets := self._targets(at, flags, kept)):
                kept.append(at)
                continue
            counts, given = self._flags[at], self._options.good
            wanted = {flag.casefold() for flag in given or ()}
            good = [f for f in counts if f.casefold() in wanted] if given else good_flags(counts)
            self._good[at] = [*good, ""]
            for target in targets:
                self._flagged.setdefault(target, []).append(at)
            bad = sum(count for flag, count in counts.items() if flag not in self._good[at])
            notes.append(
                f"'{self._names[at]}' was read as quality, with {listed(good) or 'nothing'} as "
                f"good: {counted(bad, 'row')} taken as missing. To change that, add --read "
                "good=FLAG,FLAG or --read extras=keep."
            )
        return sorted(kept)

    def bad_rows(self, block: Table) -> dict[int, Bools]:
        """By channel."""
        bad = {at: ~np.isin(block.columns[at].labels(), good) for at, good in self._good.items()}
        return {
            channel: np.logical_or.reduce([bad[at] for at in flags])
            for channel, flags in self._flagged.items()
        }

    def _is_flag(self, at: int) -> bool:
        flags = [flag for flag in self._flags[at] if flag]
        if any("." in flag and flag.replace(".", "").isdigit() for flag in flags):
            return False  # a measured quality, such as that of steam
        if is_surely_quality(self._names[at]):
            return True
        # A machine's status is OK or Error too, but only a reading's is Good.
        is_plain = any(
            is_good(flag) and ("good" in flag.casefold() or flag == "192") for flag in flags
        )
        # Beside a tag's value, 0 is the good status of OPC UA and PI.
        return is_plain or (self._has_value and ("0" in flags or any(map(is_good, flags))))

    def _targets(self, at: int, flags: list[int], channels: list[int]) -> list[int]:
        if named := quality_of(self._names[at]):
            own = (named, f"{named}value")
            return [c for c in channels if letters(self._names[c]) in own]
        if sum(quality_of(self._names[other]) == "" for other in flags) > 1 and not self._has_value:
            return [c for c in channels if c < at][-1:]
        return channels
