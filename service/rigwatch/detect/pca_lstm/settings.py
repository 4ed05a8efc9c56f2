"""What a pca-lstm bundle's manifest says under `preprocessing`."""

import math
from typing import Annotated, Literal, Self, TypeAlias

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from rigwatch.validation import StrictModel

Criterion: TypeAlias = Literal["dE-and-E", "dE-or-E", "dE"]

# The slow time scales are judged once in so many rows. The first predictor's means are as long,
# and each next one's that many times longer.
HOP_ROWS = 4

_WholeHops: TypeAlias = Annotated[int, Field(ge=HOP_ROWS, multiple_of=HOP_ROWS)]


class RunningScale(StrictModel):
    """How the default model follows the size of its own healthy residual."""

    slow_samples: PositiveFloat  # memory of each component's scale
    guard_samples: int = Field(ge=1)  # it learns this late, so a fault cannot raise its own bar
    floor: PositiveFloat  # lowest scale, so that a quiet spell does not make it jumpy
    fast_samples: PositiveFloat  # memory of the overall scale, which follows a knock as it builds
    fast_limit: PositiveFloat  # how far, so that a fault that builds cannot hide behind it
    settle_samples: int = Field(ge=1)


class MeanPredictor(StrictModel):
    """Predicts each channel's mean over `samples` rows from the `look_back` means before it."""

    samples: int
    look_back: int = Field(ge=1)
    loadings: list[list[float]]  # [channels, components]: error = channel errors @ loadings

    @property
    def window_samples(self) -> int:
        return (self.look_back + 1) * self.samples


class TimeScale(StrictModel):
    """One way of judging a predictor's errors, with an E and a dE of its own."""

    name: str
    predictor: int = Field(ge=0)
    span_samples: _WholeHops  # E is the RMS over these, and dE its change in as many
    lead_in_samples: _WholeHops  # E is divided by the RMS over these, which come before, if above 1
    period_samples: _WholeHops  # the errors' covariance learns this often, and this late

    @property
    def statistics(self) -> tuple[str, str]:
        return f"E_{self.name}", f"dE_{self.name}"


class SlowSettings(StrictModel):
    """The time scales beyond one sample, and how they follow their own healthy errors."""

    predictors: list[MeanPredictor]
    time_scales: list[TimeScale] = Field(min_length=1)
    # For each channel: a reading that jumps further, and comes back at once, is wild.
    wild_changes: list[NonNegativeFloat]
    longest_hole_samples: int = Field(ge=1)  # a longer one is not mended
    hole_margin: PositiveFloat  # times the error that mending is expected to cause, is forgiven
    lead_in_limit: float = Field(ge=1)  # so that a fault that builds cannot hide behind it
    memory_periods: float = Field(ge=1)
    floor: PositiveFloat  # lowest variance in any direction, as a share of that in training

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        expected = [HOP_ROWS**power for power in range(1, len(self.predictors) + 1)]
        if [predictor.samples for predictor in self.predictors] != expected:
            raise ValueError(f"the predictors must be of {expected} samples")
        if max(scale.predictor for scale in self.time_scales) >= len(self.predictors):
            raise ValueError("a time scale names a predictor that is not there")
        return self

    def window_samples(self, scale: TimeScale) -> int:
        """How many rows a time scale's newest span rests on."""
        return self.predictors[scale.predictor].window_samples + scale.span_samples

    def warm_up_samples(self, scale: TimeScale) -> int:
        """Its predictor's look-back fills, half a period is learnt, and a lead-in goes by."""
        step = math.gcd(*(other.period_samples for other in self.time_scales))
        needed = self.predictors[scale.predictor].window_samples + scale.period_samples // 2
        return (needed // step + 1) * step + scale.lead_in_samples + scale.span_samples


class Settings(StrictModel):
    look_back: int = Field(ge=1)
    criterion: Criterion
    loadings: list[list[float]]  # [channels, components]: residual = channel errors @ loadings
    variance_shares: list[float] | None = None  # published: E = sum of share * |residual|
    scale: RunningScale | None = None  # default: E = RMS of the residual over its running scale
    # Up to this many incomplete samples in a window are filled with the model's own prediction,
    # and E is divided by the tolerance while the window holds them.
    bridged_samples: int = 0
    bridge_tolerance: PositiveFloat = 1.0
    slow: SlowSettings | None = None
