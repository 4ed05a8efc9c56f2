"""What a normal-behaviour bundle keeps in its manifest. A column is a place among its channels."""

from pydantic import Field, NonNegativeFloat, PositiveFloat

from rigwatch.validation import StrictModel


class Condition(StrictModel):
    column: int = Field(ge=0)
    is_angle: bool = False  # in degrees
    # A reading outside these is taken as missing.
    least: float
    most: float
    usual: float | None = None  # stands in for a missing reading; without it, that row is unscored
    is_inner: bool = False  # of the machine itself, so that only temperatures are predicted from it


class Load(StrictModel):
    """The channel that says how hard the machine works, such as its power."""

    column: int = Field(ge=0)
    rated: PositiveFloat  # its size at full load
    is_negative: bool = False  # as a generator's power is on some meters


class Response(StrictModel):
    column: int = Field(ge=0)
    tolerance: PositiveFloat = 1.0  # the smoothed error that scores 1, at a threshold of 1
    component: str = ""  # whose alarm it raises; empty in a bundle that has one alarm for all
    is_heat: bool = False  # so that only too much of it is a fault
    # For each condition, the spreads by which its stand-in may mislead. None: too far to judge.
    slack: tuple[NonNegativeFloat | None, ...] = ()
    wander: NonNegativeFloat = 0.0  # the smoothed error that is forgiven if it comes over weeks
    lone_slack: NonNegativeFloat = 0.0  # spreads, while no other turbine shows the weather


class Curve(StrictModel):
    """The usual load against the condition that drives it, for plots."""

    column: int = Field(ge=0)
    condition: list[float]
    load: list[float]


class Settings(StrictModel):
    smoothing_samples: int = Field(ge=2)
    conditions: tuple[Condition, ...]  # without the load
    load: Load | None = None
    responses: tuple[Response, ...] = Field(min_length=1)  # the load first, if it is predicted
    running_share: NonNegativeFloat = 0.02  # of the rated load; below it, the machine stands
    curve: Curve | None = None

    @property
    def predicts_load(self) -> bool:
        return self.load is not None and self.responses[0].column == self.load.column

    @property
    def responses_by_component(self) -> dict[str, list[int]]:
        groups: dict[str, list[int]] = {}
        for at, response in enumerate(self.responses):
            if response.component:
                groups.setdefault(response.component, []).append(at)
        return groups

    @property
    def warm_up_samples(self) -> int:
        return max(2, self.smoothing_samples // 6)
