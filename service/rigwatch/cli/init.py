"""rigwatch init."""

import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rigwatch.cli import options
from rigwatch.cli.console import err, out, show_notes, show_table, warn
from rigwatch.cli.training import Exclude, Treat, shown_feedback, treated_kinds
from rigwatch.errors import InputError

if TYPE_CHECKING:
    from rigwatch_training.site.commissioning import Site

_USUAL_TOPIC = "lab/daq"
_USUAL_RECORDING_S = 300.0


def init(
    output: Annotated[
        Path,
        typer.Option(
            "--output",
            "-o",
            metavar="DIR",
            help="The folder to write the site to: its config, models and report.",
        ),
    ],
    files: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[FILE]...",
            help="Healthy recordings, folders of them, or patterns such as *.csv.",
        ),
    ] = None,
    topic: Annotated[
        str | None,
        typer.Option(
            help=f"The MQTT topic that the live samples will arrive on. [default: {_USUAL_TOPIC}]"
        ),
    ] = None,
    broker: options.BrokerUrl = None,
    stop: Annotated[
        bool,
        typer.Option(
            "--stop",
            help="Let rigwatch stop the rig from the first run. Without this it starts in shadow "
            "mode, and only records when it would have stopped it.",
        ),
    ] = False,
    from_feed: Annotated[
        bool,
        typer.Option(
            "--from-feed", help="Record the healthy rig from --topic now, instead of reading files."
        ),
    ] = False,
    duration: Annotated[
        str | None,
        typer.Option(
            metavar="T", help="How long --from-feed records, such as 90s. [default: 5min]"
        ),
    ] = None,
    channels: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help="The channels to watch for faults. [default: chosen from the recordings]",
        ),
    ] = None,
    gate: options.Gate = None,
    first: options.From = None,
    until: options.Until = None,
    exclude: Exclude = None,
    treat: Treat = None,
    read: options.Read = None,
    faults: options.Faults = None,
    source_topics: Annotated[
        str | None,
        typer.Option(
            "--topics",
            metavar="A,B",
            help="If the recordings are from several DAQs: the topic of each, in the files' order.",
        ),
    ] = None,
) -> None:
    """Make a site (a config, models and a report) from healthy recordings. With no recordings,
    the site starts without models, and records its runs for 'rigwatch learn'.
    """
    from rigwatch.cli.brokers import broker_settings, checked_filter
    from rigwatch.config import Config
    from rigwatch.recordings import expand_paths
    from rigwatch.recordings.periods import read_periods
    from rigwatch.validation import validated
    from rigwatch_training.data import Sources
    from rigwatch_training.job import Feedback
    from rigwatch_training.site import saving
    from rigwatch_training.site.commissioning import commission, whole_recordings

    if (files and from_feed) or not (files or from_feed or topic):
        raise InputError(
            "Give healthy recordings, or --from-feed with --topic to record some. With --topic "
            "alone, the site starts empty, and learns from its first runs."
        )
    if from_feed and not topic:
        raise InputError("--from-feed needs the --topic to record. 'rigwatch sniff' lists them.")
    if duration and not from_feed:
        raise InputError("--duration goes with --from-feed. To cut files, use --from and --until.")
    saving.check_is_free(output)
    how, kinds = options.read_options(read), treated_kinds(treat)
    bounds = options.time_bounds(first, until, how)
    keys, keys_folder = broker_settings(broker)
    broker_keys = keys.portable(keys_folder) if broker else {}
    feed: dict[str, Any] = {"topic": checked_filter(topic or _USUAL_TOPIC)}
    topics = [checked_filter(one) for one in options.names(source_topics) or ()]
    if topics and (topic or not files):
        raise InputError("--topics is for recordings from several DAQs, and replaces --topic.")
    feed["topic"] = next(iter(topics), feed["topic"])
    validated(Config, {"broker": broker_keys, "streams": {"rig": feed}}, "The options")
    if not (files or from_feed):
        for_files: dict[str, object] = {
            "--stop": stop,
            "--channels": channels,
            "--gate": gate,
            "--from": first,
        }
        for_files |= {"--until": until, "--treat": bool(treat), "--read": bool(read)}
        _refuse_without_files(for_files | {"--exclude": bool(exclude), "--faults": bool(faults)})
        saving.save_empty_site(output, feed["topic"], broker_keys)
        _show_first_steps(output / saving.CONFIG_FILE)
        return
    periods = read_periods(exclude, how) if exclude else None
    paths = expand_paths(files) if files else []
    known = whole_recordings(Sources(expand_paths(faults), how), Feedback()) if faults else []
    if from_feed:
        path, feed, broker_keys = _record_first(
            output, feed["topic"], broker, broker_keys, duration
        )
        paths = [path]

    sources = Sources(paths, how, *bounds, gate=gate, exclude=periods, kinds=kinds)
    with shown_feedback() as feedback:
        site = commission(sources, options.names(channels), feedback, arms=stop, faults=known)
    if spare := topics[max(len(site.daqs), 1) :]:
        warn(
            f"The files come from fewer DAQs than there are topics, so {', '.join(spare)} will not "
            "be watched. Give files from each DAQ."
        )
    if site.daqs:
        feed = {"sources": _source_tables(site, feed["topic"], topics)}
    saving.save_site(site, output, feed, broker_keys)
    show_site(site)
    for daq, table in zip(site.daqs, feed.get("sources", ()), strict=True):
        out.print(f"The DAQ of {daq.example} must send on the topic {table['topic']}.")
    config = output / saving.CONFIG_FILE
    out.print(
        f"Read {output / saving.REPORT_FILE} for what it will catch, and what to record next."
    )
    out.print(f"Next: rigwatch run {shlex.quote(str(config))}", style="bold")


