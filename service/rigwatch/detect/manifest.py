"""The schema of a bundle's manifest.json."""

import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, PositiveFloat

from rigwatch.detect.gate import GateText
from rigwatch.timetext import false_alarms_text, share_text
from rigwatch.validation import StrictModel

FORMAT_VERSION = 1
_LONGEST_PERSISTENCE = 1000


def parse_persistence(text: str) -> tuple[int, int]:
    """Read "k/n": k of the last n scored samples must reach the threshold."""
    match = re.fullmatch(r"\s*(\d+)\s*(?:/|of)\s*(\d+)\s*", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]) <= _LONGEST_PERSISTENCE:
        raise ValueError(
            f"'{text}' is not a persistence. Write k/n with 1 <= k <= n <= "
            f"{_LONGEST_PERSISTENCE}, such as 2/3 for two of the last three samples."
        )
    return int(match[1]), int(match[2])


def _normalised_persistence(text: str) -> str:
    return "{}/{}".format(*parse_persistence(text))


PersistenceText = Annotated[str, AfterValidator(_normalised_persistence)]


ChannelKind = Literal[
    "plain", "angle", "rotation", "direction", "counter", "quantised", "setpoint", "state"
]


class Channel(StrictModel):
    """One input of a model, and how it behaved in the healthy data."""

    name: str
    unit: str = ""
    # A signal must be present. An optional one (a turbine of a fleet) may be missing. Context (a
    # sea state) may be missing too, and is slower than the stream, so it gets no health checks.
    role: Literal["signal", "optional", "context"] = "signal"
    low: float | None = None
    high: float | None = None
    longest_flat_samples: int | None = None  # 0: it may stand still for any time
    quietest_step: float | None = None  # the mean change a sample, in its quieter stretches
    # docs/reference/channels.md says what each kind is. Detectors see a rotation or a counter as
    # its steps.
    kind: ChannelKind = "plain"
    period: PositiveFloat | None = None  # at which an angle wraps, or a counter rolls over
    centre: float | None = None  # an angle's usual value, or a rotation's usual step
    resolution: PositiveFloat | None = None  # of a quantised one


class Calibration(StrictModel):
    """How the thresholds were set."""

    method: str
    healthy_s: float = 0.0
    false_alarms_per_day: PositiveFloat | None = None
    budget_supported: bool | None = None  # whether healthy_s is long enough to show the budget
    time_in_alarm: float | None = Field(None, gt=0, le=1)  # the budget, as a share of scored time
    # What the finished model makes of the data that it was trained or calibrated on
    replayed_in_alarm: float | None = None
    replayed_alarms: int | None = None

    @property
    def budget_text(self) -> str | None:
        if self.false_alarms_per_day is None:
            return None
        text = false_alarms_text(self.false_alarms_per_day)
        text += f" and {share_text(self.time_in_alarm)} of the time" if self.time_in_alarm else ""
        return f"{text}, {'supported by the data' if self.budget_supported else 'extrapolated'}"

    @property
    def replay_text(self) -> str | None:
        if self.replayed_in_alarm is None:
            return None
        count = self.replayed_alarms
        alarms = f"{count or 'no'} alarm{'s' * (count != 1)}"
        return f"{alarms}, in alarm {share_text(self.replayed_in_alarm)} of the scored time"


class DataFile(StrictModel):
    name: str
    sha256: str
    from_s: float | None = None
    until_s: float | None = None


class LeftOut(StrictModel):
    """A period that was kept out of training. None is the file's start or end."""

    start_s: float | None
    end_s: float | None
    file: str = ""
    asset: str = ""


class Recipe(StrictModel):
    """The --set, --read, --exclude and --as-is of its training, for `learn` to do the same."""

    options: dict[str, Any] = Field(default_factory=dict)
    read: dict[str, Any] = Field(default_factory=dict)
    exclude: tuple[LeftOut, ...] = ()
    as_is: bool = False


class Manifest(StrictModel):
    format_version: int = FORMAT_VERSION
    rigwatch_version: str = ""
    kind: str
    preset: str = "default"
    seed: int = 0
    channels: tuple[Channel, ...] = Field(min_length=1)
    rate_hz: PositiveFloat
    decimation: int = Field(default=1, ge=1)  # the training files were this many times faster
    gate: GateText | None = None
    preprocessing: dict[str, Any] = Field(default_factory=dict)  # each kind's own settings
    thresholds: dict[str, PositiveFloat]
    persistence: PersistenceText = "1/1"
    calibration: Calibration
    training_data: tuple[DataFile, ...] = ()
    calibration_data: tuple[DataFile, ...] = ()  # empty if calibrated on held-out training data
    # Left out if it is empty, so that a release which does not know it reads such a bundle.
    recipe: Recipe = Field(default=Recipe(), exclude_if=lambda recipe: recipe == Recipe())
    graph_sha256: str = ""
    # By asset, if each has a model of its own. Their channels are named without the asset.
    members: dict[str, "Manifest"] = Field(default_factory=dict)

    @property
    def channel_names(self) -> tuple[str, ...]:
        return tuple(channel.name for channel in self.channels)
