"""Adds new models to a config, and leaves the rest of its text as it was written."""

import tomllib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from rigwatch.config import Config
from rigwatch.errors import InputError
from rigwatch.textfile import read_text
from rigwatch.tomltext import toml_pairs
from rigwatch.validation import validated

Tables = Sequence[Mapping[str, Any]]


def with_first_models(
    path: Path, stream: str, keys: Mapping[str, Any], detectors: Tables, comments: Sequence[str]
) -> tuple[str, Config]:
    """Return the text and what it says. Of `keys`, those that the stream has are left alone."""

    def change(table: Any) -> None:
        for key, value in keys.items():
            if key not in table:
                table[key] = value
        table["detectors"] = list(detectors)

    text, config = _edited(path, stream, change, {**keys, "detectors": detectors})
    return "\n".join([text.rstrip("\n"), *comments, ""]), config


def with_new_setup(path: Path, stream: str, setup: str, detectors: Tables) -> tuple[str, Config]:
    def change(table: Any) -> None:
        own = {"detectors": list(detectors)}
        if "setups" in table:
            table["setups"][setup] = own
        else:
            table["setups"] = {setup: own}

    return _edited(path, stream, change, {"setups": {setup: {"detectors": detectors}}})


def _edited(
    path: Path, stream: str, change: Callable[[Any], None], added: Mapping[str, Any]
) -> tuple[str, Config]:
    """The new text is read back, since TOML has many layouts, and an edit must mean just this."""
    old = read_text(path)
    wanted = tomllib.loads(old)
    change(wanted["streams"][stream])
    try:
        document: Any = tomlkit.parse(old)
        change(document["streams"][stream])
        text = tomlkit.dumps(document)
        is_right = tomllib.loads(text) == _plain(wanted)
    except (TOMLKitError, ValueError):
        is_right = False
    if not is_right:
        raise InputError(
            f"Cannot add {'; '.join(toml_pairs(added))} to {path} in the way that it is laid out. "
            f"Write the stream as a table of its own, [streams.{stream}], and learn again."
        )
    return text, validated(Config, wanted, str(path))


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(one) for key, one in value.items()}
    return [*map(_plain, value)] if isinstance(value, list | tuple) else value
