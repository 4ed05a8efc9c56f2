"""Parts that were replaced or overhauled, and so have a baseline of their own."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rigwatch.detect._components import Component
from rigwatch.pipeline.detector_runner import DetectorRunner
from rigwatch.timetext import DAY_S


class Replacement(NamedTuple):
    asset: str
    part: str
    at_s: float  # on the samples' clock

    @property
    def first_whole_day(self) -> int:
        return math.ceil(self.at_s / DAY_S)

    def within(
        self, watches: Sequence[DetectorRunner]
    ) -> Iterator[tuple[DetectorRunner, Component]]:
        for watch in watches:
            for component in watch.components.values():
                if (component.asset, component.name) == (self.asset, self.part):
                    yield watch, component
