"""The Siemens Industrial Edge Databus, whose values carry ids that a metadata topic names."""

import re
from typing import TYPE_CHECKING, Any

from pydantic import Field

from rigwatch.errors import InputError
from rigwatch.ingest.decoder import MalformedMessageError
from rigwatch.ingest.formats.base import FormatDecoder, Keys
from rigwatch.ingest.formats.batch import Batch
from rigwatch.ingest.formats.documents import (
    as_name,
    as_object,
    as_objects,
    lists_objects_with,
    load_json,
)
from rigwatch.ingest.formats.memory import (
    NameOwners,
    SequenceTracker,
    check_known_names,
    remembered,
)
from rigwatch.mqtt.topics import matches
from rigwatch.validation import StrictModel

if TYPE_CHECKING:
    from rigwatch.ingest.formats.config import FormatConfig

_DATA_TOPIC = re.compile(r"(.*?ie)/(?:d|\+)/(j/simatic/v1/[^/#]+)/")
_GOOD = (2, 3, "2", "3")
_LONGEST_GAP = 1_000_000


class DatabusOptions(StrictModel):
    metadata_topic: str = Field(min_length=1)


def metadata_topic_of(data_topic: str) -> str | None:
    parts = _DATA_TOPIC.match(data_topic)
    return f"{parts[1]}/m/{parts[2]}/dp" if parts else None


class DatabusDecoder(FormatDecoder):
    table = "databus"
    by_exception = True

    @classmethod
    def recognises(cls, document: Keys) -> bool:
        return (
            "vals" in document
            or "mdHashVer" in document
            or lists_objects_with(document, "connections", "dataPoints")
        )

    def __init__(self, config: "FormatConfig", topic: str, rate_hz: float | None) -> None:
        super().__init__(config, topic, rate_hz)
        metadata = config.databus.metadata_topic if config.databus else metadata_topic_of(topic)
        if metadata is None:
            raise InputError(
                f"The Databus metadata topic cannot be told from '{topic}'. Subscribe to one such "
                "as 'ie/d/j/simatic/v1/s7c1/dp/r/PLC/default', or set databus.metadata_topic."
            )
        self._metadata_topic = metadata
        parts = _DATA_TOPIC.match(topic)
        self._status_topics = [f"{parts[1]}/s/{parts[2]}/status"] if parts else []
        self._heard: dict[str, dict[str, str]] = {}  # the names of each topic that has sent values
        # An id is unique only within a connection, so names are kept by the topic of the values.
        self._names: dict[str, dict[str, str]] = {}
        self._versions: dict[str, object] = {}
        self._sequences: dict[str, SequenceTracker] = {}
        self._owners = NameOwners()

    def extra_topics(self) -> tuple[str, ...]:
        return (self._metadata_topic, *self._status_topics)

    def read(self, topic: str, payload: bytes, batch: Batch) -> None:
        message = as_object(load_json(payload), "a Databus message")
        if any(matches(wanted, topic) for wanted in self._status_topics):
            self._end_holds(message, batch)
            return
        if "connections" in message:
            self._learn(message)
            return
        records = as_objects(message.get("records", message), "each of 'records'")
        values = [as_objects(record.get("vals"), "each of Databus's 'vals'") for record in records]
        number = message.get("seq")
        if isinstance(number, int) and not batch.retained:
            sequence = remembered(
                self._sequences, topic, lambda: SequenceTracker(2**32, _LONGEST_GAP)
            )
            if sequence.is_duplicate(number, payload):
                batch.skip("duplicate")
                return
            batch.skip("sequence_gap", sequence.count_missed(number, payload))
        names = self._names_for(topic, message.get("mdHashVer"))
        if names:
            self._heard[topic] = names
        for record, points in zip(records, values, strict=True):
            for point in points:
                try:
                    self._add(point, record.get("ts"), names, batch)
                except MalformedMessageError as error:
                    batch.reject(error)

    def _end_holds(self, status: dict[str, Any], batch: Batch) -> None:
        """The tags of a connection that is down are missing from now on."""
        is_up = (
            as_object(status.get("connector") or {}, "'connector'").get("status") != "unavailable"
        )
        connections = as_objects(status.get("connections") or [], "each of 'connections'")
        down = [
            f"/dp/r/{c.get('name')}/" for c in connections if c.get("status") in ("stopped", "bad")
        ]
        for topic in [t for t in self._heard if not is_up or any(d in f"{t}/" for d in down)]:
            batch.source = topic
            for name in self._heard.pop(topic).values():
                batch.add_tag(status.get("ts"), name, None)

    def _learn(self, metadata: dict[str, Any]) -> None:
        names: dict[str, dict[str, str]] = {}
        for connection in as_objects(metadata["connections"], "each of 'connections'"):
            for group in as_objects(connection.get("dataPoints", []), "each of 'dataPoints'"):
                points = as_objects(group.get("dataPointDefinitions", []), "a data point")
                names[as_name(group.get("topic"), "a collection's 'topic'")] = {
                    as_name(point.get("id"), "'id'"): as_name(point.get("name"), "'name'")
                    for point in points
                }
        known = self._names | names
        check_known_names(sum(1 + len(ids) for ids in known.values()))
        self._names = known
        version = metadata.get("hashVersion")
        self._versions.update(dict.fromkeys(names, version if isinstance(version, int) else None))

    def _names_for(self, topic: str, version: object) -> dict[str, str]:
        if topic not in self._names:  # a bridge may have put a prefix in front
            topic = next((known for known in self._names if topic.endswith(f"/{known}")), topic)
        known_version = self._versions.get(topic)
        is_outdated = isinstance(version, int) and known_version not in (None, version)
        return {} if is_outdated else self._names.get(topic, {})

    def _add(
        self, point: dict[str, Any], stamp: object, names: dict[str, str], batch: Batch
    ) -> None:
        point_id = as_name(point.get("id"), "a value's 'id'")
        name = names.get(point_id)
        if name is None:
            raise MalformedMessageError(
                f"No current metadata on '{self._metadata_topic}' names the id {point_id!r}. "
                "Check that this user may read that topic.",
                "unknown_id",
            )
        if batch.retained or self._owners.claim(name, batch.source, batch.arrival_s):
            value = point.get("val") if point.get("qc", 3) in _GOOD else None
            batch.add_tag(point.get("ts", stamp), name, value)
        else:
            batch.skip("name_clash")
