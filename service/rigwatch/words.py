"""States that are given as words, such as Running, as the numbers that samples carry.

A word's number follows from its letters alone, so files, feeds, gates and black boxes agree on it
without a table.
"""

import zlib

_SWITCHES = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
FIRST_CODE, LAST_CODE = 7e14, 7e14 + 2**32  # no reading is this large


def word_code(word: str) -> float:
    folded = " ".join(word.split()).casefold()
    return _SWITCHES.get(folded, FIRST_CODE + zlib.crc32(folded.encode(errors="replace")))
