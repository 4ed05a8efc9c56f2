"""Readings that come as text: numbers, hexadecimal, or the words of a state."""

import math
import re

from rigwatch.ingest.formats.limits import MAX_CHANNELS
from rigwatch.ingest.formats.scalars import to_number
from rigwatch.recordings.names import fold
from rigwatch.words import word_code

HEX = re.compile(r"(?:0[xX])?[0-9A-Fa-f]{1,13}")  # a float holds no more exactly
_MOST_KEPT, _LONGEST_LABEL = 200, 80


class TextReader:
    def __init__(self) -> None:
        self.hex: set[str] = set()  # folded names, as are the words'
        self.words: set[str] = set()
        self.labels: set[str] = set()
        self.label_texts: dict[float, str] = {}  # the latest, by their codes
        self.seen: dict[str, list[str]] | None = None  # set it to have the first texts kept

    def number(self, name: str, value: object) -> float:
        if not isinstance(value, str):
            return to_number(value)
        if self.seen is not None and len(self.seen) < MAX_CHANNELS:
            kept = self.seen.setdefault(name, [])
            kept += [value[:60]] * (len(kept) < _MOST_KEPT)
        if self.labels and fold(name) in self.labels and value.strip():
            if len(self.label_texts) >= _MOST_KEPT:
                del self.label_texts[next(iter(self.label_texts))]
            code = word_code(value)
            self.label_texts[code] = value.strip()[:_LONGEST_LABEL]
            return code
        if self.hex and fold(name) in self.hex:
            return float(int(value, 16)) if HEX.fullmatch(value.strip()) else math.nan
        number = to_number(value)
        if self.words and math.isnan(number) and value.strip() and fold(name) in self.words:
            return math.nan if value.strip().casefold() in ("nan", "null") else word_code(value)
        return number
