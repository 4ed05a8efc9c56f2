"""The embedded broker of a config: what it must guard, and what it cannot carry."""

from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager
from pathlib import Path

from rigwatch.config import ASSET_FIELD, Config
from rigwatch.errors import InputError
from rigwatch.jetstream.subjects import subject_of
from rigwatch.mqtt._refusals import RefusedClients
from rigwatch.mqtt.broker import EMBEDDED_FOLDER, Broker
from rigwatch.mqtt.embedded import PROBE_TOPIC, embedded_broker
from rigwatch.mqtt.topics import covers
from rigwatch.serve.stream_plan import StreamPlan

SPARKPLUG_ADVICE = (
    "The embedded broker hangs up on a Sparkplug node whose group, node or device name has a space"
)


def own_filters(config: Config) -> set[str]:
    """The topics that only rigwatch may write."""
    prefix = f"{config.topics.prefix}/#"
    stops = (stream.estop.topic for stream in config.streams.values())
    others = (stop.replace(ASSET_FIELD, "+") for stop in stops if stop)
    return {prefix, PROBE_TOPIC, *(topic for topic in others if not covers(prefix, topic))}


def check_fits_own_broker(config: Config, plans: Mapping[str, StreamPlan]) -> list[str]:
    """Refuse a topic that it cannot carry, and return any warnings."""
    if config.broker.url is not None:
        return []
    own = own_filters(config)
    read = {topic for plan in plans.values() for topic in plan.filters}
    for topic in sorted(own | read):
        try:
            subject_of(topic)
        except InputError:
            raise InputError(
                f"The embedded broker cannot carry the topic '{topic}': it has white space, or a "
                "level that is * or >. Rename it, or use your own broker under [broker] url."
            ) from None
    for topic in sorted(read) if config.broker.needs_logins else ():
        if any(covers(mine, topic) for mine in own):
            raise InputError(
                f"Only rigwatch may write '{topic}' on the embedded broker, so no DAQ could send "
                f"there. Use a topic outside '{config.topics.prefix}/'."
            )
    sources = (keys for stream in config.streams.values() for keys in stream.all_sources)
    return [SPARKPLUG_ADVICE] * any(keys.format == "sparkplug" for keys in sources)


def running_own_broker(
    config: Config, folder: Path, refused: RefusedClients | None = None
) -> AbstractAsyncContextManager[Broker]:
    keys, own_folder = config.broker, folder / config.state.dir / EMBEDDED_FOLDER
    subjects = sorted(map(subject_of, own_filters(config)))
    return embedded_broker(own_folder, keys.embedded_port, keys, folder, subjects, refused)
