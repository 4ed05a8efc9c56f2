"""What to watch on a stream. The config file's tables extend these."""

from dataclasses import dataclass
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, NonNegativeFloat, PositiveFloat, model_validator

from rigwatch.alarms.alarm import Action, Priority
from rigwatch.detect.bundle import Bundle
from rigwatch.detect.gate import GateText
from rigwatch.detect.manifest import ChannelKind, PersistenceText
from rigwatch.recordings.names import tidy
from rigwatch.safety.rules import REFUSALS
from rigwatch.validation import StrictModel


def _named(name: str) -> str:
    if not tidy(name):
        raise ValueError("a channel's name cannot be empty")
    return name


ChannelName = Annotated[str, AfterValidator(_named)]


class DetectorSettings(StrictModel):
    name: str | None = None  # default: the kind
    action: Action = "alarm"
    persistence: PersistenceText | None = None  # default: the bundle's
    priority: Priority | None = None  # default: by the action
    on_delay_s: NonNegativeFloat = 0.0
    off_delay_s: NonNegativeFloat | None = None  # default: the detector's
    deadband: float | None = Field(None, ge=0, lt=1)  # of the threshold; default: the detector's


@dataclass(frozen=True)
class Model:
    """A loaded bundle, and how a stream uses it."""

    bundle: Bundle
    settings: DetectorSettings = DetectorSettings()  # noqa: RUF009 - immutable

    @property
    def name(self) -> str:
        return self.settings.name or self.bundle.manifest.kind


class HealthSettings(StrictModel):
    flatline: Action = "alarm"
    clipping: Action = "alarm"
    dropout: Action = "alarm"
    outside_range: Action = "notice"
    priority: Priority = "medium"  # of those whose action is "alarm"
    flatline_s: PositiveFloat | None = None
    dropout_s: PositiveFloat | None = None
    full_scale: dict[str, tuple[float, float]] = Field(default_factory=dict)
    ignore: tuple[str, ...] = ()


class Limit(StrictModel):
    channel: ChannelName
    min: float | None = None
    max: float | None = None
    max_rate_per_s: PositiveFloat | None = None
    action: Action = "alarm"
    persistence: PersistenceText = "1/1"
    priority: Priority | None = None  # default: by the action
    on_delay_s: NonNegativeFloat = 0.0
    off_delay_s: NonNegativeFloat | None = None  # default: 1 s, or five samples
    deadband: NonNegativeFloat = 0.0  # inside min and max, in the channel's unit

    @model_validator(mode="after")
    def _limits_something(self) -> Self:
        if self.min is None and self.max is None and self.max_rate_per_s is None:
            raise ValueError("a limit needs min, max or max_rate_per_s")
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise ValueError("min must be below max")
        if self.min is not None and self.max is not None:
            if 2 * self.deadband >= self.max - self.min:
                raise ValueError("the deadband leaves no room between min and max. Narrow it")
        elif self.deadband and self.min is None and self.max is None:
            raise ValueError("a deadband needs min or max")
        return self


class StreamSettings(StrictModel):
    rate_hz: PositiveFloat | None = None  # of the input; default: that of the training files
    channels: tuple[ChannelName, ...] = ()  # to check for health, besides the models' own
    kinds: dict[str, ChannelKind] = Field(default_factory=dict)  # of channels that no model reads
    gate: GateText | None = None
    gate_settle_s: NonNegativeFloat = 0.0
    arm_when: GateText | None = None
    health: HealthSettings = HealthSettings()
    limits: tuple[Limit, ...] = ()

    @property
    def may_stand_still(self) -> bool:
        """Whether rows are made of held values while nothing changes."""
        return False

    @property
    def frozen_action(self) -> Action:
        return self.health.flatline


class RunSettings(StrictModel):
    # FeedMonitor.silence_is_a_wait has the default.
    silence_ends_run: bool | None = None
    clock_pauses: bool = False  # between runs, which a link that falls behind looks just like
    name_field: str | None = None  # default: `run`, `run_id`, `test_name` and the like
    keep_mb: NonNegativeFloat = 0.0  # of disk, for the samples of the runs


class LiveSettings(StrictModel):
    runs: RunSettings = RunSettings()
    stale_after_s: PositiveFloat | None = None  # default: 2 s, or five messages if that is longer
    on_stale: Literal["alarm", "stop"] = "alarm"
    permit_timeout_s: PositiveFloat | None = None  # default: 0.35 s, or 2.5 messages
    max_lag_s: PositiveFloat = 1.0
    # How long samples may wait to be scored together, in a large farm of streams that only alarm.
    max_gather_s: float = Field(default=0.2, ge=0, le=10)
    # Of dated samples, by this computer's clock. Default: max_lag_s, or 60 s if nothing stops.
    max_data_age_s: PositiveFloat | None = None
    permit_when_idle: bool = False
    permit_when_disarmed: bool = False

    @property
    def waivers(self) -> frozenset[str]:
        keys = (reason.waived_by for reason in REFUSALS.values())
        return frozenset(key for key in keys if key and getattr(self, key))
