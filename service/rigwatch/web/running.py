"""Runs a service as a process: with HTTP, signals and systemd, until it is told to end."""

import asyncio
import logging
import os
import threading
import time
from contextlib import AbstractAsyncContextManager, ExitStack, suppress
from pathlib import Path

from rigwatch.alarms.alarm_list import Attribution
from rigwatch.config import Config
from rigwatch.errors import Refused
from rigwatch.serve.service_base import ServiceBase
from rigwatch.serve.signals import interruption, on_hangup
from rigwatch.serve.systemd import feed_watchdog, notify_systemd
from rigwatch.web.app import listening_socket, serving_http
from rigwatch.web.guard import server_token

log = logging.getLogger("rigwatch")

# Each part of a shutdown has a shorter limit of its own. This is for one that hangs even so, as on
# a dead disk. The latch is made to survive a kill.
_LONGEST_SHUTDOWN_S = 30.0


async def run_until_interrupted(
    config: Config, folder: Path, running: AbstractAsyncContextManager[ServiceBase]
) -> None:
    token, hangup = server_token(config.http, folder), asyncio.Event()
    with (
        ExitStack() as at_end,
        interruption() as interrupted,
        on_hangup(hangup.set),
        listening_socket(config.http.listen) as listener,
    ):
        async with running as service, serving_http(service, listener, token) as url:
            log.info("Watching %s; the operator page is at %s/", ", ".join(config.streams), url)
            notify_systemd("READY=1")
            duties = asyncio.gather(feed_watchdog(), _reload_on(hangup, service))
            try:
                await interrupted.wait()
            finally:
                last_resort = threading.Timer(_LONGEST_SHUTDOWN_S, os._exit, [1])
                last_resort.start()
                at_end.callback(last_resort.cancel)
                notify_systemd("STOPPING=1")
                duties.cancel()
                await asyncio.gather(duties, return_exceptions=True)


async def _reload_on(hangup: asyncio.Event, service: ServiceBase) -> None:
    while await hangup.wait():
        hangup.clear()
        with suppress(Refused):  # it has raised an alarm
            await service.reload(Attribution(time.time(), "SIGHUP"))
