"""Flags that say whether a reading is good. Files and feeds follow this one rule."""

import re
from collections.abc import Mapping
from functools import lru_cache

from rigwatch.recordings.names import letters

_NAME = re.compile(
    r"(?P<of>.*?)(?:opc|data)?(?P<word>quality|qual|qc|status|valid(?:ity)?|integrity)(?:code|flag|id)?"
)
_BAD = re.compile(r"bad|uncertain|invalid|questionable|stale|fail|error|^(?:false|nok|notok)$")
_GOOD = re.compile(r"good|^(?:ok|ok0x0|true|valid|normal)$")
_DENIED = re.compile(r"(?:no[tn]?|un|nicht)(?:very)?(?:good|ok|valid|gut)")
_NO_FAULT = re.compile(r"no(?:error|fault|failure)s?")
_OPC_DA_GOOD = range(192, 220)
_OPC_UA_DOUBT = 1 << 30  # from here on, a status code is uncertain or bad


def quality_of(name: str) -> str | None:
    """For a flag's name, the letters of the channel that it is for; "" if it names none."""
    found = _NAME.fullmatch(letters(name))
    return "" if letters(name) == "q" else found["of"] if found else None


def is_surely_quality(name: str) -> bool:
    """A status may as well be a machine's, and Q a flow."""
    found = _NAME.fullmatch(letters(name))
    return bool(found and (found["word"] != "status" or letters(name).endswith("code")))


@lru_cache(maxsize=256)
def is_good(flag: str) -> bool | None:
    """None if the flag alone does not tell, as 0 does not: it is good in OPC UA, and bad in DA."""
    text = flag.strip().casefold()
    if text.isdecimal() and len(text) < 12:
        return True if int(text) in _OPC_DA_GOOD else False if int(text) >= _OPC_UA_DOUBT else None
    text = letters(text)
    if _NO_FAULT.fullmatch(text):
        return True
    is_bad = _BAD.search(text) or (_DENIED.search(text) and not text.startswith("good"))
    return False if is_bad else True if _GOOD.search(text) else None


def good_flags(counts: Mapping[str, int]) -> list[str]:
    """Of all the flags of one source. If none is plainly good, the commonest that may be is."""
    if good := [flag for flag in counts if is_good(flag)]:
        return good
    unclear = [flag for flag in counts if flag and is_good(flag) is None]
    return sorted(unclear, key=counts.__getitem__)[-1:]


def with_flags_applied(readings: Mapping[str, object]) -> Mapping[str, object]:
    """One message's readings without its flags in words, and with None for what those call bad."""
    flags = {
        name: verdict
        for name, value in readings.items()
        if isinstance(value, str)
        and _is_flag_name(name[:200])
        and not (value.isdecimal() or value.casefold() in ("true", "false"))  # those are readings
        and (verdict := is_good(value[:200])) is not None
    }
    if not flags:
        return readings
    bad = {quality_of(name) for name, verdict in flags.items() if not verdict}
    return {
        name: None if bad and bad & {"", letters(name)} else value
        for name, value in readings.items()
        if name not in flags
    }


_is_flag_name = lru_cache(maxsize=4096)(is_surely_quality)
