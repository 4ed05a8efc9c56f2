"""A new site's rigwatch.toml, with comments for whoever edits it next."""

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from rigwatch.detect.manifest import Channel
from rigwatch.recordings.names import listed
from rigwatch.samples import EARLIEST_EPOCH_S
from rigwatch.tomltext import printable, toml_pairs, toml_value
from rigwatch_training.channel_parts import names_of
from rigwatch_training.site.commissioning import Site

KEPT_RUNS_MB = 2000  # about eight hours of eight channels at 1 kHz
_LIMIT_MARGIN = 0.5  # of the healthy range, on each side
_MOST_LIMITS = 16
_MOST_FLAT_SAMPLES = 20  # a fifth of what an untrained channel may stand still for
_SHADOW = (
    '# "shadow" only records when rigwatch would have stopped the rig. Write "armed" to stop it.',
    'mode = "shadow"',
)
_BLACK_BOX = (
    "# Keep the samples around every alarm, for 'rigwatch learn'.",
    'black_box = { on = "alarm" }',
)


def config_text(site: Site, name: str, feed: Mapping[str, Any], broker: Mapping[str, Any]) -> str:
    """`feed` has the stream's topic, and its format if that is not native JSON."""
    lines = [
        *_comment(
            "Made by 'rigwatch init'. report.html says why, and what to expect. After an edit, "
            "run 'rigwatch check' on this file, then 'rigwatch reload'."
        ),
        *_head(name, {key: feed[key] for key in feed if key != "sources"}, broker),
        *_stream(site),
        *_sources(site, name, feed.get("sources", ())),
        *_runs_of(site, name),
    ]
    for detector in site.detectors:
        lines += [
            "",
            *_comment(f"Finds {detector.kind.purpose}."),
            f"[[streams.{name}.detectors]]",
            f'model = "models/{detector.kind.name}"',
            f'action = "{detector.action}"',
        ]
    return "\n".join([*lines, *_health(site, name), *limit_comments(site, name)]) + "\n"


def empty_config_text(name: str, topic: str, broker: Mapping[str, Any]) -> str:
    lines = [
        *_comment(
            "Made by 'rigwatch init' with no recordings. 'rigwatch learn' adds the detectors. "
            "After an edit, run 'rigwatch check' on this file, then 'rigwatch reload'."
        ),
        *_head(name, {"topic": topic}, broker),
        *_SHADOW,
        *_BLACK_BOX,
        *_runs(name, is_silent=True),
    ]
    return "\n".join(lines) + "\n"


def stream_keys(site: Site) -> dict[str, Any]:
    """Those that follow from its channels."""
    keys: dict[str, Any] = {}
    if recorded := _recorded(site):
        keys["channels"] = [channel.name for channel in recorded]
    if still := _may_stand_still(site):
        keys["health"] = {"ignore": still}
    return keys


def _head(name: str, feed: Mapping[str, Any], broker: Mapping[str, Any]) -> list[str]:
    keys = toml_pairs(broker) or _own_broker()
    return ["", "[broker]", *keys, "", f"[streams.{name}]", *toml_pairs(feed)]


