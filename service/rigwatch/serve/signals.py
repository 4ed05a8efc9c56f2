"""Turns Ctrl-C and SIGTERM into a clean shutdown, on Windows too, and SIGHUP into a reload."""

import asyncio
import signal
import sys
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager


@contextmanager
def interruption() -> Iterator[asyncio.Event]:
    interrupted = asyncio.Event()
    with _handled((signal.SIGINT, signal.SIGTERM), interrupted.set):
        yield interrupted


async def until_interrupted(*jobs: Awaitable[object]) -> None:
    with interruption() as interrupted:
        await first_to_end(*jobs, interrupted.wait())


async def first_to_end(*jobs: Awaitable[object]) -> None:
    """Run the jobs until one ends or fails, and let the others clean up."""
    tasks = [asyncio.ensure_future(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    done.pop().result()


def on_hangup(callback: Callable[[], None]) -> AbstractContextManager[None]:
    return _handled(() if sys.platform == "win32" else (signal.SIGHUP,), callback)


@contextmanager
def _handled(numbers: Sequence[int], callback: Callable[[], None]) -> Iterator[None]:
    loop = asyncio.get_running_loop()
    earlier = {
        number: signal.signal(number, lambda *_: loop.call_soon_threadsafe(callback))
        for number in numbers
    }
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
