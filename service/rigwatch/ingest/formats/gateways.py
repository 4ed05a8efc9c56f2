"""The JSON of the Kepware IoT Gateway and of EMQ Neuron."""

from typing import TYPE_CHECKING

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
from rigwatch.ingest.formats.memory import NameOwners
from rigwatch.recordings.quality import is_good

if TYPE_CHECKING:
    from rigwatch.ingest.formats.config import FormatConfig


class KepwareDecoder(FormatDecoder):
    usual_time_unit = "ms"
    by_exception = True

    @classmethod
    def recognises(cls, document: Keys) -> bool:
        return lists_objects_with(document, "values", "v")

    def read(self, topic: str, payload: bytes, batch: Batch) -> None:
        message = as_object(load_json(payload), "a Kepware message")
        for tag in as_objects(message.get("values"), "each of Kepware's 'values'"):
            try:
                name = as_name(tag.get("id"), "a tag's 'id'")
            except MalformedMessageError as error:
                batch.reject(error)
                continue
            quality = str(tag.get("q", True))[:200]
            is_sound = quality == "1" or (quality.isalnum() and is_good(quality))
            # A tag that has never been read is stamped 0.
            stamp = tag.get("t") or message.get("timestamp", tag.get("t"))
            batch.add_tag(stamp, name, tag.get("v") if is_sound else None)


class NeuronDecoder(FormatDecoder):
    usual_time_unit = "ms"
    by_exception = True

    @classmethod
    def recognises(cls, document: Keys) -> bool:
        return "node" in document and "group" in document

    def __init__(self, config: "FormatConfig", topic: str, rate_hz: float | None) -> None:
        super().__init__(config, topic, rate_hz)
        self._owners = NameOwners()

    def read(self, topic: str, payload: bytes, batch: Batch) -> None:
        message = as_object(load_json(payload), "a Neuron message")
        if "tags" in message:
            readings = {
                as_name(tag.get("name"), "a tag's 'name'"): (
                    None if tag.get("error") else tag.get("value")
                )
                for tag in as_objects(message["tags"], "each of Neuron's 'tags'")
            }
        else:
            errors = as_object(message.get("errors") or {}, "Neuron's 'errors'")
            values = as_object(message.get("values", {} if errors else None), "Neuron's 'values'")
            readings = {as_name(name, "a tag"): value for name, value in values.items()}
            readings.update((as_name(name, "a tag"), None) for name in errors)
        batch.source = group = tuple(as_name(message.get(k, ""), k) for k in ("node", "group"))
        for name, value in readings.items():
            if batch.retained or self._owners.claim(name, group, batch.arrival_s):
                batch.add_tag(message.get("timestamp"), name, value)
            else:
                batch.skip("name_clash")
