"""Column headings: the name, the unit, and what a name says about its column."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

FORMULA_STARTS = ("=", "+", "-", "@", "'")  # a heading that starts so is written after a '

_BRACKETED = re.compile(r"(.*?)\[((?:[^\[\]]|\[[^\[\]]*\])*)\]", re.DOTALL)
_PARENTHESISED = re.compile(r"(.*?)\(((?:[^()]|\([^()]*\))*)\)", re.DOTALL)
_ESCAPES = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]")  # all but tabs and line ends
_LONGEST_HEADING = 300
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_TIME_NAME = re.compile(
    r"(?:elapsed|rel|relative|abs|absolute|run|test|sample|sim|simulation|local|utc|unix|epoch|"
    r"system|log|scan|pc|source|server|device|event|record|measurement|acq|acquisition|posix)?"
    r"(?:times?|timestamps?|t?stamp|datetime|datenum|dateandtime|timedate|date|epoch|elapsed|seconds|zeit|zeitstempel|"
    r"datum|temps|horodatage|tiempo|fecha|tempo|tid|tijd|czas|время|时间|時間|時刻)"
    r"(?:utc|gmt|local|elapsed)?"
)
_SHORT_TIME_NAMES = ("t", "ts", "secs", "sec", "utc")
_UNIT_SUFFIX = re.compile(r"(.+?)(?:[ _./]+| in |(?<=[a-z])(?=[A-Z]))([a-zA-Zµμ]+)")
_COUNTING_NAME = re.compile(
    r"(?:row|record|rec|sample|scan|frame|line|event|message|msg|packet|seq|sequence)?"
    r"(?:no|nr|num|number|index|idx|id)?"
)
_TIME_UNITS = {
    spelling: unit
    for unit, spellings in {
        "s": "s sec secs second seconds",
        "ms": "ms msec msecs millis millisec millisecond milliseconds",
        "us": "us μs usec micros microsec microsecond microseconds",
        "ns": "ns nsec nanosecond nanoseconds",
        "min": "min mins minute minutes",
        "h": "h hr hrs hour hours",
        "d": "d day days",
    }.items()
    for spelling in spellings.split()
}
TIME_UNITS_S = {
    "ns": 1e-9,
    "us": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "min": 60.0,
    "h": 3600.0,
    "d": 86400.0,
}


def tidy(text: str) -> str:
    """Return text without invisible marks, with single plain spaces and composed accents."""
    return " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())


def fold(name: str) -> str:
    """A name is the same one when it is read back from a CSV header."""
    return "".join(spelt_out(tidy(name)).casefold().split())


def spelt_out(text: str) -> str:
    """With each control character written as in Python, such as \\x1b."""
    return _ESCAPES.sub(lambda found: repr(found[0])[1:-1], text)


def as_text(text: str) -> str:
    """Keep a spreadsheet from taking a name for a formula, and a terminal for a command."""
    text = spelt_out(text)
    return f"'{text}" if text.lstrip().startswith(FORMULA_STARTS) else text


def letters(name: str) -> str:
    """Return a name's letters and digits alone, in lower case."""
    return "".join(filter(str.isalnum, name.casefold()))


def find_name(wanted: str, names: Sequence[str]) -> int | None:
    """Return a name's position. Case and spaces count only where they tell two apart."""
    if wanted in names:
        return names.index(wanted)
    folded = fold(wanted)
    alike = [position for position, name in enumerate(names) if fold(name) == folded]
    return alike[0] if len(alike) == 1 else None


def split_heading(heading: str) -> tuple[str, str]:
    """Return the name and unit in `Fx [N]` or `Fx (N)`. `acc[0]` is all name."""
    heading = tidy(heading)
    if heading.startswith("'") and heading[1:].startswith(FORMULA_STARTS):
        heading = heading[1:]
    if len(heading) <= _LONGEST_HEADING:
        parts = _BRACKETED.fullmatch(heading) or _PARENTHESISED.fullmatch(heading)
        if parts and parts[1].strip() and (parts[1].endswith(" ") or not parts[2].isdigit()):
            return parts[1].removesuffix("_").strip() or parts[1], parts[2].strip()
    return heading, ""


def split_headings(headings: Sequence[str]) -> list[tuple[str, str]]:
    """Split each heading, but keep whole those like `T (in)` and `T (out)` that would clash."""
    parts = [split_heading(heading) for heading in headings]
    variants = Counter(name for name, _ in set(parts))
    return [
        (tidy(heading), "") if variants[name] > 1 and not is_time_name(name) else (name, unit)
        for heading, (name, unit) in zip(headings, parts, strict=True)
    ]


def bare_unit(cell: str) -> str:
    """Return the unit in a cell of a units row."""
    cell = tidy(cell)
    return cell[1:-1].strip() if cell[:1] + cell[-1:] in ("()", "[]") else cell


def distinct(names: Sequence[str]) -> list[str]:
    """Return the names, with `_2`, `_3` and so on after those that repeat."""
    taken, seen, result = set(names), Counter[str](), []
    for name in names:
        seen[name] += 1
        if seen[name] > 1:
            while f"{name}_{seen[name]}" in taken:
                seen[name] += 1
            name = f"{name}_{seen[name]}"
            taken.add(name)
        result.append(name)
    return result


def time_unit_of(name: str, unit: str) -> str | None:
    """Return the unit that `Time [ms]` or `time_ms` declares."""
    suffixed = _UNIT_SUFFIX.fullmatch(name[:_LONGEST_HEADING])
    return _TIME_UNITS.get((unit or (suffixed[2] if suffixed else "")).casefold())


def is_time_name(name: str) -> bool:
    return bool(_TIME_NAME.fullmatch(_stem(name)) or _TIME_NAME.fullmatch(letters(name)))


def is_counting_name(name: str) -> bool:
    """Whether a name may be that of a row's or a message's number."""
    return bool(letters(name) and _COUNTING_NAME.fullmatch(letters(name.rpartition(".")[2])))


def is_short_time_name(name: str) -> bool:
    """Whether a name may be the time's, though `T` may as well be a temperature."""
    return _stem(name) in _SHORT_TIME_NAMES


def _stem(name: str) -> str:
    suffixed = _UNIT_SUFFIX.fullmatch(name[:_LONGEST_HEADING])
    return letters(suffixed[1] if suffixed and suffixed[2].casefold() in _TIME_UNITS else name)


def listed(names: Sequence[str], most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
