"""A condition on a mode or idle channel that says when the rig is running."""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import AfterValidator

from rigwatch.errors import InputError
from rigwatch.samples import Bools, Floats
from rigwatch.words import FIRST_CODE, LAST_CODE, word_code

_SYNTAX = re.compile(r"\s*(?P<channel>.+?)\s*(?P<relation>>=|<=|!=|==|=|>|<)\s*(?P<numbers>.+)")
_ORDERINGS: dict[str, Callable[[Floats, float], Bools]] = {
    ">": operator.gt,
    ">=": operator.ge,
    "<": operator.lt,
    "<=": operator.le,
}


@dataclass(frozen=True)
class Gate:
    channel: str
    relation: str
    numbers: tuple[float, ...]

    @classmethod
    def parse(cls, text: str) -> "Gate":
        """Read a condition such as `RotSpeed > 50` or `mode = 3,4`."""
        problem = InputError(
            f"'{text}' is not a gate. Write a channel, a comparison and a number or a word, "
            "such as 'RotSpeed > 50', 'mode = 3,4' or 'State = Running'."
        )
        match = _SYNTAX.fullmatch(text)
        if match is None:
            raise problem
        try:
            numbers = tuple(_number(part) for part in match["numbers"].split(","))
        except ValueError:
            raise problem from None
        gate = cls(match["channel"], match["relation"], numbers)
        if (len(numbers) > 1 or gate.has_words) and gate.relation in _ORDERINGS:
            raise problem
        return gate

    @property
    def has_words(self) -> bool:
        return any(FIRST_CODE <= number <= LAST_CODE for number in self.numbers)

    def is_closed(self, values: Floats) -> Bools:
        """Where the rig is known to be idle. A missing reading never switches watching off."""
        if self.relation in _ORDERINGS:
            running = _ORDERINGS[self.relation](values, self.numbers[0])
        else:
            running = np.isin(values, self.numbers, invert=self.relation == "!=")
        closed: Bools = ~running & ~np.isnan(values)
        return closed


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        word = text.strip().strip("'\"")
        if not word[:1].isalpha() or any(mark in word for mark in "<>="):
            raise
        return word_code(word)


def _checked(text: str) -> str:
    try:
        Gate.parse(text)
    except InputError as error:
        raise ValueError(str(error)) from None
    return text


GateText = Annotated[str, AfterValidator(_checked)]
