"""What the lines above a table say of its time: the zone, or the rate."""

import re
from collections.abc import Sequence
from zoneinfo import available_timezones

_ZONE_LINE = re.compile(r"\btime[ _-]?zone\b(.*)", re.IGNORECASE)
_OFFSET = re.compile(r"(?:UTC|GMT|^)\W*?([+-])\s?(\d\d?)(?::?(\d\d))?\b", re.IGNORECASE)
_NUMBER = r"\W*?(\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)\s*"
_UNIT = r"(?:\s*[(\[](\w+)[)\]])?"
_RATE = re.compile(
    rf"\W*(?:(?:sampl(?:e|ing)|scan|data)[ _]?(?:rate|freq(?:uency)?)|fs|abtastrate)"
    rf"{_UNIT}{_NUMBER}(k?)",
    re.IGNORECASE,
)
_STEP = re.compile(
    rf"\W*(?:sampl(?:e|ing)[ _]?(?:interval|period)|dt|delta[ _]?t){_UNIT}{_NUMBER}([a-zµ]*)",
    re.IGNORECASE,
)
_UNITS_S = {"": 1.0, "s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "min": 60.0}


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
    if (name := re.search(r"[A-Za-z]+(?:/[\w+-]+)+", text)) and name[0] in available_timezones():
        return name[0]
    if (offset := _OFFSET.search(text)) and int(offset[2]) < 15:
        return f"{offset[1]}{int(offset[2]):02}:{offset[3] or '00'}"
    return "UTC" if re.search(r"\b(?:UTC|GMT)\b", text, re.IGNORECASE) else None


def declared_rate_hz(lines: Sequence[str]) -> float | None:
    for line in lines:
        if found := _RATE.match(line[:200]):
            is_kilo = (found[3] or found[1] or "").lower().startswith("k")
            return float(found[2].replace(",", ".")) * (1e3 if is_kilo else 1) or None
        if found := _STEP.match(line[:200]):
            size_s = _UNITS_S.get((found[3] or found[1] or "").lower(), 0.0)
            step_s = float(found[2].replace(",", ".")) * size_s
            return 1 / step_s if step_s else None
    return None
