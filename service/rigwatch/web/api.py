"""The routes under /api/v1. docs/reference/api.md describes them."""

import asyncio
import re
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from aiohttp import web
from pydantic import Field

import rigwatch
from rigwatch.errors import InputError
from rigwatch.journal.database import Query, read_events
from rigwatch.journal.export import csv_lines
from rigwatch.serve.commands import Command, Signed
from rigwatch.serve.service_base import ServiceBase
from rigwatch.serve.views import most_urgent_first
from rigwatch.validation import StrictModel, json_object, validated
from rigwatch.web._health_api import PartChoice, Replaced, health_view, replace
from rigwatch.web._runs_api import RunFilter, RunMark, SetupChoice, mark_run, runs_view

_VIEWER = re.compile(r"[A-Za-z0-9-]{8,64}")
_LINES_AT_ONCE = 20  # few, since formatting them holds the interpreter's lock

ItemT = TypeVar("ItemT")


class _EventFilter(StrictModel):
    stream: str | None = None
    since: float | None = None
    until: float | None = None
    before: int | None = Field(None, ge=0, lt=2**63)
    state: str | None = None
    alarm: str | None = None
    limit: int = Field(100, ge=1, le=1000)


class _PlotSize(StrictModel):
    points: int = Field(300, ge=2, le=2000)


def json_response(document: Any, status: int = 200) -> web.Response:
    body = msgspec.json.encode(document)  # NaN becomes null
    return web.Response(body=body, status=status, content_type="application/json")


class Api:
    def __init__(self, service: ServiceBase) -> None:
        self._service = service

    @property
    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/v1/overview", self.overview),
            web.delete("/api/v1/viewers/{viewer}", self.leave),
            web.get("/api/v1/streams", self.streams),
            web.get("/api/v1/alarms", self.alarms),
            web.get("/api/v1/streams/{stream}/signals", self.signals),
            web.get("/api/v1/streams/{stream}/health", self.health),
            web.post("/api/v1/streams/{stream}/replaced", self.replaced),
            web.post("/api/v1/streams/{stream}/use", self.use),
            web.post("/api/v1/streams/{stream}/{command}", self.command),
            web.get("/api/v1/runs", self.runs),
            web.post("/api/v1/runs/{run}/mark", self.mark),
            web.post("/api/v1/reload", self.reload),
            web.get("/api/v1/events", self.events),
            web.get("/api/v1/events.csv", self.events_csv),
            web.get("/api/v1/black-boxes/{name}", self.black_box),
        ]

    async def overview(self, request: web.Request) -> web.Response:
        service, viewer = self._service, request.query.get("viewer", "")
        if _VIEWER.fullmatch(viewer):
            service.self_checks.note_viewer(viewer, _origin(request), time.monotonic())
        streams, points = await service.overview()
        return json_response(
            {
                "at": time.time(),
                "version": rigwatch.__version__,
                "instance": service.instance,
                "problems": service.problems,
                "last_event": service.journal.last_seq,
                "runs_saved": service.journal.runs_saved,
                "streams": streams,
                "alarms": most_urgent_first(points),
            }
        )

    async def leave(self, request: web.Request) -> web.Response:
        self._service.self_checks.forget_viewer(request.match_info["viewer"])
        return json_response({})

    async def streams(self, _: web.Request) -> web.Response:
        return json_response((await self._service.overview())[0])

    async def alarms(self, _: web.Request) -> web.Response:
        return json_response(most_urgent_first((await self._service.overview())[1]))

    async def signals(self, request: web.Request) -> web.Response:
        sizes = {key: value for key, value in request.query.items() if key != "channels"}
        points = validated(_PlotSize, sizes, "The query").points
        name, channels = request.match_info["stream"], request.query.getall("channels", [])
        return json_response(await self._service.signals(name, points, channels))

    async def command(self, request: web.Request) -> web.Response:
        fields = await _body(request) | {"command": request.match_info["command"]}
        command, name = validated(Command, fields, "The command"), request.match_info["stream"]
        return json_response(await self._service.command(name, command, _origin(request)))

    async def health(self, request: web.Request) -> web.Response:
        asked = validated(PartChoice, dict(request.query), "The query")
        return json_response(await health_view(self._service, request.match_info["stream"], asked))

    async def replaced(self, request: web.Request) -> web.Response:
        told, name = validated(Replaced, await _body(request), "The command"), request.match_info
        return json_response(await replace(self._service, name["stream"], told, _origin(request)))

    async def use(self, request: web.Request) -> web.Response:
        choice = validated(SetupChoice, await _body(request), "The command")
        name, act = request.match_info["stream"], choice.act(_origin(request))
        return json_response(await self._service.use_setup(name, choice.setup, act))

    async def runs(self, request: web.Request) -> web.Response:
        asked = validated(RunFilter, dict(request.query), "The query")
        return json_response(await runs_view(self._service, asked))

    async def mark(self, request: web.Request) -> web.Response:
        mark, run = validated(RunMark, await _body(request), "The mark"), request.match_info["run"]
        return json_response(await mark_run(self._service, run, mark, _origin(request)))

    async def reload(self, request: web.Request) -> web.Response:
        signed = validated(Signed, await _body(request), "The command")
        return json_response(await self._service.reload(signed.act(_origin(request))))

    async def events(self, request: web.Request) -> web.Response:
        events = read_events(self._service.journal.path, _query(request, True), oldest_first=False)
        return json_response(await asyncio.to_thread(lambda: list(events)))

    async def events_csv(self, request: web.Request) -> web.StreamResponse:
        events = read_events(self._service.journal.path, _query(request, False), oldest_first=True)
        lines = csv_lines(events)
        # The first rows are read before answering, so that a failure can still be told.
        some = await asyncio.to_thread(_take, lines)
        response = web.StreamResponse(headers=_download("rigwatch-events.csv"))
        await response.prepare(request)
        while some:
            await response.write("".join(some).encode())
            some = await asyncio.to_thread(_take, lines)
        return response

    async def black_box(self, request: web.Request) -> web.StreamResponse:
        asked = request.match_info["name"]
        name, suffix = asked.removesuffix(".csv"), ".csv" if asked.endswith(".csv") else ".json"
        found = await self._service.black_box(name, suffix)
        headers = _download(asked) if suffix == ".csv" else {"Content-Type": "application/json"}
        if isinstance(found, Path):
            return web.FileResponse(found, headers=headers)
        return web.Response(body=found, headers=headers)


def _origin(request: web.Request) -> str:
    return request.remote or "HTTP"


async def _body(request: web.Request) -> dict[str, Any]:
    try:
        body = await request.read()
    except web.HTTPRequestEntityTooLarge:
        raise InputError("The request is too large for a command.") from None
    return json_object(body, "The request's body") if body else {}


def _query(request: web.Request, is_limited: bool) -> Query:
    asked = validated(_EventFilter, dict(request.query), "The query")
    limit = asked.limit if is_limited else None
    return Query(
        asked.stream, asked.since, asked.until, asked.before, limit, asked.state, asked.alarm
    )


def _take(items: Iterator[ItemT]) -> list[ItemT]:
    return list(islice(items, _LINES_AT_ONCE))


def _download(name: str) -> dict[str, str]:
    return {
        "Content-Type": "text/csv; charset=utf-8",
        "Content-Disposition": f'attachment; filename="{name}"',
    }
