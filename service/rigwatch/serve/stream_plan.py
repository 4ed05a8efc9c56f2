"""All that a config asks for, loaded and checked before any connection is made."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from rigwatch._experience import read_experience
from rigwatch._setups import setup_in_use, setup_names, with_setup
from rigwatch.assembly import Assembly
from rigwatch.config import ASSET_FIELD, MAX_STREAMS, Config, SourceConfig, StreamConfig
from rigwatch.detect.bundle import Bundle
from rigwatch.errors import InputError
from rigwatch.ingest._run_names import RunNames
from rigwatch.ingest.feed import Feed, Source
from rigwatch.ingest.formats import make_decoder
from rigwatch.ingest.survey import Overheard
from rigwatch.mqtt.topics import has_wildcard
from rigwatch.pipeline.context import Context
from rigwatch.pipeline.decimate import same_rate
from rigwatch.pipeline.feed_monitor import can_stop
from rigwatch.pipeline.reports import Cadence
from rigwatch.pipeline.stream import Pipeline
from rigwatch.recordings.names import listed
from rigwatch.safety.rules import WARNINGS
from rigwatch.serve._first_feed import with_found_keys
from rigwatch.serve._run_keeper import RunPlan

log = logging.getLogger(__name__)

_FRESH_S, _FRESH_STEPS = 1.5, 2.5


class StreamPlan:
    """One [streams.NAME] table: a stream, or the pattern of a stream for each asset.

    An asset is named by its levels of the topic, joined with "/".
    """

    def __init__(
        self, assembly: Assembly, name: str, config: StreamConfig, runs: RunPlan | None = None
    ) -> None:
        """`config` has the detectors of the set-up that `runs` names."""
        runs = runs or RunPlan(config.runs.keep_mb)
        # The messages of a feed that is yet to be made out
        self.overheard = Overheard() if runs.awaits_feed else None
        if runs.awaits_feed or runs.found_keys:
            config = with_found_keys(config, runs.found_keys)
        self.name = name
        self.config = config
        self.pipeline = assembly.pipeline(name, config)
        self.can_stop = can_stop(self.pipeline, config)
        has_runs = self.can_stop or bool({"runs", "setups"} & config.model_fields_set)
        self.runs = runs if has_runs else None
        self._assembly = assembly
        self._depth = max(len(source.asset_levels) for source in config.all_sources)
        self.fleet = self._fleet() if self._depth else ()  # the assets that one stream joins
        self.is_per_asset = bool(self._depth) and not self.fleet
        files = assembly.context_files(config)
        self._file_contexts = [
            file.context(self.pipeline.channels, self.pipeline.inputs) for file in files
        ]
        self._context_topics = [(slow, slow.topic) for slow in config.context if slow.topic]
        self._expected = [
            channel.name
            for channel in self.pipeline.inputs
            if (channel.role != "context" or self._context_topics)
            and all(file.recording.find(channel.name) is None for file in files)
        ]
        self._made_from = (
            config.model_dump(exclude={"setups"}),
            runs,
            [watch.detector.manifest for watch in self.pipeline.watches],
            [file.path.stat().st_mtime_ns for file in files],
        )
        self._check()
        self.feed = self.new_feed(name)

    @property
    def most_message_bytes(self) -> int:
        return max(
            keys.max_message_bytes for keys in (*self.config.all_sources, *self.config.context)
        )

    @property
    def filters(self) -> list[str]:
        """Those of all its sources, and of a fleet's whole wildcard."""
        own = [wanted for source in self.feed.sources for wanted in source.filters]
        return own + [keys.topic for keys in self.config.all_sources if self.fleet]

    def afresh(self, **keys: object) -> "StreamPlan":
        """The same with these keys changed, and a pipeline and a feed that have seen nothing."""
        return StreamPlan(self._assembly, self.name, self.config.model_copy(update=keys), self.runs)

    def is_same_as(self, other: "StreamPlan") -> bool:
        """Whether both come from the same table, bundles and context files."""
        return self._made_from == other._made_from

    def new_pipeline(self, name: str) -> Pipeline:
        return self._assembly.pipeline(name, self.config)

    def new_feed(self, name: str, asset: str | None = None) -> Feed:
        """Without an asset, the feed of a stream for each asset only shows what to subscribe to."""
        channels = self.pipeline.channels
        sources = [made for keys in self.config.all_sources for made in self._sources(keys, asset)]
        contexts = list(self._file_contexts)
        for slow, pattern in self._context_topics:
            contexts.append(Context(channels, slow.max_age_s))
            topic = _narrowed(pattern, self._context_levels(pattern), asset)
            decoder = make_decoder(slow, topic, None)
            fresh_for_s = math.inf if "max_age_s" in slow.model_fields_set else self._fresh_for_s(0)
            sources.append(
                Source(
                    topic,
                    1,
                    decoder,
                    slow.rename,
                    Cadence(),
                    "",
                    contexts[-1],
                    slow.missing,
                    fresh_for_s,
                )
            )
        return Feed(
            name,
            channels,
            self.pipeline.input_rate_hz,
            sources,
            expected=self._expected,
            contexts=contexts,
            max_wait_s=self.config.max_wait_s,
            states=[channel.name for channel in self.pipeline.inputs if channel.kind == "state"],
            held_fresh_for_s=self._fresh_for_s(1 / self.pipeline.input_rate_hz),
            run_names=RunNames(self.config.runs.name_field, channels) if self.runs else None,
        )

    @property
    def asset_levels(self) -> list[tuple[int, ...]]:
        """For each source of a stream for each asset. One without any serves all the assets."""
        own = [source.asset_levels for source in self.config.all_sources]
        return own + [self._context_levels(topic) for _, topic in self._context_topics]

    def _context_levels(self, topic: str) -> tuple[int, ...]:
        levels = [at for at, level in enumerate(topic.split("/")) if level == "+"]
        return tuple(levels) if self.is_per_asset and len(levels) == self._depth else ()

    def _sources(self, keys: SourceConfig, asset: str | None) -> Iterator[Source]:
        joined = self.fleet if keys.asset_levels else ()
        rate_hz = keys.rate_hz or self.pipeline.input_rate_hz
        is_slower = not same_rate(rate_hz, self.pipeline.input_rate_hz)
        for member in joined or (asset,):
            topic = _narrowed(keys.topic, keys.asset_levels, member)
            cadence = Cadence(
                1 / rate_hz if is_slower else None,
                keys.max_age_s,
                keys.reports_by_exception or has_wildcard(topic),
                keys.on_change,
            )
            decoder = make_decoder(keys, topic, rate_hz)
            prefix = f"{member}/" if joined else ""
            is_held = cadence.by_exception and keys.max_age_s is None
            fresh_for_s = self._fresh_for_s(1 / rate_hz) if is_held else math.inf
            yield Source(
                topic,
                keys.qos,
                decoder,
                keys.rename,
                cadence,
                prefix,
                None,
                keys.missing,
                fresh_for_s,
            )

    def _fresh_for_s(self, step_s: float) -> float:
        return max(_FRESH_S, _FRESH_STEPS * step_s, self.config.permit_timeout_s or 0.0)

    def _fleet(self) -> tuple[str, ...]:
        """The assets in the names of the channels, if the bundles were trained on a fleet."""
        modes = {source.wildcard for source in self.config.all_sources}
        assets = {
            "/".join(channel.name.split("/")[: self._depth]): None
            for channel in self.pipeline.inputs
            if channel.name.count("/") >= self._depth
            and (channel.role == "optional" or "fleet" in modes)
        }
        if "fleet" in modes and not assets:
            raise InputError(
                f"Stream '{self.name}' joins a fleet, but none of its channels is named "
                "ASSET/channel. Train on a file with an asset column, or remove 'wildcard'."
            )
        for watch in self.pipeline.watches if assets else ():
            if not any("/" in name for name in watch.detector.manifest.channel_names):
                raise InputError(
                    f"In stream '{self.name}', '{watch.name}' watches one asset and the rest a "
                    "fleet. Put them in two streams, which may share a topic."
                )
        return tuple(assets)

    def _check(self) -> None:
        config, rate_hz = self.config, self.pipeline.input_rate_hz
        problem = None
        own_stop = config.estop.topic
        idle = sorted(config.model_fields_set & {"assets", "max_assets"})
        odd = [a for a in (*config.assets, *self.fleet) if not _fits_topic(a, self._depth)]
        fastest_hz = max(source.rate_hz or 0.0 for source in config.all_sources)
        if self.is_per_asset and own_stop and own_stop.split("/").count(ASSET_FIELD) != 1:
            problem = (
                f"makes a stream for each asset, so one level of its stop topic must be "
                f"{ASSET_FIELD}, as in 'plc/{ASSET_FIELD}/halt'"
            )
        elif not self.is_per_asset and (idle or ASSET_FIELD in (own_stop or "")):
            key = idle[0] if idle else ASSET_FIELD
            problem = f"makes no stream for each asset, so '{key}' does nothing. Remove it"
        elif odd:
            problem = f"has the asset '{odd[0]}', which cannot stand for the + in its topic"
        elif len(config.assets) > config.max_assets:
            problem = f"lists {len(config.assets)} assets. Raise max_assets to that"
        elif fastest_hz > rate_hz and not same_rate(fastest_hz, rate_hz):
            problem = (
                f"runs at {rate_hz:g} Hz, but has a source at {fastest_hz:g} Hz. Set the stream's "
                "rate_hz to that of its fastest source"
            )
        if problem:
            raise InputError(f"Stream '{self.name}' {problem}.")


