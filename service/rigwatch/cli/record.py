"""rigwatch record."""

import asyncio
import math
import tempfile
import time
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rigwatch.cli import options
from rigwatch.cli.brokers import checked_filter, resolved_broker
from rigwatch.cli.console import err, out, show_notes, start_logging
from rigwatch.errors import InputError

if TYPE_CHECKING:
    from rigwatch.cli.recorder import CsvFile, Recorder
    from rigwatch.ingest.feed import Message
    from rigwatch.ingest.survey import Overheard
    from rigwatch.mqtt.broker import Broker
    from rigwatch.serve.stream_plan import StreamPlan

_TICK_S = 0.1
_SURVEY_S = 2.0


def record(
    output: Annotated[
        Path,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE.csv",
            help="The CSV file to write. It must not exist yet.",
        ),
    ],
    config_path: Annotated[
        Path | None,
        typer.Argument(
            metavar="[CONFIG.toml]",
            help="The config that describes the stream. Without one, give --topic.",
        ),
    ] = None,
    stream: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The stream to record, if the config has several."),
    ] = None,
    topic: Annotated[
        str | None,
        typer.Option(
            help="The MQTT topic to record, instead of a config. The format of its messages is "
            "guessed."
        ),
    ] = None,
    broker: options.BrokerUrl = None,
    duration: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", min=0, help="How long to record. [default: until Ctrl-C]"),
    ] = None,
) -> None:
    """Save a live stream as CSV, for 'init', 'learn' and 'replay'."""
    from rigwatch.assembly import Assembly
    from rigwatch.config import load_config
    from rigwatch.serve.stream_plan import plan_stream

    address = resolved_broker(broker)
    source: StreamPlan | str
    if config_path is not None and topic is None:
        config = load_config(config_path)
        name = config.choose_stream(stream)
        plan = plan_stream(config, Assembly(config_path.parent), name, {})
        source = plan.config.topic if plan.overheard else plan
        if broker is None:
            address = config.broker.resolve(config_path.parent, config.state.dir)
    elif topic is not None and config_path is None and stream is None:
        source = checked_filter(topic)
    else:
        raise InputError("Give either a config, perhaps with --stream, or --topic.")
    _save(nullcontext(address), source, output, math.inf if duration is None else duration)


def record_topic(
    topic: str, broker: str | None, output: Path, duration_s: float, *, has_own_broker: bool
) -> dict[str, Any]:
    """Return the keys that read the topic, as they were guessed."""
    from rigwatch.mqtt.broker import DEFAULT_PORT
    from rigwatch.mqtt.embedded import embedded_broker

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        if has_own_broker:
            err.print(
                f"No broker was found, so rigwatch runs its own on port {DEFAULT_PORT} while it "
                "records."
            )
            running = embedded_broker(Path(folder), DEFAULT_PORT)
        recorder = _save(
            running if has_own_broker else nullcontext(resolved_broker(broker)),
            topic,
            output,
            duration_s,
        )
    return recorder.plan.config.model_dump(mode="json", exclude_unset=True)


def _save(
    broker: "AbstractAsyncContextManager[Broker]",
    source: "StreamPlan | str",
    output: Path,
    duration_s: float,
) -> "Recorder":
    from rigwatch.cli.recorder import new_csv
    from rigwatch.ingest.feed import SILENCE_ADVICE
    from rigwatch.mqtt.client import run_async

    async def listen() -> "Recorder | None":
        async with broker as address:
            return await _record(address, source, csv, duration_s)

    with new_csv(output) as csv, start_logging(quiet=False):
        recorder = run_async(listen())
    if recorder and (dropped := recorder.dropped):
        show_notes([f"Skipped: {', '.join(f'{n:,} {why}' for why, n in dropped.items())}."])
    if recorder and (misnamed := recorder.misnamed):
        show_notes([f"Check the stream's channels: {misnamed}."])
    if not (recorder and csv.rows):
        raise InputError(f"No sample came, so {output} was not written. {SILENCE_ADVICE}.")
    out.print(f"Wrote {csv.rows:,} rows to {output}.")
    return recorder


async def _record(
    broker: "Broker", source: "StreamPlan | str", csv: "CsvFile", duration_s: float
) -> "Recorder | None":
    from rigwatch.cli.recorder import Recorder
    from rigwatch.ingest.subscriber import listening
    from rigwatch.ingest.survey import Overheard, companion_topics
    from rigwatch.serve.signals import interruption

    overheard, recorder = Overheard(), None
    if isinstance(source, str):
        filters = [(wanted, 1) for wanted in (*companion_topics(source), source)]
    else:
        recorder = Recorder(source, csv, broker)
        filters = recorder.router.filters

    def receive(message: "Message") -> None:
        (recorder.router.deliver if recorder else overheard.add)(message)

    def is_over() -> bool:
        return interrupted.is_set() or csv.error is not None or time.monotonic() > until_s

    with interruption() as interrupted:
        async with listening(broker, filters, receive):
            until_s = time.monotonic() + duration_s
            err.print(f"Recording to {csv.path}. Ctrl-C ends it.")
            if recorder is None and (plan := await _guessed_plan(overheard, is_over)):
                recorder = Recorder(plan, csv, broker)
                for message in overheard.messages:
                    recorder.router.deliver(message)
                overheard.messages.clear()
            while recorder and not is_over():
                await asyncio.sleep(_TICK_S)
                await recorder.tick()
        if recorder:
            await recorder.finish()
    return recorder


async def _guessed_plan(overheard: "Overheard", is_over: Callable[[], bool]) -> "StreamPlan | None":
    """Listen until the format and the rate are plain."""
    from rigwatch.assembly import Assembly
    from rigwatch.cli.config_draft import summary
    from rigwatch.config import StreamConfig
    from rigwatch.ingest.survey import survey
    from rigwatch.serve.stream_plan import StreamPlan
    from rigwatch.validation import validated

    due_s = math.inf
    while True:
        await asyncio.sleep(_TICK_S)
        is_last = is_over() or overheard.is_full
        if due_s == math.inf and any(not message.retained for message in overheard.messages):
            due_s = time.monotonic() + _SURVEY_S
        if time.monotonic() < due_s and not is_last:
            continue
        due_s = time.monotonic() + _SURVEY_S
        # In a thread, so that the messages which come meanwhile keep their arrival times.
        findings = await asyncio.to_thread(survey, list(overheard.messages))
        streams = [finding for finding in findings if finding.channels]
        heard = "".join(f"\n  {summary(finding)}" for finding in findings[:20])
        if len(streams) == 1 and (streams[0].rate_hz or is_last):
            err.print(f"Found {summary(streams[0])}.")
            keys = validated(StreamConfig, streams[0].keys, "The guessed stream")
            return StreamPlan(Assembly(Path()), "record", keys)
        if streams[1:] or (findings and (is_last or (not streams and overheard.messages[50:]))):
            raise InputError(
                "--topic must hold one stream of readings. Narrow it, or record from a config "
                f"(see 'rigwatch sniff'). Heard:{heard}"
            )
        if is_last:
            return None
