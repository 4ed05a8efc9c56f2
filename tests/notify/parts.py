"""Events to send, and a receiver on loopback to send them to."""

import asyncio
import time
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from aiohttp import web

from rigwatch.alarms.alarm import Alarm, Evidence
from rigwatch.alarms.event import Event
from rigwatch.alarms.states import State
from rigwatch.notify.notifier import Notifier
from tests.support.processes import PATIENCE_S

SILENCE = "silence"


def alarm(detector="pca-lstm", *, stream="rig", priority="high", channels=("Fy",), peak=2.5):
    """Its times are on a run's clock, which must never reach Alertmanager."""
    evidence = Evidence(channels)
    return Alarm("a1", stream, detector, "alarm", 72.6, peak, 72.7, evidence, priority=priority)


def event(kind="raised", cause=None, **fields):
    cause = cause or alarm()
    return Event(
        time.time(), cause.stream, kind, cause.point, State.UNACKNOWLEDGED, cause, **fields
    )


class MessageQueue:
    """Gives each of `answers` in turn, and then 200."""

    def __init__(self, answers):
        self.answers = list(answers)
        self.requests = []
        self.bodies = []
        self.closing = asyncio.Event()

    async def handle(self, request):
        self.requests.append(request)
        self.bodies.append(await request.json())
        answer = self.answers.pop(0) if self.answers else 200
        if answer == SILENCE:
            await self.closing.wait()
            answer = 200
        return web.Response(status=answer) if isinstance(answer, int) else answer


@asynccontextmanager
async def inbox(*answers, tls=None):
    box = MessageQueue(answers)
    runner = web.ServerRunner(web.Server(box.handle))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=tls).start()
    box.url = f"{'https' if tls else 'http'}://127.0.0.1:{runner.addresses[0][1]}"
    try:
        yield box
    finally:
        box.closing.set()
        await runner.cleanup()


@asynccontextmanager
async def running(*webhooks, alertmanagers=(), standing=list, folder=Path()):
    health = []
    notifier = Notifier(
        webhooks, alertmanagers, folder, "lab", standing, lambda *change: health.append(change)
    )
    task = asyncio.create_task(notifier.run())
    try:
        yield notifier, health
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task


async def until(condition):
    async with asyncio.timeout(PATIENCE_S):
        while not (result := condition()):  # noqa: ASYNC110
            await asyncio.sleep(0.01)
    return result
