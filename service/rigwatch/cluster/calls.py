"""Requests from one worker to another, so that each can show and command the whole farm."""

from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from typing import Any

import msgspec
from nats.aio.msg import Msg

from rigwatch.errors import InputError, NotFound, Refused
from rigwatch.jetstream.store import UNAVAILABLE, Store
from rigwatch.serve.background import BackgroundTasks

_ERRORS = {kind.__name__: kind for kind in (InputError, NotFound, Refused)}


class NoAnswer(Refused):
    """The other worker is gone, or out of reach."""


class Calls:
    def __init__(
        self,
        store: Store,
        worker: str,
        methods: Mapping[str, Callable[..., Awaitable[Any]]],
        background: BackgroundTasks,
    ) -> None:
        self._store = store
        self._worker = worker
        self._methods = methods
        self._background = background

    async def listen(self) -> None:
        await self._store.client.subscribe(self._subject(self._worker), cb=self._receive)

    async def call(self, worker: str, timeout_s: float, method: str, *arguments: object) -> Any:
        """Return what the method returns there, or raise what it raises."""
        if worker == self._worker:
            return await self._methods[method](*arguments)
        request = msgspec.msgpack.encode([method, *arguments])
        try:
            reply = await self._store.client.request(self._subject(worker), request, timeout_s)
        except UNAVAILABLE:
            raise NoAnswer(
                "The worker that has this stream does not answer. Look at the stream, and try "
                "again in a few seconds."
            ) from None
        error, result = msgspec.msgpack.decode(reply.data)
        if error:
            raise _ERRORS.get(error, Refused)(result)
        return result

    def _subject(self, worker: str) -> str:
        return self._store.subject("workers", worker)

    async def _receive(self, message: Msg) -> None:
        self._background.spawn(self._answer(message))  # a reset may take seconds

    async def _answer(self, message: Msg) -> None:
        method, *arguments = msgspec.msgpack.decode(message.data)
        try:
            reply = [None, await self._methods[method](*arguments)]
        except InputError as error:
            reply = [type(error).__name__, str(error)]
        with suppress(*UNAVAILABLE):
            await message.respond(msgspec.msgpack.encode(reply))
