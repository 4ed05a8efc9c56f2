"""What the lines above a table say of its time: the zone, or the rate."""

import csv
import re
from collections.abc import Sequence
from zoneinfo import available_timezones

from rigwatch.recordings.names import TIME_UNITS_S, time_unit_of

_ZONE_LINE = re.compile(r"\btime[ _-]?zone\b(.*)", re.IGNORECASE)
_OFFSET = re.compile(
    r"(?:UTC|GMT|^)\W*?([+-])\s?(\d\d?)(?::?([0-5]\d))?(?::00|\.0+)?\b(?![.:]\d)", re.IGNORECASE
)
_UTC = re.compile(r"\b(?:UTC|GMT)\b(?! ?[+-] ?\d)", re.IGNORECASE)
_KEY = re.compile(
    r"\W*(?:(?P<rate>(?:sampl(?:e|ing)|scan|data)[ _]?(?:rate|freq(?:uency)?)|fs|abtastrate)"
    r"|sampl(?:e|ing)[ _]?(?:interval|period)|dt|delta[ _]?t)(?:\s*[(\[](?P<unit>[\w/]+)[)\]])?",
    re.IGNORECASE,
)
_VALUE = re.compile(
    r"\W*?(?P<number>(?:\d+\.\d*|\d*,?\d+|\.\d+)(?:e[+-]?\d+)?)(?:/(?P<divisor>[1-9]\d*))?(?P<after>.*)",
    re.IGNORECASE,
)
# As in 1,000 or 10 000, where the mark may part thousands.
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[, ']\d{3}|\.\d{3}[.,]\d)(?:\d\d)?(?!\d)")
_PER_SECOND = re.compile(
    r"(?P<prefix>(?i:kilo|k)|M|)(?i:hz|hertz|sps|"
    r"(?:sa?|samples?|scans?|pts|points?|readings?|values?|1)? ?(?:/|per) ?s(?:ec(?:ond)?)?)\b"
)
_SAMPLES = re.compile(r"(?P<prefix>[kKM]?)(?:Sa?)?(?<=\w)\b(?! ?/| per)")  # as in 2k, or 2 kS
_PREFIXES = {"": 1.0, "k": 1e3, "kilo": 1e3, "m": 1e6}  # only a capital M gets this far


def declared_zone(lines: Sequence[str], notes: list[str]) -> str | None:
    for line in lines:
        if found := _ZONE_LINE.search(line[:200]):
            said = found[1].strip(" \t\n:=,;\"'")
            if zone := zone_in(said):
                return zone
            notes.append(
                f"The header's time zone '{said[:40]}' is not known, so dates were read as UTC. "
                "Name it, as in --read timezone=Europe/Oslo."
            )
    return None


def zone_in(text: str) -> str | None:
    """Return a zone as `--read timezone` takes it."""
    text = text.replace("\N{MINUS SIGN}", "-")
    if (name := re.search(r"[A-Za-z]+(?:/[\w+-]+)+", text)) and name[0] in available_timezones():
        return name[0]
    if (offset := _OFFSET.search(text)) and int(offset[2]) < 15:
        return f"{offset[1]}{int(offset[2]):02}:{offset[3] or '00'}"
    return "UTC" if _UTC.search(text) else None


def declared_rate_hz(lines: Sequence[str]) -> float | None:
    """None also where the header is doubtful, as 1,000 Hz is, so that the user is asked."""
    for line in lines:
        if not (key := _KEY.match(line := line[:200].strip())):
            continue
        rest = line[key.end() :]
        if rest.lstrip("\"' :=").startswith(","):  # then commas part the cells
            rest = "\t".join(next(csv.reader([rest.partition(",")[2]])))
        if value := _VALUE.match(rest):
            return _rate_hz(value, key["unit"] or "", is_rate=bool(key["rate"]))
    return None


def _rate_hz(value: re.Match[str], key_unit: str, *, is_rate: bool) -> float | None:
    number = float(value["number"].replace(",", ".")) / int(value["divisor"] or 1)
    if not number or _GROUPED.match(value.string, value.start("number")):
        return None
    for unit in (value["after"].lstrip(" \t,;\"'(["), key_unit):
        if found := _PER_SECOND.match(unit) or (_SAMPLES.match(unit) if is_rate else None):
            return number * _PREFIXES[found["prefix"].lower()]
        if name := time_unit_of("", re.split(r"[^\w/]", re.sub(" ?/| per ", "/", unit))[0]):
            return 1 / (number * TIME_UNITS_S[name])
    words = re.split(r"[,;\t]", value["after"])[0] + key_unit  # of a unit that is not known
    if is_rate:
        return None if re.search(r"hz|/|\bper (?!ch)", words, re.IGNORECASE) else number
    return None if re.match(r"\s*[:\w(\[]", words) else 1 / number
