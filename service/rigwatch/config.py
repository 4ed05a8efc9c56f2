"""The TOML config. docs/reference/configuration.md describes each key."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from rigwatch._experience import DEFAULT_SETUP
from rigwatch._site_change import wait_until_whole
from rigwatch._toml_advice import toml_advice
from rigwatch.addresses import split_address
from rigwatch.alarms.alarm import Action
from rigwatch.errors import InputError, suggest
from rigwatch.ingest.formats import FormatConfig
from rigwatch.jetstream.settings import ClusterConfig
from rigwatch.journal.settings import BlackBoxConfig, JournalConfig, QuotaConfig
from rigwatch.mqtt.broker import BrokerConfig
from rigwatch.mqtt.topics import Topic, TopicFilter, matches
from rigwatch.notify.settings import AlertmanagerConfig, WebhookConfig
from rigwatch.pipeline.context import DEFAULT_MAX_AGE_S
from rigwatch.pipeline.settings import DetectorSettings, LiveSettings, StreamSettings
from rigwatch.recordings import ReadOptions
from rigwatch.safety.rules import Mode
from rigwatch.textfile import read_text, too_deep
from rigwatch.validation import StrictModel, validated

DEFAULT_HTTP_LISTEN = "127.0.0.1:9464"
MAX_STREAMS = 1000  # counting each wildcard stream as its max_assets
ASSET_FIELD = "{asset}"
_MOST_CONFIG_BYTES = 4_000_000
_DEEP_KEY = re.compile(r"^[ \t\[]*+(?:[^.=#\n]++\.){200}", re.MULTILINE)
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")


def _name(text: str) -> str:
    if not _NAME.fullmatch(text):
        raise ValueError(
            f"'{text}' cannot be part of a topic. Use up to 64 letters, digits, '-' and '_', "
            "starting with a letter or digit"
        )
    return text


def _address(text: str) -> str:
    split_address(text)
    return text


Name = Annotated[str, AfterValidator(_name)]


class HttpConfig(StrictModel):
    listen: Annotated[str, AfterValidator(_address)] = DEFAULT_HTTP_LISTEN
    token_env: str | None = None
    token_file: Path | None = None

    @model_validator(mode="after")
    def _has_one_token(self) -> Self:
        if self.token_env and self.token_file:
            raise ValueError("give token_env or token_file, not both")
        return self


class CommandsConfig(StrictModel):
    mqtt: bool = False


class StateConfig(StrictModel):
    dir: Path = Path("state")


class TopicsConfig(StrictModel):
    prefix: Topic = "rigwatch"
    instance: Name | None = None  # default: the host's name


class DetectorConfig(DetectorSettings):
    model: Path


class SetupConfig(StrictModel):
    detectors: tuple[DetectorConfig, ...] = Field(min_length=1)


class EstopConfig(StrictModel):
    topic: Topic | None = None
    # Never empty, since an empty retained message deletes the stop instead.
    stop_payload: str | None = Field(None, min_length=1)
    clear_payload: str | None = Field(None, min_length=1)

    @model_validator(mode="after")
    def _payloads_come_in_pairs(self) -> Self:
        if (self.stop_payload is None) != (self.clear_payload is None):
            raise ValueError("give both stop_payload and clear_payload, or neither")
        if self.stop_payload is not None and self.stop_payload == self.clear_payload:
            raise ValueError("stop_payload and clear_payload must differ")
        return self


class ContextConfig(FormatConfig):
    topic: TopicFilter | None = None
    file: Path | None = None
    read: ReadOptions = ReadOptions()
    rename: dict[str, str] = Field(default_factory=dict)
    max_age_s: PositiveFloat = DEFAULT_MAX_AGE_S

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.topic is None) == (self.file is None):
            raise ValueError("context comes from a topic or from a file; give one of the two")
        return self


class SourceConfig(FormatConfig):
    topic: TopicFilter
    qos: Literal[0, 1] = 0
    rename: dict[str, str] = Field(default_factory=dict)
    rate_hz: PositiveFloat | None = None
    max_age_s: PositiveFloat | None = None
    wildcard: Literal["auto", "assets", "fleet", "tags"] = "auto"

    @property
    def asset_levels(self) -> tuple[int, ...]:
        """The levels of the topic that name an asset."""
        is_sparkplug = self.format == "sparkplug"
        stands_for_tags = is_sparkplug or self.names_tags_by_topic
        if self.wildcard == "tags" or (self.wildcard == "auto" and stands_for_tags):
            return ()
        levels = [at for at, level in enumerate(self.topic.split("/")) if level == "+"]
        if is_sparkplug:
            return tuple(at for at in levels if at != 2)  # that one is the message's type
        return tuple(levels[:1] if stands_for_tags else levels)

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if self.wildcard in ("assets", "fleet") and not self.asset_levels:
            raise ValueError(f'wildcard = "{self.wildcard}" needs a + for the asset in the topic')
        targets = list(self.rename.values())
        if twice := [name for name in targets if targets.count(name) > 1]:
            raise ValueError(f"'rename' gives two channels the name '{twice[0]}'")
        return self


class StreamConfig(StreamSettings, LiveSettings, SourceConfig):
    topic: TopicFilter = ""  # or sources alone
    sources: tuple[SourceConfig, ...] = ()
    max_wait_s: NonNegativeFloat | None = None
    assets: tuple[str, ...] = ()  # default: whichever appear
    max_assets: int = Field(100, ge=1, le=MAX_STREAMS)
    max_messages_per_s: PositiveInt = 50_000
    detectors: tuple[DetectorConfig, ...] = ()
    setups: dict[Name, SetupConfig] = Field(default_factory=dict)
    context: tuple[ContextConfig, ...] = ()
    estop: EstopConfig = EstopConfig()
    mode: Mode = "armed"
    black_box: BlackBoxConfig = BlackBoxConfig()

    @property
    def all_sources(self) -> tuple[SourceConfig, ...]:
        return (self, *self.sources) if self.topic else self.sources

    @property
    def awaits_models(self) -> bool:
        """Whether it keeps runs for `rigwatch learn` to make its first models from."""
        return bool(self.runs.keep_mb) and not self.detectors

    @property
    def is_undescribed(self) -> bool:
        """Whether its channels are to be found in its messages."""
        return self.awaits_models and not self.channels

    @property
    def may_stand_still(self) -> bool:
        return all(source.on_change for source in self.all_sources)

    @property
    def frozen_action(self) -> Action:
        return "stop" if self.on_stale == "stop" else super().frozen_action

    @model_validator(mode="after")
    def _has_sources(self) -> Self:
        if not self.all_sources:
            raise ValueError("'topic' is missing; add it, or [[streams.NAME.sources]] tables")
        idle = sorted(self.model_fields_set & SourceConfig.model_fields.keys() - {"rate_hz"})
        if idle and not self.topic:
            raise ValueError(f"'{idle[0]}' does nothing without 'topic'. Set it on each source")
        if len({len(source.asset_levels) for source in self.all_sources} - {0}) > 1:
            raise ValueError(
                "the topics of its sources must all use the same number of + levels to name an "
                "asset"
            )
        if DEFAULT_SETUP in map(str.lower, self.setups):
            raise ValueError(
                f"'{DEFAULT_SETUP}' is the name of the stream's own detectors. Rename that set-up"
            )
        return self


class Config(StrictModel):
    broker: BrokerConfig = BrokerConfig()
    http: HttpConfig = HttpConfig()
    state: StateConfig = StateConfig()
    topics: TopicsConfig = TopicsConfig()
    commands: CommandsConfig = CommandsConfig()
    cluster: ClusterConfig | None = None  # for 'rigwatch worker'
    journal: JournalConfig = JournalConfig()
    black_box: QuotaConfig = QuotaConfig()
    webhooks: tuple[WebhookConfig, ...] = ()
    alertmanagers: tuple[AlertmanagerConfig, ...] = ()
    streams: dict[Name, StreamConfig]

    @field_validator("streams")
    @classmethod
    def _has_streams(cls, streams: dict[str, StreamConfig]) -> dict[str, StreamConfig]:
        if not streams:
            raise ValueError("add at least one [streams.NAME] table")
        return streams

    @model_validator(mode="after")
    def _topics_are_distinct(self) -> Self:
        owners: dict[str, str] = {}
        for name, stream in self.streams.items():
            estop = self.estop_topic(name)
            if owners.setdefault(estop, name) != name:
                raise ValueError(
                    f"streams '{owners[estop]}' and '{name}' share the stop topic '{estop}', so a "
                    "reset of one would clear the other's stop. Give each its own"
                )
            for source in stream.all_sources:
                if matches(source.topic, f"{self.topics.prefix}/{name}/score"):
                    raise ValueError(
                        f"stream '{name}' would read rigwatch's own messages on "
                        f"'{source.topic}'. Narrow its topic, or change [topics] prefix"
                    )
        return self

    @property
    def model_paths(self) -> list[Path]:
        return [detector.model for stream in self.streams.values() for detector in stream.detectors]

    def estop_topic(self, stream: str, asset: str | None = None) -> str:
        """The stop topic of a stream, or of the one that it makes for an asset."""
        own = self.streams[stream].estop.topic
        if asset is None:
            return own or f"{self.topics.prefix}/{stream}/estop"
        if own:
            return own.replace(ASSET_FIELD, asset)
        return f"{self.topics.prefix}/{stream}-{asset}/estop"

    def choose_stream(self, name: str | None) -> str:
        """Return `name`, or the only stream if none is named."""
        if name is None and len(self.streams) == 1:
            return next(iter(self.streams))
        if name is None:
            raise InputError(f"Name one of the config's streams: {', '.join(self.streams)}.")
        if name not in self.streams:
            raise InputError(f"The config has no stream '{name}'. {suggest(name, self.streams)}")
        return name


def load_config(path: Path, options: Mapping[str, Mapping[str, object]] | None = None) -> Config:
    """Read a config. Paths in it stay as written: they are relative to the file's folder.

    `options` replace keys of its tables, except where they are None.
    """
    wait_until_whole(path.parent)
    document = read_toml(path)
    for table, keys in (options or {}).items():
        if isinstance(found := document.setdefault(table, {}), dict):
            found |= {key: value for key, value in keys.items() if value is not None}
    return validated(Config, document, str(path))


def read_toml(path: Path) -> dict[str, Any]:
    try:
        text = read_text(path, _MOST_CONFIG_BYTES)
        if _DEEP_KEY.search(text):  # which would take the parser minutes
            raise too_deep(path)
        return tomllib.loads(text)
    except RecursionError:
        raise too_deep(path) from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{toml_advice(text, error)}") from None
