"""What the decoders of all formats share."""

from abc import abstractmethod
from typing import ClassVar

from rigwatch.ingest.decoder import Decoded, Decoder, MalformedMessageError
from rigwatch.ingest.formats.batch import Batch
from rigwatch.ingest.formats.config import FormatConfig, TimeUnit
from rigwatch.ingest.formats.memory import ChannelNames
from rigwatch.ingest.formats.timeline import Timeline


class FormatDecoder(Decoder):
    """A decoder that has only to fill a Batch."""

    usual_time_unit: ClassVar[TimeUnit] = "auto"  # what "auto" means where the vendor fixes it
    stamps_may_repeat: ClassVar[bool] = False  # so equal stamps and values are no duplicate

    def __init__(self, config: FormatConfig, topic: str, rate_hz: float | None) -> None:
        unit = self.usual_time_unit if config.time_unit == "auto" else config.time_unit
        self.timeline = Timeline(unit, rate_hz, self.stamps_may_repeat)
        self.names = ChannelNames()
        self.max_bytes = config.max_message_bytes
        self._on_change = config.on_change

    @abstractmethod
    def read(self, topic: str, payload: bytes, batch: Batch) -> None:
        """Add a message's readings to `batch`."""

    def decode(self, topic: str, payload: bytes, arrival_s: float, retained: bool) -> Decoded:
        if len(payload) > self.max_bytes:
            raise MalformedMessageError(
                f"The message has {len(payload):,} bytes or more; the limit is {self.max_bytes:,}. "
                "Send less at once, or raise max_message_bytes.",
                "too_large",
            )
        batch = Batch(self.timeline, self.names, topic, arrival_s, retained)
        batch.is_paced &= not self._on_change  # changes come when they come
        self.read(topic, payload, batch)
        return batch.finish()


def name_from_topic(topic: str, subscribed: str) -> str:
    """Name a tag by its topic from the filter's first wildcard on, or else by its last level."""
    fixed = subscribed.split("/")
    first = next((i for i, level in enumerate(fixed) if level in ("+", "#")), len(fixed))
    levels = topic.split("/")
    return "/".join(levels[first:]) or levels[-1]
