"""The columns of a table that are no channels: flags of quality, and bookkeeping."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np

from rigwatch.errors import InputError
from rigwatch.recordings._second_clocks import SecondClocks
from rigwatch.recordings.assets import is_asset_name, is_value_name
from rigwatch.recordings.names import counted, is_counting_name, letters, listed
from rigwatch.recordings.options import ReadOptions
from rigwatch.recordings.quality import good_flags, is_good, is_surely_quality, quality_of
from rigwatch.recordings.table import Column, Table, Texts
from rigwatch.samples import Bools, Floats

_MOST_FLAGS = 24
_MOST_CODES = 4  # beside a tag's value, a column of so few whole numbers describes the row
_ROWS_GLANCED_AT = 200
_LEAST_COMMON_SHARE = 0.7  # below it, the commonest flag may as well be the bad one
_FLUX = ("result", "table", "_start", "_stop", "_measurement")  # beside InfluxDB's _time
_TAG_DETAILS = re.compile(r"(?:tag|quality)(?:id|key|detail)|vvalue|annotated|substituted|timems")
_ONE_IS_GOOD = re.compile(r"valid|qc")


class Extras:
    """Takes every block of a file, then says which columns they are."""

    def __init__(
        self,
        first: Table,
        taken: Collection[int],
        options: ReadOptions,
        labels: Sequence[int] = (),
    ) -> None:
        """`labels` are the columns that say whose row it is."""
        self._file, self._names, self._options = first.name, first.names, options
        free = [at for at in range(len(self._names)) if at not in taken]
        self._has_value = any(map(is_value_name, self._names))
        self._has_tags = self._has_value and any(
            not is_asset_name(first.names[at]) for at in labels
        )
        beside = [at for at in free if not is_value_name(self._names[at])]
        self._flags = {
            at: Counter[str]()
            for at in beside
            if quality_of(self._names[at]) is not None or _has_few_kinds(first.columns[at])
        }
        self._per_tag = {
            at: set[tuple[str, float]]()
            for at in (beside if self._has_tags else ())
            if not first.columns[at].unit
        }
        self._clocks = SecondClocks(first, beside)
        self._counts = {at: [0, 0] for at in free if is_counting_name(self._names[at])}
        self.bookkeeping = [
            at
            for at in free
            if (self._names[at] in _FLUX and "_time" in self._names)
            or (self._has_value and _TAG_DETAILS.fullmatch(letters(self._names[at])))
        ]
        self._good: dict[int, list[str]] = {}
        self._flagged: dict[int, list[int]] = {}  # by channel

    def add(
        self,
        block: Table,
        kept: Bools | None = None,
        times: Floats | None = None,
        tags: Texts | None = None,
    ) -> None:
        """`times` and `tags` are those of the rows that are `kept`."""
        for at, flags in list(self._flags.items()):
            flags.update(block.columns[at].labels().tolist())
            if len(flags) > _MOST_FLAGS:
                del self._flags[at]
        for at, counts in self._counts.items():
            steps = np.diff(block.columns[at].numbers)
            counts[0] += int((steps == 1).sum())
            counts[1] += len(steps)
        if kept is None or times is None:
            return
        self._clocks.add(block, kept, times)
        for at, pairs in list(self._per_tag.items()) if tags is not None else ():
            numbers = np.nan_to_num(block.columns[at].numbers[kept])
            pairs.update(zip(tags.tolist(), numbers.tolist(), strict=True))  # type: ignore[union-attr]
            is_fixed = len(pairs) == len({tag for tag, _ in pairs})
            is_coded = len({code for _, code in pairs}) <= _MOST_CODES and not (numbers % 1).any()
            if block.columns[at].words.any() or not (is_fixed or is_coded):
                del self._per_tag[at]

    def settle(self, channels: list[int], notes: list[str]) -> list[int]:
        """Return those of `channels` that are none of its own."""
        if self._options.extras == "keep":
            return channels
        self.bookkeeping += [
            at for at, (ones, all_) in self._counts.items() if ones > 0.9 * all_ > 2
        ]
        self.bookkeeping += self._clocks.found
        flags = [at for at in self._flags if at in channels and self._is_flag(at)]
        self.bookkeeping += [at for at in self._per_tag if at not in flags]
        if dropped := [self._names[at] for at in channels if at in self.bookkeeping]:
            notes.append(
                "Left out, since they look like the logger's bookkeeping and not like "
                f"measurements: {listed(dropped)}. To keep them, add --read extras=keep."
            )
        kept = [at for at in channels if at not in (*self.bookkeeping, *flags)]
        for at in flags:
            if not (targets := self._targets(at, flags, kept)):
                kept.append(at)
                continue
            counts, good = self._flags[at], self._good_flags(at)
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

    def _good_flags(self, at: int) -> list[str]:
        counts, name = self._flags[at], self._names[at]
        if self._options.good:
            wanted = {flag.casefold() for flag in self._options.good}
            wanted |= {digit for word, digit in (("true", "1"), ("false", "0")) if word in wanted}
            return [flag for flag in counts if flag.casefold() in wanted]
        good = good_flags(counts)
        if any(map(is_good, good)):
            return good
        if "0" in counts and "status" in letters(name):
            return ["0"]
        usual = _ONE_IS_GOOD.search(letters(name))
        if "1" in counts and usual and (usual[0] == "valid" or "0" not in counts):
            return ["1"]
        unclear = sorted(flag for flag in counts if flag and is_good(flag) is None)
        if good and counts[good[0]] < _LEAST_COMMON_SHARE * sum(counts[f] for f in unclear):
            raise InputError(
                f"{self._file}: '{name}' holds the flags {listed(unclear)}, and nothing says which "
                f"mean good. Name those, as in --read good={good[0]}. If it is a channel, add "
                "--read extras=keep."
            )
        return good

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
        if quality_of(self._names[at]) is None:  # it is known by its words, or OPC's numbers
            is_plain = any("good" in flag.casefold() or flag == "192" for flag in flags)
            return is_plain and all(
                is_good(flag) is not None or (self._has_tags and flag.isdecimal()) for flag in flags
            )
        if is_surely_quality(self._names[at]):
            return True
        # A machine's status is OK or Error too, but only a reading's is Good.
        is_plain = any(
            is_good(flag) and ("good" in flag.casefold() or flag == "192") for flag in flags
        )
        # Beside a tag's value, 0 is the good status of OPC UA and PI.
        return is_plain or (self._has_value and ("0" in flags or any(map(is_good, flags))))

    def _targets(self, at: int, flags: list[int], channels: list[int]) -> list[int]:
        named = quality_of(self._names[at])
        if named != "":
            own, extended = (named, f"{named}value"), letters(self._names[at])
            found = [c for c in channels if letters(self._names[c]) in own]
            if named is None:  # such as Oil_flag. A verdict of Good or Bad names no channel
                stems = [c for c in channels if extended.startswith(letters(self._names[c]) or "/")]
                found = sorted(stems, key=lambda c: len(self._names[c]))[-1:]
            values = [c for c in channels if self._has_tags and is_value_name(self._names[c])]
            return found or values
        if sum(quality_of(self._names[other]) == "" for other in flags) > 1 and not self._has_value:
            return [c for c in channels if c < at][-1:]
        return channels


def _has_few_kinds(column: Column) -> bool:
    """A glance, which spares a column of readings the count of its values."""
    numbers = column.numbers[:_ROWS_GLANCED_AT]
    return bool(np.isin(numbers[~np.isnan(numbers)], np.arange(256)).all())
