"""rigwatch publish, and the live half of rigwatch simulate."""

import math
import time
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rigwatch.cli import options
from rigwatch.cli.brokers import publishing_broker
from rigwatch.cli.console import out, show_notes
from rigwatch.errors import InputError

if TYPE_CHECKING:
    from rigwatch.mqtt.broker import Broker
    from rigwatch.recordings import Recording
    from rigwatch.simulate.scenario import Scenario

_OLD_S = 60.0


def publish(
    file: Annotated[Path, typer.Argument(help="The recording to publish.")],
    topic: Annotated[str, typer.Option(help="The MQTT topic to publish the samples on.")],
    broker: options.BrokerUrl = None,
    speed: Annotated[
        float,
        typer.Option(
            metavar="X",
            min=0,
            help="How many times faster than real time to send. 0 is as fast as possible.",
        ),
    ] = 1.0,
    restamp: Annotated[
        bool,
        typer.Option("--restamp", help="Shift the timestamps, so that the recording starts now."),
    ] = False,
    first: options.From = None,
    until: options.Until = None,
    read: options.Read = None,
) -> None:
    """Publish a recording on MQTT in rigwatch's own JSON format, as a DAQ would."""
    from rigwatch.backtest.inputs import selected
    from rigwatch.recordings import read_recording
    from rigwatch.samples import EARLIEST_EPOCH_S

    how = options.read_options(read)
    recording = selected(read_recording(file, how), *options.time_bounds(first, until, how))
    show_notes(recording.notes)
    if restamp and speed != 1:
        show_notes(
            [
                "The timestamps keep their recorded spacing, so at this --speed they will drift "
                "away from the real time."
            ]
        )
    elif not restamp and EARLIEST_EPOCH_S < recording.times[0] < time.time() - _OLD_S:
        show_notes(
            [
                "The recording's timestamps are in the past, so rigwatch will report the stream as "
                "'behind'. Add --restamp to move them to now."
            ]
        )
    count = _play(publishing_broker(broker, topic), topic, [recording], speed, restamp)
    out.print(f"Published {len(recording.times):,} samples in {count:,} messages on {topic}.")


def simulate_live(
    plant: str,
    scenario: "Scenario",
    topic: str,
    broker_url: str | None,
    obey: str | None,
    speed: float,
) -> None:
    from rigwatch.demo.live_rig import LiveRig
    from rigwatch.mqtt.client import run_async
    from rigwatch.simulate.rig import Options, Rig
    from rigwatch.simulate.scenario import simulator_module

    broker = publishing_broker(broker_url, topic, obey or topic)
    if not isinstance(scenario, Options):
        count = _play(broker, topic, simulator_module(plant).simulate(scenario), speed)
        out.print(f"Published {count:,} messages of simulated data on {topic}.")
        return
    if not 0 < speed < math.inf:
        raise InputError("The live rig waits for its stop and permit, so --speed must be above 0.")
    live_rig = LiveRig(Rig(scenario), topic, obey or "rigwatch/rig")
    run_async(live_rig.run(broker, speed))
    rig = live_rig.rig
    if rig.stopped_at_s is not None:
        out.print(
            f"The simulated rig was stopped at {rig.stopped_at_s:.3f} s by {live_rig.stopped_by}."
        )
    if rig.struck_at_s is not None:
        out.print(f"A blade struck the tower at {rig.struck_at_s:.3f} s.", style="red")
    elif rig.stopped_at_s is None:
        out.print(f"The simulated rig ran for {rig.time_s:g} s.")


def _play(
    broker: "Broker", topic: str, pieces: "Iterable[Recording]", speed: float, restamp: bool = False
) -> int:
    from rigwatch.dispatch.playback import play, starting_now
    from rigwatch.mqtt.client import connected, run_async

    async def send() -> int:
        async with connected(broker) as client:
            return await play(client, {topic: starting_now(pieces) if restamp else pieces}, speed)

    return run_async(send())
