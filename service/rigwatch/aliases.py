"""Keeps the Python names of earlier releases working. Nothing in rigwatch itself uses them."""

import sys
from collections.abc import Callable, Sequence
from functools import wraps
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

# A module's old path, and its present one. All paths are below `rigwatch`.
MODULES = {
    "alarms.desk": "alarms.alarm_list",
    "alarms.stop": "safety.stop",
    "cluster.board": "cluster.balancer",
    "cluster.census": "cluster.discovery",
    "cluster.front": "cluster.api",
    "cluster.ledger": "cluster.partition_store",
    "detect.pca_lstm.next_sample": "_superseded_scoring",
    "detect.pca_lstm.slow_errors": "_superseded_scoring",
    "detect.pca_lstm.slow_judge": "_superseded_scoring",
    "detect.pca_lstm.slow_scales": "_superseded_scoring",
    "detect.pca_lstm.span_energies": "_superseded_scoring",
    "dsp.covariance": "_superseded_scoring",
    "dsp.guarded": "_superseded_scoring",
    "ingest.inbox": "ingest.message_queue",
    "mqtt.pulse": "mqtt.heartbeat",
    "pipeline.supervisor": "pipeline.feed_monitor",
    "pipeline.watch": "pipeline.detector_runner",
    "serve.draft": "cli.config_draft",
    "serve.host": "serve.dependencies",
    "serve.intake": "serve.router",
    "serve.lookout": "serve.self_checks",
    "serve.plan": "serve.stream_plan",
    "serve.recent": "serve.recent_samples",
    "serve.recorder": "cli.recorder",
    "serve.station": "serve.service_base",
    "serve.stopper": "serve.stop_delivery",
    "serve.stream": "serve.live_stream",
    "serve.streams": "serve.stream_set",
    "serve.teller": "serve.event_forwarder",
    "serve.ticks": "serve.permit_timer",
    "serve.turns": "serve.scheduler",
}

# By the present module: a name that it had, and what that is now, there or in another module.
NAMES = {
    "alarms.alarm_list": {
        "Desk": "superseded:Desk",
        "Act": "Attribution",
        "DeskState": "AlarmListState",
    },
    "cli.live": {
        "publish": "cli.publish:publish",
        "simulate_live": "cli.publish:simulate_live",
        "checked_filter": "cli.brokers:checked_filter",
    },
    "cluster.api": {"Front": "ClusterApi"},
    "cluster.balancer": {"Board": "PartitionBalancer"},
    "cluster.discovery": {"Census": "AssetDiscovery"},
    "cluster.partition_store": {"Ledger": "PartitionStore"},
    "cluster.planning": {"check_stops_are_kept": "serve.stop_owners:check_stops_are_kept"},
    "detect.pca_lstm.settings": {"combined": "_superseded_scoring:combined"},
    "dispatch.latch": {"Latch": "superseded:Latch"},
    "ingest.formats.options": {
        f"{name}Options": f"ingest.formats.{module}:{name}Options"
        for name, module in {
            "Path": "paths",
            "Series": "influx",
            "Databus": "databus",
            "OpcUa": "opcua",
            "Csv": "text",
            "Array": "binary",
            "Binary": "binary",
            "Labview": "binary",
            "Sparkplug": "sparkplug",
        }.items()
    },
    "ingest.message_queue": {"Inbox": "MessageQueue"},
    "mqtt.heartbeat": {"Pulse": "Heartbeat"},
    "pipeline.checks": {"Checks": "superseded:Checks"},
    "pipeline.detector_runner": {"Watch": "DetectorRunner"},
    "pipeline.feed_monitor": {"Supervisor": "FeedMonitor"},
    "serve.dependencies": {
        "Chore": "serve.background:BackgroundJob",
        "Host": "StreamDependencies",
        "Chores": "serve.background:BackgroundTasks",
    },
    "serve.event_forwarder": {"Teller": "EventForwarder"},
    "serve.permit_timer": {"Ticks": "PermitTimer"},
    "serve.recent_samples": {"Recent": "RecentSamples"},
    "serve.router": {"Intake": "Router"},
    "serve.scheduler": {"Turns": "Scheduler"},
    "serve.self_checks": {"Lookout": "SelfChecks"},
    "serve.service_base": {"Station": "ServiceBase"},
    "serve.stop_delivery": {"Stopper": "superseded:Stopper"},
}

