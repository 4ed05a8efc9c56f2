"""What `rigwatch train mooring --set` takes."""

from pydantic import Field, PositiveFloat, field_validator

from rigwatch.detect.mooring.diagnosis import AlarmClass
from rigwatch.detect.mooring.features import SPLIT_HZ
from rigwatch.simulate.mooring.sensors import NoiseLevel
from rigwatch.validation import StrictModel


class Options(StrictModel):
    alarm_class: AlarmClass = Field(
        "intermediate", description="The mildest class of damage that raises an alarm."
    )
    features: int = Field(
        28,
        description="How many statistics of the motions to use: all 30, or 28, which leaves out "
        "two unreliable peak frequencies.",
    )
    window_s: PositiveFloat | None = Field(
        None,
        description="The length of motion that each diagnosis covers. Default: 1500 s, or less if "
        "the runs are shorter.",
    )
    split_hz: PositiveFloat = Field(
        SPLIT_HZ,
        description="The frequency that divides each motion's spectrum into a low and a high part. "
        "The peak of each part is measured.",
    )
    noise: NoiseLevel = Field(
        "none", description="The sensor errors to add to the simulated runs that the table names."
    )
    epochs: int | None = Field(
        None,
        ge=1,
        description="How many times each network is trained on all the cases. Default: set by the "
        "preset.",
    )
    search: bool | None = Field(
        None,
        description="Try three layouts for each network, and keep the best. Default: true, except "
        "with the paper presets.",
    )

    @field_validator("features")
    @classmethod
    def _is_a_published_set(cls, count: int) -> int:
        if count not in (28, 30):
            raise ValueError("choose 28 or 30")
        return count
