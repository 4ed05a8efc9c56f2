"""The channels that a healthy rig may take anywhere, so that their size is no sign of a fault."""

import re

import numpy as np

from rigwatch.detect.manifest import Channel
from rigwatch.pipeline.wrapping import points_anywhere
from rigwatch.samples import Floats
from rigwatch_training.data import TrainingData
from rigwatch_training.name_hints import words_in

_BY_WORDS = {
    "a heading": r"yaw|psi|heading|hdg|course|azim\w*|compass|mag(net\w*)?|quat\w*|orientation",
    "a position": r"pos|posn|position|lat(itude)?|lon(g|gitude)?|alt(itude)?|north|east|"
    r"carriage|traverse|joint angle|^[xyz]$",
    "a temperature": r"temp\w*",
}
# These make a name that of a load or a motion, as in yaw_rate or YawBrMxp.
_MEASURED = re.compile(
    r"\b(rate|speed|vel\w*|acc\w*|moment|torq\w*|force|load|thrust|curr\w*|power|err\w*|[fm][xyz]\w?)\b"
)
_MEASURED_UNIT = re.compile(r"[kMm]?N([ ·*.-]?m+)?|.*/s(\^?2|²|/s)?|rpm|m?g|[kM]?W|[km]?A")
_TEMPERATURE_UNIT = re.compile(r"(deg ?|°)[CF]|[CK]")
_FEWEST_STEPS = 20


def unbounded(data: TrainingData) -> dict[str, str]:
    """By name, each with what it is."""
    found = {
        channel.name: _what_it_is(channel, [run.values[:, at] for run in data.runs])
        for at, channel in enumerate(data.inputs)
    }
    return {name: what for name, what in found.items() if what}


def _what_it_is(channel: Channel, runs: list[Floats]) -> str | None:
    if points_anywhere(channel) or channel.kind == "rotation":
        return "a heading"
    if _TEMPERATURE_UNIT.fullmatch(channel.unit):
        return "a temperature"
    words = words_in(channel.name.rpartition("/")[2])
    if not (_MEASURED.search(words) or _MEASURED_UNIT.fullmatch(channel.unit)):
        for what, pattern in _BY_WORDS.items():
            if re.search(rf"\b(?:{pattern})\b", words):
                return what
    steps = np.concatenate([np.diff(run) for run in runs])
    fewer, more = sorted([(steps > 0).sum(), (steps < 0).sum()])
    is_one_way = more >= _FEWEST_STEPS and not fewer
    return "a clock or a distance, which goes only one way" if is_one_way else None
