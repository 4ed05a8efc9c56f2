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
}

# By the present module: a name that it had, and what that is now, there or in another module.
NAMES = {
    "alarms.alarm_list": {
        "Desk": "superseded:Desk",
        "Act": "Attribution",
        "DeskState": "AlarmListState",
    },
    "cluster.planning": {"check_stops_are_kept": "serve.stop_owners:check_stops_are_kept"},
    "dispatch.latch": {"Latch": "superseded:Latch"},
    "pipeline.checks": {"Checks": "superseded:Checks"},
}

# By the present module and class or function: old names of arguments and attributes.
WORDS = {
    "cluster.ledger": {"Ledger.enter": {"desk": "alarm_list"}},
    "notify.standing": {"standing_of": {"desk": "alarm_list"}},
    "serve.commands": {"execute": {"desk": "alarm_list"}},
    "serve.host": {"Host": {"open_desk": "open_alarm_list"}},
    "serve.lookout": {"Lookout": {"desk": "alarm_list"}},
    "serve.station": {"Station.record": {"desk": "alarm_list"}, "Station": {"desk": "alarm_list"}},
    "serve.stopper": {"Stopper": {"desk": "alarm_list"}},
    "serve.stream": {"LiveStream": {"desk": "alarm_list"}},
    "serve.views": {
        "unwatched_view": {"desk": "alarm_list"},
        "point_views": {"desk": "alarm_list"},
    },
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
    return property(lambda self: getattr(self, present), lambda self, v: setattr(self, present, v))
