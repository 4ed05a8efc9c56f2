"""Arguments that several commands take."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rigwatch.cli.console import show_notes
from rigwatch.errors import InputError

if TYPE_CHECKING:
    from rigwatch.backtest.inputs import ContextFile
    from rigwatch.recordings import ReadOptions

Files = Annotated[
    list[str],
    typer.Argument(
        metavar="FILE...", help="Recordings, folders of them, or patterns such as *.csv."
    ),
]
Read = Annotated[
    list[str] | None,
    typer.Option(
        "--read",
        metavar="KEY=VALUE",
        help="How to read the files, such as rate_hz=200. 'rigwatch keys read' lists the keys. "
        "Repeatable.",
    ),
]
Set = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a setting. 'rigwatch keys --help' says how to list the keys. Repeatable.",
    ),
]
Faults = Annotated[
    list[str] | None,
    typer.Option(
        metavar="FILE...",
        help="Recordings of known faults. Later models are refused if they no longer catch them.",
    ),
]
From = Annotated[
    str | None,
    typer.Option(
        "--from", metavar="T", help="Use the data from this time on, given in seconds or as a date."
    ),
]
Until = Annotated[
    str | None, typer.Option(metavar="T", help="Use the data up to just before this time.")
]
Context = Annotated[
    list[Path] | None,
    typer.Option(
        metavar="FILE",
        help="A file of slower readings to use beside the recordings, such as sea states. "
        "Repeatable.",
    ),
]
ContextRead = Annotated[
    list[str] | None,
    typer.Option(metavar="KEY=VALUE", help="Like --read, for the --context files."),
]
ContextAge = Annotated[
    float | None,
    typer.Option(
        metavar="SECONDS",
        min=0,
        help="How long a reading from a --context file stays valid. [default: 3 h]",
    ),
]
Gate = Annotated[
    str | None,
    typer.Option(
        metavar="CONDITION", help="Watch only while this condition holds, such as 'rpm > 50'."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, one object on each line.")]
Seed = Annotated[
    int,
    typer.Option(
        min=0,
        max=2**32 - 1,
        help="The seed of the random numbers. The same seed gives the same result.",
    ),
]
BrokerUrl = Annotated[
    str | None,
    typer.Option(
        "--broker",
        metavar="URL",
        help="The MQTT broker: mqtt://HOST:PORT, mqtts://USER@HOST, or a config file that names "
        "one.",
    ),
]


def names(listed: str | None) -> list[str] | None:
    return None if listed is None else [name.strip() for name in listed.split(",") if name.strip()]


def key_values(pairs: Sequence[str] | None, flag: str, *, as_typed: bool = False) -> dict[str, str]:
    """A hyphen in a key stands for an underscore, unless `as_typed`."""
    found = {}
    for pair in pairs or ():
        key, equals, value = pair.partition("=")
        if not equals or not key.strip():
            raise InputError(f"{flag} takes KEY=VALUE, not '{pair}'.")
        found[key.strip() if as_typed else key.strip().replace("-", "_")] = value.strip()
    return found


def read_options(pairs: Sequence[str] | None, flag: str = "--read") -> "ReadOptions":
    from rigwatch.recordings import ReadOptions
    from rigwatch.validation import validated

    return validated(ReadOptions, key_values(pairs, flag), flag)


def time_bounds(
    first: str | None, last: str | None, read: "ReadOptions"
) -> tuple[float | None, float | None]:
    from rigwatch.recordings import parse_time

    from_s, until_s = (None if text is None else parse_time(text, read) for text in (first, last))
    if from_s is not None and until_s is not None and from_s >= until_s:
        raise InputError(f"--from {first} is not before --until {last}.")
    return from_s, until_s


def context_files(
    paths: Sequence[Path] | None, pairs: Sequence[str] | None, max_age_s: float | None
) -> "list[ContextFile]":
    from rigwatch.backtest.inputs import ContextFile
    from rigwatch.pipeline.context import DEFAULT_MAX_AGE_S

    if max_age_s is not None and not max_age_s > 0:
        raise InputError("--context-max-age must be more than 0 seconds.")
    read = read_options(pairs, "--context-read")
    return [ContextFile(path, read, max_age_s or DEFAULT_MAX_AGE_S) for path in paths or ()]


def refuse_overwriting(output: Path | None, inputs: Sequence[Path] = ()) -> None:
    """Refuse to replace an input, and say so if another file is replaced."""
    if (
        output is not None
        and output.exists()
        and any(output.samefile(p) for p in inputs if p.exists())
    ):
        raise InputError(f"{output} is also an input, and would be lost. Choose another name.")
    if output is not None and output.is_file():
        show_notes([f"{output} exists, and is replaced."])


def seconds(text: str) -> float:
    """Reads an option's number of seconds, or a duration with a unit."""
    from rigwatch.timetext import parse_duration_s

    try:
        return float(text)
    except ValueError:
        return parse_duration_s(text)
