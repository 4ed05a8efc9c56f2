"""rigwatch demo, check, run and worker."""

from collections.abc import Mapping
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rigwatch.cli import options
from rigwatch.cli.brokers import broker_settings
from rigwatch.cli.console import out, show_notes, start_logging, warn
from rigwatch.errors import InputError, missing_extra

if TYPE_CHECKING:
    from rigwatch.config import Config
    from rigwatch.serve.stream_plan import StreamPlan

_MARKS = {True: ("ok", "green"), False: ("FAILED", "bold red"), None: ("note", "yellow")}
_NO_BOUNDS = (
    "Stream '{name}' has neither an envelope nor a limit that stops the rig, so it would miss a "
    "fault that builds slowly or whose start it did not see. In the config's folder, run 'rigwatch "
    "train envelope FILE... -o models/envelope' on healthy recordings. Then give the stream one "
    'more detector, with model = "models/envelope" and action = "stop".'
)


def demo(
    plant: Annotated[
        str,
        typer.Argument(
            help="What to simulate: rig, tower, air-turbine, converter, mooring or wind-farm."
        ),
    ] = "rig",
    keep_running: Annotated[
        bool,
        typer.Option(
            "--keep-running",
            help="Keep the service and its operator page running afterwards, until Ctrl-C.",
        ),
    ] = False,
) -> None:
    """Watch a simulated plant fail, with an embedded broker and a shipped model."""
    from rigwatch.demo import rig, scripted
    from rigwatch.mqtt.client import run_async
    from rigwatch.serve._kernels import load_kernels
    from rigwatch.simulate.scenario import SIMULATORS, simulator_module

    simulator_module(plant)
    load_kernels()  # before the log is quiet, so that a wait is explained
    with start_logging(quiet=True):
        if plant == "rig":
            succeeded = run_async(rig.run(out, keep_running))
        else:
            script = import_module(f"rigwatch.demo.{SIMULATORS[plant]}").script()
            succeeded = run_async(scripted.run(out, plant, script, keep_running))
    if not succeeded:
        raise typer.Exit(1)


def check(
    config_path: Annotated[
        Path,
        typer.Argument(
            metavar="CONFIG", help="A config file, or a bundle (the folder of one trained model)."
        ),
    ],
    connect: Annotated[
        bool,
        typer.Option(
            "--connect",
            help="Also connect to the broker and listen to the feeds. This never stops the rig.",
        ),
    ] = False,
    duration: Annotated[
        float, typer.Option(metavar="SECONDS", min=0, help="How long --connect listens.")
    ] = 5.0,
) -> None:
    """Check a config and its models, and say what would run."""
    from rigwatch._setups import setup_names, with_setup
    from rigwatch.assembly import Assembly
    from rigwatch.config import load_config
    from rigwatch.detect.bundle import load_bundle
    from rigwatch.detect.registry import check_runs
    from rigwatch.notify.notifier import Notifier
    from rigwatch.pipeline.inputs import near_misses
    from rigwatch.serve.own_broker import check_fits_own_broker
    from rigwatch.serve.stream_plan import plan_streams
    from rigwatch.timetext import duration_text, rate_text
    from rigwatch.web.guard import server_token

    if config_path.is_dir():
        bundle = load_bundle(config_path)
        check_runs(bundle)
        manifest = bundle.manifest
        channels = ", ".join(manifest.channel_names)
        rate = rate_text(manifest.rate_hz)
        out.print(f"{config_path} is a valid {manifest.kind} bundle {rate}.")
        out.print(f"  channels: {channels}")
        return
    config = load_config(config_path)
    config.broker.resolve(config_path.parent, config.state.dir)
    server_token(config.http, config_path.parent)
    Notifier(config.webhooks, config.alertmanagers, config_path.parent, "", list, lambda *_: None)
    plans = plan_streams(config, config_path.parent)
    show_notes(f"{warning}." for warning in check_fits_own_broker(config, plans))
    for name, plan in plans.items():
        pipeline, asset = plan.pipeline, "ASSET" if plan.is_per_asset else None
        sources = ", ".join(f"{keys.format} on {keys.topic}" for keys in plan.config.all_sources)
        if plan.overheard:
            out.print(f"{name}: whatever comes on {plan.config.topic}", style="bold")
            out.print("  It has no models yet. It keeps each run, for 'rigwatch learn'.")
            continue
        out.print(f"{name}: {sources} {rate_text(pipeline.input_rate_hz)}", style="bold")
        if plan.is_per_asset:
            which = ", ".join(plan.config.assets) or f"up to {plan.config.max_assets}"
            out.print(f"  a stream {name}-ASSET for each asset: {which}")
        elif plan.fleet:
            out.print(f"  joins the assets {', '.join(plan.fleet)}")
        out.print(f"  channels: {', '.join(pipeline.channels)}")
        if kinds := [f"{c.name} ({c.kind})" for c in pipeline.inputs if c.kind != "plain"]:
            out.print(f"  kinds: {', '.join(kinds)}")
        trained = [n for watch in pipeline.watches for n in watch.detector.manifest.channel_names]
        for slip, meant in near_misses(trained, pipeline.channels):
            out.print(f"  {slip!r} is nearly {meant!r}. Is it a typing mistake?", style="yellow")
        table = config.streams[name]
        for setup in setup_names(table) if table.setups else ():
            Assembly(config_path.parent).pipeline(name, with_setup(table, setup))
            is_used = plan.runs is not None and plan.runs.setup == setup
            out.print(f"  set-up {setup}{', which is in use' * is_used}")
        for watch in pipeline.watches:
            warm_up = duration_text(watch.detector.warm_up_s)
            out.print(f"  {watch.name}: {watch.action}, after a warm-up of {warm_up}")
        estop = config.estop_topic(name, asset)
        out.print(f"  stops on {estop}" if plan.can_stop else "  never stops the rig")
        if plan.can_stop and not pipeline.stops_a_bad_state:
            warn(_NO_BOUNDS.format(name=name))
        if plan.config.mode != "armed":
            out.print(f"  its mode is {plan.config.mode}, until 'rigwatch arm'", style="yellow")
        if plan.config.arm_when:
            out.print(f"  disarmed unless {plan.config.arm_when}")
    out.print(f"{config_path} is valid.")
    if connect and not _site_passes(config, config_path.parent, plans, duration):
        raise typer.Exit(1)