def _source_tables(site: "Site", first: str, topics: list[str]) -> list[dict[str, Any]]:
    """A DAQ whose topic was not given gets the first one's, with its number."""
    tables: list[dict[str, Any]] = []
    for number, daq in enumerate(site.daqs):
        usual = f"{first}{number + 1}" if number else first
        tables.append({"topic": topics[number] if number < len(topics) else usual})
        if daq.rate_hz < 0.8 * site.shape.rate_hz:
            tables[-1]["rate_hz"] = daq.rate_hz
    return tables


def _record_first(
    site: Path, topic: str, broker: str | None, broker_keys: dict[str, Any], duration: str | None
) -> tuple[Path, dict[str, Any], dict[str, Any]]:
    """Return the recording, and the keys of the stream and of the broker that it came by."""
    from itertools import count

    from rigwatch.cli.record import record_topic
    from rigwatch.mqtt.broker import DEFAULT_PORT, DEFAULT_URL, LOOPBACK
    from rigwatch.mqtt.nats_server import is_listening
    from rigwatch.textfile import writing
    from rigwatch.timetext import parse_duration_s

    duration_s = _USUAL_RECORDING_S
    if duration:
        duration_s = parse_duration_s(duration if duration[-1].isalpha() else f"{duration}s")
    if not broker and is_listening(LOOPBACK, DEFAULT_PORT):
        broker_keys = {"url": DEFAULT_URL}
    names = (site / "recordings" / f"feed-{number}.csv" for number in count(1))
    path = next(name for name in names if not name.exists())
    with writing(path):
        keys = record_topic(topic, broker, path, duration_s, has_own_broker=not broker_keys)
    err.print(f"The recording is kept as {path}.")
    feed = {k: v for k, v in keys.items() if k not in ("rate_hz", "channels", "max_assets")}
    if feed.get("wildcard") == "assets":  # the model will know each of them by name
        feed["wildcard"] = "fleet"
    return path, feed, broker_keys


def _refuse_without_files(flags: Mapping[str, object]) -> None:
    if given := [flag for flag, value in flags.items() if value]:
        raise InputError(
            f"{given[0]} needs healthy recordings, and none were given. Name some, or leave it "
            "out: the site then starts with no models, and 'rigwatch learn' makes its first "
            "models."
        )


def _show_first_steps(config_path: Path) -> None:
    from rigwatch.journal._campaign import RUNS_FOR_FIRST_MODELS
    from rigwatch_training.site.config_text import KEPT_RUNS_MB

    config = shlex.quote(str(config_path))
    out.print("In shadow: the site has no models yet, and does not protect the rig.", style="bold")
    out.print(
        f"It keeps the samples of each run, in at most {KEPT_RUNS_MB / 1000:g} GB of disk "
        f"(runs.keep_mb in the config). Mark {RUNS_FOR_FIRST_MODELS} healthy runs good, on the "
        f"page or with 'rigwatch mark RUN good'. Then 'rigwatch learn {config}' makes the first "
        "models."
    )
    out.print(f"Next: rigwatch run {config}", style="bold")


def show_site(site: "Site") -> None:
    from rigwatch.recordings.names import listed
    from rigwatch_training.site import wording
    from rigwatch_training.site._answers import readiness
    from rigwatch_training.site.commissioning import shown_names

    show_notes(filter(None, [*site.notes, wording.torch_note(site)]))
    out.print(wording.verdict(site), style="bold")
    ready = readiness(site)
    out.print(f"{ready.question} {ready.short} {ready.why}")
    out.print()
    show_table(
        ("Detector", "Looks for", "Outcome"),
        [
            (one.kind.name, one.kind.purpose, one.outcome)
            for one in site.candidates
            if one.kind.suits(site.shape)
        ],
    )
    out.print()
    if site.faults:
        show_table(("Known fault", "Outcome"), [wording.fault_cells(one) for one in site.faults])
        out.print()
    if others := [one.channel.name for one in site.channels if one.part != "guard"]:
        what = "do not guard the rig" if site.can_stop else "are not watched for faults"
        out.print(f"These {what}: {listed(shown_names(others, is_fleet=site.shape.is_fleet))}.")
    for line in wording.role_lines(site):
        out.print(line)
    for warning in wording.warnings(site):
        warn(warning)
