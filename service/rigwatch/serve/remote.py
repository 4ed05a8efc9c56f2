"""Commands over MQTT, for a panel or a PLC. The broker's access rules decide who may send them."""

import logging
from typing import Any

import msgspec

from rigwatch.dispatch.publisher import Publisher
from rigwatch.errors import InputError
from rigwatch.ingest.feed import Message
from rigwatch.serve.commands import Command
from rigwatch.serve.service_base import ServiceBase
from rigwatch.validation import json_object, validated

log = logging.getLogger(__name__)

_MOST_BYTES = 8192
_MOST_AT_ONCE = 32


class RemoteCommands:
    def __init__(self, prefix: str, service: ServiceBase, publisher: Publisher) -> None:
        self.topic = f"{prefix}/+/command"
        self._service = service
        self._publisher = publisher
        self._under_way = 0

    def receive(self, message: Message) -> None:
        # A retained reset would clear every later stop, at each reconnect.
        if message.retained or not message.payload:
            log.warning("Ignored a retained or empty command on %r", message.topic)
        elif self._under_way >= _MOST_AT_ONCE or len(message.payload) > _MOST_BYTES:
            log.warning("Ignored a command on %r: too many, or too large", message.topic)
        else:
            self._under_way += 1
            self._service.background.spawn(self._answer(message))

    async def _answer(self, message: Message) -> None:
        base = message.topic.removesuffix("/command")
        answer: dict[str, Any] = {}
        try:
            fields = json_object(message.payload, "A command")
            answer["id"] = fields.pop("id", None)
            command = validated(Command, fields, "The command")
            answer |= await self._service.command(base.rpartition("/")[2], command, "MQTT")
        except InputError as error:
            answer["error"] = str(error)
        finally:
            self._under_way -= 1
        self._publisher.send_in_order(f"{base}/reply", msgspec.json.encode(answer))