def _site_passes(
    config: "Config", folder: Path, plans: "Mapping[str, StreamPlan]", duration_s: float
) -> bool:
    from rigwatch.mqtt.client import run_async
    from rigwatch.serve.site_check import try_site

    async def shown() -> bool:
        passed = True
        async for outcome in try_site(config, folder, plans, duration_s):
            mark, style = _MARKS[outcome.passed]
            out.print(f"{mark:7}{outcome.text}", style=style)
            passed &= outcome.passed is not False
        return passed

    with start_logging(quiet=True):
        return run_async(shown())


def run(
    config_path: Annotated[
        Path | None,
        typer.Argument(
            metavar="[CONFIG.toml]",
            help="The site's config. Without one, give --model and --topic.",
        ),
    ] = None,
    model: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="DIR",
            help="The folder of a trained model, to run without a config. Repeatable.",
        ),
    ] = None,
    topic: Annotated[
        str | None,
        typer.Option(
            help="With --model, the MQTT topic that carries the samples, in rigwatch's own JSON "
            "format."
        ),
    ] = None,
    broker: options.BrokerUrl = None,
    stop: Annotated[
        bool,
        typer.Option(
            "--stop", help="With --model, stop the rig on a fault, rather than only raise an alarm."
        ),
    ] = False,
    stream: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="With --model, the name to give the stream. [default: rig]"
        ),
    ] = None,
    listen: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT",
            help="With --model, the address of the operator page and the API. [default: "
            "127.0.0.1:9464]",
        ),
    ] = None,
    broker_listen: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT",
            help="Where rigwatch's own broker listens. Give 0.0.0.0:1883 to let other computers "
            "connect. They then need a login.",
        ),
    ] = None,
) -> None:
    """Run the service until interrupted. With no broker named, it starts its own."""
    from rigwatch.addresses import split_address
    from rigwatch.config import Config, load_config
    from rigwatch.mqtt.client import run_async
    from rigwatch.serve._kernels import load_kernels
    from rigwatch.serve.pauses import with_short_pauses
    from rigwatch.serve.service import running_service
    from rigwatch.serve.state_folder import state_without_config
    from rigwatch.validation import validated
    from rigwatch.web.running import run_until_interrupted

    embedded: dict[str, object] = {}
    if broker_listen:
        try:
            embedded["embedded_host"], embedded["embedded_port"] = split_address(broker_listen)
        except ValueError as error:
            raise InputError(f"--broker-listen: {error}.") from None
    reread = partial(load_config, config_path, {"broker": embedded}) if config_path else None
    if config_path is not None and reread is not None:
        if model or topic or broker or stop or stream or listen:
            raise InputError("Give a config or options such as --model and --topic, not both.")
        config, folder = reread(), config_path.parent
    elif model and topic:
        detectors = [{"model": path, "action": "stop" if stop else "alarm"} for path in model]
        keys, keys_folder = broker_settings(broker)
        table = {
            "broker": (keys.portable(keys_folder) if broker else {}) | embedded,
            "http": {"listen": listen} if listen else {},
            "state": {"dir": state_without_config(keys.url if broker else None, topic)},
            "streams": {stream or "rig": {"topic": topic, "detectors": detectors}},
        }
        config, folder = validated(Config, table, "The options"), Path()
    else:
        raise InputError("Give a config, or both --model and --topic.")
    with start_logging(quiet=False):
        load_kernels(folder / config.state.dir)  # while Ctrl-C still ends it at once
        service = with_short_pauses(running_service(config, folder, reread))
        run_async(run_until_interrupted(config, folder, service))


def worker(
    config_path: Annotated[
        Path, typer.Argument(metavar="CONFIG.toml", help="The config, with a [cluster] table.")
    ],
    name: Annotated[
        str | None,
        typer.Option(
            help="This worker's name. [default: topics.instance in the config, or the host's name]"
        ),
    ] = None,
    listen: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT", help="The address of this worker's operator page and API."
        ),
    ] = None,
    state: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="This worker's state folder. Each worker needs its own."),
    ] = None,
) -> None:
    """Run one worker of a cluster on NATS JetStream. The options let several share a config."""
    from rigwatch.config import load_config
    from rigwatch.mqtt.client import run_async
    from rigwatch.serve._kernels import load_kernels
    from rigwatch.serve.pauses import with_short_pauses
    from rigwatch.web.running import run_until_interrupted

    if find_spec("nats") is None:
        raise missing_extra("A worker", "cluster")
    from rigwatch.cluster.worker import running_worker

    own: dict[str, dict[str, object]] = {
        "topics": {"instance": name},
        "http": {"listen": listen},
        "state": {"dir": state and state.resolve()},
    }
    reread = partial(load_config, config_path, own)
    config = reread()
    with start_logging(quiet=False):
        load_kernels(config_path.parent / config.state.dir)
        running = with_short_pauses(running_worker(config, config_path.parent, reread))
        run_async(run_until_interrupted(config, config_path.parent, running))
