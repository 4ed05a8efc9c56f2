"""Which part of a machine some words speak of, be they a channel's name or a logbook's."""

import re
from collections.abc import Sequence

GEARBOX, OTHER = "gearbox", "other"
_WORDS = {
    # The first that fits holds, so a gearbox's bearing is the gearbox's, and a generator's is not.
    "hydraulics": r"hyd\w*|hpu|brake",
    OTHER: r"pitch|blade|blds|yaw|axis|batt\w*",  # their drives have gears and motors too
    "transformer": r"transf\w*|\w*trafo\w*|trf|xfmr",
    GEARBOX: r"gear\w*|gbx|gbox|gb|getriebe\w*|hss|ims|(?:high|inter\w*) speed|planet\w*",
    "bearings": r"bear\w*|brg|\w*lager\w*|nde",
    "converter": r"conv(?:erter)?|cnv|inv(?:erter)?|igbt|vcp|vcs|choke?\w*|umrichter\w*",
    "generator": r"gen(?!eral)\w*|wgen|gn|stator\w*|winding\w*|slip ?ring|motor",
}
_PATTERNS = {part: re.compile(rf"\b(?:{words})\b") for part, words in _WORDS.items()}


def part_called(text: str, parts: Sequence[str]) -> str | None:
    """The one of a model's `parts` that a person means."""
    words = " ".join(re.findall(r"[^\W_]+", text.casefold()))
    same = (part for part in parts if part.casefold() in (text.casefold(), words))
    return next(same, None) or (part if (part := part_in(words)) in parts else None)


def part_in(words: str) -> str | None:
    """`words` are in lower case, with spaces between them."""
    return next((part for part, pattern in _PATTERNS.items() if pattern.search(words)), None)
