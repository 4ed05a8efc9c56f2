"""The interface that every detector implements."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from rigwatch.detect._components import Comparison, Component, SumsByDay
from rigwatch.detect.bundle import Bundle
from rigwatch.samples import Bools, Floats
from rigwatch.validation import ModelT, validated

Details: TypeAlias = Mapping[str, str | float | None]
RunLevels: TypeAlias = Mapping[str, tuple[float, float]]  # each channel's lowest and highest


def _no_details(row: int) -> Details:
    return {}


class Guard(NamedTuple):
    """A part of a detector that needs a past of its own before it can trip."""

    watches_for: str  # in an operator's words
    wakes_after_s: float  # of complete data


@dataclass(slots=True)
class Scores:
    """A detector's verdict on each row of a block. A slow detector repeats its latest one.

    Its arrays may be shared with other blocks, so they are only to be read.
    """

    score: Floats  # [rows]; 1.0 is the threshold, NaN is "not scored"
    blame: Floats  # [rows, channels]; higher is more to blame
    # Each [rows]. Those named in the manifest's thresholds are positive, grow with a fault and,
    # until one is reached, do not depend on the thresholds, so that they can be calibrated. The
    # others are plain readings.
    statistics: Mapping[str, Floats]
    # Each [rows]: conditions that are no fault of the rig, such as "no-context".
    notices: Mapping[str, Bools] = field(default_factory=dict)
    # What an alarm says about a row besides its channels, such as a frequency band. It may be
    # called long after the block, so it must not read the detector's state.
    details: Callable[[int], Details] = _no_details
    # In a fleet, each of the detector's `assets` has a verdict and an alarm of its own.
    parts: Mapping[str, "Scores"] | None = None
    columns: Sequence[int] | None = None  # of a part: the channels that its blame is for
    idle: Bools | None = None  # of a part: the rows that its own gate keeps from it
    # [rows, the detector's `guards`]: those that have too little past to judge. None: all can.
    asleep: Bools | None = None
    # The verdict on each of the detector's `components`, by its subject
    components: Mapping[str, "Scores"] | None = None
    comparison: Comparison | None = None  # of a component

    @classmethod
    def of_fleet(cls, parts: Mapping[str, "Scores"], width: int) -> "Scores":
        """Each row's verdict is that of its worst asset. The caller adds the statistics."""
        each = list(parts.values())
        by_asset = np.column_stack([part.score for part in each])
        worst = np.fmax(by_asset, -np.inf).argmax(axis=1)
        blame = np.zeros((len(worst), width))
        for index in np.unique(worst).tolist():
            rows = np.flatnonzero(worst == index)
            blame[np.ix_(rows, each[index].columns or ())] = each[index].blame[rows]
        return cls(
            np.fmax.reduce(by_asset, axis=1),
            blame,
            {},
            {name: holds for part in each for name, holds in part.notices.items()},
            lambda row: each[worst[row]].details(row),
            parts,
        )


@dataclass(frozen=True)
class Figure:
    """A plot for a report, as data."""

    title: str
    x_label: str
    y_label: str
    lines: Mapping[str, tuple[Floats, Floats]]  # label: (x, y)
    points: Mapping[str, tuple[Floats, Floats]] = field(default_factory=dict)
    log_y: bool = False