def _sources(site: Site, name: str, tables: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    for daq, table in zip(site.daqs, tables, strict=False):
        yield from ("", *_comment(f"The DAQ that sends {listed(daq.channels)}."))
        yield from (f"[[streams.{name}.sources]]", *toml_pairs(table))


def _is_in_runs(site: Site) -> bool:
    """A logger that never stops gives dates, and a DAQ that is started for each run does not."""
    return all(recording.times[0] < EARLIEST_EPOCH_S for recording in site.recordings)


def _runs_of(site: Site, name: str) -> Iterator[str]:
    if site.can_stop:
        yield from _runs(name, is_silent=_is_in_runs(site) or site.shape.is_in_snapshots)
    elif site.shape.is_in_snapshots:
        yield from ("", f"[streams.{name}.runs]")
        yield from _comment(
            "The data comes in snapshots, so a silence between two raises no alarm."
        )
        yield "silence_ends_run = true"


def _runs(name: str, *, is_silent: bool) -> Iterator[str]:
    yield from ("", f"[streams.{name}.runs]")
    yield from _comment(
        "Disk space for the samples of the runs. The oldest make room for new ones."
    )
    yield f"keep_mb = {KEPT_RUNS_MB}"
    yield from _comment(
        "Set this if the feed is silent between runs. A silence then raises no alarm, but it still "
        "withdraws the permit to run."
    )
    yield f"{'# ' * (not is_silent)}silence_ends_run = true"
    yield from _comment(
        "Set this if the sender's clock stands still between runs, and then goes on."
    )
    yield "# clock_pauses = true"


def _comment(text: str) -> list[str]:
    return textwrap.wrap(printable(text), 100, initial_indent="# ", subsequent_indent="# ")


def _own_broker() -> list[str]:
    return [
        *_comment("With no url, rigwatch starts a broker of its own, for this computer alone."),
        '# url = "mqtt://192.168.1.10:1883"',
    ]


def _recorded(site: Site) -> list[Channel]:
    """Those that no detector reads, but that help to explain a trip."""
    return [
        one.channel
        for one in site.channels
        if site.can_stop and one.part != "other" and not site.readers_of(one.channel.name)
    ]


def _stream(site: Site) -> Iterator[str]:
    if site.can_stop and site.is_armed:
        yield from _comment(
            'A fault stops the rig. With "shadow", rigwatch only records when it would have '
            "stopped it."
        )
        yield 'mode = "armed"'
    elif site.can_stop:
        yield from _SHADOW
    if recorded := _recorded(site):
        yield from _comment(
            "These channels are also plotted and recorded. They never stop the rig."
        )
        yield f"channels = {toml_value([channel.name for channel in recorded])}"
    yield from _BLACK_BOX


def _health(site: Site, name: str) -> Iterator[str]:
    yield ""
    yield from _comment('Sensor checks. Each may be "stop", "alarm", "notice" or "off".')
    yield f"[streams.{name}.health]"
    yield from ('flatline = "alarm"', 'clipping = "alarm"', 'dropout = "alarm"')
    yield 'outside_range = "notice"'
    if still := _may_stand_still(site):
        yield from _comment(
            "The checks skip these channels, which may stay constant on a healthy rig."
        )
        yield f"ignore = {toml_value(still)}"


def _may_stand_still(site: Site) -> list[str]:
    commands = names_of(site.channels, "command")
    return [
        channel.name
        for channel in _recorded(site)
        if channel.name in commands
        or not 0 < (channel.longest_flat_samples or 0) <= _MOST_FLAT_SAMPLES
    ]


def limit_comments(site: Site, name: str) -> Iterator[str]:
    yield ""
    yield from _comment(
        "Suggested limits: the healthy range, widened by half on each side. The recordings do not "
        "show what the rig can bear, so put in its real limits, and remove the # to use them. A "
        "limit that stops the rig does so on the first sample beyond it."
    )
    guards = [one.channel for one in site.channels if one.part == "guard"]
    for channel in [c for c in guards if c.kind in ("plain", "quantised")][:_MOST_LIMITS]:
        if channel.low is None or channel.high is None or channel.low == channel.high:
            continue
        margin = _LIMIT_MARGIN * (channel.high - channel.low)
        decimals = 2 - math.floor(math.log10(margin))
        low, high = (
            round(x, decimals) + 0.0 for x in (channel.low - margin, channel.high + margin)
        )
        yield "#"
        yield f"# [[streams.{name}.limits]]"
        yield f"# channel = {toml_value(channel.name)}"
        yield f"# min = {low!r}"
        yield f"# max = {high!r}" + (f"  # {printable(channel.unit)}" if channel.unit else "")
        yield f'# action = "{"stop" if site.can_stop else "alarm"}"'
