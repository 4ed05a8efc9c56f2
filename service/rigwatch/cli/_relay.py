"""rigwatch relay."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated
from urllib.parse import urlsplit

import typer

from rigwatch.cli import options
from rigwatch.cli.brokers import publishing_broker
from rigwatch.cli.console import start_logging
from rigwatch.errors import InputError

if TYPE_CHECKING:
    from rigwatch._relay.module import Wiring
    from rigwatch.dispatch.latch import StopTopic
    from rigwatch.mqtt.broker import Broker

_MODBUS_PORT, _LAST_ADDRESS = 502, 65535
_KEY_REPEAT_S = 0.3  # lines that follow one another faster come from a key that is held down


def relay(
    module: Annotated[
        str, typer.Argument(metavar="modbus://HOST:PORT", help="The address of the I/O module.")
    ],
    coil: Annotated[
        int,
        typer.Option(
            metavar="N",
            min=0,
            max=_LAST_ADDRESS,
            help="The address of the coil that lets the rig run, counted from 0.",
        ),
    ],
    obey: Annotated[
        str,
        typer.Option(
            metavar="PREFIX/STREAM",
            help="The stream whose permit and stop to follow, with its topic prefix.",
        ),
    ] = "rigwatch/rig",
    broker: options.BrokerUrl = None,
    start_input: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=0,
            max=_LAST_ADDRESS,
            help="The module's discrete input that a start button is wired to.",
        ),
    ] = None,
    unit: Annotated[
        int, typer.Option(metavar="ID", min=0, max=255, help="The module's Modbus unit id.")
    ] = 1,
    read_back: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=0,
            max=_LAST_ADDRESS,
            help="The address at which the module reports the state of the coil, if it differs "
            "from --coil.",
        ),
    ] = None,
    timeout: Annotated[
        float,
        typer.Option(
            metavar="SECONDS",
            min=0.25,
            max=10,
            help="Switch the coil off when no new permit has come for this long.",
        ),
    ] = 0.5,
    stop_topic: Annotated[
        str | None, typer.Option(help="The stream's estop.topic, if its config sets one.")
    ] = None,
    stop_payload: Annotated[
        str | None, typer.Option(help="The stream's estop.stop_payload, if its config sets one.")
    ] = None,
) -> None:
    """Hold a Modbus coil on only while rigwatch permits the rig to run.

    The coil stays off until somebody starts the rig: with the start button, with Enter in this
    terminal, or with the signal SIGUSR1. The same holds after every stop.

    You must set the module's own watchdog to switch the coil off when nothing is written for the
    timeout. The first 'rigwatch test-stop' checks that, and this command prints the result.
    """
    from rigwatch._relay.module import Wiring
    from rigwatch.dispatch.latch import StopTopic
    from rigwatch.mqtt.client import run_async

    obey = obey.rstrip("/")
    if "/" not in obey.lstrip("/"):
        raise InputError(f"--obey needs the prefix and the stream, as in rigwatch/{obey}.")
    stop = StopTopic(stop_topic or f"{obey}/estop", stop_payload)
    address = publishing_broker(broker, obey, stop.topic)
    read_at = coil if read_back is None else read_back
    wiring = Wiring(*_module_address(module), unit, coil, read_at, start_input)
    with start_logging(quiet=False):
        run_async(_run(address, wiring, obey, stop, timeout))


def _module_address(url: str) -> tuple[str, int]:
    with suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme == "modbus" and parts.hostname and parts.hostname.encode("idna"):
            return parts.hostname, parts.port or _MODBUS_PORT
    raise InputError(
        f"'{url}' is not the address of an I/O module. Write it as modbus://192.168.1.20:502."
    )


async def _run(
    broker: "Broker", wiring: "Wiring", obey: str, stop: "StopTopic", timeout_s: float
) -> None:
    import asyncio
    import secrets

    from rigwatch._relay.module import Module
    from rigwatch._relay.relay import Relay
    from rigwatch.ingest.subscriber import Subscriber
    from rigwatch.serve.signals import until_interrupted

    how = "Press the start button" if wiring.start_input is not None else "Press Enter here"
    own = Relay(Module(wiring, timeout_s / 2), obey, stop, timeout_s, f"{how} to start the rig")
    loop = asyncio.get_running_loop()

    def start(*_: object) -> None:
        with suppress(RuntimeError):  # the loop has ended
            loop.call_soon_threadsafe(own.start)

    if sys.platform != "win32":
        signal.signal(signal.SIGUSR1, start)
        signal.signal(signal.SIGTTIN, signal.SIG_IGN)  # or a shell's & would suspend the relay
    threading.Thread(target=_hear_enter, args=(start,), daemon=True).start()
    name = f"rigwatch-relay-{secrets.token_hex(4)}"
    await until_interrupted(own.run(), Subscriber(broker, name, own.filters, own.receive).run())


def _hear_enter(start: Callable[[], None]) -> None:
    last_s = time.monotonic()
    with suppress(OSError):
        while typed := os.read(0, 4096):
            if b"\n" in typed and time.monotonic() - last_s > _KEY_REPEAT_S:
                start()
            last_s = time.monotonic()
