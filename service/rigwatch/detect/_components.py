"""The parts of a machine, such as its gearbox, for a detector that judges each by itself."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

from rigwatch.samples import Floats


class Component(NamedTuple):
    asset: str  # empty for a machine that is in no fleet
    name: str
    channels: tuple[str, ...]  # as the stream names them

    @property
    def subject(self) -> str:
        """What tells its alarm from the detector's others."""
        return f"{self.asset}/{self.name}" if self.asset else self.name


class Comparison(NamedTuple):
    """Each is [rows, a component's channels]."""

    measured: Floats
    expected: Floats  # NaN where it says nothing of the machine's health
    shifts: Floats  # how much of `expected` comes from the baseline of a new part
    # [rows, 3] for a machine's output: what was due, what it fell short by while it ran, and what
    # was due while it stood
    shortfalls: Floats | None = None


class Sums(NamedTuple):
    """Of one channel, over the rows of a `Comparison` that were judged."""

    rows: float = 0.0
    measured: float = 0.0
    expected: float = 0.0
    shifts: float = 0.0


SumsByDay: TypeAlias = Sequence[Mapping[str, Sums]]  # then by channel
