"""rigwatch bridge."""

from collections.abc import Coroutine
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any
from urllib.parse import urlsplit

import typer

from rigwatch.cli import options
from rigwatch.cli.brokers import publishing_broker
from rigwatch.cli.console import out, start_logging
from rigwatch.errors import InputError

if TYPE_CHECKING:
    from rigwatch._bridge.outlet import Outlet


def bridge(
    source: Annotated[
        str,
        typer.Argument(
            help="udp://HOST:PORT, tcp://HOST:PORT, a CSV or TDMS file that a logger is writing, "
            'a pattern such as "runs/*.tdms" for the newest such file, or - for standard input.'
        ),
    ],
    topic: Annotated[str, typer.Option(help="The topic to publish the samples on.")],
    broker: options.BrokerUrl = None,
    allow: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ADDRESS",
            help="A computer or network that may send samples to the bridge. Repeatable.",
        ),
    ] = None,
    listen: Annotated[
        bool, typer.Option("--listen", help="With TCP, wait for the DAQ to connect to the bridge.")
    ] = False,
    columns: Annotated[
        str | None, typer.Option(metavar="A,B", help="Names for CSV lines that have no header.")
    ] = None,
    frame: Annotated[
        str | None,
        typer.Option(
            metavar="HOW",
            help="Where a message ends on TCP or standard input: 'lines', 'length' if four "
            "big-endian bytes before it give its size, or a fixed number of bytes. "
            "[default: lines]",
        ),
    ] = None,
    raw: Annotated[
        bool, typer.Option("--raw", help="Pass CSV lines on as they are, and not as JSON.")
    ] = False,
    read: options.Read = None,
) -> None:
    """Publish the samples of a DAQ that does not speak MQTT.

    Files, and CSV lines with a header, are published as rigwatch's own JSON. Other messages are
    passed on as they are, for the stream's format to read. Samples that cannot be published at
    once are dropped and counted, so that old data is never taken for live.
    """
    from rigwatch._bridge import streams
    from rigwatch._bridge.following import Follower
    from rigwatch._bridge.messages import CsvLines, Frames
    from rigwatch._bridge.outlet import Outlet
    from rigwatch.mqtt.client import run_async

    kind = "-" if source == "-" else source.partition("://")[0] if "://" in source else "file"
    host, port = _address(source) if kind not in ("-", "file") else ("", 0)
    for flag, is_given, applies in (
        ("--allow", allow, kind == "udp" or listen),
        ("--listen", listen, kind == "tcp"),
        ("--frame", frame, kind in ("tcp", "-")),
        ("--columns", columns, kind != "file" and not raw),
        ("--raw", raw, kind != "file"),
        ("--read", read, kind == "file"),
    ):
        if is_given and not applies:
            raise InputError(f"{flag} does nothing for {source}. See 'rigwatch bridge --help'.")
    if kind == "file" and Path(source).is_dir():
        raise InputError(f"{source} is a folder. For its newest file, write '{source}/*.csv'.")
    Frames(frame or "lines")  # to refuse a bad one now
    outlet, how = Outlet(publishing_broker(broker, topic), topic), options.read_options(read)
    is_text = not raw and frame in (None, "lines", "length")
    lines = CsvLines(options.names(columns)) if is_text else None
    intake = streams.Intake(outlet, frame or "lines", lines)
    senders = streams.Senders(host, allow or (), outlet) if kind == "udp" or listen else None

    async def take() -> None:
        await outlet.has_tried.wait()
        if kind == "file":
            await Follower(source, how, outlet).run()
        elif kind == "-":
            await streams.from_standard_input(intake)
        elif senders is None:
            await streams.from_tcp_server(host, port, intake)
        else:
            listening = streams.from_udp if kind == "udp" else streams.from_tcp_client
            await listening(host, port, senders, intake)

    with start_logging(quiet=False):
        run_async(_run(outlet, take()))
    out.print(outlet.summary)


def _address(source: str) -> tuple[str, int]:
    with suppress(ValueError):
        parts = urlsplit(source)
        if parts.scheme in ("udp", "tcp") and parts.port:
            (parts.hostname or "").encode("idna")
            return parts.hostname or "127.0.0.1", parts.port
    raise InputError(
        f"The bridge cannot read from '{source}'. Write udp://127.0.0.1:5005, "
        "tcp://192.168.1.30:5005, the name of a file, or - for standard input."
    )


async def _run(outlet: "Outlet", taking: Coroutine[Any, Any, None]) -> None:
    from rigwatch.serve.signals import until_interrupted

    await until_interrupted(outlet.run(), taking)
