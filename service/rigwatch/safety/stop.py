"""The stop that an alarm latches."""

from typing import TYPE_CHECKING

from pydantic import BaseModel, ConfigDict

if TYPE_CHECKING:
    from rigwatch.alarms.alarm import Alarm


class Stop(BaseModel):
    """The payload of the stop topic, and what the latch's file holds."""

    model_config = ConfigDict(frozen=True)

    stop: bool = True
    id: str
    time: float | None = None  # of the sample that tripped, s
    detector: str
    score: float | None = None
    channels: tuple[str, ...] = ()

    @classmethod
    def caused_by(cls, alarm: "Alarm") -> "Stop":
        return cls(
            id=alarm.id,
            time=alarm.start_s,
            detector=alarm.detector,
            score=alarm.peak,
            channels=alarm.evidence.channels,
        )
