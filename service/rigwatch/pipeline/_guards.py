"""What guards a rig: the one list by which its feed is judged fresh and whole."""

from collections.abc import Sequence
from dataclasses import dataclass

from rigwatch.detect.manifest import Channel
from rigwatch.pipeline.detector_runner import DetectorRunner
from rigwatch.pipeline.settings import StreamSettings


@dataclass(frozen=True)
class Guards:
    """All but the detectors are columns of the stream."""

    detectors: list[DetectorRunner]  # that stop the rig
    signals: list[int]  # that those judge
    limits: list[int]  # that stop the rig
    switches: list[int]  # that turn guards off: those detectors' gates, and `arm_when`

    @classmethod
    def of(
        cls,
        watches: Sequence[DetectorRunner],
        inputs: Sequence[Channel],
        settings: StreamSettings,
        arming_column: int | None,
    ) -> "Guards":
        names = [channel.name for channel in inputs]
        detectors = [watch for watch in watches if watch.action == "stop"]
        signals = [
            column
            for column in sorted({column for watch in detectors for column in watch.columns})
            if inputs[column].role == "signal" and names[column] not in settings.health.ignore
        ]
        limits = [names.index(limit.channel) for limit in settings.limits if limit.action == "stop"]
        gates = (watch.gate_column for watch in detectors)
        switches = {column for column in (*gates, arming_column) if column is not None}
        return cls(detectors, signals, limits, sorted(switches))

    @property
    def columns(self) -> set[int]:
        """A stream that stops nothing has no guards for a switch to turn off."""
        own = {*self.signals, *self.limits}
        return own | {*self.switches} if self.detectors or self.limits else own