def _fits_topic(asset: str, depth: int) -> bool:
    return asset.count("/") == depth - 1 and not has_wildcard(asset)


def _narrowed(topic: str, asset_levels: Sequence[int], asset: str | None) -> str:
    levels = topic.split("/")
    if asset is not None and asset_levels:
        for at, level in zip(asset_levels, asset.split("/"), strict=True):
            levels[at] = level
    return "/".join(levels)


def changed_tables(old: Mapping[str, StreamPlan], new: Mapping[str, StreamPlan]) -> list[str]:
    """Those that were added, removed, or made from something else."""
    return [
        name
        for name in {**old, **new}
        if name not in old or name not in new or not old[name].is_same_as(new[name])
    ]


def warn_of_streams_that_cannot_stop(plans: Mapping[str, StreamPlan]) -> None:
    if names := [n for n, p in plans.items() if not (p.can_stop or p.config.awaits_models)]:
        log.warning("%s: %s", listed(names), WARNINGS["cannot-stop"])


def plan_stream(
    config: Config, assembly: Assembly, name: str, found_keys: Mapping[str, Any]
) -> StreamPlan:
    """With the set-up that is in use."""
    stream, folder = config.streams[name], assembly.folder
    setup = setup_in_use(config, folder, name)
    known = {own: read_experience(folder, name, own) for own in setup_names(stream)}
    runs = RunPlan(
        stream.runs.keep_mb,
        setup,
        tuple(known),
        {own: experience for own, experience in known.items() if experience},
        found_keys if stream.is_undescribed else {},
        stream.is_undescribed and not found_keys,
    )
    return StreamPlan(assembly, name, with_setup(stream, setup), runs)


def plan_streams(
    config: Config,
    folder: Path,
    bundles: Mapping[Path, Bundle] | None = None,
    found_keys: Mapping[str, Mapping[str, Any]] | None = None,
) -> dict[str, StreamPlan]:
    """`found_keys` are what the messages have shown of the streams that do not describe them."""
    too_many = InputError(
        f"The config allows more than {MAX_STREAMS:,} streams, counting max_assets for each "
        "wildcard. Lower max_assets, or share the streams between several services."
    )
    if len(config.streams) > MAX_STREAMS:
        raise too_many
    assembly = Assembly(folder, bundles)
    plans = {
        name: plan_stream(config, assembly, name, (found_keys or {}).get(name, {}))
        for name in config.streams
    }
    patterns = [name for name, plan in plans.items() if plan.is_per_asset]
    if len(plans) + sum(config.streams[name].max_assets - 1 for name in patterns) > MAX_STREAMS:
        raise too_many
    for name in patterns:
        if clash := next((other for other in patterns if other.startswith(f"{name}-")), None):
            raise InputError(
                f"The assets of streams '{name}' and '{clash}' could get the same stream name. "
                f"Rename one, for instance to '{clash.replace('-', '_')}'."
            )
    return plans
