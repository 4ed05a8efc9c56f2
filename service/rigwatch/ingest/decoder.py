"""What every wire format implements: bytes in, samples out, no I/O."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field

from rigwatch.samples import Samples


class MalformedMessageError(Exception):
    """A message that cannot be used. It is counted under `reason` and the stream goes on."""

    def __init__(self, message: str, reason: str = "malformed") -> None:
        super().__init__(message)
        self.reason = reason


@dataclass(slots=True)
class Decoded:
    """What one message held."""

    samples: list[Samples]  # live samples only, oldest first
    skipped: dict[str, int] = field(default_factory=dict)  # parts left out, by reason
    replies: list[tuple[str, bytes]] = field(default_factory=list)  # (topic, payload) to publish
    stored: list[Samples] = field(default_factory=list)  # history, sent after an outage
    advice: str | None = None  # to be logged


class Decoder(ABC):
    """Decodes the messages of one subscription. It may keep state, such as alias tables."""

    def extra_topics(self) -> tuple[str, ...]:
        """Topics that it needs besides the data's own, such as births or metadata."""
        return ()

    @abstractmethod
    def decode(self, topic: str, payload: bytes, arrival_s: float, retained: bool) -> Decoded:
        """Decode one message, or raise MalformedMessageError and nothing else.

        `arrival_s` is epoch time. A retained message may teach the decoder names, but the caller
        never takes its samples as live.
        """

    def read_words(self, names: Iterable[str]) -> None:  # noqa: B027 - some carry no text
        """From now on, the text of these channels is a state, as `rigwatch.words` codes it."""

    def read_labels(self, names: Iterable[str]) -> None:  # noqa: B027
        """The same for fields whose text is wanted as it was sent, even if it is a number."""

    def label_of(self, code: float) -> str | None:
        """The text that such a field lately held."""
        return None

    def note_outage(self) -> None:  # noqa: B027 - most keep nothing that a lost message outdates
        """The connection was lost, so messages may have been missed."""

    def decode_run(self, topic: str, payloads: Iterable[bytes], arrival_s: float) -> Samples | None:
        """Decode live messages of one sample each into one block, as far as that is simple.

        The rows are those of the first payloads. The caller gives the next one to `decode`.
        """
        return None
