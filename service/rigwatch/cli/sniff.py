"""rigwatch sniff."""

import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rigwatch.cli import options
from rigwatch.cli.brokers import broker_settings, checked_filter, resolved_broker
from rigwatch.cli.console import err, start_logging
from rigwatch.errors import InputError

if TYPE_CHECKING:
    from rigwatch.ingest.survey import Overheard
    from rigwatch.mqtt.broker import Broker

_OWN_TOPIC = re.compile(
    r"_rigwatch-probe|rigwatch/((_status|_check)/[^/]+|[^/]+/(estop|permit|alarm|score))"
)


def sniff(
    topic: Annotated[
        str, typer.Option(help="The MQTT topics to listen to. # means all of them.")
    ] = "#",
    broker: options.BrokerUrl = None,
    duration: Annotated[
        float, typer.Option(metavar="SECONDS", min=0, help="How long to listen.")
    ] = 5.0,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="CONFIG.toml", help="Also save the config to this file."
        ),
    ] = None,
) -> None:
    """Listen briefly, and print the streams found as a config. Nothing is published."""
    from rigwatch.cli.config_draft import draft_config, summary
    from rigwatch.ingest.feed import SILENCE_ADVICE
    from rigwatch.ingest.survey import survey
    from rigwatch.mqtt.client import run_async

    if output is not None and output.exists():
        raise InputError(f"{output} exists already. Choose another name.")
    settings, folder = broker_settings(broker)
    address = resolved_broker(broker)
    with start_logging(quiet=True):
        overheard = run_async(_listen(address, checked_filter(topic), duration))
    findings = survey([m for m in overheard.messages if not _OWN_TOPIC.fullmatch(m.topic)])
    if not findings:
        raise InputError(
            f"Nothing came on '{topic}' at {address.url}. {SILENCE_ADVICE}. For a slow feed, "
            "listen longer with --duration."
        )
    if not any(finding.channels for finding in findings):
        heard = "\n".join(f"  {summary(finding)}" for finding in findings[:20])
        raise InputError(f"No live readings came on '{topic}'. Heard:\n{heard}")
    keys = (
        settings.portable(folder) if settings.url or settings.needs_logins else {"url": address.url}
    )
    content = draft_config(findings, keys).encode()
    sys.stdout.flush()
    sys.stdout.buffer.write(content)  # TOML is UTF-8, whatever the console's code page
    sys.stdout.flush()
    if output is not None:
        try:
            with output.open("xb") as file:
                file.write(content)
        except OSError as error:
            raise InputError(f"Cannot write {output}: {error.strerror}.") from None
        err.print(f"Wrote {output}. Next: rigwatch record {output} -o healthy.csv")


async def _listen(broker: "Broker", topic: str, duration_s: float) -> "Overheard":
    import asyncio
    import time

    from rigwatch.ingest.subscriber import listening
    from rigwatch.ingest.survey import Overheard, companion_topics
    from rigwatch.serve.signals import interruption

    overheard = Overheard()
    filters = [(wanted, 0) for wanted in (*companion_topics(topic), topic)]
    with interruption() as interrupted:
        async with listening(broker, filters, overheard.add):
            err.print(f"Listening to '{topic}' at {broker.url} for {duration_s:g} s.")
            until_s = time.monotonic() + duration_s
            while time.monotonic() < until_s and not (interrupted.is_set() or overheard.is_full):  # noqa: ASYNC110
                await asyncio.sleep(0.05)
    return overheard
