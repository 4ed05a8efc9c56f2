"""OPC UA PubSub in its JSON mapping (OPC 10000-14), with or without the optional headers."""

from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, Any

from rigwatch.ingest.formats.base import FormatDecoder, Keys
from rigwatch.ingest.formats.batch import Batch
from rigwatch.ingest.formats.documents import as_name, as_object, as_objects, flatten, load_json
from rigwatch.ingest.formats.memory import NameOwners, SequenceTracker, remembered
from rigwatch.validation import StrictModel

if TYPE_CHECKING:
    from rigwatch.ingest.formats.config import FormatConfig

_WITH_READINGS = ("ua-data", "ua-keyframe", "ua-deltaframe", "ua-event")
_HEADER_KEYS = {"Payload", "MessageType", "DataSetWriterId", "DataSetWriterName", "SequenceNumber"}
_DATA_VALUE_KEYS = {"Value", "Body", "Status", "StatusCode", "SourceTimestamp", "ServerTimestamp"}
_UNCERTAIN, _BAD = 1 << 30, 1 << 31  # the severity bits of a status code
_LONGEST_GAP = 1_000_000


class OpcUaOptions(StrictModel):
    writer: int | str | None = None  # DataSetWriterId or DataSetWriterName; default: all
    qualify_names: bool = False  # as WRITER.name


class OpcUaDecoder(FormatDecoder):
    table = "opcua"
    by_exception = True

    @classmethod
    def recognises(cls, document: Keys) -> bool:
        return "Messages" in document or "Payload" in document

    def tables_that_part_names(self) -> Iterator[Keys]:
        yield {"qualify_names": True}

    def __init__(self, config: "FormatConfig", topic: str, rate_hz: float | None) -> None:
        super().__init__(config, topic, rate_hz)
        options = config.opcua or OpcUaOptions()
        self._writer = None if options.writer is None else str(options.writer)
        self._qualifies = options.qualify_names
        self._sequences: dict[Hashable, SequenceTracker] = {}
        self._owners = NameOwners()

    def read(self, topic: str, payload: bytes, batch: Batch) -> None:
        taken: set[Hashable] = set()
        for network in as_objects(load_json(payload), "an OPC UA message"):
            if network.get("MessageType", "ua-data") not in _WITH_READINGS:
                continue
            publisher = as_name(network.get("PublisherId") or topic[:200], "'PublisherId'")
            for message in as_objects(network.get("Messages", network), "each of 'Messages'"):
                writer = [
                    as_name(message[key], f"'{key}'")
                    for key in ("DataSetWriterId", "DataSetWriterName")
                    if message.get(key) is not None
                ]
                if self._writer is None or self._writer in writer:
                    batch.source = (publisher, *writer[:1])
                    prefix = f"{[publisher, *writer][-1]}." * self._qualifies
                    self._read_data_set(message, prefix, payload, taken, batch)

    def _read_data_set(
        self,
        message: dict[str, Any],
        prefix: str,
        payload: bytes,
        taken: set[Hashable],
        batch: Batch,
    ) -> None:
        if _HEADER_KEYS.isdisjoint(message):
            message = {"Payload": message}
        if message.get("Payload") is None:  # a keep-alive, which bears the next message's number
            return
        fields = as_object(message["Payload"], "'Payload'")
        number = message.get("SequenceNumber")
        if isinstance(number, int) and not batch.retained:
            sequence = remembered(
                self._sequences, batch.source, lambda: SequenceTracker(2**32, _LONGEST_GAP)
            )
            # A number that repeats within one message is a sender that does not count.
            if batch.source not in taken and sequence.is_duplicate(number, payload):
                batch.skip("duplicate")
                return
            taken.add(batch.source)
            batch.skip("sequence_gap", sequence.count_missed(number, payload))
        # An uncertain data set is one with some bad fields, which carry their own status.
        all_bad = _status_code(message.get("Status")) & _BAD
        for field, content in fields.items():
            value, stamp, status = _unwrap(content)
            is_bad = all_bad or status & (_BAD | _UNCERTAIN)
            leaves = flatten({prefix + field: value})
            for name, leaf in leaves.items():
                if batch.retained or self._owners.claim(name, batch.source, batch.arrival_s):
                    batch.add_tag(stamp or message.get("Timestamp"), name, None if is_bad else leaf)
                else:
                    batch.skip("name_clash")


def _unwrap(content: Any) -> tuple[Any, object, int]:
    """Return the value, stamp and status of a raw value, a Variant or a DataValue."""
    if not isinstance(content, dict):
        return content, None, 0
    if _DATA_VALUE_KEYS.isdisjoint(content):
        # A raw structure, or the status code that stands in for a bad raw value.
        return None if content.keys() <= {"Code", "Symbol"} else content, None, 0
    value = content.get("Value", content.get("Body"))
    if isinstance(value, dict) and "Body" in value:
        # A Variant of type 19 is a status code, which also stands in for a bad value.
        value = None if value.get("Type") == 19 else value["Body"]
    elif content.get("Type", content.get("UaType")) == 19:
        value = None
    stamp = content.get("SourceTimestamp") or content.get("ServerTimestamp")
    if isinstance(stamp, str) and stamp.startswith(("0001-", "1601-")):  # the null DateTime
        stamp = None
    return value, stamp, _status_code(content.get("StatusCode", content.get("Status")))


def _status_code(status: object) -> int:
    if isinstance(status, dict):
        status = status.get("Code", status.get("Symbol"))
    if isinstance(status, str):
        symbol = status.lower()
        is_good = symbol.startswith("good") or symbol == "0"
        return 0 if is_good else _UNCERTAIN if symbol.startswith("uncertain") else _BAD
    return status if isinstance(status, int) else 0
