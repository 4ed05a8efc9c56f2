"""What a training module is given, and what it returns.

A training module has `PRESETS`, an `Options` model for `--set`, and `train(job) -> Trained`.
If the assets of a fleet share anything, it also has `plan_fleet(jobs)`, with the best recorded
asset's job first.
"""

import copy
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from numpy.typing import NDArray

import rigwatch
from rigwatch.detect.bundle import Bundle
from rigwatch.detect.manifest import Calibration, Manifest
from rigwatch.validation import ModelT, StrictModel, validated
from rigwatch_training.budget import DEFAULT_FALSE_ALARMS_PER_DAY, Budget
from rigwatch_training.data import Sources, TrainingData

__all__ = ["DEFAULT_FALSE_ALARMS_PER_DAY", "Feedback", "Job", "SourceModel", "Trained"]


class Feedback:
    """Where training reports as it goes. This one keeps the notes and shows nothing."""

    def __init__(self) -> None:
        self.notes: list[str] = []

    def progress(self, stage: str, done: int, total: int) -> None:
        """`done` of the `total` steps of a stage are finished."""

    def step(self, text: str) -> None:
        """A long job has come to its next part."""

    def apart(self) -> Self:
        """One that shows the same, and has notes of its own."""
        other = copy.copy(self)
        other.notes = []
        return other

    def note(self, text: str) -> None:
        """Something that the user should know before trusting the model."""
        if text not in self.notes:
            self.notes.append(text)


@dataclass(frozen=True)
class Job:
    kind: str
    sources: Sources
    channels: Sequence[str] | None = None  # default: all but labels
    preset: str = "default"
    seed: int = 0
    false_alarms_per_day: float | None = None  # None: the user stated no budget
    persistence: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    measures_sensitivity: bool = True  # for the model card; it takes some seconds
    feedback: Feedback = field(default_factory=Feedback)
    time_in_alarm: float | None = None  # the most healthy time in alarm, as a share
    fleet: bool | None = None  # whether each asset gets a model; default: if the data is slow
    budget_part: float = 1.0  # of a fleet's
    asset: str = ""  # whose model it is, in a fleet
    fleet_plan: Any = None  # what the kind's `plan_fleet` has found

    @property
    def budget(self) -> Budget:
        return Budget(self.false_alarms_per_day, self.time_in_alarm, self.budget_part)

    @property
    def budget_per_day(self) -> float:
        return self.false_alarms_per_day or DEFAULT_FALSE_ALARMS_PER_DAY

    def read_options(self, model: type[ModelT]) -> ModelT:
        return validated(model, self.options, f"--set for {self.kind}")

    def draft(
        self, data: TrainingData, onnx: bytes, settings: StrictModel, statistics: Iterable[str]
    ) -> Bundle:
        """Return a bundle that runs, with a threshold of 1.0 for each statistic to calibrate."""
        manifest = Manifest(
            rigwatch_version=rigwatch.__version__,
            kind=self.kind,
            preset=self.preset,
            seed=self.seed,
            channels=data.describe(),
            rate_hz=data.rate_hz,
            decimation=data.decimation,
            gate=data.sources.gate,
            preprocessing=settings.model_dump(mode="json"),
            thresholds=dict.fromkeys(statistics, 1.0),
            calibration=Calibration(method="not calibrated"),
        )
        return Bundle(manifest, onnx)


@dataclass(frozen=True)
class SourceModel:
    """The model that a graph was exported from, with real inputs to compare the two on."""

    inputs: Mapping[str, NDArray[Any]]  # by the graph's input names; each a batch of 8 or more
    run: Callable[..., Mapping[str, NDArray[Any]]]  # takes the inputs by name, like Graph.run


@dataclass(frozen=True)
class Trained:
    bundle: Bundle
    source: SourceModel
    findings: Sequence[str] = ()  # Markdown blocks for the model card
    data: TrainingData | None = None  # to try faults on, for a kind that looks for them
    # For a kind that learns from uncleaned history: an alarm there that peaks this high is a fault,
    # and no part of the healthy time in alarm.
    fault_score: float = math.inf
