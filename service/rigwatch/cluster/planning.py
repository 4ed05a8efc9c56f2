"""What a config must be like to run on a cluster."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from rigwatch.config import Config
from rigwatch.detect.bundle import Bundle
from rigwatch.errors import InputError
from rigwatch.jetstream.settings import ClusterConfig
from rigwatch.jetstream.subjects import subject_of
from rigwatch.mqtt.broker import Broker, parse_url
from rigwatch.serve.stream_plan import StreamPlan, plan_streams
from rigwatch.timetext import duration_text


def cluster_broker(config: Config, folder: Path) -> tuple[ClusterConfig, Broker]:
    if config.cluster is None:
        raise InputError(
            'A worker needs [cluster] urls = ["nats://HOST:4222"]. For one process on plain MQTT, '
            "use 'rigwatch run'."
        )
    if config.broker.url is None:
        raise InputError(
            "A worker needs [broker] url, since stops and alarms go out over MQTT. The cluster's "
            "own MQTT listener will do."
        )
    broker = config.broker.resolve(folder)
    nodes = [parse_url(url)[0] for url in config.cluster.mqtt_urls]
    others = [(node.host, node.port) for node in nodes if node.url != replace(broker, tls=None).url]
    return config.cluster, replace(broker, other_nodes=tuple(others))


def rebuild_s(config: Config, plan: StreamPlan) -> float:
    """How much a new owner reads from before the snapshot that it starts at."""
    chosen_s = config.cluster.rebuild_s if config.cluster else None
    return chosen_s or plan.config.gate_settle_s + plan.pipeline.reach_s


def plan_farm(
    config: Config, folder: Path, bundles: Mapping[Path, Bundle]
) -> dict[str, StreamPlan]:
    plans = plan_streams(config, folder, bundles)
    for name, plan in plans.items():
        if plan.overheard:
            raise InputError(
                f"Stream '{name}' has no channels or models yet. Make its first models with "
                "'rigwatch run' and 'rigwatch learn', and then move it to the cluster."
            )
        for wanted in plan.filters:
            subject_of(wanted)
            if wanted.startswith(("+", "#", "$")):
                raise InputError(
                    f"JetStream cannot store '{wanted}', since that would also match JetStream's "
                    "own messages. Start the topic with a fixed level, not with +, # or $."
                )
        if config.cluster and (needed_s := rebuild_s(config, plan)) > config.cluster.keep_s:
            raise InputError(
                f"A worker that takes over '{name}' needs its last {duration_text(needed_s)} of "
                f"samples. Raise [cluster] keep_s above {needed_s:.0f}, or set rebuild_s."
            )
    return plans
