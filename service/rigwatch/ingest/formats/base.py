"""What the decoders of all formats share."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar

from rigwatch.ingest.decoder import Decoded, Decoder, MalformedMessageError
from rigwatch.ingest.formats.batch import Batch
from rigwatch.ingest.formats.memory import ChannelNames
from rigwatch.ingest.formats.options import TimeUnit
from rigwatch.ingest.formats.timeline import Timeline
from rigwatch.recordings.names import fold

if TYPE_CHECKING:
    from rigwatch.ingest.formats.config import FormatConfig


Keys = dict[str, Any]


class FormatDecoder(Decoder):
    """A decoder that has only to fill a Batch."""

    usual_time_unit: ClassVar[TimeUnit] = "auto"  # what "auto" means where the vendor fixes it
    stamps_may_repeat: ClassVar[bool] = False  # so equal stamps and values are no duplicate
    table: ClassVar[str | None] = None  # the field of FormatConfig that holds its own keys
    table_needs: ClassVar[str | None] = None  # what that table must say, if there must be one
    by_exception: ClassVar[bool] = False  # tags normally come apart, or only when they change
    has_number_stamps: ClassVar[bool] = False

    @classmethod
    def recognises(cls, document: Keys) -> bool:
        """Whether a JSON message looks like this format's."""
        return False

    @classmethod
    def time_unit_problem(cls, config: "FormatConfig") -> str | None:
        """Why the declared time_unit cannot apply."""
        is_wrong = cls.has_number_stamps and config.time_unit == "iso"
        return "this format's timestamps are numbers" if is_wrong else None

    def tables_that_part_names(self) -> Iterator[Keys]:
        """Keys of its table that might tell apart the senders of one name."""
        return iter(())

    def __init__(self, config: "FormatConfig", topic: str, rate_hz: float | None) -> None:
        unit = self.usual_time_unit if config.time_unit == "auto" else config.time_unit
        self.timeline = Timeline(unit, rate_hz, self.stamps_may_repeat, config.timezone)
        self.names = ChannelNames()
        self.names.texts.hex = {fold(name) for name in config.hex}
        self.max_bytes = config.max_message_bytes
        self._on_change = config.on_change

    def read_words(self, names: Iterable[str]) -> None:
        self.names.texts.words.update(map(fold, names))

    def read_labels(self, names: Iterable[str]) -> None:
        self.names.texts.labels.update(map(fold, names))

    def label_of(self, code: float) -> str | None:
        return self.names.texts.label_texts.get(code)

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
