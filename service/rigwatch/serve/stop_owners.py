"""A latched stop must always belong to a stream, or its rig would get permits under a new name."""

from collections.abc import Iterable, Mapping

from rigwatch.config import Config
from rigwatch.dispatch.latch import StopTopic
from rigwatch.errors import InputError
from rigwatch.serve.assets import is_label, label_of
from rigwatch.serve.stream_plan import StreamPlan


def stop_topic(config: Config, table: str, label: str | None) -> StopTopic:
    estop = config.streams[table].estop
    return StopTopic(config.estop_topic(table, label), estop.stop_payload, estop.clear_payload)


def check_stops_are_kept(
    stopped: Iterable[str],
    old: Config | None,
    new: Config,
    plans: Mapping[str, StreamPlan] | None = None,
    advice: str = "Reset it first.",
) -> None:
    """For a start, a reload and a cluster alike. `plans` are those of the new config."""
    for stream in stopped:
        topic = _topic_of(stream, new, plans)
        before = _topic_of(stream, old, None) if old else None
        if topic is None or before not in (None, topic):
            raise InputError(
                f"'{stream}' is stopped, and the new config removes it or changes its stop. "
                + advice
            )


def _topic_of(
    stream: str, config: Config, plans: Mapping[str, StreamPlan] | None
) -> StopTopic | None:
    if stream in config.streams and not (plans and plans[stream].is_per_asset):
        return stop_topic(config, stream, None)
    for table, keys in config.streams.items():
        label = stream.removeprefix(f"{table}-")
        has_assets = any(source.asset_levels for source in keys.all_sources)
        is_per_asset = plans[table].is_per_asset if plans else has_assets
        is_listed = not keys.assets or label in map(label_of, keys.assets)
        if label != stream and is_per_asset and is_label(label) and is_listed:
            return stop_topic(config, table, label)
    return None
