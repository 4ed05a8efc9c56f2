"""Which of a stream's set-ups is in use. `rigwatch use` keeps its choice in the state folder."""

from contextlib import suppress
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from rigwatch._experience import DEFAULT_SETUP
from rigwatch.config import Config, StreamConfig
from rigwatch.errors import InputError, suggest
from rigwatch.textfile import replace_text, writing


class _Choice(BaseModel):
    format_version: Literal[1] = 1
    setup: str


def setup_names(stream: StreamConfig) -> list[str]:
    return [DEFAULT_SETUP, *stream.setups]


def setup_in_use(config: Config, folder: Path, stream: str) -> str:
    """It never falls back on another rig's models while there are several to choose from."""
    table, path = config.streams[stream], _choice_file(config, folder, stream)
    if not table.setups or not path.exists():
        return DEFAULT_SETUP
    with suppress(OSError, ValidationError):
        setup = _Choice.model_validate_json(path.read_bytes()).setup
        if setup in setup_names(table):
            return setup
    raise InputError(
        f"{path} cannot be read, or names a set-up that the config does not have for '{stream}'. "
        f"Put the set-up back in the config, or delete that file to go back to '{DEFAULT_SETUP}'."
    )


def keep_choice(config: Config, folder: Path, stream: str, setup: str) -> None:
    path = _choice_file(config, folder, stream)
    with writing(path):
        replace_text(path, _Choice(setup=setup).model_dump_json())


def with_setup(stream: StreamConfig, setup: str) -> StreamConfig:
    """The stream with that set-up's detectors in the place of its own."""
    if setup == DEFAULT_SETUP:
        return stream
    if setup not in stream.setups:
        raise InputError(
            f"There is no set-up '{setup}'. {suggest(setup, setup_names(stream))} "
            "'rigwatch learn --setup NAME' makes a new one."
        )
    return stream.model_copy(update={"detectors": stream.setups[setup].detectors})


def _choice_file(config: Config, folder: Path, stream: str) -> Path:
    return folder / config.state.dir / f"{stream}.setup.json"
