"""rigwatch replaced."""

from typing import TYPE_CHECKING, Annotated

import typer

from rigwatch.cli.console import one_line, out
from rigwatch.cli.operate import By, ConfigPath, InStream, Note, Url, _client, _signed
from rigwatch.errors import InputError, suggest

if TYPE_CHECKING:
    from rigwatch.web.client import ServiceClient


def replaced(
    asset: Annotated[
        str,
        typer.Argument(
            metavar="ASSET",
            help="The turbine's name, or the stream's name if it watches a single machine.",
        ),
    ],
    part: Annotated[
        str | None,
        typer.Argument(
            metavar="[COMPONENT]",
            help="The part that was replaced, such as gearbox. [default: all parts]",
        ),
    ] = None,
    at: Annotated[
        str | None, typer.Option(metavar="DATE", help="When the work ended. [default: now]")
    ] = None,
    undo: Annotated[
        bool, typer.Option("--undo", help="Take back the replacement that was recorded last.")
    ] = False,
    stream: InStream = None,
    config_path: ConfigPath = None,
    url: Url = None,
    by: By = None,
    note: Note = "",
) -> None:
    """Record that a part is new or overhauled, so that rigwatch learns its normal level again."""
    from rigwatch.recordings.clock import parse_time

    fields = _signed(by, note) | {"part": part, "undo": undo}
    try:
        fields["at"] = None if at is None else parse_time(at)
    except InputError:
        raise InputError(f"--at cannot read '{at}'. Write it like 2027-03-14.") from None
    client = _client(config_path, url)
    name, own = _machine_called(client, asset, stream)
    out.print(one_line(client.command(name, "replaced", fields | {"asset": own})["message"]))


def _machine_called(client: "ServiceClient", wanted: str, stream: str | None) -> tuple[str, str]:
    """Return its stream, and its name there. A stream that is one machine has none."""
    found, known = [], []
    for name, view in client.get("streams").items():
        if stream in (None, name) and view.get("parts"):
            for asset in view["parts"]["assets"]:
                known.append(asset or name)
                names = [asset] if asset else [name, name.partition("-")[2]]
                found += [(name, asset)] * (wanted.casefold() in map(str.casefold, names))
    if not known:
        raise InputError(
            "No stream here tracks the health of parts. That needs a normal-behaviour model, and "
            "does not work in a cluster. If an older rigwatch trained your model, train it again "
            "with 'rigwatch learn'."
        )
    if not found:
        raise InputError(f"There is no machine '{wanted}'. {suggest(wanted, known)}")
    if len(found) > 1:
        raise InputError(f"'{wanted}' is in {len(found)} streams. Choose one with --stream.")
    return found[0]
