"""What a channel's name and unit say about its part in the plant."""

import re
from typing import Literal, TypeAlias

from rigwatch.detect.manifest import Channel

# A condition comes from outside the machine. Power is its output, and the rest responds.
Hint: TypeAlias = Literal["condition", "power", "response"]

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_PLANT = re.compile(r"wind ?(turbine|farm|park)")
# Vendors cut words short. Alone, "sp" is a set point and "hs" a wave height.
_SHORT_FORMS = {
    re.compile(r"\b(wind|rotor|gen) sp\b"): r"\1 speed",
    re.compile(r"(?<=\w )tm\b"): "temp",
    re.compile(r"\bhs\b(?=.* (?:te?mp\w*|bear\w*|brg)\b)"): "hss",
    re.compile(r"\b(gen|main) be?\b(?=.* te?mp)"): r"\1 bearing",
    re.compile(r"\bambi\w*"): "ambient",
    re.compile(r"\bnacel\w*"): "nacelle",
}
_RULES: tuple[tuple[Hint, str], ...] = (  # the first that fits holds
    ("condition", r"set ?point|sp|demand|command|cmd|curtail\w*"),
    ("condition", r"wind(speed|spd|dir\w*|vel\w*|geschw\w*)?|ws|wspd|anemo\w*"),
    ("response", r"react(ive)?|apparent|factor|theoretical|possible|expected"),
    ("power", r"(active)?power|pwr|(wirk)?leistung|patv"),
    ("response", r"amb(ient)? .*(converter|inverter|transformer)"),  # the air in its cabinet
    (
        "condition",
        r"amb(ient)?|envir\w*|outdoor|outside|external|(ext|env|e) ?te?mp\w*|aussen\w*|sea|"
        r"water ?level|wave|swell|hs|tp|wvht",
    ),
    (
        "response",
        r"bear(ing)?|brg|gear(box)?|gen(erator)?|rotor|stator|winding|shaft|oil|hub|nacelle|"
        r"converter|inverter|transformer|cool(ing|ant|er)|motor|vib\w*|pitch|blade|torque|rpm",
    ),
    ("condition", r"air|weather|humidity|density|irradiance|tide"),
)
_POWER_UNIT = re.compile(r"[kMG]?W")


def words_in(name: str) -> str:
    """`RotorSpeed_1` is "rotor speed"."""
    words = _PLANT.sub("", " ".join(_WORD.findall(name)).lower())
    for short, whole in _SHORT_FORMS.items():
        words = short.sub(whole, words)
    return words


def hint_of(channel: Channel) -> Hint | None:
    words = words_in(channel.name)
    for hint, pattern in _RULES:
        if re.search(rf"\b(?:{pattern})\b", words):
            return hint
    if _POWER_UNIT.fullmatch(channel.unit):
        return "power"
    return "condition" if channel.role == "context" else None