class Detector(ABC):
    """Scores one stream with one bundle. It does no I/O and reads no clock.

    A score depends only on the rows so far, never on how they were cut into blocks.
    """

    # If so, it takes a fault that began while it could not see for normal.
    needs_unbroken_past: bool = True
    # A sudden fault is told by its first sample, and a slow one where it is plainest.
    blames_at_peak: bool = False
    # Or it keeps the blame of its first sample, and only tells how large that fault has grown.
    sizes_at_peak: bool = False
    # An alarm holds until the score is below this, so that a lasting fault does not chatter.
    clear_below: float = 1.0
    # Calibration sets no threshold below these, however quiet the healthy data was.
    least_thresholds: ClassVar[Mapping[str, float]] = {}

    def __init__(self, bundle: Bundle) -> None:
        self.manifest = bundle.manifest
        self.graph = bundle.graph
        self._parsed_settings = bundle.parsed_settings

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A copy has a past of its own, and shares what was read from the bundle."""
        shared = self.manifest, self._parsed_settings, *self._parsed_settings.values()
        memo.update({id(part): part for part in shared})
        twin = memo[id(self)] = copy.copy(self)
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def read_settings(self, model: type[ModelT]) -> ModelT:
        """Return the manifest's preprocessing table, checked against this kind's schema."""
        if model not in self._parsed_settings:
            table, name = self.manifest.preprocessing, "The manifest's preprocessing"
            self._parsed_settings[model] = validated(model, table, name)
        settings: ModelT = self._parsed_settings[model]
        return settings

    @property
    def assets(self) -> Collection[str]:
        """The turbines of a fleet, if it scores each apart."""
        return ()

    @property
    def components(self) -> Sequence[Component]:
        """The parts of its machines, if each has an alarm of its own."""
        return ()

    @property
    def rising_only(self) -> Collection[str]:
        """The channels in which only too much is a fault."""
        return ()

    @property
    @abstractmethod
    def warm_up_s(self) -> float:
        """How much complete data it needs after a restart before it scores."""

    @property
    def full_warm_up_s(self) -> float:
        """The same for its slowest part. The others score meanwhile."""
        return self.warm_up_s

    @property
    def guards(self) -> Sequence[Guard]:
        """Its parts, if its score does not show whether all of them are awake."""
        return ()

    @property
    def clear_after_s(self) -> float:
        """How long the score must stay low to end an alarm, so that one event gives one alarm."""
        return max(1.0, 5 / self.manifest.rate_hz)

    @property
    def deciding_statistics(self) -> Collection[str]:
        """Those that share the false-alarm budget. Any other with a threshold only confirms, or
        has a least threshold far above its healthy values."""
        return self.manifest.thresholds.keys()

    @property
    def short_data_floors(self) -> Mapping[str, float]:
        """Statistics of long windows that need extra headroom when calibrated on only a few, each
        with the least threshold that it may then have."""
        return {}

    @property
    def hop_samples(self) -> int:
        """Its result changes only once in this many rows."""
        return 1

    @property
    def span_s(self) -> float:
        """Scores closer together than this rest on the same samples, and rank as one event."""
        return max(self.warm_up_s, self.clear_after_s)

    @property
    def step_response_s(self) -> float | None:
        """How soon it should notice a step in a channel; None if steps are not its business."""
        return None

    @abstractmethod
    def score(self, times: Floats, values: Floats) -> Scores:
        """Score the next rows: 1 to MAX_BLOCK_ROWS, on the time grid, in the manifest's channel
        order, with NaN where a value is missing. `values` must be left as it is."""

    @classmethod
    def score_together(
        cls, fleet: Sequence[Self], times: Floats, values: Sequence[Floats]
    ) -> list[Scores]:
        """Score the same rows of several assets, which a kind may compare with one another."""
        return [one.score(times, own) for one, own in zip(fleet, values, strict=True)]

    def renew(self, component: Component, days: SumsByDay | None) -> None:  # noqa: B027 - rare
        """One of its `components` was replaced, these `days` ago. Take a new baseline for it.

        None goes back to the baseline that it was trained with.
        """

    @abstractmethod
    def restart(self) -> None:
        """Forget the past: a new run begins."""

    def prepare(self) -> None:  # noqa: B027 - most have nothing to do
        """Between live samples, do ahead what would hold up the next. It changes no score."""

    def skip(self, row_count: int) -> None:
        """Pass over a gap too long to arrive as rows of NaN."""
        self.restart()

    @property
    def reach_s(self) -> float:
        """How far back the samples lie that a score rests on, apart from its `memory`."""
        return 2 * self.warm_up_s  # a window that moves in hops may have ended a window ago

    def memory(self) -> list[list[float]]:
        """What it keeps of all earlier samples, such as a slow running mean."""
        return []

    def recall(self, memory: list[list[float]]) -> None:  # noqa: B027 - most have none
        """Take over the `memory` of a detector that has just scored the same row."""

    def wear(self) -> dict[str, list[float]]:
        """The part of its `memory` that suits a retrained model too, by channel."""
        return {}

    def recall_wear(self, wear: Mapping[str, list[float]]) -> None:  # noqa: B027 - most have none
        """Take over the `wear` of another model of its kind."""

    def run_levels(self) -> RunLevels:
        """The levels of this run that it judges by, if any. Unlike `memory`, they suit any model
        of its kind, so they outlast a reload and a restart."""
        return {}

    def resume_run(self, earlier: RunLevels) -> None:  # noqa: B027 - most have none
        """Take over the `run_levels` of the run that is still going on."""

    def forget_levels(self) -> None:  # noqa: B027 - most have none
        """The rig has been set up anew, although its feed went on."""

    def figures(self, times: Floats, values: Floats, row: int) -> list[Figure]:
        """Plots that explain the score at `row` of a whole run on the time grid."""
        return []

    def asset_figures(self, asset: str, times: Floats, values: Floats, row: int) -> list[Figure]:
        """The same for one of its `assets`."""
        return []

    def component_figures(
        self, component: Component, times: Floats, values: Floats, row: int
    ) -> list[Figure]:
        """The same for one of its `components`."""
        return []
