"""The HTTP server: the operator page, the API, metrics and health."""

import os
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_LATEST

from rigwatch.addresses import split_address
from rigwatch.errors import InputError, NotFound, Refused
from rigwatch.serve.service_base import ServiceBase
from rigwatch.web.api import Api, json_response
from rigwatch.web.guard import refusal
from rigwatch.web.metrics import metrics_text

_STATIC = Path(__file__).parent / "static"
# Named here, since Windows' registry may call a script plain text.
_CONTENT_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_MOST_BODY_BYTES = 16_384


class _Site:
    def __init__(self, service: ServiceBase, token: str | None) -> None:
        self._service = service
        self._token = token
        self._files = {p.name: p for p in _STATIC.glob("*") if p.suffix in _CONTENT_TYPES}
        self._open = {self.page, self.healthz, self.readyz}

    @web.middleware
    async def guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.match_info.handler not in self._open and (refused := self._refusal(request)):
            status, reason = refused
            response = json_response({"error": reason}, status)
            if status == web.HTTPUnauthorized.status_code:
                response.headers["WWW-Authenticate"] = "Bearer"
            return response
        try:
            return await handler(request)
        except InputError as error:
            return json_response({"error": str(error)}, _status_of(error))
        except (web.HTTPNotFound, web.HTTPMethodNotAllowed) as error:
            problem = f"There is no route {request.method} {request.raw_path}."
            return json_response({"error": problem}, error.status)

    async def page(self, request: web.Request) -> web.StreamResponse:
        path = self._files.get(request.match_info.get("name", "index.html"))
        if path is None:
            raise web.HTTPNotFound
        return web.FileResponse(path, headers={"Content-Type": _CONTENT_TYPES[path.suffix]})

    async def metrics(self, _: web.Request) -> web.Response:
        return web.Response(
            body=await metrics_text(self._service), headers={"Content-Type": CONTENT_TYPE_LATEST}
        )

    async def healthz(self, _: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(self, request: web.Request) -> web.Response:
        if self._service.is_ready:
            return web.Response(text="ready\n")
        reasons = ["not ready"] if self._refusal(request) else self._service.problems
        return web.Response(status=503, text="".join(f"{reason}\n" for reason in reasons))

    def _refusal(self, request: web.Request) -> tuple[int, str] | None:
        headers = request.headers
        return refusal(
            self._token,
            headers.get("Host", "localhost"),
            headers.get("Origin"),
            headers.get("Authorization", ""),
        )


def _status_of(error: InputError) -> int:
    return 404 if isinstance(error, NotFound) else 409 if isinstance(error, Refused) else 400


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def listening_socket(listen: str) -> socket.socket:
    """Claim the address. Done first, so that a second copy fails before it touches the broker."""
    host, port = split_address(listen)
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family)
    except OSError as error:
        if (error.errno or 0) < 0:  # the resolver's codes
            raise InputError(
                f"Cannot listen on {listen}: the name {host} is not known. Give an address of this "
                "computer with --listen, or [http] listen in a config."
            ) from None
        raise InputError(
            f"Cannot listen on {listen}: {os.strerror(error.errno or 0)}. Is rigwatch running "
            "already? Choose another address with --listen, or [http] listen in a config."
        ) from None


@asynccontextmanager
async def serving_http(
    service: ServiceBase, listener: socket.socket, token: str | None = None
) -> AsyncIterator[str]:
    """Serve on a listening socket, and yield its URL."""
    site = _Site(service, token)
    app = web.Application(middlewares=[site.guard], client_max_size=_MOST_BODY_BYTES)
    app.on_response_prepare.append(_add_headers)
    app.add_routes(
        [
            web.get("/", site.page),
            web.get("/static/{name}", site.page),
            web.get("/metrics", site.metrics),
            web.get("/healthz", site.healthz),
            web.get("/readyz", site.readyz),
            *Api(service).routes,
        ]
    )
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1.0)
    await runner.setup()
    try:
        served = web.SockSite(runner, listener)
        await served.start()
        yield served.name
    finally:
        await runner.cleanup()
