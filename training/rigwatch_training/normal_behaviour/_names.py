"""What the names of SCADA channels say: which part each belongs to, and which show no wear."""

import re
from collections.abc import Sequence

from rigwatch.detect._part_names import GEARBOX, OTHER, part_in
from rigwatch.detect.manifest import Channel
from rigwatch_training.name_hints import hint_of, words_in

OUTPUT = "output"


def _any_of(words: str) -> re.Pattern[str]:
    return re.compile(rf"\b(?:{words})\b")


_OIL = _any_of(r"oil|lube|sump")
# Air that the sun, a fan or an open hatch warms and cools
_HOUSING = _any_of(
    r"nac(?:elle)?|hub|spin(?:ner)?|nose|tower|cabinet|box|cont(?:roller)?|cpu|cell|room|busbar|"
    r"int(?:ernal)?|itmp|gondel\w*"
)
_HEAT = _any_of(r"\w*temp(?:er\w*)?|\w?tmp")
_HEAT_UNIT = re.compile(r"(?:°|º|deg\w*)[ _]?[CF]|℃|[cC]elsius|C")
_SPEED = _any_of(r"rpm|(?:rot(?:or|ation\w*)?|rtr|gen(?:erator)?|gn|shaft) ?(?:speed|spd)|drehzahl")
_CONTROL = _any_of(r"pitch\w*|blade|torque")
_HEADING = _any_of(r"[nw]?dir(?:ection)?|heading|azimuth|(?:nacelle|yaw|vane) (?:pos\w*|angle)")
_MEAN = _any_of(r"avg|mean|ave|average|mw")
_EXTREME = _any_of(r"min(?:imum)?|max(?:imum)?")
_SCATTER = _any_of(r"st ?d(?: ?dev)?|stdev|sd|sdv|(?:standard )?dev(?:iation)?|sigma|variance")
_GRID = _any_of(
    r"volt\w*|cur(?:rent)?|amps?|freq(?:uency)?|cos ?(?:phi)?|pf|factor|"
    r"react\w*|apparent|k?var|prtv"
)
_WORKED_OUT = _any_of(r"est(?:imated?)?|psble|possible|potential|theoretical|expected|available")
_WEATHER = _any_of(r"wind\w*|ws|wspd|wave|hs|irradiance")


def is_heat(channel: Channel) -> bool:
    return bool(_HEAT_UNIT.fullmatch(channel.unit) or _HEAT.search(words_in(channel.name)))


def is_speed(channel: Channel) -> bool:
    is_named = _SPEED.search(words_in(channel.name)) or channel.unit.lower() == "rpm"
    return bool(is_named) and not is_heat(channel)


def is_heading(channel: Channel) -> bool:
    return channel.kind == "direction" or bool(_HEADING.search(words_in(channel.name)))


def is_housing(channel: Channel) -> bool:
    words = words_in(channel.name)
    return is_heat(channel) and bool(_HOUSING.search(words)) and part_in(words) in (None, OTHER)


def component_of(channel: Channel) -> str:
    words = words_in(channel.name)
    if not is_heat(channel) and (is_speed(channel) or _CONTROL.search(words)):
        return OUTPUT  # the controller sets them to suit it
    return part_in(words) or (GEARBOX if _OIL.search(words) else OTHER)


def makes_power(channels: Sequence[Channel]) -> bool:
    """Whether it is a plant that turns the weather into power."""
    has_weather = any(_WEATHER.search(words_in(channel.name)) for channel in channels)
    return has_weather and any(hint_of(channel) == "power" for channel in channels)


def showing_no_wear(channels: Sequence[Channel]) -> dict[int, str]:
    """The reason for each that is neither a sound condition nor a sound response."""
    every = [words_in(channel.name) for channel in channels]
    means = {_stem(words) for words in every if not (_EXTREME.search(words) or _is_scatter(words))}
    is_plant, has_parts = makes_power(channels), any(map(is_heat_of_a_part, channels))
    found = {}
    for at, (channel, words) in enumerate(zip(channels, every, strict=True)):
        if _is_scatter(words) or (_EXTREME.search(words) and _stem(words) in means):
            found[at] = "It is a minimum, a maximum or a deviation, which depends mostly on gusts"
        elif is_plant and _GRID.search(words) and not is_heat(channel):
            found[at] = "It depends on the grid, not on the machine"
        elif is_plant and _WORKED_OUT.search(words):
            found[at] = "The controller calculates it from other channels"
        elif has_parts and is_housing(channel) and hint_of(channel) != "condition":
            found[at] = (
                "It is the air temperature in a housing, which depends mostly on fans and the sun"
            )
    return found


def is_heat_of_a_part(channel: Channel) -> bool:
    return is_heat(channel) and component_of(channel) != OTHER


def _is_scatter(words: str) -> bool:
    return bool(_SCATTER.search(words))


def _stem(words: str) -> str:
    return " ".join(_MEAN.sub("", _EXTREME.sub("", words)).split())