# By the present module and class or function: old names of arguments and attributes.
WORDS = {
    "cli.recorder": {"Recorder": {"intake": "router"}},
    "cluster.api": {"ClusterApi": {"station": "service", "board": "balancer"}},
    "cluster.calls": {"Calls": {"chores": "background"}},
    "cluster.partition": {
        "Partition": {"station": "service", "ledger": "partition_store"},
        "Farm": {"census": "discovery"},
    },
    "cluster.partition_store": {"PartitionStore.enter": {"desk": "alarm_list"}},
    "cluster.shard": {"Shard": {"census": "discovery"}},
    "ingest.reader": {"Reader": {"pulse": "heartbeat"}},
    "mqtt.client": {"Client": {"pulse": "heartbeat"}},
    "notify.standing": {"standing_of": {"desk": "alarm_list"}},
    "serve.background": {"BackgroundTasks.spawn": {"chore": "job"}},
    "serve.commands": {"execute": {"desk": "alarm_list"}},
    "serve.dependencies": {
        "StreamDependencies": {"open_desk": "open_alarm_list"},
    },
    "serve.live_stream": {
        "LiveStream": {
            "latch": "delivery",
            "desk": "alarm_list",
            "supervisor": "monitor",
            "stopper": "delivery",
            "host": "dependencies",
        }
    },
    "serve.recent_samples": {"RecentSamples": {"host": "dependencies"}},
    "serve.remote": {"RemoteCommands": {"station": "service"}},
    "serve.router": {"Router": {"turns": "scheduler"}},
    "serve.self_checks": {"SelfChecks": {"desk": "alarm_list"}},
    "serve.service": {"Service": {"intake": "router"}},
    "serve.service_base": {
        "ServiceBase.record": {"desk": "alarm_list"},
        "ServiceBase": {
            "desk": "alarm_list",
            "chores": "background",
            "teller": "forwarder",
            "lookout": "self_checks",
        },
    },
    "serve.stop_delivery": {
        "StopDelivery": {"latch": "", "desk": "alarm_list", "host": "dependencies"}
    },
    "serve.stream_set": {"StreamSet": {"intake": "router", "host": "dependencies"}},
    "serve.subscriptions": {"Subscriptions": {"intake": "router"}},
    "serve.views": {
        "unwatched_view": {"desk": "alarm_list"},
        "point_views": {"desk": "alarm_list"},
    },
    "web.api": {"Api": {"station": "service"}},
    "web.app": {"serving_http": {"station": "service"}},
    "web.metrics": {"metrics_text": {"station": "service"}},
}


def install() -> None:
    sys.meta_path.insert(0, _Finder())


class _Finder(MetaPathFinder, Loader):
    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, name = fullname.partition(".")
        if package == "rigwatch" and name in MODULES:
            return ModuleSpec(fullname, self)
        if package != "rigwatch" or (name not in NAMES and name not in WORDS):
            return None
        spec = PathFinder.find_spec(fullname, path)
        if spec and type(spec.loader) is SourceFileLoader:
            spec.loader = _AddingLoader(fullname, spec.loader.path)
        return spec

    def exec_module(self, module: ModuleType) -> None:
        """Both paths give the same module."""
        present = MODULES[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = import_module(f"rigwatch.{present}")


class _AddingLoader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        name = module.__name__.partition(".")[2]

        def find(old: str) -> Any:
            if old not in NAMES.get(name, {}):
                raise AttributeError(f"module '{module.__name__}' has no attribute '{old}'")
            where, _, present = NAMES[name][old].rpartition(":")
            return getattr(import_module(f"rigwatch.{where or name}"), present)

        vars(module)["__getattr__"] = find
        for path, words in WORDS.get(name, {}).items():
            owner, _, member = path.rpartition(".")
            _add_words(getattr(module, owner) if owner else module, member, words)


def _add_words(owner: object, member: str, words: dict[str, str]) -> None:
    found = getattr(owner, member)
    if not isinstance(found, type):
        setattr(owner, member, _taking_old_keywords(found, words))
        return
    _add_words(found, "__init__", words)
    for old, present in words.items():
        setattr(found, old, _attribute(present))


def _taking_old_keywords(function: Callable[..., Any], words: dict[str, str]) -> Callable[..., Any]:
    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        return function(*arguments, **{words.get(k, k): value for k, value in keywords.items()})

    return call


def _attribute(present: str) -> property:
    return property(
        lambda self: getattr(self, present) if present else self,
        lambda self, value: setattr(self, present, value),
    )
